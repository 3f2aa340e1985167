"""The jackknife of a quantile: Woodruff's se, and intervals from order statistics."""

import brute
import brute_weighted as slow
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import leaveout as lo

RNG = np.random.default_rng(1)
X, Y = RNG.gamma(2, size=(2, 61))
W = RNG.gamma(4, size=61)
LABELS = np.arange(61) % 12


def at_rank(x, rank):
    return np.interp(rank, np.arange(1, len(x) + 1), np.sort(x), left=-np.inf, right=np.inf)


def order_statistic_interval(x, p, level):
    n = len(x)

    def rank(share_below):
        return optimize.brentq(lambda r: stats.beta.cdf(p, r, n + 1 - r) - share_below, 1e-9, n + 1 - 1e-9)

    return at_rank(x, rank((1 + level) / 2)), at_rank(x, rank((1 - level) / 2))


def woodruff_changes(x, p, labels=None):
    """The changes in the share of rows up to the quantile, times the slope of the quantile function."""
    labels = np.arange(len(x)) if labels is None else labels
    is_below = x <= np.quantile(x, p)
    changes = np.array([is_below[labels != label].mean() for label in np.unique(labels)]) - is_below.mean()
    reach = 1.96 * brute.spread(changes)
    low, high = np.quantile(x, [p - reach, p + reach], method="weibull")
    return -changes * (high - low) / (2 * reach)


