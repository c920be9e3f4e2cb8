"""Users' genotypes and matrices, in every route, against dense algebra and published figures."""

import jax
import numpy as np
import pandas as pd
import pytest
from herds import (
    SHARED,
    Dense,
    by_label,
    gene_drop,
    genomic,
    held,
    herd,
    needs_shared,
    relationship,
    single_step,
)

import pedigibbs
from pedigibbs.modelling.components.relationships import SparseInverse

RECORDS, PEDIGREE = herd(founders=12, young=48)
A, DOSAGES = relationship(PEDIGREE), gene_drop(PEDIGREE, 150)
SOME = DOSAGES.iloc[np.r_[1:60:3, 50:57:3]]
TRAITS = {
    "a": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]},
    "b": {"covariates": ["age"], "direct": "animal"},
}
COVARIANCES = {
    "genetic": np.array([[9, 0.6], [0.6, 0.3]]),
    "pen": np.array([[2.0]]),
    "residual": np.array([[8, 0.9], [0.9, 0.25]]),
}
CONFIG = {"traits": TRAITS, "priors": held(COVARIANCES)}
PENS = pd.DataFrame(
    0.6 ** np.abs(np.subtract.outer(range(6), range(6))), list("012345"), list("012345")
)


def blended(dosages, blend=0.05):
    return (1 - blend) * genomic(dosages) + blend * np.eye(len(dosages))


def triplets(matrix):
    entries = matrix.stack().reset_index().set_axis(["row", "column", "value"], axis=1)
    return entries[entries["value"].abs() > 1e-12]


def inverse(matrix):
    return pd.DataFrame(np.linalg.inv(matrix), matrix.index, matrix.index)


def assert_solves(matrices, config=CONFIG, atol=1e-5, **data):
    dense = Dense(TRAITS, RECORDS, PEDIGREE, matrices)
    mean, covariance = dense.posterior(COVARIANCES)
    solution = pedigibbs.solve(config, records=RECORDS, **data)
    table = by_label(solution).loc[mean.index]
    np.testing.assert_allclose(table["mean"], mean, atol=atol)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=10 * atol)
    labels = [f"direct.a[{animal}]" for animal in dense.a.index]
    expected = 1 - np.diag(covariance.loc[labels, labels]) / 9 / np.diag(dense.a)
    np.testing.assert_allclose(table.loc[labels, "reliability"], expected, atol=10 * atol)
    return solution


