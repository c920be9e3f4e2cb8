"""Joint-distribution tests of dispersion, loadings, fields, dominance and markers. See joint.py."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from herds import relationship
from joint import (
    GENOTYPES,
    PEDIGREE,
    RECORDS,
    N,
    fitted,
    half_t,
    inverse_wishart,
    largest_change,
    run_collapsed,
    run_gibbs,
    simulate,
    statistics,
)

import pedigibbs
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.sampling.gibbs.moves import without_leaves

ROWS = np.arange(len(RECORDS))
DATA = RECORDS.assign(row=ROWS % 4, column=ROWS // 4, c=RECORDS["a"] * RECORDS["x"])
DATA = DATA.assign(d=(DATA["x"] + DATA["b"]).mask(ROWS % 3 == 0), e=np.cos(ROWS) + DATA["a"])
DATA = DATA.assign(short=DATA["x"].mask(DATA["row"] > 2), narrow=DATA["x"].mask(ROWS > 6))
DATA = DATA.assign(**{f"at_{site}": DATA["x"].where(site == ROWS % 3) for site in range(3)})
DATA = DATA.assign(variety=ROWS // 6)
WISHART = {"family": "inverse_wishart", "df": 7}
RESIDUAL = WISHART | {"scale": 5}


def factor_analytic(rng, scale, factors):
    """Draws of Σ, and of its position."""
    size = len(scale)
    common, specific = rng.normal(size=(N, size, factors)), rng.standard_t(3, (N, size, 1))
    common /= np.sqrt(factors)
    relative = common @ common.mT + (specific**2 + 1e-7) * np.eye(size)
    position = np.concatenate([common, specific], axis=-1).reshape(N, -1)
    return relative * np.outer(scale, scale), position


def loadings():
    traits = {name: {"direct": "animal"} for name in "abc"}
    priors = {
        "genetic": {"family": "factor_analytic", "factors": 1, "scale": [1, 0.5, 2]},
        "residual": WISHART | {"scale": 5 * np.eye(3)},
    }

    def draw(rng):
        genetic, position = factor_analytic(rng, [1, 0.5, 2], 1)
        return [genetic, inverse_wishart(rng, 7, 5 * np.eye(3)), {"prior/1": position}]

    return {"traits": traits, "priors": priors}, draw


def separate_sites():
    """Two factors over five traits with gaps, whose residuals do not covary. One has weights."""
    scale = [1, 0.5, 2, 1, 1.5]
    traits = {name: {"direct": "animal"} for name in "abcde"}
    traits["d"] |= {"fixed": ["sex"], "weights": "w"}
    priors = {
        "genetic": {"family": "factor_analytic", "factors": 2, "scale": scale},
        "residual": {"df": 4, "scale": [1] * 5, "groups": [[name] for name in traits]},
    }

    def draw(rng):
        genetic, position = factor_analytic(rng, scale, 2)
        variances = np.concatenate([half_t(rng, 4, [1]) for _ in traits], axis=1)
        return [genetic, variances * np.eye(5), {"prior/1": position}]

    return {"traits": traits, "priors": priors}, draw


def one_site_a_record(related):
    """One factor over three sites, with a pedigree or with unrelated varieties in replicates."""
    scale, term = [1, 0.5, 2], {"direct": "animal"} if related else {"random": ["variety"]}
    traits = {f"at_{site}": dict(term) for site in range(3)}
    traits["at_1"]["weights"] = "w"
    loadings = {"family": "factor_analytic", "factors": 1, "scale": scale}
    priors = {"genetic": loadings} if related else {"random": {"variety": loadings}}
    priors["residual"] = {"df": 4, "scale": [1] * 3, "groups": [[name] for name in traits]}

    def draw(rng):
        covariance, position = factor_analytic(rng, scale, 1)
        variances = np.concatenate([half_t(rng, 4, [1]) for _ in traits], axis=1)
        return [covariance, variances * np.eye(3), {"prior/1": position}]

    return {"traits": traits, "priors": priors}, draw


def autoregressive(rng, trait):
    """Draws of the position of a trait's field, and of its relationships."""

    def along(correlations, length):
        return correlations[:, None, None] ** np.abs(np.subtract.outer(*[np.arange(length)] * 2))

    places = DATA.loc[DATA[trait].notna(), ["row", "column"]]
    correlations = rng.uniform(-1, 1, (N, 2))
    rows, columns = map(along, correlations.T, places.max() - places.min() + 1)
    return np.arctanh(correlations), np.stack(list(map(np.kron, rows, columns)))


def field(**more):
    config = {
        "traits": {"a": {"fixed": ["sex"], "random": ["plot"]} | more},
        "relationships": {"plot": {"autoregressive": ["row", "column"]}},
        "priors": {"random": {"plot": {"df": 4, "scale": 1}}, "residual": RESIDUAL},
    }

    def draw(rng):
        position = {"relationship/0": autoregressive(rng, "a")}
        return [half_t(rng, 4, [1]), inverse_wishart(rng, 7, [[5]]), position]

    return config, draw


