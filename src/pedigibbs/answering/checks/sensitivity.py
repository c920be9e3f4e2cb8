"""Which results lean on the priors of the covariances, by power-scaling (Kallioinen et al. 2024).

Reweighting the draws shows the posterior under the prior raised to a power near 1, with no new fit.
A power depends on the scale: it is taken of the density of standard deviations and correlations.
"""

import math

import numpy as np
import pandas as pd

from pedigibbs.answering.results.matrices import Matrices
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import in_order_of_interest

LIMIT = 0.05
_POWERS = (1 / 1.01, 1.01)
_STANDARD_ERRORS = 3
_MOST_PARAMETERS = 60
_MOST_DRAWS = 4000
_CONSTANT = 1e-9
"""A log prior with no wider a range over the draws is flat, and no power changes it."""


def prior_sensitivity(run: Run) -> pd.DataFrame:
    """The columns parameter, sensitivity, direction and leans.

    `direction` is 1 if a stronger prior would raise the parameter, else −1. A parameter `leans` on
    the prior if its sensitivity is over the limit, and is more than Monte Carlo noise would give.
    """
    from arviz_stats.base import array_stats

    sizes = run.summary.set_index("parameter")["ess_bulk"].dropna()
    stride = math.ceil(run.info["chains"] * run.info["draws"] / _MOST_DRAWS)
    cut = slice(None, None, stride)
    logs = _log_priors(run.matrices, cut)
    weaker, stronger = (np.exp((power - 1) * (logs - logs.mean()))[None] for power in _POWERS)
    rows = []
    for name in in_order_of_interest(sizes.index)[:_MOST_PARAMETERS]:
        draws = run.draws[name].ravel()[cut]
        if np.ptp(draws) and np.ptp(logs) > _CONSTANT:
            sensitivity = array_stats.power_scale_sense(draws[None], weaker, stronger, *_POWERS)
            correlation = np.corrcoef(draws, logs)[0, 1]
            clear = abs(correlation) * np.sqrt(min(sizes[name], len(draws))) > _STANDARD_ERRORS
            leans = bool(sensitivity > LIMIT and clear)
            rows.append([name, float(sensitivity), int(np.sign(correlation)), leans])
    return pd.DataFrame(rows, columns=["parameter", "sensitivity", "direction", "leans"])


def _log_priors(matrices: Matrices, cut: slice) -> np.ndarray:
    """The log density of standard deviations and correlations at some draws, less a constant."""
    covariances = matrices.layout.in_model_units([matrix[cut] for matrix in matrices.covariances])
    total = np.zeros(len(covariances[0]))
    for stated in matrices.priors:
        block = stated.block
        if block.has_matrix_prior:
            variances = np.diagonal(block.cut(covariances[block.matrix]), axis1=1, axis2=2)
            log_jacobian = len(block.members) / 2 * np.log(variances).sum(axis=1)
            total += block.log_prior(covariances) + log_jacobian
    finite = np.isfinite(total)  # Rounding can put a draw just past a bound.
    return np.where(finite, total, np.median(total[finite]))
