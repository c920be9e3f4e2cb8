"""The plan of a sparse Cholesky factorisation, made once on the host.

Unknowns are grouped into nodes of equal width, so the matrix is made of small dense blocks. Nodes
are eliminated level after level in an `Order`, and the last of them form a dense core.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.graphs import adjacency, independent_set
from pedigibbs.numerics.sparse import Places, ranges
from pedigibbs.numerics.sparse_rows import Additions
from pedigibbs.numerics.trees import Array, pytree, static

_LEVEL_SECONDS = 1e-5
_WIDE_LEVEL_SECONDS = 2e-4
"""A level's launches on an accelerator, in the time of one core."""
_WIDE_DENSE_GAIN = 4
"""An accelerator speeds dense work up this many times more than sparse work."""
_DENSE_SECONDS_PER_FLOP = 3e-11
_SECONDS_PER_DENSE_ENTRY = 3e-9
_BYTES_PER_DENSE_ENTRY = 120
_BYTES_PER_PAIR = 60
"""Three indices on the device, and the arrays from which the host makes them."""
_BYTES_PER_FLOAT = 8
_COPIES_OF_BLOCKS = 4
_COPIES_OF_CORE = 5
_SLICES = 5
_WIDE_SLICES = 2
"""With the nodes in this many slices by degree, those of the lowest may be eliminated."""

_SMALL_TILE = 32
_MEDIUM_TILE = 128
_LARGE_TILE = 512
_FEW_VALUES = 2_000
_MANY_ENTRIES = 15_000
_WIDEST_IN_LARGE_TILES = 3
_PAIRS_PER_ENTRY = 4
"""A tile of pairs is this many times as long as one of entries."""


def _pair_seconds(width: int) -> float:
    """The time of one update of a block: to index it, to move it, and to multiply."""
    return 1e-9 * (2.5 + 1.2 * width**2 + 0.08 * width**3)


def _core_seconds(columns: float) -> float:
    return _DENSE_SECONDS_PER_FLOP * columns**3 / 3 + _SECONDS_PER_DENSE_ENTRY * columns**2


@dataclass(frozen=True)
class Order:
    """An order of elimination, and what one factorisation in it is expected to cost on one core.

    Attributes:
        levels: The nodes eliminated at each level, with a row of their neighbours then for each.
        core: The nodes left for the dense factorisation.
        wide: Whether each level is to be one step, as suits an accelerator.
    """

    levels: list[tuple[np.ndarray, sp.csr_array]]
    core: np.ndarray
    width: int
    seconds: float
    memory: float
    wide: bool = False


class TooCostly(Exception):
    """The factor would take at least `seconds` and `memory` bytes, more than was allowed."""

    def __init__(self, seconds: float, memory: float) -> None:
        cost = f"at least {seconds:.3g} s and {memory / 1e9:.3g} GB"
        super().__init__(cost if np.isfinite(seconds) else "too much time and memory")
        self.seconds = seconds
        self.memory = memory


def refuse_core(columns: int, seconds: float, memory: float) -> None:
    """Raise `TooCostly` if a dense matrix of so many columns is too much for a budget."""
    time = _core_seconds(columns)
    space = _BYTES_PER_DENSE_ENTRY * columns**2
    if time > seconds or space > memory:
        raise TooCostly(time, space)


def find_order(
    pattern: sp.sparray,
    width: int,
    seconds: float = np.inf,
    memory: float = np.inf,
    wide: bool = False,
) -> Order:
    """Order the nodes of a block matrix, or raise `TooCostly` once a budget is sure to be passed.

    Nodes of low degree that are not neighbours are eliminated together, level after level: a
    multiple minimum degree ordering. Once the remaining nodes are dense enough, they form the core.
    A `wide` order has fewer levels and a larger core.

    The order is found here, and not by a library's AMD, because the cost so far is known after each
    level. A factor that will not fit is given up before it is paid for.
    """
    level_seconds = _WIDE_LEVEL_SECONDS if wide else _LEVEL_SECONDS
    dense_gain = _WIDE_DENSE_GAIN if wide else 1
    slices = _WIDE_SLICES if wide else _SLICES
    graph = adjacency(pattern)
    size = pattern.shape[0]
    left = np.arange(size)
    levels: list[tuple[np.ndarray, sp.csr_array]] = []
    pairs = 0.0
    blocks = 0.0

    def checked_cost(core: float) -> tuple[float, float]:
        """The seconds and bytes of the levels so far and of a core with so many nodes."""
        sparse_time = pairs * _pair_seconds(width) + len(levels) * _LEVEL_SECONDS
        time = sparse_time + _core_seconds(core * width)
        held = _COPIES_OF_BLOCKS * blocks + _COPIES_OF_CORE * core**2
        space = pairs * _BYTES_PER_PAIR + _BYTES_PER_FLOAT * width**2 * held
        if time > seconds or space > memory:
            raise TooCostly(time, space)
        return time, space

    while len(left) > 1:
        degree = np.diff(graph.indptr).astype(float)
        updates = degree * (degree + 1) / 2
        # A node is worth eliminating while its updates cost less than its columns of the core.
        saving = _core_seconds(len(left) * width) - _core_seconds((len(left) - 1) * width)
        gain = saving / dense_gain - updates * _pair_seconds(width)
        chosen = independent_set(graph, (gain > 0) & _is_low(degree, slices))
        if gain[chosen].sum() < level_seconds or chosen.all():
            break
        pairs += updates[chosen].sum()
        blocks += degree[chosen].sum() + chosen.sum()
        # Each node that is left will keep at least about its degree, and the core its entries.
        checked_cost(core=np.sqrt(graph.nnz) / 2)

        neighbours = graph[chosen][:, ~chosen]
        rest = left[~chosen]
        levels.append((left[chosen], _renumbered(neighbours, rest, size)))
        graph = sp.csr_array(graph[~chosen][:, ~chosen] + neighbours.T @ neighbours)
        graph.setdiag(False)
        graph.eliminate_zeros()
        left = rest
    time, space = checked_cost(core=len(left))
    return Order(levels, core=left, width=width, seconds=time, memory=space, wide=wide)


