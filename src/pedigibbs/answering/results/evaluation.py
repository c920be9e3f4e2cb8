"""What prediction needs of a fit or a solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_LABELS = ["effect", "trait"]


@dataclass(frozen=True)
class Evaluation:
    """The results that prediction needs. Its methods give a column for each effect and trait."""

    info: dict[str, Any]
    summary: pd.DataFrame
    breeding_values: pd.DataFrame
    effects: pd.DataFrame
    markers: pd.DataFrame | None
    marker_draws: np.ndarray | None

    @property
    def labels(self) -> pd.MultiIndex:
        """The genetic effects, in the order of the run's breeding values."""
        return pd.MultiIndex.from_frame(self.breeding_values[_LABELS].drop_duplicates())

    def means(self) -> pd.DataFrame:
        """The breeding values by animal, without a base. Groups count as animals, to be parents."""
        animals = self._table(self.breeding_values, "animal", "mean") + self.base_means()
        return self._with_groups(animals, "mean")

    def base_means(self) -> np.ndarray:
        """What `output.base` took off each effect."""
        taken = self.info.get("base", {}).get("means", {})
        return np.array([taken.get(f"{effect}.{trait}", 0.0) for effect, trait in self.labels])

    def error_variances(self) -> pd.DataFrame:
        """The posterior variances of the breeding values without a base, by animal or group."""
        column = "sd_without_base" if "base" in self.info else "sd"
        return self._with_groups(self._table(self.breeding_values, "animal", column), "sd") ** 2

    def genetic_variances(self) -> np.ndarray:
        names = [f"var({effect}.{trait})" for effect, trait in self.labels]
        return self.summary.set_index("parameter")["mean"].reindex(names).to_numpy(float)

    def _with_groups(self, animals: pd.DataFrame, column: str) -> pd.DataFrame:
        if not self.info["config"].get("genetic_groups"):
            return animals
        groups = self.effects.set_index([*_LABELS, "level"])[column].sort_index()
        by_label = {
            (effect, trait): groups[_group_effect(effect), trait] for effect, trait in self.labels
        }
        return pd.concat([animals, pd.DataFrame(by_label)])

    def polygenic_parts(self) -> pd.DataFrame:
        """By animal, the part of each breeding value that the blend leaves to the pedigree."""
        values = self.breeding_values
        if "polygenic" not in values:
            values = values.assign(polygenic=0.0)
        return self._with_groups(self._table(values, "animal", "polygenic"), "mean")

    def marker_effects(self, markers: pd.DataFrame) -> pd.DataFrame:
        """The effects in a table of `markers`, by marker."""
        rows = markers.rename(columns={"effect": "value", "role": "effect"})
        return self._table(rows, "marker", "value")

    def _table(self, rows: pd.DataFrame, index: str, values: str) -> pd.DataFrame:
        return rows.pivot(index=index, columns=_LABELS, values=values).reindex(columns=self.labels)


def _group_effect(effect: str) -> str:
    """The label under which `effects.csv` has the groups' share of a genetic effect."""
    return "genetic_group" if effect in ("direct", "sire") else f"genetic_group:{effect}"
