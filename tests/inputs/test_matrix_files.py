"""Relationship matrices in the forms that users bring, and A₂₂."""

import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from herds import SHARED, herd, needs_shared, relationship

import pedigibbs
from pedigibbs.config import RelationshipFile
from pedigibbs.errors import InputError
from pedigibbs.messages import warnings_among
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.reading.matrices.reading import read_relationship
from pedigibbs.reading.pedigrees import pedigree
from pedigibbs.sampling.runs import folder

MATRIX = np.array(
    [
        [1, 0.5, 0, 0.25, 0.125],
        [0.5, 1.25, 0.375, 0, 0],
        [0, 0.375, 1.5, -0.0625, 0],
        [0.25, 0, -0.0625, 2, 0.75],
        [0.125, 0, 0, 0.75, 1.125],
    ]
)


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def with_ids(ids, rows):
    return [[name, *row] for name, row in zip(ids, rows, strict=True)]


def lower(matrix):
    return [row[: index + 1] for index, row in enumerate(matrix)]


def triplets(ids, matrix):
    return [[ids[row], ids[column], matrix[row, column]] for row, column in np.argwhere(matrix)]


def workbook(frame):
    frame.to_excel(file := io.BytesIO())
    return file.getvalue()


SQUARES = {
    "header and column": lambda ids, a: text([["id", *ids], *with_ids(ids, a)]),
    "write.table": lambda ids, a: text([[f'"{name}"' for name in ids], *with_ids(ids, a)], " "),
    "write.csv": lambda ids, a: text([['""', *(f"X{name}" for name in ids)], *with_ids(ids, a)]),
    "TASSEL": lambda ids, a: (
        "##Matrix_Type=Centered_IBS\n" + text([[len(ids)], *with_ids(ids, a)], "\t")
    ),
    "R's default header": lambda ids, a: text(
        [["", *(f"V{n + 1}" for n in range(len(ids)))], *with_ids(ids, a)]
    ),
    "header only": lambda ids, a: text([ids, *a]),
    "column only": lambda ids, a: text(with_ids(ids, a), "\t"),
    "margin": lambda ids, a: text(["", *row] for row in [["", *ids], *with_ids(ids, a)]),
    "other order": lambda ids, a: text([["", *ids[::-1]], *with_ids(ids, a[:, ::-1])]),
    "lower": lambda ids, a: text([["id", *ids], *with_ids(ids, lower(a))]),
    "lower, header only": lambda ids, a: text([ids, *lower(a)], " "),
    "lower, column only": lambda ids, a: text(with_ids(ids, lower(a)), " "),
    "upper": lambda ids, a: pd.DataFrame(np.where(np.tri(len(a)).T, a, np.nan), ids, ids).to_csv(),
    "decimal commas": lambda ids, a: (
        "Kinship, 2020\n" + pd.DataFrame(a, ids, ids).to_csv(sep=";", decimal=",")
    ),
    "packed UTF-16": lambda ids, a: gzip.compress(
        pd.DataFrame(a, ids, ids).to_csv().encode("utf-16")
    ),
    "workbook": lambda ids, a: workbook(pd.DataFrame(a, ids, ids)),
    "frame": lambda ids, a: pd.DataFrame(a, ids, ids),
    "frame, index only": lambda ids, a: pd.DataFrame(a, ids),
    "polars": lambda ids, a: pl.DataFrame({"id": ids} | dict(zip(ids, a, strict=True))),
}
TRIPLETS = {
    "lower": lambda ids, a: text(triplets(ids, np.tril(a)), " "),
    "upper, headed": lambda ids, a: text([["row", "column", "value"], *triplets(ids, np.triu(a))]),
    "both": lambda ids, a: text(triplets(ids, a)[::-1]),
    "frame": lambda ids, a: pd.DataFrame(triplets(ids, a), columns=["i", "j", "x"]),
}


@pytest.fixture
def read(write):
    def call(content, known, notes=None):
        source = write("K.txt", content) if isinstance(content, str | bytes) else content
        known = np.array(known, object)
        return read_relationship(
            RelationshipFile(file=source), "relationships.k", known, [] if notes is None else notes
        )

    return call


@pytest.mark.parametrize("names", [["e", "b", "c", "a", "d"], ["7", "2", "1", "30", "4"]])
@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("form", [*SQUARES.values(), *TRIPLETS.values()], ids=[*SQUARES, *TRIPLETS])
def test_every_form_gives_the_matrix(read, form, size, names):
    names, expected = names[:size], MATRIX[:size, :size]
    ids, matrix = read(form(names, expected), names)
    assert isinstance(matrix, sp.csr_array if form in TRIPLETS.values() else np.ndarray)
    order = [list(ids).index(name) for name in names]
    np.testing.assert_array_equal(sp.csr_array(matrix).toarray()[np.ix_(order, order)], expected)


def test_triplets_with_row_names(read):
    ids, matrix = read(TRIPLETS["frame"]("abcde", MATRIX).to_csv(), ["a"])
    order = np.argsort(ids)
    np.testing.assert_array_equal(matrix.toarray()[np.ix_(order, order)], MATRIX)


