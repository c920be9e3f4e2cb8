"""Sorting the leaves' loadings into a few bins, for the moves that integrate the leaves out.

Those moves cost something for each class of records that share a covariance V = R + MΣM′, where M
has a record's loadings on its leaf's Mendelian terms. With weights, nearly every record can have
its own M. The moves then work with each M rounded, and stay exact by allowing for the *error*:

    log p(residuals | true V) − log p(residuals | V of the rounded M).
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.draws import select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.contract import State
from pedigibbs.sampling.gibbs.effects.precisions import RecordKinds
from pedigibbs.sampling.gibbs.planner import Planner

_MOST_KINDS = 128
_RECORDS_A_KIND = 100
"""With no more kinds, or with so many records for each, the error costs more than bins save."""
_LOG_WIDTH = 0.15
"""Of a bin. Weights from ¼ to 1 then fill five."""


def binned_loadings(planner: Planner, usual: np.ndarray) -> np.ndarray | None:
    """Each record's rounded M, or None if few differ. Each effect's `usual` loading stays."""
    loadings = planner.leaf_loadings
    if len(planner.kinds.pattern) <= max(_MOST_KINDS, len(loadings) / _RECORDS_A_KIND):
        return None
    units = np.where(usual == 0, 1, usual)
    ratios = loadings / units
    bins = np.round(np.log(np.where(ratios == 0, 1, np.abs(ratios))) / _LOG_WIDTH)
    return units * np.sign(ratios) * np.exp(_LOG_WIDTH * bins)


@pytree
class Bins:
    """The kinds of records under their `true` M, and under the `rounded` one."""

    true: RecordKinds
    rounded: RecordKinds

    @staticmethod
    def of(planner: Planner, term: int, loadings: np.ndarray) -> "Bins":
        """From the rounded `loadings` on the leaves of a term, (records, effects)."""
        rounded = RecordKinds.of(planner.model, planner.slots, (term, loadings), planner.wide)
        return Bins(planner.kinds, rounded)

    def error(self, slots: Slots, residuals: Array, covariances: Packed) -> Array:
        """log p(r | true loadings) − log p(r | rounded loadings), summed over the records.

        The `residuals` r are (records, slots), and each includes its leaf's Mendelian terms.
        """

        def eliminated(kinds: RecordKinds) -> tuple[Array, list[Array]]:
            matrices = take(stored(kinds.covariances(slots, covariances, None)), kinds.kind)
            return small.eliminate(matrices, residuals.T)

        true_squares, true_pivots = eliminated(self.true)
        squares, pivots = eliminated(self.rounded)
        ratio = math.prod(true / pivot for true, pivot in zip(true_pivots, pivots, strict=True))
        excess = true_squares - squares + jnp.log(ratio)
        return -jnp.where(slots.pattern > 0, excess, 0).sum() / 2

    def confirmed(self, key: Array, slots: Slots, before: State, after: State) -> State:
        """The state `after` a step that is reversible under the rounded M, if a second test passes.

        This is the delayed acceptance of Christen and Fox (2005).
        """
        both = jax.tree.map(
            lambda *pair: jnp.stack(pair),
            *((state.residuals, state.covariances) for state in (before, after)),
        )
        errors = jax.lax.map(lambda one: self.error(slots, *one), both)
        passed = stored(accepts(key, errors[1] - errors[0]))
        return select(passed, after, replace(before, tuning=after.tuning))
