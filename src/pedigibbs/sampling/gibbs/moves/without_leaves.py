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
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.prior import Conditional
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.covariances import Dependents, GivenScatter
from pedigibbs.sampling.gibbs.effects.leaves import Leaves
from pedigibbs.sampling.gibbs.moves.bins import Bins, binned_loadings
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info
from pedigibbs.sampling.residuals import Chunks

_ROUNDING = 1e-12
_LARGE_BLOCK, _TRIES = 6, 3
_MOST_SPREAD = 0.15
"""The mean of (M² / usual M² − 1)² over records, up to which the exceptions hardly pin Σ."""
_PARENTS_A_SPREAD = 0.1
"""A record at a spread of 1 pins Σ about as much as this many parents do."""
_LEAST_GAIN, _LEAST_GAIN_OF_DEAR_ROUNDS = 10, 2.25
"""Past that spread the move must free Σ so many times over, to repay its compilation."""


@pytree
class Exceptions:
    """The classes whose covariance is not the total.

    Attributes:
        pattern: Each class's.
        slots: The model's, with the classes in place of its patterns.
        loadings: M of each class, (slots, effects, classes).
    """

    chunks: Chunks
    pattern: Array
    slots: Slots
    loadings: Array
    counts: Array

    @staticmethod
    def of(planner: Planner, term: int, loadings: np.ndarray, records: np.ndarray) -> "Exceptions":
        """Sort the `records` at some positions into classes, given the M of all records."""
        keys = np.column_stack([planner.model.pattern[records], loadings[records]])
        classes, class_of = np.unique(keys, axis=0, return_inverse=True)
        chunks = Chunks.of(class_of, len(classes), planner.wide)
        in_slot = planner.slots.of_traits(planner.model.terms[term].traits)
        pattern = classes[:, 0].astype(int)
        return Exceptions(
            chunks=replace(chunks, records=records[chunks.records]),
            pattern=pattern,
            slots=planner.slots.of_patterns(pattern),
            loadings=in_slot[..., None] * classes[:, 1:].T,
            counts=np.bincount(class_of).astype(float),
        )

    def scatter(self, state: State) -> Array:
        """Σ ee′ over each class's residuals e, (classes, slots, slots)."""
        return self.chunks.products(self.chunks.gather(state.residuals))

    def log_ratio(self, scatter: Array, of_term: Array, residual: Array, total: Array) -> Array:
        """The log likelihood of a `scatter` under each Vₖ, less that under the `total`."""
        of_leaves = jnp.einsum("aik,ij,bjk->abk", self.loadings, of_term, self.loadings)
        true = self.slots.covariances(residual, self.slots.seen) + of_leaves
        assumed = self.slots.covariances(total, self.slots.seen)
        return self._log_likelihood(scatter, true) - self._log_likelihood(scatter, assumed)

    def _log_likelihood(self, scatter: Array, covariances: Array) -> Array:
        precisions, log_dets = small.invert(covariances)
        return -(self.counts @ log_dets + (precisions * scatter.T).sum()) / 2


@pytree
class Totals:
    """How R follows the Σ of the leaves' `term`.

    Attributes:
        usual: The median M, (traits, effects).
        movable: 1 for each entry of the packed R that is free to follow.
        bins: What makes up for the rounding, if the classes are those of a rounded M.
    """

    usual: Array
    movable: Array
    exceptions: Exceptions | None
    bins: Bins | None
    term: int = static()

    @staticmethod
    def of(planner: Planner) -> "Totals":
        """Plan them for a model that has an `Absorption`."""
        assert planner.absorption
        model, term = planner.model, planner.absorption.term
        traits = list(model.terms[term].traits)
        usual, movable = _usual_loadings(planner, term), _movable(model)
        has_effect = planner.observed[traits].T
        binned = binned_loadings(planner, usual)
        loadings = planner.leaf_loadings if binned is None else binned
        differs = np.abs(loadings - has_effect * usual).max(axis=1) > _ROUNDING
        loaded = model.patterns[traits] * (usual != 0)[:, None]
        held = 1 - movable[np.ix_(model.pattern_class, traits, traits)]
        differs |= np.einsum("ip,pij,jp->p", loaded, held, loaded)[model.pattern] > 0
        records = np.flatnonzero(differs)
        return Totals(
            usual=np.eye(len(model.records))[:, traits] * usual,
            movable=movable if model.classes > 1 else movable[0],
            exceptions=Exceptions.of(planner, term, loadings, records) if len(records) else None,
            bins=None if binned is None else Bins.of(planner, term, binned),
            term=term,
        )

    def total(self, covariances: Packed) -> Array:
        """V, in the shape of the packed R."""
        return covariances[-1] + self._of_leaves(covariances)

    def holding(self, total: Array, covariances: Packed) -> Packed:
        """The covariances with the R that makes V the `total`."""
        return *covariances[:-1], total - self._of_leaves(covariances)

    def log_ratio(self, scatter: Array | None, total: Array, covariances: Packed) -> Array:
        """What the exceptions, with some `scatter`, add to the log likelihood under the total."""
        if self.exceptions is None:
            return 0.0
        return self.exceptions.log_ratio(scatter, covariances[self.term], covariances[-1], total)

    def _of_leaves(self, covariances: Packed) -> Array:
        of_leaves = product(product(self.usual, covariances[self.term]), self.usual.T)
        return self.movable * jnp.broadcast_to(of_leaves, self.movable.shape)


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
        """The state after a block's draw. A large one is often refused, and gets several tries."""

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
    """The same target for a block Σ, with most of what its dependents say moved into its scatter S.

    A draw from the conditional is then refused less often. The `guide` is near their log
    likelihood, and has the gradient A at Σ₀ = S / n, which the move holds. So has −tr(Σ⁻¹T) / 2
    for T = 2Σ₀AΣ₀. That T is added to S, unless the sum would not be positive definite.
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
    usual = _usual_loadings(planner, term)
    effects = np.flatnonzero(usual)
    traits = np.array(model.terms[term].traits)[effects]
    squares = (planner.leaf_loadings[:, effects] / usual[effects]).T ** 2
    spreads = ((squares - 1) ** 2).mean(axis=1, where=planner.observed[traits] > 0)
    if not len(effects) or not _gains(planner, spreads.max()):
        return
    can_follow = _movable(model)[:, traits, traits].all()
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


def _usual_loadings(planner: Planner, term: int) -> np.ndarray:
    """The median entry of M for each effect, among the records that have its trait."""
    has_effect = planner.observed[list(planner.model.terms[term].traits)] > 0
    pairs = zip(planner.leaf_loadings.T, has_effect, strict=True)
    return np.array([np.median(loadings[has]) if has.any() else 0.0 for loadings, has in pairs])


def _movable(model: Model) -> np.ndarray:
    """1 for each entry of R that can take any value, (classes, traits, traits)."""
    movable = np.zeros((model.classes, len(model.records), len(model.records)))
    for block in model.blocks:
        is_residual = block.matrix >= len(model.terms)
        if is_residual and block.has_matrix_prior and not block.prior.held_at_one():
            movable[block.matrix - len(model.terms)][np.ix_(block.members, block.members)] = 1
    return movable
