"""Breeding values from partial data against those from the whole.

This is the LR method of Legarra and Reverter (2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.checks.validation_statistics import (
    STATISTICS,
    WHOLE,
    Judged,
    lr_statistics,
    standard_errors,
    working_covariances,
)
from pedigibbs.answering.results.collect import mean_effects
from pedigibbs.errors import InputError, SettingError, counted
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.modelling.hiding import Fold, hide, plain, random_folds
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.reading import config
from pedigibbs.reading.config.outputs import MOST_FOLDS
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.together import fit_all
from pedigibbs.sampling.runs.traces import covariance_draws, variation_draws

_FEWEST_ANIMALS = 3


@dataclass(frozen=True, repr=False)
class Validation:
    """The result of `validate`.

    `summary` and `hidden` have the columns of `validation.csv` and `hidden.csv`.
    """

    summary: pd.DataFrame
    hidden: pd.DataFrame
    info: dict[str, Any]


@single_threaded_lapack()
def validate_problem(problem: Problem, settings: config.Validation) -> Validation:
    """Fit all data and each fold, and judge the direct or sire effects of the hidden animals."""
    whole = plain(problem)
    notes: list[str] = []
    if not whole.layout.additive_rows():
        raise SettingError(
            ("validation",),
            "this judges breeding values, so a trait needs a direct or sire effect.",
        )
    folds = [hide(whole, mask, name) for name, mask in _masks(whole, settings).items()]
    traits = _judged(whole, folds, notes)
    results = fit_all([whole, *(fold.problem for fold in folds)])
    fits = [progress for _, progress, _ in results]
    names = ["the whole data", *(f"the data without {fold.name}" for fold in folds)]
    unconverged = [
        name
        for name, (*_, verdict) in zip(names, results, strict=True)
        if not verdict.meets(whole.config.sampler.target_ess)
    ]
    if unconverged:
        notes.append(
            f"{counted(len(unconverged), 'fit')} did not converge, "
            f"first that of {unconverged[0]}. Allow more draws."
        )

    means = np.stack([mean_effects(whole, fit) for fit in fits])
    draws = [working_covariances(whole, fit, mean) for fit, mean in zip(fits, means, strict=True)]
    means *= _common_scale(whole, traits, fits)
    values = lr_statistics(whole, traits, means, whole.model.records)
    positions = variation_draws(whole.model, fits[WHOLE].trace()).positions
    mean_positions = {
        name: draws.mean(axis=(0, 1), dtype=float) for name, draws in positions.items()
    }
    errors = standard_errors(whole, folds, traits, draws, mean_positions)
    rows = []
    for judged, trait_values, trait_errors in zip(traits, values, errors, strict=True):
        for statistic, value, error in zip(STATISTICS, trait_values, trait_errors, strict=True):
            rows.append([whole.layout.traits[judged.trait], statistic, value, error])
    summary = pd.DataFrame(rows, columns=["trait", "statistic", "value", "se"])
    info = {
        "kernel": fits[WHOLE].kernel,
        "folds": len(folds),
        "converged": not unconverged,
        "notes": problem.notes + notes,
    }
    return Validation(summary, _hidden_table(whole, folds, traits, means), info)


def _masks(problem: Problem, settings: config.Validation) -> dict[str, np.ndarray]:
    """The records that each fold hides, under its name."""
    records = problem.records
    if settings.hide:
        key = "validation", "hide"
        for column, selection in settings.hide.items():
            records.of_whole_records(methodcaller("passed", column, selection), key)
        return {"the hidden records": records.table.selected(settings.hide, key)}
    if isinstance(settings.folds, int):
        fold_of = random_folds(_units(problem), settings.folds, problem.config.sampler.seed)
        return {f"fold {index + 1}": fold_of == index for index in range(settings.folds)}
    key = "validation", "folds"
    labels = records.of_whole_records(methodcaller("factor", settings.folds), key)
    _, names = sorted_levels(labels[labels != ""])
    if not 1 <= len(names) <= MOST_FOLDS:
        raise SettingError(
            key, f"{settings.folds!r} has {len(names):,} levels. It needs 1 to {MOST_FOLDS}."
        )
    return {f"fold {name}": labels == name for name in names}


def _units(problem: Problem) -> np.ndarray:
    """The label by which records are dealt into random folds: the animal, or else the record."""
    records = problem.records
    for trait in problem.config.traits.values():
        if trait.direct and trait.direct in records.labels:
            return records.labels[trait.direct]
    return np.arange(len(records.table))


def _judged(whole: Problem, folds: Sequence[Fold], notes: list[str]) -> list[Judged]:
    """The hidden records and animals of each trait that has enough. Having none is refused."""
    model = whole.model
    layout = whole.layout
    term = whole.genetic
    fold_of = np.full(len(model.pattern), -1)
    for index, fold in enumerate(folds):
        fold_of[fold.hidden] = index
    positions = whole.genetic_part(np.arange(model.size))
    real = ~is_stand_in(whole.terms[layout.genetic].levels)

    found = []
    for row in layout.additive_rows():
        trait = term.traits[row]
        name = layout.traits[trait]
        if trait in model.dispersions:
            notes.append(f"{name} is not judged, since it has no records of its own.")
            continue
        if len(term.links[row]) > 1:
            notes.append(f"{name} is not judged, since its records have several members.")
            continue
        levels = term.levels[term.links[row][0]]
        known = real[levels]
        loading = term.loading(row)
        if loading is not None:
            known = known & (loading[0] != 0)
        rows = np.flatnonzero((model.observed[trait] > 0) & known & (fold_of >= 0))
        effects = positions[row, levels[rows]]
        _, animals = np.unique([fold_of[rows], effects], axis=1, return_index=True)
        if len(animals) < _FEWEST_ANIMALS:
            notes.append(
                f"{name} is not judged: fewer than {_FEWEST_ANIMALS} animals have it hidden."
            )
            continue
        unit = layout.row_units(layout.genetic)[row]
        found.append(
            Judged(trait, rows, folds=fold_of[rows], effects=effects, animals=animals, unit=unit)
        )
    if not found:
        raise InputError(f"There is nothing to validate. {notes[0]} Change [validation].")
    notes += _lost_groups(whole, folds)
    return found


def _lost_groups(whole: Problem, folds: Sequence[Fold]) -> list[str]:
    """A warning for each fold without which some fixed genetic group cannot be estimated."""

    estimated = whole.genetic.free_effects().sum()
    return [
        f"Without {fold.name}, a genetic group has no estimate and counts as 0, which adds bias."
        for fold in folds
        if whole.groups and fold.problem.genetic.free_effects().sum() < estimated
    ]


def _common_scale(whole: Problem, traits: Sequence[Judged], fits: Sequence[Progress]) -> np.ndarray:
    """Factors that give each fit's liabilities the whole's phenotypic variance, (fits, effects).

    Their unit is the residual's standard deviation, which is poorly known. Its error would pass for
    over-dispersion.
    """
    layout = whole.layout
    totals = []
    for fit in fits:
        draws = covariance_draws(whole.model, fit.trace())
        totals.append(layout.phenotypic(layout.in_user_units(draws)))
    factors = np.ones((len(fits), whole.model.size))
    for judged in traits:
        trait = judged.trait
        if trait in layout.categorical:
            spreads = np.array([np.sqrt(total[..., trait, trait]).mean() for total in totals])
            factors[:, judged.effects] = spreads[WHOLE] / spreads[:, None]
    return factors


def _hidden_table(
    whole: Problem, folds: Sequence[Fold], traits: Sequence[Judged], means: np.ndarray
) -> pd.DataFrame:
    """Each judged animal's prediction from partial data and from the whole."""
    labels = whole.labels.frame(("genetic",)).rename(columns={"level": "animal"})
    names = np.array(
        [fold.name.removeprefix("fold ") if fold.name.startswith("fold ") else "" for fold in folds]
    )
    parts = []
    for judged in traits:
        effects = judged.effects[judged.animals]
        fold_of = judged.folds[judged.animals]
        part = labels.loc[effects, ["animal", "effect", "trait"]]
        partial = judged.unit * means[fold_of + 1, effects]
        full = judged.unit * means[WHOLE, effects]
        parts.append(part.assign(fold=names[fold_of], partial=partial, whole=full))
    return pd.concat(parts, ignore_index=True)
