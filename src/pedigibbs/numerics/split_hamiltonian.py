"""Hamiltonian Monte Carlo on a few parameters θ and thousands of values ζ that are nearly normal.

The target is w(θ, ζ) N(ζ; 0, I). Under the normal density alone a path is a rotation, which is
followed without error (Shahbaba et al. 2014). Only the weight w limits the step, so that hardly
shrinks as the values grow in number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning, adapted, varied_step
from pedigibbs.numerics.metropolis import acceptance_chance, passes
from pedigibbs.numerics.trees import Array

_SPEED = 1.5
"""While ζ turns by one radian, θ moves by so many of its standard deviations given ζ."""


class Moved(NamedTuple):
    """The result of `move`, with the `chance` that it had of passing."""

    position: Array
    values: Array
    tuning: Tuning
    chance: Array


class _Point(NamedTuple):
    """θ and ζ, each with its momentum."""

    position: Array
    momentum: Array
    values: Array
    momenta: Array

    def coasted(self, stride: Array, angle: Array) -> "_Point":
        """After a step without the weight: a straight line for θ, and a rotation for ζ."""
        cosine, sine = stored((jnp.cos(angle), jnp.sin(angle)))
        return _Point(
            position=self.position + stride * self.momentum,
            momentum=self.momentum,
            values=cosine * self.values + sine * self.momenta,
            momenta=cosine * self.momenta - sine * self.values,
        )

    def kicked(self, on_position: Array, on_values: Array) -> "_Point":
        return self._replace(momentum=self.momentum + on_position, momenta=self.momenta + on_values)

    def energy_over(self, other: "_Point") -> Array:
        """That of the normal density and of the momenta. A difference keeps more digits."""
        pairs = zip(self[1:], other[1:], strict=True)
        return sum((own**2 - others**2).sum() for own, others in pairs) / 2


def move(
    key: Array,
    position: Array,
    values: Array,
    tuning: Tuning,
    log_weight: Callable[[Array, Array], Array],
    steps: int,
    adapting: Array,
) -> Moved:
    """One transition. The `tuning` learns the step, and the spread of θ from its slopes.

    Every path has as many `steps`, so the chains of a batch wait for none. Only their size varies.
    """
    uniform_key, momentum_key, momenta_key = jax.random.split(key, 3)
    for_step, for_test = stored(open_uniform(uniform_key, (2,), position.dtype))
    angle = varied_step(tuning, for_step, adapting).astype(values.dtype)
    stride = _SPEED * angle * jnp.sqrt(tuning.variance)
    kick = 2 * jnp.tan(angle / 2)  # This leaves no error where the weight is log-linear.

    # The first turn moves nothing, and finds the weight and its slope at the start.
    def advance(turn: Array, carry: tuple) -> tuple:
        point, at_start, _ = carry
        point = stored(point.coasted((turn > 0) * stride, (turn > 0) * angle))
        weight, (slope, slopes) = jax.value_and_grad(log_weight, (0, 1))(
            point.position, point.values
        )
        share = jnp.where((turn > 0) & (turn < steps), 1, 0.5)
        point = point.kicked(share * stride * slope, share * kick * slopes)
        return point, select(turn > 0, at_start, (weight, slope)), weight

    momentum = noise(momentum_key, position.shape, position.dtype)
    start = _Point(position, momentum, values, noise(momenta_key, values.shape, values.dtype))
    nothing = jnp.zeros((), position.dtype)
    carry = start, (nothing, jnp.zeros_like(position)), nothing
    end, (first_weight, slope), weight = lax.fori_loop(0, steps + 1, advance, carry)

    log_ratio = weight - first_weight - end.energy_over(start)
    chance = acceptance_chance(log_ratio)
    tuning = adapted(tuning, position, slope, chance, adapting)
    last = stored(select(passes(for_test, log_ratio), end, start))
    return Moved(last.position, last.values, tuning, chance)
