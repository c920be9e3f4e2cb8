"""The share of the markers' variance that each window of the genome explains (Wang et al. 2012).

With â the estimated effects, that is var(Z_w â_w) / var(Zâ) among the genotyped animals.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.reading.genotypes.genotypes import Genotypes

_BASES = 1_000_000
_MARKERS_WITHOUT_A_MAP = 20
_MOST_VALUES = 20_000_000
"""Of animals × windows. Beyond that, the variances are among some of the animals."""


def window_shares(
    genotypes: Genotypes, labels: Sequence[tuple[str, str]], effects: np.ndarray
) -> pd.DataFrame:
    """A row for each window and row of `effects`, whose `labels` are its trait and role."""
    window, described = find_windows(genotypes)
    step = 1 + len(genotypes.ids) * len(described) * len(effects) // _MOST_VALUES
    animals = np.arange(0, len(genotypes.ids), step)
    values = np.zeros((len(effects), len(described), len(animals)))
    for part, centred in genotypes.blocks(np.float32, animals):
        for by_window, row in zip(values, effects[:, part].astype(np.float32), strict=True):
            places = window[part], np.arange(len(row))
            by_window += sp.csr_array((row, places), (len(described), len(row))) @ centred.T
    frames = []
    for (trait, role), by_window in zip(labels, values, strict=True):
        shares = by_window.var(axis=1) / (by_window.sum(axis=0).var() or np.inf)
        frames.append(described.assign(trait=trait, role=role, share=shares))
    return pd.concat(frames, ignore_index=True)


def find_windows(genotypes: Genotypes) -> tuple[np.ndarray, pd.DataFrame]:
    """Each marker's window, and what each spans. Markers without a place go by file order."""
    markers = pd.DataFrame(genotypes.described)
    markers["position"] = markers["position"].astype(float)
    in_order = -1 - markers.groupby("chromosome").cumcount() // _MARKERS_WITHOUT_A_MAP
    markers["number"] = (markers["position"] // _BASES).fillna(in_order)
    by_window = markers.groupby(["chromosome", "number"], sort=False)
    described = by_window.agg(
        start=("position", "min"),
        end=("position", "max"),
        first_marker=("name", "first"),
        last_marker=("name", "last"),
        markers=("name", "size"),
    )
    return by_window.ngroup().to_numpy(), described.reset_index().drop(columns="number")
