"""Coordinates for the parameters of one trait that its latent values pin.

In order they are: the intercept, the length of the other fixed effects, the standard deviation of
each random effect and of the residual, and the family's own parameters. An effect changes in
proportion to its length or standard deviation, so the linear predictor is linear in them. One that
passes through zero changes its sign.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.kernels.gibbs.contract import Plan, State
from pedigibbs.kernels.gibbs.groups import deviations
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.model.blocks import Packed
from pedigibbs.model.fixed_prior import Squares
from pedigibbs.model.model import GENETIC, label
from pedigibbs.model.prior import MatrixPrior
from pedigibbs.model.roots import Roots
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array, pytree, static

_DIFFERENCE = 0.03
"""The prior's slope and curvature are taken over this share of each coordinate."""


@pytree
class Scaling:
    """Which of those parameters move. The family's own always do.

    Attributes:
        shares: Those of any fixed genetic groups.
        effects: The term and the row of each random effect that moves.
    """

    shares: Array | None
    trait: int = static()
    intercept: bool = static(default=False)
    fixed: bool = static(default=False)
    effects: tuple[tuple[int, int], ...] = static(default=())
    residual: bool = static(default=False)

    @staticmethod
    def of(planner: Planner, trait: int) -> "Scaling":
        """All that can. In the classic sampler, none does."""
        model = planner.model
        if not planner.interweave:
            return Scaling(None, trait)
        held = {
            (min(block.matrix, len(model.terms)), row)
            for block in model.blocks
            if not (block.free and isinstance(block.prior, MatrixPrior))
            for row in block.members
        }
        effects = tuple(
            (index, row)
            for index, term in enumerate(model.terms)
            if planner.has_zero_mean(index) and term.distribution.normal
            for row, acts_on in enumerate(term.traits)
            if acts_on == trait and (index, row) not in held
        )
        fixed = bool(model.fixed[trait].free.sum() > 1)
        residual = trait not in model.categorical and (len(model.terms), trait) not in held
        return Scaling(planner.group_shares, trait, True, fixed, effects, residual)

    @property
    def first_deviation(self) -> int:
        """The position of the first standard deviation."""
        return self.intercept + self.fixed

    @property
    def predictors(self) -> int:
        """The number of coordinates in which the predictor is linear. The residual's comes next."""
        return self.first_deviation + len(self.effects)

    def place_of(self, term: int, row: int) -> int:
        """The position of one effect's standard deviation."""
        return self.first_deviation + self.effects.index((term, row))


