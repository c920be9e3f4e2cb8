"""The round sizes of a small plan whose round reads all its arrays: see `numerics/rounding.py`."""

from typing import Any

import jax
import numpy as np

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.rounding import Ladder, Rounding

_MOST_VALUES = 300_000
"""In a plan: some thousands of animals with one trait. Up to there, compiling is most of a fit."""
_COVARIATES = Ladder(3)
_SUMS_OVER_KINDS = r"blocks/(diagonal|across|gram)/head/"
"""The lists behind the fixed effects' precision are short, and change with a few records."""


def rounding_of(plan: Any, ladder: Ladder) -> Rounding | None:
    """How a plan is rounded to the lengths of a `ladder`, if it is small.

    Markers, fields and Dirichlet processes have layouts of their own, and are not rounded.
    """
    model = plan.model
    plain = (term.distribution.normal and not term.relationship.has_parts for term in model.terms)
    values = sum(np.size(leaf) for leaf in jax.tree.leaves(plan))
    if values > _MOST_VALUES or model.parametric or not all(plain):
        return None
    longest_kept = max(_most_parameters(model), ladder.least)
    return Rounding(ladder, longest_kept, "/priors/", {_SUMS_OVER_KINDS: {1: ladder}}, _COVARIATES)


def _most_parameters(model: Model) -> int:
    """A bound on any axis that counts parameters, such as covariances and thresholds."""
    traits = len(model.records)
    rows = traits + sum(len(term.traits) for term in model.terms)
    of_covariances = rows**2 + (model.classes - 1) * traits**2
    of_families = sum(len(family.first_parameters()) for family in model.latent_families.values())
    stated = sum(len(design.stated.centres) for design in model.fixed if design.stated)
    return of_covariances + of_families + stated
