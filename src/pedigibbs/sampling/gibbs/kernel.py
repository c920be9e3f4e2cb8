"""The Gibbs kernel as the driver sees it."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.rounding import Ladder, Rounding
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs import round, starts
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.planner import Planner, measurements
from pedigibbs.sampling.kernel import Budget, Cost, Kernel, Options, Planned, typical
from pedigibbs.sampling.rounding import rounding_of
from pedigibbs.sampling.solvers.equations import Equations

_ROUNDS_FOR_ONE_EFFECT = 10
_ROUNDS_FOR_SEVERAL = 25
_ROUNDS_WITH_A_DENSE_BLOCK = 5
"""Where all animals are drawn at once, and each term has one effect."""
_EFFECTS_OF_A_LONG_ROUND = 30_000
_WARMUP_OF_DEAR_ROUNDS = 100
"""It grows like any other, if the chains have not left their starts by then."""
_ROUND_LENGTHS = Ladder(16, ratio=2**0.5)


class Gibbs(Kernel):
    """Takes every model, at any size."""

    name = "gibbs"
    rounds_per_draw = 12
    step = staticmethod(round.step)
    blank = staticmethod(starts.blank)
    start = staticmethod(starts.start)

    def cost(self, equations: Equations, options: Options, budget: Budget) -> Cost:
        model = equations.model
        rounds = options.effective_draws * _rounds_per_draw(model)
        operations = 60 + 60 * len(model.terms)
        sampling = options.processor.seconds(rounds, _round_seconds(model), operations)
        return Cost(_compile_seconds(model) + sampling)

    def prepare(self, model: Model, options: Options, groundwork: Any = None) -> Plan:
        """`groundwork` may be the plan of a model that differs only in its records' values."""
        if groundwork is not None:
            return replace(groundwork, model=model).with_records(
                measurements(model, groundwork.slots)
            )
        alone = _WARMUP_OF_DEAR_ROUNDS if model.has_dear_rounds else round.WARMUP
        return round.prepare(
            model,
            options.interweave,
            wide=options.processor.wide,
            adaptation=options.adaptation(alone),
            coupled=options.coupled,
        )

    def moves(self, model: Model, options: Options) -> list[Planned]:
        whole = Planner(model, options.interweave, options.processor.wide, options.coupled)
        of_reductions, _, planner = round.reduce(whole)
        offers = [*of_reductions, *round.list_offers(planner)]
        return [Planned(offer.title, offer.term, offer.trait, offer.obstacle) for offer in offers]

    def rounding(self, plan: Plan) -> Rounding | None:
        return rounding_of(plan, _ROUND_LENGTHS)

    def first_warmup(self, plan: Plan) -> int:
        return int(plan.adaptation)

    def pool(self, states: State) -> State:
        return replace(states, tuning=typical(states.tuning))

    def has_many_short_loops(self, model: Model) -> bool:
        return model.size < _EFFECTS_OF_A_LONG_ROUND

    def gains_by_vmap(self, model: Model) -> bool:
        plain = (
            term.distribution.normal and not term.relationship.has_parts for term in model.terms
        )
        return all(plain)

    def hidden(self, chain: State) -> list[Array]:
        return jax.tree.leaves(chain.unknowns)

    def adaptation(self, plan: Plan) -> int:
        return round.WARMUP

    def frozen(self, plan: Plan, states: State, adapted: State) -> tuple[Plan, State]:
        tuning = typical(adapted.tuning, like=states.tuning)
        return replace(plan, adaptation=np.int32(0)), replace(states, tuning=tuning)

    def when_coupled(self, plan: Plan, states: State) -> list[str]:
        chain = jax.tree.map(lambda leaf: leaf[0], states)
        first = plan.first_tuning(chain.unknowns)
        shortened = jax.tree.map(lambda *steps: np.less(*steps).any(), chain.tuning, first)
        changes = {
            "latent values were not over-relaxed": plan.model.latent_traits and plan.relaxation,
            "step sizes were held at those of a pilot run": jax.tree.reduce(max, shortened, False),
        }
        return [change for change, made in changes.items() if made]

    def describe(self, proposal: str | None) -> str:
        return "Gibbs sampling"


def _compile_seconds(model: Model) -> float:
    terms = sum(
        (3 if term.relationship.related else 1) * (0.4 + 0.25 * len(term.traits))
        for term in model.terms
    )
    return 3.0 + len(model.records) + terms


def _round_seconds(model: Model) -> float:
    levels = sum(
        term.size * (20 + 14 * len(term.traits) + 2 * len(term.traits) ** 2) for term in model.terms
    )
    dense = sum(
        len(term.relationship.dense_levels) ** 2 * (3 + len(term.traits) / 2)
        for term in model.terms
    )
    return 8e-5 + 1e-9 * (levels + dense + model.records.size * (15 if model.complete else 60))


def _rounds_per_draw(model: Model) -> float:
    """Animals without records slow the chain, as do more parameters and effects that compete."""
    animals = max((term.size for term in model.terms), default=0)
    has_one_effect = sum(len(term.traits) for term in model.terms) == 1
    least = _ROUNDS_FOR_ONE_EFFECT if has_one_effect else _ROUNDS_FOR_SEVERAL
    is_dense = any(len(term.relationship.dense_levels) == animals for term in model.terms)
    if is_dense and all(len(term.traits) == 1 for term in model.terms):
        least = _ROUNDS_WITH_A_DENSE_BLOCK
    return least * max(1.0, animals / len(model.pattern)) * (1 + model.dimension / 20)
