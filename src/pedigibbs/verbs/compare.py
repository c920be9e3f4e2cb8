"""`compare`."""

from pathlib import Path

from pedigibbs.answering.checks.comparison import Comparison, compare_runs
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError
from pedigibbs.messages import tell
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config.outputs import MOST_FOLDS
from pedigibbs.sampling.migrations.configs import conventions_of
from pedigibbs.sampling.runs.files import write_table
from pedigibbs.sampling.runs.folder import Destination, stored_config
from pedigibbs.verbs.fit import load

_FILE = "comparison.csv"


def compare(
    *runs: str | Path | Run,
    out: str | Path | None = None,
    folds: int | None = None,
    force: bool = False,
) -> Comparison:
    """Compare models by how well they predict each record from the others, and by their evidence.

    Args:
        runs: Run folders, or runs that are stored in one. Their input files must be unchanged.
        out: A folder for `comparison.csv`.
        folds: Refit in so many folds, even where leave-one-out needs no refit.
        force: Replace that file if it exists.

    Raises:
        InputError: The runs were fitted to different records.
    """
    folders = [run.folder if isinstance(run, Run) else Path(run) for run in runs]
    stored = [folder for folder in folders if folder is not None]
    if len(stored) < len(folders):
        raise InputError("A run without a folder cannot be compared. Fit it with `out`.")
    if len({folder.resolve() for folder in stored}) < max(len(stored), 2):
        raise InputError("Name two or more run folders, each once.")
    if folds is not None and not 2 <= folds <= MOST_FOLDS:
        raise InputError(f"--folds must be from 2 to {MOST_FOLDS}.")
    destination = Destination.of(out, [_FILE], force, [])
    comparison = compare_runs({str(folder): _opened(folder) for folder in stored}, folds)
    tell(comparison.notes)
    if destination:
        with destination.claimed() as folder:
            write_table(folder / _FILE, comparison.summary)
    return comparison


def _opened(folder: Path) -> tuple[Run, Problem]:
    run = load(folder)
    return run, build_problem(stored_config(folder, run.info), conventions_of(run.info))
