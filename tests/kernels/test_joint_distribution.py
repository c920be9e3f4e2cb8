"""Joint-distribution tests of each kernel under each prior and kind of term. See joint.py."""

import jax
import numpy as np
import pytest
from joint import (
    GENOTYPES,
    N,
    half_t,
    inverse_wishart,
    run_collapsed,
    run_gibbs,
    run_rotated,
    worst_departure,
)
from scipy import stats


def maternal_model():
    scale = np.array([[3, 1, -1, 0], [1, 3, 0, 0], [-1, 0, 2, 0.5], [0, 0, 0.5, 2]])
    traits = {
        "a": {
            "fixed": ["sex"],
            "covariates": ["age"],
            "direct": "animal",
            "maternal": "dam",
            "random": ["dam"],
        },
        "b": {"direct": "animal", "maternal": "foster", "random": ["dam"]},
    }
    priors = {
        "genetic": {"family": "inverse_wishart", "df": 9, "scale": scale},
        "random": {"dam": {"df": 4, "scale": [0.5, 0.8]}},
        "residual": {"family": "inverse_wishart", "df": 7, "mean": [[1, 0.5], [0.5, 1]]},
    }

    def draw(rng):
        return [
            inverse_wishart(rng, 9, scale),
            half_t(rng, 4, [0.5, 0.8]),
            inverse_wishart(rng, 7, [[4, 2], [2, 4]]),
        ]

    return {"traits": traits, "priors": priors}, draw


def generalized_and_uniform():
    traits = {
        "a": {"direct": "animal", "maternal": "dam", "random": ["dam", "pen"]},
        "b": {"direct": "animal", "random": ["dam"]},
    }
    first, slopes, spread = (
        np.array([[3, 1], [1, 4]]),
        np.array([-0.4, 0.2]),
        np.array([[0.3, 0.1], [0.1, 0.2]]),
    )
    generalized = {
        "df": [8, 4],
        "blocks": [2, 1],
        "scales": [first, 2.0],
        "slopes": [[slopes.tolist()]],
        "slope_variances": [spread],
    }
    priors = {
        "genetic": {"family": "generalized_inverse_wishart", **generalized},
        "random": {
            "dam": {"family": "uniform", "upper": [0.6, 1.0]},
            "pen": {"family": "fixed", "value": 0.3},
        },
        "residual": [
            {"family": "scaled_inverse_chi_square", "df": 6, "value": 0.8, "groups": [["a"]]},
            {"family": "uniform", "upper": 1.5, "groups": [["b"]]},
        ],
    }

    def draw(rng):
        leading, left = inverse_wishart(rng, 8, first), 2 / rng.chisquare(4 + 2, (N, 1, 1))
        tau = slopes + np.sqrt(left) * rng.multivariate_normal([0, 0], spread, (N, 1))
        genetic = np.block(
            [[leading, leading @ tau.mT], [tau @ leading, left + tau @ leading @ tau.mT]]
        )
        box = rng.uniform([0, -1, 0], [0.6, 1, 1], (5 * N, 3))
        dam = box[box[:, 1] ** 2 < box[:, 0] * box[:, 2]][:N][:, [[0, 1], [1, 2]]]
        residual = np.stack([4.8 / rng.chisquare(6, N), rng.uniform(0, 1.5, N)], axis=1)[
            :, None
        ] * np.eye(2)
        return [genetic, dam, np.full((N, 1, 1), 0.3), residual]

    return {"traits": traits, "priors": priors}, draw


def bounded_ratios():
    priors = {
        "genetic": {"family": "scaled_inverse_chi_square", "df": 3, "value": 0.3, "max_ratio": 0.4},
        "random": {
            "pen": {"family": "beta_ratio", "a": 0.7, "b": 3, "max_ratio": 1},
            "dam": {"family": "beta_ratio", "a": 2, "b": 0.7, "max_ratio": 0.5},
        },
        "residual": {"df": 8, "scale": 1},
    }

    def draw(rng):
        sire, residual = 0.9 / rng.chisquare(3, 20 * N), stats.t(8).rvs(20 * N, rng) ** 2
        sire, residual = (values[sire < 0.4 * residual][:N] for values in (sire, residual))
        return [
            v[:, None, None]
            for v in (
                sire,
                residual * rng.beta(0.7, 3, N),
                residual * 0.5 * rng.beta(2, 0.7, N),
                residual,
            )
        ]

    return {"traits": {"a": {"sire": "sire", "random": ["pen", "dam"]}}, "priors": priors}, draw


