"""`fit`, `resume` and `load`."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from pedigibbs.answering.checks.findings import with_checks
from pedigibbs.answering.checks.pointwise import with_pointwise
from pedigibbs.answering.results.collect import collect
from pedigibbs.answering.results.reliability import ExactReliability
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.storing import read_run, store_draws, store_summaries
from pedigibbs.answering.results.whole_draws import Chains
from pedigibbs.errors import InputError, Stopped
from pedigibbs.machine.display import doing, showing_progress, signs_of_life
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import Note, log, tell
from pedigibbs.reading.inputs.loading import Overrides, Source, load_config
from pedigibbs.sampling.migrations import FIRST_FORMAT, FORMAT
from pedigibbs.sampling.migrations.configs import conventions_of, first_format
from pedigibbs.sampling.runs import folder as folders
from pedigibbs.sampling.runs.checkpoints import Checkpoints, fit_to_engine
from pedigibbs.sampling.runs.choice import Choice, choose_kernel
from pedigibbs.sampling.runs.driver import Fit, Hooks, drive
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.files import write_json, write_table, write_text
from pedigibbs.sampling.runs.hosts import join_hosts, leads
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.signals import stop_requests
from pedigibbs.verbs.reading import read_problem


def fit(
    config: Source,
    out: str | Path | None = None,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> Run:
    """Sample the posterior of an animal model.

    Args:
        config: A TOML file, a dictionary of the same shape, or a `Config`.
        out: The run folder. Without one, nothing is written and nothing can be resumed.
        records, pedigree, genotypes: pandas or polars frames, or paths, in place of the config's.
        set: Overrides, such as `{"sampler.seed": 2}`.
        force: Replace a run that is already in `out`.
        progress: Show a progress bar in a terminal or a notebook, and else log a line now and then.

    Raises:
        InputError: The config or the data are wrong. Nothing has been written.
    """
    stopwatch = Stopwatch()
    settings = load_config(config, set, records, pedigree, genotypes)
    if settings.sampler.distributed:
        join_hosts()
    inputs = [config, *settings.inputs()]
    destination = folders.Destination.of(out if leads() else None, folders.RUN_FILES, force, inputs)
    with signs_of_life(progress):
        problem = read_problem(settings, config, command="fit")
        with doing("planning the sampler"):
            choice = choose_kernel(problem)
            log.info("Kernel: %s (%s).", choice.kernel.name, choice.reason)
            engine = Engine(problem, choice)
    with destination.claimed() if destination else nullcontext() as folder:
        info = folders.provenance(problem.config, folder) | {
            "command": "fit",
            "finished": False,
            "converged": False,
            "kernel": choice.kernel.name,
            "kernel_reason": choice.reason,
            "batch": engine.batch,
        }
        checkpoints = Checkpoints(folder) if folder else None
        return _finish(engine, None, info, checkpoints, stopwatch, progress)


def resume(folder: str | Path, draws: int | None = None, *, progress: bool = True) -> Run:
    """Continue a stopped run, or add `draws` to each chain of a finished one.

    The draws are those of an unbroken run, bit for bit, on the same kind of machine and versions.
    """
    stopwatch = Stopwatch()
    folder = Path(folder)
    info = folders.read_info(folder)
    if info.get("command") != "fit":
        raise InputError(
            f"{folder} was written by `{info.get('command')}`, and only a fit can be resumed. "
            "To finish a sweep, run it again."
        )
    config = folders.stored_config(folder, info)
    if config.sampler.distributed:
        join_hosts()
    with folders.locked(folder) if leads() else nullcontext():
        info = _extended(folders.read_info(folder) if leads() else info, draws, folder)
        with signs_of_life(progress):
            problem = read_problem(config, config, conventions_of(info))
        checkpoints = Checkpoints(folder)
        damage: list[str] = []
        saved = checkpoints.load(damage)
        tell(damage)
        choice = Choice.stored(info["kernel"], info["kernel_reason"])
        engine = Engine(problem, choice, info["batch"])
        if saved:
            fit_to_engine(saved, engine)  # Before run.json is rewritten.
        info |= {
            FIRST_FORMAT: first_format(info),
            "format": FORMAT,
            "finished": False,
            "converged": False,
        }
        return _finish(engine, saved, info, checkpoints if leads() else None, stopwatch, progress)


def load(folder: str | Path) -> Run:
    """Open a finished run. Its inputs are not needed."""
    run = read_run(Path(folder))
    tell(run.info["cautions"])
    return run


def _extended(info: dict[str, Any], draws: int | None, folder: Path) -> dict[str, Any]:
    if draws is None:
        return info
    if draws < 1:
        raise InputError("--draws must be at least 1.")
    if not info["finished"]:
        raise InputError(f"The run in {folder} has not finished. Resume it without --draws first.")
    return info | {"extended_to": info["draws"] + draws}


@contextmanager
def _hooks(checkpoints: Checkpoints | None, shown: bool) -> Iterator[Hooks]:
    with showing_progress(shown and leads()) as show, ExitStack() as held:
        if checkpoints or not leads():
            yield Hooks(held.enter_context(stop_requests()), show)
        else:
            yield Hooks(show=show)


def _finish(
    engine: Engine,
    progress: Progress | None,
    info: dict[str, Any],
    checkpoints: Checkpoints | None,
    stopwatch: Stopwatch,
    shown: bool,
) -> Run:
    folder = checkpoints.folder.parent if checkpoints else None
    progress = progress or Progress(engine.kernel.name, engine.choice.reason, engine.batch)
    progress.seconds["setup"] += stopwatch.elapsed()
    earlier = dict(progress.seconds)

    def whole_seconds() -> dict[str, float]:
        """The stopwatch's times, with those of the run's earlier processes."""
        return {name: earlier.get(name, 0) + now for name, now in stopwatch.seconds().items()}

    def save(progress: Progress) -> None:
        assert checkpoints
        progress.seconds |= whole_seconds()
        checkpoints.save(progress)

    reliability = ExactReliability(engine.problem, engine.solver())
    fitted = Fit(engine, progress, save if checkpoints else None, info.get("extended_to"))
    with _hooks(checkpoints, shown) as hooks:
        if folder:
            write_json(folder / "run.json", info)
        try:
            drive([fitted], hooks)
        except Stopped as stop:
            raise Stopped(f"{stop} Continue with: pedigibbs resume {folder or 'DIR'}") from None

    with signs_of_life(shown), doing("summarising and checking the draws"):
        run = collect(*fitted.result(), info, folder, reliability)
        if run.config.output.pointwise:
            run = with_pointwise(run, engine, progress)
        if run.config.output.report and (folder or run.config.sampler.distributed):
            run = with_checks(run, engine, progress)
        if folder:
            run.info["seconds"] |= whole_seconds()
            _store(run, folder)
    run.info["seconds"] |= whole_seconds()
    if folder:  # This comes last, so a folder that says it is finished is.
        write_json(folder / "run.json", run.info)
    later = run.info["notes"][len(engine.problem.notes) :]
    tell(text if text in run.info["warnings"] else Note(text) for text in later)
    (log.info if run.converged and not run.info["cautions"] else log.warning)(run.verdict)
    return run if folder else replace(run, chains=Chains(engine.problem, progress))


def _store(run: Run, folder: Path) -> None:
    """Write all files but `run.json`."""
    with ThreadPoolExecutor(1) as meanwhile:
        if run.config.output.report:
            meanwhile.submit(lambda: run.densities)  # The run keeps them. Any error comes again.
        store_draws(run, folder)
        store_summaries(run, folder)
    if run.config.output.report:
        began = time.perf_counter()
        store_report(run, folder)
        run.info["seconds"]["report"] = time.perf_counter() - began


def store_report(run: Run, folder: Path) -> None:
    """Write a finished run's report, and the densities that it draws."""
    from pedigibbs.answering.reports.report import render

    write_table(folder / "densities.csv", run.densities)
    write_text(folder / "report.html", render(run))
