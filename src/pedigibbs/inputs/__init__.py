"""Configs, tables and other programs' formats."""
