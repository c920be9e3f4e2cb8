"""One spelling for each animal, judged on all id columns of all files together.

1. `12.0` is `12`, unless some id anywhere has a true fraction, such as `12.1`.
2. An id without a pedigree row takes the pedigree's spelling if just one there has its `match_key`.
3. Spellings that the files themselves tell apart stay apart, and get a warning.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.inputs.data_checks import kept_apart
from pedigibbs.reading.inputs.spelling import (
    has_fractions,
    lookalike_groups,
    match_key,
    whole_labels,
)
from pedigibbs.reading.inputs.tables import Table
from pedigibbs.reading.inputs.text import CODE_PAGES

_MOST_ZEROS = 32
UNKNOWN = (
    *("0" * width for width in range(1, _MOST_ZEROS + 1)),
    "-",
    "?",
    "None",
    "none",
    "unknown",
    "Unknown",
    "UNKNOWN",
)
"""Codes for an unknown animal, in addition to those for any missing value."""
_PEDIGREE = 0
"""The position, among the files, of the one whose spelling the others take."""


@dataclass(frozen=True)
class IdColumns:
    """A table's columns of ids: `animals` name a row's own animal, and `parents` its relatives."""

    table: Table
    animals: Sequence[str]
    parents: Sequence[str]


@dataclass(frozen=True)
class _Column:
    """A column of ids.

    Attributes:
        file: The position of its table among the files.
        names_animals: Whether it has each row's own animal, and not a relative.
        codes: Each row's position among the distinct `texts`.
    """

    file: int
    name: str
    names_animals: bool
    codes: np.ndarray
    texts: list[str]

    def cells(self, respelled: dict[str, str]) -> np.ndarray:
        """The id on each row, after some changes of spelling."""
        texts = [respelled.get(text, text) for text in self.texts] if respelled else self.texts
        return np.array(texts, object)[self.codes]


def unknown_codes(missing: Collection[str | float]) -> set[str]:
    """Every text that stands for an unknown animal, given the config's `missing` codes."""
    codes = [f"{code:.15g}" if isinstance(code, float) else str(code) for code in missing]
    return {*UNKNOWN, *codes}


def spell_ids(
    files: Sequence[IdColumns], unknown: Collection[str], notes: list[str]
) -> list[Table]:
    """The tables, with `labels` that spell each animal alike. Any pedigree comes first."""
    columns = []
    for index, file in enumerate(files):
        for name in dict.fromkeys([*file.animals, *file.parents]):
            codes, texts = file.table.distinct_labels(name, unknown)
            columns.append(_Column(index, name, name in file.animals, codes, texts))
    if not any(has_fractions(column.texts) for column in columns):
        columns = [replace(column, texts=whole_labels(column.texts)) for column in columns]
    for index, file in enumerate(files):
        _refuse_unclear_code_page(file.table, index, columns)

    listed = _distinct([column for column in _of_file(columns, _PEDIGREE) if column.names_animals])
    groups = lookalike_groups((text for text in _distinct(columns) if text not in listed), listed)
    respelled = _matches(groups, columns, listed) if groups else {}
    place = " and ".join(file.table.name for file in files)
    if respelled:
        notes.append(_note_of_matches(place, respelled, "the pedigree's"))
    notes += _warnings_of_lookalikes(place, groups, respelled, listed)

    tables = []
    for index, file in enumerate(files):
        ids = {column.name: column.cells(respelled) for column in _of_file(columns, index)}
        tables.append(replace(file.table, ids=ids))
    return tables


def spell_like(
    known: np.ndarray | None,
    typed: Sequence[str],
    lines: Sequence[int] | np.ndarray,
    name: str,
    notes: list[str],
    all_new: bool = False,
) -> np.ndarray:
    """The ids `typed` on some `lines` of a further file, spelled as in records and pedigree.

    Ids that are not `known` stay as they are. A file that has no other is refused, unless it may
    be `all_new`.
    """
    table = Table(name, pd.DataFrame({"id": typed}, dtype=object), np.asarray(lines), separator=" ")
    codes, texts = table.distinct_labels("id", ())
    if "" in texts:
        place = table.at(np.flatnonzero(codes == texts.index("")))
        raise InputError(f"{place}: an id is missing. Fill it in.")
    listed: dict[str, None] = dict.fromkeys(() if known is None else known)
    if not has_fractions([*texts, *listed]):
        texts = whole_labels(texts)
    column = _Column(_PEDIGREE + 1, "id", names_animals=True, codes=codes, texts=texts)
    reference = _Column(
        _PEDIGREE, "id", names_animals=True, codes=np.arange(len(listed)), texts=list(listed)
    )
    unlisted = dict.fromkeys(text for text in texts if text not in listed)
    groups = lookalike_groups(unlisted, listed)
    respelled = _matches(groups, [reference, column], listed)
    needs_a_match = known is not None and not all_new
    if needs_a_match and not respelled and not any(text in listed for text in texts):
        examples = listing((text for text in listed if text.isprintable()), 3)
        raise InputError(
            f"{name}: none of its ids ({listing(texts, 3)}) is in the records or the pedigree, "
            f"whose ids look like {examples}. Write them alike in all files."
        )
    if respelled:
        notes.append(_note_of_matches(name, respelled, "the other files'"))
    notes += _warnings_of_lookalikes(name, groups, respelled, listed)
    return column.cells(respelled)


