import pytest

from pedigibbs.answering.reports.pages import number


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (9.97, 2, "10"),
        (-99.96, 3, "-100"),
        (999.96, 4, "1,000"),
        (9.997, 3, "10.0"),
        (0.5, 3, "0.500"),
        (1e-7, 1, "1e-07"),
    ],
)
def test_a_number_never_ends_in_its_decimal_point(value, digits, text):
    assert number(value, digits) == text
