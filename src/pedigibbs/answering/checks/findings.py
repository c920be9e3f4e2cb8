"""The checks that a fit makes of itself, and the warnings that follow from them."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pedigibbs.answering.checks.predictive import DRAWS, predictive_checks
from pedigibbs.answering.checks.sensitivity import prior_sensitivity
from pedigibbs.answering.results.collect import mean_effects
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import listing
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.joint_draws import joint_draws
from pedigibbs.sampling.runs.progress import Progress

_RARE = 0.005
"""A statistic does not fit if a smaller share of the replicates than this lies beyond it."""
_MOST_NAMED = 6


@single_threaded_lapack()
def with_checks(run: Run, engine: Engine, progress: Progress) -> Run:
    """The run with its predictive checks. Every host must call this, since the chains run on.

    The running sums of the `progress` are spent on it, to make room for those chains.
    """
    began = time.perf_counter()
    means = mean_effects(engine.problem, progress)
    progress.sums.clear()
    checks = predictive_checks(engine.problem, joint_draws(engine, progress, DRAWS), means)
    run = replace(run, checks=checks)
    add_findings(run)
    run.info["seconds"]["checks"] = time.perf_counter() - began
    return run


def checked(run: Run) -> Run:
    """The run with its predictive checks, if it has any or is in memory and can make them."""
    if run.checks or run.chains is None:
        return run
    progress = run.chains.progress
    spare = replace(progress, sums=dict(progress.sums))
    return with_checks(run, run.chains.engine(), spare)


def add_findings(run: Run) -> None:
    """Put among a run's warnings whatever its checks and its priors' pull give cause for."""
    for warning in (*_misfit_warnings(run), *_prior_warnings(run)):
        if warning not in run.info["notes"]:
            run.info["notes"].append(warning)
            run.info["warnings"].append(warning)


def misfits(checked: dict[str, Any]) -> list[str]:
    """The statistics of one trait's checks that no replicate came near."""
    rows = checked["statistics"]
    return [row["statistic"] for row in rows if min(row["p"], 1 - row["p"]) < _RARE]


def _misfit_warnings(run: Run) -> Iterator[str]:
    traits = filter(misfits, run.checks["traits"] if run.checks else [])
    if parts := [f"{trait['trait']} in: {', '.join(misfits(trait))}" for trait in traits]:
        yield (
            f"The model does not reproduce {'; or '.join(parts)}. "
            "See “Does the model fit?” in the report."
        )


def _prior_warnings(run: Run) -> Iterator[str]:
    rows = prior_sensitivity(run).query("leans").to_dict("records")
    moves = [f"{'raise' if row['direction'] > 0 else 'lower'} {row['parameter']}" for row in rows]
    if moves:
        yield (
            "Some results lean on the prior. "
            f"A stronger prior would {listing(moves, _MOST_NAMED)}. "
            "Fit again with another prior, to see how far the results move."
        )
