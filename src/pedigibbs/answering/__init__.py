"""Answering: summaries, checks of fit, reports, and studies that are made of many runs."""
