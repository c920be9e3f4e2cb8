"""Accelerators by lowering, several devices and hosts by running, and padding by its invariants."""

import os
import socket
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from herds import (
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    assert_close_in_errors,
    gene_drop,
    held,
    herd,
    sire_records,
)

import pedigibbs
from pedigibbs import gibbs
from pedigibbs.numerics.trees import cast, stack
from pedigibbs.sampling.runs.chains import Span, advance
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.solvers.marginal import log_likelihood, marginalise
from pedigibbs.sampling.solvers.ordering import order_equations

RECORDS, PEDIGREE = herd()
BOUNDED = {"a": {"sire": "sire", "random": ["pen"]}}
RATIO = {"family": "beta_ratio", "a": 1, "b": 2, "max_ratio": 1}
LOWERED = {
    "gibbs": {
        "traits": TWO_TRAITS,
        "priors": {"residual": {"family": "uniform", "upper": 50}},
        "sampler": {"kernel": "gibbs"},
    },
    "process": {
        "traits": BOUNDED,
        "priors": {"genetic": {"family": "dirichlet_process"}, "random": {"pen": RATIO}},
        "residuals": {"distribution": "student_t"},
    },
    "collapsed": {"traits": TWO_TRAITS, "sampler": {"kernel": "collapsed"}},
    "rotated": {
        "traits": {name: {"direct": "animal"} for name in "ab"},
        "sampler": {"kernel": "rotated"},
    },
    "families": {
        "traits": {
            "pen": {"family": "ordinal", "direct": "animal"},
            "sex": {"family": "binary"},
            "dam": {"family": "poisson", "direct": "animal"},
        },
        "data": {"genotypes": gene_drop(PEDIGREE, 50)[10:]},
    },
    "nuts": {"traits": BOUNDED, "priors": {"genetic": RATIO}, "sampler": {"kernel": "collapsed"}},
}


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        ("gibbs", "float32"),
        ("gibbs", "float64"),
        ("process", "float32"),
        ("collapsed", "float64"),
        ("nuts", "float64"),
        ("rotated", "float64"),
        ("families", "float32"),
    ],
)
@pytest.mark.thorough
def test_every_kernel_lowers_for_cuda_and_tpu(name, precision):
    problem = pedigibbs.build(
        LOWERED[name],
        records=RECORDS,
        pedigree=PEDIGREE,
        set={"sampler.precision": precision, "sampler.plan": "accelerator"},
    )
    engine = Engine(problem, choose_kernel(problem))
    plan = replace(engine.plan, nuts=True) if name == "nuts" else engine.plan
    arguments = (
        plan,
        engine.basis,
        engine.start(),
        np.arange(4, dtype=np.int32),
        Span.idle(engine.loop),
    )
    leaves, structure = jax.tree.flatten(arguments)
    function = jax.jit(
        lambda *leaves: jax.tree.leaves(
            advance(engine.loop, *jax.tree.unflatten(structure, leaves))
        )
    )
    for platform in ("cuda", "tpu"):
        with jax.enable_x64(precision == "float64"):
            text = jax.export.export(function, platforms=[platform])(*leaves).mlir_module()
        assert "callback" not in text and "lapack" not in text
        assert ("f64>" in text) == (precision == "float64")


@pytest.fixture(scope="module")
def sires(tmp_path_factory):
    """The words of a fit, a start for its environment, and the draws of the same fit here."""
    folder = tmp_path_factory.mktemp("devices")
    sire_records().to_csv(folder / "records.csv", index=False)
    config = folder / "model.toml"
    config.write_text(
        'data.records = "records.csv"\ntraits.y.sire = "sire"\noutput.report = false\n'
        '[sampler]\nkernel = "gibbs"\nchains = 6\ndraws = 300'
    )
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    return [sys.executable, "-m", "pedigibbs", "fit", config], environment, pedigibbs.fit(config)


def assert_same_run(folder, here):
    there = pedigibbs.load(folder)
    np.testing.assert_allclose(there.draws["h2(y)"], here.draws["h2(y)"], rtol=1e-4)
    np.testing.assert_allclose(
        there.breeding_values["mean"], here.breeding_values["mean"], atol=1e-5
    )
    return there.info["device"]


