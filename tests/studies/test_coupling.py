import jax
import numpy as np
import pandas as pd
import pytest
from herds import herd, sire_quadrature, sire_records
from scipy import stats

import pedigibbs
from pedigibbs.answering.coupling import pairs as coupling
from pedigibbs.answering.coupling.bounds import Meetings
from pedigibbs.answering.coupling.convergence import make_coupler

PAIRS = 3000
PRIOR = {"family": "scaled_inverse_chi_square", "df": 4, "value": 0.5}
SIRES = sire_records(seed=4, sires=8, daughters=3, ratio=0.5)


def coupler_of(config, **data):
    problem = pedigibbs.build(config | {"coupling": {"pairs": PAIRS}}, **data)
    return problem, *make_coupler(problem, lambda *_: None)


def sire_model(kernel):
    sampler = {"kernel": kernel, "interweave": False}
    return {
        "traits": {"y": {"sire": "sire"}},
        "priors": {"genetic": PRIOR, "residual": PRIOR},
        "sampler": sampler,
    }


def numbers(state):
    """Covariances and a few effects of a stack of states, a row for each."""
    parts = [
        *state.covariances,
        *(part[..., :3] for part in (*state.effects.fixed, *state.effects.random)),
    ]
    return np.hstack([np.reshape(part, (PAIRS, -1)) for part in parts]).T


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gibbs", "collapsed"])
def test_each_chain_of_a_pair_has_the_law_of_an_uncoupled_chain(monkeypatch, kernel):
    # Ties are tried at any distance here, between chains that start near enough that many are taken
    # and many refused.
    monkeypatch.setattr(coupling, "_CLOSE", np.inf)
    records, pedigree = herd(founders=4, young=6)
    traits = {"a": {"direct": "animal"}, "b": {"direct": "animal"}}
    _, coupler, starts = coupler_of(
        {"traits": traits, "sampler": {"kernel": kernel}}, records=records, pedigree=pedigree
    )
    first = jax.tree.map(
        lambda leaf: (
            leaf + 0.49 * (leaf[:, ::-1] - leaf)
            if leaf.dtype == float and kernel == "gibbs"
            else leaf
        ),
        starts(1),
    )
    coupled, met = coupler.advance(first, np.arange(PAIRS), 0, 3, exact=True)
    assert 0.01 < (met > 0).mean() < 0.99
    swapped = jax.tree.map(lambda leaf: leaf[:, ::-1], first)
    for member in (0, 1):
        # Without ties, the first chain of a pair is plainly the kernel itself.
        alone, _ = coupler.advance(
            (first, swapped)[member], PAIRS + np.arange(PAIRS), 0, 3, exact=False
        )
        ours, theirs = (
            numbers(jax.tree.map(lambda leaf, at=at: leaf[:, at], pairs))
            for pairs, at in ((coupled, member), (alone, 0))
        )
        assert (
            min(stats.ks_2samp(one, other).pvalue for one, other in zip(ours, theirs, strict=True))
            > 1e-4
        )


@pytest.mark.parametrize("kernel", ["gibbs", "collapsed"])
def test_the_bound_lies_above_the_true_distance(kernel):
    """Given the variances, the collapsed kernel's effects are exact, so theirs is the distance."""
    problem, coupler, starts = coupler_of(sire_model(kernel), records=SIRES)
    times = coupler.meeting_times(starts(1), np.arange(PAIRS), 20, 2000)
    bound, error = Meetings(times - 20, 20).bound(np.arange(60))
    assert np.isfinite(times).all() and bound[0] > 0.9 and bound[-1] < 0.2

    log_prior = stats.invgamma(2, scale=1).logpdf
    sire, _, weight = sire_quadrature(SIRES, lambda s, e: log_prior(s) + log_prior(e))
    order = np.argsort(sire)
    edges = (
        sire[order][np.searchsorted(np.cumsum(weight[order]), [0.1, 0.3, 0.7, 0.9])]
        / problem.layout.units(0)[0, 0]
    )
    pairs, distances = starts(2), []
    for done in range(6):
        pairs, _ = coupler.advance(pairs, PAIRS + np.arange(PAIRS), done, 1, exact=False)
        shares = (
            np.bincount(np.searchsorted(edges, pairs.covariances[0][:, 0, 0, 0]), minlength=5)
            / PAIRS
        )
        distances.append(np.abs(shares - [0.1, 0.2, 0.4, 0.2, 0.1]).sum() / 2)
    assert distances[0] > 0.05
    assert (bound[1:7] + 4 * error[1:7] + 2 / PAIRS**0.5 > distances).all()


