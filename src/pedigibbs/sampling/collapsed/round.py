"""One round of the collapsed kernel, and the states from which chains start."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Covariances, Packed
from pedigibbs.modelling.model.coordinates import point_at, position_of
from pedigibbs.modelling.model.model import Effects, Model, Variation
from pedigibbs.numerics.draws import Choose, alone, noise, open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import adapted_step, passes
from pedigibbs.numerics.trees import Array, pytree, stack, static
from pedigibbs.sampling.collapsed.proposal import Proposal
from pedigibbs.sampling.kernel import Info
from pedigibbs.sampling.residuals import ResidualScatter, impute
from pedigibbs.sampling.solvers.marginal import Marginal, draw_effects, log_likelihood

_TARGET_ACCEPTANCE = 0.85
_FIRST_STEP_SIZE = 0.5
_MOST_DOUBLINGS = 8
_DISPERSION = 2
"""Chains start this many times as dispersed as the posterior, and no further than its square."""


@pytree
class Plan:
    """The planned factorisation and a fitted proposal.

    With `nuts`, the proposal only scales the coordinates, and each chain tunes its step size during
    its first `adaptation` rounds. Those must be discarded. Otherwise `relaxed_share` of the
    proposals are over-relaxed, and the rest are independent.
    """

    marginal: Marginal
    residual_scatter: ResidualScatter
    proposal: Proposal
    adaptation: Array
    relaxed_share: Array
    nuts: bool = static()

    @property
    def model(self) -> Model:
        return self.marginal.model


@pytree
class State:
    """One chain. `log_weight` is the log ratio of the marginal posterior to the proposal."""

    covariances: Packed
    effects: Effects
    expected: Effects
    position: Array
    log_weight: Array
    step_size: Array
    rounds: Array


def log_posterior(marginal: Marginal, position: Array) -> Array:
    """The marginal log posterior of a position, less its constant."""
    point = point_at(marginal.model, position)
    return point.log_prior + log_likelihood(marginal.at(point.positions), point.covariances)


def blank(plan: Plan, centre: Covariances) -> State:
    """One chain at the proposal's centre, before its first round."""
    zeros = plan.model.effects_from(np.zeros(plan.model.size))
    return State(
        covariances=plan.model.pack(centre),
        effects=zeros,
        expected=zeros,
        position=plan.proposal.middle(),
        log_weight=np.float64(-np.inf),
        step_size=np.float64(_FIRST_STEP_SIZE),
        rounds=np.int32(0),
    )


def start(plan: Plan, centre: Covariances, chains: int, seed: int, dispersed: bool = True) -> State:
    """States around the posterior, or at `centre`. The first round draws the effects."""
    state = blank(plan, centre)
    if not dispersed:
        return stack([replace(state, position=position_of(plan.model, Variation(centre)))] * chains)

    def one(rng: np.random.Generator) -> State:
        normal = rng.normal(size=(1, len(state.position))).clip(-_DISPERSION, _DISPERSION)
        return replace(state, position=plan.proposal.unwhiten(_DISPERSION * normal)[0])

    return stack([one(np.random.default_rng([seed, chain])) for chain in range(chains)])


def step(key: Array, state: State, plan: Plan, choose: Choose = alone) -> tuple[State, Info]:
    """Move the covariances on their marginal posterior, and draw all effects given them.

    `choose` plays no part: chains that share keys meet once both accept an independent proposal.
    """
    move_key, effects_key, residual_key = jax.random.split(key, 3)
    move = _by_nuts if plan.nuts else _by_proposal
    state, statistics = move(move_key, effects_key, state, plan)
    positions = point_at(plan.model, state.position).positions
    scatters = _scatters(residual_key, state, plan, plan.model.at(positions))
    info = Info(state.expected, scatters, statistics)
    info = info.with_(Info.of_components(plan.model, positions, state.effects))
    return replace(state, rounds=state.rounds + 1), info


