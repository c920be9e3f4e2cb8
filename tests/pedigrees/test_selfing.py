"""Selfed lines and doubled haploids, against pedigrees with every generation written out."""

import numpy as np
import pandas as pd
import pytest
from herds import dominance, gene_drop, herd, relationship
from hypothesis import given
from hypothesis import strategies as st

import pedigibbs
from pedigibbs.config import Data
from pedigibbs.modelling.components.relationships.dominance import Dominance
from pedigibbs.reading.pedigrees.reading import read_pedigree

SELFING = {"data.selfing": "generations"}
AS_GOOD_AS_DOUBLED = 45
COLUMNS = ["animal", "sire", "dam", "generations"]


def programme(seed, choices=(0, 0, 1, 3, "DH")):
    rng = np.random.default_rng(seed)
    rows = [(f"L{number}", "0", "0", number % 3) for number in range(4)]
    for number in range(4, 12):
        parents = [f"L{parent}" for parent in rng.integers(number, size=2)]
        rows.append((f"L{number}", *parents, choices[rng.integers(len(choices))]))
    return pd.DataFrame(rows, columns=COLUMNS)


def written_out(lines):
    rows = []
    for line, sire, dam, generations in lines.itertuples(index=False):
        for left in range(AS_GOOD_AS_DOUBLED if generations == "DH" else generations, -1, -1):
            rows.append((f"{line}-{left}" if left else line, sire, dam))
            sire = dam = rows[-1][0]
    return pd.DataFrame(rows, columns=COLUMNS[:3])


@given(seed=st.integers(0, 10_000))
def test_inbreeding_and_inverse_are_those_of_the_tabular_method(seed):
    lines = programme(seed)
    found = pedigibbs.pedigree(lines.sample(frac=1, random_state=seed), set=SELFING)
    ids = found.animals["animal"]
    right = relationship(written_out(lines)).loc[ids, ids].to_numpy()
    np.testing.assert_allclose(found.animals["inbreeding"], np.diag(right) - 1, atol=1e-10)
    is_singular = np.linalg.eigvalsh(right)[0] < 1e-9
    inverted = np.linalg.inv(found.inverse.toarray())
    np.testing.assert_allclose(inverted, right, atol=5e-3 if is_singular else 1e-9)


def test_a_plant_databases_pedigree(caplog):
    rows = [
        ("F1", "P1", "P2", "biparental"),
        ("S1", "F1", "", "self"),
        ("D1", "F1", "", "doubled_haploid"),
        ("D2", "F1", "F1", "doubled_haploid"),
        ("O1", "P1", "", "open"),
    ]
    table = pd.DataFrame(rows, columns=["Accession", "Female_Parent", "Male_Parent", "Cross_Type"])
    pedigibbs.pedigree(table)
    assert 'Set data.selfing = "Cross_Type"' in caplog.text
    found = pedigibbs.pedigree(table, set={"data.selfing": "Cross_Type"}).animals
    inbreeding = found.set_index("animal")["inbreeding"]
    assert list(inbreeding[["F1", "S1", "D1", "D2", "O1"]]) == [0, 0.5, 1, 1, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", "0", "0", "F6")], "row 1: 'generations' is 'F6' for a"),
        ([("a", "0", "0", -1)], "is '-1' for a"),
        ([("a", "0", "0", 1.5)], "is '1.5' for a"),
        ([("a", "b", "c", "self")], "a is called selfed, but has two parents"),
        ([("a", "0", "0", 1), ("a", "0", "0", 2)], "a is listed with different values"),
    ],
)
def test_faults_name_their_line(rows, message):
    with pytest.raises(pedigibbs.InputError, match=message):
        pedigibbs.pedigree(pd.DataFrame(rows, columns=COLUMNS), set=SELFING)


def dominance_of(table, **keys):
    pedigree = read_pedigree(Data(pedigree=table, **keys), []).pedigree
    matrix = Dominance.from_pedigree(pedigree, np.arange(len(pedigree)))
    return pd.DataFrame(matrix, pedigree.ids, pedigree.ids)


def dropped_dominance(pedigree, loci=40_000):
    """How often two plants are heterozygous for the same two founder genes."""
    rng, genes = np.random.default_rng(0), {}
    for number, (plant, *parents) in enumerate(pedigree.itertuples(index=False)):
        genes[plant] = [
            np.where(rng.random(loci) < 0.5, *genes[parent])
            if parent in genes
            else np.full(loci, 2 * number + side)
            for side, parent in enumerate(parents)
        ]
    pairs = np.array(
        [
            np.where(a == b, np.nan, 1e4 * np.minimum(a, b) + np.maximum(a, b))
            for a, b in genes.values()
        ]
    )
    return pd.DataFrame([(own == pairs).mean(axis=1) for own in pairs], list(genes), list(genes))


def test_dominance_under_selfing_is_that_of_dropped_genes():
    rows = [("P", "0", "0", 1), ("Q", "0", "0", 0), ("F1", "P", "Q", 0), ("G1", "P", "Q", 2)]
    rows += [("F2a", "F1", "F1", 0), ("F2b", "F1", "F1", 0), ("F4", "F2a", "F2a", 1)]
    rows += [("F3a", "F2a", "F2a", 0), ("F3b", "F2b", "F2b", 0)]
    lines = pd.DataFrame(rows, columns=COLUMNS)
    found = dominance_of(lines, selfing="generations")
    right = dropped_dominance(written_out(lines)).loc[found.index, found.index]
    np.testing.assert_allclose(found, right, atol=0.01)


@given(seed=st.integers(0, 10_000))
def test_dominance_is_a_covariance_in_any_pedigree(seed):
    lines = programme(seed)
    found = dominance_of(lines, selfing="generations")
    assert np.linalg.eigvalsh(found)[0] > -1e-12


def test_dominance_is_cockerhams_without_inbreeding_and_near_the_truth_with_it():
    pedigree = herd()[1]
    found, inbred = dominance_of(pedigree), np.diag(relationship(pedigree)) > 1
    outbred = [str(animal) for animal in pedigree["animal"][~inbred]]
    np.testing.assert_allclose(
        found.loc[outbred, outbred], dominance(pedigree).loc[outbred, outbred], atol=0.02
    )
    dropped = dropped_dominance(pedigree.astype(str))
    assert (found - dropped).abs().max(axis=None) < 0.06


def test_dominance_joins_the_markers_of_some_to_the_pedigree_of_all(notes):
    records, pedigree = herd(missing=0)
    dosages = gene_drop(pedigree, 200)
    config = {"traits": {"a": {"direct": "animal", "random": ["dominance"]}}}
    config["relationships"] = {"dominance": {"kind": "dominance", "column": "animal"}}

    def matrix(genotypes):
        problem = pedigibbs.build(config, records=records, pedigree=pedigree, genotypes=genotypes)
        related = problem.related["dominance"]
        return pd.DataFrame(related.relationship.matrix(), related.levels, related.levels)

    some = dosages.index[-6:]
    joined, expected = matrix(dosages.loc[some]), matrix(None)
    assert "the pedigree relates 16 recorded animals without genotypes" in notes.text
    gap = pd.DataFrame(np.linalg.inv(joined) - np.linalg.inv(expected), joined.index, joined.index)
    assert gap.drop(some).abs().max(axis=None) < 1e-8 < gap.loc[some, some].abs().min(axis=None)
    pd.testing.assert_frame_equal(matrix(dosages[:8]), expected)
    assert '"inbreeding(animal)" to `covariates`' in notes.text