def _is_low(degree: np.ndarray, slices: int) -> np.ndarray:
    """A mask of the degrees that are in the lowest of some slices, or near the very lowest."""
    rank = len(degree) // slices
    top_of_slice = np.partition(degree, rank)[rank]
    near_the_lowest = 1.25 * degree.min() + 2
    return degree <= max(top_of_slice, near_the_lowest)


def _renumbered(rows: sp.csr_array, numbers: np.ndarray, size: int) -> sp.csr_array:
    """Put each column of some rows under its new number among `size` columns."""
    return sp.csr_array((rows.data, numbers[rows.indices], rows.indptr), (rows.shape[0], size))


@pytree
class Pattern:
    """Where the blocks of the matrix and its factor are stored, and the work that fills them.

    Block 0 and node 0 are dummies, to which all padding points. The entries below the pivots come
    first, in tiles of `tile` blocks, and no tile spans two levels.

    Attributes:
        nodes: The row node and the column node of each block, (2, blocks).
        pivots: Each node's diagonal block, or 0 if it is in the core.
        entry_pivots: The pivot above each entry.
        pairs: The updates block[target] −= multiplier[left] block[right]′, (pair tiles, 3, pairs).
        levels: Each level's range of tiles of pivots, of entries and of pairs, (levels, 3, 2).
        core, core_nodes: The blocks of the core's lower triangle, and its nodes.
        vacancies: The diagonal entries of the slots that hold no unknown, in the flattened blocks.
        additions: If the pattern is wide, those for each tile of each list of `targets`.
        wide: Whether each level has exactly one tile of entries and one of pairs.
    """

    nodes: Array
    pivots: Array
    entry_pivots: Array
    pairs: Array
    levels: Array
    core: Array
    core_nodes: Array
    vacancies: Places
    additions: dict[str, Additions]
    width: int = static()
    tile: int = static()
    wide: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the array of blocks."""
        return self.nodes.shape[1], self.width, self.width

    def targets(self) -> dict[str, Array]:
        """The lists of blocks or nodes that are added to, each as (tiles, length)."""
        count = len(self.entry_pivots)
        of_entries = {
            "rows": self.nodes[0, :count],
            "columns": self.nodes[1, :count],
            "pivots": self.entry_pivots,
        }
        of_pairs = dict(zip(("target", "left", "right"), self.pairs.swapaxes(0, 1), strict=True))
        return of_pairs | {
            name: targets.reshape(-1, self.tile) for name, targets in of_entries.items()
        }


def _padded(columns: np.ndarray, tile: int, wide: bool) -> np.ndarray:
    """Some columns, and zeros to fill their last tile. A wide level has a tile even if empty."""
    count = columns.shape[1]
    padding = tile if wide and not count else -count % tile
    return np.pad(columns, ((0, 0), (0, padding)))


def _tile_sizes(order: Order) -> tuple[int, int]:
    """The length of a tile of entries, and of one of pairs. A wide tile holds any whole level."""
    if order.wide:
        degrees = [np.diff(neighbours.indptr) for _, neighbours in order.levels]
        most_entries = max((each.sum() for each in degrees), default=0)
        most_pairs = max(((each * (each + 1)).sum() // 2 for each in degrees), default=0)
        return 2 ** int(most_entries).bit_length(), most_pairs + 1
    entries = sum(neighbours.nnz for _, neighbours in order.levels)
    if entries * order.width**2 < _FEW_VALUES:
        tile = _SMALL_TILE
    elif entries < _MANY_ENTRIES or order.width > _WIDEST_IN_LARGE_TILES:
        tile = _MEDIUM_TILE
    else:
        tile = _LARGE_TILE
    return tile, _PAIRS_PER_ENTRY * tile


def _level_tiles(
    order: Order, tile: int, entries: list[np.ndarray], pairs: list[np.ndarray]
) -> np.ndarray:
    """Each level's range of tiles, (levels, 3, 2). Both lists start with an array of padding."""
    node_ends = np.cumsum([1, *(len(nodes) for nodes, _ in order.levels)])
    entry_ends = np.cumsum([part.shape[1] // tile for part in entries])
    pair_ends = np.cumsum(list(map(len, pairs)))
    bounds = [
        (node_ends[:-1] // tile, (node_ends[1:] + tile - 1) // tile),
        (entry_ends[:-1], entry_ends[1:]),
        (pair_ends[:-1], pair_ends[1:]),
    ]
    return np.moveaxis(np.array(bounds), -1, 0)


class Planner:
    """Turns an `Order` into a `Pattern`, and tells where a matrix's entries go.

    `slots` gives each unknown's place as node × width + its position in the node. `places` is the
    same in the factor's own numbering, in which vectors are held.
    """

    def __init__(self, order: Order, slots: np.ndarray) -> None:
        width = order.width
        tile, pair_tile = _tile_sizes(order)
        sequence = np.concatenate([*(nodes for nodes, _ in order.levels), order.core])
        rank = np.argsort(sequence) + 1
        node_count = len(sequence) + 1
        self._wide = order.wide
        self._width = width
        self._size = math.ceil(node_count / tile) * tile
        self.places = rank[slots // width] * width + slots % width

        # The blocks are the entries below the pivots, then the pivots, and then the core.
        entries, spans = self._entries(order, rank, tile)
        entry_count = sum(part.shape[1] for part in entries)
        sparse = np.arange(1, node_count - len(order.core))
        core_nodes = rank[order.core]
        lower = np.tril_indices(len(order.core))
        parts = [*entries, np.stack([sparse, sparse]), core_nodes[np.array(lower)]]
        nodes = np.hstack(parts).astype(np.int64)
        rows, columns = nodes
        keys = columns * self._size + rows
        self._sorter = np.argsort(keys, kind="stable")
        self._keys = keys[self._sorter]

        pivots = np.zeros(self._size, int)
        pivots[sparse] = entry_count + np.arange(len(sparse))
        core = np.zeros((len(core_nodes), len(core_nodes)), int)
        core[lower] = entry_count + len(sparse) + np.arange(len(lower[0]))
        # In a wide pattern, a level of padding visits this first tile.
        pairs = [np.zeros((int(order.wide), 3, pair_tile), np.int32)]
        pairs += [self._pairs(rows, first, indptr, pair_tile) for first, indptr in spans]
        vacant = np.setdiff1d(np.arange(node_count * width), self.places)
        diagonal = self._position(vacant, vacant)
        self.pattern = Pattern(
            nodes=nodes,
            pivots=pivots,
            entry_pivots=pivots[columns[:entry_count]],
            pairs=np.concatenate(pairs) if sum(map(len, pairs)) else np.zeros((1, 3, 1), np.int32),
            levels=_level_tiles(order, tile, entries, pairs),
            core=core,
            core_nodes=core_nodes,
            vacancies=Places.of(diagonal),
            additions={},
            width=width,
            tile=tile,
            wide=order.wide,
        )
        if order.wide:
            additions = {
                name: Additions.tiled(targets) for name, targets in self.pattern.targets().items()
            }
            self.pattern = replace(self.pattern, additions=additions)

    def _entries(
        self, order: Order, rank: np.ndarray, tile: int
    ) -> tuple[list[np.ndarray], list[tuple[int, np.ndarray]]]:
        """The row and column nodes of each level's entries, after a tile of padding.

        With them come each level's first block, and where each pivot's entries start within it.
        """
        entries = [np.zeros((2, tile), int)]
        spans = []
        for nodes, neighbours in order.levels:
            ranked = _renumbered(neighbours, rank, self._size)
            ranked.sort_indices()
            first = sum(part.shape[1] for part in entries)
            spans.append((first, ranked.indptr))
            columns = np.repeat(rank[nodes], np.diff(ranked.indptr))
            entries.append(_padded(np.stack([ranked.indices, columns]), tile, order.wide))
        return entries, spans

    def _block(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return self._sorter[np.searchsorted(self._keys, column * self._size + row)]

    def _pairs(self, rows: np.ndarray, first: int, indptr: np.ndarray, size: int) -> np.ndarray:
        """Every pair of entries under one pivot, with the block that their product updates."""
        starts = first + np.repeat(indptr[:-1], np.diff(indptr))
        entries = first + np.arange(indptr[-1])
        partners = entries - starts + 1
        left = np.repeat(entries, partners)
        right = ranges(starts, partners)
        listed = np.stack([self._block(rows[left], rows[right]), left, right]).astype(np.int32)
        return _padded(listed, size, self._wide).reshape(3, -1, size).swapaxes(0, 1)

    def _position(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        width = self._width
        block = self._block(row // width, column // width)
        return (block * width + row % width) * width + column % width

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which entries of a symmetric matrix are stored, and where in the flattened blocks."""
        row = self.places[rows]
        column = self.places[columns]
        stored = row // self._width >= column // self._width
        return stored, self._position(row[stored], column[stored])
