"""The run folder: claiming it, its `run.json`, and the check that its inputs have not changed."""

import csv
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock, Timeout

from pedigibbs import __version__
from pedigibbs.errors import InputError, listing
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.reading.config import Config, Format
from pedigibbs.reading.inputs.companions import file_set
from pedigibbs.reading.inputs.grids import frame_grid
from pedigibbs.reading.inputs.rows import frame_as_text
from pedigibbs.sampling.migrations import FORMAT
from pedigibbs.sampling.migrations.configs import (
    conventions_of,
    stored_settings,
    with_earlier_columns,
)
from pedigibbs.sampling.runs.files import replacing, write_json

RUN_FILES: tuple[str, ...] = (
    "run.json",
    "summary.csv",
    "breeding_values.csv",
    "effects.csv",
    "response.csv",
    "densities.csv",
    "autocorrelations.csv",
    "weights.csv",
    "curves.csv",
    "g_matrix.csv",
    "rao_blackwell.csv",
    "loadings.csv",
    "windows.csv",
    "loci.csv",
    "means.csv",
    "markers.csv",
    "marker_draws.npy",
    "genotypes.csv",
    "checks.json",
    "posterior.nc",
    "report.html",
    "checkpoints",
    "frames",
)
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")
_COMPANIONS = "beside"
"""The key under which `run.json` has the digests of an input's companion files."""


@dataclass(frozen=True)
class Destination:
    """A folder, and the outputs that a command will write there.

    Even `force` never replaces one of the `inputs`.
    """

    folder: Path
    names: Sequence[str]
    force: bool
    inputs: Sequence[Any] = ()

    @staticmethod
    def of(
        out: str | Path | None, names: Sequence[str], force: bool, inputs: Sequence[Any]
    ) -> "Destination | None":
        """The destination `out`, or None. A taken folder is refused before any long work."""
        if out is None:
            return None
        destination = Destination(Path(out), names, force, inputs)
        destination.refuse_overwrite()
        return destination

    def refuse_overwrite(self) -> None:
        """Refuse a folder that already holds one of the outputs."""
        folder = self.folder
        if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
            raise InputError(f"{folder} is a file, or inside one. Name a folder.")
        present = [folder / name for name in self.names if (folder / name).exists()]
        files = [source for source in self.inputs if isinstance(source, str | os.PathLike)]
        for file in files:
            source = Path(file).resolve()
            if any(source.is_relative_to(path.resolve()) for path in present):
                raise InputError(
                    f"Writing to {folder} would replace the input {source.name}. "
                    "Choose another folder."
                )
        if present and not self.force:
            advice = ""
            if (folder / "checkpoints").exists():
                advice = f"continue it with `pedigibbs resume {folder}`, "
            raise InputError(
                f"{folder} already holds {listing(path.name for path in present)}. "
                f"Choose another folder, {advice}or add --force."
            )

    @contextmanager
    def claimed(self) -> Iterator[Path]:
        """Lock the folder, and remove earlier outputs of the same names. Other files stay."""
        with locked(self.folder):
            self.refuse_overwrite()
            for name in self.names:
                path = self.folder / name
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
            yield self.folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of a folder, made if need be. The lock dies with the process."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process is working in {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def read_info(folder: Path) -> dict[str, Any]:
    """The contents of `run.json`."""
    path = folder / "run.json"
    try:
        info = json.loads(path.read_text(encoding="utf-8"))
        found = int(info["format"])
    except OSError:
        raise InputError(f"{folder} holds no run: there is no run.json.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or fit again.") from None
    if found > FORMAT:
        raise InputError(f"{path} has format {found}, from a later pedigibbs. Upgrade to open it.")
    return info


