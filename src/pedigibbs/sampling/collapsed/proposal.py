"""The proposal: a small autoregressive flow, mixed with a wide Student-t for safety.

A variance that may be near zero has a long tail on the log scale, in which a chain would stick. So
positions are first put on other scales: see `VarianceScales`. They are then `centre + root @ x`.
Each coordinate of x has a location and a scale that depend on the earlier ones, and a sinh-arcsinh
shape.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.trees import Array, pytree

_DF = 40
_WIDE_DF = 4
_WIDE_SHARE = 0.04
_WIDE_SCALE = 1.6
_RELAXATION = -0.6
_MOST_CROSSED = 12
"""Up to this dimension, a location depends on all products of two earlier coordinates."""
_BOUND = 4
"""Earlier coordinates are squeezed within this before they curve a location or change a scale."""
_LEAST_EXPONENT = -700
_FITTING_STEPS = 250
_LEARNING_RATE = 0.03
_PENALTY = 0.01
"""The weight in the loss of the squares of whatever bends the flow away from a Gaussian."""


@pytree
class Flow:
    """The fitted part of a proposal. All zeros make it the identity. Only lower triangles count."""

    location: Array
    linear: Array
    quadratic: Array
    log_scale: Array
    spread: Array
    skew: Array
    log_tail: Array

    def _conditionals(self, x: Array) -> tuple[Array, Array]:
        """The location and the log scale of each coordinate, given the earlier ones."""
        xp = x.__array_namespace__()
        size = x.shape[-1]
        first, second = _products(size)
        earlier = np.tri(size, k=-1)
        bounded = _BOUND * xp.tanh(x / _BOUND)
        products = (bounded @ np.eye(size)[:, first]) * (bounded @ np.eye(size)[:, second])
        straight = x @ (self.linear * earlier).T
        curved = products @ (self.quadratic * earlier[:, first]).T / 4
        widening = bounded @ (self.spread * earlier).T / 2
        return self.location[None] + (straight + curved), self.log_scale[None] + widening

    def base(self, x: Array) -> tuple[Array, Array]:
        """The Student-t noise behind each row of x, and the log Jacobian.

        noise = sinh(tail · asinh((x − location) / scale) − skew)
        """
        xp = x.__array_namespace__()
        location, log_scale = self._conditionals(x)
        scaled = (x - location) * xp.exp(-log_scale)
        base = xp.sinh(xp.exp(self.log_tail)[None] * xp.asinh(scaled) - self.skew[None])
        log_bend = (xp.log1p(base**2) - xp.log1p(scaled**2)) / 2
        log_slopes = self.log_tail[None] - log_scale + log_bend
        return base, log_slopes.sum(-1)

    def shaped(self, base: Array) -> Array:
        """Give Student-t noise the flow's skew and tails. `refine` then makes a draw of it."""
        xp = base.__array_namespace__()
        return xp.sinh((xp.asinh(base) + self.skew[None]) * xp.exp(-self.log_tail)[None])

    def refine(self, shaped: Array, x: Array) -> Array:
        """Shift and scale `shaped` noise given x. Each call settles one more coordinate of x."""
        location, log_scale = self._conditionals(x)
        return location + x.__array_namespace__().exp(log_scale) * shaped


