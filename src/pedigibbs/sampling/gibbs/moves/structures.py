"""The two moves of a structured covariance matrix, which has no conditional draw of its own.

Its position θ takes a Hamiltonian step given the effects, and another given the standardized
effects. Either alone would crawl where the other does well (Yu and Meng 2011).
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.trees import Array, pytree, stack, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import (
    Move,
    Target,
    UnknownMap,
    along_a_path,
    first_path_tuning,
)
from pedigibbs.sampling.gibbs.moves.regressors import Regressors
from pedigibbs.sampling.gibbs.moves.root_map import standardize
from pedigibbs.sampling.gibbs.offers import TOO_MANY_GROUPS, BringsRescaling, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_ORDERS = 2


class StructureMap(UnknownMap):
    """The position is θ of the structure that has a `group` of blocks, and Σ is made of it.

    `follow` changes any other covariances along with Σ.
    """

    def __init__(
        self, state: State, plan: Plan, group: int, follow: Callable[[Packed], Packed] = tuple
    ) -> None:
        super().__init__(state, plan, label("prior", group))
        self._follow = follow
        self.alike = plan.model.priors[group]

    def covariance_at(self, position: Array) -> Array:
        """Σ(θ)."""
        covariance, _ = self.alike.structure_at(position, self.start.covariances)
        return covariance

    def parameters_at(self, position: Array) -> Parameters:
        covariances = self.alike.paste(self.start.covariances, self.covariance_at(position)[None])
        return super().parameters_at(position).with_covariances(self._follow(covariances))


@pytree
class RescaleStructure(Move):
    """θ with z held, where the effects are L(θ) z and L is a Cholesky root of Σ.

    An effect that comes early in L shapes all later ones, so their records pin its parameters. The
    step is therefore taken under several orders, and each effect comes late in one of them.
    """

    regressors: Regressors
    group: int = static()

    @staticmethod
    def of(planner: Planner, group: int) -> "RescaleStructure":
        """Plan it for the structure that has a group of blocks."""
        alike = planner.model.priors[group]
        effects = [(alike.matrix, member) for member in alike.places[0].members]
        return RescaleStructure(Regressors.of(planner, effects), group)

    @property
    def name(self) -> str:
        return label("rescale", self.group)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Tuning:
        return stack([first_path_tuning(unknowns[label("prior", self.group)])] * _ORDERS)

    def map(self, state: State, plan: Plan) -> StructureMap:
        return StructureMap(state, plan, self.group)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        structure = self.map(state, plan)
        term, (members,) = structure.alike.matrix, structure.alike.members
        root, standardized = standardize(state, plan, term)
        first_root = pick(pick(root, members), members, 1)
        among_effects = np.eye(len(root), dtype=root.dtype)[:, members]
        products = stored(self.regressors.products(state, plan, {term: standardized}))
        precisions, _ = plan.slots.precisions(state.covariances[-1])

        def change_to(root: Array) -> Array:
            """The change in the whole term's L."""
            change = root - first_root
            is_whole = np.array_equal(members, range(len(among_effects)))
            return change if is_whole else product(product(among_effects, change), among_effects.T)

        def log_likelihood(root: Array) -> Array:
            scatter = self.regressors.change_in_scatter({term: change_to(root)}, products)
            return -(precisions * scatter.T).sum() / 2

        def step(now: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Any]:
            position, root = now
            key, order, tuning = given

            def roots_in_order(position: Array) -> Roots:
                return Roots.of(product(product(order, structure.covariance_at(position)), order.T))

            held = product(roots_in_order(position).inverse, product(order, root))

            def root_at(position: Array) -> Array:
                return product(order.T, product(roots_in_order(position).lower, held))

            target = Target(structure, lambda there, _: log_likelihood(root_at(there)))
            moved = along_a_path(key, target, tuning, position)
            return (moved.position, root_at(moved.position)), (moved.tuning, moved.chance)

        orders = _orders(len(members)).astype(root.dtype)
        given = jax.random.split(key, _ORDERS), orders, state.tuning[self.name]
        start = structure.position, first_root
        (position, last_root), (tuning, chances) = lax.scan(step, start, given)
        change = mix(change_to(last_root), standardized)
        effects = state.effects.with_random(term, state.effects.random[term] + change)
        state = structure.state_at(position).with_tuning(self.name, tuning)
        statistics = {f"acceptance_rate_rescale_{self.group}": chances.mean()}
        return plan.with_effects(state, effects), Info(statistics=statistics)


def _orders(size: int) -> np.ndarray:
    """Permutation matrices that start the effects from places evenly spread among them."""
    shifts = np.arange(_ORDERS) * size // _ORDERS
    return np.stack([np.roll(np.eye(size), shift, axis=0) for shift in shifts])


def offers(planner: Planner) -> Iterator[Offer]:
    """For each structure of a term, its own move if it brings one, and else `RescaleStructure`."""
    for group, alike in planner.model.structures.items():
        if alike.matrix == len(planner.model.terms):
            continue
        if own := _own_offer(planner, group):
            yield own
        if not has_its_own_move(planner, group):
            yield _general_offer(planner, group)


def has_its_own_move(planner: Planner, group: int) -> bool:
    """Whether a group of blocks gets a move that takes the place of both general ones."""
    own = _own_offer(planner, group)
    return own is not None and not own.obstacle


def _own_offer(planner: Planner, group: int) -> Offer | None:
    alike = planner.model.priors[group]
    is_of_a_term = alike.matrix < len(planner.model.terms)
    if not (planner.interweave and is_of_a_term and isinstance(alike.prior, BringsRescaling)):
        return None
    return (
        None if _general_offer(planner, group).obstacle else alike.prior.rescaling(planner, group)
    )


def _general_offer(planner: Planner, group: int) -> Offer:
    alike = planner.model.priors[group]
    is_recorded = planner.recorded(alike.matrix)[alike.members]
    obstacles = {
        TOO_MANY_GROUPS: not planner.has_zero_mean(alike.matrix),
        "it has an effect on a dispersion": not is_recorded.all(),
    }
    build = partial(RescaleStructure.of, planner, group)
    return Offer("rescale a structure", build, obstacles, alike.matrix)
