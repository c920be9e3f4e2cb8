"""Sampling: the kernels, the Gaussian algebra behind them, and the driver that runs them."""