def _products(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of coordinates on whose products a location depends."""
    if size <= _MOST_CROSSED:
        return np.tril_indices(size)
    return np.arange(size), np.arange(size)


def _log_student(x: Array, df: int, scale: float) -> Array:
    """The log density at each row of a multivariate Student-t."""
    xp = x.__array_namespace__()
    size = x.shape[-1]
    constant = (
        math.lgamma((df + size) / 2)
        - math.lgamma(df / 2)
        - size / 2 * math.log(df * math.pi * scale**2)
    )
    return constant - (df + size) / 2 * xp.log1p((x**2).sum(-1) / (df * scale**2))


@pytree
class VarianceScales:
    """Each `rooted` log variance becomes a standard deviation, but only above `log_switch`."""

    rooted: Array
    log_switch: Array

    def onto(self, positions: Array) -> tuple[Array, Array]:
        """Rows of positions on the new scales, and the log of each one's derivative."""
        xp = positions.__array_namespace__()
        rooted = self.rooted[None] > 0
        log_root = xp.where(rooted, (positions - self.log_switch[None]) / 2, 0)
        log_share = xp.log(-xp.expm1(-xp.exp(log_root)))
        rescaled = xp.where(rooted, xp.exp(log_root) + log_share, positions)
        return rescaled, xp.where(rooted, log_root - log_share - math.log(2), 0)

    def undo(self, rescaled: Array) -> Array:
        """Take rows of `rescaled` values back to positions."""
        xp = rescaled.__array_namespace__()
        root = xp.logaddexp(xp.maximum(rescaled, _LEAST_EXPONENT), 0 * rescaled)
        return xp.where(self.rooted[None] > 0, self.log_switch[None] + 2 * xp.log(root), rescaled)


class Located(NamedTuple):
    """The flow's noise at some positions, the proposal's log density, and the flow's less that."""

    base: Array
    log_density: Array
    of_flow: Array


@pytree
class Proposal:
    """A flow mixed with a wide Student-t. Its methods take rows of positions, in NumPy or JAX."""

    centre: Array
    root: Array
    inverse_root: Array
    flow: Flow
    scales: VarianceScales

    @staticmethod
    def around(
        centre: np.ndarray, covariance: np.ndarray, scales: VarianceScales | None = None
    ) -> "Proposal":
        """A proposal close to the Gaussian with these moments, on some `scales`."""
        size = len(centre)
        root = np.linalg.cholesky(covariance)
        vector = np.zeros(size)
        matrix = np.zeros((size, size))
        identity = Flow(
            location=vector,
            linear=matrix,
            quadratic=np.zeros((size, len(_products(size)[0]))),
            log_scale=vector,
            spread=matrix,
            skew=vector,
            log_tail=vector,
        )
        scales = scales or VarianceScales(vector, vector)
        return Proposal(centre, root, np.linalg.inv(root), identity, scales)

    def middle(self) -> Array:
        """The position at the centre."""
        return self.scales.undo(self.centre[None])[0]

    def whiten(self, positions: Array) -> Array:
        """x = root⁻¹ (the rescaled position − centre), for each row."""
        return (self.scales.onto(positions)[0] - self.centre[None]) @ self.inverse_root.T

    def unwhiten(self, x: Array) -> Array:
        """The positions that rows of whitened coordinates x stand for."""
        return self.scales.undo(self.centre[None] + x @ self.root.T)

    def locate(self, positions: Array, stretch: float = 1) -> Located:
        """The noise and log densities at rows of positions. `stretch` widens the proposal."""
        xp = positions.__array_namespace__()
        x = self.whiten(positions)
        base, log_jacobian = self.flow.base(x)
        flow = _log_student(base, _DF, stretch) + log_jacobian
        wide = _log_student(x, _WIDE_DF, _WIDE_SCALE * stretch)
        mixed = xp.logaddexp(math.log(1 - _WIDE_SHARE) + flow, math.log(_WIDE_SHARE) + wide)
        _, log_slopes = self.scales.onto(positions)
        log_whitening = xp.log(xp.diagonal(self.inverse_root)).sum() + log_slopes.sum(-1)
        return Located(base, mixed + log_whitening, flow - mixed)

    def log_density(self, positions: Array, stretch: float = 1) -> Array:
        return self.locate(positions, stretch).log_density

    @property
    def noise_size(self) -> int:
        """How many standard normal values make one draw."""
        return 2 * len(self.centre) + _DF + 2

    def from_noise(
        self, normal: Array, stretch: float = 1, base: Array | None = None, relaxed: Array = False
    ) -> Array:
        """Rows of independent positions from rows of standard normal noise.

        If `relaxed`, each is instead a step from `base` that is reversible under the flow. It
        lands across the centre from there, so successive draws are negatively correlated.
        """
        xp = normal.__array_namespace__()
        size = len(self.centre)
        direction = stretch * normal[:, :size]
        squares = normal[:, size:] ** 2
        noise = direction / xp.sqrt(squares[:, 2 : 2 + _DF].mean(-1))[:, None]
        if base is not None:
            # A Student-t is a normal with a random scale, which is drawn given where it is.
            spread = (1 - _RELAXATION**2) * (_DF + (base**2).sum(-1))
            scale = xp.sqrt(spread / squares[:, 2:].sum(-1))
            noise = xp.where(relaxed, _RELAXATION * base + scale[:, None] * direction, noise)
        x = shaped = self.flow.shaped(noise)
        if isinstance(normal, np.ndarray):
            for _ in range(size):
                x = self.flow.refine(shaped, x)
        else:
            x = lax.fori_loop(0, size, lambda _, x: self.flow.refine(shaped, x), shaped)
        wide = _WIDE_SCALE * direction / xp.sqrt(squares[:, 2 : 2 + _WIDE_DF].mean(-1))[:, None]
        # The sum of two squares is χ² with 2 degrees of freedom, whose tail is exp(−x / 2).
        is_wide = (squares[:, :2].sum(-1) > -2 * math.log(_WIDE_SHARE)) & xp.logical_not(relaxed)
        return self.unwhiten(xp.where(is_wide[:, None], wide, x))


def fit_flow(proposal: Proposal, positions: Array, log_target: Array, log_weights: Array) -> Flow:
    """Fit the flow to weighted points at which the target's density is known.

    With w the ratio of target to proposal, the loss is log E[w] + log E[1/w] under the target. That
    is minus the log of the importance-sampling efficiency. It is 0 for a perfect fit whatever the
    points, so a few hundred are enough.
    """
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _FITTING_STEPS))

    def loss(flow: Flow) -> Array:
        ratios = log_target - replace(proposal, flow=flow).log_density(positions)
        inefficiency = jax.nn.logsumexp(log_weights + ratios)
        inefficiency += jax.nn.logsumexp(log_weights - ratios)
        bends = flow.quadratic, flow.spread, flow.skew, flow.log_tail
        return inefficiency + _PENALTY * sum((part**2).sum() for part in bends)

    flat, unravel = jax.flatten_util.ravel_pytree(proposal.flow)

    def descend(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        flat, state = carry
        gradient = jax.grad(lambda flat: loss(unravel(flat)))(flat)
        steps, state = optimiser.update(jnp.nan_to_num(gradient), state)
        return flat + steps, state

    fitted, _ = lax.fori_loop(0, _FITTING_STEPS, descend, (flat, optimiser.init(flat)))
    return unravel(fitted)
