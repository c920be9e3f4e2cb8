"""One round of the Gibbs kernel: the table of its updates, and running them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.draws import Choose, alone
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs import covariances, fixed_priors
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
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
    planner = Planner(model, interweave, wide, coupled)
    return Plan(
        model=model,
        slots=planner.slots,
        design=planner.design(),
        group_shares=planner.group_shares,
        updates=tuple(list_updates(planner)),
        relaxation=np.float64(RELAXATION if interweave else 0),
        adaptation=np.int32(adaptation),
        relaxed=interweave and not coupled,
    )


def step(key: Array, state: State, plan: Plan, choose: Choose = alone) -> tuple[State, Info]:
    """One round."""
    plan = replace(plan, choose=choose)
    info = Info()
    with jax.default_matmul_precision("highest"):
        for number, update in enumerate(plan.updates):
            with jax.named_scope(update.name):  # For a profiler.
                state, found = update(jax.random.fold_in(key, number), state, plan)
            info = info.with_(found)
        info = info.with_(Info.of_components(plan.model, state.unknowns, state.effects))
    return replace(state, rounds=state.rounds + 1), info
