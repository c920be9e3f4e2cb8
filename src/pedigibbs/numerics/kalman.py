"""Values on a grid that are an autoregression u along two directions, plus independent noise.

The eigenvectors of the correlations across the grid turn it into independent lines. Along each, a
Kalman filter gives the likelihood with u integrated out, and a pass backward draws u (Carter and
Kohn 1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.trees import Array

_LEAST_EIGENVALUE = 1e-12


class Filtered(NamedTuple):
    """What the places up to each one say of its u, in arrays of (along, grids, lines).

    Attributes:
        innovations: The variance of each line's change from one place to the next.
        vectors: The eigenvectors, (across, lines).
    """

    log_likelihood: Array
    means: Array
    variances: Array
    innovations: Array
    correlation: Array
    vectors: Array

    @staticmethod
    def of(
        values: Array, live: Array, correlations: Array, variance: Array, noise_variance: Array
    ) -> "Filtered":
        """Filter `values` of (along, grids, across). Those that are not `live` are padding."""
        along, across = correlations
        eigenvalues, vectors = _eigenvectors(across, live.any(axis=(0, 1)))
        is_seen = live.any(axis=2)[..., None] & (eigenvalues > -0.5)[None, None]
        stationary = variance * eigenvalues.clip(_LEAST_EIGENVALUE)[None]
        innovations = (1 - along**2) * stationary

        def advance(expected: tuple, given: tuple) -> tuple[tuple, tuple]:
            (mean, spread), (value, seen) = expected, given
            gain = seen * spread / (spread + noise_variance)
            known = mean + gain * (value - mean), spread * (1 - gain)
            return (along * known[0], along**2 * known[1] + innovations), (expected, known)

        lines = values @ vectors
        first = jnp.zeros_like(lines[0]), jnp.broadcast_to(stationary, lines[0].shape)
        (means, spreads), known = lax.scan(advance, first, (lines, is_seen))[1]
        totals = spreads + noise_variance
        deviance = (is_seen * (jnp.log(totals) + (lines - means) ** 2 / totals)).sum()
        return Filtered(-deviance / 2, known[0], known[1], innovations, along, vectors)

    def draw(self, key: Array) -> Array:
        """u given all the values, (along, grids, across)."""
        is_last = (np.arange(len(self.means)) == len(self.means) - 1)[:, None, None]
        ahead = self.correlation**2 * self.variances + self.innovations[None]
        gains = jnp.where(is_last, 0, self.correlation * self.variances / ahead)
        left = self.variances * jnp.where(is_last, 1, self.innovations[None] / ahead)
        own = (1 - gains * self.correlation) * self.means
        own += jnp.sqrt(left) * noise(key, own.shape, own.dtype)

        def retreat(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            value = given[0] + given[1] * later
            return value, value

        lines = lax.scan(retreat, jnp.zeros_like(own[0]), (own, gains), reverse=True)[1]
        return lines @ self.vectors.T


def _eigenvectors(correlation: Array, live: Array) -> tuple[Array, Array]:
    """Of the matrix ρ^|i − j|. Each place that is not `live` gets the eigenvalue −1."""
    places = np.arange(len(live))
    matrix = correlation ** np.abs(places[:, None] - places[None])
    padding = -np.eye(len(live), dtype=matrix.dtype)
    return jnp.linalg.eigh(jnp.where(live[:, None] & live[None], matrix, padding))
