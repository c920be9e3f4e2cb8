from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, Dense, by_label, herd, needs_shared

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.exchange.mtgsam_export import export_mtgsam

RECORDS, PEDIGREE = herd()
RECORDS["sex"] = 1 + (RECORDS["sex"] == "M")
NRM = "0\tanimal, sire and dam\n30\n0\nherd.ped\n3\n1\n2\n3\n"
PREP = """HERD.DAT	name of data file
A small herd
2 traits
*	end of comments
5	integers
3	reals
2	traits
Body Weight	name of trait 1
2
-99.	missing
1	covariates
age
1
2	highest power
1	fixed effects
sex
4
1
1	animal
30
1	second animal
maternal genetic
3
1	uncorrelated random effects
litter
5
0
intake
3
-99.
0
1
sex
4
0
0	no second animal
1
litter
5
0
1
1
"""
RUN = """1	new analysis
A small herd
*

1 9.D0
2 0.6
3 -2
4 5	a slip, mended below
6 4
0 0.d0
0	not correct
4 0.3
0 0
1
9	shape

1	restrict the litter covariance
1
2
1
1 2.0
0 0
1
-1	held
1 0.1
0 0
1
5

0
1 8
2 0.9
3 0.25
0 0
1
7
100
1.E-04
600	rounds
100
10
50
1	solutions
1	contrasts
4
2
4 1.
3 -1.
1
36 1.
1
1 1.
1
3 1.
8939 20902
"""


@pytest.fixture
def answers(write, tmp_path):
    PEDIGREE.to_csv(tmp_path / "herd.ped", sep=" ", header=False, index=False)
    RECORDS[["animal", "sire", "dam", "sex", "pen", "age", "a", "b"]].to_csv(
        tmp_path / "herd.dat", sep=" ", header=False, index=False, na_rep="-99"
    )
    return [
        write(name, text) for name, text in (("run.in", RUN), ("nrm.in", NRM), ("prep.in", PREP))
    ]


def test_mtgsams_answers_become_the_same_model_priors_and_contrasts(command, answers, tmp_path):
    status, _, error = command("import", "mtgsam", *answers, "--out", tmp_path / "new/model.toml")
    assert status == 0 and "Contrast 4" in error and "not estimable" in error
    traits = {
        "a": {
            "covariates": ["age", "age^2"],
            "fixed": ["sex"],
            "direct": "animal",
            "maternal": "dam",
            "random": ["pen"],
        },
        "b": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]},
    }
    genetic = np.array([[9, 0.6, -2], [0.6, 0.3, 0], [-2, 0, 4]])
    mean, _ = Dense(traits, RECORDS, PEDIGREE).posterior(
        {
            "genetic": genetic,
            "pen": np.diag([2, 0.1]),
            "residual": np.array([[8, 0.9], [0.9, 0.25]]),
        }
    )
    estimates = pedigibbs.solve(tmp_path / "new/model.toml").summary.set_index("parameter")["mean"]
    slope = mean["age.a"] + 2 * RECORDS.dropna(subset="a")["age"].mean() * mean["age^2.a"]
    np.testing.assert_allclose(
        estimates[["contrast(1)", "contrast(2)", "contrast(3)"]],
        [mean["sex.a[2]"], mean["direct.a[30]"], slope],
        rtol=1e-5,
    )
    assert "cov(litter.body_weight,litter.intake)" not in estimates


