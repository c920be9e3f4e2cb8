"""Posterior predictive checks and residuals, as `checks.json` holds them, at a bounded size.

A record's quantile residual (Dunn and Smyth 1996) is the normal score of its place in the
distribution that one draw of all effects gives it. Under the model, those of a draw are independent
and standard normal in every family, and unrelated to that draw's predictions. Residuals from
posterior means are neither.
"""

from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pedigibbs.modelling.model.family import Latent
from pedigibbs.modelling.model.model import RESIDUALS
from pedigibbs.modelling.model.predictor import Partner
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.numerics.trees import some_records
from pedigibbs.sampling.runs.joint_draws import JointDraw
from pedigibbs.sampling.runs.traces import family_parameters, traced_by

DRAWS = 100
_BINS = 24
_MARGIN = 0.1
"""The histogram reaches past the records by this share of their range."""
_GROUPS = 10
_POINTS = 300
_EXTREMES = 10
_SURPRISES = 10
_BAND = (0.025, 0.975)
_SURPRISING = 0.05
_MOST_PULL = 0.85
"""A residual's posterior variance is taken to be at most this, so that 1 less it stays large."""
_TINY = 1e-300


def predictive_checks(
    problem: Problem, draws: Iterable[JointDraw], means: np.ndarray
) -> dict[str, Any]:
    """For each trait a histogram, test statistics and residuals, and the most surprising records.

    `means` are the posterior means of the effects, which the run knows better than these draws do.
    """
    rng = np.random.default_rng(problem.config.sampler.seed)
    equations = problem.equations
    fitted = equations.on_values(means)
    families = enumerate(problem.model.families)
    traits = [_Trait(problem, index, fitted) for index, family in families if family.has_records]
    for draw in draws:
        predictors = equations.on_values(draw.effects)
        for trait in traits:
            trait.add(draw, predictors, rng)
    surprises = [row for trait in traits for row in trait.surprises()]
    surprises.sort(key=lambda row: row["chance"])
    return {
        "draws": len(traits[0].counts),
        "file": PurePath(problem.records.table.name).name,
        "traits": [trait.summary() for trait in traits],
        "surprises": [row for row in surprises[:_SURPRISES] if row["chance"] < _SURPRISING],
    }


