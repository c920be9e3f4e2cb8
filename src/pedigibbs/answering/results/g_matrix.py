"""What the genetic covariances of several traits say of evolution (Hansen and Houle 2008)."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pedigibbs.answering.results.matrices import Matrices
from pedigibbs.answering.results.summary import INTERVAL
from pedigibbs.reading.config import GMatrix

COLUMNS = ["parameter", "mean", "sd", "median", "hdi_low", "hdi_high"]
_MOST_DRAWS = 4000
_LOG_NODES = np.arange(-25, 25, 0.5)
"""The values of log t at which `_mean_conditional` is integrated."""


def g_matrix_summary(
    matrices: Matrices, settings: GMatrix, means: Mapping[str, float]
) -> pd.DataFrame:
    """The rows of g_matrix.csv. There are none unless two traits have a direct or sire effect."""
    layout = matrices.layout
    rows = layout.additive_rows()
    if len(rows) < 2:
        return pd.DataFrame(columns=COLUMNS)
    from arviz_stats.base import array_stats

    matrix = layout.matrices[layout.genetic]
    traits = [matrix.traits[row] for row in rows]
    names = [layout.traits[trait] for trait in traits]
    step = math.ceil(len(matrices.covariances[layout.genetic]) / _MOST_DRAWS)
    covariances = [draws[::step] for draws in matrices.covariances]
    genetic = covariances[layout.genetic][:, rows][..., rows]
    units = np.ones((len(genetic), len(rows)))
    if settings.standardize == "mean":
        units *= [means[name] for name in names]
    elif settings.standardize == "sd":
        units *= np.sqrt(layout.phenotypic(covariances)[:, traits, traits])
    # A sire's effect is half of his breeding value.
    factors = np.array([2 if matrix.roles[row] == "sire" else 1 for row in rows]) / units
    genetic = genetic * factors[:, None] * factors[..., None]
    table = []
    for name, draws in measures(genetic, names, settings.gradient).items():
        low, high = array_stats.hdi(draws, INTERVAL) if np.ptp(draws) else (draws[0], draws[0])
        table.append([name, draws.mean(), draws.std(), np.median(draws), low, high])
    return pd.DataFrame(table, columns=COLUMNS)


def measures(
    genetic: np.ndarray, traits: list[str], gradient: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """The eigenvalues and evolvabilities by name, from draws of G, (draws, traits, traits)."""
    values = np.linalg.eigvalsh(genetic)[:, ::-1]
    inverse = np.linalg.inv(genetic)
    found = {f"eigenvalue[{rank}]": draws for rank, draws in enumerate(values.T, 1)}
    found["leading_share"] = values[:, 0] / values.sum(axis=1)
    found["mean_evolvability"] = values.mean(axis=1)
    found["mean_conditional_evolvability"] = _mean_conditional(values)
    for at, trait in enumerate(traits):
        found[f"evolvability({trait})"] = genetic[:, at, at]
        found[f"conditional_evolvability({trait})"] = 1 / inverse[:, at, at]
    if gradient:
        beta = np.array([gradient.get(trait, 0) for trait in traits])
        response = genetic @ beta
        direction = beta / np.linalg.norm(beta)
        for trait, draws in zip(traits, response.T, strict=True):
            found[f"gradient_response({trait})"] = draws
        found["gradient_evolvability"] = genetic @ direction @ direction
        found["gradient_conditional_evolvability"] = 1 / (inverse @ direction @ direction)
        cosine = response @ direction / np.linalg.norm(response, axis=1)
        found["gradient_angle"] = np.degrees(np.arccos(cosine.clip(-1, 1)))
    return found


def _mean_conditional(values: np.ndarray) -> np.ndarray:
    """The mean of 1 / β′G⁻¹β over all directions β, from G's eigenvalues.

    With fⱼ = 1 / (1 + 2t / λⱼ), it is the integral over t > 0 of Σ fⱼ × Π √fⱼ (Watanabe 2024).
    """
    middle = np.exp(np.log(values).mean(axis=1))
    total = np.zeros(len(values))
    for node in np.exp(_LOG_NODES):
        shares = 1 / (1 + 2 * node * middle[:, None] / values)
        total += node * shares.sum(axis=1) * np.sqrt(shares.prod(axis=1))
    return total * middle * (_LOG_NODES[1] - _LOG_NODES[0])
