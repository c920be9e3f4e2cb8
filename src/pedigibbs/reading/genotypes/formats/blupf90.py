"""BLUPF90's genotypes: on each line an id, and then all dosages with nothing between them."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.reading.genotypes.calls import Calls, ReadOptions, numbered_markers, ragged
from pedigibbs.reading.genotypes.formats.number_calls import NumberStore, whose_in_row

_MISSING = 5
_LINE = re.compile(r'"?([^\s",;|]+)"?[\s,;|]+"?([^\s",;|]+)"?[\s,;|]*')
_WHOLE = re.compile(r"[0-9]+")
_FRACTIONAL = re.compile(r"(?:[0-9]\.[0-9][0-9])+")
_RUN_OF_DOSAGES = re.compile(r"[0-9]{2,}|(?:[0-9]\.[0-9][0-9]){2,}")
_HUNDREDTHS = (100, 0, 10, 1)
"""What each character of a dosage such as 1.25 is worth."""


def is_blupf90(top: list[str]) -> bool:
    """Whether at least half of a file's first lines are an id and a run of dosages."""
    matches = [_LINE.fullmatch(line.strip()) for line in top if _has_data(line.strip())]
    runs = sum(bool(match and _RUN_OF_DOSAGES.fullmatch(match[2])) for match in matches)
    return 2 * runs >= len(matches) > 0


def read_blupf90(name: str, lines: Iterable[str], options: ReadOptions) -> Calls:
    """Read dosages of one digit each, or of four characters such as 1.25. A missing one is 5."""
    store = NumberStore(options, any_coding=True, in_table=False)
    ids: list[str] = []
    id_lines = []
    markers = numbered_markers(0)
    for number, line in enumerate(map(str.strip, lines), 1):
        if not _has_data(line) or (not ids and _is_title(line)):
            continue
        place = f"{name}, line {number}"
        match = _LINE.fullmatch(line)
        if not match:
            raise InputError(
                f"{place}: expected an id and then its dosages, with no blanks among them."
            )
        animal = match[1]
        dosages = _dosages(match[2], place, animal)
        markers = markers or numbered_markers(len(dosages))
        if len(dosages) != len(markers):
            raise ragged(place, len(dosages), len(markers), "dosage", animal)
        dosages = np.where(dosages == _MISSING, np.nan, dosages)
        store.add(dosages, place, whose_in_row(animal, markers))
        ids.append(animal)
        id_lines.append(number)
    return replace(store.calls(name, ids, id_lines, markers), named=False)


def _has_data(line: str) -> bool:
    return bool(line.strip(",;|")) and not line.startswith(("# ", "##", "```"))


def _is_title(line: str) -> bool:
    """Whether a line has mostly letters after its first word, as a title or a header has."""
    rest = "".join(re.split(r"[\s,;|]+", line)[1:])
    return sum(map(str.isalpha, rest)) >= sum(map(str.isdigit, rest))


def _dosages(text: str, place: str, animal: str) -> np.ndarray:
    digits = np.frombuffer(text.encode(), np.uint8) - float(ord("0"))
    if _WHOLE.fullmatch(text):
        return digits
    if _FRACTIONAL.fullmatch(text):
        return digits.reshape(-1, len(_HUNDREDTHS)) @ _HUNDREDTHS / 100
    stray = re.search(r"[^0-9.]", text)
    culprit = repr(stray[0]) if stray else "a decimal point"
    raise InputError(
        f"{place}: {culprit} is out of place among the dosages of {animal}. "
        "Write each as 0, 1, 2 or 5, or else each with two decimals."
    )
