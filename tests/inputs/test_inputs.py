"""Records and configs as users bring them."""

import gzip
import io
import os
import re
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
from herds import ROOT, SHARED, by_label, held, herd, needs_shared

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.sweeps.design import read_design
from pedigibbs.reading.inputs.loading import override

CLEAN = "farm,y,x\nBärenhof,1.5,1\nBärenhof,0,2\nSüd,-2.25,4\nSüd,NA,3\nSüd,4,9\nBärenhof,7,1\n"
MODEL = {"y": {"fixed": ["farm"], "covariates": ["x"]}}


def stored(method, **options):
    buffer = io.BytesIO()
    getattr(pd.read_csv(io.StringIO(CLEAN)), method)(buffer, index=False, **options)
    return buffer.getvalue()


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("records.csv", CLEAN)
    return buffer.getvalue()


FORMS = {
    "semicolons with decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks with decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "padded and quoted": "\n".join(
        " , ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()
    ),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "title": "Weights, spring 2020\n\n" + CLEAN,
    "excel's separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "capitals in the header": CLEAN.replace("farm,y,x", "FARM,Y,X"),
    "title in a spreadsheet": "Spring weights,,\nWeighed by:,,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "two files joined": CLEAN.replace("Süd,4", "farm,y,x\nSüd,4"),
    "decomposed accents": CLEAN.replace("ä", "a\u0308", 1),
    "typeset minus": CLEAN.replace("-", "−"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(),
    "xlsx": stored("to_excel", startrow=2),
    "parquet": stored("to_parquet"),
}


@pytest.fixture
def read(write):
    def call(content, traits=MODEL, **data):
        return pedigibbs.build(
            {"data": {"records": write("records.dat", content), **data}, "traits": traits}
        ).records

    return call


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    records = read(FORMS[form])
    assert records.values.tolist() == [[1.5, 0, -2.25, 4, 7]]
    assert list(records.labels["farm"]) == ["Bärenhof", "Bärenhof", "Süd", "Süd", "Bärenhof"]
    assert list(records.numbers["x"]) == [1, 2, 4, 9, 1]


def with_formula(kind, result):
    """The clean workbook with a formula in place of the missing record, given as its XML."""
    with (
        zipfile.ZipFile(io.BytesIO(FORMS["xlsx"])) as source,
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as book,
    ):
        for name in source.namelist():
            cell = f'<c r="B7"{kind}><f>C7*2</f>{result}</c>'
            book.writestr(
                name, re.sub(r'<c r="B7"[^>]*?(/>|>.*?</c>)', cell, source.read(name).decode())
            )
    return buffer.getvalue()


def test_a_formula_is_read_by_its_result_and_refused_without_one(read):
    assert read(with_formula("", "<v>6</v>")).values.tolist() == [[1.5, 0, -2.25, 6, 4, 7]]
    assert read(with_formula(' t="str"', "<v></v>")).values.tolist() == [[1.5, 0, -2.25, 4, 7]]
    with pytest.raises(InputError, match="cell B7: this formula has no stored result"):
        read(with_formula("", "<v/>"))


def test_a_code_page_is_named_unless_the_config_gives_it(read, caplog):
    assert (
        read(CLEAN.encode("cp1252"), records_format={"encoding": "cp1252"}).labels["farm"][0]
        == "Bärenhof"
    )
    assert not caplog.text
    assert read(CLEAN.encode("cp1252")).labels["farm"][0] == "Bärenhof"
    assert "code page cp1252" in caplog.text and "records_format.encoding" in caplog.text


def test_a_mark_that_could_group_thousands_is_asked_about(read):
    text = "y;x\n1.234;1\n2.500;1\n950;1\n"
    with pytest.raises(InputError, match=r"line 2: .*thousands"):
        read(text, {"y": {}})
    assert read(text, {"y": {}}, records_format={"decimal": "."}).values.tolist() == [
        [1.234, 2.5, 950]
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-2.25", "heavy", r"line 4: 'heavy' in column 'y' is not a number"),
        ("-2.25", "inf", r"line 4: 'inf'"),
        ("-2.25", "-2,25", r"line 4: 4 cells where the table has 3"),
        ("Süd,4,9", "Süd,4", r"line 6: 2 cells"),
        ("Süd,4", '"Süd,4', r"line 6: a quotation mark"),
        ("farm,y", "farms,y", r"no column 'farm'. Did you mean 'farms'"),
        ("y,x", "y,y", r"line 1: the column 'y' appears twice"),
        (
            "Süd,-2.25,4\nSüd,NA,3\nSüd",
            ",-2.25,4\n,NA,3\n",
            r"lines 4, 6: 'farm' is missing on 2 records of y.*drop_incomplete",
        ),
        (CLEAN, "", "no rows"),
        (CLEAN, "farm,y,x\n", "no rows"),
        (CLEAN, "farm,y,x\na,1,1\na,1,2\na,1,4\n", "does not vary"),
    ],
)
def test_faults_are_named_with_their_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


