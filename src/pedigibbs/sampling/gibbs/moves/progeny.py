"""Moves of the genetic covariances in a progeny trial, with the progeny integrated out.

Suppose that the records are those of leaves (see `effects/absorption.py`) that have the Mendelian
variance d. With those terms integrated out, the records have the residual covariance

    V = R + dΣ.

Σ is then pinned only by the parents, who may be a fiftieth of the animals. It moves here with V
held, given their effects and given their standardized effects. R takes up the change, so its prior
has a say. The leaves are left at their parents' means, and the next update draws them afresh.
`exceptions.py` allows for the few records of which this is not true.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.log_prior import Parameters, log_prior
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.prior import Conditional
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.covariances import BlockDraw
from pedigibbs.sampling.gibbs.effects.absorption import Absorption
from pedigibbs.sampling.gibbs.effects.leaves import Leaves
from pedigibbs.sampling.gibbs.moves.exceptions import Exceptions
from pedigibbs.sampling.gibbs.moves.regression import Regression, RegressionMove
from pedigibbs.sampling.gibbs.moves.regressors import Regressors
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_ROUNDING = 1e-12
_LEAST_USUAL_SHARE = 0.9
"""With more exceptions than this leaves, those would pin R, and so Σ too."""


@pytree
class WithoutProgeny(RegressionMove):
    """Each entry of V − R is an entry of the flattened Σ, at `sources`, times its `shares`.

    `entries` are those of all terms, whose roots move together.
    """

    leaves: Leaves
    regressors: Regressors
    exceptions: Exceptions | None
    sources: Array
    shares: Array
    entries: tuple[Entry, ...] = static()

    @staticmethod
    def of(planner: Planner, entries: tuple[Entry, ...], mendelian: float) -> "WithoutProgeny":
        """Plan it for records that mostly are of leaves with some `mendelian` variance."""
        model, leaves = planner.model, Leaves.of(planner)
        assert leaves and planner.absorption
        traits = np.array(model.terms[leaves.term].traits)
        sources, shares = np.zeros((2, len(model.records), len(model.records)), int)
        sources[np.ix_(traits, traits)] = np.arange(len(traits) ** 2).reshape(len(traits), -1)
        shares[np.ix_(traits, traits)] = 1
        shares *= _in_one_residual_block(model)
        regressors = Regressors.of(planner, [(entry.term, entry.row) for entry in entries])
        recorded, variances = _of_recorded_animals(planner, planner.absorption)
        exceptions = None
        if (differs := np.abs(variances - mendelian) > _ROUNDING).any():
            ratios = variances[differs] / mendelian
            exceptions = Exceptions.of(planner, entries, recorded[differs], ratios)
        return WithoutProgeny(leaves, regressors, exceptions, sources, mendelian * shares, entries)

    @property
    def name(self) -> str:
        return "rescale"

    def _of_leaves(self, covariances: Packed) -> Array:
        """V − R."""
        return self.shares * take_among_few(covariances[self.leaves.term].ravel(), self.sources)

    def _with_total(self, total: Array, covariances: Packed) -> Packed:
        """The covariances with the R that makes V the `total`."""
        return *covariances[:-1], total - self._of_leaves(covariances)

    def map(self, state: State, plan: Plan) -> RootMap:
        total = state.covariances[-1] + self._of_leaves(state.covariances)
        return RootMap(state, plan, self.entries, follow=partial(self._with_total, total))

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        effects = stored(state.effects.random[self.leaves.term].T)
        mendelian = self.leaves.mendelian(effects)
        inherited = self.leaves.levels.add(effects, -mendelian).T
        state = replace(
            state,
            effects=state.effects.with_random(self.leaves.term, inherited),
            residuals=stored(state.residuals + self.leaves.on_records(mendelian)),
        )
        total = state.covariances[-1] + self._of_leaves(state.covariances)
        state = self._given_parents(key, state, plan, total)

        roots = self.map(state, plan)
        last_key = jax.random.fold_in(key, len(plan.model.priors))
        state, _, accepted = self.propose(last_key, roots, self._regression(roots, total))
        info = Info(statistics={"acceptance_rate": accepted})
        return plan.with_effects(state, state.effects), info

    def _regression(self, roots: RootMap, total: Array) -> Regression:
        regression, exceptions = self.regressors.regression(roots, total), self.exceptions
        if exceptions is None:
            return regression
        products = stored(exceptions.products(roots))

        def of_exceptions(step: Array, parameters: Parameters) -> Array:
            scatter = exceptions.scatter_after(step, products)
            return exceptions.log_ratio(scatter, parameters.covariances[-1], total)

        return regression._replace(rest=of_exceptions)

    def _given_parents(self, key: Array, state: State, plan: Plan, total: Array) -> State:
        """Draw Σ given the effects of the levels that are no leaves."""
        model, term, start = plan.model, self.leaves.term, plan.parameters(state)
        groups = {group: alike for group, alike in enumerate(model.priors) if alike.matrix == term}

        def log_weight(covariances: Packed) -> Array:
            covariances = self._with_total(total, covariances)
            weight = log_prior(model, start.with_covariances(covariances), start, without=groups)
            if exceptions := self.exceptions:
                weight += exceptions.log_ratio(exceptions.scatter(state), covariances[-1], total)
            return weight

        relationship = model.terms[term].relationship
        parents = relationship.count - self.leaves.levels.live.sum()
        covariances = state.covariances
        scatter = relationship.scatter(state.effects.random[term])
        scatters = *covariances[:term], scatter, *covariances[term + 1 :]
        for group, alike in groups.items():
            given = Conditional(alike.cut(scatters), parents[None], alike.residuals(covariances))
            draw = BlockDraw(alike, model, covariances, log_weight)
            covariances = draw(jax.random.fold_in(key, group), given, plan)
            covariances = *covariances[:term], stored(covariances[term]), *covariances[term + 1 :]
        return replace(state, covariances=self._with_total(total, covariances))


def offer(planner: Planner, entries: tuple[Entry, ...]) -> Offer | None:
    """The move, if nearly all recorded animals are leaves that have one Mendelian variance."""
    model, absorption = planner.model, planner.absorption
    if absorption is None:
        return None
    _, variances = _of_recorded_animals(planner, absorption)
    usual = float(np.median(variances))
    is_usual = np.abs(variances - usual) < _ROUNDING
    if not usual or is_usual.mean() < _LEAST_USUAL_SHARE:
        return None

    term = model.terms[absorption.term]
    moving = {
        group: alike
        for group, alike in enumerate(model.priors)
        if alike.matrix in (absorption.term, len(model.terms))
    }
    shares_a_record = planner.observed @ planner.observed.T > 0
    obstacles = {
        NOT_WITH_COUPLING: planner.coupled,
        **planner.obstacles_to_moving_residuals,
        "the term has maternal or social effects, slopes, weights or fixed groups": (
            len(term.levels) > 1 or term.loadings or term.free is not None
        ),
        "the term's or the residual's covariance is held, or has a structure": (
            moving.keys() - model.matrix_priors.keys()
        ),
        "the term's prior has several groups": any(
            len(alike.places) > 1 and alike.matrix == absorption.term for alike in moving.values()
        ),
        "residuals of one record are kept from covarying": (
            shares_a_record & ~_in_one_residual_block(model)
        ).any(),
    }
    build = partial(WithoutProgeny.of, planner, entries, usual)
    return Offer("rescale without the progeny", build, obstacles, absorption.term)


def _of_recorded_animals(planner: Planner, absorption: Absorption) -> tuple[np.ndarray, np.ndarray]:
    """The records that the term acts on, and each one's Mendelian variance, or 0 for no leaf."""
    term = planner.model.terms[absorption.term]
    variances = np.zeros(term.size)
    variances[absorption.leaves] = absorption.variances
    recorded = np.flatnonzero(planner.observed[list(term.traits)].any(axis=0))
    return recorded, variances[term.levels[0, recorded]]


def _in_one_residual_block(model: Model) -> np.ndarray:
    """Whether the residuals of each two traits may covary, (traits, traits)."""
    together = np.zeros((len(model.records),) * 2, bool)
    for block in model.blocks:
        if block.matrix >= len(model.terms):
            together[np.ix_(block.members, block.members)] = True
    return together