def process(related, method="auto"):
    def chi_square(df):
        return {"family": "scaled_inverse_chi_square", "df": df, "value": 1}

    dirichlet = {
        "family": "dirichlet_process",
        "precision_shape": 3,
        "precision_rate": 1,
        "base": chi_square(5),
    }
    dirichlet["method"] = method
    config = {
        "traits": {"a": {"sire": "sire"}},
        "priors": {"genetic": dirichlet},
        "residuals": {"distribution": "student_t"},
    }
    if related == "animals":
        config["traits"] = {"a": {"weights": "w", "direct": "animal"}}
    if not related:
        config = {
            "traits": {"a": {"fixed": ["sex"], "random": ["animal"]}},
            "priors": {"random": {"animal": dirichlet}},
        }
    config["priors"]["residual"] = chi_square(8)
    return config, lambda rng: [df / rng.chisquare(df, (N, 1, 1)) for df in (5, 8)]


def process_beside_a_second_trait():
    """The process is on one trait's term, and the animals' effects on both are normal."""
    config, _ = process(related=False)
    prior = {"family": "inverse_wishart", "df": 6, "scale": [[3, 1], [1, 3]]}
    config["traits"] = {"a": {"direct": "animal"}, "b": {"direct": "animal", "random": ["animal"]}}
    config["priors"] |= {"genetic": prior, "residual": prior}

    def draw(rng):
        genetic, residual = (inverse_wishart(rng, 6, prior["scale"]) for _ in range(2))
        return [genetic, 5 / rng.chisquare(5, (N, 1, 1)), residual]

    return config, draw


def apart_with_permanent_effects():
    """Two traits that share no record, and a third on all, each with a permanent effect."""
    effects = {"direct": "animal", "random": ["animal"]}
    traits = {
        sex: {"column": "a", "subset": {"sex": {"values": [sex]}}, "covariates": ["x"], **effects}
        for sex in "FM"
    }
    scale = np.array([[3, 1, 1], [1, 3, 0], [1, 0, 2]])
    prior = {"family": "inverse_wishart", "df": 8, "scale": scale}
    priors = {"genetic": prior, "random": {"animal": prior}, "residual": {"df": 5, "scale": 1}}
    priors["residual"]["groups"] = [["F"], ["M", "b"]]

    def draw(rng):
        residual = np.zeros((N, 3, 3))
        residual[:, :1, :1], residual[:, 1:, 1:] = half_t(rng, 5, [1]), half_t(rng, 5, [1, 1])
        return [inverse_wishart(rng, 8, scale), inverse_wishart(rng, 8, scale), residual]

    return {"traits": traits | {"b": effects}, "priors": priors}, draw


def student_two_traits():
    prior = {"family": "inverse_wishart", "df": 6, "scale": [[3, 1], [1, 3]]}
    traits = {"a": {"fixed": ["sex"], "direct": "animal"}, "b": {"direct": "animal"}}
    config = {
        "traits": traits,
        "priors": {"genetic": prior, "residual": prior},
        "residuals": {"distribution": "student_t", "df": 4},
    }
    return config, lambda rng: [inverse_wishart(rng, 6, prior["scale"]) for _ in range(2)]


def every_term(random_groups=True):
    """Slopes, weights, classes, genetic groups and shared effects, on two traits with gaps."""
    traits = {
        "a": {"covariates": ["x"], "weights": "w", "direct": "animal", "slopes": {"direct": ["x"]}},
        "b": {"direct": "animal", "random": ["nurses"]},
    }
    genetic, residual = [[3, 1, 1], [1, 3, 0], [1, 0, 2]], [[3, 1], [1, 3]]
    priors = {
        "genetic": {"family": "inverse_wishart", "df": 8, "scale": genetic},
        "random": {"nurses": {"df": 4, "scale": 0.7}},
        "residual": [
            {"family": "inverse_wishart", "df": 7, "scale": residual, "classes": ["F"]},
            {"df": 6, "scale": [1.5, 0.7], "classes": ["M"]},
        ],
    }
    config = {
        "traits": traits,
        "priors": priors,
        "members": {"nurses": {"columns": ["dam", "foster"], "average": True}},
        "residuals": {"classes": "sex"},
        "genetic_groups": {"by": "line", "random": random_groups},
    }

    def draw(rng):
        residuals = inverse_wishart(rng, 7, residual), half_t(rng, 6, [1.5, 0.7])
        return [inverse_wishart(rng, 8, genetic), half_t(rng, 4, [0.7]), *residuals]

    return config, draw


