"""The weight that a predicted mean gives to each level of each fixed factor.

Every level of a column counts alike, whatever its number of records (Searle et al. 1980). Columns
are independent, so a cell of an interaction gets the product of its columns' weights, whether it
has records or not. But a *nested* column, such as the block of a site, shares out the weight of
the level that it lies in.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

WEIGHT = " weight"
"""The heading of the weights. No column of a user's starts with a blank."""


@dataclass(frozen=True)
class ReferenceGrid:
    """The weights, given the levels of the `chosen` columns.

    Each of the `families` is a table of some columns that nesting ties together, with a row for
    each combination that has records. Its weights sum to 1 for each level of the chosen ones.
    """

    chosen: Sequence[str]
    families: list[pd.DataFrame]

    @staticmethod
    def of(
        columns: Mapping[str, np.ndarray], terms: Sequence[Collection[str]], chosen: Sequence[str]
    ) -> "ReferenceGrid":
        """Lay out the grid from the records' `columns`, and the columns of each fixed term."""
        table = pd.DataFrame(columns).drop_duplicates()
        names = list(columns)
        nested = np.zeros((len(names), len(names)), bool)
        for row, column in np.ndindex(nested.shape):
            inner, outer = names[row], names[column]
            if inner != outer and inner not in chosen:
                nested[row, column] = _is_nested(table, terms, inner, outer)
        count, family = connected_components(nested, directed=False)
        families = []
        for number in range(count):
            members = np.flatnonzero(family == number)
            outer_first = members[np.argsort(nested[members].sum(axis=1), kind="stable")]
            others = [names[at] for at in outer_first if names[at] not in chosen]
            given = [names[at] for at in members if names[at] in chosen]
            if others:
                families.append(_shared_out(table, given, others, terms))
        return ReferenceGrid(chosen, families)

    def given_for(self, parts: Collection[str]) -> list[str]:
        """The chosen columns on which the weights of a term's cells depend."""
        tied = {name for family in self._families_of(parts) for name in family.columns}
        return [name for name in self.chosen if name in parts or name in tied]

    def cells(self, parts: Collection[str], levels: pd.DataFrame) -> pd.DataFrame:
        """For each row of some `levels` of `given_for`, the cells of a term with their weights."""
        cells = levels.assign(**{WEIGHT: 1.0})
        for family in self._families_of(parts):
            given = [name for name in family.columns if name in self.chosen]
            kept = [*given, *(name for name in parts if name in family and name not in given)]
            margin = family.groupby(kept, sort=False)[WEIGHT].sum().rename(" share").reset_index()
            cells = cells.merge(margin, on=given) if given else cells.merge(margin, how="cross")
            cells[WEIGHT] *= cells.pop(" share")
        return cells

    def _families_of(self, parts: Collection[str]) -> list[pd.DataFrame]:
        averaged = set(parts) - set(self.chosen)
        return [family for family in self.families if averaged & set(family.columns)]


def _is_nested(
    table: pd.DataFrame, terms: Sequence[Collection[str]], inner: str, outer: str
) -> bool:
    """Whether no term has one column without another, or each of its levels has one of that."""
    in_the_model = all(outer in term for term in terms if inner in term)
    in_the_records = len(table[[inner, outer]].drop_duplicates()) == table[inner].nunique()
    return in_the_model or (in_the_records and table[outer].nunique() > 1)


def _shared_out(
    table: pd.DataFrame, given: list[str], others: list[str], terms: Sequence[Collection[str]]
) -> pd.DataFrame:
    """Split a weight of 1 among the levels of each of some `others` in turn.

    Columns that only ever stand together, as in "site:year", count as one.
    """
    together: dict[tuple[bool, ...], list[str]] = {}
    for name in others:
        together.setdefault(tuple(name in term for term in terms), []).append(name)
    weights = table[given].drop_duplicates() if given else pd.DataFrame(index=[0])
    weights = weights.assign(**{WEIGHT: 1.0})
    outer = list(given)
    for names in together.values():
        cells = table[[*outer, *names]].drop_duplicates()
        weights = weights.merge(cells, on=outer) if outer else weights.merge(cells, how="cross")
        weights[WEIGHT] /= weights.groupby(outer)[WEIGHT].transform("size") if outer else len(cells)
        outer += names
    return weights
