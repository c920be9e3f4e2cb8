"""`select`."""

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.selection.decision import Decision, decide
from pedigibbs.answering.selection.sources import OfPedigree, OfRun, Population
from pedigibbs.errors import InputError, SettingError
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.machine.display import doing, showing_progress, signs_of_life
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import tell
from pedigibbs.reading.config.selecting import Selecting
from pedigibbs.reading.inputs.loading import (
    Overrides,
    Source,
    beside,
    blaming,
    override,
    read_settings,
    validate,
)
from pedigibbs.sampling.migrations import FORMAT
from pedigibbs.sampling.runs.files import write_json, write_table, write_text
from pedigibbs.sampling.runs.folder import Destination, versions
from pedigibbs.verbs.reopening import reopened

_TABLES = [field.name for field in fields(Decision) if field.type is pd.DataFrame]
_FILES = ("run.json", "report.html", *(f"{name}.csv" for name in _TABLES))
_SOURCES = {
    "run": ("source", "run"),
    "pedigree": ("source", "pedigree"),
    "candidates": ("candidates", "file"),
}
"""The table and the key that each argument takes the place of."""


def select(
    config: Source,
    out: str | Path | None = None,
    *,
    run: Run | Solution | str | Path | None = None,
    pedigree: Any = None,
    candidates: Any = None,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> Decision:
    """Rank candidates on an index, and plan their contributions and matings.

    Args:
        run: What `fit` or `solve` gave, or its folder, in place of `source.run`.
        pedigree, candidates: Frames or files, in place of `source.pedigree` and `candidates.file`.

    The other arguments are as for `fit`.
    """
    stopwatch = Stopwatch()
    settings = _settings(config, set, {"run": run, "pedigree": pedigree, "candidates": candidates})
    source = settings.source
    inputs = [config, source.pedigree, settings.candidates.file]
    if isinstance(folder := getattr(source.run, "folder", source.run), str | os.PathLike):
        inputs.append(Path(folder, "run.json"))
    destination = Destination.of(out, _FILES, force, inputs)

    notes: list[str] = []
    with blaming(config):
        with signs_of_life(progress):
            population = _population(settings, notes)
        with showing_progress(progress) as show, single_threaded_lapack():
            decision = decide(settings, population, notes, show)
    tell(notes)
    provenance = {"config": _plain(settings), "versions": versions(), "format": FORMAT}
    info = decision.info | provenance | {"command": "select", "finished": True}
    decision = replace(decision, info=info)
    if destination:
        with destination.claimed() as folder:
            _store(decision, folder, stopwatch)
    return decision


def _settings(config: Source, overrides: Overrides, given: dict[str, Any]) -> Selecting:
    tables = read_settings(config)
    for table, key in _SOURCES.values():
        if isinstance(inner := tables.get(table), dict) and isinstance(inner.get(key), str):
            inner[key] = beside(config, inner[key])
    tables = override(tables, overrides)
    for argument, (table, key) in _SOURCES.items():
        if given[argument] is not None and isinstance(tables.setdefault(table, {}), dict):
            tables[table][key] = given[argument]
    return validate(Selecting, {"source": {}} | tables, config)


def _population(settings: Selecting, notes: list[str]) -> Population:
    run = settings.source.run
    if run is None:
        with doing("reading the pedigree"):
            return OfPedigree(settings, notes)
    if not isinstance(run, Run | Solution | str | os.PathLike):
        raise SettingError(("source", "run"), "give the folder of a `fit` or a `solve`.")
    try:
        return OfRun(*reopened(run), notes)
    except SettingError:
        raise
    except InputError as error:
        raise SettingError(("source", "run"), str(error)) from None


def _plain(settings: Selecting) -> dict[str, Any]:
    """The config as JSON holds it. Frames and runs in memory are left out."""
    left_out = {"source": {"run", "pedigree"}, "candidates": {"file"}}
    tables = settings.model_dump(mode="json", exclude=left_out, exclude_none=True)
    for table, key in _SOURCES.values():
        if isinstance(path := getattr(getattr(settings, table), key), str | os.PathLike):
            tables[table][key] = str(Path(path).resolve())
    return tables


def _store(decision: Decision, folder: Path, stopwatch: Stopwatch) -> None:
    from pedigibbs.answering.selection.report import render_decision

    for name in _TABLES:
        if len(table := getattr(decision, name)):
            write_table(folder / f"{name}.csv", table)
    write_text(folder / "report.html", render_decision(decision))
    decision.info["seconds"] = stopwatch.seconds()
    write_json(folder / "run.json", decision.info)
