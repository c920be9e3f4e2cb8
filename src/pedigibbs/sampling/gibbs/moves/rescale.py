"""The move of all terms' roots by the regression of the records on the standardized effects.

It frees a variance that its many effects would otherwise pin. Where `without_leaves.py` has
integrated the leaves out, the regression has their total covariance, and R follows the roots.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves import fields, without_leaves
from pedigibbs.sampling.gibbs.moves.regression import Regression, RegressionMove
from pedigibbs.sampling.gibbs.moves.regressors import Regressors
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap, free_entries
from pedigibbs.sampling.gibbs.moves.scales import Scaling
from pedigibbs.sampling.gibbs.moves.totals import Totals
from pedigibbs.sampling.gibbs.offers import TOO_MANY_GROUPS, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_MANY_RECORDS = 5
_FEWEST_COSTLY_RECORDS = 30_000
_PERIOD_AMONG_MANY_RECORDS = 5


@pytree
class Rescale(RegressionMove):
    """The move is made in one of every `period` rounds.

    Attributes:
        totals: How R follows, if the leaves are integrated out.
        of_exceptions: The regressors of the records whose covariance is not their total.
    """

    regressors: Regressors
    totals: Totals | None
    of_exceptions: Regressors | None
    entries: tuple[Entry, ...] = static()
    period: int = static()

    @staticmethod
    def of(planner: Planner, entries: tuple[Entry, ...]) -> "Rescale":
        """Plan it for some entries, which are in the order of their terms."""
        effects = [(entry.term, entry.row) for entry in entries]
        totals = of_exceptions = None
        if any(not offer.obstacle for offer in without_leaves.offers(planner)):
            totals = Totals.of(planner)
        if totals and (classes := totals.exceptions):
            of_exceptions = Regressors.of(planner, effects, classes.chunks, classes.pattern)
        period = _PERIOD_AMONG_MANY_RECORDS if _has_many_records_a_level(planner) else 1
        return Rescale(Regressors.of(planner, effects), totals, of_exceptions, entries, period)

    @property
    def name(self) -> str:
        return "rescale"

    def map(self, state: State, plan: Plan) -> RootMap:
        if self.totals is None:
            return RootMap(state, plan, self.entries)
        follow = partial(self.totals.holding, self.totals.total(state.covariances))
        return RootMap(state, plan, self.entries, follow=follow)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        first_key, second_key = jax.random.split(key)

        def move() -> tuple[State, Info]:
            roots = self.map(state, plan)
            moved, _, accepted = self.propose(first_key, roots, self.regression(roots))
            moved = plan.with_effects(moved, moved.effects)
            if self.totals and self.totals.bins:
                moved = self.totals.bins.confirmed(second_key, plan.slots, state, moved)
            return moved, Info(statistics={"acceptance_rate": accepted})

        if self.period == 1:
            return move()
        # A round without the move counts as one in which it passed.
        passed = Info(statistics={"acceptance_rate": jnp.ones((), state.residuals.dtype)})
        return lax.cond(state.rounds % self.period == 0, move, lambda: (state, passed))

    def regression(self, roots: RootMap) -> Regression:
        """The likelihood of a step in the roots."""
        state, totals, of_exceptions = roots.state, self.totals, self.of_exceptions
        total = totals.total(state.covariances) if totals else state.covariances[-1]
        regression = self.regressors.regression(roots, total)
        if totals is None or of_exceptions is None:
            return regression
        products = stored(of_exceptions.products(state, roots.plan, roots.standardized))
        width = roots.plan.slots.width

        def rest(step: Array, parameters: Parameters) -> Array:
            scatter = products[:, -width:, -width:]
            scatter += of_exceptions.change_in_scatter(roots.changes(step), products)
            return totals.log_ratio(scatter, total, parameters.covariances)

        return regression._replace(rest=rest)


def offers(planner: Planner) -> Iterator[Offer]:
    """One move for all terms."""
    entries: tuple[Entry, ...] = ()
    for term in range(len(planner.model.terms)):
        if (of_term := _gaining_entries(planner, term)) and planner.has_zero_mean(term):
            entries += of_term
        elif of_term:
            build = partial(Rescale.of, planner, of_term)
            yield Offer("rescale", build, {TOO_MANY_GROUPS: True}, term)
    if entries:
        yield Offer("rescale", partial(Rescale.of, planner, entries))


def _gaining_entries(planner: Planner, term: int) -> tuple[Entry, ...]:
    """A term's free entries, but for a lone variance that has a better move.

    That is the move without a field's effects, or the one with the latent values.
    """
    if fields.is_integrated_out(planner, term):
        return ()
    model = planner.model
    scalings = (Scaling.of(planner, trait) for trait in model.latent_traits)
    scaled = {effect for scaling in scalings for effect in scaling.effects}
    return tuple(
        entry
        for entry in free_entries(planner, term)
        if not ((term, entry.row) in scaled and model.lone_block(term, entry.row))
    )


def _has_many_records_a_level(planner: Planner) -> bool:
    """Whether the records tell each level's effects so well that this costly move adds little."""
    if planner.wide or planner.coupled or len(planner.model.pattern) < _FEWEST_COSTLY_RECORDS:
        return False
    return all(
        incidence.nnz >= _MANY_RECORDS * len(np.unique(incidence.indices))
        for incidences in planner.incidences
        for incidence in incidences
    )
