"""The rotated kernel's way back from directions to animals."""

import numpy as np
import pytest
from herds import herd, relationship

import pedigibbs
from pedigibbs.sampling.rotated.effects import to_levels
from pedigibbs.sampling.solvers.rotation import rotate


@pytest.mark.parametrize(("young", "error"), [(100, 1e-11), (200, 1e-5)], ids=["double", "single"])
def test_independent_directions_give_the_relationships_of_recorded_animals(x64, young, error):
    records, pedigree = herd(young=young, missing=0)
    problem = pedigibbs.build(
        {"traits": {"a": {"direct": "animal"}}}, records=records, pedigree=pedigree
    )
    rotation, ids = rotate(problem.model), np.array(list(problem.records.pedigree.ids))
    recorded = np.isin(ids, records["animal"].astype(str))
    root = np.asarray(to_levels(rotation, np.diag(rotation.genetic).astype(float)))[:, recorded]
    expected = relationship(pedigree).loc[ids[recorded], ids[recorded]]
    np.testing.assert_allclose(root.T @ root, expected, rtol=0, atol=error)
