"""The likelihood of the covariances by a sparse factor, with every effect integrated out, in JAX.

    −2 log p(y | θ) = (n − p) log 2π + log |R| + log |Σ ⊗ K| + log |C| + y′R⁻¹y − r′C⁻¹r

C and r are the two sides of the mixed-model equations. Both are linear in the entries of the
inverse covariances, the *features*, so one sparse product assembles each. The first feature is 1,
for what priors on fixed effects add.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Effects, Model
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import cholesky
from pedigibbs.numerics.elimination import Order, Pattern, Planner
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import invert
from pedigibbs.numerics.sparse import (
    Triplets,
    from_parts,
    products_by_kind,
    sum_by,
    take,
    take_among_few,
)
from pedigibbs.numerics.sparse_rows import WithTranspose
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.ordering import node_places, order_equations

_MOST_ROUNDING = 0.1
"""In the deviance. It is reached at a residual variance near 1e-15 × the number of records."""


@pytree
class Marginal:
    """A model with the plan of its factorisation.

    Attributes:
        matrix, right, squares: The maps from the features to C, to r and to y′R⁻¹y.
        places: Where each effect is in a vector of the factor, or 0 if it is held at zero.
        pattern_counts: The number of records with each pattern of traits.
        constant: The terms of −2 log p that do not depend on θ.
    """

    model: Model
    slots: Slots
    pattern: Pattern
    matrix: Triplets | WithTranspose
    right: Triplets | WithTranspose
    squares: Triplets
    places: Effects
    pattern_counts: Array
    constant: Array

    def at(self, positions: Mapping[str, Array]) -> "Marginal":
        """The same plan, with each relationship at its parameters among `positions`."""
        return replace(self, model=self.model.at(positions))

    def effects(self, vector: Array) -> Effects:
        """The effects in a vector of the factor."""
        return jax.tree.map(lambda places: take(vector.reshape(-1), places), self.places)


class Assembled(NamedTuple):
    """The equations at some covariances, and the terms of −2 log p that need no factor."""

    matrix: Array
    right: Array
    deviance: Array


def assemble(marginal: Marginal, covariances: Packed) -> Assembled:
    """The mixed-model equations at some covariances."""
    features = [jnp.ones(1, covariances[-1].dtype)]
    deviance = marginal.constant
    for term, covariance in zip(marginal.model.terms, covariances, strict=False):
        inverse, log_det = invert(covariance[..., None])
        deviance += term.relationship.count * log_det[0]
        if isinstance(term.relationship, Parametric):
            inverse = inverse * term.relationship.inverse_values()[None, None]
            deviance -= len(covariance) * term.relationship.log_det_inverse()
        features.append(inverse.reshape(-1))
    precisions, log_dets = marginal.slots.precisions(covariances[-1])
    vector = jnp.concatenate([*features, jnp.moveaxis(precisions, -1, 0).reshape(-1)])
    deviance += marginal.pattern_counts @ log_dets
    deviance += marginal.squares.values @ take_among_few(vector, marginal.squares.columns)
    pattern = marginal.pattern
    matrix = _times(marginal.matrix, vector, pattern.shape)
    right = _times(marginal.right, vector, (len(pattern.pivots), pattern.width))
    return Assembled(matrix, right, deviance)


def _times(matrix: Triplets | WithTranspose, features: Array, shape: tuple[int, ...]) -> Array:
    """A CPU adds the entries one by one, as most blocks start empty. An accelerator gathers."""
    if isinstance(matrix, WithTranspose):
        return matrix.times(features)
    entries = matrix.values * take(stored(features), matrix.columns)
    return sum_by(matrix.rows, entries, math.prod(shape)).reshape(shape)


def log_likelihood(marginal: Marginal, covariances: Packed) -> Array:
    """log p(y | θ) in the model's units: the REML log likelihood. It is differentiable."""
    matrix, right, deviance = assemble(marginal, covariances)
    log_det, quadratic = cholesky.log_det_and_quadratic(marginal.pattern, matrix, right)
    return _from_terms(deviance, log_det, quadratic)


