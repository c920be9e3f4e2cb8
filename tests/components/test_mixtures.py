"""BayesCπ and BayesR, against enumeration and the joint distribution, and with other features."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from herds import gene_drop, herd, relationship, single_step
from joint import GENOTYPES, PEDIGREE, N, half_t, inverse_wishart, run_gibbs, worst_departure
from scipy import special, stats

import pedigibbs
from pedigibbs import InputError

GENETIC, RESIDUAL = 0.5, 1.0


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("pedigibbs.modelling.relationships.every_marker.BLOCK", 8)


def linked_markers(rng, animals, markers, switching=0.15):
    """Each gamete keeps its allele from one marker to the next, but for some switches."""
    switches = rng.random((2, animals, markers)) < np.append(0.5, np.full(markers - 1, switching))
    dosages = (switches.cumsum(axis=2) % 2).sum(axis=0)
    ids = pd.Index([f"A{number}" for number in range(animals)], name="id")
    return pd.DataFrame(dosages, ids, [f"m{number}" for number in range(markers)])


def ten_markers():
    rng = np.random.default_rng(1)
    genotypes = linked_markers(rng, 60, 10)
    genotypes["m3"] = 2 - genotypes["m3"]
    rows = np.append(np.arange(55), np.arange(20))
    values = genotypes["m2"] * 0.7 - genotypes["m7"] * 0.4
    y = values.to_numpy()[rows] + rng.normal(size=len(rows))
    return pd.DataFrame({"id": genotypes.index[rows], "y": y}), genotypes


def enumerated(records, genotypes, variances, grid, log_priors):
    """Each marker's inclusion and mean effect, and the mean of π, over all ways to fill classes."""
    frequencies = genotypes.mean().to_numpy() / 2
    divisor = 2 * frequencies @ (1 - frequencies)
    z = genotypes.loc[records["id"]].to_numpy()
    z = z - z.mean(axis=0)  # This integrates out the intercept.
    gram, right = z.T @ z / RESIDUAL, z.T @ records["y"].to_numpy() / RESIDUAL
    classes = np.array(list(itertools.product(range(len(variances)), repeat=z.shape[1])))
    logs, means = [], []
    for shares, log_prior in zip(grid, log_priors, strict=True):
        roots = np.sqrt(GENETIC * variances[classes] / (shares @ variances) / divisor)
        matrices = np.eye(len(gram)) + roots[:, :, None] * gram * roots[:, None]
        means.append(roots * np.linalg.solve(matrices, (roots * right)[..., None])[..., 0])
        evidence = (means[-1] @ right - np.linalg.slogdet(matrices)[1]) / 2
        logs.append(evidence + np.log(shares)[classes].sum(axis=1) + log_prior)
    weights = special.softmax(np.array(logs))
    inclusion = weights.sum(axis=0) @ (classes > 0)
    return inclusion, np.einsum("gc,gcm->m", weights, means), weights.sum(axis=1) @ (1 - grid[:, 0])


ACTING = (np.arange(100) + 0.5) / 100
ENUMERATED = {
    "bayes_c": (
        {"counts": [3, 2]},
        ([0, 1], np.column_stack([1 - ACTING, ACTING]), stats.beta(2, 3).logpdf(ACTING)),
    ),
    "bayes_r": (
        {"variances": [0, 0.1, 1], "shares": [0.6, 0.3, 0.1]},
        ([0, 0.1, 1], [[0.6, 0.3, 0.1]], [0]),
    ),
}


@pytest.mark.parametrize("family", ["bayes_c", pytest.param("bayes_r", marks=pytest.mark.thorough)])
def test_ten_markers_equal_enumeration(family, small_blocks):
    (records, genotypes), (keys, exact) = ten_markers(), ENUMERATED[family]
    genetic = {"family": family, "base": {"family": "fixed", "value": GENETIC}} | keys
    config = {
        "traits": {"y": {"direct": "id"}},
        "priors": {"genetic": genetic, "residual": {"family": "fixed", "value": RESIDUAL}},
        "sampler": {"draws": 10_000},
    }
    run = pedigibbs.fit(config, records=records, genotypes=genotypes)
    inclusion, effects, acting = enumerated(records, genotypes, *map(np.array, exact))
    markers = run.markers.set_index("marker").loc[genotypes.columns]
    # Each has over 10,000 effective draws, so its error is at most 0.005.
    np.testing.assert_allclose(markers["inclusion"], inclusion, atol=0.02)
    assert (np.abs(markers["effect"] - effects) < 0.04 * markers["sd"]).all()
    summary = run.summary.set_index("parameter")
    for name, wanted in (("pi(y)", acting), ("markers(y)", inclusion.sum())):
        error = np.nan_to_num(summary.at[name, "mcse_mean"])
        assert summary.at[name, "mean"] == pytest.approx(wanted, abs=4 * error + 1e-6)


