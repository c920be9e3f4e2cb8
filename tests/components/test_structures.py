"""Fields, loadings and dominance, against dense algebra and published estimates."""

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, dominance, gene_drop, herd, needs_shared
from scipy import optimize

import pedigibbs
from pedigibbs.errors import InputError
from pedigibbs.sampling.runs.choice import choose_kernel

FIELD = {"plot": {"autoregressive": ["row", "col"]}}
ONE_FACTOR = {"family": "factor_analytic", "factors": 1}


def along(correlation, positions):
    return correlation ** np.abs(np.subtract.outer(*[np.asarray(positions)] * 2))


def restricted_likelihood(y, x, variance):
    inverse = np.linalg.inv(variance)
    information = x.T @ inverse @ x
    left = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    logs = np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1]
    return -((len(y) - x.shape[1]) * np.log(2 * np.pi) + logs + left @ inverse @ left) / 2


def trial(seed=0, sites=3, lines=36):
    """Every line once at each site, on a grid of six columns from which a few plots are lost."""
    rng = np.random.default_rng(seed)
    values = np.outer(rng.normal(size=lines), np.linspace(1, 2, sites))
    values += 0.7 * rng.normal(size=values.shape)
    frames = []
    for site in range(sites):
        row, col = np.divmod(np.arange(lines), 6)
        line = rng.permutation(lines)
        spatial = np.linalg.cholesky(along(0.7, row) * along(0.4, col)) @ rng.normal(size=lines)
        y = 10 + site + values[line, site] + 1.5 * spatial + 0.5 * rng.normal(size=lines)
        frames.append(
            pd.DataFrame({"site": "abcd"[site], "row": row, "col": col, "line": line, "y": y})
        )
    return pd.concat(frames, ignore_index=True).drop([8, 15, 50]).reset_index(drop=True)


def estimates(solution):
    return solution.summary.set_index("parameter")["mean"]


def test_reml_of_a_field_with_gaps_is_the_maximum_of_dense_algebra():
    records = trial().query("site == 'a'")
    config = {"traits": {"y": {"random": ["plot"]}}, "relationships": FIELD}
    solution = pedigibbs.solve(config, records=records, reml=True)

    def likelihood(values):
        spatial, residual, by_row, by_col = values
        field = spatial * along(by_row, records["row"]) * along(by_col, records["col"])
        ones = np.ones((len(records), 1))
        return restricted_likelihood(
            records["y"].to_numpy(), ones, field + residual * np.eye(len(ones))
        )

    names = ["var(plot.y)", "var(residual.y)", "rho(plot)[row]", "rho(plot)[col]"]
    found = estimates(solution)[names]
    bounds = [(1e-9, None)] * 2 + [(-0.999, 0.999)] * 2
    best = optimize.minimize(lambda values: -likelihood(values), found, bounds=bounds)
    assert solution.info["log_likelihood"] == pytest.approx(likelihood(found), abs=1e-6)
    assert -best.fun - likelihood(found) < 1e-4


def test_reml_of_a_field_by_simulation_is_near_that_by_a_factor(monkeypatch):
    rng = np.random.default_rng(0)
    row, col = np.divmod(np.arange(900), 30)
    spatial = np.linalg.cholesky(along(0.8, row) * along(0.5, col)) @ rng.normal(size=900)
    records = pd.DataFrame({"row": row, "col": col, "y": spatial + 0.6 * rng.normal(size=900)})
    config = {"traits": {"y": {"random": ["plot"]}}, "relationships": FIELD}
    exact = pedigibbs.solve(config, records=records, reml=True)
    monkeypatch.setattr("pedigibbs.answering.results.reml.estimates._LONGEST_FACTOR", 0)
    simulated = pedigibbs.solve(config, records=records, reml=True)
    assert simulated.info["converged"] and "simulations" in simulated.info
    assert exact.info["steps"] <= 15
    first, second = (
        solution.summary.set_index("parameter").filter(regex="^(var|rho)", axis=0)
        for solution in (exact, simulated)
    )
    assert ((first["mean"] - second["mean"]).abs() < 4 * first["sd"] / 5).all()
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.2)


@needs_shared
def test_the_published_estimates_of_the_nebraska_trial():
    config = {
        "data": {"records": str(SHARED / "data/trials/nebraska.csv")},
        "traits": {"yield": {"fixed": ["gen"], "random": ["plot"]}},
        "relationships": FIELD,
        "priors": {"residual": {"family": "fixed", "value": 1e-5}},
    }
    found = estimates(pedigibbs.solve(config, reml=True))
    names = ["var(plot.yield)", "rho(plot)[col]", "rho(plot)[row]"]
    assert found[names].tolist() == pytest.approx([48.71, 0.6555, 0.4375], rel=5e-4)


