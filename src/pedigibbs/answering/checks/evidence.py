"""The log evidence: the density of the records, with effects and covariances integrated out.

The covariances are integrated by bridge sampling (Meng and Wong 1996), between the draws of any
kernel and a Student-t fitted to them. A fixed effect without a normal prior has a flat one, of
density 1 in the user's units. That height is arbitrary, and cancels only between models in which
the same effects have it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import optimize, stats
from scipy.sparse.linalg import splu
from scipy.special import expit

from pedigibbs.answering.checks.loo import count_draws
from pedigibbs.errors import listing
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.model.coordinates import position_of, variations_at
from pedigibbs.modelling.model.model import Model, Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.diagnostics import Ranked
from pedigibbs.sampling.runs.traces import at_draw
from pedigibbs.sampling.solvers.solver import Solver

_PROPOSAL_DF = 10
_DRAWS_A_DIMENSION = 10
_PRIOR_DRAWS = 400_000
_WIDEST_GAP = 500
"""The log evidence is sought within this of the median log ratio of target to proposal."""
_SAME_FINGERPRINT = 1e-6


class Estimate(NamedTuple):
    """A value, and its Monte Carlo standard error."""

    value: float
    mcse: float


def needed_draws(problem: Problem) -> int:
    """The fewest draws from which the proposal of bridge sampling can be fitted."""
    return _DRAWS_A_DIMENSION * (problem.model.dimension + 2) if problem.model.dimension else 1


def obstacle(problem: Problem, draws: int) -> str | None:
    """Why a Gaussian model's run has no evidence, if it has none."""
    unknown = [stated for stated in problem.priors if stated.block.prior.log_constant() is None]
    for prior in (stated.block.prior for stated in unknown):
        if prior.impropriety(0, False) is None:
            return f"the draws of {prior.title} have many modes, which a bridge would miss"
    if unknown:
        keys = listing(dict.fromkeys(".".join(stated.key) for stated in unknown))
        return f"{keys} is improper, so its height is arbitrary. Use a proper prior"
    needed = needed_draws(problem)
    if draws < needed:
        return (
            f"it needs {needed:,} draws, and has {draws:,}. "
            "Add some with `pedigibbs resume --draws`"
        )
    return None


def same_flat_effects(problems: Sequence[Problem]) -> bool:
    """Whether the effects with flat priors have the same names, span and units."""
    first, *others = problems
    return all(
        _flat_effects(other).keys() == _flat_effects(first).keys()
        and np.allclose(_fingerprint(other), _fingerprint(first), atol=_SAME_FINGERPRINT)
        for other in others
    )


def _flat_effects(problem: Problem) -> dict[str, int]:
    """The position of each effect that has a flat prior, by its label."""
    model = problem.model
    is_flat = model.free_effects()
    for design, of_trait in zip(model.fixed, model.effects_from(is_flat).fixed, strict=True):
        if design.stated:
            of_trait &= ~design.stated.is_stated
    spans = [span for span in problem.labels.spans if span.kind in ("fixed", "regression", "group")]
    return {span.label(at): at for span in spans for at in span.real if is_flat[at]}


def _fingerprint(problem: Problem) -> np.ndarray:
    """A row for each trait, by name, that is equal in two models whose flat priors cancel."""
    model = problem.model
    is_flat = np.zeros(model.size, bool)
    is_flat[list(_flat_effects(problem).values())] = True
    of_traits = zip(problem.fixed, model.effects_from(is_flat).fixed, model.observed, strict=True)
    parts = dict(zip(problem.layout.traits, starmap(_span_and_volume, of_traits), strict=True))
    return np.stack([parts[name] for name in sorted(parts)])


