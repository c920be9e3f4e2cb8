"""From a simulated trait's latent values to its records, and its true parameters on their scale."""

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.family import Family
from pedigibbs.modelling.model.predictor import SecondPredictor
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.registry import FAMILIES

_MOST_PREDICTORS = 20_000


def family_of(trait: SimulatedTrait, count: int) -> Family:
    """The family that can simulate so many records of a trait."""
    return FAMILIES[trait.family].for_simulation(trait, count)


def second_predictor_of(part: SimulatedTrait, count: int) -> SecondPredictor:
    """The second predictor that can act on so many simulated records."""
    return FAMILIES[part.family].for_simulation(part, count)


def observe(
    name: str, trait: SimulatedTrait, latent: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The records of a trait, and the columns that go with them, by their keys in an analysis."""
    family = family_of(trait, len(latent))
    drawn = family.simulate(latent - family.offsets(), family.first_parameters(), rng)
    try:
        return family.simulated_columns(trait, drawn.astype(float))
    except InputError as error:
        raise InputError(f"traits.{name}: {error}") from None


def family_parameters(name: str, trait: SimulatedTrait) -> dict[str, float]:
    """The true values of the parameters that a trait's family has, such as thresholds."""
    if trait.part_of:
        return {}
    family = family_of(trait, 1)
    levels = [str(level) for level in family.analysis_keys(name, trait).get("levels", [])]
    named = family.named({"parameters": family.first_parameters()}, Subject(name, levels))
    return {parameter: float(value) for parameter, value in named.items()}


def observed_heritability(
    trait: SimulatedTrait, latent: float, variance: float, predictors: np.ndarray
) -> float:
    """h²(observed), from the `latent` one, the phenotypic `variance` and each record's Xβ."""
    predictors = predictors[:: 1 + len(predictors) // _MOST_PREDICTORS]
    family = family_of(trait, len(predictors))
    means = predictors - family.offsets()
    moments = family.moments(means, np.array(variance), family.first_parameters())
    mean, square, slope = (part.mean() for part in moments)
    return float(latent * variance * slope**2 / (square - mean**2))
