"""Interactions as R has them: `a*b` for a, b and a:b, and main effects that come first.

An interaction has an effect for every cell. Those that its main effects already account for are
held at 0, and these are the cells at the first level of some factor, as far as the data have them.
"""

import re
from collections.abc import Container, Mapping, Sequence
from itertools import combinations
from typing import TypeVar

import numpy as np
import scipy.linalg

from pedigibbs.errors import InputError
from pedigibbs.modelling.records.covariates import Part, Regressor
from pedigibbs.reading.config.traits import SECOND_PREDICTORS, Terms
from pedigibbs.reading.inputs.tables import Table, sorted_levels

AnyTerms = TypeVar("AnyTerms", bound=Terms)

_MOST_MULTIPLIED = 6
_MOST_MAIN_EFFECTS = 500
"""Beyond so many levels, the cells alone are fitted, since their equations are diagonal."""
_PREFERENCE = 30.0
"""How much rather a cell is held, for each of its factors that is at its first level."""
_ROUNDING = 1e-6
_FACTOR = re.compile(r"factor\(([^():]+)\)")


def with_products_expanded(terms: AnyTerms, columns: Container[str]) -> AnyTerms:
    """Write out each `*` in some terms. A factor that multiplies covariates becomes fixed too."""
    fixed = _expanded(terms.fixed, columns)
    covariates = []
    for text in _expanded(terms.covariates, columns):
        if text not in terms.covariates and (factor := _FACTOR.fullmatch(text)):
            fixed += [factor[1].strip()]
        else:
            covariates.append(text)
    changes: dict[str, object] = {
        "fixed": list(dict.fromkeys(fixed)),
        "covariates": covariates,
        "random": _expanded(terms.random, columns),
    }
    for key in SECOND_PREDICTORS:
        if second := getattr(terms, key, None):
            changes[key] = with_products_expanded(second, columns)
    return terms.model_copy(update=changes)


def _expanded(texts: Sequence[str], columns: Container[str]) -> list[str]:
    found = []
    for text in texts:
        parts = [text] if text in columns else [part.strip() for part in text.split("*")]
        if len(parts) == 1 or not all(parts):
            found.append(text)
            continue
        if len(parts) > _MOST_MULTIPLIED:
            raise InputError(f"{text[:80]!r} multiplies over {_MOST_MULTIPLIED} columns.")
        for size in range(1, len(parts) + 1):
            found += [":".join(some) for some in combinations(parts, size)]
    return list(dict.fromkeys(found))


def reference_cells(codes: Mapping[str, np.ndarray], table: Table, rows: np.ndarray) -> np.ndarray:
    """The columns of X that interactions hold at 0.

    `codes` has, for each factor, the column of each of some `rows` of the table.
    """
    held = [np.arange(0)]
    parts = {factor: set(table.parts(factor)) for factor in codes}
    for factor, part in parts.items():
        margins = [codes[other] for other in codes if parts[other] < part]
        if not margins or sum(len(np.unique(code)) for code in margins) > _MOST_MAIN_EFFECTS:
            continue
        cells, firsts = np.unique(codes[factor], return_index=True)
        design = np.vstack([code[firsts] == np.unique(code)[:, None] for code in margins])
        at_first_level = sum(sorted_levels(table.labels(one)[rows])[0][firsts] == 0 for one in part)
        weights = _PREFERENCE**at_first_level
        triangle, order = scipy.linalg.qr(design * weights, mode="r", pivoting=True)
        rank = (np.abs(triangle.diagonal()) > _ROUNDING).sum()
        held.append(cells[order[:rank]])
    return np.concatenate(held)


def reference_slopes(regressors: Sequence[Regressor]) -> np.ndarray:
    """A mask of the regressors at a factor's first level, where they stand without it as well."""

    def term(parts: Sequence[Part]) -> frozenset[Part]:
        return frozenset(part._replace(level="") for part in parts)

    terms = {term(regressor.parts) for regressor in regressors}
    first_levels: dict[str, str] = {}
    held = np.zeros(len(regressors), bool)
    for index, regressor in enumerate(regressors):
        for part in regressor.parts:
            if part.function == "factor":
                is_first = first_levels.setdefault(part.column, part.level) == part.level
                others = [other for other in regressor.parts if other != part]
                held[index] |= is_first and term(others) in terms
    return held
