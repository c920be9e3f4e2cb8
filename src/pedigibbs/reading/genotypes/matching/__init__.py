"""Putting a new file of genotypes in the terms of an earlier run's markers."""
