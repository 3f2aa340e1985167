"""The wild cluster bootstrap, against a refit of every resample."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import leaveout as lo

SIGNS = lo.Wild("g", "rademacher")
WEBB = np.array([1, 1, 1, -1, -1, -1]) * np.sqrt([0.5, 1, 1.5] * 2)


def clustered(seed, count=8):
    """Clusters of unequal size. Firms lie within them, and a firm may have one row. Years and shops cross them."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), rng.integers(3, 10, count))
    n = len(g)
    data = pd.DataFrame({"g": g, "firm": 2 * g + rng.integers(2, size=n), "year": rng.integers(3, size=n)})
    data["shop"] = rng.integers(12, size=n)
    data["x"] = rng.normal(rng.normal(size=count)[g])
    data["z"] = rng.lognormal(size=n)
    data["y"] = rng.normal(data.x + rng.normal(size=count)[g], data.z)
    data["w"] = rng.gamma(3, size=n)
    return data


class Refits:
    """The test by its definition, for the contrast `slopes` of the coefficients of x and z."""

    def __init__(self, data, factors=(), weights=None, slopes=(1, 0), v=None):
        roots = np.sqrt(data[weights].to_numpy() if weights else np.ones(len(data)))
        others = [pd.get_dummies(data[factor]) for factor in factors] or [np.ones(len(data))]
        self.x = np.column_stack([data.x, data.z, *others]) * roots[:, None]
        self.y = data.y.to_numpy() * roots
        self.inverse = np.linalg.pinv(self.x, rcond=1e-10)
        self.slopes = np.array(slopes)
        self.members = pd.get_dummies(data.g).to_numpy(float)
        v = np.array(list(product([1, -1], repeat=self.members.shape[1]))) if v is None else v
        self.v = v @ self.members.T

    def estimate_and_se(self, y):
        line = self.slopes @ self.inverse[:2]
        residuals = y - y @ self.inverse.T @ self.x.T
        return y @ line, np.linalg.norm((residuals * line) @ self.members, axis=-1)

    def replicates(self):
        fitted = self.x @ self.inverse @ self.y
        return self.estimate_and_se(fitted + self.v * (self.y - fitted))[0]

    def pvalue(self, null, alternative="two-sided"):
        first, second = self.slopes  # the null fixes the coefficient of x, given that of z
        known = self.x[:, 0] * null / first
        free = np.c_[self.x[:, 1] - self.x[:, 0] * second / first, self.x[:, 2:]]
        fitted = known + free @ np.linalg.pinv(free, rcond=1e-10) @ (self.y - known)
        estimates, se = self.estimate_and_se(np.vstack([self.y, fitted + self.v * (self.y - fitted)]))
        turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
        t, *resampled = turn((estimates - null) / se)
        return np.mean(np.array(resampled) >= t - 1e-10 * abs(t))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("factors", [[], ["firm"], ["firm", "year"], ["shop"], ["shop", "g"]], ids=" ".join)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_p_value_the_interval_and_the_replicates_are_those_of_refits(seed, factors, weights):
    data = clustered(seed)
    refits = Refits(data, factors, weights)
    effects = f" | {' + '.join(factors)}" if factors else ""
    result = lo.bootstrap(data, f"ols(y ~ x + z{effects})[x]", scheme=SIGNS, weights=weights)
    np.testing.assert_allclose(np.sort(result.replicates), np.sort(refits.replicates()), atol=1e-10)
    for null, alternative in product([-30, 0, 0.8, 1.7], ["two-sided", "less", "greater"]):
        assert result.pvalue(null, alternative=alternative) == refits.pvalue(null, alternative)
    low, high = result.interval(0.9)
    assert max(refits.pvalue(low - 1e-6), refits.pvalue(high + 1e-6)) < 0.1
    assert min(refits.pvalue(low + 1e-6), refits.pvalue(high - 1e-6)) >= 0.1
    assert result.interval(0.95, alternative="less") == pytest.approx((-np.inf, high))


def test_a_linear_function_of_coefficients_and_an_exp():
    data = clustered(3)
    model = "ols(y ~ x + z | firm)"
    texts = [f"{model}[x] / 2 - 3 * {model}[z] + 1", f"100 * (1 - exp({model}[x]))", f"{model}[x]", "ols(y ~ 1)"]
    result = lo.bootstrap(data, texts, scheme=SIGNS)
    contrast, plain = Refits(data, ["firm"], slopes=(0.5, -3)), Refits(data, ["firm"])
    pvalues = result.pvalue([1.2, 100 * (1 - np.exp(0.7)), 0.7, 0], alternative="greater")
    expected = contrast.pvalue(0.2, "greater"), plain.pvalue(0.7, "less"), plain.pvalue(0.7, "greater")
    assert tuple(pvalues[:3]) == expected
    np.testing.assert_allclose(np.sort(result.replicates[:, 0]), np.sort(contrast.replicates()) + 1)
    np.testing.assert_allclose(result.replicates[:, 1], 100 * (1 - np.exp(result.replicates[:, 2])))
    ends = np.array(result.interval())
    np.testing.assert_allclose(ends[::-1, 1], 100 * (1 - np.exp(ends[:, 2])))
    assert result.pvalue(200)[1] == 2 / 256  # which no exp can reach