def a_field_at_each_site():
    """Three sites of unequal size, which share the pens."""
    sites, pens = ("a", "short", "narrow"), np.array([[3, 1, 1], [1, 3, 0], [1, 0, 2]])
    plots = [f"plot_{site}" for site in sites]
    config = {
        "traits": {site: {"fixed": ["sex"], "random": ["pen", f"plot_{site}"]} for site in sites},
        "relationships": {plot: {"autoregressive": ["row", "column"]} for plot in plots},
        "priors": {
            "random": {plot: {"df": 4, "scale": 1} for plot in plots},
            "residual": RESIDUAL | {"groups": [[site] for site in sites]},
        },
    }
    config["priors"]["random"]["pen"] = WISHART | {"scale": pens}

    def draw(rng):
        positions = {
            f"relationship/{at}": autoregressive(rng, site) for at, site in enumerate(sites, 1)
        }
        residual = 5 / rng.chisquare(7, (N, 3, 1)) * np.eye(3)
        fields = [half_t(rng, 4, [1]) for _ in sites]
        return [inverse_wishart(rng, 7, pens), *fields, residual, positions]

    return config, draw


def with_dominance():
    config = {
        "traits": {"a": {"direct": "animal", "random": ["own"]}},
        "relationships": {"own": {"kind": "dominance", "column": "animal"}},
        "priors": {"genetic": RESIDUAL, "random": {"own": RESIDUAL}, "residual": RESIDUAL},
    }
    return config, lambda rng: [inverse_wishart(rng, 7, [[5]]) for _ in range(3)]


def in_marker_space():
    """Two traits with gaps, a maternal effect, a permanent one, and random groups."""
    genetic, pair = np.array([[3, 1, -1], [1, 2, 0], [-1, 0, 2]]), np.array([[2, 1], [1, 2]])
    terms = {"fixed": ["sex"], "direct": "animal"}
    config = {
        "data": {"genotypes": GENOTYPES},
        "traits": {"a": terms | {"maternal": "dam", "random": ["animal"]}, "b": terms},
        "genomic": {"blend": 0.3, "rank": 6},
        "genetic_groups": {"by": "line", "random": True},
        "priors": {
            "genetic": WISHART | {"scale": genetic},
            "random": {"animal": RESIDUAL},
            "residual": WISHART | {"scale": pair},
        },
    }
    return config, lambda rng: [inverse_wishart(rng, 7, own) for own in (genetic, [[5]], pair)]


def progeny_trial():
    """Three traits with gaps on the offspring of unrecorded founders. One has no genetic effect."""
    traits = {"a": {"direct": "animal", "random": ["pen"]}, "c": {}, "b": {"direct": "animal"}}
    residual = np.array([[5, 1, 2], [1, 5, 0], [2, 0, 5]])
    priors = {
        "genetic": {"df": 4, "scale": [1, 0.7]},
        "random": {"pen": RESIDUAL},
        "residual": WISHART | {"scale": residual},
    }

    def draw(rng):
        return [
            half_t(rng, 4, [1, 0.7]),
            *(inverse_wishart(rng, 7, own) for own in ([[5]], residual)),
        ]

    return {"traits": traits, "priors": priors}, draw


def progeny_with_loadings():
    """Factors, weights and residual classes, with residuals that are kept from covarying."""
    traits = {name: {"direct": "animal"} for name in "abc"}
    traits["b"] |= {"weights": "w", "random": ["pen"]}
    priors = {
        "genetic": {"family": "factor_analytic", "factors": 1, "scale": [1, 0.5, 2]},
        "random": {"pen": RESIDUAL},
        "residual": {"df": 4, "scale": [1] * 3, "groups": [[name] for name in traits]},
    }

    def draw(rng):
        genetic, position = factor_analytic(rng, [1, 0.5, 2], 1)
        variances = [np.hstack([half_t(rng, 4, [1]) for _ in traits]) for _ in "FM"]
        residuals = (of_class * np.eye(3) for of_class in variances)
        return [genetic, inverse_wishart(rng, 7, [[5]]), *residuals, {"prior/1": position}]

    return {"traits": traits, "residuals": {"classes": "sex"}, "priors": priors}, draw


def progeny_with_weights():
    """Two traits with gaps share their weights, and so their regressors."""
    config, draw = progeny_trial()
    for name in "ab":
        config["traits"][name]["weights"] = "w"
    return config, draw


