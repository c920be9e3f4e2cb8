"""The effects of a Gaussian model given its covariances, and the likelihood without them.

`solver.py` says what the exact solvers offer. `equations.py` has conjugate gradients, for any size.
"""
