"""The fixed effects of one trait: their design, which are confounded, and what is estimable."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.errors import InputError, listing
from pedigibbs.modelling.effects.interactions import reference_cells, reference_slopes
from pedigibbs.modelling.model.fixed import Absorbed, FixedDesign
from pedigibbs.modelling.records.covariates import Regressor
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Trait
from pedigibbs.reading.inputs.tables import sorted_levels

MOST_CROSSED_LEVELS = 12_000
"""The limit on a trait's levels outside its largest factor. Their equations are held densely."""
_GB_A_PAIR_OF_LEVELS = 24e-9
_MOST_COVARIATE_VALUES = 100_000_000
_VALUES_A_PAIR_OF_COVARIATES = 50
"""Towards that limit, each pair of covariates counts as this many values."""

_CONFOUNDED_LEVEL = 1e-9
"""A level is confounded if the others leave no larger a share of its sum of squares."""
_CONFOUNDED_COVARIATE = 1e-10
"""A covariate is confounded if the others leave no larger a share of its centred length."""
_ROUNDING = 1e-13
"""Centring a constant covariate may leave this share of its length."""
_MOST_ZEROES_SHOWN = 10


@dataclass(frozen=True)
class FixedEffects:
    """A trait's design with its labels.

    Attributes:
        labels: The levels of the intercept, each factor and each covariate, in the columns' order.
        readout: Turns the model's coefficients into the user's. Only the model's covariates are
            orthogonal.
        reference: A mask of the cells and slopes that are held at 0 for their main effects' sake.
        matrix: X, (records, columns).
        equations: X′X, ready to solve.
    """

    design: FixedDesign
    labels: dict[str, np.ndarray]
    readout: sp.csr_array
    reference: np.ndarray
    matrix: sp.csr_array
    equations: Absorbed

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What a least-squares fit leaves of values that are 0 where the trait is missing."""
        return values - self.matrix @ self.equations.solve(self.matrix.T @ values)

    def spread(self, values: np.ndarray) -> float:
        """The standard deviation of `values` about their least-squares fit, or 0 if it is exact."""
        residuals = self.residuals(values)
        records = np.count_nonzero(np.diff(self.matrix.indptr))
        degrees = records - self.design.free.sum()
        return float(np.sqrt(residuals @ residuals / degrees)) if degrees > 0 else 0.0

    def idle_change(self, rng: np.random.Generator, undone: np.ndarray) -> np.ndarray:
        """A random change δ to the model's coefficients for which Xδ + `undone` = 0."""
        change = rng.normal(size=self.matrix.shape[1])
        return change - self.equations.solve(self.matrix.T @ (self.matrix @ change + undone))


class _Orthogonal(NamedTuple):
    """Covariates that are centred and orthogonal, so that powers of a year stay well conditioned.

    Attributes:
        values: Their values, (covariates, records).
        readout: From their coefficients to a change of the intercept and the user's coefficients.
        kept: Which are not confounded with the factors and with earlier covariates.
    """

    values: np.ndarray
    readout: np.ndarray
    kept: np.ndarray


