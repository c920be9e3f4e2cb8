"""`import` and `export`."""

from collections.abc import Sequence
from pathlib import Path

from pedigibbs.answering.exchange.blupf90 import read_blupf90
from pedigibbs.answering.exchange.coda import earlier_chains, export_coda
from pedigibbs.answering.exchange.mtgsam_export import FILES, export_mtgsam
from pedigibbs.answering.exchange.mtgsam_import import read_mtgsam
from pedigibbs.answering.exchange.setups import Setup
from pedigibbs.errors import InputError, suggestion
from pedigibbs.messages import tell
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.reading.inputs.writing import to_toml
from pedigibbs.sampling.runs.files import replacing, write_text
from pedigibbs.sampling.runs.folder import Destination, path_from
from pedigibbs.verbs.fit import load
from pedigibbs.verbs.reading import read_problem

_READERS = {"mtgsam": read_mtgsam, "blupf90": read_blupf90}


def import_setup(
    format: str, *files: str | Path, out: str | Path | None = None, force: bool = False
) -> Config:
    """Turn another program's set-up into a config that reads the same data files.

    This is the command `import`.

    Args:
        format: "mtgsam", with the answer files of MTGSNRM, MTGSPREP and MTGSRUN, or "blupf90",
            with a parameter file of RENUMF90 or BLUPF90.
        out: The TOML file to write. It starts with a comment for each way in which the programs
            differ.
        force: Replace that file if it exists.
    """
    if format not in _READERS:
        raise InputError(f"There is no importer for {format!r}. {suggestion(format, _READERS)}")
    setup = _READERS[format]([Path(file) for file in files])
    tell(setup.notes)
    config = load_config(setup.tables)
    read_problem(config, config)  # A config that could not be fitted is not written.
    if out is not None:
        _write_config(Path(out), setup, config, files, force)
    return config


def _write_config(
    path: Path, setup: Setup, config: Config, files: Sequence[str | Path], force: bool
) -> None:
    """Write the config that some `files` gave, with paths that start from its own folder."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the config file to write.")
    folder = path.parent
    inputs = [*files, *config.sources().values()]
    Destination(folder, [path.name], force, inputs).refuse_overwrite()
    folder.mkdir(parents=True, exist_ok=True)
    for role, file in config.data.sources().items():
        setup.tables["data"][role] = path_from(folder, file)
    for name, matrix in config.relationships.items():
        setup.tables["relationships"][name]["file"] = path_from(folder, matrix.file)
    origin = f"Imported from {', '.join(Path(file).name for file in files)}."
    write_text(path, to_toml(setup.tables, [origin, *setup.notes]))


def export(
    format: str, folder: str | Path, out: str | Path | None = None, *, force: bool = False
) -> list[Path]:
    """Write a run in another program's layout, in `out` or else the run's own folder.

    Args:
        format: "mtgsam", for MTGS61, MTGS62 and MTGS63, or "coda", for CODAindex.txt and a file
            for each chain.
    """
    if format not in ("mtgsam", "coda"):
        raise InputError(f"There is no exporter for {format!r}. Known: mtgsam, coda.")
    notes: list[str] = []
    run = load(folder)
    target = Path(out or folder)
    files = export_coda(run) if format == "coda" else export_mtgsam(run, notes)
    replaced = sorted({*files, *earlier_chains(target)}) if format == "coda" else FILES
    with Destination(target, replaced, force).claimed():
        for name, content in files.items():
            with replacing(target / name) as scratch:
                scratch.write_bytes(content)
    tell(notes)
    return [target / name for name in files]