def _span_and_volume(fixed: FixedEffects, is_flat: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Numbers that tell whether two designs give one trait the same flat prior.

    They do if their effects with flat priors can fit the same values, and are in the same units.
    The residuals of a fixed random vector, regressed on those effects, show the first. The last
    number, ½ log |U′U|, shows the second: U has the flat covariates in the user's units, less their
    regression on the flat factors. With a flat intercept, shifting a covariate changes neither.
    """
    design = replace(fixed.design, loadings=None)
    columns = design.covariate_columns[is_flat[design.covariate_columns]]
    units = sp.eye_array(len(is_flat), format="csc")[:, columns].toarray()
    covariates = design.matrix(seen) @ splu(fixed.readout.tocsc()).solve(units)
    probe = np.random.default_rng(0).normal(size=len(seen)) * seen

    is_flat_factor = is_flat & ~np.isin(np.arange(len(is_flat)), design.covariate_columns)
    factors = replace(design, free=is_flat_factor)
    _, left = factors.least_squares(np.vstack([covariates.T, probe]), seen)
    basis, triangle = np.linalg.qr(left[:-1].T)
    unexplained = left[-1] - basis @ (basis.T @ left[-1])
    return np.append(unexplained, np.log(np.abs(triangle.diagonal())).sum())


def log_evidence(problem: Problem, solver: Solver, draws: Variation) -> Estimate:
    """The log evidence. The first half of the pooled draws shapes the proposal for the second."""
    model = problem.model
    if not model.dimension:
        return Estimate(solver.log_likelihood(at_draw(draws, 0)) + problem.log_jacobian, 0.0)
    rng = np.random.default_rng(problem.config.sampler.seed)
    positions = [position_of(model, at_draw(draws, index)) for index in range(count_draws(draws))]
    shaping, posterior = np.array_split(positions, 2)
    proposal = stats.multivariate_t(shaping.mean(axis=0), np.cov(shaping.T), df=_PROPOSAL_DF)
    proposed = proposal.rvs(len(posterior), rng).reshape(posterior.shape)

    def log_ratios(points: np.ndarray) -> np.ndarray:
        return _log_targets(model, solver, points) - proposal.logpdf(points)

    bridged = _bridge(log_ratios(posterior), log_ratios(proposed))
    constant = _log_constant(model, rng)
    value = bridged.value + constant.value + problem.log_jacobian
    return Estimate(value, float(np.hypot(bridged.mcse, constant.mcse)))


def _log_targets(model: Model, solver: Solver, positions: np.ndarray) -> np.ndarray:
    """The log of likelihood times prior. Far in a tail, where a matrix is singular, it is −∞."""
    variations, targets = variations_at(model, positions)
    for index in range(len(positions)):
        try:
            targets[index] += solver.log_likelihood(at_draw(variations, index))
        except (np.linalg.LinAlgError, ValueError):
            targets[index] = np.nan
    return np.where(np.isfinite(targets), targets, -np.inf)


def _bridge(posterior: np.ndarray, proposed: np.ndarray) -> Estimate:
    """The log of the target's integral, from log ratios l of target to proposal.

    There are as many draws of the posterior as of the proposal. The result z solves
    mean expit(l − z) over the `proposed` = mean expit(z − l) over the `posterior`.
    Its standard error is Frühwirth-Schnatter's.
    """

    def imbalance(value: float) -> float:
        return expit(proposed - value).mean() - expit(value - posterior).mean()

    middle = np.median(posterior)
    value = optimize.brentq(imbalance, middle - _WIDEST_GAP, middle + _WIDEST_GAP)
    first = expit(proposed - value)
    second = expit(value - posterior)
    effective_size = float(Ranked(second[None]).effective_size("mean"))
    variance = first.var() / len(first) + second.var() / effective_size
    return Estimate(value, float(np.sqrt(variance) / first.mean()))


def _log_constant(model: Model, rng: np.random.Generator) -> Estimate:
    """The log constant of the joint prior. What mass any truncated ratios leave is simulated."""
    constant = sum(block.prior.log_constant() or 0 for block in model.blocks)
    inside = np.ones(_PRIOR_DRAWS, bool)
    ratios = [block for block in model.blocks if block.prior.is_ratio]
    residuals = [block for block in model.blocks if block.matrix == len(model.terms)]
    for residual in residuals:
        priors = [block.prior for block in ratios if block.trait in residual.members]
        if priors:
            variances = np.asarray(residual.prior.simulate(rng, np.ones(_PRIOR_DRAWS))).ravel()
            for prior in priors:
                inside &= prior.joint_bound(np.asarray(prior.simulate(rng, variances)), variances)
    mass = inside.mean()
    return Estimate(constant - np.log(mass), np.sqrt((1 - mass) / mass / _PRIOR_DRAWS))
