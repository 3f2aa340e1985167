import pickle
from itertools import product

import brute
import numpy as np
import pytest
import resample.jackknife
from scipy import stats

import leaveout as lo

QUEUE = [6.5, 6.6, 6.7, 6.8, 7.1, 7.3, 7.4, 7.7, 7.7, 7.7]
X = np.random.default_rng(1).gamma(2, size=12)


def sd(x):
    return np.std(x, ddof=1)


@pytest.mark.parametrize(
    ("data", "statistic", "expected"),
    [
        ([1, 2, 3, 10], "mean", {"se": 2.0412414523, "se_of_se": 1.6034812525}),
        ([1, 2, 3, 10], "sd", {"se": 2.7773109983, "se_of_se": 2.0824717379}),
        ([1, 2, 3, 10], sd, {"se": 2.7773109983, "se_of_se": 2.0824717379}),
        ([1, 2, 3, 10], "sqrt(mean(x^2))", {"se": 2.9102149125}),
        (QUEUE, "sd", {"se": 0.0596499431, "se_of_se": 0.0182117753}),
        (QUEUE, "sd", {"second_order": 0.4780883720, "second_order_quenouille": 0.4779354922}),
        (QUEUE, sd, {"second_order": 0.4780883720, "second_order_quenouille": 0.4779354922}),
        (
            np.c_[[1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 7]],
            "correlation",
            {"estimate": 0.8907689867, "bias": -0.0431087084, "se": 0.1161258553},
        ),
        (([1, 2, 6], [0, 1, 2, 3, 14]), "mean(x) - mean(y)", {"se": 2.9720924167}),
        (([1, 2, 6], [0, 1, 2, 3, 14]), lambda x, y: x.mean() - y.mean(), {"se": 2.9720924167}),
    ],
)
def test_known_values(data, statistic, expected):
    result = lo.jackknife(data, statistic)
    assert {name: getattr(result, name) for name in expected} == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