ROUTES = {
    "gblup": ({"genetic": blended(DOSAGES)}, {}, {"genotypes": DOSAGES}),
    "single-step": (
        {"genetic": single_step(A, SOME)},
        {},
        {"genotypes": SOME, "pedigree": PEDIGREE},
    ),
    "matrices": (
        {"genetic": A, "pen": PENS},
        {
            "relationships": {
                "genetic": {"file": A.iloc[::-1]},
                "pen": {"file": triplets(inverse(PENS)), "inverse": True},
            }
        },
        {},
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_solutions_and_the_likelihood_equal_dense_algebra(x64, route):
    matrices, tables, data = ROUTES[route]
    assert_solves(matrices, CONFIG | tables, **data)
    likelihood = pedigibbs.marginal_likelihood(CONFIG | tables, records=RECORDS, **data)
    exact = Dense(TRAITS, RECORDS, PEDIGREE, matrices).log_likelihood(COVARIANCES)
    assert (
        pedigibbs.check(CONFIG | tables, records=RECORDS, **data)["relationships"]["levels"][0]
        == 60
    )
    assert jax.jit(likelihood)(COVARIANCES) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("route", "kernel"),
    [
        ("gblup", "gibbs"),
        ("single-step", "rotated"),
        ("single-step", "collapsed"),
        ("matrices", "gibbs"),
    ],
)
def test_draws_have_the_exact_means_deviations_and_reliabilities(route, kernel):
    matrices, tables, data = ROUTES[route]
    mean, covariance = Dense(TRAITS, RECORDS, PEDIGREE, matrices).posterior(COVARIANCES)
    sampler = {"kernel": kernel, "draws": 12_000 if kernel == "gibbs" else 2000, "warmup": 200}
    run = pedigibbs.fit(CONFIG | tables | {"sampler": sampler}, records=RECORDS, **data)
    table, sd = by_label(run).loc[mean.index], np.sqrt(np.diag(covariance))
    # Each run has over 3,000 effective draws of every effect and of its square.
    assert (np.abs(table["mean"] - mean) / sd).max() < 4.5 / 3000**0.5
    assert np.abs(table["sd"] / sd - 1).max() < 4.5 / (2 * 3000) ** 0.5
    labels = [f"direct.b[{animal}]" for animal in A.index]
    expected = 1 - np.diag(covariance.loc[labels, labels]) / 0.3 / np.diag(matrices["genetic"])
    np.testing.assert_allclose(table.loc[labels, "reliability"], expected, atol=1e-6)


def test_a_sparse_inverse_is_the_pedigree_that_it_came_from(x64):
    records, pedigree = herd(founders=60, young=200)
    a, traits = relationship(pedigree), {"a": {"direct": "animal"}}
    config = {
        "traits": traits,
        "relationships": {"genetic": {"file": triplets(inverse(a)), "inverse": True}},
    }
    assert (
        pedigibbs.check(config, records=records)["relationships"]["from"][0] == "a sparse inverse"
    )
    given = pedigibbs.solve(config, records=records, reml=True)
    traced = pedigibbs.solve({"traits": traits}, records=records, pedigree=pedigree, reml=True)
    assert given.info["log_likelihood"] == pytest.approx(traced.info["log_likelihood"])
    columns = ["mean", "sd", "reliability"]
    np.testing.assert_allclose(
        by_label(given).loc[by_label(traced).index, columns], by_label(traced)[columns], atol=1e-3
    )
    values = np.random.default_rng(0).normal(size=(2, len(a)))
    problem = pedigibbs.build(config, records=records)
    ids = list(problem.records.pedigree.ids)
    scatter = problem.model.terms[0].relationship.scatter(values)
    np.testing.assert_allclose(scatter, values @ np.linalg.solve(a.loc[ids, ids], values.T))


def test_single_step_is_gblup_with_everybody_genotyped_and_the_pedigree_model_with_nobody():
    everybody = {"genotypes": DOSAGES, "pedigree": PEDIGREE, "set": {"genomic.tune": False}}
    assert_solves({"genetic": 0.95 * genomic(DOSAGES) + 0.05 * A}, **everybody)
    assert_solves({}, genotypes=SOME, pedigree=PEDIGREE, set={"genomic.blend": 1})


def test_a_singular_g_from_clones_and_few_markers_is_ordinary():
    dosages = DOSAGES.iloc[:, :25].copy()
    dosages.loc["60"] = dosages.loc["59"]
    g, dense = genomic(dosages), Dense(TRAITS, RECORDS, PEDIGREE)
    x, z = dense.x.to_numpy(), dense.w.to_numpy()[:, dense.x.shape[1] :]
    dense.kernels["genetic"] = g.to_numpy()
    residual, random = dense._covariances(COVARIANCES)
    precision = np.linalg.inv(z @ random @ z.T + residual)
    left = dense.y - x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision @ dense.y)
    exact = pd.Series(random @ z.T @ precision @ left, dense.w.columns[x.shape[1] :])
    found = by_label(
        pedigibbs.solve(CONFIG, records=RECORDS, genotypes=dosages, set={"genomic.blend": 0})
    )["mean"]
    np.testing.assert_allclose(found[exact.index], exact, atol=1e-3)


def test_recorded_animals_without_genotypes_are_unrelated_and_named():
    g = blended(DOSAGES[:57]).reindex(index=A.index, columns=A.index, fill_value=0)
    g += np.diag(np.r_[np.zeros(57), np.full(3, np.diag(g)[:57].mean())])
    notes = assert_solves({"genetic": g}, genotypes=DOSAGES[:57]).info["notes"]
    assert any("(58, 59, 60)" in note and "unrelated" in note for note in notes)


