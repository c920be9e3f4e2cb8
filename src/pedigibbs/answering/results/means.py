"""The table of predicted means."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pedigibbs.answering.results.effects import expected_given
from pedigibbs.answering.results.summary import margins, shortest_intervals
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.traces import Arrays, pooled, predictor_draws


def normal_means(problem: Problem, flat: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """The rows of `means.csv` from BLUP, given all effects and each mean's standard error."""
    assert problem.means
    mean = problem.means.values(flat)
    sd = np.where(np.isnan(mean), np.nan, sd)
    return _table(problem, mean, sd, mean - margins(sd), mean + margins(sd))


def sampled_means(
    problem: Problem, flat: np.ndarray, covariances: Sequence[np.ndarray], trace: Arrays
) -> pd.DataFrame:
    """The rows of `means.csv` from a fit, given the posterior means of all effects."""
    means = problem.means
    assert means
    draws = np.sort(pooled(trace["means"]).T.astype(float))
    if draws.shape[1] < 2:
        return normal_means(problem, flat, np.full(len(draws), np.nan))
    mean, sd = means.values(flat), draws.std(axis=1, ddof=1)
    table = _table(problem, mean, sd, *shortest_intervals(draws))
    for scale, predictors in predictor_draws(problem, trace):
        of_trait = table[table["trait"] == problem.layout.traits[scale.trait]].dropna()
        for _, rows in of_trait.groupby("name"):
            included = means.effects[rows.index[0]]
            latent = rows["mean"].to_numpy()[:, None] + np.zeros(len(scale.weights))
            parameters = np.tile(predictors.parameters.mean(axis=0), (len(rows), 1))
            cases = scale.predictors(latent, np.zeros(len(rows)), parameters)
            expected = expected_given(problem, covariances, scale, cases, included, rows["sd"])
            table.loc[rows.index, "expected"] = expected
    return table


def _table(problem: Problem, *columns: np.ndarray) -> pd.DataFrame:
    assert problem.means
    names = "mean", "sd", "hdi_low", "hdi_high"
    return problem.means.table.assign(**dict(zip(names, columns, strict=True)))
