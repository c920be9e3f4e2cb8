"""The Hamiltonian paths for counts in a sparse pedigree. Their joint test is with the families'."""

import numpy as np
import pandas as pd
import pytest
from herds import herd, relationship

import pedigibbs
from pedigibbs import gibbs
from pedigibbs.answering.results.collect import collect
from pedigibbs.answering.sweeps.padding import with_margin
from pedigibbs.sampling.gibbs.latent import whitened
from pedigibbs.sampling.gibbs.latent.paths import LatentPaths
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.together import fit_together

COUNT = {"family": "poisson", "direct": "animal"}
HURDLE = {"young": {"family": "hurdle_poisson", "fixed": ["sex"], "direct": "animal"}}


def built(traits, groups=False, **sampler):
    simulated = pedigibbs.simulate(
        {
            "population": {"sires": 15, "dams": 150, "years": 3},
            "traits": {"young": {"family": "hurdle_poisson", "mean": 1, "zero": {"mean": 0}}},
            "covariances": {"genetic": [[0.15, -0.1], [-0.1, 0.4]], "residual": 0.2},
        }
    )
    records = simulated.records.assign(alive=1 * (simulated.records["young"] > 0))
    config = {"traits": traits, "sampler": sampler}
    pedigree = simulated.pedigree
    if groups:
        pedigree = pedigree.assign(origin=np.arange(len(pedigree)) % 3)
        config["genetic_groups"] = {"by": "origin"}
    return pedigibbs.build(config, records=records, pedigree=pedigree)


def paths_of(problem):
    return sum(isinstance(own, LatentPaths) for own in gibbs.prepare(problem.model).updates)


def test_the_list_of_ancestors_is_a_root_of_the_relationships():
    records, pedigree = herd()
    config = {"traits": {"a": {"direct": "animal"}}}
    problem = pedigibbs.build(config, records=records, pedigree=pedigree)
    whitener, root = whitened.Whitening.of(problem.model.terms[0])
    ids = problem.records.pedigree.ids
    assert np.allclose((root @ root.T).toarray(), relationship(pedigree).loc[ids, ids])
    assert np.allclose((whitener @ root).toarray(), np.eye(len(ids)))


@pytest.mark.parametrize(
    ("traits", "count"),
    [
        ({"young": COUNT}, 1),
        (HURDLE, 2),
        ({"young": {"family": "poisson", "sire": "sire"}}, 0),
        ({"alive": {"family": "binary", "direct": "animal"}}, 0),
        ({"young": COUNT, "alive": {"direct": "animal"}}, 0),
        ({"young": COUNT, "alive": {"family": "binary"}}, 0),
    ],
)
def test_paths_are_taken_only_where_every_trait_gains(traits, count):
    assert paths_of(built(traits)) == count


def summary(problem, **options):
    (fit,) = fit_together([problem], **options)
    run = collect(*fit.result(), {"config": problem.config.plain()}, None)
    return run.summary.set_index("parameter").query("sd > 0")


@pytest.mark.slow
def test_with_fixed_groups_paths_agree_with_the_step_that_holds_effects(monkeypatch):
    problem = built({"young": COUNT}, groups=True, draws=3000)
    assert paths_of(problem)
    found = summary(problem)
    monkeypatch.setattr(whitened, "_MOST_ANCESTORS", 1)
    assert not paths_of(problem)
    held = summary(built({"young": COUNT}, groups=True, draws=20_000))
    errors = np.hypot(found["mcse_mean"], held["mcse_mean"])
    assert ((found["mean"] - held["mean"]).abs() < 4 * errors).all(), pd.concat([found, held])


@pytest.mark.slow
def test_padded_and_in_single_precision_paths_agree_with_the_step_that_holds_effects(monkeypatch):
    problem = built(HURDLE, draws=1500)
    padding = with_margin([Engine(problem, choose_kernel(problem)).shapes()])
    padded = summary(problem, padding=padding)
    single = summary(built(HURDLE, draws=1500, precision="float32"))
    monkeypatch.setattr(whitened, "_MOST_ANCESTORS", 1)
    assert not paths_of(problem)
    held = summary(built(HURDLE, draws=15_000))
    for found in (padded, single):
        errors = np.hypot(found["mcse_mean"], held["mcse_mean"])
        assert ((found["mean"] - held["mean"]).abs() < 4 * errors).all(), pd.concat([found, held])
        # A round costs three times as much, and these runs are a tenth as long.
        assert found.at["h2(young)", "ess_bulk"] > 0.3 * held.at["h2(young)", "ess_bulk"]