@pytest.mark.parametrize("with_pedigree", [False, True])
def test_predictions_equal_the_blup_of_animals_without_records(with_pedigree, tmp_path, command):
    old, new = DOSAGES[:54], DOSAGES[54:]
    records, parents = (
        RECORDS.query("animal <= 54").reset_index(drop=True),
        {"pedigree": PEDIGREE[:54]} if with_pedigree else {},
    )
    settings = {"genomic.tune": False, "genomic.blend": 0.2}
    pedigibbs.solve(
        CONFIG, tmp_path / "run", records=records, genotypes=old, set=settings, **parents
    )
    g = 0.8 * genomic(DOSAGES, old.mean() / 2) + 0.2 * (A if with_pedigree else np.eye(60))
    mean = Dense(TRAITS, records, PEDIGREE, {"genetic": g}).posterior(COVARIANCES)[0]
    new.iloc[:, ::-1].to_csv(tmp_path / "new.csv")
    PEDIGREE.to_csv(tmp_path / "pedigree.csv", index=False)
    files = [
        "--genotypes",
        tmp_path / "new.csv",
        *["--pedigree", tmp_path / "pedigree.csv"] * with_pedigree,
    ]
    assert command("predict", tmp_path / "run", *files, "--out", tmp_path / "new")[0] == 0
    table = pd.read_csv(tmp_path / "new/predictions.csv")
    assert len(table) == 12 and set(table["source"]) == {"markers"}
    labels = [
        f"direct.{trait}[{animal}]"
        for trait, animal in zip(table["trait"], table["animal"], strict=True)
    ]
    np.testing.assert_allclose(table["mean"], mean[labels], atol=1e-5)
    assert list(pd.read_csv(tmp_path / "run/markers.csv").columns[:3]) == [
        "marker",
        "trait",
        "effect",
    ]


def test_markers_give_back_a_tuned_single_step_value_and_parents_the_rest():
    solution = pedigibbs.solve(CONFIG, records=RECORDS, genotypes=SOME, pedigree=PEDIGREE)
    values, effects = by_label(solution), solution.markers.query("trait == 'a'").set_index("marker")
    labels, centred = (
        [f"direct.a[{animal}]" for animal in SOME.index],
        SOME[effects.index] - 2 * effects["frequency"],
    )
    rebuilt = centred @ effects["effect"] + solution.info["genomic"]["bases"]["direct.a"]
    np.testing.assert_allclose(
        rebuilt + values.loc[labels, "polygenic"].to_numpy(), values.loc[labels, "mean"], atol=1e-8
    )
    young = pd.DataFrame(
        {"animal": ["x", "y", "z"], "sire": ["59", "x", "0"], "dam": ["60", "0", "0"]}
    )
    found = (
        pedigibbs.predict(solution, pedigree=young)
        .query("trait == 'a'")
        .set_index("animal")
        .loc[["x", "y", "z"]]
    )
    middle = values.loc[["direct.a[59]", "direct.a[60]"], "mean"].mean()
    np.testing.assert_allclose(found["mean"], [middle, middle / 2, 0])
    assert list(found["source"]) == ["parents", "parents", "none"]
    with pytest.raises(pedigibbs.InputError, match="was in the run"):
        pedigibbs.predict(solution, pedigree=PEDIGREE)