def build_fixed(
    name: str,
    trait: Trait,
    records: Records,
    observed: np.ndarray,
    root_weights: np.ndarray | None,
    main_effects_first: bool,
) -> FixedEffects:
    """A trait's fixed effects. A factor's first level, and whatever is confounded, is held at 0.

    With `main_effects_first`, an interaction holds as many more as its main effects need.
    """
    labels = {"intercept": np.array([""], object)}
    codes = [np.zeros(observed.sum(), int)]
    for factor in trait.fixed:
        start = sum(map(len, labels.values()))
        position, labels[factor] = sorted_levels(records.labels[factor][observed])
        codes.append(start + position)
    width = sum(map(len, labels.values()))
    design = _design_of_factors(codes, width, observed)
    factors = design.matrix(observed)
    regressors, raw = _read_covariates(name, trait, records, observed)
    reference = np.zeros(width + len(regressors), bool)
    if main_effects_first:
        columns = dict(zip(trait.fixed, codes[1:], strict=True))
        reference[reference_cells(columns, records.table, observed)] = True
        reference[width:] = reference_slopes(regressors)
    wide, dense = _independent_levels(name, factors, codes[1:], reference)
    equations = Absorbed.of(factors, wide, dense)
    covariates = _orthogonal(raw, observed, factors, equations, reference[width:])
    for effect, alike in groupby(regressors, lambda regressor: regressor.name):
        key = f"{effect} (covariate)" if effect in labels else effect
        labels[key] = np.array([regressor.level for regressor in alike], object)
    covariate_columns = width + np.arange(len(regressors))
    dense = np.concatenate([dense, covariate_columns[covariates.kept]])
    free = np.isin(np.arange(width + len(regressors)), np.concatenate([wide, dense]))
    _note_zeroes(name, labels, free | reference, trait, records.table.notes)

    design = replace(
        design,
        covariates=covariates.values,
        covariate_columns=covariate_columns,
        free=free,
        loadings=root_weights,
    )
    readout = sp.lil_array(sp.eye_array(len(free)))
    readout[np.ix_(np.append(0, covariate_columns), covariate_columns)] = covariates.readout
    matrix = design.matrix(observed)
    equations = Absorbed.of(matrix, wide, dense)
    return FixedEffects(design, labels, sp.csr_array(readout), reference, matrix, equations)


def _design_of_factors(codes: list[np.ndarray], width: int, observed: np.ndarray) -> FixedDesign:
    """A design without covariates. A cell holds the records that share all their levels.

    For the intercept and each factor, `codes` has the column of each observed record.
    """
    cell = np.zeros_like(codes[0])
    for code in codes[1:]:
        _, cell = np.unique(cell * width + code, return_inverse=True)
    cells = np.zeros(len(observed), int)
    cells[observed] = cell
    columns = np.zeros((len(codes), cell.max() + 1), int)
    columns[:, cell] = codes
    return FixedDesign(
        cells=cells,
        columns=columns,
        covariates=np.zeros((0, len(observed))),
        covariate_columns=np.arange(0),
        free=np.ones(width),
    )


def _read_covariates(
    name: str, trait: Trait, records: Records, observed: np.ndarray
) -> tuple[list[Regressor], np.ndarray]:
    """A trait's distinct regressors, and their values, (regressors, records)."""
    distinct = {}
    for text in trait.covariates:
        for regressor in records.covariates.regressors(text, observed):
            distinct[regressor.name, regressor.level] = regressor
    regressors = list(distinct.values())
    count = len(regressors)
    if count * max(len(observed), _VALUES_A_PAIR_OF_COVARIATES * count) > _MOST_COVARIATE_VALUES:
        raise InputError(
            f"{name} has {count:,} regressions on {len(observed):,} records, too many to hold. "
            "Nest its covariates in a factor with fewer levels, or make those slopes random."
        )
    raw = np.array([np.where(observed, records.covariates.values(one), 0) for one in regressors])
    if not np.isfinite(raw).all():
        raise InputError(f"A covariate of {name} is too large for a number. Rescale its column.")
    return regressors, raw.reshape(-1, len(observed))


def on_fewer_records(
    name: str, whole: FixedEffects, design: FixedDesign, observed: np.ndarray
) -> FixedEffects:
    """Refit a design to fewer records. Any effect that they do not settle is held at 0."""
    matrix = design.matrix(observed)
    wide, dense = _independent_columns(name, design, observed, whole.reference)
    design = replace(design, free=np.isin(np.arange(len(design.free)), np.append(wide, dense)))
    return replace(whole, design=design, matrix=matrix, equations=Absorbed.of(matrix, wide, dense))


