"""What a worker does with tasks of a sweep. Each result is one JSON file, written whole."""

import math
import shutil
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results.collect import collect, sampling_notes
from pedigibbs.answering.results.elicit import centred_priors, recursive_priors
from pedigibbs.answering.results.solving import factor_of, solve_problem
from pedigibbs.answering.results.summary import autocorrelations, margins, summarise
from pedigibbs.answering.simulation.on_design import simulate_on_design
from pedigibbs.answering.simulation.simulation import Simulation, simulate_programme
from pedigibbs.answering.simulation.truth import true_values
from pedigibbs.answering.sweeps.design import Design, Task
from pedigibbs.answering.sweeps.padding import padding_of
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.messages import warnings_among
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.conventions import FOR_SOLVING, TODAY
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.trees import Shapes, shapes_of
from pedigibbs.reading.config import Config
from pedigibbs.reading.config.programme import OnDesign, Programme
from pedigibbs.reading.config.sweeps import Analysis
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.device_defaults import with_device_defaults
from pedigibbs.sampling.runs.driver import Fit
from pedigibbs.sampling.runs.engine import Engine, paddable
from pedigibbs.sampling.runs.files import read_json, write_json
from pedigibbs.sampling.runs.resources import workers
from pedigibbs.sampling.runs.together import Outcome, default_batch, fit_together
from pedigibbs.sampling.runs.traces import named_draws

_GROUPS_AT_ONCE = 2
_MOST_VALUES_OF_A_SMALL_REPLICATE = 10_000_000


def result_path(root: Path, task: Task, name: str) -> Path:
    return task.folder(root) / f"{name}.result.json"


def failure_path(root: Path, task: Task, name: str) -> Path:
    return task.folder(root) / f"{name}.failure.json"


def shapes_path(root: Path, task: Task) -> Path:
    return task.folder(root) / f"{task.analyses[0]}.shapes.json"


@lru_cache(maxsize=_GROUPS_AT_ONCE)
def _simulated(programme: str, replicate: int) -> Simulation:
    return simulate_programme(Programme.model_validate_json(programme), replicate)


def _simulation(design: Design, task: Task) -> Simulation | None:
    programme = design.programmes[task.cell]
    if isinstance(programme, OnDesign):
        return simulate_on_design(programme, task.replicate)
    return _simulated(programme.model_dump_json(), task.replicate) if programme else None


def _problem(design: Design, task: Task, name: str, config: Config) -> Problem:
    if simulation := _simulation(design, task):
        config = config.with_data(records=simulation.records)
        if isinstance(design.programmes[task.cell], Programme):
            config = config.with_data(pedigree=simulation.pedigree)
        if simulation.genotypes is not None and design.sweep.analyses[name].genotypes:
            config = config.with_data(genotypes=simulation.genotypes)
    conventions = design.conventions
    if conventions is TODAY and design.sweep.analyses[name].method != "fit":
        conventions = FOR_SOLVING
    return with_device_defaults(build_problem(config, conventions), alone=False)


def measure(design: Design, tasks: Sequence[Task], root: Path) -> None:
    """Note the shapes of each analysis's arrays, so that all replicates can be padded alike."""
    for task in tasks:
        # Analyses that differ only in the priors that they will take are measured once.
        known: dict[tuple[str, str, bool], Shapes] = {}
        measured = {}
        for name in task.analyses:
            config = design.config(task, name)
            method = design.sweep.analyses[name].method
            key = config.model_dump_json(), method, design.sweep.analyses[name].genotypes
            if key not in known:
                known[key] = _shapes(design, task, name, config)
            measured[name] = known[key]
        task.folder(root).mkdir(parents=True, exist_ok=True)
        write_json(shapes_path(root, task), measured)


def _shapes(design: Design, task: Task, name: str, config: Config) -> Shapes:
    try:
        problem = _problem(design, task, name, config)
        if design.sweep.analyses[name].method == "fit":
            return Engine(problem, choose_kernel(problem), padding={}).shapes()
        return paddable(shapes_of({"solve": factor_of(problem, padding={}).marginal}))
    except Exception:  # The analysis itself will fail alike, and give the cause.
        return {}


@single_threaded_lapack()
def analyse(design: Design, tasks: Sequence[Task], root: Path) -> None:
    """Run the analyses that have no result yet. One that fails stops only those that need it.

    Two groups of replicates are under way at once. So the host builds, judges or summarises one
    while the device samples the other.
    """
    building = threading.Lock()
    for _, of_cell in groupby(tasks, lambda task: task.cell):
        replicates = [list(alike) for _, alike in groupby(of_cell, lambda task: task.replicate)]
        first = replicates[0][0]
        batch = _batch(design, first, len(replicates))
        size = batch * len(workers()) if batch > 1 else 1
        starts = range(0, len(replicates), size)
        groups = [list(chain(*replicates[at : at + size])) for at in starts]
        work = partial(_analyse_group, design, root=root, batch=batch, building=building)
        if len(groups) > 1 and (batch > 1 or _is_small(design, first, root)):
            with ThreadPoolExecutor(_GROUPS_AT_ONCE) as pool:
                list(pool.map(work, groups))
        else:
            for group in groups:
                work(group)


def _analyse_group(
    design: Design, tasks: Sequence[Task], root: Path, batch: int, building: threading.Lock
) -> None:
    for name in design.sweep.analyses:
        steps = (_Step(design, task, name, root) for task in tasks if name in task.analyses)
        missing = (step for step in steps if not step.result.exists())
        for padding, alike in groupby(missing, _Step.padding):
            _run(list(alike), padding, batch, building)


