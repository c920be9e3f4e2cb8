"""No text of an expression or a label gives a traceback, or work that outgrows its length."""

import sys
from contextlib import suppress
from functools import cache

import pytest
from herds import herd
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pedigibbs
from pedigibbs.modelling.quantities.derived import Derived

PIECES = [
    *"()[]+-*/^,. e1",
    "h2(a)",
    "var(direct.a)",
    "sqrt(",
    "log",
    "sex.a[M]",
    "1e999",
    "é",
    "\n",
]
TEXTS = st.builds(
    lambda pieces, repeats: "".join(pieces) * repeats,
    st.lists(st.sampled_from(PIECES), max_size=8),
    st.sampled_from([1, 1, 2, 60, 124, 249, 3000, 200_000]),
)
MOST_CALLS = 300_000
"""Python makes this many in well under a second."""
CONFIG = {"traits": {"a": {"fixed": ["sex"], "direct": "animal"}}}
DATA = dict(zip(("records", "pedigree"), herd(), strict=True))


@cache
def problem():
    return pedigibbs.build(CONFIG, **DATA)


def calls_of(function, *arguments):
    """The number of calls that it takes to accept or refuse."""
    calls = []
    sys.setprofile(lambda frame, event, argument: calls.append(event))
    try:
        with suppress(pedigibbs.InputError):
            function(*arguments)
    finally:
        sys.setprofile(None)
    return len(calls) // 2


@settings(max_examples=300)
@given(text=TEXTS)
@example(text="(" * 249)
@example(text="(" * 124 + "h2(a)" + ")" * 124)
@example(text="-" * 249 + "h2(a)")
@example(text="1" * 9_999 + "x")
def test_any_text_is_read_or_refused(text):
    names, labels = ["h2(a)", "var(direct.a)", "sex.a[M]"], problem().labels

    def work_out():
        Derived.of({"x": text}, names).values(dict.fromkeys(names, 0.5))

    assert calls_of(work_out) < MOST_CALLS
    assert calls_of(labels.find, text) < MOST_CALLS
    assert calls_of(labels.find, f"direct.a[{text}]") < MOST_CALLS


def test_many_quantities_take_work_in_proportion():
    few, many = (
        calls_of(Derived.of, {f"x{number}": "h2(a)*2" for number in range(count)}, ["h2(a)"])
        for count in (100, 1000)
    )
    assert many < 12 * few


def test_a_long_text_is_refused_without_being_repeated():
    with pytest.raises(
        pedigibbs.InputError, match=r"derived\.x: it has over 10,000 characters"
    ) as error:
        pedigibbs.check(CONFIG | {"derived": {"x": "1" * 30_000}}, **DATA)
    assert len(str(error.value)) < 200


def test_an_effect_in_an_expression_is_kept():
    summary = pedigibbs.solve(CONFIG | {"derived": {"x": "2 * sex.a[M]"}}, **DATA).summary
    means = summary.set_index("parameter")["mean"]
    assert means["derived(x)"] == pytest.approx(2 * means["sex.a[M]"]) != 0


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("priors.fixed_effects.sd", 1e-300, "a number from 1e-06 to 1e\\+06"),
        ("priors.fixed_effects.sd", 0, 'give "auto", or a number'),
        ("traits.a.family", "zipoisson", "Use 'zero_inflated_poisson'"),
        ("traits.a.family", "hurdle_gamma", "hurdle_poisson, zero_inflated_poisson\\.$"),
        ("traits.a.family", "poison", "Did you mean 'poisson'"),
    ],
)
def test_advice_fits_the_cause(key, value, message):
    with pytest.raises(pedigibbs.InputError, match=message):
        pedigibbs.check(CONFIG, set={key: value}, **DATA)