def test_the_bound_lies_above_the_exact_distance_of_a_gaussian_chain():
    """With the variances held, the classic sampler is an autoregression of known law."""
    fixed = {
        "genetic": {"family": "fixed", "value": 1.0},
        "residual": {"family": "fixed", "value": 1.0},
    }
    problem, coupler, starts = coupler_of(sire_model("gibbs") | {"priors": fixed}, records=SIRES)
    scale, values = problem.layout.scales[0], problem.model.records[0].reshape(8, 3)
    pairs = starts(1)
    pairs.effects.random[0][:] = 3 / scale
    pairs.effects.fixed[0][:] = 0
    pairs.residuals[:] = values.reshape(-1, 1) - 3 / scale
    times = coupler.meeting_times(pairs, np.arange(PAIRS), 40, 2000)
    bound, error = Meetings(times - 40, 40).bound(np.arange(1, 25))

    # The sires are drawn from their conditional given the intercept, so the intercept's distance is
    # the chain's.
    mean, variance, grid, exact = -3.0, 1 / 24, np.linspace(-6, 6, 4001), []
    for _ in range(24):
        gap = stats.norm(mean, variance**0.5).pdf(grid) - stats.norm(
            0, (1 / 8 + 1 / 24) ** 0.5
        ).pdf(grid)
        exact.append(np.trapezoid(np.abs(gap), grid) / 2)
        mean, variance = 0.75 * mean, 0.75**2 * variance + 1 / 32 + 1 / 24
    assert exact[0] > 0.99 and exact[-1] < 0.01
    assert (bound + 4 * error >= exact).all() and bound[-1] < 0.9


def test_the_command_reports_pairs_that_did_not_meet(command, write, tmp_path):
    SIRES.to_csv(tmp_path / "records.csv", index=False)
    config = write(
        "model.toml",
        'data.records = "records.csv"\ntraits.y.sire = "sire"\n'
        'sampler.kernel = "gibbs"\ncoupling.pairs = 40',
    )
    status, output, _ = command("couple", config, "--out", tmp_path / "long")
    meetings = pd.read_csv(tmp_path / "long/meetings.csv")
    assert (
        status == 0 and f"Recommended warm-up: {meetings['meeting_round'].max():,} rounds" in output
    )
    assert (tmp_path / "long/coupling.png").read_bytes().startswith(b"\x89PNG")
    status, output, _ = command(
        "couple", config, "--out", tmp_path / "short", "--set", "coupling.max_rounds=5"
    )
    meetings = pd.read_csv(tmp_path / "short/meetings.csv")
    assert (
        len(meetings) == 40
        and f"{meetings['meeting_round'].isna().sum()} of 40 pairs did not meet" in output
    )


def test_the_verdict_says_what_the_pairs_cannot_show_and_which_chain_they_were():
    study = pedigibbs.couple(sire_model("collapsed"), records=SIRES, set={"coupling.pairs": 12})
    assert study.info["upper_limit"] > 0.2 and study.info["pairs_needed"] > 250
    assert "To show 0.01 takes about" in study.verdict
    assert "not the chain that `fit` runs" in study.verdict


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gibbs", "collapsed"])
def test_the_stated_limit_holds_against_a_study_of_2000_pairs(kernel):
    def study(pairs, seed):
        settings = {"coupling.pairs": pairs, "sampler.seed": seed, "sampler.interweave": True}
        return pedigibbs.couple(sire_model(kernel), records=SIRES, set=settings, progress=False)

    bound = study(2000, 0).bound["bound"]
    for pairs in (12, 100):
        small = [study(pairs, seed).info for seed in range(1, 51)]
        held = [bound.get(own["recommended_warmup"], 0) <= own["upper_limit"] for own in small]
        assert np.mean(held) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trait", "prior"),
    [
        ({"column": "event", "family": "binary"}, {}),
        ({"column": "count", "family": "ordinal"}, {}),
        ({"column": "count", "family": "poisson"}, {}),
        ({}, {"family": "dirichlet_process"}),
    ],
)
def test_pairs_meet_on_classes_counts_and_sticks(trait, prior):
    records = sire_records(sires=30)
    records = records.assign(event=1 * (records["y"] > 0), count=np.digitize(records["y"], [0, 1]))
    config = {"traits": {"y": {"sire": "sire", **trait}}, "priors": {"genetic": prior}}
    study = pedigibbs.couple(config, records=records, set={"coupling.pairs": 24})
    assert study.info["unmet"] == 0
