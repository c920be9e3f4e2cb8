"""What a component takes for granted in the records, and what it is given to test that."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pedigibbs.reading.inputs.named_columns import NamedColumns


@dataclass(frozen=True)
class Evidence:
    """The rows of the records on which a component acts. Every array ends with their axis.

    Attributes:
        name, settings: The trait's or the term's name and table in the config.
        values: The traits that have the component, with NaN where missing, (traits, rows).
        levels: For a term, each row's level.
        ids: The columns that say whose genes a record shows, such as the animal or the variety.
        factors: The other fixed and random factors.
        variance_factors: The factors whose levels each have a residual variance.
        inbreeding: Each row's coefficient, if its level is an animal of the pedigree, and else 0.
        fits_inbreeding: Whether all these traits have inbreeding as a covariate.
    """

    name: str
    settings: Any
    table: NamedColumns
    values: np.ndarray
    levels: np.ndarray
    ids: Mapping[str, np.ndarray]
    factors: Mapping[str, np.ndarray]
    variance_factors: Mapping[str, np.ndarray]
    inbreeding: np.ndarray
    fits_inbreeding: bool


class Assumption(NamedTuple):
    """A `statement` in the user's words, and its test.

    `doubts` gives a warning for each sign that it is false. Where no result could be right, it
    raises an `InputError` instead.
    """

    statement: str
    doubts: Callable[[Evidence], Iterable[str]]