@pytest.mark.parametrize("scheme", [None, lo.MovingBlocks(2), lo.Clusters(np.arange(12) // 2)])
def test_a_result_can_cross_to_another_process(method, scheme):
    result = method(X, "mean(x) / sd(x)", scheme=scheme, rng=1)
    assert pickle.loads(pickle.dumps(result)).interval(0.5) == result.interval(0.5)


def test_agrees_with_resample():
    result = lo.jackknife(X, "sd")
    assert result.se**2 == pytest.approx(resample.jackknife.variance(sd, X))
    assert result.bias == pytest.approx(resample.jackknife.bias(sd, X))


def test_exact_facts():
    assert lo.jackknife(X, "mean").pseudovalues == pytest.approx(X)
    assert lo.jackknife(X, "mean").interval(0.9) == pytest.approx(stats.ttest_1samp(X, 0).confidence_interval(0.9))
    assert lo.jackknife(X, "var_mle").corrected == pytest.approx(X.var(ddof=1))


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_bias_of_the_first_and_second_order_is_removed_exactly():
    """Expectations over every sample of five from a two-point population."""
    samples = list(product([1.0, 4.0], repeat=5))
    assert np.mean([lo.jackknife(s, "mean(x)^2").corrected for s in samples]) == pytest.approx(2.5**2)
    assert np.mean([lo.jackknife(s, "mean(x)^3").second_order for s in samples]) == pytest.approx(2.5**3)


def test_an_outlier_leaves_no_trace_in_its_replicate():
    assert lo.jackknife([1, 2, 3, 4, 1e12], "var").replicates[-1] == pytest.approx(5 / 3, rel=1e-12)


def test_two_outliers_leave_no_trace_in_their_pair():
    x = np.array([1, 2, 3, 4, 1e12, -1e12])
    expected = brute.se_of_se(x, lambda rest: np.log(brute.var(rest)))
    assert lo.jackknife(x, "log_var").se_of_se == pytest.approx(expected, rel=1e-11)


def test_nist_numacc4():
    assert lo.jackknife([10000000.2] + [10000000.1, 10000000.3] * 500, "mean").se == pytest.approx(
        0.003160698, abs=5e-10
    )


def test_work_in_several_chunks_gives_the_same_as_theory():
    x = np.random.default_rng(2).normal(size=150_000)
    assert lo.jackknife(x, "mean").pseudovalues == pytest.approx(x, abs=1e-9)
    x = x[:700]
    expected = brute.se(x, lambda rest: sd(rest) / np.sqrt(len(rest)))
    assert lo.jackknife(x, "mean").se_of_se == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("value", [7, 0.1, 1e9 + 0.3])
@pytest.mark.parametrize("scheme", [None, lo.DeleteD(3), lo.MovingBlocks(3), lo.Clusters(list("aabbbcccdd"))])
def test_constant_data_give_no_error_and_a_warning(value, scheme):
    with pytest.warns(lo.ResamplingWarning, match="se is 0"):
        result = lo.jackknife([value] * 10, "mean", scheme=scheme)
    assert (result.se, result.bias) == (0, 0)
    for dist, center in product(["t", "normal"], ["estimate", "corrected"]):
        assert result.interval(dist=dist, center=center) == (value, value)
    assert scheme or result.se_of_se == 0


def test_intervals_follow_their_options():
    result = lo.jackknife(X, "sd")
    for center in ["estimate", "corrected", "second_order"]:
        expected = stats.norm(getattr(result, center), result.se).interval(0.8)
        assert result.interval(0.8, dist="normal", center=center) == pytest.approx(expected)
        on_log_scale = lo.jackknife(X, "log(sd(x))").interval(center=center)
        for statistic in ["sd", sd]:
            assert lo.jackknife(X, statistic).interval(center=center, transform="log") == pytest.approx(
                np.exp(on_log_scale)
            )


def test_independent_samples_give_welchs_interval():
    y = np.random.default_rng(2).normal(size=5) * 4
    expected = stats.ttest_ind(X, y, equal_var=False).confidence_interval()
    assert lo.jackknife((X, y), "mean(x) - mean(y)").interval() == pytest.approx(expected)


def test_biases_of_independent_samples_add():
    result = lo.jackknife((X[:5], X[5:9], X[9:]), "var_mle(x1) + var_mle(x2) - var_mle(x3)")
    assert result.corrected == pytest.approx(sd(X[:5]) ** 2 + sd(X[5:9]) ** 2 - sd(X[9:]) ** 2)


def test_a_reducer_may_use_another_sample_inside_it():
    data = X[:7], X[7:]
    expected = lo.jackknife(data, lambda x, y: np.mean((x - y.mean()) ** 2))
    assert lo.jackknife(data, "mean((x - mean(y))^2)").replicates == pytest.approx(expected.replicates)


def test_a_callable_is_called_once_for_each_pair_and_not_for_printing():
    calls = []
    result = lo.jackknife(X, lambda x: calls.append(len(x)) or sd(x))
    repr(result), result._repr_html_(), result.to_frame()
    assert len(calls) == 1 + 12
    assert result.se_of_se == pytest.approx(brute.se_of_se(X, sd))
    assert result.second_order == pytest.approx(lo.jackknife(X, "sd").second_order)
    assert len(calls) == 1 + 12 + 12 * 11 / 2


@pytest.mark.parametrize("statistic", ["median", np.median])
def test_the_textbook_s_median_comes_with_a_warning_that_names_the_cure(statistic):
    with pytest.warns(lo.ResamplingWarning, match="DeleteD.*bootstrap") as caught:
        result = lo.jackknife([52, 104, 146, 10, 50, 31, 40, 27, 46], statistic, scheme=lo.DeleteD(1))
    assert result.se == pytest.approx(6.6814650571)
    assert caught[0].filename == __file__


def test_the_textbook_s_tied_median_has_no_se_and_an_interval_round_the_estimate():
    with pytest.warns(lo.ResamplingWarning):
        assert lo.jackknife([1, 2, 3, 3, 3, 4, 9], "median", scheme=lo.DeleteD(1)).se == 0
    with pytest.warns(lo.ResamplingWarning):
        result = lo.jackknife(X[:11], "median", scheme=lo.DeleteD(1))
    assert result.bias != 0
    assert np.mean(result.interval()) == pytest.approx(result.estimate)


@pytest.mark.parametrize("formula", ["quantile(x, 0)", "quantile(x, 1)", "2 * quantile(x, 2 / 2)"])
def test_a_quantile_at_an_end_is_warned_of_as_an_extreme(formula):
    with pytest.warns(lo.ResamplingWarning) as caught:
        lo.bootstrap(X, formula, rng=1)
    assert any("minimum or a maximum" in str(warning.message) for warning in caught)


def test_extremes_are_warned_of_and_a_proportion_is_not():
    with pytest.warns(lo.ResamplingWarning, match="maximum"):
        lo.jackknife(X, "max(x) - min(x)")
    assert lo.jackknife([0, 1] * 10, np.mean).se > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lo.jackknife([1], "mean"), "data: .* at least 2 rows"),
        (lambda: lo.jackknife([1, 2], "var"), "data: .* at least 3 rows"),
        (lambda: lo.jackknife([1, 2, 4], "sd").se_of_se, "data: .* at least 4 rows"),
        (lambda: lo.jackknife([1, 1, 1, 5], "log_var"), "without row 3 of data"),
        (lambda: lo.jackknife([1, 1, np.nan, 1, 5], "log_var", nan_policy="omit"), "without row 4 of data"),
        (lambda: lo.jackknife([1, 1, 3, 5], "log_var", scheme=lo.DeleteD(2)), "without rows 2 and 3 of data"),
        (lambda: lo.jackknife([1, 1, 3, 5], "log_var").se_of_se, "without row 2 of data .* and one other"),
        (lambda: lo.jackknife([1, 0, 3], "1 / mean(1 / x)"), "not finite in row 1 "),
        (lambda: lo.jackknife([1, 1, 1], "log_var"), "statistic is not finite on data"),
        (lambda: lo.jackknife([1e200, 2e200, 4e200], "mean"), "overflow"),
        (lambda: lo.jackknife(X * 1e-170, "sd"), "underflow"),
        (lambda: lo.jackknife(X * 1e-80, "var"), "underflow"),
        (lambda: lo.bootstrap(X * 1e-160, np.mean, n_resamples=9), "underflow"),
        (lambda: lo.jackknife((X, X), "mean(x) - mean(y)", paired=False).se_of_se, "one sample"),
        (lambda: lo.jackknife((X, X), "corr"), "independent samples"),
        (lambda: lo.jackknife(X, "mean", scheme=lo.DeleteD(2)).second_order, "no scheme"),
        (lambda: lo.jackknife(X, "mean").interval(95), "level must"),
        (lambda: lo.jackknife(X, "mean").interval(dist="z"), "dist must"),
        (lambda: lo.jackknife(X, "mean").interval(center="mid"), "center must"),
        (lambda: lo.jackknife(X, "mean").interval(transform="exp"), "transform must"),
        (lambda: lo.jackknife(-X, "mean").interval(transform="log"), "transform=.* positive"),
        (lambda: lo.jackknife(X, "mean", scheme="blocks"), "scheme must"),
        (lambda: lo.jackknife(X, "mean", rng="one"), "rng must"),
        (lambda: lo.jackknife(X, "mean", nan_policy="drop"), "nan_policy must"),
        (lambda: lo.jackknife(X, 3), "statistic must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("formula", ["sum", np.sum, "log(sum(x))", "sum(x) / 4", "mean(x^2) / sum(x)"])
def test_the_textbook_s_corrected_sum_is_doubted(formula):
    with pytest.warns(lo.ResamplingWarning, match="grows with the number of rows"):
        result = lo.jackknife([1, 2, 3, 10], formula, scheme=lo.DeleteD(1))
    assert np.mean(result.interval(center="estimate")) == pytest.approx(result.estimate)


@pytest.mark.parametrize("formula", ["sum(x) / sum(1)", "sum((x - mean(x))^2) / (sum(1) - 1)"])
def test_a_ratio_of_sums_is_not_doubted(formula):
    result = lo.jackknife([1, 2, 3, 10], formula, scheme=lo.DeleteD(1))
    assert np.mean(result.interval()) == pytest.approx(result.estimate)