@pytest.mark.slow
def test_a_binary_trait_has_one_posterior_under_a_pedigree_and_under_its_matrix(tmp_path):
    config = {
        "traits": {"big": {"family": "binary", "direct": "animal"}},
        "sampler": {"draws": 4000},
    }
    records = RECORDS.assign(big=(RECORDS["a"] > 50).astype(float).where(RECORDS["a"].notna()))
    config["priors"] = {"genetic": {"family": "inverse_wishart", "df": 6, "mean": 0.6}}
    traced = pedigibbs.fit(config, records=records, pedigree=PEDIGREE)
    config |= {"relationships": {"genetic": {"file": A}}, "output": {"report": False}}
    pedigibbs.fit(config, tmp_path, records=records, set={"sampler.draws": 3000})
    one, other = (
        run.summary.set_index("parameter").loc["h2(big)"]
        for run in (traced, pedigibbs.resume(tmp_path, 1000))
    )
    assert (
        abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse_mean"], other["mcse_mean"]) < 0.02
    )


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"relationships": {"genetic": {"file": A - 0.9 * np.eye(60)}}}, "eigenvalue of -"),
        (
            {"relationships": {"genetic": {"file": A - 0.9 * np.eye(60), "inverse": True}}},
            "positive definite",
        ),
        ({"relationships": {"genetic": {"file": A.iloc[:20, :20]}}}, "recorded ids are not in it"),
        ({"relationships": {"genetic": {"file": A}, "pan": {"file": PENS}}}, "Did you mean 'pen'"),
        ({"relationships": {"genetic": {"file": A}}, "data": {"genotypes": SOME}}, "not both"),
        (
            {
                "data": {"pedigree": PEDIGREE},
                "relationships": {"genetic": {"file": A}},
                "genetic_groups": {"by": "sire"},
            },
            "cannot be used with",
        ),
        (
            {"relationships": {"genetic": {"file": A}}, "sampler": {"memory_gb": 0.5}},
            "would need about 0.5 GB",
        ),
        ({}, "data.genotypes or a matrix"),
        (
            {
                "data": {"genotypes": DOSAGES},
                "priors": {"genetic": {"family": "dirichlet_process"}},
            },
            "genotypes or matrix",
        ),
    ],
)
def test_what_cannot_be_is_refused(tables, words):
    with pytest.raises(pedigibbs.InputError, match=words):
        pedigibbs.check({"traits": {"a": TRAITS["a"]}} | tables, records=RECORDS)


def test_blupf90_user_matrices_import(tmp_path):
    records = RECORDS.dropna(ignore_index=True)[["a", "animal", "pen"]].assign(
        pen=lambda frame: frame["pen"] + 1, one=1
    )
    pens = PENS.set_axis(list("123456")).set_axis(list("123456"), axis=1)
    for name, frame in (
        ("data", records),
        ("ainv", triplets(inverse(A))),
        ("pens", triplets(pens)),
    ):
        frame.to_csv(tmp_path / name, sep=" ", header=False, index=False)
    lines = "DATAFILE;data;NUMBER_OF_TRAITS;1;NUMBER_OF_EFFECTS;3;OBSERVATION(S);1;WEIGHT(S);;"
    lines += "EFFECTS:;4 1 cross;2 60 cross;3 6 cross;RANDOM_RESIDUAL VALUES;8;"
    lines += "RANDOM_GROUP;2;RANDOM_TYPE;user_file;FILE;ainv;(CO)VARIANCES;9;"
    lines += "RANDOM_GROUP;3;RANDOM_TYPE;user_file_inv;FILE;pens;(CO)VARIANCES;2"
    (tmp_path / "model.par").write_text(lines.replace(";", "\n"))
    pedigibbs.import_setup("blupf90", tmp_path / "model.par", out=tmp_path / "model.toml")
    dense = Dense({"a": {"direct": "animal", "random": ["pen"]}}, records, PEDIGREE, {"pen": pens})
    mean = dense.posterior(
        {"genetic": np.array([[9]]), "pen": np.array([[2]]), "residual": np.array([[8]])}
    )[0]
    found = pedigibbs.solve(tmp_path / "model.toml").breeding_values.set_index("animal")["mean"]
    np.testing.assert_allclose(
        found[A.index], mean[[f"direct.a[{animal}]" for animal in A.index]], atol=1e-5
    )


@needs_shared
def test_the_published_solutions_of_blupf90():
    solution = pedigibbs.solve(
        pedigibbs.import_setup("blupf90", SHARED / "data/blupf90/genomic/toy.par")
    )
    found = by_label(solution)["mean"]
    np.testing.assert_allclose(
        found[["intercept.trait_1", "direct.trait_1[ID001]"]], [-0.08090772, -0.42220198], atol=1e-6
    )


