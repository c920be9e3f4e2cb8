"""A beta prior on a ratio that is as like a pair of truncated priors as it can be."""

import numpy as np

from pedigibbs.errors import InputError

_QUARTILES = np.array([0.25, 0.75])
_NORMAL_INTERQUARTILE_RANGE = 1.35
_TOLERANCE = 1e-6


def match_quartiles(
    df: float, value: float, residual_df: float, residual_value: float, max_ratio: float
) -> tuple[float, float]:
    """The `a` and `b` of the `beta_ratio` prior with the quartiles of a truncated pair of priors.

    The pair is two `scaled_inverse_chi_square` priors with `max_ratio`, under which the variance
    ratio is a multiple of a truncated F variable (Theobald et al. 1997, Appendix).

    >>> [round(x, 4) for x in match_quartiles(1, 0.025, 1, 0.975, 1 / 3)]
    [0.4038, 3.0686]
    """
    from scipy import optimize, special

    if min(df, value, residual_df, residual_value, max_ratio) <= 0:
        raise InputError("match_quartiles takes positive numbers only.")
    limit = max_ratio * residual_value / value
    mass = special.fdtr(residual_df, df, limit)
    quartiles = special.fdtri(residual_df, df, _QUARTILES * mass) / limit

    # The search starts from the beta distribution with about their mean and spread.
    centre = quartiles.mean()
    spread = np.diff(quartiles)[0] / _NORMAL_INTERQUARTILE_RANGE
    total = max(centre * (1 - centre) / spread**2 - 1, 1)
    fit = optimize.least_squares(
        lambda logs: special.betainc(*np.exp(logs), quartiles) - _QUARTILES,
        np.log(total * np.array([centre, 1 - centre])),
        gtol=1e-14,
    )
    if not np.abs(fit.fun).max() < _TOLERANCE:
        raise InputError(
            "No beta prior has these quartiles. The bound leaves the pair almost no mass."
        )
    a, b = np.exp(fit.x)
    return float(a), float(b)
