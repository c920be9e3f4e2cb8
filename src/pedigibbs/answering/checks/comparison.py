"""The comparison of runs on the same records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pedigibbs.answering.checks import evidence
from pedigibbs.answering.checks.kfold import k_fold
from pedigibbs.answering.checks.loo import FEWEST_DRAWS, count_draws, leave_one_out, pareto_limit
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError, counted
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.modelling.hiding import random_folds
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.resources import spare_memory
from pedigibbs.sampling.solvers.choice import quickest_for_precision

COLUMNS = ["run", "elpd_loo", "se", "elpd_diff", "se_diff", "log_evidence", "evidence_mcse"]
_FOLDS = 10
_RHAT_LIMIT = 1.05
_SECONDS_A_RUN = 20
_FEWEST_EVALUATIONS = 200
_MOST_EVALUATIONS = 2000
_SAME_VALUE = 1e-12
"""Two records are the same if they differ by less than this share."""

Fitted = Mapping[str, tuple[Run, Problem]]
"""Each run with its problem, under its name."""


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        summary: The columns of `comparison.csv`, with the best predictor first.
        pointwise: Each record's log predictive density, by its line, with a column for each run.
        folds: The number of refits of each run, or None for leave-one-out.
        notes: What the user should know, such as why there is no evidence.
    """

    summary: pd.DataFrame
    pointwise: pd.DataFrame
    folds: int | None
    notes: list[str]


@dataclass(frozen=True)
class _Findings:
    """By run, each record's log predictive density, and the evidence if there is one."""

    densities: dict[str, np.ndarray] = field(default_factory=dict)
    evidences: dict[str, evidence.Estimate] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@single_threaded_lapack()
def compare_runs(fitted: Fitted, folds: int | None = None) -> Comparison:
    """Compare by leave-one-out, or by refits if some model needs them or `folds` are asked for."""
    _refuse_different_records(fitted)
    unconverged = [name for name, (run, _) in fitted.items() if not run.converged]
    notes = [f"{name} has not converged, so its row is rough." for name in unconverged]
    _, first = next(iter(fitted.values()))
    records = np.arange(len(first.model.pattern))
    found = "" if folds else _integrated(fitted)
    if isinstance(found, str):
        folds = folds or min(_FOLDS, len(records))
        reason = f"{found}, so " if found else ""
        notes.append(
            f"{reason}elpd_loo comes from {folds}-fold refits of every run, "
            "and there is no evidence."
        )
        found = _refitted(fitted, random_folds(records, folds, seed=0))
    notes += found.notes

    pointwise = pd.DataFrame(found.densities, pd.Index(first.records.table.lines, name="line"))
    unknown = np.flatnonzero(pointwise.isna().any(axis=1))
    if len(unknown) == len(pointwise):
        raise InputError(
            "No record can be predicted from the others, since each has fixed effects of its own."
        )
    if len(unknown):
        notes.append(
            f"{first.records.table.at(unknown)}: {counted(len(unknown), 'record')} left out of "
            "every run's elpd_loo, because no other record informs a fixed effect of theirs."
        )
    summary = _summary(pointwise.dropna(), found.evidences)
    return Comparison(summary, pointwise, folds, notes)


def _sorted_values(problem: Problem) -> np.ndarray:
    """Each record's values, whatever the names and order of the traits that hold them."""
    ordered = np.sort(np.delete(problem.records.read, problem.model.seconds, axis=0), axis=0)
    return ordered[np.isfinite(ordered).any(axis=1)]


def _exact_counts(problem: Problem) -> np.ndarray:
    """How many of each record's values have a density, and not a probability."""
    model = problem.model
    families = model.trait_families.items()
    return np.sum([model.observed[trait] * family.exact() for trait, family in families], axis=0)


def _are_same_values(ours: np.ndarray, theirs: np.ndarray) -> bool:
    same_shape = ours.shape == theirs.shape
    return same_shape and np.allclose(ours, theirs, rtol=_SAME_VALUE, atol=0, equal_nan=True)


