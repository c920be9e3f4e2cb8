"""What a run that has not finished can already say, from its last checkpoint."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from pedigibbs.answering.results.collect import describe_draws
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.tree import draws_tree
from pedigibbs.messages import as_json
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import named_draws
from pedigibbs.sampling.runs.verdict import Verdict


def unfinished_run(engine: Engine, progress: Progress, info: dict[str, Any], folder: Path) -> Run:
    """The parameters' draws so far, or in a warm-up those of its second half. It has no effects."""
    problem, trace = engine.problem, progress.trace()
    if not progress.warm:
        trace = {name: rows[:, progress.warmup // 2 :] for name, rows in trace.items()}
    draws = named_draws(problem, trace)
    verdict = Verdict.of(draws, engine.superchains, engine.many_chains)
    info = info | describe_draws(engine, progress, draws) | as_json(problem.notes)
    info |= {
        "finished": False,
        "converged": False,
        "warm": progress.warm,
        "draws": trace["functionals"].shape[1],
        "diagnostics": asdict(verdict),
        "response": {"blup": {}, "cohorts": {"cohort": [], "animals": []}},
    }
    animals = pd.DataFrame(columns=["animal", "effect", "trait", "mean", "sd"])
    effects = pd.DataFrame(columns=["effect", "trait", "level", "mean", "sd"])
    return Run(info, draws_tree(problem, draws, trace), animals, effects, folder=folder)
