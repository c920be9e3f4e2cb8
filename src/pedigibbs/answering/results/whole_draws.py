"""Joint draws of all effects after a `fit` or a `solve`, neither of which keeps them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.priors import central_values
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.checkpoints import fit_to_engine
from pedigibbs.sampling.runs.choice import Choice
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.joint_draws import joint_draws
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import covariance_draws

_TOLERANCE = 1e-4
_ROUNDS_IN_A_GAP = 0.5
"""As a share of the kernel's rounds for an effective draw of a variance. Effects mix faster."""


class Draw(NamedTuple):
    """All `effects`, in the order of `Effects.flat`, and the covariances, in the model's units."""

    effects: np.ndarray
    covariances: Covariances


class Posterior(Protocol):
    """The joint distribution of a problem's effects, given its records."""

    @property
    def problem(self) -> Problem: ...

    def draws(self, count: int) -> Iterator[Draw]: ...


@dataclass(frozen=True)
class Chains:
    """A fit's chains where they stopped, which can run on."""

    problem: Problem
    progress: Progress

    def engine(self) -> Engine:
        """The engine that the chains go on with."""
        progress = self.progress
        engine = Engine(
            self.problem, Choice.stored(progress.kernel, progress.reason), progress.batch
        )
        fit_to_engine(progress, engine)
        engine.adopt(progress.tuned)
        return engine

    def draws(self, count: int) -> Iterator[Draw]:
        engine = self.engine()
        gap = max(round(_ROUNDS_IN_A_GAP * engine.kernel.rounds_per_draw), 1)
        for draw in joint_draws(engine, self.progress, count, gap):
            yield Draw(draw.effects, covariance_draws(self.problem.model, draw.trace))


@dataclass(frozen=True)
class GivenCovariances:
    """The normal posterior whose mean is BLUP.

    For effects x and records y that are simulated from the model, x − BLUP(y) has the distribution
    of BLUP's error (García-Cortés and Sorensen 1996). So each draw takes one more solution.
    """

    problem: Problem
    variation: Variation

    @staticmethod
    def held(problem: Problem) -> "GivenCovariances":
        """The posterior of a problem whose covariances are all held."""
        return GivenCovariances(problem, Variation(central_values(problem.priors, problem.layout)))

    def draws(self, count: int) -> Iterator[Draw]:
        equations = self.problem.equations
        precisions = equations.precisions(self.variation.covariances)
        blup, _ = equations.solve(self.variation)
        rng = np.random.default_rng(self.problem.config.sampler.seed)
        for first in range(0, count, equations.sides_at_once):
            some = range(min(equations.sides_at_once, count - first))
            simulated = (equations.simulate(self.variation, rng) for _ in some)
            effects, records = map(np.array, zip(*simulated, strict=True))
            sides = equations.on_effects(equations.weigh(precisions, records))
            solutions, _ = equations.solve(self.variation, sides, _TOLERANCE)
            for error in effects - solutions:
                yield Draw(blup + error, self.variation.covariances)
