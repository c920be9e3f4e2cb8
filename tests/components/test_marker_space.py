"""Genotypes in the space of markers, against dense algebra with H."""

import numpy as np
import pandas as pd
import pytest
from herds import (
    SHARED,
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    by_label,
    gene_drop,
    genomic,
    group_shares,
    held,
    herd,
    needs_shared,
    relationship,
    single_step,
)

import pedigibbs
from pedigibbs.errors import InputError
from pedigibbs.modelling.relationships import principal_components
from pedigibbs.reading.genotypes import genotypes
from pedigibbs.reading.genotypes.checks import duplicates

RECORDS, PEDIGREE = herd()
PEDIGREE["line"] = PEDIGREE["animal"] % 2
ONE_TRAIT = {"a": {"fixed": ["sex"], "direct": "animal"}}
VARIANCES = {"genetic": np.array([[9.0]]), "residual": np.array([[8.0]])}
FULL = {"rank": "full"}
PROGRAMME = {
    "population": {"sires": 15, "dams": 150, "years": 5, "herds": 3},
    "traits": {"y": {"group_sd": 1}},
    "covariances": {"genetic": 0.4, "residual": 0.6},
    "genome": {"chromosomes": 5, "markers": 500, "loci": 100, "genotyped": {"year": {"min": 3}}},
}


def dosages(markers):
    return gene_drop(PEDIGREE, markers).iloc[5::2]


def solve(traits, covariances, typed, pedigree=PEDIGREE, **tables):
    config = {"traits": traits, "priors": held(covariances), "genomic": FULL} | tables
    return pedigibbs.solve(config, records=RECORDS, pedigree=pedigree, genotypes=typed)


def assert_same_breeding_values(solution, expected):
    found = by_label(solution)["mean"].filter(regex="^(direct|maternal)")
    assert len(found) and np.allclose(found, expected[found.index], atol=1e-6)


@pytest.mark.parametrize("markers", [8, 200])
@pytest.mark.parametrize("tune", [True, False])
def test_single_step_at_full_rank_is_that_of_h(markers, tune):
    typed = dosages(markers)
    h = single_step(relationship(PEDIGREE), typed, blend=0.1, tune=tune)
    expected, _ = Dense(TWO_TRAITS, RECORDS, PEDIGREE, {"genetic": h}).posterior(
        TWO_TRAIT_COVARIANCES
    )
    settings = FULL | {"blend": 0.1, "tune": tune, "max_conflicts": 1}
    solution = solve(TWO_TRAITS, TWO_TRAIT_COVARIANCES, typed, genomic=settings)
    assert_same_breeding_values(solution, expected)
    assert solution.info["genomic"]["share_of_variance"] == 1


def test_both_routes_give_the_same_gblup_marker_effects_and_prior_variances(either_place):
    typed = gene_drop(PEDIGREE, 100).iloc[:-2]
    for pedigree in (None, PEDIGREE):
        ranks = [{"rank": rank} for rank in ("auto", "full")]
        dense, parts = (solve(ONE_TRAIT, VARIANCES, typed, pedigree, genomic=own) for own in ranks)
        assert_same_breeding_values(parts, by_label(dense)["mean"])
        assert np.allclose(dense.markers["effect"], parts.markers["effect"], atol=1e-7)
        assert np.allclose(dense.windows["share"], parts.windows["share"], atol=1e-6)
        first, second = (
            pedigibbs.build(
                {"traits": ONE_TRAIT, "genomic": own},
                records=RECORDS,
                pedigree=pedigree,
                genotypes=typed,
            ).self_relationships
            for own in ranks
        )
        assert np.allclose(first, second[: len(first)])


