"""The records' regression, under which covariances move with their standardized effects held.

`root_moves.py` makes the move. It frees a variance that its many effects would otherwise pin.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.root_moves import (
    WHOLE_ANGLE,
    Entry,
    Regression,
    Weight,
    movable_entries,
    move_roots,
    standardize,
)
from pedigibbs.kernels.gibbs.structures import FIRST_SPREAD, rescale_structure, root_entries
from pedigibbs.kernels.kernel import Info
from pedigibbs.kernels.residuals import Chunks
from pedigibbs.model.model import label
from pedigibbs.model.prior import Structure
from pedigibbs.model.terms import Term
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static

_MANY_RECORDS = 5
_FEWEST_COSTLY_RECORDS = 30_000
_PERIOD_AMONG_MANY_RECORDS = 5


class _Path(NamedTuple):
    """How an effect reaches the records. Effects with the same path have the same regressors."""

    term: int
    effect: int


@pytree
class Rescale(Update):
    """All terms' roots, by the regression of the records on the standardized effects.

    The regressor of L[a, b] is what effect a would give each record if its values were z[b].

    Attributes:
        loadings: For each of the `paths`, Z with its rows in the order of the `chunks`.
        shares: Those of any fixed genetic groups.
        path_of: The path of each of the `entries`.
        structure: If the entries are those of a structure, the position of its group of blocks.
        period: The move is made in one of so many rounds.
    """

    chunks: Chunks
    loadings: tuple[Bundles, ...]
    shares: Array | None
    entries: tuple[Entry, ...] = static()
    paths: tuple[_Path, ...] = static()
    path_of: tuple[int, ...] = static()
    structure: int | None = static()
    period: int = static(default=1)

    @staticmethod
    def of(planner: Planner, entries: list[Entry], structure: int | None = None) -> "Rescale":
        """For some entries, in the order of their terms."""
        model = planner.model
        chunks = Chunks.of(model.pattern, model.patterns.shape[1], planner.wide)
        every = [_path(planner, entry.term, entry.row) for entry in entries]
        paths = tuple(dict.fromkeys(every))
        loadings = tuple(_loadings(model.terms[path.term], path.effect, chunks) for path in paths)
        path_of = tuple(map(paths.index, every))
        return Rescale(
            chunks, loadings, planner.group_shares, tuple(entries), paths, path_of, structure
        )

    @property
    def name(self) -> str:
        return "rescale" if self.structure is None else label("rescale", self.structure)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Any:
        if self.structure is None:
            return np.float64(WHOLE_ANGLE)
        return Tuning.around(unknowns[label("prior", self.structure)], FIRST_SPREAD)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        if self.period == 1:
            return self.move(key, state, plan)
        # A round without the move counts as one in which it passed.
        passed = Info(statistics={"acceptance_rate": jnp.ones((), state.residuals.dtype)})
        is_due = state.rounds % self.period == 0
        return lax.cond(is_due, lambda: self.move(key, state, plan), lambda: (state, passed))

    def move(
        self, key: Array, state: State, plan: Plan, further: Weight | None = None
    ) -> tuple[State, Info]:
        """One move. `further` is as for `move_roots`."""
        roots, standardized = {}, {}
        for term in dict.fromkeys(entry.term for entry in self.entries):
            roots[term], standardized[term] = standardize(state, term, self.shares)
        regression = Regression(self.entries, roots, *self.regress(state, plan, standardized))
        if self.structure is None:
            rate = "acceptance_rate"
            state, changes, accepted = move_roots(key, self.name, state, plan, regression, further)
        else:
            rate = f"acceptance_rate_rescale_{self.structure}"
            state, changes, accepted = rescale_structure(
                key, self.name, self.structure, state, plan, regression
            )
        effects = state.effects
        for term, change in changes.items():
            moved = effects.random[term] + mix(change, standardized[term])
            effects = effects.with_random(term, moved)
        return plan.with_effects(state, effects), Info(statistics={rate: accepted})

    def regress(
        self, state: State, plan: Plan, standardized: Mapping[int, Array]
    ) -> tuple[Array, Array]:
        """H and g, from the products of regressors and residuals within each pattern."""
        slots = plan.slots
        traits = np.array(
            [plan.model.terms[entry.term].traits[entry.row] for entry in self.entries]
        )
        products = self._products(state, plan, standardized)
        widths = [len(standardized[path.term]) for path in self.paths]
        starts = np.cumsum([0, *widths])
        places = starts[list(self.path_of)] + [entry.column for entry in self.entries]

        # The precision between each trait and each slot, where a pattern has that trait.
        precisions = jnp.moveaxis(slots.precisions(state.covariances[-1])[0], -1, 0)
        distinct, trait_of = np.unique(traits, return_inverse=True)
        has = pick(plan.model.patterns, distinct).T
        onto_slots = pick(precisions, np.array(slots.slot)[distinct], 1) * has[:, :, None]
        between = pick(onto_slots, np.array(slots.slot)[distinct], 2) * has[:, None]

        count = starts[-1]
        information = jnp.einsum("pab,pij->aibj", between, products[:, :count, :count])
        gradient = jnp.einsum("pas,pis->ai", onto_slots, products[:, :count, count:])
        wanted = (trait_of * count + places).astype(np.int32)
        information = take(information.reshape(-1), wanted[:, None] * gradient.size + wanted)
        return information, take(gradient.reshape(-1), wanted)

    def _products(self, state: State, plan: Plan, standardized: Mapping[int, Array]) -> Array:
        by_level = {term: stored(values.T) for term, values in standardized.items()}
        columns = [
            loadings.times(by_level[path.term])
            for path, loadings in zip(self.paths, self.loadings, strict=True)
        ]
        columns.append(self.chunks.gather(state.residuals))
        if (scales := plan.scales(state)) is not None:
            scales = self.chunks.gather(scales)
            for at, path in enumerate(self.paths):
                slot = plan.slots.slot[plan.model.terms[path.term].traits[path.effect]]
                columns[at] *= scales[..., min(slot, scales.shape[-1] - 1), None]
            columns[-1] *= scales
        return self.chunks.products(jnp.concatenate(stored(columns), axis=-1))


def _path(planner: Planner, index: int, effect: int) -> _Path:
    """The first effect of a term that reaches the records as this one does."""
    term = planner.model.terms[index]
    slots = [planner.slots.slot[trait] for trait in term.traits]
    own = term.loading(effect)
    for other in range(effect):
        theirs = term.loading(other)
        same_loadings = own is theirs or np.array_equal(own, theirs)  # type: ignore[arg-type]
        same_scales = planner.model.residuals.normal or slots[other] == slots[effect]
        if term.links[other] == term.links[effect] and same_loadings and same_scales:
            return _Path(index, other)
    return _Path(index, effect)


def _loadings(term: Term, effect: int, chunks: Chunks) -> Bundles:
    levels = term.levels[list(term.links[effect])][:, chunks.records]
    loading = term.loading(effect)
    values = np.ones(levels.shape) if loading is None else loading[:, chunks.records]
    return Bundles(levels, values * chunks.live[None])


def plan_rescaling(planner: Planner, moved_already: set[tuple[int, int]]) -> list[Update]:
    """A regression for each structure, and one for the rest.

    `moved_already` has the term and the row of each effect whose variance moves with the latent
    values integrated out. Alone in its block, such a variance has nothing more to gain.
    """
    model = planner.model
    entries = {
        index: movable_entries(model, index) if planner.has_zero_mean(index) else []
        for index in range(len(model.terms))
    }
    updates: list[Update] = []
    for index, alike in enumerate(model.priors):
        of_a_term = alike.matrix < len(model.terms) and planner.has_zero_mean(alike.matrix)
        is_structure = of_a_term and isinstance(alike.prior, Structure)
        if is_structure and planner.recorded(alike.matrix)[alike.members].all():
            updates.append(Rescale.of(planner, root_entries(alike), index))

    lone = {(block.matrix, *block.members) for block in model.blocks if len(block.members) == 1}
    wanted = [
        entry
        for own in entries.values()
        for entry in own
        if (entry.term, entry.row) not in lone & moved_already
    ]
    if wanted:
        period = _PERIOD_AMONG_MANY_RECORDS if _has_many_records_a_level(planner) else 1
        updates.append(replace(Rescale.of(planner, wanted), period=period))
    return updates


def _has_many_records_a_level(planner: Planner) -> bool:
    """The records then tell each level's effects well, so this costly move adds little."""
    records = len(planner.model.pattern)
    if planner.wide or planner.coupled or records < _FEWEST_COSTLY_RECORDS:
        return False
    every = (own for incidences in planner.incidences for own in incidences)
    return all(own.nnz >= _MANY_RECORDS * len(np.unique(own.indices)) for own in every)
