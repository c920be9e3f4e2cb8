"""Covariates as a config writes them: "age^2", "log(dim)" or "factor(sex):legendre(dim,3)"."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from pedigibbs.errors import InputError, suggestion
from pedigibbs.reading.config.traits import split_power
from pedigibbs.reading.inputs.tables import sorted_levels

_FUNCTIONS = ("log", "sqrt", "legendre", "factor", "inbreeding")
_HIGHEST_DEGREE = 20
_COLON_OUTSIDE_BRACKETS = re.compile(r":(?![^(]*\))")


class Part(NamedTuple):
    """One multiplicand of a covariate: a column, or a function of one, to some power.

    `degree` belongs to `legendre`, and `level` to `factor`.
    """

    function: str
    column: str
    power: int = 1
    degree: int = 0
    level: str = ""

    @property
    def is_numeric(self) -> bool:
        return self.function not in ("factor", "inbreeding")

    def __str__(self) -> str:
        inner = f"{self.column},{self.degree}" if self.degree else self.column
        base = f"{self.function}({inner})" if self.function else inner
        return f"{base}^{self.power}" if self.power > 1 else base


def parse(text: str, columns: Container[str]) -> list[Part]:
    """The parts of a product. A text that is the very name of a column means that column."""
    base, power = split_power(text)
    if base in columns:
        return [Part("", base, power)]
    return [_parse_part(piece, columns) for piece in _COLON_OUTSIDE_BRACKETS.split(text)]


def _parse_part(piece: str, columns: Container[str]) -> Part:
    base, power = split_power(piece.strip())
    call = re.fullmatch(r"(\w+)\((.+)\)", base)
    if base in columns or not call:
        return Part("", base, power)
    function = call[1]
    arguments = call[2].strip()
    if function not in _FUNCTIONS:
        raise InputError(
            f"{function!r} is no column and no function. {suggestion(function, _FUNCTIONS)}"
        )
    if function != "legendre":
        return Part(function, arguments, power)
    column, _, degree = map(str.strip, arguments.rpartition(","))
    if not (column and degree.isdecimal() and 1 <= int(degree) <= _HIGHEST_DEGREE):
        raise InputError(
            f"write {piece!r} as legendre(column,degree), with a degree of 1 to {_HIGHEST_DEGREE}."
        )
    return Part(function, column, power, int(degree))


class Regressor(NamedTuple):
    """One column of a design. `legendre` gives one for each degree, and `factor` for each level."""

    name: str
    level: str
    parts: tuple[Part, ...]


@dataclass(frozen=True)
class Covariates:
    """The columns that covariates are made of, with NaN or "" where a value is missing.

    Attributes:
        formulas: The parts of each covariate of the config.
        inbreeding: Under an id column, the inbreeding of each record's animal.
        ranges: The lowest and highest value of each numeric column.
    """

    formulas: Mapping[str, list[Part]]
    numbers: Mapping[str, np.ndarray]
    labels: Mapping[str, np.ndarray]
    inbreeding: Mapping[str, np.ndarray]
    ranges: Mapping[str, tuple[float, float]]

    def regressors(self, text: str, rows: np.ndarray) -> list[Regressor]:
        """The columns of a covariate, given a mask of the records that use it."""

        def choices(part: Part) -> list[Part]:
            if part.function == "factor":
                _, levels = sorted_levels(self.labels[part.column][rows])
                return [part._replace(level=level) for level in levels]
            if part.degree:
                return [part._replace(degree=degree) for degree in range(1, part.degree + 1)]
            return [part]

        formula = self.formulas[text]
        has_degrees = any(part.degree for part in formula)
        found = []
        for parts in product(*map(choices, formula)):
            name = ":".join(map(str, parts)) if has_degrees else text
            level = ":".join(part.level for part in parts if part.level)
            found.append(Regressor(name, level, parts))
        return sorted(found, key=lambda regressor: [part.degree for part in regressor.parts])

    def values(self, regressor: Regressor) -> np.ndarray:
        """The value of a regressor on each record, or NaN."""
        with np.errstate(all="ignore"):
            return np.prod([self._value(part) ** part.power for part in regressor.parts], axis=0)

    def _value(self, part: Part) -> np.ndarray:
        if part.function == "factor":
            labels = self.labels[part.column]
            return np.where(labels == "", np.nan, labels == part.level)
        if part.function == "inbreeding":
            return self.inbreeding[part.column]
        values = self.numbers[part.column]
        if part.function == "legendre":
            low, high = self.ranges[part.column]
            # On [−1, 1], √(2k + 1) Pₖ has a mean square of 1.
            standardized = (2 * values - low - high) / (high - low or 1)
            return np.sqrt(2 * part.degree + 1) * eval_legendre(part.degree, standardized)
        return getattr(np, part.function)(values) if part.function else values

    def along(self, part: Part) -> np.ndarray:
        """The values of the column under a part that is no factor."""
        return (self.numbers if part.is_numeric else self.inbreeding)[part.column]

    def at(self, rows: np.ndarray) -> "Covariates":
        """The covariates of the records at some positions."""
        numbers = {name: column[rows] for name, column in self.numbers.items()}
        labels = {name: column[rows] for name, column in self.labels.items()}
        inbreeding = {name: column[rows] for name, column in self.inbreeding.items()}
        return replace(self, numbers=numbers, labels=labels, inbreeding=inbreeding)

    def averaged(self, rows: np.ndarray) -> "Covariates":
        """One record, whose numeric columns are at their averages over a mask of records."""

        def averages(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            known = {name: values[rows & np.isfinite(values)] for name, values in columns.items()}
            return {name: one.mean(keepdims=True) for name, one in known.items() if len(one)}

        numbers, inbreeding = averages(self.numbers), averages(self.inbreeding)
        return replace(self, numbers=numbers, labels={}, inbreeding=inbreeding)

    def held_at(self, part: Part, value: float, rows: np.ndarray) -> "Covariates":
        """Some records, as if the column under a part had one value on all of them."""
        some = self.at(rows)
        held = {part.column: np.full(len(rows), value)}
        if part.is_numeric:
            return replace(some, numbers={**some.numbers, **held})
        return replace(some, inbreeding={**some.inbreeding, **held})
