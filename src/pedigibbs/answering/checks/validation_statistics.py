"""The statistics of the LR method, and their standard errors.

The animals that are judged are relatives, and their errors go together, so a regression's own
standard errors would be too small. Ours are the spread of each statistic over data sets that are
simulated on the same design and solved by BLUP.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pedigibbs.modelling.hiding import Fold
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.trees import some_records
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import covariance_draws, family_parameters, pooled

STATISTICS = ("bias", "dispersion", "accuracy_ratio", "predictive_correlation")
WHOLE = 0
"""The position of the fit to all records. Those of the folds follow it."""
_SIMULATIONS = 50
_BLUP_TOLERANCE = 1e-5


class Judged(NamedTuple):
    """What is judged of one trait: each hidden record, and each animal once a fold that hides it.

    Attributes:
        rows: The records.
        folds: The fold of each.
        effects: The position of its animal's effect.
        animals: Among those records, one to stand for each animal in each fold.
        unit: What turns those effects into the user's units.
    """

    trait: int
    rows: np.ndarray
    folds: np.ndarray
    effects: np.ndarray
    animals: np.ndarray
    unit: float


def lr_statistics(
    whole: Problem, traits: Sequence[Judged], means: np.ndarray, records: np.ndarray
) -> np.ndarray:
    """The `STATISTICS` of each trait, (traits, statistics), from the `means`, (fits, effects).

    With p an animal's prediction from partial data and w that from the whole, they are
    mean(p − w), cov(p, w) / var(p), corr(p, w), and the correlation of p with the adjusted records.
    """
    fixed = whole.model.effects_from(means[WHOLE]).fixed
    found = []
    for judged in traits:
        adjusted = _adjusted(whole, judged, records[judged.trait], fixed[judged.trait])
        predicted = means[judged.folds + 1, judged.effects]
        partial = predicted[judged.animals]
        full = means[WHOLE, judged.effects[judged.animals]]
        # Animals without recorded relatives are all alike, and so have no variance.
        with np.errstate(divide="ignore", invalid="ignore"):
            covariance = np.cov(partial, full)
            bias = judged.unit * (partial - full).mean()
            dispersion = covariance[0, 1] / covariance[0, 0]
            accuracy_ratio = np.corrcoef(partial, full)[0, 1]
            predictive_correlation = np.corrcoef(predicted, adjusted)[0, 1]
        found.append([bias, dispersion, accuracy_ratio, predictive_correlation])
    return np.array(found)


def _adjusted(
    whole: Problem, judged: Judged, values: np.ndarray, fixed_effects: np.ndarray
) -> np.ndarray:
    """The judged records of a trait, less their fixed effects and without their weights."""
    fixed = whole.fixed[judged.trait]
    if judged.trait in whole.model.latent_traits:
        adjusted = fixed.residuals(values)[judged.rows]
    else:
        adjusted = (values - fixed.matrix @ fixed_effects)[judged.rows]
    if fixed.design.loadings is not None:
        adjusted /= fixed.design.loadings[judged.rows]
    return adjusted


def working_covariances(whole: Problem, progress: Progress, effects: np.ndarray) -> Covariances:
    """The draws of the covariances, for a linear model of the records.

    A class or a count tells less than its latent value, so its residual variance is raised.
    """
    model = whole.model
    layout = whole.layout
    trace = progress.trace()
    draws = [matrix.astype(float) for matrix in pooled(covariance_draws(model, trace))]
    total = np.diag(layout.phenotypic(layout.in_user_units(draws)).mean(axis=0))
    for trait, family in model.trait_families.items():
        if family.continuous:
            continue
        rows = np.flatnonzero(model.observed[trait])
        predictors = whole.fixed[trait].matrix @ model.effects_from(effects).fixed[trait]
        parameters = family_parameters(trace, trait).mean(axis=(0, 1))
        moments = some_records(family, rows).moments(predictors[rows], total[trait], parameters)
        information = moments.slope**2 / (moments.square - moments.mean**2)
        working_variance = 1 / information.mean()
        for index in layout.residuals:
            draws[index][:, trait, trait] += working_variance - total[trait]
    return tuple(draws)


def standard_errors(
    whole: Problem,
    folds: Sequence[Fold],
    traits: Sequence[Judged],
    draws: list[Covariances],
    positions: Mapping[str, np.ndarray],
) -> np.ndarray:
    """The errors of `lr_statistics`. `draws` has each fit's covariances, the whole's first.

    Relationships with parameters are held at the `positions`.

    One part is from the records, simulated at the posterior means. The other is from each fold's
    own estimate of the covariances. That is found on the real records, since a genetic trend
    magnifies it.
    """
    model = whole.model
    rng = np.random.default_rng(whole.config.sampler.seed)
    of_whole, *of_folds = draws
    covariances = tuple(matrix.mean(axis=0) for matrix in of_whole)
    whole = _at(whole, positions)
    folds = [replace(fold, problem=_at(fold.problem, positions)) for fold in folds]

    def statistics(records: np.ndarray, by_fold: Sequence[Covariances]) -> np.ndarray:
        means = [_blup(whole, records, covariances)]
        for fold, of_fold in zip(folds, by_fold, strict=True):
            means.append(_blup(fold.problem, records[:, ~fold.hidden], of_fold))
        return lr_statistics(whole, traits, np.stack(means), records)

    simulated = []
    for _ in range(_SIMULATIONS):
        records = _simulate(whole, covariances, rng)
        simulated.append(statistics(records, [covariances] * len(folds)))

    perturbed = []
    for _ in range(_SIMULATIONS if model.dimension else 2):  # Known covariances have no spread.
        pairs = zip(folds, of_folds, strict=True)
        by_fold = [_perturbed(covariances, fold, fold_draws, rng) for fold, fold_draws in pairs]
        perturbed.append(statistics(model.records, by_fold))
    return np.hypot(np.std(simulated, axis=0, ddof=1), np.std(perturbed, axis=0, ddof=1))


def _at(problem: Problem, positions: Mapping[str, np.ndarray]) -> Problem:
    return replace(problem, model=problem.model.at(positions)) if positions else problem


def _simulate(whole: Problem, covariances: Covariances, rng: np.random.Generator) -> np.ndarray:
    """Gaussian records on the same design, with all fixed effects at zero."""
    model = whole.model
    random = model.simulate_effects(covariances, rng)
    effects = replace(model.effects_from(np.zeros(model.size)), random=random).flat()
    roots = np.linalg.cholesky(np.moveaxis(model.by_pattern(covariances), -1, 0))
    residuals = roots[model.pattern] @ rng.normal(size=(*model.records.T.shape, 1))
    return (whole.equations.fitted(effects) + residuals[..., 0].T) * model.observed


def _perturbed(
    covariances: Covariances, fold: Fold, draws: Covariances, rng: np.random.Generator
) -> Covariances:
    """Covariances that are off by as much of a fold's uncertainty as its hidden records remove.

    What records tell of a variance grows about as their pairs do.
    """
    kept_share = (~fold.hidden).mean()
    step = np.sqrt(1 - kept_share**2)
    draw = rng.integers(len(draws[0]))
    perturbed = []
    for covariance, matrix in zip(covariances, draws, strict=True):
        mean = matrix.mean(axis=0)
        moved = mean + step * (matrix[draw] - mean)
        change = np.linalg.cholesky(moved) @ np.linalg.inv(np.linalg.cholesky(mean))
        perturbed.append(change @ covariance @ change.T)
    return tuple(perturbed)


def _blup(problem: Problem, records: np.ndarray, covariances: Covariances) -> np.ndarray:
    equations = replace(problem.equations, model=replace(problem.model, records=records))
    return equations.solve(Variation(covariances), tolerance=_BLUP_TOLERANCE)[0]
