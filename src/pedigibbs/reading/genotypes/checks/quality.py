"""Quality control: which animals and markers are dropped, and why."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.config import Genomic
from pedigibbs.reading.genotypes.calls import Calls

_ANOTHER_GENOTYPE = 0.5
"""Dosages more copies apart than this are different genotypes, even if they were imputed."""
_MOST_DISCORDANCE = 0.05
"""Two samples of one animal differ at no larger a share of their markers."""
_LIMITS = {
    "low call rate": "min_call_rate",
    "low minor allele frequency": "min_maf",
    "conflict with a parent": "max_conflicts",
}
"""The key of `[genomic]` behind each cause."""

Reasons = dict[int, str]
"""Why each position is dropped: a cause, and perhaps a colon and its details."""


@dataclass(frozen=True)
class Dropped:
    """The samples and markers of a file that have been dropped so far, under some `settings`."""

    calls: Calls
    ids: np.ndarray
    settings: Genomic
    samples: Reasons = field(default_factory=dict)
    markers: Reasons = field(default_factory=dict)

    def samples_left(self) -> np.ndarray:
        """The positions of the samples that are kept. There must be some."""
        return self._left("animal", len(self.ids), self.samples)

    def markers_left(self) -> np.ndarray:
        """The positions of the markers that are kept. There must be some."""
        return self._left("marker", len(self.calls.markers), self.markers)

    def _left(self, kind: str, count: int, reasons: Reasons) -> np.ndarray:
        if len(reasons) == count:
            causes = " It ".join(summaries(self.frame(), self.settings))
            raise InputError(f"{self.calls.name}: quality control leaves no {kind}. It {causes}")
        return np.setdiff1d(np.arange(count), list(reasons))

    def frame(self) -> pd.DataFrame:
        """The dropped animals and markers, with the columns kind, name and reason."""
        rows = []
        for position, reason in sorted(self.samples.items()):
            rows.append(("animal", self.ids[position], reason))
        for position, reason in sorted(self.markers.items()):
            rows.append(("marker", self.calls.markers[position].name, reason))
        return dropped_frame(rows)


def dropped_frame(rows: list[tuple[str, str, str]]) -> pd.DataFrame:
    """A table of dropped animals and markers, from rows of kind, name and reason."""
    return pd.DataFrame(rows, columns=["kind", "name", "reason"])


def summaries(dropped: pd.DataFrame, settings: Genomic, routine_markers: int = 0) -> list[str]:
    """For each cause in a table of what was dropped, a sentence that starts with "dropped".

    Args:
        routine_markers: A cause that drops no more markers than this gives a mere `Note`.
    """
    causes = [reason.partition(":")[0] for reason in dropped["reason"]]
    found = []
    for (kind, cause), rows in dropped.assign(cause=causes).groupby(["kind", "cause"], sort=False):
        text = f"dropped {counted(len(rows), kind)} ({cause}): {listing(rows['name'], 3)}."
        if key := _LIMITS.get(cause):
            detail = rows["reason"].iloc[0].partition(": ")[2]
            text += f" The first has {detail}, and genomic.{key} is {getattr(settings, key):g}."
        if cause == "more than two copies in a call":
            text += " For a polyploid, set genomic.ploidy."
        is_routine = kind == "marker" and len(rows) <= routine_markers
        found.append(Note(text) if is_routine else text)
    return found


def poor_samples(
    calls: Calls, ids: np.ndarray, markers: np.ndarray, min_call_rate: float
) -> Reasons:
    """Samples that are poorly called, or whose id comes again.

    Markers that failed in most samples count against none.
    """
    called = np.zeros(len(ids), int)
    total = 0
    for _, dosages in calls.blocks(np.arange(len(ids)), markers, "Checking animals"):
        present = ~np.isnan(dosages)
        working = 2 * present.sum(axis=0) >= len(ids)
        called += present[:, working].sum(axis=1)
        total += working.sum()
    rates = called / total if total else np.ones(len(ids))
    poor = (rates < min_call_rate) | (rates == 0)
    reasons = {
        int(sample): f"low call rate: {rates[sample]:.4g}" for sample in np.flatnonzero(poor)
    }
    best_first = [int(sample) for sample in np.argsort(-rates, kind="stable") if not poor[sample]]
    return reasons | _repeated(calls, ids, best_first, markers)


def _repeated(calls: Calls, ids: np.ndarray, best_first: list[int], markers: np.ndarray) -> Reasons:
    """Of the samples that share an id, all but the best called, or all if they disagree."""
    copies: dict[str, list[int]] = {}
    for sample in best_first:
        copies.setdefault(ids[sample], []).append(sample)
    pairs = [(best, other) for best, *others in copies.values() for other in others]
    reasons = {other: "repeated id: the best called sample is kept" for _, other in pairs}
    apart, compared = count_apart(
        calls, np.array(pairs, int), markers, _ANOTHER_GENOTYPE * 2 / calls.ploidy
    )
    for (best, _), share in zip(pairs, apart / np.maximum(compared, 1), strict=True):
        if share > _MOST_DISCORDANCE:
            reason = f"repeated id with other genotypes: {share:.1%} of markers differ"
            reasons |= dict.fromkeys(copies[ids[best]], reason)
    return reasons


def poor_markers(
    calls: Calls, samples: np.ndarray, settings: Genomic
) -> tuple[Reasons, np.ndarray]:
    """Markers that are unusable, poorly called or rare among some samples, and all frequencies."""
    called, copies = calls.totals(samples, np.arange(len(calls.markers)))
    alleles = np.maximum(2 * called, 1)
    minor = np.minimum(copies, alleles - copies) / alleles
    rates = called / len(samples)
    reasons = {}
    for position, marker in enumerate(calls.markers):
        if marker.fault:
            reasons[position] = marker.fault
        elif rates[position] < settings.min_call_rate or rates[position] == 0:
            reasons[position] = f"low call rate: {rates[position]:.4g}"
        elif minor[position] < settings.min_maf:
            reasons[position] = f"low minor allele frequency: {minor[position]:.4g}"
    return reasons, copies / alleles


def count_apart(
    calls: Calls, pairs: np.ndarray, markers: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of samples, (pairs, 2), the markers over `gap` apart, and those called in both."""
    apart = np.zeros(len(pairs))
    compared = np.zeros(len(pairs))
    if len(pairs):
        for _, dosages in calls.blocks(pairs.T.ravel(), markers, "Comparing animals"):
            first, second = np.split(dosages, 2)
            gaps = np.abs(first - second)
            apart += (gaps > gap).sum(axis=1)
            compared += (~np.isnan(gaps)).sum(axis=1)
    return apart, compared
