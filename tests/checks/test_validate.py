"""`validate` against dense BLUP on the records that are left, and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from herds import ROOT, SHARED, TWO_TRAITS, Dense, held, herd, needs_shared, relationship
from scipy import stats
from scipy.special import softmax

import pedigibbs
from pedigibbs.modelling.components.relationships import SingleStep, SparseInverse
from pedigibbs.modelling.components.relationships.dense import Dense as DenseRelationship
from pedigibbs.modelling.hiding import hide, random_folds

COVARIANCES = {"genetic": np.array([[9.0]]), "residual": np.array([[6.0]])}
TRAITS = {"a": {"fixed": ["sex", "year"], "covariates": ["age"], "direct": "animal"}}
CONFIG = {
    "traits": TRAITS,
    "priors": held(COVARIANCES),
    "sampler": {"kernel": "collapsed", "draws": 10},
}


def blup(records, pedigree):
    return Dense(TRAITS, records.reset_index(drop=True), pedigree).posterior(COVARIANCES)


@pytest.fixture(scope="module")
def forward(tmp_path_factory):
    records, pedigree = herd(young=60, missing=0)
    folder, hiding = (
        tmp_path_factory.mktemp("forward"),
        {"validation": {"hide": {"year": {"min": 2002}}}},
    )
    return (
        pedigibbs.validate(CONFIG | hiding, folder, records=records, pedigree=pedigree),
        folder,
        records,
        pedigree,
    )


def test_forward_validation_equals_dense_blup(forward):
    result, folder, records, pedigree = forward
    young = records[records["year"] >= 2002]
    (whole, _), (partial, _) = blup(records, pedigree), blup(records.drop(young.index), pedigree)
    labels, of_records = (
        [f"direct.a[{animal}]" for animal in animals]
        for animals in (result.hidden["animal"], young["animal"])
    )
    assert sorted(labels) == sorted(set(of_records))
    p, w = partial[labels].to_numpy(), whole[labels].to_numpy()
    np.testing.assert_allclose(result.hidden[["partial", "whole"]].T, [p, w], atol=1e-7)
    x = Dense(TRAITS, records, pedigree).x
    adjusted = (records["a"] - x @ whole[x.columns])[young.index]
    expected = [(p - w).mean(), np.polyfit(p, w, 1)[0], np.corrcoef(p, w)[0, 1]]
    table = pd.read_csv(folder / "validation.csv")
    np.testing.assert_allclose(
        table["value"], [*expected, np.corrcoef(partial[of_records], adjusted)[0, 1]], atol=1e-7
    )
    assert list(table) == ["trait", "statistic", "value", "se"]
    assert list(table["statistic"]) == [
        "bias",
        "dispersion",
        "accuracy_ratio",
        "predictive_correlation",
    ]


def test_the_standard_error_of_the_bias_equals_its_formula(forward):
    """Var(p − w) is the difference of the two prediction error covariances.

    Fifty simulations know an SD to 10%.
    """
    result, _, records, pedigree = forward
    labels = [f"direct.a[{animal}]" for animal in result.hidden["animal"]]
    partial, whole = (
        blup(some, pedigree)[1].loc[labels, labels]
        for some in (records.query("year < 2002"), records)
    )
    assert result.summary["se"][0] == pytest.approx(
        np.sqrt((partial - whole).to_numpy().mean()), rel=0.3
    )


def test_hiding_a_reference_level_or_all_variation_of_a_covariate():
    records, pedigree = herd(young=60)
    records["age"] = records["age"].where(records["year"] == 2000, 30)
    problem = pedigibbs.build({"traits": TWO_TRAITS}, records=records, pedigree=pedigree)
    fold = hide(problem, (records["year"] == 2000).to_numpy(), "the first year")
    design = fold.problem.fixed[0].matrix.toarray()
    free = fold.problem.model.fixed[0].free
    assert (
        free[0]
        and free.sum()
        == np.linalg.matrix_rank(design[:, free])
        == np.linalg.matrix_rank(design)
        == 3
    )
    np.testing.assert_array_equal(fold.predictable(), records.loc[fold.hidden, "a"].isna())


def test_an_animals_records_share_a_fold():
    animals = np.repeat(np.arange(20), 3)
    folds = random_folds(animals, 4, seed=1).reshape(20, 3)
    assert (folds == folds[:, :1]).all() and np.bincount(folds[:, 0]).tolist() == [5] * 4


@pytest.mark.parametrize("kind", ["pedigree", "dense", "sparse inverse", "single-step"])
def test_simulated_effects_have_their_relationships(kind):
    records, pedigree = herd(missing=0)
    problem = pedigibbs.build(CONFIG, records=records, pedigree=pedigree)
    additive, ids, own = (
        problem.model.terms[0].relationship,
        problem.terms[0].levels,
        np.arange(10, 30, 2),
    )
    a = relationship(pedigree).loc[ids, ids].to_numpy()
    genomic, inverse = a[np.ix_(own, own)] / 2 + np.eye(10), np.linalg.inv(a)
    joined = inverse.copy()
    joined[np.ix_(own, own)] += np.linalg.inv(genomic) - np.linalg.inv(a[np.ix_(own, own)])
    markers = DenseRelationship.of(np.linalg.cholesky(genomic))
    found, expected = {
        "pedigree": (additive, a),
        "dense": (markers, genomic),
        "sparse inverse": (SparseInverse.of(sp.csr_array(inverse * (np.abs(inverse) > 1e-9))), a),
        "single-step": (
            SingleStep.of(additive, own, a[np.ix_(own, own)], markers),
            np.linalg.inv(joined),
        ),
    }[kind]
    count = 40_000
    errors = np.sqrt((expected**2 + np.outer(*[np.diag(expected)] * 2)) / count)
    assert (
        np.abs(np.cov(found.simulate(np.random.default_rng(0), count)) - expected) < 4.5 * errors
    ).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "Say which records to hide"),
        ("[validation]\nfolds = 3\nhide = { year = { min = 1 } }", "give either `hide`"),
        ("[validation]\nfolds = 1", "validation.folds"),
        ("[validation]\nfolds = 50", "only 22 animals"),
        ("[validation]\nfolds = 'pan'", "Did you mean 'pen'"),
        ("[validation]\nhide = { year = { min = 2050 } }", "validation.hide.year"),
        ("[validation]\nhide = { year = { min = 1950 } }", "too few records left"),
        ("[validation]\nhide = { animal = { values = [9] } }", "fewer than 3 animals"),
    ],
)
def test_bad_input(table, message, tmp_path, write, command):
    for name, frame in zip(("records", "pedigree"), herd(missing=0), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    model = (
        '[data]\nrecords = "records.csv"\npedigree = "pedigree.csv"\n'
        '[traits.a]\ndirect = "animal"\n'
    )
    status, _, error = command(
        "validate", write("model.toml", model + table), "--out", tmp_path / "out"
    )
    assert status == 2 and message in error and not (tmp_path / "out").exists()


def unselected_herds(count):
    """One design, and `count` sets of records on it, (herds, records), with a heritability of ½."""
    (records, pedigree), rng = herd(founders=40, young=500, missing=0), np.random.default_rng(0)
    records, root = records.drop_duplicates("animal"), np.linalg.cholesky(relationship(pedigree))
    rows = records["animal"] - 1
    values = [
        (root @ rng.normal(size=len(root)))[rows] + rng.normal(size=len(rows)) for _ in range(count)
    ]
    return records, pedigree, np.array(values)


def validated(records, pedigree, herds, family, hiding):
    """Each herd's bias and dispersion with their errors, checked to average 0 and 1."""
    sampler = {"kernel": "gibbs", "chains": 2, "draws": 500}
    config = {
        "traits": {"a": {"family": family, "direct": "animal"}},
        "validation": hiding,
        "sampler": sampler,
    }
    results = [
        pedigibbs.validate(config, records=records.assign(a=own), pedigree=pedigree)
        for own in herds
    ]
    values, errors = np.transpose(
        [result.summary[["value", "se"]][:2] for result in results], (2, 0, 1)
    )
    print(
        f"{family} {hiding}: means {values.mean(axis=0)}, "
        f"mean standard errors {errors.mean(axis=0)}"
    )
    assert (np.abs(((values - [0, 1]) / errors).mean(axis=0)) < 3 / np.sqrt(len(herds))).all()
    return values, errors


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_in_folds_the_true_model_has_no_bias_and_a_dispersion_of_one(family):
    records, pedigree, herds = unselected_herds(10)
    values, errors = validated(
        records, pedigree, 1 * (herds > 0) if family == "binary" else herds, family, {"folds": 3}
    )
    squares, (low, high) = (
        (((values - [0, 1]) / errors) ** 2).sum(axis=0),
        stats.chi2(10).interval(0.998),
    )
    assert ((low < squares) & (squares < high)).all()