EVERY_MARKER = {"min_maf": 0, "blend": 0.0001}
WHEAT = {
    "data": {
        "records": SHARED / "data/wheat/records.csv",
        "genotypes": SHARED / "data/wheat/wheat.bed",
    }
}
MICE = {
    "data": {
        "records": SHARED / "data/mice/records.csv",
        "genotypes": SHARED / "data/mice/mice.bed",
    }
}
MOUSE = {"direct": "SUBJECT.NAME", "fixed": ["GENDER"]}
WHEAT_PEDIGREE = {
    "data": {"records": WHEAT["data"]["records"]},
    "relationships": {"genetic": {"file": SHARED / "data/wheat/A.csv"}},
}


@needs_shared
@pytest.mark.parametrize(
    ("tables", "traits", "published"),
    [
        (WHEAT, {"env1": {"direct": "id"}}, [0.3014828, 0.5409685]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (WHEAT_PEDIGREE, {"env1": {"direct": "id"}}, [0.2843281, 0.5625385]),
                (WHEAT, {"env2": {"direct": "id"}}, [0.2675136, 0.5650775]),
                (WHEAT, {"env4": {"direct": "id"}}, [0.2158220, 0.6523664]),
                (WHEAT, {"env5": {"direct": "id"}}, [0.2442776, 0.5915292]),
                (MICE, {"Obesity.BodyLength": MOUSE}, [0.091095347, 0.21825437]),
                (
                    MICE,
                    {
                        "Obesity.BodyLength": MOUSE
                        | {"fixed": ["GENDER", "Litter"], "random": ["cage"]}
                    },
                    [0.055208054, 0.080907480, 0.16028436],
                ),
            ]
        ),
    ],
)
def test_reml_equals_the_published_figures(tables, traits, published):
    solution = pedigibbs.solve(tables | {"traits": traits, "genomic": EVERY_MARKER}, reml=True)
    # Four figures: half a unit in the fourth is 5 parts in 10,000 of a number that starts with 1.
    np.testing.assert_allclose(solution.summary["mean"][: len(published)], published, rtol=5e-4)


@needs_shared
@pytest.mark.slow
def test_single_step_on_pine_equals_dense_algebra():
    from bed_reader import open_bed

    folder = SHARED / "data/pine"
    pedigree = pd.read_csv(folder / "pedigree.csv").set_axis(["animal", "dam", "sire"], axis=1)
    records, traits = pd.read_csv(folder / "records.csv"), {"DBH_Adj": {"direct": "Genotype"}}
    with open_bed(folder / "pine655.bed") as bed:
        dosages = pd.DataFrame(bed.read(dtype="float64"), bed.iid)
    dense = Dense(
        traits, records, pedigree, {"genetic": single_step(relationship(pedigree), dosages)}
    )
    covariances = {"genetic": np.array([[1.2]]), "residual": np.array([[2.1]])}
    mean, covariance = dense.posterior(covariances)
    config = {
        "traits": traits,
        "priors": held(covariances),
        "genomic": {"min_call_rate": 0, "max_conflicts": 1},
    }
    data = {
        "records": records,
        "pedigree": folder / "pedigree.csv",
        "genotypes": folder / "pine655.bed",
    }
    table = by_label(pedigibbs.solve(config, **data)).loc[mean.index]
    np.testing.assert_allclose(table["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_a_matrix_of_small_families_is_inverted_sparsely():
    rng = np.random.default_rng(0)
    family = rng.permutation(np.arange(300) // 4)
    matrix = 0.25 * np.equal.outer(family, family) + np.diag(rng.uniform(0.5, 1, 300))
    inverse = SparseInverse.of_families(matrix).inverse()
    assert inverse.nnz == 75 * 16
    np.testing.assert_allclose(inverse.toarray(), np.linalg.inv(matrix), atol=1e-12)

    chained = np.eye(300) + 0.25 * (np.eye(300, k=1) + np.eye(300, k=-1))
    assert SparseInverse.of_families(chained) is None
    assert SparseInverse.of_families(1.0 * np.equal.outer(family, family)) is None
