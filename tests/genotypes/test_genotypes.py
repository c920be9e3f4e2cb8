"""Genotypes in each format, their quality control, and G, against plain NumPy."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from herds import SHARED, needs_shared

import pedigibbs
from pedigibbs.answering.sweeps.design import read_design
from pedigibbs.config import Data, Genomic
from pedigibbs.errors import InputError
from pedigibbs.numerics import large_dense
from pedigibbs.reading.genotypes import calls
from pedigibbs.reading.genotypes.matching.aligning import (
    RunMarkers,
    read_new_dosages,
    read_new_genotypes,
)
from pedigibbs.reading.genotypes.reading import read_genotypes
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.reading.pedigrees.pedigree import Pedigree, generations
from pedigibbs.sampling.runs import folder

EVERYTHING = Genomic(min_maf=0, min_call_rate=0)
VCF_HEADER = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"


def herd(animals=21, markers=200, missing=0.01):
    random = np.random.default_rng(0)
    dosages = random.binomial(2, random.uniform(0.4, 0.6, markers), (animals, markers)).astype(
        float
    )
    dosages[random.random(dosages.shape) < missing] = np.nan
    return pd.DataFrame(
        dosages, [f"cow{n}" for n in range(animals)], [f"snp{n}" for n in range(markers)]
    )


def centred(dosages, frequencies):
    return np.nan_to_num(np.asarray(dosages) - 2 * frequencies)


def van_raden(dosages):
    p = np.nanmean(dosages, axis=0) / 2
    return centred(dosages, p) @ centred(dosages, p).T / (2 * p * (1 - p)).sum()


def as_bed(frame, write, alleles=None, chromosome="1"):
    write("g.fam", "".join(f"family {name} 0 0 0 -9\n" for name in frame.index))
    write(
        "g.bim",
        "".join(f"{chromosome} {name} 0 1 {(alleles or {}).get(name, 'A G')}\n" for name in frame),
    )
    content = [0x6C, 0x1B, 1]
    for column in frame.to_numpy().T:
        codes = [{2: 0, 1: 2, 0: 3}.get(dosage, 1) for dosage in column]
        content += [
            sum(code << 2 * n for n, code in enumerate(codes[at : at + 4]))
            for at in range(0, len(codes), 4)
        ]
    return write("g.bed", bytes(content))


def vcf(
    frame,
    fields="GT:DP",
    call=lambda dosage: {0: "0/0:9", 1: "1|0:9", 2: "1/1:9"}.get(dosage, "./."),
):
    lines = [
        ["1", "1", name, "G", "A", ".", "PASS", ".", fields, *map(call, frame[name])]
        for name in frame
    ]
    return VCF_HEADER + "".join("\t".join(cells) + "\n" for cells in (frame.index, *lines))


def blupf90(frame, digits=0):
    rows = frame.fillna(5).iterrows()
    return "".join(
        f"{name:>8} {''.join(f'{dosage:.{digits}f}' for dosage in row)}\n" for name, row in rows
    )


def plink_raw(frame):
    start = pd.DataFrame(
        {"FID": 1, "IID": frame.index, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}, frame.index
    )
    return start.join(frame.add_suffix("_A")).to_csv(sep=" ", index=False, na_rep="NA")


WHOLE = {
    "bed": as_bed,
    "vcf": lambda frame, write: write("g.vcf", vcf(frame)),
    "vcf.gz": lambda frame, write: write("g.vcf.gz", gzip.compress(vcf(frame).encode())),
    "blupf90": lambda frame, write: write("g.txt", blupf90(frame)),
    "blupf90 from Windows": lambda frame, write: write(
        "g.txt", blupf90(frame).replace("\n", "\r\n").encode("utf-16")
    ),
    "plink raw": lambda frame, write: write("g.raw", plink_raw(frame)),
}
FRACTIONAL = {
    "vcf DS": lambda frame, write: write(
        "g.vcf", vcf(frame, "GT:DS", lambda x: f"./.:{x}".replace("nan", "."))
    ),
    "blupf90 fractions": lambda frame, write: write("g.txt", blupf90(frame, 2)),
    "csv": lambda frame, write: write("g.csv", frame.to_csv(index_label="tag")),
    "no header": lambda frame, write: write(
        "g.txt", frame.to_csv(header=False, sep=" ", na_rep="NA")
    ),
    "write.table": lambda frame, write: write(
        "g.txt", frame.to_csv(index_label=False, sep=" ", na_rep="NA")
    ),
    "write.csv": lambda frame, write: write("g.csv", frame.reset_index(names="id").to_csv()),
    "decimal commas": lambda frame, write: write(
        "g.csv", "Our herd\n" + frame.to_csv(sep=";", decimal=",")
    ),
    "frame": lambda frame, write: frame,
    "frame with a column of ids": lambda frame, write: frame.reset_index().convert_dtypes(),
    "polars": lambda frame, write: pl.from_pandas(frame.reset_index()),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, request):
    if "public" not in request.node.name:
        monkeypatch.setattr(calls, "_DOSAGES_AT_ONCE", 1500)
        monkeypatch.setattr(large_dense, "ROWS_AT_ONCE", 8)


def read(source, settings=EVERYTHING, known=("cow0",), pedigree=None, notes=None, **data):
    notes = [] if notes is None else notes
    return read_genotypes(
        Data(genotypes=source, **data), settings, np.array(known, object), pedigree, notes
    )


def all_blocks(found):
    whole = np.full((len(found.ids), len(found.markers)), np.nan)
    for part, block in found.blocks():
        whole[:, part] = block
    return whole


def causes(found):
    return {name: reason.partition(":")[0] for _, name, reason in found.dropped.to_numpy()}


@pytest.mark.parametrize("form", [*WHOLE, *FRACTIONAL])
def test_every_format_gives_z_and_g(write, form):
    frame = herd() if form in WHOLE else herd() * 0.75 + 0.25
    found = read((WHOLE | FRACTIONAL)[form](frame, write))
    assert list(found.ids) == list(frame.index) and found.dropped.empty
    assert found.markers[1] == ("2" if "blupf90" in form or form == "no header" else "snp1")
    assert set(found.alleles) == {"A" if form.startswith(("bed", "vcf", "plink")) else ""}
    np.testing.assert_allclose(
        all_blocks(found), centred(frame, frame.mean().to_numpy() / 2), atol=1e-14
    )
    np.testing.assert_allclose(found.relationship(), van_raden(frame), atol=1e-13)
    assert found.relationship() is found.relationship()


def test_odd_calls_of_a_vcf(write):
    lines = [
        "cow0 cow1 cow2",
        "X 5 . G A . . . GT 1 0/1 0",
        "1 6 three G A,T . . . GT 0/2 0/1 0/0",
        "1 7 half G A . . . GT ./1 1/1 0/0",
        "1 8 four G A . . . GT 0/0/1/1 1/1 0/0",
        "1 9 poor G A . q10 . GT 0/1 1/1 0/0",
        "1 10 depth G A . . . DP 3 4 5",
        "X 11 half G A . . . GT:DS 1:0.75 0/1:1.25 1/1",
    ]
    found = read(write("g.vcf", VCF_HEADER + "\n".join(lines).replace(" ", "\t")))
    assert list(found.markers) == ["X:5", "half", "half#2"]
    assert list(causes(found)) == ["three", "four", "poor", "depth"]
    np.testing.assert_allclose(
        all_blocks(found) + 2 * found.frequencies, [[2, 1, 1.5], [1, 2, 1.25], [0, 0, 2]]
    )


def test_codes_for_missing_calls_leave_dosages_alone():
    frame = herd()
    found = read(frame.fillna(-9), missing=[0, -9])
    np.testing.assert_allclose(found.relationship(), van_raden(frame), atol=1e-13)


def test_rare_and_poorly_called_markers_and_animals_are_dropped():
    frame, notes = herd(missing=0), []
    frame.iloc[20, :60] = frame.iloc[:3, 0] = frame.iloc[:2, 1] = np.nan
    frame.iloc[:, 170:] = np.nan  # Failed markers are no animal's fault.
    frame["snp2"], frame["snp3"] = [1] + [2] * 20, [1, 1] + [2] * 19
    found = read(frame, Genomic(), notes=notes)
    poor = ["cow20", "snp0", *frame.columns[170:]]
    assert causes(found) == dict.fromkeys(poor, "low call rate") | {
        "snp2": "low minor allele frequency"
    }
    assert "dropped 1 animal (low call rate): cow20" in notes[0]
    np.testing.assert_allclose(
        found.relationship(), van_raden(frame.loc[found.ids, found.markers]), atol=1e-13
    )


def test_repeated_ids_are_dropped_and_clones_are_kept():
    frame, notes = herd(missing=0), []
    frame.iloc[18], frame.iloc[20] = frame.iloc[1], frame.iloc[3]
    frame.iloc[1, :5] = np.nan
    frame.index = [*frame.index[:18], "cow1", "cow2", "clone"]
    found = read(frame, notes=notes)
    assert causes(found) == {"cow1": "repeated id", "cow2": "repeated id with other genotypes"}
    np.testing.assert_allclose(
        found.relationship(), van_raden(frame.iloc[[0, *range(3, 19), 20]]), atol=1e-13
    )
    assert "1 animal with nearly the markers of another: clone with cow3 (1.000)" in notes[-1]


@pytest.mark.parametrize(
    ("rule", "chromosome", "expected"),
    [
        ("sire_dam", "1", ["cow3", "cow4"]),
        ("sire_maternal_grandsire", "1", ["cow3"]),
        ("sire_dam", "chrX", []),
    ],
)
def test_an_offspring_that_conflicts_with_a_parent_is_dropped(write, rule, chromosome, expected):
    frame = herd(missing=0)
    frame.iloc[:2, :3] = [[0], [1]]
    frame.iloc[2:4] = frame.iloc[0] // 2 + (frame.iloc[1] + 1) // 2
    frame.iloc[2, :2] = frame.iloc[3, :3] = 2  # 1% and 1.5% of the markers.
    parents = np.full((2, 21), -1)
    parents[:, 2:5] = [[0, 0, -1], [1, 1, 1]]
    pedigree = Pedigree(frame.index.to_numpy(object), parents, generations(parents), rule)
    found = read(as_bed(frame, write, chromosome=chromosome), pedigree=pedigree)
    assert list(found.dropped["name"]) == expected
    assert (
        not expected
        or found.dropped["reason"][0] == "conflict with a parent: sire cow0 at 1.5% of markers"
    )
    np.testing.assert_allclose(found.relationship(), van_raden(frame.drop(expected)), atol=1e-13)


def test_ids_take_the_known_spelling():
    found = read(herd(3).set_axis(["COW0", "12.0", "new"]), known=["cow0", "12"])
    assert list(found.ids) == ["cow0", "12", "new"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x 0120\ny 2101\n", r"none of its ids \(x, y\)"),
        ("cow0 0120\ny 210\n", "line 2: 3 dosages where 4"),
        ("cow0 0120\ny 2131\n", "line 2: the dosage 3 is outside"),
        ("cow0 0120\ny 21A1\n", "line 2: 'A' is out of place"),
        ("cow0 A120\nx 0120\ny 2101\n", "line 1: 'A' is out of place"),
        ("id,a,b\ncow0,0,1\ny,-1,1\n", "line 3: the dosage -1 is outside"),
        ("id,a,b\ncow0,0,1\n\ny,1\n", "line 4: 2 cells where 3"),
        ("id,a,b\ncow0,0,1\ny,1,1,2\n", "line 3: 4 cells where 3"),
        ("id,a,b\ncow0,AA,AG\ny,1,1\n", "line 2: 'AA' is not a number"),
        ("id,a,b\ncow0,0,1\nNA,1,1\n", "line 3: an id is missing"),
        ("id,a,b\ncow0,2,0\ny,2,0\n", "no marker varies"),
        ("id,a,b\ncow0,NA,NA\ny,NA,NA\n", "leaves no marker"),
        ("id,a,b\n", "no rows"),
        ("", "no rows"),
        (VCF_HEADER + "cow0\ty\n1 1 a G A . . . GT 0/1\n", "line 3: 10 cells where 11"),
        (VCF_HEADER + "cow0\ty\n1 1 a G A . . . GT 0/1 0/2\n", "line 3: '0/2' is no call"),
        (VCF_HEADER + "cow0\ty\n1 1 a G A . . . DS 1 2.5\n", "line 3: the dosage 2.5 is outside"),
        (gzip.compress(vcf(herd()).encode(), mtime=0)[:-20], "damaged"),
    ],
    ids=lambda value: repr(value[-20:]),
)
def test_faults_name_their_line(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write("g.txt", content))


def test_a_bed_must_agree_with_its_companions(write):
    path = as_bed(herd(), write)
    write("g.bed", path.read_bytes()[:-6])
    with pytest.raises(
        InputError,
        match=r"1,197 bytes, but 21 animals in g.fam and 200 markers in g.bim need 1,203",
    ):
        read(path)
    path.with_suffix(".fam").unlink()
    with pytest.raises(InputError, match=r"g\.fam: cannot be read"):
        read(path)


def test_a_huge_g_is_refused_before_any_marker_is_read(write, monkeypatch):
    monkeypatch.delattr(calls.Calls, "blocks")
    config = {"traits": {"y": {"direct": "id"}}, "sampler": {"kernel": "rotated", "memory_gb": 2}}
    records = pd.DataFrame({"id": ["cow0", "cow1"], "y": [1, 2]})
    with pytest.raises(InputError, match=r"20,000 animals would need about 32\.5 GB, and 2\.0 GB"):
        pedigibbs.check(config, records=records, genotypes=as_bed(herd(20_000, 1), write))


def read_new(source, run):
    markers = RunMarkers(run.described, run.frequencies, len(run.ids), run.markers_in_file, "0/1/2")
    return read_new_genotypes(
        Data(genotypes=source), Genomic(), markers, run.ids, [], read_new_dosages
    )


def test_new_animals_are_aligned_flipped_and_centred_as_the_run_was(write):
    frame = herd()
    run, new = read(as_bed(frame[:15], write)), frame[15:].copy()
    expected = centred(new, frame[:15].mean().to_numpy() / 2)
    expected[:, [0, 7]] = 0
    new["snp5"], new["extra"] = 2 - new["snp5"], 1
    found = read_new(as_bed(new.iloc[:, :0:-1], write, {"snp5": "G A", "snp7": "A C"}), run)
    np.testing.assert_allclose(all_blocks(found), expected, atol=1e-14)
    assert causes(found) == {"snp0": "not in this file", "snp7": "other alleles"}
    with pytest.raises(InputError, match="only 100 of the run's 200 markers match"):
        read_new(new.iloc[:, :100], run)


def test_markers_without_names_are_aligned_by_position(write):
    frame = herd().assign(snp3=0)
    run = read(write("old.txt", blupf90(frame[:15])), Genomic(min_call_rate=0))
    found = read_new(write("new.txt", blupf90(frame[15:])), run)
    np.testing.assert_allclose(
        all_blocks(found), centred(frame[15:].drop(columns="snp3"), run.frequencies)
    )
    for other in (frame.assign(extra=1), frame.iloc[:, 1:]):
        with pytest.raises(InputError, match="no names for them, but the run kept 199 of 200"):
            read_new(write("new.txt", blupf90(other)), run)


def test_a_run_hashes_all_three_plink_files_and_stores_only_frames(write, tmp_path):
    path, toml = (
        as_bed(herd(), write),
        write("model.toml", '[data]\ngenotypes = "g.bed"\n[traits.y]\n'),
    )
    (run := tmp_path / "run").mkdir()
    info = folder.provenance(load_config(toml), run)
    assert folder.stored_config(run, info).data.genotypes == str(path) and not list(run.iterdir())
    as_bed(herd(), write, {"snp0": "G A"})
    with pytest.raises(InputError, match=r"g\.bim is gone or has changed"):
        folder.stored_config(run, info)
    info = folder.provenance(load_config(toml, genotypes=(frame := herd() / 3)), run)
    stored = folder.stored_config(run, info).data
    again = read(stored.genotypes, genotypes_format=stored.genotypes_format)
    np.testing.assert_array_equal(again.relationship(), read(frame).relationship())


def test_a_sweep_is_another_when_its_fam_changes(write):
    as_bed(herd(), write)
    write("records.csv", "id,y\n")
    sweep = write(
        "s.toml", '[base.data]\nrecords = "records.csv"\ngenotypes = "g.bed"\n[base.traits.y]\n'
    )
    before = read_design(sweep).fingerprint()
    assert read_design(sweep).fingerprint() == before
    as_bed(herd().rename(str.upper), write)
    assert read_design(sweep).fingerprint() != before


@needs_shared
@pytest.mark.parametrize(
    "name", ["wheat/wheat.bed", "mice/mice.bed", "pine/pine655.bed", "blupf90/genomic/snp6.txt"]
)
def test_g_of_public_data(name):
    path = SHARED / "data" / name
    if path.suffix == ".bed":
        ids = np.loadtxt(path.with_suffix(".fam"), str)[:, 1].tolist()
        packed = np.fromfile(path, np.uint8)[3:].reshape(-1, (len(ids) + 3) // 4)
        codes = np.stack([packed >> shift & 3 for shift in (0, 2, 4, 6)], axis=2).reshape(
            len(packed), -1
        )
        dosages = np.array([2, np.nan, 1, 0])[codes[:, : len(ids)].T]
    else:
        ids, runs = np.loadtxt(path, str).T.tolist()
        dosages = np.array([list(run) for run in runs], float)
    np.testing.assert_allclose(read(path, known=ids).relationship(), van_raden(dosages), atol=1e-12)
