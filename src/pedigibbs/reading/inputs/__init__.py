"""Configs and tables, as users save them."""
