"""The whole model: records, design and priors.

    y[t, r] = fixed effects of trait t + Σ over terms of the effects that record r has on trait t + e[t, r]

Traits are centred and scaled. A record of weight w is multiplied by √w, and so are its loadings, which leaves
it an ordinary residual. Appending zeros to any array changes no posterior (see `pad_alike`).
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import jax.numpy as jnp
import numpy as np

from pedigibbs.model.families import Family
from pedigibbs.model.fixed import FixedDesign
from pedigibbs.model.priors import Fixed, Prior, Roots
from pedigibbs.model.terms import Term
from pedigibbs.numerics.small import invert
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree, static

Covariances = tuple[Array, ...]
"""One matrix for each term, then one for each residual class."""


@pytree
class Effects:
    """A value for every effect: (columns,) for each trait, and (effects, levels) for each term."""

    fixed: tuple[Array, ...]
    random: tuple[Array, ...]

    def with_random(self, term: int, values: Array) -> "Effects":
        """The same effects, with other values for one term."""
        return Effects(self.fixed, (*self.random[:term], values, *self.random[term + 1 :]))

    def flat(self) -> Array:
        """All values in one vector, in the order of the mixed-model equations."""
        xp = self.fixed[0].__array_namespace__()
        return xp.concat([part.reshape(-1) for part in (*self.fixed, *self.random)])


@pytree
class Block:
    """Some effects of one covariance matrix, with their prior. Different blocks do not covary."""

    prior: Prior
    matrix: int = static()
    members: tuple[int, ...] = static()
    trait: int = static()
    """The trait of the first member, whose residual variance a ratio prior refers to."""

    @property
    def free(self) -> bool:
        """Whether the block is sampled."""
        return not isinstance(self.prior, Fixed)

    def cut(self, matrix: Array) -> Array:
        """The block's part of a matrix, or of a stack of them."""
        if len(self.members) == matrix.shape[-1]:
            return matrix
        return matrix[..., np.array(self.members)[:, None], np.array(self.members)]

    def paste(self, matrix: Array, part: Array) -> Array:
        """The matrix with the block's part replaced."""
        if len(self.members) == matrix.shape[-1]:
            return part
        return jnp.asarray(matrix).at[np.ix_(self.members, self.members)].set(part)

    def residual(self, covariances: Sequence[Array]) -> Array:
        """The residual variance of the block's trait, in a model with one residual class."""
        return covariances[-1][..., self.trait, self.trait]

    def within_bounds(self, value: np.ndarray, covariances: Sequence[np.ndarray]) -> np.ndarray:
        """A value for the block, with any variance that breaks a bound shrunk to 0.9 of that bound."""
        ceiling = self.prior.ceiling(self.residual(covariances))
        if ceiling is None:
            return value
        shrink = np.sqrt(np.where(np.diag(value) < ceiling, 1, 0.9 * ceiling / np.diag(value)))
        return value * np.outer(shrink, shrink)

    def log_prior(self, covariances: Sequence[Array]) -> Array:
        """The log prior density of the block."""
        return self.prior.log_density(Roots.of(self.cut(covariances[self.matrix])), self.residual(covariances))


@pytree
class StudentT:
    """Student-t residuals. If `sampled`, `df` is only a start, and its prior is Gamma(2, rate 0.1)."""

    df: Array
    sampled: bool = static()


@pytree
class DirichletProcess:
    """A Dirichlet process on the whitened effects of one term. Its base measure is N(0, that term's variance).

    The precision M has the prior Gamma(shape, rate) if `sampled`, and is shape / rate otherwise.
    """

    shape: Array
    rate: Array
    term: int = static()
    sampled: bool = static()


