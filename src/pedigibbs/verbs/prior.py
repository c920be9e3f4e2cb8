"""`prior`."""

from pathlib import Path

from pedigibbs.answering.results.elicit import recursive_priors
from pedigibbs.answering.results.run import Run
from pedigibbs.messages import log
from pedigibbs.reading.inputs.writing import to_toml
from pedigibbs.verbs.fit import load


def prior(run: Run | str | Path) -> str:
    """The `[priors]` tables, as TOML, that carry a run's posterior into the next analysis.

    Use them with new records only. Records that the run has already seen would count twice.
    """
    run = run if isinstance(run, Run) else load(run)
    if not run.converged:
        log.warning(run.verdict)
    return to_toml(
        {"priors": recursive_priors(run)},
        ["Use these priors with new records only: old ones would count twice."],
    )
