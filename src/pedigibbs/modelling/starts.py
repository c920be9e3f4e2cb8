"""From `[sampler.start]` to the covariances at which chains start."""

from collections.abc import Sequence

import numpy as np

from pedigibbs.errors import SettingError, suggestion
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.prior_table import checked_matrix
from pedigibbs.modelling.priors import BlockPrior, central_values
from pedigibbs.reading.config.sampling import Start

_KEY = ("sampler", "start")
_ROUNDING = 1e-6


def starting_values(start: Start, priors: Sequence[BlockPrior], layout: Layout) -> Covariances:
    """The covariances of `[sampler.start]`, in the model's units. Those not given are neutral."""
    given = start.by_key()
    keys = [matrix.key for matrix in layout.matrices]
    for key in given:
        if key not in keys:
            advice = suggestion(key[-1], [known[-1] for known in keys])
            raise SettingError((*_KEY, *key), f"the model has no such matrix. {advice}")

    neutral = central_values(priors, layout, neutral=True)
    matrices = [matrix.copy() for matrix in neutral]
    for index, key in enumerate(keys):
        if key in given:
            matrix = checked_matrix(given[key], (*_KEY, *key), layout.effects(index))
            matrices[index] = matrix / layout.units(index)

    allowed = [np.zeros_like(matrix) for matrix in matrices]
    for stated in priors:
        block = stated.block
        value = block.cut((matrices if block.free else neutral)[block.matrix]).copy()
        held = list(block.prior.held_at_one())
        value[held, held] = 1
        places = np.ix_(block.members, block.members)
        allowed[block.matrix][places] = block.within_bounds(value, allowed)
    for index, key in enumerate(keys):
        wrong = ~np.isclose(matrices[index], allowed[index], rtol=_ROUNDING, atol=0)
        if key in given and wrong.any():
            row, column = np.argwhere(wrong)[0]
            name = layout.entry_name(index, row, column)
            raise SettingError(
                (*_KEY, *key), f"the prior holds or bounds {name}, and does not allow this value."
            )
    return tuple(allowed)
