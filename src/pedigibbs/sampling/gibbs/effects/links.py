"""How some levels are tied to their records, where no two of those levels share a record.

With Z their loadings, W the records' precisions and e their residuals, the log likelihood of a step
s in the effects of one level is

    s′ Z′We − s′ Z′WZ s / 2,

whose coefficients are called the *gradient* and the *information*.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics import small
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places, from_parts, ranges, rows_at
from pedigibbs.numerics.sparse_rows import Bundles, SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Given
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class Links:
    """Each level has the same list of effects.

    Effects that reach the records alike, as a genetic and a permanent one do, share one *route*.
    The maps are of the routes.

    Attributes:
        onto_gradient: From the flattened weighted residuals to Z′We, (routes, levels).
        onto_information: From the flattened precisions to Z′WZ, (pairs of routes, levels).
        records: Those that the levels have.
        kinds: The kinds of those records.
        onto_records: From a flattened step, (levels, routes), to Zs on those, (records, slots).
        pairs: For each two effects, the number of their pair, or −1 if they never share a record.
        routes: Each effect's.
    """

    onto_gradient: SparseRows
    onto_information: SparseRows
    records: Places
    kinds: Array
    onto_records: Bundles
    pairs: tuple[tuple[int, ...], ...] = static()
    routes: tuple[int, ...] = static()

    @staticmethod
    def of(
        planner: Planner,
        incidences: Sequence[sp.csr_array],
        traits: Sequence[int],
        levels: np.ndarray,
    ) -> "Links":
        """For some `levels`, given the Z and the trait of each effect."""
        tiled = Links.tiled(planner, incidences, traits, levels[None])
        return jax.tree.map(lambda part: part[0], tiled)

    @staticmethod
    def tiled(
        planner: Planner,
        incidences: Sequence[sp.csr_array],
        traits: Sequence[int],
        levels: np.ndarray,
    ) -> "Links":
        """The links of each row of `levels`, in which −1 is no level, stacked for a `scan`."""
        tiles, width = levels.shape
        places = np.flatnonzero(levels >= 0)
        entries = np.ones(len(places)), (levels.ravel()[places], places)
        placing = sp.csr_array(entries, (incidences[0].shape[1], levels.size))
        placed = [sp.csr_array(incidence @ placing) for incidence in incidences]
        firsts, routes = np.unique(_first_alike(placed, traits), return_inverse=True)
        placed, traits = [placed[at] for at in firsts], [traits[at] for at in firsts]
        in_slots = [planner.slots.slot[trait] for trait in traits]
        pairs = _pairs(traits, in_slots)

        gradient = _gradient_map(placed, in_slots, planner.slots.width, width)
        information = _information_map(planner, placed, in_slots, pairs, width)
        records, onto_records = _records_map(placed, in_slots, planner.slots.width, levels.shape)
        return Links(
            SparseRows.tiled(gradient, (tiles, len(traits), width), planner.wide),
            SparseRows.tiled(information, (tiles, pairs.max() + 1, width), planner.wide),
            Places.of(records),
            planner.kinds.kind[records],
            onto_records,
            tuple(map(tuple, pairs[np.ix_(routes, routes)].tolist())),
            tuple(routes.tolist()),
        )

    def gradient(self, weighted: Array) -> Array:
        """Z′We, (effects, levels)."""
        by_route = self.onto_gradient.times(weighted.reshape(-1))
        return small.pick(stored(by_route), self.routes) if self._shares_routes else by_route

    @property
    def _shares_routes(self) -> bool:
        return len(set(self.routes)) < len(self.routes)

    @property
    def is_diagonal(self) -> bool:
        """Whether no two effects share a record. Each effect's pair with itself has its number."""
        return bool(np.count_nonzero(np.array(self.pairs) >= 0) == len(self.pairs))

    def information_by_pair(self, given: Given) -> Array:
        """The distinct entries of Z′WZ, (pairs of effects, levels)."""
        return self.onto_information.times(given.precisions.reshape(-1))

    def information(self, given: Given) -> Array:
        """Z′WZ, (effects, effects, levels)."""
        sums = self.information_by_pair(given)
        pairs = np.array(self.pairs, np.int32)
        if len(pairs) == 1:
            return sums[None]
        return (pairs >= 0).astype(sums.dtype)[..., None] * rows_at(stored(sums), pairs.clip(0))

    def moved(self, weighted: Array, step: Array, given: Given) -> Array:
        """The weighted residuals after a step in the effects, (levels, effects)."""
        if self._shares_routes:
            sharing = [np.flatnonzero(np.equal(self.routes, at)) for at in sorted(set(self.routes))]
            step = stored(jnp.stack([sum(step[:, at] for at in some) for some in sharing], axis=1))
        changes = self.onto_records.times(step.reshape(-1))
        if changes.shape[1] > 1:
            changes = stored(changes)
        weighted_changes = small.times_rows(rows_at(given.precisions, self.kinds), changes)
        return self.records.add(weighted, -weighted_changes)