def _is_small(design: Design, task: Task, root: Path) -> bool:
    """Whether a replicate is known to be so small that the memory will hold a second."""
    paddings = (padding_of(root, task.cell, task.replicate, name) for name in design.sweep.analyses)
    values = sum(math.prod(shape) for padding in paddings for shape in padding.values())
    return 0 < values <= _MOST_VALUES_OF_A_SMALL_REPLICATE


def _batch(design: Design, task: Task, replicates: int) -> int:
    """The replicates in one call. By default, as many as suit the largest of a cell's analyses."""
    if (asked := design.sweep.executor.batch) != "auto":
        return asked
    if workers()[0].platform == "cpu":
        return 1
    batches = []
    for name in design.sweep.analyses:
        with suppress(Exception):  # The analysis itself will fail alike, and give the cause.
            batches.append(default_batch(_problem(design, task, name, design.config(task, name))))
    return min(min(batches, default=1), math.ceil(replicates / len(workers()) / _GROUPS_AT_ONCE))


@dataclass
class _Step:
    """One analysis of one task. `builds` gives it a problem and the true values."""

    design: Design
    task: Task
    name: str
    root: Path
    problem: Problem = field(init=False)
    truth: dict[str, float] = field(init=False)

    @property
    def folder(self) -> Path:
        return self.task.folder(self.root) / self.name

    @property
    def result(self) -> Path:
        return result_path(self.root, self.task, self.name)

    @property
    def analysis(self) -> Analysis:
        return self.design.sweep.analyses[self.name]

    @property
    def heirs(self) -> dict[str, Analysis]:
        """The analyses that take their priors from this one."""
        analyses = self.design.sweep.analyses.items()
        return {name: other for name, other in analyses if other.priors_from == self.name}

    @property
    def passes_on_posterior(self) -> bool:
        """Whether an heir needs more than point estimates, which takes a whole `Run`."""
        return any(not heir.prior_df for heir in self.heirs.values())

    def padding(self) -> Shapes:
        return padding_of(self.root, self.task.cell, self.task.replicate, self.name)

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        self.task.folder(self.root).mkdir(parents=True, exist_ok=True)
        try:
            yield
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            write_json(failure_path(self.root, self.task, self.name), {"cause": cause})

    def builds(self) -> bool:
        """Build the problem and its true values. If that fails, note why, and give False."""
        with self.noting_failure():
            self._build()
            return True
        return False

    def _build(self) -> None:
        priors = None
        if source := self.analysis.priors_from:
            if not (path := result_path(self.root, self.task, source)).exists():
                raise RuntimeError(f"it takes its priors from {source}, which failed")
            priors = read_json(path)["priors"][self.name]
        config = self.design.config(self.task, self.name, priors)
        self.problem = _problem(self.design, self.task, self.name, config)
        simulation = _simulation(self.design, self.task)
        self.truth = true_values(self.problem, simulation) if simulation else {}

    def solve(self, padding: Shapes) -> None:
        began = time.perf_counter()
        solution = solve_problem(self.problem, self.analysis.method == "reml", padding)
        table = solution.summary
        reach = margins(table["sd"].to_numpy(float))
        table = table.assign(hdi_low=table["mean"] - reach, hdi_high=table["mean"] + reach)
        outcome = {
            "converged": solution.info["converged"],
            "notes": solution.info["warnings"],
            "seconds": time.perf_counter() - began,
        }
        self._write(table, outcome)

    def finish(self, fit: Fit) -> None:
        engine, progress, verdict = fit.result()
        problem, settings = self.problem, engine.settings
        draws = named_draws(problem, progress.trace())
        unreported = problem.functionals.unreported
        reported = {name: rows for name, rows in draws.items() if name not in unreported}
        table = summarise(reported, engine.superchains, modes=False).drop(columns="mode")
        table = table.merge(autocorrelations(reported), how="left")
        carried = None
        if self.passes_on_posterior:
            run = collect(engine, progress, verdict, {"config": problem.config.plain()}, None)
            carried = recursive_priors(run)
        messages = [*problem.notes, *sampling_notes(engine, progress.trace(), draws)]
        outcome = {
            "converged": verdict.meets(settings.target_ess),
            "notes": warnings_among(messages),
            "seconds": sum(progress.seconds.values()),
        }
        self._write(table, outcome, carried)

    def _write(self, table: pd.DataFrame, outcome: dict[str, Any], carried: Any = None) -> None:
        problem = self.problem
        priors = dict.fromkeys(self.heirs, carried)
        for name, heir in self.heirs.items():
            if heir.prior_df:
                priors[name] = centred_priors(
                    table, problem.priors, problem.layout, heir.prior_df, heir.prior_shift
                )
        columns = {name: column.tolist() for name, column in table.items()}
        columns["truth"] = [float(self.truth.get(name, np.nan)) for name in columns["parameter"]]
        write_json(self.result, outcome | {"priors": priors, "table": columns})
        shutil.rmtree(self.folder, ignore_errors=True)


def _run(steps: Sequence[_Step], padding: Shapes, batch: int, building: threading.Lock) -> None:
    """Run one analysis on some replicates. Groups take turns at `building`, which staggers them."""
    with building:
        waiting = [step for step in steps if step.builds()]
    if steps[0].analysis.method != "fit":
        for step in waiting:
            with step.noting_failure():
                step.solve(padding)
        return

    checkpoints = [Checkpoints(step.folder) for step in waiting]

    def ended(index: int, outcome: Outcome) -> None:
        with waiting[index].noting_failure():
            if isinstance(outcome, Exception):
                raise outcome
            try:
                waiting[index].finish(outcome)
            except BaseException:  # The draws are kept, so another try need not make them again.
                checkpoints[index].save(outcome.progress)
                raise

    fit_together(
        [step.problem for step in waiting],
        batch=batch,
        checkpoints=checkpoints,
        padding=padding,
        effects=steps[0].passes_on_posterior,
        ended=ended,
    )
