"""Relationship matrices of the user's, in the files that other programs write."""
