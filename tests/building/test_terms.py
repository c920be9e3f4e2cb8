"""Slopes, weights, residual classes, groups, shared effects and covariates, by dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from herds import SHARED, by_label, group_shares, herd, needs_shared, relationship

import pedigibbs
from pedigibbs import InputError
from pedigibbs.modelling.model.model import Variation

RECORDS, PEDIGREE = herd(founders=12, young=48)
PEDIGREE["line"] = np.array(list("ABC"))[PEDIGREE["animal"] % 3]
ROWS = np.arange(len(RECORDS))
RECORDS = RECORDS.assign(
    w=0.5 + RECORDS["pen"],
    mate=13 + 7 * ROWS % 48,
    other=np.where(ROWS % 3, 13 + 11 * ROWS % 48, 0),
    part=ROWS % 5 / 4,
)
DATA = {"records": RECORDS, "pedigree": PEDIGREE}
A, Q = relationship(PEDIGREE), group_shares(PEDIGREE, "line")

G = np.array([[9, 0.3, 0.5, 1], [0.3, 0.3, 0.02, 0], [0.5, 0.02, 1, 0.1], [1, 0, 0.1, 2]])
PENS, NURSES = np.array([[2, -0.02], [-0.02, 0.003]]), np.array([[0.1]])
R = {"F": np.array([[8, 0.9], [0.9, 0.25]]), "M": np.array([[20, -0.5], [-0.5, 0.1]])}
CONFIG = {
    "traits": {
        "a": {
            "weights": "w",
            "covariates": ["factor(sex):log(age)", "inbreeding(animal)"],
            "direct": "animal",
            "social": "mates",
            "random": ["pen"],
            "slopes": {"direct": ["legendre(age,1)"], "pen": ["age"]},
        },
        "b": {
            "fixed": ["sex"],
            "covariates": ["legendre(age,2)", "age:part"],
            "direct": "animal",
            "random": ["nurses"],
        },
    },
    "members": {
        "mates": {"columns": ["mate", "other"]},
        "nurses": {"columns": ["dam", "foster"], "weights": ["w", "part"], "average": True},
    },
    "residuals": {"classes": "sex"},
    "genetic_groups": {"by": "line"},
    "priors": {
        "genetic": {"family": "fixed", "value": G},
        "random": {
            "pen": {"family": "fixed", "value": PENS},
            "nurses": {"family": "fixed", "value": NURSES},
        },
        "residual": [
            {"family": "fixed", "value": value, "classes": [sex]} for sex, value in R.items()
        ],
    },
}
SCALED_AGE = np.interp(RECORDS["age"], RECORDS["age"].agg(["min", "max"]), [-1, 1])


def dense(random_groups):
    """Each effect's posterior, and the restricted log likelihood. Groups are regressions on ZQ."""
    seen = RECORDS[["a", "b"]].notna().to_numpy().T.ravel()

    def on(trait, columns):
        return np.kron(np.eye(2)[:, ["ab".index(trait)]], np.reshape(columns, (len(RECORDS), -1)))[
            seen
        ]

    def z(column, levels, loading=1):
        return (RECORDS[column].astype(str).to_numpy()[:, None] == np.array(levels)) * np.reshape(
            loading, (-1, 1)
        )

    age, male, ones = (
        RECORDS["age"].to_numpy(),
        (RECORDS["sex"] == "M").to_numpy(),
        np.ones(len(RECORDS)),
    )
    x = {
        "intercept.a": ones,
        "factor(sex):log(age).a[F]": np.log(age) * ~male,
        "factor(sex):log(age).a[M]": np.log(age) * male,
        "inbreeding(animal).a": z("animal", A.index) @ np.diag(A) - 1,
        "intercept.b": ones,
        "sex.b[M]": 1.0 * male,
        "legendre(age,1).b": 3**0.5 * SCALED_AGE,
        "legendre(age,2).b": 5**0.5 * (3 * SCALED_AGE**2 - 1) / 2,
        "age:part.b": age * RECORDS["part"].to_numpy(),
    }
    x = {name: on(name.split("[")[0][-1], column)[:, 0] for name, column in x.items()}
    genetic = {
        "direct.a": on("a", z("animal", A.index)),
        "direct.b": on("b", z("animal", A.index)),
        "social.a": on("a", z("mate", A.index) + z("other", A.index)),
        "direct:legendre(age,1).a": on("a", z("animal", A.index, 3**0.5 * SCALED_AGE)),
    }
    pens, share = list("0123"), RECORDS["w"] / (RECORDS["w"] + RECORDS["part"])
    nurses = np.unique(RECORDS.loc[RECORDS["b"].notna(), ["dam", "foster"]]).astype(str)
    others = {
        "pen.a": (pens, on("a", z("pen", pens))),
        "pen:age.a": (pens, on("a", z("pen", pens, age))),
        "nurses.b": (nurses, on("b", z("dam", nurses, share) + z("foster", nurses, 1 - share))),
    }
    # The first group is the base of an effect if the intercept can stand for it.
    # For these two it cannot.
    free = {
        name: Q.columns[1:] if name in ("direct.a", "direct.b") else Q.columns for name in genetic
    }
    free = dict.fromkeys(genetic, ()) if random_groups else free
    x |= {
        (name, group): genetic[name] @ Q[group] for name, groups in free.items() for group in groups
    }
    kernel = A + Q @ Q.T * random_groups
    prior = scipy.linalg.block_diag(
        np.kron(G, kernel), np.kron(PENS, np.eye(4)), NURSES * np.eye(len(nurses))
    )
    roots = np.append(RECORDS["w"] ** -0.5, ones)
    residual = sum(
        np.kron(value, np.diag(RECORDS["sex"] == sex)) for sex, value in R.items()
    ) * np.outer(roots, roots)
    residual, y = residual[seen][:, seen], RECORDS[["a", "b"]].to_numpy().T.ravel()[seen]

    fixed, random = (
        np.column_stack(list(x.values())),
        np.hstack([*genetic.values(), *(m for _, m in others.values())]),
    )
    w = np.hstack([fixed, random])
    penalty = scipy.linalg.block_diag(np.zeros((len(x), len(x))), np.linalg.inv(prior))
    inverse = np.linalg.inv(w.T @ np.linalg.solve(residual, w) + penalty)
    labels = [*x, *(f"{name}[{animal}]" for name in genetic for animal in A.index)]
    labels += [f"{name}[{level}]" for name, (levels, _) in others.items() for level in levels]
    readout = np.eye(len(labels))
    for name, group in (label for label in x if isinstance(label, tuple)):
        first = labels.index(f"{name}[1]")
        readout[first : first + len(A), labels.index((name, group))] = Q[group]
    labels = [
        f"genetic_group{label[0][6:] if label[0][:7] == 'direct.' else ':' + label[0]}[{label[1]}]"
        if isinstance(label, tuple)
        else label
        for label in labels
    ]
    mean = pd.Series(readout @ inverse @ w.T @ np.linalg.solve(residual, y), labels)
    variance = random @ prior @ random.T + residual
    information = fixed.T @ np.linalg.solve(variance, fixed)
    left = y - fixed @ np.linalg.solve(information, fixed.T @ np.linalg.solve(variance, y))
    logs = np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1]
    deviance = (len(y) - len(x)) * np.log(2 * np.pi) + logs + left @ np.linalg.solve(variance, left)
    return (
        mean,
        pd.Series(np.diag(readout @ inverse @ readout.T) ** 0.5, labels),
        np.diag(kernel),
        -deviance / 2,
    )


