"""The prior of a trait's fixed effects, where the user states one or the trait is not Gaussian.

The records of a threshold trait fix only the ratios of its effects to the liability's total
standard deviation, σ. A wide prior on p effects in units of the residual would multiply the
posterior by σᵖ, and with hundreds of groups the variances would run away. So the prior is in units
of σ. With s a wide standard deviation,

    β ~ N(0, s²σ²)                     for the intercept, regressions and factors of few levels
    b ~ N(0, τ²I + s²σ²L QQ′)          for the L levels of a large factor, less their mean
    τ² ~ scaled inverse χ²(ν, t²σ²)    for the spread of that factor

Q has a few orthonormal columns: the patterns among the levels that must not be shrunk. An effect
for which the user has stated a prior has that one alone (see `stated_prior.py`).
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.component import Component, ModelShape, Subject
from pedigibbs.modelling.model.stated_prior import StatedPrior, as_rows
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
        values = take(effects, self.columns) * as_rows(self.live, effects)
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
        count: The effects that have the wide prior.
        others: Their sum of squares, without the intercept.
        whitened: Wβ of any stated prior, without the intercept's part.
    """

    count: Array
    intercept: Array
    others: Array
    factors: tuple[FactorSquares, ...]
    whitened: Array

    def scaled(self, factor: Array) -> "Squares":
        """The sums of squares after all effects but the intercept are multiplied by `factor`."""
        factors = tuple(
            squares._replace(along=factor**2 * squares.along, apart=factor**2 * squares.apart)
            for squares in self.factors
        )
        others, whitened = factor**2 * self.others, factor * self.whitened
        return self._replace(others=others, factors=factors, whitened=whitened)


@pytree
class FixedPrior(Component):
    """A normal prior on a trait's fixed effects, with a learned spread for large `factors`.

    Attributes:
        precision: One over the wide prior's variance, in its `unit`. None if that is flat.
        unit: The phenotypic variance, or None if the unit is the residual's, or the model's.
    """

    title: ClassVar[str] = "a normal prior on fixed effects"
    precision: Array | None
    factors: tuple[LearnedFactor, ...] = ()
    unit: PhenotypicVariance | None = None
    stated: StatedPrior | None = None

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

    def with_wide_prior(self, effects: Array) -> Array:
        """The effects, with zeros for those that have a stated prior or are in learned factors."""
        others = [factor.levels.live for factor in self.factors]
        for mask in others + ([self.stated.is_stated] if self.stated else []):
            effects = jnp.where(as_rows(mask, effects), 0, effects)
        return effects

    def wide_precision(self, unit: Array) -> Array:
        """One over the wide prior's variance, given σ²."""
        return 0.0 if self.precision is None else self.precision / unit

    def pull(self, effects: Array, unit: Array, spreads: Sequence[Array]) -> Array:
        """Minus the gradient of the log density at some effects."""
        pull = self.times(effects, unit, spreads)
        return pull - self.stated.unwhitened(self.stated.centres) if self.stated else pull

    def times(self, effects: Array, unit: Array, spreads: Sequence[Array]) -> Array:
        """The prior's precision times each row of effects, given σ² and each τ."""
        product = self.with_wide_prior(effects) * self.wide_precision(unit)
        if self.stated:
            product += self.stated.unwhitened(self.stated.whitened(effects))
        for factor, spread in zip(self.factors, spreads, strict=True):
            along, apart = factor.split(effects)
            variance = spread**2 + unit * factor.live.sum() / self.precision
            pulls = apart / spread**2 + along @ factor.patterns[1:] / variance
            product += jnp.where(
                as_rows(factor.levels.live, pulls), factor.levels.read(pulls.T).T, 0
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
        others, whitened = self.with_wide_prior(effects)[1:], effects[:0]
        if self.stated:
            count -= (self.stated.is_stated & free).sum().astype(effects.dtype)
            whitened = self.stated.whitened(effects * (np.arange(len(effects)) > 0))
        return Squares(count, effects[0], others @ others, tuple(factors), whitened)

    def log_density(self, squares: Squares, unit: Array, spreads: Sequence[Array]) -> Array:
        """log p(effects, spreads | σ²), less a constant."""
        total, intercept = 0.0, squares.intercept
        if stated := self.stated:
            of_intercept = stated.diagonal * (np.arange(len(stated.diagonal)) == 0) * intercept
            total -= ((squares.whitened + of_intercept - stated.centres) ** 2).sum() / 2
            intercept = jnp.where(stated.is_stated[0], 0, intercept)
        if self.precision is None:
            return total
        wide = unit / self.precision
        total += _log_normal(squares.count, intercept**2 + squares.others, wide)
        for factor, spread in zip(squares.factors, spreads, strict=True):
            total += _log_normal(factor.patterns, factor.along, spread**2 + factor.levels * wide)
            total += _log_normal(factor.levels - 1 - factor.patterns, factor.apart, spread**2)
            total += _log_normal(SPREAD_DF + 1, SPREAD_DF * SPREAD_SCALE**2 * unit, spread**2)
            total += SPREAD_DF / 2 * jnp.log(unit)
        return total


def _log_normal(count: Array, squares: Array, variance: Array) -> Array:
    """The log density of `count` independent normal values with this sum of squares."""
    return -(count * jnp.log(variance) + squares / variance) / 2
