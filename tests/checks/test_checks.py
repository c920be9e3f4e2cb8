"""The report's checks find what was planted, and little else. So does R, in an export."""

import os
import re
import shutil
import subprocess
import sysconfig

import numpy as np
import pandas as pd
import pytest
from herds import ROOT, sire_records
from scipy import special, stats

import pedigibbs
from pedigibbs.answering.checks.predictive import predictive_checks
from pedigibbs.answering.checks.sensitivity import prior_sensitivity
from pedigibbs.answering.reports.methods import methods
from pedigibbs.answering.reports.tables import fixed_effects
from pedigibbs.modelling.components.families.binomial import Binomial
from pedigibbs.modelling.components.families.poisson import Poisson
from pedigibbs.modelling.model.distributions import StandardLaw
from pedigibbs.modelling.model.family import Latent
from pedigibbs.sampling.runs.joint_draws import JointDraw

STORED = ROOT / "tests/stored/format_1"
SCRIPT = "<script>alert(1)</script>"
needs_r = pytest.mark.skipif(
    not shutil.which("Rscript")
    or subprocess.run(["Rscript", "-e", "library(coda)"], capture_output=True).returncode,
    reason="R with coda is not installed",
)


def fit(records, folder=None, df=1, value=0.1):
    config = {
        "traits": {"y": {"sire": "sire", "fixed": ["pen"], "covariates": ["x"]}},
        "priors": {"genetic": {"family": "scaled_inverse_chi_square", "df": df, "value": value}},
        "sampler": {"kernel": "gibbs", "draws": 500, "thin": 2},
        "contrasts": {'a "b" #c': {"pen[B]": 1, "pen[A]": -1}},
    }
    return pedigibbs.fit(config, folder, records=records)


@pytest.fixture(scope="module")
def records():
    frame = sire_records(sires=40, daughters=15, ratio=0.3)
    frame["pen"], frame["x"] = (
        np.resize(["A", "B", SCRIPT], len(frame)),
        np.resize([0, 1, 2, 3, 4.0], len(frame)),
    )
    return frame.assign(y=frame["y"] + 2 * (frame["pen"] == "B") + 0.5 * frame["x"])


@pytest.fixture(scope="module")
def run(records, tmp_path_factory):
    return fit(records, tmp_path_factory.mktemp("run"))


def test_a_true_model_draws_no_warning_and_the_page_is_safe(run):
    page = (run.folder / "report.html").read_text()
    assert (
        "Does the model fit?" in page
        and "does not reproduce" not in page
        and "lean on the prior" not in page
    )
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and not re.search(r'(src|href)="(?!data:)', page)
    )
    assert (
        pedigibbs.load(run.folder).checks == run.checks
        and run.checks["surprises"][0]["chance"] > 0.05 / 600
    )


def test_a_records_chance_is_near_that_from_leaving_it_out(run, records):
    design = np.column_stack([pd.get_dummies(records["pen"], dtype=float), records["x"]])
    means, sires = run.summary.set_index("parameter")["mean"], records["sire"].to_numpy()
    inverse = np.linalg.inv(
        means["var(sire.y)"] * (sires[:, None] == sires) + means["var(residual.y)"] * np.eye(600)
    )
    precision = inverse - inverse @ design @ np.linalg.solve(
        design.T @ inverse @ design, design.T @ inverse
    )
    found = pd.DataFrame(run.checks["surprises"])
    exact = np.abs(precision @ records["y"] / np.sqrt(precision.diagonal()))[found["line"] - 1]
    np.testing.assert_allclose(stats.norm.isf(found["chance"] / 2), exact, atol=0.12)


def test_a_mistyped_record_is_found_by_its_line(records, tmp_path):
    records.assign(y=records["y"].mask(records.index == 98, 14.0)).to_csv(
        tmp_path / "records.csv", index=False
    )
    run = fit(tmp_path / "records.csv", tmp_path / "run")
    first = run.checks["surprises"][0]
    assert (first["line"], first["id"], first["record"]) == (100, "S6", 14) and first[
        "chance"
    ] < 1e-9
    assert re.search("does not reproduce y.*kurtosis", (run.folder / "report.html").read_text())


def test_the_checks_leave_the_draws_alone(run, records):
    unchecked = fit(records)
    assert unchecked.checks is None and unchecked.summary.equals(run.summary)


