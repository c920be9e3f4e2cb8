"""Joint-distribution tests of each family, and of each move that comes with them. See joint.py.

The fixed effects get a prior with a standard deviation of 1, and the thresholds a bound, so that
both can be drawn. A factor of six levels counts as large.
"""

from dataclasses import replace

import jax
import numpy as np
import pytest
from joint import (
    PEDIGREE,
    RECORDS,
    N,
    fitted,
    half_t,
    inverse_wishart,
    largest_change,
    run_gibbs,
    simulate,
    statistics,
)
from scipy import special, stats

import pedigibbs
from pedigibbs import gibbs
from pedigibbs.modelling.components.families.binomial import Binomial
from pedigibbs.modelling.components.families.gaussian import Censored
from pedigibbs.modelling.components.families.negative_binomial import NegativeBinomial
from pedigibbs.modelling.components.families.poisson import Poisson
from pedigibbs.modelling.components.families.threshold import Ordinal
from pedigibbs.modelling.components.families.zeros import ExcessZeros, HurdlePoisson
from pedigibbs.modelling.effects import fixed_priors
from pedigibbs.sampling.gibbs.latent.paths import LatentPaths

ROWS = np.arange(len(RECORDS))
DATA = RECORDS.assign(
    alive=ROWS % 2,
    sick=np.where(ROWS % 5 == 1, np.nan, ROWS // 2 % 2),
    score=ROWS % 4,
    once=np.where(RECORDS["animal"].duplicated(), np.nan, ROWS % 4),
    eggs=ROWS % 3,
    brood=np.where(RECORDS["animal"].duplicated(), np.nan, ROWS % 3),
    flock=ROWS * 3 // 2 % 6,
    single=1,
    trials=2 + 2 * (ROWS % 4),
    side=np.array(["", "right", "left"])[ROWS % 3],
)
LIMIT = 2.0
ONES = np.ones((N, 1, 1))
WISHART = {"family": "inverse_wishart", "df": 7}


def new_records(family, rng, latent, parameters, zero_part=None):
    """A family's arrays for each replicate, from its definition."""
    if isinstance(family, Ordinal):
        return {"classes": (latent > 0) + (latent[..., None] > parameters[:, None]).sum(-1)}
    if isinstance(family, Censored):
        sides = family.sides * (family.sides * (latent - family.records) > 0)
        return {"sides": sides, "records": np.where(sides, family.records, latent)}
    if isinstance(family, Poisson):
        offsets = np.log(family.counts + 0.5) - family.guessed
        rates = np.exp(latent + offsets)
        counts = rng.poisson(rates).astype(float)
        if isinstance(family, NegativeBinomial):
            shapes = np.exp(parameters)
            counts = rng.negative_binomial(shapes, shapes / (shapes + rates)).astype(float)
        if isinstance(family, HurdlePoisson):
            counts = stats.poisson.isf(-np.expm1(-rates) * rng.random(rates.shape), rates)
        if zero_part is not None and not isinstance(family, HurdlePoisson):
            counts *= zero_part <= 0
        return {"counts": counts, "guessed": np.log(counts + 0.5) - offsets}
    successes = rng.binomial(family.trials.astype(int), special.expit(latent)).astype(float)
    return {"counts": successes, "guessed": Binomial.guess(successes, family.trials)}


def on_the_slice(rng, log_density, upper):
    """3 × 3 matrices whose last two variances are 1, by rejection from a box."""
    kept, top = np.zeros((0, 3, 3)), None
    while len(kept) < N:
        box = rng.uniform([-6, -1, -1, -1], [np.log(upper), 1, 1, 1], (400_000, 4))
        variance, (first, second, third), one = np.exp(box[:, 0]), box[:, 1:].T, np.ones(len(box))
        entries = np.stack(
            [variance, first * variance**0.5, second * variance**0.5, third, one], axis=1
        )
        matrices = entries[:, [[0, 1, 2], [1, 4, 3], [2, 3, 4]]]
        matrices = matrices[np.linalg.det(matrices) > 1e-9]
        heights = log_density(matrices) + 2 * np.log(matrices[:, 0, 0])
        top = top or heights.max() + 0.2
        assert heights.max() <= top
        kept = np.vstack([kept, matrices[np.log(rng.random(len(matrices))) < heights - top]])
    return kept[:N]


def log_wishart_kernel(df, scale, matrices):
    traces = np.einsum("ij,nji->n", scale, np.linalg.inv(matrices))
    return -(df + len(scale) + 1) / 2 * np.linalg.slogdet(matrices)[1] - traces / 2


def binary():
    traits = {
        "alive": {
            "family": "binary",
            "fixed": ["sex"],
            "covariates": ["x"],
            "direct": "animal",
            "random": ["pen"],
        }
    }
    priors = {"genetic": {"df": 4, "scale": 1}, "random": {"pen": WISHART | {"scale": 3}}}
    return {"traits": traits, "priors": priors}, lambda rng: [
        half_t(rng, 4, [1]),
        inverse_wishart(rng, 7, [[3]]),
        ONES,
    ]


def ordinal_with_slopes_and_groups():
    trait = {
        "family": "ordinal",
        "direct": "animal",
        "maternal": "dam",
        "slopes": {"direct": ["x"]},
    }
    scale = [[3, -1, 1], [-1, 2, 0], [1, 0, 2]]
    config = {
        "traits": {"score": trait},
        "priors": {"genetic": WISHART | {"scale": scale}},
        "genetic_groups": {"by": "line", "random": True},
    }
    return config, lambda rng: [inverse_wishart(rng, 7, scale), ONES]


def ordinal_with_one_record_each():
    """Here the liabilities are also stretched."""
    scale = [[3, 1], [1, 2]]
    traits = {
        "once": {"family": "ordinal", "fixed": ["sex"], "direct": "animal", "random": ["pen"]},
        "b": {"direct": "animal"},
    }
    priors = {
        "genetic": WISHART | {"scale": scale},
        "random": {"pen": {"df": 4, "scale": 0.5}},
        "residual": [{"groups": [["once"]]}, WISHART | {"scale": 3, "groups": [["b"]]}],
    }

    def draw(rng):
        residual = np.concatenate([ONES, inverse_wishart(rng, 7, [[3]])], axis=1) * np.eye(2)
        return [inverse_wishart(rng, 7, scale), half_t(rng, 4, [0.5]), residual]

    return {"traits": traits, "priors": priors}, draw


def poisson_with_classes():
    config = {
        "traits": {
            "eggs": {"family": "poisson", "exposure": "w", "fixed": ["sex"], "direct": "animal"}
        },
        "priors": {"genetic": WISHART | {"scale": 2}, "residual": {"df": 12, "scale": 0.7}},
        "residuals": {"classes": "sex"},
    }
    return config, lambda rng: [
        inverse_wishart(rng, 7, [[2]]),
        half_t(rng, 12, [0.7]),
        half_t(rng, 12, [0.7]),
    ]


def negative_binomial():
    trait = {"family": "negative_binomial", "exposure": "w", "fixed": ["sex"], "direct": "animal"}
    config = {"traits": {"eggs": trait}, "priors": {"genetic": WISHART | {"scale": 2}}}
    return config, lambda rng: [inverse_wishart(rng, 7, [[2]]), 0.01 * ONES]


def binomial_with_a_bounded_ratio():
    priors = {
        "genetic": {"family": "beta_ratio", "a": 2, "b": 2, "max_ratio": 1},
        "residual": WISHART | {"scale": 9},
    }

    def draw(rng):
        residual = inverse_wishart(rng, 7, [[9]])
        return [residual * rng.beta(2, 2, (N, 1, 1)), residual]

    return {
        "traits": {"eggs": {"family": "binomial", "trials": "trials", "sire": "sire"}},
        "priors": priors,
    }, draw


def censored_beside_a_count():
    scale = [[2, 1], [1, 2]]
    traits = {
        "a": {"censoring": "side", "weights": "w", "direct": "animal"},
        "eggs": {"family": "poisson", "direct": "animal"},
    }
    priors = dict.fromkeys(("genetic", "residual"), WISHART | {"df": 9, "scale": scale})
    return {"traits": traits, "priors": priors}, lambda rng: [
        inverse_wishart(rng, 9, scale) for _ in range(2)
    ]


def two_categorical_and_one_continuous(conjugate):
    traits = {
        "a": {"random": ["pen"]},
        "sick": {"family": "binary", "random": ["pen"]},
        "score": {"family": "ordinal"},
    }
    scale, pens = 8 * np.array([[1, 0.3, 0], [0.3, 1, -0.4], [0, -0.4, 1]]), [[3, 1], [1, 3]]
    residual = (
        WISHART | {"df": 8, "scale": scale} if conjugate else {"family": "uniform", "upper": 2}
    )

    def draw(rng):
        if conjugate:
            residuals = on_the_slice(
                rng, lambda matrices: log_wishart_kernel(8, scale, matrices), 100
            )
        else:
            residuals = on_the_slice(rng, lambda matrices: np.zeros(len(matrices)), 2)
        return [inverse_wishart(rng, 7, pens), residuals]

    return {
        "traits": traits,
        "priors": {"random": {"pen": WISHART | {"scale": pens}}, "residual": residual},
    }, draw


def binary_process_with_student_t():
    base = {"family": "scaled_inverse_chi_square", "df": 5, "value": 1}
    process = {
        "family": "dirichlet_process",
        "precision_shape": 3,
        "precision_rate": 1,
        "base": base,
    }
    config = {
        "traits": {"alive": {"family": "binary", "random": ["dam"]}},
        "priors": {"random": {"dam": process}},
        "residuals": {"distribution": "student_t", "df": 4},
    }
    return config, lambda rng: [5 / rng.chisquare(5, (N, 1, 1)), ONES]


def with_a_first_variance_of_one(free):
    """Given the first variance, the regression on it and what that leaves keep their law."""
    slopes = free[:, 1, 0] / free[:, 0, 0]
    left = free[:, 1, 1] - slopes * free[:, 1, 0]
    return np.transpose([[np.ones(N), slopes], [slopes, left + slopes**2]], (2, 0, 1))


def learned_spread(beside_a_count=False):
    """Thresholds, a large factor, three terms, and a second trait that covaries in each."""
    effects = {"direct": "animal", "random": ["pen"]}
    traits = {
        "score": {"family": "ordinal", "fixed": ["flock", "sex"], "covariates": ["x"], **effects},
        "b": {"family": "poisson", "column": "eggs", **effects} if beside_a_count else effects,
    }
    traits["score"] |= {"maternal": "dam", "random": ["pen", "foster"]}
    genetic, pens = np.array([[3, 1, -1], [1, 2, 0], [-1, 0, 2]]), np.array([[3, 1], [1, 2]])
    priors = {
        "genetic": WISHART | {"scale": genetic},
        "random": {"pen": WISHART | {"scale": pens}, "foster": {"df": 4, "scale": 0.5}},
        "residual": WISHART | {"scale": pens},
    }

    def draw(rng):
        residual = with_a_first_variance_of_one(inverse_wishart(rng, 7, pens))
        terms = (
            inverse_wishart(rng, 7, genetic),
            inverse_wishart(rng, 7, pens),
            half_t(rng, 4, [0.5]),
        )
        return [*terms, residual]

    return {"traits": traits, "priors": priors}, draw


def one_trial_in_flocks():
    trait = {"family": "binomial", "trials": "single", "fixed": ["flock"], "direct": "animal"}
    priors = {"genetic": {"df": 4, "scale": 1}, "residual": WISHART | {"scale": 5}}
    config = {"traits": {"alive": trait}, "priors": priors}
    return config, lambda rng: [half_t(rng, 4, [1]), inverse_wishart(rng, 7, [[5]])]


def with_zero_part(family):
    """It has terms of its own, and covaries genetically with the count and a second trait."""
    zero = {"covariates": ["x"], "direct": "animal", "random": ["pen"]}
    count = {"family": family, "exposure": "w", "fixed": ["sex"], "direct": "animal", "zero": zero}
    genetic, pair = np.array([[3, 1, -1], [1, 2, 0], [-1, 0, 2]]), np.array([[2, 1], [1, 2]])
    priors = {
        "genetic": WISHART | {"scale": genetic},
        "random": {"pen": {"df": 4, "scale": 0.5}},
        "residual": WISHART | {"scale": pair},
    }

    def draw(rng):
        residual = np.tile(np.eye(3), (N, 1, 1))
        residual[:, ::2, ::2] = inverse_wishart(rng, 7, pair)
        return [inverse_wishart(rng, 7, genetic), half_t(rng, 4, [0.5]), residual]

    return {"traits": {"eggs": count, "b": {"direct": "animal"}}, "priors": priors}, draw


def one_count_each(family):
    """The count and its zero part covary genetically, and the zero part has a maternal effect."""
    zero = {"covariates": ["x"], "direct": "animal", "maternal": "dam"}
    count = {"family": family, "fixed": ["sex"], "direct": "animal", "random": ["pen"]}
    genetic = np.array([[3, 1, -1], [1, 2, 0], [-1, 0, 2]])
    priors = {
        "genetic": WISHART | {"scale": genetic},
        "random": {"pen": {"df": 4, "scale": 0.5}},
        "residual": [{"groups": [["brood"]], "df": 12, "scale": 0.7}],
    }

    def draw(rng):
        residual = np.concatenate([half_t(rng, 12, [0.7]), ONES], axis=1) * np.eye(2)
        return [inverse_wishart(rng, 7, genetic), half_t(rng, 4, [0.5]), residual]

    return {"traits": {"brood": count | {"zero": zero}}, "priors": priors}, draw


def one_count_each_beside_a_score():
    """Thresholds and a learned spread move too, and the residuals covary."""
    traits = {
        "score": {"family": "ordinal", "fixed": ["flock"], "direct": "animal"},
        "brood": {"family": "poisson", "exposure": "w", "direct": "animal"},
    }
    scale = np.array([[3, 1], [1, 2]])
    priors = dict.fromkeys(("genetic", "residual"), WISHART | {"scale": scale})
    return {"traits": traits, "priors": priors}, lambda rng: [
        inverse_wishart(rng, 7, scale),
        with_a_first_variance_of_one(inverse_wishart(rng, 7, scale)),
    ]


def in_residual_units(case):
    config, draw = case
    return config | {"priors": config["priors"] | {"fixed_effects": {"units": "residual"}}}, draw


def unit_of(problem, trait, covariances):
    """σ, from the reported phenotypic variance, or 1 where the prior is not in its units."""
    name, family = problem.layout.traits[trait], problem.model.families[trait]
    one_trial = isinstance(family, Binomial) and family.trials.max() == 1
    if problem.config.priors.fixed_effects.units == "residual" or not (
        family.categorical or one_trial
    ):
        return np.ones((N, 1))
    variance = problem.parameters(covariances)[f"var(phenotypic.{name})"]
    return np.sqrt(variance + one_trial * np.pi**2 / 3)[:, None]


def with_fixed_effects(problem, draws, rng):
    """Draws of fixed effects, their spreads and the thresholds, as docs/priors.md states them."""
    model, fixed, unknowns = problem.model, list(draws.effects.fixed), dict(draws.unknowns)
    for trait in model.latent_traits:
        design, unit = model.fixed[trait], unit_of(problem, trait, draws.covariances)
        fixed[trait] = unit * rng.normal(size=(N, len(design.free))) * design.free
        for factor in design.learned_factors:
            spread = unit / 2 * np.sqrt(4 / rng.chisquare(4, (N, 1)))
            levels, patterns = len(factor.columns), factor.patterns[1:]
            values = spread * rng.normal(size=(N, levels))
            values += unit * np.sqrt(levels) * rng.normal(size=(N, len(patterns))) @ patterns
            fixed[trait][:, factor.columns] = values - values[:, :1]
            unknowns[f"fixed/{trait}"] = spread
        count = len(model.families[trait].first_parameters())
        unknowns[f"family/{trait}"] = {
            "parameters": unit * np.sort(rng.uniform(0, LIMIT, (N, count)))
        }
        if isinstance(model.families[trait], NegativeBinomial):
            variation = stats.truncnorm(np.exp(-6), np.inf).rvs((N, 1), rng)
            unknowns[f"family/{trait}"] = {"parameters": -2 * np.log(variation)}
    return replace(draws, effects=replace(draws.effects, fixed=tuple(fixed)), unknowns=unknowns)


def with_narrow_priors(problem, precision):
    model = problem.model
    designs = [
        replace(
            design, prior=design.prior and replace(design.prior, precision=np.float64(precision))
        )
        for design in model.fixed
    ]
    families = [
        replace(one, limit=np.float64(LIMIT)) if one.categorical else one for one in model.families
    ]
    return replace(problem, model=replace(model, fixed=tuple(designs), families=tuple(families)))


def worst_departure(case, interweave=True, precision=1.0):
    """`precision` is that of the prior that the kernel is told of."""
    (config, draw), rng = case, np.random.default_rng(1)
    problem = with_narrow_priors(
        pedigibbs.build(config, records=DATA, pedigree=PEDIGREE), precision
    )
    model = problem.model
    draws, residuals = simulate(problem, draw, rng)
    draws = with_fixed_effects(problem, draws, rng)
    values = (fitted(problem, draws.effects) + residuals) * model.observed
    data = [{} for _ in model.families]
    for trait in model.latent_traits:
        own = draws.unknowns[f"family/{trait}"]
        own["values"] = values[:, trait]
        family = model.families[trait]
        zero_part = values[:, trait + 1] if trait + 1 in model.seconds else None
        data[trait] = new_records(family, rng, own["values"], own["parameters"], zero_part)
        if isinstance(family, ExcessZeros):
            data[trait] = {"classes": 1 * (data[trait - 1]["counts"] == 0)}

    def all_statistics(draws):
        latent = values.copy()
        for trait in model.latent_traits:
            latent[:, trait] = draws.unknowns[f"family/{trait}"]["values"]
        found = statistics(problem, draws, latent)
        for trait in model.latent_traits:
            record = np.tanh(next(iter(data[trait].values()))) * model.observed[trait] - 0.4
            unit = unit_of(problem, trait, draws.covariances)
            found[f"latent {trait}"] = (np.tanh(latent[:, trait]) * record).mean(-1)
            found[f"fit {trait}"] = (
                np.tanh(fitted(problem, draws.effects)[:, trait]) * record
            ).mean(-1)
            found[f"fixed {trait}"] = ((draws.effects.fixed[trait] / unit) ** 2).sum(-1)
            for index, own in enumerate((draws.unknowns[f"family/{trait}"]["parameters"] / unit).T):
                found |= {
                    f"threshold {trait}.{index}": own,
                    f"threshold {trait}.{index} squared": own**2,
                }
            if (spreads := draws.unknowns.get(f"fixed/{trait}")) is not None:
                found[f"spread {trait}"] = np.log(spreads / unit)[:, 0]
        return found

    with jax.enable_x64(True):
        after = run_gibbs(problem, draws, values, interweave, families=data)
    return largest_change(all_statistics(draws), all_statistics(after))


@pytest.fixture(autouse=True)
def six_levels_are_many(monkeypatch):
    monkeypatch.setattr(fixed_priors, "FEWEST_LEARNED_LEVELS", 6)
    monkeypatch.setattr(fixed_priors, "_LEVELS_A_PATTERN", 6)


CASES = {
    "binary": (binary(), True),
    "binary in residual units": (in_residual_units(binary()), True),
    "learned spread": (learned_spread(), True),
    "learned spread beside a count, classic": (learned_spread(beside_a_count=True), False),
    "one trial in flocks": (one_trial_in_flocks(), True),
    "ordinal with slopes and groups": (ordinal_with_slopes_and_groups(), True),
    "ordinal with one record each": (ordinal_with_one_record_each(), True),
    "negative binomial": (negative_binomial(), True),
    "poisson with classes": (poisson_with_classes(), True),
    "binomial with a bounded ratio": (binomial_with_a_bounded_ratio(), True),
    "censored beside a count": (censored_beside_a_count(), True),
    "two categorical and one continuous": (
        two_categorical_and_one_continuous(conjugate=True),
        True,
    ),
    "the same, uniform and classic": (two_categorical_and_one_continuous(conjugate=False), False),
    "hurdle": (with_zero_part("hurdle_poisson"), True),
    "zero-inflated": (with_zero_part("zero_inflated_poisson"), True),
    "binary process with student-t": (binary_process_with_student_t(), True),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_families_keep_the_joint_distribution(name):
    score, statistic = worst_departure(*CASES[name])
    assert score < 4, statistic


PATHS = {
    "hurdle": one_count_each("hurdle_poisson"),
    "zero-inflated": one_count_each("zero_inflated_poisson"),
    "beside a score": one_count_each_beside_a_score(),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", PATHS)
def test_paths_of_whitened_effects_keep_the_joint_distribution(name):
    model = pedigibbs.build(PATHS[name][0], records=DATA, pedigree=PEDIGREE).model
    assert sum(isinstance(own, LatentPaths) for own in gibbs.prepare(model).updates) == 2
    score, statistic = worst_departure(PATHS[name])
    assert score < 4, statistic


@pytest.mark.thorough
def test_a_wrong_prior_on_the_fixed_effects_is_found():
    assert worst_departure(binomial_with_a_bounded_ratio(), precision=1.3)[0] > 4