def provenance(config: Config, folder: Path | None) -> dict[str, Any]:
    """What `run.json` needs to remake a result. Data frames are stored in the folder."""
    import jax

    inputs: dict[str, dict[str, Any]] = {}
    for role, source in config.sources().items():
        if isinstance(source, str | os.PathLike):
            path = absolute(Path(source))
            config = config.with_source(role, str(path))
        elif folder:
            path = folder.resolve() / "frames" / f"{quote(role, safe='')}.csv"
            form = _store_frame(source, role, path)
            config = config.with_source(role, f"frames/{path.name}", form)
        else:
            continue
        inputs[role] = {
            "sha256": digest(path),
            "from_run": path_from(folder, path) if folder else None,
        }
        if companions := file_set(path)[1:]:
            digests = {_companion_key(path, file): digest(file) for file in companions}
            inputs[role][_COMPANIONS] = digests
    device = jax.local_devices()[0]
    return {
        "format": FORMAT,
        "config": config.plain(),
        "inputs": inputs,
        "versions": versions(),
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "count": jax.device_count(),
            "hosts": jax.process_count(),
        },
    }


def _companion_key(path: Path, companion: Path) -> str:
    """How `run.json` names a file's companion: by its suffix, if nothing else differs."""
    return companion.suffix if path.with_suffix(companion.suffix) == companion else companion.name


def _store_frame(frame: Any, role: str, path: Path) -> Format:
    """Write a frame as CSV, and give the format in which it reads back the same."""
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as scratch:
        if role in ("records", "pedigree"):
            frame_as_text(frame, role).to_csv(scratch, index=False)
            return Format(separator=",", decimal=".", header=True)
        grid = frame_grid(frame, role, role)
        with scratch.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(row.cells for row in grid.rows)
        return Format(separator=",", decimal=".", header=grid.headed)


def absolute(path: Path) -> Path:
    """A path that holds from any folder. A link is not followed if it has its own companions."""
    return path.parent.resolve() / path.name if len(file_set(path)) > 1 else path.resolve()


def path_from(folder: Path, path: str | Path) -> str:
    """The path from a folder to a file. It is absolute only between two drives of Windows."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:
        return Path(path).resolve().as_posix()


def write_info(
    folder: Path, command: str, config: Config, results: dict[str, Any], stopwatch: Stopwatch
) -> dict[str, Any]:
    """Write the `run.json` of a command that works in one go, and return it."""
    info = results | provenance(config, folder) | {"command": command, "finished": True}
    info["seconds"] = stopwatch.seconds()
    write_json(folder / "run.json", info)
    return info


def versions() -> dict[str, str]:
    """The versions of the packages that decide a result."""
    return {"pedigibbs": __version__} | {name: version(name) for name in _PACKAGES}


def stored_config(folder: Path, info: dict[str, Any]) -> Config:
    """A run's config. Its inputs are found where they were, or where they moved with the run."""
    config = stored_settings(info["config"])
    for role, stored in info["inputs"].items():
        places = [folder / config.sources()[role], folder / stored["from_run"]]
        found = [path for path in places if path.is_file()]
        if not found:
            raise InputError(f"{places[0]} is gone. The run needs it, unchanged, to go on.")
        same = next((path for path in found if digest(path) == stored["sha256"]), None)
        if same is None:
            raise InputError(
                f"{found[0]} has changed since the run began. "
                "Restore it, or fit again in a new folder."
            )
        digests = stored.get(_COMPANIONS, {})
        _refuse_changed_companions(same, digests)
        if conventions_of(info).reads_id_files:
            _refuse_new_companions(same, digests)
        config = config.with_source(role, str(same))
    return with_earlier_columns(config, info["config"])


def _refuse_changed_companions(path: Path, digests: dict[str, str]) -> None:
    for key, sha256 in digests.items():
        is_suffix = key.rfind(".") == 0
        file = path.with_suffix(key) if is_suffix else path.with_name(key)
        if not file.is_file() or digest(file) != sha256:
            raise InputError(
                f"{file} is gone or has changed. The run needs it, unchanged, to go on."
            )


def _refuse_new_companions(path: Path, digests: dict[str, str]) -> None:
    for file in file_set(path)[1:]:
        if _companion_key(path, file) not in digests:
            raise InputError(
                f"{file} was not there when the run began, and would change how {path.name} is "
                "read. Move it away, or fit again in a new folder."
            )


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
