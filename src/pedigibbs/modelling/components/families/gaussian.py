"""Measurements. Some may be only bounds, such as the lifespan of an animal that still lives."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pedigibbs.errors import InputError
from pedigibbs.messages import placed
from pedigibbs.modelling.components.families.intervals import Bounded, RankedInIntervals, Truncated
from pedigibbs.modelling.model.assumptions import Assumption, Evidence
from pedigibbs.modelling.model.family import Likelihood, Moments, TraitColumns
from pedigibbs.modelling.model.predictor import Second
from pedigibbs.numerics.normal import Interval
from pedigibbs.numerics.trees import Array, per_record, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.reading.inputs import data_checks
from pedigibbs.registry import Keys

_MOST_ALIKE_BY_CHANCE = 5
_SIDES = {"": 0, "left": -1, "right": 1}
_TRANSFORMS = {"log": "log", "sqrt": "square-root"}


def _unlike_measurements(evidence: Evidence) -> Iterator[str]:
    name, (values,) = evidence.name, evidence.values
    if evidence.settings.transform:
        return
    warnings = [*data_checks.distant_zeros(name, values), *data_checks.two_values(name, values)]
    if not evidence.settings.censoring:  # Censored records gather at their limit.
        warnings += data_checks.spike(name, values)
    yield from (placed(evidence.table.name, warning) for warning in warnings)


def _constant_levels(evidence: Evidence) -> Iterator[str]:
    """The likelihood has no bound as the variance of records that are all alike goes to 0."""
    for column, levels in evidence.variance_factors.items():
        frame = pd.DataFrame({"level": levels, "value": evidence.values[0]})
        by_level = frame.groupby("level", sort=False)["value"].agg(["size", "nunique"])
        constant = by_level.query("nunique == 1 and size > 1")["size"]
        if constant.empty:
            continue
        level = constant.idxmax()
        fault = (
            f"{evidence.table.at(np.flatnonzero(levels == level))}: {evidence.name} does not vary "
            f"in the level {level!r} of {column!r}, so its residual variance there would be 0. "
            "Correct these records, leave them out, or merge the level with another."
        )
        if constant.max() > _MOST_ALIKE_BY_CHANCE:
            raise InputError(fault)
        yield fault


@pytree
class Gaussian(Bounded):
    """Measurements: each record is its latent value."""

    title: ClassVar[str] = "a Gaussian trait"
    stands_for: ClassVar[Mapping[str, str]] = {
        "normal": "",
        "cengaussian": ", with `censoring`",
        "lognormal": ', with transform = "log"',
    }
    keys: ClassVar[Keys] = Keys(optional=("censoring", "transform", "weights", "dispersion"))
    simulation_keys: ClassVar[Keys] = Keys(
        optional=("weighted", "censor_below", "censor_above", "dispersion")
    )
    assumes: ClassVar[tuple[Assumption, ...]] = (
        Assumption("The records are measurements, with no code among them.", _unlike_measurements),
        Assumption("They vary wherever they have a residual variance.", _constant_levels),
    )
    second: ClassVar[Second | None] = Second("dispersion", "log_variance", always=False)
    continuous: ClassVar[bool] = True
    centred: ClassVar[bool] = True
    records: Array = per_record()

    @classmethod
    def read_auxiliary(cls, columns: TraitColumns) -> np.ndarray | None:
        """Each record's side of censoring."""
        if not (column := columns.settings.censoring):
            return None
        labels = columns.table.labels(column)
        seen = np.isfinite(columns.values)
        sides = np.array([_SIDES.get(label.lower(), np.nan) for label in labels])
        if len(rows := np.flatnonzero(np.isnan(sides) & seen)):
            raise InputError(
                f"{columns.table.at(rows)}: {labels[rows[0]]!r} in column {column!r} is no side of "
                "censoring. Write right if the true value is above the record, "
                "left if it is below, "
                "and nothing if it is the record."
            )
        return np.where(seen, sides, np.nan)

    @staticmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        return values

    @classmethod
    def of(cls, values: np.ndarray, auxiliary: Any, guess: np.ndarray) -> "Gaussian":
        sides = np.zeros(0) if auxiliary is None else np.nan_to_num(auxiliary).astype(int)
        return Censored(guess, sides) if sides.any() else Gaussian(guess)

    @classmethod
    def describe(cls, settings: Trait) -> str:
        parts = [cls.title]
        if settings.transform:
            parts.append(f"after a {_TRANSFORMS[settings.transform]} transformation")
        if settings.weights:
            parts.append(f"weighted by {settings.weights}")
        if settings.censoring:
            parts.append(f"censored as given by {settings.censoring}")
        return ", ".join(parts)

    def extremes(self) -> np.ndarray:
        return np.zeros(len(self.records), int)

    def bounds(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = self.extremes()
        return np.where(sides < 0, -np.inf, self.records), np.where(sides > 0, np.inf, self.records)

    def simulate(
        self, latent: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return latent

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        return Moments(mean, mean**2 + variance, np.ones_like(mean))

    def statistics(self, values: np.ndarray, levels: Sequence[str]) -> dict[str, np.ndarray]:
        return {
            "lowest record": values.min(axis=1),
            "highest record": values.max(axis=1),
            "SD of records": values.std(axis=1),
        }

    def simulated_columns(
        self, settings: SimulatedTrait, values: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        low, high = settings.limits
        sides = np.select([values <= low, values >= high], ["left", "right"], "")
        return values.clip(low, high), {"censoring": sides}

    @classmethod
    def analysis_keys(cls, name: str, settings: SimulatedTrait) -> dict[str, Any]:
        wanted = {"weights": settings.weighted, "censoring": np.isfinite(settings.limits).any()}
        return {key: f"{name}_{key}" for key, needed in wanted.items() if needed}


@pytree
class Censored(Gaussian, RankedInIntervals):
    """Measurements and bounds. `sides` is 1 if the true value lies above, −1 if below, else 0."""

    title: ClassVar[str] = "a censored trait"
    sides: Array = per_record()

    def extremes(self) -> np.ndarray:
        return self.sides

    def as_recorded(
        self, drawn: np.ndarray, real: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A censored record keeps its limit. One that no exact record passes holds for all."""
        exact = real[(self.sides == 0) & np.isfinite(real)]
        limits = []
        for side in _SIDES["left"], _SIDES["right"]:
            farthest = (side * real[self.sides == side]).max(initial=-np.inf)
            shared = (
                farthest
                if np.isfinite(farthest) and farthest >= (side * exact).max(initial=-np.inf)
                else np.inf
            )
            limits.append(np.where(self.sides == side, real, side * shared))
        low, high = limits
        sides = np.select([drawn <= low, drawn >= high], ["left", "right"], "").astype(object)
        return drawn.clip(low, high), {"censoring": sides}

    def conditional(self, mean: Array, sd: Array, parameters: Array) -> Truncated:
        return Truncated(mean, sd, Interval.beyond((self.records - mean) / sd, self.sides))

    def likelihood(self, conditional: Truncated, scores: Array) -> Likelihood:
        mean, sd, interval = conditional
        exact = self.sides == 0
        end = (self.records - mean) / sd
        by_end = jnp.where(exact, -end, sum(interval.slopes()))
        log_density = jnp.where(exact, -(end**2) / 2 - jnp.log(sd), interval.log_mass)
        return Likelihood(log_density, -by_end / sd, -by_end * end - exact)

    def redraw(self, key: Array, conditional: Truncated, scores: Array, relaxed: bool) -> Array:
        drawn = RankedInIntervals.redraw(self, key, conditional, scores, relaxed)
        return jnp.where(self.sides == 0, self.records, drawn)