def test_the_covariance_is_the_sandwich():
    import statsmodels.formula.api as smf

    data = clustered(4, count=10)
    fit = smf.wls("y ~ x + z", data, weights=data.w)
    sandwich = fit.fit(cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}).cov_params()
    result = lo.bootstrap(data, "ols(y ~ x + z)", scheme=lo.Wild("g"), weights="w")
    np.testing.assert_allclose(result.cov * 1023 / 1024, sandwich)
    assert "Wild(10 clusters), 1,024 resamples, 95% interval by inverting the wild test with all signs" in repr(result)


@pytest.mark.parametrize(("count", "points"), [(4, WEBB), (14, [1, -1])])
def test_drawn_weights_come_near_all_their_patterns(count, points):
    data = clustered(5, count)
    exact = Refits(data, v=np.array(list(product(points, repeat=count)))).pvalue(0.6)
    result = lo.bootstrap(data, "ols(y ~ x + z)[x]", scheme=lo.Wild("g"), rng=1)
    assert len(result.replicates) == 9999
    assert result.pvalue(0.6) == pytest.approx(exact, abs=3.5 * np.sqrt(exact * (1 - exact) / 9999))
    assert result.pvalue(0.6) * 10_000 == pytest.approx(round(result.pvalue(0.6) * 10_000))


def test_without_labels_each_row_is_a_cluster():
    data = clustered(6).head(11).assign(g=np.arange(11))
    result = lo.bootstrap(data, "ols(y ~ x + z | year)[x]", scheme=lo.Wild())
    assert result.pvalue(0.5) == Refits(data, ["year"]).pvalue(0.5)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_cluster_without_rows_that_count_takes_no_sign(weights):
    data = clustered(7, count=10)
    data.loc[data.g == 4, "x"] = np.nan
    result = lo.bootstrap(data, "ols(y ~ x + z, where=g > 0)[x]", scheme=SIGNS, weights=weights, nan_policy="omit")
    assert len(result.replicates) == 256
    assert result.pvalue(0.5) == Refits(data.query("g not in [0, 4]"), weights=weights).pvalue(0.5)


def test_two_ties_always_count_so_five_clusters_signs_reject_nothing():
    result = lo.bootstrap(clustered(8, count=5), "ols(y ~ x)[x]", scheme=SIGNS)
    assert [result.pvalue(null) for null in (1e3, -1e6, 1e300, result.estimate)] == [2 / 32] * 3 + [1]
    with pytest.warns(lo.ResamplingWarning, match="rejects no null.*infinite"):
        assert result.interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("effects", ["", " | firm", " | shop + g"])
def test_one_treated_cluster_gives_no_test_and_spares_the_other_slopes(effects):
    data = clustered(9).assign(d=lambda data: (data.g == 2) & (data.year > 0))
    with pytest.warns(lo.ResamplingWarning, match="^d cannot be estimated without one of the clusters"):
        result = lo.bootstrap(data, f"ols(y ~ d + x{effects})", scheme=SIGNS)
    for values in (result.se, result.pvalue(), *result.interval(0.8)):
        assert list(np.isnan(values)) == [name == "d" for name in result.names]


@pytest.mark.parametrize("weights", [None, "w"])
def test_each_group_has_its_own_signs(weights):
    data = clustered(10, count=13).assign(early=lambda data: data.g < 6, odd=lambda data: data.index % 2)
    result = lo.bootstrap(data, "ols(y ~ x + z)[x]", scheme=SIGNS, weights=weights, by="early")
    expected = [Refits(group, weights=weights).pvalue(0.5) for _, group in data.groupby("early", sort=False)]
    assert list(result.pvalue(0.5)) == expected
    assert list(np.isfinite(result.replicates).sum(axis=0)) == [64, 128]
    np.testing.assert_allclose(result.cov, np.diag(result.se**2))
    with pytest.warns(lo.ResamplingWarning, match="share clusters.*interaction"):
        assert np.isnan(lo.bootstrap(data, "ols(y ~ x)[x]", scheme=SIGNS, weights=weights, by="odd").cov[0, 1])


