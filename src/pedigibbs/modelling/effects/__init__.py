"""The designs of the fixed and random effects, and their labels."""
