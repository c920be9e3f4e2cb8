"""What `simulate` can make beyond one Gaussian record an animal, and sweeps over it."""

import numpy as np
import pandas as pd
import pytest
from herds import held, relationship
from scipy import stats
from scipy.special import expit

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.simulation import simulation
from pedigibbs.reading.config.programme import Programme

GENETIC = np.array([[4, -1, 0.5, 1], [-1, 2, 0, 0], [0.5, 0, 1, 0], [1, 0, 0, 3]])
RICH = {
    "population": {
        "sires": 3,
        "dams": 25,
        "years": 5,
        "litter_size": 5,
        "records": 3,
        "pen_size": 4,
        "immigrants": 0.2,
    },
    "traits": {
        "y": {
            "mean": 10,
            "male": 2,
            "maternal": True,
            "social": True,
            "slope": True,
            "weighted": True,
            "inbreeding": -20,
            "immigrant": 6,
        }
    },
    "covariances": {
        "genetic": GENETIC,
        "permanent": 1.5,
        "residual": 2,
        "residual_classes": [1, 4],
    },
    "selection": {"method": "phenotype"},
}


def numbered(pedigree):
    """The pedigree with 0 in place of a group."""
    return pedigree.apply(pd.to_numeric, errors="coerce").fillna(0).astype(int)


def assert_standard_normal(values):
    assert (
        abs(values.mean()) < 4 / values.size**0.5
        and abs(values.var() - 1) < 4 * (2 / values.size) ** 0.5
    )


def truth(herd):
    return herd.true_parameters.set_index("parameter")["value"]


def test_records_are_the_sum_of_their_true_effects():
    herd = pedigibbs.simulate(RICH)
    records, a = herd.records, relationship(numbered(herd.pedigree)).to_numpy()
    direct, maternal, social, slope = values = herd.true_values["value"].to_numpy().reshape(4, -1)
    own, mates = (
        records["animal"].to_numpy() - 1,
        records[["mate_1", "mate_2", "mate_3"]].to_numpy(),
    )
    left = records["y"] - 10 - 2 * (records["sex"] == "M") + 20 * (a.diagonal()[own] - 1)
    left -= (
        direct[own]
        + records["x"] * slope[own]
        + maternal[records["dam"] - 1]
        + np.append(0, social)[mates].sum(1)
    )
    residual = (
        (2 * np.where(records["class"] == 1, 1, 4) / records["y_weights"]).to_numpy().reshape(-1, 3)
    )
    roots = np.linalg.cholesky(1.5 + residual[:, None] * np.eye(3))
    standardized = pd.Series(np.linalg.solve(roots, left.to_numpy().reshape(-1, 3, 1)).ravel())
    for kind in (0 * records["class"], records["class"], records["y_weights"]):
        for _, alike in standardized.groupby(kind):
            assert_standard_normal(alike)
    assert a.diagonal().max() > 1.2

    share = {"native": 0, "immigrant": 1}
    for animal, sire, dam in herd.pedigree[["animal", "sire", "dam"]].astype(str).to_numpy():
        share[animal] = (share[sire] + share[dam]) / 2
    assert (herd.pedigree["dam"] == "immigrant").sum() == 5 * 5
    about_groups = values - np.outer([6, 0, 0, 0], list(share.values())[2:])
    whitened = np.linalg.solve(
        np.linalg.cholesky(GENETIC), np.linalg.solve(np.linalg.cholesky(a), about_groups.T).T
    )
    for row in whitened:
        assert_standard_normal(row)

    pens = {
        animal: frozenset({animal, *row} - {0}) for animal, row in zip(own + 1, mates, strict=True)
    }
    assert all(pens[mate] == pen for pen in pens.values() for mate in pen) and set(
        map(len, pens.values())
    ) == {1, 4}


def test_true_parameters_are_those_of_the_written_config(tmp_path):
    true = truth(pedigibbs.simulate(RICH, tmp_path))
    priors = held({"genetic": GENETIC, "animal": np.array([[1.5]])})
    priors["residual"] = [
        {"family": "fixed", "value": value, "classes": name} for name, value in ((1, 2), (2, 8))
    ]
    ours = (
        pedigibbs.solve(tmp_path / "fit.toml", set={"priors": priors})
        .summary.set_index("parameter")
        .loc[true.index]
    )
    effects = true.index.str.match("genetic_group|inbreeding")
    np.testing.assert_allclose(ours["mean"][~effects], true[~effects], atol=1e-9)
    assert (abs(ours["mean"] - true)[effects] < 4 * ours["sd"][effects]).all()
    assert (true["genetic_group.y[immigrant]"], true["inbreeding(animal).y"]) == (6, -20)


