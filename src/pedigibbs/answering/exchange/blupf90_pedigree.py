"""The pedigree of a parameter file, with its unknown-parent groups and its inbreeding."""

import re
from typing import Any

import numpy as np

from pedigibbs.answering.exchange.blupf90_effects import RandomGroup, Section
from pedigibbs.answering.exchange.keywords import Entry
from pedigibbs.answering.exchange.setups import (
    Setup,
    data_file,
    fortran_number,
    parents_without_rows,
)
from pedigibbs.errors import counted
from pedigibbs.messages import Note
from pedigibbs.reading.config import Data, Format
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.pedigrees.groups import dated_by_offspring
from pedigibbs.reading.pedigrees.reading import PedigreeFile, read_pedigree

_TO_IGNORE = "Set data.ignore_inbreeding = true to do the same."
_ROUNDING = 1e-4
"""The difference between two coefficients of inbreeding that four decimals can explain."""
_GROUP_FIELDS = {"yob": [5], "group": [6], "group_unisex": [6], "group_sex": [6, 7]}
"""For each UPG_TYPE, the numbers under FILE_POS that give its fields, counted from 1."""
_DEFAULT_DEPTH = 3


def add_pedigree(group: RandomGroup, setup: Setup) -> None:
    """Add the keys of `data` for a genetic effect's pedigree, and any `genetic_groups`."""
    section = group.section
    data = setup.tables["data"]
    if "pedigree" in data:
        raise section.entry.fault("a second effect with a pedigree of its own is not supported.")
    positions = _positions(section)
    data |= {
        "pedigree": section.detail("FILE").file(),
        "pedigree_columns": positions[:3],
        "pedigree_format": {"header": False},
    }
    if group.kind == "sire":
        data["pedigree_rule"] = "sire_maternal_grandsire"
    if "RANDOM_TYPE" in section.details:
        kind = section.details["RANDOM_TYPE"].word()
        groups = _named(parents_without_rows(data)) if "upg" in kind else {}
        if kind != "add_an_upginb":
            setup.notes.append(_inbreeding_note(f"BLUPF90's {kind} ignores it."))
    else:
        groups = _groups(section, positions, setup) if "UPG_TYPE" in section.details else {}
        _inbreeding(section.details.get("INBREEDING"), setup)
        setup.notes += _unused(section, groups)
    if groups:
        setup.tables["genetic_groups"] = groups
        fact = (
            "Genetic groups that are confounded with the mean are set to zero, the first one "
            "first. Breeding values may thus differ from BLUPF90's by a constant."
        )
        setup.notes.append(Note(fact))


def _inbreeding_note(contrast: str) -> Note:
    return Note(f"A⁻¹ allows for inbreeding here. {contrast} {_TO_IGNORE}")


def _positions(section: Section) -> list[int]:
    """The fields of animal, sire, dam, alternate dam, year of birth and two group codes, or 0."""
    entry = section.details.get("FILE_POS")
    given = entry.integers(least=3) if entry else [1, 2, 3]
    positions = [*given, 0, 0, 0, 0]
    animal, sire, dam, alternate_dam = positions[:4]
    if entry and (alternate_dam or not (animal and sire and dam)):
        raise entry.fault(
            "an alternate dam, or a pedigree without both parents' fields, is not supported."
        )
    return positions


def _named(names: list[str]) -> dict[str, Any]:
    return {"names": names} if names else {}


def _groups(section: Section, positions: list[int], setup: Setup) -> dict[str, Any]:
    """The `genetic_groups` table for a UPG_TYPE."""
    entry = section.details["UPG_TYPE"]
    kind = entry.word()
    if kind.startswith("in_ped"):
        unlisted = parents_without_rows(setup.tables["data"])
        negative = [name for name in unlisted if re.fullmatch(r"-\d+", name)]
        names = sorted(negative, key=int, reverse=True)
        if not names:
            setup.notes.append(
                f"UPG_TYPE on line {entry.line} finds no negative parent, so there are no groups."
            )
        return _named(names)
    fields = _GROUP_FIELDS.get(kind)
    if fields is None:
        raise entry.fault(
            f"the type {kind} is not supported. "
            "Use yob, in_pedigrees, group, group_unisex or group_sex."
        )
    for field in fields:
        if not positions[field - 1]:
            raise entry.fault(
                f"{kind} needs a field of the pedigree as number {field} of FILE_POS."
            )
    by = list(dict.fromkeys(str(positions[field - 1]) for field in fields))
    if kind == "yob":
        return _by_year(entry, by[0], _generation_interval(section), setup)
    return {"by": by} if kind == "group_unisex" else {"by": by, "by_sex": True}


def _generation_interval(section: Section) -> float | None:
    """The average under GEN_INT, by which RENUMF90 dates a parent that has no row."""
    entry = section.details.get("GEN_INT")
    if entry is None:
        return None
    intervals = [fortran_number(word) for word in entry.words]
    if len(intervals) != 3 or None in intervals or (intervals[1] or 0) <= 0:
        raise entry.fault("expected the least, the average and the longest generation interval.")
    return intervals[1]


