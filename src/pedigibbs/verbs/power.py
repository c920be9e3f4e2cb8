"""`power`."""

import hashlib
import json
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pedigibbs.answering.power.permutations import refuse_idle_shuffles
from pedigibbs.answering.power.replicates import RealFit, Replicates, for_power
from pedigibbs.answering.power.shares import Share
from pedigibbs.answering.power.study import (
    REAL_FIT,
    PowerStudy,
    read_real_fit,
    run_replicates,
    summarise,
)
from pedigibbs.answering.sweeps.executors import SPELLS, add_spells_of_jobs
from pedigibbs.answering.sweeps.slurm import refuse_unusable
from pedigibbs.errors import InputError
from pedigibbs.machine.display import showing_progress, signs_of_life
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import as_json, log
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.companions import file_set
from pedigibbs.reading.inputs.loading import Overrides, Source, blaming, load_config
from pedigibbs.sampling.runs import folder as folders
from pedigibbs.sampling.runs.driver import Hooks
from pedigibbs.sampling.runs.files import write_arrays, write_json, write_table, write_text
from pedigibbs.verbs.reading import read_problem

_FILES = (*folders.RUN_FILES, "power.csv", "replicates.csv", REAL_FIT, "tasks", "slurm", SPELLS)


def power(
    config: Source,
    out: str | Path | None = None,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> PowerStudy:
    """Find what shares of the variance a design could detect, and test its records against none.

    Run again with the same `out`, it finishes what is missing. Arguments are as for `fit`.
    """
    settings = load_config(config, set, records, pedigree, genotypes)
    if out is not None:
        return _study(settings, config, Path(out).resolve(), force, progress)
    if settings.executor.kind == "slurm":
        raise InputError("On Slurm, `power` needs `out`: a folder that all nodes can reach.")
    with TemporaryDirectory() as scratch:
        return _study(settings, config, Path(scratch), force, progress)


def _study(settings: Config, source: Source, folder: Path, force: bool, shown: bool) -> PowerStudy:
    stopwatch = Stopwatch()
    refuse_unusable(settings.executor, folder)
    with signs_of_life(shown):
        problem = read_problem(settings, source, command="power")
    fingerprint = _fingerprint(settings)
    earlier = {} if force else _earlier_study(folder, fingerprint)
    destination = folders.Destination(folder, _FILES, force, [source, *settings.inputs()])
    if not earlier:
        destination.refuse_overwrite()

    with blaming(source), showing_progress(shown) as show:
        share = Share.of(for_power(problem))
        log.info("The term is %s.", share.name)
        if settings.power.null == "permutation":
            refuse_idle_shuffles(share)
        real = read_real_fit(folder) if earlier else RealFit.of(share, Hooks(show=show))
        for wanted in settings.power.shares:
            share.truth_at(real.means, wanted)  # This refuses one that leaves no residual.
    if not real.converged:
        log.warning("The fit of the real records did not converge. Try the model with `fit`.")

    with folders.locked(folder) if earlier else destination.claimed():
        write_arrays(folder / REAL_FIT, real.arrays())
        sampler = Replicates(share, real).sampler
        info = earlier | folders.provenance(problem.config, folder) | as_json(problem.notes)
        info |= {"command": "power", "finished": False, "fingerprint": fingerprint}
        info |= {"effect": share.name, "warmup": sampler.warmup, "draws": sampler.draws}
        with showing_progress(shown) as show:
            replicates = run_replicates(settings, folder, info, show)
        study = summarise(replicates, real, info | {"finished": True})
        _store(study, folder, stopwatch)
    return study


def _fingerprint(settings: Config) -> str:
    """A hash of all that decides a replicate. More replicates or shares can be added later."""
    stripped = settings
    for role in settings.sources():
        stripped = stripped.with_source(role, None)
    without: dict[str, Any] = {"executor": True, "power": {"replicates", "shares"}}
    parts: list[Any] = [stripped.model_dump(mode="json", exclude=without, exclude_defaults=True)]
    for source in settings.inputs():
        if isinstance(source, str | os.PathLike):
            parts += map(folders.digest, file_set(Path(source)))
        else:
            parts.append(hashlib.sha256(repr(source.to_numpy().tolist()).encode()).hexdigest())
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _earlier_study(folder: Path, fingerprint: str) -> dict[str, Any]:
    """The `run.json` of a study in the folder that can be continued, or {} if there is none."""
    info = folders.read_info(folder) if (folder / "run.json").exists() else {}
    if info.get("command") != "power":
        return {}
    if info["fingerprint"] != fingerprint:
        raise InputError(
            f"{folder} holds a study of power with other settings or data. "
            "Choose another folder, or add --force."
        )
    return info


def _store(study: PowerStudy, folder: Path, stopwatch: Stopwatch) -> None:
    from pedigibbs.answering.power.report import render_power

    write_table(folder / "power.csv", study.summary)
    write_table(folder / "replicates.csv", study.replicates)
    write_text(folder / "report.html", render_power(study))
    add_spells_of_jobs(stopwatch, folder)
    study.info["seconds"] = stopwatch.seconds()
    write_json(folder / "run.json", study.info)
