"""The records that a model uses, with their columns and their animals."""
