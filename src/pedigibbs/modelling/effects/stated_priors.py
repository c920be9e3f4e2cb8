"""From `[priors.effects]` to a normal prior on each fixed effect that it names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pedigibbs.errors import InputError, SettingError
from pedigibbs.modelling.effects.labels import EffectLabels
from pedigibbs.modelling.model.fixed_prior import FixedPrior
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.stated_prior import StatedPrior
from pedigibbs.reading.config.priors import ALL_EFFECTS, EffectPrior


def with_stated_priors(
    model: Model, labels: EffectLabels, tables: Mapping[str, EffectPrior]
) -> Model:
    """The model with these priors in place of the flat or the default ones."""
    if not tables:
        return model
    means, deviations = _of_each_effect(model, labels, tables)
    means -= labels.offset
    designs = list(model.fixed)
    for trait, columns in enumerate(model.effects_from(np.arange(model.size)).fixed):
        if np.isfinite(deviations[columns]).any():
            design = designs[trait]
            rows = labels.readout[columns][:, columns]
            stated = StatedPrior.of(
                rows, means[columns], deviations[columns], design.covariate_columns
            )
            default = design.prior or FixedPrior(precision=None)
            learned = (one for one in default.factors if not stated.is_stated[one.columns].any())
            prior = replace(default, factors=tuple(learned), stated=stated)
            designs[trait] = replace(design, prior=prior)
    return replace(model, fixed=tuple(designs))


def _of_each_effect(
    model: Model, labels: EffectLabels, tables: Mapping[str, EffectPrior]
) -> tuple[np.ndarray, np.ndarray]:
    """Each effect's prior mean and standard deviation. The narrowest label that fits counts."""
    free = model.free_effects()
    for trait in model.dispersions:  # Its intercept follows from its other effects.
        model.effects_from(free).fixed[trait][0] = False
    means, deviations = np.zeros(model.size), np.full(model.size, np.inf)
    for label in sorted(tables, key=lambda label: (label != ALL_EFFECTS, label.endswith("]"))):
        positions = _positions(labels, label)
        positions = positions[free[positions]]
        if not len(positions):
            cause = (
                "this names no effect that is estimated. The first level of a factor, and "
                "whatever is confounded, is held at zero."
            )
            raise SettingError(("priors", "effects", label), cause)
        means[positions], deviations[positions] = tables[label].mean, tables[label].sd
    return means, deviations


def _positions(labels: EffectLabels, label: str) -> np.ndarray:
    key = "priors", "effects", label
    fixed = [span for span in labels.spans if span.kind in ("fixed", "regression")]
    if label == ALL_EFFECTS:
        others = (span.real for span in fixed if span.effect != "intercept")
        return np.concatenate([np.arange(0), *others])
    try:
        span, positions = labels.find(label)
    except InputError as error:
        raise SettingError(key, str(error)) from None
    if span not in fixed:
        raise SettingError(key, f"{span.name} is no fixed factor, regression or intercept.")
    return positions
