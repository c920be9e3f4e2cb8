"""The loop over chunks: warm up, sample until the target is met, and save on the way.

Where chunks end depends on the clock. Where the run is judged does not, so neither do its draws.
"""

import importlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pedigibbs.errors import RunError, Stopped
from pedigibbs.machine.compiling import single_threaded_lapack, wait_for_tracing
from pedigibbs.machine.display import Outlook, Show, doing, show_nothing
from pedigibbs.numerics.trees import named_leaves
from pedigibbs.sampling.runs.checkpoints import fit_to_engine
from pedigibbs.sampling.runs.dispatch import Dispatcher, Request, Result, all_chains
from pedigibbs.sampling.runs.engine import Chunk, Engine
from pedigibbs.sampling.runs.hosts import from_all_hosts
from pedigibbs.sampling.runs.judging import judge_draws, judge_warmup, outlook, verdict_of
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import Arrays, under
from pedigibbs.sampling.runs.verdict import Verdict

_CHUNK_SECONDS = 1.0
_MOST_CHUNK_GROWTH = 8
_RUNNING_PER_SAVING = 10
_NEEDED_LATER = ("xarray",)
_NEEDED_BY_REPORT = (
    "matplotlib.figure",
    "matplotlib.backends.backend_svg",
    "jinja2",
    "h5netcdf",
    "arviz_stats.base",
)
"""These imports take over a second in all, and can be done while XLA compiles."""


@dataclass(eq=False)
class Fit:
    """One problem's run, new or resumed. It ends with a `verdict`, or with an `error`.

    Attributes:
        save: Writes a checkpoint.
        total_draws: A fixed length to which the run is extended.
        batches: The states of each batch of chains while it runs. They stay on their devices.
    """

    engine: Engine
    progress: Progress
    save: Callable[[Progress], None] | None = None
    total_draws: int | None = None
    batches: list[Any] = field(default_factory=list)
    verdict: Verdict | None = None
    error: Exception | None = None

    @property
    def running(self) -> bool:
        return not (self.error or self.progress.finished)

    def result(self) -> tuple[Engine, Progress, Verdict]:
        """The engine, the progress and the verdict. If the run failed, this raises its error."""
        if self.error:
            raise self.error
        assert self.verdict
        return self.engine, self.progress, self.verdict

    def fetched(self) -> Progress:
        """The progress, with the chains' present states copied into it."""
        if self.batches:
            self.progress.states = named_leaves({"states": all_chains(self.batches)})
        if self.progress.finished:
            self.batches = []
        return self.progress

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Catch an error and keep it as this fit's, so that the other fits go on."""
        try:
            yield
        except Exception as error:
            self.error = error


@dataclass(frozen=True)
class Hooks:
    """How the driver talks to its caller: to ask whether to stop, and to show its progress."""

    stop: Callable[[], bool] = lambda: False
    show: Show = show_nothing


def drive(
    fits: Sequence[Fit],
    hooks: Hooks,
    width: int = 1,
    ended: Callable[[Fit], None] = lambda fit: None,
) -> None:
    """Bring runs to their ends, with up to `width` in one call. Each goes to `ended` at once."""
    with single_threaded_lapack():
        dispatcher = Dispatcher(width)
        with doing("compiling"):
            _get_ready(fits, dispatcher, hooks)
        clock = _Clock(min(fit.engine.settings.checkpoint_seconds for fit in fits))
        left = list(fits)
        while left:
            running = _running(left)
            stop = bool(running) and _next_chunk(running, dispatcher, hooks, clock)
            for fit in left:
                if not fit.running:
                    _settle(fit)
                    ended(fit)
            left = _running(left)
            if left and stop:
                draws, warmup = min((fit.progress.draws, fit.progress.warmup) for fit in left)
                raise Stopped(
                    f"Stopped after {warmup:,} rounds of warm-up and {draws:,} draws a chain."
                )


