"""What a trait with two predictors cannot have."""

import numpy as np

from pedigibbs.errors import InputError, SettingError
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config, Residuals


def refuse_conflicts(config: Config, model: Model, records: Records) -> None:
    """Refuse what the families cannot go with, and a dispersion of which the data say nothing."""
    has_feature = {
        Feature.ROBUST_RESIDUALS: config.residuals.distribution != Residuals().distribution,
        Feature.RESIDUAL_CLASSES: model.classes > 1,
        Feature.FIXED_GROUPS: any(term.free is not None for term in model.terms),
    }
    present = {feature for feature, there in has_feature.items() if there}
    names = list(config.traits)
    for name, family in zip(names, model.families, strict=True):
        if reason := family.refusal(present):
            raise SettingError(("traits", config.traits[name].part_of or name), f"{reason}.")
    for trait in model.dispersions:
        _refuse_hidden_effects(model, records, trait, names[trait])


def _refuse_hidden_effects(model: Model, records: Records, trait: int, name: str) -> None:
    """A variance shows only in several residuals: those of one level, or of related ones."""
    for term in model.terms:
        for effect in np.flatnonzero(np.equal(term.traits, trait)).tolist():
            if not term.distribution.normal:
                cause = f"the effects of {name} cannot have {term.distribution.title}."
                raise SettingError(("priors",), cause)
            incidence = term.incidence(effect, records.predicted)
            probe = np.random.default_rng(0).normal(size=(incidence.shape[0], 1))
            probe *= records.predicted[trait][:, None]
            between = incidence @ term.relationship.times(incidence.T @ probe)
            variances = incidence.power(2) @ term.relationship.diagonal()
            if np.allclose(between, variances[:, None] * probe):
                place = records.table.at(np.flatnonzero(records.predicted[trait]))
                raise InputError(
                    f"{place}: under an effect of {name}, each animal or level has one record and "
                    "no recorded relative, so nothing tells of its variance. Drop the effect, or "
                    "give a pedigree."
                )