def _from_terms(deviance: Array, log_det: Array, quadratic: Array) -> Array:
    """The log likelihood, or −∞ where rounding has swamped it.

    As R nears zero, y′R⁻¹y and r′C⁻¹r grow without bound and cancel. What rounding leaves of them
    could pass for a high peak.
    """
    is_swamped = quadratic * jnp.finfo(quadratic.dtype).eps > _MOST_ROUNDING
    return jnp.where(is_swamped, -jnp.inf, -(deviance + log_det - quadratic) / 2)


def draw_effects(
    marginal: Marginal, covariances: Packed, noise: Array
) -> tuple[Array, Effects, Effects]:
    """From one factor: the log likelihood, the effects' conditional means, and an exact draw."""
    matrix, right, deviance = assemble(marginal, covariances)
    factor = cholesky.factorise(marginal.pattern, matrix)
    mean, draw, quadratic = cholesky.sample(marginal.pattern, factor, right, noise)
    likelihood = _from_terms(deviance, cholesky.log_det(factor), quadratic)
    return likelihood, marginal.effects(mean), marginal.effects(draw)


def prediction_variances(marginal: Marginal, covariances: Packed) -> Effects:
    """The diagonal of C⁻¹: each effect's variance, given the covariances."""
    factor = cholesky.factorise(marginal.pattern, assemble(marginal, covariances).matrix)
    inverse = cholesky.selected_inverse(marginal.pattern, factor)
    return marginal.effects(cholesky.diagonal(marginal.pattern, inverse))


class Scores(NamedTuple):
    """The slopes of the log likelihood: by each entry of the covariances, and by the `positions` of
    the relationships that have parameters.
    """

    covariances: Packed
    positions: dict[str, Array]


class Factored(NamedTuple):
    """All that a step of REML gets from one factorisation."""

    log_likelihood: Array
    scores: Scores
    error_variances: Effects
    factor: cholesky.Factor


def factored(marginal: Marginal, covariances: Packed) -> Factored:
    """Factor the equations at some covariances, and at the relationships' present parameters."""
    pattern = marginal.pattern
    positions = {name: related.position for name, related in marginal.model.parametric.items()}
    (matrix, right, deviance), backward = jax.vjp(
        lambda at: assemble(marginal.at(at.positions), at.covariances),
        Scores(covariances, positions),
    )
    factor = cholesky.factorise(pattern, matrix)
    solution, _, quadratic = cholesky.sample(pattern, factor, right, jnp.zeros_like(right))
    inverse = cholesky.selected_inverse(pattern, factor)
    of_equations = cholesky.gradients(pattern, inverse, solution, -0.5, 0.5)
    return Factored(
        log_likelihood=_from_terms(deviance, cholesky.log_det(factor), quadratic),
        scores=backward(Assembled(*of_equations, jnp.full_like(deviance, -0.5)))[0],
        error_variances=marginal.effects(cholesky.diagonal(pattern, inverse)),
        factor=factor,
    )


class _Entries(NamedTuple):
    """Entries of a matrix, each of which is its value times a feature."""

    entries: Triplets
    features: np.ndarray


def marginalise(model: Model, order: Order | None = None) -> Marginal:
    """Plan the factorisation of a model's equations."""
    equations = Equations.of(model)
    order = order or order_equations(equations)
    in_nodes = node_places(equations, order.width)
    free = in_nodes >= 0
    planner = Planner(order, in_nodes[free])
    pattern = planner.pattern
    unknown = np.cumsum(free) - 1
    places = np.zeros(model.size, int)
    places[free] = planner.places

    first = 1 + sum(_feature_count(model, index) for index in range(len(model.terms)))
    count = first + model.patterns.shape[1] * equations.slots.width**2
    of_priors, right_of_priors = _of_stated_priors(equations)
    matrix = []
    for entries, features in (*_of_terms(equations), *_of_records(equations, first), *of_priors):
        kept, positions = planner.positions(unknown[entries.rows], unknown[entries.columns])
        matrix.append((entries.values[kept], positions, features[kept]))
    right = [
        (entries.values, places[entries.rows], features)
        for entries, features in (*_of_records(equations, first, right_side=True), *right_of_priors)
    ]

    def joined(parts: Sequence[tuple[Array, ...]], shape: tuple[int, ...]) -> Any:
        whole = from_parts(parts, (int(np.prod(shape)), count))
        return WithTranspose.of(whole, shape) if order.wide else Triplets.of(whole)

    counts = np.bincount(model.pattern, minlength=model.patterns.shape[1]).astype(float)
    return Marginal(
        model=model,
        slots=equations.slots,
        pattern=pattern,
        matrix=joined(matrix, pattern.shape),
        right=joined(right, (len(pattern.pivots), pattern.width)),
        squares=_squares(equations, first),
        places=model.effects_from(places),
        pattern_counts=counts,
        constant=_constant(model),
    )


