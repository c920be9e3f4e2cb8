"""REML by simulation, against REML by a factor."""

import numpy as np
import pytest

import pedigibbs
from pedigibbs.answering.results.reml import estimates as reml

# The average information nears the observed one only where every variance is well estimated.
PROGRAMME = {
    "population": {"sires": 60, "dams": 600, "years": 6, "dam_replacement": 0.3},
    "traits": {"a": {"maternal": True, "group_sd": 1}, "b": {"missing": 0.3}},
    "covariances": {
        "genetic": [[1, 0.4, -0.2], [0.4, 1, 0], [-0.2, 0, 0.6]],
        "residual": [[1, 0.3], [0.3, 1]],
        "residual_classes": [1, 2],
    },
}


@pytest.mark.slow
def test_simulated_traces_reach_the_exact_estimates_and_errors(tmp_path, monkeypatch):
    pedigibbs.simulate(PROGRAMME, tmp_path)
    exact = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    monkeypatch.setattr(reml, "_LONGEST_FACTOR", 0)
    simulated = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    assert simulated.info["converged"] and simulated.info["simulations"] == 25
    first, second = (
        own.summary.set_index("parameter").filter(regex="^(var|cov)", axis=0)
        for own in (exact, simulated)
    )
    assert ((first["mean"] - second["mean"]).abs() < 4 * first["sd"] / 5).all()
    assert np.allclose(first["sd"], second["sd"], rtol=0.2)
