"""One-sided intervals, simultaneous intervals, and the Wald test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats
from statsmodels.stats import multivariate

import leaveout as lo

RNG = np.random.default_rng(23)
N = 120
DATA = pd.DataFrame({"x": RNG.gamma(3, size=N), "z": RNG.normal(size=N), "g": np.arange(N) // 4})
DATA["y"] = DATA.x + DATA.z + RNG.normal(size=N)
DATA["w"] = RNG.uniform(1, 3, N)
DATA["h"] = DATA.g % 2
FORMULAS = ["mean(x)", "sd(y)", "median(y)", "1 - 2 * median(x)", "5 - exp(mean(z))", "ols(y ~ x)[x]", "sum(x)"]
DESIGNS = {
    "rows": {},
    "clusters": {"scheme": lo.Clusters("g")},
    "blocks": {"scheme": lo.MovingBlocks(3)},
    "survey": {"scheme": lo.Strata("h", "g"), "weights": "w"},
}
JACKKNIFE_INTERVALS = [{}, {"df": 7}, {"dist": "normal"}, {"center": "estimate"}]
METHODS = ["expanded_bca", "expanded_percentile", "bca", "percentile", "basic", "normal"]
quietly = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def every_interval(design):
    jackknife = lo.jackknife(DATA, FORMULAS, **DESIGNS[design])
    bootstrap = lo.bootstrap(DATA, FORMULAS, n_resamples=499, rng=1, **DESIGNS[design])
    yield from ((jackknife, options) for options in JACKKNIFE_INTERVALS)
    yield from ((bootstrap, {"method": method}) for method in METHODS)
    if design == "rows":
        smooth = [formula for formula in FORMULAS if "median" not in formula]
        yield lo.bootstrap(DATA, smooth, n_resamples=99, rng=1), {"method": "studentized"}


@quietly
@pytest.mark.parametrize("design", DESIGNS)
def test_one_side_is_an_end_of_the_interval_with_twice_the_tail(design):
    for result, options in every_interval(design):
        low, high = result.interval(0.8, **options)
        less, greater = (result.interval(0.9, alternative=side, **options) for side in ("less", "greater"))
        np.testing.assert_allclose([*less, *greater], [low - np.inf, high, low, high + np.inf])


@quietly
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("alternative", "simultaneous", "level"),
    [("less", False, 0.9), ("greater", False, 0.3), ("two-sided", True, 0.8), ("greater", True, 0.8)],
)
def test_the_pvalue_passes_the_level_at_the_interval_s_end(design, alternative, simultaneous, level):
    for result, options in every_interval(design):
        options = options | {"alternative": alternative, "simultaneous": simultaneous}
        low, high = result.interval(level, **options)
        end, outwards = (high, 1e-6) if alternative == "less" else (low, -1e-6)
        assert (result.pvalue(end + outwards * result.se, **options) < 1 - level).all(), options
        assert (result.pvalue(end - outwards * result.se, **options) > 1 - level).all(), options


@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_one_side_of_a_mean_is_scipy_s(alternative):
    result = lo.jackknife(DATA.x, "mean")
    expected = stats.ttest_1samp(DATA.x, 3.2, alternative=alternative)
    assert result.pvalue(3.2, alternative=alternative) == pytest.approx(expected.pvalue)
    assert result.interval(alternative=alternative) == pytest.approx(tuple(expected.confidence_interval()))


def test_a_withheld_interval_has_no_open_end_either():
    with pytest.warns(lo.ResamplingWarning, match="maximum"):
        assert np.isnan(lo.jackknife(DATA.x, "max").interval(alternative="less")).all()


def with_correlation(correlation, n):
    """Columns with exactly these correlations, the mean 0, and means whose se is 1."""
    noise = np.random.default_rng(1).normal(size=(n, len(correlation)))
    orthonormal, _ = np.linalg.qr(noise - noise.mean(axis=0))
    columns = orthonormal @ np.linalg.cholesky(correlation).T * np.sqrt(n * (n - 1))
    return lo.jackknife(columns, [f"mean(x{column + 1})" for column in range(len(correlation))])


def chance_beyond(c, k, rho, sides):
    """P(max > c) for equally correlated normals, which are independent given their common part (Dunnett 1955)."""

    def given(common):
        beyond = stats.norm.sf((np.array([c, c]) + np.array([-1, 1]) * rho**0.5 * common) / (1 - rho) ** 0.5)
        return -np.expm1(k * np.log1p(-min(beyond[:sides].sum(), 1 - 1e-16))) * stats.norm.pdf(common)

    return integrate.quad(given, -12, 12, points=[-c, 0, c], epsabs=0, epsrel=1e-6)[0]


@pytest.mark.parametrize(("k", "rho"), [(2, 0.5), (5, 0.9), (40, 0.5)])
@pytest.mark.parametrize(("alternative", "sides"), [("two-sided", 2), ("less", 1)])
def test_the_largest_of_equally_correlated_normals(k, rho, alternative, sides):
    result = with_correlation(rho + (1 - rho) * np.eye(k), 50)
    options = {"dist": "normal", "simultaneous": True, "alternative": alternative}
    _, high = result.interval(**options)
    assert chance_beyond(high[0], k, rho, sides) == pytest.approx(0.05, rel=0.01)
    assert result.pvalue(6, **options)[0] == pytest.approx(chance_beyond(6, k, rho, sides), rel=0.01)


def test_a_named_df_gives_the_multivariate_t():
    correlation = np.array([[1, -0.7, 0.2], [-0.7, 1, 0.3], [0.2, 0.3, 1]])
    _, high = with_correlation(correlation, 20).interval(df=5, simultaneous=True)
    inside = stats.multivariate_t(shape=correlation, df=5, seed=1).cdf(high, lower_limit=-high, maxpts=100_000)
    assert inside == pytest.approx(0.95, abs=2e-4)


def test_the_default_for_uncorrelated_means_is_sidak_s():
    _, high = with_correlation(np.eye(6), 8).interval(simultaneous=True)
    exact = optimize.brentq(lambda c: (1 - 2 * stats.t.sf(c, 7)) ** 6 - 0.95, 1, 9)
    assert high == pytest.approx(exact, abs=1e-3)


@quietly
def test_repeats_and_components_without_an_interval_widen_nothing():
    alone = lo.jackknife(DATA, "mean(x)").interval()
    several = lo.jackknife(DATA, ["mean(x)", "1 - 2 * mean(x)", "max(y)", "mean(x > 0)"])
    assert np.array(several.interval(simultaneous=True))[:, 0] == pytest.approx(alone)


def test_more_components_than_units_have_the_same_intervals_every_time():
    columns = np.random.default_rng(2).normal(size=(6, 30))
    first, again = (lo.jackknife(columns, lambda rows: rows.mean(axis=0)) for _ in range(2))
    np.testing.assert_array_equal(first.interval(simultaneous=True), again.interval(simultaneous=True))
    _, high = first.interval(simultaneous=True, dist="normal")
    draws = np.random.default_rng(3).multivariate_normal(np.zeros(30), first.cov, 100_000)
    assert (np.abs(draws) < high - first.estimate).all(axis=1).mean() == pytest.approx(0.95, abs=0.003)


def test_the_wald_test_is_statsmodels_with_the_same_covariance():
    result = lo.jackknife(DATA, "ols(y ~ x + z)", scheme=lo.Clusters("g"))
    expected = smf.ols("y ~ x + z", DATA).fit().f_test("z = 1, x = 0.9", cov_p=result.cov)
    test = result.test(["z", "x"], [1, 0.9], df=N - 3)
    assert (test.statistic, test.pvalue, *test.df) == pytest.approx((expected.fvalue, expected.pvalue, 2, N - 3))
    assert result.test(["z", "x"]).df == (2, result.df[1:].min() - 1)


def test_the_default_wald_test_of_means_is_hotelling_s():
    rows = DATA[["x", "y", "z"]][:9]
    expected = multivariate.test_mvmean(rows, np.array([3, 3, 0]))
    test = lo.jackknife(rows, ["mean(x)", "mean(y)", "mean(z)"]).test(null=[3, 3, 0])
    assert (test.statistic, test.pvalue, *test.df) == pytest.approx((expected.statistic, expected.pvalue, *expected.df))


def test_the_wald_test_of_one_mean_is_the_t_test():
    assert lo.jackknife(DATA.x, "mean").test("mean", 3).pvalue == pytest.approx(stats.ttest_1samp(DATA.x, 3).pvalue)


def test_the_wald_test_of_a_bootstrap_reads_its_replicates():
    result = lo.bootstrap(DATA, ["mean(x)", "sd(y)"], n_resamples=299, rng=1)
    distances = result.estimate - [3, 2]
    f = distances @ np.linalg.solve(np.cov(result.replicates.T), distances) / 2
    assert result.test(null=[3, 2]).pvalue == pytest.approx(stats.f.sf(f * (N - 2) / (N - 1), 2, N - 2))


def test_the_wald_test_of_an_exp_is_on_the_log_scale():
    result = lo.jackknife(DATA, "100 * (exp(mean(x)) - 1)")
    se_of_log = result.se / (result.estimate + 100)
    assert result.test(null=100 * np.expm1(2)).statistic == pytest.approx(((DATA.x.mean() - 2) / se_of_log) ** 2)


@quietly
@pytest.mark.parametrize(
    ("formulas", "cause"), [(["mean(x)", "2 * mean(x)"], "follow from"), (["mean(x)", "max(x)"], r"interval for max")]
)
def test_a_wald_test_that_cannot_hold_names_its_cause(formulas, cause):
    result = lo.jackknife(DATA, formulas)
    with pytest.warns(lo.ResamplingWarning, match=cause):
        assert np.isnan(result.test().pvalue)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.test("xx"), "Did you mean 'x'"),
        (lambda result: result.test(1), "no component 1"),
        (lambda result: result.test(["x", "x"]), "each once"),
        (lambda result: result.test([]), "each once"),
        (lambda result: result.test("x", [1, 2]), "one for each component"),
        (lambda result: result.test("x", df=0), "df must be"),
        (lambda result: result.interval(alternative="two.sided"), "'two-sided', 'less' or 'greater'"),
        (lambda result: result.interval(95, simultaneous=True), "level must lie"),
        (lambda result: result.pvalue(simultaneous="yes"), "True or False"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(lo.jackknife(DATA, "ols(y ~ x)"))


@pytest.mark.tools
def test_the_joint_tests_of_survey_and_mvtnorm(r_data):
    schools = pd.read_csv(r_data / "apiclus1.csv")
    slopes = {name: f"ols(api00 ~ ell + meals + mobility)[{name}]" for name in ("ell", "meals", "mobility")}
    result = lo.jackknife(schools, slopes, weights="pw", scheme=lo.Clusters("dnum", fpc="fpc"))
    assert result.se == pytest.approx([0.35175, 0.29745, 0.53830], abs=5e-6)
    test = result.test(["ell", "mobility"], df=14)
    assert (test.statistic, test.pvalue) == pytest.approx((1.153564, 0.343759), abs=5e-7)
    _, high = result.interval(df=14, simultaneous=True)
    assert (high - result.estimate) / result.se == pytest.approx(2.664, abs=5e-4)


def test_null_values_that_have_names_are_matched_by_name():
    rng = np.random.default_rng(1)
    result = lo.jackknife({"x": rng.normal(1, size=20), "y": rng.normal(size=20)}, {"a": "mean(x)", "b": "mean(y)"})
    for null in ({"b": 0, "a": 1}, pd.Series({"b": 0, "a": 1})):
        assert result.test(null=null) == result.test(null=[1, 0])
        np.testing.assert_array_equal(result.pvalue(null), result.pvalue([1, 0]))
    for names in ({"a": 1, "b": 0}, {"a", "b"}):
        with pytest.raises(ValueError, match="names must list"):
            result.test(names, null=[1, 0])
