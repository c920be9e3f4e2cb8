"""The prior of a trait's fixed effects, where its records are not Gaussian.

The records of a threshold trait fix only the ratios of its effects to the liability's total
standard deviation, σ. A wide prior on p effects in units of the residual would multiply the
posterior by σᵖ, and with hundreds of groups the variances would run away. So the prior is in units
of σ. With s a wide standard deviation,

    β ~ N(0, s²σ²)                     for the intercept, regressions and factors of few levels
    b ~ N(0, τ²I + s²σ²L QQ′)          for the L levels of a large factor, less their mean
    τ² ~ scaled inverse χ²(ν, t²σ²)    for the spread of that factor

Q has a few orthonormal columns: the patterns among the levels that must not be shrunk.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.component import Component, ModelShape, Subject
from pedigibbs.numerics.sparse import Places, take
from pedigibbs.numerics.trees import Array, pytree

SPREAD_DF = 4.0
SPREAD_SCALE = 0.5
"""ν and t. They put 95% of the prior on spreads from 0.3σ to 1.4σ, and keep a factor that the user
calls fixed from being pooled away."""


@pytree
class LearnedFactor:
    """A fixed factor whose spread is learned. Its first level is held at zero, like any factor's.

    Attributes:
        columns: The column of X of each level, (levels,).
        levels: The level of each column of X that has one.
        patterns: The constant and then Q′, as orthonormal rows, (patterns, levels).
    """

    columns: Array
    levels: Places
    patterns: Array

    @staticmethod
    def of(columns: np.ndarray, patterns: np.ndarray, width: int) -> "LearnedFactor":
        """Build the factor whose levels are some `columns` of a design that has `width` in all."""
        return LearnedFactor(columns, Places.undoing(columns, width), patterns)

    @property
    def live(self) -> Array:
        """1 for each level, and 0 in the padding."""
        return (self.patterns[0] > 0).astype(self.patterns.dtype)

    def split(self, effects: Array) -> tuple[Array, Array]:
        """The levels' effects along the patterns, and what the mean and the patterns leave."""
        values = take(effects, self.columns) * _as_rows(self.live, effects)
        along = values @ self.patterns.T
        return along[..., 1:], values - along @ self.patterns


@pytree
class PhenotypicVariance:
    """σ² = `constant` + Σ over the packed covariances of their entries times `weights`."""

    weights: tuple[Array, ...]
    constant: Array

    def of(self, covariances: Sequence[Array]) -> Array:
        pairs = zip(self.weights, covariances, strict=True)
        return self.constant + sum((weights * matrix).sum() for weights, matrix in pairs)


class FactorSquares(NamedTuple):
    """The number of levels, and sums of squares along Q and apart from it, with their counts."""

    levels: Array
    patterns: Array
    along: Array
    apart: Array


class Squares(NamedTuple):
    """All that the prior's density needs of the effects.

    Attributes:
        count: The effects outside learned factors, the intercept included.
        others: Their sum of squares, without the intercept.
    """

    count: Array
    intercept: Array
    others: Array
    factors: tuple[FactorSquares, ...]

    def scaled(self, factor: Array) -> "Squares":
        """The sums of squares after all effects but the intercept are multiplied by `factor`."""
        factors = tuple(
            squares._replace(along=factor**2 * squares.along, apart=factor**2 * squares.apart)
            for squares in self.factors
        )
        return self._replace(others=factor**2 * self.others, factors=factors)


@pytree
class FixedPrior(Component):
    """A normal prior on a trait's fixed effects, with a learned spread for large `factors`.

    Attributes:
        precision: One over the wide prior's variance, in its `unit`.
        unit: The phenotypic variance, or None if the unit is the residual's, or the model's.
    """

    title: ClassVar[str] = "a normal prior on fixed effects"
    precision: Array
    factors: tuple[LearnedFactor, ...] = ()
    unit: PhenotypicVariance | None = None

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Array | None:
        return np.ones(len(self.factors)) if self.factors else None

    def traced(self, unknowns: Array) -> dict[str, Array]:
        return {"spreads": unknowns}

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {
            f"spread({factor}.{subject.name})": traced["spreads"][..., index]
            for index, factor in enumerate(subject.parts)
        }

    def variance_unit(self, covariances: Sequence[Array]) -> Array:
        """The phenotypic variance if the prior is in its units, and else 1."""
        return 1.0 if self.unit is None else self.unit.of(covariances)

    def outside_factors(self, effects: Array) -> Array:
        """The effects, with zeros for the levels of learned factors."""
        for factor in self.factors:
            effects = jnp.where(_as_rows(factor.levels.live, effects), 0, effects)
        return effects

    def times(self, effects: Array, unit: Array, spreads: Sequence[Array]) -> Array:
        """The prior's precision times each row of effects, given σ² and each τ."""
        product = self.outside_factors(effects) * self.precision / unit
        for factor, spread in zip(self.factors, spreads, strict=True):
            along, apart = factor.split(effects)
            variance = spread**2 + unit * factor.live.sum() / self.precision
            pulls = apart / spread**2 + along @ factor.patterns[1:] / variance
            product += jnp.where(
                _as_rows(factor.levels.live, pulls), factor.levels.read(pulls.T).T, 0
            )
        return product

    def squares(self, effects: Array, free: Array) -> Squares:
        """The sums of squares of some effects. `free` is False for each that is held at zero."""
        factors = []
        for factor in self.factors:
            along, apart = factor.split(effects)
            patterns = jnp.round((factor.patterns[1:] ** 2).sum())
            factors.append(FactorSquares(factor.live.sum(), patterns, along @ along, apart @ apart))
        count = free.sum().astype(effects.dtype) - sum(factor.levels - 1 for factor in factors)
        others = self.outside_factors(effects)[1:]
        return Squares(count, effects[0], others @ others, tuple(factors))

    def log_density(self, squares: Squares, unit: Array, spreads: Sequence[Array]) -> Array:
        """log p(effects, spreads | σ²), less a constant."""
        wide = unit / self.precision
        total = _log_normal(squares.count, squares.intercept**2 + squares.others, wide)
        for factor, spread in zip(squares.factors, spreads, strict=True):
            total += _log_normal(factor.patterns, factor.along, spread**2 + factor.levels * wide)
            total += _log_normal(factor.levels - 1 - factor.patterns, factor.apart, spread**2)
            total += _log_normal(SPREAD_DF + 1, SPREAD_DF * SPREAD_SCALE**2 * unit, spread**2)
            total += SPREAD_DF / 2 * jnp.log(unit)
        return total


def _as_rows(vector: Array, like: Array) -> Array:
    return vector.reshape((1,) * (like.ndim - 1) + (-1,))


def _log_normal(count: Array, squares: Array, variance: Array) -> Array:
    """The log density of `count` independent normal values with this sum of squares."""
    return -(count * jnp.log(variance) + squares / variance) / 2