@pytest.fixture(scope="module")
def solution():
    return pedigibbs.solve(CONFIG, **DATA)


@pytest.mark.parametrize("random_groups", [False, True])
def test_blup_reliabilities_and_the_likelihood(x64, random_groups):
    (mean, sd, own, log_likelihood), settings = (
        dense(random_groups),
        {"genetic_groups.random": random_groups},
    )
    table = by_label(pedigibbs.solve(CONFIG, **DATA, set=settings))
    np.testing.assert_allclose(table.loc[mean.index, "mean"], mean, atol=1e-5)
    np.testing.assert_allclose(table.loc[mean.index, "sd"], sd, rtol=1e-4)
    direct = [f"direct.a[{animal}]" for animal in A.index]
    np.testing.assert_allclose(
        table.loc[direct, "reliability"], (1 - sd[direct] ** 2 / 9 / own).clip(0), atol=1e-6
    )
    matrices = {
        "genetic": G,
        "pen": PENS,
        "nurses": NURSES,
        "residual[F]": R["F"],
        "residual[M]": R["M"],
    }
    likelihood = pedigibbs.marginal_likelihood(CONFIG, **DATA, set=settings)
    assert jax.jit(likelihood)(matrices) == pytest.approx(log_likelihood, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "draws"), [("gibbs", 10_000), ("collapsed", 1000)])
