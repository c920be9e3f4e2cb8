"""Whether new animals' allele frequencies agree with a run's, or with those of the other allele.

An allele that was rare in the run should be rare among new animals too. With p its frequency in
the run and f among them, the slope of f − ½ on p − ½ is 1 if both files count the same alleles,
and −1 if they count the others. That holds even for one animal or one family.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

_CLEAR = 3
"""Standard errors by which a slope must differ from a value to rule it out."""
_INDEPENDENT_MARKERS = 200
"""Linked markers drift together, so a genome is worth no more than about this many."""
_LEAST_RELIABILITY = 0.6
"""If less of the spread of a run's frequencies is real, as in one cross, they show nothing."""
_ALIKE = 0.9
"""A slope clearly under this share of the expected one deserves a look."""
_MIXED = 0.5
"""One clearly under this share is as if a quarter of the markers counted the other allele."""
_DRIFT = 0.005
"""The least variance of arcsin √f between samples of a population, for an F_ST of 0.02."""


class Agreement(Enum):
    """What the frequencies of a set of markers say."""

    ALIKE = auto()
    UNCLEAR = auto()
    DISTANT = auto()
    MIXED = auto()
    MIRRORED = auto()


@dataclass(frozen=True)
class Frequencies:
    """The frequencies of what is taken for the same allele, (markers,).

    Attributes:
        run_animals: The number of animals behind `run`.
        new_animals: The number behind each of `new`.
    """

    run: np.ndarray
    new: np.ndarray
    run_animals: int
    new_animals: np.ndarray

    def of(self, chosen: np.ndarray) -> "Frequencies":
        """The frequencies of some of the markers."""
        return replace(
            self, run=self.run[chosen], new=self.new[chosen], new_animals=self.new_animals[chosen]
        )

    def log_odds(self) -> np.ndarray:
        """For each marker, the log odds that its frequency is of the same allele, not the other.

        On the scale of arcsin √f, a frequency among n animals has the variance 1 / (8n).
        """
        angles = np.arcsin(np.sqrt(self.new))
        to_same = (angles - np.arcsin(np.sqrt(self.run))) ** 2
        to_other = (angles - np.arcsin(np.sqrt(1 - self.run))) ** 2
        sampling = 1 / (8 * self.new_animals) + 1 / (8 * self.run_animals)
        # The nearer of two points is too near by chance, so the spread that it shows is doubled.
        variance = np.maximum(sampling + _DRIFT, 2 * np.minimum(to_same, to_other).mean())
        return (to_other - to_same) / (2 * variance)

    def agreement(self) -> Agreement:
        """What the slope of the new frequencies on the run's says."""
        ours = self.run - 0.5
        theirs = self.new - 0.5
        variances = self.run * (1 - self.run)
        spread = ours @ ours
        # Sampling spreads the run's frequencies too, and most of all among inbred lines.
        expected = 1 - variances.sum() / self.run_animals / spread if spread else 0
        if expected < _LEAST_RELIABILITY:
            return Agreement.UNCLEAR
        slope = ours @ theirs / spread
        residual_variance = ((theirs - slope * ours) ** 2).mean()
        sampling_variance = (variances / (2 * self.new_animals)).mean()
        scatter = max(residual_variance, sampling_variance)
        margin = _CLEAR * np.sqrt(scatter / spread * max(1, len(ours) / _INDEPENDENT_MARKERS))
        if slope + margin < 0:
            return Agreement.MIRRORED
        if slope + margin < _MIXED * expected:
            return Agreement.MIXED
        if slope + margin < _ALIKE * expected:
            return Agreement.DISTANT
        return Agreement.ALIKE if slope > margin else Agreement.UNCLEAR
