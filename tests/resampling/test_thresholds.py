"""The jackknife of rows that are compared with an estimate, against their influence functions."""

import numpy as np
import pytest
from scipy import stats

import leaveout as lo
from leaveout.formula.parse import parse
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.default_intervals import DefaultInterval
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme

N = 4000
DENSITY = stats.norm.pdf(0)
MEDIAN = np.log(2)


def jackknives(formula, x):
    return Jackknife(FormulaStatistic([parse(formula, of_data=True)], [{"x": x}]), Scheme())


def poverty_variance():
    """The influence of the share under 0.6 of an exponential median m is 1(x < 0.6m) − ratio · 1(x < m)."""
    share = stats.expon.cdf(0.6 * MEDIAN)
    ratio = 0.6 * stats.expon.pdf(0.6 * MEDIAN) / stats.expon.pdf(MEDIAN)
    return share * (1 - share) - ratio * share + ratio**2 / 4


@pytest.mark.parametrize(
    ("formula", "population", "variance"),
    [
        ("mean(x > mean(x))", stats.norm, 1 / 4 - DENSITY**2),
        ("count(where=x > mean(x)) / 4000", stats.norm, 1 / 4 - DENSITY**2),
        ("mean(x, where=x > median(x))", stats.norm, 4 * (1 / 2 - DENSITY**2)),
        ("median(x, where=x > median(x))", stats.norm, 3 / 16 / stats.norm.pdf(stats.norm.ppf(0.75)) ** 2),
        ("mean(x < 0.6 * median(x))", stats.expon, poverty_variance()),
    ],
)
def test_the_se_settles_at_that_of_the_influence_function(formula, population, variance):
    se = jackknives(formula, population.rvs(size=(40, N), random_state=1)).se / np.sqrt(variance / N)
    assert se.mean() == pytest.approx(1, abs=3 * se.std() / np.sqrt(se.size) + 0.01)
    assert se.std() < 0.15


def test_the_slope_is_taken_over_a_window_of_the_threshold():
    x = np.random.default_rng(2).gamma(2, size=50)
    reach = 2 * stats.sem(x)
    slope = (np.mean(x > x.mean() + reach) - np.mean(x > x.mean() - reach)) / (2 * reach)
    assert lo.jackknife(x, "mean(x > mean(x))").se == pytest.approx(stats.sem((x > x.mean()) + slope * x))


def test_a_threshold_far_from_any_row_adds_nothing():
    x = np.random.default_rng(3).integers(2, size=200)
    assert lo.jackknife(x, "mean(x > mean(x))").se == pytest.approx(stats.sem(x))


