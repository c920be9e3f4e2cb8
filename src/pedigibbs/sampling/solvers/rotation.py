"""The model in the eigenvectors of its one related term, worked out once on the host.

With ZKZ′ = U diag(d) U′, direction i of the records has the covariance dᵢG + R about what the other
effects give it. Those are the fixed effects and the effects of unrelated terms. Missing values are
unknowns, like the effects.
"""

from itertools import permutations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Effects, Model
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.sparse import Places
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.solvers.equations import trait_designs

_ROUNDING = 1e-9


@pytree
class Unrecorded:
    """The levels without records, and an upper root of the covariance left to them."""

    places: Places
    root: Array

    @property
    def live(self) -> Array:
        """1 for each level without records, and 0 in the padding."""
        return self.places.live.astype(self.root.dtype)


@pytree
class Rotation:
    """A model in the eigenvectors U of its related term, with ZKZ′ = U diag(d) U′.

    Attributes:
        term: The related term.
        values, vectors: d and U.
        live: 1, or 0 in the padding, (directions,).
        genetic: 1 for each direction that has an effect. Repeated records add some without one.
        loadings: What each direction's effect adds to each level's, (directions, levels).
        records: U′y, with 0 for a missing value, (traits, directions).
        design: The rotated columns of each trait's other effects, (traits, columns, directions).
            Column 0 is empty.
        used: 1 for each of those columns that has an effect.
        places: The column of each effect outside the related term, or 0 if it is held at zero.
        stated: What any priors on fixed effects add to the two sides of the other effects'
            equations, (traits, columns, traits, columns) and (traits, columns).
    """

    model: Model
    values: Array
    vectors: Array
    live: Array
    genetic: Array
    loadings: Array
    unrecorded: Unrecorded
    records: Array
    design: Array
    used: Array
    places: Effects
    stated: tuple[Array, Array] | None
    term: int = static()

    @property
    def related(self) -> Term:
        return self.model.terms[self.term]

    @property
    def unrelated(self) -> list[int]:
        """The positions of all terms but the related one."""
        return [index for index in range(len(self.model.terms)) if index != self.term]


def obstacles(model: Model) -> set[Feature]:
    """What keeps a Gaussian model from being rotated."""
    related = [term for term in model.terms if term.relationship.related]
    present = {
        Feature.NOT_ONE_RELATED_TERM: len(related) != 1,
        Feature.RESIDUAL_CLASSES: model.classes > 1,
        Feature.FIXED_GROUPS: any(term.free is not None for term in related),
        Feature.SEVERAL_ANIMALS: not all(_has_one_animal(term, model) for term in related),
        Feature.SAMPLED_RELATIONSHIPS: bool(model.parametric),
    }
    return {feature for feature, there in present.items() if there}


def _has_one_animal(term: Term, model: Model) -> bool:
    """Whether each record has one level, with one effect and the same loading on every trait."""
    plain = len(term.levels) == 1 and len(set(term.traits)) == len(term.traits)
    return plain and _loadings(term, model.observed) is not None


def on_all_traits(rotation: Rotation, genetic: Array) -> Array:
    """G with a row for every trait, which is zero for one that lacks the effect."""
    traits = rotation.related.traits
    size = len(rotation.records)
    if traits == tuple(range(size)):
        return genetic
    spread = np.eye(size)[:, list(traits)]
    return spread @ genetic @ spread.T


def _loadings(term: Term, observed: np.ndarray) -> np.ndarray | None:
    """Each record's loading, if its effects agree on that. It is 0 without their traits."""
    seen = observed[list(term.traits)] > 0
    by_effect = seen.astype(float)
    for effect, row in enumerate(by_effect):
        if (loading := term.loading(effect)) is not None:
            row *= loading[0]
    loadings = by_effect[seen.argmax(axis=0), np.arange(seen.shape[1])]
    return loadings if np.allclose(by_effect, seen * loadings, rtol=1e-12, atol=0) else None


def related_term(model: Model) -> int:
    """The position of the one term whose levels are related, in a model without `obstacles`."""
    return next(index for index, term in enumerate(model.terms) if term.relationship.related)


