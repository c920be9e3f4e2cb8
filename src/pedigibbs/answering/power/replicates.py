"""Making and fitting the replicates of a study of power.

All have the real records' design, units and priors, so they share one plan and one compilation.
Each gets one short chain of the same length, from the same start.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pedigibbs.answering.power.permutations import permuted
from pedigibbs.answering.power.shares import Share
from pedigibbs.answering.results.new_records import new_records
from pedigibbs.answering.results.summary import shortest_intervals
from pedigibbs.answering.simulation.on_design import posterior_means, with_new_effects
from pedigibbs.answering.sweeps.padding import SAMPLE, with_margin
from pedigibbs.errors import InputError
from pedigibbs.modelling.hiding import plain
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.replacing import with_values
from pedigibbs.numerics.trees import Shapes
from pedigibbs.reading.config import Sampler
from pedigibbs.sampling.kernel import Cost
from pedigibbs.sampling.kernels import KERNELS
from pedigibbs.sampling.runs.choice import Choice, kernel_options
from pedigibbs.sampling.runs.diagnostics import Ranked
from pedigibbs.sampling.runs.driver import Hooks
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.joint_draws import JointDraw, joint_draws
from pedigibbs.sampling.runs.together import fit_all
from pedigibbs.sampling.runs.traces import Arrays, covariance_draws, under

KERNEL = "gibbs"
"""It takes every model, and has no proposal to fit to each replicate."""
_WARMUP_IN_EFFECTIVE_DRAWS = 8
_LEAST_WARMUP = 100
_MOST_TRIES = 100


@dataclass(frozen=True)
class RealFit:
    """What the replicates take from the fit of the real records.

    Attributes:
        means: The posterior means, which are their truth but for the share.
        effects: One draw of all effects.
        shares: The draws of the tested share, (chains, draws).
    """

    means: JointDraw
    effects: np.ndarray
    shares: np.ndarray
    converged: bool

    @staticmethod
    def of(share: Share, hooks: Hooks) -> "RealFit":
        """Fit the real records."""
        problem = share.problem
        ((engine, progress, verdict),) = fit_all([problem], hooks=hooks)
        (draw,) = joint_draws(engine, progress, 1)
        converged = verdict.meets(engine.settings.target_ess)
        shares = share.draws(progress.trace())
        return RealFit(posterior_means(problem, progress), draw.effects, shares, converged)

    def arrays(self) -> Arrays:
        """All of it, by name."""
        own = {"means": self.means.effects, "effects": self.effects, "shares": self.shares}
        traced = {f"trace/{name}": value for name, value in self.means.trace.items()}
        return own | traced | {"converged": np.array(self.converged)}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "RealFit":
        means = JointDraw(arrays["means"], under(arrays, "trace/"))
        return RealFit(means, arrays["effects"], arrays["shares"], bool(arrays["converged"]))


def for_power(problem: Problem) -> Problem:
    """A problem that traces no more than `power` needs, for the kernel that it uses."""
    problem = plain(problem)
    return replace(problem, config=problem.config.with_keys("sampler", kernel=KERNEL))


@dataclass(frozen=True)
class Replicates:
    """The replicates of the `share` of a problem, whose records gave the `real` fit."""

    share: Share
    real: RealFit

    @cached_property
    def sampler(self) -> Sampler:
        """A chain that should give `power.target_ess` effective draws, if it mixes as the real."""
        config = self.share.problem.config
        draws = self.real.shares
        rounds = config.sampler.thin * draws.size / float(Ranked(draws).effective_size("bulk"))
        lengths = {
            "warmup": max(math.ceil(_WARMUP_IN_EFFECTIVE_DRAWS * rounds), _LEAST_WARMUP),
            "draws": math.ceil(config.power.target_ess * max(rounds, 1)),
        }
        return config.sampler.model_copy(
            update=lengths | {"chains": 1, "superchains": None, "thin": 1}
        )

    @cached_property
    def _base(self) -> Problem:
        problem = self.share.problem
        config = problem.config.model_copy(update={"sampler": self.sampler})
        start = covariance_draws(problem.model, self.real.means.trace)
        return replace(
            problem, config=config, start=problem.neutral if problem.model.structures else start
        )

    def problem(self, share: float, number: int) -> Problem:
        """One replicate. Records with an empty class, which no fit could take, are redrawn."""
        base, problem = self._base, self.share.problem
        rng = np.random.default_rng([base.config.sampler.seed, round(share * 1e9), number])
        truth = self.share.truth_at(self.real.means, share)
        config = base.config.with_keys("sampler", seed=int(rng.integers(2**31)))
        for _ in range(_MOST_TRIES):
            if share == 0 and base.config.power.null == "permutation":
                new = permuted(self.share, truth, self.real.effects, rng)
            else:
                new = new_records(problem, with_new_effects(problem, truth, rng), rng)
            with suppress(InputError):
                return replace(with_values(base, *new), config=config)
        raise InputError(
            f"At a share of {share:g}, nearly every simulated data set lacks one of the classes. "
            "Merge the rare ones."
        )

    def estimates(self, problems: Sequence[Problem], batch: int | None) -> list[dict[str, float]]:
        """Fit some replicates, and give each one's posterior median and 95% interval."""
        fits = fit_all(
            problems, effects=False, batch=batch, padding=self._padding, choose=self._choice
        )
        rows = []
        for _, progress, _ in fits:
            draws = np.sort(self.share.draws(progress.trace()))
            (low,), (high,) = shortest_intervals(draws)
            rows.append({"median": np.median(draws), "hdi_low": low, "hdi_high": high})
        return rows

    @cached_property
    def _plan(self) -> Any:
        return KERNELS[KERNEL].prepare(self._base.model, kernel_options(self._base))

    def _has_the_real_design(self, problem: Problem) -> bool:
        ours, theirs = self._base.model, problem.model
        is_alike = list(map(type, ours.families)) == list(map(type, theirs.families))
        return is_alike and np.array_equal(ours.observed, theirs.observed)

    def _choice(self, problem: Problem) -> Choice:
        plan = self._plan if self._has_the_real_design(problem) else None
        return Choice(KERNELS[KERNEL], "all replicates have it", Cost(0, groundwork=plan))

    @cached_property
    def _padding(self) -> Shapes:
        """Under a hurdle each replicate has its own plan, and all are padded to one compilation."""
        shares = [0, *self._base.config.power.shares]
        sample = [self.problem(shares[at % len(shares)], at) for at in range(SAMPLE)]
        if all(map(self._has_the_real_design, sample)):
            return {}
        return with_margin([Engine(one, self._choice(one), padding={}).shapes() for one in sample])
