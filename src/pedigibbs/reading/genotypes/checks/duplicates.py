"""The search for samples that are probably of one animal."""

import numpy as np

from pedigibbs.numerics.large_dense import ROWS_AT_ONCE, offload_for
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.genotypes.genotypes import Genotypes

_SKETCH_MARGIN = 0.15
"""A sketch's error in a high correlation is far smaller than this."""


def near_duplicates(genotypes: Genotypes, correlation: float) -> list[str]:
    """Each animal whose genomic correlation with an earlier one is over a limit, and that one.

    Among many animals, a sketch of the markers finds the likely pairs, and all markers judge those.
    """
    ids = genotypes.ids
    scales = np.sqrt(np.maximum(genotypes.diagonal, np.finfo(float).tiny))
    closest, rough = _closest_earlier(genotypes, scales)
    later = np.flatnonzero(rough > correlation - _SKETCH_MARGIN)
    earlier = closest[later]
    exact = rough[later]
    if len(later) and not genotypes.are_few:
        products = np.zeros(len(later))
        for _, centred in genotypes.blocks(animals=np.append(later, earlier)):
            first, second = np.split(centred, 2)
            products += np.einsum("am,am->a", first, second)
        exact = products / genotypes.divisor / scales[later] / scales[earlier]
    pairs = zip(ids[later], ids[earlier], np.minimum(exact, 1), strict=True)
    return [
        f"{one} with {other} ({value:.3f})" for one, other, value in pairs if value > correlation
    ]


def _closest_earlier(genotypes: Genotypes, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each animal, the earlier one that is most like it, and their correlation."""
    if genotypes.are_few:
        correlations = genotypes.relationship() / scales[:, None] / scales
        return _highest_before(correlations, np.int32(0))

    sketch = genotypes.sketch
    size = len(sketch)
    lengths = np.linalg.norm(sketch, axis=1, keepdims=True).clip(np.finfo(np.float32).tiny)
    offload = offload_for(size * sketch.size / 2)
    unit_rows = np.pad(sketch / lengths, ((0, -size % ROWS_AT_ONCE), (0, 0)))
    tiles = offload.put(np.split(unit_rows, len(unit_rows) // ROWS_AT_ONCE))
    closest, highest = [], []
    for number, later in enumerate(tiles):
        found = [
            offload.run(_closest_in_tile, later, earlier, np.int32((number - at) * ROWS_AT_ONCE))
            for at, earlier in enumerate(tiles[: number + 1])
        ]
        places, values = map(np.array, zip(*found, strict=True))
        best = values.argmax(axis=0)
        closest.append(ROWS_AT_ONCE * best + places[best, np.arange(ROWS_AT_ONCE)])
        highest.append(values.max(axis=0))
    return np.concatenate(closest)[:size], np.concatenate(highest)[:size]


def _closest_in_tile(later: Array, earlier: Array, lead: Array) -> tuple[Array, Array]:
    return _highest_before(later @ earlier.T, lead)


def _highest_before(correlations: Array, lead: Array) -> tuple[Array, Array]:
    """The place and value of each row's highest correlation with an earlier animal.

    The first row's animal comes `lead` places after that of the first column.
    """
    xp = correlations.__array_namespace__()
    places = xp.arange(len(correlations))
    masked = xp.where(places[None] < places[:, None] + lead, correlations, -np.inf)
    return masked.argmax(axis=1), masked.max(axis=1)