def _refuse_different_records(fitted: Fitted) -> None:
    problems = {name: problem for name, (_, problem) in fitted.items()}
    (name, first), *others = problems.items()
    ours = _sorted_values(first)
    for other, problem in others:
        theirs = _sorted_values(problem)
        if not _are_same_values(ours, theirs):
            our_count = np.isfinite(ours).sum()
            their_count = np.isfinite(theirs).sum()
            how = "the values or their order differ"
            if our_count != their_count:
                how = f"{our_count:,} values against {their_count:,}"
            raise InputError(
                f"{name} and {other} were fitted to different records: {how}. "
                "Fit both to the same rows and traits, with the same `transform`."
            )
        if not np.array_equal(_exact_counts(first), _exact_counts(problem)):
            raise InputError(
                f"{name} and {other} cannot be compared: one takes some records as exact "
                "measurements, and the other as counts, classes or censored. A density and a "
                "probability have different units."
            )


def _integrated(fitted: Fitted) -> _Findings | str:
    """Leave-one-out densities and evidences, or why some effects cannot be integrated out."""
    for name, (run, problem) in fitted.items():
        for component in problem.model.components().values():
            if Feature.INTEGRATION in component.conflicts:
                cause = component.title
                return f"The effects of {name} cannot be integrated out, because of {cause}"
        if problem.model.dimension and run.info["chains"] * run.info["draws"] < FEWEST_DRAWS:
            raise InputError(
                f"{name} needs at least {FEWEST_DRAWS} draws. "
                "Add some with `pedigibbs resume --draws`."
            )
    found = _Findings()
    comparable = evidence.same_flat_effects([problem for _, problem in fitted.values()])
    if not comparable:
        found.notes.append(
            "The evidence is withheld: the runs differ in their fixed effects, whose flat prior "
            "has an arbitrary height. Use elpd_diff, or give those effects [priors.effects]."
        )
    for name, (run, problem) in fitted.items():
        solver = quickest_for_precision(problem.equations, spare_memory(problem) / 2)
        if solver is None:
            return f"The equations of {name} are too large to factor"
        affordable = _SECONDS_A_RUN / solver.seconds.precision
        most = int(np.clip(affordable, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))
        draws = run.matrices.thinned(most)
        found.densities[name], pareto_k = leave_one_out(problem, solver, draws)
        limit = pareto_limit(count_draws(draws))
        rows = np.flatnonzero(pareto_k > limit)
        if len(rows):
            found.notes.append(
                f"{name}: {problem.records.table.at(rows)}: Pareto k is over {limit:.2g}. "
                "Such a record sways the variances, so its density is uncertain. "
                "Check it, add draws, or use --folds."
            )
        if not comparable:
            continue
        draws = run.matrices.thinned(max(most, evidence.needed_draws(problem)))
        if obstacle := evidence.obstacle(problem, count_draws(draws)):
            found.notes.append(f"The evidence of {name} is withheld: {obstacle}.")
        else:
            found.evidences[name] = evidence.log_evidence(problem, solver, draws)
    return found


def _refitted(fitted: Fitted, fold_of: np.ndarray) -> _Findings:
    found = _Findings()
    for name, (run, problem) in fitted.items():
        rounds = run.info["draws"] * run.config.sampler.thin
        found.densities[name], rhat = k_fold(problem, fold_of, rounds)
        if rhat > _RHAT_LIMIT:
            found.notes.append(
                f"A refit of {name} has an R-hat of {rhat:.2f}. "
                "Refits are as long as the run: add draws to it."
            )
    return found


def _summary(pointwise: pd.DataFrame, evidences: Mapping[str, evidence.Estimate]) -> pd.DataFrame:
    def total_and_error(values: pd.Series) -> tuple[float, float]:
        return values.sum(), np.sqrt(len(values) * values.var())

    names = pointwise.sum().sort_values(ascending=False, kind="stable").index
    best = pointwise[names[0]]
    rows = []
    for name in names:
        elpd = total_and_error(pointwise[name])
        difference = total_and_error(pointwise[name] - best)
        log_evidence = evidences.get(name, (np.nan, np.nan))
        rows.append([name, *elpd, *difference, *log_evidence])
    return pd.DataFrame(rows, columns=COLUMNS)
