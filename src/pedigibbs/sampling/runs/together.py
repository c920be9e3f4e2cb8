"""Fitting several problems at once, such as a sweep's replicates or a validation's folds."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax

from pedigibbs.errors import InputError
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.trees import Shapes, largest
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.choice import Choice, choose_kernel
from pedigibbs.sampling.runs.driver import Fit, Hooks, drive
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.resources import PROCESS_BYTES, Footprint, memory_limit, workers
from pedigibbs.sampling.runs.verdict import Verdict

Outcome = Fit | Exception
"""A finished fit, or what stopped it."""

_CHAINS_ON_A_DEVICE = 1024
_BATCHES_IN_MEMORY = 4
"""Two are under way at once, and each is held apart as well as stacked."""


def fit_together(
    problems: Sequence[Problem],
    *,
    batch: int | None = None,
    checkpoints: Sequence[Checkpoints] | None = None,
    padding: Shapes | None = None,
    effects: bool = True,
    hooks: Hooks | None = None,
    choose: Callable[[Problem], Choice] | None = None,
    ended: Callable[[int, Outcome], None] = lambda index, outcome: None,
) -> list[Outcome]:
    """Fit problems that are padded alike, with the chains of several in each compiled call.

    Each stops by its own verdict, and one that fails stops no other. Problems of different
    structure may be mixed, and then take separate calls.

    Args:
        batch: The problems in one call. By default it suits the device. It changes only rounding.
        checkpoints: Where each problem saves its progress until it ends, and finds any it had.
        padding: The shapes to pad to. By default they are the smallest that hold all the problems.
        effects: Whether to summarise every effect, which `collect` needs to make a `Run`.
        choose: Gives a problem's kernel, in place of its config.
        ended: Is given each problem's position and outcome, as soon as there is one.
    """
    outcomes: dict[int, Outcome] = {}
    places: dict[Fit, int] = {}

    def end(index: int, outcome: Outcome) -> None:
        outcomes[index] = outcome
        ended(index, outcome)

    for index, problem in enumerate(problems):
        try:
            saved = checkpoints[index] if checkpoints else None
            fit = _fit(problem, saved, padding or {}, effects, choose)
            places[fit] = index
        except Exception as error:
            end(index, error)
    if fits := list(places):
        if padding is None:
            _pad_alike([fit.engine for fit in fits])
        each_workers_share = math.ceil(len(fits) / len(workers()))
        width = batch or min(default_batch(fits[0].engine.problem), each_workers_share)
        for fit in fits:
            if width > 1 and not fit.progress.states:
                fit.engine.batch = fit.progress.batch = fit.engine.settings.chains
        drive(fits, hooks or Hooks(), width, lambda fit: end(places[fit], fit.error or fit))
    return [outcomes[index] for index in range(len(problems))]


def fit_all(problems: Sequence[Problem], **options: Any) -> list[tuple[Engine, Progress, Verdict]]:
    """`fit_together` for problems of which none may fail. The first error is raised."""
    results = []
    for outcome in fit_together(problems, **options):
        if isinstance(outcome, Exception):
            raise outcome
        results.append(outcome.result())
    return results


def _fit(
    problem: Problem,
    checkpoints: Checkpoints | None,
    padding: Shapes,
    effects: bool,
    choose: Callable[[Problem], Choice] | None,
) -> Fit:
    """A new fit, or one from a checkpoint, which keeps its kernel and batches on any node."""
    if checkpoints and (progress := checkpoints.load([])):
        choice = Choice.stored(progress.kernel, progress.reason)
        engine = Engine(problem, choice, progress.batch, padding, effects)
    else:
        choice = choose(problem) if choose else _choice(problem, padding)
        engine = Engine(problem, choice, None, padding, effects)
        progress = Progress(engine.kernel.name, engine.choice.reason, engine.batch)

    def save_unless_finished(progress: Progress) -> None:
        """Save a checkpoint, but for a finished fit, whose result the caller stores at once."""
        if checkpoints and not progress.finished:
            checkpoints.save(progress)

    return Fit(engine, progress, save_unless_finished if checkpoints else None)


def _choice(problem: Problem, padding: Shapes) -> Choice:
    """The kernel. `auto` keeps to the one that a padding was made for, to share its compilation."""
    padded = {path.partition("/")[0] for path in padding}
    if problem.config.sampler.kernel == "auto" and len(padded) == 1:
        config = problem.config.with_keys("sampler", kernel=padded.pop())
        with suppress(InputError):
            choice = choose_kernel(replace(problem, config=config))
            return replace(choice, reason="the other replicates have it")
    return choose_kernel(problem)


def _pad_alike(engines: Sequence[Engine]) -> None:
    alike: dict[Hashable, list[Engine]] = {}
    for engine in engines:
        alike.setdefault(jax.tree.structure(engine.plan), []).append(engine)
    for group in alike.values():
        padding = largest([engine.shapes() for engine in group])
        for engine in group:
            engine.pad(padding)


def default_batch(problem: Problem) -> int:
    """The most problems like this one in a call. On a CPU they would only crowd its cache."""
    devices, settings = workers(), problem.config.sampler
    if devices[0].platform == "cpu" or jax.process_count() > 1:
        return 1
    footprint = Footprint.of(problem, choose_kernel(problem).cost.memory)
    of_chains = settings.chains * (footprint.running + footprint.waiting)
    each = footprint.shared - PROCESS_BYTES + of_chains
    spare = (memory_limit(settings) - PROCESS_BYTES) / len(devices)
    by_memory = spare / (_BATCHES_IN_MEMORY * each)
    return max(int(min(by_memory, _CHAINS_ON_A_DEVICE / settings.chains)), 1)
