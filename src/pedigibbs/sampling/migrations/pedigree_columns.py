"""The columns that version 0.1 took for animal, sire and dam. Its runs go on with those.

It filled any role that had no known name with the next column, where today's rule asks.
"""

import numpy as np

from pedigibbs.reading.config import Data
from pedigibbs.reading.inputs.ids import unknown_codes
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.inputs.tables import Table, simple_name

_ANIMALS = "animal id individual indiv ind progeny offspring calf lamb tag tier"
_SIRES = "sire father dad fid sid pat bull ram vater padre pere père"
_DAMS = "dam mother mum mom mid did mat ewe mutter madre mere mère"
_GRANDSIRES = "mgs maternalgrandsire grandsire damsire"
_PATTERNS = ("{}", "{}id", "id{}", "{}no")


def earlier_columns(data: Data) -> list[str | int]:
    """The `pedigree_columns` that read a pedigree as version 0.1 did."""
    dams = _DAMS if data.pedigree_rule == "sire_dam" else f"{_GRANDSIRES} {_DAMS}"
    forms = [_forms(words) for words in (_ANIMALS, _SIRES, dams)]
    header_words = [form for of_role in forms for form in of_role]
    table = read_table(data.pedigree, "pedigree", data.pedigree_format, header_words, notes=[])
    names = list(table.cells.columns)
    simple = {simple_name(name): name for name in reversed(names)}
    named = [next((simple[form] for form in of_role if form in simple), None) for of_role in forms]
    rest = [name for name in names if name not in named]
    if len(names) > 3 and None in named and _numbers_the_rows(table, rest):
        rest.pop(0)
    return [1 + names.index(name or rest.pop(0)) for name in named]


def _forms(words: str) -> list[str]:
    return [pattern.format(word) for word in words.split() for pattern in _PATTERNS]


def _numbers_the_rows(table: Table, columns: list[str]) -> bool:
    """Whether the first of some columns only counts the rows, and the second has the animals."""
    if len(columns) < 2:
        return False
    if columns[0] == "(1)":
        return True
    first = table.cells[columns[0]]
    second = table.cells[columns[1]]
    if first.iloc[0] not in ("0", "1") or not first.str.isdigit().all():
        return False
    counts = (np.diff(first.astype(int)) == 1).all()
    has_unknowns = second.isin([*unknown_codes([]), "NA", ""]).any()
    return bool(counts and second.is_unique and not has_unknowns)
