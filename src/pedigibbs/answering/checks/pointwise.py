"""The groups that ArviZ needs to leave records out, and to draw replicates beside them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pedigibbs.answering.checks.kfold import log_densities
from pedigibbs.answering.checks.loo import given_the_others, log_units
from pedigibbs.answering.results.new_records import new_records, predictors_of
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import counted
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.joint_draws import JointDraw, joint_draws
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.resources import spare_memory
from pedigibbs.sampling.runs.traces import variation_draws
from pedigibbs.sampling.solvers.choice import quickest_for_precision

_DRAWS = 400
_MOST_VALUES = 20_000_000
_FEWEST_DRAWS_A_CHAIN = 10
_LATENT_SAMPLES = 100
"""The density of a count is an average over so many of its latent values."""


@single_threaded_lapack()
def with_pointwise(run: Run, engine: Engine, progress: Progress) -> Run:
    """The run with `observed_data`, `posterior_predictive` and `log_likelihood` in its tree.

    Their draws follow the run's own. Every host must call this, since the chains run on.
    """
    import xarray as xr

    problem, chains = engine.problem, engine.settings.chains
    wanted = min(_DRAWS, _MOST_VALUES // problem.model.records.size)
    each = max(wanted // chains, _FEWEST_DRAWS_A_CHAIN)
    gap = max(round(engine.kernel.rounds_per_draw), 1)
    rng = np.random.default_rng(engine.settings.seed)
    density = _Density(problem)
    drawn = [
        (new_records(problem, draw, rng).values, density(draw, rng))
        for draw in joint_draws(engine, progress, chains * each, gap)
    ]
    replicates, densities = (
        np.reshape(part, (each, chains, *part[0].shape)).swapaxes(0, 1)
        for part in zip(*drawn, strict=True)
    )

    axes = {"chain": np.arange(chains), "draw": np.arange(each)}
    observed, predicted = {}, {}
    for trait, name in enumerate(problem.layout.traits):
        if trait not in problem.model.seconds:
            name, seen = name.replace("/", "∕"), problem.records.predicted[trait]
            lines = {f"{name}_line": problem.records.of_trait(trait).table.lines[seen]}
            observed[name] = xr.DataArray(problem.records.read[trait, seen], lines)
            predicted[name] = xr.DataArray(replicates[:, :, trait, seen], axes | lines)
    known = np.isfinite(densities).all(axis=(0, 1))
    lines = {"line": problem.records.table.lines[known]}
    groups: dict[str, Any] = {name: group.to_dataset() for name, group in run.tree.children.items()}
    if "posterior_predictive" in groups:  # New effects of a process have draws of their own.
        groups["predictions"] = groups["posterior_predictive"]
    groups["observed_data"] = xr.Dataset(observed)
    groups["posterior_predictive"] = xr.Dataset(predicted)
    groups["log_likelihood"] = xr.Dataset(
        {"records": xr.DataArray(densities[..., known], axes | lines)}
    )
    if not known.all():
        run.info["notes"].append(
            f"log_likelihood lacks {counted((~known).sum(), 'record')}, since no other record "
            "informs a fixed effect of theirs."
        )
    return replace(run, tree=xr.DataTree.from_dict(groups))


class _Density:
    """Each record's log density at a draw, with the effects integrated out where they can be."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._solver = None
        if problem.model.gaussian:
            self._solver = quickest_for_precision(problem.equations, spare_memory(problem) / 2)

    def __call__(self, draw: JointDraw, rng: np.random.Generator) -> np.ndarray:
        problem, model = self._problem, self._problem.model
        if self._solver:
            found = given_the_others(problem, self._solver, variation_draws(model, draw.trace))
        else:
            trace = {name: value[None] for name, value in draw.trace.items()}
            rows, predictors = np.arange(len(model.pattern)), predictors_of(problem, draw.effects)
            found = log_densities(model, rows, predictors[None], trace, rng, _LATENT_SAMPLES)
        return found + log_units(problem)
