"""Binary and ordinal traits: a record says between which thresholds its *liability* lies."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from pedigibbs.errors import InputError, listing
from pedigibbs.messages import RecurringNote
from pedigibbs.modelling.components.families.intervals import RankedInIntervals, Truncated
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.family import Likelihood, Moments, TraitColumns
from pedigibbs.numerics.normal import Interval
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, per_record, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.registry import Keys

MOST_CLASSES = 50
_GUESSED_SD = 2**0.5
"""The standard deviation of the liability at a heritability of ½."""


@pytree
class Ordinal(RankedInIntervals):
    """Ordered classes. The first threshold is 0, and the others are flat in phenotypic SDs.

    Its auxiliary values are what each record's class counts as on the observed scale.

    Attributes:
        classes: Each record's class, from 0.
        values: What each class counts as.
        start: Free thresholds to start from.
        limit: A bound on the last threshold. With a record in the last class, none is needed.
    """

    title: ClassVar[str] = "an ordinal trait"
    stands_for: ClassVar[Mapping[str, str]] = {
        "threshold|cumulative|ordered.*": ", or 'binary' for two classes"
    }
    keys: ClassVar[Keys] = Keys(optional=("levels",))
    simulation_keys: ClassVar[Keys] = Keys(required=("thresholds",))
    headlines: ClassVar[Mapping[str, str]] = {"threshold": "Threshold"}
    categorical: ClassVar[bool] = True
    classes: Array = per_record()
    values: Array = field()
    start: Array = field()
    limit: Array = field()

    @classmethod
    def read_auxiliary(cls, columns: TraitColumns) -> np.ndarray | None:
        """Classes count as their own numbers if those rise, and else as 1, 2, 3 and so on."""
        _refuse_empty_classes(columns)
        levels = columns.levels
        counts_as = np.arange(1.0, len(levels) + 1)
        if all(map(NUMBER.fullmatch, levels)) and (np.diff(np.array(levels, float)) > 0).all():
            counts_as = np.array(levels, float)
        return counts_as[np.nan_to_num(columns.values).astype(int)]

    @staticmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        edges = _edges(values)
        means = _GUESSED_SD * (-np.diff(_density(edges)) / np.diff(ndtr(edges)) - edges[1])
        return np.where(np.isnan(values), np.nan, means[np.nan_to_num(values).astype(int)])

    @classmethod
    def of(cls, values: np.ndarray, auxiliary: Any, guess: np.ndarray) -> Self:
        edges = _edges(values)
        seen = np.isfinite(values)
        classes = np.nan_to_num(values).astype(int)
        counts_as = np.arange(len(edges) - 1.0)
        if auxiliary is not None:
            counts_as[classes[seen]] = auxiliary[seen]
        return cls(classes, counts_as, _GUESSED_SD * (edges[2:-1] - edges[1]), np.float64(np.inf))

    @classmethod
    def describe(cls, settings: Trait) -> str:
        return f"{cls.title} (probit link, residual variance 1, flat prior on the thresholds)"

    def extremes(self) -> np.ndarray:
        return 1 * (self.classes == len(self.values) - 1) - (self.classes == 0)

    def scale_noise(self) -> float:
        return 0.0

    def first_parameters(self) -> np.ndarray:
        return self.start

    def shown(self, values: np.ndarray) -> np.ndarray:
        return self.values[values.astype(int)]

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {
            f"threshold({subject.name})[{level}]": traced["parameters"][..., index]
            for index, level in enumerate(subject.parts[2:])
        }

    def bounds(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ones = np.ones((*parameters.shape[:-1], 1))
        edges = np.concatenate([-np.inf * ones, 0 * ones, parameters, np.inf * ones], axis=-1)
        return edges[..., self.classes], edges[..., self.classes + 1]

    def simulate(
        self, latent: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return np.searchsorted(np.append(0, parameters), latent)

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        """Each threshold that the liability passes adds one step to the record."""
        sd = np.sqrt(variance)
        first = 0 * mean + self.values[0]
        square = first**2
        slope = 0 * mean
        for index in range(1, len(self.values)):
            threshold = parameters[..., index - 2, None] if index > 1 else 0
            above = (mean - threshold) / sd
            chance = ndtr(above)
            lower, upper = self.values[index - 1 : index + 1]
            first = first + (upper - lower) * chance
            square = square + (upper**2 - lower**2) * chance
            slope = slope + (upper - lower) * _density(above) / sd
        return Moments(first, square, slope)

    def statistics(self, values: np.ndarray, levels: Sequence[str]) -> dict[str, np.ndarray]:
        return {f"share of {levels[-1]}": (values == len(levels) - 1).mean(axis=1)}

    @classmethod
    def for_simulation(cls, settings: SimulatedTrait, count: int) -> Self:
        thresholds = np.array(settings.thresholds, float)
        values = np.arange(len(thresholds) + 2.0) + bool(len(thresholds))
        return cls(np.zeros(count, int), values, thresholds, np.float64(np.inf))

    def simulated_columns(
        self, settings: SimulatedTrait, values: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.shown(values), {}

    @classmethod
    def analysis_keys(cls, name: str, settings: SimulatedTrait) -> dict[str, Any]:
        count = len(settings.thresholds)
        return {"levels": list(range(1, count + 3))} if count else {}

    def log_prior(self, parameters: Array, unit: Array) -> Array:
        if not len(parameters):
            return 0.0
        rising = jnp.diff(parameters, prepend=0, append=self.limit * unit**0.5) > 0
        return jnp.where(rising.all(), -len(parameters) / 2 * jnp.log(unit), -jnp.inf)

    def conditional(self, mean: Array, sd: Array, parameters: Array) -> Truncated:
        if not len(parameters):
            return Truncated(mean, sd, Interval.beyond(-mean / sd, self.classes))
        below = jnp.array([-jnp.inf, 0], mean.dtype)
        edges = jnp.concatenate([below, parameters, jnp.full(1, jnp.inf, mean.dtype)])
        lower = (take(edges, self.classes) - mean) / sd
        upper = (take(edges, self.classes + 1) - mean) / sd
        return Truncated(mean, sd, Interval.between(lower, upper))

    def likelihood(self, conditional: Truncated, scores: Array) -> Likelihood:
        by_lower, by_upper = (slope / conditional.sd for slope in conditional.interval.slopes())
        # Free threshold j starts class j + 2, and ends the class before it.
        started = np.arange(2, len(self.values), dtype=np.int32)[:, None]
        by_thresholds = (self.classes[None] == started) * by_lower[None]
        by_thresholds += (self.classes[None] == started - 1) * by_upper[None]
        log_density = conditional.interval.log_mass
        return Likelihood(log_density, -by_lower - by_upper, by_parameters=by_thresholds)


@pytree
class Binary(Ordinal):
    """Two classes, which count as 0 and 1."""

    title: ClassVar[str] = "a binary trait"
    stands_for: ClassVar[Mapping[str, str]] = {
        "bernoulli|probit|logit|logistic": ", which has a probit link"
    }
    simulation_keys: ClassVar[Keys] = Keys()
    most_classes: ClassVar[int | None] = 2

    @classmethod
    def read_auxiliary(cls, columns: TraitColumns) -> None:
        _refuse_empty_classes(columns)
        absence, event = columns.levels
        text = f"{columns.name}: {event!r} counts as the event, and {absence!r} as its absence."
        columns.notes.append(RecurringNote(text, f"event {event} {absence}", columns.name))

    @classmethod
    def describe(cls, settings: Trait) -> str:
        return f"{cls.title} (probit link, residual variance 1)"


def _refuse_empty_classes(columns: TraitColumns) -> None:
    file, name, levels = columns.table.name, columns.name, columns.levels
    if len(levels) < 2:
        raise InputError(
            f"{file}: {name} is {levels[0]!r} on every record, and needs at least two values."
        )
    if len(levels) > MOST_CLASSES:
        raise InputError(
            f"{file}: {name} has {len(levels):,} classes, over {MOST_CLASSES}. "
            "Treat it as Gaussian."
        )
    empty = [repr(level) for at, level in enumerate(levels) if not (columns.values == at).any()]
    if empty:
        raise InputError(
            f"{file}: no record of {name} is in the class {listing(empty)}. Drop it from `levels`."
        )


def _edges(values: np.ndarray) -> np.ndarray:
    """The edges of the classes on a standard normal scale, from −∞ to ∞."""
    counts = np.bincount(values[np.isfinite(values)].astype(int))
    return ndtri(np.append(0, counts.cumsum() / counts.sum()))


def _density(values: np.ndarray) -> np.ndarray:
    return np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi)
