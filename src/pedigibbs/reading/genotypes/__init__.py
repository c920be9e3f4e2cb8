"""Genotypes: their files, quality control, and the genomic relationships G."""
