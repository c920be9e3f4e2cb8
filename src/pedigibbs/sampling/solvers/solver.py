"""What an exact solver of a Gaussian model offers, on the host and in the model's units.

With every effect integrated out, the records have the precision

    P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹.

There are two ways to it: a sparse factor of the mixed-model equations, and the eigenvectors of the
one related term, which suit dense relationships and many traits.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pedigibbs.modelling.model.model import Variation


class Precision(NamedTuple):
    """Py, (records, slots), and each record's own block of P, (records, slots, slots).

    Both are 0 where a value is missing.
    """

    times_records: np.ndarray
    blocks: np.ndarray


class Seconds(NamedTuple):
    """About what one call of each of a `Solver`'s methods takes, judged by sizes alone."""

    error_variances: float
    precision: float


class Solver(ABC):
    """An exact solver of a Gaussian model. It prepares what a method needs on its first call."""

    seconds: Seconds

    @abstractmethod
    def log_likelihood(self, variation: Variation) -> float:
        """The restricted log likelihood."""

    @abstractmethod
    def error_variances(self, variation: Variation, term: int) -> np.ndarray:
        """The variances of one term's effects given the covariances, (effects, levels)."""

    @abstractmethod
    def precision(self, variation: Variation) -> Precision:
        """Py and the records' blocks of P, which leaving out each record needs."""
