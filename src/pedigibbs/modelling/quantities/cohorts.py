"""Which cohort each animal belongs to, and the measures of response that their means give."""

import numpy as np
import pandas as pd

from pedigibbs.errors import SettingError, counted
from pedigibbs.messages import Note
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config

RESPONSE_MEASURES = ("response", "slope_through_origin", "response_intercept", "response_slope")
_MOST_COHORTS = 1000
_KEY = ("response", "cohort")


def cohort_name(effect: str, cohort: float) -> str:
    """The name of a cohort's mean, as in "cohort_mean(direct.weight)[1990]"."""
    return f"cohort_mean({effect})[{cohort:.12g}]"


def response_weights(time: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The weights of the `RESPONSE_MEASURES` on the cohort means, (measures, cohorts).

    These are the measures of Sorensen et al. (1994). Regressions are over animals.
    """
    total = np.zeros(len(time))
    total[[0, -1]] = -1, 1
    mean = counts @ time / counts.sum()
    slope = counts * (time - mean) / (counts @ (time - mean) ** 2)
    through_origin = counts * time / (counts @ time**2)
    intercept = counts / counts.sum() - mean * slope
    return np.stack([total, through_origin, intercept, slope])


def read_cohorts(
    config: Config, column: str, records: Records, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The position and cohort of each animal that has one, or of each record's sire."""
    if records.pedigree is None:
        raise SettingError(_KEY, "response to selection needs a genetic effect.")
    file = records.pedigree_file
    found = pd.Series(dtype=float)
    if file and column in file.table:
        born = pd.Series(file.table.numbers(column, records.subset.codes), file.animals)
        found = born.dropna().groupby(level=0).min()
    if column in records.subset or not len(found):
        ids, is_direct = _id_column(config, records)
        cohorts = records.subset.amounts(column)
        recorded = pd.Series(cohorts, records.subset.labels(ids)).dropna()
        if is_direct:
            found = found.combine_first(_earliest(recorded, notes))
        elif not len(found):
            found = recorded

    animals = records.pedigree.find(found.index.to_numpy(object))
    cohort = found.to_numpy(float)[animals >= 0]
    count = len(np.unique(cohort))
    if not 2 <= count <= _MOST_COHORTS:
        cause = f"{column!r} gives {counted(count, 'cohort')}; 2 to {_MOST_COHORTS:,} are needed."
        raise SettingError(_KEY, cause)
    return animals[animals >= 0], cohort


def _id_column(config: Config, records: Records) -> tuple[str, bool]:
    """The column of the recorded animals, or else one of their parents, and which it is."""
    traits = config.traits.values()
    direct = [trait.direct for trait in traits if trait.direct and trait.direct in records.labels]
    others = [name for trait in traits for name in trait.genetic.values() if name in records.labels]
    if not others:
        cause = "where records have several members, the cohort must be a column of the pedigree."
        raise SettingError(_KEY, cause)
    return (direct or others)[0], bool(direct)


def _earliest(recorded: pd.Series, notes: list[str]) -> pd.Series:
    by_animal = recorded.groupby(level=0)
    if several := int((by_animal.min() < by_animal.max()).sum()):
        animals = counted(several, "animal")
        notes.append(Note(f"{animals} with records in several cohorts count in the earliest."))
    return by_animal.min()
