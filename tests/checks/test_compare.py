"""`compare` against refits by brute force, and against quadrature."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from herds import (
    ROOT,
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    group_shares,
    held,
    herd,
    relationship,
    sire_records,
)
from scipy import stats
from scipy.special import logsumexp

import pedigibbs
from pedigibbs.answering.checks import evidence
from pedigibbs.answering.checks.kfold import log_densities
from pedigibbs.answering.checks.loo import leave_one_out
from pedigibbs.modelling.components.covariances.bounded import Uniform
from pedigibbs.modelling.components.covariances.half_t import HalfT
from pedigibbs.modelling.components.covariances.wishart import InverseWishart
from pedigibbs.modelling.components.relationships import SingleStep
from pedigibbs.modelling.components.relationships.dense import Dense as DenseRelationship
from pedigibbs.modelling.hiding import random_folds
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.priors import central_values
from pedigibbs.sampling.solvers.eigenvectors import Eigenvectors
from pedigibbs.sampling.solvers.ordering import order_equations
from pedigibbs.sampling.solvers.rotation import rotate
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor

STORED = ROOT / "tests/stored/format_1"


def factored(problem):
    return SparseFactor(problem.equations, order_equations(problem.equations))


def spectral(problem):
    return Eigenvectors(problem.model, lambda: rotate(problem.model))


def at_central_values(problem, way):
    covariances = central_values(problem.priors, problem.layout)
    densities = leave_one_out(
        problem, way, Variation(tuple(matrix[None] for matrix in covariances))
    ).densities
    return way.log_likelihood(Variation(covariances)) + problem.log_jacobian, densities


def restricted(y, x, variance):
    information = x.T @ np.linalg.solve(variance, x)
    left = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(variance, y))
    logs = np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1]
    return (
        -((len(y) - x.shape[1]) * np.log(2 * np.pi) + logs + left @ np.linalg.solve(variance, left))
        / 2
    )


def refitted(y, x, variance, rows):
    """log p(y), and for each record log p(y) − log p(y without it)."""
    whole, others = restricted(y, x, variance), (rows != row for row in np.unique(rows))
    return whole, [
        whole - restricted(y[kept], x[kept], variance[np.ix_(kept, kept)]) for kept in others
    ]


ROTATABLE = {
    "a": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]},
    "b": {"direct": "animal", "random": ["pen"]},
}
ROTATABLE_COVARIANCES = {
    "genetic": np.array([[9, 0.6], [0.6, 0.3]]),
    "pen": np.array([[2, 0.2], [0.2, 0.1]]),
    "residual": np.array([[8, 0.9], [0.9, 0.25]]),
}


@pytest.mark.parametrize(
    ("traits", "covariances", "way"),
    [(TWO_TRAITS, TWO_TRAIT_COVARIANCES, factored), (ROTATABLE, ROTATABLE_COVARIANCES, spectral)],
    ids=["factored", "spectral"],
)
def test_given_the_covariances_it_equals_a_refit_without_each_record(traits, covariances, way):
    records, pedigree = herd()
    problem = pedigibbs.build(
        {"traits": traits, "priors": held(covariances)}, records=records, pedigree=pedigree
    )
    dense = Dense(traits, records, pedigree)
    residual, random = dense._covariances(covariances)
    z, rows = dense.w.to_numpy()[:, dense.x.shape[1] :], np.array([row for row, _ in dense.long])
    expected = refitted(dense.y, dense.x.to_numpy(), z @ random @ z.T + residual, rows)
    for found, wanted in zip(at_central_values(problem, way(problem)), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_weights_classes_slopes_and_groups():
    records, pedigree = herd(missing=0)
    records["w"], records["x"] = 1 + np.arange(len(records)) % 3, records["age"] / 10 - 3
    pedigree["origin"] = np.where(pedigree["animal"] % 3, "native", "foreign")
    genetic, residuals = np.array([[9, 1], [1, 2.0]]), {"F": 5.0, "M": 12.0}
    config = {
        "traits": {"a": {"direct": "animal", "weights": "w", "slopes": {"direct": ["x"]}}},
        "residuals": {"classes": "sex"},
        "genetic_groups": {"by": "origin"},
        "priors": {
            "genetic": {"family": "fixed", "value": genetic.tolist()},
            "residual": [
                {"family": "fixed", "value": value, "classes": [sex]}
                for sex, value in residuals.items()
            ],
        },
    }
    problem = pedigibbs.build(config, records=records, pedigree=pedigree)
    animals, loadings = (
        records["animal"].astype(str),
        np.column_stack([np.ones(len(records)), records["x"]]),
    )
    variance = relationship(pedigree).loc[animals, animals].to_numpy() * (
        loadings @ genetic @ loadings.T
    )
    variance += np.diag(records["sex"].map(residuals) / records["w"])
    shares = group_shares(pedigree, "origin").loc[animals].to_numpy()
    x = np.column_stack([np.ones(len(records)), shares[:, 1], shares * loadings[:, 1:]])
    expected = refitted(records["a"].to_numpy(), x, variance, np.arange(len(records)))
    for found, wanted in zip(at_central_values(problem, factored(problem)), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_a_relationship_matrix_of_the_users():
    records, pedigree = herd(missing=0)
    matrix = relationship(pedigree) + 0.3
    config = {"traits": {"a": {"direct": "animal"}}, "relationships": {"genetic": {"file": matrix}}}
    priors = held({"genetic": np.array([[9.0]]), "residual": np.array([[4.0]])})
    problem, animals = (
        pedigibbs.build(config | {"priors": priors}, records=records),
        records["animal"].astype(str),
    )
    variance = 9 * matrix.loc[animals, animals].to_numpy() + 4 * np.eye(len(records))
    expected = refitted(
        records["a"].to_numpy(), np.ones((len(records), 1)), variance, np.arange(len(records))
    )
    for found, wanted in zip(at_central_values(problem, spectral(problem)), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.slow
def test_single_step_relationships():
    records, pedigree = herd(missing=0)
    priors = held({"genetic": np.array([[9.0]]), "residual": np.array([[4.0]])})
    config = {"traits": {"a": {"direct": "animal"}}, "priors": priors}
    problem = pedigibbs.build(config, records=records, pedigree=pedigree)
    (term,), ids, own = problem.model.terms, problem.terms[0].levels, np.arange(10, 30, 2)
    a = relationship(pedigree).loc[ids, ids].to_numpy()
    expected, inverse = a[np.ix_(own, own)], np.linalg.inv(a)
    genomic = expected / 2 + np.eye(10)
    inverse[np.ix_(own, own)] += np.linalg.inv(genomic) - np.linalg.inv(expected)
    joined = SingleStep.of(
        term.relationship, own, expected, DenseRelationship.of(np.linalg.cholesky(genomic))
    )
    problem = replace(
        problem, model=replace(problem.model, terms=(replace(term, relationship=joined),))
    )
    variance = 9 * np.linalg.inv(inverse)[np.ix_(term.levels[0], term.levels[0])] + 4 * np.eye(
        len(records)
    )
    exact = refitted(
        records["a"].to_numpy(), np.ones((len(records), 1)), variance, np.arange(len(records))
    )
    for way in (factored(problem), spectral(problem)):
        for found, wanted in zip(at_central_values(problem, way), exact, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-7)


SCALE = np.array([[2, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 3]])


@pytest.mark.parametrize(
    "prior",
    [
        HalfT(np.float64(3), np.array([1.0, 2.0])),
        InverseWishart.plain(np.float64(5), SCALE),
        InverseWishart(np.array([4.0, 7.0]), np.stack([SCALE, 1.5 * SCALE]), (1, 2)),
        Uniform(np.array([1.0, 2.0, 3.0])),
    ],
    ids=["half_t", "inverse Wishart", "generalized", "uniform"],
)
def test_a_normalised_prior_of_a_matrix_integrates_to_one(prior):
    """Each draw of the prior or of SciPy's inverse Wishart is weighed against their mixture."""
    rng, count = np.random.default_rng(0), 4000
    own = prior.simulate(rng, np.ones(count))
    guide = stats.invwishart(len(own[0]) + 2, np.median(own, axis=0) * 4)
    draws = np.concatenate([own, guide.rvs(count, rng)])
    ratios = prior.log_density(Roots.of(draws)) + prior.log_constant() - guide.logpdf(draws.T)
    shares = np.exp(ratios - np.logaddexp(ratios, 0)).reshape(2, -1)
    assert abs(shares.mean() - 0.5) < 4 * np.sqrt(shares.var(axis=1).sum() / count) / 2 < 0.02


