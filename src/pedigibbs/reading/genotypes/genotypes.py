"""Checked genotypes, their centred dosages Z, and the relationships G of VanRaden (2008)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted
from pedigibbs.machine.memory import BYTES_A_PAIR
from pedigibbs.numerics import large_dense
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.genotypes.calls import Calls, Marker

MOST_DENSE = 3000
"""Up to so many genotyped animals, their relationships are quickest to use as a matrix."""
_SKETCH_WIDTH = 256
_OVERHEAD_BYTES = 5e8


@dataclass(frozen=True, eq=False)
class Genotypes:
    """The animals and markers that are kept.

    Attributes:
        ids: The animals, in the file's order, (animals,).
        described: The markers, each with its alleles and its place as far as the file has them.
        frequencies: The frequency p of each one's counted allele, (markers,).
        dropped: What was left out, as the columns kind ("animal" or "marker"), name and reason.
        calls: The file.
        rows: Each animal's position in the file, (animals,).
        columns: Each marker's position in the file, or −1 if it is not there, (markers,).
        flipped: Where the file counts the other allele, (markers,).
        memory: The bytes that may be used.
    """

    ids: np.ndarray
    described: list[Marker]
    frequencies: np.ndarray
    dropped: pd.DataFrame
    calls: Calls
    rows: np.ndarray
    columns: np.ndarray
    flipped: np.ndarray
    memory: float

    @cached_property
    def markers(self) -> np.ndarray:
        """The names of the markers that are kept."""
        return np.array([marker.name for marker in self.described], object)

    @cached_property
    def alleles(self) -> np.ndarray:
        """The allele that each dosage counts, or "" if the file does not say."""
        return np.array([marker.allele for marker in self.described], object)

    @property
    def divisor(self) -> float:
        """Σpq times the ploidy, which puts G on the scale of the pedigree's relationships."""
        return float(self.calls.ploidy * self.frequencies @ (1 - self.frequencies))

    @property
    def markers_in_file(self) -> int:
        """The number of markers before any was dropped."""
        return len(self.calls.markers)

    def dosages(self, animals: np.ndarray | slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slice of the markers with some animals' dosages from 0 to 2, or NaN."""
        columns = np.maximum(self.columns, 0)
        for part, dosages in self.calls.blocks(self.rows[animals], columns, "Reading markers"):
            flipped = self.flipped[part]
            dosages[:, flipped] = 2 - dosages[:, flipped]
            dosages[:, self.columns[part] < 0] = np.nan
            yield part, dosages

    def blocks(
        self, dtype: Any = float, animals: np.ndarray | slice = slice(None)
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slice of the markers with its Z, (animals, slice): copies less their mean, or 0."""
        means = (2 * self.frequencies).astype(dtype)
        for part, dosages in self.dosages(animals):
            centred = np.subtract(dosages, means[part], dtype=dtype, order="F")
            if (missing := np.isnan(dosages)).any():
                np.copyto(centred, 0, where=missing)
            if self.calls.ploidy > 2:
                centred *= self.calls.ploidy / 2
            yield part, centred

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of G."""
        return self.relationship().diagonal() if self.are_few else self._summaries[0]

    @property
    def sketch(self) -> np.ndarray:
        """Z times a few random columns. Its rows have about the correlations of Z's."""
        return self._summaries[1]

    @property
    def are_few(self) -> bool:
        """Whether G costs little to form."""
        return len(self.ids) <= MOST_DENSE and dense_bytes(len(self.ids)) <= self.memory

    @cached_property
    def _summaries(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        size = len(self.ids)
        offload = large_dense.offload_for(size * len(self.markers) * _SKETCH_WIDTH)
        totals = np.zeros(size), np.zeros((size, _SKETCH_WIDTH), np.float32)
        for part, dosages in self.dosages(slice(None)):
            weights = rng.standard_normal((dosages.shape[1], _SKETCH_WIDTH), np.float32)
            means = 2 * self.frequencies[part]
            totals = offload.run(_with_markers, totals, dosages.T, means, weights)
        squares, sketch = map(np.asarray, totals)
        return squares * (self.calls.ploidy / 2) ** 2 / self.divisor, sketch

    def relationship(self) -> np.ndarray:
        """G = ZZ′ / 2Σpq, (animals, animals). Every call gives the same read-only array."""
        return self._relationship

    @cached_property
    def _relationship(self) -> np.ndarray:
        size = len(self.ids)
        refuse_huge_relationship(self.calls.name, size, self.memory)
        by_marker = (centred.T for _, centred in self.blocks())
        matrix = large_dense.gram(by_marker, (len(self.markers), size))
        matrix /= self.divisor
        matrix.flags.writeable = False
        return matrix


def _with_markers(
    totals: tuple[Array, Array], dosages: Array, means: Array, weights: Array
) -> tuple[Array, Array]:
    """Each animal's sum of squares and sketch, after some more markers, (markers, animals)."""
    xp = dosages.__array_namespace__()
    squares, sketch = totals
    centred = xp.where(xp.isnan(dosages), 0, dosages - means[:, None])
    return squares + (centred**2).sum(axis=0), sketch + centred.astype(weights.dtype).T @ weights


def dense_bytes(animals: int) -> float:
    """The bytes that the dense relationships of so many animals and their factors need."""
    return BYTES_A_PAIR * animals**2 + _OVERHEAD_BYTES


def refuse_huge_relationship(name: str, animals: int, memory: float) -> None:
    """Refuse dense relationships if the memory cannot hold them and their factors."""
    needed = dense_bytes(animals)
    if needed > memory:
        raise InputError(
            f"{name}: the relationships of {counted(animals, 'animal')} would need about "
            f"{needed / 1e9:,.1f} GB, and {memory / 1e9:,.1f} GB may be used. Keep fewer animals, "
            "or use a larger machine."
        )
