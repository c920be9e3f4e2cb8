"""Which column of a new file holds each marker of a run."""

import re
from collections.abc import Sequence

import numpy as np

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.genotypes.calls import Calls, Marker
from pedigibbs.reading.inputs.r_names import r_name

_WITH_ALLELE = re.compile(r"(.+)_([ACGTB1-4])")


def with_alleles_from_names(markers: Sequence[Marker]) -> list[Marker]:
    """Markers such as `m1_G`, from a table that was once PLINK's .raw, as `m1` counting G."""
    matches = [_WITH_ALLELE.fullmatch(marker.name) for marker in markers]
    if not all(matches) or any(marker.allele for marker in markers):
        return list(markers)
    split = [Marker(match[1], match[2]) for match in matches if match]
    are_distinct = len({marker.name for marker in split}) == len(split)
    return split if are_distinct and len(split) > 1 else list(markers)


def columns_by_name(run: Sequence[Marker], new: Sequence[Marker]) -> np.ndarray:
    """The column of each of the run's markers, or −1. R may have changed either file's names."""
    exact = {marker.name: column for column, marker in enumerate(new)}
    by_place = {(_stem(marker), marker.position): column for column, marker in enumerate(new)}
    run_names = {marker.name for marker in run}
    in_r = {
        r_name(marker.name): column
        for column, marker in enumerate(new)
        if marker.name not in run_names
    }

    def column_of(marker: Marker) -> int:
        # Markers that share a name may come in another order.
        if marker.position and (_stem(marker), marker.position) in by_place:
            column = by_place[_stem(marker), marker.position]
            if marker.name not in exact or new[exact[marker.name]].position != marker.position:
                return column
        return exact.get(marker.name, in_r.get(r_name(marker.name), -1))

    return np.array(list(map(column_of, run)), int)


def _stem(marker: Marker) -> str:
    """A name less the #2 or #3 that a repeated one gets."""
    return marker.name.partition("#")[0]


def columns_by_position(run: Sequence[Marker], calls: Calls, markers_in_file: int) -> np.ndarray:
    """The columns in a file without names: as in the run's own such file, or else in its order."""
    count = len(calls.markers)
    numbered = columns_by_name(run, calls.markers)
    if count == markers_in_file and (numbered >= 0).all():
        return numbered
    if count == len(run) and not all(marker.name.isdigit() for marker in run):
        return np.arange(count)
    raise InputError(
        f"{calls.name} has {counted(count, 'marker')} and no names for them, but the run kept "
        f"{len(run):,} of {markers_in_file:,}. Give the same markers in the same order, "
        "or a file that names them."
    )