def test_a_header_that_r_has_changed(read):
    names = ["B-1", "B 2", "3c", "_d", "e"]
    changed = ["B.1", "B.2", "X3c", "X_d", "e"]
    numbered = [["", "id", *changed], *with_ids("12345", with_ids(names, MATRIX))]
    for rows in ([["", *changed], *with_ids(names, MATRIX)], [changed, *MATRIX], numbered):
        ids, matrix = read(text(rows), names)
        assert list(ids) == names and np.array_equal(matrix, MATRIX)


def positions(first, *counts):
    return [
        [row + first, column + first, *counts, MATRIX[row, column]]
        for row, column in np.argwhere(np.tril(MATRIX))
    ]


NAMES = ["5", "3", "1", "2", "4"]
PLINK_IDS = "".join(f"herd\t{name}\n" for name in NAMES)
UNLABELLED = {
    "g.grm.gz": ("g.grm.id", PLINK_IDS, gzip.compress(text(positions(1, 500), "\t").encode())),
    "g.grm.sp": ("g.grm.id", PLINK_IDS, text(positions(0), "\t")),
    "g.grm.bin": ("g.grm.id", PLINK_IDS, MATRIX[np.tril_indices(5)].astype("<f4").tobytes()),
    "triangle.rel": ("triangle.rel.id", "#FID\tIID\n" + PLINK_IDS, text(lower(MATRIX), "\t")),
    "square0.rel": ("square0.rel.id", "#IID\n" + "\n".join(NAMES), text(np.tril(MATRIX), "\t")),
    "square.rel.bin": ("square.rel.id", PLINK_IDS, MATRIX.tobytes()),
    "k.cXX.txt": ("k.fam", PLINK_IDS.replace("\n", "\t0\t0\t1\t-9\n"), text(MATRIX, "\t")),
    "asreml.csv": (
        "asreml.csv.id",
        text([["", "x"], *zip("12345", NAMES, strict=True)]),
        pd.DataFrame(positions(1), columns=["Row", "Column", "Ainverse"]).to_csv(),
    ),
}


@pytest.mark.parametrize("name", UNLABELLED)
def test_a_matrix_takes_its_ids_from_the_list_beside_it(read, write, tmp_path, name):
    list_name, listed, content = UNLABELLED[name]
    path = write(name, content)
    write(list_name, listed)
    ids, matrix = read(path, sorted(NAMES))
    assert list(ids) == NAMES and np.array_equal(sp.csr_array(matrix).toarray(), MATRIX)
    info = folder.provenance(
        load_config({"traits": {"y": {}}, "relationships": {"genetic": {"file": path}}}), tmp_path
    )
    folder.stored_config(tmp_path, info)
    write(list_name, "5\n3\n1\n2\n")
    with pytest.raises(InputError, match=f"{list_name} is gone or has changed"):
        folder.stored_config(tmp_path, info)
    with pytest.raises(InputError, match="4 ids listed beside"):
        read(path, NAMES)
    (tmp_path / list_name).unlink()
    with pytest.raises(InputError, match=r"List the ids .* in .*\.id"):
        read(path, list("abcde"))


@pytest.mark.parametrize(
    ("rows", "doubted"),
    [
        ([["Row", "Column", "Ainverse"], *positions(1)], True),
        ([["i", "j", "x"], *positions(0)], True),
        ([["", "V1", "V2", "V3", "V4", "V5"], *with_ids("12345", MATRIX)], True),
        ([["id1", "id2", "value"], *positions(1)], False),
        ([["row", "column", "value"], *positions(3)], False),
    ],
)
def test_positions_in_place_of_numbered_animals_get_a_warning(read, rows, doubted):
    notes = []
    read(text(rows), NAMES, notes)
    assert ["look like positions" in note for note in notes] == [True] * doubted


RECORDS, PEDIGREE = herd(founders=60, young=100)
A = relationship(PEDIGREE)
INVERSE = np.linalg.inv(A).round(12)


