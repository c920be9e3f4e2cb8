"""Summaries of posterior draws."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pedigibbs.answering.results.densities import kernel_density
from pedigibbs.registry import registered
from pedigibbs.sampling.runs.diagnostics import Ranked, autocorrelation, of_each, varies

COLUMNS = [
    "parameter",
    "mean",
    "sd",
    "median",
    "mode",
    "hdi_low",
    "hdi_high",
    "mcse_mean",
    "ess_bulk",
    "ess_tail",
    "rhat",
]
INTERVAL = 0.95
LAGS = (1, 2, 5, 10, 20, 50, 100, 200, 500)
_MOST_MAIN = 8
_FIRST_KINDS = (
    "derived(",
    "h2(",
    "h2_observed(",
    "evolvability_observed(",
    "m2(",
    "cor(direct",
    "cor(sire",
    "response(",
    "contrast(",
)
_LAST_KINDS = ("share(", "var(", "cor(")
_NEGLIGIBLE = 1e-3


def headlines() -> dict[str, str]:
    """The kinds of parameter that components want shown first, with their meanings."""
    return {
        kind: words for component in registered() for kind, words in component.headlines.items()
    }


def in_order_of_interest(names: Collection[str]) -> list[str]:
    """Names in the order that a breeder asks: heritabilities, correlations, response, variances."""
    starts = *_FIRST_KINDS, *(f"{kind}(" for kind in headlines()), *_LAST_KINDS
    return list(dict.fromkeys(name for start in starts for name in names if name.startswith(start)))


def is_negligible(name: str, parameters: Mapping[str, np.ndarray]) -> bool:
    """Whether a parameter is an observed heritability that the link has all but wiped out."""
    if not name.startswith("h2_observed("):
        return False
    latent = parameters.get(name.replace("h2_observed(", "h2(", 1), 0)
    return bool(np.median(parameters[name]) < _NEGLIGIBLE * np.median(latent))


def main_parameters(parameters: Mapping[str, np.ndarray]) -> list[str]:
    """The parameters to show unasked, of those that vary."""
    varying = [name for name, draws in parameters.items() if varies(draws)]
    varying = [name for name in varying if not is_negligible(name, parameters)]
    return (in_order_of_interest(varying) or varying)[:_MOST_MAIN]


def summarise(
    parameters: Mapping[str, np.ndarray], superchains: int | None = None, modes: bool = True
) -> pd.DataFrame:
    """A row for each parameter, from its (chains, draws). A constant one has no diagnostics.

    Modes take longer than all the rest, and are NaN unless asked for.
    """
    rows = {name: _held(draws.flat[0]) for name, draws in parameters.items()}

    def table(draws: np.ndarray) -> list[list[float]]:
        pooled = np.sort(draws.reshape(len(draws), -1))
        sd = pooled.std(axis=1, ddof=1)
        ranked = Ranked(draws)
        for_mean, *sizes = map(ranked.effective_size, ("mean", "bulk", "tail"))
        # In a short over-relaxed chain, an ESS above the number of draws is too unsure to count.
        errors = sd / np.sqrt(np.minimum(for_mean, pooled.shape[1]))
        peaks = [_mode(chains.ravel()) if modes else np.nan for chains in draws]
        medians = np.median(pooled, axis=1)
        columns = [pooled.mean(axis=1), sd, medians, peaks, *shortest_intervals(pooled)]
        return np.transpose([*columns, errors, *sizes, ranked.rhat(superchains)]).tolist()

    rows |= of_each(table, parameters)
    return pd.DataFrame([[name, *row] for name, row in rows.items()], columns=COLUMNS)


def _held(value: float) -> list[float]:
    return [value, 0.0, value, value, value, value, 0.0, np.nan, np.nan, np.nan]


def _mode(draws: np.ndarray) -> float:
    if np.array_equal(draws, draws.round()):
        values, counts = np.unique(draws, return_counts=True)
        return float(values[counts.argmax()])
    return kernel_density(draws).mode


def shortest_intervals(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the highest-density interval of each row of sorted draws."""
    rows, span = np.arange(len(ordered)), int(INTERVAL * ordered.shape[1])
    starts = (ordered[:, span:] - ordered[:, :-span]).argmin(axis=1)
    return ordered[rows, starts], ordered[rows, starts + span]


def margins(sd: np.ndarray) -> np.ndarray:
    """How far a normal distribution's interval reaches to either side of its mean."""
    return ndtri((1 + INTERVAL) / 2) * sd


def autocorrelations(parameters: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Each varying parameter's autocorrelation at the `LAGS`, which count kept draws."""
    rows = [
        [name, *np.append(values, np.nan)[np.minimum(LAGS, len(values))]]
        for name, values in of_each(autocorrelation, parameters).items()
    ]
    return pd.DataFrame(rows, columns=["parameter", *(f"lag_{lag}" for lag in LAGS)])
