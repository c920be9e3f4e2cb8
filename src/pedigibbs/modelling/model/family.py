"""What a family offers: how a record follows from its latent value.

One class serves sampling, simulation, the checks of fit, K-fold scores and the methods paragraph.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pedigibbs.modelling.model.distributions import StandardLaw
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.predictor import Partner, Predictor
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.reading.inputs.tables import Table


@dataclass(frozen=True)
class TraitColumns:
    """A trait as it was read.

    Attributes:
        values: The records, or their class numbers from 0, with NaN where they are missing.
        levels: The names of any classes.
        numbers: The numeric columns that the model reads, by name.
        notes: What the user should know is appended here.
    """

    name: str
    settings: Trait
    table: Table
    values: np.ndarray
    levels: Sequence[str]
    numbers: Mapping[str, np.ndarray]
    notes: list[str]


class Latent(NamedTuple):
    """Latent values before their records are seen: `mean` + `scale` × a draw from `law`.

    Records are on the last axis. The family's own `parameters` are on their last axis.
    """

    mean: np.ndarray
    scale: np.ndarray
    law: StandardLaw
    parameters: np.ndarray


class Moments(NamedTuple):
    """E[record], E[record²], and the slope of E[record] on the mean of a normal latent value."""

    mean: np.ndarray
    square: np.ndarray
    slope: np.ndarray


class CheckedFamily(ABC):
    """What the checks of fit, the scores of folds and the observed scale ask of a family."""

    @abstractmethod
    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        """P(a new record ≤ this one) and P(a new record ≥ this one), for each record."""

    @abstractmethod
    def weigh(self, latent: Latent, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A log weight for each record, and a standardized latent value that goes with it.

        The weight's expectation is the record's probability, or its density.
        """

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        """The moments of each record, over a latent value that is N(mean, variance)."""

    def moments_at(self, latent: np.ndarray) -> Moments:
        """The moments of each record at known latent values, for a family without parameters."""
        return self.moments(latent, np.zeros(1), np.zeros(0))

    @abstractmethod
    def statistics(self, values: np.ndarray, levels: Sequence[str]) -> dict[str, np.ndarray]:
        """What a check of fit compares between rows of real and of simulated records."""

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Convert records to the numbers whose mean and range `check` prints."""
        return values


class Family(Predictor, CheckedFamily):
    """How records follow from latent values. It holds one trait's in `per_record` fields.

    A missing record is 0. The *auxiliary* values are one more number for each record, such as its
    trials. Every method of this class runs on the host, in the model's units.

    Attributes:
        centred: Whether the model may take a mean off the latent values.
    """

    centred: ClassVar[bool] = False

    @classmethod
    def read_auxiliary(cls, columns: TraitColumns) -> np.ndarray | None:
        """The auxiliary values, with NaN where the trait is missing."""
        column = cls.column_key and getattr(columns.settings, cls.column_key, None)
        if not column:
            return None
        return np.where(np.isfinite(columns.values), columns.numbers[column], np.nan)

    @staticmethod
    def faults(values: np.ndarray, auxiliary: Any) -> Iterator[tuple[np.ndarray, str]]:
        """Masks of the records that cannot be, each with the reason."""
        yield from ()

    @staticmethod
    @abstractmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        """A latent value for each record, from that record alone."""

    @classmethod
    @abstractmethod
    def of(cls, values: np.ndarray, auxiliary: Any, guess: np.ndarray) -> "Family":
        """The family of some records, given their `guess` in the model's units."""

    @classmethod
    def for_simulation(cls, settings: SimulatedTrait, count: int) -> Self:
        zeros = np.zeros(count)
        return cls.of(zeros, None, cls.guess(zeros, None))  # type: ignore[return-value]

    @abstractmethod
    def extremes(self) -> np.ndarray:
        """−1 for a record that is likelier the lower its latent value, 1 for the higher, else 0."""

    def given(self, partner: Partner) -> Self:
        """The family with what it needs to know of its partner. It is also called in a kernel."""
        return self

    def exact(self) -> np.ndarray:
        """A mask of the records that have a density. The others have a probability."""
        return self.continuous & (self.extremes() == 0)

    def offsets(self) -> Array:
        """What is known to be added to each latent value, such as the log of an exposure.

        It is also called in a kernel.
        """
        return 0.0

    def first_parameters(self) -> np.ndarray:
        """The family's own parameters, such as thresholds, at values that agree with `guess`."""
        return np.zeros(0)

    @abstractmethod
    def simulate(
        self, latent: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New records, given their latent values."""

    def as_recorded(
        self, drawn: np.ndarray, real: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """New values as the `real` ones were recorded, with any columns that change, by key."""
        return drawn, {}

    def overdispersion(self, parameters: np.ndarray) -> np.ndarray | float:
        """What the family's own parameters add to the latent variance, in place of a residual."""
        return 0.0

    def simulated_columns(
        self, settings: SimulatedTrait, values: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Simulated records as they are written, and their auxiliary columns by key."""
        return values, {}


class LatentState(NamedTuple):
    """The unknowns of a latent family."""

    values: Array
    parameters: Array


class Likelihood(NamedTuple):
    """log p(record, score) for each record, with its derivatives.

    They are by the mean and the log standard deviation of the latent value, and by the family's
    parameters, (parameters, records). They only guide a proposal.
    """

    log_density: Array
    by_mean: Array
    by_log_sd: Array | None = None
    by_parameters: Array | None = None


class LatentFamily(Family):
    """A family whose latent values are sampled. The methods of this class run in a kernel.

    A latent value is N(mean, sd²) before its record is seen. Its *score* says where it lies in its
    distribution after that. A kernel that holds the scores while it moves the parameters carries
    the latent values along, and so moves as if they were integrated out.
    """

    conflicts: ClassVar[tuple[Feature, ...]] = (Feature.INTEGRATION,)

    @abstractmethod
    def conditional(self, mean: Array, sd: Array, parameters: Array) -> Any:
        """The latent values' distribution given the records, as a pytree for the other methods."""

    @abstractmethod
    def scores(self, conditional: Any, latent: Array) -> Array:
        """Where each latent value lies in its `conditional` distribution."""

    @abstractmethod
    def likelihood(self, conditional: Any, scores: Array) -> Likelihood:
        """The joint density of records and scores. It may lack a term of the scores alone."""

    @abstractmethod
    def redraw(self, key: Array, conditional: Any, scores: Array, relaxed: bool) -> Array:
        """Latent values, after an update of the scores that leaves their distribution invariant."""

    def log_prior(self, parameters: Array, unit: Array) -> Array:
        """The log prior of its parameters, given the variance σ² that is the unit of its priors."""
        return 0.0

    def traced(self, unknowns: LatentState) -> dict[str, Array]:
        return {"parameters": unknowns.parameters} if len(unknowns.parameters) else {}
