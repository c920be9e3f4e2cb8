"""Unconstrained coordinates for G and R.

The data tell their total far better than how it is shared. So where both are free, cG + R = LL′ and
cG = L logistic(S) L′, with S symmetric. With ten traits that takes a hundredth of the gradients
that Cholesky factors of G and R do. Any other priors get the coordinates of the collapsed kernel.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.machine.compiling import host_device
from pedigibbs.modelling.model.blocks import AlikeBlocks, Covariances
from pedigibbs.modelling.model.coordinates import point_at, position_of
from pedigibbs.modelling.model.model import Variation
from pedigibbs.numerics.dense import diagonal, eigh, root_and_inverse, solve_root
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.solvers.rotation import Rotation

_SPREAD = 0.3


@pytree
class Shares:
    """Coordinates of G and R, with cG + R = LL′ and cG = L logistic(S) L′.

    L is `root` times a triangle whose diagonal is held as logarithms. `weight` is c, and S starts
    at `logit` I.
    """

    root: Array
    weight: Array
    logit: Array

    @staticmethod
    def around(values: np.ndarray, left: np.ndarray) -> "Shares":
        """Coordinates around the best fit in which G is a multiple of R, given the eigenvalues.

        With this c, the total and the share are uncorrelated.
        """

        def residual(ratio: float) -> np.ndarray:
            return left / (1 + ratio * values) @ left.T / len(values) + 0.01 * np.eye(len(left))

        def deviance(ratio: float) -> float:
            log_det = np.linalg.slogdet(residual(ratio))[1]
            return len(left) * np.log1p(ratio * values).mean() + log_det

        ratio = min(np.geomspace(0.1, 5, 12) / values.mean(), key=deviance)
        weight = np.average(values, weights=1 / (1 + ratio * values))
        root = np.linalg.cholesky((1 + weight * ratio) * residual(ratio))
        return Shares(root, weight, np.log(weight * ratio))

    def matrices(self, position: Array) -> tuple[Array, Array, Array]:
        """G and R at a position, and the log Jacobian."""
        size = len(self.root)
        entry = np.zeros((size, size), np.int32)
        entry[np.tril_indices(size)] = np.arange(len(position) // 2)
        placing = np.eye(len(position) // 2, dtype=position.dtype)[:, np.maximum(entry, entry.T)]
        triangle, logits = jnp.tensordot(position.reshape(2, -1), placing, 1)
        on_diagonal = np.eye(size, dtype=bool)
        lower = self.root @ jnp.where(on_diagonal, jnp.exp(triangle), jnp.tril(triangle))
        share, log_jacobian = _logistic(logits)
        genetic = lower @ share @ lower.T
        log_jacobian += diagonal(triangle) @ (2.0 * size + 2 - np.arange(size))
        return genetic / self.weight, lower @ lower.T - genetic, log_jacobian

    def position(self, genetic: Array, residual: Array) -> Array:
        """The position at which `matrices` gives this G and R."""
        lower, inverse = root_and_inverse(self.weight * genetic + residual)
        triangle, below = solve_root(self.root, lower), np.tril_indices(len(lower))
        shares, vectors = eigh(self.weight * inverse @ genetic @ inverse.T)
        logits = (vectors * jnp.log(shares / (1 - shares))[None]) @ vectors.T
        on_diagonal = np.eye(len(lower), dtype=bool)
        triangle = jnp.where(on_diagonal, jnp.log(jnp.diagonal(triangle))[None], triangle)
        return jnp.concatenate([triangle[below], logits[below]])


def _spectrum(logits: Array) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues s, eigenvectors, half the gaps in s, and the logistic's divided differences."""
    values, vectors = eigh(logits)
    gaps, halves = (values[:, None] - values[None]) / 2, 1 / (2 * jnp.cosh(values / 2))
    gaps = jnp.where(jnp.abs(gaps) < 1e-5, 1e-5, gaps)
    return values, vectors, gaps, jnp.sinh(gaps) / gaps * jnp.outer(halves, halves)


def _from_spectrum(values: Array, vectors: Array, slopes: Array) -> tuple[Array, Array]:
    return (vectors * jax.nn.sigmoid(values)[None]) @ vectors.T, jnp.tril(jnp.log(slopes)).sum()


@jax.custom_jvp
def _logistic(logits: Array) -> tuple[Array, Array]:
    """The logistic function of a symmetric matrix, and its log Jacobian."""
    values, vectors, _, slopes = _spectrum(logits)
    return _from_spectrum(values, vectors, slopes)


@_logistic.defjvp
def _logistic_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors, gaps, slopes = _spectrum(*primals)
    change = vectors.T @ tangents[0] @ vectors
    from_gaps = (1 / jnp.tanh(gaps) - 1 / gaps).sum(axis=1)
    from_values = (len(values) + 1) * jnp.tanh(values / 2)
    by_value = (from_gaps - from_values) / 2
    tangent = vectors @ (slopes * change) @ vectors.T, diagonal(change) @ by_value
    return _from_spectrum(values, vectors, slopes), tangent


@pytree
class Coordinates:
    """The coordinates of G and R: `shares` if they apply, and else their `priors`' own."""

    shares: Shares | None
    priors: tuple[AlikeBlocks, ...]

    @staticmethod
    def of(rotation: Rotation, left: np.ndarray) -> "Coordinates":
        """Choose coordinates, given what a rough fit has `left` of the rotated records."""
        model = rotation.model
        blocks = [block for block in model.blocks if block.matrix not in rotation.unrelated]
        traits = tuple(range(len(left)))
        whole = all(block.free and block.members == traits for block in blocks)
        unbounded = all(block.prior.ceiling(np.ones(())) is None for block in blocks)
        shared = whole and unbounded and rotation.related.traits == traits
        shares = Shares.around(rotation.values, left) if shared else None
        return Coordinates(shares, model.with_blocks(blocks).priors)

    def position_of(self, rotation: Rotation, covariances: Covariances) -> np.ndarray:
        """The position of some covariances, on the host."""
        if self.shares is None:
            return position_of(replace(rotation.model, priors=self.priors), Variation(covariances))
        with jax.enable_x64(True), jax.default_device(host_device()):
            return np.asarray(self.shares.position(covariances[rotation.term], covariances[-1]))

    def first_guess(self, rotation: Rotation, centre: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """A position near the posterior, and a guess at each coordinate's spread."""
        if self.shares is None:
            position = self.position_of(rotation, centre)
            return position, np.full(len(position), _SPREAD)
        size = len(self.shares.root)
        diagonal = np.eye(size)[np.tril_indices(size)]
        spread = np.repeat([rotation.live.sum() ** -0.5, _SPREAD], len(diagonal))
        return np.append(0 * diagonal, self.shares.logit * diagonal), spread

    def at(
        self, rotation: Rotation, position: Array, covariances: Covariances
    ) -> tuple[Covariances, Array]:
        """The covariances with G and R at a position, and the log prior density of that."""
        model = replace(rotation.model, priors=self.priors)
        moved = list(covariances)
        if self.shares is None:
            matrices, _, log_prior = point_at(model, position)
            moved[rotation.term], moved[-1] = matrices[rotation.term], matrices[-1]
        else:
            moved[rotation.term], moved[-1], log_prior = self.shares.matrices(position)
            log_prior += sum(block.log_prior(moved) for block in model.blocks)
        for block in rotation.model.blocks:
            if block.matrix in rotation.unrelated and block.prior.is_ratio:
                log_prior += block.log_prior(moved)
        return tuple(moved), log_prior