def test_selection_on_blup_allows_for_groups():
    config = {
        "population": {"sires": 4, "dams": 60, "years": 1, "litter_size": 3, "immigrants": 0.3},
        "traits": {"y": {"immigrant": 5}},
        "covariances": {"genetic": 1, "residual": 9},
        "selection": {"method": "blup"},
    }
    herd = simulation._Herd(Programme.model_validate(config), np.random.default_rng(0))
    herd.breed(np.flatnonzero(herd.male), herd.immigrate(np.flatnonzero(~herd.male), 1), 1)
    records, pedigree = herd.frames()
    a, own = relationship(numbered(pedigree)).to_numpy(), records["animal"] - 1
    share = (pedigree["dam"] == "immigrant").to_numpy(float)
    share[own] = share[records["dam"] - 1] / 2
    x, inverse = (
        np.column_stack([np.ones(len(own)), share[own]]),
        np.linalg.inv(a[np.ix_(own, own)] + 9 * np.eye(180)),
    )
    fixed = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ records["y"])
    np.testing.assert_allclose(
        herd.merit(), share * fixed[1] + a[:, own] @ inverse @ (records["y"] - x @ fixed), atol=1e-3
    )


def test_blup_selects_under_every_gaussian_term():
    herd = pedigibbs.simulate(
        RICH | {"selection": {"method": "blup"}}, set={"traits.y.immigrant": 0}
    )
    direct = herd.true_values.query("effect == 'direct'")["value"].to_numpy()
    assert direct[herd.pedigree["born"] == 5].mean() > 2


def test_each_sex_may_have_its_own_trait_in_one_column(tmp_path):
    config = {
        "population": {"sires": 5, "dams": 50, "years": 2},
        "traits": {
            "hens": {"column": "size", "recorded": "females"},
            "cocks": {"column": "size", "recorded": "males", "mean": 100},
        },
        "covariances": {"genetic": [[1, 0.5], [0.5, 1]], "residual": [1, 1]},
    }
    records = pedigibbs.simulate(config, tmp_path).records
    assert len(records) == 100 and ((records["size"] > 50) == (records["sex"] == "M")).all()
    counts = pedigibbs.check(tmp_path / "fit.toml")["traits"]["records"].tolist()
    assert counts == [(records["sex"] == sex).sum() for sex in "FM"]