def test_a_strong_prior_that_conflicts_with_the_records_is_flagged(records):
    table = prior_sensitivity(fit(records, df=40, value=2)).set_index("parameter")
    assert table.loc["var(sire.y)", "leans"] and table.loc["var(sire.y)", "direction"] == 1
    assert not table.loc["var(residual.y)", "leans"]


def test_fixed_effects_equal_least_squares_in_a_balanced_design(run, records):
    rows, unlisted = fixed_effects(run.effects, run.layout)
    table = pd.DataFrame(rows).set_index(["effect", "level"])
    reference = min(records["pen"])
    design = (
        pd.get_dummies(records["pen"], dtype=float)
        .drop(columns=reference)
        .assign(x=records["x"], one=1)
    )
    expected = np.linalg.lstsq(design, records["y"])[0]
    found = table.loc[[("pen", "A"), ("pen", "B"), ("x", ""), ("intercept", "")]]
    assert (
        (np.abs(found["mean"] - expected) < 0.15 * found["sd"]).all()
        and not unlisted
        and len(table) == 5
    )
    np.testing.assert_allclose(found["high"] - found["low"], 3.92 * found["sd"], rtol=0.1)


def test_the_methods_say_what_was_done(run):
    text = methods(run)
    for words in (
        "y (600 records) as a Gaussian trait",
        "fixed effects of pen, regressions on x, and random sire effects",
        "scaled_inverse_chi_square(df = 1, value = 0.1) for sire.y",
        "4 chains of Gibbs sampling",
        "500 draws of each, one every 2 rounds",
        f"pedigibbs {pedigibbs.__version__}",
    ):
        assert words in text


def simulated(family, rng, count=4000):
    """Records whose latent values are 0.4 + x + e, with their trait's table."""
    x, sizes = rng.normal(size=count), rng.integers(1, 40, count)
    noise = rng.standard_t(4, count) if family == "student" else rng.normal(size=count)
    latent = 0.4 + x + noise / (np.sqrt(sizes) if family == "weighted" else 1)
    y, table = {
        "student": (latent, {}),
        "weighted": (latent, {"weights": "n"}),
        "censored": (np.minimum(latent, 1), {"censoring": "side"}),
        "binary": (1 * (latent > 0), {"family": "binary"}),
        "ordinal": (np.digitize(latent, [0, 1.2]), {"family": "ordinal"}),
        "binomial": (
            rng.binomial(sizes, special.expit(latent)),
            {"family": "binomial", "trials": "n"},
        ),
        "poisson": (
            rng.poisson(sizes / 10 * np.exp(latent.clip(max=9))),
            {"family": "poisson", "exposure": "e"},
        ),
    }[family]
    frame = pd.DataFrame(
        {"y": y, "x": x, "n": sizes, "e": sizes / 10, "side": np.where(latent > 1, "right", "")}
    )
    return frame, table | {"covariates": ["x"]}


@pytest.mark.parametrize(
    "family", ["student", "weighted", "censored", "binary", "ordinal", "binomial", "poisson"]
)
def test_at_the_true_parameters_residuals_are_standard_normal_and_at_others_not(family):
    frame, table = simulated(family, np.random.default_rng(0))
    residuals = {"distribution": "student_t", "df": 4} if family == "student" else {}
    problem = pedigibbs.build({"traits": {"y": table}, "residuals": residuals}, records=frame)
    effects = np.linalg.solve(problem.labels.readout.toarray(), [0.4, 1] - problem.labels.offset)
    trace = {"covariances/0": 1 / problem.layout.units(0), "functionals": np.zeros(0)}
    trace["components/family/0/parameters"] = np.array([1.2] * (family == "ordinal"))
    truth = JointDraw(effects, trace)

    def gaps(draw):
        """The quantile plot's largest gap in distribution, and the share of bins off their band."""
        (found,) = predictive_checks(problem, [draw] * 20, draw.effects)["traits"]
        (low, high), counts = np.array(found["replicated"]), np.array(found["observed"])
        shift = np.abs(
            special.ndtr(found["residuals"]) - special.ndtr(found["normal_scores"])
        ).max()
        return shift, (np.abs(counts - (low + high) / 2) > high - low + 3).mean()

    limit, right, wrong = (
        stats.kstwo(len(frame)).isf(0.001),
        gaps(truth),
        gaps(truth._replace(effects=effects + 0.4)),
    )
    assert right[0] < limit < wrong[0] and right[1] == 0 < wrong[1]


