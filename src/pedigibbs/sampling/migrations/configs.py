"""The model that a stored run began with. Its `run.json` keeps the config as first written."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pedigibbs.modelling.checks.design import wide_prior_warning
from pedigibbs.modelling.conventions import TODAY, Conventions
from pedigibbs.modelling.model.family import LatentFamily
from pedigibbs.reading.config import Config, FixedEffectsPrior
from pedigibbs.reading.config.priors import WIDE_SD
from pedigibbs.registry import FAMILIES
from pedigibbs.sampling.migrations import FIRST_FORMAT, FORMAT
from pedigibbs.sampling.migrations.building import EarlierColumns, relate_animals_as_before
from pedigibbs.sampling.migrations.genotypes import read_earlier_genotypes, read_earlier_new_dosages
from pedigibbs.sampling.migrations.observed_scales import earlier_observed_scale
from pedigibbs.sampling.migrations.pedigree_columns import earlier_columns

FORMAT_2 = Conventions(
    named_columns=EarlierColumns,
    relate_animals=relate_animals_as_before,
    nests_many_chains=False,
    pairs_rows=False,
    main_effects_first=False,
    fills_unneeded_gaps=False,
    most_traced_levels=0,
)
FORMAT_1 = replace(
    FORMAT_2,
    read_genotypes=read_earlier_genotypes,
    read_new_dosages=read_earlier_new_dosages,
    observed_scale=earlier_observed_scale,
    reads_id_files=False,
    scales_latent_priors=False,
    most_dense_genotypes=float("inf"),
)
CONVENTIONS = {1: FORMAT_1, 2: FORMAT_2, FORMAT: TODAY}
"""What a run goes on with, by the format in which it began."""


def began_in_format_1(table: Mapping[str, Any]) -> bool:
    """Whether a stored config is of format 1. Every later one has `priors.fixed_effects`."""
    return "fixed_effects" not in table["priors"]


def first_format(info: Mapping[str, Any]) -> int:
    """The format in which a run or a sweep began, from its `run.json`."""
    if info.get("command") != "sweep" and began_in_format_1(info["config"]):
        return 1
    return info.get(FIRST_FORMAT, info.get("format", FORMAT))


def conventions_of(info: Mapping[str, Any]) -> Conventions:
    """The conventions that a run began with, from its `run.json`."""
    return CONVENTIONS[first_format(info)]


def with_earlier_priors(config: Config) -> Config:
    """In format 1, fixed effects and thresholds had wide priors in units of the residual."""
    return config.with_keys("priors", fixed_effects=FixedEffectsPrior(units="residual"))


def stored_settings(table: Mapping[str, Any]) -> Config:
    """A stored config, with today's keys set to what it meant."""
    config = Config.model_validate(table)
    return with_earlier_priors(config) if began_in_format_1(table) else config


def with_earlier_columns(config: Config, table: Mapping[str, Any]) -> Config:
    """Give a config of version 0.1, which wrote no `genomic` table, its pedigree's columns."""
    if "genomic" in table or not config.data.pedigree or config.data.pedigree_columns:
        return config
    return config.with_data(pedigree_columns=earlier_columns(config.data))


def upgraded_info(info: dict[str, Any]) -> dict[str, Any]:
    """The `run.json` of a finished fit, with the keys that format 1 lacked."""
    if "warnings" in info:
        return info
    cautions = list(_harmed_traits(info))
    description = dict(info["description"])
    latent = [
        {"trait": name, "prior": f"normal with an SD of {WIDE_SD:g} on the model's scale"}
        for name, trait in info["config"]["traits"].items()
        if issubclass(FAMILIES[trait.get("family", "gaussian")], LatentFamily)
        or trait.get("censoring")
    ]
    if latent:
        description["priors of fixed effects"] = latent
    notes = [*info["notes"], *cautions]
    return info | {
        "notes": notes,
        "warnings": list(notes),
        "cautions": cautions,
        "description": description,
    }


def _harmed_traits(info: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each trait whose variances format 1's priors on fixed effects have inflated."""
    description = info["description"]
    for row, (name, trait) in zip(
        description["traits"], info["config"]["traits"].items(), strict=True
    ):
        family = FAMILIES[trait.get("family", "gaussian")]
        if family.categorical or (trait.get("trials") and row["max"] <= 1):
            of_trait = (level for level in description["levels"] if level["trait"] == name)
            effects = sum(level["levels"] - 1 for level in of_trait if level["effect"] == "fixed")
            yield from wide_prior_warning(name, 1 + effects + len(trait["covariates"]))