def test_both_kernels_give_the_exact_posterior_and_resume(solution, tmp_path, kernel, draws):
    mean, sd, _, _ = dense(random_groups=False)
    pedigibbs.fit(
        CONFIG,
        tmp_path,
        **DATA,
        set={"sampler": {"kernel": kernel, "draws": draws - 100, "warmup": 1000}},
    )
    run = pedigibbs.resume(tmp_path, 100)
    table, size = by_label(run).loc[mean.index], run.info["diagnostics"]["ess"]
    assert size > 400
    assert (np.abs(table["mean"] - mean) / sd).max() < 4.5 / size**0.5
    assert np.abs(table["sd"] / sd - 1).max() < 4.5 / (2 * size) ** 0.5
    np.testing.assert_allclose(
        run.breeding_values["reliability"], solution.breeding_values["reliability"], atol=1e-9
    )
    pd.testing.assert_series_equal(pedigibbs.load(tmp_path).curves["mean"], solution.curves["mean"])
    assert "Along the covariates" in (tmp_path / "report.html").read_text()


def test_heritability_over_all_records_and_along_a_covariate(solution):
    def direct(scaled):
        return G[0, 0] + 2 * G[0, 3] * 3**0.5 * scaled + G[3, 3] * 3 * scaled**2

    def total(scaled, age, mates):
        return (
            direct(scaled)
            + G[2, 2] * mates
            + PENS[0, 0]
            + 2 * PENS[0, 1] * age
            + PENS[1, 1] * age**2
            + R["M"][0, 0]
        )

    estimates, seen = (
        solution.summary.set_index("parameter")["mean"],
        RECORDS["a"].notna().to_numpy(),
    )
    mates = 1 + (RECORDS["other"] > 0)[seen].mean()
    assert estimates["var(direct:legendre(age,1).a)"] == pytest.approx(2) and estimates[
        "var(residual.a)[M]"
    ] == pytest.approx(20)
    assert estimates["h2(a)[M]"] == pytest.approx(
        direct(SCALED_AGE[seen]).mean()
        / total(SCALED_AGE[seen], RECORDS["age"][seen], mates).mean()
    )
    curve = solution.curves.query("parameter == 'h2(a)[M]' and covariate == 'age'")
    scaled = np.interp(curve["value"], RECORDS["age"].agg(["min", "max"]), [-1, 1])
    assert len(curve) > 10
    np.testing.assert_allclose(curve["mean"], direct(scaled) / total(scaled, curve["value"], mates))


def blup(config, **data):
    """The equations' solution under its labels, with no compilation."""
    problem = pedigibbs.build(config, **(DATA | data))
    values = (
        problem.labels.readout @ problem.equations.solve(Variation(problem.neutral))[0]
        + problem.labels.offset
    )
    return pd.Series(
        {span.label(at): values[at] for span in problem.labels.spans for at in span.real}
    )


def test_a_column_serves_as_a_trait_for_each_sex_and_can_be_transformed():
    traits = {
        sex: {
            "column": "a",
            "subset": {"sex": {"values": [sex]}},
            "transform": "log",
            "direct": "animal",
        }
        for sex in "FM"
    }
    split = RECORDS.assign(
        **{sex: np.log(RECORDS["a"].where(RECORDS["sex"] == sex)) for sex in "FM"}
    )
    by_hand = blup({"traits": {sex: {"direct": "animal"} for sex in "FM"}}, records=split)
    pd.testing.assert_series_equal(blup({"traits": traits}), by_hand)


