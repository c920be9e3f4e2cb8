"""Between a `Run` or a `Solution` and the files of its folder, all but the report."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.tree import for_storing, from_stored
from pedigibbs.errors import InputError
from pedigibbs.sampling.migrations.configs import upgraded_info
from pedigibbs.sampling.runs.files import (
    read_json,
    read_written,
    replacing,
    write_json,
    write_table,
)
from pedigibbs.sampling.runs.folder import read_info

_USUAL_TABLES = ("breeding_values", "effects")
_OPTIONAL_TABLES = (
    "weights",
    "curves",
    "markers",
    "genotypes",
    "loadings",
    "windows",
    "means",
    "loci",
)
_TEXT_COLUMNS = {
    "summary": ["parameter"],
    "breeding_values": ["animal", "effect", "trait"],
    "effects": ["effect", "trait", "level"],
    "curves": ["parameter", "covariate"],
    "markers": ["marker", "trait", "role", "allele", "other_allele", "chromosome"],
    "genotypes": ["kind", "name", "reason"],
    "means": ["name", "trait", "level"],
    "loci": ["trait", "role", "marker", "chromosome"],
    "loadings": ["term", "effect", "factor"],
    "windows": ["chromosome", "first_marker", "last_marker", "trait", "role"],
}
MARKER_DRAWS = "marker_draws.npy"


def store_draws(run: Run, folder: Path) -> None:
    """Write a run's draws and effects, which cannot be worked out again without sampling."""
    # HDF5 does not recover from a full disk, so the file is made in memory.
    buffer = io.BytesIO()
    for_storing(run.tree).to_netcdf(buffer, engine="h5netcdf")
    with replacing(folder / "posterior.nc") as scratch:
        scratch.write_bytes(buffer.getbuffer())
    for name in (*_USUAL_TABLES, *_OPTIONAL_TABLES):
        if (table := getattr(run, name)) is not None:
            write_table(folder / f"{name}.csv", table)
    if run.marker_draws is not None:
        with replacing(folder / MARKER_DRAWS) as scratch, scratch.open("wb") as file:
            np.save(file, run.marker_draws)
    if run.checks:
        write_json(folder / "checks.json", run.checks)


def store_summaries(run: Run, folder: Path) -> None:
    """Write the tables that follow from the draws."""
    write_table(folder / "summary.csv", run.summary)
    write_table(folder / "autocorrelations.csv", run.autocorrelations)
    for name in ("response", "g_matrix", "rao_blackwell"):
        if len(table := getattr(run, name)):
            write_table(folder / f"{name}.csv", table)


def read_result(folder: Path, name: str, info: dict[str, Any]) -> pd.DataFrame:
    """One table of a run folder, such as "effects". `info` is the folder's `run.json`."""
    ids = [trait.get("direct") or trait.get("sire") for trait in info["config"]["traits"].values()]
    texts = list(filter(None, ids)) if name == "weights" else _TEXT_COLUMNS[name]
    return read_written(folder / f"{name}.csv", texts)


def read_marker_draws(folder: Path) -> np.ndarray | None:
    """The draws of marker effects that a run stored, if it stored any."""
    path = folder / MARKER_DRAWS
    return np.load(path, allow_pickle=False) if path.exists() else None


def read_run(folder: Path) -> Run:
    """Open a finished run. Its inputs are not needed."""
    import xarray as xr

    info = read_info(folder)
    if (command := info.get("command")) != "fit":
        raise InputError(
            f"{folder} was written by `{command}`, and holds no draws. Use `pedigibbs fit`."
        )
    if not info["finished"]:
        raise InputError(
            f"The run in {folder} has not finished. Continue it with `pedigibbs resume {folder}`."
        )
    present = [name for name in _OPTIONAL_TABLES if (folder / f"{name}.csv").exists()]
    try:
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as stored:
            tree = from_stored(stored.load())
        tables = {name: read_result(folder, name, info) for name in (*_USUAL_TABLES, *present)}
        checks = read_json(folder / "checks.json") if (folder / "checks.json").exists() else None
        draws = read_marker_draws(folder)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{folder}: a file is missing or damaged ({error}). "
            f"`pedigibbs resume {folder}` writes them all again."
        ) from None
    return Run(
        upgraded_info(info), tree, folder=folder, checks=checks, marker_draws=draws, **tables
    )


def read_solution(folder: Path) -> Solution:
    """Open the folder of a `solve`. Its inputs are not needed."""
    info = read_info(folder)
    names = ["summary", *_USUAL_TABLES]
    names += [name for name in _OPTIONAL_TABLES if (folder / f"{name}.csv").exists()]
    try:
        tables: dict[str, Any] = {name: read_result(folder, name, info) for name in names}
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: a file is missing or damaged ({error}).") from None
    return Solution(info=info, **tables)