@pytree
class Model:
    """Records, design and priors.

    Attributes:
        records: y, with 0 where missing, (traits, records).
        patterns: Each way of having traits, as ones and zeros, (traits, patterns).
        pattern: Each record's pattern, (records,). Pattern 0 has no trait.
        complete: Whether every record has every trait.
        classes: The number of residual classes.
        pattern_class: Each pattern's class, if there are several. Records of different classes differ in pattern.
        families: For each trait, how its records follow from y, or None if they are y. Empty if all are None.
            Where there is a family, `records` has only a guess at y.
    """

    records: Array
    patterns: Array
    pattern: Array
    fixed: tuple[FixedDesign, ...]
    terms: tuple[Term, ...]
    blocks: tuple[Block, ...]
    student: StudentT | None
    process: DirichletProcess | None
    complete: bool = static()
    classes: int = static(default=1)
    pattern_class: Array | None = None
    families: tuple[Family | None, ...] = ()

    @property
    def observed(self) -> Array:
        """1 where a record has a trait, else 0, (traits, records)."""
        if isinstance(self.patterns, np.ndarray) and isinstance(self.pattern, np.ndarray):
            return self.patterns[:, self.pattern]
        return take(self.patterns, self.pattern)

    @property
    def gaussian(self) -> bool:
        """Whether records and effects are jointly normal given the covariances."""
        return not (self.student or self.process or self.families)

    @property
    def categorical(self) -> list[int]:
        """The traits whose residual variance is held at 1."""
        return [trait for trait, family in enumerate(self.families) if family and family.categorical]

    @property
    def dimension(self) -> int:
        """The number of free variances and covariances."""
        return sum(len(block.members) * (len(block.members) + 1) // 2 for block in self.blocks if block.free)

    def fitted(self, effects: Effects) -> Array:
        """Xβ + Zu, (traits, records). It means nothing where a record lacks the trait."""
        rows = [design.times(values) for design, values in zip(self.fixed, effects.fixed, strict=True)]
        for term, values in zip(self.terms, effects.random, strict=True):
            for effect, trait in enumerate(term.traits):
                rows[trait] = rows[trait] + term.on_records(effect, values[effect])
        return jnp.stack(rows)

    def by_pattern(self, matrices: Sequence[Array]) -> Array:
        """Of matrices that end with one for each class, each pattern's, (traits, traits, patterns or 1)."""
        if self.pattern_class is None:
            return matrices[-1][..., None]
        xp = matrices[-1].__array_namespace__()
        return xp.stack(matrices[-self.classes :], axis=-1)[..., self.pattern_class]

    def by_record(self, matrices: Sequence[Array]) -> Array:
        """Each record's, (traits, traits, records), or the only one, (traits, traits)."""
        return matrices[-1] if self.pattern_class is None else take(self.by_pattern(matrices), self.pattern)

    def patterns_of(self, block: Block) -> Array:
        """1 for each pattern that informs a residual block: it is of the block's class, and has a trait of it."""
        having = self.patterns[np.array(block.members)].max(axis=0)
        return having if self.pattern_class is None else having * (self.pattern_class == block.matrix - len(self.terms))

    def pattern_precisions(self, covariances: Sequence[Array]) -> tuple[Array, Array]:
        """For each pattern, the inverse of R's observed part with zeros elsewhere, and log |that part|."""
        both, residuals = self.patterns[:, None] * self.patterns[None], self.by_pattern(covariances)
        absent = jnp.eye(len(residuals), dtype=residuals.dtype)[..., None] * (1 - both)
        inverses, log_dets = invert(residuals * both + absent)
        return inverses * both, log_dets

    def log_prior(self, covariances: Sequence[Array]) -> Array:
        """The log prior density of all covariances, less its constant."""
        return sum(block.log_prior(covariances) for block in self.blocks if block.free)

    def effects_from(self, flat: np.ndarray) -> Effects:
        """Undo `Effects.flat`."""
        shapes = [design.free.shape for design in self.fixed]
        shapes += [(len(term.traits), term.size) for term in self.terms]
        ends = pairwise(accumulate(map(math.prod, shapes), initial=0))
        parts = [flat[start:end].reshape(shape) for (start, end), shape in zip(ends, shapes, strict=True)]
        return Effects(tuple(parts[: len(self.fixed)]), tuple(parts[len(self.fixed) :]))

    @property
    def size(self) -> int:
        """The number of effects."""
        fixed = sum(len(design.free) for design in self.fixed)
        return fixed + sum(len(term.traits) * term.size for term in self.terms)

    def free_effects(self) -> np.ndarray:
        """False for each effect that is held at zero, in the order of `Effects.flat`, on the host."""
        return Effects(tuple(design.free for design in self.fixed), tuple(map(Term.free_effects, self.terms))).flat()
