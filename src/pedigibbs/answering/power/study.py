"""A study of power in its folder: its tasks, the work of a job, and the tables of its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.answering.power.replicates import RealFit, Replicates, for_power
from pedigibbs.answering.power.shares import Share
from pedigibbs.answering.results.summary import shortest_intervals
from pedigibbs.answering.sweeps.stages import Stages, executing
from pedigibbs.errors import RunError
from pedigibbs.machine.display import Show
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.reading.config import Config
from pedigibbs.sampling.runs.device_defaults import with_device_defaults
from pedigibbs.sampling.runs.files import read_json, write_json
from pedigibbs.sampling.runs.folder import read_info, stored_config

REAL_FIT = "fitted.npz"
LEVEL = 0.95
"""A replicate detects the term if its median is over this share of those under the null."""
_IN_A_TASK = {False: 25, True: 250}
"""The replicates that are fitted and stored together: on a CPU, and on an accelerator."""


@dataclass(frozen=True, repr=False)
class PowerStudy:
    """The result of `power`.

    Attributes:
        summary: The columns of `power.csv`: share, power, bias and coverage.
        replicates: Each replicate's share, and its posterior median and 95% interval.
        info: The contents of `run.json`, with the real records' `p_value`.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame
    info: dict[str, Any]

    @property
    def p_value(self) -> float:
        """How often the null gives a posterior median as high as the real records'."""
        return float(self.info["p_value"])


class Task(NamedTuple):
    """Some replicates of one share, by their numbers."""

    share: float
    numbers: range

    def path(self, root: Path) -> Path:
        return root / "tasks" / f"{self.share!r}-{self.numbers.start + 1}-{self.numbers.stop}.json"


def read_real_fit(root: Path) -> RealFit:
    with np.load(root / REAL_FIT) as arrays:
        return RealFit.from_arrays(dict(arrays))


def run_replicates(config: Config, root: Path, info: dict[str, Any], show: Show) -> pd.DataFrame:
    """Fit every replicate that has no result, and read all. `info` is the folder's `run.json`."""
    settings, count = config.executor, config.power.replicates
    shares = sorted({0.0, *config.power.shares})
    with executing(settings, len(shares) * count) as (execute, places):
        is_accelerated = any(place.accelerated for place in places) or settings.batch != "auto"
        size = info.setdefault("replicates_in_a_task", _IN_A_TASK[is_accelerated])
        write_json(root / "run.json", info)
        blocks = [range(first, min(first + size, count)) for first in range(0, count, size)]
        tasks = [Task(share, numbers) for share in shares for numbers in blocks]
        (root / "tasks").mkdir(exist_ok=True)
        work = partial(_fit_tasks, root, info["fingerprint"], settings.batch)
        stages = Stages(settings, root, execute, settings.tasks_per_job, show)
        lost = stages.run("fitting replicates", work, tasks, lambda task: task.path(root).exists())
    if lost:
        cause = next(iter(lost.values()))
        raise RunError(f"Some replicates did not finish. Run the command again to retry. {cause}")
    rows = [row for task in tasks for row in read_json(task.path(root))["replicates"]]
    return pd.DataFrame(rows).astype({"share": float})


@lru_cache(maxsize=1)
def _replicates(root: Path, fingerprint: str) -> Replicates:
    """A worker reads the data and makes the plan once, for all its jobs."""
    problem = build_problem(stored_config(root, read_info(root)))
    share = Share.of(for_power(with_device_defaults(problem, alone=False)))
    return Replicates(share, read_real_fit(root))


def _fit_tasks(root: Path, fingerprint: str, batch: int | str, tasks: Sequence[Task]) -> None:
    replicates = _replicates(root, fingerprint)
    for task in (task for task in tasks if not task.path(root).exists()):
        problems = [replicates.problem(task.share, number) for number in task.numbers]
        found = replicates.estimates(problems, batch if isinstance(batch, int) else None)
        rows = [
            {"share": task.share, "replicate": number + 1} | row
            for number, row in zip(task.numbers, found, strict=True)
        ]
        write_json(task.path(root), {"replicates": rows})


def p_value(median: float, of_null: np.ndarray) -> float:
    """The real records count among the null's, so it is never 0 (Phipson and Smyth 2010)."""
    return float((1 + (of_null >= median).sum()) / (1 + len(of_null)))


def summarise(replicates: pd.DataFrame, real: RealFit, info: dict[str, Any]) -> PowerStudy:
    """The power at each share, and the real records against the null."""
    shares, medians = replicates["share"], replicates["median"]
    of_null = medians[shares == 0].to_numpy()
    threshold = float(np.quantile(of_null, LEVEL))
    covered = (replicates["hdi_low"] <= shares) & (shares <= replicates["hdi_high"])
    columns = {
        "power": medians > threshold,
        "bias": medians - shares,
        "coverage": covered.astype(float).where(shares > 0),  # No interval holds a variance of 0.
    }
    summary = pd.DataFrame(columns).groupby(shares).mean().reset_index()
    median = float(np.median(real.shares))
    (low,), (high,) = shortest_intervals(np.sort(real.shares, None)[None])
    found = {
        "median": median,
        "hdi_low": float(low),
        "hdi_high": float(high),
        "p_value": p_value(median, of_null),
        "threshold": threshold,
        "converged": real.converged,
    }
    return PowerStudy(summary, replicates, info | found)