@pytest.mark.parametrize("options", [{"weights": "w"}, {"scheme": lo.Strata("h", "unit"), "weights": "w"}])
@pytest.mark.parametrize(
    "formula", ["mean(x > mean(x))", "sum(y, where=x > mean(x))", "ols(y ~ x, where=y > mean(x))[x]"]
)
def test_a_survey_has_the_se_of_its_bootstrap(formula, options):
    rng = np.random.default_rng(4)
    unit = np.arange(N) // 10
    x = rng.normal(size=N) + rng.normal(size=N // 10)[unit] / 2
    data = {"x": x, "y": x + rng.normal(size=N), "w": rng.gamma(4, size=N), "unit": unit, "h": unit % 5}
    bootstrap = lo.bootstrap(data, formula, n_resamples=400, rng=1, **options)
    assert lo.jackknife(data, formula, **options).se == pytest.approx(bootstrap.se, rel=0.15)  # 4 of its errors


def test_a_threshold_may_come_from_another_sample():
    x, y = np.random.default_rng(5).normal(size=(2, N))
    result = lo.jackknife((x, y), "mean(x > median(y))")
    assert result.se == pytest.approx(np.sqrt(2 / 4 / N), rel=0.1)


def test_a_data_set_has_the_same_bits_in_any_batch():
    x = np.random.default_rng(6).gamma(2, size=(3, 60))
    formula = "mean(abs(x - median(x)) > sd(x, where=x > mean(x)))"
    assert jackknives(formula, x).se.tolist() == np.hstack([jackknives(formula, line[None]).se for line in x]).tolist()


def test_influence_shows_the_statistic_of_the_other_rows():
    x = np.random.default_rng(7).gamma(2, size=30)
    others = [np.delete(x, row) for row in range(30)]
    without = lo.jackknife(x, "mean(x > mean(x))").influence().sort_values("label")["without"]
    assert without.tolist() == pytest.approx([np.mean(rows > rows.mean()) for rows in others])


def test_there_is_no_se_of_se():
    with pytest.warns(lo.ResamplingWarning, match="no se_of_se"):
        assert np.isnan(lo.jackknife(np.arange(30.0) ** 2, "mean(x > mean(x))").se_of_se)


def test_among_ties_the_se_is_the_largest_step_beyond_the_slope():
    x = np.repeat([0, 1, 2, 3], [9, 10, 10, 3])
    reach = 2 * stats.sem(x)
    assert 0 < x.mean() - reach < 1 < x.mean() < x.mean() + 2 * reach < 2
    step = np.mean(x == 1)  # of which the slope of that one side has an eighth
    result = lo.jackknife({"x": x}, ["mean(x > mean(x))", "mean(x)"])
    assert list(result.se) == pytest.approx([7 / 8 * step, stats.sem(x)])
    assert np.diag(result.cov) == pytest.approx(np.square(result.se))


@pytest.mark.parametrize("n", [20, 30, 300])
@pytest.mark.parametrize(
    ("formula", "chances", "truth"),
    [
        ("mean(x > median(x))", [0.05, 0.15, 0.27, 0.33, 0.2], 0.2),
        ("mean(x == median(x))", [0.05, 0.15, 0.27, 0.33, 0.2], 0.33),
        ("mean(x > mean(x))", [0.1, 0.2, 0.4, 0.2, 0.1], 0.3),
        ("mean(x > round(mean(x)))", [0.05, 0.15, 0.27, 0.33, 0.2], 0.53),
        ("mean(x, where=x > mean(x))", [0.05, 0.08, 0.15, 0.3, 0.42], 3.3 / 0.72),
        ("mean(x > median(x))", [0.55, 0.45], 0.45),
    ],
)
def test_the_interval_holds_among_ties(formula, chances, truth, n):
    x = 1.0 + np.random.default_rng(8).choice(len(chances), size=(1000, n), p=chances)
    jackknife = jackknives(formula, x)
    low, high = DefaultInterval(jackknife, None).ends(0.025)
    is_given = jackknife.se > 0
    assert is_given.mean() > 0.5  # no row equals a median of 3.5, and such a share of 0 has no interval
    assert ((low <= truth) & (truth <= high))[is_given].mean() >= 0.93


def test_a_threshold_of_few_clusters_limits_the_df():
    data = {"x": np.random.default_rng(9).normal(size=180), "g": np.arange(180) // 6}
    result = lo.jackknife(data, ["mean(x > mean(x, where=g < 3))", "mean(x > mean(x))"], scheme=lo.Clusters("g"))
    assert list(result.df) == [2, 29]


def test_a_threshold_of_two_samples_moves_in_both_at_once():
    x, y = np.random.default_rng(10).normal(size=(2, N))
    result = lo.jackknife((x, y), "mean(x > median(x)) - mean(y > median(x))")
    assert result.se == pytest.approx(np.sqrt(2 / 4 / N), rel=0.1)


def test_the_bootstrap_has_no_default_interval_among_ties():
    rng = np.random.default_rng(11)
    data = {"x": rng.integers(5, size=100), "y": rng.normal(size=100).round(2)}
    formulas = ["mean(x > median(x))", "mean(y > mean(y, where=x > mean(x)))", "mean(x, where=y > mean(y))", "mean(x)"]
    with pytest.warns(lo.ResamplingWarning, match="Many rows tie"):
        low, _ = lo.bootstrap(data, formulas, n_resamples=199, rng=1).interval()
    assert np.isnan(low).tolist() == [True, True, False, False]


def test_rows_of_weight_0_are_no_ties():
    x = np.concatenate([np.random.default_rng(12).normal(size=50), np.zeros(50)])
    result = lo.bootstrap(x, "mean(x > mean(x))", weights=1.0 * (x != 0), n_resamples=199, rng=1)
    assert np.isfinite(result.interval()).all()


@pytest.mark.parametrize(
    ("formula", "truth"), [("mean(x > median(x))", 0.5), ("100 * mean(quantile(x, 0.8) >= x)", 80)]
)
def test_a_share_beyond_its_own_quantile_gets_only_an_interval_that_covers(formula, truth):
    x = np.random.default_rng(1).gamma(2, size=31)
    with pytest.warns(lo.ResamplingWarning, match="their own quantile"):
        assert np.isnan(lo.bootstrap(x, formula, n_resamples=999, rng=1).interval()).all()
    low, high = lo.jackknife(x, formula).interval()
    assert low < truth < high


@pytest.mark.parametrize(
    "formula", ["mean(x > median(y))", "mean(x > median(x), where=y > 1)", "mean(x * (x > median(x)))"]
)
def test_other_comparisons_with_a_quantile_keep_the_bootstrap_s_interval(formula):
    x, y = np.random.default_rng(1).gamma(2, size=(2, 100))
    assert np.isfinite(lo.bootstrap({"x": x, "y": y}, formula, n_resamples=999, rng=1).interval()).all()
