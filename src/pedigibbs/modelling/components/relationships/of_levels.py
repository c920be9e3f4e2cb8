"""Kinds of relationship among the levels of any column: by their markers, or as a product."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from pedigibbs.errors import counted
from pedigibbs.modelling.model.assumptions import Assumption, Evidence
from pedigibbs.modelling.model.relationship import Kind
from pedigibbs.registry import Keys

_FEWEST_LEVELS = 5


def _few_levels(evidence: Evidence) -> Iterator[str]:
    if (count := len(np.unique(evidence.levels))) < _FEWEST_LEVELS:
        yield (
            f"{evidence.name} has records on only {counted(count, 'level')}, which say little of "
            "its variance. Consider a fixed factor."
        )


_ENOUGH_LEVELS = Assumption("Enough levels have records to show a variance.", _few_levels)


class ByMarkers(Kind):
    """G among a column's levels, from their own allele frequencies."""

    title: ClassVar[str] = "genomic relationships"
    keys: ClassVar[Keys] = Keys(optional=("genotypes", "column"))
    makes_levels: ClassVar[bool] = True
    assumes: ClassVar[tuple[Assumption, ...]] = (_ENOUGH_LEVELS,)


class Product(Kind):
    """Two levels of crossed columns are related by the product of their parts' relationships."""

    title: ClassVar[str] = "a product of relationships"
    makes_levels: ClassVar[bool] = True
    assumes: ClassVar[tuple[Assumption, ...]] = (_ENOUGH_LEVELS,)
