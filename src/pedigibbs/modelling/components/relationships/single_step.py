"""A pedigree's relationships, corrected by some animals' markers (Aguilar et al. 2010)."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from pedigibbs.modelling.components.relationships.dense import Dense, stored_densely
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree

_VALUES_AT_ONCE, _MOST_VALUES = 10_000_000, 200_000_000


@pytree
class SingleStep(Relationship):
    """H⁻¹ is A⁻¹, plus G⁻¹ − A₂₂⁻¹ among the genotyped animals.

    Attributes:
        genotyped: The levels of the genotyped animals.
        correction: G⁻¹ − A₂₂⁻¹.
        gain: A₂₂⁻¹ (G − A₂₂) A₂₂⁻¹. With A₂ their rows of A, H = A + A₂′ gain A₂.
        excess: The diagonal of G − A₂₂.
        log_ratio: log |G| − log |A₂₂|.
    """

    title: ClassVar[str] = "single-step"
    pedigree: Relationship
    genotyped: Array
    correction: Array
    gain: Array
    excess: Array
    log_ratio: Array

    @staticmethod
    def of(
        pedigree: Relationship, genotyped: np.ndarray, expected: np.ndarray, genomic: Dense
    ) -> "SingleStep":
        """Correct a pedigree by G. `expected` is A₂₂, its relationships among the genotyped."""
        factor = cho_factor(expected, lower=True)
        whitener = genomic.whitener
        matrix = genomic.matrix()
        inverse = cho_solve(factor, np.eye(len(expected)))
        correction = whitener.T @ whitener - inverse
        gain = inverse @ matrix @ inverse - inverse
        log_ratio = genomic.log_det() - 2 * np.log(factor[0].diagonal()).sum()
        excess = matrix.diagonal() - expected.diagonal()
        return SingleStep(pedigree, genotyped, correction, gain, excess, log_ratio)

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.pedigree.weights

    @property
    def dense_levels(self) -> np.ndarray:
        return self.genotyped

    def scatter(self, values: Array) -> Array:
        of_genotyped = take(values, self.genotyped)
        return self.pedigree.scatter(values) + of_genotyped @ self.correction @ of_genotyped.T

    def inverse(self) -> sp.csr_array:
        return self._inverse

    @cached_property
    def _inverse(self) -> sp.csr_array:
        chosen = sp.eye_array(self.size, format="csr")[self.genotyped]
        return sp.csr_array(
            self.pedigree.inverse() + chosen.T @ stored_densely(self.correction) @ chosen
        )

    def log_det(self) -> float:
        return self.pedigree.log_det() + float(self.log_ratio)

    def times(self, values: np.ndarray) -> np.ndarray:
        corrected = values.astype(float)
        corrected[self.genotyped] += self.gain @ self.pedigree.times(values)[self.genotyped]
        return self.pedigree.times(corrected)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """A draw from A, with the genotyped replaced by one from G. Their relatives follow them."""
        expected, genomic = self._roots
        values = self.pedigree.simulate(rng, count)
        of_genotyped = genomic @ rng.normal(size=(len(genomic), count))
        pull = np.zeros((self.size, count))
        pull[self.genotyped] = cho_solve((expected, True), of_genotyped - values[self.genotyped])
        return values + self.pedigree.times(pull)

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots of A₂₂ and of G."""
        count = math.ceil(self.size * len(self.genotyped) / _VALUES_AT_ONCE)
        parts = np.array_split(self.genotyped, count)
        units = (1.0 * (np.arange(self.size)[:, None] == part) for part in parts)
        expected = np.hstack([self.pedigree.times(some)[self.genotyped] for some in units])
        genomic = expected + expected @ self.gain @ expected
        return np.linalg.cholesky(expected), np.linalg.cholesky(genomic)

    def added_variances(self) -> np.ndarray:
        """The diagonal of H − A, on the host. If that would take minutes, only the genotyped's."""
        total = np.zeros(self.size)
        step = max(_VALUES_AT_ONCE // self.size, 1)
        if self.size * len(self.genotyped) > _MOST_VALUES:
            total[self.genotyped] = self.excess
            return total
        for cut in (slice(at, at + step) for at in range(0, len(self.genotyped), step)):
            units, gains = np.zeros((2, self.size, len(self.genotyped[cut])))
            units[self.genotyped[cut], np.arange(units.shape[1])] = 1
            gains[self.genotyped] = self.gain[:, cut]
            total += np.einsum("ij,ij->i", self.pedigree.times(units), self.pedigree.times(gains))
        return total
