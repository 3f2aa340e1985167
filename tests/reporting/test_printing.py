import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from leaveout.reporting.cells import Cell
from leaveout.reporting.printing import PrintedNumber, mcse_range, printed, usual_decimals


@pytest.mark.parametrize(
    ("value", "mcse", "usual", "expected"),
    [
        (0.94312, 0.0073, None, ("0.943", "0.007")),
        (0.84312, 0.0123, 2, ("0.84", "0.01")),
        (0.00904, 0.00094, 3, ("0.009", "0.001")),
        (0.00904, 0.00024, 3, ("0.0090", "0.0002")),
        (-0.0001, 0.004, None, ("0.000", "0.004")),
        (123456.0, 321.0, None, ("123500", "300")),
        (1.2343e-12, 3e-15, None, ("1.234e-12", "3e-15")),
        (1.0, 0.0, 3, ("1.000", "0.000")),
        (1e-7, 0.0, 3, ("1e-07", "0")),
        (0.1 + 0.2, 1e-17, None, ("0.3", "0")),
        (2.71828, math.nan, 1, ("2.718", "NA")),
        (math.nan, math.nan, 3, ("NA", "")),
    ],
)
def test_digits_follow_the_mcse(value, mcse, usual, expected):
    assert printed(value, mcse, usual) == PrintedNumber(*expected)


@given(st.floats(-1e4, 1e4), st.floats(1, 10), st.integers(-30, 30), st.none() | st.integers(-35, 35))
def test_rounding_costs_less_than_the_mcse(size, mantissa, exponent, usual):
    mcse = mantissa * 10.0**exponent
    shown = printed(size * mcse, mcse, usual)
    assert abs(float(shown.value) - size * mcse) <= 0.67 * mcse
    assert float(shown.mcse) == pytest.approx(mcse, rel=0.34, abs=0)


def test_a_summary_gets_the_decimals_that_suit_most_of_its_cells():
    cells = [Cell({"summary": "rate"}, 0.9, mcse) for mcse in (0.007, 0.011, 0.014)]
    assert usual_decimals([*cells, Cell({"summary": "top"}, 2.0)]) == {"rate": 3, "top": None}


def test_a_range_says_how_many_mcses_it_lacks():
    assert mcse_range([Cell({}, 1, 0.02), Cell({}, 1), Cell({})]) == "0.020 (unknown for 1)"
    assert mcse_range([Cell({}, 1)]) == "NA"