RECORDS = sire_records(seed=1, sires=12, daughters=6, ratio=0.3).assign(
    y=lambda frame: 20 + 3 * frame["y"]
)
CHI_SQUARE = {"family": "scaled_inverse_chi_square", "df": 4}


def half_t(variance):
    return stats.t(3, scale=2).logpdf(np.sqrt(variance)) - np.log(variance) / 2


def chi_square(value, variance):
    return stats.invgamma(2, scale=2 * value).logpdf(variance)


PRIORS = {
    "half_t": (
        {"genetic": {"scale": 2}, "residual": {"scale": 2}},
        lambda s, e: half_t(s) + half_t(e),
    ),
    "truncated": (
        {
            "genetic": CHI_SQUARE | {"value": 2, "max_ratio": 0.25},
            "residual": CHI_SQUARE | {"value": 9},
        },
        lambda s, e: (
            chi_square(2, s)
            + chi_square(9, e)
            + np.log(s < e / 4)
            - stats.f(4, 4).logcdf(0.25 * 9 / 2)
        ),
    ),
    "beta": (
        {
            "genetic": {"family": "beta_ratio", "a": 2, "b": 3, "max_ratio": 0.25},
            "residual": CHI_SQUARE | {"value": 9},
        },
        lambda s, e: stats.beta(2, 3).logpdf(4 * s / e) + np.log(4 / e) + chi_square(9, e),
    ),
}


