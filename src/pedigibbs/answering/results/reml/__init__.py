"""REML: the covariances at which the likelihood is highest, with all effects integrated out."""
