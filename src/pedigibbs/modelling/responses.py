"""Each trait as the model holds it: centred and scaled, and with its family."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pedigibbs.errors import InputError, counted
from pedigibbs.modelling.effects.fixed import FixedEffects, on_fewer_records
from pedigibbs.modelling.model.family import Family, LatentFamily, TraitColumns
from pedigibbs.modelling.model.fixed_prior import FixedPrior
from pedigibbs.modelling.model.predictor import Predictor
from pedigibbs.registry import FAMILIES

_LEAST_SPREAD = 1e-9
"""As a share of the records' size."""


@dataclass(frozen=True)
class Response:
    """One trait. `scaled` is its records, or guessed latent values, less `mean`, over `scale`.

    Attributes:
        prior_scale: The default scale of the priors on its standard deviations, in those units.
        fixed: With the prior that the family asks for.
    """

    scaled: np.ndarray
    mean: float
    scale: float
    prior_scale: float
    family: Predictor
    fixed: FixedEffects

    @property
    def recorded_family(self) -> Family:
        """The family, of a response that is known to be no dispersion."""
        assert isinstance(self.family, Family)
        return self.family


def build_response(columns: TraitColumns, fixed: FixedEffects) -> Response:
    """Check a trait's records against its family, and standardize them."""
    kind: type[Predictor] = FAMILIES[columns.settings.family]
    values = columns.values
    if not issubclass(kind, Family):
        design = replace(fixed.design, prior=FixedPrior(np.float64(kind.fixed_sd**-2)))
        return Response(np.zeros(len(values)), 0.0, 1.0, 1.0, kind(), replace(fixed, design=design))
    seen = np.isfinite(values) & kind.informative(values)
    auxiliary = kind.read_auxiliary(columns)
    _refuse_faults(kind, columns, auxiliary)

    guess = kind.guess(values, auxiliary)
    if not seen.any():
        raise InputError(f"{columns.table.name}: {columns.name} has no count above 0.")
    if (seen != np.isfinite(values)).any():
        fixed = on_fewer_records(columns.name, fixed, fixed.design, seen)
    mean = float(guess[seen].mean()) if kind.centred else 0.0
    loadings = fixed.design.loadings
    centred = np.nan_to_num(guess - mean) * (1 if loadings is None else loadings)
    scale = _spread(columns, fixed, centred) if kind.continuous else 1.0
    scaled = centred / scale
    family = kind.of(values, auxiliary, scaled)
    scaled = scaled * seen
    if not isinstance(family, LatentFamily):
        return Response(scaled, mean, scale, prior_scale=1.0, family=family, fixed=fixed)

    extremes = family.extremes()[seen]
    if abs(extremes.mean()) == 1:
        raise InputError(
            f"{columns.table.name}: all records of {columns.name} are at the same extreme, so they "
            "say nothing of it."
        )
    width = kind.fixed_sd * (max(np.nanstd(values) / scale, 1) if kind.continuous else 1)
    design = replace(fixed.design, prior=FixedPrior(np.float64(width**-2)))
    prior_scale = 1.0
    if not kind.continuous and family.scale_noise() is None:
        prior_scale = _latent_spread(guess[seen], extremes)
    fixed = replace(fixed, design=design)
    return Response(scaled, mean, scale, prior_scale=prior_scale, family=family, fixed=fixed)


def _refuse_faults(kind: type[Family], columns: TraitColumns, auxiliary: np.ndarray | None) -> None:
    settings = columns.settings
    values = columns.values
    for faulty, reason in kind.faults(values, auxiliary):
        rows = np.flatnonzero(faulty & np.isfinite(values))
        if len(rows):
            found = f"{settings.column or columns.name!r} is {values[rows[0]]:g}"
            if auxiliary is not None:
                found += f" and {settings.auxiliary_column!r} is {auxiliary[rows[0]]:g}"
            raise InputError(
                f"{columns.table.at(rows)}: {found}, but {reason}. "
                f"Correct {counted(len(rows), 'record')}, or list a code in `missing`."
            )


def _spread(columns: TraitColumns, fixed: FixedEffects, centred: np.ndarray) -> float:
    """The standard deviation of measurements about their fixed effects."""
    spread = fixed.spread(centred)
    if spread <= _LEAST_SPREAD * np.sqrt(np.nanmean(columns.values**2)):
        advice = "Check the column, and make numeric predictors `covariates`."
        if columns.settings.level_of:
            advice = "Check how this level of `by` is spelt, or leave it out with `subset`."
        raise InputError(
            f"{columns.table.name}: {columns.name} does not vary beyond its fixed effects, with "
            f"{np.isfinite(columns.values).sum():,} records for "
            f"{fixed.design.free.sum():,} effects. {advice}"
        )
    return spread


def _latent_spread(guess: np.ndarray, extremes: np.ndarray) -> float:
    """The standard deviation of the latent values, or 1 if it is less.

    It is the slope of the guesses on their normal scores. A record at an extreme, such as a count
    of 0, takes its place in the ranking, but is no measure of its latent value.
    """
    inside = extremes == 0
    scores = ndtri((pd.Series(guess).rank().to_numpy() - 0.5) / len(guess))[inside]
    if len(np.unique(scores)) < 2:
        return 1.0
    slope, _ = np.polyfit(scores, guess[inside], 1)
    return max(float(f"{slope:.2g}"), 1.0)