def _note_of_matches(place: str, respelled: dict[str, str], whose: str) -> Note:
    pairs = listing(f"{text!r} as {spelling!r}" for text, spelling in respelled.items())
    count = counted(len(respelled), "id")
    return Note(f"{place}: matched {count} to {whose} spelling: {pairs}.")


def _warnings_of_lookalikes(
    place: str, groups: list[list[str]], respelled: dict[str, str], listed: Collection[str]
) -> list[str]:
    """A warning if some ids still look alike after the matching."""
    unmatched = ([text for text in group if text not in respelled] for group in groups)
    doubtful = [group for group in unmatched if len(group) > 1 and group[0] not in listed]
    return [f"{place}: {note}" for note in kept_apart("ids", doubtful)]


def _of_file(columns: Sequence[_Column], file: int) -> list[_Column]:
    return [column for column in columns if column.file == file]


def _distinct(columns: Sequence[_Column]) -> dict[str, None]:
    """The ids of some columns, as a set that keeps their order."""
    return dict.fromkeys(chain.from_iterable(column.texts for column in columns))


def _matches(
    groups: list[list[str]], columns: list[_Column], listed: Collection[str]
) -> dict[str, str]:
    """The pedigree's spelling of each id that can mean only one animal."""
    in_pedigree = _distinct(_of_file(columns, _PEDIGREE))
    animal_columns = [set(column.texts) for column in columns if column.names_animals]
    case_matters = len(set(map(str.casefold, listed))) < len(listed)
    respelled = {}
    for group in groups:
        for text in group:
            if text in listed:
                continue
            alike = [other for other in group if match_key(other) == match_key(text)]
            known = [other for other in alike if other in listed]
            if not known:
                known = [other for other in alike if other in in_pedigree]
            if len(known) != 1 or known == [text]:
                continue
            if any(len(ids.intersection(alike)) > 1 for ids in animal_columns):
                continue
            if case_matters and _capitals(text) != _capitals(known[0]):
                continue
            respelled[text] = known[0]
    for text in _merged_within_rows(columns, respelled):
        respelled.pop(text, None)
    return respelled


def _capitals(text: str) -> list[bool]:
    return [letter.isupper() for letter in text if letter.isalpha()]


def _merged_within_rows(columns: list[_Column], respelled: dict[str, str]) -> set[str]:
    """Spellings that would become one id within a row, as a sire `A` and a dam `a` would.

    A column that is respelled throughout is in another style, and its rows may well be selfings.
    """
    if not respelled:
        return set()
    found: set[str] = set()
    for left, right in combinations(columns, 2):
        if left.file == right.file:
            typed = np.stack([left.cells({}), right.cells({})])
            differed = typed[0] != typed[1]
            merged = differed & (left.cells(respelled) == right.cells(respelled))
            found.update(typed[:, merged].ravel())
    restyled = [
        column for column in columns if all(text in respelled for text in column.texts if text)
    ]
    return found.difference(_distinct(restyled))


def _refuse_unclear_code_page(table: Table, file: int, columns: list[_Column]) -> None:
    """Refuse an assumed code page if another would match more ids with the other file."""
    if not table.code_page:
        return
    others = _distinct([column for column in columns if column.file != file])
    in_file = _distinct(_of_file(columns, file))
    unmatched = {
        text: text.encode(table.code_page, "replace")
        for text in in_file
        if not (text.isascii() or text in others)
    }
    matches = []
    for page in CODE_PAGES:
        for text, raw in unmatched.items():
            reading = raw.decode(page, "replace")
            if reading in others:
                matches.append((page, text, reading))
    if matches:
        best = Counter(page for page, _, _ in matches).most_common(1)[0][0]
        text, reading = next((text, reading) for page, text, reading in matches if page == best)
        column = next(column for column in _of_file(columns, file) if text in column.texts)
        place = table.at(int(np.argmax(column.cells({}) == text)))
        raise InputError(
            f"{place}: the code page decides which ids match. This one is "
            f"{text!r} in {table.code_page}, and the other file's {reading!r} in {best}. "
            f'Save the file as UTF-8, or set {table.key}.encoding, for example to "{best}".'
        )
