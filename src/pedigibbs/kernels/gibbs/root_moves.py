"""A move of covariances with the standardized effects held (Yu and Meng 2011).

Write a term's effects as Lz, with LL′ its covariance. Given z, the likelihood of a step s in some
entries of L is that of a linear regression, exp(s′g − s′Hs / 2). L may leave the triangle, so the
effects also rotate, and its prior is p(LL′) |det L|.

The move is Hamiltonian, split so that the regression's part is a rotation without error (Shahbaba
et al. 2014). Under a weak prior one step is enough, and lands across the mean as an over-relaxed
draw does. Under a stiff one, each chain learns during the warm-up to take more and shorter steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.kernels.gibbs.contract import Plan, State
from pedigibbs.kernels.gibbs.faint_rows import Rows
from pedigibbs.kernels.gibbs.fixed_priors import weight_of_covariances
from pedigibbs.kernels.gibbs.groups import deviations
from pedigibbs.model.blocks import Packed
from pedigibbs.model.model import GENETIC, Model
from pedigibbs.model.prior import MatrixPrior
from pedigibbs.model.roots import Roots
from pedigibbs.numerics.dense import product, root_and_inverse
from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, adapted_step, passes
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array

Weight = Callable[[Packed], Array]
WHOLE_ANGLE = float(np.arccos(-0.9))
"""A rotation by this much is an over-relaxed draw with α = −0.9."""
_TARGET_ACCEPTANCE = 0.7
_MOST_STEPS = 12
_RIDGE = 0.1
"""A faint pull of L toward zero, which keeps the regression proper. The prior's part undoes it."""
_SHORT_SHARE = 0.05
"""This share of paths is shortened at random, which gets a chain out of a stiff corner."""
_PLAIN_SHARE = 0.15
"""This share is proposed from the regression alone. The slope of a prior with a spike at zero
would otherwise keep a chain from going in or out of that."""
_FAINT_SHARE = 0.15
"""This share goes to the proposal of `faint_rows.py`, if any row is faint."""


class Entry(NamedTuple):
    """One entry of a term's L."""

    term: int
    row: int
    column: int


def movable_entries(model: Model, term: int) -> list[Entry]:
    """Those within the free blocks of a term that have a prior over whole matrices."""
    return [
        Entry(term, row, column)
        for block in model.blocks
        if block.matrix == term and block.free and isinstance(block.prior, MatrixPrior)
        for row in block.members
        if model.terms[term].traits[row] not in model.unrecorded
        for column in block.members
    ]


def standardize(state: State, term: int, shares: Array | None) -> tuple[Array, Array]:
    """L and z, (effects, levels), given the shares of any fixed genetic groups."""
    roots = stored(Roots.of(state.covariances[term]))
    own = deviations(state.effects.random[term], shares if term == GENETIC else None)
    return roots.lower, stored(mix(roots.inverse, own))


class Regression(NamedTuple):
    """H and g, with the present L of each term that has one of their `entries`."""

    entries: Sequence[Entry]
    roots: dict[int, Array]
    information: Array
    gradient: Array

    def changes(self, step: Array) -> dict[int, Array]:
        """The change in each L."""
        changes = {}
        for term, root in self.roots.items():
            numbers = self._numbers(term)
            if (np.diff(numbers.ravel()) == 1).all() and numbers.all():
                changes[term] = step[numbers.min() - 1 : numbers.max()].reshape(root.shape)
            else:
                changes[term] = take_among_few(jnp.pad(step, (1, 0)), numbers)
        return changes

    def _numbers(self, term: int) -> np.ndarray:
        """Each entry's number from 1, or 0 if it does not move."""
        numbers = np.zeros(self.roots[term].shape, np.int32)
        for number, entry in enumerate(self.entries, 1):
            if entry.term == term:
                numbers[entry.row, entry.column] = number
        return numbers

    def position(self) -> Array:
        """The present value of each entry."""
        parts = []
        for term, root in self.roots.items():
            own = [entry for entry in self.entries if entry.term == term]
            places = [entry.row * len(root) + entry.column for entry in own]
            parts.append(pick(root.reshape(-1), places))
        return jnp.concatenate(parts)

    def covariances(self, before: Packed, step: Array) -> Packed:
        """The covariances after a step."""
        after = list(before)
        for term, change in self.changes(step).items():
            root = self.roots[term] + change
            moving = self._numbers(term) > 0
            after[term] = jnp.where(moving | moving.T, product(root, root.T), before[term])
        return tuple(after)


class Moved(NamedTuple):
    """The state with its new covariances, the change in each L, and whether the move passed."""

    state: State
    changes: dict[int, Array]
    accepted: Array


