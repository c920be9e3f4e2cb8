"""The proposal for a `RootMap` whose likelihood is that of a linear regression.

Given the standardized effects, a step s in the entries of L has the likelihood exp(s′g − s′Hs / 2).
In the coordinates that make this standard normal, a Hamiltonian path is a rotation, which only the
prior disturbs. Under a weak prior one step is enough, and lands across the mean as an over-relaxed
draw does. Under a stiff one, each chain learns during the warm-up to take more and shorter steps.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.numerics.dense import product, root_and_inverse
from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, adapted_step, passes
from pedigibbs.numerics.paths import Point, Turn, follow
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import State
from pedigibbs.sampling.gibbs.moves.contract import LogLikelihood, Move, Target, no_likelihood
from pedigibbs.sampling.gibbs.moves.faint_rows import Rows
from pedigibbs.sampling.gibbs.moves.root_map import RootMap

WHOLE_ANGLE = float(np.arccos(-0.9))
"""A rotation by this much is an over-relaxed draw with α = −0.9."""
_TARGET_ACCEPTANCE = 0.7
_MOST_STEPS = 12
_RIDGE = 0.1
"""A faint pull of L toward zero, which keeps the regression proper. The weight undoes it."""
_SHORT_SHARE = 0.05
"""This share of paths is shortened at random, which gets a chain out of a stiff corner."""
_UNGUIDED_SHARE = 0.15
"""This share is proposed from the regression alone. The slope of a prior with a spike at zero
would otherwise keep a chain from going in or out of that."""
_FAINT_SHARE = 0.15
"""This share goes to the proposal of `faint_rows.py`, if any row is faint."""


class Regression(NamedTuple):
    """The information H and the gradient g of a step, and any `rest` of its log likelihood."""

    information: Array
    gradient: Array
    rest: LogLikelihood = no_likelihood


class Stepped(NamedTuple):
    """The state after a step, with stale residuals. A refused `step` is 0, and so is `accepted`."""

    state: State
    step: Array
    accepted: Array


class _Path(NamedTuple):
    angle: Array
    kick: Array
    steps: Array


_TO_THE_MOMENTUM = _Path(np.pi / 2, 0, 1)
"""A quarter turn, which ends where the momentum points."""


class RegressionMove(Move):
    """A move with this proposal. Its tuning is the widest angle of one step."""

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Array:
        return np.float64(WHOLE_ANGLE)

    def propose(self, key: Array, roots: RootMap, regression: Regression) -> Stepped:
        """Offer a step, and accept or refuse it."""
        before, dtype = roots.state, roots.position.dtype
        target = _Whitened(roots, regression)
        momentum_key, uniform_key, faint_key = jax.random.split(key, 3)
        for_kind, for_test = stored(open_uniform(uniform_key, (2,), dtype))
        is_unguided = for_kind > 1 - _UNGUIDED_SHARE
        adapting = (before.rounds < roots.plan.adaptation) & ~is_unguided

        widest = before.tuning[self.name]
        steps = jnp.ceil(WHOLE_ANGLE / widest).clip(1, _MOST_STEPS)
        angle = jnp.minimum(WHOLE_ANGLE / steps, widest) * jnp.minimum(for_kind / _SHORT_SHARE, 1)
        path = _Path(angle, 2 * jnp.tan(angle / 2), steps.astype(jnp.int32))
        path = select(is_unguided, _TO_THE_MOMENTUM, path)
        momentum = noise(momentum_key, roots.position.shape, dtype)
        if rows := Rows.of([(term, row) for term, row, _ in roots.entries], target.information):
            for_faint = ~is_unguided & (for_kind > 1 - _UNGUIDED_SHARE - _FAINT_SHARE)
            adapting &= ~for_faint
            step, log_ratio = target.follow_or_resize(faint_key, rows, for_faint, momentum, path)
        else:
            step, log_ratio = target.follow(momentum, path)

        accepted = passes(for_test, log_ratio)
        step = jnp.where(accepted, step, 0)
        after = roots.state_at(step)
        after = replace(after, covariances=select(accepted, after.covariances, before.covariances))
        chance = acceptance_chance(log_ratio)
        widest = adapted_step(widest, chance, _TARGET_ACCEPTANCE, before.rounds, adapting)
        after = after.with_tuning(self.name, jnp.minimum(widest, 2 * WHOLE_ANGLE))
        return Stepped(after, step, accepted.astype(dtype))


class _Whitened:
    """The target of a step s, in the coordinates w that make the regression standard normal.

    With H = RR′, s = (w + centre) R⁻¹. So the chain is now at w = −centre.
    """

    def __init__(self, roots: RootMap, regression: Regression) -> None:
        self.rest = Target(roots, regression.rest)
        self.values = roots.values()
        identity = np.eye(len(self.values), dtype=self.values.dtype)
        self.information = regression.information + _RIDGE * identity
        self.root, self.whitener = root_and_inverse(self.information)
        self.centre = product(self.whitener, regression.gradient - _RIDGE * self.values)

    def _step(self, whitened: Array) -> Array:
        return product(whitened + self.centre, self.whitener)

    def _log_weight(self, whitened: Array) -> Array:
        """What the rotation leaves out of the log density."""
        step = self._step(whitened)
        reached = self.values + step
        return self.rest(step) + _RIDGE * product(reached, reached) / 2

    def follow(self, momentum: Array, path: _Path) -> tuple[Array, Array]:
        """The step at the end of a path, and the log of its Metropolis ratio."""
        start = Point(-self.centre, momentum)
        turn = Turn(path.angle, path.kick)
        end = follow(self._log_weight, [turn], [start], path.steps, past_bounds=True)
        return self._step(*end.positions), end.log_ratio

    def follow_or_resize(
        self, key: Array, rows: Rows, for_faint: Array, momentum: Array, path: _Path
    ) -> tuple[Array, Array]:
        """Follow a path, unless the move is `for_faint` rows and has some to offer new lengths.

        A quarter turn takes the chain to that offer, so that the prior is compiled only once.
        """
        resizes = for_faint & rows.any_faint(self.values)
        offered, log_hastings = rows.propose(key, self.values)
        whitened = product(offered, self.root) - self.centre
        of_regression = (product(self.centre, self.centre) - product(whitened, whitened)) / 2
        momentum = jnp.where(resizes, whitened, momentum)
        step, log_ratio = self.follow(momentum, select(resizes, _TO_THE_MOMENTUM, path))
        has_no_way_back = for_faint & rows.any_faint(self.values + step)
        of_path = jnp.where(has_no_way_back, -jnp.inf, log_ratio)
        return step, jnp.where(resizes, log_ratio + of_regression + log_hastings, of_path)
