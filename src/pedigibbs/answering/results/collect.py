"""From a finished run's trace and sums to a `Run`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pedigibbs.answering.results import effects
from pedigibbs.answering.results.curves import curves
from pedigibbs.answering.results.describe import describe
from pedigibbs.answering.results.markers import marker_results
from pedigibbs.answering.results.means import sampled_means
from pedigibbs.answering.results.reliability import ExactReliability, estimated_reliability
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import is_negligible
from pedigibbs.answering.results.tree import draws_tree
from pedigibbs.messages import Note, Recurring, as_json, condensed
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import RESIDUALS, Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.cohorts import RESPONSE_MEASURES
from pedigibbs.sampling.runs.chains import EFFECT_SUMS
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import (
    Arrays,
    named_draws,
    pooled,
    traced_by,
    under,
    variation_draws,
)
from pedigibbs.sampling.runs.verdict import Verdict

_LEAST_ACCEPTANCE = 0.1
_FEWEST_JUDGED_MOVES = 200
_BLUP_TOLERANCE = 1e-7
_DIGITS_OF_A_SHARE = 2
"""The snapshots behind `p_top` give no more."""


def collect(
    engine: Engine,
    progress: Progress,
    verdict: Verdict,
    info: dict[str, Any],
    folder: Path | None,
    exact: ExactReliability | None = None,
) -> Run:
    """Put a finished run in the user's units and labels. `info` is the start of its `run.json`.

    Without `exact`, reliabilities are estimated from the draws of the effects.
    """
    problem, settings = engine.problem, engine.settings
    model, functionals = problem.model, problem.functionals
    trace = progress.trace()
    draws = named_draws(problem, trace)
    variations: Variation = pooled(variation_draws(model, trace))
    centre = Variation(
        tuple(matrix.mean(axis=0, dtype=float) for matrix in variations.covariances),
        {name: rows.mean(axis=0, dtype=float) for name, rows in variations.positions.items()},
    )
    reliabilities = exact(variations) if exact else None
    tables, of_effects = _effect_tables(problem, progress, draws, reliabilities, centre.covariances)
    info = info | describe_draws(engine, progress, draws)
    info |= {
        "finished": True,
        "converged": verdict.meets(settings.target_ess),
        "diagnostics": asdict(verdict),
        **as_json([*problem.notes, *sampling_notes(engine, trace, draws)]),
        "response": {
            "blup": _blup_response(problem, centre),
            "cohorts": functionals.cohorts.to_dict("list"),
        },
        "reliability": "estimated" if reliabilities is None else "exact",
        **of_effects,
    }
    tables |= problem.tables(variations.positions)
    tree = draws_tree(problem, draws, trace)
    return Run(info, tree, folder=folder, curves=curves(problem, variations.covariances), **tables)


def describe_draws(engine: Engine, progress: Progress, draws: Arrays) -> dict[str, Any]:
    """What `run.json` says of the model and the chains behind some named `draws`."""
    problem, model = engine.problem, engine.problem.model
    return {
        "proposal": engine.kernel.proposal(engine.plan),
        "chains": engine.settings.chains,
        "superchains": engine.superchains,
        "warmup": progress.warmup,
        "draws": progress.draws,
        "seconds": dict(progress.seconds),
        "confounded": problem.confounding.groups,
        "reported": len(draws) - len(problem.functionals.unreported),
        "layout": asdict(problem.layout),
        "block_counts": [model.count_of(block) for block in model.blocks],
        "description": describe(problem),
    }


def mean_effects(problem: Problem, progress: Progress) -> np.ndarray:
    """The Rao-Blackwell estimates of all effects, in the model's units."""
    settings = problem.config.sampler
    rounds = settings.chains * progress.draws * settings.thin
    return progress.sums["expected"].sum(axis=0) / rounds


