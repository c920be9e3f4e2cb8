"""Moving the covariances with each record's own effects integrated out.

A leaf's Mendelian term belongs to one record (see `effects/absorption.py`). Counted as part of the
residual, it gives that record the covariance

    Vₖ = R + Mₖ Σ Mₖ′,

where Mₖ has the leaf's loadings, times the root of its Mendelian variance. Records of one pattern,
residual class and M form a *class* k, and enter only through its sums of products.

Σ is then pinned only by the parents, who may be a fiftieth of the animals. It moves with the
*total* V of the usual M held, so R takes up the change. Records of that M notice nothing, and the
likelihood of the other classes, the *exceptions*, keeps each move exact.

`GivenParents` puts the leaves at their parents' means, and moves Σ given the parents' effects.
`Rescale` then moves it given their standardized effects, and `AllEffects` draws the leaves afresh.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.blocks import AlikeBlocks, Packed
from pedigibbs.modelling.model.prior import Conditional
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.covariances import Dependents, GivenScatter
from pedigibbs.sampling.gibbs.effects.leaves import Leaves
from pedigibbs.sampling.gibbs.moves.totals import Totals, movable_entries, usual_loadings
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_LARGE_BLOCK, _TRIES = 6, 3
"""The draw of a block with so many effects is often refused, and is tried so many times."""
_MOST_SPREAD = 0.15
"""The mean of (M² / usual M² − 1)² over records, up to which the exceptions hardly pin Σ."""
_PARENTS_A_SPREAD = 0.1
"""A record at a spread of 1 pins Σ about as much as this many parents do."""
_LEAST_GAIN, _LEAST_GAIN_OF_DEAR_ROUNDS = 10, 2.25
"""Past that spread the move must free Σ so many times over, to repay its compilation."""


@pytree
class GivenParents(GivenScatter):
    """The `groups` of blocks of the leaves' term, given the effects of its other levels."""

    leaves: Leaves
    totals: Totals

    @staticmethod
    def of(planner: Planner, term: int) -> "GivenParents":
        """Blocks that are drawn side by side are left out, since R would tie them together."""
        groups = tuple(
            group
            for group, alike in enumerate(planner.model.priors)
            if alike.matrix == term and alike.prior.free and len(alike.places) == 1
        )
        structures = tuple(group for group in groups if group in planner.model.structures)
        return GivenParents(groups, structures, Leaves.of(planner), Totals.of(planner))

    @property
    def name(self) -> str:
        return "parents"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        term, totals = self.totals.term, self.totals
        state = self._at_parents_means(state)
        total = totals.total(state.covariances)
        of_exceptions = totals.exceptions and stored(totals.exceptions.scatter(state))
        of_classes = partial(totals.log_ratio, of_exceptions, total)
        residuals = state.residuals

        def log_likelihood(covariances: Packed) -> Array:
            error = totals.bins.error(plan.slots, residuals, covariances) if totals.bins else 0
            return of_classes(covariances) + error

        dependents = Dependents(partial(totals.holding, total), log_likelihood)
        relationship = plan.model.terms[term].relationship
        parents = relationship.count - self.leaves.levels.live.sum()
        scatter = relationship.scatter(state.effects.random[term])
        scatters = *state.covariances[:term], scatter, *state.covariances[term + 1 :]
        for group in self.groups:
            alike, group_key = plan.model.priors[group], jax.random.fold_in(key, group)
            given = Conditional(alike.cut(scatters), parents[None], alike.residuals(scatters))
            if group in self.structures:
                state, _ = self.draw(group_key, state, plan, group, given, dependents)
                continue
            proposal = given, dependents
            if totals.exceptions:
                proposal = _tilted(given, dependents, of_classes, alike, state.covariances)
            state = self._tried(group_key, state, plan, group, *proposal)
        return state, Info()

    def _tried(
        self,
        key: Array,
        state: State,
        plan: Plan,
        group: int,
        given: Conditional,
        dependents: Dependents,
    ) -> State:
        """The state after a block's draw, which is tried several times if the block is large."""

        def try_once(turn: Array, covariances: Packed) -> Packed:
            turn_key, now = jax.random.fold_in(key, turn), replace(state, covariances=covariances)
            return self.draw(turn_key, now, plan, group, given, dependents)[0].covariances

        if plan.model.priors[group].size < _LARGE_BLOCK:
            return replace(state, covariances=try_once(0, state.covariances))
        return replace(state, covariances=lax.fori_loop(0, _TRIES, try_once, state.covariances))

    def _at_parents_means(self, state: State) -> State:
        """Take the leaves' Mendelian terms out of their effects, and into the residuals."""
        effects = stored(state.effects.random[self.leaves.term].T)
        mendelian = self.leaves.mendelian(effects)
        inherited = self.leaves.levels.add(effects, -mendelian).T
        return replace(
            state,
            effects=state.effects.with_random(self.leaves.term, inherited),
            residuals=stored(state.residuals + self.leaves.on_records(mendelian)),
        )


