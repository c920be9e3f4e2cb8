"""Bayesian animal models in JAX."""
