"""What a structure takes for granted is held against the records."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pedigibbs
from pedigibbs.registry import RELATIONSHIPS

FIELD = {
    "traits": {"y": {"random": ["variety", "plot"]}},
    "relationships": {"plot": {"autoregressive": ["row", "column"]}},
}
WITHIN = {"relationships.plot.within": "site"}


def correlations(places, rhos):
    gaps = np.abs(places[:, None] - places)
    return np.prod(np.array(rhos) ** gaps, axis=-1)


def trial(seed=0, rows=8, columns=6, site="north"):
    rng = np.random.default_rng(seed)
    places = np.indices((rows, columns)).reshape(2, -1).T + 1
    soil = np.linalg.cholesky(correlations(places, [0.8, 0.5])) @ rng.normal(size=len(places))
    variety = rng.permutation(len(places)) % 12
    y = 2 * soil + np.sin(variety) + 0.5 * rng.normal(size=len(places))
    return pd.DataFrame(places, columns=["row", "column"]).assign(variety=variety, site=site, y=y)


def said(records, config=FIELD, set=()):
    return "\n".join(pedigibbs.check(config, records=records, set=set)["notes"]["note"])


def estimates(records, set=()):
    solution = pedigibbs.solve(FIELD, reml=True, records=records, set=set)
    return solution.summary.set_index("parameter")["mean"]


def test_every_kind_of_relationship_says_what_it_assumes_and_check_lists_it():
    assert all(kind.assumes for kind in RELATIONSHIPS.values())
    table = pedigibbs.check(FIELD, records=trial())["assumptions"]
    assert set(table["part"]) == {"y", "plot"} and table["holds"].all()
    stacked = pd.concat([trial(), trial(1, site="south")])
    table = pedigibbs.check(FIELD, records=stacked)["assumptions"]
    assert list(table.query("not holds")["assumption"]) == ["The positions are those of one field."]


@settings(max_examples=6)
@given(step=st.sampled_from([2, 3, 2.5, 0.3048, -4]), origin=st.sampled_from([0, -7, 0.5, 1990]))
def test_positions_may_be_shifted_and_multiplied(step, origin):
    records = trial()
    moved = records.assign(
        row=(origin + step * records["row"]).round(2), column=4 * records["column"]
    )
    pd.testing.assert_series_equal(estimates(moved), estimates(records), rtol=1e-4)
    assert "'column' goes in steps of 4" in said(moved)


def test_positions_may_be_lettered():
    records = trial()
    letters = records.assign(
        row=[f"R{row:02d}" for row in records["row"]],
        column=[["Y", "Z", "AA", "AB", "AC", "AD"][at - 1] for at in records["column"]],
    )
    pd.testing.assert_series_equal(estimates(letters), estimates(records), rtol=1e-6)
    assert "Y to AD are read as 25 to 30" in said(letters)
    with pytest.raises(pedigibbs.InputError, match="'row' is 'left', but a position must be"):
        said(records.assign(row="left"))


def test_uneven_positions_are_doubted():
    records = trial()
    assert "mostly 3 steps apart" in said(
        records.assign(row=3 * records["row"] + (records["row"] > 4))
    )


@pytest.mark.parametrize("name", ["site", "batch"])
def test_sites_on_one_grid_are_doubted(name):
    records = pd.concat([trial(), trial(1, site="south")]).rename(columns={"site": name})
    assert f'within = "{name}"' in said(records, set={"traits.y.fixed": [name]})
    assert "within" in said(records)
    assert "within" not in said(records, set={"relationships.plot.within": name})


def test_one_field_may_be_measured_twice():
    records = pd.concat([trial().assign(cut=1), trial().assign(cut=2, y=trial(1)["y"])])
    assert not said(records, set={"traits.y.fixed": ["cut"]})


def test_a_code_for_an_unknown_position_is_doubted():
    records = trial()
    records.loc[[3, 17, 30], ["row", "column"]] = 0
    assert "3 records are at the one place '0:0'" in said(records)


def test_a_site_may_be_a_strip_or_have_no_layout():
    strip, none = trial(1, 20, 1, "east"), trial(2, site="west").assign(row=None, column=None)
    records = pd.concat([trial(), strip, none.astype({"row": float, "column": float})])
    text = said(records, set=WITHIN)
    assert "east is one strip, along 'row' only" in text and "west have no positions" in text
    names = [name for name in estimates(records, WITHIN).index if name.startswith("rho")]
    assert names == ["rho(plot_east)[row]", "rho(plot_north)[row]", "rho(plot_north)[column]"]


def test_a_plot_without_a_position_is_an_incomplete_record():
    records = trial().astype({"row": object})
    records.loc[5, "row"] = "nd"
    settings = {"data.missing": ["nd"]}
    with pytest.raises(pedigibbs.InputError, match="'row' is missing on 1 record of y"):
        said(records, set=settings)
    found = estimates(records, settings | {"data.drop_incomplete": True})
    pd.testing.assert_series_equal(found, estimates(trial().drop(5)))


def test_shared_and_held_fields_equal_dense_algebra():
    sites = [trial(), trial(1, 5, 7, "south").assign(row=lambda own: own["row"] + 40)]
    unplaced = trial(2, 3, 2, "west").assign(row=np.nan, column=np.nan)
    records = pd.concat([*sites, unplaced], ignore_index=True).assign(year=2020)
    fixed = {"family": "fixed", "value": 1}
    config = FIELD | {"priors": {"random": {"variety": fixed, "plot": fixed}, "residual": fixed}}
    keys = {"within": "site:year", "shared": True, "correlations": [0.6, -0.4]}
    config["relationships"] = {"plot": FIELD["relationships"]["plot"] | keys}
    solution = pedigibbs.solve(config, records=records)

    blocks = [correlations(own[["row", "column"]].to_numpy(), [0.6, -0.4]) for own in sites]
    soil = scipy.linalg.block_diag(*blocks, np.zeros((6, 6)))
    variety = records["variety"].to_numpy()
    inverse = np.linalg.inv(soil + (variety[:, None] == variety) + np.eye(len(soil)))
    left = records["y"] - inverse.sum(axis=0) @ records["y"] / inverse.sum()
    labels = [
        f"{row.site}:2020:{row.row:.0f}:{row.column:.0f}" for row in records[:-6].itertuples()
    ]
    found = solution.effects.query("effect == 'plot'").set_index("level")["mean"]
    np.testing.assert_allclose(found[labels], (soil @ inverse @ left)[:-6], atol=1e-7)
    summary = solution.summary.set_index("parameter")["mean"]
    assert summary["rho(plot)[column]"] == pytest.approx(-0.4)
    assert not [text for text in solution.info["warnings"] if "No value" in text]


@pytest.mark.thorough
def test_a_series_for_each_cow_has_the_truth_and_a_map(tmp_path):
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(correlations(np.arange(6)[:, None], [0.7]))
    series = (2 * root @ rng.normal(size=(6, 300))).T + rng.normal(size=(300, 6))
    records = pd.DataFrame({"cow": np.repeat(range(300), 6), "test": np.tile(range(6), 300)})
    drift = {"autoregressive": ["test"], "within": "cow"}
    config = {"traits": {"y": {"random": ["drift"]}}, "relationships": {"drift": drift}}
    records["y"] = series.ravel()
    with pytest.raises(pedigibbs.InputError, match="Set shared = true"):
        pedigibbs.check(config, records=records)
    drift["shared"] = True
    reml = pedigibbs.solve(config, reml=True, records=records).summary.set_index("parameter")
    truth = pd.Series({"rho(drift)[test]": 0.7, "var(drift.y)": 4, "var(residual.y)": 1})
    assert ((reml["mean"] - truth) / reml["sd"]).abs().max() < 3
    run = pedigibbs.fit(config, tmp_path, records=records, set={"sampler.kernel": "gibbs"})
    posterior = run.summary.set_index("parameter").loc[truth.index]
    assert (
        run.converged and ((posterior["mean"] - reml["mean"]) / posterior["sd"]).abs().max() < 0.5
    )


def test_solve_says_which_correlation_it_assumed():
    warnings = pedigibbs.solve(FIELD, records=trial()).info["warnings"]
    assert "relationships.plot.correlations, so rho(plot)[row] = 0.5" in "".join(warnings)


def test_the_genetic_term_is_no_field():
    config = {"traits": {"y": {"sire": "variety"}}}
    config["relationships"] = {"genetic": {"autoregressive": ["row"]}}
    with pytest.raises(pedigibbs.InputError, match="genetic term cannot be an autoregressive"):
        said(trial(), config)


@pytest.mark.parametrize("key", ["residuals.classes", "traits.y.dispersion.fixed"])
def test_a_site_that_does_not_vary_is_refused(key):
    records = pd.concat([trial(), trial(1, site="south").assign(y=3)])
    with pytest.raises(pedigibbs.InputError, match="does not vary in the level 'south' of 'site'"):
        said(records, {"traits": {"y": {"fixed": ["site"]}}}, {key: "site"})


def test_factors_do_not_hide_an_unconnected_site():
    sites = [trial(seed, site=name) for seed, name in enumerate("abcd")]
    config = {"traits": {"y": {"by": "site", "random": ["variety"]}}}
    config["priors"] = {"random": {"variety": {"family": "factor_analytic", "factors": 1}}}
    assert not said(pd.concat(sites), config)
    sites[3]["variety"] += 100
    assert "say nothing of cov(variety.y_a,variety.y_d)" in said(pd.concat(sites), config)
    # Shared with one site, its loading is known, and so are all its covariances.
    sites.append(sites[3].assign(site="a"))
    assert not said(pd.concat(sites), config)
