"""The move of all terms' roots by the regression of the records on the standardized effects.

It frees a variance that its many effects would otherwise pin.
"""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves import progeny
from pedigibbs.sampling.gibbs.moves.regression import RegressionMove
from pedigibbs.sampling.gibbs.moves.regressors import Regressors
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap, free_entries
from pedigibbs.sampling.gibbs.moves.scales import Scaling
from pedigibbs.sampling.gibbs.offers import TOO_MANY_GROUPS, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_TITLE = "rescale"
_MANY_RECORDS = 5
_FEWEST_COSTLY_RECORDS = 30_000
_PERIOD_AMONG_MANY_RECORDS = 5


@pytree
class Rescale(RegressionMove):
    """The move is made in one of every `period` rounds."""

    regressors: Regressors
    entries: tuple[Entry, ...] = static()
    period: int = static()

    @staticmethod
    def of(planner: Planner, entries: tuple[Entry, ...]) -> "Rescale":
        """Plan it for some entries, which are in the order of their terms."""
        regressors = Regressors.of(planner, [(entry.term, entry.row) for entry in entries])
        period = _PERIOD_AMONG_MANY_RECORDS if _has_many_records_a_level(planner) else 1
        return Rescale(regressors, entries, period)

    @property
    def name(self) -> str:
        return "rescale"

    def map(self, state: State, plan: Plan) -> RootMap:
        return RootMap(state, plan, self.entries)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        def move() -> tuple[State, Info]:
            roots = self.map(state, plan)
            regression = self.regressors.regression(roots, state.covariances[-1])
            moved, _, accepted = self.propose(key, roots, regression)
            info = Info(statistics={"acceptance_rate": accepted})
            return plan.with_effects(moved, moved.effects), info

        if self.period == 1:
            return move()
        # A round without the move counts as one in which it passed.
        passed = Info(statistics={"acceptance_rate": jnp.ones((), state.residuals.dtype)})
        return lax.cond(state.rounds % self.period == 0, move, lambda: (state, passed))


def offers(planner: Planner) -> Iterator[Offer]:
    """One move for all terms, with the progeny integrated out if they can be."""
    entries: tuple[Entry, ...] = ()
    for term in range(len(planner.model.terms)):
        if (of_term := _gaining_entries(planner, term)) and planner.has_zero_mean(term):
            entries += of_term
        elif of_term:
            yield Offer(
                _TITLE, partial(Rescale.of, planner, of_term), {TOO_MANY_GROUPS: True}, term
            )
    if not entries:
        return
    without_progeny = progeny.offer(planner, entries)
    if without_progeny:
        yield without_progeny
    if not without_progeny or without_progeny.obstacle:
        yield Offer(_TITLE, partial(Rescale.of, planner, entries))


def _gaining_entries(planner: Planner, term: int) -> tuple[Entry, ...]:
    """A term's free entries, but for a lone variance that moves with its latent values already."""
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
