"""The genetic term is found by what it is, wherever it stands among the terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from herds import herd

import pedigibbs
from pedigibbs.answering.results.solving import solve_problem
from pedigibbs.modelling import assembly
from pedigibbs.modelling.hiding import hide
from pedigibbs.sampling.runs.snapshots import Snapshots, empty_sums

RECORDS, PEDIGREE = herd(founders=12, young=48)
PEDIGREE["line"] = np.array(list("ABC"))[PEDIGREE["animal"] % 3]
CONFIG = {
    "traits": {"a": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]}},
    "genetic_groups": {"by": ["line"]},
    "priors": {"genetic": {"family": "fixed", "value": 3.0}},
}


def both_orders(monkeypatch, config=CONFIG):
    """A problem as it is built, and the same one with its terms and layout reversed."""
    usual = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE)
    build_terms = assembly.build_terms
    monkeypatch.setattr(assembly, "build_terms", lambda *given: build_terms(*given)[::-1])
    turned = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE)
    assert (usual.layout.genetic, turned.layout.genetic) == (0, 1)
    return usual, turned


def test_breeding_values_and_reliabilities_are_the_same_in_any_order(monkeypatch):
    usual, turned = both_orders(monkeypatch)
    expected, found = (solve_problem(problem, reml=False) for problem in (usual, turned))
    pd.testing.assert_frame_equal(found.breeding_values, expected.breeding_values, atol=1e-7)


def test_snapshots_and_folds_take_the_genetic_term_in_any_order(monkeypatch):
    usual, turned = both_orders(monkeypatch)
    flat = np.random.default_rng(0).normal(size=usual.model.size)
    effects = usual.model.effects_from(flat)
    turned_flat = replace(effects, random=effects.random[::-1]).flat()
    moments = []
    for problem, draw in ((usual, flat), (turned, turned_flat)):
        sums = empty_sums(problem, batches=1)
        covariances = tuple(matrix[None, None] for matrix in problem.neutral)
        Snapshots(problem).read(draw[None, None], covariances, sums)
        moments.append(sums["genetic_moments"])
    np.testing.assert_allclose(*moments)

    hidden = np.arange(len(usual.model.pattern)) % 5 == 0
    expected, found = (hide(problem, hidden, "some").problem for problem in (usual, turned))
    np.testing.assert_array_equal(found.genetic.free, expected.genetic.free)


def test_a_contrast_of_groups_is_judged_in_any_order(monkeypatch):
    usual = pedigibbs.build(CONFIG, records=RECORDS, pedigree=PEDIGREE)
    *_, first, second = (f"genetic_group.a[{name}]" for name in usual.records.pedigree.groups.names)
    both_orders(monkeypatch, CONFIG | {"contrasts": {"lines": {first: 1, second: -1}}})
    with pytest.raises(pedigibbs.InputError, match="not estimable"):
        config = CONFIG | {"contrasts": {"line": {second: 1}}}
        pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE)


def test_no_other_term_passes_for_a_genetic_one():
    problem = pedigibbs.build({"traits": {"a": {"random": ["pen"]}}}, records=RECORDS)
    assert not problem.layout.has_genetic
    assert problem.layout.additive_rows() == []
    assert problem.markers is None
    with pytest.raises(ValueError):
        _ = problem.genetic
    assert solve_problem(problem, reml=False).breeding_values.empty
