"""The index after a run, against dense algebra, and plans on simulated herds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from herds import (
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    gene_drop,
    held,
    herd,
    relationship,
    single_step,
)

import pedigibbs
from pedigibbs import InputError

RECORDS, PEDIGREE = herd(young=40)
PEDIGREE["born"] = (PEDIGREE["animal"] - 1) // 16
DATA = {"records": RECORDS, "pedigree": PEDIGREE}
HELD = {"traits": TWO_TRAITS, "priors": held(TWO_TRAIT_COVARIANCES)}
WEIGHTS = {"direct.a": 1, "direct.b": 5, "maternal.a": -0.5}
CHOICE = {
    "candidates": {"subset": {"born": {"min": 2}}, "sex": "sex", "top": 0.25},
    "index": {"a": 1, "direct": {"b": 5}, "maternal.a": -0.5},
    "plan": {"offspring": 30, "inbreeding_rate": 0.03},
}
IDS = [str(animal) for animal in range(33, 49)]


@pytest.mark.parametrize("verb", ["solve", "gibbs", "collapsed"])
@pytest.mark.parametrize("stored", [True, False])
def test_an_index_at_held_variances_is_that_of_the_dense_inverse(verb, stored, tmp_path):
    folder = tmp_path / "run" if stored else None
    if verb == "solve":
        run = pedigibbs.solve(HELD, folder, **DATA)
    else:
        settings = {"sampler": {"kernel": verb, "draws": 3000}, "output": {"report": False}}
        run = pedigibbs.fit(HELD | settings, folder, **DATA)
    decision = pedigibbs.select(CHOICE, tmp_path / "plan", run=folder or run)
    found = decision.candidates.set_index("animal").loc[IDS]

    mean, covariance = Dense(TWO_TRAITS, RECORDS, PEDIGREE).posterior(TWO_TRAIT_COVARIANCES)
    rows = pd.DataFrame(0.0, IDS, mean.index)
    for effect, weight in WEIGHTS.items():
        rows[[f"{effect}[{animal}]" for animal in IDS]] = weight * np.eye(len(IDS))
    index, among = rows @ mean, rows @ covariance @ rows.T
    sd, error = np.sqrt(np.diag(among)), (2 * decision.info["draws"]) ** -0.5
    assert np.allclose(found["index"], index, atol=0.05 * sd.min())
    assert np.allclose(found["sd"], sd, rtol=4 * error)

    weights = np.array([1, 5, -0.5, 0])
    prior = np.diag(relationship(PEDIGREE).loc[IDS, IDS]) * (
        weights @ TWO_TRAIT_COVARIANCES["genetic"] @ weights
    )
    assert np.allclose(1 - found["reliability"], sd**2 / prior, rtol=8 * error)
    draws = np.random.default_rng(0).multivariate_normal(index, among, 40_000)
    among_best = (draws >= np.sort(draws)[:, [-4]]).mean(axis=0)
    assert np.allclose(found["p_top"], among_best, atol=0.05)

    shares = found["contribution"]
    assert decision.info["gain_sd"] == pytest.approx(np.sqrt(shares @ among @ shares), 4 * error)
    gains = decision.gains.set_index(["plan", "effect"]).loc["optimum"]
    assert gains.at["index", "mean"] == pytest.approx((shares - 1 / len(IDS)) @ found["index"])
    assert gains.at["index", "mean"] == pytest.approx(gains["mean"][1:] @ weights)
    assert "maternal.b" in (tmp_path / "plan/report.html").read_text()


def test_an_index_is_measured_from_the_runs_base():
    run = pedigibbs.solve(HELD | {"output": {"base": {"born": {"min": 2}}}}, **DATA)
    found = pedigibbs.select({"index": {"a": 1}}, run=run).candidates.set_index("animal")
    right = run.breeding_values.query("effect == 'direct' and trait == 'a'").set_index("animal")
    assert np.allclose(found.loc[right.index, "index"], right["mean"])
    assert np.allclose(found.loc[right.index, "sd"], right["sd"], rtol=0.07)
    assert np.allclose(found.loc[right.index, "reliability"], right["reliability"], atol=0.1)


@pytest.mark.thorough
def test_after_a_fit_an_index_of_one_effect_has_that_effects_exact_reliability():
    demo = Path(__file__).parents[2] / "configs/demo/herd.toml"
    run = pedigibbs.fit(demo, set={"sampler.target_ess": 1000})
    found = pedigibbs.select({"index": {"weight": 2}}, run=run).candidates.set_index("animal")
    right = run.breeding_values.query("effect == 'direct'").set_index("animal")
    errors = (found["reliability"] - right["reliability"])[found.index]
    # The best animals' values lean most on the variance. `found` has them first.
    assert abs(errors.mean()) < 0.02 and abs(errors[:20].mean()) < 0.03 and errors.std() < 0.04


@pytest.mark.parametrize("kind", ["pedigree", "genomic"])
def test_after_single_step_kinship_is_the_pedigrees_or_genomic(kind, tmp_path):
    genotypes = gene_drop(PEDIGREE, 300)[20:]
    config = {"traits": {"a": {"direct": "animal"}}}
    pedigibbs.solve(config, tmp_path, reml=True, genotypes=genotypes.reset_index(), **DATA)
    changes = {"index": {"a": 1}, "plan.relationships": kind, "source.draws": 10}
    decision = pedigibbs.select(CHOICE, run=tmp_path, set=changes)
    matrix = relationship(PEDIGREE)
    matrix = single_step(matrix, genotypes) if kind == "genomic" else matrix
    shares = decision.candidates.set_index("animal").loc[IDS, "contribution"]
    right = shares @ matrix.loc[IDS, IDS] @ shares / 2
    assert decision.info["kinship"] == pytest.approx(right, abs=1e-5)


def test_a_binary_trait_is_selected_on_its_latent_scale():
    records = RECORDS.assign(high=(RECORDS["a"] > 50).astype(float).where(RECORDS["a"].notna()))
    config = {"traits": {"high": {"family": "binary", "direct": "animal"}}}
    config["priors"] = {"genetic": {"family": "inverse_wishart", "df": 20, "mean": 0.5}}
    run = pedigibbs.fit(config, records=records, pedigree=PEDIGREE)
    found = pedigibbs.select({"index": {"high": 2}}, run=run).candidates.set_index("animal")
    right = run.breeding_values.set_index("animal").loc[found.index]
    assert np.allclose(found["index"], 2 * right["mean"])
    assert np.allclose(found["sd"], 2 * right["sd"], rtol=0.1)


def test_what_a_run_does_not_have_is_refused(tmp_path):
    pedigibbs.solve(HELD, tmp_path, **DATA)
    with pytest.raises(InputError, match="the run does not know 777"):
        pedigibbs.select(
            {"index": {"a": 1}}, run=tmp_path, candidates=pd.DataFrame({"id": [9, 777]})
        )
    with pytest.raises(InputError, match=r"index\.c: the run has no such genetic effect"):
        pedigibbs.select({"index": {"c": 1}}, run=tmp_path)
    with pytest.raises(InputError, match="twice"):
        pedigibbs.select({"index": {"a": 1, "direct.a": 1}}, run=tmp_path)
    with pytest.raises(InputError, match="would replace the input"):
        pedigibbs.select({"index": {"a": 1}}, tmp_path, run=tmp_path, force=True)
    with pytest.raises(InputError, match=r"source\.run: .* holds no run"):
        pedigibbs.select({"index": {"a": 1}}, run=tmp_path / "nothing")


class Flock:
    """A closed flock with a genetic variance of 1 and a heritability of 0.3, bred by hand."""

    RESIDUAL = 7 / 3

    def __init__(self, seed, size):
        self.rng, self.a = np.random.default_rng(seed), np.eye(size)
        self.animals = self._rows(0, np.zeros((2, size), int), self.rng.normal(size=size), 0)

    def _rows(self, first, parents, values, born):
        ids = 1 + first + np.arange(len(values))
        y = values + self.rng.normal(0, self.RESIDUAL**0.5, len(ids))
        columns = {"animal": ids, "sire": parents[0], "dam": parents[1], "born": born}
        return pd.DataFrame(columns | {"sex": np.where(ids % 2, "M", "F"), "y": y, "true": values})

    def breed(self, sires, dams):
        count, rows = len(self.a), np.array([sires, dams]) - 1
        variances = 1 - self.a.diagonal()[rows].sum(axis=0) / 4
        values = self.animals["true"].to_numpy()[rows].mean(axis=0)
        values = values + self.rng.normal(size=len(values)) * variances**0.5
        shares = np.eye(count)[rows].mean(axis=0)
        across = shares @ self.a
        self.a = np.block([[self.a, across.T], [across, across @ shares.T + np.diag(variances)]])
        young = self._rows(count, rows + 1, values, self.animals["born"].max() + 1)
        self.animals = pd.concat([self.animals, young], ignore_index=True)

    @property
    def youngest(self):
        return self.animals[self.animals["born"] == self.animals["born"].max()]

    @property
    def kinship(self):
        return self.a[np.ix_(self.youngest.index, self.youngest.index)].mean() / 2

    def evaluate(self, verb=pedigibbs.solve, known=True):
        config = {"traits": {"y": {"fixed": ["sex"], "direct": "animal"}}}
        if known:
            variances = {"genetic": np.eye(1), "residual": self.RESIDUAL * np.eye(1)}
            config["priors"] = held(variances)
        return verb(config, records=self.animals, pedigree=self.animals, progress=False)

    def plan(self, run, rate, draws):
        config = {
            "source": {"draws": draws},
            "candidates": {"sex": "sex"},
            "index": {"y": 1},
            "plan": {"offspring": len(self.youngest), "inbreeding_rate": rate},
        }
        return pedigibbs.select(config, run=run, candidates=self.youngest, progress=False)

    def breed_the_best(self, values, parents):
        """The best few of each sex, used equally and mated at random."""
        young = self.youngest.assign(value=values[self.youngest.index])
        best = (young[young["sex"] == sex].nlargest(parents, "value")["animal"] for sex in "MF")
        self.breed(*(self.rng.permutation(np.resize(ids, len(young))) for ids in best))


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["solve", "fit"])
def test_the_interval_of_a_plans_gain_covers_the_true_gain(verb):
    covered = np.zeros(2, int)
    for seed in range(100):
        flock = Flock(seed, 150)
        for _ in range(3):
            flock.breed_the_best(flock.rng.normal(size=len(flock.a)), 15)
        run = flock.evaluate(getattr(pedigibbs, verb), known=verb == "solve")
        decision = flock.plan(run, 0.02, 400)
        true = flock.animals["true"][decision.candidates["animal"].astype(int) - 1].to_numpy()
        gain = decision.candidates["contribution"] @ true
        over_mean = decision.gains.iloc[0]
        covered[0] += decision.info["gain_low"] < gain < decision.info["gain_high"]
        covered[1] += over_mean["low"] < gain - true.mean() < over_mean["high"]
    print("Covered:", covered)
    assert ((covered >= 90) & (covered <= 98)).all()


@pytest.mark.slow
def test_ten_generations_hold_the_rate_of_inbreeding_and_beat_picking_the_best():
    def outcome(seed, step):
        flock = Flock(seed, 120)
        first = flock.kinship
        for _ in range(10):
            step(flock, flock.evaluate())
        rate = 1 - ((1 - flock.kinship) / (1 - first)) ** 0.1
        return rate, flock.youngest["true"].mean()

    def by_plan(flock, run):
        matings = flock.plan(run, 0.02, 2).matings
        pairs = matings.loc[matings.index.repeat(matings["offspring"]), ["sire", "dam"]]
        flock.breed(*flock.rng.permutation(pairs.to_numpy(int)).T)

    def by_rank(parents):
        def step(flock, run):
            values = run.breeding_values.set_index("animal")["mean"]
            flock.breed_the_best(values[flock.animals["animal"].astype(str)].to_numpy(), parents)

        return step

    def mean_outcome(step):
        return np.mean([outcome(seed, step) for seed in range(8)], axis=0)

    rate, gain = mean_outcome(by_plan)
    rates, gains = np.transpose([mean_outcome(by_rank(parents)) for parents in (24, 16, 10)])
    print("Planned:", rate, gain, "By rank:", rates, gains)
    # Mendelian sampling adds 1 / 4N to what the choice of parents does.
    assert rate == pytest.approx(0.02 + 1 / (4 * 120), rel=0.03)
    assert rates[0] < rate < rates[-1] and gain > np.interp(rate, rates, gains)
