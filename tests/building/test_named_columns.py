"""Whatever holds for a fixed factor holds for every column that a config names."""

import numpy as np
import pandas as pd
import pytest
from herds import herd

import pedigibbs

RECORDS, PEDIGREE = herd(young=60, missing=0)
RECORDS = RECORDS.drop_duplicates("animal").assign(step=lambda own: range(len(own)))
SERIES = {"traits.a.random": ["time"], "relationships.time.autoregressive": ["step"]}
KEYS = {
    "traits.a.fixed": {},
    "traits.a.random": {},
    "traits.a.by": {},
    "traits.a.dispersion.fixed": {},
    "residuals.classes": {},
    "relationships.time.within": SERIES,
}


def check(records, key, column, **further):
    settings = KEYS[key] | {key: column} | further
    return pedigibbs.check({"traits": {"a": {}}}, records=records, set=settings)


def fitted_effects(records, **terms):
    config = {"traits": {"a": terms}, "priors": {"residual": {"family": "fixed", "value": 1}}}
    solution = pedigibbs.solve(config, records=records)
    effects = solution.effects
    return effects.set_index(effects["effect"] + "[" + effects["level"] + "]")["mean"], solution


@pytest.mark.parametrize("key", KEYS)
def test_a_column_may_be_crossed(key):
    joined = RECORDS.assign(both=RECORDS["sex"] + ":" + RECORDS["year"].astype(str))
    crossed, plain = (check(joined, key, column)["levels"] for column in ("sex:year", "both"))
    counts = ["levels", "fewest records", "most"]
    pd.testing.assert_frame_equal(crossed.reindex(columns=counts), plain.reindex(columns=counts))
    assert len(check(joined, key, "sex:year")["traits"]) == len(
        check(joined, key, "both")["traits"]
    )


@pytest.mark.parametrize("key", KEYS)
def test_a_column_has_the_missing_codes_and_is_dropped_on_request(key):
    records = RECORDS.assign(sex=["?", *RECORDS["sex"][1:]])
    with pytest.raises(pedigibbs.InputError, match="'sex' is missing on 1 record of a"):
        check(records, key, "sex", **{"data.missing": ["?"]})
    tables = check(records, key, "sex", **{"data.missing": ["?"], "data.drop_incomplete": True})
    of_first = tables["traits"][~tables["traits"]["trait"].str.endswith("dispersion")]
    assert of_first["records"].sum() == len(records) - 1


@pytest.mark.parametrize("key", KEYS)
def test_levels_that_look_alike_are_named(key):
    records = RECORDS.assign(
        sex=RECORDS["sex"].where(RECORDS["year"] < 2002, RECORDS["sex"].str.lower())
    )
    assert "levels of 'sex' look alike" in "".join(check(records, key, "sex")["notes"]["note"])


def test_a_subset_knows_missing_codes_and_names_a_value_that_no_row_has():
    records = RECORDS.assign(year=[-9, *RECORDS["year"][1:]])
    subset = {"year": {"max": 2005}, "sex": {"values": ["M", "F", "castrated"]}}
    config = {"data": {"missing": [-9], "subset": subset}, "traits": {"a": {}}}
    tables = pedigibbs.check(config, records=records)
    assert tables["traits"]["records"][0] == len(records) - 1
    assert "names 'castrated', which no row has" in tables["notes"]["note"][0]


@pytest.mark.parametrize("empty", [None, ("M", 2), ("F", 10)])
def test_main_effects_come_first(empty):
    records = RECORDS.assign(pen=np.array([2, 10, 30])[np.arange(len(RECORDS)) // 2 % 3])
    records = records[[cell != empty for cell in zip(records["sex"], records["pen"], strict=True)]]
    male, age = 1.0 * (records["sex"] == "M"), records["age"]
    columns = {
        "intercept[]": 1 + 0 * age,
        "sex[M]": male,
        "age[]": age,
        "factor(sex):age[M]": male * age,
    }
    columns |= {f"pen[{pen}]": 1.0 * (records["pen"] == pen) for pen in (10, 30)}
    for pen in (10, 30)[1 if empty else 0 :]:
        columns[f"sex:pen[M:{pen}]"] = male * columns[f"pen[{pen}]"]
    design = pd.DataFrame(columns)
    right = pd.Series(np.linalg.lstsq(design, records["a"])[0], design.columns)

    found, solution = fitted_effects(records, fixed=["sex*pen"], covariates=["factor(sex)*age"])
    assert not solution.info["warnings"]
    assert (found != 0).sum() == len(right)
    if empty == ("M", 2):  # The males' first pen could be either, so only the slopes are fixed.
        right = right[["age[]", "factor(sex):age[M]", "pen[10]", "pen[30]"]]
    np.testing.assert_allclose(found[right.index], right, atol=1e-7)


def test_a_hurdles_zeros_need_no_columns_of_its_count():
    counts = np.random.default_rng(0).poisson(1.2, len(RECORDS))
    records = RECORDS.assign(eggs=counts, age=RECORDS["age"].where(counts > 0))
    records["pen"] = records["pen"].where(counts > 0)
    trait = {"family": "hurdle_poisson", "covariates": ["age"], "fixed": ["pen"]}
    tables = pedigibbs.check({"traits": {"eggs": trait | {"zero": {}}}}, records=records)
    assert list(tables["traits"]["records"]) == [len(records)] * 2
    with pytest.raises(pedigibbs.InputError, match="dropped every zero of eggs"):
        pedigibbs.check(
            {"traits": {"eggs": trait}}, records=records, set={"data.drop_incomplete": True}
        )
