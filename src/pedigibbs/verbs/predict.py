"""`predict`."""

from pathlib import Path
from typing import Any

import pandas as pd

from pedigibbs.answering.results.prediction import Evaluation, predict_animals
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.storing import read_marker_draws, read_result
from pedigibbs.errors import InputError
from pedigibbs.messages import tell
from pedigibbs.reading.config import Data, Genomic
from pedigibbs.reading.config.fields import Section
from pedigibbs.reading.inputs.loading import Overrides, override, validate
from pedigibbs.sampling.runs.files import write_table
from pedigibbs.sampling.runs.folder import Destination, read_info

_FILE = "predictions.csv"
_INHERITED_DATA = ("missing", "pedigree_rule")
_KEYS_OF_READING = ("missing", "coding", "min_call_rate")
"""The keys of `[genomic]` that bear on a prediction. The others shaped the run's marker effects."""


class _Settings(Section):
    """The tables of a config that a prediction takes."""

    data: Data
    genomic: Genomic


def predict(
    run: Run | Solution | str | Path,
    out: str | Path | None = None,
    *,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
) -> pd.DataFrame:
    """Breeding values of animals that a run never saw, or that have been genotyped since.

    Args:
        run: What `fit` or `solve` gave, or its folder.
        out: A folder for `predictions.csv`.
        pedigree, genotypes: Files or frames with the new animals. One of the two is enough.
        set: Keys of a config's `data` and `genomic` tables, for the form of those files.
        force: Replace that file if it exists.
    """
    if pedigree is None and genotypes is None:
        raise InputError("Give a pedigree of the new animals, their genotypes, or both.")
    destination = Destination.of(out, [_FILE], force, [pedigree, genotypes])
    if isinstance(run, Run | Solution):
        draws = run.marker_draws if isinstance(run, Run) else None
        tables = run.summary, run.breeding_values, run.effects, run.markers
        evaluation = Evaluation(run.info, *tables, draws)
    else:
        evaluation = _stored(Path(run))
    notes: list[str] = []
    settings = _settings(evaluation.info["config"], set, notes)
    data = settings.data.model_copy(update={"pedigree": pedigree, "genotypes": genotypes})
    predictions = predict_animals(evaluation, data, settings.genomic, notes)
    tell(notes)
    if destination:
        with destination.claimed() as folder:
            write_table(folder / _FILE, predictions)
    return predictions


def _settings(config: dict[str, Any], overrides: Overrides, notes: list[str]) -> _Settings:
    """The run's settings, as far as they hold for other files, with some overridden."""
    inherited = {
        "data": {key: config["data"][key] for key in _INHERITED_DATA},
        "genomic": config.get("genomic", {}),
    }
    tables = override(inherited, overrides)
    if stray := [key for key in tables if key not in inherited]:
        raise InputError(
            f"A prediction takes only keys of `data.` and `genomic.`, not {stray[0]!r}."
        )
    settings = validate(_Settings, tables, tables)
    for key, value in tables["genomic"].items():
        if key not in _KEYS_OF_READING and value != inherited["genomic"].get(key):
            notes.append(f"genomic.{key} has no part in a prediction. To change it, fit again.")
    return settings


def _stored(folder: Path) -> Evaluation:
    info = read_info(folder)
    if info.get("command") not in ("fit", "solve") or not info["finished"]:
        raise InputError(f"{folder} holds no finished `fit` or `solve`.")
    try:
        return Evaluation(
            info,
            read_result(folder, "summary", info),
            read_result(folder, "breeding_values", info),
            read_result(folder, "effects", info),
            read_result(folder, "markers", info) if "genomic" in info else None,
            read_marker_draws(folder),
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: a file is missing or damaged ({error}).") from None
