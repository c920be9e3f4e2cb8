"""The genetic base: animals whose breeding values are made to average zero.

Each breeding value u is reported as u − ū, with ū the base's mean of the same effect. Then

    var(u − ū) = var(u) − 2 cov(u, ū) + var(ū).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pedigibbs.errors import SettingError
from pedigibbs.modelling.effects.labels import EffectLabels
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.records.subsets import animal_tables, in_subset
from pedigibbs.reading.config import Config

_KEY = "output", "base"


@dataclass(frozen=True)
class Base:
    """The map from all effects to the base's means, and back.

    Attributes:
        effects: The name of each genetic effect, such as "direct.weight".
        animals: How many animals the base has.
        means: Times all effects, it gives ū of each genetic effect, (genetic effects, all effects).
        members: 1 where a breeding value is of a genetic effect, (all effects, genetic effects).
    """

    effects: list[str]
    animals: int
    means: sp.csr_array
    members: sp.csr_array

    @staticmethod
    def of(config: Config, labels: EffectLabels, records: Records) -> "Base | None":
        """The base that `output.base` asks for, if it is set."""
        if not config.output.base:
            return None
        spans = [span for span in labels.spans if span.kind == "genetic"]
        if not spans:
            raise SettingError(_KEY, "a base needs a genetic effect.")
        tables = animal_tables(config, records, records.table.notes)
        chosen = in_subset(spans[0].real_levels, config.output.base, tables, _KEY)

        def indicators(positions: list[np.ndarray]) -> sp.csr_array:
            rows = np.repeat(np.arange(len(spans)), len(positions[0]))
            entries = np.ones(len(rows)), (rows, np.concatenate(positions))
            return sp.csr_array(entries, shape=(len(spans), len(labels.offset)))

        count = int(chosen.sum())
        means = indicators([span.real[chosen] for span in spans]) / count
        members = sp.csr_array(indicators([span.real for span in spans]).T)
        return Base([span.name for span in spans], count, means, members)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """All effects, (…, effects), with u − ū in place of each breeding value u."""
        return values - (self.members @ (self.means @ values.T)).T

    def centred_variances(self, variances: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """var(u − ū), given the `covariances` of each ū with all effects."""
        with_mean = self.members.multiply(covariances.T).sum(axis=1)
        of_mean = self.members @ (self.means @ with_mean)
        return (variances - 2 * with_mean + of_mean).clip(0)

    def info(self, mean: np.ndarray) -> dict[str, object]:
        """For `run.json`: the size of the base, and what was taken off each effect."""
        shifts = dict(zip(self.effects, (self.means @ mean).tolist(), strict=True))
        return {"animals": self.animals, "means": shifts}
