"""`Run`: the result of a fit, in memory or in a run folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results import summary
from pedigibbs.answering.results.densities import Density, is_smooth, kernel_density, normal_mixture
from pedigibbs.answering.results.g_matrix import g_matrix_summary
from pedigibbs.answering.results.matrices import Matrices
from pedigibbs.answering.results.tree import parameters_of
from pedigibbs.answering.results.whole_draws import Chains
from pedigibbs.errors import InputError, listing, suggestion
from pedigibbs.modelling.layout import Layout
from pedigibbs.reading.config import Config
from pedigibbs.sampling.migrations.configs import stored_settings
from pedigibbs.sampling.runs.diagnostics import RHAT_LIMIT, varies

if TYPE_CHECKING:
    import xarray as xr

_MOST_DENSITIES = 150
_SLOWEST = 8
_UNFINISHED = "Do not rely on these draws. If the run has stopped, `pedigibbs resume` continues it."
_DENSITY_COLUMNS = ["parameter", "method", "value", "density", "mode"]


@dataclass(frozen=True, repr=False)
class Run:
    """A finished fit. Frames have the columns of the files of the same names.

    Attributes:
        info: The contents of `run.json`.
        tree: The draws, with the groups `posterior` and `sample_stats` that ArviZ expects.
        weights: Each record's weight, where residuals are not normal.
        curves: Variances and heritabilities along the covariates of any slopes.
        markers, genotypes: The effects of any markers, and what quality control dropped.
        windows: The share of the markers' variance in each window of the genome.
        marker_draws: Some draws of the marker effects and the base, (draws, effects, markers + 1).
        loadings: Those of any factor-analytic covariance.
        loci: Under a mixture, a credible set of markers for each clear locus.
        means: The predicted means that `[means]` asks for.
        checks: The contents of `checks.json`, if the run was stored with a report, or came
            from `report`.
        folder: Where the run is stored, if it is.
        chains: If it is not, what its checkpoint would hold. This is internal.
    """

    info: dict[str, Any]
    tree: "xr.DataTree"
    breeding_values: pd.DataFrame
    effects: pd.DataFrame
    weights: pd.DataFrame | None = None
    folder: Path | None = None
    curves: pd.DataFrame | None = None
    markers: pd.DataFrame | None = None
    genotypes: pd.DataFrame | None = None
    checks: dict[str, Any] | None = None
    loadings: pd.DataFrame | None = None
    windows: pd.DataFrame | None = None
    marker_draws: np.ndarray | None = None
    means: pd.DataFrame | None = None
    loci: pd.DataFrame | None = None
    chains: Chains | None = None

    def __repr__(self) -> str:
        return f"<pedigibbs.Run: {self.verdict}>"

    @property
    def converged(self) -> bool:
        """Whether every parameter met `target_ess` in its bulk and tails, with R-hat under 1.01."""
        return bool(self.info["converged"])

    @property
    def verdict(self) -> str:
        """Convergence, in a plain sentence or two."""
        sentences = [_convergence(self.info, self.config.sampler.target_ess)]
        if confounded := [name for group in self.info.get("confounded", []) for name in group]:
            sentences.append(
                f"The data cannot separate {listing(confounded, 12)}: what is shown for these "
                "rests on the priors."
            )
        return " ".join([*sentences, *self.info["cautions"]])

    @cached_property
    def config(self) -> Config:
        """The run's config, with every default and short form written out."""
        return stored_settings(self.info["config"])

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, (chains, draws). Intercepts and regressions are here too."""
        return parameters_of(self.tree["posterior"].to_dataset())

    @cached_property
    def _reported(self) -> dict[str, np.ndarray]:
        return dict(list(self.draws.items())[: self.info["reported"]])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Means, modes, 95% highest-density intervals and diagnostics."""
        return summary.summarise(self._reported, self.info["superchains"])

    @property
    def slowest(self) -> pd.DataFrame:
        """The rows of the summary with the lowest effective sample sizes, lowest first."""
        lowest = self.summary[["ess_bulk", "ess_tail"]].min(axis=1).dropna()
        return self.summary.loc[lowest.nsmallest(_SLOWEST).index]

    @cached_property
    def autocorrelations(self) -> pd.DataFrame:
        """Each parameter's autocorrelation at lags from 1 to 500 draws."""
        return summary.autocorrelations(self._reported)

    @cached_property
    def rao_blackwell(self) -> pd.DataFrame:
        """The (co)variances as averages of their conditional means, with Monte Carlo errors."""
        means = self.matrices.conditional_means()
        by_chain = {name: rows.reshape(self.info["chains"], -1) for name, rows in means.items()}
        table = summary.summarise(by_chain, self.info["superchains"], modes=False)
        return table[["parameter", "mean", "mcse_mean"]]

    @cached_property
    def response(self) -> pd.DataFrame:
        """Response to selection and cohort means, each with its BLUP and P(> 0)."""
        blup = self.info["response"]["blup"]
        wanted = self.summary["parameter"].isin(blup)
        rows = self.summary.loc[wanted, ["parameter", "mean", "sd", "hdi_low", "hdi_high"]]
        names = rows["parameter"]
        return rows.assign(
            p_positive=[(self.draws[name] > 0).mean() for name in names],
            blup=np.array([blup[name] for name in names], float),
        ).reset_index(drop=True)

    @cached_property
    def g_matrix(self) -> pd.DataFrame:
        """With several traits: G's eigenvalues, evolvabilities, and the response to a gradient."""
        means = {row["trait"]: row["mean"] for row in self.info["description"]["traits"]}
        return g_matrix_summary(self.matrices, self.config.g_matrix, means)

    @cached_property
    def densities(self) -> pd.DataFrame:
        """The columns parameter, method, value, density and mode, for up to 150 parameters."""
        varying = (name for name, draws in self._reported.items() if varies(draws))
        names = [name for name in varying if not name.startswith("cohort_mean(")]
        names = [*names[:_MOST_DENSITIES], *self.predictive]
        found = [(name, self.density(name, "kernel")) for name in names]
        parts = [_density_rows(*named) for named in (*found, *self._conditionals.items())]
        if not parts:
            return pd.DataFrame(columns=_DENSITY_COLUMNS)
        return pd.concat(parts, ignore_index=True)

    def density(self, parameter: str, method: str | None = None) -> Density:
        """A posterior density, by the method "kernel" or "conditional".

        Without a method it is the averaged conditional, unless there is none or the conditionals
        are so narrow that their average is still rough. The result says which it is.
        """
        draws = self.draws | self.predictive
        if parameter not in draws:
            raise InputError(f"There is no parameter {parameter!r}. {suggestion(parameter, draws)}")
        if method not in (None, "kernel", "conditional"):
            raise InputError(f'The method is "kernel" or "conditional", not {method!r}.')
        if not varies(draws[parameter]):
            raise InputError(f"{parameter} is held constant, so it has no density.")
        found = self._conditionals.get(parameter) if method != "kernel" else None
        if found and (method or is_smooth(found)):
            return found
        if method == "conditional":
            raise InputError(
                f"{parameter} has no conditional density in this run. Use the kernel estimate."
            )
        return kernel_density(draws[parameter])

    @cached_property
    def predictive(self) -> dict[str, np.ndarray]:
        """Where effects are not normal, draws of a new founder's, named like "new(sire.y)"."""
        groups = self.tree.children
        group: Any = groups.get("predictions", groups.get("posterior_predictive", {}))
        named = (group[name] for name in group if "parameter" in group[name].attrs)
        return {variable.attrs["parameter"]: variable.to_numpy() for variable in named}

    @cached_property
    def layout(self) -> Layout:
        """The traits, and the effects in each covariance matrix. This is internal."""
        return Layout.from_json(self.info["layout"])

    @cached_property
    def matrices(self) -> Matrices:
        """Every draw of the covariance matrices, with their priors. This is internal."""
        return Matrices.of(self.info, self.tree)

    @cached_property
    def _conditionals(self) -> dict[str, Density]:
        found = self.matrices.densities()
        group = self.tree["conditionals"]
        if "mean" in group:
            means, deviations = group["mean"].to_numpy(), group["sd"].to_numpy()
            for index, name in enumerate(group["functional"].to_numpy().tolist()):
                if varies(self.draws[name]):
                    found[name] = normal_mixture(means[..., index], deviations[..., index])
        return found


