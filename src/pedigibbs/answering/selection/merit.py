"""What the candidates are worth: their index, and how sure it and the gain of any plan are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.answering.results.whole_draws import Posterior
from pedigibbs.answering.selection.candidates import Pool
from pedigibbs.errors import SettingError, suggestion
from pedigibbs.machine.display import Show

_DRAWN_VALUES = 20_000_000
_DRAWS = (50, 2000)
"""By default there are as many draws as have `_DRAWN_VALUES` in all, within this range."""
_DRAWS_A_REGRESSOR = 10


class Uncertainty(NamedTuple):
    """What joint draws show. All is NaN without them.

    Attributes:
        candidates: The columns sd, reliability and p_top.
        gains: For each plan, draws of its parents' mean in each effect, (draws, plans, effects).
    """

    candidates: pd.DataFrame
    gains: np.ndarray


class _Drawn(NamedTuple):
    """One joint draw, in the user's units.

    Attributes:
        fitted, from_base: The candidates' values, (effects, candidates).
        genetic: G, the genetic covariance matrix.
    """

    fitted: np.ndarray
    from_base: np.ndarray
    genetic: np.ndarray


class _Regression:
    """The regression of each candidate's draws on some shared regressors, from running sums."""

    def __init__(self) -> None:
        self._regressors: list[np.ndarray] = []
        self._products: np.ndarray = np.zeros(())
        self._squares: np.ndarray = np.zeros(())

    def add(self, values: np.ndarray, *regressors: float) -> None:
        """Take in one draw. An intercept is added to its `regressors`."""
        row = np.array([1, *regressors])
        self._regressors.append(row)
        self._products = self._products + np.outer(row, values)
        self._squares = self._squares + values**2

    def residual_variances(self) -> np.ndarray:
        design = np.array(self._regressors)
        slopes, _, rank, _ = np.linalg.lstsq(design.T @ design, self._products, rcond=1e-12)
        explained = (slopes * self._products).sum(axis=0)
        return (self._squares - explained).clip(0) / (len(design) - rank)


@dataclass(frozen=True)
class Merit:
    """The candidates' `values`, with a column for each effect, and the index's `weights`."""

    values: pd.DataFrame
    weights: np.ndarray

    @staticmethod
    def of_columns(pool: Pool, index: Mapping[str, float]) -> "Merit":
        """Values from another program, in the columns that the index names."""
        values = {name: pool.numbers(name, ("index", name), needed=True) for name in index}
        return Merit(pd.DataFrame(values), np.array(list(index.values())))

    @property
    def index(self) -> np.ndarray:
        return self.values.to_numpy() @ self.weights

    def uncertainty(self, plans: np.ndarray, top: float, show: Show) -> Uncertainty:
        """That of each candidate, and of some `plans` of contributions, (plans, candidates)."""
        columns = ["sd", "reliability", "p_top"]
        unknown = pd.DataFrame(np.nan, index=self.values.index, columns=columns)
        return Uncertainty(unknown, np.full((2, len(plans), len(self.weights)), np.nan))


@dataclass(frozen=True)
class PosteriorMerit(Merit):
    """Breeding values from a run, of which joint draws can be made.

    Attributes:
        positions: Where each value is among all effects, (effects, candidates).
    """

    posterior: Posterior
    positions: np.ndarray
    draws: int

    @staticmethod
    def of(
        pool: Pool,
        index: Mapping[str, float],
        breeding_values: pd.DataFrame,
        posterior: Posterior,
        draws: int | None,
    ) -> "PosteriorMerit":
        """The candidates' values in a run's table of `breeding_values`."""
        problem = posterior.problem
        spans = [span for span in problem.labels.spans if span.kind == "genetic"]
        names = [span.name for span in spans]
        weights = _weights(index, names)
        effect = breeding_values["effect"] + "." + breeding_values["trait"]
        means = breeding_values.assign(effect=effect).set_index(["effect", "animal"])["mean"]
        values = pd.DataFrame({name: means[name].reindex(pool.ids).to_numpy() for name in names})
        level = pd.Index(spans[0].levels, dtype=object).get_indexer(pool.ids)
        positions = np.array([span.start + level for span in spans])
        draws = draws or int(np.clip(_DRAWN_VALUES // problem.model.size, *_DRAWS))
        return PosteriorMerit(values, weights, posterior, positions, draws)

    def _drawn(self, show: Show) -> Iterator[_Drawn]:
        problem = self.posterior.problem
        units = problem.labels.readout.diagonal()
        genetic_units = units[self.positions[:, 0]]
        for number, draw in enumerate(self.posterior.draws(self.draws)):
            show("joint draws", number, self.draws)
            effects = draw.effects * units
            centred = problem.base.centred(effects) if problem.base else effects
            genetic = draw.covariances[problem.layout.genetic]
            genetic = genetic * np.outer(genetic_units, genetic_units)
            yield _Drawn(effects[self.positions], centred[self.positions], genetic)

    def uncertainty(self, plans: np.ndarray, top: float, show: Show) -> Uncertainty:
        count = len(self.values)
        below = count - max(round(top * count), 1)
        from_base, standardised, among_best = _Regression(), _Regression(), np.zeros(count)
        gains = []
        for drawn in self._drawn(show):
            index = self.weights @ drawn.fitted
            among_best += index >= np.partition(index, below)[below]
            from_base.add(self.weights @ drawn.from_base)
            self._add_standardised(standardised, index, drawn.genetic)
            gains.append(plans @ drawn.from_base.T)
        unexplained = standardised.residual_variances() / self._self_relationships()
        columns = {
            "sd": np.sqrt(from_base.residual_variances()),
            "reliability": (1 - unexplained).clip(0, 1),
            "p_top": among_best / self.draws,
        }
        return Uncertainty(pd.DataFrame(columns), np.array(gains))

    def _add_standardised(self, sums: _Regression, index: np.ndarray, genetic: np.ndarray) -> None:
        """Add a draw of the index over s = √(w′Gw), with the regressors Gw / s.

        G is the draw's `genetic` covariance matrix, and w has the index's weights. A reliability
        counts only the error at given covariances. The index's mean at those is nearly linear in
        Gw, so the regression takes out what their own uncertainty adds. Too few draws for so many
        regressors are regressed on s alone, and the fewest on nothing.
        """
        with_index = genetic @ self.weights
        deviation = np.sqrt(self.weights @ with_index)
        most = self.draws // _DRAWS_A_REGRESSOR
        regressors = with_index / deviation if len(with_index) <= most else [deviation][:most]
        sums.add(index / deviation, *regressors)

    def _self_relationships(self) -> np.ndarray:
        """1 + F for each candidate."""
        problem = self.posterior.problem
        first = problem.genetic_part(np.arange(problem.model.size))[0, 0]
        return problem.self_relationships[self.positions[0] - first]


def _weights(index: Mapping[str, float], effects: list[str]) -> np.ndarray:
    """The index's weight on each genetic effect. A bare trait means its direct or sire effect."""
    weights: dict[str, float] = {}
    for name, weight in index.items():
        meanings = (name, f"direct.{name}", f"sire.{name}")
        effect = next((meaning for meaning in meanings if meaning in effects), None)
        if effect is None:
            cause = f"the run has no such genetic effect. {suggestion(name, effects, 0.4)}"
            raise SettingError(("index", name), cause)
        if effect in weights:
            raise SettingError(("index", name), f"{effect} is in the index twice.")
        weights[effect] = weight
    return np.array([weights.get(effect, 0.0) for effect in effects])
