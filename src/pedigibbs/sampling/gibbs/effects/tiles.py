"""The order in which a term's levels are drawn, on the host.

Levels are coloured so that no two of a colour are relatives in K⁻¹ or share a record. Each colour
is cut into tiles of one shape, and a kernel scans over the tiles. So compiling does not grow with
the number of colours, and a tile's work stays in cache. For an accelerator each colour is one
tile, of its own shape.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.graphs import adjacency, colour

_LEVEL_COST = 6
_TILE_COST = 1000
_LARGEST_TILE = 30_000
"""In visits to a record or a relative: drawing a level, starting a tile, and what a cache holds."""
_PIECES_DEALT_TOGETHER = 8
"""More would spread a tile over levels that lie far apart in memory."""
_TILE_SIZES = 14
_SHRINKAGE = 0.7
_WIDE_RECOLOURINGS = 12
"""On an accelerator each colour costs several launches, so a search for fewer of them pays."""


def tile_levels(
    levels: np.ndarray, relatives: sp.csr_array, visits: sp.csr_array, wide: bool
) -> list[np.ndarray]:
    """Some levels as stacks of (tiles, width), with −1 where a tile is not full.

    `relatives` is (levels, levels), and `visits` is (levels, records). Only their patterns count.
    """
    visited = visits[levels]
    graph = adjacency(abs(relatives[levels][:, levels]) + visited @ visited.T)
    colours = [levels[nodes] for nodes in colour(graph, _WIDE_RECOLOURINGS if wide else 0)]
    if wide:
        return [of_colour[None] for of_colour in colours]
    pieces = _cut(colours, np.diff(relatives.indptr) + np.diff(visits.indptr))
    sizes = np.array([len(piece) for piece in pieces])
    tiles = np.full((len(pieces), sizes.max()), -1)
    tiles[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(pieces)
    return [tiles]


def _cut(colours: list[np.ndarray], visits: np.ndarray) -> list[np.ndarray]:
    """Cut colours into pieces of about equal work, of the size that wastes least."""

    def pieces(target: float) -> list[np.ndarray]:
        return [piece for levels in colours for piece in _dealt(levels, visits[levels], target)]

    def cost(cuts: list[np.ndarray]) -> float:
        most_visits = max(visits[piece].sum() for piece in cuts)
        return len(cuts) * (_TILE_COST + _LEVEL_COST * max(map(len, cuts)) + most_visits)

    total = sum(_LEVEL_COST * len(levels) + visits[levels].sum() for levels in colours)
    largest = min(total, _LARGEST_TILE)
    return min((pieces(largest * _SHRINKAGE**step) for step in range(_TILE_SIZES)), key=cost)


def _dealt(levels: np.ndarray, visits: np.ndarray, target: float) -> Iterator[np.ndarray]:
    """One colour's pieces. Levels are dealt out like cards, so that each has busy and idle ones."""
    done = np.cumsum(_LEVEL_COST + visits)
    count = int(np.ceil(done[-1] / target))
    firsts = np.arange(0, count, _PIECES_DEALT_TOGETHER)
    stretches = np.split(
        np.arange(len(levels)), np.searchsorted(done, done[-1] * firsts / count)[1:]
    )
    for stretch, hands in zip(stretches, np.diff(firsts, append=count), strict=True):
        busiest_first = levels[stretch[np.argsort(-visits[stretch], kind="stable")]]
        for hand in range(min(hands, len(stretch))):
            yield np.sort(busiest_first[hand::hands])