def by_quadrature(records, log_prior):
    """The log evidence of a sire model with a flat mean.

    It is summed on a grid of the log ratio and the log residual variance.
    """
    step = 0.04
    ratio = np.exp(np.log(0.25) + step * (np.arange(-450, 150) + 0.5))[:, None]
    residual = np.exp(step * np.arange(20, 100))[None]
    groups = records.groupby("sire")["y"]
    sizes, means, n = groups.size().to_numpy(), groups.mean().to_numpy(), len(records)
    weights = sizes / (1 + sizes * ratio)
    squares = (
        (groups.var(ddof=0) * sizes).sum()
        + weights @ means**2
        - (weights @ means) ** 2 / weights.sum(axis=1)
    )
    logs = (np.log(1 + sizes * ratio).sum(axis=1) + np.log(weights.sum(axis=1)))[:, None]
    heights = -((n - 1) * np.log(2 * np.pi * residual) + logs + squares[:, None] / residual) / 2
    with np.errstate(divide="ignore"):
        return logsumexp(
            heights + log_prior(ratio * residual, residual) + np.log(ratio * residual**2 * step**2)
        )


def fit(folder, trait=None, prior="half_t", records=RECORDS, **tables):
    config = {
        "traits": {"y": trait or {"sire": "sire"}},
        "priors": PRIORS[prior][0],
        "sampler": {"kernel": "gibbs", "draws": 1000},
        "output": {"report": False},
    }
    return pedigibbs.fit(config | tables, folder, records=records)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return {prior: fit(folder / prior, prior=prior) for prior in PRIORS}


@pytest.fixture(scope="module")
def comparison(runs):
    return pedigibbs.compare(*runs.values())


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.thorough
def test_the_evidence_equals_quadrature(prior, runs, comparison):
    row = comparison.summary.set_index("run").loc[str(runs[prior].folder)]
    exact = by_quadrature(RECORDS, PRIORS[prior][1])
    print(f"{prior}: {row['log_evidence']:.4f} ± {row['evidence_mcse']:.4f}, exact {exact:.4f}")
    assert abs(row["log_evidence"] - exact) < 4 * row["evidence_mcse"] < 0.1