def _visit(key: Array, state: State, plan: Plan, position: Array) -> State:
    """The state at a position. Its effects come from the factor that its density needs anyway."""
    point = point_at(plan.model, position)
    pattern = plan.marginal.pattern
    normal = noise(key, (len(pattern.pivots), pattern.width), position.dtype)
    marginal = plan.marginal.at(point.positions)
    likelihood, expected, effects = draw_effects(marginal, point.covariances, normal)
    log_weight = point.log_prior + likelihood - plan.proposal.log_density(position[None])[0]
    return State(
        point.covariances, effects, expected, position, log_weight, state.step_size, state.rounds
    )


def _refused(state: State, plan: Plan) -> State:
    """The state as it was. But a start at which the density is not finite moves toward the mode."""
    halfway = (state.position + plan.proposal.middle()) / 2
    return replace(state, position=jnp.where(state.log_weight == -jnp.inf, halfway, state.position))


def _by_proposal(
    key: Array, effects_key: Array, state: State, plan: Plan
) -> tuple[State, dict[str, Array]]:
    proposal = plan.proposal
    uniform = stored(open_uniform(key, (proposal.noise_size + 2,), state.position.dtype))
    relaxed = uniform[1] < plan.relaxed_share
    here = proposal.locate(state.position[None])
    normal = stored(standard_normal(uniform[None, 2:]))
    position = proposal.from_noise(normal, base=here.base, relaxed=relaxed)[0]
    position = jnp.where(state.log_weight == -jnp.inf, state.position, position)

    proposed = _visit(effects_key, state, plan, position)
    log_ratio = proposed.log_weight - state.log_weight
    # An over-relaxed step is reversible under the flow alone, without the wide part.
    log_ratio -= jnp.where(relaxed, proposal.locate(position[None]).of_flow[0] - here.of_flow[0], 0)
    accepted = stored(passes(uniform[0], log_ratio) & jnp.isfinite(proposed.log_weight))
    state = select(accepted, proposed, _refused(state, plan))
    return state, {"acceptance_rate": accepted.astype(position.dtype)}


def _by_nuts(
    key: Array, effects_key: Array, state: State, plan: Plan
) -> tuple[State, dict[str, Array]]:
    """One transition of NumPyro's No-U-Turn sampler, in coordinates that the proposal whitens."""
    from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

    def position_at(whitened: Array) -> Array:
        return plan.proposal.centre + plan.proposal.root @ whitened

    def potential(whitened: Array) -> Array:
        return -log_posterior(plan.marginal, position_at(whitened))

    begin, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
    momentum_key, tree_key = jax.random.split(key)
    whitened = plan.proposal.whiten(state.position[None])[0]
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        begin(whitened, jax.random.normal(momentum_key, whitened.shape, whitened.dtype)),
        jnp.ones_like(whitened),
        state.step_size,
        tree_key,
        max_tree_depth=_MOST_DOUBLINGS,
    )
    chance = jnp.nan_to_num(tree.sum_accept_probs / tree.num_proposals)
    adapting = state.rounds < plan.adaptation
    step_size = adapted_step(state.step_size, chance, _TARGET_ACCEPTANCE, state.rounds, adapting)
    state = replace(state, position=position_at(tree.z_proposal), step_size=step_size)

    visited = _visit(effects_key, state, plan, state.position)
    state = select(stored(jnp.isfinite(visited.log_weight)), visited, _refused(state, plan))
    statistics = {
        "acceptance_rate": chance,
        "diverging": tree.diverging,
        "n_steps": tree.num_proposals,
    }
    return state, statistics


def _scatters(key: Array, state: State, plan: Plan, model: Model) -> Packed:
    slots = plan.marginal.slots
    residuals = slots.gather((model.records - model.fitted(state.effects)) * model.observed)
    residuals = impute(key, slots, stored(residuals), state.covariances[-1])
    terms = zip(model.terms, state.effects.random, strict=True)
    scatters = (term.relationship.scatter(values) for term, values in terms)
    return *scatters, plan.residual_scatter(residuals)
