"""`validate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pedigibbs.answering.checks.validation import Validation, validate_problem
from pedigibbs.errors import InputError
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import tell
from pedigibbs.reading.inputs.loading import Overrides, Source, blaming, load_config
from pedigibbs.sampling.runs.files import write_table
from pedigibbs.sampling.runs.folder import RUN_FILES, Destination, write_info
from pedigibbs.verbs.reading import read_problem

_FILES = (*RUN_FILES, "validation.csv", "hidden.csv")


def validate(
    config: Source,
    out: str | Path | None = None,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
) -> Validation:
    """Hide the records that `[validation]` names, refit, and judge the breeding values.

    The arguments are as for `fit`.
    """
    stopwatch = Stopwatch()
    settings = load_config(config, set, records, pedigree, genotypes=genotypes)
    if settings.validation is None:
        raise InputError(
            "Say which records to hide, in a [validation] table: "
            "`hide = { year = { min = 2020 } }` or `folds = 10`."
        )
    destination = Destination.of(out, _FILES, force, [config, *settings.inputs()])
    problem = read_problem(settings, config, command="validate")
    with blaming(config):
        result = validate_problem(problem, settings.validation)
    tell(result.info["notes"][len(problem.notes) :])
    if destination:
        with destination.claimed() as folder:
            write_table(folder / "validation.csv", result.summary)
            write_table(folder / "hidden.csv", result.hidden)
            info = write_info(folder, "validate", problem.config, result.info, stopwatch)
            result = replace(result, info=info)
    return result