EDGES = np.array([-np.inf, 0, 0.8, 2, np.inf])
FAMILIES = {
    "binary": ({"family": "binary"}, lambda latent, rng: 1.0 * (latent > 0)),
    "ordinal": (
        {"family": "ordinal", "thresholds": [0.8, 2]},
        lambda latent, rng: np.digitize(latent, EDGES),
    ),
    "binomial": (
        {"family": "binomial", "trials": 6},
        lambda latent, rng: rng.binomial(6, expit(latent)),
    ),
    "poisson": ({"family": "poisson"}, lambda latent, rng: rng.poisson(np.exp(latent))),
    "censored": ({"censor_below": -1, "censor_above": 1}, lambda latent, rng: latent.clip(-1, 1)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_its_distribution_and_its_observed_heritability(family, tmp_path):
    (keys, link), rng = FAMILIES[family], np.random.default_rng(0)
    config = {
        "population": {"sires": 50, "dams": 1000, "years": 1, "litter_size": 4},
        "traits": {"y": {"mean": -0.3, "male": 0.7} | keys},
        "covariances": {"genetic": 0.5, "residual": 1},
    }
    herd = pedigibbs.simulate(config, tmp_path)
    records = herd.records
    fixed = -0.3 + 0.7 * (records["sex"] == "M").to_numpy()
    latent = fixed + herd.true_values["value"].to_numpy()[records["animal"] - 1]
    twins = link(latent + rng.normal(size=(200, len(latent))), rng)
    for statistic in (
        lambda y: y.mean(axis=-1),
        lambda y: (y > 0).mean(axis=-1),
        lambda y: y @ latent,
    ):
        expected = statistic(twins)
        assert abs(statistic(records["y"].to_numpy()) - expected.mean()) <= 4 * expected.std()

    model = pedigibbs.build(tmp_path / "fit.toml").model
    assert type(model.families[0]).__name__.lower() == family
    if family == "censored":
        assert records["y_censoring"].equals(records["y"].map({-1: "left", 1: "right"}).fillna(""))
        return
    # The observed heritability is the squared correlation of records with breeding values, averaged
    # over batches.
    values = rng.normal(0, 0.5**0.5, (20, 100_000))
    many = link(rng.choice(fixed, values.shape) + values + rng.normal(size=values.shape), rng)
    squares = stats.pearsonr(values, many.astype(float), axis=1).statistic ** 2
    assert abs(truth(herd)["h2_observed(y)"] - squares.mean()) < 4 * stats.sem(squares)
    assert truth(herd).filter(like="threshold").to_dict() == (
        {"threshold(y)[3]": 0.8, "threshold(y)[4]": 2} if family == "ordinal" else {}
    )


SMALL = {
    "population": {"sires": 10, "dams": 60, "years": 2, "litter_size": 4},
    "traits": {"y": {}},
    "covariances": {"genetic": 1, "residual": 1},
}


@pytest.mark.slow
def test_a_sweep_scores_slopes_groups_and_inbreeding(tmp_path):
    programme = {
        "population": {
            "sires": 4,
            "dams": 30,
            "years": 3,
            "litter_size": 3,
            "records": 3,
            "immigrants": 0.2,
        },
        "traits": {"y": {"slope": True, "immigrant": 2, "inbreeding": -4}},
        "covariances": {"genetic": [[1, 0.3], [0.3, 2]], "residual": 1},
    }
    base = {
        "traits": {
            "y": {
                "direct": "animal",
                "covariates": ["x", "inbreeding(animal)"],
                "slopes": {"direct": ["x"]},
            }
        },
        "genetic_groups": {"names": ["native", "immigrant"]},
        "output": {"keep": ["inbreeding(animal)"]},
        "response": {"cohort": "year"},
    }
    config = {
        "replicates": 3,
        "simulation": programme,
        "base": base,
        "analyses": {"reml": {"method": "reml"}},
    }
    estimates = pedigibbs.sweep(
        config | {"executor": {"workers": 1}}, tmp_path
    ).estimates.set_index("parameter")
    expected = {
        "var(direct:x.y)": 2,
        "cov(direct.y,direct:x.y)": 0.3,
        "genetic_group.y[immigrant]": 2,
    }
    for name, value in (expected | {"inbreeding(animal).y": -4}).items():
        rows = estimates.loc[name]
        assert (
            rows["truth"].tolist() == [value] * 3
            and (abs(rows["mean"] - value) < 4 * rows["sd"]).all()
        )
    first = pedigibbs.simulate(programme)
    slopes = first.true_values.query("effect == 'direct:x'").merge(
        first.records.drop_duplicates("animal")
    )
    means = slopes.groupby("year")["value"].mean()
    assert estimates.loc["response(direct:x.y)", "truth"].iloc[0] == pytest.approx(
        means[3] - means[1]
    )


@pytest.mark.slow
def test_a_sweep_scores_a_binary_trait_on_both_scales(tmp_path):
    config = {
        "replicates": 2,
        "simulation": SMALL | {"traits": {"y": {"family": "binary"}}},
        "base": {
            "traits": {"y": {"family": "binary", "direct": "animal"}},
            "sampler": {"draws": 500},
        },
        "executor": {"workers": 1},
    }
    estimates = pedigibbs.sweep(config, tmp_path).estimates.set_index("parameter")
    for name, value in {
        "h2(y)": 0.5,
        "h2_observed(y)": 0.5 * 2 / np.pi,
    }.items():  # Dempster and Lerner's, at p = ½.
        rows = estimates.loc[name]
        assert (
            rows["truth"].tolist() == pytest.approx([value] * 2)
            and (abs(rows["mean"] - value) < 4 * rows["sd"]).all()
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traits.y.slope": True}, "2 × 2, for direct.y, direct:x.y"),
        ({"traits.y.family": "ordinal"}, "`thresholds` and"),
        ({"traits.y": {"family": "ordinal", "thresholds": [2, 1]}}, "must rise"),
        ({"traits.y.trials": 3}, "`trials` and"),
        ({"traits.y.family": "binary", "covariances.residual": 2}, "a variance of 1"),
        ({"traits.y.family": "binary", "selection.method": "blup"}, "needs Gaussian traits"),
        ({"traits.y": {"family": "poisson", "weighted": True}}, "cannot be weighted"),
        ({"traits.y": {"family": "poisson", "mean": 200}}, "log scale"),
        ({"traits.y": {"censor_below": 1, "censor_above": 0}}, "must be less"),
        ({"population.pen_size": 3}, "go together"),
        ({"traits.y.immigrant": 1}, "needs population.immigrants"),
        ({"population.immigrants": 0.001}, "at least one of the dams"),
        ({"covariances.permanent": 1}, "records above 1"),
        ({"traits.y.column": "sex"}, "is a column of the records"),
        (
            {"traits.z.column": "y", "covariances": {"genetic": [1, 1], "residual": [1, 1]}},
            "recorded in one sex",
        ),
    ],
)
def test_an_impossible_programme_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.simulate(SMALL, set=changes)
