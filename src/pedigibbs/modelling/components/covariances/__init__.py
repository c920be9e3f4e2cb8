"""Priors and structures of covariance matrices. `model/prior.py` says what each offers."""
