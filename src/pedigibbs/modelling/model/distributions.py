"""What a distribution of effects and one of residuals offer. Each class is also the normal one."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pedigibbs.modelling.model.component import Component, Subject
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.reading.config import Prior, Residuals


@pytree
class EffectDistribution(Component):
    """The distribution of a term's effects given their covariance Σ, which here is N(0, Σ ⊗ K).

    A subclass is named as the `family` of the term's prior, and draws the effects itself.

    Attributes:
        is_of_markers: Whether it is a prior on each marker's effect. The term's effects are then
            independent of each other beforehand, and the covariance that they have is reported.
    """

    title: ClassVar[str] = "normal effects"
    is_of_markers: ClassVar[bool] = False

    @property
    def normal(self) -> bool:
        """Whether the effects are normal."""
        return type(self) is EffectDistribution

    @classmethod
    def from_table(cls, table: Prior, term: int, levels: int) -> "EffectDistribution":
        """Build the distribution from its table of priors, for a term with so many levels."""
        return cls()

    @classmethod
    def covariance_table(cls, table: Prior, key: tuple[str, ...]) -> Prior:
        """The table of the prior on Σ. `key` is where the config has `table`."""
        return table

    def on(self, relationship: Relationship) -> "EffectDistribution":
        """The distribution with what it needs to know of its term's levels."""
        return self

    def realised(self, relationship: Relationship, effects: Array, covariance: Array) -> Array:
        """The covariance to report of a draw, in a kernel."""
        return covariance

    def carried_forward(
        self, covariance_table: dict[str, Any], draws: Mapping[str, np.ndarray], subject: Subject
    ) -> dict[str, Any]:
        """The table of a prior like this run's posterior. `covariance_table` is that for Σ."""
        return covariance_table

    def scatter(
        self, relationship: Relationship, effects: Array, unknowns: Any
    ) -> tuple[Array, Array]:
        """S and n in the likelihood of Σ, which is |Σ|^(−n / 2) exp(−tr(Σ⁻¹S) / 2).

        If every effect is a block of its own, each may have its own n.
        """
        return relationship.scatter(effects), relationship.count

    def new_effects(
        self, traced: Mapping[str, np.ndarray], subject: Subject
    ) -> dict[str, np.ndarray]:
        """Draws of the effect of a new level, (chains, draws, copies), if it is not just normal."""
        return {}


class StandardLaw:
    """The standard normal distribution, on the host. A subclass is symmetric about 0 too."""

    normal: ClassVar[bool] = True

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return special.ndtr(values)

    def quantile(self, chances: np.ndarray) -> np.ndarray:
        """The value below which each of some `chances` lies."""
        return special.ndtri(chances)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return -(values**2 + np.log(2 * np.pi)) / 2

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.normal(size=shape)

    def given(self, earlier: np.ndarray) -> tuple["StandardLaw", np.ndarray | float]:
        """The law and the scale of a record's next whitened residual, given those on axis 1."""
        return self, 1.0


@pytree
class ResidualDistribution(Component):
    """The distribution of a record's residuals e, which here is N(0, R).

    In a subclass it is s ∘ e that is N(0, R), for some unknown `scales` s.
    """

    title: ClassVar[str] = "normal residuals"

    @property
    def normal(self) -> bool:
        """Whether the residuals are normal."""
        return type(self) is ResidualDistribution

    @classmethod
    def from_table(cls, table: Residuals) -> "ResidualDistribution":
        return cls()

    @classmethod
    def describe(cls, table: Residuals) -> str:
        """A sentence for the methods paragraph, if one is needed."""
        return ""

    def scales(self, unknowns: Any) -> Array | None:
        """The s that make s ∘ e normal, (records, slots or 1), or None if all are 1."""
        return None

    def law(self, traced: Mapping[str, np.ndarray]) -> StandardLaw:
        """The law of a residual over its scale in R, at the draws of some traced arrays."""
        return StandardLaw()