def test_groups_by_name_by_label_and_by_breaks_are_the_same():
    founders = PEDIGREE["sire"] == 0
    named = PEDIGREE.assign(
        **{side: PEDIGREE["line"].where(founders, PEDIGREE[side]) for side in ("sire", "dam")}
    )
    dated = PEDIGREE.assign(born=PEDIGREE["line"].map({"A": 1989, "B": 1990, "C": 2005}))
    traits = {"traits": {"a": {"direct": "animal"}}}
    by_label = blup(traits | {"genetic_groups": {"by": "line"}})
    by_name = blup(traits | {"genetic_groups": {"names": list("ABC")}}, pedigree=named)
    by_breaks = blup(
        traits | {"genetic_groups": {"by": "born", "breaks": [1990, 2000]}}, pedigree=dated
    )
    pd.testing.assert_series_equal(by_name, by_label)
    np.testing.assert_allclose(by_breaks, by_label)
    assert by_breaks["genetic_group.a[1990 to 2000]"] == by_label["genetic_group.a[B]"] != 0


def test_an_unknown_dam_keeps_her_group():
    pedigree = PEDIGREE.assign(dam=PEDIGREE["dam"].where(PEDIGREE["animal"] != 40, 0))
    config = {
        "traits": {"a": {"direct": "animal", "maternal": "dam"}},
        "genetic_groups": {"by": "line"},
    }
    listed = pd.concat(
        [pedigree, pd.DataFrame({"animal": [99], "sire": 0, "dam": 0, "line": "B"})],
        ignore_index=True,
    )
    listed.loc[listed["animal"] == 40, "dam"] = 99
    found, expected = (
        blup(config, pedigree=one, records=RECORDS.drop(columns="dam"))
        for one in (pedigree, listed)
    )
    np.testing.assert_allclose(found, expected[found.index], atol=1e-6)


def test_a_slope_without_an_intercept_is_a_ridge_regression():
    config = {
        "traits": {"a": {"random": ["pen"], "slopes": {"pen": ["part"]}, "slopes_only": ["pen"]}}
    }
    priors = {
        "random": {"pen": {"family": "fixed", "value": 3}},
        "residual": {"family": "fixed", "value": 6},
    }
    used = RECORDS.dropna(subset="a")
    w = np.column_stack([np.ones(len(used)), np.eye(4)[used["pen"]] * used[["part"]].to_numpy()])
    expected = np.linalg.solve(w.T @ w + np.diag([0, 2, 2, 2, 2]), w.T @ used["a"])
    np.testing.assert_allclose(blup(config | {"priors": priors}), expected)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d %H:%M:%S", None]
)
def test_a_date_counts_days_from_the_earliest(form):
    days = 9 * ROWS % 100
    dates = pd.Timestamp("2020-02-03") + pd.to_timedelta(days, "D")
    config, records = {"traits": {"a": {"covariates": ["born"]}}}, RECORDS.fillna(50)
    found = blup(config, records=records.assign(born=dates.strftime(form) if form else dates))
    np.testing.assert_allclose(found, np.polyfit(days, records["a"], 1)[::-1])


def test_inbreeding_can_be_ignored():
    inverse = pedigibbs.pedigree(
        pd.DataFrame({"animal": list("ABCD"), "sire": list("0AAC"), "dam": list("00BB")}),
        set={"data.ignore_inbreeding": True},
    ).inverse
    assert inverse[3, 3] == pytest.approx(2)


def test_only_differences_between_fixed_groups_are_estimable():
    config = {"traits": {"a": {"direct": "animal"}}, "genetic_groups": {"by": "line"}}
    for parts in (
        {"genetic_group[B]": 1, "genetic_group[C]": -1},
        {"direct[20]": 1, "intercept": 1},
    ):
        assert (
            "contrast(c)"
            in pedigibbs.build(config | {"contrasts": {"c": parts}}, **DATA).functionals.names
        )
    for parts in ({"genetic_group[B]": 1}, {"direct[20]": 1}):
        with pytest.raises(InputError, match="not estimable"):
            pedigibbs.build(config | {"contrasts": {"c": parts}}, **DATA)