def likelihood_of_trial(records, trait, found):
    """With a factor over the sites, and a field and a residual for each."""
    sites = sorted(records["site"].unique())
    site = records["site"].map(sites.index).to_numpy()

    def entry(first, second):
        one, other = (f"line.{trait}_{own}" for own in sorted([first, second]))
        return found[f"var({one})" if first == second else f"cov({one},{other})"]

    genetic = np.array([[entry(first, second) for second in sites] for first in sites])
    variance = genetic[np.ix_(site, site)] * np.equal.outer(*[records["line"].to_numpy()] * 2)
    for number, name in enumerate(sites):
        own = records[site == number]
        field = found[f"var(plot_{name}.{trait}_{name})"]
        for direction in ("row", "col"):
            field = field * along(found[f"rho(plot_{name})[{direction}]"], own[direction])
        field += found[f"var(residual.{trait}_{name})"] * np.eye(len(own))
        variance[np.ix_(site == number, site == number)] += field
    return restricted_likelihood(records[trait].to_numpy(), np.eye(len(sites))[site], variance)


def several_sites(trait):
    return {
        "traits": {trait: {"by": "site", "random": ["line", "plot"]}},
        "relationships": {"plot": FIELD["plot"] | {"within": "site"}},
        "priors": {"random": {"line": ONE_FACTOR}},
    }


@needs_shared
@pytest.mark.slow
def test_reml_of_the_millet_trials_has_the_likelihood_of_dense_algebra():
    records = pd.read_csv(SHARED / "data/trials/millet.csv").dropna(subset="yield")
    records = records.assign(site=records["env"], line=records["gen"])
    solution = pedigibbs.solve(several_sites("yield"), records=records, reml=True)
    found = estimates(solution)
    highest = likelihood_of_trial(records, "yield", found)
    assert solution.info["converged"]
    assert solution.info["log_likelihood"] == pytest.approx(highest, abs=1e-4)
    for name in found.filter(regex=r"^(rho|var\(plot|var\(residual)").index:
        for factor in (0.99, 1.001):
            if name.startswith("rho") and abs(found[name] * factor) >= 1:
                continue
            moved = found.mask(found.index == name, found * factor)
            assert likelihood_of_trial(records, "yield", moved) < highest + 1e-3, name


@pytest.mark.slow
def test_a_fit_of_several_sites_has_loadings_and_draws_its_fields(tmp_path):
    config = several_sites("y") | {"sampler": {"draws": 300}}
    run = pedigibbs.fit(config, tmp_path, records=trial())
    loadings = pedigibbs.load(tmp_path).loadings.pivot(
        index="effect", columns="factor", values="mean"
    )
    assert list(loadings.index) == ["line.y_a", "line.y_b", "line.y_c"]
    assert np.abs(loadings["1"] - [1, 1.5, 2]).max() < 0.8
    assert "rho(plot_b)[row]" in run.draws and not any("cov(residual" in name for name in run.draws)
    assert "Effects by place" in (tmp_path / "report.html").read_text()
    assert pedigibbs.resume(tmp_path, draws=5).info["draws"] == 305


def test_auto_gives_a_small_model_with_loadings_to_the_gibbs_kernel():
    """The collapsed kernel would need NUTS."""
    config = {
        "traits": {"y": {"by": "site", "random": ["line"]}},
        "priors": several_sites("y")["priors"],
    }
    problem = pedigibbs.build(config, records=trial(sites=4))
    assert choose_kernel(problem).kernel.name == "gibbs"


def test_reml_with_a_factor_has_the_likelihood_of_dense_algebra():
    records = trial(sites=4)
    config = {
        "traits": {"y": {"by": "site", "random": ["line"]}},
        "priors": several_sites("y")["priors"],
    }
    solution = pedigibbs.solve(config, records=records, reml=True)
    no_fields = {
        name: 0.0
        for site in "abcd"
        for name in (
            f"var(plot_{site}.y_{site})",
            f"rho(plot_{site})[row]",
            f"rho(plot_{site})[col]",
        )
    }
    found = pd.concat([estimates(solution), pd.Series(no_fields)])
    assert solution.info["log_likelihood"] == pytest.approx(
        likelihood_of_trial(records, "y", found)
    )
    common = solution.loadings.query("factor == '1'")["mean"].to_numpy()
    assert common[0] * common[3] == pytest.approx(found["cov(line.y_a,line.y_d)"])


def refusal(config, records):
    with pytest.raises(InputError) as caught:
        pedigibbs.check(config, records=records)
    return str(caught.value)


