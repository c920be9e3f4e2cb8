"""`by` and `[derived]`."""

import numpy as np
import pytest
from herds import herd, sire_records
from hypothesis import given
from hypothesis import strategies as st

import pedigibbs
from pedigibbs.errors import InputError
from pedigibbs.reading.inputs.expressions import Names, evaluate, parse

RECORDS, PEDIGREE = herd(young=60)
LABELS = {
    "var(direct.a)": 2.0,
    "cov(direct.a,direct.b)": -0.5,
    "rho(plot)[row]": 0.25,
    "x.y[a-b]": 3.0,
}


def test_by_is_the_same_model_as_a_table_for_each_level():
    terms = {"direct": "animal", "covariates": ["age"]}
    short = {"traits": {"a": terms | {"by": "sex"}, "b": terms | {"by": "sex"}}}
    long = {
        f"{name}_{sex}": terms | {"column": name, "subset": {"sex": {"values": [sex]}}}
        for name in "ab"
        for sex in "FM"
    }
    first, second = (
        pedigibbs.build(own, records=RECORDS, pedigree=PEDIGREE)
        for own in (short, {"traits": long})
    )
    assert first.layout == second.layout and np.array_equal(
        first.model.records, second.model.records
    )
    residuals = [
        name for name in first.parameters(first.neutral) if name.startswith("cov(residual")
    ]
    assert residuals == ["cov(residual.a_F,residual.b_F)", "cov(residual.a_M,residual.b_M)"]


def test_by_refuses_a_gap_and_a_name_that_is_taken():
    config = {"traits": {"a": {"by": "sex"}}}
    gap = RECORDS.assign(sex=RECORDS["sex"].mask(RECORDS.index == RECORDS["a"].first_valid_index()))
    with pytest.raises(InputError, match="'sex' is missing on 1 record of a"):
        pedigibbs.check(config, records=gap)
    with pytest.raises(InputError, match="makes a trait 'a_F'"):
        pedigibbs.check({"traits": config["traits"] | {"a_F": {"column": "b"}}}, records=RECORDS)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * var(direct.a) ^ 3 ^ 0", 5),
        ("-var(direct.a)^2", -4),
        ("8 / var(direct.a) / 2 - 1 - 1e-1", 0.9),
        ("sqrt(rho(plot)[row]) * exp(log(x.y[a-b]))", 1.5),
        ("(cov(direct.a, direct.b) + 1) * 2 ^ -1", 0.25),
    ],
)
def test_expressions_follow_the_rules_of_arithmetic(text, value):
    assert evaluate(parse(text, Names(LABELS)), LABELS) == pytest.approx(value)


@given(
    st.lists(
        st.sampled_from([*"()+-*/^.,[] 12e'", "var(direct.a)", "log", "__import__"]), max_size=12
    )
)
def test_any_text_is_an_expression_or_a_clear_error(parts):
    try:
        expression = parse("".join(parts), Names(LABELS))
    except InputError:
        return
    assert np.ndim(evaluate(expression, LABELS)) == 0


def test_an_unknown_label_is_refused_before_sampling_with_the_nearest():
    config = {"traits": {"y": {"random": ["sire"]}}, "derived": {"t": "var(sir.y) / 2"}}
    with pytest.raises(InputError, match=r"derived\.t.*Did you mean 'var\(sire\.y\)'"):
        pedigibbs.check(config, records=sire_records())
    for text in ("__import__('os')", "(" * 5000 + "1", "abs(var(sire.y))"):
        with pytest.raises(InputError, match="derived"):
            pedigibbs.check(config | {"derived": {"t": text}}, records=sire_records())


def test_a_derived_quantity_has_draws_and_a_standard_error():
    derived = {"t": "var(sire.y) / (var(sire.y) + var(residual.y))", "four": "4 * derived(t)"}
    config = {"traits": {"y": {"random": ["sire"]}}, "derived": derived}
    draws = pedigibbs.fit(config | {"sampler": {"draws": 50}}, records=sire_records()).draws
    assert np.allclose(draws["derived(four)"], 4 * draws["share(sire.y)"])
    table = pedigibbs.solve(config, records=sire_records(), reml=True).summary.set_index(
        "parameter"
    )
    both = table.loc[["derived(t)", "share(sire.y)"], ["mean", "sd"]].to_numpy()
    assert both[0] == pytest.approx(both[1], rel=1e-4)
