"""What the name of a column of records says of its levels."""

import re

from pedigibbs.reading.inputs.tables import simple_name

_ENDINGS = ("", "id", "no", "nr", "num", "number", "name", "code")


def _forms(words: str) -> frozenset[str]:
    return frozenset(word + ending for word in words.split() for ending in _ENDINGS)


GROUPS = _forms(
    """family fam line inbred variety cultivar genotype geno gid clone hybrid entry accession
    germplasm strain cross provenance population taxa species sire father dam mother"""
)
"""Ids that have many records by design, each of another individual."""
INDIVIDUALS = _forms(
    """id individual ind subject animal cow ewe sow hen fish bird tree plant ramet vine plot pot
    unit obsunit observationunit tag ring"""
)
"""Things that can be measured more than once."""
PLACES = _forms(
    """site location loc environment env trial study experiment field farm station nursery country
    region"""
)
"""Levels of which a plot or a plant has only one."""
OCCASIONS = _forms(
    """trait variable character measure measurement age time timepoint day week month date stage
    parity lactation harvest cut visit"""
)
"""Levels at which the same individuals are usually measured."""


def is_among(column: str, names: frozenset[str]) -> bool:
    """Whether a column has one of some names, whatever its case and punctuation."""
    return simple_name(column) in names


def has_word_of(column: str, names: frozenset[str]) -> bool:
    """Whether a column's name, or a word in it, is one of some names, as in "age_years"."""
    return is_among(column, names) or bool(set(re.findall(r"[a-z]+", column.lower())) & names)
