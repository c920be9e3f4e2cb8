"""What the records would get from standardized effects, and the sums of products of that.

Write a term's effects as Lz. The regressor of L[a, b] is what effect a would give each record if
its values were z[b].
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.regression import Regression
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.residuals import Chunks

_MOST_RECORDS_AT_ONCE = 8_000
_LEAST_CHUNK_ALONE = 256
_ROUNDING = 1e-12


class _Path(NamedTuple):
    """How some effects that share their regressors reach the records. It names the first."""

    term: int
    effect: int


@pytree
class Regressors:
    """The regressors of some rows of L.

    Attributes:
        loadings: For each of the `paths`, Z with its rows in the order of the `chunks`.
        multiples: Each effect's Z is this many times its path's.
        reaches: For each path, the multiple of each effect on it where that acts, and else 0,
            (classes, slots, effects of its term).
        path_of: The path of each effect.
        in_turn: Whether to take one chunk at a time, which keeps a CPU's work in its cache.
    """

    chunks: Chunks
    loadings: tuple[Bundles, ...]
    multiples: Array
    reaches: tuple[Array, ...]
    paths: tuple[_Path, ...] = static()
    path_of: tuple[int, ...] = static()
    in_turn: bool = static()

    @staticmethod
    def of(
        planner: Planner,
        effects: Sequence[tuple[int, int]],
        chunks: Chunks | None = None,
        pattern: np.ndarray | None = None,
    ) -> "Regressors":
        """Plan them for some terms and rows, on all records, with a class for each pattern.

        Or `chunks` has some classes of records, and `pattern` has the pattern of each class.
        """
        model = planner.model
        chunks = chunks or Chunks.of(model.pattern, model.patterns.shape[1], planner.wide)
        every, multiples, of_paths = _share_paths(planner, effects)
        paths = tuple(of_paths)
        loadings = tuple(
            _in_chunks(model.terms[path.term], path.effect, loading, chunks)
            for path, loading in of_paths.items()
        )
        patterns = model.patterns if pattern is None else model.patterns[:, pattern]
        reaches = []
        for path in paths:
            traits = model.terms[path.term].traits
            on_path = np.zeros(len(traits))
            for (_, row), its, multiple in zip(effects, every, multiples, strict=True):
                if its == path:
                    on_path[row] = multiple
            acts = patterns[list(traits)].T * on_path
            reaches.append(acts[:, None] * planner.slots.of_traits(traits))
        in_turn = chunks.records.size > _MOST_RECORDS_AT_ONCE and not planner.wide
        in_turn &= chunks.records.shape[1] >= _LEAST_CHUNK_ALONE
        path_of = tuple(map(paths.index, every))
        return Regressors(chunks, loadings, multiples, tuple(reaches), paths, path_of, in_turn)

    def products(self, state: State, plan: Plan, standardized: Mapping[int, Array]) -> Array:
        """X′X within each class, where X has every z on each path, and then the residuals."""
        by_level = {term: stored(values.T) for term, values in standardized.items()}
        scales = plan.scales(state)

        def in_chunks(chunks: Chunks, of_paths: tuple[Bundles, ...]) -> Array:
            columns = [
                loadings.times(by_level[path.term])
                for path, loadings in zip(self.paths, of_paths, strict=True)
            ]
            columns.append(chunks.gather(state.residuals))
            if scales is not None:
                gathered = chunks.gather(scales)
                for at, path in enumerate(self.paths):
                    slot = plan.slots.slot[plan.model.terms[path.term].traits[path.effect]]
                    columns[at] *= gathered[..., min(slot, gathered.shape[-1] - 1), None]
                columns[-1] *= gathered
            return Chunks.each_product(jnp.concatenate(stored(columns), axis=-1))

        def in_one(at: Array) -> Array:
            chunks = self.chunks
            one = replace(chunks, records=chunks.records[at][None], live=chunks.live[at][None])
            return in_chunks(one, jax.tree.map(lambda part: part[:, at, None], self.loadings))[0]

        if self.in_turn:
            return self.chunks.summed(lax.map(in_one, jnp.arange(len(self.chunks.records))))
        return self.chunks.summed(in_chunks(self.chunks, self.loadings))

    def change_in_scatter(self, changes: Mapping[int, Array], products: Array) -> Array:
        """What some `changes` in the terms' L add to Σ ee′ over each class's residuals e.

        With W what they add to each slot for each regressor, that is WX′XW′ − WX′e − e′XW′.
        """
        # As a matrix product, this has a gradient that XLA fails to compile for a GPU.
        by_path = [
            (reaches[..., None] * changes[path.term][None, None]).sum(axis=-2)
            for path, reaches in zip(self.paths, self.reaches, strict=True)
        ]
        weights = jnp.concatenate(by_path, axis=-1)
        count = weights.shape[-1]
        among_regressors, with_residuals = products[:, :count, :count], products[:, :count, count:]
        half = weights @ (among_regressors @ weights.mT / 2 - with_residuals)
        return half + half.mT

    def _places(self, model: Model, entries: Sequence[Entry]) -> tuple[np.ndarray, int]:
        """The column of X that is each entry's regressor, and the number of regressors."""
        starts = np.cumsum([0, *(len(model.terms[path.term].traits) for path in self.paths)])
        return starts[list(self.path_of)] + [entry.column for entry in entries], starts[-1]

    def regression(self, roots: RootMap, residual: Array) -> Regression:
        """The regression of the records on the regressors of a map's entries.

        `residual` is the packed covariance of what the effects leave of the records.
        """
        model, slots = roots.plan.model, roots.plan.slots
        products = self.products(roots.state, roots.plan, roots.standardized)
        places, count = self._places(model, roots.entries)
        acted_on = [model.terms[entry.term].traits[entry.row] for entry in roots.entries]
        traits, trait_of = np.unique(acted_on, return_inverse=True)

        # The precision between each trait and each slot, where a pattern has that trait.
        precisions = jnp.moveaxis(slots.precisions(residual)[0], -1, 0)
        has = pick(model.patterns, traits).T
        onto_slots = pick(precisions, np.array(slots.slot)[traits], 1) * has[:, :, None]
        between = pick(onto_slots, np.array(slots.slot)[traits], 2) * has[:, None]

        information = jnp.einsum("pab,pij->aibj", between, products[:, :count, :count])
        gradient = jnp.einsum("pas,pis->ai", onto_slots, products[:, :count, count:])
        wanted = (trait_of * count + places).astype(np.int32)
        information = take(information.reshape(-1), wanted[:, None] * gradient.size + wanted)
        information *= self.multiples[:, None] * self.multiples[None]
        return Regression(information, self.multiples * take(gradient.reshape(-1), wanted))