def with_groups(records, pedigree, h, variances):
    """BLUP of Qg + u, by generalized least squares. The first group is the base."""
    shares = group_shares(pedigree, "line").loc[h.index].to_numpy()[:, 1:]
    seen = records.dropna(subset="a")
    z = 1.0 * (seen["animal"].astype(str).to_numpy()[:, None] == h.index.to_numpy())
    x = np.column_stack([z @ shares, pd.get_dummies(seen["sex"]).astype(float)])
    genetic, residual = variances["genetic"].item() * h.to_numpy(), variances["residual"].item()
    inverse = np.linalg.inv(z @ genetic @ z.T + residual * np.eye(len(z)))
    fixed = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ seen["a"])
    values = shares @ fixed[: shares.shape[1]] + genetic @ z.T @ inverse @ (seen["a"] - x @ fixed)
    return pd.Series(values, "direct.a[" + h.index + "]")


def test_genetic_groups_go_with_genotypes():
    typed = dosages(100)
    expected = with_groups(RECORDS, PEDIGREE, single_step(relationship(PEDIGREE), typed), VARIANCES)
    config = {"traits": ONE_TRAIT, "priors": held(VARIANCES), "genetic_groups": {"by": "line"}}
    data = {"records": RECORDS, "pedigree": PEDIGREE, "genotypes": typed}
    assert_same_breeding_values(pedigibbs.solve(config, **data), expected)
    found = by_label(pedigibbs.fit(config | {"sampler": {"draws": 3000}}, **data)).loc[
        expected.index
    ]
    assert (np.abs(found["mean"] - expected) < 0.06 * found["sd"]).all()


@needs_shared
@pytest.mark.slow
def test_pine_by_both_routes():
    folder = SHARED / "data/pine"
    (genotype_file,) = [*folder.glob("*.bed")] or folder.glob("geno*")
    records = pd.read_csv(folder / "records.csv")
    trait = {"direct": records.columns[0]}
    files = {"records": records, "pedigree": folder / "pedigree.csv", "genotypes": genotype_file}
    config = {"traits": {"DBH_Adj": trait}}
    for verb in (pedigibbs.solve, pedigibbs.fit):
        dense, parts = (
            verb(config | {"genomic": {"rank": own}}, **files) for own in ("auto", "full")
        )
        gaps = (by_label(dense)["mean"] - by_label(parts)["mean"]).abs()
        assert (gaps < (1e-6 if verb is pedigibbs.solve else 0.15 * by_label(dense)["sd"])).all()
    first, second = (run.summary.set_index("parameter") for run in (dense, parts))
    errors = np.hypot(first["mcse_mean"], second["mcse_mean"])
    assert ((first["mean"] - second["mean"]).abs() < 4 * errors).all()
    assert np.allclose(dense.markers["sd"].mean(), parts.markers["sd"].mean(), rtol=0.03)


@needs_shared
@pytest.mark.slow
def test_pine_with_groups_equals_dense_algebra():
    from bed_reader import open_bed

    folder = SHARED / "data/pine"
    pedigree = pd.read_csv(folder / "pedigree.csv").set_axis(["animal", "dam", "sire"], axis=1)
    pedigree = pedigree[["animal", "sire", "dam"]].assign(line=pedigree.index % 3)
    records = pd.read_csv(folder / "records.csv").rename(columns={"Genotype": "animal"})
    records = records.assign(a=records["DBH_Adj"], sex=records.index % 2)
    with open_bed(folder / "pine655.bed") as bed:
        typed = pd.DataFrame(bed.read(dtype="float64"), bed.iid)
    expected = with_groups(records, pedigree, single_step(relationship(pedigree), typed), VARIANCES)
    config = {
        "traits": ONE_TRAIT,
        "priors": held(VARIANCES),
        "genetic_groups": {"by": "line"},
        "genomic": FULL | {"min_call_rate": 0, "max_conflicts": 1},
    }
    data = {"records": records, "pedigree": pedigree, "genotypes": folder / "pine655.bed"}
    assert_same_breeding_values(pedigibbs.solve(config, **data), expected)


@pytest.fixture(scope="module")
def simulated():
    return pedigibbs.simulate(PROGRAMME)


