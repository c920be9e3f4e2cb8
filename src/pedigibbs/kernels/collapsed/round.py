"""One round of the collapsed kernel, and the states from which chains start."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.kernels.collapsed.coordinates import to_covariances
from pedigibbs.kernels.collapsed.marginal import Marginal, draw_effects, log_likelihood
from pedigibbs.kernels.collapsed.proposal import Proposal
from pedigibbs.kernels.kernel import Info
from pedigibbs.kernels.residuals import impute, residual_scatter
from pedigibbs.model.model import Covariances, Effects, Model
from pedigibbs.numerics.draws import Choose, alone, noise, select
from pedigibbs.numerics.sparse import stored
from pedigibbs.numerics.trees import Array, pytree, stack, static

_TARGET_ACCEPTANCE = 0.85
_MOST_DOUBLINGS = 8


@pytree
class Plan:
    """The planned factorisation and a fitted proposal.

    With `nuts`, the proposal only scales the coordinates, and each chain tunes its step size during its first
    `adaptation` rounds. Those rounds must be discarded. Otherwise `relaxed_share` of the proposals are
    over-relaxed, and the rest are independent.
    """

    marginal: Marginal
    proposal: Proposal
    adaptation: Array
    relaxed_share: Array
    nuts: bool = static()

    @property
    def model(self) -> Model:
        """The model."""
        return self.marginal.model


@pytree
class State:
    """One chain. `log_weight` is the log ratio of the marginal posterior to the proposal at `position`."""

    covariances: Covariances
    effects: Effects
    expected: Effects
    position: Array
    log_weight: Array
    step_size: Array
    rounds: Array


def log_posterior(marginal: Marginal, position: Array) -> Array:
    """The marginal log posterior of the unconstrained coordinates, less its constant."""
    covariances, log_prior = to_covariances(marginal.model, position)
    return log_prior + log_likelihood(marginal, covariances)


def blank(plan: Plan, centre: Covariances) -> State:
    """One chain at the proposal's centre, before its first round."""
    zeros = plan.model.effects_from(np.zeros(plan.model.size))
    middle = plan.proposal.bend.undo(plan.proposal.centre[None])[0]
    return State(centre, zeros, zeros, middle, np.float64(-np.inf), np.float64(0.5), np.int32(0))


def start(plan: Plan, centre: Covariances, chains: int, seed: int) -> State:
    """States twice as dispersed as the posterior. A chain's first round draws its effects there."""
    state = blank(plan, centre)

    def one(rng: np.random.Generator) -> State:
        size = len(plan.proposal.centre)
        return replace(state, position=plan.proposal.unwhiten(2 * rng.normal(size=(1, size)).clip(-2, 2))[0])

    return stack([one(np.random.default_rng([seed, chain])) for chain in range(chains)])


def step(key: Array, state: State, plan: Plan, choose: Choose = alone) -> tuple[State, Info]:
    """Move the covariances on their marginal posterior, and draw all effects given them.

    `choose` plays no part: chains that share their keys meet as soon as both accept an independent proposal.
    """
    marginal, proposal, dtype = plan.marginal, plan.proposal, state.position.dtype
    move_key, effects_key, residual_key = jax.random.split(key, 3)
    fresh = state.log_weight == -jnp.inf
    if plan.nuts:
        state, statistics = _nuts(move_key, state, plan)
        position, threshold = state.position, jnp.array(-jnp.inf, dtype)
    else:
        normal = stored(jax.random.normal(move_key, (1, proposal.noise_size + 4), dtype))
        # Minus half a χ² with 2 degrees of freedom is the log of a uniform draw.
        log_uniforms, here = -(normal[0, :4].reshape(2, 2) ** 2).sum(axis=1) / 2, proposal.locate(state.position[None])
        relaxed = log_uniforms[1] < jnp.log(plan.relaxed_share)
        position = jnp.where(fresh, state.position, proposal.across(normal[:, 4:], here.base, relaxed)[0])
        threshold = state.log_weight + log_uniforms[0]

    # The effects come from the factor that the decision needs anyway, and share the covariances' fate.
    covariances, log_prior = to_covariances(plan.model, position)
    shape = len(marginal.pattern.pivots), marginal.pattern.width
    likelihood, expected, effects = draw_effects(marginal, covariances, noise(effects_key, shape, dtype))
    there = proposal.locate(position[None])
    log_weight = log_prior + likelihood - there.log_density[0]
    if not plan.nuts:
        threshold += jnp.where(relaxed, there.of_flow[0] - here.of_flow[0], 0)
    accepted = stored((log_weight > threshold) & jnp.isfinite(log_weight))
    proposed = replace(
        state, covariances=covariances, effects=effects, expected=expected, position=position, log_weight=log_weight
    )
    # A start at which the density is not finite moves halfway to the mode.
    halfway = (state.position + proposal.bend.undo(proposal.centre[None])[0]) / 2
    refused = replace(state, position=jnp.where(fresh, halfway, state.position))
    state = replace(select(accepted, proposed, refused), rounds=state.rounds + 1)
    if not plan.nuts:
        statistics = {"acceptance_rate": accepted.astype(dtype)}
    return state, Info(state.expected, _scatters(residual_key, state, plan.model), statistics, {})


def _nuts(key: Array, state: State, plan: Plan) -> tuple[State, dict[str, Array]]:
    """One transition of NumPyro's No-U-Turn sampler, in coordinates that the proposal has whitened."""
    from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

    def to_position(x: Array) -> Array:
        return plan.proposal.centre + plan.proposal.root @ x  # For NUTS, nothing is bent.

    begin, leapfrog = velocity_verlet(lambda x: -log_posterior(plan.marginal, to_position(x)), euclidean_kinetic_energy)
    momentum_key, tree_key = jax.random.split(key)
    x = plan.proposal.whiten(state.position[None])[0]
    here = begin(x, jax.random.normal(momentum_key, x.shape, x.dtype))
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        here,
        jnp.ones_like(x),
        state.step_size,
        tree_key,
        max_tree_depth=_MOST_DOUBLINGS,
    )
    acceptance = tree.sum_accept_probs / tree.num_proposals
    gain = jnp.where(state.rounds < plan.adaptation, 3 * (state.rounds + 4.0) ** -0.7, 0)
    step_size = state.step_size * jnp.exp(gain * (jnp.nan_to_num(acceptance) - _TARGET_ACCEPTANCE))
    statistics = {"acceptance_rate": acceptance, "diverging": tree.diverging, "n_steps": tree.num_proposals}
    return replace(state, position=to_position(tree.z_proposal), step_size=step_size), statistics


def _scatters(key: Array, state: State, model: Model) -> Covariances:
    residuals = impute(key, model, model.records - model.fitted(state.effects), state.covariances)
    terms = zip(model.terms, state.effects.random, strict=True)
    scatters = [term.relationship.scatter(values) for term, values in terms]
    scatters += [jnp.zeros_like(state.covariances[-1])] * model.classes
    for block in (block for block in model.blocks if block.matrix >= len(model.terms)):
        scatters[block.matrix] = block.paste(scatters[block.matrix], residual_scatter(model, block, residuals)[0])
    return tuple(scatters)