def _first_alike(placed: Sequence[sp.csr_array], traits: Sequence[int]) -> list[int]:
    """For each effect, the first that has its trait and its Z."""

    def are_alike(one: int, other: int) -> bool:
        return traits[one] == traits[other] and not (placed[one] != placed[other]).nnz

    effects = range(len(traits))
    return [next(first for first in effects if are_alike(first, effect)) for effect in effects]


def _pairs(traits: Sequence[int], in_slots: Sequence[int]) -> np.ndarray:
    """Two traits that take turns in one slot share no record."""
    can_meet = np.equal.outer(traits, traits) | ~np.equal.outer(in_slots, in_slots)
    lower = np.tril(can_meet)
    numbers = np.where(lower, lower.cumsum().reshape(lower.shape) - 1, -1)
    return np.maximum(numbers, numbers.T)


def _tiled_rows(places: np.ndarray, row: int, rows: int, width: int) -> np.ndarray:
    """Where some places of flattened (tiles, width) are in one row of (tiles, rows, width)."""
    tile, level = np.divmod(places.astype(np.int64), width)
    return (tile * rows + row) * width + level


def _gradient_map(
    placed: list[sp.csr_array], in_slots: list[int], slots: int, width: int
) -> sp.csr_array:
    records, places = placed[0].shape
    parts = []
    for effect, (matrix, slot) in enumerate(zip(placed, in_slots, strict=True)):
        entries = matrix.tocoo()
        rows = _tiled_rows(entries.col, effect, len(placed), width)
        parts.append((entries.data, rows, entries.row * slots + slot))
    return from_parts(parts, (places * len(placed), records * slots))


def _information_map(
    planner: Planner, placed: list[sp.csr_array], in_slots: list[int], pairs: np.ndarray, width: int
) -> sp.csr_array:
    slots = planner.slots.width
    kinds = planner.kinds
    shape = placed[0].shape[1] * (pairs.max() + 1), len(kinds.pattern) * slots**2
    parts = []
    for first, second in zip(*np.nonzero(np.tril(pairs >= 0)), strict=True):
        entries = sp.coo_array(placed[first].multiply(placed[second]))
        columns = (kinds.kind[entries.row] * slots + in_slots[first]) * slots + in_slots[second]
        summed = sp.csr_array((entries.data, (entries.col, columns)), (entries.shape[1], shape[1]))
        entries = summed.tocoo()
        rows = _tiled_rows(entries.row, pairs[first, second], pairs.max() + 1, width)
        parts.append((entries.data, rows, entries.col))
    return from_parts(parts, shape)


def _records_map(
    placed: list[sp.csr_array], in_slots: list[int], slots: int, shape: tuple[int, ...]
) -> tuple[np.ndarray, Bundles]:
    """The records of each tile, with −1 for none, and the map from a tile's step to them."""
    tiles, width = shape
    count = placed[0].shape[0]
    entries = [matrix.tocoo() for matrix in placed]
    keys = [(entry.col // width).astype(np.int64) * count + entry.row for entry in entries]
    visits = np.unique(np.concatenate(keys))
    tile, record = np.divmod(visits, count)
    sizes = np.bincount(tile, minlength=tiles)
    records = np.full((tiles, max(sizes.max(), 1)), -1)
    places = tile * records.shape[1] + ranges(0 * sizes, sizes)
    records.flat[places] = record

    parts = []
    for effect, (entry, key, slot) in enumerate(zip(entries, keys, in_slots, strict=True)):
        rows = places[np.searchsorted(visits, key)] * slots + slot
        parts.append((entry.data, rows, entry.col % width * len(placed) + effect))
    matrix = from_parts(parts, (records.size * slots, width * len(placed)))
    lists = Bundles.of(matrix, (*records.shape, slots))
    return records, jax.tree.map(lambda part: part.swapaxes(0, 1), lists)
