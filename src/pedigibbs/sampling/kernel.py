"""The contract between a kernel and the driver, which never asks which kernel it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from pedigibbs.machine.processors import Processor
from pedigibbs.modelling.model.blocks import Covariances, Packed
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Effects, Model, label
from pedigibbs.numerics.rounding import Rounding
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.solver import Solver

_ADAPTATION_IN_A_POOL = 0.4
"""The share of the rounds of adaptation that chains need if they pool what they learn."""


@pytree
class Info:
    """By-products of one step, or of one of its updates.

    Attributes:
        expected: The conditional means of the effects, whose average is the Rao-Blackwell estimate.
        scatters: The sums of squares and products behind each covariance matrix.
        statistics: Diagnostics of the step, such as whether a proposal was accepted.
        traced, averaged: What the components give under those names, as "label/name".
    """

    expected: Effects | None = None
    scatters: Packed | None = None
    statistics: dict[str, Array] = field(default_factory=dict)
    traced: dict[str, Array] = field(default_factory=dict)
    averaged: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of_components(model: Model, unknowns: Mapping[str, Any], effects: Effects) -> "Info":
        """What is kept of the components' unknowns."""
        traced: dict[str, Array] = {}
        averaged: dict[str, Array] = {}
        components = model.components()
        for name, state in unknowns.items():
            traced |= {
                f"{name}/{key}": value for key, value in components[name].traced(state).items()
            }
            averaged |= {
                f"{name}/{key}": value for key, value in components[name].averaged(state).items()
            }
        for trait, family in model.latent_families.items():
            if not family.continuous:
                predictors = model.fixed[trait].times(effects.fixed[trait]) + family.offsets()
                seen = model.with_every_predictor().observed[trait]
                traced[f"{label('fixed', trait)}/mean_square"] = seen @ predictors**2 / seen.sum()
        return Info(traced=traced, averaged=averaged)

    def with_(self, later: "Info") -> "Info":
        """Add the by-products of a later update."""
        return Info(
            self.expected if later.expected is None else later.expected,
            self.scatters if later.scatters is None else later.scatters,
            self.statistics | later.statistics,
            self.traced | later.traced,
            self.averaged | later.averaged,
        )


@dataclass(frozen=True)
class Options:
    """The part of a config that kernels read.

    Attributes:
        effective_draws: About how many the run will need.
        coupled: Whether pairs of chains have to be able to meet exactly.
        pooled: Whether there are many chains, which will share their tuning.
        processor: What the plan is made for.
    """

    seed: int = 1
    warmup: int | None = None
    interweave: bool = True
    precision: str = "float64"
    effective_draws: float = 600
    coupled: bool = False
    pooled: bool = False
    processor: Processor = field(default_factory=Processor)

    def adaptation(self, alone: int) -> int:
        """The rounds during which steps adapt, for a kernel whose chains need so many `alone`."""
        if self.warmup is not None:
            return self.warmup
        return round(_ADAPTATION_IN_A_POOL * alone) if self.pooled else alone


@dataclass(frozen=True)
class Budget:
    """The workers that run chains, the bytes that each may use, and the time of a rival kernel."""

    workers: int = 1
    memory: float = np.inf
    seconds: float = np.inf


@dataclass(frozen=True)
class Cost:
    """A prediction from sizes alone: the seconds to finish, and a worker's bytes beyond the model.

    `groundwork` is whatever was worked out on the way, for `prepare` to use again.
    """

    seconds: float
    memory: float = 0
    groundwork: Any = None


class Planned(NamedTuple):
    """An update that suits a `term`, a `trait` or the whole model, and any `obstacle` to it."""

    title: str
    term: int | None
    trait: int | None
    obstacle: str


def typical(learned: Any, like: Any = None) -> Any:
    """The median over chains of some tuning, for as many chains as it has, or as `like` has."""

    def median(values: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.median(values, axis=0), target.shape).astype(target.dtype)

    return jax.tree.map(median, learned, learned if like is None else like)


