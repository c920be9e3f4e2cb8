"""The records whose fixed effects a run of format 1 traced, for its observed scale."""

import numpy as np

from pedigibbs.modelling.quantities.observed import ObservedScale
from pedigibbs.modelling.responses import Response
from pedigibbs.numerics.trees import some_records

_MOST_RECORDS = 48


def earlier_observed_scale(trait: int, response: Response, observed: np.ndarray) -> ObservedScale:
    """Every kind of record if there are few kinds. Else evenly spaced ones, by a rough fit."""
    rows = np.flatnonzero(observed)
    family = some_records(response.recorded_family, rows)
    design = response.fixed.matrix[rows]
    rough = (response.scaled - response.fixed.residuals(response.scaled))[rows]
    moments = family.moments(rough, np.ones(1), family.first_parameters())
    kinds = design @ np.random.default_rng(0).random(design.shape[1])
    kinds += moments.square / moments.mean.max()
    _, chosen, counts = np.unique(kinds.round(9), return_index=True, return_counts=True)
    if len(chosen) > _MOST_RECORDS:
        places = ((np.arange(_MOST_RECORDS) + 0.5) * len(rows) / _MOST_RECORDS).astype(int)
        chosen = np.lexsort((kinds, moments.mean))[places]
        counts = np.ones(_MOST_RECORDS, int)
    return ObservedScale(
        trait, some_records(family, chosen), counts / counts.sum(), design[chosen], None
    )
