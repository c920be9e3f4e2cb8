"""From `[priors.fixed_effects]` to the prior of each trait whose scale the records cannot fix.

Shrinking a factor's levels toward each other would hand their differences to the random effects.
That matters where the two are confounded: along time, and between herds that use different sires.
So those patterns among the levels keep the wide prior, and only what they leave is shrunk.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.fixed import FixedDesign
from pedigibbs.modelling.model.fixed_prior import FixedPrior, LearnedFactor, PhenotypicVariance
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config, FixedEffectsPrior

FEWEST_LEARNED_LEVELS = 20
"""With fewer levels, a spread is poorly known, and a wide prior does no harm."""
_LEVELS_A_PATTERN = 8
_MOST_PATTERNS = 100
_POWER_ITERATIONS = 2
_TIME_DEGREE = 2
_ROUNDING = 1e-9


def with_fixed_priors(
    model: Model, layout: Layout, settings: FixedEffectsPrior, times: np.ndarray
) -> Model:
    """Give the threshold traits' fixed effects their priors. `times` is from `record_times`."""
    designs = list(model.fixed)
    for trait, family in enumerate(model.families):
        if (noise := family.scale_noise()) is None:
            continue
        factors = _learned_factors(model, trait, times) if settings.learns else ()
        unit = None
        if trait in layout.in_phenotypic_units:
            unit = PhenotypicVariance(model.pack(_weights(layout, trait)), np.float64(noise))
        prior = FixedPrior(np.float64(settings.wide_sd**-2), factors, unit)
        designs[trait] = replace(designs[trait], prior=prior)
    return replace(model, fixed=tuple(designs))


def record_times(config: Config, records: Records) -> np.ndarray:
    """When each record was made, as its animal's pedigree depth, (id columns, records)."""
    pedigree = records.pedigree
    if pedigree is None:
        return np.zeros((0, len(records.table)))
    depth = np.zeros(len(pedigree))
    for generation in range(1, pedigree.generation.max() + 1):
        young = pedigree.generation == generation
        of_parents = depth[pedigree.parents[:, young]]
        depth[young] = (pedigree.shares[:, young] * (1 + of_parents)).sum(axis=0)
    columns = dict.fromkeys(trait.direct or trait.sire or "" for trait in config.traits.values())
    rows = [
        depth[pedigree.find(records.labels[column])]
        for column in columns
        if column in records.labels
    ]
    return np.reshape(rows, (len(rows), len(records.table)))


def learned_names(fixed: FixedEffects) -> list[str]:
    """The names of a trait's factors whose spread is learned."""
    names = np.repeat(list(fixed.labels), [len(levels) for levels in fixed.labels.values()])
    return [str(names[factor.columns[0]]) for factor in fixed.design.learned_factors]


def with_fewer_levels(design: FixedDesign, observed: np.ndarray) -> FixedDesign:
    """A design that has lost some records, with its learned factors cut down to the levels left."""
    if design.prior is None or not design.prior.factors:
        return design
    left = np.concatenate(_level_columns(design, observed))
    factors = []
    for factor in design.prior.factors:
        kept = np.isin(factor.columns, left)
        patterns = _orthonormal(list(factor.patterns[1:, kept]), kept.sum())
        factors.append(LearnedFactor.of(factor.columns[kept], patterns, len(design.free)))
    return replace(design, prior=replace(design.prior, factors=tuple(factors)))


def _weights(layout: Layout, trait: int) -> tuple[np.ndarray, ...]:
    """The weight of each entry of each matrix in a trait's phenotypic variance."""
    records = sum(layout.matrices[index].levels for index in layout.residuals)
    weights = []
    for index, matrix in enumerate(layout.matrices):
        of_trait = np.equal(matrix.traits, trait)
        share = matrix.levels / records if matrix.is_residual else matrix.weights()
        weights.append(np.outer(of_trait, of_trait) * share * layout.units(index))
    return tuple(weights)


def _learned_factors(model: Model, trait: int, times: np.ndarray) -> tuple[LearnedFactor, ...]:
    design = model.fixed[trait]
    observed = model.observed[trait]
    factors = []
    for columns in _level_columns(design, observed):
        if len(columns) >= FEWEST_LEARNED_LEVELS:
            membership = design.matrix(observed)[:, columns]
            counts = membership.sum(axis=0)
            means = sp.csr_array(membership.T.multiply(1 / counts[:, None]))
            patterns = [
                *_time_trends(means @ times.T),
                *_family_patterns(model, trait, means, counts),
            ]
            basis = _orthonormal(patterns, len(columns))
            factors.append(LearnedFactor.of(columns, basis, len(design.free)))
    return tuple(factors)


def _level_columns(design: FixedDesign, observed: np.ndarray) -> list[np.ndarray]:
    """For each factor, the columns of its first level and of those that are free."""
    present = [np.unique(levels) for levels in design.columns[1:, design.cells[observed > 0]]]
    return [np.union1d(levels[:1], levels[design.free[levels]]) for levels in present]


def _time_trends(times: np.ndarray) -> list[np.ndarray]:
    varying = [time for time in times.T if np.ptp(time) > _ROUNDING]
    scaled = [(time - time.mean()) / time.std() for time in varying]
    return [time**power for time in scaled for power in range(1, _TIME_DEGREE + 1)]


def _family_patterns(
    model: Model, trait: int, means: sp.csr_array, counts: np.ndarray
) -> np.ndarray:
    """The patterns among the levels that the random terms could best mimic, as rows.

    They are the leading eigenvectors of the covariance that those terms give the levels' means.
    """
    weights = np.sqrt(np.minimum(counts, np.median(counts)))[:, None]
    parts = [
        (means @ term.incidence(effect, model.observed), term.relationship)
        for term in model.terms
        for effect, acts_on in enumerate(term.traits)
        if acts_on == trait
    ]
    count = min(len(counts) // _LEVELS_A_PATTERN, _MOST_PATTERNS)
    if not (parts and count):
        return np.zeros((0, len(counts)))

    def covariance_times(vectors: np.ndarray) -> np.ndarray:
        weighted = weights * vectors
        return weights * sum(
            shares @ related.times(shares.T @ weighted) for shares, related in parts
        )

    basis = np.random.default_rng(0).normal(size=(len(counts), count + count // 2 + 5))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(covariance_times(basis))[0]
    vectors = np.linalg.eigh(basis.T @ covariance_times(basis))[1][:, ::-1][:, :count]
    return (basis @ vectors / weights).T


def _orthonormal(rows: list[np.ndarray], size: int) -> np.ndarray:
    """The constant, and then further orthonormal rows that span some rows of this size."""
    constant = np.full(size, size**-0.5)
    centred = [row - row.mean() for row in rows if np.ptp(row) > _ROUNDING * np.abs(row).max()]
    if not centred:
        return constant[None]
    units = np.transpose([row / np.linalg.norm(row) for row in centred])
    return np.vstack([constant, scipy.linalg.orth(units, rcond=1e-6).T])
