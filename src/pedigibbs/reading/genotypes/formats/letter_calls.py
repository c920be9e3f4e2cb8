"""Calls that a text writes as alleles, such as AG or A/G, turned into dosages."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.genotypes.calls import Calls, Marker, ReadOptions
from pedigibbs.reading.genotypes.formats.number_calls import Whose, refuse_full_memory
from pedigibbs.reading.inputs.grids import Grid
from pedigibbs.reading.inputs.tables import MISSING

Pair = tuple[str, ...]
"""The alleles of a call, or none if it is missing."""

_UNKNOWN_ALLELES = frozenset(["0", "N", "-", ".", "?"])
_UNKNOWN_CALLS = frozenset([*MISSING, *_UNKNOWN_ALLELES, "NC", "---", "NOCALL", "NAN"])
_ONE_LETTER = {
    **{letter: letter * 2 for letter in "ACGTB"},
    **{"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"},  # IUPAC's codes.
    "H": "AB",  # A heterozygote, in a cross of lines A and B.
}
_TWO_LETTERS = re.compile(r"([ACGTBDIN0.?-])[/|: _]?([ACGTBDIN0.?-])")
_SCORE = re.compile(r"(?<=^[A-Z-]{2})\|([01]([.,]\d+)?|NAN)$")
"""What Illumina's matrix report may put after a call, as in CC|0.9123."""
_POLYPLOID = re.compile(r"[ACGTB]([/|]?[ACGTB]){2,11}")
_PLINK_CALL = re.compile(r"(\S+) (\S+)|(\S)(\S)")
NO_CALL = 0
"""The code of a call that a file does not list."""
_MISSING_DOSAGE = -1
_BYTES_A_CALL = 5
"""The codes and their copy in one array take two bytes each, and the dosages take one."""


def are_letters(cells: Iterable[Any]) -> bool:
    """Whether most of the cells that are filled hold calls in letters."""
    counts = Counter(str(cell).upper() for cell in cells)
    # A 0 marks a missing call among letters, but is no sign of them.
    filled = {text: count for text, count in counts.items() if text == "0" or not is_no_call(text)}
    calls = sum(
        count for text, count in filled.items() if _table_call(text) or _POLYPLOID.fullmatch(text)
    )
    return 2 * calls > sum(filled.values())


def is_no_call(text: str) -> bool:
    """Whether a cell marks a missing call among letters, as NN does."""
    return (
        text.upper() in _UNKNOWN_CALLS
        or _table_call(text.upper()) == ()
        or set(text.upper()) == {"N"}
    )


def _table_call(text: str) -> Pair | None:
    """The alleles in a cell of a table, or None if it is no call."""
    match = _TWO_LETTERS.fullmatch(_ONE_LETTER.get(text) or _SCORE.sub("", text))
    if not match:
        return None
    return () if _UNKNOWN_ALLELES.intersection(match.groups()) else match.groups()


