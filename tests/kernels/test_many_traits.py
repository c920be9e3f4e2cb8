"""The summaries of G, and the report of many traits."""

import numpy as np
import pandas as pd
import pytest
from herds import herd, relationship

import pedigibbs
from pedigibbs.answering.results.g_matrix import measures

NAMES = ["t1", "t2", "<b>3", "t4", "t5"]


def test_measures_equal_averages_over_random_directions():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5)) * [1, 0.5, 0.2, 0.1, 0.02]
    genetic, beta = root @ root.T, np.array([1, 0, -2, 0, 0])
    found = {
        name: draws[0]
        for name, draws in measures(genetic[None], NAMES, {"t1": 1, "<b>3": -2}).items()
    }
    directions = rng.normal(size=(400_000, 5))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    for name, values in (
        ("mean_evolvability", (directions @ genetic * directions).sum(axis=1)),
        (
            "mean_conditional_evolvability",
            1 / (directions @ np.linalg.inv(genetic) * directions).sum(axis=1),
        ),
    ):
        assert abs(found[name] - values.mean()) < 4 * values.std() / len(values) ** 0.5
    left = genetic[0, 0] - genetic[0, 1:] @ np.linalg.solve(genetic[1:, 1:], genetic[0, 1:])
    assert found["conditional_evolvability(t1)"] == pytest.approx(left)
    assert found["eigenvalue[1]"] == pytest.approx(np.linalg.svd(root)[1][0] ** 2)
    assert found["gradient_response(t2)"] == pytest.approx(genetic[1, 0] - 2 * genetic[1, 2])
    assert found["gradient_evolvability"] == pytest.approx(beta @ genetic @ beta / 5)


def five_traits():
    pedigree, rng = herd(founders=30, young=170)[1], np.random.default_rng(1)
    values = np.linalg.cholesky(relationship(pedigree)) @ rng.normal(size=(200, 5)) + rng.normal(
        size=(200, 5)
    )
    records = pd.DataFrame(20 + values @ (np.eye(5) + 0.3), columns=NAMES).mask(
        rng.random((200, 5)) < 0.1
    )
    return {"records": records.assign(animal=pedigree["animal"]), "pedigree": pedigree}


CONFIG = {"traits": {name: {"direct": "animal"} for name in NAMES}}


@pytest.mark.slow
def test_a_fit_of_five_traits_resumes_exactly_and_reports_its_g_matrix(tmp_path):
    settings, data = (
        {"g_matrix": {"standardize": "mean", "gradient": {"t1": 1}}, "sampler.draws": 60},
        five_traits(),
    )
    pedigibbs.fit(
        CONFIG, tmp_path, **data, set=settings | {"sampler.draws": 37, "output.report": False}
    )
    resumed, whole = pedigibbs.resume(tmp_path, 23), pedigibbs.fit(CONFIG, **data, set=settings)
    assert whole.info["kernel"] == "rotated"
    assert all(np.array_equal(whole.draws[name], resumed.draws[name]) for name in whole.draws)
    table, means = (
        pd.read_csv(tmp_path / "g_matrix.csv").set_index("parameter")["mean"],
        data["records"].mean(),
    )
    scaled = [whole.draws[f"var(direct.{name})"].mean() / means[name] ** 2 for name in NAMES]
    assert table["mean_evolvability"] == pytest.approx(np.mean(scaled))
    assert table["gradient_response(t2)"] == pytest.approx(
        whole.draws["cov(direct.t1,direct.t2)"].mean() / means["t1"] / means["t2"]
    )
    cells = [text.get_text() for text in pedigibbs.plots.correlations(whole).axes[0].texts]
    assert cells[5] == f"{whole.draws['cor(direct.t1,direct.t2)'].mean():.2f}"
    assert cells[1] == f"{whole.draws['cor(residual.t1,residual.t2)'].mean():.2f}"
    pedigibbs.report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert (
        "Correlations between the traits" in page
        and "mean_conditional_evolvability" in page
        and "<b>3" not in page
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"gradient": {"t9": 1}}, "no heritable trait"),
        ({"gradient": {"t1": 0}}, "is zero for every"),
    ],
)
def test_a_gradient_is_checked(table, words):
    with pytest.raises(pedigibbs.InputError, match=words):
        pedigibbs.check(CONFIG | {"g_matrix": table}, **five_traits())


@pytest.mark.slow
def test_the_rotated_and_gibbs_kernels_agree_on_five_traits_with_gaps():
    one, other = (
        pedigibbs.fit(CONFIG, **five_traits(), set={"sampler.kernel": kernel})
        for kernel in ("rotated", "gibbs")
    )
    assert one.converged and other.converged
    gaps = (one.summary["mean"] - other.summary["mean"]) / np.hypot(
        one.summary["mcse_mean"], other.summary["mcse_mean"]
    )
    assert gaps.abs().max() < 4 and np.abs(one.summary["sd"] / other.summary["sd"] - 1).max() < 0.25