@pytest.mark.slow
def test_forward_the_true_model_agrees_with_quadrature_and_its_errors_with_a_thousand_herds():
    """A forward dispersion has a long upper tail, so its errors are not judged as normal ones."""
    records, pedigree, herds = unselected_herds(1000)
    animals, hidden = records["animal"].astype(str), (records["year"] >= 2002).to_numpy()
    related = relationship(pedigree).loc[animals, animals].to_numpy()

    def posterior_means(kept):
        """Of the hidden animals in every herd, over a grid of heritabilities."""
        values, vectors = np.linalg.eigh(related[np.ix_(kept, kept)])
        y, x, logs, solutions = herds[:, kept] @ vectors, vectors.sum(axis=0), [], []
        for h2 in np.linspace(0.01, 0.99, 50):
            w = 1 / (h2 * values + 1 - h2)
            left = y - np.outer(y @ (x * w) / (x * w @ x), x)
            logs.append(
                (np.log(w).sum() - np.log(x * w @ x) - (len(x) - 1) * np.log(left**2 @ w)) / 2
            )
            solutions.append(h2 * w * left)
        return (
            np.einsum("gh,ghr->hr", softmax(logs, axis=0), solutions)
            @ vectors.T
            @ related[np.ix_(kept, hidden)]
        )

    pairs = zip(posterior_means(~hidden), posterior_means(hidden | True), strict=True)
    exact = np.array(
        [[(partial - whole).mean(), np.polyfit(partial, whole, 1)[0]] for partial, whole in pairs]
    )
    values, errors = validated(
        records, pedigree, herds[:10], "gaussian", {"hide": {"year": {"min": 2002}}}
    )
    print(f"over 1,000 herds: means {exact.mean(axis=0)}, SDs {exact.std(axis=0)}")
    assert (np.abs(values - exact[:10]) < errors).all()
    np.testing.assert_allclose(errors.mean(axis=0), exact.std(axis=0), rtol=0.3)


