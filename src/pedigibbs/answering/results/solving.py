"""BLUP, at given covariances or at their REML estimates."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.answering.results import effects
from pedigibbs.answering.results.curves import curves
from pedigibbs.answering.results.describe import describe
from pedigibbs.answering.results.markers import marker_results
from pedigibbs.answering.results.means import normal_means
from pedigibbs.answering.results.reliability import MOST_FACTOR_SECONDS, reliability
from pedigibbs.answering.results.reml.estimates import Estimates, estimate, parameters_at
from pedigibbs.answering.results.summary import COLUMNS
from pedigibbs.answering.results.whole_draws import GivenCovariances
from pedigibbs.errors import InputError, listing
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.machine.display import Show, show_nothing
from pedigibbs.messages import as_json
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.modelling.priors import central_values
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.elimination import TooCostly
from pedigibbs.numerics.trees import Shapes
from pedigibbs.sampling.runs.resources import spare_memory
from pedigibbs.sampling.solvers.ordering import order_equations
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor

TimesInverse = Callable[[np.ndarray], np.ndarray]

_MOST_STANDARD_ERRORS = 100
_MOST_EFFECTS_BY_ITERATION = 3000
_ERROR_TOLERANCE = 1e-7


@dataclass(frozen=True, repr=False)
class Solution:
    """BLUP at given or estimated covariances. Frames have the columns of their files.

    In `summary`, `mean` is the estimate and `sd` its standard error. `info` goes in `run.json`.
    `posterior` is internal, and lets `select` do without a folder.
    """

    summary: pd.DataFrame
    breeding_values: pd.DataFrame
    effects: pd.DataFrame
    info: dict[str, Any]
    curves: pd.DataFrame | None = None
    markers: pd.DataFrame | None = None
    genotypes: pd.DataFrame | None = None
    loadings: pd.DataFrame | None = None
    windows: pd.DataFrame | None = None
    means: pd.DataFrame | None = None
    posterior: GivenCovariances | None = None


def factor_of(problem: Problem, padding: Shapes | None = None) -> SparseFactor:
    """The solver that factors the equations. `TooCostly` if that would cost too much."""
    order = order_equations(problem.equations, MOST_FACTOR_SECONDS, spare_memory(problem) / 2)
    return SparseFactor(problem.equations, order, padding)


@single_threaded_lapack()
def solve_problem(
    problem: Problem, reml: bool, padding: Shapes | None = None, show: Show = show_nothing
) -> Solution:
    """Solve at the priors' central values, or at REML estimates of the free covariances."""
    _refuse_other_models(problem)
    model, functionals, labels = problem.model, problem.functionals, problem.labels
    notes = [] if reml else list(_values_nobody_gave(problem))
    try:
        factor = factor_of(problem, padding)
    except TooCostly as cost:
        factor = None
        if not _can_iterate(problem):
            notes.append(
                "Effects have no standard errors or reliabilities, since the factor would take "
                f"{cost}. `fit` gives them."
            )
    if reml and not model.dimension:
        notes.append("Every covariance is held, so REML has nothing to estimate.")
    found = Estimates(Variation(central_values(problem.priors, problem.layout)))
    if reml and model.dimension:
        found = estimate(problem, factor, notes, show)

    times_inverse = _inverse(problem, factor, found.variation)
    if found.error_variances:  # REML has compiled the factor, and at a boundary iteration is slow.
        right = problem.equations.right_side(found.variation) * model.free_effects()
        flat, solved, for_functionals = times_inverse(right[None])[0], True, times_inverse
    else:
        flat, solved = problem.equations.solve(found.variation)
        for_functionals = _inverse(problem, None, found.variation)
    if not (solved and found.converged):
        notes.append(
            f"{'REML' if solved else 'The iteration for BLUP'} stopped short of convergence. "
            "The model may be too rich for the data."
        )
    mean = labels.readout @ flat + labels.offset
    sd = np.full(len(flat), np.nan)
    errors: dict[str, float] = {}
    if factor or _can_iterate(problem):
        sd, errors = _prediction_errors(problem, factor, found, for_functionals)
    values = parameters_at(problem, found.variation)
    values |= functionals.at(flat)
    errors |= {name: float(np.linalg.norm(changes)) for name, changes in found.errors.items()}
    if found.errors:
        errors |= _derived_errors(problem, values, found)
    values |= problem.derived.values(values)
    notes += problem.derived.warnings(values)
    rows = [
        {"parameter": name, "mean": float(value), "sd": errors.get(name, np.nan)}
        for name, value in values.items()
        if name not in functionals.unreported
    ]

    info: dict[str, Any] = {
        "converged": bool(solved and found.converged),
        "method": "reml" if reml else "blup",
        "layout": asdict(problem.layout),
        "description": describe(problem),
    }
    info |= found.info | as_json([*problem.notes, *notes])
    columns = {"reliability": _reliabilities(problem, found.variation, sd)}
    tables: dict[str, Any] = {
        "curves": curves(problem, [matrix[None] for matrix in found.variation.covariances])
    }
    tables |= problem.tables(found.variation.positions)
    if genomic := marker_results(problem, mean):
        tables |= genomic.tables
        columns |= genomic.columns
        info["genomic"] = genomic.info
    animals = effects.breeding_values(problem, mean, sd, columns)
    if problem.base:
        animals = effects.from_base(problem, animals, mean, _centred_sd(problem, sd, times_inverse))
        info["base"] = problem.base.info(mean)
    if means := problem.means:
        errors_of_means = np.full(len(means.offset), np.nan)
        if factor or _can_iterate(problem) or len(errors_of_means) <= _MOST_STANDARD_ERRORS:
            errors_of_means = _errors_of(problem, means.weights, means.basis, times_inverse)
        tables["means"] = normal_means(problem, flat, errors_of_means)
    return Solution(
        summary=pd.DataFrame(rows).reindex(columns=COLUMNS),
        breeding_values=animals,
        effects=effects.other_effects(problem, mean, sd),
        info=info,
        posterior=GivenCovariances(problem, found.variation),
        **tables,
    )


