"""Values on a grid that are an autoregression u along two directions, plus independent noise.

The eigenvectors of the correlations across the grid turn it into independent lines. Along each, a
Kalman filter gives the likelihood with u integrated out, and a pass backward draws u (Carter and
Kohn 1994). All variances here are in units of the noise's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.dense import eigh
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

_LEAST_EIGENVALUE = 1e-12


class Filtered(NamedTuple):
    """The result of a Kalman filter over a grid of values y, each an autoregression u plus noise.

    V is the covariance of y, in units of the noise's variance.

    Attributes:
        log_det, squares: log |V|, and y′V⁻¹y.
        means, variances: Those of u at each place, given y up to there, (along, grids, lines).
        innovations: The variance of each line's change from one place to the next.
        vectors: The eigenvectors, (across, lines).
    """

    log_det: Array
    squares: Array
    means: Array
    variances: Array
    innovations: Array
    correlation: Array
    vectors: Array

    @staticmethod
    def of(values: Array, live: Array, correlations: Array, variance: Array) -> "Filtered":
        """Filter `values` of (along, grids, across). Those that are not `live` are padding."""
        along, across = correlations
        eigenvalues, vectors = _eigenvectors(across, live.any(axis=(0, 1)))
        lines = values @ vectors
        is_seen = live.any(axis=2)[..., None] & (eigenvalues > -0.5)[None, None]
        zeros = jnp.zeros_like(lines[0])
        stationary = zeros + variance * eigenvalues.clip(_LEAST_EIGENVALUE)[None]
        innovations, kept = stored(((1 - along**2) * stationary, zeros + along))

        def advance(so_far: tuple, given: tuple) -> tuple[tuple, tuple]:
            (mean, spread, log_det, squares), (value, seen) = so_far, given
            precision = seen / (1 + spread)
            gain, error = spread * precision, value - mean
            known = mean + gain * error, jnp.where(seen, gain, spread)
            ahead = kept * known[0], kept**2 * known[1] + innovations
            sums = log_det + jnp.log(1 + seen * spread), squares + error**2 * precision
            return (*ahead, *sums), known

        first, given = (zeros, stationary, zeros, zeros), stored((lines, is_seen))
        (*_, log_det, squares), (means, spreads) = lax.scan(advance, first, given)
        return Filtered(log_det.sum(), squares.sum(), means, spreads, innovations, along, vectors)

    def draw(self, key: Array, noise_deviation: Array) -> Array:
        """u given all the values, (along, grids, across)."""
        is_last = (np.arange(len(self.means)) == len(self.means) - 1)[:, None, None]
        ahead = self.correlation**2 * self.variances + self.innovations[None]
        gains = jnp.where(is_last, 0, self.correlation * self.variances / ahead)
        left = self.variances * jnp.where(is_last, 1, self.innovations[None] / ahead)
        own = (1 - gains * self.correlation) * self.means
        own += noise_deviation * jnp.sqrt(left) * noise(key, own.shape, own.dtype)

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
    return eigh(jnp.where(live[:, None] & live[None], matrix, padding))
