"""Runs of version 0.2 go on with the genotypes as they read them, and still predict."""

import json
from dataclasses import replace

import genotype_files as files
import numpy as np
import pandas as pd
import pytest
from flocks import CHROMOSOMES, cross, flock
from genotype_files import Sample
from herds import ROOT, genomic, held

import pedigibbs
from pedigibbs.answering.results.solving import solve_problem
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.sampling.migrations.configs import FORMAT_1
from pedigibbs.sampling.runs import folder

DOSAGES, PEDIGREE = flock()
LINES, CROSSES = cross(selfings=0)
CONFIG = {
    "traits": {"y": {"direct": "id"}},
    "priors": held({"genetic": np.eye(1), "residual": np.eye(1)}),
}


def records_of(pedigree):
    return pedigree[["id"]].assign(y=np.arange(len(pedigree)) ** 1.5)


def stored(config):
    """The problem with which a run that version 0.2 began would resume."""
    return build_problem(config, FORMAT_1)


def with_het_columns(dosages):
    return dosages.join((dosages % 2).add_suffix("_HET"))


KEPT = (DOSAGES.mean() / 2).between(0.05, 0.95).sum()
CASES = {
    "right": (lambda write: DOSAGES, DOSAGES, None, None),
    "0/1": (lambda write: LINES / 2, LINES / 2, None, "coding as 0/1"),
    "HET": (
        lambda write: files.raw(Sample.of(DOSAGES), write, dominance=True),
        with_het_columns(DOSAGES),
        None,
        f"{KEPT} markers",
    ),
    "sex": (
        lambda write: DOSAGES.assign(sex=np.arange(34) % 2),
        DOSAGES.assign(sex=np.arange(34) % 2),
        None,
        f"{KEPT} markers",
    ),
    "sons": (
        lambda write: files.bed(Sample.of(DOSAGES), write, CHROMOSOMES),
        DOSAGES.drop(PEDIGREE["id"][::2]),
        PEDIGREE,
        "34 animals",
    ),
    "lines": (lambda write: LINES, LINES[:3], CROSSES, "15 animals"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_keeps_its_reading_and_is_told_where_that_was_wrong(write, case):
    source, as_it_was_read, pedigree, difference = CASES[case]
    records = records_of(
        CROSSES if "L0" in as_it_was_read.index or pedigree is CROSSES else PEDIGREE
    )
    config = load_config(CONFIG, records=records, pedigree=pedigree, genotypes=source(write))
    problem = stored(config)
    found = problem.related["genetic"].markers.genotypes
    np.testing.assert_allclose(found.relationship(), genomic(as_it_was_read), atol=1e-12)
    warnings = [note for note in problem.notes if "as it first read them" in note]
    assert [difference in warning for warning in warnings] == [True] * bool(difference)


def test_a_list_of_ids_beside_a_matrix_does_not_change_a_run(tmp_path, write):
    path = write("K.csv", "Row,Column,Value\n1,1,1\n2,1,0.5\n2,2,1\n3,3,1.5\n4,4,1\n")
    records = pd.DataFrame({"id": [1, 2, 3], "y": [1, 2, 4]})
    config = load_config(CONFIG, {"relationships.genetic.file": str(path)}, records=records)
    info = folder.provenance(config, tmp_path)
    write("K.csv.id", "4\n3\n2\n1\n")
    problem = stored(config)
    assert list(problem.related["genetic"].levels) == ["1", "2", "3", "4"]
    assert "goes on without the ids in K.csv.id" in problem.notes[0]
    with pytest.raises(pedigibbs.InputError, match=r"K\.csv\.id was not there when the run began"):
        folder.stored_config(tmp_path, info)


@pytest.mark.parametrize("name", ["gblup", "single_step"])
def test_a_stored_run_predicts_from_its_marker_effects(name):
    run = ROOT / "tests/stored/version_0_2" / name
    dosages = pd.read_csv(run / "frames/genotypes.csv", index_col=0)
    markers = pd.read_csv(run / "markers.csv", index_col=0).query("trait == 'a'")
    base = json.loads((run / "run.json").read_text())["genomic"]["bases"]["direct.a"]
    expected = (dosages[markers.index] - 2 * markers["frequency"]) @ markers["effect"] + base
    both = pd.concat([dosages, dosages.rename(index="new{}".format)])
    found = pedigibbs.predict(run, genotypes=both).query("trait == 'a'").set_index("animal")["mean"]
    assert len(found) == len(dosages)
    np.testing.assert_allclose(found[both.index[len(dosages) :]], expected, atol=1e-8)


@pytest.mark.parametrize("case", ["0/1", "HET", "other strand"])
def test_a_run_with_one_allele_predicts_as_it_read(write, case):
    dosages = LINES if case == "0/1" else DOSAGES

    def written(frame, other_strand=False):
        sample = Sample.of(frame).on_other_strand(np.full(frame.shape[1], other_strand))
        if case == "other strand":
            return files.bed(sample, write)
        return frame / 2 if case == "0/1" else files.raw(sample, write, dominance=True)

    records = records_of(CROSSES if case == "0/1" else PEDIGREE)
    config = load_config(CONFIG, {"genomic.blend": 0}, records, genotypes=written(dosages))
    solution = solve_problem(stored(config), reml=False)
    del (plain := config.plain())["priors"]["fixed_effects"]
    markers = solution.markers.drop(columns=["other_allele", "chromosome", "position"])
    run = replace(solution, info=solution.info | {"config": plain}, markers=markers)
    found = pedigibbs.predict(
        run, genotypes=written(dosages.rename(index="new{}".format), case == "other strand")
    )
    np.testing.assert_allclose(found["mean"], solution.breeding_values["mean"], atol=1e-4)
