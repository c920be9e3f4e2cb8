"""The reliability of breeding values: the posterior mean of 1 − PEV(θ) / ((1 + F) σ²(θ)).

PEV(θ) is the variance of a breeding value given the covariances θ, as in BLUP. Where an exact
solver is quick, it is worked out at some of the draws of θ. Elsewhere it is estimated from the
draws of the effects.
"""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from pedigibbs.answering.results.densities import spread_out
from pedigibbs.machine.compiling import cores, single_threaded_lapack
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.resources import spare_memory
from pedigibbs.sampling.runs.traces import Arrays, at_draw
from pedigibbs.sampling.solvers.choice import sparse_factor
from pedigibbs.sampling.solvers.solver import Solver

MOST_FACTOR_SECONDS = 20
"""The longest factorisation that is worth waiting for once."""
_MOST_REPEATED_SECONDS = 0.2
_MOST_REPEATED_EFFECTS = 200_000
_SECONDS_FOR_DRAWS = 0.1
_FEWEST_DRAWS = 16
_MOST_DRAWS = 64
_MOST_THREADS = 4
_DRAWS_A_CONSTRAINT = 4


class ExactReliability:
    """Works out reliabilities from a run's draws. A model of modest size gets ready early.

    It takes the solver that the kernel has `offered`, or else a sparse factor.
    """

    def __init__(self, problem: Problem, offered: Solver | None = None) -> None:
        self._problem = problem
        self._offered = offered
        self._early: Future[Solver | None] | None = None
        if problem.model.size <= _MOST_REPEATED_EFFECTS:
            pool = ThreadPoolExecutor(1)
            self._early = pool.submit(self._ready_solver)
            pool.shutdown(wait=False)

    def _ready_solver(self) -> Solver | None:
        problem = self._problem
        model = problem.model
        too_large = model.dimension and model.size > _MOST_REPEATED_EFFECTS
        if too_large or not (problem.layout.has_genetic and model.gaussian):
            return None
        seconds = _MOST_REPEATED_SECONDS if model.dimension else MOST_FACTOR_SECONDS
        if self._offered and self._offered.seconds.error_variances < seconds:
            return self._offered
        solver = sparse_factor(problem.equations, seconds, spare_memory(problem) / _MOST_THREADS)
        if solver and model.dimension:
            # This compiles it.
            solver.error_variances(Variation(problem.neutral), problem.layout.genetic)
        return solver

    @single_threaded_lapack()
    def __call__(self, draws: Variation) -> np.ndarray | None:
        """Reliabilities, (effects, levels), from pooled draws. None if no solver is quick."""
        problem = self._problem
        if (solver := self._early.result() if self._early else self._ready_solver()) is None:
            return None
        count = 1
        if problem.model.dimension:
            affordable = _SECONDS_FOR_DRAWS / solver.seconds.error_variances
            count = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
        chosen = spread_out(len(draws.covariances[0]), count)

        genetic = problem.layout.genetic

        def at(draw: int) -> np.ndarray:
            variation = at_draw(draws, draw)
            variances = np.diag(variation.covariances[genetic])
            return reliability(problem, solver.error_variances(variation, genetic), variances)

        weights = _calibrated(problem, draws.covariances, chosen)
        with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
            parts = zip(weights, pool.map(at, chosen), strict=True)
            return np.clip(sum(weight * found for weight, found in parts), 0, 1)


def reliability(
    problem: Problem, error_variances: np.ndarray, genetic_variances: np.ndarray
) -> np.ndarray:
    """1 − PEV / ((1 + F) σ²), (effects, levels). A fixed group's error could take it below 0."""
    unexplained = error_variances / genetic_variances[:, None] / problem.self_relationships
    return (1 - unexplained).clip(0, 1)


def _calibrated(problem: Problem, covariances: Covariances, chosen: np.ndarray) -> np.ndarray:
    """Weights that give the chosen draws the mean heritabilities and correlations of all draws.

    Reliability is nearly linear in those, so this removes most of the error of using so few.
    """
    named = problem.parameters(covariances)
    names = [*problem.layout.ratios(), *(name for name in named if name.startswith("cor("))]
    gaps = [
        named[name][chosen] - named[name].mean()
        for name in names[: len(chosen) // _DRAWS_A_CONSTRAINT]
    ]
    constraints = np.vstack([np.ones(len(chosen)), *gaps])
    return np.linalg.lstsq(constraints, np.eye(len(constraints))[0], rcond=1e-6)[0]


def estimated_reliability(
    problem: Problem, sums: Arrays, variances: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Reliabilities without a solver, (genetic effects, levels).

    Args:
        sums: What `Snapshots` gathered, over all chains.
        variances: Each breeding value's variance over all rounds.
        means: The posterior means of the genetic variances.
    """
    count = sums["ratio_moments"][0, 0, 0]
    if count < _FEWEST_DRAWS:
        return reliability(problem, variances, means)
    _, ratio, ratio_squared = sums["ratio_moments"] / count
    scaled, scaled_squared, product, value, value_squared = sums["genetic_moments"] / count
    spread = ratio_squared - ratio**2
    explained = (product - scaled * ratio) ** 2 / np.where(spread > 1e-12, spread, np.inf)
    # Snapshots give the share of the variance that is left at given θ, and all rounds the variance.
    share = (scaled_squared - scaled**2 - explained) / np.maximum(value_squared - value**2, 1e-300)
    return reliability(problem, variances * share, np.ones_like(means))