def test_incomplete_records_can_be_dropped(notes, read, caplog):
    assert read(CLEAN.replace("4,9", "4,NA"), drop_incomplete=True).values.tolist() == [
        [1.5, 0, -2.25, 7]
    ]
    assert "line 6" in caplog.text


def test_zero_is_missing_only_if_the_config_says(read):
    records = read(CLEAN.replace("7,1", "7,0"), missing=[0])
    assert records.values.tolist() == [[1.5, -2.25, 4, 7]] and records.numbers["x"][-1] == 0


def test_an_undeclared_missing_code_is_named(read, caplog):
    read(CLEAN + "Süd,-999,1\nSüd,-999,2\n")
    assert "y is -999 on 2 records" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("4,9", "4,-999", "x is -999 on 1 record"),
        ("Süd,4", "SÜD,4", "'Süd' and 'SÜD'"),
        ("", "", None),
    ],
)
def test_a_covariates_missing_code_and_a_level_in_two_spellings_are_named(
    read, caplog, old, new, warning
):
    read(CLEAN.replace(old, new))
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("random", "warned"), [([], True), (["sex"], True), (["animal"], False), (["tag"], False)]
)
def test_repeated_records_without_a_permanent_effect_get_a_warning(caplog, random, warned):
    records, pedigree = herd(missing=0)
    records = pd.concat([records.drop_duplicates("animal"), records.head(3)]).eval(
        "tag = animal + 1000"
    )
    pedigibbs.build(
        {"traits": {"a": {"direct": "animal", "random": random}}},
        records=records,
        pedigree=pedigree,
    )
    assert ("repeated on 3 records of a" in caplog.text) == warned


def test_a_file_too_large_for_the_memory_is_refused_unread(write):
    path = write("records.csv", "y,x\n" + "1.5,20\n" * 200_000)
    os.truncate(path, 7 * 10**7)  # As long as ten million such rows.
    with pytest.raises(
        InputError, match=r"reading this file would need about 2\.0 GB, and 1\.0 GB"
    ):
        pedigibbs.check({"traits": {"y": {}}, "sampler": {"memory_gb": 1}}, records=path)


def test_a_subset_keeps_the_rows_it_names(read):
    assert read(
        CLEAN, {"y": {}}, subset={"x": {"max": 2}, "farm": {"values": ["Bärenhof"]}}
    ).values.tolist() == [[1.5, 0, 7]]


@needs_shared
def test_the_gryphon_file_with_old_mac_line_ends():
    path = SHARED / "data/gryphon/repeated.txt"
    records = pedigibbs.build(
        {"data": {"records": path}, "traits": {"LAYDATE": {"random": ["ANIMAL"]}}}
    ).records
    np.testing.assert_array_equal(
        records.values[0], pd.read_csv(path, sep="\t", lineterminator="\r")["LAYDATE"]
    )


RECORDS, PEDIGREE = herd()
ANIMAL = {"traits": {"a": {"direct": "animal"}}}


def notes(config, records=RECORDS, pedigree=PEDIGREE):
    return " ".join(pedigibbs.check(config, records=records, pedigree=pedigree)["notes"]["note"])


def test_a_few_unknown_animals_become_founders_and_many_are_an_error():
    assert "1 of the 22 ids in column 'animal' are not in" in notes(
        ANIMAL, RECORDS.replace({"animal": {30: 99}}).fillna(1)
    )
    with pytest.raises(InputError, match="Write them alike"):
        notes(ANIMAL, RECORDS.assign(animal="X" + RECORDS["animal"].astype(str)))


def test_an_unknown_dam_is_a_founder_of_her_own():
    config = {
        "traits": {"a": {"direct": "animal", "maternal": "dam", "random": ["dam"]}},
        "priors": held(
            {"genetic": np.array([[9, -3], [-3, 4]]), "dam": np.eye(1), "residual": 8 * np.eye(1)}
        ),
    }
    orphans, records = PEDIGREE["animal"].isin([9, 12, 20]), RECORDS.drop(columns="dam")
    unknown = pedigibbs.solve(
        config, records=records, pedigree=PEDIGREE.assign(dam=PEDIGREE["dam"].mask(orphans, 0))
    )
    named = pedigibbs.solve(
        config,
        records=records,
        pedigree=PEDIGREE.assign(dam=PEDIGREE["dam"].mask(orphans, 100 + PEDIGREE["animal"])),
    )
    assert set(unknown.breeding_values["animal"]) == set(PEDIGREE["animal"].astype(str))
    ours = by_label(unknown)[["mean", "sd"]]
    np.testing.assert_allclose(ours, by_label(named).loc[ours.index, ["mean", "sd"]], atol=1e-7)


