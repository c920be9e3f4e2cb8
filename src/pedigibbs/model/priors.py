"""Priors of covariance matrices. Each offers its log density and its conditional draw.

The likelihood that a draw is conditional on is that of `count` independent N(0, Σ) vectors whose sum of
outer products is `scatter`. Log densities are with respect to the distinct entries of Σ, lack their
constants, and accept NumPy stacks as well as JAX arrays.
"""

from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.numerics.dense import cholesky, invert_root
from pedigibbs.numerics.draws import Choose, alone, gamma
from pedigibbs.numerics.trees import Array, pytree, static


class Roots(NamedTuple):
    """A covariance Σ as its lower Cholesky root L and the inverse of that root, both (..., k, k)."""

    lower: Array
    inverse: Array

    @staticmethod
    def of(covariance: Array) -> "Roots":
        """The roots of Σ."""
        lower = cholesky(covariance)
        return Roots(lower, invert_root(lower))

    @property
    def covariance(self) -> Array:
        """Σ."""
        return (self.lower[..., :, None, :] * self.lower[..., None, :, :]).sum(-1)

    @property
    def precision(self) -> Array:
        """Σ⁻¹."""
        return (self.inverse[..., :, :, None] * self.inverse[..., :, None, :]).sum(-3)

    @property
    def variances(self) -> Array:
        """The diagonal of Σ."""
        return (self.lower**2).sum(-1)

    @property
    def log_diagonal(self) -> Array:
        """The logarithms of L's diagonal. They sum to half of log |Σ|."""
        xp = self.lower.__array_namespace__()
        return xp.log((self.lower * np.eye(self.lower.shape[-1], dtype=self.lower.dtype)).sum(-1))


class Prior:
    """What kernels need of a prior. `residual` is the residual variance, which ratio priors refer to."""

    is_ratio: ClassVar[bool] = False

    def log_density(self, roots: Roots, residual: Array) -> Array:
        """The log density of Σ, given the residual variance."""
        raise NotImplementedError

    def draw(
        self, key: Array, scatter: Array, count: Array, current: Array, residual: Array, choose: Choose = alone
    ) -> Array:
        """An update of Σ that leaves its full conditional invariant."""
        raise NotImplementedError

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        """A draw from the prior for each residual variance, on the host. None if it is improper."""
        raise NotImplementedError

    def ceiling(self, residual: Array) -> Array | None:
        """Upper bounds on the variances, if there are any."""
        return None


@pytree
class Fixed(Prior):
    """All mass on one matrix."""

    value: Array

    def log_density(self, roots: Roots, residual: Array) -> Array:
        return 0 * roots.lower[..., 0, 0]

    def draw(
        self, key: Array, scatter: Array, count: Array, current: Array, residual: Array, choose: Choose = alone
    ) -> Array:
        return self.value

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        return np.tile(self.value, (len(residual), 1, 1))