@pytest.mark.thorough
def test_chains_are_shared_between_devices(sires, tmp_path):
    words, environment, here = sires
    subprocess.run(
        [*words, "--out", tmp_path], env=environment | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
    assert assert_same_run(tmp_path, here)["count"] == 3


@pytest.mark.slow
def test_chains_are_shared_between_two_processes_over_loopback(sires, tmp_path):
    words, environment, here = sires
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = environment | {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "PEDIGIBBS_PROCESSES": "2",
    }
    processes = [
        subprocess.Popen(
            [*words, "--out", tmp_path, "--set", "sampler.distributed=true"],
            env=environment | {"PEDIGIBBS_PROCESS": str(index)},
        )
        for index in range(2)
    ]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert assert_same_run(tmp_path, here)["hosts"] == 2


def test_batches_shrink_to_the_memory_there_is():
    def batch(**settings):
        config = {
            "traits": {"y": {"sire": "sire"}},
            "sampler": {"kernel": "gibbs", "chains": 1000, "draws": 1, **settings},
        }
        problem = pedigibbs.build(config, records=sire_records())
        return Engine(problem, choose_kernel(problem)).batch

    assert batch() == 500 and batch(memory_gb=0.615) < 100


def test_a_model_that_would_exhaust_the_memory_in_compilation_is_refused_before_it():
    traits = {
        f"t{number}": {"column": "sex", "family": "binary", "direct": "animal"}
        for number in range(25)
    }
    with pytest.raises(pedigibbs.InputError, match=r"would need about 6\.1 GB, and may use 4\.0"):
        pedigibbs.check(
            {"traits": traits, "sampler": {"memory_gb": 4}}, records=RECORDS, pedigree=PEDIGREE
        )


def test_auto_falls_back_to_gibbs_when_the_factor_does_not_fit():
    records, pedigree = herd(founders=100, young=1500)

    def choice(**sampler):
        return choose_kernel(
            pedigibbs.build(
                {"traits": {"a": {"direct": "animal", "random": ["animal"]}}, "sampler": sampler},
                records=records,
                pedigree=pedigree,
            )
        )

    assert (
        choice().kernel.name == "collapsed" and choice(precision="float32").kernel.name == "gibbs"
    )
    assert (choice(memory_gb=0.603).kernel.name, choice(memory_gb=0.603).reason) == (
        "gibbs",
        "the factor would not fit",
    )
    with pytest.raises(pedigibbs.InputError, match="GB"):
        choice(kernel="collapsed", memory_gb=0.603)


@pytest.mark.thorough
def test_the_plans_for_a_cpu_and_for_an_accelerator_give_the_same_density(x64):
    records, pedigree = herd(founders=100, young=700)
    problem = pedigibbs.build({"traits": TWO_TRAITS}, records=records, pedigree=pedigree)
    plans = [
        marginalise(problem.model, order_equations(problem.equations, wide=wide))
        for wide in (False, True)
    ]
    assert 0 < len(plans[1].pattern.levels) < len(plans[0].pattern.levels)
    both = jax.jit(jax.value_and_grad(log_likelihood, argnums=1))
    for one, other in zip(
        *(jax.tree.leaves(both(plan, problem.neutral)) for plan in plans), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


REPLICATES = [herd(seed, founders, young) for seed, founders, young in ((1, 30, 150), (2, 36, 170))]
PADDED = {"traits": TWO_TRAITS, "priors": held(TWO_TRAIT_COVARIANCES)}


def test_padding_changes_no_marginal_likelihood(x64):
    problems = [
        pedigibbs.build(PADDED, records=records, pedigree=pedigree)
        for records, pedigree in REPLICATES
    ]
    padded = stack(pedigibbs.pad_alike([marginalise(problem.model) for problem in problems]))
    values = jax.jit(jax.vmap(log_likelihood))(
        cast(padded, "float64"), stack([problem.neutral for problem in problems])
    )
    for value, problem, data in zip(values, problems, REPLICATES, strict=True):
        assert value + problem.log_jacobian == pytest.approx(
            Dense(TWO_TRAITS, *data).log_likelihood(TWO_TRAIT_COVARIANCES)
        )


@pytest.mark.thorough
def test_gibbs_can_be_vmapped_over_padded_replicates(x64):
    sizes = ((25, 20), (18, 11))
    config = {"traits": {"y": {"sire": "sire"}}, "sampler": {"kernel": "gibbs", "draws": 3000}}
    data = [sire_records(seed, *size, ratio=0.3) for seed, size in enumerate(sizes)]
    problems = [pedigibbs.build(config, records=records) for records in data]
    plans = [gibbs.prepare(problem.model) for problem in problems]
    states = [
        jax.tree.map(lambda leaf: leaf[0], gibbs.start(plan, problem.neutral, 1, 0))
        for plan, problem in zip(plans, problems, strict=True)
    ]

    def chain(state, plan):
        def one(state, key):
            state = gibbs.step(key, state, plan)[0]
            return state, state.covariances

        return jax.lax.scan(one, state, jax.random.split(jax.random.key(0), 8000))[1]

    covariances = jax.jit(jax.vmap(chain))(
        *(stack(pedigibbs.pad_alike(trees)) for trees in (states, plans))
    )
    for index, (problem, records) in enumerate(zip(problems, data, strict=True)):
        named = problem.parameters([matrix[index, None, 200:] for matrix in covariances])
        alone = pedigibbs.fit(config, records=records).summary.set_index("parameter")["mean"]
        for name in ("var(sire.y)", "var(residual.y)"):
            # The unpadded run has an error of its own, a little under the padded one's.
            assert_close_in_errors(named[name], alone[name], limit=4 * 2**0.5, name=name)