def _effect_tables(
    problem: Problem,
    progress: Progress,
    draws: Arrays,
    reliabilities: np.ndarray | None,
    covariances: Covariances,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The frames of a `Run` that follow from the running sums, and what `run.json` adds."""
    settings, labels = problem.config.sampler, problem.labels
    rounds = settings.chains * progress.draws * settings.thin
    sums = {name: rows.sum(axis=0) for name, rows in progress.sums.items()}
    means = {name: sums[name] / rounds for name in EFFECT_SUMS}
    mean = labels.readout @ means["expected"] + labels.offset
    variance = (means["squares"] - means["effects"] ** 2).clip(0) * rounds / max(rounds - 1, 1)
    sd = np.abs(labels.readout.diagonal()) * np.sqrt(variance)
    for name, position in problem.functionals.regressions.items():
        sd[position] = draws[name].std()

    columns = {"reliability": np.zeros(0), "p_top": np.zeros(0)}
    if problem.layout.has_genetic:
        if reliabilities is None:
            genetic_variances = np.diag(covariances[problem.layout.genetic])
            of_levels = problem.genetic_part(variance)
            reliabilities = estimated_reliability(problem, sums, of_levels, genetic_variances)
        snapshots = settings.chains * progress.trace()["conditionals"].shape[1]
        shares = problem.genetic_part(sums["best"]) / (snapshots or np.nan)
        columns = {"reliability": reliabilities, "p_top": shares.round(_DIGITS_OF_A_SHARE)}
        if problem.observed_scales:
            columns["expected"] = effects.expected_records(
                problem, covariances, progress.trace(), mean, sd
            )

    tables: dict[str, Any] = {"effects": effects.other_effects(problem, mean, sd)}
    if of_records := {name: total / rounds for name, total in under(sums, f"{RESIDUALS}/").items()}:
        tables["weights"] = effects.record_table(problem, of_records)
    info = {}
    inclusion = next(
        (total / rounds for name, total in sums.items() if name.endswith("/inclusion")), None
    )
    if genomic := marker_results(problem, mean, progress.sums.get("marked"), inclusion):
        tables |= genomic.tables
        columns |= genomic.columns
        info["genomic"] = genomic.info
    values = effects.breeding_values(problem, mean, sd, columns)
    if problem.base:
        values = effects.from_base(problem, values, mean, _centred_sd(problem, sums, sd))
        info["base"] = problem.base.info(mean)
    if problem.means:
        tables["means"] = sampled_means(problem, means["expected"], covariances, progress.trace())
    return tables | {"breeding_values": values}, info


def _centred_sd(problem: Problem, sums: Arrays, sd: np.ndarray) -> np.ndarray:
    """The sd of u − ū: that of u over all rounds, times the ratio of the two in the snapshots."""
    count = sums["ratio_moments"][0, 0, 0] or np.nan
    centred, plain = (
        (square - total**2 / count).clip(0)
        for total, square in (sums["base_moments"], sums["genetic_moments"][-2:])
    )
    ratios = np.ones(len(sd))
    problem.genetic_part(ratios)[:] = centred / np.where(plain > 0, plain, np.nan)
    return sd * np.sqrt(ratios)


def _blup_response(problem: Problem, variation: Variation) -> dict[str, float]:
    """Response from the BLUP solution at the posterior means of the covariances."""
    functionals = problem.functionals
    if not len(functionals.cohorts):
        return {}
    values = np.full(len(functionals.names), np.nan)  # Latent values have no BLUP.
    if not problem.model.latent_traits:
        solution, _ = problem.equations.solve(variation, tolerance=_BLUP_TOLERANCE)
        values = functionals.values(functionals.basis @ solution)
    starts = tuple(f"{measure}(" for measure in (*RESPONSE_MEASURES, "cohort_mean"))
    pairs = zip(functionals.names, values, strict=True)
    return {name: float(value) for name, value in pairs if name.startswith(starts)}


def sampling_notes(engine: Engine, trace: Arrays, draws: Arrays) -> list[str]:
    """What the user should know of how the sampling went, and of its results."""
    found = engine.problem.derived.warnings(draws)
    statistics = under(trace, "statistics/")
    diverging = statistics.get("diverging", np.zeros(1, bool))
    if diverging.mean() > engine.kernel.harmless_divergences:
        found.append(
            f"The sampler diverged on {diverging.sum():,} draws, so a tail may be under-sampled. "
            'Compare with kernel = "gibbs".'
        )
    for name, rates in statistics.items():
        judged = name.startswith("acceptance_rate") and rates.size >= _FEWEST_JUDGED_MOVES
        if judged and rates.mean() < _LEAST_ACCEPTANCE:
            text = (
                f"The {name} of the sampler was {rates.mean():.0%}, which slows it. "
                "Its steps adapt during the warm-up, so make that longer."
            )
            found.append(Recurring(text, "acceptance", name))
    for label, (component, subject) in engine.problem.components.items():
        if traced := traced_by(trace, label):
            found += component.remarks(traced, subject)
    for name in draws:
        if is_negligible(name, draws):
            text = (
                f"{name} is near zero because, on the scale of the records, "
                "nearly all variance comes from a few extreme values. "
                "The heritability on the latent scale says more."
            )
            found.append(Note(text))
    return condensed(found)
