"""Predictive densities by refitting, for models whose effects cannot be integrated out.

Each fold traces the linear predictors of its hidden records. A record's density is averaged over
those draws, one trait after another, each given the latent values of the earlier ones.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from pedigibbs.answering.checks.loo import log_units
from pedigibbs.modelling.hiding import Fold, hide, plain
from pedigibbs.modelling.model.family import Latent
from pedigibbs.modelling.model.model import RESIDUALS, Model
from pedigibbs.modelling.model.predictor import Partner
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.trees import some_records
from pedigibbs.sampling.runs.together import fit_all
from pedigibbs.sampling.runs.traces import (
    Arrays,
    at_draw,
    covariance_draws,
    family_parameters,
    pooled,
    traced_by,
)

_SAMPLES = 4000
_FEWEST_SAMPLES = 400
_MOST_TRACED_VALUES = 50_000_000
_RECORDS_AT_ONCE = 200


def k_fold(problem: Problem, fold_of: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """Each record's log predictive density in the user's units, or NaN, and the highest R-hat.

    `fold_of` numbers each record's fold from 0. Each chain of a refit runs for about `rounds`.
    """
    settings = problem.config.sampler
    samples = np.clip(_MOST_TRACED_VALUES // problem.model.records.size, _FEWEST_SAMPLES, _SAMPLES)
    thin = math.ceil(rounds * settings.chains / max(samples, settings.chains))
    whole = plain(problem)
    config = whole.config.with_keys("sampler", draws=math.ceil(rounds / thin), thin=thin)
    whole = replace(whole, config=config)
    count = fold_of.max() + 1
    folds = [hide(whole, fold_of == index, f"fold {index + 1}") for index in range(count)]
    most = np.bincount(fold_of).max()
    fits = fit_all([_tracing(fold, most) for fold in folds], effects=False)

    densities = np.full(len(fold_of), np.nan)
    rng = np.random.default_rng(settings.seed)
    for fold, (_, progress, _) in zip(folds, fits, strict=True):
        trace = pooled(progress.trace())
        rows = np.flatnonzero(fold.hidden)
        # The hidden records' predictors follow the problem's own functionals.
        traced = trace["functionals"][:, whole.functionals.basis.shape[0] :]
        predictors = traced.reshape(-1, len(problem.model.records), most)[..., : len(rows)]
        found = log_densities(whole.model, rows, predictors, trace, rng)
        densities[rows] = np.where(fold.predictable(), found, np.nan)
    return densities + log_units(problem), max(verdict.rhat for *_, verdict in fits)


def _tracing(fold: Fold, most: int) -> Problem:
    """A fold's problem that also traces the hidden records' predictors, in `most` rows a trait."""
    padded = sp.eye_array(most, fold.hidden.sum())
    rows = sp.vstack([padded @ design for design in fold.designs()])
    return replace(fold.problem, functionals=fold.problem.functionals.with_rows(rows))


def log_densities(
    model: Model,
    rows: np.ndarray,
    predictors: np.ndarray,
    trace: Arrays,
    rng: np.random.Generator,
    samples: int = _SAMPLES,
) -> np.ndarray:
    """The log predictive densities of some records, in the model's units.

    `trace` is pooled, and `predictors` are (draws, traits, rows). Draws are repeated until there
    are so many `samples` of the latent values.
    """
    draws = np.tile(np.arange(len(predictors)), math.ceil(samples / len(predictors)))
    trace = at_draw(trace | {"functionals": trace["functionals"][:, :0]}, draws)
    residuals = covariance_draws(model, trace)[len(model.terms) :]
    found = np.zeros(len(rows))
    for pattern in np.unique(model.pattern[rows]):
        traits = np.flatnonzero(model.patterns[:, pattern])
        covariances = residuals[model.pattern_class[pattern]]
        root = np.linalg.cholesky(covariances[:, traits][..., traits])
        alike = np.flatnonzero(model.pattern[rows] == pattern)
        for some in np.array_split(alike, math.ceil(len(alike) / _RECORDS_AT_ONCE)):
            means = predictors[..., some][draws]
            logs = _log_weights(model, rows[some], traits, means, root, trace, rng)
            found[some] = logsumexp(logs, axis=0) - np.log(len(draws))
    return found


def _log_weights(
    model: Model,
    rows: np.ndarray,
    traits: np.ndarray,
    means: np.ndarray,
    root: np.ndarray,
    trace: Arrays,
    rng: np.random.Generator,
) -> np.ndarray:
    """Log weights, (draws, records), for records of the same `traits`, whose R has this `root`.

    `means` has the predictors of all the model's traits.
    """
    marginal = model.residuals.law(traced_by(trace, RESIDUALS))
    whitened = np.zeros(means[:, traits].shape)
    total = np.zeros(means[:, 0].shape)
    for place, trait in enumerate(traits.tolist()):
        law, widening = marginal.given(whitened[:, :place])
        family = some_records(model.trait_families[trait], rows)
        spread: np.ndarray | float = 1.0
        if (second := model.second_of(trait)) is not None:
            predictor = model.second_predictor(second)
            family = family.given(Partner(predictor, means[:, second]))
            spread = predictor.spread_of_first(means[:, second])
        mean = means[:, trait] + spread * (root[:, place, :, None] * whitened).sum(axis=1)
        scale = spread * root[:, place, place, None] * widening
        latent = Latent(mean, scale, law, family_parameters(trace, trait))
        log_weight, standardized = family.weigh(latent, rng)
        total += log_weight
        whitened[:, place] = standardized * widening
    return total