def _tilted(
    given: Conditional,
    dependents: Dependents,
    guide: Callable[[Packed], Array],
    alike: AlikeBlocks,
    covariances: Packed,
) -> tuple[Conditional, Dependents]:
    """A better proposal for a covariance matrix Σ, which leaves its posterior as it is.

    Σ is proposed from its conditional given the scatter S of n effects, and then tested by a
    further log likelihood, that of its `dependents`. The `guide` is near that, and has the gradient
    A at Σ₀ = S / n. So has −tr(Σ⁻¹T) / 2, for T = 2Σ₀AΣ₀. Adding T to S moves that term from the
    test into the proposal, so fewer are refused. T is 0 if S + T would not be positive definite.
    """
    centre = given.scatter[0] / given.count[0]

    def guide_at(value: Array) -> Array:
        return guide(dependents.follow(alike.paste(covariances, value[None])))

    slopes = jax.grad(guide_at)(centre)
    tilt = product(product(centre, slopes + slopes.T), centre)
    is_positive = jnp.isfinite(Roots.of(given.scatter[0] + tilt).log_diagonal).all()
    tilt = stored(jnp.where(is_positive, tilt, 0))

    def rest(covariances: Packed) -> Array:
        precision = Roots.of(alike.cut(covariances)[0]).precision
        return dependents.log_likelihood(covariances) + (precision * tilt).sum() / 2

    tilted = given._replace(scatter=given.scatter + tilt[None])
    return tilted, dependents._replace(log_likelihood=rest)


def offers(planner: Planner) -> Iterator[Offer]:
    """The move, if most records are of leaves that are alike."""
    if planner.absorption is None:
        return
    model, term = planner.model, planner.absorption.term
    usual = usual_loadings(planner, term)
    effects = np.flatnonzero(usual)
    traits = np.array(model.terms[term].traits)[effects]
    squares = (planner.leaf_loadings[:, effects] / usual[effects]).T ** 2
    spreads = ((squares - 1) ** 2).mean(axis=1, where=planner.observed[traits] > 0)
    if not len(effects) or not _gains(planner, spreads.max()):
        return
    can_follow = movable_entries(model)[:, traits, traits].all()
    obstacles = {
        NOT_WITH_COUPLING: planner.coupled,
        "the residuals are not normal": not model.residuals.normal,
        "a prior bounds a ratio of variances": model.has_a_ratio,
        "a residual variance is held, or has a structure": not can_follow,
    }
    build = partial(GivenParents.of, planner, term)
    yield Offer("covariances without the leaves", build, obstacles, term)


def _gains(planner: Planner, spread: float) -> bool:
    """Whether the move pays, given the `spread` of the records' Mendelian variances.

    Without it, all levels pin Σ. With it, only the parents and the exceptions do.
    """
    assert planner.absorption
    model = planner.model
    levels = model.terms[planner.absorption.term].size
    parents = levels - len(planner.absorption.leaves)
    gain = levels / (parents + _PARENTS_A_SPREAD * spread * len(model.pattern))
    least = _LEAST_GAIN_OF_DEAR_ROUNDS if model.has_dear_rounds else _LEAST_GAIN
    return spread <= _MOST_SPREAD or gain >= least