@pytest.mark.slow
def test_under_selection_the_last_year_has_no_bias_and_a_dispersion_of_one():
    table = pedigibbs.validate(
        ROOT / "configs/demo/herd.toml", set={"validation.hide.year.min": 8}
    ).summary
    print(table)
    assert (np.abs(table["value"][:2] - [0, 1]) < 2 * table["se"][:2]).all()


@needs_shared
@pytest.mark.slow
def test_wheat_by_its_folds_equals_dense_gblup():
    from bed_reader import open_bed

    folder, genetic, residual = SHARED / "data/wheat", 0.3014828, 0.5409685
    config = {
        "data": {"records": folder / "records.csv", "genotypes": folder / "wheat.bed"},
        "genomic": {"min_maf": 0, "blend": 0.0001},
        "traits": {"env1": {"direct": "id"}},
        "priors": held({"genetic": np.array([[genetic]]), "residual": np.array([[residual]])}),
        "sampler": {"kernel": "collapsed", "draws": 4, "chains": 2, "warmup": 0},
        "validation": {"folds": "fold"},
    }
    result = pedigibbs.validate(config)
    with open_bed(folder / "wheat.bed") as bed:
        dosages, ids = bed.read(dtype="float64"), bed.iid
    records, p = (
        pd.read_csv(folder / "records.csv", dtype={"id": str}).set_index("id").loc[ids],
        dosages.mean(0) / 2,
    )
    g = 0.9999 * (dosages - 2 * p) @ (dosages - 2 * p).T / (2 * p @ (1 - p)) + 0.0001 * np.eye(
        len(ids)
    )
    expected = pd.Series(np.nan, ids)
    for hidden in (records["fold"].to_numpy() == fold for fold in records["fold"].unique()):
        y = records["env1"].to_numpy()[~hidden]
        inverse = np.linalg.inv(genetic * g[np.ix_(~hidden, ~hidden)] + residual * np.eye(len(y)))
        expected[hidden] = (
            genetic
            * g[np.ix_(hidden, ~hidden)]
            @ inverse
            @ (y - (inverse @ y).sum() / inverse.sum())
        )
    gaps = result.hidden.set_index("animal")["partial"] - expected
    print(result.summary, gaps.abs().max(), np.corrcoef(expected, records["env1"])[0, 1])
    assert len(result.hidden) == 599 and (gaps.abs() < 1e-6).all()
    assert result.summary["value"][3] == pytest.approx(
        np.corrcoef(expected, records["env1"])[0, 1], abs=1e-6
    )
