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
        runs: Run folders, whose input files must be unchanged, or what `fit` gave. A run without
            a folder is named by its place among these, as in "run 2".
        out: A folder for `comparison.csv`.
        folds: Refit in so many folds, even where leave-one-out needs no refit.
        force: Replace that file if it exists.

    Raises:
        InputError: The runs were fitted to different records.
    """
    given = [run.folder or run if isinstance(run, Run) else Path(run) for run in runs]
    distinct = {id(run) if isinstance(run, Run) else run.resolve() for run in given}
    if len(distinct) < max(len(given), 2):
        raise InputError("Name two or more run folders, each once.")
    if folds is not None and not 2 <= folds <= MOST_FOLDS:
        raise InputError(f"--folds must be from 2 to {MOST_FOLDS}.")
    destination = Destination.of(out, [_FILE], force, [])
    names = [f"run {at}" if isinstance(run, Run) else str(run) for at, run in enumerate(given, 1)]
    comparison = compare_runs(dict(zip(names, map(_opened, given), strict=True)), folds)
    tell(comparison.notes)
    if destination:
        with destination.claimed() as folder:
            write_table(folder / _FILE, comparison.summary)
    return comparison


def _opened(folder: Path | Run) -> tuple[Run, Problem]:
    if isinstance(folder, Run):
        assert folder.chains
        return folder, folder.chains.problem
    run = load(folder)
    return run, build_problem(stored_config(folder, run.info), conventions_of(run.info))
