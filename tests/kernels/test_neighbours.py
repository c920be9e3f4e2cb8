"""Models one step from a plain one keep its moves, and have the collapsed kernel's posterior."""

import numpy as np
import pandas as pd
import pytest

import pedigibbs
from pedigibbs import gibbs
from pedigibbs.modelling.model import model as models
from pedigibbs.sampling.gibbs.moves import regressors


def open_pollinated(mothers=30, seedlings=600, recorded_mothers=0):
    """Seedlings of unknown fathers, whose pollen is of three origins."""
    rng = np.random.default_rng(1)
    trees = np.arange(1, mothers + seedlings + 1)
    dam = np.where(trees > mothers, 1 + trees % mothers, 0)
    origin = rng.integers(3, size=len(trees))
    values = rng.normal(size=len(trees))
    values[mothers:] = values[dam[mothers:] - 1] / 2 + 0.75**0.5 * values[mothers:]
    records = pd.DataFrame({"tree": trees, "y": values + origin + rng.normal(0, 1.5, len(trees))})
    pedigree = pd.DataFrame({"animal": trees, "sire": 0, "dam": dam, "origin": origin})
    return {"records": records[mothers - recorded_mothers :], "pedigree": pedigree}


CONFIG = {"traits": {"y": {"direct": "tree"}}, "genetic_groups": {"by": "origin"}}


def moves_of(data):
    return [update.name for update in gibbs.prepare(pedigibbs.build(CONFIG, **data).model).updates]


def test_leaves_are_integrated_out_beside_fixed_groups():
    assert "parents" in moves_of(open_pollinated())


def test_many_recorded_parents_keep_the_move_without_leaves_if_rounds_are_dear(monkeypatch):
    data = open_pollinated(mothers=200, recorded_mothers=200)
    assert "parents" not in moves_of(data)
    monkeypatch.setattr(models, "_MANY_EFFECTS", 0)
    assert "parents" in moves_of(data)


@pytest.mark.thorough
def test_gibbs_agrees_with_collapsed_on_groups_recorded_parents_and_chunks_in_turn(monkeypatch):
    monkeypatch.setattr(models, "_MANY_EFFECTS", 0)
    monkeypatch.setattr(regressors, "_MOST_RECORDS_AT_ONCE", 0)
    monkeypatch.setattr(regressors, "_LEAST_CHUNK_ALONE", 0)
    data = open_pollinated(mothers=150, recorded_mothers=150)
    assert "parents" in moves_of(data)
    runs = [
        pedigibbs.fit(CONFIG | {"sampler": {"kernel": kernel, "draws": draws}}, **data)
        for kernel, draws in (("gibbs", 6000), ("collapsed", 2000))
    ]
    found, exact = (run.summary.set_index("parameter").query("sd > 0") for run in runs)
    errors = np.hypot(found["mcse_mean"], exact["mcse_mean"])
    assert ((found["mean"] - exact["mean"]).abs() < 4 * errors).all(), pd.concat([found, exact])
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.06)
    found, exact = (run.breeding_values.set_index("animal") for run in runs)
    assert ((found["mean"] - exact["mean"]).abs() < 0.1 * exact["sd"]).all()


def test_continuous_weights_keep_the_move_without_leaves_in_a_few_classes():
    data = open_pollinated()
    records = data["records"].assign(w=4 ** np.random.default_rng(2).uniform(-1, 0, 600))
    records["z"] = records["y"].sample(frac=0.8, random_state=1).sort_index() ** 2
    config = {"traits": {name: {"direct": "tree", "weights": "w"} for name in "yz"}}
    model = pedigibbs.build(config, records=records, pedigree=data["pedigree"]).model
    moves = {update.name: update for update in gibbs.prepare(model).updates}
    assert len(moves["parents"].totals.exceptions.pattern) < 20
    assert len(moves["rescale"].regressors.paths) == 1