def test_leave_one_out_equals_refits_that_integrate_the_variances_again(runs, comparison):
    whole, found = (
        by_quadrature(RECORDS, PRIORS["half_t"][1]),
        comparison.pointwise[str(runs["half_t"].folder)],
    )
    exact = np.array(
        [whole - by_quadrature(RECORDS.drop(row), PRIORS["half_t"][1]) for row in RECORDS.index]
    )
    print(
        f"elpd {found.sum():.3f}, exact {exact.sum():.3f}, "
        f"worst record {np.abs(found - exact).max():.4f}"
    )
    assert np.abs(found - exact).max() < 0.05 and abs(found.sum() - exact.sum()) < 0.2


def test_the_table(runs, comparison):
    table, pointwise = comparison.summary, comparison.pointwise
    assert table["elpd_loo"].is_monotonic_decreasing and comparison.folds is None
    gaps = pointwise[table["run"][2]] - pointwise[table["run"][0]]
    np.testing.assert_allclose(
        table.loc[2, ["elpd_diff", "se_diff"]].tolist(), [gaps.sum(), stats.sem(gaps) * len(gaps)]
    )


def test_other_records_are_refused(runs, tmp_path, command):
    fit(tmp_path / "other", records=RECORDS.assign(y=RECORDS["y"].mask(RECORDS.index == 5, 20)))
    status, _, error = command(
        "compare", runs["half_t"].folder, tmp_path / "other", "--out", tmp_path / "out"
    )
    assert status == 2 and "different records" in error and not (tmp_path / "out").exists()
    assert command("compare", tmp_path / "other", tmp_path / "other")[0] == 2


@pytest.mark.slow
def test_other_fixed_effects_have_no_evidence_and_a_record_alone_in_its_level_is_left_out(
    runs, tmp_path
):
    records = RECORDS.assign(pen=["alone", *["A", "B"] * 35, "A"])
    other = fit(
        tmp_path,
        {"sire": "sire", "fixed": ["pen"]},
        records=records,
        sampler={"kernel": "gibbs", "draws": 50},
    )
    found = pedigibbs.compare(runs["half_t"], other)
    assert found.summary["log_evidence"].isna().all() and found.summary["elpd_loo"].notna().all()
    assert found.pointwise.isna().sum().tolist() == [0, 1]
    assert "differ in their fixed effects" in " ".join(
        found.notes
    ) and "1 record left out" in " ".join(found.notes)


def test_what_withholds_the_evidence():
    def build(priors=None, **changes):
        config = {"traits": {"y": {"sire": "sire", "covariates": ["x"]}}, "priors": priors or {}}
        return pedigibbs.build(
            config, records=RECORDS.assign(x=np.arange(72.0) % 5).assign(**changes)
        )

    assert "priors.genetic is improper" in evidence.obstacle(
        build({"genetic": {"family": "uniform"}}), 1000
    )
    assert (
        "needs 40 draws" in evidence.obstacle(build(), 39)
        and evidence.obstacle(build(), 40) is None
    )
    assert evidence.same_flat_effects([build(), build(x=lambda frame: frame["x"] + 3)])
    assert not evidence.same_flat_effects([build(), build(x=lambda frame: frame["x"] * 2)])
    assert not evidence.same_flat_effects(
        [build(), build(x=lambda frame: frame["x"][::-1].to_numpy() ** 2)]
    )
    # Effects with a normal prior may differ freely. Without a flat intercept, a shift counts.
    stated = {"effects": {"x.y": {"sd": 1}}}
    assert evidence.same_flat_effects([build(stated), build(stated, x=np.arange(72.0))])
    assert not evidence.same_flat_effects([build(stated), build()])
    stated = {"effects": {"intercept.y": {"sd": 30}}}
    assert evidence.same_flat_effects([build(stated), build(stated)])
    assert not evidence.same_flat_effects(
        [build(stated), build(stated, x=lambda frame: frame["x"] + 3)]
    )


