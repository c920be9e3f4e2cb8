"""What the host takes from a snapshot of all effects: ranks, reliabilities, conditionals, means.

A run takes about as many snapshots with a thousand chains as with four, and a longer run takes
them further apart. So the host's work stays small beside that of any device.
"""

import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.traces import Arrays, at_draw, pooled

_SNAPSHOTS = (640, 4000)
"""640 independent ones give a probability with a standard error of at most 0.02."""
_CHEAP_VALUES = 2_000_000
_VALUES_AT_ONCE = 200_000
_MOST_CONDITIONALS = 32
_MOST_STORED_VALUES = 30_000_000
_ROUGH_TOLERANCE = 1e-3
_LARGE_MODEL = 200_000


def count_snapshots(effects: int) -> int:
    """The snapshots that a run takes before it spaces them further: more for a small model."""
    return int(np.clip(_CHEAP_VALUES // max(effects, 1), *_SNAPSHOTS))


def snapshot_draws(first: int, last: int, each: int, spacing: float) -> np.ndarray:
    """The draws from `first` up to `last` at which every chain gives a snapshot.

    After d draws a chain has given n log₂(1 + d / (n s)) of them, but at most one for a draw.
    So its first n, which is `each`, lie a `spacing` of s draws apart on average.
    """
    taken = np.floor(each * np.log2(1 + np.arange(first, last + 1) / (each * spacing)))
    return first + np.flatnonzero(np.diff(taken))


def conditioned_rows(problem: Problem) -> list[int]:
    """The functionals that get averaged conditional densities. Those need a Gaussian model."""
    model, functionals = problem.model, problem.functionals
    if not model.gaussian or model.parametric:
        return []
    chosen = functionals.names[: functionals.chosen]
    rows = [row for row, name in enumerate(chosen) if not name.startswith("cohort_mean(")]
    return rows[: min(_MOST_CONDITIONALS, _MOST_STORED_VALUES // (model.size + model.records.size))]


def empty_sums(problem: Problem, batches: int) -> Arrays:
    """The zeroed sums of `Snapshots`: counts among the best, moments, and draws for markers.

    The draws are the latest of the levels that tell of markers. Each row ends with its variance.
    """
    effects = levels = 0
    if problem.layout.has_genetic:
        effects, levels = len(problem.genetic.traits), problem.genetic.size
    kept: Arrays = {}
    if markers := problem.markers:
        shape = -(-markers.kept_draws // batches), effects, len(markers.levels) + 1
        kept["marked"] = np.zeros(shape, np.float32)
    if problem.base:
        kept["base_moments"] = np.zeros((2, effects, levels))
    return kept | {
        "best": np.zeros(problem.model.size, np.int32),
        "ratio_moments": np.zeros((3, effects, 1)),
        "genetic_moments": np.zeros((5, effects, levels)),
    }


class Snapshots:
    """Adds whole draws of the effects to a run's sums, and finds their conditionals."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ranked = [span.real for span in problem.labels.spans if span.kind == "genetic"]
        self._rows = conditioned_rows(problem)
        self._lines = _Lines(problem, self._rows) if self._rows else None

    def read(self, draws: np.ndarray, covariances: Covariances, sums: Arrays) -> Arrays:
        """Add snapshots, (chains, snapshots, effects), to the sums of `empty_sums`.

        Gives what a trace keeps of each: the conditional mean and deviation of each functional,
        (chains, snapshots, 2, rows), and any predicted means, (chains, snapshots, means).
        """
        flat, covariances = pooled((draws, covariances))
        conditionals = np.zeros((len(flat), 2, len(self._rows)))
        step = max(_VALUES_AT_ONCE // flat.shape[1], 1)
        for first in range(0, len(flat), step):
            some = slice(first, first + step)
            effects, matrices = at_draw((flat, covariances), some)
            if self._ranked:
                self._count_best(effects, sums["best"])
                self._add_moments(effects, matrices, sums)
            if self._lines:
                conditionals[some] = self._lines.conditionals(effects, matrices)
        found = {"conditionals": conditionals}
        if means := self._problem.means:
            found["means"] = means.values(flat)
        return {
            name: rows.reshape(draws.shape[:2] + rows.shape[1:]) for name, rows in found.items()
        }

    def _count_best(self, flat: np.ndarray, best: np.ndarray) -> None:
        for positions in self._ranked:
            values = flat[:, positions]
            animals = values.shape[1]
            below = animals - max(1, round(self._problem.config.output.top * animals))
            limits = np.partition(values, below, axis=1)[:, below, None]
            best[positions] += (values >= limits).sum(axis=0, dtype=best.dtype)

    def _add_moments(self, flat: np.ndarray, covariances: Covariances, sums: Arrays) -> None:
        """Add what `estimated_reliability` needs, and keep the latest draws behind any markers."""
        problem = self._problem
        variances = np.diagonal(covariances[problem.layout.genetic], axis1=1, axis2=2)[..., None]
        residual = np.diagonal(covariances[-1], axis1=1, axis2=2)[..., None]
        log_ratios = np.log(variances / residual[:, list(problem.genetic.traits)])
        values = problem.genetic_part(flat)
        if markers := problem.markers:
            turns = int(sums["ratio_moments"][0, 0, 0]) + np.arange(len(flat))
            marked = np.concatenate([values[..., markers.levels], variances], axis=-1)
            sums["marked"][turns % len(sums["marked"])] = marked
        for power, total in enumerate(sums["ratio_moments"]):
            total += (log_ratios**power).sum(axis=0)
        scaled = values / np.sqrt(variances)
        parts = scaled, scaled**2, scaled * log_ratios, values, values**2
        for total, part in zip(sums["genetic_moments"], parts, strict=True):
            total += part.sum(axis=0)
        if problem.base:
            centred = problem.genetic_part(problem.base.centred(flat))
            sums["base_moments"] += centred.sum(axis=0), (centred**2).sum(axis=0)


class _Lines:
    """The conditional law of each functional k′x along x + δv, with v = C⁻¹k at the neutral start.

    Sorensen et al. (1994) move one animal instead, which gives spikes far narrower than the
    posterior. Any v is valid, and with this one each conditional is nearly the posterior itself.
    """

    def __init__(self, problem: Problem, rows: list[int]) -> None:
        model, functionals = problem.model, problem.functionals
        self._equations = equations = problem.equations
        self._weights = functionals.weights[rows] @ functionals.basis
        self._offset = functionals.offset[rows]
        most = 200 if model.size < _LARGE_MODEL else 20
        start = Variation(problem.neutral)
        moves, _ = equations.solve(start, self._weights.toarray(), _ROUGH_TOLERANCE, most)
        self._lengths = (self._weights @ moves.T).diagonal()
        self._on_records = np.ascontiguousarray(equations.on_values(moves))
        patterns = range(model.patterns.shape[1])
        by_pattern = (self._on_records[:, model.pattern == at] for at in patterns)
        self._record_products = np.stack([part.mT @ part for part in by_pattern], axis=1)
        self._pulls, self._term_products = [], []
        for index, inverse in enumerate(equations.relationships):
            parts = model.effects_from(moves).random[index]
            self._pulls.append(np.stack([(inverse @ part.T).T for part in parts]))
            self._term_products.append(self._pulls[-1] @ parts.mT)

    def conditionals(self, flat: np.ndarray, covariances: Covariances) -> np.ndarray:
        """Each functional's conditional mean and deviation at some draws, (draws, 2, rows)."""
        equations = self._equations
        model = equations.model
        precisions = equations.slots.host_precisions(model.pack(covariances)[-1], axes=1)
        residuals = equations.records - equations.on_values(flat)
        weighted = equations.weigh(precisions[:, model.pattern], residuals)
        slope = _inner_products(weighted, self._on_records)
        curvature = _inner_products(precisions, self._record_products)
        for index, values in enumerate(model.effects_from(flat).random):
            inverse = np.linalg.inv(covariances[index])
            slope -= _inner_products(inverse @ values, self._pulls[index])
            curvature += _inner_products(inverse, self._term_products[index])
        curvature = np.where(curvature > 0, curvature, np.inf)  # A held effect has no direction.
        means = (self._weights @ flat.T).T + self._offset + self._lengths * slope / curvature
        return np.stack([means, np.abs(self._lengths) / np.sqrt(curvature)], axis=1)


def _inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of products of each array in one stack with each in another, (left, right)."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