def solved_at(simulated, rank, **settings):
    config = {
        "traits": {"y": {"fixed": ["group"], "direct": "animal"}},
        "priors": held({"genetic": np.array([[0.4]]), "residual": np.array([[0.6]])}),
        "genomic": {"rank": rank},
    }
    data = {name: getattr(simulated, name) for name in ("records", "pedigree", "genotypes")}
    return pedigibbs.solve(config, **data, set=settings)


def test_a_lower_rank_is_close_and_says_what_it_keeps(simulated, monkeypatch):
    exact, by_share = solved_at(simulated, "auto"), solved_at(simulated, 0.98)
    info = by_share.info["genomic"]
    assert 0.98 <= info["share_of_variance"] < 0.981 and info["rank"] < 400
    assert any(
        f"{info['rank']} principal components with 98." in note for note in by_share.info["notes"]
    )

    monkeypatch.setattr(principal_components, "MOST_IN_A_WHOLE_BASIS", 100)
    sketched = solved_at(simulated, info["rank"])
    assert 0.94 < sketched.info["genomic"]["share_of_variance"] < info["share_of_variance"]
    for solution in (by_share, sketched):
        assert solution.breeding_values["mean"].corr(exact.breeding_values["mean"]) > 0.995


def test_a_lower_rank_loses_none_of_a_genotyped_animals_variance():
    typed = dosages(200)
    h = single_step(relationship(PEDIGREE), typed)
    config = {"traits": ONE_TRAIT, "genomic": {"rank": 5}}
    problem = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE, genotypes=typed)
    ids = problem.records.pedigree.ids
    found = pd.Series(problem.self_relationships[: len(ids)], ids)
    genotyped = typed.index.astype(str)
    assert problem.markers.share < 0.8
    assert np.allclose(found[genotyped], np.diag(h.loc[genotyped, genotyped]))


def test_a_sketch_keeps_the_variance_of_the_records_along_its_components(
    simulated, monkeypatch, either_place
):
    """Any that it lost there would inflate the estimate of the genetic variance."""
    monkeypatch.setattr(principal_components, "MOST_IN_A_WHOLE_BASIS", 100)
    config = {"traits": {"y": {"direct": "animal"}}, "genomic": {"rank": 80}}
    data = {name: getattr(simulated, name) for name in ("records", "pedigree", "genotypes")}
    problem = pedigibbs.build(config, **data)
    space, ids = problem.model.terms[0].relationship, problem.records.pedigree.ids
    typed = simulated.genotypes.rename(index=str)
    h = single_step(relationship(simulated.pedigree), typed).loc[ids, ids].to_numpy()

    directions = space.components.values * space.counts
    on_levels = np.pad(directions, [(0, 0), (0, space.size - len(ids))])
    found = np.diag(on_levels @ space.times(on_levels.T))
    ratios = found / np.diag(directions @ h @ directions.T)
    assert problem.markers.share < 0.8
    assert abs(ratios.mean() - 1) < 0.01 and np.abs(ratios - 1).max() < 0.1


def test_at_a_lower_rank_the_polygenic_part_is_all_that_the_markers_leave():
    typed = dosages(200)
    solution = solve(ONE_TRAIT, VARIANCES, typed, genomic={"rank": 5})
    markers = solution.markers.set_index("marker")
    of_markers = (typed[markers.index] - 2 * markers["frequency"]) @ markers["effect"]
    values = solution.breeding_values.set_index("animal").loc[typed.index.astype(str)]
    base = solution.info["genomic"]["bases"]["direct.a"]
    assert np.allclose(values["mean"] - values["polygenic"], of_markers + base, atol=1e-6)


def test_a_job_past_the_memory_is_told_the_rank_that_fits(simulated):
    with pytest.raises(InputError, match=r"would need about 1.0 GB.*A rank of \d00 would fit"):
        solved_at(simulated, "full", **{"sampler.memory_gb": 1.006})


