"""What every reader of genotypes is told, and what it gives: dosages, in blocks of markers."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pedigibbs.errors import InputError, counted
from pedigibbs.machine.display import showing_progress
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.spelling import match_key

KEY = "data.genotypes_format"
_DOSAGES_AT_ONCE = 10_000_000
_LONGEST_NAME_SHOWN = 40


class Marker(NamedTuple):
    """A marker, with "" or None for what is unknown.

    Attributes:
        allele: The allele that a dosage counts.
        position: Its place on the chromosome, in base pairs.
        fault: Why it is of no use.
    """

    name: str
    allele: str = ""
    other_allele: str = ""
    chromosome: str = ""
    position: int | None = None
    fault: str = ""


class LocatedValue(NamedTuple):
    """A value in a file: its `place`, which is the file and line, and `whose` call it is."""

    value: float
    place: str
    whose: str


@dataclass
class Values:
    """What a table's numbers show of their coding.

    Attributes:
        negative: The first value under 0.
        above_one: The first value over 1.
        below_one: Whether any is under 1.
        halves: Whether any is 0.5.
        fractions: Whether any lies between 0 and 1, and is not 0.5.
        shared_codes: The codes of `data.missing` that were met, and read as missing calls.
    """

    negative: LocatedValue | None = None
    above_one: LocatedValue | None = None
    below_one: bool = False
    halves: bool = False
    fractions: bool = False
    shared_codes: frozenset[float] = frozenset()


@dataclass(frozen=True, eq=False)
class Calls:
    """A file's genotypes before quality control.

    Attributes:
        name: The file, for messages.
        ids: Each sample's id as typed.
        lines: The line of each id.
        read: From positions of samples and markers to a new array of dosages, NaN where missing.
        named: Whether the file names its markers. If not, they are numbered from 1.
        values: Given as long as the numbers are as typed, in a format that allows several codings.
        coding: The coding that the numbers had, before they were turned into copies of an allele.
        ploidy: The copies of each chromosome. At any, `read` gives dosages from 0 to 2.
    """

    name: str
    ids: Sequence[str]
    lines: Sequence[int]
    markers: Sequence[Marker]
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    named: bool = True
    values: Values | None = None
    coding: str = "0/1/2"
    ploidy: int = 2

    def of_samples(self, rows: np.ndarray) -> "Calls":
        """The calls of some samples."""
        return replace(
            self,
            ids=[self.ids[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            read=lambda samples, markers: self.read(rows[samples], markers),
        )

    @property
    def within_zero_and_one(self) -> bool:
        """Whether the numbers as typed all lie from 0 to 1, as they may in any coding."""
        return self.values is not None and not self.values.negative and not self.values.above_one

    def blocks(
        self, samples: np.ndarray, markers: np.ndarray, stage: str
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slice of `markers` with its dosages, (samples, slice), under a progress bar."""
        width = max(_DOSAGES_AT_ONCE // max(len(samples), 1), 1)
        with showing_progress(len(markers) > width) as show:
            for start in range(0, len(markers), width):
                show(stage, start, len(markers))
                part = slice(start, min(start + width, len(markers)))
                yield part, self.read(samples, markers[part])

    def totals(self, samples: np.ndarray, markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each marker, how many of the samples are called, and the sum of their dosages."""
        called = np.zeros(len(markers))
        copies = np.zeros(len(markers))
        for part, dosages in self.blocks(samples, markers, "Checking markers"):
            present = ~np.isnan(dosages)
            called[part] = present.sum(axis=0)
            copies[part] = dosages.sum(axis=0, dtype=float, where=present)
        return called, copies


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """What a reader is told about a file.

    Attributes:
        missing: The codes of `genomic.missing`.
        shared_missing: The codes of `data.missing`. They hold in a table, unless they are dosages.
        coding: The value of `genomic.coding`.
        memory: The bytes that may be used.
        notes: What the user should know is appended here.
        known_ids: The animals of the other files. They show which cells hold ids.
        known_markers: The markers of a run. They show which cells name markers.
    """

    format: Format
    missing: Collection[str | float]
    shared_missing: Collection[str | float]
    coding: str | None
    memory: float
    notes: list[str]
    known_ids: Collection[str] = ()
    known_markers: Sequence[Marker] = ()
    ploidy: int = 2

    @property
    def are_new(self) -> bool:
        """Whether the animals are to be predicted, so that none of them need be known."""
        return bool(self.known_markers)

    def count_known_ids(self, cells: Iterable[object]) -> int:
        """How many different known animals some cells name, in any spelling."""
        return len(self._id_keys.intersection(match_key(str(cell)) for cell in cells))

    def count_known_markers(self, cells: Iterable[object]) -> int:
        """How many different known markers some cells name. A mere number names none."""
        names = {marker.name for marker in self.known_markers if not marker.name.isdigit()}
        return len(names.intersection(cells))

    @cached_property
    def _id_keys(self) -> set[str]:
        return set(map(match_key, self.known_ids))


def numbered_markers(count: int) -> list[Marker]:
    return [Marker(str(number)) for number in range(1, count + 1)]


def allele_of(text: str) -> str:
    """An allele's name, or "" for one that the file does not know."""
    return "" if text in ("0", ".", "NA") else text


def position_of(text: object) -> int | None:
    """A position in base pairs. PLINK writes 0 for an unknown one, and R may write 1e+05."""
    try:
        position = int(float(str(text)))
    except (ValueError, OverflowError):
        return None
    return position if position > 0 else None


def ragged(place: str, found: int, expected: int, noun: str, name: str) -> InputError:
    """The error for a line of another length than the rest. `name` is its animal or marker."""
    return InputError(
        f"{place}: {counted(found, noun)} where {expected:,} are expected. "
        f"Mend the line of {name[:_LONGEST_NAME_SHOWN]}, and mark missing calls."
    )
