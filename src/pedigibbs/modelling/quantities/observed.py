"""From the latent scale to that of the data (de Villemereuil et al. 2016).

    h²(observed) = h² V Ψ² / var(record)

V is the phenotypic variance on the latent scale, and Ψ the mean slope of a record on its latent
value. Ψ and the records' variance are averaged over the fixed effects of all records. A count with
a zero part has a slope on each of its two latent values, and the additive variance Ψ′GΨ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.family import Family, Moments
from pedigibbs.modelling.responses import Response
from pedigibbs.numerics.trees import some_records

MOST_STRATA = 48
_VALUES_AT_ONCE = 20_000
_DECIMALS = 9
_MOST_STRATA_OF_A_PART = 7


class Predictors(NamedTuple):
    """Cases of a trait's fixed effects, on the first axis of each array.

    Attributes:
        means: Xβ in each stratum.
        within: Its variance within the strata.
        parameters: The family's own.
    """

    means: np.ndarray
    within: np.ndarray
    parameters: np.ndarray


@dataclass(frozen=True)
class ObservedScale:
    """One trait's records in narrow strata of Xβ, whose means are traced at every draw.

    Attributes:
        family: That of one typical record of each stratum.
        weights: The share of the records in each.
        design: The mean of their rows of X.
        offsets: The mean of what the family adds to their latent values. None if the typical
            records stand for the strata on their own.
    """

    trait: int
    family: Family
    weights: np.ndarray
    design: sp.csr_array
    offsets: np.ndarray | None

    @staticmethod
    def of(trait: int, response: Response, observed: np.ndarray) -> "ObservedScale":
        """A trait's scale, with a stratum for each kind of record, or else cut by a rough fit."""
        records = _Records(response, observed)
        return records.in_strata(trait, records.strata(MOST_STRATA))

    @staticmethod
    def of_both(responses: Mapping[int, Response], predicted: np.ndarray) -> list["ObservedScale"]:
        """The scales of a trait's two predictors, given by position, which share their strata."""
        both = {trait: _Records(response, predicted) for trait, response in responses.items()}
        for most in (MOST_STRATA, _MOST_STRATA_OF_A_PART):
            pairs = [records.strata(most) for records in both.values()]
            kinds, stratum = np.unique(pairs, axis=1, return_inverse=True)
            if kinds.shape[1] <= MOST_STRATA:
                break
        return [records.in_strata(trait, stratum) for trait, records in both.items()]

    def predictors(
        self, means: np.ndarray, mean_square: np.ndarray | None, parameters: np.ndarray
    ) -> Predictors:
        """The fixed effects' cases, from the strata's means and the mean square of Xβ + offset."""
        if self.offsets is None or mean_square is None:
            return Predictors(means, np.zeros(len(means)), parameters)
        totals = means + self.offsets
        within = (mean_square - totals**2 @ self.weights).clip(0)
        return Predictors(totals - self.family.offsets(), within, parameters)

    def at_zero(self) -> Predictors:
        """One case, in which all fixed effects are zero."""
        means = np.zeros((1, len(self.weights)))
        return self.predictors(means, None, self.family.first_parameters()[None])

    def moments(self, predictors: Predictors, variance: np.ndarray) -> Moments:
        """Each case's moments over all records, given the `variance` of all random effects."""
        variance = variance + predictors.within
        step = _VALUES_AT_ONCE // len(self.weights)
        parts = []
        for first in range(0, len(variance), step):
            cut = slice(first, first + step)
            found = self.family.moments(
                predictors.means[cut], variance[cut, None], predictors.parameters[cut]
            )
            parts.append(np.stack(found) @ self.weights)
        return Moments(*np.hstack(parts))

    def heritability(
        self, predictors: Predictors, latent: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """h²(observed), from the `latent` heritability and phenotypic `variance` of each case."""
        found = self.moments(predictors, variance)
        return latent * variance * found.slope**2 / (found.square - found.mean**2)


class _Records:
    """What tells apart the records that a trait's predictor applies to."""

    def __init__(self, response: Response, predicted: np.ndarray) -> None:
        rows = np.flatnonzero(predicted)
        fixed = response.fixed
        self.family = family = some_records(response.recorded_family, rows)
        self.design = fixed.design.matrix(predicted)[rows]
        self.offsets = offsets = np.broadcast_to(family.offsets(), len(rows))
        self.rough = self.design @ fixed.equations.solve(fixed.matrix.T @ response.scaled) + offsets
        # How much a record varies at a given latent value, which depends on its trials, for one.
        moments = family.moments(offsets.mean() - offsets, np.ones(1), family.first_parameters())
        self.noisiness = moments.square / moments.square.max()

    def strata(self, most: int) -> np.ndarray:
        """Each record's stratum. Records of one kind agree in a random sum of all they have."""
        probe = np.random.default_rng(0).random(self.design.shape[1])
        signature = (self.design @ probe + self.offsets + self.noisiness).round(_DECIMALS)
        kinds, stratum = np.unique(signature, return_inverse=True)
        if len(kinds) > most:
            edges = np.linspace(self.rough.min(), self.rough.max(), most + 1)[1:-1]
            _, stratum = np.unique(np.searchsorted(edges, self.rough), return_inverse=True)
        return stratum

    def in_strata(self, trait: int, stratum: np.ndarray) -> ObservedScale:
        """The scale with these strata. Each one's typical record is nearest its mean noisiness."""
        counts = np.bincount(stratum)
        means = sp.csr_array((1 / counts[stratum], (stratum, np.arange(len(stratum)))))
        distance = np.abs(self.noisiness - (means @ self.noisiness)[stratum])
        order = np.lexsort((distance, stratum))
        return ObservedScale(
            trait=trait,
            family=some_records(self.family, order[np.cumsum(counts) - counts]),
            weights=counts / len(stratum),
            design=means @ self.design,
            offsets=means @ self.offsets,
        )
