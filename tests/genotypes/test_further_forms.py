"""Files that other programs take, and files whose refusal must name its cause."""

import numpy as np
import pandas as pd
import pytest
from genotype_files import Sample, bed
from herds import gene_drop, herd

import pedigibbs

RECORDS, PEDIGREE = herd()
SAMPLE = Sample.of(gene_drop(PEDIGREE, 30))
CONFIG = {"traits": {"a": {"direct": "animal"}}}
VCF = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"


def relationships(genotypes, **settings):
    problem = pedigibbs.build(CONFIG, records=RECORDS, genotypes=genotypes, set=settings)
    return problem.related["genetic"].relationship.matrix()


def test_a_fam_may_have_further_phenotypes(write):
    path = bed(SAMPLE, write)
    fam = path.with_suffix(".fam")
    fam.write_text(fam.read_text().replace("\n", " 1.5 NA\n"))
    np.testing.assert_allclose(relationships(path), relationships(SAMPLE.dosages.reset_index()))


def test_illuminas_matrix_may_have_scores(write):
    top = "[Header]\nGSGT Version\t2.0\n[Data]\n"
    path = write(
        "report.txt",
        top + (SAMPLE.calls().T + "|0.9123").rename_axis(columns=None).to_csv(sep="\t"),
    )
    np.testing.assert_allclose(relationships(path), relationships(SAMPLE.dosages.reset_index()))


@pytest.mark.parametrize(("chromosome", "called"), [("X", 0), ("23", 12)])
def test_a_haploid_dosage_counts_alike_with_and_without_its_call(write, chromosome, called):
    dosages = (SAMPLE.dosages > 0) * 0.75 + 0.125
    lines = [VCF + "\t".join(dosages.index)]
    for number, (name, values) in enumerate(dosages.items()):
        calls = [
            f"{round(value) if at < called else '.'}:{value}" for at, value in enumerate(values)
        ]
        lines.append("\t".join([chromosome, str(number + 1), name, *"AG...", "GT:DS", *calls]))
    path = write("males.vcf", "\n".join(lines))
    np.testing.assert_allclose(
        relationships(path), relationships((2 * dosages).reset_index()), atol=1e-3
    )


def test_a_polyploid_is_told_of_its_key():
    for calls in (SAMPLE.calls() + SAMPLE.calls(), 2 * SAMPLE.dosages):
        with pytest.raises(pedigibbs.InputError, match=r"genomic\.ploidy"):
            relationships(calls.reset_index())


def test_kings_triangle_is_refused_for_its_diagonal(write):
    write("herd.king.id", "#IID\n9\n10\n11\n")
    config = CONFIG | {"relationships": {"genetic": {"file": write("herd.king", "0.1\n0.2\t0\n")}}}
    with pytest.raises(pedigibbs.InputError, match=r"KING's kinships, which has no diagonal"):
        pedigibbs.check(config, records=RECORDS)


def test_an_animal_whose_trait_is_missing_is_named_by_the_records():
    named = RECORDS["animal"].astype(str).unique()
    assert RECORDS.dropna(subset="a")["animal"].nunique() < len(named)
    genotypes = pd.concat([SAMPLE.dosages.loc[named], SAMPLE.dosages[:1]]).reset_index()
    notes = pedigibbs.check(CONFIG, records=RECORDS, genotypes=genotypes)["notes"]["note"]
    assert "the genotypes frame: kept 1 animal that no other file names: 1." in list(notes)
