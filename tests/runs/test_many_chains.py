"""Many short chains: their superchains, their verdict, and what the host does for them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from herds import assert_close_in_errors, sire_quadrature, sire_records
from scipy.signal import lfilter

import pedigibbs
from pedigibbs.sampling.kernels import KERNELS
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.diagnostics import Ranked
from pedigibbs.sampling.runs.snapshots import snapshot_draws
from pedigibbs.sampling.runs.superchains import count_superchains
from pedigibbs.sampling.runs.traces import under
from pedigibbs.sampling.runs.verdict import Verdict

RECORDS = sire_records(ratio=0.3)
FLAT = {"family": "uniform", "upper": 100}
CONFIG = {
    "traits": {"y": {"sire": "sire"}},
    "priors": {"genetic": FLAT, "residual": FLAT},
    "output": {"report": False},
}


def fit(out=None, **sampler):
    settings = {"kernel": "gibbs", "chains": 64} | sampler
    return pedigibbs.fit(CONFIG | {"sampler": settings}, out, records=RECORDS)


def stationary(seed, parameters=10, chains=64, draws=600, memory=0.95):
    """Standard normal chains, in which an effective draw takes 39."""
    noise = np.random.default_rng(seed).normal(size=(parameters, chains, draws))
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)


def judged(draws):
    return Verdict.of({f"p{number}": rows for number, rows in enumerate(draws)}, 8, many=True)


@pytest.mark.parametrize(
    ("chains", "superchains"), [(4, None), (15, None), (16, 8), (17, 8), (20, 5), (1000, 8)]
)
def test_superchains_form_from_16_chains_on(chains, superchains):
    problem = pedigibbs.build(CONFIG | {"sampler": {"chains": chains}}, records=RECORDS)
    assert count_superchains(problem) == superchains


@pytest.mark.parametrize(("cores", "chains"), [(2, 4), (12, 4), (16, 16), (28, 24), (200, 64)])
def test_a_cpu_with_many_cores_runs_many_chains(cores, chains, monkeypatch):
    monkeypatch.setenv("PEDIGIBBS_CORES", str(cores))
    assert pedigibbs.build(CONFIG, records=RECORDS).config.sampler.chains == chains


def test_nested_rhat_is_that_of_arviz():
    draws = stationary(0, parameters=3, draws=51)
    expected = [array_stats.rhat_nested(rows, np.arange(64) // 8) for rows in draws]
    np.testing.assert_allclose(Ranked(draws).rhat(8), expected)


def test_sound_chains_are_seldom_blamed():
    assert sum(not judged(stationary(seed, draws=300)).is_settled for seed in range(40)) <= 2


@pytest.mark.parametrize("place", [0.0, 0.7, 3.0])
def test_one_chain_that_stands_still_fails_the_verdict(place):
    draws = stationary(1, draws=2000)
    assert judged(draws).meets(400)
    draws[3, 16] = place
    verdict = judged(draws)
    assert (verdict.stuck_chain, verdict.stuck_parameter) == (17, "p3") and not verdict.meets(400)


def test_one_chain_in_another_mode_fails_though_its_superchain_hides_it():
    draws = stationary(1, chains=256, draws=1000)
    draws[3, 16] += 2
    verdict = judged(draws)
    assert verdict.stuck_chain == 17 and not verdict.meets(400)
    assert replace(verdict, stuck_parameter="").meets(400)


@pytest.mark.parametrize(("shift", "spread"), [(2, 1), (0, 0.05)])
def test_a_start_that_all_superchains_share_fails_the_verdict(shift, spread):
    draws = stationary(2, chains=256, draws=200)
    left = 0.95 ** np.arange(200)
    draws[5] += left * (shift + (spread - 1) * draws[5, :, :1])
    verdict = judged(draws)
    assert verdict.drifting_parameter == "p5" and not verdict.meets(400)
    assert replace(verdict, drifting_parameter="").meets(400)


def test_many_chains_stop_early_at_the_right_posterior(tmp_path):
    many, few = fit(tmp_path), fit(chains=4)
    assert many.converged and many.info["superchains"] == 8
    assert 5 * many.info["draws"] <= few.info["draws"]
    sire, residual, weights = sire_quadrature(RECORDS, lambda sire, residual: 0 * sire)
    assert_close_in_errors(many.draws["var(sire.y)"], weights @ sire)
    assert_close_in_errors(many.draws["var(residual.y)"], weights @ residual)

    tuning = under(Checkpoints(tmp_path).load([]).states, "states/tuning/")
    assert tuning and all((rows == rows[0]).all() for rows in tuning.values())
    seconds = json.loads((tmp_path / "run.json").read_text())["seconds"]
    assert min(seconds["host"], seconds["device"]) > 0
    assert seconds["host"] + seconds["device"] <= seconds["total"]


def test_too_short_a_warm_up_is_named():
    run = fit(warmup=0, draws=50, start={"genetic": 1e-4, "residual": 50})
    assert not run.converged and "the warm-up was too short" in run.verdict


def test_a_stuck_chain_is_named(monkeypatch):
    """The kernel leaves a chain's covariances as they are once they carry a mark."""
    gibbs = type(KERNELS["gibbs"])
    step, pool = gibbs.step, gibbs.pool
    mark = 0.3125

    def marking(self, states):
        states.covariances[0][40] = mark
        return pool(self, states)

    def sticking(key, state, plan):
        moved, info = step(key, state, plan)
        is_marked = state.covariances[0] == mark
        held = is_marked * mark + ~is_marked * moved.covariances[0]
        return replace(moved, covariances=(held, *moved.covariances[1:])), info

    monkeypatch.setattr(gibbs, "pool", marking)
    monkeypatch.setattr(gibbs, "step", staticmethod(sticking))
    run = fit(max_draws=200)
    assert not run.converged and "Chain 41 is stuck" in run.verdict


def test_snapshots_do_not_grow_with_the_chains_and_hardly_with_the_length():
    def total(chains, draws):
        return chains * len(snapshot_draws(0, draws, 640 // chains, spacing=6))

    assert total(4, 960) == total(64, 60) == total(640, 6) == 640
    assert total(64, 6000) < 7 * 640
    whole = snapshot_draws(0, 900, 160, 6)
    parts = snapshot_draws(0, 333, 160, 6), snapshot_draws(333, 900, 160, 6)
    np.testing.assert_array_equal(np.concatenate(parts), whole)
