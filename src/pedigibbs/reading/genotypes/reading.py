"""The genotypes of an analysis: read, matched to the other files' ids, and checked."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.machine.memory import usable_memory
from pedigibbs.messages import Note, placed
from pedigibbs.reading.config import Data, Genomic
from pedigibbs.reading.genotypes.calls import Calls, ReadOptions
from pedigibbs.reading.genotypes.checks.duplicates import near_duplicates
from pedigibbs.reading.genotypes.checks.parentage import parent_conflicts
from pedigibbs.reading.genotypes.checks.quality import (
    Dropped,
    Reasons,
    poor_markers,
    poor_samples,
    summaries,
)
from pedigibbs.reading.genotypes.formats.choice import read_calls
from pedigibbs.reading.genotypes.formats.coding import as_polyploid, coding_of_run, in_copies
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_LOW_DIAGONAL = 0.7
"""G's diagonal is 1 + F, and preGSf90 doubts one under this."""
_ENOUGH_ANIMALS = 10
"""Among fewer animals, frequencies follow their own genotypes so closely that G shrinks."""

ConflictRule = Callable[[Dropped, Pedigree, list[str]], Reasons]


def read_genotypes(
    data: Data,
    settings: Genomic,
    known_ids: np.ndarray,
    pedigree: Pedigree | None,
    notes: list[str],
    *,
    memory_gb: float | None = None,
    check_size: Callable[[Calls], None] = lambda calls: None,
) -> Genotypes:
    """Read `data.genotypes`, and drop what fails quality control.

    Args:
        known_ids: The ids of the records and the pedigree. Other genotyped animals are kept too.
        pedigree: The parents to check against the markers.
        notes: What the user should know is appended here.
        memory_gb: The memory that may be used, in place of a share of the machine's.
        check_size: May refuse the file, before any time goes to quality control.
    """
    options = read_options(data, settings, known_ids, notes, memory_gb)
    calls = read_dosages(data, options)
    check_size(calls)
    genotypes = checked(calls, options, settings, pedigree)
    notes += remarks(genotypes, settings, known_ids)
    return genotypes


def read_options(
    data: Data,
    settings: Genomic,
    known_ids: np.ndarray,
    notes: list[str],
    memory_gb: float | None = None,
) -> ReadOptions:
    """What the config says of how to read genotypes."""
    return ReadOptions(
        format=data.genotypes_format,
        missing=settings.missing,
        shared_missing=data.missing,
        coding=settings.coding,
        memory=usable_memory(memory_gb),
        notes=notes,
        known_ids=list(known_ids),
        ploidy=settings.ploidy,
    )


def read_dosages(data: Data, options: ReadOptions) -> Calls:
    """The calls of an analysis, as copies of an allele."""
    calls = read_calls(data.genotypes, options)
    if calls.ploidy > 2:
        return as_polyploid(calls, options.notes)
    return in_copies(calls, coding_of_run(calls, options.coding, options.notes))


def checked(
    calls: Calls,
    options: ReadOptions,
    settings: Genomic,
    pedigree: Pedigree | None,
    find_conflicts: ConflictRule = parent_conflicts,
) -> Genotypes:
    """The animals and markers that pass quality control."""
    known_ids = np.array(options.known_ids, object)
    ids = spell_like(known_ids, calls.ids, calls.lines, calls.name, options.notes)
    poor = poor_samples(calls, ids, np.arange(len(calls.markers)), settings.min_call_rate)
    dropped, frequencies = _with_poor_markers(Dropped(calls, ids, settings, poor))
    conflicts = {} if pedigree is None else find_conflicts(dropped, pedigree, options.notes)
    if conflicts:
        dropped, frequencies = _with_poor_markers(Dropped(calls, ids, settings, poor | conflicts))

    rows = dropped.samples_left()
    columns = dropped.markers_left()
    genotypes = Genotypes(
        ids=ids[rows],
        described=[calls.markers[column] for column in columns],
        frequencies=frequencies[columns],
        dropped=dropped.frame(),
        calls=calls,
        rows=rows,
        columns=columns,
        flipped=np.zeros(len(columns), bool),
        memory=options.memory,
    )
    if not genotypes.divisor:
        raise InputError(f"{calls.name}: no marker varies among the animals. Check the file.")
    return genotypes


def _with_poor_markers(dropped: Dropped) -> tuple[Dropped, np.ndarray]:
    markers, frequencies = poor_markers(dropped.calls, dropped.samples_left(), dropped.settings)
    return replace(dropped, markers=markers), frequencies


def remarks(genotypes: Genotypes, settings: Genomic, known_ids: np.ndarray) -> list[str]:
    """What the user should know of the genotypes that are kept, and of their G."""
    found = summaries(genotypes.dropped, settings, routine_markers=genotypes.markers_in_file // 2)
    known = set(known_ids)
    if strangers := [name for name in genotypes.ids if name not in known]:
        count = counted(len(strangers), "animal")
        found.append(Note(f"kept {count} that no other file names: {listing(strangers)}."))
    diagonal = genotypes.diagonal.mean()
    if settings.ploidy == 2 and diagonal < _LOW_DIAGONAL and len(genotypes.ids) >= _ENOUGH_ANIMALS:
        found.append(
            f"the diagonal of G averages {diagonal:.2f}, where 1 is usual. Unless these are first "
            "crosses, backcrosses or loosely imputed, check that the homozygotes are 0 and 2, or "
            "set genomic.coding."
        )
    twins = near_duplicates(genotypes, settings.duplicate_correlation)
    if twins:
        found.append(
            f"kept {counted(len(twins), 'animal')} with nearly the markers of another: "
            f"{listing(twins, 3)}. Unless they are clones, identical twins or sister lines, "
            "check their samples."
        )
    return [placed(genotypes.calls.name, message) for message in found]
