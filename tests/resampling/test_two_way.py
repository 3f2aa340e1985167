import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import leaveout as lo

WAYS = lo.TwoWay("firm", "year")


def panel(seed, firms=9, years=6, n=90):
    """An unbalanced panel, in which some cells are empty and some have several rows."""
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(firms, size=n), rng.integers(years, size=n)
    x, e = (rng.normal(size=firms)[firm] + rng.normal(size=years)[year] + rng.normal(size=n) for _ in range(2))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": 3 + x + e, "w": rng.uniform(1, 4, n)})


def slope(data, w, *factors):
    columns = np.column_stack([data.x, np.ones(len(data)), *(pd.get_dummies(data[name]) for name in factors)])
    return np.linalg.lstsq(columns * np.sqrt(w)[:, None], data.y * np.sqrt(w))[0][0]


def covariances(data, statistic, weights):
    """V of the firms, the years and the cells. What is kept makes up for what is left out."""
    matrices = []
    for labels in (data.firm, data.year, data.firm * 100 + data.year):
        m = labels.nunique()
        t = [statistic(data[labels != g], weights[labels != g] * m / (m - 1)) for g in labels.unique()]
        matrices.append(np.atleast_2d(np.cov(np.transpose(t), ddof=0)) * (m - 1))
    return matrices


def largest_se(data, statistic, weights):
    first, second, cells = map(np.diag, covariances(data, statistic, weights))
    return np.sqrt(np.max([first + second - cells, first, second], axis=0))


STATISTICS = {
    "mean(y)": lambda data, w: np.average(data.y, weights=w),
    "sum(y)": lambda data, w: data.y @ w,
    "log(count(where=x > -9))": lambda data, w: np.log(w.sum()),
    "mean(y, where=x > 0)": lambda data, w: np.average(data.y, weights=w * (data.x > 0)),
    "ols(y ~ x)[x]": slope,
    "ols(y ~ x | firm + year)[x]": lambda data, w: slope(data, w, "firm", "year"),
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", STATISTICS)
def test_the_se_equals_refitting(formula, weights):
    data = panel(1)
    w = data.w.to_numpy() if weights else np.ones(len(data))
    result = lo.jackknife(data, formula, scheme=WAYS, weights=weights)
    assert result.se == pytest.approx(largest_se(data, STATISTICS[formula], w)[0])


@pytest.mark.parametrize(
    ("formula", "function", "weights"),
    [
        ("corr(x, y)", lambda data: data.x.corr(data.y), None),
        ("sum(y)", lambda data: data.y.sum(), None),
        ("mean(y)", lambda data, weights: np.average(data.y, weights=weights), "w"),
    ],
)
def test_a_function_gives_what_its_formula_does(formula, function, weights):
    results = [lo.jackknife(panel(2), statistic, scheme=WAYS, weights=weights) for statistic in (formula, function)]
    pd.testing.assert_frame_equal(*(result.to_frame().drop(columns="statistic") for result in results), atol=1e-9)


def test_the_interval_has_the_df_of_the_way_with_fewer_clusters():
    result = lo.jackknife(panel(3), "ols(y ~ x)[x]", scheme=WAYS)
    assert result.df == 5
    assert result.interval() == pytest.approx(stats.t(5, result.estimate, result.se).interval(0.95))
    assert result.pvalue(result.interval(0.9, alternative="less")[1], alternative="less") == pytest.approx(0.1)
    assert result.test().pvalue == pytest.approx(result.pvalue())
    assert "TwoWay(9 by 6 clusters), 95% t interval\n" in repr(result)


def test_a_coefficient_of_two_treated_firms_has_the_df_that_it_has_by_firm():
    data = panel(3, firms=20, years=12, n=400)
    by_firm = lo.jackknife(data, "ols(y ~ I(firm < 2) + x)", scheme=lo.Clusters("firm")).df
    assert by_firm[1] < 2
    assert list(lo.jackknife(data, "ols(y ~ I(firm < 2) + x)", scheme=WAYS).df) == [11, by_firm[1], 11]


def test_a_domain_has_the_df_of_its_own_clusters():
    assert lo.jackknife(panel(3), "mean(y, where=firm < 3)", scheme=WAYS).df == 2
    with pytest.warns(lo.ResamplingWarning, match="lie in one unit"):
        assert np.isnan(lo.jackknife(panel(3), "mean(y, where=year == 1)", scheme=WAYS).se)


def test_a_median_has_the_two_way_interval_of_its_share():
    data = panel(4, firms=30, years=20, n=601)
    share = lo.jackknife(data.assign(below=data.y <= data.y.median()), "mean(below)", scheme=WAYS)
    expected = np.quantile(data.y, share.interval(), method="inverted_cdf")
    assert lo.jackknife(data, "median(y)", scheme=WAYS).interval() == pytest.approx(expected)
    with pytest.warns(lo.ResamplingWarning, match="move in steps"):
        assert np.isnan(lo.jackknife(panel(4), lambda data: data.y.median(), scheme=lo.TwoWay(range(90), "year")).se)


@given(st.integers(0, 10**6), st.integers(2, 8))
def test_the_covariance_has_the_se_on_its_diagonal_and_no_negative_variance(seed, years):
    rng = np.random.default_rng(seed)
    data = dict(zip("abc", rng.normal(size=(3, 40)) * [[1], [1e6], [1e-6]], strict=True))
    scheme = lo.TwoWay(np.arange(40) % years, rng.permutation(40) % 5)
    result = lo.jackknife(data, ["mean(a)", "mean(b)", "sd(c)"], scheme=scheme)
    assert np.diag(result.cov) == pytest.approx(result.se**2, rel=1e-12, abs=0)
    assert np.linalg.eigvalsh(result.cov / np.outer(result.se, result.se)).min() > 0


def test_the_covariance_is_the_plain_sum_where_both_ways_matter():
    data = panel(5, firms=12, years=12, n=400)
    first, second, cells = covariances(data, lambda data, w: [data.x.mean(), data.y.mean()], np.ones(400))
    assert lo.jackknife(data, ["mean(x)", "mean(y)"], scheme=WAYS).cov == pytest.approx(first + second - cells)


def test_omitted_rows_leave_no_trace_and_the_labels_name_each_replicate():
    data = panel(6)
    data.loc[(data.firm == data.firm[0]) | (data.x > 2), "y"] = np.nan
    complete = data.dropna()
    result = lo.jackknife(data, "mean(y)", scheme=WAYS, nan_policy="omit")
    assert result.se == pytest.approx(largest_se(complete, STATISTICS["mean(y)"], np.ones(len(complete)))[0])
    for (firm, year), replicate in zip(result.labels, result.replicates, strict=True):
        is_out = ((complete.firm == firm) | (firm is None)) & ((complete.year == year) | (year is None))
        assert replicate == pytest.approx(complete.y[~is_out].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: lo.bootstrap(data, "mean(y)", scheme=WAYS), "TwoWay is for the jackknife"),
        (lambda data: lo.bootstrap(data, "mean(y)", scheme=WAYS, weights="w"), "TwoWay is for the jackknife"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=WAYS).se_of_se, "no scheme"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=WAYS).second_order, "no scheme"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=WAYS).pseudovalues, "not defined with TwoWay"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=lo.TwoWay("firm", "yaer")), "second way: .* mean 'year'"),
        (lambda data: lo.jackknife(data.assign(year=1), "mean(y)", scheme=WAYS), "second way must name at least two"),
        (lambda data: lo.jackknife(data.assign(firm=None), "mean(y)", scheme=WAYS), "first way is missing in row 0"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=lo.TwoWay("firm", [1, 2])), "second way has 2 values"),
        (lambda data: lo.jackknife((data.x, data.y), "mean(x)", scheme=WAYS), "one sample"),
        (lambda data: lo.jackknife(data, "mean(y)", scheme=lo.Clusters(["firm", "year"])), "use TwoWay"),
        (lambda data: lo.equality_test([data, data], "mean(y)", scheme=WAYS), "takes no TwoWay"),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(panel(7))


