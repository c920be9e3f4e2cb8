"""Round shapes change no chain, and a changed model has them too.

Random numbers depend on the shapes of their arrays. Here they are all one constant, so a padded
chain must go exactly where a plain one does.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import test_joint_distribution as gaussian
import test_joint_families as families
import test_joint_structures as structures
from herds import gene_drop, herd
from jax.extend.random import define_prng_impl
from joint import compiled

import pedigibbs
from pedigibbs.numerics.trees import unpadded
from pedigibbs.sampling.runs import choice
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.engine import Engine

SIDES = "", "right", "left"
CONSTANT = define_prng_impl(
    key_shape=(1,),
    seed=lambda seed: jnp.zeros(1, jnp.uint32),
    split=lambda key, shape: jnp.zeros((*shape, 1), jnp.uint32),
    random_bits=lambda key, width, shape: jnp.full(shape, 2**width // 5 * 2, f"uint{width}"),
    fold_in=lambda key, data: key,
)


def larger_study():
    """The columns of the joint-distribution tests, for enough animals that sizes are rounded."""
    records, pedigree = herd(founders=36, young=231)
    rows, is_repeat = np.arange(len(records)), records["animal"].duplicated()
    records[["a", "b"]] = (records[["a", "b"]] - [50, 5]) / [3, 0.5]
    x = (records["age"] - 28) / 6
    records = records.assign(x=x, w=0.5 + rows % 4, pen=rows % 53, flock=rows * 3 // 2 % 59)
    records = records.assign(alive=rows % 2, sick=np.where(rows % 5 == 1, np.nan, rows // 2 % 2))
    records = records.assign(score=rows % 4, once=np.where(is_repeat, np.nan, rows % 4), single=1)
    records = records.assign(eggs=rows % 3, brood=np.where(is_repeat, np.nan, rows % 3))
    records = records.assign(trials=2 + 2 * (rows % 4), side=np.take(SIDES, rows % 3))
    records = records.assign(row=rows % 20, column=rows // 20, variety=rows // 3, e=np.cos(rows))
    records = records.assign(c=records["a"] * x, d=(x + records["b"]).mask(rows % 3 == 0))
    records = records.assign(short=x.mask(rows % 20 > 16), narrow=x.mask(rows > 179))
    records = records.assign(**{f"at_{site}": x.where(site == rows % 3) for site in range(3)})
    return records, pedigree.assign(line=pedigree["animal"] % 3, origin=pedigree["animal"] % 19)


RECORDS, PEDIGREE = larger_study()


def engine(config, kernel="gibbs", records=RECORDS, **options):
    config = config | {"sampler": {"kernel": kernel, "chains": 1}}
    if "genotypes" in config.get("data", {}):
        config["data"] = {"genotypes": gene_drop(PEDIGREE, 60).iloc[::4]}
    problem = pedigibbs.build(config, records=records, pedigree=PEDIGREE)
    return Engine(problem, choose_kernel(problem), **options)


def after_two_rounds(engine):
    def rounds(state, plan):
        def one(_, state):
            return engine.kernel.step(jax.random.key(0, impl=CONSTANT), state, plan)[0]

        return jax.lax.fori_loop(0, 2, one, state)

    start = jax.tree.map(lambda leaf: leaf[0], engine.start())
    with jax.enable_x64(True):
        end = jax.device_get(compiled(rounds, start, engine.plan)(start, engine.plan))
    return end.covariances, end.effects


NOT_COMPARED = "collapsed nuts classic wide process urn sticks field batch marker"
"""Words in the names of other kernels' cases, and of the models that keep their shapes."""
TERMS = {"direct": "animal", "random": ["pen"]}
FLOCKS = {"fixed": ["flock"], "covariates": ["x"]}
STATED = {f"flock.a[{level}]": {"sd": 0.5} for level in range(1, 40)}
MANY = {
    "thresholds": {"traits": {"row": {"family": "ordinal", "direct": "animal"}}},
    "groups": {"traits": {"a": TERMS}, "genetic_groups": {"by": "origin"}},
    "residual classes": {"traits": {"a": TERMS}, "residuals": {"classes": "row"}},
    "stated priors": {"traits": {"a": TERMS | FLOCKS}, "priors": {"effects": STATED}},
    "learned levels": {"traits": {"sick": {"family": "binary", "fixed": ["flock", "pen"]}}},
    "degrees of freedom": {"traits": {"a": TERMS}, "residuals": {"distribution": "student_t"}},
}
CASES = {
    **{f"many {name}": (config, "gibbs") for name, config in MANY.items()},
    "dispersion": ({"traits": {"a": TERMS | {"dispersion": TERMS | {"fixed": ["sex"]}}}}, "gibbs"),
    **{
        name: (case[0], "rotated" if "rotated" in name else "gibbs")
        for name, (case, *_) in (gaussian.CASES | structures.CASES | families.CASES).items()
        if not any(word in name for word in NOT_COMPARED.split())
    },
    "few animals recorded": (gaussian.recorded_only(120)[0], "gibbs"),
    **{f"paths, {name}": (config, "gibbs") for name, (config, _) in families.PATHS.items()},
}
IN_CI = {"learned spread", "fixed groups, gibbs", "two traits, rotated"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.thorough if name in IN_CI else pytest.mark.slow)
        for name in CASES
    ],
)
def test_a_rounded_chain_goes_where_a_plain_one_does(name):
    rounded, plain = engine(*CASES[name]), engine(*CASES[name], padding={})
    assert rounded.plan.model.size > plain.plan.model.size
    found, wanted = after_two_rounds(rounded), after_two_rounds(plain)
    for one, other in zip(*map(jax.tree.leaves, (unpadded(found, wanted), wanted)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*sorted(IN_CI), "dispersion", "paths, hurdle", "binary"])
def test_so_does_one_that_is_planned_for_an_accelerator(name, monkeypatch):
    monkeypatch.setattr("pedigibbs.sampling.rounding._MOST_VALUES", np.inf)
    usual = choice.processor
    monkeypatch.setattr(choice, "processor", lambda settings: replace(usual(settings), wide=True))
    test_a_rounded_chain_goes_where_a_plain_one_does(name)


@pytest.mark.parametrize(("kernel", "family"), [("gibbs", "poisson"), ("rotated", "gaussian")])
def test_a_covariate_or_a_few_records_fewer_need_no_other_program(kernel, family):
    trait = {"family": family, "fixed": ["sex"], "direct": "animal"}
    first = engine({"traits": {"eggs": trait}}, kernel).program()
    assert engine({"traits": {"eggs": trait | {"covariates": ["x"]}}}, kernel).program() == first
    assert engine({"traits": {"eggs": trait}}, kernel, RECORDS[:-2]).program() == first