def _running(fits: Sequence[Fit]) -> list[Fit]:
    return [fit for fit in fits if fit.running]


def _settle(fit: Fit) -> None:
    """Fetch the last states. A run that was stored as finished has yet to get its verdict too."""
    if not fit.error:
        with fit.guarded():
            progress = fit.fetched()
            fit.verdict = fit.verdict or verdict_of(fit.engine, progress)


class _Clock:
    """Keeps a chunk to about a second, and the writing of checkpoints to a tenth of the time."""

    def __init__(self, checkpoint_seconds: float) -> None:
        self.strides = 1
        self._least = checkpoint_seconds
        self._due = time.perf_counter() + checkpoint_seconds

    def learn(self, strides: int, took: float) -> None:
        if strides:
            wanted = min(_CHUNK_SECONDS, self._least) / took * strides
            self.strides = int(np.clip(wanted, 1, _MOST_CHUNK_GROWTH * self.strides))

    def save(self, fits: Sequence[Fit], stop: bool) -> None:
        began = time.perf_counter()
        due = stop or began >= self._due
        for fit in fits:
            if fit.save and not fit.error and (due or fit.progress.finished):
                with fit.guarded():
                    fit.save(fit.fetched())
        if due:
            now = time.perf_counter()
            pause = max(self._least, _RUNNING_PER_SAVING * (now - began))
            self._due = now + pause if self._least else now


def _next_chunk(fits: Sequence[Fit], dispatcher: Dispatcher, hooks: Hooks, clock: _Clock) -> bool:
    """Advance each fit, judge those that reach their goals, and save. Gives whether to stop."""
    chunks = {fit: _chunk(fit, clock.strides) for fit in fits}
    last = min(fits, key=lambda fit: (chunks[fit].kept, chunks[fit].first_draw - fit.progress.goal))
    ahead = partial(_outlook, last) if last.progress.draws else None
    hooks.show(_stage(chunks[last]), chunks[last].first_draw, last.progress.goal, ahead)

    began = time.perf_counter()
    moving = [fit for fit in fits if chunks[fit].draws]
    requests = [Request(fit.engine, fit.batches, fit.progress.sums, chunks[fit]) for fit in moving]
    for fit, result in zip(moving, dispatcher.run(requests), strict=True):
        with fit.guarded():
            _take(fit, chunks[fit], result())
    took = time.perf_counter() - began
    for fit in _running(fits):
        if chunks[fit].first_draw + chunks[fit].draws >= fit.progress.goal:
            with fit.guarded():
                _judge(fit)
    share = (time.perf_counter() - began) / len(fits)
    for fit, chunk in chunks.items():
        fit.progress.seconds[_stage(chunk)] += share

    # All hosts must cut the next chunk alike, and stop together.
    took, stop = np.max(from_all_hosts(np.array([took, hooks.stop()])), axis=0)
    strides = (math.ceil(chunk.draws / fit.engine.loop.stride) for fit, chunk in chunks.items())
    clock.learn(max(strides), took)
    clock.save(fits, stop)
    return bool(stop)


def _stage(chunk: Chunk) -> str:
    return "sampling" if chunk.kept else "warmup"


def _outlook(fit: Fit) -> Outlook:
    ess, seconds = outlook(fit.engine, fit.progress)
    return Outlook(f"lowest ESS {ess:,.0f} of {fit.engine.settings.target_ess:,.0f}", seconds)


def _judge(fit: Fit) -> None:
    engine, progress = fit.engine, fit.progress
    if progress.warm:
        fit.verdict = judge_draws(engine, progress, fit.total_draws)
        return
    if progress.warmup == _adaptation(engine):  # A chain that tuned badly would hold all up.
        fit.batches = engine.in_batches(engine.kernel.pool(all_chains(fit.batches)))
    judge_warmup(engine, progress, fit.total_draws)


