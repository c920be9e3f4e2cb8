"""A reader for each format of genotypes. `choice.py` finds the one that a file needs."""
