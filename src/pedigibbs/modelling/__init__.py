"""Modelling: from a config and tables to a `Problem`, the model with its users' labels.

`assembly.py` takes the steps. `model` has the contracts, and `components` what fulfils them.
"""