def test_a_perfect_fit_has_no_interval():
    with pytest.warns(lo.ResamplingWarning, match="Every replicate is the same"):
        assert np.isnan(lo.bootstrap(clustered(1), "ols(I(2 * x) ~ x)[x]", scheme=SIGNS).interval()).all()


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("mean(y)", r"A mean is ols\(y ~ 1\)"),
        (lambda data: data.y.mean(), "a formula of ols alone"),
        ("poisson(z ~ x)", "a formula of ols alone"),
        ("ols(y ~ x)[x] / sd(x)", "a formula of ols alone"),
        ("ols(y ~ x)[x] / ols(y ~ x)[Intercept]", "linear function"),
        ("1 / ols(y ~ x)[x]", "linear function"),
        ("abs(ols(y ~ x)[x])", "linear function"),
        ("ols(y ~ x)[x] - ols(z ~ x)[x]", "one model's"),
    ],
)
def test_a_statistic_that_it_cannot_serve_is_refused(statistic, message):
    with pytest.raises(ValueError, match=message):
        lo.bootstrap(clustered(1), statistic, scheme=SIGNS)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.interval(method="bca"), "Wild gives no BCa interval"),
        (lambda result: result.pvalue(method="studentized"), "Wild gives no studentized interval"),
        (lambda result: result.interval(simultaneous=True), "Wild gives no simultaneous"),
        (lambda result: result.test(), "Wild gives no Wald test"),
        (lambda result: result.influence(), "do not draw whole rows or clusters"),
        (lambda result: result.se_of_se, "no scheme"),
        (lambda _: lo.jackknife(clustered(1), "ols(y ~ x)", scheme=SIGNS), "Wild is for the bootstrap"),
        (lambda _: lo.bootstrap(clustered(1), "ols(y ~ x)", scheme=SIGNS, direct=True), "direct=True"),
        (lambda _: lo.bootstrap(clustered(1), "ols(y ~ x)", scheme=lo.Wild(["g", "year"])), "cross"),
        (lambda _: lo.Wild("g", weights="w"), "weights must be .*rademacher"),
    ],
)
def test_an_option_that_it_cannot_serve_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(lo.bootstrap(clustered(1), "ols(y ~ x)", scheme=SIGNS))


@pytest.mark.tools
@pytest.mark.parametrize(
    ("name", "text", "labels", "null", "k", "t", "as_large", "ends"),
    [
        ("petersen", "ols(y ~ x)[x]", "year", 1, 2, 1.043263644, 334, (0.95705553, 1.1094757)),
        ("twelve", "ols(y ~ d + x + C(firm) + C(year))[d]", "firm", 0, 23, -0.5365409568, 2602,
         (-1.509706, 0.79263754)),
        ("twelve", "ols(y ~ d + x | firm + year)[d]", "firm", 0, 23, -0.5365409568, 2602, (-1.509706, 0.79263754)),
        ("apiclus1", "ols(api00 ~ ell + meals + mobility)[ell]", "dnum", 0, 4, -1.565854136, 4944,
         (-1.2076876, 0.33905745)),
        ("apistrat", "ols(api00 ~ ell + meals)[ell]", "g", 0, 3, -1.234040309, 260, (-1.8115201, 0.45689932)),
    ],
)  # fmt: skip
def test_the_values_of_wildboottest(r_data, name, text, labels, null, k, t, as_large, ends):
    data = pd.read_csv(r_data / f"{name.replace('twelve', 'petersen')}.csv")
    if name == "twelve":
        data = data.query("firm <= 12").eval("d = firm <= 3 and year >= 6")
    weights = "pw" if name == "apistrat" else None
    data = data.eval("g = dnum % 10") if weights else data
    result = lo.bootstrap(data, text, scheme=lo.Wild(labels), weights=weights, n_resamples=2**15)
    count, n = data[labels].nunique(), len(data)
    robust_se = result.replicates.std() * np.sqrt(count / (count - 1) * (n - 1) / (n - k))
    assert (result.estimate - null) / robust_se == pytest.approx(t, rel=1e-8)
    assert result.pvalue(null) * 2**count == as_large
    assert result.interval() == pytest.approx(ends, rel=1e-6)


def test_a_model_of_few_clusters_gets_webbs_weights_beside_a_model_of_many():
    """The signs of four clusters give no p-value under 1/8, and so no finite interval."""
    rng = np.random.default_rng(1)
    data = {"g": np.arange(120) % 12, "x": rng.normal(size=120), "y": rng.normal(size=120)}
    formulas = ["ols(y ~ x, where=g < 4)[x]", "ols(y ~ x)[x]"]
    default, webb = (lo.bootstrap(data, formulas, scheme=lo.Wild("g", kind), rng=1) for kind in (None, "webb"))
    assert np.isfinite(default.interval()).all()
    np.testing.assert_array_equal(default.interval(), webb.interval())