def one_trait(counts=(4, 2)):
    genetic = {"family": "bayes_c", "counts": counts, "base": {"df": 4, "scale": 1}}
    config = {
        "data": {"genotypes": gene_drop(PEDIGREE, 20)},
        "traits": {"a": {"fixed": ["sex"], "weights": "w", "direct": "animal"}},
        "priors": {"genetic": genetic, "residual": {"df": 6, "scale": 0.5}},
    }
    return config, lambda rng: [half_t(rng, 4, [1]), half_t(rng, 6, [0.5])]


def two_traits_in_single_step():
    base = {"family": "scaled_inverse_chi_square", "df": 6, "value": 1}
    genetic = {"family": "bayes_r", "variances": [0, 0.1, 1], "counts": [4, 2, 2], "base": base}
    residual = {"family": "inverse_wishart", "df": 6, "scale": [[3, 1], [1, 3]]}
    config = {
        "data": {"genotypes": GENOTYPES.iloc[:, :30]},
        "traits": {"a": {"direct": "animal", "random": ["animal"]}, "b": {"direct": "animal"}},
        "priors": {"genetic": genetic, "random": {"animal": base}, "residual": residual},
        "genomic": {"blend": 0.2},
    }

    def draw(rng):
        genetic, permanent = (6 / rng.chisquare(6, (N, rows, 1)) for rows in (2, 1))
        return [genetic * np.eye(2), permanent, inverse_wishart(rng, 6, residual["scale"])]

    return config, draw


@pytest.mark.thorough
@pytest.mark.parametrize(("case", "wide"), [(one_trait, True), (two_traits_in_single_step, False)])
def test_the_updates_keep_the_joint_distribution(case, wide, small_blocks):
    with jax.enable_x64(True):
        score, statistic = worst_departure(case(), run_gibbs, wide=wide)
    assert score < 4, statistic