@pytest.mark.parametrize("rank", [0, -1, 1.5, "all", True])
def test_a_rank_must_make_sense(rank):
    with pytest.raises(InputError, match="a number of components"):
        solve(ONE_TRAIT, VARIANCES, dosages(8), genomic={"rank": rank})


def test_marker_effects_follow_the_animals_if_the_axes_have_turned():
    """As they may between two processes, among components of nearly equal variance."""
    config = {"traits": ONE_TRAIT, "genomic": {"rank": 5}}
    problem = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE, genotypes=dosages(200))
    space = problem.model.terms[0].relationship
    values = space.simulate(np.random.default_rng(0), 2).T
    turned = values.copy()
    turned[:, problem.markers.levels] = values[:, np.roll(problem.markers.levels, 1)]
    np.testing.assert_allclose(problem.markers.realigned(turned), values, atol=1e-9)


def test_what_needs_a_factor_is_refused():
    config = {"traits": ONE_TRAIT, "genomic": FULL, "sampler": {"kernel": "collapsed"}}
    with pytest.raises(InputError, match="space of markers cannot go with"):
        pedigibbs.fit(config, records=RECORDS, pedigree=PEDIGREE, genotypes=dosages(50))


def test_duplicates_are_found_without_g(simulated, monkeypatch, either_place):
    monkeypatch.setattr(duplicates, "ROWS_AT_ONCE", 150)
    monkeypatch.setattr(genotypes, "MOST_DENSE", 10)
    typed = simulated.genotypes.copy()
    typed.iloc[400] = typed.iloc[3]
    config = {"traits": {"y": {"direct": "animal"}}, "genomic": {"rank": 20}}
    records = simulated.records[simulated.records["year"] >= 3]
    notes = " ".join(pedigibbs.build(config, records=records, genotypes=typed).notes)
    pair = f"{typed.index[400]} with {typed.index[3]} (1.000)"
    assert f"kept 1 animal with nearly the markers of another: {pair}" in notes


def test_a_simulated_genome_has_its_variance_and_is_written_as_plink(simulated, tmp_path):
    pedigibbs.simulate(PROGRAMME, tmp_path)
    solution = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    estimates = solution.summary.set_index("parameter")
    assert (
        abs(estimates.at["var(direct.y)", "mean"] - 0.4) < 3 * estimates.at["var(direct.y)", "sd"]
    )
    assert set(solution.windows["chromosome"]) == set("12345")
    assert not (solution.genotypes["kind"] == "animal").any()  # None conflicts with its parents.
    g = genomic(simulated.genotypes.rename(index=str))
    a = relationship(simulated.pedigree).loc[g.index, g.index]
    assert np.corrcoef(a.to_numpy().ravel(), g.to_numpy().ravel())[0, 1] > 0.6


def young_and_old(simulated):
    is_young = simulated.genotypes.index.isin(simulated.pedigree.query("born == 5")["animal"])
    old = {
        "records": simulated.records.query("year < 5"),
        "pedigree": simulated.pedigree.query("born < 5"),
        "genotypes": simulated.genotypes[~is_young],
    }
    return simulated.genotypes[is_young], old


