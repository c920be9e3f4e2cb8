"""A covariance matrix as its Cholesky root, which is what densities and draws are made of."""

from typing import NamedTuple

import numpy as np
from jax import lax

from pedigibbs.numerics.dense import cholesky, invert_root, product, root_and_inverse
from pedigibbs.numerics.trees import Array


class Roots(NamedTuple):
    """Σ = LL′, as the lower root L and its inverse. NumPy arrays may be stacks, (…, k, k)."""

    lower: Array
    inverse: Array

    @staticmethod
    def of(covariance: Array) -> "Roots":
        """The roots of Σ. In JAX they are differentiable."""
        if isinstance(covariance, np.ndarray):
            lower = cholesky(covariance)
            return Roots(lower, invert_root(lower))
        return Roots(*root_and_inverse(covariance))

    def scaled(self, factors: Array) -> "Roots":
        """The roots of DΣD, where the diagonal of D is `factors`, which may be negative."""
        signs = factors.__array_namespace__().sign(factors)
        lower = self.lower * factors[:, None] * signs[None]
        return Roots(lower, self.inverse * signs[:, None] / factors[None])

    @property
    def covariance(self) -> Array:
        return product(self.lower, self.lower.mT)

    @property
    def precision(self) -> Array:
        return product(self.inverse.mT, self.inverse)

    @property
    def variances(self) -> Array:
        return (self.lower**2).sum(-1)

    @property
    def log_diagonal(self) -> Array:
        """The logarithms of L's diagonal. They sum to half of log |Σ|."""
        xp = self.lower.__array_namespace__()
        size = self.lower.shape[-1]
        flat = self.lower.reshape(*self.lower.shape[:-2], -1)
        if xp is np or flat.ndim > 1:
            return xp.log(flat[..., :: size + 1])
        return xp.log(lax.slice(flat, (0,), flat.shape, (size + 1,)))
