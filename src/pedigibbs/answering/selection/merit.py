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


class Uncertainty(NamedTuple):
    """What joint draws show. All is NaN without them.

    Attributes:
        candidates: The columns sd, reliability and p_top.
        gains: For each plan, draws of its parents' mean in each effect, (draws, plans, effects).
    """

    candidates: pd.DataFrame
    gains: np.ndarray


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
        genetic_variance: w′Gw, the variance of the index among founders.
    """

    posterior: Posterior
    positions: np.ndarray
    genetic_variance: float
    draws: int

    @staticmethod
    def of(
        pool: Pool,
        index: Mapping[str, float],
        tables: tuple[pd.DataFrame, pd.DataFrame],
        posterior: Posterior,
        draws: int | None,
    ) -> "PosteriorMerit":
        """The candidates' values in a run's `tables`, which are its breeding values and summary."""
        problem = posterior.problem
        breeding_values, summary = tables
        spans = [span for span in problem.labels.spans if span.kind == "genetic"]
        names = [span.name for span in spans]
        weights = _weights(index, names)
        effect = breeding_values["effect"] + "." + breeding_values["trait"]
        means = breeding_values.assign(effect=effect).set_index(["effect", "animal"])["mean"]
        values = pd.DataFrame({name: means[name].reindex(pool.ids).to_numpy() for name in names})
        level = pd.Index(spans[0].levels, dtype=object).get_indexer(pool.ids)
        positions = np.array([span.start + level for span in spans])

        layout, estimates = problem.layout, summary.set_index("parameter")["mean"]
        variance = sum(
            weights[row]
            * weights[column]
            * estimates.get(layout.entry_name(layout.genetic, *sorted((row, column))), 0)
            for row, column in np.ndindex(len(names), len(names))
        )
        draws = draws or int(np.clip(_DRAWN_VALUES // problem.model.size, *_DRAWS))
        return PosteriorMerit(values, weights, posterior, positions, variance, draws)

    def _drawn_values(self, show: Show) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draws of the values, (effects, candidates), as fitted and as measured from any base."""
        problem = self.posterior.problem
        units = problem.labels.readout.diagonal()
        for number, flat in enumerate(self.posterior.draws(self.draws)):
            show("joint draws", number, self.draws)
            effects = flat * units
            centred = problem.base.centred(effects) if problem.base else effects
            yield effects[self.positions], centred[self.positions]

    def uncertainty(self, plans: np.ndarray, top: float, show: Show) -> Uncertainty:
        count = len(self.values)
        below = count - max(round(top * count), 1)
        sums, squares, among_best = np.zeros((2, count)), np.zeros((2, count)), np.zeros(count)
        gains = []
        for fitted, centred in self._drawn_values(show):
            indices = np.stack([self.weights @ fitted, self.weights @ centred])
            sums += indices
            squares += indices**2
            among_best += indices[0] >= np.partition(indices[0], below)[below]
            gains.append(plans @ centred.T)
        as_fitted, from_base = (squares - sums**2 / self.draws).clip(0) / (self.draws - 1)
        columns = {
            "sd": np.sqrt(from_base),
            "reliability": (1 - as_fitted / self._prior_variances()).clip(0, 1),
            "p_top": among_best / self.draws,
        }
        return Uncertainty(pd.DataFrame(columns), np.array(gains))

    def _prior_variances(self) -> np.ndarray:
        """(1 + F) w′Gw for each candidate."""
        problem = self.posterior.problem
        first = problem.genetic_part(np.arange(problem.model.size))[0, 0]
        return self.genetic_variance * problem.self_relationships[self.positions[0] - first]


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