def _independent_columns(
    name: str, design: FixedDesign, observed: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that some records tell apart: those of the largest factor, and the others."""
    factors = replace(
        design, covariates=design.covariates[:0], covariate_columns=np.arange(0), loadings=None
    )
    matrix = factors.matrix(observed)
    levels = design.columns[1:, design.cells[observed]]
    wide, dense = _independent_levels(name, matrix, list(levels), reference)
    equations = Absorbed.of(matrix, wide, dense)
    held = reference[design.covariate_columns]
    covariates = _orthogonal(design.covariates * observed, observed, matrix, equations, held)
    kept = covariates.kept & design.free[design.covariate_columns]
    return wide, np.concatenate([dense, design.covariate_columns[kept]])


def _independent_levels(
    name: str, factors: sp.csr_array, codes: list[np.ndarray], reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free columns of the largest factor, and those of the intercept and the other factors.

    `codes` has each record's column under each factor.
    """
    levels = []
    for present in map(np.unique, codes):
        held = present[reference[present]]
        levels.append(np.append(held[:1], present[~reference[present]]))  # The first is held.
    *smaller, largest = sorted(levels, key=len) or [np.array([0])]
    others = np.array([column for factor in smaller for column in factor[1:]], int)
    if len(others) > MOST_CROSSED_LEVELS:
        needed = _GB_A_PAIR_OF_LEVELS * len(others) ** 2
        raise InputError(
            f"The factors of {name} have {len(others):,} levels outside the largest, and the limit "
            f"is {MOST_CROSSED_LEVELS:,}: checking them for confounding would need "
            f"{needed:,.1f} GB. "
            'Cross the large factors into one with ":", or make one of them random.'
        )
    if len(others):
        norms = np.sqrt(factors[:, others].sum(axis=0))
        reduced = _beyond(factors, largest[1:], others) / norms / norms[:, None]
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(reduced, tol=_CONFOUNDED_LEVEL)
        independent = rank if reduced.max() > _CONFOUNDED_LEVEL else 0
        others = np.sort(others[pivots[:independent] - 1])  # LAPACK counts from 1.
    return largest[1:], np.append(0, others)


def _beyond(factors: sp.csr_array, wide: np.ndarray, others: np.ndarray) -> np.ndarray:
    """X′X of some `others`, less what the intercept and the `wide` columns explain of them."""
    rest = factors[:, [0]] - sp.csr_array(factors[:, wide].sum(axis=1)[:, None])
    whole = sp.csr_array(sp.hstack([factors, rest]))
    return Absorbed.of(whole, np.append(factors.shape[1], wide), others).reduced


def _orthogonal(
    raw: np.ndarray,
    observed: np.ndarray,
    factors: sp.csr_array,
    equations: Absorbed,
    held: np.ndarray,
) -> _Orthogonal:
    """The orthogonal form of some `raw` covariates, without those of the mask `held`.

    The `equations` are those of the `factors`.
    """
    means = raw[:, observed].mean(axis=1)
    centred = (raw - means[:, None]) * observed
    norms = np.linalg.norm(centred, axis=1)
    kept = np.zeros(len(raw), bool)
    basis = np.zeros((0, len(observed)))
    for index in np.flatnonzero(~held):
        residual = centred[index]
        for _ in range(2):  # The second pass removes the first one's rounding.
            residual = residual - factors @ equations.solve(factors.T @ residual)
            residual = residual - (basis @ residual) @ basis
        length = np.linalg.norm(residual)
        rounding = _ROUNDING * np.linalg.norm(raw[index])
        kept[index] = length > max(_CONFOUNDED_COVARIATE * norms[index], rounding)
        if kept[index]:
            basis = np.vstack([basis, residual / length])

    transform = np.diag(1 / np.where(norms > 0, norms, 1))
    if kept.any():
        triangle = np.linalg.qr(centred[kept].T / norms[kept], mode="r")
        transform[np.ix_(kept, kept)] @= np.linalg.inv(triangle)
    transform *= np.sqrt(observed.sum())
    readout = np.vstack([-means @ transform, transform])
    return _Orthogonal(transform.T @ centred, readout, kept)


def _note_zeroes(
    name: str, labels: dict[str, np.ndarray], free: np.ndarray, trait: Trait, notes: list[str]
) -> None:
    """Warn of the effects that are held at zero, other than each factor's first level."""
    confounded = []
    start = 0
    for effect, levels in labels.items():
        held = ~free[start : start + len(levels)]
        if effect in trait.fixed and len(levels) > 1:
            held[0] = False
        confounded += [f"{effect}[{level}]" if level else effect for level in levels[held]]
        start += len(levels)
    if confounded:
        notes.append(
            f"{name}: confounded with other fixed effects, and so set to zero: "
            f"{listing(confounded, _MOST_ZEROES_SHOWN)}."
        )