def progeny_problem(case):
    """Among the progeny are a recorded parent, and two animals without a known sire."""
    config, draw = case
    ids = np.arange(1, 17)
    parents = {"sire": (1 + ids % 2) * (ids > 4), "dam": (3 + ids % 3 // 2) * (ids > 4)}
    pedigree = pd.DataFrame({"animal": ids} | parents)
    pedigree.loc[[13, 14], "sire"] = 0
    pedigree.loc[15, ["sire", "dam"]] = 2, 5
    problem = pedigibbs.build(config, records=DATA[:12].assign(animal=ids[4:]), pedigree=pedigree)
    order = list(problem.records.pedigree.ids)
    roots = {0: np.linalg.cholesky(relationship(pedigree).loc[order, order])}
    return problem, draw, roots


def progeny_departure(case):
    problem, draw, roots = progeny_problem(case)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(without_leaves, "_MOST_SPREAD", np.inf)
        return departure_of(problem, draw, run_gibbs, roots)


def departure(case, kernel):
    config, draw = case
    problem = pedigibbs.build(config, records=DATA, pedigree=PEDIGREE)
    roots = {}
    if own := problem.related.get("own"):  # test_relationships.py checks the matrix itself.
        roots[1] = np.linalg.cholesky(own.relationship.matrix())
    return departure_of(problem, draw, kernel, roots)


def departure_of(problem, draw, kernel, roots):
    draws, residuals = simulate(problem, draw, np.random.default_rng(1), roots)
    records = (fitted(problem, draws.effects) + residuals) * problem.model.observed
    with jax.enable_x64(True):
        after = kernel(problem, draws, records)
    return largest_change(statistics(problem, draws, records), statistics(problem, after, records))


CASES = {
    "loadings, gibbs": (loadings(), run_gibbs),
    "loadings, nuts": (loadings(), partial(run_collapsed, nuts=True)),
    "factors of varieties": (one_site_a_record(related=False), run_gibbs),
    "factors in a pedigree": (one_site_a_record(related=True), run_gibbs),
    "field, gibbs": (field(), run_gibbs),
    "field with weights": (field(weights="w"), run_gibbs),
    "sites as a batch": (a_field_at_each_site(), run_gibbs),
    "field, collapsed": (field(), run_collapsed),
    "marker space, gibbs": (in_marker_space(), run_gibbs),
    "dominance, gibbs": (with_dominance(), run_gibbs),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_structures_keep_the_joint_distribution(name):
    score, statistic = departure(*CASES[name])
    assert score < 4, statistic


def test_those_sites_are_a_batch():
    moves = pedigibbs.check(a_field_at_each_site()[0], records=DATA)["Gibbs moves"]
    assert "sites as a batch" in moves.to_string() and "covaries" not in moves.to_string()


def dispersion_departure(fixed_sd):
    """Fixed, random and genetic effects on the variance, beside a trait whose residual covaries."""
    terms = {"direct": "animal", "random": ["pen"]}
    traits = {"a": terms | {"dispersion": terms | {"fixed": ["sex"]}}, "b": {"direct": "animal"}}
    genetic, pair = np.array([[3, 1, -1], [1, 2, 0], [-1, 0, 2]]), np.array([[2, 1], [1, 2]])
    priors = {
        "genetic": WISHART | {"scale": genetic},
        "random": {"pen": {"df": 4, "scale": 0.5}},
        "residual": WISHART | {"scale": pair},
    }
    config = {"traits": traits, "priors": priors}
    problem = pedigibbs.build(config, records=DATA, pedigree=PEDIGREE)
    model, rng = problem.model, np.random.default_rng(1)

    def draw(rng):
        residual = np.tile(np.eye(3), (N, 1, 1))
        residual[:, ::2, ::2] = inverse_wishart(rng, 7, pair)
        return [inverse_wishart(rng, 7, genetic), half_t(rng, 4, [0.5, 0.5]), residual]

    draws, residuals = simulate(problem, draw, rng)
    fixed = draws.effects.fixed[1]
    fixed[:] = fixed_sd * rng.normal(size=fixed.shape) * model.fixed[1].free
    everywhere = replace(problem, model=model.with_every_predictor())
    seen = model.observed[0] > 0
    fixed[:, 0] -= np.log(np.exp(fitted(everywhere, draws.effects)[:, 1, seen]).mean(axis=1))
    spreads = np.exp(fitted(everywhere, draws.effects)[:, 1] / 2)
    residuals[:, 0] *= spreads
    draws.unknowns["residuals"] = np.ones((N, len(seen), Slots.of(model).width))
    draws.unknowns["residuals"][..., 0] = 1 / spreads
    records = (fitted(problem, draws.effects) + residuals) * model.observed

    def all_statistics(draws):
        log_variances = fitted(everywhere, draws.effects)[:, 1, seen]
        squares = (records - fitted(problem, draws.effects))[:, 0, seen] ** 2
        return statistics(problem, draws, records) | {
            "sex": np.log(draws.effects.fixed[1][:, -1] ** 2),
            "fit": np.tanh(np.log(squares) - log_variances).mean(axis=1),
            "spread": np.log(log_variances.var(axis=1)),
        }

    with jax.enable_x64(True):
        after = run_gibbs(problem, draws, records)
    return largest_change(all_statistics(draws), all_statistics(after))


@pytest.mark.thorough
def test_a_dispersion_keeps_the_joint_distribution():
    score, statistic = dispersion_departure(fixed_sd=3)
    assert score < 4, statistic


@pytest.mark.thorough
def test_a_wrong_prior_on_a_dispersion_is_found():
    assert dispersion_departure(fixed_sd=2)[0] > 4
