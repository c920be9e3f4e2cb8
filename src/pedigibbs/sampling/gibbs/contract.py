"""The state of a Gibbs chain, and the two kinds of step that a round is made of.

An `Update` is one entry of the round. One of those draws all effects, by a list of `EffectStep`s.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import RESIDUALS, Effects, Model, label
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.draws import Choose, alone
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.kernel import Info


@pytree
class State:
    """One chain.

    Attributes:
        residuals: The records, or their latent values, less what the effects give them, (records,
            slots). They are 0 where a value is missing. Every update leaves them right.
        unknowns: Those that components own, by the components' labels.
        tuning: What updates learn during the warm-up, by the updates' names.
        rounds: How many have been made.
    """

    covariances: Packed
    effects: Effects
    residuals: Array
    unknowns: dict[str, Any]
    tuning: dict[str, Any]
    rounds: Array

    def with_unknowns(self, label: str, unknowns: Any) -> "State":
        """Replace the unknowns of one component."""
        return replace(self, unknowns=self.unknowns | {label: unknowns})

    def with_tuning(self, name: str, tuning: Any) -> "State":
        """Replace the tuning of one update."""
        return replace(self, tuning=self.tuning | {name: tuning})


class Update(ABC):
    """A move that leaves the posterior invariant. A subclass is a pytree, planned on the host."""

    @property
    @abstractmethod
    def name(self) -> str:
        """What it moves. No two updates of a round share a name."""

    @abstractmethod
    def __call__(self, key: Array, state: State, plan: "Plan") -> tuple[State, Info]:
        """The next state, and any by-products."""

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Any:
        """What it starts its adaptation from, on the host. None if it does not adapt."""
        return None


Round = Callable[[Array, State, "Plan"], tuple[State, Info]]


class Reduction(ABC):
    """Takes part of a model out of the round, and draws it apart. A subclass is a pytree."""

    @abstractmethod
    def reduced(self, model: Model) -> Model:
        """The model that is left."""

    @abstractmethod
    def around(self, key: Array, state: State, plan: "Plan", round: Round) -> tuple[State, Info]:
        """A round of the whole model, given that of any `plan`. This one's model is `reduced`."""

    def first_tuning(self, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        """What any updates of its own start their adaptation from, by name, on the host."""
        return {}


@pytree
class Design:
    """The model's design, with a row for each of (records, slots).

    Attributes:
        records: y, with 0 for a latent value.
        fixed: X, over the flattened result of `side_by_side`.
        random: Each term's Z, over its flattened (levels, effects).
    """

    records: Array
    fixed: SparseRows
    random: tuple[SparseRows, ...]


def side_by_side(fixed: tuple[Array, ...]) -> Array:
    """The fixed effects of all traits as (columns, traits), with zeros below the shorter ones."""
    most = max(map(len, fixed))
    return jnp.stack([jnp.pad(values, (0, most - len(values))) for values in fixed], axis=1)


@pytree
class Plan:
    """A model with the updates of one round, in order.

    Attributes:
        reductions: Each takes part of the `model` out. All else here is for what they leave.
        group_shares: Each level's share of genes from each fixed genetic group, (groups, levels).
        relaxation: Adler's (1981) α. A Gaussian draw lands at mean + α (current − mean) + noise.
        adaptation: The rounds during which updates adapt. Those must be discarded.
        relaxed: Whether latent values are over-relaxed too.
        choose: How conditional draws are made. A coupling puts its own here.
    """

    model: Model
    reductions: tuple[Reduction, ...]
    slots: Slots
    design: Design
    group_shares: Array | None
    updates: tuple[Update, ...]
    relaxation: Array
    adaptation: Array
    relaxed: bool = static()
    choose: Choose = static(default=alone)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        """The first tuning of each update that adapts, by its name, on the host."""
        tuning = {update.name: update.first_tuning(unknowns) for update in self.updates}
        for reduction in self.reductions:
            tuning |= reduction.first_tuning(unknowns)
        return {name: first for name, first in tuning.items() if first is not None}

    def with_records(self, records: Array) -> "Plan":
        """The plan for other values of y, (records, slots)."""
        return replace(self, design=replace(self.design, records=records))

    def in_slot(self, trait: int) -> np.ndarray:
        """A mask of a trait's slot, (1, slots)."""
        return np.arange(self.slots.width)[None] == self.slots.slot[trait]

    def values_of(self, trait: int) -> Array:
        """A mask of the values that a trait has, (records, slots)."""
        return self.in_slot(trait) & (self.model.observed[trait] > 0)[:, None]

    def parameters(self, state: State) -> Parameters:
        """Collect from a state the covariances, fixed effects and unknowns that have priors."""
        return Parameters.of(self.model, state.covariances, state.effects, state.unknowns)

    def deviations(self, effects: Effects, term: int) -> Array:
        """A term's effects less what they get from fixed groups, so that their prior mean is 0."""
        values, shares = effects.random[term], self.group_shares
        if shares is None or self.model.terms[term].free is None:
            return values
        return values - values[:, : len(shares)] @ shares

    def scales(self, state: State) -> Array | None:
        """What multiplies each residual to give it the covariance R, if anything does."""
        return self.model.residuals.scales(state.unknowns.get(RESIDUALS))

    def with_effects(self, state: State, effects: Effects) -> State:
        """The state with other effects. Its residuals are made afresh, so no rounding builds up."""
        residuals = self.design.records
        for trait in self.model.latent_traits:
            latent = state.unknowns[label("family", trait)].values
            residuals = residuals + self.in_slot(trait) * latent[:, None]
        fixed, *random = stored([side_by_side(effects.fixed), *(part.T for part in effects.random)])
        residuals = residuals - self.design.fixed.times(fixed.reshape(-1))
        for design, values in zip(self.design.random, random, strict=True):
            residuals = residuals - design.times(values.reshape(-1))
        return replace(state, effects=effects, residuals=stored(residuals))


@pytree
class Current:
    """What changes while effects are drawn.

    Attributes:
        fixed, random: The effects, as (columns, traits), and as (levels, effects) for each term.
        fixed_means, random_means: The conditional mean from which each was last drawn.
        weighted: Each record's residuals times their precision, (records, slots).
    """

    fixed: Array
    random: tuple[Array, ...]
    fixed_means: Array
    random_means: tuple[Array, ...]
    weighted: Array
    unknowns: dict[str, Any]
    statistics: dict[str, Array] = field(default_factory=dict)

    def with_term(self, term: int, values: Array, means: Array) -> "Current":
        """Replace the effects of one term, and their conditional means."""
        random = *self.random[:term], values, *self.random[term + 1 :]
        random_means = *self.random_means[:term], means, *self.random_means[term + 1 :]
        return replace(self, random=random, random_means=random_means)


class Given(NamedTuple):
    """What stays constant while effects are drawn.

    Attributes:
        model: With its relationships at their present parameters.
        precisions: That of the residuals of each kind of record, (kinds, slots, slots).
        kind: Each record's.
        term_precisions: Σ⁻¹ of each term.
    """

    plan: Plan
    model: Model
    covariances: Packed
    precisions: Array
    kind: Array
    term_precisions: tuple[Array, ...]

    def relaxed(self, to_mean: Array, deviation: Array) -> Array:
        """An over-relaxed step, from the step to the conditional mean and a draw about it."""
        alpha = self.plan.relaxation
        return (1 - alpha) * to_mean + jnp.sqrt(1 - alpha**2) * deviation

    def log_density(self, gain: Array, curvature: Array) -> Array:
        """The log density of an over-relaxed step s, from s′g and s′Ps. P is the precision."""
        alpha = self.plan.relaxation
        return ((1 - alpha) * gain - curvature / 2) / (1 - alpha**2)


class EffectStep(ABC):
    """A draw of some effects from their conditional. A subclass is a pytree."""

    @abstractmethod
    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        """The effects after the draw, with the weighted residuals kept up."""
