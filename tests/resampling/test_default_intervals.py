"""What every default interval shares: its centre, its scale, its p-value, and when there is none."""

import pickle
import warnings
from functools import partial

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

RNG = np.random.default_rng(1)
N = 60
DATA = pd.DataFrame(
    {
        "x": RNG.gamma(2, size=N),
        "y": RNG.gamma(5, size=N),
        "b": RNG.integers(2, size=N),
        "w": RNG.gamma(6, size=N),
        "c": np.arange(N) % 30,
        "h": np.arange(N) % 3,
    }
)
X = DATA.x.to_numpy()
BOTH = pytest.mark.parametrize(
    "method", [lo.jackknife, partial(lo.bootstrap, n_resamples=999, rng=1)], ids=["jackknife", "bootstrap"]
)


@pytest.mark.parametrize(
    ("statistic", "scheme"),
    [(np.std, None), (lambda x: x.std(), None), ("mean(abs(x - mean(x)))", None), ("sd", lo.DeleteD(2))],
)
def test_a_function_a_nested_reducer_and_subsets_are_centred_on_the_estimate(statistic, scheme):
    result = lo.jackknife(X, statistic, scheme=scheme)
    assert result.bias != pytest.approx(0)
    assert result.interval() == pytest.approx(stats.t.interval(0.95, N - 1, result.estimate, result.se))


def test_a_smooth_formula_is_centred_on_the_corrected_estimate():
    expected = stats.t.interval(0.95, N - 1, brute.corrected(X, np.std), brute.se(X, np.std))
    assert lo.jackknife(X, "sd_mle").interval() == pytest.approx(expected)


def test_the_textbook_centres_a_function_on_the_corrected_estimate():
    expected = stats.t.interval(0.95, N - 1, brute.corrected(X, np.std), brute.se(X, np.std))
    assert lo.jackknife(X, lambda x: x.std(), scheme=lo.DeleteD(1)).interval() == pytest.approx(expected)


# exp


@BOTH
@pytest.mark.parametrize("inner", ["logit(b ~ x + y)[x]", "mean(log(x))", "log(sd(x))", "median(x)", "sum(x / 99)"])
def test_an_exp_has_the_interval_and_the_test_of_what_is_inside(method, inner):
    plain, outer = method(DATA, inner), method(DATA, f"exp({inner})")
    assert outer.interval() == pytest.approx(np.exp(plain.interval()))
    null = plain.estimate + plain.se
    assert outer.pvalue(np.exp(null)) == pytest.approx(plain.pvalue(null))


@BOTH
def test_constants_round_an_exp_carry_its_interval_along(method):
    low, high = np.exp(method(DATA, "mean(log(x))").interval())
    assert method(DATA, "100 * (1 - exp(mean(log(x))))").interval() == pytest.approx(
        (100 - 100 * high, 100 - 100 * low)
    )


def test_a_geometric_mean_has_student_s_interval_of_the_logarithms():
    expected = np.exp(stats.ttest_1samp(np.log(X), 0).confidence_interval())
    assert lo.jackknife(X, "exp(mean(log(x)))").interval() == pytest.approx(expected)


@pytest.mark.tools
def test_the_odds_ratio_of_hypertension_excludes_one(r_data):
    births = pd.read_csv(r_data / "birthwt.csv")
    result = lo.jackknife(births, "exp(logit(low ~ ht + lwt)[ht])")
    assert result.interval(center="estimate") == pytest.approx((-6.0, 18.8), abs=0.05)
    assert result.interval()[0] > 1
    assert result.pvalue(1) == pytest.approx(lo.jackknife(births, "logit(low ~ ht + lwt)[ht]").pvalue(0))


# No interval


def assert_has_no_interval(call, cause):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
        assert np.isnan([*result.interval(), result.pvalue(0.5)]).all()
    assert any(cause in str(warning.message) for warning in caught)
    assert cause in repr(result)


@BOTH
@pytest.mark.parametrize("statistic", ["max", "min", "max(x) - mean(x)", "quantile(x, 1)", np.max])
def test_an_extreme_has_no_interval(method, statistic):
    assert_has_no_interval(lambda: method(X, statistic), "maximum")


def test_a_function_that_hides_an_extreme_has_no_bootstrap_interval():
    assert_has_no_interval(lambda: lo.bootstrap(X, lambda x: x.max(), n_resamples=999, rng=1), "edge")


@BOTH
@pytest.mark.parametrize("statistic", ["mean", lambda x: x.mean()])
@pytest.mark.parametrize("value", [0, 0.1])
def test_a_se_of_zero_gives_no_interval(method, statistic, value):
    assert_has_no_interval(lambda: method(np.full(30, value), statistic), "se is 0")


