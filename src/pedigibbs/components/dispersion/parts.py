"""The dispersion as a trait that no record has, and the residuals that it scales."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from pedigibbs.components.dispersion.updates import plan_dispersion
from pedigibbs.config import Trait
from pedigibbs.model.distributions import ResidualDistribution
from pedigibbs.model.family import Family, Latent, Moments
from pedigibbs.model.features import Feature
from pedigibbs.model.slots import Slots
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.registry import Keys


@pytree
class ScaledResiduals(ResidualDistribution):
    """The unknowns are the scales exp(−d / 2), which the updates of d keep up."""

    title: ClassVar[str] = "residuals with a dispersion"

    def first_unknowns(self, model: Any, rng: np.random.Generator | None) -> np.ndarray:
        return np.ones((len(model.pattern), Slots.of(model).width))

    def updates(self, planner: Any, label: str) -> list[Any]:
        return plan_dispersion(planner)

    def scales(self, unknowns: Array) -> Array:
        return unknowns


@pytree
class Dispersion(Family):
    """It has no records, so it is never simulated, weighed or checked on its own."""

    title: ClassVar[str] = "a dispersion"
    offered: ClassVar[bool] = False
    keys: ClassVar[Keys] = Keys(required=("part_of",))
    simulation_keys: ClassVar[Keys] = Keys(required=("part_of",))
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.INTEGRATION,
        Feature.COUPLING,
        Feature.ROBUST_RESIDUALS,
        Feature.RESIDUAL_CLASSES,
        Feature.FIXED_GROUPS,
    )
    has_records: ClassVar[bool] = False
    has_residual: ClassVar[bool] = False
    fixed_sd: ClassVar[float] = 3.0

    @staticmethod
    def from_first(values: np.ndarray) -> np.ndarray:
        return 0 * values

    @staticmethod
    def informative(values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values), bool)

    @staticmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        return values

    @classmethod
    def of(cls, values: np.ndarray, auxiliary: Any, guess: np.ndarray) -> Self:
        return cls()

    @classmethod
    def describe(cls, settings: Trait) -> str:
        return f"the log of the residual variance of {settings.part_of}"

    def residuals(self) -> ResidualDistribution:
        return ScaledResiduals()

    def spread_of_first(self, predictors: np.ndarray) -> np.ndarray:
        return np.exp(predictors / 2)

    def extremes(self) -> np.ndarray:
        return np.zeros(1, int)

    def simulate(self, latent: np.ndarray, parameters: Any, rng: Any) -> np.ndarray:
        return latent

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("a dispersion has no records")

    def weigh(self, latent: Latent, rng: Any) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("a dispersion has no records")

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: Any) -> Moments:
        raise NotImplementedError("a dispersion has no records")

    def statistics(self, values: np.ndarray, levels: Sequence[str]) -> dict[str, np.ndarray]:
        return {}
