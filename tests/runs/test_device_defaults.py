"""What a GPU or a TPU gets with no key set. The devices here are stand-ins with their names."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from herds import TWO_TRAITS, herd

import pedigibbs
from pedigibbs.answering.sweeps.placement import Devices, place_workers
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.sampling.runs import resources
from pedigibbs.sampling.runs.choice import choose_kernel

RECORDS, PEDIGREE = herd()
A100, RTX, V5E = ("gpu", "NVIDIA A100-SXM4"), ("gpu", "NVIDIA RTX 4090"), ("tpu", "TPU v5 lite")


@pytest.fixture
def on(monkeypatch):
    real = jax.local_devices

    def build(device, tables=None, **sampler):
        platform, kind = device
        stand_in = SimpleNamespace(
            platform=platform, device_kind=kind, core_count=100, memory_stats=dict
        )
        monkeypatch.setattr(jax, "local_devices", lambda **how: real(**how) if how else [stand_in])
        config = {"traits": TWO_TRAITS, "sampler": sampler} | (tables or {})
        return pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE)

    return build


@pytest.mark.parametrize(
    ("device", "precision"), [(A100, "float64"), (RTX, "float32"), (V5E, "float32")]
)
def test_precision_chains_and_plan_suit_the_device(on, device, precision):
    problem = on(device)
    settings = problem.config.sampler
    assert (settings.precision, settings.chains) == (precision, 64)
    assert resources.processor(settings).wide
    assert precision == "float64" or choose_kernel(problem).kernel.name == "gibbs"


def test_what_the_config_says_is_kept_and_what_will_crawl_gets_a_warning(on, caplog):
    settings = on(V5E, precision="float64", chains=4, plan="cpu").config.sampler
    assert (settings.precision, settings.chains) == ("float64", 4)
    assert not resources.processor(settings).wide
    assert "many times slower in float64" in caplog.text and "many small steps" in caplog.text

    urn = {"family": "dirichlet_process", "method": "urn"}
    on(A100, {"traits": {"a": {"sire": "sire"}}, "priors": {"genetic": urn}})
    assert "slow on an accelerator" in caplog.text


@pytest.mark.parametrize(
    ("shareable", "replicates", "shares"),
    [(True, 1000, ["0.188"] * 4), (True, 150, [None]), (False, 1000, [None])],
)
def test_several_workers_feed_a_gpu_with_many_replicates(
    shareable, replicates, shares, monkeypatch
):
    monkeypatch.setenv("PEDIGIBBS_CORES", "16")
    places = place_workers(Executor(), Devices("gpu", 1, shareable), replicates)
    assert [place.environment.get("XLA_PYTHON_CLIENT_MEM_FRACTION") for place in places] == shares


def test_a_sweep_has_one_worker_for_each_device(monkeypatch, caplog):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5")
    places = place_workers(Executor(), Devices("gpu", 2))
    assert [place.environment["CUDA_VISIBLE_DEVICES"] for place in places] == ["2", "5"]
    assert [place.cpus for place in place_workers(Executor(), Devices("gpu", 1))] == [2]
    assert len(place_workers(Executor(workers=8), Devices("tpu", 4))) == 4
    assert "none can share a TPU" in caplog.text


@pytest.mark.parametrize(("sampler", "thin"), [({}, 4), ({"thin": 1}, 1), ({"draws": 50}, 1)])
def test_hundreds_of_covariances_are_thinned_unless_the_config_says(sampler, thin):
    rows = np.arange(250)
    records = pd.DataFrame({"site": rows % 25, "line": rows // 25, "y": np.sin(rows)})
    config = {
        "traits": {"y": {"by": "site", "random": ["line"]}},
        "priors": {"random": {"line": {"family": "factor_analytic", "factors": 1}}},
    }
    assert (
        pedigibbs.build(config | {"sampler": sampler}, records=records).config.sampler.thin == thin
    )
