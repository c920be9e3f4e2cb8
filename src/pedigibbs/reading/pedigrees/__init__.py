"""Pedigrees: checks, order, inbreeding and the factor of A⁻¹."""