@BOTH
def test_a_se_that_is_zero_but_for_rounding_gives_no_interval(method):
    def mean(x, weights):
        return np.average(x, weights=weights)

    assert_has_no_interval(lambda: method(np.full(N, 0.1), mean, weights=DATA.w), "se is 0")


@pytest.mark.parametrize(
    "call",
    [
        lambda: lo.bootstrap(X[:50], "quantile(x, 0.99)", rng=1),
        lambda: lo.bootstrap(X[:50], partial(np.quantile, q=0.01), rng=1),
        lambda: lo.jackknife(X[:50], "quantile(x, 0.99) - mean(x)"),
        lambda: lo.jackknife(DATA, "quantile(x, 0.99)", weights="w"),
        lambda: lo.jackknife(X, "quantile(x, 0.99)", scheme=lo.DeleteD(20), rng=1),
    ],
)
def test_too_few_rows_beyond_a_quantile_give_no_interval(call):
    assert_has_no_interval(call, "Too few rows")


@BOTH
@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_component_without_an_interval_leaves_the_others_theirs(method):
    low, high = method(X, ["max(x)", "mean(x)"]).interval()
    assert np.isnan([low[0], high[0]]).all()
    assert (low[1], high[1]) == pytest.approx(method(X, "mean").interval())


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_named_interval_is_not_withheld():
    result = lo.jackknife(X, "max")
    assert result.interval(df=9, center="estimate") == pytest.approx(stats.t.interval(0.95, 9, X.max(), result.se))
    assert lo.bootstrap(X, "max", rng=1).interval(method="percentile")[1] == X.max()


# Every kind of statistic under every kind of design


STATISTICS = [
    "sd(x)",
    "sum(x)",
    "median(x)",
    "1 - 2 * quantile(x, 0.3)",
    "median(x) / mean(y)",
    "ols(y ~ x)[x]",
    "exp(logit(b ~ x)[x])",
    "mean(x, where=b == 1) - mean(x, where=b == 0)",
]
DESIGNS = {
    "rows": {},
    "weights": {"weights": "w"},
    "clusters": {"scheme": lo.Clusters("c")},
    "strata": {"scheme": lo.Strata("h")},
    "survey": {"scheme": lo.Strata("h", "c", 40), "weights": "w"},
    "blocks": {"scheme": lo.MovingBlocks(3)},
}


@BOTH
@pytest.mark.parametrize("design", DESIGNS)
def test_the_pvalue_is_small_just_where_the_interval_excludes_the_null(method, design):
    result = method(DATA, STATISTICS, **DESIGNS[design])
    for level in (0.8, 0.9):
        low, high = result.interval(level)
        step = 1e-6 * (high - low)
        assert (np.array([result.pvalue(low - step), result.pvalue(high + step)]) < 1 - level).all()
        assert (np.array([result.pvalue(low + step), result.pvalue(high - step)]) > 1 - level).all()


@pytest.mark.parametrize("design", DESIGNS)
def test_each_of_several_formulas_has_the_interval_that_it_has_alone(design):
    alone = [lo.jackknife(DATA, formula, **DESIGNS[design]).interval() for formula in STATISTICS]
    assert np.transpose(lo.jackknife(DATA, STATISTICS, **DESIGNS[design]).interval()) == pytest.approx(np.array(alone))


@BOTH
@pytest.mark.parametrize("design", DESIGNS)
def test_a_result_pickles_before_and_after_its_interval_is_read(method, design):
    result = method(DATA, STATISTICS, **DESIGNS[design])
    before = pickle.dumps(result)
    expected = result.to_frame(0.9)
    for pickled in (before, pickle.dumps(result)):
        pd.testing.assert_frame_equal(pickle.loads(pickled).to_frame(0.9), expected)


@BOTH
@pytest.mark.parametrize("design", DESIGNS)
def test_printing_never_warns(method, design):
    doubtful = ["max(x)", "quantile(x, 0.99)", "mean(0 * x)", "mean(x, where=c == 3)", "log(mean(x > 3))"]
    with warnings.catch_warnings(action="ignore", category=lo.ResamplingWarning):
        result = method(DATA, [*STATISTICS, *doubtful], **DESIGNS[design])
    with warnings.catch_warnings(action="error"):
        assert "nan" in repr(result)
        assert "nan" in result._repr_html_()


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("mean(x)", {}, "t interval"),
        ("median(x)", {}, "order-statistic interval"),
        ("median(x)", {"weights": "w"}, "Woodruff interval"),
        ("ols(y ~ x)", {}, "Hansen"),
        ("exp(mean(x))", {}, "logarithm"),
    ],
)
def test_a_printed_result_names_its_method(formula, options, name):
    assert name in repr(lo.jackknife(DATA, formula, **options)).splitlines()[0]
