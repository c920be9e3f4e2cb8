"""What every verb does first: read the user's files, and pass on what the user should know."""

import os
from pathlib import Path

from pedigibbs.errors import InputError
from pedigibbs.machine.display import doing
from pedigibbs.machine.memory import usable_memory
from pedigibbs.messages import tell
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.checks.unused_keys import keys_of_other_commands
from pedigibbs.modelling.conventions import TODAY, Conventions
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config import Config, Data, Sampler
from pedigibbs.reading.inputs.loading import Source, blaming
from pedigibbs.reading.inputs.rows import memory_to_read
from pedigibbs.sampling.runs.device_defaults import with_device_defaults


def refuse_huge_files(data: Data, settings: Sampler) -> None:
    """Refuse a file that would exhaust the memory before any model could be sized."""
    for source in (data.records, data.pedigree):
        is_file = isinstance(source, str | Path) and Path(source).is_file()
        if not (is_file and os.access(source, os.R_OK)):
            continue
        needed, limit = memory_to_read(Path(source)), usable_memory(settings.memory_gb)
        if needed > limit:
            raise InputError(
                f"{source}: reading this file would need about {needed / 1e9:,.1f} GB, and "
                f"{limit / 1e9:,.1f} GB may be used. Drop columns or rows, or use a larger machine."
            )


def read_problem(
    config: Config, source: Source, conventions: Conventions = TODAY, command: str = ""
) -> Problem:
    """Build a problem. `source` is where the config came from, for the line numbers of errors.

    With a `command`, the user is told which keys it does not read.
    """
    refuse_huge_files(config.data, config.sampler)
    with blaming(source), doing("reading the data, and building the model"):
        problem = with_device_defaults(build_problem(config, conventions))
    tell(problem.notes)
    tell(keys_of_other_commands(config, command) if command else ())
    return problem
