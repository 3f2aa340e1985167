import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

GRASS = {
    "seed": [1, 2, 79, 5, 17, 11, 2, 15, 85],
    "sprig": [37, 60, 48, 14, 76, 23],
    "combo": [3, 61, 7, 5, 27, 25, 35, 17],
}


@pytest.mark.parametrize(
    ("statistic", "center", "expected"),
    [
        ("cv", "estimate", (2.2009121, 0.1367971)),
        (lambda x: x.std(ddof=1) / x.mean(), "estimate", (2.2009121, 0.1367971)),
        ("cv", "corrected", (1.6437058, 0.2183171)),
        ("log_var", "corrected", (0.5652946, 0.5770107)),
    ],
)
def test_centipede_grass(statistic, center, expected):
    test = lo.equality_test(GRASS, statistic, center=center, pooled=True)
    assert (test.statistic, test.pvalue) == pytest.approx(expected, abs=1e-7)
    assert test.df == (2, 20)
    assert list(test.to_frame().iloc[0])[1:] == [test.statistic, 2, 20, test.pvalue]
    assert "sprig" in repr(test)


def test_groups_may_come_from_pandas():
    frame = pd.DataFrame([(name, value) for name, values in GRASS.items() for value in values], columns=["by", "x"])
    assert lo.equality_test(frame.groupby("by").x, "cv", pooled=True).statistic == pytest.approx(2.2009121)


def test_for_the_mean_the_pooled_form_is_one_way_anova():
    test = lo.equality_test(list(GRASS.values()), "mean", pooled=True)
    assert (test.statistic, test.pvalue) == pytest.approx(tuple(stats.f_oneway(*GRASS.values())))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[1, 2, 3]], "groups must hold at least two"),
        ([[1, 2, 4], [1, 2]], r"groups\[1\]: .* at least 3 rows"),
        ({"a": [1, 2, 4], "b": [1, np.nan, 3, 4]}, r"row 1 of groups\['b'\]"),
        ([[1, 1, 1], [2, 2, 2]], "se is 0 in every group"),
        (7, "groups must be a list"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        lo.equality_test(groups, "sd")


def test_each_end_of_an_exact_interval_has_its_tail_probability():
    x = np.array([3, 0, 5, 2, 8, 1])
    low, high = lo.exact_sd_interval(x, "normal", 0.9)
    assert stats.chi2(5).cdf(5 * x.var(ddof=1) / np.square([high, low])) == pytest.approx([0.05, 0.95])
    low, high = lo.exact_sd_interval(x, "exponential", 0.9)
    assert stats.gamma(6, scale=[high, low]).cdf(19) == pytest.approx([0.05, 0.95])
    low, high = lo.exact_sd_interval(x, "poisson", 0.9)
    assert [stats.poisson(6 * low**2).sf(18), stats.poisson(6 * high**2).cdf(19)] == pytest.approx([0.05, 0.05])


@pytest.mark.parametrize(
    "wrap", [iter, pd.Series, pd.DataFrame, lambda x: (x,), lambda x: [{"a": value} for value in x]]
)
def test_an_exact_interval_takes_any_kind_of_column(wrap):
    assert lo.exact_sd_interval(wrap([3, 0, 5, 2])) == lo.exact_sd_interval([3, 0, 5, 2])


def test_a_poisson_sample_of_zeros_has_a_low_end_of_zero():
    assert lo.exact_sd_interval([0, 0], "poisson") == pytest.approx((0, np.sqrt(-np.log(0.025) / 2)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], "gamma"), "population must"),
        (([1, 2], "normal", 5), "level must"),
        (([1], "normal"), "at least 2 rows"),
        (([1, -2], "exponential"), "row 1 of data"),
        (([1, 2.5], "poisson"), "only counts"),
        (([[1, 2], [3, 4]], "normal"), "one column"),
        ((([1, 2], [3, 4]), "normal"), "one column"),
        (([{"id": 1, "x": 5}, {"id": 2, "x": 9}], "normal"), "one column"),
    ],
)
def test_bad_input_to_an_exact_interval_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lo.exact_sd_interval(*arguments)
