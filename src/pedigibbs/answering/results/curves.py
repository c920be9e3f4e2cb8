"""Variances and heritabilities along the covariates of random slopes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pedigibbs.answering.results.summary import INTERVAL
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.records.covariates import Part

COLUMNS = ["parameter", "covariate", "value", "mean", "hdi_low", "hdi_high"]
_POINTS = 25
_MOST_RECORDS = 2000
_MOST_DRAWS = 10_000


def curves(problem: Problem, covariances: Sequence[np.ndarray]) -> pd.DataFrame | None:
    """The rows of curves.csv, from each matrix's draws, (draws, k, k). None without slopes.

    One covariate is held at each of some values, and any others are averaged over the records.
    """
    covariates = _covariates(problem)
    if not covariates:
        return None
    from arviz_stats.base import array_stats  # This takes most of a second.

    records = problem.records
    step = math.ceil(len(covariances[0]) / _MOST_DRAWS)
    matrices = problem.layout.in_user_units([matrix[::step] for matrix in covariances])
    some = np.random.default_rng(0).permutation(len(records.table))[:_MOST_RECORDS]
    rows = []
    for part, traits in covariates.items():
        along = np.concatenate(
            [records.of_trait(at).covariates.along(part)[records.observed[at]] for at in traits]
        )
        for value in np.linspace(along.min(), along.max(), _POINTS):
            layout = _layout_at(problem, part, value, some)
            for name, draws in _parameters(layout, matrices, traits):
                interval = array_stats.hdi(draws, INTERVAL) if len(draws) > 1 else (np.nan, np.nan)
                rows.append([name, str(part), value, draws.mean(), *interval])
    frame = pd.DataFrame(rows, columns=COLUMNS)
    order = frame.groupby(["covariate", "parameter"], sort=False).ngroup().argsort(kind="stable")
    return frame.iloc[order].reset_index(drop=True)


def _covariates(problem: Problem) -> dict[Part, set[int]]:
    """Each column that slopes depend on, with the traits that have those slopes."""
    effects = [effect for design in problem.terms for effect in design.effects]
    found: dict[Part, set[int]] = {}
    for effect in effects:
        parts = effect.slope.parts if effect.slope else ()
        for part in parts:
            if part.function != "factor":
                column = Part("" if part.is_numeric else part.function, part.column)
                found.setdefault(column, set()).add(effect.trait)
    return found


def _layout_at(problem: Problem, part: Part, value: float, rows: np.ndarray) -> Layout:
    """The layout, with the moments that some records would have at one value of a covariate."""
    records = problem.records
    traits = range(len(problem.layout.traits))
    held = [records.of_trait(at).covariates.held_at(part, value, rows) for at in traits]
    terms = [
        replace(design.matrix, moments=design.moments(held, records.observed, rows))
        for design in problem.terms
    ]
    residuals = problem.layout.matrices[len(terms) :]
    return replace(problem.layout, matrices=(*terms, *residuals))


def _parameters(
    layout: Layout, matrices: list[np.ndarray], traits: set[int]
) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the draws of each variance and ratio of some traits."""
    totals = layout.phenotypic_by_class(matrices)
    for part in layout.contributions():
        if part.trait in traits:
            variance = layout.variance_of(part, matrices)
            yield part.variance, variance
            for suffix, total in totals.items():
                ratio = part.multiplier * variance / total[:, part.trait, part.trait]
                yield part.ratio + suffix, ratio
    for trait in sorted(traits):
        for suffix, total in totals.items():
            yield f"var(phenotypic.{layout.traits[trait]}){suffix}", total[:, trait, trait]
