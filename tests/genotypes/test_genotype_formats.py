"""The formats, layouts and codings of other programs, against G in plain NumPy."""

import genotype_files as files
import numpy as np
import pandas as pd
import pytest
from genotype_files import FORMATS, Sample
from herds import genomic

from pedigibbs.config import Data, Genomic
from pedigibbs.errors import InputError
from pedigibbs.messages import warnings_among
from pedigibbs.reading.genotypes.reading import read_genotypes
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.sampling.runs import folder

RANDOM = np.random.default_rng(0)
DOSAGES = pd.DataFrame(
    RANDOM.binomial(2, RANDOM.uniform(0.2, 0.8, 60), (45, 60)).astype(float),
    [f"cow-{number}" for number in range(45)],
    [f"m{number}" for number in range(60)],
).mask(RANDOM.random((45, 60)) < 0.005)
SAMPLE = Sample.of(DOSAGES, ("GA", "CA", "TC", "TG", "AT", "CG"))
LINES = pd.DataFrame(2.0 * (RANDOM.random(DOSAGES.shape) < 0.6), DOSAGES.index, DOSAGES.columns)


def read(source, known=DOSAGES.index, notes=None, shared_missing=(), **settings):
    data = Data(genotypes=source, missing=list(shared_missing))
    return read_genotypes(
        data, Genomic(**settings), np.array(known, object), None, [] if notes is None else notes
    )


def assert_gives(found, dosages):
    assert list(found.ids) == list(dosages.index)
    np.testing.assert_allclose(found.relationship(), genomic(dosages), atol=1e-12)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_g_without_a_warning(write, form):
    notes = []
    found = read(FORMATS[form](SAMPLE, write), notes=notes)
    assert_gives(found, DOSAGES)
    assert list(found.markers) == list(DOSAGES.columns) and not warnings_among(notes)


@pytest.mark.parametrize("form", ["traw", "hapmap", "rrBLUP", "letters", "table", "transposed"])
def test_columns_may_come_in_any_order_beside_one_of_remarks(write, form):
    frame = pd.read_csv(
        FORMATS[form](SAMPLE, write), sep=None, engine="python", dtype=str, keep_default_na=False
    )
    frame = frame.rename(columns={"Unnamed: 0": ""})
    found = read(write("g.csv", frame.iloc[:, ::-1].assign(Remarks="checked").to_csv(index=False)))
    assert_gives(found, DOSAGES.loc[found.ids])
    assert len(found.ids) == len(DOSAGES)


def test_a_ped_that_r_has_quoted(write):
    path = files.tped(SAMPLE, write)
    write(path.name, '"' + path.read_text().replace("\t", '" "').replace("\n", '"\n"')[:-1])
    assert_gives(read(path), DOSAGES)


@pytest.mark.parametrize("form", ["bed", "ped", "tped", "traw", "vcf", "hapmap"])
def test_markers_keep_their_place_and_both_alleles(write, form):
    found = read(FORMATS[form](SAMPLE, write))
    assert found.described[1][:5] == ("m1", "C", "A", "1", 200)
    assert found.frequencies[1] == pytest.approx(DOSAGES["m1"].mean() / 2)


NUMBERED = DOSAGES.set_axis([str(number) for number in np.r_[45:0:-1]])


@pytest.mark.parametrize(
    "layout",
    [
        lambda frame: frame.reset_index(names="ring").to_csv(),
        lambda frame: (
            frame.reset_index(names="ring")
            .set_axis(range(1, 46))
            .to_csv(sep=" ", index_label=False, na_rep="NA")
        ),
        lambda frame: frame.assign(ring=frame.index).to_csv(index=False),
        lambda frame: frame.assign(sex=2, sire="1", site="north").to_csv(index_label="animal"),
        lambda frame: frame.reset_index().assign(herd="a").set_index("herd").to_csv(header=False),
        lambda frame: frame.T.add_prefix("X").to_csv(index_label="SNP"),
    ],
    ids=["row numbers", "write.table", "ids last", "other columns", "no header", "transposed by R"],
)
def test_numbered_animals_are_told_from_row_numbers_and_dosages(write, layout):
    assert_gives(read(write("g.txt", layout(NUMBERED)), known=NUMBERED.index), NUMBERED)


def test_row_numbers_in_place_of_ids_get_a_warning(write):
    notes = []
    read(write("g.csv", NUMBERED.set_axis(range(1, 46)).to_csv()), NUMBERED.index, notes)
    assert "only counts the rows" in warnings_among(notes)[0]


@pytest.mark.parametrize("form", ["traw", "vcf"])
def test_a_family_with_underscores_is_cut_from_known_ids(write, form):
    joined = Sample.of(DOSAGES.rename(index="north_2_{}".format))
    assert_gives(read(FORMATS[form](joined, write)), DOSAGES)


def test_lines_coded_0_and_1_are_homozygotes_unless_the_config_says_otherwise():
    notes = []
    assert_gives(read(LINES / 2, notes=notes), LINES)
    assert "genomic.coding" in warnings_among(notes)[0]
    notes.clear()
    assert_gives(read(LINES / 2, notes=notes, coding="0/1"), LINES)
    assert not warnings_among(notes)
    assert_gives(read(LINES / 2, coding="0/1/2"), LINES / 2)