def test_groups_that_a_factor_mimics_are_set_to_zero_with_a_warning():
    records = PEDIGREE[:12].assign(a=np.sin(np.arange(12)))
    config = {
        "traits": {"a": {"fixed": ["line"], "direct": "animal"}},
        "genetic_groups": {"by": "line"},
    }
    notes = pedigibbs.check(config, records=records, pedigree=PEDIGREE)["notes"]["note"]
    assert notes.str.contains("Set to zero.*genetic_group.a.B., genetic_group.a.C.").any()


@pytest.mark.parametrize(
    ("typed", "warned"), [("Immigrant", True), ("immigrant.", True), ("immigrant", False)]
)
def test_a_mistyped_group_gets_a_warning(typed, warned):
    pedigree = PEDIGREE.astype(str)
    pedigree.loc[:2, "sire"] = ["immigrant", "immigrant", typed]
    config = {"traits": {"a": {"direct": "animal"}}, "genetic_groups": {"names": ["immigrant"]}}
    notes = pedigibbs.check(config, records=RECORDS, pedigree=pedigree)["notes"]["note"]
    assert any(f"kept apart: 'immigrant' and '{typed}'" in note for note in notes) == warned


FAULTS = [
    ({"traits.a.weights": "pen"}, r"rows 1, .*'pen' is 0. A weight must be above 0"),
    ({"traits.a.covariates": ["log(part)"]}, r"rows 1, .*A logarithm needs values above 0"),
    ({"traits.a.column": "part", "traits.a.transform": "log"}, "A logarithm needs values above 0"),
    ({"traits.a.covariates": ["lg(age)"]}, "Did you mean 'log'"),
    ({"traits.a.covariates": ["legendre(age)"]}, r"legendre\(column,degree\)"),
    ({"traits.a.covariates": ["vague"]}, "could have the day or the month first"),
    (
        {"traits.a.covariates": ["worded"]},
        "'6 Nov 2020' .* is not a date in numbers.* Write it as 2024-01-31",
    ),
    ({"genetic_groups.names": ["wild"]}, "descends from 'wild'"),
    ({"genetic_groups": {"by": "animal", "breaks": [5, 30]}}, "descends from 'from 30'"),
    ({"residuals.classes": "rare"}, "the class 'x' of 'rare' has 1 record of a"),
    ({"traits.a.slopes": {"direct": ["constant"]}}, "constant does not vary"),
    ({"traits.a.slopes": {"maternal": ["age"]}}, "no effect of this trait"),
    ({"traits.a.subset": {"sex": {"values": ["X"]}}}, "traits.a.subset.sex: no row"),
    ({"residuals.classes": "sex", "priors.residual.classes": ["X"]}, "no class 'X'"),
    (
        {
            "residuals.classes": "sex",
            "priors.genetic": {"family": "beta_ratio", "a": 1, "b": 1, "max_ratio": 1},
        },
        "one residual",
    ),
    (
        {"genetic_groups.by": "line", "priors.genetic.family": "dirichlet_process"},
        "cannot go with genetic groups",
    ),
]


@pytest.mark.parametrize(("settings", "message"), FAULTS)
def test_bad_terms_are_refused(settings, message):
    records = RECORDS.fillna(50).assign(
        constant=2, rare=np.where(ROWS, "y", "x"), vague="01/02/2020"
    )
    records["worded"] = "6 Nov 2020"
    with pytest.raises(InputError, match=message):
        pedigibbs.check(
            {"traits": {"a": {"direct": "animal"}}},
            records=records,
            pedigree=PEDIGREE,
            set=settings,
        )


@needs_shared
def test_reml_equals_asreml_on_the_immigrants():
    config = {
        "data": {name: SHARED / f"data/immigrants/{name}.csv" for name in ("records", "pedigree")},
        "traits": {"p": {"covariates": ["inbreeding(id)"], "direct": "id"}},
        "genetic_groups": {"names": ["native", "immigrant"]},
    }
    table = by_label(pedigibbs.solve(config, reml=True))
    assert table.at["genetic_group.p[immigrant]", "mean"] == pytest.approx(3.1167796, abs=1e-5)
    assert table.at["genetic_group.p[immigrant]", "sd"] == pytest.approx(0.08929, abs=1e-5)
    assert table.at["inbreeding(id).p", "mean"] == pytest.approx(0.666, abs=5e-4)
