"""Several problems in one compiled call."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from herds import herd

import pedigibbs
from pedigibbs import InputError, RunError, Stopped
from pedigibbs.answering.results.collect import collect
from pedigibbs.answering.sweeps.padding import with_margin
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.driver import Hooks
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.together import fit_together

KERNELS = [
    "rotated",
    *(pytest.param(kernel, marks=pytest.mark.slow) for kernel in ("gibbs", "collapsed")),
]


def problems(kernel, traits=("a",), **sampler):
    """Three herds that differ in their records, their animals and their animals without records."""
    config = {
        "traits": {trait: {"fixed": ["sex"], "direct": "animal"} for trait in traits},
        "response": {"cohort": "year"},
    }
    herds = [herd(seed, founders=6 + 4 * (seed % 2), young=20 + 7 * seed) for seed in range(3)]
    return [
        pedigibbs.build(
            config | {"sampler": {"kernel": kernel, "seed": 1 + seed} | sampler},
            records=records,
            pedigree=pedigree,
        )
        for seed, (records, pedigree) in enumerate(herds)
    ]


def assert_same_posterior(one, other):
    errors = np.hypot(one.summary["mcse_mean"], other.summary["mcse_mean"])
    assert (np.abs(one.summary["mean"] - other.summary["mean"]) < 4 * errors).all()
    values, least = one.breeding_values, min(run.info["diagnostics"]["ess"] for run in (one, other))
    assert (
        np.abs(values["mean"] - other.breeding_values["mean"])
        < 4 * (2 / least) ** 0.5 * values["sd"]
    ).all()


def runs(fits):
    return [
        collect(*fit.result(), {"config": fit.engine.problem.config.plain()}, None) for fit in fits
    ]


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_batch_changes_only_the_rounding(kernel):
    """The runs are short, since a chain magnifies rounding until it is Monte Carlo error."""
    herds = [
        problems(kernel, warmup=3 + 2 * index, draws=21 - 4 * index)[index] for index in range(3)
    ]
    for one, other in zip(
        *(runs(fit_together(herds, batch=batch)) for batch in (1, 2)), strict=True
    ):
        for name, draws in one.draws.items():
            np.testing.assert_allclose(draws, other.draws[name], rtol=1e-7, atol=1e-7)
        pd.testing.assert_frame_equal(one.breeding_values, other.breeding_values, rtol=1e-6)


def test_each_problem_stops_by_its_own_verdict_and_agrees_with_a_fit_alone():
    alone, together = (runs(fit_together(problems("rotated"), batch=batch)) for batch in (1, 2))
    assert len({run.info["draws"] for run in together}) == 3 and all(
        run.converged for run in together
    )
    for one, other in zip(alone, together, strict=True):
        assert_same_posterior(one, other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "traits"), [("gibbs", "a"), ("collapsed", "a"), ("rotated", "a"), ("rotated", "ab")]
)
def test_padding_changes_no_posterior(kernel, traits):
    herds = problems(kernel, traits, draws=3000)
    padding = with_margin([Engine(problem, choose_kernel(problem)).shapes() for problem in herds])
    (padded,), (plain,) = fit_together(herds[:1], padding=padding), fit_together(herds[:1])
    assert padded.engine.plan.model.size > plain.engine.plan.model.size
    one, other = runs([padded, plain])
    assert_same_posterior(one, other)


def test_a_stopped_batch_goes_on_bit_for_bit(tmp_path):
    checkpoints, calls = (
        [Checkpoints(tmp_path / str(index)) for index in range(3)],
        iter(range(1000)),
    )
    with pytest.raises(Stopped):
        fit_together(
            problems("rotated"),
            batch=2,
            checkpoints=checkpoints,
            hooks=Hooks(lambda: next(calls) == 2),
        )
    assert all(not own.load([]).finished for own in checkpoints)
    resumed = runs(fit_together(problems("rotated"), batch=2, checkpoints=checkpoints))
    for one, other in zip(resumed, runs(fit_together(problems("rotated"), batch=2)), strict=True):
        assert one.summary.equals(other.summary) and one.breeding_values.equals(
            other.breeding_values
        )


def test_a_problem_that_fails_takes_no_other_with_it():
    first, second, third = problems("rotated")
    huge = replace(second, model=replace(second.model, records=second.model.records * 1e200))
    cramped = replace(second, config=problems("rotated", memory_gb=0.001)[1].config)
    with np.errstate(all="ignore"):
        outcomes = fit_together([first, huge, cramped, third], batch=2)
    assert isinstance(outcomes[1], RunError) and isinstance(outcomes[2], InputError)
    unhurt = fit_together([first, second, third], batch=2)
    for one, other in zip(runs(outcomes[::3]), runs(unhurt[::2]), strict=True):
        assert one.summary.equals(other.summary)
