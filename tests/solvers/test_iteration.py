"""Conjugate gradients, in NumPy and compiled, against the dense inverse."""

import numpy as np
import pytest
from herds import (
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    gene_drop,
    held,
    herd,
    relationship,
    single_step,
)

import pedigibbs
from pedigibbs.modelling.model.model import Variation

RECORDS, PEDIGREE = herd()
GENOTYPES = gene_drop(PEDIGREE, 80).iloc[5::2]


@pytest.mark.parametrize("rank", ["auto", "full"])
def test_several_sides_give_columns_of_the_inverse(rank, either_place):
    config = {
        "traits": TWO_TRAITS,
        "priors": held(TWO_TRAIT_COVARIANCES),
        "genomic": {"rank": rank},
    }
    problem = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE, genotypes=GENOTYPES)
    h = single_step(relationship(PEDIGREE), GENOTYPES)
    _, inverse = Dense(TWO_TRAITS, RECORDS, PEDIGREE, {"genetic": h}).posterior(
        TWO_TRAIT_COVARIANCES
    )
    labels = ["direct.a[12]", "maternal.b[2]", "pen.b[1]"]
    places = np.concatenate([problem.labels.find(label)[1] for label in labels])
    rows = problem.labels.readout[places].toarray()
    sides = np.vstack([rows, 0 * rows[0]])
    solutions, converged = problem.equations.solve(Variation(problem.neutral), sides)
    assert converged and not solutions[-1].any()
    np.testing.assert_allclose(rows @ solutions[:-1].T, inverse.loc[labels, labels], atol=1e-7)
    assert not problem.equations.solve(Variation(problem.neutral), sides, most=3)[1]
