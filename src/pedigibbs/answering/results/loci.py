"""Where the genetic variance lies under a mixture: large windows, and credible sets of markers.

Both come from draws of all marker effects. In a draw, a stretch of the genome explains the share
var(Z_w a_w) / var(Za) of the genotyped animals' variance, and is *large* if that is over 1%.

A locus is a marker with its neighbours in linkage. In a draw in which it is large, its *lead* is
the marker that explains most. Its credible set is the fewest markers that hold the lead in 95% of
all draws. So a locus that is large less often than that has none.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from pedigibbs.reading.genotypes.genotypes import Genotypes

LARGE = 0.01
CREDIBLE = 0.95
COLUMNS = [
    "locus",
    "trait",
    "role",
    "marker",
    "chromosome",
    "position",
    "probability",
    "inclusion",
    "share",
]
_LINKED = 0.25
"""The least r² between a locus's first marker and each of its others."""
_REACH = 500
_MOST_LOCI = 200
_MOST_VALUES = 50_000_000
"""Of animals × markers. Beyond that, the variances are among some of the animals."""


class Explained:
    """The variance that markers explain in some `draws` of their effects, (draws, markers)."""

    def __init__(self, genotypes: Genotypes, dosages: np.ndarray, draws: np.ndarray) -> None:
        self._markers = pd.DataFrame(genotypes.described)
        self._dosages = dosages
        self._draws = draws

    @staticmethod
    def dosages_of(genotypes: Genotypes) -> np.ndarray:
        """Centred dosages, (markers, some animals), scaled so that a row's length is its SD."""
        step = 1 + len(genotypes.ids) * len(genotypes.markers) // _MOST_VALUES
        animals = np.arange(0, len(genotypes.ids), step)
        rows = np.vstack([block.T for _, block in genotypes.blocks(np.float32, animals)])
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.sqrt(len(animals), dtype=np.float32)
        return rows

    @cached_property
    def _totals(self) -> np.ndarray:
        totals = np.square(self._draws @ self._dosages).sum(axis=1)
        return np.where(totals > 0, totals, np.inf)

    def shares(self, markers: np.ndarray) -> np.ndarray:
        """The share that some markers explain together, in each draw."""
        rows, effects = self._dosages[markers], self._draws[:, markers]
        return (effects @ (rows @ rows.T) * effects).sum(axis=1) / self._totals

    def chances_of_large(self, window: np.ndarray) -> np.ndarray:
        """For each window, numbered from 0, the share of the draws in which it is large."""
        members = np.split(np.argsort(window, kind="stable"), np.bincount(window).cumsum()[:-1])
        return np.array([(self.shares(markers) > LARGE).mean() for markers in members])

    def credible_sets(self, inclusion: np.ndarray) -> Iterator[pd.DataFrame]:
        """The markers of each clear locus, likeliest first."""
        deviations = np.linalg.norm(self._dosages, axis=1)
        sizes = np.square(self._draws).mean(axis=0) * deviations**2
        is_free = sizes > 0
        for _ in range(_MOST_LOCI):
            if not is_free.any():
                return
            locus = self._linked(int(np.argmax(sizes * is_free)), is_free, deviations)
            is_free[locus] = False
            shares = self.shares(locus)
            leads = np.abs(self._draws[:, locus] * deviations[locus]).argmax(axis=1)
            chances = np.bincount(leads, shares > LARGE, len(locus)) / len(leads)
            if chances.sum() >= CREDIBLE:
                order = np.argsort(-chances, kind="stable")
                order = order[: 1 + np.searchsorted(chances[order].cumsum(), CREDIBLE - 1e-9)]
                rows = self._markers.iloc[locus[order]].rename(columns={"name": "marker"})
                found = {"probability": chances[order], "inclusion": inclusion[locus[order]]}
                yield rows.assign(**found, share=shares.mean())

    def _linked(self, first: int, is_free: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """A marker's free neighbours in linkage, itself included."""
        near = np.arange(max(first - _REACH, 0), min(first + _REACH + 1, len(is_free)))
        chromosomes = self._markers["chromosome"].to_numpy()
        near = near[is_free[near] & (chromosomes[near] == chromosomes[first])]
        correlations = (
            self._dosages[near] @ self._dosages[first] / deviations[near] / deviations[first]
        )
        return near[correlations**2 >= _LINKED]


def loci_table(by_label: dict[tuple[str, str], list[pd.DataFrame]]) -> pd.DataFrame:
    """`loci.csv`, from the credible sets of each trait and role."""
    sets = [
        rows.assign(trait=trait, role=role)
        for (trait, role), found in by_label.items()
        for rows in found
    ]
    numbered = [rows.assign(locus=number)[COLUMNS] for number, rows in enumerate(sets, 1)]
    if not numbered:
        return pd.DataFrame(columns=COLUMNS)
    return pd.concat(numbered, ignore_index=True).astype({"position": float})
