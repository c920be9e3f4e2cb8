"""What every verb does first: read the user's files, and pass on what the user should know."""

import logging

from pedigibbs.inputs.config import Config
from pedigibbs.inputs.loading import Source, blaming
from pedigibbs.model.problem import Problem, build_problem

log = logging.getLogger("pedigibbs")


def read_problem(config: Config, source: Source) -> Problem:
    """Build a problem. `source` is where the config came from, for the line numbers of errors."""
    with blaming(source):
        problem = build_problem(config)
    for note in problem.notes:
        log.warning(note)
    return problem
