"""Simulation on a user's own design: the pedigree, terms and gaps of an analysis.

A fit of the real records gives every true value that the simulation's config does not.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from pedigibbs.answering.results.collect import mean_effects
from pedigibbs.answering.results.new_records import NewRecords, new_records, predictors_of
from pedigibbs.answering.simulation.simulation import Simulation
from pedigibbs.errors import SettingError, listing, suggestion
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config.programme import OnDesign
from pedigibbs.reading.inputs.loading import blaming, load_config
from pedigibbs.sampling.runs.device_defaults import with_device_defaults
from pedigibbs.sampling.runs.joint_draws import JointDraw
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.together import fit_all
from pedigibbs.sampling.runs.traces import Arrays, covariance_draws, named_draws, variation_draws

_ROUNDING = 1e-9
_DECIMAL_COMMA = r"^(-?\d+),(\d+)$"


def posterior_means(problem: Problem, progress: Progress) -> JointDraw:
    """The mean of every unknown of a finished fit."""
    trace = progress.trace()
    kept = [name for name in trace if name.startswith(("covariances", "components", "functionals"))]
    means = {name: trace[name].mean(axis=(0, 1), dtype=float) for name in kept}
    return JointDraw(mean_effects(problem, progress), means)


def with_covariances(problem: Problem, truth: JointDraw, matrices: list[np.ndarray]) -> JointDraw:
    """The truth with other covariances, which are in the user's units."""
    packed = problem.model.pack(problem.layout.in_model_units(matrices))
    changed = {f"covariances/{at}": matrix for at, matrix in enumerate(packed)}
    return truth._replace(trace=truth.trace | changed)


def covariances_of(problem: Problem, trace: Arrays) -> list[np.ndarray]:
    """Each covariance matrix of a trace, in the user's units."""
    return problem.layout.in_user_units(covariance_draws(problem.model, trace))


def with_new_effects(problem: Problem, truth: JointDraw, rng: np.random.Generator) -> JointDraw:
    """The truth with normal random effects drawn afresh. Fixed effects and groups stay."""
    variation = variation_draws(problem.model, truth.trace)
    model = problem.model.at(variation.positions)
    effects = model.effects_from(truth.effects)
    for index, term in enumerate(model.terms):
        variances, axes = np.linalg.eigh(variation.covariances[index])  # A variance may be 0.
        standardized = term.relationship.simulate(rng, len(term.traits)).T
        drawn = axes * np.sqrt(variances.clip(0)) @ standardized
        if term.free is not None:
            is_group = np.arange(term.size) < term.free.shape[1]
            drawn += term.relationship.gene_shares((effects.random[index] * is_group).T).T
        effects = effects.with_random(index, drawn)
    return truth._replace(effects=effects.flat())


def simulate_on_design(settings: OnDesign, replicate: int = 0) -> Simulation:
    """New records for a design. Each `replicate` has its own stream of random numbers."""
    problem = _problem(settings.design, _stamp(settings.design))
    matrices = _stated_covariances(problem, settings)  # These are checked before the fit.
    truth = _fitted_truth(settings.design, _stamp(settings.design))
    fitted = covariances_of(problem, truth.trace)
    truth = with_covariances(problem, truth, [matrices.get(*pair) for pair in enumerate(fitted)])
    rng = np.random.default_rng([settings.seed, replicate])
    truth = with_new_effects(problem, _with_means(problem, truth, settings), rng)
    return Simulation(
        records=_records_frame(problem, new_records(problem, truth, rng)),
        pedigree=_pedigree_frame(problem),
        true_values=_true_values(problem, truth),
        true_parameters=_true_parameters(problem, truth),
    )


def _stamp(design: str) -> tuple[int, ...]:
    """When the design's files last changed, so that a kept fit is never a stale one."""
    paths = map(Path, (design, *load_config(design).inputs()))
    return tuple(path.stat().st_mtime_ns for path in paths if path.exists())


@lru_cache(maxsize=1)
def _problem(design: str, stamp: tuple[int, ...]) -> Problem:
    with blaming(design):
        return with_device_defaults(build_problem(load_config(design)))


@lru_cache(maxsize=1)
def _fitted_truth(design: str, stamp: tuple[int, ...]) -> JointDraw:
    problem = _problem(design, stamp)
    ((_, progress, _),) = fit_all([problem])
    return posterior_means(problem, progress)


