"""The effects of the markers, from those of the genetic term.

Their means are linear in those. Their draws come from a few kept draws of the term, with what it
leaves open of them added.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results.loci import Explained, loci_table
from pedigibbs.answering.results.windows import find_windows, window_shares
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.relationships.related import MARKER_DRAWS, Markers
from pedigibbs.reading.genotypes.calls import Marker, position_of
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.genotypes.matching.aligning import RunMarkers

_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class MarkerResults:
    """A genotyped animal's value is Z times the marker effects, a base, and its `polygenic` part.

    Attributes:
        tables: The members of a `Run` that hold them.
        polygenic: What the pedigree's share of the blend gives each level, (effects, levels).
            It is None in GBLUP.
        info: For `run.json`. docs/results.md has its keys.
    """

    tables: dict[str, Any]
    polygenic: np.ndarray | None
    info: dict[str, Any]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The further columns of the table of breeding values."""
        return {} if self.polygenic is None else {"polygenic": self.polygenic}


def marker_results(
    problem: Problem,
    mean: np.ndarray,
    kept: np.ndarray | None = None,
    inclusion: np.ndarray | None = None,
) -> MarkerResults | None:
    """The marker effects, from all effects' means in the user's units and any `kept` snapshots.

    Under a mixture, `inclusion` has each marker's chance of an effect, (markers, effects).
    """
    if (markers := problem.markers) is None:
        return None
    genotypes = markers.genotypes
    layout = problem.layout
    matrix = layout.matrices[layout.genetic]
    values = problem.genetic_part(mean)
    if kept is not None:
        values = markers.realigned(values)
    effects = markers.effects(values[:, markers.levels])
    if markers.blend == 1:  # Only a trace of variance is left, which keeps the equations regular.
        effects = np.zeros_like(effects)
    draws = None if kept is None else _draws(problem, markers, kept, effects)
    deviations = np.full(effects.shape, np.nan) if draws is None else draws.std(axis=0, ddof=1)
    labels = list(zip((layout.traits[at] for at in matrix.traits), matrix.names, strict=True))
    frames = [
        _marker_rows(genotypes, *label, means[:-1], sd[:-1])
        for label, means, sd in zip(labels, effects, deviations, strict=True)
    ]
    tables: dict[str, Any] = {
        "markers": pd.concat(frames, ignore_index=True),
        "genotypes": genotypes.dropped,
        "windows": window_shares(genotypes, labels, effects[:, :-1]),
    }
    if inclusion is not None and kept is not None:
        _add_loci(tables, genotypes, labels, _filled(kept), inclusion[: len(genotypes.markers)].T)
    polygenic = markers.polygenic(values)
    info = {
        "bases": dict(zip(layout.effects(layout.genetic), effects[:, -1].tolist(), strict=True)),
        "markers_in_file": genotypes.markers_in_file,
        "coding": genotypes.calls.coding,
        "animals": genotypes.ids.tolist(),
        "rank": markers.rank,
        "share_of_variance": markers.share,
        "weight": float(markers.weight),
        "base": float(markers.base),
    }
    if draws is not None:
        tables["marker_draws"] = draws
    return MarkerResults(tables, polygenic, info)


def _filled(kept: np.ndarray) -> np.ndarray:
    """The snapshots that have been taken, (draws, effects, levels and then the variance)."""
    kept = kept.reshape(-1, *kept.shape[-2:])
    return kept[kept[:, 0, -1] > 0]


def _add_loci(
    tables: dict[str, Any],
    genotypes: Genotypes,
    labels: list[tuple[str, str]],
    kept: np.ndarray,
    inclusion: np.ndarray,
) -> None:
    """Add what a mixture says of markers, windows and loci. `inclusion` is (effects, markers)."""
    tables["markers"]["inclusion"] = inclusion.ravel()
    if len(kept) < _FEWEST_DRAWS:
        return
    dosages, (window, _) = Explained.dosages_of(genotypes), find_windows(genotypes)
    large, sets = [], {}
    for effect, label in enumerate(labels):
        explained = Explained(genotypes, dosages, kept[:, effect, : len(window)])
        large.append(explained.chances_of_large(window))
        sets[label] = list(explained.credible_sets(inclusion[effect]))
    tables["windows"]["p_large"] = np.concatenate(large)
    tables["loci"] = loci_table(sets)


def _draws(
    problem: Problem, markers: Markers, kept: np.ndarray, means: np.ndarray
) -> np.ndarray | None:
    """Draws of the marker effects, (draws, effects, markers + 1), centred on the run's `means`."""
    kept = _filled(kept)
    kept = kept[:: max(len(kept) // MARKER_DRAWS, 1)]
    if len(kept) < _FEWEST_DRAWS:
        return None
    rng = np.random.default_rng(problem.config.sampler.seed)
    draws = np.empty((len(kept), *means.shape), np.float32)
    for effect, unit in enumerate(problem.layout.row_units(problem.layout.genetic)):
        values, deviations = kept[:, effect, :-1], np.sqrt(kept[:, effect, -1:])
        drawn = deviations * markers.draws(values / deviations, rng)
        draws[:, effect] = means[effect] + unit * (drawn - drawn.mean(axis=0))
    return draws


def _marker_rows(
    genotypes: Genotypes, trait: str, role: str, effects: np.ndarray, sd: np.ndarray
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "marker": genotypes.markers,
            "trait": trait,
            "effect": effects,
            "role": role,
            "allele": genotypes.alleles,
            "frequency": genotypes.frequencies,
            "other_allele": [marker.other_allele for marker in genotypes.described],
            "chromosome": [marker.chromosome for marker in genotypes.described],
            "position": np.array([marker.position for marker in genotypes.described], float),
            "sd": sd,
        }
    )


def run_markers(table: pd.DataFrame, info: dict[str, Any], animals_in_run: int) -> RunMarkers:
    """Undo `marker_results`. A stored run may lack some of the columns and keys."""
    rows = table.drop_duplicates("marker")
    markers = [
        Marker(
            name=row["marker"],
            allele=row["allele"],
            other_allele=row.get("other_allele", ""),
            chromosome=row.get("chromosome", ""),
            position=position_of(row.get("position")),
        )
        for row in rows.to_dict("records")
    ]
    return RunMarkers(
        markers=markers,
        frequencies=rows["frequency"].to_numpy(float),
        animals=len(info["animals"]) if "animals" in info else animals_in_run,
        in_file=info["markers_in_file"],
        coding=info.get("coding", "0/1/2"),
    )
