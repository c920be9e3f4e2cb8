"""Priors for the next analysis from the results of an earlier one."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results.densities import kernel_density
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError
from pedigibbs.modelling.components.covariances.generalized_wishart import bartlett, from_bartlett
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.priors import BlockPrior
from pedigibbs.modelling.problem import effects_subject
from pedigibbs.sampling.runs.diagnostics import varies

Table = dict[str, Any]
_LEAST_SHARE_OF_ESTIMATE = 0.1
_LEAST_EIGENVALUE = 0.01
_SHRINKAGE = 0.99
_CLOSE = 1e-3
_ALL_DIGITS = 17
_LEAST_SPREAD = 1e-6
"""The least variance of a correlation's arctanh, which keeps the degrees of freedom finite."""


def recursive_priors(run: Run) -> Table:
    """The `priors` tables that carry a posterior forward (Munilla and Cantet 2012, eqs. 36 and 37).

    Each variance left by Bartlett's decomposition gets the degrees of freedom of the inverse χ²
    with its posterior mean and variance. The prior's mode is rebuilt from the modes of those
    variances and of the slopes, so it is positive definite whatever they are.
    """
    matrices = run.matrices

    def carried(stated: BlockPrior) -> Table:
        block = stated.block
        draws = block.cut(matrices.covariances[block.matrix])
        if block.prior.held_at_one():
            return _from_correlations(draws)
        table = _from_bartlett(draws)
        if stated.table.max_ratio:
            table["max_ratio"] = stated.table.max_ratio
        subject = effects_subject(matrices.layout, block.matrix)
        return stated.distribution.carried_forward(table, run.draws, subject)

    return _tables(matrices.priors, matrices.layout, carried)


def _from_bartlett(draws: np.ndarray) -> Table:
    if not varies(draws[:, 0, 0]):
        raise InputError(
            "The run has too few distinct draws to make a prior from. "
            "Add draws with `pedigibbs resume`."
        )
    degrees = []
    modes = []
    single_rows = list(pairwise(range(draws.shape[1] + 1)))
    for slopes, variance in bartlett(draws, single_rows):
        df = 2 * variance.mean() ** 2 / variance.var() + 4
        # A posterior that piles up at zero has its mode there, and such a prior would keep it so.
        least = variance.mean() * (df - 2) / (df + 2) / 2
        variance_mode = max(kernel_density(variance).mode, least)
        slope_modes = [kernel_density(slope).mode for slope in slopes[:, 0].T]
        modes.append((np.array([slope_modes]), np.array([[variance_mode]])))
        degrees.append(df)
    mode = from_bartlett(modes)
    if len(degrees) == 1:
        value = _rounded(mode * (df + 2) / df)[0][0]
        return {"family": "scaled_inverse_chi_square", "df": round(df, 2), "value": value}
    beliefs = [round(max(df - earlier, 1), 2) for earlier, df in enumerate(degrees)]
    return {"family": "generalized_inverse_wishart", "df": beliefs, "mode": _rounded(mode)}


def _from_correlations(draws: np.ndarray) -> Table:
    """The inverse Wishart under which the least certain correlation stays as uncertain."""
    size = draws.shape[1]
    deviations = np.sqrt(np.diagonal(draws, axis1=1, axis2=2))
    rows, columns = np.tril_indices(size, -1)
    correlations = draws[:, rows, columns] / deviations[:, rows] / deviations[:, columns]
    spread = np.arctanh(correlations).var(axis=0).max()
    df = round(float(size + 2 + 1 / max(spread, _LEAST_SPREAD)), 2)
    return {"family": "inverse_wishart", "df": df, "mean": _rounded(draws.mean(axis=0))}


def centred_priors(
    summary: pd.DataFrame, priors: list[BlockPrior], layout: Layout, df: float, shift: float = 0
) -> Table:
    """Inverse Wishart priors whose means are estimates, moved `shift` standard errors from zero.

    A variance keeps at least a tenth of its estimate. Correlations shrink to make a valid matrix.
    """
    rows = summary.set_index("parameter")
    moved = rows["mean"] + shift * np.sign(rows["mean"]) * rows["sd"].fillna(0)

    def centred(stated: BlockPrior) -> Table:
        block = stated.block
        names = [
            [layout.entry_name(block.matrix, *sorted((row, column))) for column in block.members]
            for row in block.members
        ]
        mean = np.array([[moved[name] for name in row] for row in names])
        least = _LEAST_SHARE_OF_ESTIMATE * rows["mean"][np.diag(names)].to_numpy()
        variances = np.maximum(np.diag(mean), least)
        np.fill_diagonal(mean, variances)
        scales = np.sqrt(np.outer(variances, variances))
        while np.linalg.eigvalsh(mean / scales)[0] < _LEAST_EIGENVALUE:
            mean = np.diag(variances) + _SHRINKAGE * (mean - np.diag(variances))
        return {"family": "inverse_wishart", "df": df, "mean": _rounded(mean)}

    return _tables(priors, layout, centred)


def _tables(
    priors: list[BlockPrior], layout: Layout, table_of: Callable[[BlockPrior], Table]
) -> Table:
    """Arrange a table for each block as a config does. Fixed blocks stay fixed."""
    tables: Table = {}
    for stated in sorted(priors, key=lambda stated: stated.block.matrix):
        block = stated.block
        matrix = layout.matrices[block.matrix]
        names = layout.effects(block.matrix)
        if matrix.is_residual and block.trait in layout.seconds:
            continue
        if block.free:
            table = table_of(stated)
        else:
            value = stated.centre * block.cut(layout.units(block.matrix))
            table = {"family": "fixed", "value": _rounded(value, digits=12)}
        if len(block.members) < len(names):
            table["groups"] = [[names[row] for row in block.members]]
        if matrix.residual_class:
            table["classes"] = [matrix.residual_class]
        *parents, last = matrix.key
        inner = tables.setdefault(parents[0], {}) if parents else tables
        inner.setdefault(last, []).append(table)
    return tables


def _rounded(matrix: np.ndarray, digits: int = 6) -> list[list[float]]:
    """A symmetric matrix with as few digits as keep it close, even in its smallest direction."""
    matrix = (matrix + matrix.T) / 2
    while True:
        short = np.array([[float(f"{entry:.{digits}g}") for entry in row] for row in matrix])
        error = np.abs(np.linalg.eigvals(np.linalg.solve(matrix, short)) - 1).max()
        if digits >= _ALL_DIGITS or error < _CLOSE:
            return short.tolist()
        digits += 2
