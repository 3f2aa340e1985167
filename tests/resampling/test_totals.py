"""The jackknife of a total makes up for the units that each replicate lacks."""

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

X, Y = np.random.default_rng(1).gamma(2, size=(2, 12))
LABELS = np.repeat(range(5), [1, 2, 2, 3, 4])
TOTALS = ["sum(x)", np.sum, lambda x: x.sum()]


@pytest.mark.parametrize("statistic", TOTALS)
def test_a_sum_has_no_bias_and_n_times_the_se_of_the_mean(statistic):
    result = lo.jackknife([1, 2, 3, 10], statistic)
    assert [result.corrected, result.se] == pytest.approx([16, 8.165], abs=5e-4)
    assert result.interval() == pytest.approx(4 * np.array(stats.ttest_1samp([1, 2, 3, 10], 0).confidence_interval()))


def test_the_textbook_takes_a_sum_s_growth_for_bias():
    with pytest.warns(lo.ResamplingWarning, match="grows with the number of rows"):
        result = lo.jackknife([1, 2, 3, 10], "sum", scheme=lo.DeleteD(1))
    assert [result.corrected, result.se] == pytest.approx([28, 6.12], abs=5e-3)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("count(where=x > 2)", lambda x: 12 * np.mean(x > 2)),
        ("log(sum(x))", lambda x: np.log(12 * x.mean())),
        ("sum(x) * sd(x)", lambda x: 12 * x.mean() * x.std(ddof=1)),
        ("sum(x^2) - sum(x, where=x > 1)", lambda x: 12 * np.mean(x**2 - x * (x > 1))),
        ("mean(x) + sum(x) / 4", lambda x: 4 * x.mean()),
    ],
)
def test_each_total_in_a_formula_is_n_times_a_mean(formula, function):
    result = lo.jackknife(X, formula)
    assert result.replicates == pytest.approx(brute.leave_one_out(X, function))
    assert result.replicates == pytest.approx(lo.jackknife(X, formula, weights=np.ones(12)).replicates)
    assert [result.corrected, result.se_of_se] == pytest.approx(
        [brute.corrected(X, function), brute.se_of_se(X, function)]
    )


@pytest.mark.parametrize(
    ("formula", "function"),
    [("sum(x) / count()", np.mean), ("sum((x - mean(x))^2) / (count() - 1)", lambda x: x.var(ddof=1))],
)
def test_a_ratio_of_totals_is_not_rescaled(formula, function):
    result = lo.jackknife(X, formula)
    assert [result.se, result.corrected] == pytest.approx([brute.se(X, function), brute.corrected(X, function)])


@pytest.mark.parametrize("statistic", TOTALS)
def test_a_total_of_clusters_has_the_se_of_their_totals(statistic):
    totals = np.bincount(LABELS, X)
    result = lo.jackknife(X, statistic, scheme=lo.Clusters(LABELS))
    assert [result.corrected, result.se] == pytest.approx([X.sum(), 5 * stats.sem(totals)])
    assert result.pseudovalues == pytest.approx(5 * totals)


@pytest.mark.parametrize("statistic", TOTALS)
@pytest.mark.parametrize("scheme", [None, lo.DeleteD(3), lo.MovingBlocks(3), lo.Threshold(1)], ids=repr)
def test_a_total_is_n_times_the_mean_under_any_scheme_of_rows(statistic, scheme):
    total, mean = (lo.jackknife(X, each, scheme=scheme, rng=1) for each in (statistic, "mean"))
    assert total.replicates == pytest.approx(12 * mean.replicates)
    assert total.interval() == pytest.approx(12 * np.array(mean.interval()))


@pytest.mark.parametrize("statistic", TOTALS)
def test_a_total_has_n_times_the_mean_s_interval_under_random_subsets(statistic):
    total, mean = (lo.jackknife(X, each, scheme=lo.DeleteD(6, n_subsets=200), rng=1) for each in (statistic, "mean"))
    assert total.interval() == pytest.approx(12 * np.array(mean.interval()))
    assert abs(total.bias) <= 12 * abs(mean.bias) + 1e-9


@pytest.mark.parametrize("statistic", TOTALS)
def test_a_total_has_the_se_of_se_of_n_means(statistic):
    result = lo.jackknife(X, statistic)
    assert [result.se_of_se, result.second_order] == pytest.approx([12 * brute.se_of_se(X, np.mean), X.sum()])


@pytest.mark.parametrize("statistic", ["sum(x) - sum(y)", lambda x, y: x.sum() - y.sum()])
def test_totals_of_independent_samples_are_rescaled_each_by_its_own_size(statistic):
    result = lo.jackknife((X, Y[:5]), statistic)
    assert result.se == pytest.approx(np.hypot(12 * stats.sem(X), 5 * stats.sem(Y[:5])))
    assert result.bias == pytest.approx(0, abs=1e-9)


def test_a_function_s_total_is_rescaled_and_the_mean_beside_it_is_not():
    result = lo.jackknife(pd.Series(X), lambda x: x.agg(["sum", "mean"]))
    assert result.se == pytest.approx([12 * stats.sem(X), stats.sem(X)])


def test_numpy_s_sum_of_zero_is_rescaled_too():
    x = np.array([-3, -2, -1, 1, 5.0])
    assert lo.jackknife(x, np.sum).se == pytest.approx(5 * stats.sem(x))


def test_omitted_rows_do_not_count_in_a_total():
    assert lo.jackknife(np.r_[X, np.nan], "sum", nan_policy="omit").se == pytest.approx(12 * stats.sem(X))
