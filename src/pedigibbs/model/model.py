"""The model as kernels see it: one immutable pytree of arrays.

    y[t, r] = fixed effects of trait t + Σ over terms of the effects that record r has on trait t + e[t, r]

Traits are centred and scaled. Appending zeros to any array changes no posterior (see `pad_alike`).
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from pedigibbs.model.priors import Fixed, Prior, Roots
from pedigibbs.numerics.small import invert
from pedigibbs.numerics.sparse import add_at, sum_by, take
from pedigibbs.numerics.trees import Array, pytree, static

Covariances = tuple[Array, ...]
"""One matrix for each term, then the residual's."""


@pytree
class Effects:
    """A value for every effect: (columns,) for each trait, and (effects, levels) for each term."""

    fixed: tuple[Array, ...]
    random: tuple[Array, ...]

    def flat(self) -> Array:
        """All values in one vector, in the order of the mixed-model equations."""
        xp = self.fixed[0].__array_namespace__()
        return xp.concat([part.reshape(-1) for part in (*self.fixed, *self.random)])


@pytree
class FixedDesign:
    """X for one trait. Column 0 is the intercept. Records with the same factor levels share a cell.

    Attributes:
        cells: Each record's cell, (records,).
        columns: Each cell's column under the intercept and each factor, (factors + 1, cells).
        covariates: Orthogonal covariates, (covariates, records).
        covariate_columns: Their columns, (covariates,).
        free: False for the columns that are held at zero, (columns,).
    """

    cells: Array
    columns: Array
    covariates: Array
    covariate_columns: Array
    free: Array

    def times(self, effects: Array) -> Array:
        """Xβ."""
        fitted = take(take(effects, self.columns).sum(0), self.cells)
        return fitted + take(effects, self.covariate_columns) @ self.covariates if len(self.covariates) else fitted

    def transposed_times(self, values: Array) -> Array:
        """X′v."""
        totals = jnp.broadcast_to(sum_by(self.cells, values, self.columns.shape[1]), self.columns.shape)
        products = sum_by(self.columns.reshape(-1), totals.reshape(-1), len(self.free))
        return add_at(products, self.covariate_columns, self.covariates @ values) if len(self.covariates) else products


@pytree
class Term:
    """Random effects u ~ N(0, Σ ⊗ A) that share one set of levels, with A⁻¹ = (I − P)′ D⁻¹ (I − P).

    Attributes:
        levels: The level that each record has in each id column, (links, records).
        parents, shares: The entries of P, (2, levels). They have no rows if levels are unrelated.
        weights: D^−½, (levels,).
        traits, links: For each effect, the trait it acts on and the id column it acts through.
    """

    levels: Array
    parents: Array
    shares: Array
    weights: Array
    traits: tuple[int, ...] = static()
    links: tuple[int, ...] = static()

    @property
    def count(self) -> Array:
        """The number of levels."""
        return (self.weights > 0).sum().astype(self.weights.dtype)

    def whiten(self, values: Array) -> Array:
        """Mendelian sampling terms, scaled so that each is N(0, Σ). Both are (effects, levels)."""
        inherited = (self.shares[side][None] * take(values, self.parents[side]) for side in range(len(self.parents)))
        return (values - sum(inherited)) * self.weights[None]

    def scatter(self, values: Array) -> Array:
        """u′A⁻¹u for each pair of effects."""
        whitened = self.whiten(values)
        return whitened @ whitened.T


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
        """The residual variance of the block's trait."""
        return covariances[-1][..., self.trait, self.trait]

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
    sticks: int = static()
    sampled: bool = static()


@pytree
class Model:
    """Records, design and priors.

    Attributes:
        records: y, with 0 where missing, (traits, records).
        patterns: Each way of having traits, as ones and zeros, (traits, patterns).
        pattern: Each record's pattern, (records,). Pattern 0 has no trait.
        complete: Whether every record has every trait.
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

    @property
    def observed(self) -> Array:
        """1 where a record has a trait, else 0, (traits, records)."""
        return take(self.patterns, self.pattern)

    def fitted(self, effects: Effects) -> Array:
        """Xβ + Zu, (traits, records). It means nothing where a record lacks the trait."""
        rows = [design.times(values) for design, values in zip(self.fixed, effects.fixed, strict=True)]
        for term, values in zip(self.terms, effects.random, strict=True):
            for effect, (trait, link) in enumerate(zip(term.traits, term.links, strict=True)):
                rows[trait] = rows[trait] + take(values[effect], term.levels[link])
        return jnp.stack(rows)

    def pattern_precisions(self, residual: Array) -> tuple[Array, Array]:
        """For each pattern, the inverse of R's observed part with zeros elsewhere, and log |that part|."""
        both = self.patterns[:, None] * self.patterns[None]
        absent = jnp.eye(len(residual), dtype=residual.dtype)[..., None] * (1 - both)
        inverses, log_dets = invert(residual[..., None] * both + absent)
        return inverses * both, log_dets

    def log_prior(self, covariances: Sequence[Array]) -> Array:
        """The log prior density of all covariances, less its constant."""
        return sum(block.log_prior(covariances) for block in self.blocks if block.free)

    def effects_from(self, flat: np.ndarray) -> Effects:
        """Undo `Effects.flat`."""
        shapes = [design.free.shape for design in self.fixed]
        shapes += [(len(term.traits), len(term.weights)) for term in self.terms]
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        parts = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return Effects(tuple(parts[: len(self.fixed)]), tuple(parts[len(self.fixed) :]))

    @property
    def size(self) -> int:
        """The number of effects."""
        fixed = sum(len(design.free) for design in self.fixed)
        return fixed + sum(len(term.traits) * len(term.weights) for term in self.terms)