def test_traits_that_never_share_a_record_are_said_to_be_unidentified():
    records = RECORDS.assign(
        b=RECORDS["b"].where(RECORDS["sex"] == "F"), a=RECORDS["a"].where(RECORDS["sex"] == "M")
    )
    config = {"traits": {"a": {"direct": "animal"}, "b": {"direct": "animal"}}}
    assert "residual covariance is not identified. It is held at zero" in notes(config, records)
    prior = {"residual": {"family": "inverse_wishart", "df": 4, "mean": [1, 1]}}
    assert "residual covariance is not identified. It shows only its prior" in notes(
        config | {"priors": prior}, records
    )


def test_confounded_effects_are_named_and_contrasts_of_them_refused():
    records = RECORDS.assign(
        farm="only", kind=RECORDS["sex"].str.lower(), season=RECORDS["year"] - 1990
    )
    config = {"traits": {"a": {"fixed": ["kind", "sex", "year", "farm"], "covariates": ["season"]}}}
    said = notes(config, records)
    assert "farm[only]" in said and "season" in said and ("sex[M]" in said) != ("kind[m]" in said)
    for contrast in ({"sex[M]": 1, "sex[F]": -1}, {"year[2001]": 1}, {"season": 1}):
        with pytest.raises(InputError, match="not estimable"):
            notes(config | {"contrasts": {"c": contrast}}, records)
    assert notes(
        config | {"contrasts": {"c": {"sex[M]": 1, "sex[F]": -1, "kind[m]": 1, "kind[f]": -1}}},
        records,
    )


def test_crossed_factors_get_a_level_for_each_pair():
    problem = pedigibbs.build({"traits": {"a": {"fixed": ["sex:year"]}}}, records=RECORDS)
    assert set(problem.fixed[0].labels["sex:year"]) == {
        f"{sex}:{year}" for sex in "MF" for year in (2000, 2001, 2002)
    }


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"genetic": {"family": "jeffreys"}}, "would be improper"),
        ({"random": {"sex": {"family": "uniform"}}}, "would be improper"),
        ({"random": {"sx": {}}}, "Did you mean 'sex'"),
        ({"genetic": {"family": "inverse_wishart", "df": 3, "mean": [1, 1]}}, "must exceed 3"),
        (
            {"genetic": {"family": "inverse_wishart", "df": 5, "mean": [1, 1, 1]}},
            "needs a 2 × 2 matrix",
        ),
        (
            {"genetic": {"family": "inverse_wishart", "df": 5, "mean": [[1, 2], [2, 1]]}},
            "positive definite",
        ),
        (
            {"genetic": {"family": "inverse_wishart", "df": 5, "mean": [[1, 0.5], [0, 1]]}},
            "symmetric",
        ),
        ({"genetic": {"family": "inverse_wishart", "df": 5}}, "exactly one of"),
        (
            {
                "genetic": {
                    "family": "fixed",
                    "value": [[2, 1], [1, 2]],
                    "groups": [["direct"], ["maternal"]],
                }
            },
            "must be 0",
        ),
        ({"genetic": {"family": "beta_ratio", "a": 1, "b": 1, "max_ratio": 1}}, "one variance"),
        (
            {"genetic": {"family": "dirichlet_process", "groups": [["direct"]]}},
            "cannot go with several effects",
        ),
        (
            {"random": {"sex": {"family": "dirichlet_process", "base": {"family": "uniform"}}}},
            "proper prior",
        ),
        (
            {"residual": {"family": "beta_ratio", "a": 1, "b": 1, "max_ratio": 1}},
            "cannot go with the residual's own table",
        ),
        ({"residual": {"family": "half_t", "mean": 1}}, "does not take `mean`"),
    ],
)
def test_priors_that_make_no_sense_are_refused(priors, message):
    with pytest.raises(InputError, match=message):
        notes(
            {
                "traits": {"a": {"direct": "animal", "maternal": "dam", "random": ["sex"]}},
                "priors": priors,
            }
        )


def test_an_improper_prior_that_is_not_refused_gets_a_warning():
    assert "the posterior may be too" in notes(
        ANIMAL | {"priors": {"genetic": {"family": "uniform"}}}
    )
    assert "the posterior is improper" in notes(
        ANIMAL | {"priors": {"genetic": {"family": "jeffreys"}, "allow_improper": True}}
    )