@pytest.mark.parametrize("p", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("labels", [None, LABELS], ids=["rows", "clusters"])
def test_the_replicates_are_the_share_s_times_the_slope(p, labels):
    result = lo.jackknife(X, f"quantile(x, {p})", scheme=None if labels is None else lo.Clusters(labels))
    changes = woodruff_changes(X, p, labels)
    assert result.replicates == pytest.approx(np.quantile(X, p) + changes)
    assert [result.se, result.bias] == pytest.approx([brute.spread(changes), 0])


def test_the_se_of_a_normal_median_nears_its_limit():
    x = stats.norm.ppf(np.arange(1, 10_002) / 10_002)
    assert lo.jackknife(x, "median").se == pytest.approx(np.sqrt(np.pi / 2 / 10_001), rel=1e-3)


def test_those_replicates_stand_for_the_quantile_s_in_a_formula():
    lower, upper = (np.quantile(X, p) + woodruff_changes(X, p) for p in (0.25, 0.75))
    replicates = (upper - lower) / brute.leave_one_out(Y, np.mean)
    result = lo.jackknife({"x": X, "y": Y}, "(quantile(x, 0.75) - quantile(x, 0.25)) / mean(y)")
    assert result.replicates == pytest.approx(replicates)
    assert result.interval() == pytest.approx(stats.t.interval(0.95, 60, result.estimate, brute.spread(replicates)))


def test_the_variances_of_two_samples_medians_add():
    expected = np.hypot(*(brute.spread(woodruff_changes(x, 0.5)) for x in (X, Y[:30])))
    assert lo.jackknife((X, Y[:30]), "median(x) - median(y)").se == pytest.approx(expected)


def test_a_test_of_equal_medians_uses_woodruff_s_se():
    variance = sum(brute.spread(woodruff_changes(x, 0.5)) ** 2 for x in (X, Y[:30]))
    test = lo.equality_test([X, Y[:30]], "median", pooled=False)
    assert test.statistic == pytest.approx((np.median(X) - np.median(Y[:30])) ** 2 / variance)


def test_the_se_of_a_median_deviation_nears_its_limit():
    x = stats.norm.ppf(np.arange(1, 2002) / 2002)
    limit = 1 / (4 * stats.norm.pdf(stats.norm.ppf(0.75)) * np.sqrt(2001))
    assert lo.jackknife(x, "median(abs(x - median(x)))").se == pytest.approx(limit, rel=0.02)


@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
def test_a_quantile_has_no_se_of_se(method):
    result = method(X, ["median(x)", "mean(x)"], rng=1)
    with pytest.warns(lo.ResamplingWarning, match="no se_of_se"):
        assert np.isnan(result.se_of_se).tolist() == [True, False]


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("p", [0.1, 0.5, 0.75])
@pytest.mark.parametrize("x", [X, np.round(X), X[:9], X + 1e9], ids=["smooth", "tied", "few", "offset"])
def test_a_quantile_alone_has_the_interval_of_fractional_ranks(x, p, level):
    ends = lo.jackknife(x, f"quantile(x, {p})").interval(level)
    assert ends == pytest.approx(order_statistic_interval(x, p, level), rel=1e-14, abs=1e-9)


def test_at_whole_ranks_it_is_the_sign_test_s_interval():
    level = 1 - 2 * stats.binom.cdf(22, 61, 0.5)
    assert lo.jackknife(X, "median").interval(level) == pytest.approx(np.sort(X)[[22, -23]])


def test_an_end_is_infinite_where_the_rows_run_out():
    assert lo.jackknife(X[:5], "median").interval() == (-np.inf, np.inf)
    low, high = lo.jackknife(X[:50], "quantile(x, 0.99)").interval()
    assert (low, high) == pytest.approx((order_statistic_interval(X[:50], 0.99, 0.95)[0], np.inf))


def test_a_domain_s_quantile_has_the_interval_of_its_own_rows():
    result = lo.jackknife({"x": X, "y": Y}, "median(x, where=y > 1)")
    assert result.interval() == pytest.approx(order_statistic_interval(X[Y > 1], 0.5, 0.95))


def test_constants_round_a_quantile_carry_its_interval_along():
    low, high = order_statistic_interval(X, 0.5, 0.95)
    assert lo.jackknife(X, "3 - 100 * median(x)").interval() == pytest.approx((3 - 100 * high, 3 - 100 * low))


def test_an_infinite_term_in_a_tail_leaves_a_quantile_its_interval():
    x = np.r_[0, np.sort(X)[:11]]
    with np.errstate(divide="ignore"):
        expected = order_statistic_interval(np.log(x), 0.5, 0.95)
    assert lo.jackknife(x, "median(log(x))").interval() == pytest.approx(expected)


def test_naming_the_df_gives_a_quantile_the_plain_interval():
    result = lo.jackknife(X, "median")
    assert result.interval(df=7) == pytest.approx(stats.t.interval(0.95, 7, np.median(X), result.se))


def test_under_a_design_the_ends_are_weighted_quantiles_at_the_share_s_ends():
    strata = LABELS % 3
    is_below = slow.quantile(X, W, 0.4) >= X
    _, se, _ = slow.stratified_jackknife(lambda w: slow.mean(is_below, w), W, strata, LABELS)
    shares = stats.t.interval(0.95, 9, slow.mean(is_below, W), se)
    result = lo.jackknife(X, "quantile(x, 0.4)", weights=W, scheme=lo.Strata(strata, LABELS))
    assert result.interval() == pytest.approx([slow.quantile(X, W, share) for share in shares])


@pytest.mark.tools
def test_the_quartiles_of_a_survey_are_those_of_r(r_data):
    formulas = [f"quantile(api00, {p})" for p in (0.25, 0.5, 0.75)]
    schools = pd.read_csv(r_data / "apistrat.csv")
    result = lo.jackknife(schools, formulas, weights="pw", scheme=lo.Strata("stype", fpc="fpc"))
    table = np.transpose([result.estimate, *result.interval()])
    assert table.tolist() == [[565, 535, 597], [668, 642, 694], [756, 726, 778]]


# Functions


@pytest.mark.parametrize(
    "function",
    [stats.iqr, stats.median_abs_deviation, lambda x: np.median(x), lambda x: np.sort(x)[len(x) // 3], np.ptp],
    ids=["iqr", "mad", "median", "order statistic", "range"],
)
@pytest.mark.parametrize("x", [X, X[:60], X[:20]], ids=["odd", "even", "few"])
def test_a_function_that_hides_a_quantile_has_no_se(function, x):
    with pytest.warns(lo.ResamplingWarning, match="move in steps.*DeleteD.*bootstrap"):
        result = lo.jackknife(x, function)
    assert np.isnan([result.se, *result.interval(), result.pvalue()]).all()


@pytest.mark.parametrize("function", [stats.median_abs_deviation, lambda x: np.median(x)])
def test_such_a_function_has_no_interval_where_ties_leave_it_no_spread(function):
    with pytest.warns(lo.ResamplingWarning, match="se is 0"):
        assert np.isnan(lo.jackknife(np.round(X, 1), function).interval()).all()


def test_such_a_function_has_a_se_when_many_rows_are_left_out():
    replicates = brute.leave_d_out(X[:11], stats.iqr, 4)
    assert lo.jackknife(X[:11], stats.iqr, scheme=lo.DeleteD(4)).se == pytest.approx(np.sqrt(7 / 4 * replicates.var()))


def f1(x):
    return 2 * np.sum((x[:, 0] > 2) & (x[:, 1] > 1)) / (np.sum(x[:, 0] > 2) + np.sum(x[:, 1] > 1))


def log_odds(x):
    return np.log(np.sum(x[:, 0] > 2) / np.sum(x[:, 0] <= 2))


@pytest.mark.parametrize("n", [15, 61])
@pytest.mark.parametrize("function", [lambda x: np.mean(x[:, 0] > 2), f1, log_odds])
def test_a_function_of_counts_keeps_its_se(function, n):
    data = np.c_[X, Y][:n]
    assert lo.jackknife(data, function).se == pytest.approx(brute.se(data, function))


def test_only_the_component_that_hides_a_quantile_lacks_a_se():
    with pytest.warns(lo.ResamplingWarning, match="^For iqr"):
        result = lo.jackknife(X, lambda x: {"mean": x.mean(), "iqr": stats.iqr(x)})
    assert result.se == pytest.approx([stats.sem(X), np.nan], nan_ok=True)


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_weighted_quantile_at_the_largest_value_has_the_se_of_its_mirror_image():
    rng = np.random.default_rng(1)
    y, weights = rng.normal(size=60), rng.uniform(1, 1.1, 60)
    upper = lo.jackknife(y, "quantile(x, 0.99)", weights=weights)
    lower = lo.jackknife(-y, "quantile(x, 0.01)", weights=weights)
    assert upper.estimate == -lower.estimate == y.max()
    assert upper.se == pytest.approx(lower.se)
    assert upper.se > 0


@pytest.mark.parametrize(
    "formula", ["median(x)", "quantile(round(3 * x), 0.8)", "median(x, where=y > 0)", "median(round(x), where=y > 0.5)"]
)
def test_the_share_of_single_rows_has_the_se_of_its_own_jackknife(formula):
    """That se comes from counts, and under clusters of one row it comes from the replicates."""
    data = dict(zip("xy", np.random.default_rng(4).normal(size=(2, 83)), strict=True))
    of_clusters = lo.jackknife(data, formula, scheme=lo.Clusters(np.arange(83)))
    assert lo.jackknife(data, formula).se == pytest.approx(of_clusters.se, rel=1e-12)


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_resample_has_a_trimmed_mean_if_it_trims_its_infinite_values():
    x = np.r_[0, 0, np.random.default_rng(5).gamma(2, size=18)]

    def trimmed_mean_of_logs(x):
        with np.errstate(divide="ignore"):
            return np.sort(np.log(x))[3:-3].mean()

    options = {"n_resamples": 300, "rng": 1, "on_error": "drop"}
    expected = lo.bootstrap(x, trimmed_mean_of_logs, **options).replicates
    replicates = lo.bootstrap(x, "trimmed_mean(log(x), 0.15)", **options).replicates
    is_finite = np.isfinite(expected)
    assert 200 < is_finite.sum() < 300
    assert replicates == pytest.approx(expected[is_finite], rel=1e-12)


def test_rounding_does_not_decide_whether_ties_are_many():
    """The tied share is ⅓, which is just twice the binomial se. So the slope is that of both sides."""
    x = np.array([0, 0, 1, 1, 1, 2, 3, 3, 4])
    share_se = stats.sem((x < 1) + (x == 1))
    low, high = np.quantile(x, [0.5 - 1.96 * share_se, 0.5 + 1.96 * share_se], method="weibull")
    assert lo.jackknife(x, "median").se == pytest.approx((high - low) / (2 * 1.96))
