"""Simulated breeding programmes, with the true values of their parameters."""
