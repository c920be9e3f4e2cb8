"""The tables of a config, as typed objects. docs/config.md describes every key."""

from pedigibbs.reading.config.analysis import Config
from pedigibbs.reading.config.data import (
    Data,
    Format,
    GeneticGroups,
    Genomic,
    RelationshipFile,
    Selection,
)
from pedigibbs.reading.config.outputs import GMatrix, Output, Power, Response, Validation
from pedigibbs.reading.config.priors import EffectPrior, FixedEffectsPrior, Prior, Priors
from pedigibbs.reading.config.sampling import Coupling, Sampler
from pedigibbs.reading.config.traits import Members, Residuals, Terms, Trait

__all__ = [
    "Config",
    "Coupling",
    "Data",
    "EffectPrior",
    "FixedEffectsPrior",
    "Format",
    "GMatrix",
    "GeneticGroups",
    "Genomic",
    "Members",
    "Output",
    "Power",
    "Prior",
    "Priors",
    "RelationshipFile",
    "Residuals",
    "Response",
    "Sampler",
    "Selection",
    "Terms",
    "Trait",
    "Validation",
]