@pytest.mark.parametrize(
    ("matrix", "inverse", "words"),
    [
        (A, False, None),
        (INVERSE, True, None),
        (A / 2, False, "diagonal averages 0.5"),
        (2 * INVERSE, True, "diagonal averages 0.5"),
        (INVERSE, False, "inverse should be the other way"),
        (A, True, "inverse should be the other way"),
        (0.3 * A + 0.7, False, "identity by state"),
    ],
)
def test_a_matrix_of_another_scale_or_kind_gets_a_warning(matrix, inverse, words):
    file = pd.DataFrame(triplets(A.index, np.asarray(matrix)), columns=["id1", "id2", "value"])
    config = {
        "traits": {"a": {"direct": "animal"}},
        "relationships": {"genetic": {"file": file, "inverse": inverse}},
    }
    warnings = warnings_among(
        pedigibbs.build(config, records=RECORDS.drop_duplicates("animal")).notes
    )
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_ids_take_the_known_spelling_and_the_rest_stay(read):
    notes = []
    ids, _ = read(
        SQUARES["header and column"](["cow", "12.0", "007", "1e+05", "x"], MATRIX),
        ["COW", "12", "7"],
        notes,
    )
    assert list(ids) == ["COW", "12", "007", "100000", "x"]
    assert "'cow' as 'COW'" in notes[0] and "'007' and '7'" in notes[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "id,a,b\na,1,0.5\nb,0.4,1\n",
            r"line 3: the matrix is not symmetric.*0.4 here, and 0.5 on line 2",
        ),
        ("a a 1\nb b 1\na b 0.5\nb a 0.4\n", r"line 4: the matrix is not symmetric.*on line 3"),
        ("a a 1\nb b 1\na b 0.5\na b 0.4\n", r"line 4: a pair is listed twice.*on line 3"),
        ("a a 1\nb a 0.5\n", "line 2: the diagonal is missing for b"),
        ("id,a,b\na,1,0.5\nb,0.5,NA\n", "line 3: the diagonal is missing for b"),
        ("id,x,y\nx,1,0\ny,0,1\n", r"none of its ids \(x, y\)"),
        ("a a 1\nb b 1\nc c one\n", "line 3: 'one' is not a number"),
        ("a a 1\nb b inf\nc c 1\n", "line 2: 'inf' is not a number"),
        ("a a 1\nb b\nc c 1\n", "line 2: 2 cells"),
        ("a a 1\nb b NA\nc c 1\n", "line 2: the value is missing"),
        ("id,a,b,c\na,1,0\nb,0,1,0\nc,0,0,1\n", "line 2: there is no value for 'a' with 'c'"),
        ("id,a,b,c\na,1,0,0,0\nb,0,1,0\nc,0,0,1\n", "line 2: 4 values in a matrix of 3"),
        ("id,a,b,c\na,1,0,0\nb,0,1,0\nb,0,0,1\n", "line 4: 'b' has a second row"),
        ("id,a,b,c\na,1,0,0\nb,0,1,0\nd,0,0,1\n", "line 4: 'd' has a row but no column"),
        ("id,a,b,c\na,1,0,0\nb,0,1,0\n", "line 1: there is a column but no row for c"),
        (text(MATRIX), "no square matrix with ids"),
        ("", "no rows"),
        ("id,a,b\n", "no square matrix with ids"),
        ("id1,id2,value\n", "no square matrix with ids"),
    ],
)
def test_faults_name_their_line(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["a", "b"])


@needs_shared
def test_wheat(read):
    expected = pd.read_csv(SHARED / "data/wheat/A.csv", index_col=0)
    ids, matrix = read(SHARED / "data/wheat/A.csv", ["775"])
    assert list(ids) == list(expected.columns)
    np.testing.assert_array_equal(matrix, expected)


def test_a_run_finds_its_matrices_and_notices_a_change(write, tmp_path):
    path, frame = (
        write("K.csv", SQUARES["lower"]("abcde", MATRIX)),
        SQUARES["frame"](list("abcde"), MATRIX / 3),
    )
    toml = write("model.toml", '[traits.y]\n[relationships.genetic]\nfile = "K.csv"\n')
    config = load_config(load_config(toml), {"relationships.pen/row.file": frame})
    assert [matrix.get("file") for matrix in config.plain()["relationships"].values()] == [
        str(path),
        None,
    ]
    (run := tmp_path / "run").mkdir()
    info = folder.provenance(config, run)
    stored = folder.stored_config(run, info).relationships["pen/row"]
    np.testing.assert_array_equal(
        read_relationship(stored, "k", np.array(["a"], object), [])[1], frame
    )
    write("K.csv", SQUARES["lower"]("abcde", 2 * MATRIX))
    with pytest.raises(InputError, match=r"K\.csv has changed"):
        folder.stored_config(run, info)


@pytest.mark.parametrize(
    ("rule", "dam_share"), [("sire_dam", 0.5), ("sire_maternal_grandsire", 0.25)]
)
def test_relationships_among_some_animals_equal_the_tabular_method(monkeypatch, rule, dam_share):
    monkeypatch.setattr(pedigree, "_ENTRIES_AT_ONCE", 100)
    size = 40
    parents = np.random.default_rng(0).integers(-1, np.arange(size), (2, size))
    full = np.zeros((size + 1, size + 1))  # The last row stands for an unknown parent.
    for animal, (sire, dam) in enumerate(parents.T):
        full[animal, :animal] = full[:animal, animal] = (
            0.5 * full[sire, :animal] + dam_share * full[dam, :animal]
        )
        full[animal, animal] = 1 + dam_share * full[sire, dam]
    chosen = np.array([39, 3, 17, 38, 25, 0, 31])
    animals = pedigree.Pedigree(
        np.arange(size).astype(object), parents, pedigree.generations(parents), rule
    )
    np.testing.assert_allclose(
        animals.relationship_among(chosen), full[np.ix_(chosen, chosen)], atol=1e-14
    )
    assert animals.relationship_among(chosen[:0]).shape == (0, 0)
