"""One round of the rotated kernel, and the states from which chains start."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Effects, Model
from pedigibbs.modelling.model.prior import Conditional
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.draws import Choose, alone, noise
from pedigibbs.numerics.trees import Array, pytree, stack, static
from pedigibbs.sampling.kernel import Info
from pedigibbs.sampling.residuals import ResidualScatter, impute
from pedigibbs.sampling.rotated.coordinates import Coordinates
from pedigibbs.sampling.rotated.effects import Posterior, as_effects, left_by, to_levels
from pedigibbs.sampling.rotated.rescaling import rescale
from pedigibbs.sampling.solvers.canonical import log_likelihood
from pedigibbs.sampling.solvers.rotation import Rotation, on_all_traits, rotate

WARMUP = 120
IMPUTATIONS = 4
"""How often a round redraws missing values and effects in turn. Each pins the other."""
_MOST_TRAITS_WITHOUT_RESCALING = 4
_DISPERSION = 2


@pytree
class Plan:
    """The rotated model, and the coordinates of G and R.

    Attributes:
        slots: A slot for every trait, since every missing value is imputed.
        residual_scatter: Needed only where the records that inform the residual blocks differ.
        records, others: Where chains start: a rough fit, with the missing values on it.
        adaptation: The moves during which a chain adapts. Those must be discarded.
    """

    rotation: Rotation
    coordinates: Coordinates
    slots: Slots
    residual_scatter: ResidualScatter | None
    records: Array
    others: Array
    adaptation: Array
    rescaling: bool = static()

    @property
    def model(self) -> Model:
        return self.rotation.model


@pytree
class State:
    """One chain of the rotated kernel.

    Attributes:
        position: That of G and R.
        records: Rotated, with their missing values imputed.
        others: The effects outside the related term, laid out as the design is.
    """

    covariances: Covariances
    effects: Effects
    position: Array
    tuning: hamiltonian.Tuning
    records: Array
    others: Array


def prepare(model: Model, adaptation: int = WARMUP, wide: bool = False) -> Plan:
    """Rotate a model, and choose its coordinates."""
    rotation = rotate(model)
    records, others = _rough_fit(rotation)
    left = left_by(rotation, records, others) / np.sqrt(model.observed.mean(axis=1))[:, None]
    slots = Slots.of(model, every_trait=True)
    residual_blocks = sum(block.matrix == len(model.terms) for block in model.blocks)
    differ = residual_blocks > 1 and not model.complete
    return Plan(
        rotation=rotation,
        coordinates=Coordinates.of(rotation, left),
        slots=slots,
        residual_scatter=ResidualScatter.of(model, slots, wide) if differ else None,
        records=records,
        others=others,
        adaptation=np.int32(adaptation),
        rescaling=len(left) > _MOST_TRAITS_WITHOUT_RESCALING,
    )


def _rough_fit(rotation: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """The rotated records and the other effects, by ridge regression."""
    model = rotation.model
    records = rotation.records.copy()
    others = np.zeros(rotation.used.shape)
    for trait, (design, seen) in enumerate(zip(rotation.design, model.observed, strict=True)):
        columns = design @ rotation.vectors.T
        gram = columns * seen @ columns.T + np.eye(len(columns))
        others[trait] = np.linalg.solve(gram, columns @ model.records[trait])
        if not seen.all():
            records[trait] += others[trait] @ columns * (1 - seen) @ rotation.vectors
    return records, others


def blank(plan: Plan, centre: Covariances) -> State:
    """One chain at the rough fit, before its first round."""
    position, spread = plan.coordinates.first_guess(plan.rotation, centre)
    zeros = plan.model.effects_from(np.zeros(plan.model.size))
    tuning = hamiltonian.Tuning.around(position, spread)
    return State(centre, zeros, position, tuning, plan.records, plan.others)


def start(plan: Plan, centre: Covariances, chains: int, seed: int, dispersed: bool = True) -> State:
    """First states, scattered about the rough fit if `dispersed`, and else all at `centre`."""
    state = blank(plan, centre)

    def at(position: np.ndarray) -> State:
        return replace(state, position=position, tuning=replace(state.tuning, mean=position))

    def scattered(rng: np.random.Generator) -> State:
        steps = rng.uniform(-_DISPERSION, _DISPERSION, len(state.position))
        return at(state.position + np.sqrt(state.tuning.variance) * steps)

    if not dispersed:
        return stack([at(plan.coordinates.position_of(plan.rotation, centre))] * chains)
    return stack([scattered(np.random.default_rng([seed, chain])) for chain in range(chains)])


def step(key: Array, state: State, plan: Plan, choose: Choose = alone) -> tuple[State, Info]:
    """Move G and R with the related effects integrated out, and then draw all else given them."""
    move_key, missing_key, effects_key, covariance_key = jax.random.split(key, 4)
    state, statistics = _move_g_and_r(move_key, state, plan)
    posterior = Posterior.of(plan.rotation, state.covariances)
    if not plan.model.complete:
        state = replace(state, records=_impute(missing_key, state, plan, posterior))
    state, info = _draw_effects(effects_key, state, plan, posterior)
    assert info.scatters is not None
    state = _draw_other_covariances(covariance_key, state, plan, info.scatters)
    return state, replace(info, statistics=statistics)


def _move_g_and_r(key: Array, state: State, plan: Plan) -> tuple[State, dict[str, Array]]:
    rotation, coordinates = plan.rotation, plan.coordinates
    left = left_by(rotation, state.records, state.others)
    position, tuning = state.position, state.tuning
    statistics: dict[str, Array] = {}

    def log_density(position: Array) -> Array:
        covariances, log_prior = coordinates.at(rotation, position, state.covariances)
        genetic = on_all_traits(rotation, covariances[rotation.term])
        residual = covariances[-1]
        return log_prior + log_likelihood(genetic, residual, rotation.values, rotation.live, left)

    if coordinates.shares and plan.rescaling:
        key, rescaling_key = jax.random.split(key)
        covariances, _ = coordinates.at(rotation, position, state.covariances)
        rescaled = coordinates.shares.position(*rescale(rescaling_key, rotation, covariances, left))
        position = jnp.where(jnp.isfinite(rescaled).all(), rescaled, position)
    if len(position):
        moved = hamiltonian.move(key, position, tuning, log_density, plan.adaptation)
        position, tuning = moved.position, moved.tuning
        statistics = {
            "acceptance_rate": moved.chance,
            "diverging": moved.diverging,
            "n_steps": moved.steps,
        }
    covariances, _ = coordinates.at(rotation, position, state.covariances)
    return replace(state, covariances=covariances, position=position, tuning=tuning), statistics


def _impute(key: Array, state: State, plan: Plan, posterior: Posterior) -> Array:
    """The rotated records with new missing values."""
    rotation, model = plan.rotation, plan.model

    def once(turn: Array, records: Array) -> Array:
        others_key, related_key, residual_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        _, others = posterior.others(records, noise(others_key, rotation.used.shape, records.dtype))
        left = left_by(rotation, records, others)
        related = posterior.related(left, noise(related_key, left.shape, records.dtype))
        fitted = (records - left + related * jnp.sqrt(rotation.values)[None]) @ rotation.vectors.T
        residuals = ((model.records - fitted) * model.observed).T
        residuals = impute(residual_key, plan.slots, residuals, state.covariances[-1])
        return (fitted + residuals.T) @ rotation.vectors

    return lax.fori_loop(0, IMPUTATIONS, once, state.records)


def _draw_effects(key: Array, state: State, plan: Plan, posterior: Posterior) -> tuple[State, Info]:
    rotation, records = plan.rotation, state.records
    unrecorded = rotation.unrecorded
    rows = np.array(rotation.related.traits)
    others_key, related_key, unseen_key = jax.random.split(key, 3)
    mean, others = posterior.others(records, noise(others_key, rotation.used.shape, records.dtype))
    left = left_by(rotation, records, others)
    related = posterior.related(left, noise(related_key, left.shape, records.dtype))
    normal = noise(unseen_key, (len(left), len(unrecorded.live)), records.dtype)
    unseen = posterior.from_prior(normal * unrecorded.live[None])[rows]

    related_mean = posterior.related(left_by(rotation, records, mean))
    both = to_levels(rotation, jnp.concatenate([related_mean[rows], related[rows]]))
    expected, drawn = jnp.split(both, 2)
    drawn = unrecorded.places.add(drawn.T, (unseen @ unrecorded.root).T).T
    effects = as_effects(rotation, others, drawn)

    scatters = [
        related[rows] @ related[rows].T + unseen @ unseen.T
        if index == rotation.term
        else term.relationship.scatter(effects.random[index])
        for index, term in enumerate(plan.model.terms)
    ]
    residuals = left - related * jnp.sqrt(rotation.values)[None]
    if plan.residual_scatter:
        scatters.append(plan.residual_scatter(rotation.vectors @ residuals.T))
    else:
        scatters.append(residuals @ residuals.T)
    info = Info(as_effects(rotation, mean, expected), tuple(scatters))
    return replace(state, effects=effects, others=others), info


def _draw_other_covariances(key: Array, state: State, plan: Plan, scatters: Covariances) -> State:
    covariances = state.covariances
    for index, alike in enumerate(plan.model.priors):
        if alike.matrix not in plan.rotation.unrelated or not alike.prior.free:
            continue
        count = plan.model.terms[alike.matrix].relationship.count
        values = alike.map(
            lambda prior, key, current, *given: prior.draw(key, current, Conditional(*given)),
            jax.random.split(jax.random.fold_in(key, index), len(alike.places)),
            alike.cut(covariances),
            alike.cut(scatters),
            jnp.broadcast_to(count, len(alike.places)),
            alike.residuals(covariances),
        )
        covariances = alike.paste(covariances, values)
    return replace(state, covariances=covariances)
