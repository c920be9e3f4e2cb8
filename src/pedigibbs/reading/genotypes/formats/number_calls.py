"""Calls that a text writes as numbers, checked and kept line by line."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.reading.genotypes.calls import Calls, LocatedValue, Marker, ReadOptions, Values
from pedigibbs.reading.inputs.grids import Grid
from pedigibbs.reading.inputs.numbers import NUMBER, numbers_among

Whose = Callable[[int], str]
"""From a position among a line's calls to words such as "animal 7, marker m2"."""


def whose_in_row(animal: str, markers: Sequence[Marker]) -> Whose:
    """Name the calls of a line that holds one animal, for messages."""
    return lambda position: f"animal {animal}, marker {markers[position].name}"


def whose_in_column(marker: str, animals: Sequence[str]) -> Whose:
    """Name the calls of a line that holds one marker, for messages."""
    return lambda position: f"animal {animals[position]}, marker {marker}"


class NumberStore:
    """The numbers of a file: in two bytes each where that is exact, and else in four.

    Args:
        any_coding: Whether the format allows other codings than copies of an allele.
        in_table: Whether the codes of `data.missing` hold too.
        by_marker: Whether each line holds one marker, and not one animal.
    """

    def __init__(
        self, options: ReadOptions, *, any_coding: bool, in_table: bool, by_marker: bool = False
    ) -> None:
        self._options = options
        self._rows: list[np.ndarray] = []
        self._by_marker = by_marker
        self._bytes = 0
        self._values = Values() if any_coding else None
        self._codes = numbers_among(options.missing)
        shared = options.shared_missing if in_table else ()
        lowest = -1 if any_coding and options.coding == "-1/0/1" else 0
        self._shared_codes = [
            code for code in numbers_among(shared) if not lowest <= code <= options.ploidy
        ]
        codes = (*options.missing, *shared)
        self._words = {code for code in codes if not NUMBER.fullmatch(str(code))}

    def add_cells(self, grid: Grid, line: int, cells: list[Any], whose: Whose) -> None:
        """Check and keep the calls on one line of a table."""
        if self._words:
            cells = ["" if cell in self._words else cell for cell in cells]

        def advice(position: int) -> str:
            return (
                f"Correct it ({whose(position)}), or add it to genomic.missing if it marks a "
                "missing call. Remove any column that is no marker and no id."
            )

        self.add(grid.numbers(cells, lambda _: line, advice), grid.at(line), whose)

    def add(self, numbers: np.ndarray, place: str, whose: Whose) -> None:
        """Check and keep the numbers of one line."""
        numbers = self._without_codes(numbers)
        ploidy = self._options.ploidy
        lowest = -1 if self._values and ploidy == 2 else 0
        outside = np.flatnonzero((numbers < lowest) | (numbers > ploidy))
        if len(outside):
            raise out_of_range(LocatedValue(numbers[outside[0]], place, whose(outside[0])), ploidy)
        if self._values:
            _observe(self._values, numbers, place, whose)
        row = numbers.astype(np.float16)
        if not np.array_equal(row, numbers, equal_nan=True):
            row = numbers.astype(np.float32)
        self._rows.append(row)
        self._bytes += row.nbytes
        refuse_full_memory(place, self._bytes, self._options.memory)

    def _without_codes(self, numbers: np.ndarray) -> np.ndarray:
        if self._codes:
            numbers = np.where(np.isin(numbers, self._codes), np.nan, numbers)
        if self._shared_codes:
            coded = np.isin(numbers, self._shared_codes)
            if self._values:
                self._values.shared_codes |= set(numbers[coded].tolist())
            numbers = np.where(coded, np.nan, numbers)
        return numbers

    def calls(
        self, name: str, ids: Sequence[str], lines: Sequence[int], markers: Sequence[Marker]
    ) -> Calls:
        """The calls of all lines that were added."""
        return Calls(
            name, ids, lines, markers, self._read, values=self._values, ploidy=self._options.ploidy
        )

    def _read(self, samples: np.ndarray, markers: np.ndarray) -> np.ndarray:
        rows, columns = (markers, samples) if self._by_marker else (samples, markers)
        block = np.empty((len(rows), len(columns)), np.float32)
        for position, row in enumerate(rows):
            block[position] = self._rows[row][columns]
        return block.T if self._by_marker else block


def _observe(values: Values, numbers: np.ndarray, place: str, whose: Whose) -> None:
    """Add what one more line shows of the coding."""

    def first(found: np.ndarray) -> LocatedValue | None:
        if not found.any():
            return None
        position = int(found.argmax())
        return LocatedValue(numbers[position], place, whose(position))

    values.negative = values.negative or first(numbers < 0)
    values.above_one = values.above_one or first(numbers > 1)
    values.below_one = values.below_one or bool((numbers < 1).any())
    if not values.above_one:
        between = numbers[(numbers > 0) & (numbers < 1)]
        values.halves |= bool((between == 0.5).any())
        values.fractions |= bool((between != 0.5).any())


def out_of_range(found: LocatedValue, ploidy: int = 2) -> InputError:
    """The error for a number that is no dosage."""
    advice = "Write the number of copies of one allele, neither centred nor scaled."
    if found.value in (3, 4) and ploidy == 2:
        advice = (
            f"If it marks a missing call, set genomic.missing = [{found.value:g}]. If the file "
            "codes genotypes 1, 2 and 3, subtract 1. For a polyploid, set genomic.ploidy."
        )
    elif found.value > ploidy > 2:
        advice = "Check genomic.ploidy. If it marks a missing call, list it in genomic.missing."
    elif float(found.value).is_integer():
        advice = (
            f"If it marks a missing call, set genomic.missing = [{found.value:.0f}]. "
            "Remove any column that is no marker and no id."
        )
    return InputError(
        f"{found.place}: the dosage {found.value:g} is outside 0 to {ploidy} ({found.whose}). "
        + advice
    )


def refuse_full_memory(place: str, used: float, memory: float) -> None:
    """Refuse a text whose calls have filled the memory."""
    if used > memory:
        raise InputError(
            f"{place}: the calls so far fill the {memory / 1e9:,.1f} GB that may be used. "
            "Convert the file to PLINK's .bed, which is never held whole."
        )
