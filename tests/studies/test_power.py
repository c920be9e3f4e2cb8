"""`power`, and simulation on a user's own design."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, needs_shared, sire_records
from scipy import stats

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.power.replicates import RealFit, Replicates, for_power
from pedigibbs.answering.power.shares import Share
from pedigibbs.answering.power.study import p_value
from pedigibbs.sampling.runs.driver import Hooks

PENS, SIZE = 20, 8
RECORDS = sire_records(sires=PENS, daughters=SIZE, ratio=0.4).rename(columns={"sire": "pen"})
CONFIG = {
    "traits": {"y": {"random": ["pen"]}},
    "power": {"term": "pen", "shares": [0.15], "replicates": 200},
    "executor": {"workers": 1},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("power")


@pytest.fixture(scope="module")
def study(folder):
    return pedigibbs.power(CONFIG, folder, records=RECORDS)


def test_the_power_of_a_balanced_design_is_that_of_the_f_test(study, folder):
    f = stats.f(PENS - 1, PENS * (SIZE - 1))
    exact = f.sf(f.isf(0.05) / (1 + SIZE * 0.15 / 0.85))
    table = pd.read_csv(folder / "power.csv", index_col="share")
    assert list(table.columns) == ["power", "bias", "coverage"]
    assert table.at[0, "power"] == 0.05
    # The threshold is itself an estimate, which about doubles the binomial error of 0.03.
    assert table.at[0.15, "power"] == pytest.approx(exact, abs=0.15)
    assert abs(table.at[0.15, "bias"]) < 0.03 and table.at[0.15, "coverage"] > 0.85
    assert json.loads((folder / "run.json").read_text())["p_value"] == study.p_value == 1 / 201
    assert (folder / "report.html").read_text().count("<img") >= 1


def test_a_study_goes_on_with_the_same_replicates_and_refuses_other_records(study, folder):
    next(folder.glob("tasks/0.15-1-*")).unlink()
    again = pedigibbs.power(CONFIG, folder, records=RECORDS)
    pd.testing.assert_frame_equal(again.replicates, study.replicates)
    with pytest.raises(InputError, match="other settings or data"):
        pedigibbs.power(CONFIG, folder, records=RECORDS[1:])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"term": "pens"}, "pen"), ({"trait": "z"}, "no other trait"), ({"shares": [1]}, "shares")],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.power(CONFIG | {"power": CONFIG["power"] | keys}, records=RECORDS)


@pytest.mark.thorough
def test_a_share_that_leaves_no_residual_is_refused_and_nothing_is_written(tmp_path):
    config = {
        "traits": {"y": {"random": ["pen", "day"]}},
        "power": {"term": "day", "shares": [0.9]},
    }
    with pytest.raises(InputError, match="leaves no residual"):
        pedigibbs.power(config, tmp_path / "out", records=RECORDS.assign(day=RECORDS.index % SIZE))
    assert not (tmp_path / "out").exists()


def of_family(family):
    rng = np.random.default_rng(1)
    rates = np.exp(1 + RECORDS["y"] / 2)
    values = {"binary": 1 * (RECORDS["y"] > 0), "ordinal": np.digitize(RECORDS["y"], [-0.5, 0.5])}
    counts = rng.poisson(rates) * (rng.random(len(rates)) > 0.3 * ("_poisson" in family))
    return RECORDS.assign(y=values.get(family, counts))


@pytest.mark.slow
@pytest.mark.parametrize("null", ["simulation", "permutation"])
@pytest.mark.parametrize(
    "family", ["binary", "ordinal", "poisson", "negative_binomial", "hurdle_poisson"]
)
def test_every_family_detects_a_large_share(family, null):
    config = CONFIG | {"traits": {"y": {"family": family, "random": ["pen"]}}}
    config["power"] = {"term": "pen", "shares": [0.5], "replicates": 25, "null": null}
    large = pedigibbs.power(config, records=of_family(family)).summary.iloc[-1]
    assert large["power"] > 0.5 and abs(large["bias"]) < 0.15


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("null", ["simulation", "permutation"])
def test_p_values_are_uniform_on_null_data_sets_that_were_made_elsewhere(null):
    """The blue tits' nests get effects from NumPy, and their genes none."""
    problem = pedigibbs.build(SHARED / "cases/bluetit.toml")
    ((name, trait),) = list(problem.config.traits.items())[:1]
    records, rng = pd.read_csv(problem.config.data.records), np.random.default_rng(1)
    nests = pd.factorize(records["fosternest"])[0]
    config = {"data": {"pedigree": problem.config.data.pedigree}, "power": {"null": null}}
    config["traits"] = {name: {"fixed": ["sex"], "direct": trait.direct, "random": ["fosternest"]}}

    def null_data():
        values = rng.normal(0, 0.3, nests.max() + 1)[nests] + rng.normal(0, 0.9, len(nests))
        return for_power(pedigibbs.build(config, records=records.assign(**{name: values})))

    def replicates(problem):
        share = Share.of(problem)
        return Replicates(share, RealFit.of(share, Hooks()))

    def medians(of_real, problems):
        return np.array([row["median"] for row in of_real.estimates(problems, None)])

    found = []
    for _ in range(10):  # Each gives 20 data sets their null.
        real = replicates(null_data())
        of_null = medians(real, [real.problem(0, number) for number in range(39)])
        others = [replace(null_data(), config=real.problem(0, at).config) for at in range(20)]
        found += [p_value(median, of_null) for median in medians(real, others)]
    assert stats.kstest(found, "uniform").statistic < 0.15
    assert np.mean(np.less_equal(found, 0.05)) < 0.11


@pytest.fixture
def design(write):
    write(
        "records.csv",
        RECORDS.assign(y=RECORDS["y"].mask(RECORDS.index % 7 == 0)).to_csv(index=False),
    )
    return write("model.toml", '[data]\nrecords = "records.csv"\n[traits.y]\nrandom = ["pen"]\n')


def test_a_simulation_keeps_a_design_and_takes_the_stated_truth(design, tmp_path):
    config = {"design": str(design), "covariances": {"pen": 400, "residual": 1}}
    config["traits"] = {"y": {"mean": 1000}}
    simulation = pedigibbs.simulate(config, tmp_path / "new")
    records = simulation.records
    assert list(records["pen"]) == list(RECORDS["pen"][RECORDS.index % 7 > 0])
    pens = records["y"].astype(float).groupby(records["pen"])
    assert 0.6 < pens.var().mean() < 1.5 and 120 < pens.mean().var() < 900
    assert pens.mean().mean() == pytest.approx(1000, abs=15)
    truth = simulation.true_parameters.set_index("parameter")["value"]
    assert truth["var(pen.y)"] == pytest.approx(400)
    assert pedigibbs.build(tmp_path / "new/fit.toml").model.observed.sum() == len(records)
    with pytest.raises(InputError, match="no such term"):
        pedigibbs.simulate({"design": str(design), "covariances": {"genetic": 1}})


@pytest.mark.slow
def test_a_sweep_takes_a_design(design, tmp_path):
    simulation = {"design": str(design), "covariances": {"pen": 1, "residual": 2}}
    config = {
        "replicates": 20,
        "simulation": simulation,
        "base": {"traits": {"y": {"random": ["pen"]}}},
    }
    config["analyses"] = {"reml": {"method": "reml"}}
    found = pedigibbs.sweep(config, tmp_path / "sweep").summary.set_index("parameter")
    assert (
        abs(found.at["var(residual.y)", "bias"])
        < 4 * found.at["var(residual.y)", "spread"] / 20**0.5
    )