def _inverse(problem: Problem, factor: SparseFactor | None, variation: Variation) -> TimesInverse:
    """The function that multiplies rows by C⁻¹. Any factor is made when it is first needed."""
    if factor is None:
        return lambda rows: problem.equations.solve(variation, rows, _ERROR_TOLERANCE)[0]
    factored = cache(partial(factor.factored, variation))
    return lambda rows: factor.solve(factored(), rows)


def _errors_of(
    problem: Problem, weights: sp.csr_array, basis: sp.csr_array, times_inverse: TimesInverse
) -> np.ndarray:
    """√(k′C⁻¹k), the standard error of each row k of `weights @ basis`."""
    step = problem.equations.sides_at_once
    variances = []
    for first in range(0, weights.shape[0], step):
        rows = (weights[first : first + step] @ basis).toarray()
        variances.append(np.vecdot(rows, times_inverse(rows * problem.model.free_effects())))
    return np.sqrt(np.concatenate(variances).clip(0))


def _centred_sd(problem: Problem, sd: np.ndarray, times_inverse: TimesInverse) -> np.ndarray:
    """The standard error of every effect, with each breeding value measured from the base."""
    assert problem.base
    readout = problem.labels.readout
    covariances = times_inverse((problem.base.means @ readout).toarray()) @ readout.T
    return np.sqrt(problem.base.centred_variances(sd**2, covariances))


def _values_nobody_gave(problem: Problem) -> Iterator[str]:
    """Warnings of what BLUP needs and the config does not say."""
    if guessed := [".".join(stated.key) for stated in problem.priors if stated.centre is None]:
        yield (
            f"No value is given by {listing(dict.fromkeys(guessed))}, so the variance was simply "
            "shared out. Use --reml to estimate it."
        )
    for name, related in problem.related.items():
        if isinstance(relationship := related.relationship, Parametric):
            values = relationship.named(
                {"position": np.asarray(relationship.position)}, Subject(name)
            )
            assumed = listing(f"{parameter} = {value:g}" for parameter, value in values.items())
            key = f"relationships.{name}.{relationship.held_by}".removesuffix(".")
            yield (
                f"No value is given by {key}, so {assumed} was assumed. Use --reml to estimate it."
            )


def _can_iterate(problem: Problem) -> bool:
    """Whether the equations are so few that each effect's error may come from a solution."""
    return problem.model.size <= _MOST_EFFECTS_BY_ITERATION


def _derived_errors(problem: Problem, values: dict[str, Any], found: Estimates) -> dict[str, float]:
    """Errors of `[derived]` by the delta method. Covariances and effects are independent."""
    functionals = problem.functionals
    errors = {}
    for name, slopes in problem.derived.slopes(values).items():
        estimated = [parameter for parameter in slopes if parameter in found.errors]
        changes = [slopes[parameter] * found.errors[parameter] for parameter in estimated]
        variance = np.square(sum(changes)).sum()
        weights = np.array([slopes.get(name, 0) for name in functionals.names])
        if (row := weights @ functionals.weights @ functionals.basis).any():
            variance += row @ problem.equations.solve(found.variation, row, _ERROR_TOLERANCE)[0]
        errors[name] = float(np.sqrt(variance))
    return errors


def _refuse_other_models(problem: Problem) -> None:
    if problem.model.latent_traits:
        raise InputError(
            "BLUP and REML need Gaussian records. For classes, counts and censored traits they are "
            "only approximate, and the variances come out biased. Use `fit`, which is exact."
        )
    if not problem.model.gaussian:
        raise InputError(
            "BLUP and REML assume Gaussian effects and residuals. Use `fit` for this model."
        )


def _reliabilities(problem: Problem, variation: Variation, sd: np.ndarray) -> np.ndarray:
    layout = problem.layout
    if not layout.has_genetic:
        return np.zeros(0)
    variances = np.diag(variation.covariances[layout.genetic] * layout.units(layout.genetic))
    return reliability(problem, problem.genetic_part(sd) ** 2, variances)


def _prediction_errors(
    problem: Problem, factor: SparseFactor | None, found: Estimates, times_inverse: TimesInverse
) -> tuple[np.ndarray, dict[str, float]]:
    """The standard errors of all effects, and of the functionals, given the covariances."""
    functionals, variation = problem.functionals, found.variation
    if factor:
        variances = (found.error_variances or factor.all_error_variances(variation)).flat()
    else:
        units = np.diag(problem.model.free_effects().astype(float))
        variances = problem.equations.solve(variation, units, _ERROR_TOLERANCE)[0].diagonal()
    sd = np.abs(problem.labels.readout.diagonal()) * np.sqrt(variances)
    chosen = {
        name: index
        for index, name in enumerate(functionals.names)
        if index < _MOST_STANDARD_ERRORS or name in functionals.regressions
    }
    errors = {}
    if chosen:
        weights = functionals.weights[list(chosen.values())]
        of_chosen = _errors_of(problem, weights, functionals.basis, times_inverse)
        errors = dict(zip(chosen, of_chosen, strict=True))
    for name, position in functionals.regressions.items():
        sd[position] = errors[name]
    return sd, errors
