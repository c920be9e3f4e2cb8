"""The dispersion as a second predictor, and the residuals that it scales."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from pedigibbs.modelling.components.dispersion import updates
from pedigibbs.modelling.model.component import ModelShape
from pedigibbs.modelling.model.distributions import ResidualDistribution
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.predictor import SecondPredictor
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.registry import Keys
from pedigibbs.sampling.gibbs.offers import BringsUpdates, Offer
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class ScaledResiduals(ResidualDistribution, BringsUpdates):
    """Residuals with a dispersion d. The unknowns are their scales, exp(−d / 2)."""

    title: ClassVar[str] = "residuals with a dispersion"

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> np.ndarray:
        assert isinstance(model, Model)  # The slots depend on all of it.
        return np.ones((len(model.pattern), Slots.of(model).width))

    def offers(self, planner: Planner) -> Iterator[Offer]:
        return updates.offers(planner)

    def scales(self, unknowns: Array) -> Array:
        return unknowns


@pytree
class Dispersion(SecondPredictor):
    """The predictor of a log residual variance. It has no records, latent values or residuals."""

    title: ClassVar[str] = "a dispersion"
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
    fixed_sd: ClassVar[float] = 3.0

    @staticmethod
    def from_first(values: np.ndarray) -> np.ndarray:
        return 0 * values

    @staticmethod
    def informative(values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values), bool)

    @classmethod
    def describe(cls, settings: Trait) -> str:
        return f"the log of the residual variance of {settings.part_of}"

    def residuals(self) -> ResidualDistribution:
        return ScaledResiduals()

    def spread_of_first(self, predictors: np.ndarray) -> np.ndarray:
        return np.exp(predictors / 2)