CONFIG = '[data]\nrecords = "records.csv"\n\n[traits.y]\nfixed = ["farm"]\n'


@pytest.mark.parametrize(
    ("config", "arguments", "message"),
    [
        (
            CONFIG + 'covariate = ["x"]',
            [],
            "model.toml, line 6: traits.y.covariate: unknown key. Did you mean 'covariates'?",
        ),
        (CONFIG + "[sampler]\nchains = 0", [], "model.toml, line 7: sampler.chains"),
        (CONFIG + '[priors.residual]\nfamily = "wishart"', [], "Use 'inverse_wishart'"),
        (
            CONFIG + '[priors.residual]\nfamily = "fixed"\nvalue = -1',
            [],
            "model.toml, line 8: priors.residual.value",
        ),
        (
            CONFIG + 'direct = "farm2"',
            [],
            "model.toml, line 6: traits.y.direct: an animal model needs data.pedigree",
        ),
        (CONFIG.replace('"farm"', "“farm”"), [], "model.toml, line 5: not valid TOML"),
        (CONFIG.replace("records.csv", "gone.csv"), [], "gone.csv: cannot be read"),
        (CONFIG, ["--set", "sampler.sead=2"], "Did you mean 'seed'?"),
        (CONFIG, ["--set", "sampler"], "dotted.key=value"),
        (CONFIG, ["--set", "sampler.memory_gb=0.001"], "would need about 0.6 GB"),
        (
            CONFIG,
            ["--set", "sampler.kernel=collapsed", "--set", "residuals.distribution=student_t"],
            "Use the gibbs kernel",
        ),
        (CONFIG, ["--set", "output.keep=['farm[Nord]']"], "has no level 'Nord'"),
        (CONFIG, ["--chains", "2"], "--chains"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_folder(
    command, write, tmp_path, config, arguments, message
):
    write("records.csv", CLEAN)
    status, output, error = command(
        "fit", write("model.toml", config), "--out", tmp_path / "run", *arguments
    )
    assert (status, output) == (2, "")
    assert message in error and "Traceback" not in error
    assert not (tmp_path / "run").exists()


def test_a_config_saved_by_notepad_finds_its_files_from_any_folder(command, write, tmp_path):
    (tmp_path / "data").mkdir()
    write("data/records.csv", CLEAN)
    text = CONFIG.replace('"records.csv"', "'data\\records.csv'").replace("\n", "\r\n")
    status, output, _ = command("check", write("model.toml", text.encode("utf-16")))
    assert status == 0 and "half_t" in output


def test_check_gives_the_prior_that_is_implied_for_heritability():
    priors = {"genetic": {"family": "beta_ratio", "a": 1, "b": 1, "max_ratio": 1 / 3}}
    table = pedigibbs.check({"traits": {"a": {"sire": "sire"}}, "priors": priors}, records=RECORDS)[
        "implied priors"
    ]
    # The ratio is uniform, so its median is 1/6, with a standard error of 0.003 over 4,000 draws.
    assert table.set_index("parameter")["50%"]["h2(a)"] == pytest.approx(
        4 / 7, abs=4 * 0.003 * 4 / (7 / 6) ** 2
    )


def test_setting_a_family_drops_the_keys_of_a_prior_and_of_nothing_else():
    held_at = {"family": "fixed", "value": 1}
    table = {
        "traits": {"y": {"direct": "animal"}},
        "priors": {"genetic": held_at, "random": {"pen": held_at}},
    }
    changes = {
        "traits.y.family": "binary",
        "priors.genetic.family": "half_t",
        "priors.random.family": held_at,
    }
    assert override(table, changes) == {
        "traits": {"y": {"direct": "animal", "family": "binary"}},
        "priors": {"genetic": {"family": "half_t"}, "random": {"pen": held_at, "family": held_at}},
    }


def test_an_analysis_of_a_sweep_changes_a_traits_family_and_keeps_its_terms():
    changes = {
        "traits": {"y": {"family": "poisson"}},
        "priors": {"genetic": {"family": "fixed", "value": 1}},
    }
    study = tomllib.loads((ROOT / "configs/studies/small_sweep.toml").read_text())
    study["base"]["priors"], study["analyses"] = (
        {"genetic": {"scale": 3}},
        {"counts": {"set": changes}},
    )
    design = read_design(study)
    config = design.config(design.tasks()[0], "counts").plain()
    assert (config["traits"]["y"]["family"], config["traits"]["y"]["direct"]) == (
        "poisson",
        "animal",
    )
    assert "'scale': 3" not in str(config["priors"]) and "fixed" in str(config["priors"])