def _density_rows(name: str, density: Density) -> pd.DataFrame:
    columns = name, density.method, density.grid, density.density, density.mode
    return pd.DataFrame(dict(zip(_DENSITY_COLUMNS, columns, strict=True)))


def _convergence(info: dict[str, Any], target: float) -> str:
    worst = info["diagnostics"]
    sizes = [(worst["ess"], "in the bulk", worst["ess_parameter"])]
    if "tail_ess" in worst:
        sizes.append((worst["tail_ess"], "in the tails", worst["tail_parameter"]))
    each = " and ".join(f"{size:,.0f} {where}" for size, where, _ in sizes)
    lowest = f"the lowest effective sample size is {each} (target {target:,.0f})"
    rhat = f"{worst['rhat']:.4f}" if worst["rhat"] and np.isfinite(worst["rhat"]) else "unknown"
    if not info["finished"]:
        return f"Unfinished: {_so_far(info)}, {lowest}, for {min(sizes)[2]}. {_UNFINISHED}"
    if info["converged"]:
        return f"Converged: {lowest}, and the highest R-hat is {rhat}."
    return (
        f"Not converged: {lowest}, for {min(sizes)[2]}, and the highest R-hat is {rhat} (limit "
        f"{RHAT_LIMIT}), for {worst['rhat_parameter']}. {_remedy(worst)}"
    )


def _so_far(info: dict[str, Any]) -> str:
    if info["warm"]:
        return f"after {info['draws']:,} draws a chain"
    return f"in the second half of {info['warmup']:,} rounds of warm-up"


def _remedy(diagnostics: dict[str, Any]) -> str:
    """What else is wrong with a run that has not converged, and what to do."""
    if parameter := diagnostics.get("stuck_parameter"):
        return (
            f"Chain {diagnostics['stuck_chain']} is stuck, or apart from the others, in "
            f"{parameter}. Fit again with a longer sampler.warmup. If that is no cure, the "
            "posterior may have two modes."
        )
    if parameter := diagnostics.get("drifting_parameter"):
        return (
            f"The chains were still drifting in {parameter}, so the warm-up was too short. "
            "Fit again with a longer sampler.warmup."
        )
    return "Add draws with `pedigibbs resume --draws`."