def two_traits(genotyped=False, maternal=False):
    """With gaps and repeated records, and the default prior on G."""
    traits = {
        "a": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]},
        "b": {"direct": "animal"},
    }
    traits["b"] |= {"maternal": "dam", "weights": "w"} if maternal else {}
    scales, residual = [1, 0.7, 0.5][: 2 + maternal], [[3, 1], [1, 3]]
    priors = {
        "genetic": {"df": 4, "scale": scales},
        "random": {"pen": {"family": "scaled_inverse_chi_square", "df": 6, "value": 1}},
        "residual": {"family": "inverse_wishart", "df": 6, "scale": residual},
    }
    config = {
        "traits": traits,
        "priors": priors,
        "data": {"genotypes": GENOTYPES} if genotyped else {},
    }
    return config, lambda rng: [
        half_t(rng, 4, scales),
        6 / rng.chisquare(6, (N, 1, 1)),
        inverse_wishart(rng, 6, residual),
    ]


def recorded_only(animals):
    """Most of the young then reach no record, and are left out of a round."""
    config, draw = two_traits(maternal=True)
    config["data"]["subset"] = {"animal": {"max": animals}}
    return config, draw


def with_stated_priors():
    config, draw = two_traits()
    config["traits"]["a"]["covariates"] = ["age", "age^2"]
    config["priors"]["effects"] = {
        "intercept.a": {"mean": 1, "sd": 0.5},
        "intercept.b": {"mean": -1, "sd": 0.3},
        "sex.a[M]": {"mean": 0.5, "sd": 0.4},
        "age.a": {"mean": 0.05, "sd": 0.03},
        "age^2.a": {"sd": 0.001},
    }
    return config, draw


CASES = {
    "few animals recorded": (recorded_only(12), run_gibbs, {}),
    "stated priors, gibbs": (with_stated_priors(), run_gibbs, {}),
    "stated priors, collapsed": (with_stated_priors(), run_collapsed, {}),
    "stated priors, rotated": (with_stated_priors(), run_rotated, {}),
    "two traits, rotated": (two_traits(), run_rotated, {"rescaling": True}),
    "ratios, rotated": (bounded_ratios(), run_rotated, {}),
    "single-step, gibbs": (two_traits(genotyped=True, maternal=True), run_gibbs, {}),
    "every term, gibbs": (every_term(), run_gibbs, {}),
    "every term, collapsed": (every_term(), run_collapsed, {}),
    "fixed groups, gibbs": (every_term(random_groups=False), run_gibbs, {}),
    "maternal, interweaving": (maternal_model(), run_gibbs, {}),
    "maternal, classic": (maternal_model(), run_gibbs, {"interweave": False}),
    "maternal, collapsed": (maternal_model(), run_collapsed, {}),
    "generalized and uniform, gibbs": (generalized_and_uniform(), run_gibbs, {}),
    "generalized and uniform, collapsed": (generalized_and_uniform(), run_collapsed, {}),
    "ratios, gibbs": (bounded_ratios(), run_gibbs, {}),
    "ratios, collapsed": (bounded_ratios(), run_collapsed, {}),
    "ratios, nuts": (bounded_ratios(), run_collapsed, {"nuts": True}),
    "related process with student-t": (process(related=True), run_gibbs, {}),
    "unrelated process": (process(related=False), run_gibbs, {}),
    "urn on animals": (process("animals", "urn"), run_gibbs, {}),
    "sticks on animals": (process("animals", "stick_breaking"), run_gibbs, {}),
    "sticks on animals, wide": (process("animals"), run_gibbs, {"wide": True}),
    "process beside a second trait": (process_beside_a_second_trait(), run_gibbs, {}),
    "apart with permanent effects": (apart_with_permanent_effects(), run_gibbs, {}),
    "maternal, wide": (maternal_model(), run_gibbs, {"wide": True}),
    "student-t with missing traits": (student_two_traits(), run_gibbs, {}),
}
QUICK = {"maternal, classic"}


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.thorough) for name in CASES],
)
def test_kernel_keeps_the_joint_distribution(name):
    case, kernel, options = CASES[name]
    with jax.enable_x64(True):
        score, statistic = worst_departure(case, kernel, **options)
    assert score < 4, statistic


@pytest.mark.thorough
def test_one_wrong_degree_of_freedom_is_found():
    config, draw = process(related=False)
    config["priors"]["residual"] = {"family": "inverse_wishart", "df": 9, "scale": 8}
    with jax.enable_x64(True):
        assert worst_departure((config, draw), run_gibbs)[0] > 4
