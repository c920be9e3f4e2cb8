"""Tables of breeding values and other effects, under the user's own labels."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.observed import ObservedScale, Predictors
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.sampling.runs.traces import Arrays, predictor_draws


def breeding_values(
    problem: Problem, mean: np.ndarray, sd: np.ndarray, columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The genetic effects, given the mean and the sd of every effect in the user's units.

    Each of the further `columns` is given as (genetic effects, levels).
    """
    frame = problem.labels.frame(("genetic",)).rename(columns={"level": "animal"})
    rows = frame.index.to_numpy()
    first = problem.genetic_part(np.arange(len(mean)))[0, 0] if problem.layout.has_genetic else 0
    further = {name: values.ravel()[rows - first] for name, values in columns.items()}
    frame = frame[["animal", "effect", "trait"]].assign(mean=mean[rows], sd=sd[rows], **further)
    return frame.reset_index(drop=True)


def from_base(
    problem: Problem, table: pd.DataFrame, mean: np.ndarray, centred_sd: np.ndarray
) -> pd.DataFrame:
    """Measure a table of breeding values from the base. `mean` has all effects as fitted."""
    assert problem.base
    rows = problem.labels.frame(("genetic",)).index.to_numpy()
    centred = problem.base.centred(mean)
    return table.assign(mean=centred[rows], sd=centred_sd[rows], sd_without_base=table["sd"])


def expected_records(
    problem: Problem, covariances: Covariances, trace: Arrays, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The record to expect from each genetic effect, or NaN, (effects, levels).

    It is on the observed scale. It averages over the effect's posterior, taken as normal, over all
    other random effects, and over the records' fixed effects. All else is at its posterior mean.
    """
    layout = problem.layout
    genetic = layout.matrices[layout.genetic]
    means = problem.genetic_part(mean)
    deviations = problem.genetic_part(sd)
    expected = np.full(means.shape, np.nan)
    for scale, draws in predictor_draws(problem, trace):
        typical = Predictors(*(_mean_repeated(part, means.shape[1]) for part in draws))
        for row, (name, trait) in enumerate(zip(genetic.names, genetic.traits, strict=True)):
            if trait == scale.trait and name in ("direct", "sire", "maternal"):
                shifted = typical._replace(means=typical.means + means[row][:, None])
                given = [layout.effects(layout.genetic)[row]]
                expected[row] = expected_given(
                    problem, covariances, scale, shifted, given, deviations[row]
                )
    return expected


def expected_given(
    problem: Problem,
    covariances: Sequence[np.ndarray],
    scale: ObservedScale,
    cases: Predictors,
    given: Collection[str],
    sd: ArrayLike,
) -> np.ndarray:
    """The mean record of some `cases`, whose latent means are known to within an `sd`.

    It averages over the residual, and over all random effects but those named as `given`.
    """
    layout = problem.layout
    matrices = layout.in_user_units(covariances)
    for index in layout.terms:
        is_left = ~np.isin(layout.effects(index), list(given))
        matrices[index] = matrices[index] * np.outer(is_left, is_left)
    sizes = [layout.matrices[index].levels for index in layout.residuals]
    total = np.average(list(layout.phenotypic_by_class(matrices).values()), axis=0, weights=sizes)
    return scale.moments(cases, total[scale.trait, scale.trait] + np.square(np.asarray(sd))).mean


def _mean_repeated(draws: np.ndarray, count: int) -> np.ndarray:
    """The mean of some draws, `count` times along the first axis."""
    return np.broadcast_to(draws.mean(axis=0), (count, *draws.shape[1:]))


def other_effects(problem: Problem, mean: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Every effect that is not a breeding value. A level held at zero has mean and sd 0."""
    frame = problem.labels.frame(("fixed", "regression", "group", "random"))
    rows = frame.index.to_numpy()
    return frame.assign(mean=mean[rows], sd=sd[rows]).reset_index(drop=True)


def record_table(problem: Problem, columns: Arrays) -> pd.DataFrame:
    """Each record's line, ids and traits, with further `columns` such as its mean weight."""
    records = problem.records
    traits = problem.config.traits
    ids = {}
    for trait in traits.values():
        column = trait.direct or trait.sire
        if column and column in records.labels:
            labels = records.labels[column]
            ids[column] = np.where(is_stand_in(labels), "", labels)
    values = {f"record.{name}": row for name, row in zip(traits, records.values, strict=True)}
    return pd.DataFrame({"line": records.table.lines, **ids, **values, **columns})
