"""Linear functions of the effects, kept at every draw: contrasts, response and chosen effects."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.errors import InputError, SettingError
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.effects.groups import FixedGroups
from pedigibbs.modelling.effects.labels import EffectLabels, Span
from pedigibbs.modelling.quantities.base import Base
from pedigibbs.modelling.quantities.cohorts import (
    RESPONSE_MEASURES,
    cohort_name,
    read_cohorts,
    response_weights,
)
from pedigibbs.modelling.quantities.observed import ObservedScale
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.expressions import LONGEST_TEXT

_MOST_REPORTED_GROUPS = 50
_ROUNDING_OF_WEIGHTS = 1e-6
"""A user may write a third as 0.333333."""


@dataclass(frozen=True)
class Functionals:
    """Named values `weights @ (basis @ flat) + offset`, in the user's units.

    Kernels trace the basis alone. The measures of response are made of cohort means afterwards.

    Attributes:
        chosen: How many of the first `names` the config asks for. Regressions follow them.
        regressions: The position of each intercept and regression among the effects. They are
            always traced, since their variances do not follow from the model's own coefficients'.
        unreported: The intercepts that the user did not ask to keep. They end `names`.
        cohorts: The columns cohort and animals.
        predictors: For each trait that has an observed scale, the rows of the basis for its strata.
    """

    names: list[str]
    basis: sp.csr_array
    weights: sp.csr_array
    offset: np.ndarray
    chosen: int
    regressions: dict[str, int]
    unreported: list[str]
    cohorts: pd.DataFrame
    predictors: tuple[slice, ...] = ()

    def with_rows(self, rows: sp.sparray) -> "Functionals":
        """A copy whose basis has further rows, which are traced but have no names."""
        basis = sp.csr_array(sp.vstack([self.basis, rows]))
        weights = sp.csr_array(self.weights @ sp.eye_array(self.basis.shape[0], basis.shape[0]))
        return replace(self, basis=basis, weights=weights)

    def with_predictors(
        self, scales: list[ObservedScale], fixed: list[FixedEffects]
    ) -> "Functionals":
        """A copy that also traces Xβ in each stratum of some observed scales."""
        starts = np.cumsum([0, *(len(effects.design.free) for effects in fixed)])
        longer = self
        for scale in scales:
            first = longer.basis.shape[0]
            columns = scale.design.shape[1]
            placing = sp.eye_array(columns, self.basis.shape[1], k=starts[scale.trait])
            longer = longer.with_rows(scale.design @ placing)
            rows = slice(first, longer.basis.shape[0])
            longer = replace(longer, predictors=(*longer.predictors, rows))
        return longer

    def values(self, traced: np.ndarray) -> np.ndarray:
        """The named values, (…, names), from the basis's, (…, rows)."""
        flat = self.weights @ traced.reshape(-1, traced.shape[-1]).T
        return flat.T.reshape(*traced.shape[:-1], -1) + self.offset

    def at(self, flat: np.ndarray) -> dict[str, Any]:
        """The value of each functional by name, given all effects in the model's units."""
        return dict(zip(self.names, self.values(self.basis @ flat), strict=True))


class _Part(NamedTuple):
    """Some named values: `weights` times `rows` times the effects in the user's units."""

    names: list[str]
    rows: sp.sparray
    weights: np.ndarray | sp.sparray


def build_functionals(
    config: Config,
    labels: EffectLabels,
    fixed: list[FixedEffects],
    groups: FixedGroups | None,
    records: Records,
    notes: list[str],
    base: Base | None = None,
    most_levels: int = 0,
) -> Functionals:
    """Look up the labels of contrasts and kept effects, and lay out the cohorts.

    Every breeding value in them is measured from any `base`. The estimated levels of each fixed
    factor that has up to `most_levels` are kept too.
    """
    parts, cohorts = _of_response(config, labels, records, notes)
    for name, weights in config.contrasts.items():
        row = contrast_row(name, weights, labels, fixed, groups)
        parts.append(_Part([f"contrast({name})"], row, np.ones((1, 1))))
    kept = _kept(config, labels)
    chosen = sum(len(part.names) for part in parts) + len(kept)

    spans = [span for span in labels.spans if span.kind == "regression"]
    regressions = {span.label(at): at for span in spans for at in span.real}
    intercepts = {span.label(span.start) for span in spans if span.effect == "intercept"}
    free = np.concatenate([effects.design.free for effects in fixed])
    few = [
        span for span in labels.spans if span.kind == "fixed" and len(span.levels) <= most_levels
    ]
    levels = {span.label(at): at for span in few for at in span.real if free[at]}
    singles = kept | {name: at for name, at in (regressions | levels).items() if name not in kept}
    unreported = [name for name in singles if name in intercepts and name not in kept]
    is_unreported = np.isin(list(singles), unreported)
    order = np.argsort(is_unreported, kind="stable")
    rows = sp.eye_array(len(labels.offset), format="csr")[list(singles.values())]
    names = np.array(list(singles), object)[order].tolist()
    parts.append(_Part(names, rows, sp.eye_array(len(singles), format="csr")[order]))

    rows = sp.csr_array(sp.vstack([part.rows for part in parts]))
    combine = sp.csr_array(sp.block_diag([sp.coo_array(part.weights) for part in parts]))
    if base:
        combine = sp.csr_array(sp.hstack([combine, -combine @ (rows @ base.members)]))
        rows = sp.csr_array(sp.vstack([rows, base.means]))
    return Functionals(
        names=[name for part in parts for name in part.names],
        basis=rows @ labels.readout,
        weights=combine,
        offset=combine @ (rows @ labels.offset),
        chosen=chosen,
        regressions=regressions,
        unreported=unreported,
        cohorts=cohorts,
    )


