"""A row for each measurement gives the model of a column for each trait."""

import numpy as np
import pandas as pd
import pytest
from herds import Dense, held, relationship
from hypothesis import given, settings
from hypothesis import strategies as st

import pedigibbs

COVARIANCES = {
    "genetic": np.array([[1, 0.5], [0.5, 2]]),
    "residual": np.array([[2, 1.5], [1.5, 3]]),
}
BY_AGE = {"height": {"by": "age", "direct": "tree"}}
WIDE = {"height_5": {"direct": "tree"}, "height_10": {"direct": "tree"}}


def orchard(seed=0, families=12, size=6):
    """Half sibs with two heights each, as a wide table, a long one and a pedigree."""
    rng = np.random.default_rng(seed)
    mothers = [f"M{number}" for number in range(families)]
    trees = [f"T{number}" for number in range(families * size)]
    pedigree = pd.DataFrame(
        {"animal": mothers + trees, "sire": "0", "dam": ["0"] * families + mothers * size}
    )
    root = np.linalg.cholesky(relationship(pedigree))
    genetic = root @ rng.multivariate_normal([0, 0], COVARIANCES["genetic"], len(pedigree))
    heights = genetic[families:] + rng.multivariate_normal(
        [5, 10], COVARIANCES["residual"], len(trees)
    )
    wide = pd.DataFrame(heights, columns=list(WIDE)).assign(tree=trees)
    return wide, lengthened(wide), pedigree


def lengthened(wide):
    long = pd.wide_to_long(wide, "height", i="tree", j="age", sep="_").reset_index()
    return long.dropna(subset="height")


def means(solution):
    return solution.summary.set_index("parameter")["mean"]


def messages(config, **data):
    return "\n".join(pedigibbs.check(config, **data)["notes"]["note"])


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_long_and_wide_layouts_give_the_same_reml_estimates(seed):
    wide, _, pedigree = orchard()
    wide.loc[3, "height_5"] = wide.loc[[7, 8], "height_10"] = np.nan
    long = lengthened(wide).sample(frac=1, random_state=seed)
    found, right = (
        means(pedigibbs.solve({"traits": traits}, reml=True, records=records, pedigree=pedigree))
        for traits, records in ((BY_AGE, long), (WIDE, wide))
    )
    assert "cor(residual.height_5,residual.height_10)" in found
    pd.testing.assert_series_equal(found, right, rtol=1e-4)


def test_each_row_keeps_its_own_factors_covariates_and_random_levels():
    _, long, pedigree = orchard()
    rng = np.random.default_rng(1)
    long = long.assign(
        crew=rng.choice(list("abc"), len(long)),
        day=rng.uniform(0, 9, len(long)).round(2),
        pole=rng.choice(list("pqrs"), len(long)),
    )
    terms = {"fixed": ["crew"], "covariates": ["day"], "random": ["pole"]}
    of_poles = np.array([[0.5, 0.2], [0.2, 0.4]])
    config = {"traits": {"height": BY_AGE["height"] | terms}}
    config["priors"] = held(COVARIANCES | {"pole": of_poles})
    solution = pedigibbs.solve(config, records=long, pedigree=pedigree)

    trait = 1 * (long["age"] == 10).to_numpy()
    kinship = relationship(pedigree).loc[long["tree"], long["tree"]].to_numpy()
    same = {name: long[name].to_numpy()[:, None] == long[name].to_numpy() for name in long}
    pairs = np.ix_(trait, trait)
    variance = COVARIANCES["genetic"][pairs] * kinship + of_poles[pairs] * same["pole"]
    variance += COVARIANCES["residual"][pairs] * same["tree"]
    own = np.column_stack([pd.get_dummies(long["crew"]), long["day"]]).astype(float)
    design = np.hstack([own * (trait == 0)[:, None], own * (trait == 1)[:, None]])
    weighted = np.linalg.solve(variance, design)
    effects = np.linalg.solve(design.T @ weighted, weighted.T @ long["height"])
    found = means(solution)[["day.height_5", "day.height_10"]]
    np.testing.assert_allclose(found, effects[[3, 7]], rtol=1e-6)


@pytest.mark.parametrize("columns", [["plot_id"], ["block"], ["block", "plot"]])
def test_a_field_book_is_paired_by_its_plots(columns):
    rng = np.random.default_rng(2)
    plots = pd.DataFrame({"variety": np.tile(range(15), 3), "block": np.repeat(range(3), 15)})
    plots = plots.assign(plot_id=range(45), plot=np.tile(range(15), 3))[["variety", *columns]]
    values = (
        rng.normal(size=(45, 1))
        + rng.normal(size=(45, 2))
        + rng.normal(size=(15, 2))[plots["variety"]]
    )
    wide = plots.assign(value_a=values[:, 0], value_b=values[:, 1])
    long = pd.concat(plots.assign(trait=name, value=wide[f"value_{name}"]) for name in "ab")
    terms = {"random": ["variety"], "fixed": ["block"] if "block" in columns else []}
    found = pedigibbs.solve({"traits": {"value": terms | {"by": "trait"}}}, reml=True, records=long)
    right = pedigibbs.solve(
        {"traits": {"value_a": terms, "value_b": terms}}, reml=True, records=wide
    )
    pd.testing.assert_series_equal(means(found), means(right), rtol=1e-5)


def test_rows_that_cannot_be_paired_are_named():
    _, long, pedigree = orchard()
    data = {
        "records": pd.concat([long, long.assign(height=long["height"] + 1)]),
        "pedigree": pedigree,
    }
    assert "72 ids of 'tree' (T0, T1, T2 and 69 more) have records at" in messages(
        {"traits": BY_AGE}, **data
    )
    permanent = {"height": BY_AGE["height"] | {"random": ["tree"]}}
    assert "not paired" not in messages({"traits": permanent}, **data)

    data["records"] = pd.concat([long, long[:1]])
    said = messages({"traits": BY_AGE}, **data)
    assert "142 rows were paired by 'tree' into 71 records" in said
    assert "the rows of 1 id of 'tree' (T0) could not be paired" in said


def test_sites_are_not_paired_unless_the_config_says_so():
    _, long, pedigree = orchard()
    data = {"records": long.rename(columns={"age": "site"}), "pedigree": pedigree}
    config = {"traits": {"height": {"by": "site", "direct": "tree"}}}
    assert "set data.individual = false" in messages(config, **data)
    assert not messages(config, set={"data.individual": False}, **data).count("paired")
    assert "into 72 records" in messages(config, set={"data.individual": "tree"}, **data)
    assert "no rows of one 'height' can be" in messages(
        config, set={"data.individual": "height"}, **data
    )


@pytest.mark.thorough
def test_a_paired_fit_resumes_and_cannot_hide_half_a_record(tmp_path):
    wide, long, pedigree = orchard()
    config = {"traits": BY_AGE, "priors": held(COVARIANCES), "sampler": {"draws": 300}}
    pedigibbs.fit(config, tmp_path, records=long, pedigree=pedigree)
    run = pedigibbs.resume(tmp_path, 100)
    assert run.config.data.individual == "tree"
    exact, _ = Dense(WIDE, wide, pedigree).posterior(COVARIANCES)
    values = run.breeding_values
    labels = [f"direct.{row.trait}[{row.animal}]" for row in values.itertuples()]
    np.testing.assert_allclose(values["mean"], exact[labels], atol=0.15)
    config["validation"] = {"hide": {"age": {"values": [10]}}}
    with pytest.raises(pedigibbs.InputError, match="parts rows of one individual"):
        pedigibbs.validate(config, records=long, pedigree=pedigree)