def _by_year(entry: Entry, column: str, interval: float | None, setup: Setup) -> dict[str, Any]:
    """Groups cut at the listed years, less those in which no parent is unknown."""
    words = entry.words[1:]
    breaks = [year for year in map(fortran_number, words) if year is not None]
    if not breaks or len(breaks) < len(words) or breaks != sorted(set(breaks)):
        raise entry.fault(
            "expected the years that separate the groups, in rising order, on the line under yob."
        )
    file = read_pedigree(Data.model_validate(setup.tables["data"]), [])
    parents_have_rows = np.isin(file.pedigree.parents_of(file.animals), file.animals).all(axis=0)
    rows = np.flatnonzero(~parents_have_rows)
    years = file.table.numbers(column)[rows]
    undated = rows[~(years > 0)]
    if len(undated):
        raise entry.fault(
            f"{file.table.at(undated)}: the year of birth is missing for "
            f"{counted(len(undated), 'animal')} with an unknown parent. "
            "RENUMF90 would guess it. Fill it in."
        )
    dating = {}
    if interval and len(file.pedigree) > len(set(file.animals)):
        dating = {"generation_interval": interval}
        years = _years_with_unknown_parents(file, column, interval)
    groups = np.unique(np.searchsorted(breaks, years, side="right"))
    kept = [breaks[group - 1] for group in groups[1:]]
    setup.notes.append(
        "An unknown parent's group follows from its offspring's year of birth, and each listed "
        f"year starts a group. That gives {counted(len(kept) + 1, 'group')} with descendants: "
        "check them against RENUMF90's own count."
    )
    return {"by": [column], "breaks": kept, **dating} if kept else {}


def _years_with_unknown_parents(file: PedigreeFile, column: str, interval: float) -> np.ndarray:
    """The years of birth of the animals that lack a parent, those without a row included."""
    pedigree = file.pedigree
    years = np.full(pedigree.parents.shape, np.nan)
    years[:, pedigree.find(file.animals)] = file.table.numbers(column)
    return dated_by_offspring(pedigree, years, interval)[pedigree.parents < 0]


def _inbreeding(entry: Entry | None, setup: Setup) -> None:
    if entry is None:
        setup.notes.append(_inbreeding_note("Older versions of RENUMF90 ignore it."))
    elif entry.word().startswith("no"):
        setup.tables["data"]["ignore_inbreeding"] = True
    elif entry.word() == "file":
        setup.notes.append(_compare_inbreeding(entry, setup))
    elif not entry.word().startswith("ped"):
        raise entry.fault(
            f"{entry.word()} is not supported. List each selfed generation in the pedigree instead."
        )


def _compare_inbreeding(entry: Entry, setup: Setup) -> str:
    """A message on whether a file's coefficients differ from the pedigree's, which are used."""
    if len(entry.words) < 2:
        raise entry.fault("the name of the file is missing.")
    name = " ".join(entry.words[1:])
    path = data_file(name, entry.path, entry.row_lines[-1])
    table = read_table(path, "pedigree", Format(header=False), header_words=[], notes=[])
    if len(table.cells.columns) < 2:
        raise entry.fault(f"{name} needs an animal and its coefficient on each line.")
    pedigree = read_pedigree(Data.model_validate(setup.tables["data"]), []).pedigree
    animals = table.labels("1")
    given = table.numbers("2")
    positions = pedigree.find(animals)
    differences = np.nan_to_num(np.abs(given - pedigree.inbreeding[positions]))
    differences[positions < 0] = np.inf
    count = int((differences > _ROUNDING).sum())
    if not count:
        return Note(f"The coefficients of inbreeding in {name} agree with the pedigree's.")
    worst = int(differences.argmax())
    if positions[worst] < 0:
        ours = "is not in the pedigree"
    else:
        ours = f"{pedigree.inbreeding[positions[worst]]:g} here"
    return (
        f"INBREEDING on line {entry.line} is not honoured: coefficients always come from the "
        f"pedigree, and those of {counted(count, 'animal')} in {name} differ. "
        f"On its line {table.lines[worst]}, {animals[worst]} has {given[worst]:g}, but {ours}. "
        "Solutions will differ from BLUPF90's."
    )


def _unused(section: Section, groups: dict[str, Any]) -> list[str]:
    """Notes on the keywords of a pedigree that have no part in the config."""
    details = section.details
    facts = []
    depth = details["PED_DEPTH"].integers()[0] if "PED_DEPTH" in details else _DEFAULT_DEPTH
    if depth:
        facts.append(
            f"RENUMF90 keeps {depth} generations behind the recorded animals (PED_DEPTH). "
            "Here the whole pedigree is used."
        )
    if "generation_interval" in groups:
        facts.append(
            "A parent without a row is dated GEN_INT's average before its first offspring."
        )
    elif "GEN_INT" in details:
        facts.append(
            "GEN_INT was not needed: no group depends on the age of a parent without a row."
        )
    if "REC_SEX" in details:
        facts.append("REC_SEX only guides RENUMF90's own checks, and was not used.")
    return [Note(fact) for fact in facts]
