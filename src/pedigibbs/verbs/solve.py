"""`solve`, and the marginal likelihood for models of the user's own."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from pedigibbs.answering.results.solving import Solution, factor_of, solve_problem
from pedigibbs.errors import InputError
from pedigibbs.machine.display import doing, showing_progress, signs_of_life
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import tell
from pedigibbs.modelling.conventions import ALWAYS_DENSE, FOR_SOLVING
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.elimination import TooCostly
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.inputs.loading import Overrides, Source, load_config
from pedigibbs.sampling.runs.files import write_table, write_text
from pedigibbs.sampling.runs.folder import RUN_FILES, Destination, write_info
from pedigibbs.sampling.solvers.marginal import Marginal, log_likelihood
from pedigibbs.verbs.reading import read_problem


def solve(
    config: Source,
    out: str | Path | None = None,
    *,
    reml: bool = False,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> Solution:
    """BLUP at the priors' central values, or at `reml` estimates. Arguments are as for `fit`."""
    stopwatch = Stopwatch()
    settings = load_config(config, set, records, pedigree, genotypes)
    destination = Destination.of(out, RUN_FILES, force, [config, *settings.inputs()])
    with signs_of_life(progress):
        problem = read_problem(settings, config, FOR_SOLVING, "solve")
    with showing_progress(progress) as show, doing("solving"):
        solution = solve_problem(problem, reml, show=show)
    tell(solution.info["notes"][len(problem.notes) :])
    solution = replace(solution, info={"config": problem.config.plain()} | solution.info)
    if destination is None:
        return solution
    with destination.claimed() as folder:
        for field in fields(solution):
            if isinstance(table := getattr(solution, field.name), pd.DataFrame):
                write_table(folder / f"{field.name}.csv", table)
        info = write_info(folder, "solve", problem.config, solution.info, stopwatch)
        solution = replace(solution, info=info)
        if problem.config.output.report:
            store_solution_report(solution, folder)
        return solution


def store_solution_report(solution: Solution, folder: Path) -> None:
    from pedigibbs.answering.reports.solution import render_solution

    write_text(folder / "report.html", render_solution(solution))


def build(
    config: Source,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
) -> Problem:
    """An analysis as kernels need it: its `model`, `neutral` covariances and `parameters`."""
    settings = load_config(config, set, records, pedigree, genotypes)
    return read_problem(settings, config, ALWAYS_DENSE)


@dataclass(frozen=True, repr=False, eq=False)
class MarginalLikelihood:
    """log p(records | covariances), with all fixed and random effects integrated out.

    Call it with a dictionary that has a matrix, or a variance, in the user's units for each key of
    `rows`. It works under `jit`, `vmap` and `grad`, and needs JAX's 64-bit mode.
    """

    _problem: Problem
    _marginal: Marginal

    @property
    def rows(self) -> dict[str, list[str]]:
        """The effects of each matrix, under "genetic", a random column's name, and "residual".

        Residual classes have the keys "residual[1]" and so on.
        """
        layout = self._problem.layout
        return {
            matrix.key[-1] + matrix.suffix: layout.effects(at)
            for at, matrix in enumerate(layout.matrices)
        }

    def __call__(self, covariances: Mapping[str, Array]) -> Array:
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "The marginal likelihood needs 64 bits. Call numpyro.enable_x64() first."
            )
        given = {key: jnp.asarray(matrix, float) for key, matrix in covariances.items()}
        sizes = {key: len(rows) ** 2 for key, rows in self.rows.items()}
        if {key: matrix.size for key, matrix in given.items()} != sizes:
            raise InputError(
                f"Give exactly these matrices, with a row for each effect: {self.rows}."
            )
        problem = self._problem
        matrices = [given[key].reshape(len(rows), -1) for key, rows in self.rows.items()]
        packed = problem.model.pack(problem.layout.in_model_units(matrices))
        marginal = jax.tree.map(jnp.asarray, self._marginal)
        return log_likelihood(marginal, packed) + problem.log_jacobian


def marginal_likelihood(
    config: Source,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
) -> MarginalLikelihood:
    """The restricted likelihood of an analysis, for a NumPyro model. Its priors play no part."""
    problem = build(config, records=records, pedigree=pedigree, genotypes=genotypes, set=set)
    if problem.model.parametric:
        raise InputError(
            f"The marginal likelihood cannot go with {Feature.SAMPLED_RELATIONSHIPS.value}."
        )
    try:
        return MarginalLikelihood(problem, factor_of(problem, padding={}).marginal)
    except TooCostly as cost:
        raise InputError(
            f"The marginal likelihood would take {cost} for each evaluation."
        ) from None
