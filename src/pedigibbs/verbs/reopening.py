"""From the folder of a `fit` or a `solve` back to its model, which needs its inputs unchanged."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.storing import read_run, read_solution
from pedigibbs.answering.results.whole_draws import Chains, GivenCovariances, Posterior
from pedigibbs.errors import InputError
from pedigibbs.machine.display import doing
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.conventions import FOR_SOLVING
from pedigibbs.reading.inputs.estimates import EarlierEstimates
from pedigibbs.sampling.migrations.configs import conventions_of
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.device_defaults import with_device_defaults
from pedigibbs.sampling.runs.folder import read_info, stored_config

_READING = "reading the run's data again"


def stored_chains(folder: Path, info: dict[str, Any]) -> Chains:
    """A fit's chains at its last checkpoint. `info` is its `run.json`."""
    progress = Checkpoints(folder).load([])
    if progress is None:
        raise InputError(
            f"{folder} has no checkpoint. A run writes its first one after "
            "sampler.checkpoint_seconds, and `pedigibbs resume` starts it again."
        )
    with doing(_READING):
        problem = build_problem(stored_config(folder, info), conventions_of(info))
    return Chains(with_device_defaults(problem), progress)


def reopened(source: Run | Solution | str | PathLike[str]) -> tuple[Run | Solution, Posterior]:
    """The results of a finished `fit` or `solve`, and the means to draw all its effects."""
    if isinstance(source, Run):
        if source.chains:
            return source, source.chains
        assert source.folder
        return reopened(source.folder)
    if isinstance(source, Solution):
        assert source.posterior
        return source, source.posterior
    folder = Path(source)
    info = read_info(folder)
    if info.get("command") != "solve":
        return read_run(folder), stored_chains(folder, info)
    solution = read_solution(folder)
    held = EarlierEstimates.of(str(folder), info, solution.summary)
    conventions = replace(
        conventions_of(info), most_dense_genotypes=FOR_SOLVING.most_dense_genotypes
    )
    with doing(_READING):
        problem = build_problem(stored_config(folder, info), conventions, held)
    return solution, GivenCovariances.held(problem)