@dataclass(frozen=True)
class Scales:
    """A state in those coordinates.

    Attributes:
        deviations: Each random effect that moves, less its prior mean.
        regressors: The change in each record's predictor for a unit of each of the first
            coordinates.
        squares: Those of the fixed effects.
        roots: Those of each group of blocks whose prior has a say, by its position.
    """

    state: State
    plan: Plan
    scaling: Scaling
    position: Array
    deviations: list[Array]
    regressors: Array
    squares: Squares
    roots: dict[int, Roots]

    @staticmethod
    def of(state: State, plan: Plan, scaling: Scaling) -> "Scales":
        """The coordinates that a scaling moves."""
        model, trait = plan.model, scaling.trait
        design = model.fixed[trait]
        fixed = jnp.asarray(state.effects.fixed[trait])
        values, regressors, own = [], [], []
        if scaling.intercept:
            values.append(fixed[0])
            ones = jnp.ones_like(model.records[trait])
            regressors.append(ones if design.loadings is None else design.loadings)
        if scaling.fixed:
            others = fixed * (np.arange(len(fixed)) > 0)
            values.append(jnp.sqrt(others @ others))
            regressors.append(design.times(stored(others / values[-1])))
        for index, row in scaling.effects:
            values.append(jnp.sqrt(state.covariances[index][row, row]))
            shares = scaling.shares if index == GENETIC else None
            own.append(deviations(state.effects.random[index], shares)[row])
            regressors.append(model.terms[index].on_records(row, own[-1]) / values[-1])
        if scaling.residual:
            first_class = state.covariances[-1].reshape(-1, len(model.records))
            values.append(jnp.sqrt(first_class[trait, trait]))

        parameters = state.unknowns[label("family", trait)].parameters
        position = jnp.concatenate([*(value[None] for value in values), parameters])
        stacked = jnp.stack(regressors) if regressors else model.records[:0]
        changing = {index for index, _ in scaling.effects} | {len(model.terms)} if values else set()
        roots = {
            index: alike.roots(state.covariances)
            for index, alike in enumerate(model.priors)
            if alike.prior.free and isinstance(alike.prior, MatrixPrior)
            if alike.prior.is_ratio or alike.matrix in changing
        }
        assert design.prior is not None
        squares = design.prior.squares(fixed, design.free)
        return Scales(state, plan, scaling, position, own, *stored((stacked, squares, roots)))

    def residual_factor(self, position: Array) -> Array:
        """By how much the residual is scaled. It is NaN for a change of sign, which is refused."""
        if not self.scaling.residual:
            return 1
        factor = position[self.scaling.predictors] / self.position[self.scaling.predictors]
        return jnp.where(factor > 0, factor, jnp.nan)

    def parameters(self, position: Array) -> Array:
        """The family's own, at a position."""
        return position[self.scaling.predictors + self.scaling.residual :]

    def _factors(self, position: Array) -> dict[int, Array]:
        """For each packed matrix that changes, the factor on each row."""
        model, scaling = self.plan.model, self.scaling
        ratios = position / self.position
        factors: dict[int, Array] = {}
        moving = [*scaling.effects, *[(len(model.terms), scaling.trait)] * scaling.residual]
        for place, (matrix, row) in enumerate(moving, scaling.first_deviation):
            ones = jnp.ones(len(model.traits_of(matrix)), position.dtype)
            own = np.arange(len(ones)) == row
            factors[matrix] = jnp.where(own, ratios[place], factors.get(matrix, ones))
        return factors

    def _covariances(self, factors: dict[int, Array]) -> Packed:
        covariances = list(self.state.covariances)
        for matrix, own in factors.items():
            outer = jnp.broadcast_to(jnp.outer(own, own), covariances[matrix].shape)
            covariances[matrix] = covariances[matrix] * outer
        return tuple(covariances)

    def _fixed_factor(self, position: Array) -> Array:
        return position[1] / self.position[1] if self.scaling.fixed else 1

    def log_prior(self, position: Array) -> Array:
        """That of a position, Jacobian included.

        Scaling m effects and their spreads has the Jacobian factor^m. Scaling a row of a k × k
        block has factor^(k + 1). In both, one power is the coordinate's own.
        """
        model, scaling = self.plan.model, self.scaling
        factors = self._factors(position)
        covariances = self._covariances(factors)
        design = model.fixed[scaling.trait]
        family: Any = model.families[scaling.trait]
        assert design.prior is not None

        unit = design.prior.variance_unit(covariances)
        stretch = jnp.abs(self._fixed_factor(position)) * jnp.ones((), position.dtype)
        spreads = [
            stretch * own for own in self.state.unknowns.get(label("fixed", scaling.trait), ())
        ]
        squares = self.squares.scaled(stretch)
        if scaling.intercept:
            squares = squares._replace(intercept=position[0])
        total = design.prior.log_density(squares, unit, spreads)
        total += (design.free.sum().astype(total.dtype) + len(spreads) - 2) * jnp.log(stretch)
        total += family.log_prior(self.parameters(position), unit)

        for index, roots in self.roots.items():
            alike = model.priors[index]
            if alike.matrix in factors:
                own = pick(factors[alike.matrix], alike.members.ravel()).reshape(-1, alike.size)
                roots = alike.map(lambda _, roots, own: roots.scaled(own), roots, own)
                total += (alike.size + 1) * jnp.log(jnp.abs(own)).sum()
            elif not alike.prior.is_ratio:
                continue
            total += alike.log_prior(roots, covariances)
        deviations = position[scaling.first_deviation : scaling.predictors + scaling.residual]
        return total - jnp.log(jnp.abs(deviations)).sum()

    def prior_around(self, position: Array) -> tuple[Array, Array, Array]:
        """The log prior, with its slope and minus its curvature along each coordinate."""
        size = len(position)
        sizes = jnp.abs(position)
        # The intercept and a family's parameters may be at zero.
        anywhere = np.arange(size) >= self.scaling.predictors + self.scaling.residual
        anywhere[0] |= self.scaling.intercept
        steps = _DIFFERENCE * jnp.where(anywhere, jnp.maximum(sizes, 0.1), sizes)
        moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]).astype(position.dtype)
        values = jax.vmap(self.log_prior)(position[None] + moves * steps[None])
        here, ahead, behind = values[0], values[1 : size + 1], values[size + 1 :]
        slope = (ahead - behind) / (2 * steps)
        curvature = (2 * here - ahead - behind) / steps**2
        inside = jnp.isfinite(curvature)
        return here, jnp.where(inside, slope, 0), jnp.where(inside, jnp.maximum(curvature, 0), 0)

    def moved(self, position: Array, latent: Array) -> State:
        """The state at a position, with new latent values. Its residuals are left stale."""
        state, scaling = self.state, self.scaling
        factors = self._factors(position)
        effects = state.effects
        if scaling.intercept:
            scaled = effects.fixed[scaling.trait] * self._fixed_factor(position)
            fixed = jnp.where(np.arange(len(scaled)) == 0, position[0], scaled)
            effects = effects.with_fixed(scaling.trait, fixed)
        for (index, row), deviation in zip(scaling.effects, self.deviations, strict=True):
            own = (np.arange(len(effects.random[index])) == row)[:, None]
            values = effects.random[index] + own * (factors[index][row] - 1) * deviation[None]
            effects = effects.with_random(index, values)
        state = replace(state, effects=effects, covariances=self._covariances(factors))

        if (name := label("fixed", scaling.trait)) in state.unknowns:
            spreads = state.unknowns[name] * jnp.abs(self._fixed_factor(position))
            state = state.with_unknowns(name, spreads)
        name = label("family", scaling.trait)
        unknowns = state.unknowns[name]._replace(
            values=latent, parameters=self.parameters(position)
        )
        return state.with_unknowns(name, unknowns)