@pytree
class InverseWishart(Prior):
    """The generalized inverted Wishart (Munilla and Cantet 2012, eq. 10), and so every conjugate prior.

    Σ is cut into consecutive blocks of the given `sizes`. Block j regresses on the earlier ones with
    slopes τ and leaves the covariance Γ, where Γ ~ IW(df[j], Q) and τ | Γ ~ N(τ₀, Γ ⊗ H). These are held
    as the leading part of one matrix, `scales[j]` = [[H⁻¹, H⁻¹τ₀′], [τ₀H⁻¹, Q + τ₀H⁻¹τ₀′]], because data
    then just add their scatter to it.

    One block gives SciPy's inverse Wishart. A zero scale gives Jeffreys' prior with df = 0, and the flat
    prior with df = −k − 1.
    """

    df: Array
    scales: Array
    sizes: tuple[int, ...] = static()

    @staticmethod
    def plain(df: Array, scale: Array) -> "InverseWishart":
        """IW(df, scale)."""
        xp = scale.__array_namespace__()
        return InverseWishart(xp.asarray(df, dtype=scale.dtype)[None], scale[None], (scale.shape[-1],))

    def _spans(self) -> list[tuple[int, int]]:
        return list(pairwise(np.cumsum([0, *self.sizes]).tolist()))

    def given(self, scatter: Array, count: Array) -> "InverseWishart":
        """The posterior."""
        return replace(self, df=self.df + count, scales=self.scales + scatter[None])

    def log_density(self, roots: Roots, residual: Array = None) -> Array:
        total, logs = 0.0, roots.log_diagonal
        for j, (start, end) in enumerate(self._spans()):
            # The last summand is the Jacobian of Bartlett's map, which the paper's Appendix B leaves out.
            power = self.df[j] + end + 1 + 2 * (sum(self.sizes) - end)
            rows = roots.inverse[..., start:end, :end]
            products = (rows[..., :, :, None] * rows[..., :, None, :]).sum(-3)
            spread = (products.reshape(*logs.shape[:-1], -1) @ self.scales[j, :end, :end].reshape(-1)) / 2
            total = total - power * logs[..., start:end].sum(-1) - spread
        return total

    def _chi_square_df(self) -> Array:
        xp = self.df.__array_namespace__()
        return xp.stack([self.df[j] - later for j, size in enumerate(self.sizes) for later in range(size)[::-1]])

    def _from_bartlett(self, chi_square: Array, normal: Array) -> Array:
        """Σ from χ² draws for the diagonal of Bartlett's triangle and normal draws below it."""
        xp = chi_square.__array_namespace__()
        size = sum(self.sizes)
        triangle = xp.tril(normal, k=-1) + xp.sqrt(chi_square)[..., None] * xp.eye(size, dtype=normal.dtype)
        rows = []
        for j, (start, end) in enumerate(self._spans()):
            part = triangle[..., start:end, :end] @ invert_root(cholesky(self.scales[j, ..., :end, :end]))
            rows.append(xp.concat([part, triangle[..., start:end, end:]], axis=-1))
        lower = invert_root(xp.concat(rows, axis=-2))
        return lower @ lower.mT

    def sample(self, key: Array) -> Array:
        """One draw."""
        chi_key, normal_key = jax.random.split(key)
        size, dtype = sum(self.sizes), self.scales.dtype
        normal = jax.random.normal(normal_key, (size, size), dtype) if size > 1 else jnp.zeros((1, 1), dtype)
        return self._from_bartlett(2 * gamma(chi_key, jnp.asarray(self._chi_square_df()) / 2), normal)

    def draw(
        self, key: Array, scatter: Array, count: Array, current: Array, residual: Array, choose: Choose = alone
    ) -> Array:
        posterior = self.given(scatter, count)
        return choose(key, posterior.sample, lambda value: posterior.log_density(Roots.of(value)))

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        if not self.scales.any():
            return None
        count, size = len(residual), sum(self.sizes)
        # With df near zero a χ² draw can underflow, and its reciprocal would not be a number.
        chi_square = np.maximum(rng.chisquare(self._chi_square_df(), (count, size)), 1e-30)
        return self._from_bartlett(chi_square, rng.normal(size=(count, size, size)))


@pytree
class HalfT(Prior):
    """Half-t standard deviations and near-flat correlations (Huang and Wand 2013).

    Σ | w ~ IW(df + k − 1, 2 df diag(w)), with wⱼ ~ Gamma(½, rate 1 / scaleⱼ²).
    """

    df: Array
    scale: Array

    def _rates(self, roots: Roots) -> Array:
        xp = roots.inverse.__array_namespace__()
        return self.df * (roots.inverse**2).sum(-2) + xp.broadcast_to(self.scale**-2, roots.lower.shape[:-1])

    def _given_weights(self, weights: Array) -> InverseWishart:
        size = len(self.scale)
        return InverseWishart.plain(
            self.df + size - 1, 2 * self.df * weights[..., None] * np.eye(size, dtype=weights.dtype)
        )

    def log_density(self, roots: Roots, residual: Array = None) -> Array:
        xp, size = roots.lower.__array_namespace__(), len(self.scale)
        return -((self.df + 2 * size) * roots.log_diagonal + (self.df + size) / 2 * xp.log(self._rates(roots))).sum(-1)

    def draw(
        self, key: Array, scatter: Array, count: Array, current: Array, residual: Array, choose: Choose = alone
    ) -> Array:
        weight_key, key = jax.random.split(key)
        rates = self._rates(Roots.of(current))
        shape = jnp.full_like(rates, (self.df + len(rates)) / 2)
        weights = choose(
            weight_key,
            lambda key: gamma(key, shape) / rates,
            lambda value: ((shape - 1) * jnp.log(value) - rates * value).sum(),
        )
        return self._given_weights(weights).draw(key, scatter, count, current, residual, choose)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        weights = rng.gamma(0.5, self.scale**2, (len(residual), len(self.scale)))
        return self._given_weights(weights).simulate(rng, residual)
