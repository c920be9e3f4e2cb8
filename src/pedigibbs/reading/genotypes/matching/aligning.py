"""Genotypes of animals to predict, put in the terms of a run's markers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import placed
from pedigibbs.reading.config import Data, Genomic
from pedigibbs.reading.genotypes.calls import Calls, Marker, ReadOptions
from pedigibbs.reading.genotypes.checks.quality import (
    Dropped,
    Reasons,
    dropped_frame,
    poor_samples,
    summaries,
)
from pedigibbs.reading.genotypes.formats.choice import read_calls
from pedigibbs.reading.genotypes.formats.coding import (
    as_polyploid,
    coding_of_new_animals,
    in_copies,
)
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.genotypes.matching.alleles import AlleleMatch, Basis, match_alleles
from pedigibbs.reading.genotypes.matching.frequencies import Frequencies
from pedigibbs.reading.genotypes.matching.marker_names import (
    columns_by_name,
    columns_by_position,
    with_alleles_from_names,
)
from pedigibbs.reading.genotypes.matching.orientation import orient
from pedigibbs.reading.genotypes.reading import read_options
from pedigibbs.reading.inputs.ids import spell_like

_LEAST_SHARED = 0.8
"""With fewer of the run's markers, predictions shrink too far towards 0."""


@dataclass(frozen=True)
class RunMarkers:
    """What a run knows of its markers.

    Attributes:
        frequencies: The frequency of each marker's counted allele.
        animals: The number of animals behind those.
        in_file: The number of markers before any was dropped.
        coding: The coding in which its file was read.
    """

    markers: list[Marker]
    frequencies: np.ndarray
    animals: int
    in_file: int
    coding: str


ReadDosages = Callable[[Data, Genomic, RunMarkers, ReadOptions], Calls]
"""`read_new_dosages`, or what takes its place for a run of an earlier release."""


def read_new_genotypes(
    data: Data,
    settings: Genomic,
    run: RunMarkers,
    known_ids: np.ndarray,
    notes: list[str],
    read: ReadDosages,
) -> Genotypes:
    """Read `data.genotypes` with exactly a run's markers, alleles and frequencies.

    A marker that the file lacks has Z = 0. Its animals need not be among the `known_ids`.
    """
    options = replace(read_options(data, settings, known_ids, notes), known_markers=run.markers)
    calls = read(data, settings, run, options)
    ids = spell_like(known_ids, calls.ids, calls.lines, calls.name, notes, all_new=True)

    ours, theirs, columns = _matched_markers(run, calls)
    unusable = {int(position): "not in this file" for position in np.flatnonzero(columns < 0)}
    for position, column in enumerate(columns):
        if column >= 0 and theirs[column].fault:
            unusable[position] = theirs[column].fault
    _refuse_too_few(calls, run, unusable)
    shared = np.setdiff1d(np.arange(len(ours)), list(unusable))
    our_shared = [ours[position] for position in shared]
    their_shared = [theirs[column] for column in columns[shared]]
    match = match_alleles(our_shared, their_shared, calls.name)
    for position in shared[match.basis == Basis.CLASH]:
        unusable[int(position)] = _clash(ours[position], theirs[columns[position]])
    _refuse_too_few(calls, run, unusable)

    poor = poor_samples(calls, ids, columns[shared], settings.min_call_rate)
    samples = Dropped(calls, ids, settings, poor)
    rows = samples.samples_left()
    flipped = np.zeros(len(ours), bool)
    flipped[shared] = _flipped(
        calls, rows, columns[shared], match=match, run=run, shared=shared, notes=notes
    )
    columns[list(unusable)] = -1

    lost = [
        ("marker", run.markers[position].name, reason)
        for position, reason in sorted(unusable.items())
    ]
    dropped = dropped_frame([*samples.frame().itertuples(index=False, name=None), *lost])
    notes += [placed(calls.name, summary) for summary in summaries(dropped, settings)]
    return Genotypes(
        ids=ids[rows],
        described=run.markers,
        frequencies=run.frequencies,
        dropped=dropped,
        calls=calls,
        rows=rows,
        columns=columns,
        flipped=flipped,
        memory=options.memory,
    )