class LetterStore:
    """The calls of a file. Each distinct text gets a code of two bytes.

    Args:
        as_plink: Whether any word may be an allele, and both alleles must be known or neither.
        by_marker: Whether each line holds one marker, and not one animal.
    """

    def __init__(
        self, options: ReadOptions, *, as_plink: bool = False, by_marker: bool = False
    ) -> None:
        self._options = options
        self._as_plink = as_plink
        self._by_marker = by_marker
        words = [code for code in options.shared_missing if isinstance(code, str)]
        self._missing = {str(code).upper() for code in (*options.missing, *words)}
        self._codes: dict[Any, int] = {}
        self._pairs: list[Pair] = [()]
        self._rows: list[np.ndarray] = []

    def add_cells(self, grid: Grid, line: int, cells: list[Any], whose: Whose) -> None:
        """Check and keep the calls on one line of a table."""
        self.add(cells, grid.at(line), whose)

    def add(self, cells: list[Any], place: str, whose: Whose) -> None:
        """Check and keep the calls of one line."""
        for text in dict.fromkeys(cells):
            if text not in self._codes:
                self.code(text, place, whose(cells.index(text)))
        codes = np.fromiter(map(self._codes.__getitem__, cells), np.uint16, len(cells))
        self.add_codes(codes, place)

    def add_codes(self, codes: np.ndarray, place: str) -> None:
        """Keep calls that `code` has checked. A row may be short, and then lacks the last calls."""
        self._rows.append(codes)
        used = _BYTES_A_CALL * len(self._rows) * len(codes)
        refuse_full_memory(place, used, self._options.memory)

    def code(self, text: Any, place: str, whose: str) -> int:
        """The code of a call."""
        if text not in self._codes:
            pair = self._pair(str(text), place, whose)
            if pair not in self._pairs[1:]:
                self._pairs.append(pair)
            self._codes[text] = self._pairs.index(pair, 1)
        return self._codes[text]

    def _pair(self, typed: str, place: str, whose: str) -> Pair:
        text = typed.upper()
        if typed in MISSING or text in _UNKNOWN_CALLS or text in self._missing:
            return ()
        if not self._as_plink:
            pair = _table_call(text)
        elif match := _PLINK_CALL.fullmatch(text):
            pair = tuple(filter(None, match.groups()))
        else:
            pair = None
        ploidy = 2 if self._as_plink else self._options.ploidy
        if pair is None and _POLYPLOID.fullmatch(text):
            pair = tuple(re.sub("[/|]", "", text))
        if pair is None and ploidy > 2 and set(text) <= {*_UNKNOWN_ALLELES, "/", "|"}:
            return ()
        if pair and len(pair) != ploidy:
            found = "more than two copies" if ploidy == 2 else counted(len(pair), "allele")
            raise InputError(
                f"{place}: {typed!r} has {found} in a call ({whose}), and genomic.ploidy is "
                f"{ploidy}. Correct the call or that key."
            )
        if pair is None:
            raise InputError(
                f"{place}: {typed!r} is no call, as {'A' * (ploidy - 1)}G would be ({whose}). "
                "Correct it, or add it to genomic.missing if it marks a missing call."
            )
        unknown = [
            allele in _UNKNOWN_ALLELES or allele in self._missing or allele == "NA"
            for allele in pair
        ]
        if any(unknown) and not all(unknown):
            raise InputError(
                f"{place}: the call {typed!r} is half missing ({whose}). Write 0 0 for a missing "
                "call. If 0 is an allele, as after --recode 01, give the .bed or the .raw instead."
            )
        return () if any(unknown) else pair

    def calls(
        self, name: str, ids: Sequence[str], lines: Sequence[int], markers: Sequence[Marker]
    ) -> Calls:
        """The calls of all lines that were added.

        Dosages count the allele that a marker names, or else the later one in the alphabet.
        """
        codes = np.full((len(markers), len(ids)), NO_CALL, np.uint16)
        for target, row in zip(codes if self._by_marker else codes.T, self._rows, strict=True):
            target[: len(row)] = row
        self._rows.clear()
        is_a_or_b = {allele for pair in self._pairs for allele in pair} == {"A", "B"}
        dosages = np.empty(codes.shape, np.int8)
        described = []
        for marker, marker_codes, marker_dosages in zip(markers, codes, dosages, strict=True):
            seen = np.flatnonzero(np.bincount(marker_codes))
            alleles = {allele for code in seen for allele in self._pairs[code]}
            marker = _with_alleles(marker, {"A", "B"} if is_a_or_b else alleles)
            copies = np.full(len(self._pairs), _MISSING_DOSAGE)
            for code in seen:
                if self._pairs[code] and not marker.fault:
                    copies[code] = self._pairs[code].count(marker.allele)
            marker_dosages[:] = copies[marker_codes]
            described.append(marker)

        def read(samples: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            block = dosages[np.ix_(chosen, samples)].T
            return np.where(block == _MISSING_DOSAGE, np.float32(np.nan), block)

        ploidy = 2 if self._as_plink else self._options.ploidy
        return Calls(name, ids, lines, described, read, ploidy=ploidy)


def _with_alleles(marker: Marker, seen: set[str]) -> Marker:
    """A marker with the alleles that its calls have. Those win over any that the file declares."""
    declared = {marker.allele, marker.other_allele} - {""}
    if len(declared) == 2 and seen <= declared:
        return marker
    if len(seen) > 2:
        return marker._replace(allele="", other_allele="", fault="more than two alleles")
    other_allele, allele = [*sorted(seen), "", ""][:2]
    return marker._replace(allele=allele, other_allele=other_allele)
