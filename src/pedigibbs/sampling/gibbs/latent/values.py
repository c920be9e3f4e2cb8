"""The update of one trait's latent values, and of the parameters that they would otherwise pin.

Given the latent values, a threshold or the scale of a trait can barely move. So each latent value
is replaced by its score (see `LatentFamily`), the parameters take a Metropolis step with the scores
held, and the scores are then redrawn. With g and H the gradient and the Fisher information, the
proposal is one step of Fisher scoring with noise (Gamerman 1997),

    step ~ N((1 − α) H⁻¹g, (1 − α²) H⁻¹).

α is the cosine of an angle, which each chain shortens during the warm-up if too few steps pass.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.draws import open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, adapted_step, passes
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.latent import paths as latent_paths
from pedigibbs.sampling.gibbs.latent.trait import LatentTrait, TraitRecords
from pedigibbs.sampling.gibbs.moves.contract import Move
from pedigibbs.sampling.gibbs.moves.scales import Scales, Scaling
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_WIDEST_ANGLE = float(np.arccos(-0.7))
_TARGET_ACCEPTANCE = 0.5
_SHORT_SHARE = 0.15
"""This share of steps is shortened at random, and finds its way where the approximation is poor."""
_RIDGE = 1.0
"""Added to H. No coordinate on a latent scale is much less certain than 1."""


class _Point(NamedTuple):
    """A position, the log densities there, and H = `root` root′ with `pull` = root⁻¹g."""

    position: Array
    of_records: Array
    of_prior: Array
    root: Array
    pull: Array

    def log_proposal(self, to: Array, alpha: Array) -> Array:
        gap = (to - self.position) @ self.root - (1 - alpha) * self.pull
        return jnp.log(jnp.diagonal(self.root)).sum() - (gap**2).sum() / (1 - alpha**2) / 2


def _point(trait: LatentTrait, position: Array, conditional: Any, scores: Array) -> _Point:
    found = trait.family.likelihood(conditional, scores)
    slopes = stored(trait.slopes(position, found, trait.regressors))
    log_prior, prior_slope, prior_curvature = trait.scales.prior_around(position)
    # A matrix this flat is multiplied faster one vector at a time.
    *information, gradient = (slopes @ row for row in (*slopes, jnp.ones_like(slopes[0])))
    root = cholesky(jnp.stack(information) + jnp.diag(prior_curvature + _RIDGE))
    of_records = jnp.where(trait.observed, found.log_density, 0).astype(position.dtype)
    pull = solve_root(root, gradient + prior_slope)
    return _Point(position, of_records, log_prior, root, pull)


@pytree
class LatentValues(Move):
    """Moves a trait's scales and thresholds by Fisher scoring, and redraws its latent values."""

    records: TraitRecords
    scaling: Scaling = static()

    @staticmethod
    def of(planner: Planner, scaling: Scaling) -> "LatentValues":
        """Plan it for a model without padding."""
        return LatentValues(TraitRecords.of(planner.observed[scaling.trait]), scaling)

    @property
    def name(self) -> str:
        return label("latent", self.scaling.trait)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Array:
        return np.float64(_WIDEST_ANGLE)

    def map(self, state: State, plan: Plan) -> Scales:
        return Scales(state, plan, self.scaling)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        move_key, redraw_key = jax.random.split(key)
        trait = LatentTrait(self.map(state, plan), self.records)
        position = trait.scales.position
        conditional = trait.conditional(position)
        scores = stored(trait.family.scores(conditional, trait.latent))
        accepted = jnp.array(True)
        angle = state.tuning[self.name]

        if len(position):
            uniform = stored(open_uniform(move_key, (len(position) + 2,), position.dtype))
            widest = angle if plan.relaxed else jnp.minimum(angle, np.pi / 2)
            alpha = jnp.cos(widest * jnp.minimum(0.05 + uniform[0] / _SHORT_SHARE, 1))
            here = _point(trait, position, conditional, scores)
            step = (1 - alpha) * here.pull + jnp.sqrt(1 - alpha**2) * standard_normal(uniform[2:])
            proposed = stored(position + solve_root(here.root, step, transposed=True))
            proposed_conditional = trait.conditional(proposed)
            there = _point(trait, proposed, proposed_conditional, scores)

            log_ratio = (there.of_records - here.of_records).sum() + there.of_prior - here.of_prior
            log_ratio += there.log_proposal(position, alpha) - here.log_proposal(proposed, alpha)
            accepted = passes(uniform[1], log_ratio)
            chosen = select(accepted, (proposed, proposed_conditional), (position, conditional))
            position, conditional = stored(chosen)
            adapting = state.rounds < plan.adaptation
            chance = acceptance_chance(log_ratio)
            angle = adapted_step(angle, chance, _TARGET_ACCEPTANCE, state.rounds, adapting)

        drawn = trait.family.redraw(redraw_key, conditional, scores, plan.relaxed)
        state = trait.moved(position, drawn)
        state = state.with_tuning(self.name, jnp.minimum(angle, _WIDEST_ANGLE))
        statistics = {f"acceptance_rate_{self.scaling.trait}": accepted.astype(angle.dtype)}
        return stored(state), Info(statistics=statistics)


def offers(planner: Planner) -> Iterator[Offer]:
    """For each latent trait, `LatentPaths` if all can have them, or else `LatentValues`."""
    scalings = [Scaling.of(planner, trait) for trait in planner.model.latent_traits]
    paths = latent_paths.offers(planner, scalings)
    yield from paths
    if not paths or paths[0].obstacle:
        for scaling in scalings:
            build = partial(LatentValues.of, planner, scaling)
            yield Offer("latent values", build, trait=scaling.trait)