@pytest.mark.parametrize("rank", ["full", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_fit_has_the_exact_errors_of_markers_and_predictions(simulated, tmp_path, rank):
    young, old = young_and_old(simulated)
    variances = {"genetic": np.array([[0.4]]), "residual": np.array([[0.6]])}
    traits = {"y": {"direct": "animal"}}
    config = {
        "traits": traits,
        "priors": held(variances),
        "genomic": {"rank": rank, "min_maf": 0.01},
    }
    records = old["records"].query("year >= 3")
    data = {"records": records, "genotypes": old["genotypes"]}
    run = pedigibbs.fit(config | {"sampler": {"draws": 2200}}, tmp_path, **data)

    frequencies = run.markers.set_index("marker")["frequency"]
    each = 0.4 * 0.95 / (2 * frequencies @ (1 - frequencies))
    z = (old["genotypes"].loc[records["animal"], frequencies.index] - 2 * frequencies).to_numpy()
    z = z - z.mean(axis=0)
    posterior = np.linalg.inv(z.T @ z / (0.6 + 0.05 * 0.4) + np.eye(len(frequencies)) / each)
    ratios = run.markers["sd"] / np.sqrt(np.diag(posterior))
    assert abs(ratios.mean() - 1) < 0.01 and np.abs(ratios - 1).max() < 0.25

    predicted = pedigibbs.predict(tmp_path, genotypes=young)
    new = (young[frequencies.index] - 2 * frequencies).to_numpy()
    exact = np.sqrt(np.einsum("am,mn,an->a", new, posterior, new) + 0.05 * 0.4)
    assert abs((predicted["sd"] / exact).mean() - 1) < 0.03
    assert predicted["reliability"].between(0.05, 0.9).mean() > 0.95
    assert "Along the genome" in (tmp_path / "report.html").read_text()
    assert pedigibbs.resume(tmp_path, draws=10).marker_draws.shape == run.marker_draws.shape


@pytest.mark.slow
def test_the_intervals_of_predictions_cover_the_truth():
    covered = []
    for seed in range(1, 7):
        simulated = pedigibbs.simulate(PROGRAMME | {"seed": seed})
        young, old = young_and_old(simulated)
        config = {
            "traits": {"y": {"fixed": ["group"], "direct": "animal"}},
            "genomic": {"rank": 250},
        }
        run = pedigibbs.fit(config, **old)
        predicted = pedigibbs.predict(run, pedigree=simulated.pedigree, genotypes=young[::2])
        truth = simulated.true_values.set_index("animal")["value"][predicted["animal"].astype(int)]
        inside = np.abs(predicted["mean"] - truth.to_numpy()) < 1.96 * predicted["sd"]
        covered.append(inside.groupby(predicted["source"]).mean())
    coverage = pd.DataFrame(covered).mean()
    assert set(coverage.index) == {"markers", "parents"} and coverage.between(0.9, 0.98).all(), (
        coverage
    )


@pytest.mark.slow
def test_validation_judges_alike_by_both_routes(simulated):
    config = {
        "traits": {"y": {"direct": "animal"}},
        "priors": held({"genetic": np.array([[0.4]]), "residual": np.array([[0.6]])}),
        "validation": {"hide": {"year": {"min": 5}}},
        "sampler": {"draws": 2000},
    }
    data = {name: getattr(simulated, name) for name in ("records", "pedigree", "genotypes")}
    dense, parts = (
        pedigibbs.validate(config | {"genomic": {"rank": rank}}, **data).summary
        for rank in ("auto", "full")
    )
    assert ((dense["value"] - parts["value"]).abs() < 0.2 * dense["se"]).all()
    assert np.allclose(dense["se"], parts["se"], rtol=0.3)


@pytest.mark.slow
def test_a_sweep_of_padded_replicates_scores_markers_against_the_pedigree(tmp_path):
    sweep = {
        "replicates": 4,
        "simulation": PROGRAMME | {"population": PROGRAMME["population"] | {"fertility": 0.9}},
        "base": {"traits": {"y": {"fixed": ["group"], "direct": "animal"}}},
        "analyses": {"markers": {"set": {"genomic.rank": 0.99}}, "pedigree": {"genotypes": False}},
    }
    result = pedigibbs.sweep(sweep, tmp_path)
    scores = result.summary.query("parameter == 'h2(y)'").set_index("analysis")
    assert not len(result.failures) and (scores["converged"] == 4).all()
    assert (scores["bias"].abs() < 4 * scores["sd"] / 2).all()
    assert scores.at["markers", "sd"] < scores.at["pedigree", "sd"]