def test_single_step_has_the_relationships_h_to_within_a_byte():
    records, pedigree = herd()
    genotypes = gene_drop(pedigree, 200).iloc[::2]
    config = {"traits": {"a": {"direct": "animal"}}, "priors": {"genetic": {"family": "bayes_c"}}}
    problem = pedigibbs.build(config, records=records, pedigree=pedigree, genotypes=genotypes)
    space, ids = problem.genetic.relationship, list(problem.records.pedigree.ids)
    animals = space.levels["animals"]
    found = space.times(np.eye(space.size)[:, animals])[animals]
    np.testing.assert_allclose(
        found, single_step(relationship(pedigree), genotypes).loc[ids, ids], atol=0.005
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two large loci among 300 markers. The last 50 animals are new to the run."""
    rng = np.random.default_rng(2)
    genotypes = linked_markers(rng, 450, 300, switching=0.05)
    values = 1.0 * genotypes["m40"] - 0.8 * genotypes["m200"]
    records = pd.DataFrame({"id": genotypes.index, "pen": np.arange(450) % 20})
    records["y"] = values.to_numpy() + rng.normal(0, 0.4, 20)[records["pen"]] + rng.normal(size=450)
    config = {
        "traits": {"y": {"direct": "id", "random": ["pen"]}},
        "priors": {"genetic": {"family": "bayes_c"}},
    }
    data = {"records": records[:400], "genotypes": genotypes[:400]}
    return pedigibbs.fit(config, tmp_path_factory.mktemp("mixture"), **data), genotypes, values


def test_large_loci_get_credible_sets_and_the_variance_is_that_of_the_animals(study):
    run, _, values = study
    assert run.converged
    sets = sorted(run.loci.groupby("locus")["marker"].agg(set), key=lambda one: "m200" in one)
    assert len(sets) == 2 and "m40" in sets[0] and "m200" in sets[1]
    assert (run.loci.groupby("locus")["probability"].sum() >= 0.95).all()
    variance = run.summary.set_index("parameter").loc["var(direct.y)"]
    assert variance["hdi_low"] < values[:400].var() < variance["hdi_high"]
    assert run.windows["p_large"].nlargest(2).min() > 0.5 > run.windows["p_large"].median()
    assert "Inclusion by marker" in (run.folder / "report.html").read_text()
    pd.testing.assert_frame_equal(
        pedigibbs.load(run.folder).loci, run.loci, rtol=1e-4, check_dtype=False
    )


def test_new_animals_are_predicted_and_candidates_ranked(study):
    run, genotypes, values = study
    new = pedigibbs.predict(run, genotypes=genotypes[400:]).set_index("animal")
    assert new["mean"].corr(values) > 0.9
    candidates = pd.DataFrame({"id": genotypes.index[:100]})
    plan = {"index": {"y": 1}, "plan": {"offspring": 20, "kinship": 0.1}}
    decision = pedigibbs.select(plan, run=run.folder, candidates=candidates)
    chosen = decision.candidates.set_index("animal")
    gain = chosen["contribution"] @ (values[chosen.index] - values[:400].mean())
    assert abs(gain - decision.info["gain"]) < 4 * decision.info["gain_sd"]


@pytest.mark.parametrize(
    ("genetic", "message"),
    [
        ({"family": "bayes_r", "variances": [0.1, 1]}, "start with 0"),
        ({"family": "bayes_r", "counts": [1, 1]}, "each of the 4 classes"),
        ({"family": "bayes_c", "shares": [0.5, 0.4]}, "add up to 1"),
        ({"family": "bayes_c", "base": {"family": "jeffreys"}}, "proper prior"),
        ({"family": "bayesb"}, "bayes_c"),
    ],
)
def test_bad_mixtures_are_refused(genetic, message):
    records, genotypes = ten_markers()
    config = {"traits": {"y": {"direct": "id"}}, "priors": {"genetic": genetic}}
    with pytest.raises(InputError, match=message):
        pedigibbs.check(config, records=records, genotypes=genotypes)


def test_a_mixture_needs_genotypes_and_a_fit():
    records, pedigree = herd()
    config = {"traits": {"a": {"direct": "animal"}}, "priors": {"genetic": {"family": "bayes_c"}}}
    with pytest.raises(InputError, match="genotypes"):
        pedigibbs.check(config, records=records, pedigree=pedigree)
    with pytest.raises(InputError, match="Use `fit`"):
        pedigibbs.solve(config, records=records, genotypes=gene_drop(pedigree, 30))


def small_study(family="gaussian"):
    """Half of a herd is genotyped, and one marker has a large effect."""
    rng, (_, pedigree) = np.random.default_rng(4), herd(founders=40, young=260)
    genotypes = gene_drop(pedigree, 60)
    latent = 1.2 * (genotypes["m7"].to_numpy() - 0.8) + rng.normal(size=len(pedigree))
    values = {
        "gaussian": latent,
        "binary": 1 * (latent > 0),
        "poisson": rng.poisson(np.exp(latent)),
    }
    config = {
        "traits": {"y": {"family": family, "direct": "animal"}},
        "priors": {"genetic": {"family": "bayes_c"}},
        "sampler": {"warmup": 200, "draws": 300},
    }
    records = pedigree.assign(y=values[family])
    return config, {"records": records, "pedigree": pedigree, "genotypes": genotypes[::2]}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "poisson"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_other_families_find_the_locus_in_single_step(family, precision):
    config, data = small_study(family)
    run = pedigibbs.fit(config, **data, set={"sampler.precision": precision})
    assert run.markers.set_index("marker")["inclusion"].idxmax() == "m7"


@pytest.mark.slow
def test_a_mixture_resumes_bit_for_bit_and_is_validated(tmp_path):
    config, data = small_study()
    whole = pedigibbs.fit(config, **data)
    pedigibbs.fit(config, tmp_path, **data, set={"sampler.draws": 100})
    np.testing.assert_array_equal(
        pedigibbs.resume(tmp_path, 200).draws["pi(y)"], whole.draws["pi(y)"]
    )
    hidden = pedigibbs.validate(config | {"validation": {"folds": 2}}, **data).hidden
    assert len(hidden) == len(data["records"])


@pytest.mark.slow
def test_a_sweep_of_padded_mixtures_recovers_the_heritability(tmp_path):
    simulation = {
        "population": {"sires": 10, "dams": 100, "years": 4, "fertility": 0.8},
        "traits": {"y": {}},
        "covariances": {"genetic": 1, "residual": 1},
        "genome": {"markers": 200, "loci": 20, "chromosomes": 4},
    }
    base = {"traits": {"y": {"fixed": ["year"], "direct": "animal"}}}
    base |= {"priors": {"genetic": {"family": "bayes_c"}}, "sampler": {"warmup": 200, "draws": 400}}
    config = {"replicates": 6, "simulation": simulation, "base": base, "analyses": {"mixture": {}}}
    found = pedigibbs.sweep(config, tmp_path, set={"executor.workers": 1})
    assert (
        found.failures.empty and abs(found.summary.set_index("parameter").at["h2(y)", "bias"]) < 0.1
    )
