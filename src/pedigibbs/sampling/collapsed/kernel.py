"""The collapsed kernel as the driver sees it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.rounding import Rounding
from pedigibbs.numerics.trees import Array, from_named_leaves, named_leaves
from pedigibbs.sampling.collapsed import round, tuning
from pedigibbs.sampling.kernel import Budget, Cost, Kernel, Options, typical
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.marginal import marginalise
from pedigibbs.sampling.solvers.ordering import order_equations
from pedigibbs.sampling.solvers.rounding import rounding_of

_FACTORISATIONS_PER_NUTS_DRAW = 30
_INDEPENDENT_WARMUP, _LEAST_MOVES = 20, 4
_FITTED_PROPOSALS = (
    "Metropolis-Hastings (with a fitted proposal, over-relaxed on four steps in five)"
)


class Collapsed(Kernel):
    """The kernel that integrates out the effects, for Gaussian models that can be factored."""

    name = "collapsed"
    rounds_per_draw = 1.25
    needs = (Feature.INTEGRATION, Feature.FACTORING)
    conflicts = (Feature.SINGLE_PRECISION,)
    step = staticmethod(round.step)
    blank = staticmethod(round.blank)
    start = staticmethod(round.start)

    def cost(self, equations: Equations, options: Options, budget: Budget) -> Cost:
        model = equations.model
        wanted = options.effective_draws
        size = model.dimension
        # Many positions of a structure give one matrix, and no flow follows them all.
        has_a_structure = bool(model.structures)
        if has_a_structure or size > tuning.MOST_INDEPENDENT_DIMENSIONS:
            compilation = 16.0
            factorisations = (wanted + 300) * _FACTORISATIONS_PER_NUTS_DRAW
        else:
            compilation = 5.0 + len(model.priors) / 4 + size / 8
            # With many dimensions the flow often fails, and NUTS takes over.
            a_draw = min(1.4 + (size / 14) ** 2 + (size / 12) ** 6, _FACTORISATIONS_PER_NUTS_DRAW)
            factorisations = wanted * a_draw + (2 + size / 10) * tuning.pilot_size(size) + 40 * size
        widest = max((len(term.traits) for term in model.terms), default=1)
        besides = 2e-4 + 5e-8 * (model.size + model.records.size) * widest
        processor = options.processor
        allowed = (budget.seconds - compilation) * processor.cores / factorisations - besides
        order = order_equations(equations, max(allowed, 0), budget.memory, processor.wide)
        sampling = processor.seconds(
            factorisations, order.seconds + besides, 100 + 12 * len(order.levels)
        )
        return Cost(compilation + sampling, order.memory, order)

    def prepare(self, model: Model, options: Options, groundwork: Any = None) -> round.Plan:
        order = groundwork or order_equations(Equations.of(model), wide=options.processor.wide)
        plan = tuning.untuned(marginalise(model, order))
        return replace(plan, relaxed_share=np.float64(0)) if options.coupled else plan

    def rounding(self, plan: round.Plan) -> Rounding | None:
        return rounding_of(plan.marginal)

    def tune(
        self, plan: round.Plan, centre: Covariances, options: Options
    ) -> dict[str, np.ndarray]:
        # Two chains of NUTS never meet exactly, so a coupling studies the independent proposals.
        plan = tuning.tune(plan, centre, options.seed, nuts=False if options.coupled else None)
        adaptation = np.int32(options.adaptation(int(plan.adaptation)))
        return named_leaves(
            {"tuned": {"proposal": plan.proposal, "nuts": plan.nuts, "adaptation": adaptation}}
        )

    def adopt(self, plan: round.Plan, tuned: Mapping[str, np.ndarray]) -> round.Plan:
        proposal = from_named_leaves(plan.proposal, dict(tuned), "tuned/proposal")
        return replace(
            plan,
            proposal=proposal,
            nuts=bool(tuned["tuned/nuts"]),
            adaptation=tuned["tuned/adaptation"],
        )

    def first_warmup(self, plan: round.Plan) -> int:
        return int(plan.adaptation) if plan.nuts else _INDEPENDENT_WARMUP

    def is_warm(self, trace: Mapping[str, np.ndarray], agree: Callable[[], bool]) -> bool:
        """Every chain must have moved, since a far start can stick."""
        return bool(trace["statistics/acceptance_rate"].sum(axis=1).min() >= _LEAST_MOVES)

    def pool(self, states: round.State) -> round.State:
        return replace(states, step_size=typical(states.step_size))

    def hidden(self, chain: round.State) -> list[Array]:
        return [chain.position]

    def when_coupled(self, plan: round.Plan, states: round.State) -> list[str]:
        return ["every proposal was independent, where a fit over-relaxes most or uses NUTS"]

    def proposal(self, plan: round.Plan) -> str:
        return "nuts" if plan.nuts else "independent"

    def describe(self, proposal: str | None) -> str:
        how = "the No-U-Turn sampler" if proposal == "nuts" else _FITTED_PROPOSALS
        return f"{how} on the covariances, with all effects integrated out and then drawn exactly"