def test_stored_runs_of_format_1(tmp_path, command):
    folders = [
        shutil.copytree(STORED / kernel, tmp_path / kernel) for kernel in ("gibbs", "collapsed")
    ]
    status, output, _ = command("compare", *folders, "--out", tmp_path)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert status == 0 and output.split()[:7] == list(table) and table.notna().all(axis=None)
    assert list(table) == [
        "run",
        "elpd_loo",
        "se",
        "elpd_diff",
        "se_diff",
        "log_evidence",
        "evidence_mcse",
    ]
    assert np.ptp(table["log_evidence"]) < 4 * np.hypot(*table["evidence_mcse"])
    (folders[0] / "frames/records.csv").write_text("changed")
    assert "has changed" in command("compare", *folders)[2]


@pytest.mark.parametrize("df", [None, 4.0])
def test_the_density_of_a_hidden_record_with_traits_of_three_families(df):
    records = pd.DataFrame({"g": [1.0, 4, 2, 0], "b": [0, 1, 1, 0], "p": [0, 3, 7, np.nan]})
    traits = {"g": {}, "b": {"family": "binary"}, "p": {"family": "poisson"}}
    residuals = {"distribution": "student_t", "df": df} if df else {}
    model = pedigibbs.build({"traits": traits, "residuals": residuals}, records=records).model
    covariance, mean = (
        np.array([[1.5, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 0.5]]),
        np.array([0.2, 0.3, 0.1]),
    )
    count = 40_000
    trace = {
        "covariances/0": np.tile(covariance, (count, 1, 1)),
        "functionals": np.zeros((count, 0)),
    }
    found = log_densities(
        model, np.arange(4), np.tile(mean[:, None], (count, 1, 4)), trace, np.random.default_rng(0)
    )

    law, step = stats.multivariate_t(mean, covariance, df=df or np.inf), 0.1
    offset = np.nanmean(np.log(records["p"] + 0.5))
    b, p = np.meshgrid(*[step * (np.arange(-200, 200) + 0.5)] * 2)
    for row, (_, event, number) in records.iterrows():
        weights = law.pdf(np.dstack([np.full_like(b, model.records[0, row]), b, p])) * (
            (b > 0) == event
        )
        weights *= 1 if np.isnan(number) else stats.poisson.pmf(number, np.exp(p + offset))
        assert found[row] == pytest.approx(np.log(weights.sum() * step**2), abs=0.04)


@pytest.mark.slow
def test_k_fold_refits_equal_quadrature(runs, tmp_path):
    """Student-t residuals with a million degrees of freedom are normal, yet they need refits."""
    student = fit(tmp_path, residuals={"distribution": "student_t", "df": 1e6})
    found = pedigibbs.compare(runs["half_t"], student)
    assert found.folds == 10 and found.summary["log_evidence"].isna().all()
    assert "because of Student-t residuals, so elpd_loo comes from 10-fold refits" in " ".join(
        found.notes
    )
    fold_of, prior = random_folds(np.arange(len(RECORDS)), 10, seed=0), PRIORS["half_t"][1]
    rest = [by_quadrature(RECORDS[fold_of != fold], prior) for fold in range(10)]
    exact = np.array(
        [
            by_quadrature(RECORDS[(fold_of != f) | (RECORDS.index == r)], prior) - rest[f]
            for r, f in enumerate(fold_of)
        ]
    )
    gaps = found.pointwise.to_numpy() - exact[:, None]
    print(
        f"K-fold: exact {exact.sum():.3f}, gaps {gaps.sum(axis=0)}, worst {np.abs(gaps).max():.4f}"
    )
    assert np.abs(gaps).max() < 0.1 and np.abs(gaps.sum(axis=0)).max() < 0.4


@pytest.mark.slow
def test_every_kernel_gives_the_same_comparison(tmp_path):
    records, pedigree = herd(young=80)
    for kernel in ("gibbs", "collapsed", "rotated"):
        config = {
            "traits": ROTATABLE,
            "sampler": {"kernel": kernel, "target_ess": 1000},
            "output": {"report": False},
        }
        pedigibbs.fit(config, tmp_path / kernel, records=records, pedigree=pedigree)
    table = pedigibbs.compare(*tmp_path.iterdir()).summary
    print(table)
    assert np.ptp(table["log_evidence"]) < 4 * 2**0.5 * table["evidence_mcse"].max() < 0.5
    assert np.ptp(table["elpd_loo"]) < 0.5