def test_bad_positions_and_too_many_factors_are_refused_with_their_lines():
    records = trial().query("site == 'a'").assign(plot=lambda own: own.index)
    config = {"traits": {"y": {"random": ["plot"]}}, "relationships": FIELD}
    broken = records.assign(row=records["row"].mask(records.index == 4, 0.5))
    assert "5: 'row' is 0.5, but a position must be a whole number" in refusal(config, broken)
    shared = records.assign(col=records["col"].mask(records.index == 1, 0))
    assert "two plots are at the place '0:0'" in refusal(config, shared)
    config = several_sites("y")
    config["priors"] = {"random": {"line": ONE_FACTOR | {"factors": 2}}}
    assert "3 effects cannot identify so many factors. Use at most 1" in refusal(config, trial())


def dominance_of(records, pedigree=None, genotypes=None):
    config = {
        "traits": {"y": {"direct": "animal", "random": ["own"]}},
        "relationships": {"own": {"kind": "dominance", "column": "animal"}},
    }
    own = pedigibbs.build(config, records=records, pedigree=pedigree, genotypes=genotypes).related[
        "own"
    ]
    return pd.DataFrame(own.relationship.matrix(), own.levels, own.levels)


def test_dominance_of_full_sibs_and_double_first_cousins():
    parents = [(0, 0)] * 4 + [(1, 2)] * 2 + [(3, 4)] * 2 + [(5, 7), (6, 8), (5, 7), (5, 4)]
    pedigree = pd.DataFrame(parents, columns=["sire", "dam"]).assign(animal=range(1, 13))
    pedigree = pedigree[["animal", "sire", "dam"]]
    found = dominance_of(pedigree.assign(y=np.arange(12) % 5), pedigree)
    assert found.at["9", "11"] == pytest.approx(1 / 4) and found.at["9", "10"] == pytest.approx(
        1 / 16
    )
    assert np.allclose(found, dominance(pedigree).loc[found.index, found.index])


def test_dominance_from_markers():
    _, pedigree = herd()
    dosages = gene_drop(pedigree, 300)
    p = dosages.mean() / 2
    p = p[np.minimum(p, 1 - p) >= 0.05]
    codes = np.choose(dosages[p.index].to_numpy(), [-2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2])
    expected = 0.95 * codes @ codes.T / ((2 * p * (1 - p)) ** 2).sum() + 0.05 * np.eye(len(codes))
    found = dominance_of(pedigree.assign(y=np.arange(len(pedigree)) % 7), genotypes=dosages)
    assert np.allclose(found.loc[dosages.index, dosages.index], expected, atol=1e-5)


@pytest.mark.slow
def test_a_simulated_field_and_dominance_come_back(tmp_path):
    programme = {
        "population": {"sires": 10, "dams": 40, "years": 2, "litter_size": 8},
        "traits": {"y": {}},
        "field": {"columns": 20, "correlations": [0.7, 0.3]},
        "covariances": {"genetic": 1, "residual": 0.5, "plot": 1, "dominance": 1},
    }
    truth = pedigibbs.simulate(programme, tmp_path).true_parameters.set_index("parameter")["value"]
    found = pedigibbs.solve(tmp_path / "fit.toml", reml=True).summary.set_index("parameter")
    names = ["var(dominance.y)", "var(plot.y)", "rho(plot)[row]", "rho(plot)[column]"]
    assert ((found["mean"] - truth).abs() < 3 * found["sd"])[names].all()


@pytest.mark.slow
def test_validation_with_loadings_and_fields_predicts_a_line_from_its_other_sites():
    records = trial().eval("line = line + 1")
    config = several_sites("y") | {"sampler": {"draws": 500}}
    config["traits"] = {"y": {"by": "site", "direct": "line", "random": ["plot"]}}
    config["priors"] = {"genetic": ONE_FACTOR}
    lines = records["line"].unique()
    pedigree = pd.DataFrame({"animal": lines, "sire": None, "dam": None})
    records["hidden"] = (records["site"] == "c") & records["line"].isin(lines[::2])
    config["validation"] = {"hide": {"hidden": {"min": 1}}}
    hidden = pedigibbs.validate(
        config, records=records.astype({"hidden": int}), pedigree=pedigree
    ).hidden
    alone = pedigibbs.fit(config, records=records[~records["hidden"]], pedigree=pedigree)
    expected = alone.breeding_values.query("trait == 'y_c'").set_index("animal")
    expected = expected.loc[hidden["animal"]]
    gaps = hidden["partial"].to_numpy() - expected["mean"]
    assert len(gaps) == len(lines[::2]) and (gaps.abs() < 0.3 * expected["sd"]).all()