def _adaptation(engine: Engine) -> int:
    """The rounds after which the chains have stopped tuning, and the warm-up is first judged."""
    asked = engine.settings.warmup
    return engine.kernel.first_warmup(engine.plan) if asked is None else asked


def _chunk(fit: Fit, strides: int) -> Chunk:
    progress = fit.progress
    stride = fit.engine.loop.stride
    done = progress.draws if progress.warm else progress.warmup
    thin = fit.engine.settings.thin if progress.warm else 1
    count = min(progress.goal - done, strides * stride - done % stride)
    return Chunk(progress.warmup + progress.draws * thin, done, count, thin, progress.warm)


def _take(fit: Fit, chunk: Chunk, result: Result) -> None:
    _check_finite(result.trace, chunk)
    progress = fit.progress
    fit.batches = result.batches
    progress.states = {}  # They are out of date.
    progress.sums = result.sums
    progress.traces.append(result.trace)
    if progress.warm:
        progress.draws = chunk.first_draw + chunk.draws
    else:
        progress.warmup = chunk.first_draw + chunk.draws


def _check_finite(trace: Arrays, chunk: Chunk) -> None:
    for rows in under(trace, "covariances/").values():
        if len(bad := np.argwhere(~np.isfinite(rows))):
            chain, draw = bad[0, :2] + 1
            raise RunError(
                f"Chain {chain} lost its precision "
                f"near round {chunk.first_round + draw * chunk.thin:,}: "
                "a covariance matrix became singular or infinite. "
                "Use proper priors and float64, or "
                "drop a trait that nearly repeats another."
            )


def _get_ready(fits: Sequence[Fit], dispatcher: Dispatcher, hooks: Hooks) -> None:
    """Compile, and meanwhile tune and start, or take up the stored states."""
    began = time.perf_counter()
    hooks.show("compiling", 0, 0)
    compiling: set[Future[Any]] = set()
    compiled_at = []

    def compile_for(engine: Engine) -> None:
        for future in set(dispatcher.compile(engine)) - compiling:
            future.add_done_callback(lambda _: compiled_at.append(time.perf_counter()))
            compiling.add(future)

    for fit in fits:
        with fit.guarded():
            (_restore if fit.progress.states else _start)(fit, compile_for)
    whole = [fit for fit in fits if fit.engine.effects]
    reports = any(fit.save and fit.engine.problem.config.output.report for fit in whole)
    wait_for_tracing()
    for fit in _running(whole):
        with fit.guarded():
            _ = fit.engine.snapshots  # It solves some equations, which is best done meanwhile.
    for module in _NEEDED_LATER * bool(whole) + _NEEDED_BY_REPORT * reports:
        if not all(future.done() for future in compiling):
            importlib.import_module(module)
    wait(compiling)

    ready_at = time.perf_counter()
    compile_seconds = max(compiled_at, default=ready_at) - began
    for fit in fits:
        fit.progress.seconds["compile"] += compile_seconds / len(fits)
        fit.progress.seconds["warmup"] += max(ready_at - began - compile_seconds, 0) / len(fits)


def _start(fit: Fit, compile_for: Callable[[Engine], None]) -> None:
    engine, progress = fit.engine, fit.progress
    compile_for(engine)
    progress.tuned = from_all_hosts(engine.tune())[0]
    if progress.tuned:
        engine.adopt(progress.tuned)
        compile_for(engine)
    fit.batches = engine.in_batches(engine.start())
    progress.sums = engine.empty_sums()
    progress.goal = _adaptation(engine)


def _restore(fit: Fit, compile_for: Callable[[Engine], None]) -> None:
    engine, progress = fit.engine, fit.progress
    fit_to_engine(progress, engine)
    engine.adopt(progress.tuned)
    compile_for(engine)
    fit.batches = engine.in_batches(engine.restored(progress.states))
    if fit.total_draws and progress.warm and progress.draws < fit.total_draws:
        progress.goal = fit.total_draws
        progress.finished = False