@pytest.mark.parametrize("trials", [None, np.array([3.0, 9, 60, 500])])
@pytest.mark.parametrize("sd", [0.05, 0.5, 2.0])
def test_the_tails_of_counts_equal_a_fine_grid(trials, sd):
    counts, grid = np.array([0.0, 9, 20, 400]), np.linspace(-8, 8, 20_001)[:, None]
    mean = np.array([0.3, 2, 2.8, 6]) if trials is None else np.array([0.3, 2, -0.5, 1.3])
    latent, weights = mean + sd * grid, stats.norm.pdf(grid[:, 0]) * 16 / 20_000
    law = (
        stats.poisson(np.exp(latent))
        if trials is None
        else stats.binom(trials, special.expit(latent))
    )
    kind = Poisson if trials is None else Binomial
    family = kind.of(counts, trials, kind.guess(counts, trials))
    found = family.tails(Latent(mean, np.array([sd]), StandardLaw(), np.zeros(0)))
    np.testing.assert_allclose(
        found, [weights @ law.cdf(counts), weights @ law.sf(counts - 1)], atol=2e-3
    )


@pytest.mark.parametrize("kernel", ["gibbs", "collapsed"])
def test_a_stored_run_of_format_1_says_which_checks_need_a_new_fit(kernel, tmp_path):
    run = pedigibbs.report(shutil.copytree(STORED / kernel, tmp_path / kernel))
    page = (run.folder / "report.html").read_text()
    assert (
        "need a new fit" in page and "We fitted" in page and "Fixed effects and regressions" in page
    )
    with pytest.raises(pedigibbs.InputError, match="no predictive checks"):
        pedigibbs.plots.fit_checks(run)


@pytest.mark.parametrize(
    ("levels", "ends"), [([2, 5, 9], [2, 9]), (["thin", "fair", "fat"], ["thin", "fat"])]
)
def test_check_gives_an_ordinal_traits_range_in_its_levels(levels, ends):
    config = {"traits": {"y": {"family": "ordinal", "levels": levels}}}
    row = pedigibbs.check(config, records=pd.DataFrame({"y": levels * 4}))["traits"].iloc[0]
    assert row[["min", "max"]].tolist() == ends


def test_an_export_replaces_no_file_unasked_and_leaves_no_stale_chain(run, tmp_path, command):
    (tmp_path / "CODAchain7.txt").write_text("")
    assert command("export", "coda", run.folder, "--out", tmp_path)[0] == 2
    assert command("export", "coda", run.folder, "--out", tmp_path, "--force")[0] == 0
    assert len(list(tmp_path.glob("CODAchain*"))) == 4
    name, first, last = (tmp_path / "CODAindex.txt").read_text().splitlines()[1].split()
    rounds, values = np.loadtxt(tmp_path / "CODAchain3.txt")[int(first) - 1 : int(last)].T
    assert (values == run.draws[name.strip('"')][2]).all() and rounds[-1] == run.info[
        "warmup"
    ] + 1000


@needs_r
def test_coda_reads_an_export_and_its_means_equal_the_summary(run, tmp_path):
    pedigibbs.export("coda", run.folder, tmp_path)
    script = """library(coda)
    files <- Sys.glob("CODAchain*.txt")
    chains <- mcmc.list(lapply(files, read.coda, "CODAindex.txt", quiet = TRUE))
    stopifnot(nchain(chains) == 4, niter(chains) == 500, thin(chains) == 2)
    write.csv(colMeans(as.matrix(chains)), "means.csv")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    means, summary = (
        pd.read_csv(tmp_path / "means.csv", index_col=0)["x"],
        pd.read_csv(run.folder / "summary.csv"),
    )
    np.testing.assert_allclose(means[summary["parameter"]], summary["mean"], rtol=1e-9)


@needs_r
@pytest.mark.slow
def test_the_manuals_page_runs_in_r(tmp_path):
    for name in ("records.csv", "pedigree.csv"):
        shutil.copy(ROOT / "configs/demo" / name, tmp_path)
    (tmp_path / "page.R").write_text(
        "".join(re.findall(r"```r\n(.*?)```", (ROOT / "docs/r.md").read_text(), re.DOTALL))
    )
    environment = os.environ | {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    }
    subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, check=True)
