"""The inverse Wishart, in the general form that holds every conjugate prior."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import multigammaln

from pedigibbs.modelling.model.prior import Conditional, MatrixPrior, Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import diagonal, invert_root, product
from pedigibbs.numerics.draws import gamma, select
from pedigibbs.numerics.relaxing import relaxed_gamma, relaxed_normal
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.registry import Keys

SMALLEST_CHI_SQUARE = 1e-30
"""With df near zero a draw can underflow, and its reciprocal would not be a number."""
_RELAXATION = -0.8
_PLAIN_SHARE = 0.1
"""This share of over-relaxed draws is made afresh, which brings in a chain that is far out."""


@pytree
class InverseWishart(MatrixPrior):
    """The generalized inverted Wishart (Munilla and Cantet 2012, eq. 10).

    Σ is cut into consecutive parts of the given `sizes`. Part j regresses on the earlier ones with
    the slopes τ, and leaves the covariance Γ, where

        Γ ~ IW(df[j], Q)        τ | Γ ~ N(τ₀, Γ ⊗ H).

    These are held as the leading part of one matrix, to which data then just add their scatter:

        scales[j] = [[H⁻¹, H⁻¹τ₀′], [τ₀H⁻¹, Q + τ₀H⁻¹τ₀′]].

    One part gives SciPy's inverse Wishart. A zero scale gives Jeffreys' prior with df = 0, and the
    flat prior with df = −k − 1.
    """

    title: ClassVar[str] = "an inverse Wishart prior"
    stands_for: ClassVar[Mapping[str, str]] = {"i?w|(inv)?wishart": ""}
    keys: ClassVar[Keys] = Keys(required=("df",), one_of=("scale", "mean", "mode"))
    df: Array
    scales: Array
    sizes: tuple[int, ...] = static()

    @staticmethod
    def plain(df: Array, scale: Array) -> "InverseWishart":
        """The usual inverse Wishart, with all rows in one part."""
        degrees = scale.__array_namespace__().asarray(df, dtype=scale.dtype)
        return InverseWishart(degrees[None], scale[None], (scale.shape[-1],))

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        df, size = table.one_number("df"), table.size
        name = next(name for name in cls.keys.one_of if getattr(table.settings, name))
        least, aim = (size + 1, "have a mean") if name == "mean" else (size - 1, "be proper")
        if df <= least:
            raise table.error("df", f"must exceed {least} for this prior to {aim}.")
        given = table.matrix(name)
        over_centre = {"mean": df - size - 1, "mode": df + size + 1}
        if name == "scale":
            centre = "mean" if df > size + 1 else "mode"
            return Stated(cls.plain(df, given), given / over_centre[centre])
        return Stated(cls.plain(df, given * over_centre[name]), given)

    def wishart_parameters(self) -> tuple[float, np.ndarray] | None:
        return (float(self.df[0]), self.scales[0]) if len(self.sizes) == 1 else None

    def _spans(self) -> list[tuple[int, int]]:
        return list(pairwise(np.cumsum([0, *self.sizes]).tolist()))

    def given(self, scatter: Array, count: Array) -> "InverseWishart":
        """The posterior after `count` vectors from N(0, Σ), whose `scatter` is given."""
        return replace(self, df=self.df + count, scales=self.scales + scatter[None])

    def as_wishart(self, key: Array, current: Array) -> "InverseWishart | None":
        return self if len(self.sizes) == 1 else None

    def conditional_means(
        self, current: np.ndarray, scatter: np.ndarray, count: int
    ) -> np.ndarray | None:
        """Part by part, with E the mean of the earlier ones, which τ and Γ do not depend on:

        across = τ₀E        within = τ₀Eτ₀′ + (1 + tr HE) Q / (df − size − 1).
        """
        degrees = self.df + count - np.array(self.sizes) - 1
        if degrees.min() <= 0:
            return None
        means = np.zeros_like(scatter)
        for part, (start, end) in enumerate(self._spans()):
            scale = self.scales[part] + scatter
            spread = np.linalg.inv(scale[:, :start, :start])
            slopes = scale[:, start:end, :start] @ spread
            left = scale[:, start:end, start:end] - slopes @ scale[:, :start, start:end]
            earlier = means[:, :start, :start]
            across = slopes @ earlier
            widening = 1 + (spread * earlier).sum(axis=(1, 2), keepdims=True)
            means[:, start:end, start:end] = across @ slopes.mT + widening * left / degrees[part]
            means[:, start:end, :start] = across
            means[:, :start, start:end] = across.mT
        return means

    def log_density(self, roots: Roots, residual: Array = None) -> Array:
        logs = roots.log_diagonal
        total = 0.0
        for part, (start, end) in enumerate(self._spans()):
            # The last summand is the Jacobian of Bartlett's map, which the paper leaves out.
            power = self.df[part] + end + 1 + 2 * (sum(self.sizes) - end)
            rows = roots.inverse[..., start:end, :end]
            products = product(rows.mT, rows)
            scale = self.scales[part, :end, :end].reshape(-1)
            trace = product(products.reshape(*logs.shape[:-1], -1), scale)
            total = total - power * logs[..., start:end].sum(-1) - trace / 2
        return total

    def log_constant(self) -> float | None:
        if not self.scales.any():
            return None
        total = 0.0
        for df, scale, (start, end) in zip(self.df, self.scales, self._spans(), strict=True):
            logs = np.log(np.linalg.cholesky(scale[:end, :end]).diagonal())
            size = end - start
            total += df * (logs[start:].sum() - size / 2 * np.log(2)) - multigammaln(df / 2, size)
            total += size * (logs[:start].sum() - start / 2 * np.log(2 * np.pi))
        return float(total)

    def _chi_square_df(self) -> Array:
        """The degrees of freedom of the diagonal of Bartlett's triangle."""
        parts = np.repeat(np.arange(len(self.sizes)), self.sizes)
        later = np.concatenate([np.arange(size)[::-1] for size in self.sizes])
        degrees = self.df[parts] if len(self.sizes) > 1 else self.df
        return degrees - later.astype(degrees.dtype)

    def _from_bartlett(self, chi_square: Array, normal: Array) -> Array:
        """Σ from χ² draws for the diagonal of Bartlett's triangle, and normal draws below it."""
        xp = chi_square.__array_namespace__()
        identity = xp.eye(sum(self.sizes), dtype=normal.dtype)
        identity = xp.broadcast_to(identity, normal.shape)
        triangle = xp.tril(normal, k=-1) + xp.sqrt(chi_square)[..., None] * identity
        rows = []
        for part, (start, end) in enumerate(self._spans()):
            inverse = Roots.of(self.scales[part, ..., :end, :end]).inverse
            leading = product(triangle[..., start:end, :end], inverse)
            rows.append(xp.concat([leading, triangle[..., start:end, end:]], axis=-1))
        lower = invert_root(xp.concat(rows, axis=-2))
        return product(lower, lower.mT)

    def _bartlett(self, key: Array) -> tuple[Array, Array]:
        """χ² draws for the diagonal of Bartlett's triangle, and normal draws for the rest."""
        chi_key, normal_key = jax.random.split(key)
        size = sum(self.sizes)
        normal = jnp.zeros((1, 1), self.scales.dtype)
        if size > 1:
            normal = jax.random.normal(normal_key, (size, size), self.scales.dtype)
        return 2 * gamma(chi_key, jnp.asarray(self._chi_square_df()) / 2), normal

    def sample(self, key: Array) -> Array:
        return self._from_bartlett(*self._bartlett(key))

    def _across_from(self, key: Array, current: Array) -> Array:
        """For one part, a draw that over-relaxes each entry of the `current` Bartlett triangle.

        Where many effects pin a variance, that takes it nearly twice as far in a given time.
        """
        plain_key, chi_key, normal_key, kind_key = jax.random.split(key, 4)
        triangle = product(Roots.of(current).inverse, Roots.of(self.scales[0]).lower)
        shape = jnp.asarray(self._chi_square_df()) / 2
        chi_square = 2 * relaxed_gamma(chi_key, diagonal(triangle) ** 2 / 2, shape, _RELAXATION)
        relaxed = chi_square, relaxed_normal(normal_key, triangle, _RELAXATION)
        is_plain = jax.random.uniform(kind_key, dtype=shape.dtype) < _PLAIN_SHARE
        is_plain |= shape.min() < 1
        return self._from_bartlett(*select(is_plain, self._bartlett(plain_key), relaxed))

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        draw_key, keep_key = jax.random.split(key)
        posterior = self.given(given.scatter, given.count)
        if given.relaxed and len(self.sizes) == 1:
            drawn = posterior._across_from(draw_key, current)
        else:
            drawn = given.choose(
                draw_key, posterior.sample, lambda value: posterior.log_density(Roots.of(value))
            )
        return given.keep(keep_key, drawn, current)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        if not self.scales.any():
            return None
        shape = len(residual), sum(self.sizes)
        chi_square = np.maximum(rng.chisquare(self._chi_square_df(), shape), SMALLEST_CHI_SQUARE)
        return self._from_bartlett(chi_square, rng.normal(size=(*shape, shape[1])))


@pytree
class Jeffreys(InverseWishart):
    """|Σ|^(−(k + 1) / 2), which is improper."""

    title: ClassVar[str] = "Jeffreys' prior"
    keys: ClassVar[Keys] = Keys()

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        return Stated(cls(np.zeros(1), np.zeros((1, table.size, table.size)), (table.size,)))

    def impropriety(self, degrees: int, vanishes: bool) -> str:
        cause = "Jeffreys' prior has infinite mass near zero, where this likelihood does not vanish"
        return "" if vanishes else cause


@pytree
class Flat(InverseWishart):
    """A density that is constant over all matrices, which is improper."""

    title: ClassVar[str] = "a flat prior"

    @staticmethod
    def of(size: int) -> "Flat":
        return Flat(np.array([-size - 1.0]), np.zeros((1, size, size)), (size,))

    def impropriety(self, degrees: int, vanishes: bool) -> str:
        least = 2 * self.sizes[0]
        cause = (
            f"a flat prior needs more than {least} degrees of freedom, and the data give {degrees}"
        )
        return "" if degrees > least else cause
