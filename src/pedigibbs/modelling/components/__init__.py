"""The parts that models are made of, each in one class. `model` has their contracts.

`registered.py` gives each the name that a config knows it by.
"""
