"""The precision of each level's block of effects, which is P = Z′WZ + kᵢᵢ Σ⁻¹.

All arrays have the levels on their last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import gaussian, mix
from pedigibbs.numerics.trees import Array


class DenseBlocks(NamedTuple):
    """P as a whole matrix, whose draw costs the cube of the number of effects."""

    precision: Array

    def draw(self, key: Array, gradient: Array) -> tuple[Array, Array]:
        """P⁻¹ times a gradient, and a draw from N(0, P⁻¹)."""
        return gaussian(self.precision, gradient, noise(key, gradient.shape, gradient.dtype))

    def curvature(self, step: Array) -> Array:
        """The sum of s′Ps over the levels."""
        return (step * mix(self.precision, step)).sum()


class Factors(NamedTuple):
    """Σ = ΛΛ′ + diag(ψ), by its `loadings` Λ and its `specific` variances ψ."""

    loadings: Array
    specific: Array


class FactorBlocks(NamedTuple):
    """P where Σ has `factors`, and Z′WZ is diag(d). Its draw costs in proportion to the effects.

    With c = kᵢᵢ / (kᵢᵢ + dψ), the share of the factors that an effect keeps,

        P⁻¹ = diag(cψ / kᵢᵢ) + diag(c) ΛF⁻¹Λ′ diag(c),        F = kᵢᵢ I + Λ′ diag(cd) Λ.

    Attributes:
        information, diagonal, prior: d, kᵢᵢ and Σ⁻¹.
    """

    information: Array
    diagonal: Array
    prior: Array
    factors: Factors

    def draw(self, key: Array, gradient: Array) -> tuple[Array, Array]:
        """P⁻¹ times a gradient, and a draw from N(0, P⁻¹)."""
        loadings, specific = self.factors
        effects, count = loadings.shape
        normal = noise(key, (effects + count, gradient.shape[1]), gradient.dtype)
        inverse = 1 / (self.diagonal[None] + self.information * specific[:, None])
        kept, own = stored((self.diagonal[None] * inverse, specific[:, None] * inverse))

        pairs = (loadings[:, :, None] * loadings[:, None]).reshape(effects, -1)
        precision = (pairs.T @ (kept * self.information)).reshape(count, count, -1)
        precision += np.eye(count, dtype=pairs.dtype)[..., None] * self.diagonal[None, None]
        mean, deviation = gaussian(precision, loadings.T @ (kept * gradient), normal[effects:])
        to_mean = own * gradient + kept * mix(loadings, mean)
        return to_mean, jnp.sqrt(own) * normal[:effects] + kept * mix(loadings, deviation)

    def curvature(self, step: Array) -> Array:
        """The sum of s′Ps over the levels."""
        pull = self.information * step + self.diagonal[None] * mix(self.prior, step)
        return (step * pull).sum()
