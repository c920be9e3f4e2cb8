"""The Gibbs kernel's draw of one genetic effect's markers, and of the shares of their classes.

Given the classes of thousands of markers, the shares π can barely move. So they move with the
sweep. A new π′ is proposed, and each marker in turn changes its prior from π to π′ while its own
class and effect are integrated out, and is then drawn. The whole is accepted with the chance

    p(π′) / p(π) × Πⱼ mⱼ(π′) / mⱼ(π),

where mⱼ is marker j's evidence at its turn. This is a tempered transition (Neal 1996) whose reverse
is the sweep in the other direction. Steps in π keep their direction until one is refused (Horowitz
1991).
"""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.components.mixtures.classes import Classes, class_variances
from pedigibbs.modelling.components.mixtures.dosages import MARKER, Dosages
from pedigibbs.modelling.components.mixtures.swaps import swap
from pedigibbs.modelling.components.mixtures.sweep import Likelihood, sweep
from pedigibbs.modelling.components.relationships.marker_steps import Marked
from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.draws import gamma, noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, accepts, adapted_step
from pedigibbs.numerics.trees import Array, AsStored, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, Given
from pedigibbs.sampling.gibbs.effects.dense import Bound
from pedigibbs.sampling.gibbs.effects.links import Links
from pedigibbs.sampling.gibbs.planner import Planner

UNSWEPT = -1
"""The class of every marker in a chain's first state."""
_TARGET_ACCEPTANCE = 0.75
_PERSISTENCE = 0.95
_LONGEST_STEP = 2.0
_ROUNDS_BETWEEN_FRESH_SUMS = 16
"""On average. In between, Mα is kept up by its changes."""


class Mixed(NamedTuple):
    """The unknowns of a mixture, each with the genetic effects on its last axis.

    Attributes:
        classes: Each marker's.
        shares: π.
        velocity, step: The direction and the length of the next step in log π.
        rounds: How many sweeps have been made.
    """

    classes: Array
    shares: Array
    velocity: Array
    step: Array
    rounds: Array


class MixturePrior(Protocol):
    """What this step reads of a `Mixture`."""

    relative: Array
    counts: Array
    sampled: bool


@pytree
class MixtureSweep:
    """Draws α of one `effect`. `counts` is N, the records of each animal, and `grams` is M′NM."""

    links: Links
    counts: Array
    grams: AsStored
    effect: int = static()
    wide: bool = static()

    @staticmethod
    def of(
        planner: Planner, index: int, effect: int, dosages: Dosages, animals: np.ndarray
    ) -> "MixtureSweep":
        """Plan it for a term whose `animals` are at some levels."""
        incidence, trait = (
            planner.incidences[index][effect],
            planner.model.terms[index].traits[effect],
        )
        counts = incidence.power(2).sum(axis=0)[animals]
        links = Links.of(planner, [incidence], [trait], animals)
        return MixtureSweep(links, counts, AsStored(dosages.grams(counts)), effect, planner.wide)

    def __call__(
        self, key: Array, marked: Marked, current: Current, given: Given, term: int
    ) -> tuple[Marked, Current]:
        bound_key, sweep_key, swap_key, shares_key, fresh_key = jax.random.split(key, 5)
        of_term: Any = given.model.terms[term]
        dosages, prior = of_term.relationship.components, cast(MixturePrior, of_term.distribution)
        variance = given.covariances[term][self.effect, self.effect]
        whole = current.unknowns[label("effects", term)]
        own = jax.tree.map(lambda array: array[..., self.effect], whole)
        before = marked.components[:, self.effect] * (dosages.kinds.reshape(-1) > 0)

        # Auxiliary noise makes up what each animal's records lack of N times one number.
        bound = Bound.of(bound_key, self.links.information(given), self.counts)
        gradient = stored((self.links.gradient(current.weighted) + bound.remainders)[0])
        likelihood = Likelihood(gradient, bound.information[0, 0], self.counts, self.grams.values)
        markers = _Markers(dosages, prior, variance, likelihood, self.wide)
        own, effects, change = markers.swept(sweep_key, own, before, given.plan.adaptation)
        effects, classes, swapped = swap(
            swap_key, dosages, likelihood.after(change), effects, own.classes
        )
        own = markers.with_new_shares(shares_key, own._replace(classes=classes), effects)

        def afresh() -> Array:
            return dosages.transposed_times(effects[:, None])[:, 0] - marked.values[:, self.effect]

        is_due = jax.random.uniform(fresh_key) < 1 / _ROUNDS_BETWEEN_FRESH_SUMS
        change = stored(lax.cond(is_due, afresh, lambda: change + swapped))[:, None]
        whole = jax.tree.map(lambda array, new: array.at[..., self.effect].set(new), whole, own)
        marked = Marked(
            marked.components.at[:, self.effect].set(effects),
            marked.values.at[:, self.effect].add(change[:, 0]),
        )
        return marked, replace(
            current,
            weighted=self.links.moved(current.weighted, change, given),
            unknowns=current.unknowns | {label("effects", term): whole},
        )