class _Trait:
    """Gathers one trait's checks, draw by draw. Predictors come as (records, slots)."""

    def __init__(self, problem: Problem, index: int, fitted: np.ndarray) -> None:
        model = problem.model
        self.problem = problem
        self.index = index
        self.name = problem.layout.traits[index]
        self.rows = np.flatnonzero(problem.records.observed[index])
        self.places = self.rows, problem.equations.slots.slot[index]
        self.family = some_records(model.trait_families[index], self.rows)
        self.classes = model.pattern_class[model.pattern[self.rows]]
        self.levels = problem.records.levels[index]
        self.values = problem.records.values[index, self.rows]
        self.edges = _edges(self.values, self.family.continuous)
        self.fitted = fitted[self.places]

        loadings = model.fixed[index].loadings
        self.unit = problem.layout.scales[index] / (1 if loadings is None else loadings[self.rows])
        intercept, _ = problem.labels.find(f"intercept.{self.name}")
        self.origin = problem.labels.offset[intercept.start]

        self.second = model.second_of(index)
        if self.second is not None:
            self.second_design = problem.predicting_designs[self.second][self.rows]

        self.tails = np.zeros((2, len(self.rows)))
        self.expected = np.zeros(len(self.rows))
        self.moments = np.zeros((3, len(self.rows)))
        self.counts: list[np.ndarray] = []
        self.statistics: list[dict[str, np.ndarray]] = []
        self.groups: list[np.ndarray] = []

    def add(self, draw: JointDraw, predictors: np.ndarray, rng: np.random.Generator) -> None:
        latent = self._latent(draw, predictors[self.places])
        if self.second is not None:
            second = self.problem.model.second_predictor(self.second)
            of_second = self.second_design @ draw.effects
            self.family = self.family.given(Partner(second, of_second))
            latent = latent._replace(scale=latent.scale * second.spread_of_first(of_second))
        tails = self.family.tails(latent)
        residuals = _quantile_residuals(*tails, rng)
        values, replicate = self._completed_and_replicate(latent, rng)

        self.predicted = self.origin + self.unit * latent.mean
        self.residuals = residuals
        self.tails += tails
        steadied = residuals
        if latent.law.normal:
            steadied = residuals + (latent.mean - self.fitted) / latent.scale
        self.moments += residuals, residuals**2, steadied
        self.expected += replicate
        self.counts.append(np.stack([self._histogram(values), self._histogram(replicate)]))
        of_records = self.family.statistics(np.stack([values, replicate]), self.levels)
        paired = np.stack([residuals, rng.normal(size=len(residuals))])
        self.statistics.append(of_records | _of_residuals(paired, self.predicted))
        parts = np.array_split(np.argsort(self.predicted), min(_GROUPS, len(residuals)))
        group_means = [[self.predicted[part].mean(), residuals[part].mean()] for part in parts]
        self.groups.append(np.array(group_means))

    def _latent(self, draw: JointDraw, mean: np.ndarray) -> Latent:
        model = self.problem.model
        residual = draw.trace[f"covariances/{len(model.terms)}"]
        deviations = np.sqrt(np.ravel(residual[..., self.index, self.index]))
        law = model.residuals.law(traced_by(draw.trace, RESIDUALS))
        parameters = family_parameters(draw.trace, self.index)
        return Latent(mean, deviations[self.classes], law, parameters)

    def _completed_and_replicate(
        self, latent: Latent, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The records and a replicate of them, in the user's units.

        A measurement that is only a bound is completed from beyond it.
        """
        drawn = latent.mean + latent.scale * latent.law.draw(rng, latent.mean.shape)
        replicate = self.family.simulate(drawn, latent.parameters, rng)
        if not self.family.continuous:
            return self.values, replicate
        values = self.values
        if not self.family.exact().all():
            _, standardized = self.family.weigh(latent, rng)
            values = self.origin + self.unit * (latent.mean + latent.scale * standardized)
        return values, self.origin + self.unit * replicate

    def _histogram(self, values: np.ndarray) -> np.ndarray:
        return np.histogram(values.clip(self.edges[0], self.edges[-1]), self.edges)[0]

    def summary(self) -> dict[str, Any]:
        """The histograms, the statistics, and some residuals of the last draw with the extremes."""
        count = len(self.rows)
        counts = np.array(self.counts)
        spaced = np.linspace(0, count - 1, _POINTS).round().astype(int)
        ranks = np.unique(np.append(spaced, np.arange(-_EXTREMES, _EXTREMES) % count))
        shown = np.argsort(self.residuals)[ranks]
        arrays = {
            "edges": self.edges,
            "observed": counts[:, 0].mean(axis=0),
            "replicated": np.quantile(counts[:, 1], _BAND, axis=0),
            "predicted": self.predicted[shown],
            "residuals": self.residuals[shown],
            "normal_scores": ndtri((ranks + 0.5) / count),
            "group_means": np.mean(self.groups, axis=0).T,
        }
        statistics = [
            _judged(name, np.array([of_draw[name] for of_draw in self.statistics]))
            for name in self.statistics[0]
        ]
        named = {
            "trait": self.name,
            "records": count,
            "levels": list(self.levels),
            "statistics": statistics,
        }
        return named | {name: values.tolist() for name, values in arrays.items()}

    def _chances(self) -> np.ndarray:
        """For each record, the probability of a value as far out, on either side.

        A record pulls its own effects towards itself, which makes a replicate's chance too high.
        For a measurement that is undone: a residual's posterior mean has the variance 1 less its
        posterior variance, and in those units it is the leave-one-out residual. The draws are few,
        so no record gets more than the median correction.
        """
        draws = len(self.counts)
        chances = (2 * self.tails.min(axis=0) / draws).clip(0, 1)
        mean, square, steadied = self.moments / draws
        exact = self.family.exact()
        if exact.any():
            variances = (square - mean**2)[exact]
            pulled = np.minimum(variances, min(np.median(variances), _MOST_PULL))
            chances[exact] = 2 * ndtr(-np.abs(steadied[exact]) / np.sqrt(1 - pulled))
        return chances

    def surprises(self) -> list[dict[str, Any]]:
        """The rows for the records that the model finds least likely."""
        records = self.problem.records.of_trait(self.index)
        trait = self.problem.config.traits[self.name]
        chances = self._chances()
        lowest = np.argsort(chances, kind="stable")[:_SURPRISES]
        rows = self.rows[lowest]
        no_ids = np.full(len(records.table), "")
        ids = records.labels.get(trait.direct or trait.sire or "", no_ids)[rows]

        def shown(value: float) -> Any:
            return self.levels[round(value)] if self.levels else float(value)

        return [
            {
                "line": int(records.table.lines[row]),
                "id": "" if stands_in else str(name),
                "trait": self.name,
                "record": shown(self.values[at]),
                "expected": shown(self.expected[at] / len(self.counts)),
                "chance": float(chances[at]),
            }
            for at, row, name, stands_in in zip(lowest, rows, ids, is_stand_in(ids), strict=True)
        ]


def _quantile_residuals(
    at_most: np.ndarray, at_least: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Normal scores from both tails' probabilities. A discrete record takes a random place."""
    mass = (at_most + at_least - 1).clip(0, np.minimum(at_most, at_least))
    share = rng.random(len(mass))
    lower = (at_most - share * mass).clip(_TINY, 1)
    upper = (at_least - (1 - share) * mass).clip(_TINY, 1)
    return np.where(lower < upper, 1, -1) * ndtri(np.minimum(lower, upper))


def _edges(values: np.ndarray, continuous: bool) -> np.ndarray:
    """Bins that reach a little past the records. Those of counts and classes hold whole numbers."""
    low = values.min()
    high = values.max()
    if continuous:
        margin = _MARGIN * (high - low)
        return np.linspace(low - margin, high + margin, _BINS + 1)
    width = (high - low) // _BINS + 1
    return np.arange(low - 0.5, high + width, width)


def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / (centred.std(axis=-1, keepdims=True) + _TINY)


def _of_residuals(residuals: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    standardized = _standardized(residuals)
    squares = standardized**2
    spread = _standardized(np.abs(standardized))
    return {
        "skewness of residuals": (squares * standardized).mean(axis=1),
        "kurtosis of residuals": (squares**2).mean(axis=1) - 3,
        "trend in spread": (spread * _standardized(predicted)).mean(axis=1),
    }


def _judged(name: str, values: np.ndarray) -> dict[str, Any]:
    """The row of a statistic, from its value for the records and a replicate, (draws, 2).

    In `p`, a tie counts as a half.
    """
    observed, replicated = values.T
    low, high = np.quantile(replicated, _BAND)
    return {
        "statistic": name,
        "observed": float(observed.mean()),
        "low": float(low),
        "high": float(high),
        "p": float(1 + np.sign(replicated - observed).mean()) / 2,
    }