def test_a_format_that_counts_alleles_has_no_other_coding(write):
    assert_gives(read(files.raw(Sample.of(LINES / 2), write), coding="0/1"), LINES / 2)


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        (1 + LINES / 2, "no dosage is under 1"),
        (0.25 + 0.75 * DOSAGES, "diagonal of G averages 0.5"),
    ],
)
def test_another_scale_gets_a_warning(numbers, words):
    notes = []
    read(numbers, notes=notes)
    assert words in warnings_among(notes)[0]


def test_a_rare_minus_one_is_no_homozygote():
    gapped = LINES.mask(DOSAGES.isna())
    with pytest.raises(InputError, match=r'genomic.coding = "-1/0/1".*genomic.missing = \[-1\]'):
        read((gapped / 2).fillna(-1))
    assert_gives(read((gapped / 2).fillna(-1), missing=[-1]), gapped)


def test_minus_one_in_data_missing_does_not_remove_a_homozygote():
    with pytest.raises(InputError, match=r"data\.missing lists -1"):
        read(DOSAGES - 1, shared_missing=[-1])
    assert_gives(read(DOSAGES - 1, shared_missing=[-1], coding="-1/0/1"), DOSAGES)


@pytest.mark.parametrize("code", [9, -9, 3, "?"])
def test_the_key_that_an_error_names_for_a_missing_code_works(write, code):
    path = write("g.csv", DOSAGES.to_csv(na_rep=str(code), index_label="id"))
    row, column = np.argwhere(DOSAGES.isna())[0]
    with pytest.raises(
        InputError,
        match=rf"line {row + 2}: .*animal cow-{row}, marker m{column}\b.*genomic.missing",
    ):
        read(path)
    assert_gives(read(path, missing=[code]), DOSAGES)


def test_blupf90s_text_takes_further_missing_codes(write):
    rows = DOSAGES.fillna(9).astype(int).astype(str).apply("".join, axis=1)
    assert_gives(read(write("g.txt", rows.to_csv(sep=" ", header=False)), missing=[9]), DOSAGES)


def test_a_report_may_be_in_any_order_lack_calls_and_repeat_a_sample(write):
    lines = files.illumina(SAMPLE, write).read_text().splitlines(keepends=True)
    calls = [line for line in lines[5:] if "\t-\t" not in line]
    again = [line for line in calls if "\tcow-3\t" in line]
    found = read(write("report.txt", "".join(lines[4:5] + sorted(calls) + again)))
    assert found.dropped["reason"].str.startswith("repeated id:").tolist() == [True]
    assert_gives(found, DOSAGES.loc[found.ids])
    assert len(found.ids) == len(DOSAGES)


VCF_START = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tcow-0\tcow-1\tcow-2\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "g.csv",
            "id,a,b\ncow-0,AA,AG\ncow-1,AG,A7\ncow-2,AG,GG\n",
            r"line 3: 'A7' is no call.*animal cow-1, marker b",
        ),
        (
            "g.csv",
            "id,a_1,a_2,b_1,b_2\ncow-0,A,G,C,C\ncow-1,A,A,C,T\n",
            "each marker seems to have two columns",
        ),
        (
            "g.ped",
            "f cow-0 0 0 1 -9 A G C C\nf cow-1 0 0 2 -9 A A C T\n",
            r"put NAME\.map beside it",
        ),
        ("g.ped", "f cow-0 0 0 1 1 1 2 2 2\nf cow-1 0 0 2 2 1 1 1 2\n", r"put NAME\.map beside it"),
        ("g.txt", "rs1, A, T, 0.1, 1\nrs2, G, C, 2, 0\n", r"BIMBAM.*g\.txt\.id"),
        ("g.gen", "1 m1 100 G A 0 1 0 1 0 0\n1 m2 200 G A 0 0 1 1 0 0\n", "Oxford.*plink --data"),
        ("g.csv", "id,a,b\ncow-0,1 copy,0\ncow-1,2 copies,1\n", "line 2: '1 copy' is not a number"),
        ("g.pgen", b"\x6c\x1b\x10\x00", "plink2 --pfile"),
        (
            "g.vcf",
            VCF_START + "1 5 a G A . . . GT:DS 0/0:2 1/1:0 0/0:2\n",
            "line 2: DS and GT count opposite",
        ),
        ("g.csv", "id,a,b\ncow-0,-0.8,1.2\ncow-1,0.2,0.2\n", "neither centred nor scaled"),
    ],
    ids=lambda value: repr(value[-16:]),
)
def test_what_cannot_be_read_is_named_with_its_remedy(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read(write(name, content))


def test_a_ped_must_fit_its_map(write):
    path = files.ped(SAMPLE, write)
    write("g.map", files.text(SAMPLE.map()[1:]))
    with pytest.raises(InputError, match=r"line 1: 126 cells where 124 .* cow-0 to fit g\.map"):
        read(path)


@pytest.mark.parametrize(
    ("form", "companion"), [("ped", "g.map"), ("tped", "g.tfam"), ("bimbam", "g.geno.txt.id")]
)
def test_a_run_finds_companions_after_a_move_and_notices_a_change(tmp_path, write, form, companion):
    (tmp_path / "before/run").mkdir(parents=True)
    path = FORMATS[form](SAMPLE, lambda name, content: write(f"before/{name}", content))
    info = folder.provenance(
        load_config({"traits": {"y": {}}}, genotypes=path), tmp_path / "before/run"
    )
    moved = (tmp_path / "before").rename(tmp_path / "after")
    assert_gives(read(folder.stored_config(moved / "run", info).data.genotypes), DOSAGES)
    (moved / companion).write_text("changed")
    with pytest.raises(InputError, match=f"{companion} is gone or has changed"):
        folder.stored_config(moved / "run", info)
