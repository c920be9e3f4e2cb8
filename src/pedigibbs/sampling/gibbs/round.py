"""One round of the Gibbs kernel: the table of its updates, and running them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.draws import Choose, alone
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs import covariances, fixed_priors
from pedigibbs.sampling.gibbs.contract import Plan, Reduction, State, Update
from pedigibbs.sampling.gibbs.effects import update as effects
from pedigibbs.sampling.gibbs.latent import values as latent
from pedigibbs.sampling.gibbs.moves import (
    exchanges,
    fields,
    own_levels,
    recentre,
    rescale,
    structures,
    without_leaves,
)
from pedigibbs.sampling.gibbs.offers import BringsUpdates, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.gibbs.reductions import ancestors, sites
from pedigibbs.sampling.kernel import Info

RELAXATION = -0.9
WARMUP = 250


class Stage(NamedTuple):
    """One part of a Gibbs round.

    Attributes:
        offers: Lists the updates of this part that suit a model.
        interweave: Whether `sampler.interweave = false` leaves the part out.
    """

    offers: Callable[[Planner], Iterable[Offer]]
    interweave: bool = False


def _of_components(planner: Planner) -> Iterator[Offer]:
    for component in planner.model.components().values():
        if isinstance(component, BringsUpdates):
            yield from component.offers(planner)


ROUND = (
    Stage(latent.offers),
    Stage(own_levels.offer_stretches, interweave=True),
    Stage(fields.offers, interweave=True),
    Stage(recentre.offers, interweave=True),
    Stage(exchanges.offers, interweave=True),
    Stage(structures.offers, interweave=True),
    Stage(without_leaves.offers, interweave=True),
    Stage(rescale.offers, interweave=True),
    Stage(effects.offers),
    Stage(fixed_priors.offers),
    Stage(_of_components),
    Stage(fields.offers_given_effects),
    Stage(covariances.offers),
)


def list_offers(planner: Planner) -> list[Offer]:
    """Every update that suits some part of the model, in order, whether it gets it or not."""
    stages = (stage for stage in ROUND if planner.interweave or not stage.interweave)
    return [offer for stage in stages for offer in stage.offers(planner)]


def list_updates(planner: Planner) -> list[Update]:
    """The updates of a round, in order."""
    return [offer.build() for offer in list_offers(planner) if not offer.obstacle]


def prepare(
    model: Model,
    interweave: bool = True,
    *,
    wide: bool = False,
    adaptation: int = WARMUP,
    coupled: bool = False,
) -> Plan:
    """Plan the Gibbs kernel.

    Args:
        interweave: False gives the classic sampler.
        wide: Whether the plan should suit an accelerator.
        adaptation: The rounds during which step sizes adapt. Those must be discarded.
        coupled: Whether to leave out the moves that keep two chains from drawing together.
    """
    return _plan(Planner(model, interweave, wide, coupled), adaptation)


def reduce(
    whole: Planner, adaptation: int = WARMUP
) -> tuple[list[Offer[Reduction]], list[Reduction], Planner]:
    """Every reduction that suits a model, those that it gets, and the planner of what they leave.

    The classic sampler has none. Nor has a coupling, which could not tie their draws.
    """

    def plan_of_site(model: Model) -> Plan:
        return _plan(replace(whole, model=model), adaptation)

    model, offers, reductions = whole.model, [], []
    kinds = partial(sites.offers, prepare=plan_of_site), ancestors.offers
    for offers_of in kinds if whole.interweave and not whole.coupled else ():
        for offer in offers_of(model):
            offers.append(offer)
            if not offer.obstacle:
                reductions.append(offer.build())
                model = reductions[-1].reduced(model)
    return offers, reductions, replace(whole, model=model)


def _plan(whole: Planner, adaptation: int) -> Plan:
    _, reductions, planner = reduce(whole, adaptation)
    return Plan(
        model=whole.model,
        reductions=tuple(reductions),
        slots=planner.slots,
        design=planner.design(),
        group_shares=planner.group_shares,
        updates=tuple(list_updates(planner)),
        relaxation=np.float64(RELAXATION if whole.interweave else 0),
        adaptation=np.int32(adaptation),
        relaxed=whole.interweave and not whole.coupled,
    )


def step(key: Array, state: State, plan: Plan, choose: Choose = alone) -> tuple[State, Info]:
    """One round."""
    with jax.default_matmul_precision("highest"):
        state, info = _round(key, state, replace(plan, choose=choose))
        info = info.with_(Info.of_components(plan.model, state.unknowns, state.effects))
    return replace(state, rounds=state.rounds + 1), info


def _round(key: Array, state: State, plan: Plan) -> tuple[State, Info]:
    if plan.reductions:
        first, *others = plan.reductions
        left = replace(plan, model=first.reduced(plan.model), reductions=tuple(others))
        return first.around(key, state, left, _round)
    info = Info()
    for number, update in enumerate(plan.updates):
        with jax.named_scope(update.name):  # For a profiler.
            state, found = update(jax.random.fold_in(key, number), state, plan)
        info = info.with_(found)
    return state, info
