"""Fitting the collapsed kernel's proposal. All of it happens before any draw is kept."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from scipy.special import logsumexp

from pedigibbs.errors import RunError
from pedigibbs.machine.compiling import compile_soon
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.coordinates import log_variances, position_of
from pedigibbs.modelling.model.model import Model, Variation
from pedigibbs.numerics.optimise import Surface, maximise
from pedigibbs.numerics.trees import cast
from pedigibbs.sampling.collapsed.proposal import Flow, Proposal, VarianceScales, fit_flow
from pedigibbs.sampling.collapsed.round import Plan, log_posterior
from pedigibbs.sampling.residuals import ResidualScatter
from pedigibbs.sampling.solvers.marginal import Marginal, marginalise

NUTS_WARMUP = 60
_RELAXED_SHARE = 0.8
MOST_INDEPENDENT_DIMENSIONS = 32
_MOST_DIFFERENCED_DIMENSIONS = 16
_LEAST_EFFICIENCY = 0.08
"""NUTS takes about 25 factorisations an effective draw. Below this, the flow takes more."""
_BATCHED_VALUES, _MOST_BATCHED = 20_000_000, 16
_CHUNK_SIZE = 64
"""One size for all models, so that a few records more or fewer change no shape."""
_STAGES = 5
_STRETCH = 1.3
_HEAT = 0.9
"""The flow is fitted where the posterior to this power lies, so that the tails have more say."""
_SWITCH = 6.0
_ENOUGH = 0.8
"""The efficiency at which one more fit is the last."""
_WIDEST_DEVIATION = 3.0


def prepare(model: Model, centre: Covariances, seed: int = 1, nuts: bool | None = None) -> Plan:
    """Plan the factorisation and fit the proposal, searching from the covariances `centre`.

    NUTS is chosen where independent proposals do poorly, unless `nuts` says.
    """
    return tune(untuned(marginalise(model)), centre, seed, nuts)


def untuned(marginal: Marginal) -> Plan:
    """A plan with the right shapes, for compilation to start while the proposal is fitted."""
    size = marginal.model.dimension
    return Plan(
        marginal,
        ResidualScatter.of(marginal.model, marginal.slots, marginal.pattern.wide, [_CHUNK_SIZE]),
        Proposal.around(np.zeros(size), np.eye(size)),
        np.int32(NUTS_WARMUP),
        np.float64(_RELAXED_SHARE),
        size > MOST_INDEPENDENT_DIMENSIONS,
    )


def pilot_size(size: int) -> int:
    """The number of evaluations in one stage of fitting a proposal of some dimension."""
    return 64 + 24 * size


def tune(plan: Plan, centre: Covariances, seed: int, nuts: bool | None = None) -> Plan:
    """Fit the proposal: a Gaussian at the mode, then the flow, by stages of importance sampling."""
    size = plan.model.dimension
    if not size:
        return plan
    marginal, pattern = cast(plan.marginal, "float64"), plan.marginal.pattern
    batch = 1
    if pattern.wide:
        batch = int(np.clip(_BATCHED_VALUES // np.prod(pattern.shape), 1, _MOST_BATCHED))
    surface = Surface(log_posterior, marginal, size, size > _MOST_DIFFERENCED_DIMENSIONS, batch)
    start = position_of(plan.model, Variation(centre))
    if nuts or (nuts is None and plan.nuts):
        return replace(plan, proposal=_laplace(surface, start), nuts=True)
    blank = np.zeros(_STAGES * pilot_size(size))
    fit = compile_soon(
        fit_flow, plan.proposal, np.zeros((len(blank), size)), blank, blank, brief=size < 8
    )
    laplace = _laplace(surface, start)
    if surface.exact:
        surface = Surface(log_posterior, marginal, size, False, batch)

    rescaled = with_root_scales(laplace, plan.model)
    rng = np.random.default_rng([seed, 0, 1])
    proposal, efficiency = _refine(rescaled, surface, fit.result(), rng)
    if nuts is None and efficiency < _LEAST_EFFICIENCY:
        return replace(plan, proposal=laplace, nuts=True)
    return replace(plan, proposal=proposal, nuts=False)


def with_root_scales(laplace: Proposal, model: Model) -> Proposal:
    """Put a proposal on root scales, which switch where an SD is a third of its uncertainty."""
    spread = np.linalg.norm(laplace.root, axis=1)
    scales = VarianceScales(
        log_variances(model).astype(float),
        laplace.centre - 2 * np.log(np.maximum(_SWITCH / spread, 1)),
    )
    (centre,), (log_slopes,) = scales.onto(laplace.centre[None])
    root = np.exp(log_slopes)[:, None] * laplace.root
    return Proposal.around(centre, root @ root.T, scales)


def _refine(
    proposal: Proposal, surface: Surface, fit: Callable[..., Flow], rng: np.random.Generator
) -> tuple[Proposal, float]:
    """Refit the proposal to all points so far, stage by stage. Gives the best and its efficiency.

    Points are drawn from a stretched proposal. A chain sticks where the proposal is too thin, so
    those are the places that the fit has to see.
    """
    size, count = surface.size, pilot_size(surface.size)
    stretch = 1 + _STRETCH / np.sqrt(size)
    positions, log_targets, tried, efficiencies = np.zeros((0, size)), np.zeros(0), [], []
    while True:
        tried.append(proposal)
        new = proposal.from_noise(rng.normal(size=(count, proposal.noise_size)), stretch)
        values = surface.values(new)
        new, values = new[values > -np.inf], values[values > -np.inf]
        efficiencies.append(_efficiency_of(proposal, new, values, stretch))
        positions, log_targets = np.vstack([positions, new]), np.append(log_targets, values)
        sampled = logsumexp([earlier.log_density(positions, stretch) for earlier in tried], axis=0)
        log_weights = _tempered(log_targets - sampled, 3 * size)
        heated = _tempered(_HEAT * log_targets - sampled, 3 * size)
        weights, spare = np.exp(log_weights), _STAGES * count - len(log_targets)
        rescaled = proposal.scales.onto(positions)[0]
        mean = weights @ rescaled
        moments = (rescaled - mean).T * weights @ (rescaled - mean)
        proposal = Proposal.around(
            mean, 0.9 * moments + 0.1 * proposal.root @ proposal.root.T, proposal.scales
        )
        padded = (
            np.vstack([positions, np.tile(positions[0], (spare, 1))]),
            np.pad(log_targets - log_targets.max(), (0, spare)),
        )
        flow = fit(proposal, *padded, np.pad(heated, (0, spare), constant_values=-np.inf))
        proposal = replace(proposal, flow=jax.device_get(flow))
        if len(tried) == _STAGES or (len(tried) > 1 and efficiencies[-1] > _ENOUGH):
            return proposal, float(np.median(efficiencies[-3:]))


def _efficiency_of(
    proposal: Proposal, positions: np.ndarray, log_target: np.ndarray, stretch: float
) -> float:
    """The importance-sampling efficiency of a proposal, from draws of it with some `stretch`."""
    ratios = log_target - proposal.log_density(positions)
    log_weights = log_target - proposal.log_density(positions, stretch)
    log_weights = log_weights - logsumexp(log_weights)
    return float(np.exp(-logsumexp(log_weights + ratios) - logsumexp(log_weights - ratios)))


def _laplace(surface: Surface, start: np.ndarray) -> Proposal:
    """A Gaussian at the mode, with the curvature that holds over a standard deviation or so."""
    mode = maximise(surface, start, tolerance=1e-2)
    steps = 1e-2 * np.eye(len(mode))
    for repeat in range(2):
        with np.errstate(invalid="ignore"):
            curvature = surface.curvature(mode, steps)
        if not np.isfinite(curvature).all():
            if repeat:
                break
            raise RunError(
                "The posterior is not finite near its mode. "
                'Simplify the model, or use kernel = "gibbs".'
            )
        values, vectors = np.linalg.eigh(curvature)
        steps = (vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST_DEVIATION**-2))).T
    return Proposal.around(mode, 1.1 * steps.T @ steps)


def _efficiency(log_weights: np.ndarray) -> float:
    """The effective share of an importance sample."""
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights))


def _tempered(log_weights: np.ndarray, least: int) -> np.ndarray:
    """Normalised log weights, flattened until they are worth `least` points, or half of all."""
    while _efficiency(log_weights) < min(least / len(log_weights), 0.5):
        log_weights = 0.8 * log_weights
    return log_weights - logsumexp(log_weights)
