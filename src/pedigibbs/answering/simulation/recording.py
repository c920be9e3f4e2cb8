"""The records of a simulated programme: each year's fixed effects, random effects and residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pedigibbs.answering.simulation.animals import Animals, draw_normal, inbreeding
from pedigibbs.answering.simulation.field import SimulatedField
from pedigibbs.answering.simulation.records import observe, second_predictor_of
from pedigibbs.modelling.model.family import Family
from pedigibbs.modelling.model.predictor import SecondPredictor
from pedigibbs.reading.config.programme import Programme, SimulatedTrait
from pedigibbs.registry import FAMILIES

_WEIGHTS = (0.5, 1.0, 2.0, 4.0)
_COVARIATE_DECIMALS = 3

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class RecordSet:
    """Simulated records, which are on the last axis of each array.

    Attributes:
        animals: The position of each record's animal.
        values: The traits, with NaN where missing. A second predictor has its latent values.
        predictors: The sums of their fixed effects, with NaN in the same places.
        columns: The other columns that the model reads.
    """

    animals: np.ndarray
    values: np.ndarray
    predictors: np.ndarray
    columns: Columns


def _seconds_first(by_trait: list[Any]) -> list[Any]:
    """Rows that begin with (name, trait), with each second predictor before its trait."""
    ordered: list[Any] = []
    for row in by_trait:
        _, trait = row[0]
        ordered.insert(len(ordered) - bool(trait.part_of), row)
    return ordered


class Recorder:
    """Records each year's young, and keeps the records."""

    def __init__(self, programme: Programme, rng: np.random.Generator) -> None:
        self.programme = programme
        self.rng = rng
        self.years: list[RecordSet] = []
        self.field = SimulatedField(programme, rng) if programme.field else None
        herds = programme.population.herds
        self.herd_effects = {
            name: rng.normal(0, trait.herd_sd, herds) if trait.herd_sd else np.zeros(herds)
            for name, trait in programme.traits.items()
        }

    def record(
        self,
        older: Animals,
        parents: np.ndarray,
        male: np.ndarray,
        genetic: np.ndarray,
        dominance: np.ndarray,
    ) -> None:
        """Record young of some `parents`, sex and effects, who follow the `older`."""
        traits = self.programme.traits
        population = self.programme.population
        _, dam = parents
        animal = np.repeat(np.arange(len(male)), population.records)
        herd = older.herd[dam[animal]]
        is_male = male[animal]
        columns: Columns = {}
        residuals = self._residuals(len(animal), columns)
        values = self._random_effects(older, dam, genetic, animal, columns) + dominance[:, animal]
        if self.field:
            effects, places = self.field.plant(len(male))
            values += effects[:, animal]
            columns |= {name: place[animal] for name, place in places.items()}
        inbred = np.zeros(len(animal))
        if any(trait.inbreeding for trait in traits.values()):
            inbred = inbreeding(np.hstack([older.parents, parents]))[len(older) + animal]

        predictors = np.zeros_like(values)
        by_trait = list(zip(traits.items(), values, residuals, predictors, strict=True))
        second: SecondPredictor | None = None
        of_second = np.zeros(0)
        for (name, trait), row, residual, fixed in _seconds_first(by_trait):
            group_effects = self.rng.normal(0, trait.group_sd, population.herds)
            trend = trait.trend * len(self.years)
            fixed += trait.mean + trait.male * is_male + group_effects[herd]
            fixed += trait.inbreeding * inbred + trend + self.herd_effects[name][herd]
            if trait.part_of:
                row += residual + fixed
                second, of_second = second_predictor_of(trait, len(row)), row
                continue
            spread = second.spread_of_first(of_second) if second else 1
            row[:], auxiliary = observe(name, trait, row + spread * residual + fixed, self.rng)

            unrecorded = self._unrecorded(trait, is_male)
            if second:
                row[:] = second.acted_on(row, of_second)
                of_second[unrecorded] = np.nan
                second = None
            row[unrecorded] = np.nan
            fixed[unrecorded] = np.nan
            for key, column in trait.side_columns(name).items():
                if key in auxiliary:
                    columns[column] = auxiliary[key].copy()
                    if columns[column].dtype.kind == "U":
                        columns[column][unrecorded] = ""
        self.years.append(RecordSet(len(older) + animal, values, predictors, columns))

    def _unrecorded(self, trait: SimulatedTrait, is_male: np.ndarray) -> np.ndarray:
        """A mask of the records that lack a trait, by chance or for their sex."""
        unrecorded = self.rng.random(len(is_male)) < trait.missing
        if trait.recorded == "males":
            unrecorded |= ~is_male
        elif trait.recorded == "females":
            unrecorded |= is_male
        return unrecorded

    def _random_effects(
        self,
        older: Animals,
        dam: np.ndarray,
        genetic: np.ndarray,
        animal: np.ndarray,
        columns: Columns,
    ) -> np.ndarray:
        """The sum of the random effects on each record, (traits, records).

        Args:
            dam, genetic: The dam and the genetic effects of each of the young.
            animal: Each record's animal among the young.
            columns: The columns that the effects depend on are added here.
        """
        programme = self.programme
        traits = programme.traits.values()
        direct = genetic[: len(traits)]
        values = direct[:, animal]
        if programme.covariances.permanent:
            values += draw_normal(programme.covariances.permanent, len(dam), self.rng)[:, animal]

        maternal_traits = np.flatnonzero([trait.maternal for trait in traits])
        maternal_rows = slice(len(traits), len(traits) + len(maternal_traits))
        maternal = older.genetic[maternal_rows, dam] + older.environment[:, dam]
        values[maternal_traits] += maternal[:, animal]

        if any(trait.slope for trait in traits):
            columns["x"] = self.rng.uniform(-1, 1, len(animal)).round(_COVARIATE_DECIMALS)
        mates = self._pen_mates(older.herd[dam])[:, animal]
        mate_ids = np.where(mates < 0, 0, len(older) + mates + 1)
        columns.update(zip(programme.population.mates, mate_ids, strict=True))
        for row, effects in zip(programme.genetic_rows(), genetic, strict=True):
            if row.slope:
                values[row.trait] += columns["x"] * effects[animal]
            elif row.role == "social":
                values[row.trait] += np.append(effects, 0)[mates].sum(axis=0)
        return values

    def _residuals(self, count: int, columns: Columns) -> np.ndarray:
        """The residuals of `count` records. Their classes and weights are added to `columns`."""
        programme = self.programme
        residuals = draw_normal(programme.residual_covariance(), count, self.rng)
        if classes := programme.covariances.residual_classes:
            columns["class"] = 1 + self.rng.permutation(count) % len(classes)
            residuals *= programme.residual_scales()[:, columns["class"] - 1]
        for row, (name, trait) in zip(residuals, programme.traits.items(), strict=True):
            row *= issubclass(FAMILIES[trait.family], Family)
            if trait.weighted:
                weights = self.rng.choice(_WEIGHTS, count)
                columns[trait.side_columns(name)["weights"]] = weights
                row /= np.sqrt(weights)
        return residuals

    def _pen_mates(self, herd: np.ndarray) -> np.ndarray:
        """The mates of each of the young, or −1 for an empty place, (pen size − 1, young).

        Each herd's young are penned at random.
        """
        size = self.programme.population.pen_size
        mates = np.full((size - 1, len(herd) + 1), -1)  # The last column is for empty places.
        if size > 1:
            for number in np.unique(herd):
                young = self.rng.permutation(np.flatnonzero(herd == number))
                empty = np.full(-len(young) % size, -1)
                pens = np.append(young, empty).reshape(-1, size)
                mates[:, pens] = [np.roll(pens, shift, axis=1) for shift in range(1, size)]
        return mates[:, :-1]

    def so_far(self) -> RecordSet:
        """The records of all years that have some trait."""
        years = self.years
        kept = np.concatenate([np.isfinite(year.values).any(axis=0) for year in years])

        def joined(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays, axis=-1)[..., kept]

        names = years[0].columns
        return RecordSet(
            animals=joined([year.animals for year in years]),
            values=joined([year.values for year in years]),
            predictors=joined([year.predictors for year in years]),
            columns={name: joined([year.columns[name] for year in years]) for name in names},
        )
