"""The integrator behind every Hamiltonian move: leapfrog, split as by Shahbaba et al. (2014).

A position has one or more parts, each with a standard normal momentum. The density is

    w(all parts) × Π N(x; 0, I) over the parts x that turn.

Without the weight w, a part would either drift along a straight line or turn in a circle, and both
are followed without error. The slope of log w kicks the momenta between those steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.draws import select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array


class Point(NamedTuple):
    """One part of a position, with its momentum."""

    position: Array
    momentum: Array


class Drift(NamedTuple):
    """A straight line, on which each coordinate moves by its `stride` times its momentum."""

    stride: Array

    @property
    def kick(self) -> Array:
        """What multiplies the slope between two steps."""
        return self.stride

    def coast(self, point: Point, moving: Array) -> Point:
        """Take one step if `moving`, and else stay."""
        return Point(point.position + moving * self.stride * point.momentum, point.momentum)

    def energy(self, point: Point) -> Array:
        """Twice the energy of each coordinate, without the weight."""
        return point.momentum**2


class Turn(NamedTuple):
    """A circle, on which position and momentum rotate by an `angle`.

    Attributes:
        kick: What multiplies the slope between two steps. 2 tan(angle / 2) leaves no error where
            the weight is log-linear.
        many: Whether the coordinates are so many that each step's result is worth storing.
    """

    angle: Array
    kick: Array
    many: bool = False

    def coast(self, point: Point, moving: Array) -> Point:
        """Take one step if `moving`, and else stay."""
        keep = stored if self.many else _as_it_is
        cosine, sine = keep((jnp.cos(moving * self.angle), jnp.sin(moving * self.angle)))
        position, momentum = point
        return keep(Point(cosine * position + sine * momentum, cosine * momentum - sine * position))

    def energy(self, point: Point) -> Array:
        """Twice the energy of each coordinate, without the weight."""
        return point.position**2 + point.momentum**2


def _as_it_is(values: Array) -> Array:
    return values


class End(NamedTuple):
    """Where a path ends, its log Metropolis ratio, and the first part's slope at the start."""

    positions: list[Array]
    log_ratio: Array
    first_slope: Array


def follow(
    log_weight: Callable[..., Array],
    flows: Sequence[Drift | Turn],
    starts: Sequence[Point],
    steps: Array,
    past_bounds: bool = False,
) -> End:
    """Follow a path of so many `steps`, from each part's start and along each part's flow.

    `log_weight` takes the parts' positions as its arguments. A first pass moves nothing, and finds
    the weight at the start, so that the weight is compiled only once.

    A slope that is no number ruins the path, since the weight may then have overflowed too. But if
    a path may go `past_bounds` and return, such a slope counts as 0.
    """
    with_slopes = jax.value_and_grad(log_weight, tuple(range(len(flows))))

    def advance(step: Array, carry: tuple) -> tuple:
        points, at_start, _ = carry
        points = [flow.coast(point, step > 0) for flow, point in zip(flows, points, strict=True)]
        weight, slopes = with_slopes(*(point.position for point in points))
        slopes = jax.tree.map(jnp.nan_to_num, slopes) if past_bounds else slopes
        share = jnp.where((step > 0) & (step < steps), 1, 0.5)
        kicked = [
            Point(position, momentum + share * flow.kick * slope)
            for flow, (position, momentum), slope in zip(flows, points, slopes, strict=True)
        ]
        return kicked, select(step > 0, at_start, (weight, slopes[0])), weight

    zero = jnp.zeros((), starts[0].position.dtype)
    carry = list(starts), (zero, jnp.zeros_like(starts[0].position)), zero
    ends, (first_weight, first_slope), weight = lax.fori_loop(
        jnp.int32(0), jnp.int32(steps) + 1, advance, carry
    )
    # A sum of differences keeps more digits than a difference of sums.
    gained = sum(
        (flow.energy(end) - flow.energy(start)).sum()
        for flow, start, end in zip(flows, starts, ends, strict=True)
    )
    return End([end.position for end in ends], weight - first_weight - gained / 2, first_slope)
