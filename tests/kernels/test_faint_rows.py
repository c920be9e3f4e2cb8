"""The proposal that frees a variance from near zero. The maternal joint tests hold it exact."""

import numpy as np
import pytest
from herds import herd

import pedigibbs


@pytest.mark.thorough
def test_every_chain_leaves_a_variance_near_zero_within_a_hundred_rounds():
    records, _ = herd()
    traits = {trait: {"random": ["pen"]} for trait in ("a", "b")}
    start = {"random": {"pen": [[1e-14, 0], [0, 0.1]]}}
    sampler = {"kernel": "gibbs", "chains": 8, "warmup": 100, "draws": 20, "start": start}
    run = pedigibbs.fit({"traits": traits, "sampler": sampler}, records=records)
    assert np.median(run.draws["var(pen.a)"], axis=1).min() > 1e-3
