"""The map that scales the parts of one trait's linear predictor, and its residual.

In order its coordinates are: the intercept, the length of the other fixed effects, the standard
deviation of each random effect and of the residual, and the family's own parameters. An effect
changes in proportion to its length or standard deviation, so the linear predictor is linear in
them. One that passes through zero changes its sign.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import Map
from pedigibbs.sampling.gibbs.planner import Planner

_DIFFERENCE = 0.03
"""The prior's slope and curvature are taken over this share of each coordinate."""
_LEAST_SIZE = 0.1
"""A coordinate that may be at zero counts as at least so large."""


@dataclass(frozen=True)
class Scaling:
    """Which of those coordinates move. The family's own parameters always do.

    Attributes:
        effects: The term and the row of each random effect that moves.
    """

    trait: int
    intercept: bool = False
    fixed: bool = False
    effects: tuple[tuple[int, int], ...] = ()
    residual: bool = False

    @staticmethod
    def of(planner: Planner, trait: int) -> "Scaling":
        """All that can move for a latent trait. In the classic sampler, none does."""
        model = planner.model
        if not planner.interweave:
            return Scaling(trait)
        held = {
            (min(block.matrix, len(model.terms)), row)
            for block in model.blocks
            if not block.has_matrix_prior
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
        return Scaling(trait, True, fixed, effects, residual)

    def is_whole(self, model: Model) -> bool:
        """Whether every random effect on the trait moves."""
        return len(self.effects) == sum(term.traits.count(self.trait) for term in model.terms)

    @property
    def first_deviation(self) -> int:
        """The position of the first standard deviation."""
        return self.intercept + self.fixed

    @property
    def predictors(self) -> int:
        """The number of coordinates in which the predictor is linear. The residual's comes next."""
        return self.first_deviation + len(self.effects)

    @property
    def first_parameter(self) -> int:
        """The position of the first of the family's own parameters."""
        return self.predictors + self.residual

    def place_of(self, term: int, row: int) -> int:
        """The position of one effect's standard deviation."""
        return self.first_deviation + self.effects.index((term, row))


class Scales(Map):
    """The coordinates that a `scaling` moves.

    Attributes:
        deviations: Each random effect that moves, less its prior mean.
        regressors: The change in each record's predictor for a unit of each of the first
            coordinates.
    """

    def __init__(self, state: State, plan: Plan, scaling: Scaling) -> None:
        super().__init__(state, plan)
        model, trait = plan.model, scaling.trait
        self.scaling = scaling
        self.deviations: list[Array] = []
        self._family = label("family", trait)
        self._rows = [*scaling.effects, *[(len(model.terms), trait)] * scaling.residual]

        design, fixed = model.fixed[trait], jnp.asarray(state.effects.fixed[trait])
        values, regressors = [], []
        if scaling.intercept:
            values.append(fixed[0])
            ones = jnp.ones_like(model.records[trait])
            regressors.append(ones if design.loadings is None else design.loadings)
        if scaling.fixed:
            others = fixed * (np.arange(len(fixed)) > 0)
            values.append(jnp.sqrt(others @ others))
            regressors.append(design.times(stored(others / values[-1])))
        for term, row in scaling.effects:
            values.append(jnp.sqrt(state.covariances[term][row, row]))
            self.deviations.append(plan.deviations(state.effects, term)[row])
            regressors.append(model.terms[term].on_records(row, self.deviations[-1]) / values[-1])
        if scaling.residual:
            first_class = state.covariances[-1].reshape(-1, len(model.records))
            values.append(jnp.sqrt(first_class[trait, trait]))
        of_family = (
            [state.unknowns[self._family].parameters] if trait in model.latent_traits else []
        )
        self.position = jnp.concatenate([*(value[None] for value in values), *of_family])

        matrices = {matrix for matrix, _ in self._rows}
        roots = {
            group: alike.roots(state.covariances)
            for group, alike in model.matrix_priors.items()
            if alike.matrix in matrices
        }
        stacked = jnp.stack(regressors) if regressors else model.records[:0]
        self.regressors, self._roots = stored((stacked, roots))

    def residual_factor(self, position: Array) -> Array:
        """By how much the residual is scaled. It is NaN for a change of sign, which is refused."""
        if not self.scaling.residual:
            return 1
        factor = position[self.scaling.predictors] / self.position[self.scaling.predictors]
        return jnp.where(factor > 0, factor, jnp.nan)

    def _fixed_factor(self, position: Array) -> Array:
        return position[1] / self.position[1] if self.scaling.fixed else 1

    def _factors(self, position: Array) -> dict[int, Array]:
        """For each packed matrix that changes, the factor on each row."""
        ratios = position / self.position
        factors: dict[int, Array] = {}
        for place, (matrix, row) in enumerate(self._rows, self.scaling.first_deviation):
            ones = jnp.ones(len(self.plan.model.traits_of(matrix)), position.dtype)
            in_row = np.arange(len(ones)) == row
            factors[matrix] = jnp.where(in_row, ratios[place], factors.get(matrix, ones))
        return factors

    def _block_factors(self, position: Array) -> dict[int, Array]:
        """For each group of blocks that changes, the factors on their rows, (blocks, rows)."""
        factors = self._factors(position)
        return {
            group: pick(factors[alike.matrix], alike.members.ravel()).reshape(-1, alike.size)
            for group, alike in self.plan.model.matrix_priors.items()
            if alike.matrix in factors
        }

    def parameters_at(self, position: Array) -> Parameters:
        scaling, start = self.scaling, self.start
        covariances = list(start.covariances)
        for matrix, factors in self._factors(position).items():
            products = jnp.broadcast_to(jnp.outer(factors, factors), covariances[matrix].shape)
            covariances[matrix] = covariances[matrix] * products
        roots = {
            group: self.plan.model.priors[group].map(
                lambda _, roots, factors: roots.scaled(factors), self._roots[group], factors
            )
            for group, factors in self._block_factors(position).items()
        }
        parameters = start._replace(covariances=tuple(covariances), roots=roots)

        if scaling.intercept:
            stretch = jnp.abs(self._fixed_factor(position))
            squares = start.squares[scaling.trait].scaled(stretch)._replace(intercept=position[0])
            parameters = parameters._replace(squares={**start.squares, scaling.trait: squares})
            if (spreads := label("fixed", scaling.trait)) in start.unknowns:
                parameters = parameters.with_unknowns(spreads, stretch * start.unknowns[spreads])
        if len(of_family := position[scaling.first_parameter :]):
            latent = start.unknowns[self._family]._replace(parameters=of_family)
            parameters = parameters.with_unknowns(self._family, latent)
        return parameters

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        """Scaling m fixed effects and spreads gives factor^m, and a row of a k × k block gives
        factor^(k + 1). In both, one power is the coordinate's own.
        """
        scaling = self.scaling
        total = -jnp.log(jnp.abs(position[scaling.first_deviation : scaling.first_parameter])).sum()
        for factors in self._block_factors(position).values():
            total += (factors.shape[1] + 1) * jnp.log(jnp.abs(factors)).sum()
        if scaling.fixed:
            spreads = self.start.unknowns.get(label("fixed", scaling.trait), ())
            others = self.plan.model.fixed[scaling.trait].free.sum().astype(total.dtype) - 1
            total += (others + len(spreads) - 1) * jnp.log(jnp.abs(self._fixed_factor(position)))
        return total

    def state_at(self, position: Array) -> State:
        scaling, effects = self.scaling, self.state.effects
        if scaling.intercept:
            scaled = effects.fixed[scaling.trait] * self._fixed_factor(position)
            fixed = jnp.where(np.arange(len(scaled)) == 0, position[0], scaled)
            effects = effects.with_fixed(scaling.trait, fixed)
        factors = self._factors(position)
        for (term, row), deviation in zip(scaling.effects, self.deviations, strict=True):
            in_row = (np.arange(len(effects.random[term])) == row)[:, None]
            values = effects.random[term] + in_row * (factors[term][row] - 1) * deviation[None]
            effects = effects.with_random(term, values)
        return replace(super().state_at(position), effects=effects)

    def with_latent_values(self, position: Array, values: Array) -> State:
        """The state at a position, with new latent values for the trait."""
        state = self.state_at(position)
        latent = state.unknowns[self._family]._replace(values=values)
        return state.with_unknowns(self._family, latent)

    def prior_around(self, position: Array) -> tuple[Array, Array, Array]:
        """The log prior, with its slope and minus its curvature along each coordinate."""
        size = len(position)
        sizes = jnp.abs(position)
        may_be_zero = np.arange(size) >= self.scaling.first_parameter
        may_be_zero[0] |= self.scaling.intercept
        steps = _DIFFERENCE * jnp.where(may_be_zero, jnp.maximum(sizes, _LEAST_SIZE), sizes)
        moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]).astype(position.dtype)
        values = jax.vmap(self.log_prior)(position[None] + moves * steps[None])
        here, ahead, behind = values[0], values[1 : size + 1], values[size + 1 :]
        slope = (ahead - behind) / (2 * steps)
        curvature = (2 * here - ahead - behind) / steps**2
        inside = jnp.isfinite(curvature)
        return here, jnp.where(inside, slope, 0), jnp.where(inside, jnp.maximum(curvature, 0), 0)
