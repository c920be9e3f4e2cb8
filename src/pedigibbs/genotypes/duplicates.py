"""The search for samples that are probably of one animal."""

import numpy as np

from pedigibbs.genotypes.genotypes import Genotypes

_SKETCH_MARGIN = 0.15
"""A sketch's error in a high correlation is far smaller than this."""
_ROWS_AT_ONCE = 512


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
    return [f"{one} with {other} ({own:.3f})" for one, other, own in pairs if own > correlation]


def _closest_earlier(genotypes: Genotypes, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each animal, the earlier one that is most like it, and their correlation."""
    size = len(scales)
    if not genotypes.are_few:
        scales = np.linalg.norm(genotypes.sketch, axis=1).clip(np.finfo(np.float32).tiny)
    closest, correlations = np.zeros(size, int), np.zeros(size)
    for start in range(0, size, _ROWS_AT_ONCE):
        end = min(start + _ROWS_AT_ONCE, size)
        if genotypes.are_few:
            products = genotypes.relationship()[start:end, :end]
        else:
            products = genotypes.sketch[start:end] @ genotypes.sketch[:end].T
        strip = products / scales[start:end, None] / scales[:end]
        strip[:, start:][np.triu_indices(end - start)] = -np.inf
        closest[start:end], correlations[start:end] = strip.argmax(axis=1), strip.max(axis=1)
    return closest, correlations