def _share_paths(
    planner: Planner, effects: Sequence[tuple[int, int]]
) -> tuple[list[_Path], np.ndarray, dict[_Path, np.ndarray]]:
    """Each effect's path and multiple, and each path's loadings, with NaN where no effect acts.

    Effects share a path if their loadings are in proportion on the records that both act on. So
    those of traits with one column of weights do, whichever values are missing.
    """
    loadings: dict[_Path, np.ndarray] = {}

    @cache
    def join(index: int, effect: int) -> tuple[_Path, float]:
        term, own = planner.model.terms[index], _Path(index, effect)
        acts = np.tile(planner.observed[term.traits[effect]] > 0, (len(term.links[effect]), 1))
        loading = term.loading(effect)
        loading = np.where(acts, 1 if loading is None else loading, np.nan)
        for path, theirs in loadings.items():
            if _go_alike(planner, own, path) and (multiple := _multiple(loading, theirs)):
                loadings[path] = np.where(np.isnan(theirs), loading / multiple, theirs)
                return path, multiple
        loadings[own] = loading
        return own, 1.0

    paths, multiples = zip(*(join(*effect) for effect in effects), strict=True)
    return list(paths), np.array(multiples), loadings


def _multiple(loadings: np.ndarray, others: np.ndarray) -> float:
    """How many times some loadings are the `others` where both are known, or 0 if that varies."""
    both = ~np.isnan(loadings + others)
    loadings, others = loadings[both], others[both]
    multiple = loadings @ others / (others @ others) if others.any() else 1.0
    return multiple if np.allclose(loadings, multiple * others, _ROUNDING, 0) else 0.0


def _go_alike(planner: Planner, one: _Path, other: _Path) -> bool:
    """Whether two effects act through the same ids, on residuals that have the same scales."""
    if one.term != other.term:
        return False
    term = planner.model.terms[one.term]
    slots = {planner.slots.slot[term.traits[path.effect]] for path in (one, other)}
    same_scales = planner.model.residuals.normal or len(slots) == 1
    return term.links[one.effect] == term.links[other.effect] and same_scales


def _in_chunks(term: Term, effect: int, loading: np.ndarray, chunks: Chunks) -> Bundles:
    """The Z of a path that begins with an effect, with its rows in the order of the chunks."""
    levels = term.levels[list(term.links[effect])][:, chunks.records]
    return Bundles(levels, np.nan_to_num(loading)[:, chunks.records] * chunks.live[None])