def move_roots(
    key: Array,
    name: str,
    state: State,
    plan: Plan,
    regression: Regression,
    further: Weight | None = None,
) -> Moved:
    """One move. The chain's step size is tuned under `name`. The effects are the caller's.

    `further` is a log density of the covariances, in place of that of the fixed effects' priors.
    """
    further = further or weight_of_covariances(plan.model, state)
    target = _Target(regression, _log_prior(state, plan.model, regression, further))
    position = target.position

    momentum_key, uniform_key, faint_key = jax.random.split(key, 3)
    for_kind, for_test = stored(open_uniform(uniform_key, (2,), position.dtype))
    is_plain = for_kind > 1 - _PLAIN_SHARE
    adapting = (state.rounds < plan.adaptation) & ~is_plain
    longest = state.tuning[name]
    steps = jnp.ceil(WHOLE_ANGLE / longest).clip(1, _MOST_STEPS)
    angle = jnp.minimum(WHOLE_ANGLE / steps, longest) * jnp.minimum(for_kind / _SHORT_SHARE, 1)
    momentum = noise(momentum_key, position.shape, position.dtype)
    # A kick of tan(angle / 2) on each side of a rotation has no error where the weight is
    # log-linear.
    path = _Path(angle, jnp.tan(angle / 2), steps.astype(jnp.int32))
    path = select(is_plain, _TO_THE_MOMENTUM, path)

    row_of = [(entry.term, entry.row) for entry in regression.entries]
    if rows := Rows.of(row_of, target.information):
        for_faint = ~is_plain & (for_kind > 1 - _PLAIN_SHARE - _FAINT_SHARE)
        adapting &= ~for_faint
        step, log_ratio = target.follow_or_resize(faint_key, rows, for_faint, momentum, path)
    else:
        step, log_ratio = target.follow(momentum, path)

    accepted = passes(for_test, log_ratio)
    step = jnp.where(accepted, step, 0)
    covariances = select(
        accepted, regression.covariances(state.covariances, step), state.covariances
    )
    chance = acceptance_chance(log_ratio)
    longest = adapted_step(longest, chance, _TARGET_ACCEPTANCE, state.rounds, adapting)
    state = replace(state, covariances=covariances)
    state = state.with_tuning(name, jnp.minimum(longest, 2 * WHOLE_ANGLE))
    return Moved(state, stored(regression.changes(step)), accepted.astype(step.dtype))


def _log_prior(
    state: State, model: Model, regression: Regression, further: Weight | None
) -> Callable[[Array], Array]:
    moving = {(entry.term, entry.row) for entry in regression.entries}
    groups = [
        alike
        for alike in model.priors
        if any((alike.matrix, member) in moving for member in alike.members.ravel().tolist())
    ]

    def log_prior(step: Array) -> Array:
        covariances = regression.covariances(state.covariances, step)
        total = further(covariances) if further else 0.0
        for alike in groups:
            roots = alike.roots(covariances)
            total += alike.log_prior(roots, covariances) + roots.log_diagonal.sum()
        return total

    return log_prior


class _Point(NamedTuple):
    whitened: Array
    momentum: Array
    step: Array
    first_energy: Array
    energy: Array


class _Path(NamedTuple):
    angle: Array
    kick: Array
    steps: Array


_TO_THE_MOMENTUM = _Path(np.pi / 2, 0, 1)
"""A quarter turn, which ends where the momentum points."""


class _Target:
    """The density of a step s, in the coordinates w that make the regression standard normal.

    With H = RR′, s = (w + centre) R⁻¹. So the chain is now at w = −centre.
    """

    def __init__(self, regression: Regression, log_prior: Callable[[Array], Array]) -> None:
        self.log_prior = log_prior
        self.position = regression.position()
        identity = np.eye(len(self.position), dtype=self.position.dtype)
        self.information = regression.information + _RIDGE * identity
        self.root, self.whitener = root_and_inverse(self.information)
        self.centre = product(self.whitener, regression.gradient - _RIDGE * self.position)

    def log_weight(self, whitened: Array) -> tuple[Array, Array, Array]:
        """What the rotation leaves out of the log density, its slope, and the step."""
        step = product(whitened + self.centre, self.whitener)
        value, slope = jax.value_and_grad(self.log_prior)(step)
        reached = self.position + step
        slope = product(self.whitener, jnp.nan_to_num(slope) + _RIDGE * reached)
        return value + _RIDGE * product(reached, reached) / 2, slope, step

    def follow(self, momentum: Array, path: _Path) -> tuple[Array, Array]:
        """The step at the end of a path, and the log of its Metropolis ratio."""
        angle, kick, steps = path

        # The first turn rotates by nothing, and finds the energy at the start.
        def advance(turn: Array, point: _Point) -> _Point:
            cosine = jnp.where(turn > 0, jnp.cos(angle), 1)
            sine = jnp.where(turn > 0, jnp.sin(angle), 0)
            whitened = cosine * point.whitened + sine * point.momentum
            momentum = cosine * point.momentum - sine * point.whitened
            value, slope, step = self.log_weight(whitened)
            momentum += jnp.where(turn > 0, kick, 0) * slope
            energy = (product(whitened, whitened) + product(momentum, momentum)) / 2 - value
            first_energy = jnp.where(turn > 0, point.first_energy, energy)
            return _Point(whitened, momentum + kick * slope, step, first_energy, energy)

        start = _Point(-self.centre, momentum, 0 * self.centre, 0 * angle, 0 * angle)
        end = lax.fori_loop(jnp.int32(0), steps + 1, advance, start)
        return end.step, end.first_energy - end.energy

    def follow_or_resize(
        self, key: Array, rows: Rows, for_faint: Array, momentum: Array, path: _Path
    ) -> tuple[Array, Array]:
        """The same, but a move that is `for_faint` rows offers them new lengths, if there are any.

        A quarter turn takes the chain to that offer, so that the prior is compiled only once.
        """
        resizes = for_faint & rows.any_faint(self.position)
        offered, log_hastings = rows.propose(key, self.position)
        whitened = product(offered, self.root) - self.centre
        of_regression = (product(self.centre, self.centre) - product(whitened, whitened)) / 2
        momentum = jnp.where(resizes, whitened, momentum)
        step, log_ratio = self.follow(momentum, select(resizes, _TO_THE_MOMENTUM, path))
        has_no_way_back = for_faint & rows.any_faint(self.position + step)
        of_path = jnp.where(has_no_way_back, -jnp.inf, log_ratio)
        return step, jnp.where(resizes, log_ratio + of_regression + log_hastings, of_path)