@pytest.mark.thorough
def test_export_follows_chapter_5(command, answers, tmp_path):
    run = pedigibbs.fit(
        pedigibbs.import_setup("mtgsam", *answers),
        tmp_path / "run",
        set={"sampler.kernel": "gibbs", "output.report": False},
    )
    assert command("export", "mtgsam", run.folder)[0] == 0
    lines = [line.split() for line in (run.folder / "MTGS63").read_text().splitlines()]
    equations = 2 + 2 + 2 + 3 * 30 + 2 * 4
    assert [line[:4] for line in lines[1:5]] == [
        ["1", "1", "6", "39"],
        ["7", "7", "1", "-1"],
        ["8", "8", "1", "9"],
        ["9", "9", "3", str(len(RECORDS) + 7)],
    ]
    assert [line[:2] for line in lines[5:9]] == [
        ["12", "3"],
        ["12", "6"],
        ["15", str(equations)],
        ["18", str(2 * equations)],
    ]
    assert lines[-1][-1] == str(equations)
    observed, parameters = (
        np.fromfile(run.folder / name, "<f8").reshape(50, -1) for name in ("MTGS61", "MTGS62")
    )
    assert observed.shape[1] == 14 + equations and parameters.shape[1] == 17 + 2 * equations
    np.testing.assert_array_equal(
        observed[:, 2], run.draws["cov(direct.body_weight,maternal.body_weight)"][0]
    )
    np.testing.assert_array_equal(observed[:, 12], observed[:, 14 + 35])
    np.testing.assert_allclose(observed[:, 11], observed[:, 14 + 3] - observed[:, 14 + 2])
    # The scale is the inverse of the prior's part, 3 × 0.1, plus the four litters' sum of squares.
    np.testing.assert_allclose(1 / parameters[:, 7], 0.3 + (observed[:, -4:] ** 2).sum(axis=1))
    assert (parameters[:, 12] == 0).all() and (parameters[:, 14] > 0).all()
    assert command("export", "mtgsam", run.folder)[0] == 2


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (0, "9\tshape", "3", r"run.in, line 15: the shape"),
        (0, "6 4", "7 4", r"line 9: expected a position from 1 to 6"),
        (0, "36 1.", "999 1.", "numbered from 1 to 104"),
        (0, "1\tnew", "3", "continues an analysis"),
        (1, "3\n1\n2\n3\n", "3\n1\n2\n3\n2\n", "genetic groups"),
        (2, "2\thighest power\n", "", r"prep.in, line 15: expected the number of fixed effects"),
        (2, "HERD.DAT", "gone.dat", "gone.dat is not there"),
    ],
)
def test_faulty_answers_are_named_with_their_line(answers, file, old, new, message):
    answers[file].write_text(answers[file].read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        pedigibbs.import_setup("mtgsam", *answers)


PARAMETERS = """DATAFILE
herd.dat
NUMBER_OF_TRAITS
2
NUMBER_OF_EFFECTS
4
OBSERVATION(S)
7 8
WEIGHT(S)

EFFECTS: POSITIONS_IN_DATAFILE NUMBER_OF_LEVELS TYPE_OF_EFFECT
4 4 2 cross
0 6 1 cov
1 1 30 cross
3 0 30 cross
RANDOM_RESIDUAL VALUES
8 0
0 0.25
RANDOM_GROUP
3 4
RANDOM_TYPE
add_animal
FILE
herd.ped
(CO)VARIANCES
9 0.6 -2 0
0.6 0.3 0.1 0
-2 0.1 4 0
0 0 0 0
OPTION missing -99
"""


def test_a_blupf90_file_gives_the_solutions_of_its_model(answers, write, notes):
    config = pedigibbs.import_setup("blupf90", write("blup.par", PARAMETERS))
    assert "add_animal ignores it" in notes.text and "-99 is missing" in notes.text
    traits = {
        "a": {"fixed": ["sex"], "direct": "animal", "maternal": "dam"},
        "b": {"fixed": ["sex"], "covariates": ["age"], "direct": "animal"},
    }
    genetic = np.array([[9, 0.6, -2], [0.6, 0.3, 0.1], [-2, 0.1, 4]])
    mean, _ = Dense(traits, RECORDS, PEDIGREE).posterior(
        {"genetic": genetic, "residual": np.diag([8, 0.25])}
    )
    ours = by_label(pedigibbs.solve(config))["mean"]
    np.testing.assert_allclose(
        ours[["maternal.trait_1[2]", "direct.trait_2[30]", "field_6.trait_2"]],
        mean[["maternal.a[2]", "direct.b[30]", "age.b"]],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("OPTION missing -99", "OPTION apy 1", "genomic option apy"),
        ("add_animal", "par_domin", "par_domin"),
        ("RANDOM_TYPE", "RANDOM_TIPE", "Did you mean 'RANDOM_TYPE'"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(answers, write, old, new, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.import_setup("blupf90", write("blup.par", PARAMETERS.replace(old, new)))


@needs_shared
def test_a_renumf90_maternal_model_gives_the_dense_solution():
    folder = SHARED / "data/blupf90/maternal"
    ours = by_label(
        pedigibbs.solve(pedigibbs.import_setup("blupf90", folder / "renum.mat_mpe.1.txt"))
    )["mean"]
    pedigree = pd.read_csv(folder / "ped1", sep=r"\s+", names=["animal", "sire", "dam"], dtype=str)
    records = pd.read_csv(
        folder / "data1", sep=r"\s+", names=["animal", "f", "g", "y", 5, 6, 7, "x"]
    ).merge(pedigree)
    traits = {
        "y": {
            "fixed": ["f", "g"],
            "covariates": ["x"],
            "direct": "animal",
            "maternal": "dam",
            "random": ["dam"],
        }
    }
    covariances = {
        "genetic": np.array([[0.65, 0.1625], [0.1625, 0.52]]),
        "dam": 0.1 * np.eye(1),
        "residual": np.eye(1),
    }
    mean = (
        Dense(traits, records, pedigree)
        .posterior(covariances)[0]
        .filter(regex="^(direct|maternal)")
    )
    np.testing.assert_allclose(ours[mean.index.str.replace(".y[", ".trait_1[")], mean, atol=1e-7)


ANIMAL = {"fixed": ["sex"], "direct": "animal"}
GENETIC, RESIDUAL = np.array([[9, 0.6], [0.6, 0.3]]), np.array([[8, 0.9], [0.9, 0.25]])
RENUMF90 = """DATAFILE
herd.dat
TRAITS
7 8
RESIDUAL_VARIANCE
8 0.9
0.9 0.25
OPTION missing -99
EFFECT
4 4 cross alpha
EFFECT
1 1 cross alpha
RANDOM
animal
FILE
herd.ped
"""
GIVEN = RENUMF90 + "(CO)VARIANCES\n9 0.6 0.6 0.3\n"


def diagonal(fields, covariances):
    return f"EFFECT\n{fields} cross alpha\nRANDOM\ndiagonal\n(CO)VARIANCES\n{covariances}\n"


def assert_dense_solutions(solution, traits, covariances, names=("trait_1", "trait_2")):
    """The genetic effects are those of the model written out, and there are no others."""
    mean = Dense(traits, RECORDS, PEDIGREE).posterior(
        {"genetic": GENETIC, "residual": RESIDUAL} | covariances
    )[0]
    mean, ours = (
        table.filter(regex="^(direct|maternal)") for table in (mean, by_label(solution)["mean"])
    )
    labels = mean.index.str.replace(".a[", f".{names[0]}[").str.replace(".b[", f".{names[1]}[")
    assert set(labels) == set(ours.index)
    np.testing.assert_allclose(ours[labels], mean, atol=1e-7)


def test_an_mtgsam_run_that_only_solves_holds_variances_of_shape_0(answers):
    flat = RUN.replace("9\tshape", "0").replace("1\n5\n", "1\n0\n").replace("1\n7\n", "1\n0\n")
    answers[0].write_text(flat[: flat.index("600\trounds")] + "0\n")
    config = pedigibbs.import_setup("mtgsam", *answers)
    priors = [*config.priors.genetic, *config.priors.random["litter"], *config.priors.residual]
    assert [prior.family for prior in priors] == ["fixed"] * 4
    traits = {
        "a": ANIMAL | {"covariates": ["age", "age^2"], "maternal": "dam", "random": ["pen"]},
        "b": ANIMAL | {"random": ["pen"]},
    }
    covariances = {
        "genetic": np.array([[9, 0.6, -2], [0.6, 0.3, 0], [-2, 0, 4]]),
        "pen": np.diag([2, 0.1]),
    }
    assert_dense_solutions(pedigibbs.solve(config), traits, covariances, ("body_weight", "intake"))


def test_shape_0_stays_a_flat_prior_in_an_mtgsam_run_that_samples(answers):
    answers[0].write_text(RUN.replace("1\n7\n", "1\n0\n"))
    assert pedigibbs.import_setup("mtgsam", *answers).priors.residual[0].family == "uniform"


@pytest.mark.parametrize(
    ("old", "new", "line"), [("4 4 2 cross", "4 4 0 cross", 12), ("3 0 30", "3 0 0", 15)]
)
def test_a_fixed_or_last_effect_with_0_levels_is_refused_at_its_line(
    answers, write, old, new, line
):
    with pytest.raises(InputError, match=f"blup.par, line {line}: .*0 levels shares the equations"):
        pedigibbs.import_setup("blupf90", write("blup.par", PARAMETERS.replace(old, new)))


def test_omitted_covariances_get_the_default_prior(command, answers, write, tmp_path):
    text = RENUMF90 + "OPTIONAL\npe\nEFFECT\n5 0 cross alpha\nRANDOM\ndiagonal\n"
    status, _, error = command(
        "import", "blupf90", write("renum.par", text), "--out", tmp_path / "model.toml"
    )
    assert status == 0 and error.count("the default prior") == 3
    values = {"genetic": GENETIC, "random.animal": GENETIC / 2, "random.field_5": np.array([[2.0]])}
    fixed = {
        f"priors.{key}": {"family": "fixed", "value": value.tolist()}
        for key, value in values.items()
    }
    traits = {"a": ANIMAL | {"random": ["animal", "pen"]}, "b": ANIMAL | {"random": ["animal"]}}
    solution = pedigibbs.solve(tmp_path / "model.toml", set=fixed)
    assert_dense_solutions(solution, traits, {"animal": GENETIC / 2, "pen": np.array([[2]])})


def test_a_blupf90_file_may_omit_covariances_too(answers, write):
    text = PARAMETERS[: PARAMETERS.index("(CO)VARIANCES")] + "OPTION missing -99\n"
    config = pedigibbs.import_setup("blupf90", write("blup.par", text))
    assert config.priors.genetic == [pedigibbs.config.Prior()]
    assert [trait.maternal for trait in config.traits.values()] == ["dam", None]


@pytest.mark.parametrize(
    ("text", "a", "b", "covariances"),
    [
        pytest.param(
            RENUMF90 + "OPTIONAL\nmat\n(CO)VARIANCES\n9 0.6 -2 0\n0.6 0.3 0 0\n-2 0 4 0\n0 0 0 0\n",
            ANIMAL | {"maternal": "dam"},
            ANIMAL,
            {"genetic": np.array([[9, 0.6, -2], [0.6, 0.3, 0], [-2, 0, 4]])},
            id="no maternal variance",
        ),
        pytest.param(
            RENUMF90 + "(CO)VARIANCES\n0 0 0 0.3\n",
            {"fixed": ["sex"]},
            ANIMAL,
            {"genetic": np.array([[0.3]])},
            id="no direct variance",
        ),
        pytest.param(
            GIVEN + "OPTIONAL\npe\n(CO)VARIANCES_PE\n0 0 0 0\n" + diagonal("5 5", "2 0 0 0"),
            ANIMAL | {"random": ["pen"]},
            ANIMAL,
            {"pen": np.array([[2]])},
            id="no variance of other effects",
        ),
        pytest.param(
            GIVEN + diagonal("0 5", "0 0 0 0.1") + diagonal("5 0", "2 0 0 0"),
            ANIMAL | {"random": ["pen"]},
            ANIMAL | {"random": ["pen"]},
            {"pen": np.diag([2, 0.1])},
            id="one field, an effect for each trait",
        ),
        pytest.param(
            GIVEN + diagonal("5 5", "2 0.2 0.2 0.1") + diagonal("5 0", "3 0 0 0"),
            ANIMAL | {"random": ["pen"]},
            ANIMAL | {"random": ["pen"]},
            {"pen": np.array([[5, 0.2], [0.2, 0.1]])},
            id="one field, two effects for a trait",
        ),
        pytest.param(
            GIVEN + "OPTION remove_all_missing\nOPTION store_pev_pec 2\n"
            "OPTION stdresidual\nOPTION no_basic_statistics\n",
            ANIMAL,
            ANIMAL,
            {},
            id="options that leave the model alone",
        ),
    ],
)
def test_ordinary_renumf90_files_give_the_solutions_of_their_models(
    answers, write, tmp_path, text, a, b, covariances
):
    with (tmp_path / "herd.dat").open("a") as records:
        records.write("30 1 2 3 9 25.0 -99 -99\n")
    config = pedigibbs.import_setup("blupf90", write("renum.par", text))
    assert_dense_solutions(pedigibbs.solve(config), {"a": a, "b": b}, covariances)


def test_effects_on_one_field_for_different_traits_stay_uncorrelated(answers, write):
    text = GIVEN + diagonal("5 0", "2 0 0 0") + diagonal("0 5", "0 0 0 0.1")
    (prior,) = pedigibbs.import_setup("blupf90", write("renum.par", text)).priors.random["field_5"]
    assert prior.groups == [["trait_1"], ["trait_2"]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.6 0.3", "0.6 0", "line 17: .*variance of direct.trait_2 must be positive"),
        ("8 0.9\n0.9 0.25", "8 0\n0 0", "line 5: .*needs a residual variance"),
        ("OPTION missing -99", "OPTION hetres_pos 6", "line 8: .*option hetres_pos"),
    ],
)
def test_impossible_variances_and_options_that_change_the_model_are_refused(
    answers, write, old, new, message
):
    with pytest.raises(InputError, match=message):
        pedigibbs.import_setup("blupf90", write("renum.par", GIVEN.replace(old, new)))


def test_mtgsams_genetic_groups_are_the_parents_without_rows(answers, tmp_path, caplog):
    origin = np.where(PEDIGREE["animal"] <= 3, 101, 102)
    named = PEDIGREE.mask(PEDIGREE == 0, np.column_stack([origin] * 3))
    named.to_csv(tmp_path / "herd.ped", sep=" ", header=False, index=False)
    answers[1].write_text(NRM + "2\n")
    config = pedigibbs.import_setup("mtgsam", *answers)
    assert config.genetic_groups.names == ["101", "102"]
    assert (
        "Contrast 2 was left out, since genetic groups" in caplog.text and "1" in config.contrasts
    )


@pytest.mark.parametrize(
    ("trait", "tables", "message"),
    [
        ({"slopes": {"direct": ["age"]}}, {}, "random slopes of a"),
        ({"family": "binary"}, {}, "binary trait a"),
        ({"censoring": "side"}, {}, "censoring of a"),
        ({"social": "foster"}, {}, "social effect on a"),
        ({"covariates": ["legendre(age,2)"]}, {}, "covariate legendre"),
        ({"random": ["both"]}, {"members": {"both": {"columns": ["sire", "dam"]}}}, "members of a"),
        ({}, {"residuals": {"classes": "sex"}}, "residual classes"),
        ({}, {"genetic_groups": {"by": "year"}}, "genetic groups"),
    ],
)
def test_export_refuses_what_mtgsam_has_no_place_for(trait, tables, message):
    run = SimpleNamespace(
        config=pedigibbs.Config.model_validate({"traits": {"a": ANIMAL | trait}} | tables)
    )
    with pytest.raises(InputError, match=f"no place for (the )?{message}"):
        export_mtgsam(run, [])
