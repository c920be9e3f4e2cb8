"""The reported parameters that are on the scale of the records."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.quantities.observed import ObservedScale, Predictors
from pedigibbs.numerics.normal import normal_nodes

Named = dict[str, np.ndarray]
_NODES = 16
_VALUES_AT_ONCE = 20_000


class _Part(NamedTuple):
    scale: ObservedScale
    predictors: Predictors


def observed_parameters(
    layout: Layout,
    scales: Iterable[tuple[ObservedScale, Predictors]],
    latent: Mapping[str, np.ndarray],
) -> Named:
    """Parameters such as `h2_observed`, from `latent` ones whose draws go with the predictors'."""
    parts = {scale.trait: _Part(scale, predictors) for scale, predictors in scales}
    zero_parts = {Model.first_of(second): second for second in layout.seconds}
    named: Named = {}
    for trait, part in parts.items():
        name = layout.traits[trait]
        for suffix in (layout.matrices[index].suffix for index in layout.residuals):
            variance = latent[f"var(phenotypic.{name}){suffix}"]
            found: Named = {}
            if trait in zero_parts:
                found = _of_whole_trait(layout, part, parts[zero_parts[trait]], latent, suffix)
            elif (ratio := latent.get(f"h2({name}){suffix}")) is not None:
                observed = part.scale.heritability(part.predictors, ratio.ravel(), variance.ravel())
                found = {f"h2_observed({name})": observed}
            named |= {key + suffix: draws.reshape(variance.shape) for key, draws in found.items()}
    return named


def _of_whole_trait(
    layout: Layout, count: _Part, zero: _Part, latent: Mapping[str, np.ndarray], suffix: str
) -> Named:
    """The mean of a count with a zero part, its additive variance, and that over two measures."""
    names = layout.traits[count.scale.trait], layout.traits[zero.scale.trait]

    def matrix(role: str, suffix: str = "") -> np.ndarray:
        first, second = (f"{role}.{name}" for name in names)
        keys = f"var({first})", f"cov({first},{second})", f"var({second})"
        cases = len(count.predictors.means)
        entries = [np.ravel(latent.get(key + suffix, np.zeros(cases))) for key in keys]
        return np.array(entries)[[[0, 1], [1, 2]]]

    total = matrix("phenotypic", suffix)
    step = _VALUES_AT_ONCE // len(count.scale.weights)
    cuts = [slice(first, first + step) for first in range(0, total.shape[-1], step)]
    mean, square, *slopes = np.hstack([_moments(count, zero, total, cut) for cut in cuts])
    has_sires = layout.has_genetic and "sire" in layout.matrices[layout.genetic].roles
    additive = matrix("direct") + 4 * matrix("sire") * has_sires
    named = {f"mean_observed({names[0]})": mean}
    if additive.any():
        variance = np.einsum("ad,abd,bd->d", slopes, additive, slopes)
        named[f"var_observed(additive.{names[0]})"] = variance
        named[f"evolvability_observed({names[0]})"] = variance / mean**2
        named[f"h2_observed({names[0]})"] = variance / (square - mean**2)
    return named


def _moments(count: _Part, zero: _Part, total: np.ndarray, cut: slice) -> np.ndarray:
    """E[record], E[record²], and the slopes of E[record] on both latent values, (4, cases).

    The count's latent value is integrated by quadrature. Given that, the zero part's is normal.
    """
    count_sd = np.sqrt(total[0, 0, cut] + count.predictors.within[cut])[:, None]
    shift = total[0, 1, cut, None] / count_sd
    zero_variance = (total[1, 1, cut] + zero.predictors.within[cut])[:, None] - shift**2
    none = np.zeros(0)
    sums = 0
    for node, weight in zip(*normal_nodes(_NODES), strict=True):
        counts = count.scale.family.moments_at(count.predictors.means[cut] + node * count_sd)
        zero_means = zero.predictors.means[cut] + node * shift
        zeros = zero.scale.family.moments(zero_means, zero_variance, none)
        slope_on_zero = -counts.mean * zeros.slope
        sums = sums + weight * np.stack([*(np.stack(counts) * (1 - zeros.mean)), slope_on_zero])
    return sums @ count.scale.weights
