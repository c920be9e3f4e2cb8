"""The two moves of a structured covariance matrix, which has no conditional draw of its own.

Its position θ takes a Hamiltonian step given the effects, and another given the standardized
effects. Either alone would crawl where the other does well (Yu and Meng 2011).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.fixed_priors import weight_of_covariances
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.regressors import Regressors
from pedigibbs.kernels.gibbs.root_moves import standardize
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.model import label
from pedigibbs.model.prior import Structure
from pedigibbs.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.trees import Array, pytree, static

FIRST_SPREAD = 0.05
"""A guess at the conditional standard deviation of a coordinate, which the warm-up corrects."""
_ORDERS = 2


class Structured:
    """The group of blocks at `index`, as a function of θ while the rest of a state is held."""

    def __init__(self, index: int, state: State, plan: Plan) -> None:
        self._name = label("prior", index)
        self._alike = plan.model.priors[index]
        self._state = state
        self._adaptation = plan.adaptation
        self._log_weight = weight_of_covariances(plan.model, state)
        self.position = state.unknowns[self._name]

    def at(self, position: Array) -> tuple[Array, Array]:
        """Σ, and the log prior."""
        residual = self._alike.residuals(self._state.covariances)[0]
        return self._alike.one_prior().at(position, self._alike.size, residual)

    def state_at(self, position: Array) -> State:
        """The state with another θ."""
        covariance, _ = self.at(position)
        covariances = self._alike.paste(self._state.covariances, covariance[None])
        return replace(self._state, covariances=covariances).with_unknowns(self._name, position)

    def move(
        self,
        key: Array,
        position: Array,
        tuning: hamiltonian.Tuning,
        log_likelihood: Callable[[Array], Array],
    ) -> hamiltonian.Moved:
        """A step under a likelihood of Σ."""

        def log_density(position: Array) -> Array:
            covariance, log_prior = self.at(position)
            total = log_prior + log_likelihood(covariance)
            if self._log_weight:
                total += self._log_weight(self.state_at(position).covariances)
            return total

        return hamiltonian.move(
            key, position, tuning, log_density, self._adaptation, conditional=True
        )


@pytree
class RescaleStructure(Update):
    """θ with z held, where the effects are L(θ) z and L is a Cholesky root of Σ.

    An effect that comes early in L shapes all later ones, so their records pin its parameters. The
    step is therefore taken under several orders, and each effect comes late in one of them.

    Attributes:
        shares: Those of any fixed genetic groups.
        index: The position of the structure's group of blocks.
    """

    regressors: Regressors
    shares: Array | None
    index: int = static()

    @staticmethod
    def of(planner: Planner, index: int) -> "RescaleStructure":
        """For the group of blocks at some position."""
        alike = planner.model.priors[index]
        effects = [(alike.matrix, member) for member in alike.places[0].members]
        return RescaleStructure(Regressors.of(planner, effects), planner.group_shares, index)

    @property
    def name(self) -> str:
        return label("rescale", self.index)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        one = hamiltonian.Tuning.around(unknowns[label("prior", self.index)], FIRST_SPREAD)
        return jax.tree.map(lambda leaf: np.stack([leaf] * _ORDERS), one)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        alike = plan.model.priors[self.index]
        term = alike.matrix
        members = np.array(alike.places[0].members)
        root, standardized = standardize(state, term, self.shares)
        first_root = pick(pick(root, members), members, 1)
        standardized = pick(standardized, members)
        log_likelihood = self._log_likelihood(state, plan, standardized)
        structure = Structured(self.index, state, plan)

        def step(now: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Any]:
            position, root = now
            key, order, tuning = given
            covariance, _ = structure.at(position)

            def roots_in_order(covariance: Array) -> Roots:
                return Roots.of(product(product(order, covariance), order.T))

            held = product(roots_in_order(covariance).inverse, product(order, root))

            def root_of(covariance: Array) -> Array:
                return product(order.T, product(roots_in_order(covariance).lower, held))

            moved = structure.move(
                key, position, tuning, lambda own: log_likelihood(root_of(own) - first_root)
            )
            covariance, _ = structure.at(moved.position)
            outcome = moved.tuning, moved.statistics["acceptance_rate"]
            return (moved.position, root_of(covariance)), outcome

        orders = _orders(len(members)).astype(root.dtype)
        given = jax.random.split(key, _ORDERS), orders, state.tuning[self.name]
        (position, last_root), (tuning, rates) = lax.scan(
            step, (structure.position, first_root), given
        )
        state = structure.state_at(position).with_tuning(self.name, tuning)
        among_effects = np.eye(len(root), dtype=root.dtype)[:, members]
        change = mix(among_effects @ (last_root - first_root), standardized)
        effects = state.effects.with_random(term, state.effects.random[term] + change)
        statistics = {f"acceptance_rate_rescale_{self.index}": rates.mean()}
        return plan.with_effects(state, effects), Info(statistics=statistics)

    def _log_likelihood(
        self, state: State, plan: Plan, standardized: Array
    ) -> Callable[[Array], Array]:
        """That of a change in L, as a sum over patterns of tr(R⁻¹ W (X′e − X′X W′ / 2)).

        W has what the change adds to each slot of a record, for each regressor in X.
        """
        alike = plan.model.priors[self.index]
        dtype = standardized.dtype
        products = self.regressors.products(state, plan, {alike.matrix: standardized})
        count = len(self.regressors.paths) * len(standardized)
        among_regressors, with_residuals = stored(
            (products[:, :count, :count], products[:, :count, count:])
        )
        precisions, _ = plan.slots.precisions(state.covariances[-1])
        traits = np.array(plan.model.terms[alike.matrix].traits)[list(alike.places[0].members)]
        in_slot = np.eye(plan.slots.width, dtype=dtype)[np.array(plan.slots.slot)[traits]]
        on_path = np.eye(len(self.regressors.paths), dtype=dtype)[list(self.regressors.path_of)]
        reaches = pick(plan.model.patterns, traits).T[:, None] * in_slot.T[None]
        reaches = stored(reaches[:, :, None] * on_path.T[None, None])

        def log_likelihood(change: Array) -> Array:
            # As a matrix product, this has a gradient that XLA fails to compile for a GPU.
            weights = (reaches[..., None] * change[None, None, None]).sum(axis=-2)
            weights = weights.reshape(*reaches.shape[:2], count)
            left = with_residuals - among_regressors @ weights.mT / 2
            return jnp.einsum("stp,psi,pit->", precisions, weights, left)

        return log_likelihood


def _orders(size: int) -> np.ndarray:
    """Permutation matrices that start the effects from places evenly spread among them."""
    shifts = np.arange(_ORDERS) * size // _ORDERS
    return np.stack([np.roll(np.eye(size), shift, axis=0) for shift in shifts])


def plan_structures(planner: Planner) -> list[Update]:
    """An update for each structure of a term whose effects all reach some record."""
    model = planner.model
    updates: list[Update] = []
    for index, alike in enumerate(model.priors):
        of_a_term = alike.matrix < len(model.terms) and planner.has_zero_mean(alike.matrix)
        is_structure = of_a_term and isinstance(alike.prior, Structure)
        if is_structure and planner.recorded(alike.matrix)[alike.members].all():
            own = None if planner.coupled else alike.one_prior().own_move(planner, index)
            updates.append(own or RescaleStructure.of(planner, index))
    return updates
