"""The canonical traits, which are independent both genetically and residually.

In direction i of the eigenvectors of the related term, the records have the covariance dᵢG + R.
Canonical trait j then has the variance 1 + dᵢλⱼ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import eigh
from pedigibbs.numerics.trees import Array


class Canonical(NamedTuple):
    """The transformation that makes G and R diagonal, in NumPy or in JAX.

    Attributes:
        onto: T, for which T R T′ = I and T G T′ = diag(λ).
        back: T⁻¹.
        ratios: λ.
        weights: 1 / (1 + dᵢλⱼ), (traits, directions).
        half_log_det: log |R| / 2.
    """

    onto: Array
    back: Array
    ratios: Array
    weights: Array
    half_log_det: Array

    @staticmethod
    def of(genetic: Array, residual: Array, values: Array) -> "Canonical":
        """The transformation of G and R, for the eigenvalues of ZKZ′."""
        roots = Roots.of(residual)
        whitened = roots.inverse @ genetic @ roots.inverse.T
        ratios, vectors = (np.linalg.eigh if isinstance(whitened, np.ndarray) else eigh)(whitened)
        ratios = ratios.clip(0)
        return Canonical(
            onto=vectors.T @ roots.inverse,
            back=roots.lower @ vectors,
            ratios=ratios,
            weights=1 / (1 + ratios[:, None] * values[None]),
            half_log_det=roots.log_diagonal.sum(),
        )

    def precisions(self) -> Array:
        """(dᵢG + R)⁻¹, (traits, traits, directions)."""
        xp = self.onto.__array_namespace__()
        return xp.tensordot(self.onto[:, :, None] * self.onto[:, None], self.weights, axes=(0, 0))

    def weigh(self, values: Array) -> Array:
        """(dᵢG + R)⁻¹ times some values, (traits, directions)."""
        return self.onto.T @ (self.weights * (self.onto @ values))

    def log_density(self, values: Array, directions: Array) -> Array:
        """Σᵢ log N(valuesᵢ | 0, dᵢG + R) over so many directions, less its constant."""
        xp = self.onto.__array_namespace__()
        squares = (self.weights * (self.onto @ values) ** 2).sum()
        log_weights = xp.log(self.weights.prod(axis=0)).sum()
        return (log_weights - squares) / 2 - directions * self.half_log_det


def _value_and_slopes(
    genetic: Array, residual: Array, values: Array, live: Array, left: Array
) -> tuple[Array, tuple[Array, Array]]:
    canonical = Canonical.of(genetic, residual, values)
    weighted = canonical.weights * (canonical.onto @ left)

    def slope(by: Array) -> Array:
        inner = (weighted * by[None]) @ weighted.T - jnp.diag(canonical.weights @ by)
        return canonical.onto.T @ inner @ canonical.onto / 2

    return canonical.log_density(left, live.sum()), (slope(values), slope(live))


@jax.custom_vjp
def log_likelihood(
    genetic: Array, residual: Array, values: Array, live: Array, left: Array
) -> Array:
    """`Canonical.log_density` of what the other effects have `left` of the rotated records.

    Its gradient in G and R is written out, since an automatic one would fail at equal eigenvalues.
    """
    return _value_and_slopes(genetic, residual, values, live, left)[0]


def _backward(slopes: tuple[Array, Array], scale: Array) -> tuple[Array | None, ...]:
    return scale * slopes[0], scale * slopes[1], None, None, None


log_likelihood.defvjp(_value_and_slopes, _backward)
