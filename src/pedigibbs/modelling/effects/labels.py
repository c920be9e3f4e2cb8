"""Labels for the effects, and the map from the model's units to the user's."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.errors import InputError, shortened, suggestion
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.records.animals import is_stand_in

_LEVELS_TO_SUGGEST_FROM = 2000


@dataclass(frozen=True, eq=False)
class Span:
    """The levels of one effect on one trait.

    `kind` is "fixed", "regression", "group", "genetic" or "random". The intercept counts as a
    regression.
    """

    kind: str
    effect: str
    trait: str
    levels: np.ndarray
    start: int

    @property
    def name(self) -> str:
        """The effect and its trait, as in "direct.weight"."""
        return f"{self.effect}.{self.trait}"

    @cached_property
    def real(self) -> np.ndarray:
        """The positions among all effects of the levels that are not stand-ins."""
        return self.start + np.flatnonzero(~is_stand_in(self.levels))

    @property
    def real_levels(self) -> np.ndarray:
        """The labels of the levels that are not stand-ins."""
        return self.levels[self.real - self.start]

    def label(self, position: int) -> str:
        """The label of one level, such as "direct.weight[521]"."""
        level = self.levels[position - self.start]
        return f"{self.name}[{level}]" if level else self.name


@dataclass(frozen=True)
class EffectLabels:
    """All effects, in the order of `Effects.flat`. The user's are `readout @ flat + offset`."""

    spans: tuple[Span, ...]
    readout: sp.csr_array
    offset: np.ndarray

    def find(self, label: str) -> tuple[Span, np.ndarray]:
        """The positions that a label names: one level if it has brackets, else every level."""
        name, level = label.strip(), None
        if name.endswith("]") and "[" in name:
            name, level = name[:-1].split("[", 1)
        by_name = {span.name: span for span in self.spans}
        if len({span.trait for span in self.spans}) == 1:
            by_name |= {span.effect: span for span in self.spans}
        if name not in by_name:
            raise InputError(
                f"the model has no effect {shortened(name)!r}. {suggestion(name, by_name)}"
            )
        span = by_name[name]
        if level is None:
            return span, span.real
        found = np.flatnonzero(span.levels == level)
        if not len(found):
            advice = suggestion(level, span.real_levels[:_LEVELS_TO_SUGGEST_FROM])
            raise InputError(f"{span.name} has no level {shortened(level)!r}. {advice}")
        return span, span.start + found

    def named_in(self, text: str) -> list[str]:
        """The labels of single levels, such as "sex.weight[M]", that stand in a text."""
        if "[" not in text:
            return []
        patterns = (rf"(?<![\w.:]){re.escape(span.name)}\[[^\[\]]*\]" for span in self.spans)
        return [label for pattern in patterns for label in re.findall(pattern, text)]

    def frame(self, kinds: tuple[str, ...]) -> pd.DataFrame:
        """The effect, trait and level of some kinds of effects, indexed by position."""
        parts = []
        for span in self.spans:
            if span.kind in kinds:
                columns = {"effect": span.effect, "trait": span.trait, "level": span.real_levels}
                parts.append(pd.DataFrame(columns, index=span.real))
        if not parts:
            return pd.DataFrame(columns=["effect", "trait", "level"], index=np.arange(0))
        return pd.concat(parts)


def label_effects(
    layout: Layout,
    fixed: list[FixedEffects],
    levels: list[np.ndarray],
    groups: int,
    means: list[float],
) -> EffectLabels:
    """Label all effects.

    Args:
        levels: The labels of each term's levels.
        groups: The number of genetic groups, which are the genetic term's first levels.
        means: What was taken off each trait.
    """
    spans: list[Span] = []
    readouts = []
    offset = []

    def append(kind: str, effect: str, trait: int, labels: np.ndarray) -> None:
        start = spans[-1].start + len(spans[-1].levels) if spans else 0
        spans.append(Span(kind, effect, layout.traits[trait], labels, start))

    for trait, effects in enumerate(fixed):
        for index, (effect, labels) in enumerate(effects.labels.items()):
            is_factor = 0 < index < len(effects.design.columns)
            append("fixed" if is_factor else "regression", effect, trait, labels)
        readouts.append(effects.readout * layout.scales[trait])
        offset.append(means[trait] * np.eye(1, len(effects.design.free))[0])
    for index, (matrix, labels) in enumerate(zip(layout.matrices, levels, strict=False)):
        first = groups if matrix.key == ("genetic",) else 0
        units = layout.row_units(index)
        for effect, trait, unit in zip(matrix.names, matrix.traits, units, strict=True):
            if first:
                is_main = effect in ("direct", "sire")
                name = "genetic_group" if is_main else f"genetic_group:{effect}"
                append("group", name, trait, labels[:first])
            append(matrix.key[0], effect, trait, labels[first:])
            readouts.append(sp.eye_array(len(labels)) * unit)
            offset.append(np.zeros(len(labels)))
    readout = sp.csr_array(sp.block_diag(readouts, format="csr"))
    return EffectLabels(tuple(spans), readout, np.concatenate(offset))