class Kernel(ABC):
    """A pure transition on a model's posterior, with all that a driver needs to know of it.

    A plan is a pytree with the attribute `model`. A state is a pytree with `effects` and packed
    `covariances`.

    Attributes:
        rounds_per_draw: The fewest rounds that an effective draw is likely to take.
        harmless_divergences: The share of diverging draws that needs no warning.
        gains_by_optimising: Whether its loops run faster on a CPU for being compiled with care.
        needs: What it does with a model, which a component may refuse.
        conflicts: What it cannot go with.
        step: `step(key, state, plan, choose)` gives one chain's next state and an `Info`.
        blank: `blank(plan, centre)` gives one chain's state, with the right shapes and at no cost.
        start: `start(plan, centre, chains, seed, dispersed)` gives states, chains first. Unless
            they are `dispersed`, all have the covariances `centre`.
    """

    name: ClassVar[str]
    rounds_per_draw: ClassVar[float]
    harmless_divergences: ClassVar[float] = 0
    gains_by_optimising: ClassVar[bool] = True
    needs: ClassVar[tuple[Feature, ...]] = ()
    conflicts: ClassVar[tuple[Feature, ...]] = ()
    step: Callable[..., tuple[Any, Info]]
    blank: Callable[[Any, Covariances], Any]
    start: Callable[..., Any]

    @abstractmethod
    def cost(self, equations: Equations, options: Options, budget: Budget) -> Cost:
        """What a run would cost. It may raise `TooCostly` once that is known to pass the budget."""

    @abstractmethod
    def prepare(self, model: Model, options: Options, groundwork: Any = None) -> Any:
        """The plan, worked out once on the host. It has its final shapes, but is not yet tuned."""

    @abstractmethod
    def first_warmup(self, plan: Any) -> int:
        """The rounds after which `is_warm` is first asked."""

    @abstractmethod
    def describe(self, proposal: str | None) -> str:
        """What a run with some `proposal` did, to follow "chains of" in the methods paragraph."""

    def features(self, model: Model) -> set[Feature]:
        """The features among its `conflicts` that a model has."""
        return set()

    def refusal(self, model: Model, options: Options) -> str | None:
        """Why the kernel cannot take a model, if it cannot."""
        present = self.features(model)
        present |= {Feature.SINGLE_PRECISION} if options.precision == "float32" else set()
        present |= {Feature.COUPLING} if options.coupled else set()
        reasons = (
            f"it cannot go with {feature.value}" for feature in self.conflicts if feature in present
        )
        return model.refusal(self.needs) or next(reasons, None)

    def moves(self, model: Model, options: Options) -> list[Planned]:
        """The updates of a round, if they depend on the model, with those that it just misses."""
        return []

    def rounding(self, plan: Any) -> Rounding | None:
        """How a plan's shapes are rounded, if padding costs it far less than compiling does."""
        return None

    def tune(self, plan: Any, centre: Covariances, options: Options) -> dict[str, np.ndarray]:
        """Learn from the posterior before draws are kept. Gives a checkpoint's "tuned/…" arrays."""
        return {}

    def adopt(self, plan: Any, tuned: Mapping[str, np.ndarray]) -> Any:
        """The plan with what `tune` gave, in this process or an earlier one."""
        return plan

    def is_warm(self, trace: Mapping[str, np.ndarray], agree: Callable[[], bool]) -> bool:
        """Whether the chains have left their starts. `agree()` judges that by R-hat."""
        return agree()

    def pool(self, states: Any) -> Any:
        """The states of all chains, with one tuning in place of what each has learned."""
        return states

    def has_many_short_loops(self, model: Model) -> bool:
        """Whether a round is hundreds of loops that take longer to compile than to run."""
        return False

    def gains_by_vmap(self, model: Model) -> bool:
        """Whether a few chains run faster on a CPU in one call than in turn."""
        return False

    def hidden(self, chain: Any) -> list[Array]:
        """What two chains must share, beside covariances and effects, to have met."""
        return []

    def adaptation(self, plan: Any) -> int:
        """The rounds during which each chain of a coupled plan would adapt its own steps."""
        return 0

    def frozen(self, plan: Any, states: Any, adapted: Any) -> tuple[Any, Any]:
        """A plan that does not adapt, and `states` that take the steps of some `adapted` ones."""
        return plan, states

    def when_coupled(self, plan: Any, states: Any) -> list[str]:
        """How the moves of a coupled plan, from its `frozen` states, differ from those of a fit."""
        return []

    def proposal(self, plan: Any) -> str | None:
        """The name of the proposal, for `run.json`."""
        return None

    def solver(self, plan: Any, term: int) -> Solver | None:
        """A solver for a term's error variances, if a plan without padding has paid for one."""
        return None
