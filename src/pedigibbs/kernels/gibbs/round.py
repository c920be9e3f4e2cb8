"""One round of the Gibbs kernel: which updates it has, and running them."""

from dataclasses import replace

import jax
import numpy as np

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.covariances import Covariances, plan_relationships
from pedigibbs.kernels.gibbs.effects import AllEffects
from pedigibbs.kernels.gibbs.exchanges import plan_exchanges
from pedigibbs.kernels.gibbs.fields import plan_fields
from pedigibbs.kernels.gibbs.fixed_priors import Spreads
from pedigibbs.kernels.gibbs.latent import LatentValues
from pedigibbs.kernels.gibbs.latent_paths import plan_latent_paths
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.progeny import WithoutProgeny
from pedigibbs.kernels.gibbs.recentre import plan_recentring
from pedigibbs.kernels.gibbs.rescale import plan_rescaling
from pedigibbs.kernels.gibbs.scales import Scaling
from pedigibbs.kernels.gibbs.stretch import Stretch
from pedigibbs.kernels.gibbs.structures import plan_structures
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.model import Model
from pedigibbs.numerics.draws import Choose, alone
from pedigibbs.numerics.trees import Array

RELAXATION = -0.9
WARMUP = 250


def list_updates(planner: Planner) -> list[Update]:
    """The updates of a round, in order. The classic sampler lacks those that interweave."""
    model = planner.model
    scalings = [Scaling.of(planner, trait) for trait in model.latent_traits]
    paths = plan_latent_paths(planner, scalings)
    updates: list[Update] = [*(paths or (LatentValues.of(planner, own) for own in scalings))]
    if planner.interweave:
        updates += filter(None, (Stretch.of(planner, scaling) for scaling in scalings))
        updates += plan_fields(planner)
        updates += plan_recentring(planner)
        updates += plan_exchanges(planner)
        updates += plan_structures(planner)
        updates += plan_rescaling(planner, {pair for own in scalings for pair in own.effects})
    if planner.progeny_variance:
        updates.append(WithoutProgeny.of(planner, updates.pop()))
    updates.append(AllEffects.of(planner))
    updates += [Spreads(trait) for trait, own in enumerate(model.fixed) if own.learned_factors]
    for label, component in model.components().items():
        updates += component.updates(planner, label)
    updates += plan_relationships(planner)
    updates.append(Covariances.of(planner))
    return updates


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