def _stated_covariances(problem: Problem, settings: OnDesign) -> dict[int, np.ndarray]:
    """The matrices that the config gives, by their positions."""
    layout = problem.layout
    found: dict[int, np.ndarray] = {}
    for key, rows in settings.covariances.by_key().items():
        place, matrix = ("covariances", key[-1]), np.array(rows)
        positions = [at for at, known in enumerate(layout.matrices) if known.key == key]
        if not positions:
            advice = suggestion(key[-1], [known.key[-1] for known in layout.matrices])
            raise SettingError(place, f"the design has no such term. {advice}")
        effects = layout.effects(positions[0])
        if matrix.shape != (len(effects), len(effects)):
            size = len(effects)
            raise SettingError(place, f"this must be {size} × {size}, for {listing(effects)}.")
        is_residual = positions[0] in layout.residuals
        least = np.linalg.eigvalsh(matrix)[0] + (not is_residual) * _ROUNDING * (1 + matrix.max())
        if not np.allclose(matrix, matrix.T) or least <= 0:
            raise SettingError(place, "this must be symmetric and positive definite.")
        if is_residual and (matrix.diagonal()[list(layout.categorical)] != 1).any():
            raise SettingError(place, "a binary or ordinal trait has a residual variance of 1.")
        found |= dict.fromkeys(positions, matrix)
    for name in set(settings.traits) - set(layout.traits):
        advice = suggestion(name, layout.traits)
        raise SettingError(("traits", name), f"the design has no such trait. {advice}")
    return found


def _with_means(problem: Problem, truth: JointDraw, settings: OnDesign) -> JointDraw:
    """Shift each intercept for which the config gives the mean of the trait's fixed part."""
    model, layout = problem.model, problem.layout
    flat, trace = truth.effects.copy(), dict(truth.trace)
    for trait, name in enumerate(layout.traits):
        if name in settings.traits and (wanted := settings.traits[name].mean) is not None:
            only_fixed = flat * (np.arange(len(flat)) < sum(len(one.free) for one in model.fixed))
            values = problem.in_user_units(trait, predictors_of(problem, only_fixed)[trait])
            gap = wanted - values[problem.records.predicted[trait]].mean()
            model.effects_from(flat).fixed[trait][0] += gap / layout.scales[trait]
            trace.pop(f"components/{label('fixed', trait)}/mean_square", None)
    return JointDraw(flat, trace)


def _records_frame(problem: Problem, new: NewRecords) -> pd.DataFrame:
    """The rows that the analysis uses, with the new values. Other columns are as they were read."""
    records = problem.records
    whole = records.subset
    frame = whole.cells[whole.unique_columns].set_axis(whole.lines).astype(object)
    if whole.separator != ",":
        frame = frame.replace(_DECIMAL_COMMA, r"\1.\2", regex=True)
    traits = {name: trait for name, trait in problem.config.traits.items() if not trait.part_of}
    headings = {name: whole.heading(trait.column or name) for name, trait in traits.items()}
    frame[list(set(headings.values()))] = np.nan
    used = []
    for name, trait in traits.items():
        index = problem.layout.traits.index(name)
        seen = records.predicted[index]
        lines, values = records.of_trait(index).table.lines[seen], new.values[index, seen]
        if levels := records.levels[index]:
            values = np.array(levels, object)[values.astype(int)]
            frame[headings[name]] = frame[headings[name]].astype(object)
        elif trait.transform:
            values = np.exp(values) if trait.transform == "log" else values.clip(0) ** 2
        frame.loc[lines, headings[name]] = values
        for key, labels in new.columns[index].items():
            frame.loc[lines, whole.heading(getattr(trait, key))] = labels[seen]
        used.append(lines)
    return frame.loc[np.unique(np.concatenate(used))].reset_index(drop=True)


def _pedigree_frame(problem: Problem) -> pd.DataFrame:
    if (file := problem.records.pedigree_file) is None:
        return pd.DataFrame(columns=["animal", "sire", "dam"])
    ids = file.pedigree.ids
    sires, dams = np.append(ids, "")[file.pedigree.parents]
    return pd.DataFrame({"animal": ids, "sire": sires, "dam": dams})


def _true_values(problem: Problem, truth: JointDraw) -> pd.DataFrame:
    frame = problem.labels.frame(("genetic",)).rename(columns={"level": "animal"})
    values = (problem.labels.readout @ truth.effects)[frame.index.to_numpy()]
    return frame[["animal", "effect", "trait"]].assign(value=values).reset_index(drop=True)


def _true_parameters(problem: Problem, truth: JointDraw) -> pd.DataFrame:
    trace = truth.trace | {"functionals": problem.functionals.basis @ truth.effects}
    with np.errstate(divide="ignore", invalid="ignore"):  # A variance of 0 has no correlation.
        named = named_draws(problem, {name: value[None, None] for name, value in trace.items()})
    return pd.DataFrame({"parameter": list(named), "value": [v.item() for v in named.values()]})
