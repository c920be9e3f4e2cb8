"""One trait's latent values, as a move of the parameters in `moves/scales.py` sees them."""

import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from pedigibbs.modelling.model.family import Likelihood
from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.predictor import Partner
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places, take
from pedigibbs.numerics.trees import Array, in_single_precision, map_records, pytree
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.scales import Scales

_MOST_SHARE_TO_PICK = 0.7
"""A trait that more of the records have gains nothing by picking them out."""


@pytree
class TraitRecords:
    """The `rows` of the records that have a trait, and each record's place among those.

    Both are None where the work is done on all records.
    """

    rows: Places | None
    places: Places | None

    @staticmethod
    def of(observed: np.ndarray) -> "TraitRecords":
        if observed.mean() > _MOST_SHARE_TO_PICK:
            return TraitRecords(None, None)
        rows = np.flatnonzero(observed)
        return TraitRecords(Places.of(rows), Places.undoing(rows, len(observed)))

    def of_matrix(self, matrix: sp.csr_array) -> sp.csr_array:
        """The rows of a design that belong to the trait's records, on the host."""
        return matrix if self.rows is None else matrix[self.rows.numbers - 1]

    def pick(self, values: Array) -> Array:
        """Take the trait's records from an array whose last axis has all records."""
        if self.rows is None or not jnp.ndim(values):
            return values
        return stored(take(values, jnp.maximum(self.rows.numbers - 1, 0)))

    def put_back(self, values: Array) -> Array:
        """Spread a vector over all records. Those without the trait get meaningless values."""
        return values if self.places is None else self.places.read(values)


class LatentTrait:
    """One trait's latent values at any position of its `scales`, on its own `records`.

    Given the other traits' residuals, this one's has the mean `offset` and the deviation `sd`.
    """

    def __init__(self, scales: Scales, records: TraitRecords) -> None:
        state, plan, trait = scales.state, scales.plan, scales.scaling.trait
        family = plan.model.latent_families[trait]
        if (partner := _partner(state, plan, trait)) is not None:
            family = family.given(partner)
        latent = state.unknowns[label("family", trait)].values
        observed = plan.model.observed[trait] > 0

        self.records = records
        self.scales = scales
        self.family = map_records(records.pick, family)
        self.observed = observed if records.rows is None else records.rows.live
        self.latent = records.pick(latent)
        self.fitted = records.pick(latent - state.residuals[:, plan.slots.slot[trait]])
        self.regressors = records.pick(self.scales.regressors)
        self.offset, self.sd = map(records.pick, _given_other_residuals(state, plan, trait))

    def in_single_precision(self) -> "LatentTrait":
        """A copy for work on each record in 32 bits."""
        single = copy.copy(self)
        for name in ("family", "fitted", "regressors", "offset", "sd"):
            setattr(single, name, stored(in_single_precision(getattr(self, name))))
        return single

    def predictors(self, position: Array) -> Array:
        """Each record's linear predictor."""
        if position is self.scales.position:
            return self.fitted
        steps = (position - self.scales.position).astype(self.fitted.dtype)
        return self.fitted + sum(steps[at] * row for at, row in enumerate(self.regressors))

    def conditional(self, position: Array, shift: Array = 0) -> Any:
        """The latent values' distribution given the records, after a `shift` of their means."""
        return self.family.conditional(*self._before_records(position, shift))

    def _before_records(self, position: Array, shift: Array) -> tuple[Array, Array, Array]:
        """The latent values' mean and standard deviation, and the family's parameters."""
        dtype = self.fitted.dtype
        factor = jnp.asarray(self.scales.residual_factor(position), dtype)
        mean = self.predictors(position) + shift + factor * self.offset
        parameters = position[self.scales.scaling.first_parameter :].astype(dtype)
        return jnp.where(self.observed, mean, 0), factor * self.sd, parameters

    def log_likelihood(self, position: Array, shift: Array, scores: Array) -> Array:
        """log p(records, scores). JAX takes its derivatives from the family's own."""
        mean, sd, parameters = self._before_records(position, shift)
        held = stored(lax.stop_gradient((mean, sd, parameters)))
        found = self.family.likelihood(self.family.conditional(*held), scores)

        def masked(values: Array) -> Array:
            return stored(jnp.where(self.observed, values, 0))

        # Each term that is added is zero, and has the derivative that the family gave.
        total = masked(found.log_density).sum(dtype=position.dtype)
        total += masked(found.by_mean) @ (mean - held[0])
        if self.scales.scaling.residual:
            total += masked(found.by_log_sd / held[1]) @ (sd - held[1])
        if len(parameters):
            total += jax.vmap(masked)(found.by_parameters).sum(axis=1) @ (parameters - held[2])
        return total

    def slopes(self, position: Array, found: Likelihood, regressors: Array) -> Array:
        """The slope of each record's log density along each coordinate, (coordinates, records)."""
        scaling = self.scales.scaling
        rows = [found.by_mean[None] * regressors]
        if scaling.residual:
            place = scaling.predictors
            by_offset = found.by_mean * self.offset / self.scales.position[place]
            rows.append((by_offset + found.by_log_sd / position[place])[None])
        if found.by_parameters is not None:
            rows.append(found.by_parameters)
        return jnp.where(self.observed[None], jnp.concatenate(rows), 0)

    def moved(self, position: Array, drawn: Array, shift: Array = 0) -> State:
        """The state at a position, with newly `drawn` latent values and their residuals."""
        plan, trait = self.scales.plan, self.scales.scaling.trait
        observed = plan.model.observed[trait] > 0
        drawn = stored(drawn)
        latent = stored(jnp.where(observed, self.records.put_back(drawn), 0))
        left = self.records.put_back(drawn - self.predictors(position) - shift)
        residuals = jnp.where(plan.values_of(trait), left[:, None], self.scales.state.residuals)
        return replace(self.scales.with_latent_values(position, latent), residuals=residuals)


def _partner(state: State, plan: Plan, trait: int) -> Partner | None:
    """The trait's other predictor, if that has latent values."""
    other = plan.model.partner(trait)
    if other is None or other not in plan.model.latent_traits:
        return None
    values = state.unknowns[label("family", other)].values
    predictors = values - state.residuals[:, plan.slots.slot[other]]
    return Partner(plan.model.families[other], predictors, values)


def _given_other_residuals(state: State, plan: Plan, trait: int) -> tuple[Array, Array]:
    """The mean and the standard deviation of each record's residual."""
    slot = plan.slots.slot[trait]
    row = plan.slots.precisions(state.covariances[-1])[0][slot]
    precision = jnp.where(row[slot] > 0, row[slot], 1)
    slopes = -row / precision[None] * ~plan.in_slot(trait).T
    residuals = state.residuals
    scale: Array = 1
    if (scales := plan.scales(state)) is not None:
        residuals = residuals * scales
        observed = plan.model.observed[trait] > 0
        scale = jnp.where(observed, scales[:, min(slot, scales.shape[1] - 1)], 1)
    sd = plan.slots.on_records(stored(precision**-0.5)) / scale
    if plan.slots.width == 1:
        return jnp.zeros((), sd.dtype), sd
    return stored((plan.slots.on_records(slopes) * residuals).sum(axis=1) / scale), sd
