"""What a linear predictor offers. Each has fixed effects, and rows in the covariance matrices.

Most traits have one predictor, which is their `Family`. Some have a `SecondPredictor` too, such as
a dispersion or a zero part, which acts on the records of the first.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pedigibbs.modelling.model.component import Component
from pedigibbs.modelling.model.distributions import ResidualDistribution
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.registry import Keys


class Second(NamedTuple):
    """A second predictor that a family may have, or `always` has.

    `key` is that of its terms in a trait's table, and `family` is its registered name.
    """

    key: str
    family: str
    always: bool


class Predictor(Component):
    """What configs and models need to know of every predictor.

    Attributes:
        column_key: The key of a trait's table that names a numeric column of auxiliary values.
        simulation_keys: What it takes in a trait's table of a simulation.
        continuous: Whether its records are measurements, in the units of the latent values.
        categorical: Whether they are classes. The latent residual variance is then held at 1.
        most_classes: How many classes there can be, if that is known before any is read.
        has_records: Whether it has records that can be seen.
        fixed_sd: The standard deviation of the prior on its fixed effects, where that is not flat.
        held_residual: The latent residual variance by default, if the family's own parameters would
            be confounded with a free one.
    """

    column_key: ClassVar[str | None] = None
    simulation_keys: ClassVar[Keys] = Keys()
    continuous: ClassVar[bool] = False
    categorical: ClassVar[bool] = False
    most_classes: ClassVar[int | None] = None
    has_records: ClassVar[bool] = True
    second: ClassVar[Second | None] = None
    fixed_sd: ClassVar[float] = 10.0
    held_residual: ClassVar[float | None] = None

    @staticmethod
    def informative(values: np.ndarray) -> np.ndarray:
        """False for each record that says nothing of its latent value, and so counts as missing."""
        return np.ones(len(values), bool)

    @classmethod
    def describe(cls, settings: Trait) -> str:
        """How a trait was analysed, to follow the word "as" in the methods paragraph."""
        return cls.title

    @classmethod
    def for_simulation(cls, settings: SimulatedTrait, count: int) -> Self:
        """An instance that serves to simulate so many records."""
        return cls()

    @classmethod
    def analysis_keys(cls, name: str, settings: SimulatedTrait) -> dict[str, Any]:
        """The keys that analyse a simulated trait. A text is the name of an auxiliary column."""
        return {}

    def scale_noise(self) -> float | None:
        """If the records cannot fix the latent scale, the variance that the link adds."""
        return None


class SecondPredictor(Predictor):
    """A further predictor of a trait. If it has latent values of its own, it is a `Family` too.

    Attributes:
        part_levels: The names of its classes, if it has any.
    """

    offered: ClassVar[bool] = False
    part_levels: ClassVar[Sequence[str]] = ()

    @staticmethod
    @abstractmethod
    def from_first(values: np.ndarray) -> np.ndarray:
        """Derive this predictor's records from the `values` of the trait that it is part of."""

    def residuals(self) -> ResidualDistribution | None:
        """The distribution that it gives the model's residuals, if it gives one."""
        return None

    def spread_of_first(self, predictors: np.ndarray) -> np.ndarray | float:
        """The factor by which these `predictors` multiply the residuals of the first predictor."""
        return 1.0

    def acted_on(self, records: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """A trait's simulated `records`, changed by this predictor's `latent` values."""
        return records


class Partner(NamedTuple):
    """A trait's first predictor as its second sees it, or the reverse, with any latent `values`."""

    family: Predictor
    predictors: Array
    values: Array | None = None