class _Markers(NamedTuple):
    """One effect's markers, given σ² and all other effects."""

    dosages: Dosages
    prior: MixturePrior
    variance: Array
    likelihood: Likelihood
    wide: bool

    def _classes(self, shares: Array) -> Classes:
        information, kinds = self.likelihood.of_markers(), self.dosages.kinds
        return stored(Classes.of(shares, self.prior.relative, self.variance, information, kinds))

    def swept(
        self, key: Array, own: Mixed, effects: Array, adaptation: Array
    ) -> tuple[Mixed, Array, Array]:
        """The unknowns and effects after a sweep that moves the shares, and the change in Mα."""
        velocity_key, class_key, normal_key, direction_key, accept_key = jax.random.split(key, 5)
        fresh = noise(velocity_key, own.velocity.shape, own.velocity.dtype)
        velocity = _PERSISTENCE * own.velocity + (1 - _PERSISTENCE**2) ** 0.5 * fresh
        shares = jax.nn.softmax(jnp.log(own.shares) + self.prior.sampled * own.step * velocity)
        proposed = self._classes(shares)
        uniform = stored(open_uniform(class_key, proposed.slopes.shape, "float32"))
        noisy = proposed._replace(intercepts=proposed.intercepts - jnp.log(-jnp.log(uniform)))
        normal = noise(normal_key, effects.shape, "float32")
        backward = jax.random.bernoulli(direction_key)
        swept = sweep(
            self.dosages, self.likelihood, effects, stored(noisy), normal, backward, self.wide
        )

        gains = proposed.log_marginals(swept.right) - self._classes(own.shares).log_marginals(
            swept.right
        )
        log_ratio = gains.sum(dtype=shares.dtype) + self.prior.counts @ jnp.log(shares / own.shares)
        accepted = accepts(accept_key, log_ratio) | (own.classes[0] == UNSWEPT)
        chance, adapting = acceptance_chance(log_ratio), own.rounds < adaptation
        step = adapted_step(own.step, chance, _TARGET_ACCEPTANCE, own.rounds, adapting)
        moved = swept.classes, shares, velocity, swept.effects, swept.change
        stayed = own.classes, own.shares, -velocity, effects, jnp.zeros_like(swept.change)
        classes, shares, velocity, effects, change = stored(select(accepted, moved, stayed))
        own = Mixed(classes, shares, velocity, jnp.minimum(step, _LONGEST_STEP), own.rounds + 1)
        return own, effects, change

    def with_new_shares(self, key: Array, own: Mixed, effects: Array) -> Mixed:
        """Propose π from the counts of the classes, and allow for how it scales their variances."""
        if not self.prior.sampled:
            return own
        draw_key, accept_key = jax.random.split(key)
        is_marker = self.dosages.kinds.reshape(1, -1) == MARKER
        members = (own.classes[None] == jnp.arange(len(own.shares))[:, None]) & is_marker
        sizes, squares = (
            members.sum(axis=1).astype(effects.dtype),
            (members * effects[None] ** 2).sum(axis=1),
        )

        def log_density(shares: Array) -> Array:
            variances = class_variances(shares, self.prior.relative, self.variance)[1:]
            return -(sizes[1:] * jnp.log(variances) + squares[1:] / variances).sum() / 2

        gammas = gamma(draw_key, self.prior.counts + sizes)
        proposed = gammas / gammas.sum()
        accepted = accepts(accept_key, log_density(proposed) - log_density(own.shares))
        return own._replace(shares=jnp.where(accepted & (proposed > 0).all(), proposed, own.shares))
