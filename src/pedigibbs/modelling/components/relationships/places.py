"""From the positions in the records to places on a grid, and what a grid assumes of them.

A place's label is its number along each direction, as in "3:12". Where fields share one term, the
field comes first, as in "north:3:12".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.modelling.model.assumptions import Assumption, Evidence
from pedigibbs.reading.inputs.column_names import PLACES, has_word_of
from pedigibbs.reading.inputs.tables import Table

_USUAL_SHARE_OF_PLACES = 0.8
"""A place is crowded only beside this share of places that hold no more than the median."""
_LEAST_SHARE_OF_NEIGHBOURS = 0.25
"""Of the gaps between the positions that have records, this share should be of one step."""


class Places(NamedTuple):
    """Each level's `field`, or "" for the only one, and its `numbers`, (levels, directions)."""

    fields: np.ndarray
    numbers: np.ndarray

    @staticmethod
    def of(labels: np.ndarray, directions: int) -> "Places":
        """Parse labels such as "north:3:12", which end in a number for each direction."""
        pieces = [label.rsplit(":", directions) for label in labels]
        fields = [parts[0] if len(parts) > directions else "" for parts in pieces]
        numbers = [parts[-directions:] for parts in pieces]
        return Places(np.array(fields, object), np.array(numbers, int))

    def labels(self) -> np.ndarray:
        """Each level's label, such as "3:12" or "north:3:12"."""
        rows = zip(self.fields, self.numbers.tolist(), strict=True)
        labels = [":".join(map(str, [field, *place] if field else place)) for field, place in rows]
        return np.array(labels, object)

    def origins(self) -> pd.DataFrame:
        """The lowest numbers in each field, with a row for each in their first order."""
        return pd.DataFrame(self.numbers).groupby(self.fields, sort=False).min()

    def lengths(self) -> np.ndarray:
        """The places along each direction of a grid that holds any one of the fields."""
        return (self.numbers - self.origins().loc[self.fields].to_numpy()).max(axis=0) + 1


def refuse_shared_places(table: Table, column: str, places: np.ndarray, fields: np.ndarray) -> None:
    """Refuse two plots of a `column` at one place, and one plot at two."""
    pairs = pd.DataFrame({"field": fields, "plot": table.labels(column), "place": places})
    pairs = pairs.drop_duplicates()
    faults = {"place": "two plots are at the place", "plot": "two places are given for the plot"}
    for kind, fault in faults.items():
        repeated = pairs[(pairs["plot"] != "") & pairs.duplicated(["field", kind], keep=False)]
        if len(repeated):
            first = repeated[repeated[kind] == repeated[kind].iloc[0]]
            raise InputError(
                f"{table.at(first.index.to_numpy())}: {fault} {first[kind].iloc[0]!r}. Correct the "
                "positions. If these are separate fields, name their column as `within`."
            )


def _stacked_fields(evidence: Evidence) -> Iterator[str]:
    """A warning if most places hold several varieties, or levels of what may name the fields."""
    if len(evidence.settings.autoregressive) < 2:
        return
    table, places = evidence.table, evidence.levels
    varieties_differ = any(_mostly_varies(ids, places) for ids in evidence.ids.values())
    sites = {name: table.labels(name) for name in table.unique_columns if has_word_of(name, PLACES)}
    for column, levels in {**sites, **evidence.factors}.items():
        parts_them = varieties_differ and not _is_repeated(evidence, places + ":" + levels)
        if _mostly_varies(levels, places) and (parts_them or has_word_of(column, PLACES)):
            yield (
                f"{table.name}: most places of {evidence.name} hold records of several levels of "
                f"{column!r}, which then share one effect. If those are separate fields, set "
                f'within = "{column}" for this term.'
            )
            return
    if varieties_differ and not any(map(_is_individual, evidence.ids.values())):
        yield (
            f"{table.name}: most places of {evidence.name} hold records of several levels of "
            f"{listing(map(repr, evidence.ids))}, which then share one effect. If those are in "
            "separate fields, name the fields' column as `within` for this term."
        )


def _mostly_varies(levels: np.ndarray, places: np.ndarray) -> bool:
    """Whether at least a third of the places hold several levels. Fields may overlap in part."""
    return bool((pd.Series(levels).groupby(places).nunique() > 1).mean() >= 1 / 3)


def _is_repeated(evidence: Evidence, cells: np.ndarray) -> bool:
    """Whether most records of some trait share their cell with another."""
    of_traits = (pd.Series(cells[np.isfinite(values)]) for values in evidence.values)
    return any(seen.duplicated(keep=False).mean() > 1 / 2 for seen in of_traits)


def _is_individual(ids: np.ndarray) -> bool:
    """Whether each id has one row, as the trees of one plot do."""
    return len(set(ids)) == len(ids)


def _crowded_places(evidence: Evidence) -> Iterator[str]:
    """A place with twice the usual records is likely a slip, or a code for an unknown position."""
    if len(evidence.settings.autoregressive) < 2:
        return
    for values in evidence.values:
        places = evidence.levels[np.isfinite(values)]
        counts = pd.Series(places).value_counts()
        usual = counts.median()
        crowded = counts[counts >= 2 * usual]
        if len(crowded) and (counts <= usual).mean() >= _USUAL_SHARE_OF_PLACES:
            rows = np.flatnonzero(np.isfinite(values) & (evidence.levels == crowded.index[0]))
            yield (
                f"{evidence.table.at(rows)}: {counted(len(rows), 'record')} are at the one place "
                f"{crowded.index[0]!r} of {evidence.name}, where most places have {usual:g}. "
                "Correct their positions. Leave an unknown one blank, and set data.drop_incomplete."
            )
            return


def _distant_neighbours(evidence: Evidence) -> Iterator[str]:
    directions = evidence.settings.autoregressive
    places = Places.of(pd.unique(evidence.levels), len(directions))
    for direction, numbers in zip(directions, places.numbers.T, strict=True):
        used = pd.DataFrame({"field": places.fields, "number": numbers}).drop_duplicates()
        gaps = used.sort_values("number").groupby("field")["number"].diff().dropna()
        if len(gaps) and (gaps == 1).mean() < _LEAST_SHARE_OF_NEIGHBOURS:
            yield (
                f"{evidence.table.name}: neighbours along {direction!r} are mostly "
                f"{gaps.median():g} steps apart, but the correlation of {evidence.name} is that "
                "of one step, and its sign may be unknown. Number the positions in steps of 1."
            )


ASSUMPTIONS = (
    Assumption("The positions are those of one field.", _stacked_fields),
    Assumption("No place stands for unknown positions.", _crowded_places),
    Assumption("Neighbours are one step apart.", _distant_neighbours),
)