def _feature_count(model: Model, index: int) -> int:
    term = model.terms[index]
    if isinstance(term.relationship, Parametric):
        return len(term.traits) ** 2 * len(jax.eval_shape(term.relationship.inverse_values))
    return len(term.traits) ** 2


def _constant(model: Model) -> np.float64:
    degrees = model.observed.sum() - sum(design.free.sum() for design in model.fixed)
    stated = model.stated_equations()
    total = stated.deviance if stated else 0.0
    for term in model.terms:
        degrees -= 0 if term.free is None else term.free.sum()
        if not isinstance(term.relationship, Parametric):
            total += len(term.traits) * term.relationship.log_det()
    return total + degrees * np.log(2 * np.pi)


def _of_terms(equations: Equations) -> Iterator[_Entries]:
    """Σ⁻¹ ⊗ K⁻¹, among all effects."""
    model = equations.model
    free = model.free_effects()
    first = 1
    for index, positions in enumerate(model.effects_from(np.arange(model.size)).random):
        relationship = model.terms[index].relationship
        if isinstance(relationship, Parametric):
            numbers = relationship.pattern.values.astype(int) - 1
            entries = replace(relationship.pattern, values=np.ones(len(numbers)))
        else:
            entries = Triplets.of(equations.relationships[index])
            numbers = np.zeros(len(entries.values), int)
        for first_effect in positions:
            for second_effect in positions:
                rows, columns = first_effect[entries.rows], second_effect[entries.columns]
                both = free[rows] & free[columns]
                kept = Triplets(rows[both], columns[both], entries.values[both])
                yield _Entries(kept, first + numbers[both])
                first += _feature_count(model, index) // len(positions) ** 2


def _of_records(equations: Equations, first: int, right_side: bool = False) -> Iterator[_Entries]:
    """W′R⁻¹W, or W′R⁻¹y. `first` is the first feature of R⁻¹."""
    width = equations.slots.width
    designs = [equations.in_slot(slot) for slot in range(width)]
    records = [sp.csr_array(values[:, None]) for values in equations.records.T]
    for slot, design in enumerate(designs):
        for other, right in enumerate(records if right_side else designs):
            entries, patterns = products_by_kind(design, right, equations.model.pattern)
            yield _Entries(entries, first + (patterns * width + slot) * width + other)


def _of_stated_priors(equations: Equations) -> tuple[list[_Entries], list[_Entries]]:
    """What any priors on fixed effects add to C, and to r."""
    if equations.stated is None:
        return [], []
    precision, right, _ = equations.stated
    of_matrix, of_right = Triplets.of(precision), Triplets.of(sp.csr_array(right[:, None]))
    return [_Entries(of_matrix, 0 * of_matrix.rows)], [_Entries(of_right, 0 * of_right.rows)]


def _squares(equations: Equations, first: int) -> Triplets:
    model, records = equations.model, equations.records
    products = np.zeros((model.patterns.shape[1], records.shape[1], records.shape[1]))
    for slot, other in np.ndindex(products.shape[1:]):
        by_record = records[:, slot] * records[:, other]
        products[:, slot, other] = np.bincount(model.pattern, by_record, len(products))
    features = first + np.arange(products.size)
    return Triplets(0 * features, features, products.ravel())