def rotate(model: Model) -> Rotation:
    """Rotate a model that has no `obstacles`."""
    index = related_term(model)
    term = model.terms[index]
    levels = term.levels[0]
    loadings = _loadings(term, model.observed)
    matrix = term.relationship.matrix()
    assert loadings is not None
    squares = np.bincount(levels, loadings**2, term.size)
    among_records = matrix[np.ix_(levels, levels)] * loadings * loadings[:, None]
    values, vectors = scipy.linalg.eigh(
        among_records.T, overwrite_a=True, check_finite=False, driver="evd"
    )
    genetic = np.arange(len(values))[::-1] < np.count_nonzero(squares)
    values = np.where(genetic, values.clip(_ROUNDING), 0)

    # A level with records takes its effect from them. The others follow by regression.
    others = np.flatnonzero(squares == 0)
    shares = loadings / np.where(squares, squares, 1)[levels]
    averaging = sp.csr_array((shares, (levels, np.arange(len(levels)))), (term.size, len(levels)))
    on_levels = averaging @ vectors
    on_levels *= np.sqrt(values)
    with_records = matrix[np.ix_(others, levels)] * loadings
    on_others = with_records @ vectors / np.sqrt(np.where(genetic, values, np.inf))
    on_levels[others] = on_others
    left = matrix[np.ix_(others, others)] - on_others @ on_others.T
    left_root = np.linalg.cholesky(left + _ROUNDING * np.eye(len(others)))

    places, design = _other_effects(model, index)
    columns = np.arange(design.shape[1])
    used = [np.isin(columns, row[row > 0]) for row in _by_trait(model, places)]
    return Rotation(
        model=model,
        values=values,
        vectors=np.ascontiguousarray(vectors),
        live=np.ones(len(values)),
        genetic=genetic.astype(float),
        loadings=np.ascontiguousarray(on_levels.T),
        unrecorded=Unrecorded(Places.of(others), np.ascontiguousarray(left_root.T)),
        records=model.records @ vectors,
        design=design @ vectors,
        used=np.array(used, float),
        places=places,
        stated=_stated(model, places, design.shape[:2]),
        term=index,
    )


def _stated(
    model: Model, places: Effects, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray] | None:
    if (stated := model.stated_equations()) is None:
        return None
    flat = np.concatenate([trait * shape[1] + row for trait, row in enumerate(places.fixed)])
    placing = sp.eye_array(shape[0] * shape[1], format="csr")[flat]
    precision = (placing.T @ stated.precision @ placing).toarray()
    return precision.reshape(*shape, *shape), (placing.T @ stated.right).reshape(shape)


def _by_trait(model: Model, values: Effects) -> list[np.ndarray]:
    """The values of each trait's effects, in one row."""
    rows = [[part] for part in values.fixed]
    for term, part in zip(model.terms, values.random, strict=True):
        for trait, row in zip(term.traits, part, strict=True):
            rows[trait].append(row)
    return list(map(np.concatenate, rows))


def _other_effects(model: Model, related: int) -> tuple[Effects, np.ndarray]:
    """`Rotation.places`, and the design before it is rotated."""
    positions = model.effects_from(np.arange(model.size))
    positions = positions.with_random(related, positions.random[related][:, :0])
    free, places = model.free_effects(), np.zeros(model.size, int)
    columns = [row[free[row]] for row in _by_trait(model, positions)]
    design = np.zeros((len(columns), 1 + max(map(len, columns)), len(model.pattern)))
    for trait, (effects, matrix) in enumerate(zip(columns, trait_designs(model), strict=True)):
        places[effects] = 1 + np.arange(len(effects))
        design[trait, 1 : 1 + len(effects)] = matrix[:, effects].T.toarray()
    _fill_in(design, model.observed > 0)
    fixed = tuple(places[where] for where in positions.fixed)
    return Effects(fixed, tuple(places[where] for where in positions.random)), design


def _fill_in(design: np.ndarray, observed: np.ndarray) -> None:
    """Give a missing value the row that it would have had, as far as the other traits tell.

    Any row gives the same posterior. With an empty one, imputed values would pin the intercept, and
    slow the chain.
    """
    lacking = ~observed
    for trait, other in permutations(range(len(design)), 2):
        if (rows := lacking[trait] & observed[other]).any():
            both = observed[trait] & observed[other]
            known = design[other][:, both]
            gram = known @ known.T + 1e-6 * np.eye(len(known))
            slopes = np.linalg.solve(gram, known @ design[trait][:, both].T)
            design[trait][:, rows] = slopes.T @ design[other][:, rows]
            lacking[trait, rows] = False