def _of_response(
    config: Config, labels: EffectLabels, records: Records, notes: list[str]
) -> tuple[list[_Part], pd.DataFrame]:
    if config.response is None:
        return [], pd.DataFrame({"cohort": [], "animals": []})
    animals, cohort = read_cohorts(config, config.response.cohort, records, notes)
    cohorts, index, counts = np.unique(cohort, return_inverse=True, return_counts=True)
    origin = cohorts[0] if config.response.origin is None else config.response.origin
    weights = np.vstack([response_weights(cohorts - origin, counts), np.eye(len(cohorts))])
    parts = []
    for span in labels.spans:
        if span.kind == "genetic":
            names = [f"{measure}({span.name})" for measure in RESPONSE_MEASURES]
            names += [cohort_name(span.name, value) for value in cohorts]
            entries = 1 / counts[index], (index, span.start + animals)
            means = sp.coo_array(entries, shape=(len(cohorts), len(labels.offset)))
            parts.append(_Part(names, means, weights))
    return parts, pd.DataFrame({"cohort": cohorts, "animals": counts})


def _kept(config: Config, labels: EffectLabels) -> dict[str, int]:
    """The position of each effect under `output.keep` or `derived`, and of any few groups."""
    spans = [span for span in labels.spans if span.kind == "group"]
    kept = {span.label(at): at for span in spans for at in span.real}
    if len(kept) > _MOST_REPORTED_GROUPS:
        kept = {}
    named = [(("output", "keep"), label) for label in config.output.keep]
    for name, text in config.derived.items():
        named += [(("derived", name), label) for label in labels.named_in(text[:LONGEST_TEXT])]
    for key, label in named:
        span, positions = _find(labels, label, key)
        kept |= {span.label(at): at for at in positions}
    return kept


def _find(labels: EffectLabels, label: str, key: tuple[str, ...]) -> tuple[Span, np.ndarray]:
    """`labels.find`, with any error blamed on a key of the config."""
    try:
        return labels.find(label)
    except InputError as error:
        raise SettingError(key, str(error)) from None


def contrast_row(
    name: str,
    parts: dict[str, float],
    labels: EffectLabels,
    fixed: list[FixedEffects],
    groups: FixedGroups | None = None,
) -> sp.sparray:
    """A contrast's weight on each effect, in the user's units. It must be estimable."""
    key = ("contrasts", name)
    row = np.zeros(len(labels.offset))
    for label, weight in parts.items():
        span, positions = _find(labels, label, key)
        if len(positions) > 1:
            example = span.label(positions[0])
            raise SettingError(key, f"name one level of {span.name}, as in {example!r}.")
        row[positions] += weight
    if not row.any():
        raise SettingError(key, "all its weights are zero.")

    on_effects = sp.csr_array(row[None]) @ labels.readout
    if not is_estimable(
        sp.csr_array([[1.0]]), on_effects, labels, fixed, groups, _ROUNDING_OF_WEIGHTS
    ).all():
        raise SettingError(
            key,
            "this contrast is not estimable: its value depends on which levels are set to zero. "
            "Compare levels of one factor, with weights that sum to zero, that are not confounded.",
        )
    return sp.coo_array(row[None])


def is_estimable(
    weights: sp.csr_array,
    basis: sp.csr_array,
    labels: EffectLabels,
    fixed: list[FixedEffects],
    groups: FixedGroups | None,
    rounding: float,
) -> np.ndarray:
    """For each row of `weights @ basis`, whether it is the same whichever effects are held at 0.

    The basis is over all effects, in the model's units. A function is estimable if no change to
    the effects that leaves the records' fit alone can move it, and a random such change tells.
    """
    rng = np.random.default_rng(0)
    change = np.zeros(basis.shape[1])
    undone = [np.zeros(effects.matrix.shape[0]) for effects in fixed]
    if groups:
        of_levels, undone = groups.idle_change(rng)
        start = next(span.start for span in labels.spans if span.kind == "group")
        change[start : start + of_levels.size] = of_levels.ravel()
    of_fixed = np.concatenate(
        [one.idle_change(rng, fit) for one, fit in zip(fixed, undone, strict=True)]
    )
    change[: len(of_fixed)] = of_fixed
    sizes = abs(weights) @ abs(basis).sum(axis=1) * max(np.abs(change).max(), 1)
    return np.asarray(np.abs(weights @ (basis @ change)) <= rounding * sizes)
