"""The rotated kernel as the driver sees it."""

from dataclasses import replace
from typing import Any

from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.elimination import TooCostly
from pedigibbs.numerics.rounding import Ladder, Rounding
from pedigibbs.sampling.kernel import Budget, Cost, Kernel, Options, typical
from pedigibbs.sampling.rotated import round
from pedigibbs.sampling.rounding import rounding_of
from pedigibbs.sampling.solvers.eigenvectors import Eigenvectors
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.rotation import obstacles, related_term

_ROUND_LENGTHS = Ladder(16, ratio=1.25)
"""They lie close together, since the cost of a round grows with their square."""


class Rotated(Kernel):
    """Takes Gaussian models with one related term, on up to some thousands of animals."""

    name = "rotated"
    rounds_per_draw = 1.5
    harmless_divergences = 0.02
    """Where a variance nears zero a few paths diverge, and `rescaling.py` moves in their stead."""
    gains_by_optimising = False
    """Its time goes to dense products, which are library calls."""
    needs = (Feature.INTEGRATION, Feature.FACTORING)
    conflicts = (
        Feature.SINGLE_PRECISION,
        Feature.COUPLING,
        Feature.NOT_ONE_RELATED_TERM,
        Feature.RESIDUAL_CLASSES,
        Feature.FIXED_GROUPS,
        Feature.SEVERAL_ANIMALS,
        Feature.SAMPLED_RELATIONSHIPS,
        Feature.STRUCTURES,
    )
    step = staticmethod(round.step)
    blank = staticmethod(round.blank)
    start = staticmethod(round.start)

    def features(self, model: Model) -> set[Feature]:
        structured = bool(model.structures)
        return obstacles(model) | ({Feature.STRUCTURES} if structured else set())

    def cost(self, equations: Equations, options: Options, budget: Budget) -> Cost:
        model, (traits, records) = equations.model, equations.model.records.shape
        related = model.terms[related_term(model)]
        levels, imputations = related.size, 0 if model.complete else round.IMPUTATIONS
        columns = model.free_effects().sum() - levels * len(related.traits) + traits
        preparation = 3e-10 * records**3 + 5e-11 * levels**3 + 4e-8 * levels**2
        gradients = (4 + 2 * traits) * (
            3e-5 + 1e-6 * traits**2 + 4e-10 * records * traits * (20 + traits)
        )
        products = (levels**2 + 2 * imputations * records**2) * (6e-10 + 1e-10 * traits)
        others = (
            records * columns * (5e-11 * columns + 2e-9 * (traits + imputations))
            + 1e-11 * columns**3
        )
        rounds = (
            options.effective_draws
            * (1.5 + traits / 3)
            * (1 + imputations / 4)
            * (1 + 4 * (len(model.terms) - 1))
        )
        sampling = options.processor.seconds(
            rounds + 4 * round.WARMUP, 1e-4 + gradients + products + others, 100 * (6 + 2 * traits)
        )
        shared_values = 4 * records**2 + 3 * levels**2
        chain_values = 3 * columns * (columns + traits * records)
        memory = 8 * (shared_values / budget.workers + chain_values)
        cost = Cost(preparation + 4 + len(model.terms) / 2 + imputations / 4 + sampling, memory)
        if memory > budget.memory:
            raise TooCostly(cost.seconds, memory)
        return cost

    def prepare(self, model: Model, options: Options, groundwork: Any = None) -> round.Plan:
        return round.prepare(model, options.adaptation(round.WARMUP), options.processor.wide)

    def rounding(self, plan: round.Plan) -> Rounding | None:
        return rounding_of(plan, _ROUND_LENGTHS)

    def first_warmup(self, plan: round.Plan) -> int:
        return int(plan.adaptation)

    def pool(self, states: round.State) -> round.State:
        return replace(states, tuning=typical(states.tuning))

    def gains_by_vmap(self, model: Model) -> bool:
        return True

    def proposal(self, plan: round.Plan) -> str:
        return "hamiltonian"

    def describe(self, proposal: str | None) -> str:
        return "Hamiltonian Monte Carlo on the covariances, with the related effects integrated out"

    def solver(self, plan: round.Plan, term: int) -> Eigenvectors | None:
        if plan.rotation.term != term:
            return None
        return Eigenvectors(plan.model, lambda: plan.rotation)