def read_new_dosages(data: Data, settings: Genomic, run: RunMarkers, options: ReadOptions) -> Calls:
    """The calls as copies of an allele, in a coding that agrees with the run's."""
    calls = read_calls(data.genotypes, options)
    if calls.ploidy > 2:
        return as_polyploid(calls, options.notes)
    coding = coding_of_new_animals(
        calls, settings.coding, run.coding, run.frequencies, options.notes
    )
    return in_copies(calls, coding)


def _matched_markers(
    run: RunMarkers, calls: Calls
) -> tuple[list[Marker], list[Marker], np.ndarray]:
    """The run's markers, the file's, and the column of each of the run's or else −1."""
    ours = run.markers
    theirs = list(calls.markers)
    if not calls.named:
        return ours, theirs, columns_by_position(ours, calls, run.in_file)
    columns = columns_by_name(ours, theirs)
    if (columns < 0).any():
        our_split = with_alleles_from_names(ours)
        their_split = with_alleles_from_names(theirs)
        split_columns = columns_by_name(our_split, their_split)
        if (split_columns >= 0).sum() > (columns >= 0).sum():
            return our_split, their_split, split_columns
    return ours, theirs, columns


def _clash(ours: Marker, theirs: Marker) -> str:
    """The reason to drop a marker whose alleles are not the run's."""
    return f"other alleles: {_both_alleles(theirs)}, where the run has {_both_alleles(ours)}"


def _both_alleles(marker: Marker) -> str:
    return "/".join(filter(None, [marker.allele, marker.other_allele]))


def _refuse_too_few(calls: Calls, run: RunMarkers, unusable: Reasons) -> None:
    total = len(run.markers)
    if total - len(unusable) >= _LEAST_SHARED * total:
        return
    causes = Counter(reason.partition(":")[0] for reason in unusable.values())
    why = "; ".join(f"{cause}: {count:,}" for cause, count in causes.items())
    raise InputError(
        f"{calls.name}: only {total - len(unusable):,} of the run's {counted(total, 'marker')} "
        f"match, and {_LEAST_SHARED:.0%} are needed ({why}). The run's include "
        f"{listing((run.markers[position].name for position in unusable), 3)}, and the file has "
        f"{listing((marker.name for marker in calls.markers), 3)}. Use the run's names and alleles."
    )


def _flipped(
    calls: Calls,
    rows: np.ndarray,
    columns: np.ndarray,
    match: AlleleMatch,
    run: RunMarkers,
    shared: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    """Whether each of the run's `shared` markers counts the other allele in those `columns`."""
    called, copies = calls.totals(rows, columns)
    if (called > 0).mean() < _LEAST_SHARED:
        notes.append(
            f"{calls.name}: {counted((called == 0).sum(), 'marker')} of the run have no call, "
            "which shrinks the predictions towards 0. Impute them if you can."
        )
    frequencies = Frequencies(
        run=run.frequencies[shared],
        new=copies / np.maximum(2 * called, 1),
        run_animals=run.animals,
        new_animals=called,
    )
    # A marker that did not vary in the run has no effect.
    varied = (frequencies.run > 0) & (frequencies.run < 1)
    matters = varied & (called > 0) & (match.basis != Basis.CLASH)
    if not matters.any():
        raise InputError(f"{calls.name}: no marker of the run has a call. Check the file.")
    names = np.array([run.markers[position].name for position in shared[matters]], object)
    flipped = match.flipped.copy()
    match = replace(match, flipped=match.flipped[matters], basis=match.basis[matters])
    flipped[matters] = orient(match, frequencies.of(matters), names, calls.name, notes)
    return flipped