@pytest.mark.tools
@pytest.mark.parametrize(
    ("name", "labels", "statistic", "one_way", "from_sum"),
    [
        ("petersen", ("firm", "year"), "ols(y ~ x)[x]", (0.05076512412, 0.03340711683), 0.05372194368),
        ("petersen", ("firm", "year"), "corr(x, y)", (0.02005525972, 0.01118469334), 0.02006391359),
        ("mtcars", ("carb", "cyl"), "ols(mpg ~ wt + hp)[wt]", (1.345693135, 1.47617159), 1.389458055),
        ("apiclus1", ("dnum", "stype"), "ols(api00 ~ ell + meals)[ell]", (0.3488652677, 0.07992498619), np.nan),
    ],
)
def test_the_values_of_sandwich(r_data, name, labels, statistic, one_way, from_sum):
    data = pd.read_csv(r_data / f"{name}.csv")
    result = lo.jackknife(data, statistic, scheme=lo.TwoWay(*labels))
    counts = [data[label].nunique() for label in labels]
    first, second, cells = ((len(t) - 1) * t.var() for t in np.split(result.replicates, np.cumsum(counts)))
    assert np.sqrt([first, second]) == pytest.approx(one_way, rel=1e-8)
    assert first + second < cells if np.isnan(from_sum) else first + second - cells == pytest.approx(from_sum**2)
    assert (result.se, result.df) == pytest.approx((np.nanmax([*one_way, from_sum]), min(counts) - 1), rel=1e-8)


def test_a_group_keeps_clusters_apart_whose_labels_read_alike():
    rng = np.random.default_rng(1)
    number = np.arange(72) % 3
    town, state = np.array([["Paris, Lamar", "Texas"], ["Paris", "Lamar, Texas"], ["Waco", "Texas"]])[number].T
    data = {"town": town, "state": state, "year": np.arange(72) // 3 % 4, "g": np.arange(72) // 36}
    data["y"] = rng.normal(number)
    by_name = lo.jackknife(data, "mean(y)", by="g", scheme=lo.TwoWay(["town", "state"], "year"))
    np.testing.assert_allclose(by_name.se, lo.jackknife(data, "mean(y)", by="g", scheme=lo.TwoWay(number, "year")).se)
