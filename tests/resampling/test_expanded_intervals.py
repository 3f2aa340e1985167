"""The bootstrap's default intervals (Hesterberg 2015), its resamples that are not finite, and its se_of_se."""

import brute
import numpy as np
import pytest
from scipy import stats

import leaveout as lo

X, Y = np.random.default_rng(1).gamma(2, size=(2, 40))
LABELS = np.repeat(range(8), [2, 3, 4, 5, 5, 6, 7, 8])


def expanded_z(n, df, level=0.95):
    return np.sqrt(n / df) * np.array(stats.t.interval(level, df))


def bca_ends(result, jackknife_replicates, z):
    u = jackknife_replicates.mean() - jackknife_replicates
    acceleration = np.sum(u**3) / (6 * np.sum(u**2) ** 1.5)
    is_tied = np.isclose(result.replicates, result.estimate, rtol=1e-13, atol=0)
    z0 = stats.norm.ppf(np.where(is_tied, 0.5, result.replicates < result.estimate).mean())
    return np.quantile(result.replicates, stats.norm.cdf(z0 + (z0 + z) / (1 - acceleration * (z0 + z))))


@pytest.mark.parametrize(("statistic", "function"), [("mean", np.mean), ("sd_mle", np.std), (np.std, np.std)])
@pytest.mark.parametrize("labels", [None, LABELS], ids=["rows", "clusters"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_each_tail_is_expanded_for_the_count_of_units(statistic, function, labels, level):
    result = lo.bootstrap(X, statistic, scheme=None if labels is None else lo.Clusters(labels), n_resamples=999, rng=1)
    units = np.arange(40) if labels is None else labels
    z = expanded_z(units.max() + 1, units.max(), level)
    percentiles = np.quantile(result.replicates, stats.norm.cdf(z))
    assert result.interval(level, method="expanded_percentile") == pytest.approx(percentiles)
    left_out = np.array([function(X[units != unit]) for unit in np.unique(units)])
    assert result.interval(level) == pytest.approx(bca_ends(result, left_out, z))


def test_the_expanded_interval_of_a_symmetric_mean_is_nearly_student_s():
    x = stats.norm.ppf(np.arange(0.5, 20) / 20)
    expected = stats.ttest_1samp(x, 0).confidence_interval()
    assert lo.bootstrap(x, "mean", n_resamples=200_000, rng=1).interval() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("options", "df"),
    [({"weights": Y}, 39), ({"scheme": lo.Strata(LABELS)}, 32), ({"scheme": lo.Strata(LABELS % 2, LABELS)}, 6)],
)
def test_a_draw_that_is_rescaled_already_is_expanded_by_t_alone(options, df):
    result = lo.bootstrap(X, "mean", n_resamples=999, rng=1, **options)
    expected = np.quantile(result.replicates, stats.norm.cdf(stats.t.interval(0.95, df)))
    assert result.interval(method="expanded_percentile") == pytest.approx(expected)


def test_independent_samples_are_expanded_on_welch_s_df():
    result = lo.bootstrap((X, Y[:8]), "mean(x) - mean(y)", n_resamples=999, rng=1)
    df = stats.ttest_ind(X, Y[:8], equal_var=False).df
    expected = np.quantile(result.replicates, stats.norm.cdf(expanded_z(df + 2, df)))
    assert result.interval(method="expanded_percentile") == pytest.approx(expected)


def test_printing_shows_the_expanded_percentile_interval():
    result = lo.bootstrap(X, "mean", rng=1)
    title, _, row = repr(result).splitlines()
    assert title.endswith("95% expanded percentile interval")
    assert row.split()[-2:] == [f"{end:.3f}" for end in result.interval(method="expanded_percentile")]


@pytest.mark.parametrize(
    ("data", "statistic", "scheme"),
    [
        (X[:4], "mean", None),
        (X, "mean", lo.Clusters(np.arange(40) % 4)),
        (X, "mean", lo.Strata(LABELS % 6 % 3, LABELS % 6)),
    ],
)
def test_under_four_df_there_is_no_default_interval(data, statistic, scheme):
    result = lo.bootstrap(data, statistic, scheme=scheme, rng=1)
    with pytest.warns(lo.ResamplingWarning, match="under 4 degrees of freedom.*jackknife"):
        assert np.isnan([*result.interval(), result.pvalue()]).all()
    assert result.interval(method="percentile") == pytest.approx(np.quantile(result.replicates, [0.025, 0.975]))


def test_five_units_have_a_default_interval():
    assert np.isfinite(lo.bootstrap(X[:5], "mean", rng=1).interval()).all()


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_few_treated_clusters_leave_a_coefficient_no_default_interval():
    cluster = np.arange(40) // 2
    data = {"y": X, "treated": (cluster < 3) * 1}
    result = lo.bootstrap(data, "ols(y ~ treated)", scheme=lo.Clusters(cluster), n_resamples=999, rng=1)
    assert np.isnan(result.interval()).tolist() == [[False, True]] * 2


# Resamples that are not finite


RARE = (np.arange(40) < 2) * 1.0


@pytest.mark.parametrize("statistic", ["log(mean(x))", lambda x: np.log(x.mean()) if x.any() else -np.inf])
def test_infinite_resamples_count_in_the_quantiles(statistic):
    with pytest.warns(lo.ResamplingWarning, match="infinite on some resamples"):
        result = lo.bootstrap(RARE, statistic, n_resamples=999, rng=1)
    rates = lo.bootstrap(RARE, "mean", n_resamples=999, rng=1)
    assert np.exp(result.replicates) == pytest.approx(rates.replicates)
    assert (result.n_dropped, np.isnan(result.se)) == (0, True)
    for method in ("percentile", "expanded_percentile"):
        assert np.exp(result.interval(method=method)) == pytest.approx(rates.interval(method=method), abs=1e-3)
    assert result.interval()[0] == -np.inf


def undefined_on(count):
    """A mean that is NaN on the first few resamples."""
    rows = brute.resampled_rows(40, n_resamples=1000, rng=1)
    spoilt = {X[resample].tobytes() for resample in rows[:count]}
    means = X[np.array(rows[count:])].mean(axis=-1)
    return (lambda x: np.nan if x.tobytes() in spoilt else x.mean()), means


def test_over_one_resample_in_a_hundred_that_is_nan_leaves_no_interval():
    function, _ = undefined_on(11)
    with pytest.warns(lo.ResamplingWarning, match='over 1% of the resamples.*on_error="drop"'):
        result = lo.bootstrap(X, function, n_resamples=1000, rng=1)
    assert result.n_dropped == 11
    assert np.isnan([result.se, *result.interval(), result.pvalue()]).all()


@pytest.mark.parametrize(("count", "on_error"), [(10, "raise"), (200, "drop")])
def test_fewer_are_dropped_and_so_are_more_on_request(count, on_error):
    function, means = undefined_on(count)
    with pytest.warns(lo.ResamplingWarning, match=f"{count} of 1,000"):
        result = lo.bootstrap(X, function, n_resamples=1000, rng=1, on_error=on_error)
    assert result.se == pytest.approx(means.std(ddof=1))
    expected = np.quantile(means, stats.norm.cdf(expanded_z(40, 39)))
    assert result.interval(method="expanded_percentile") == pytest.approx(expected)


def test_a_ratio_whose_divisor_is_at_times_near_zero_has_an_interval_and_no_se():
    with pytest.warns(lo.ResamplingWarning, match="A few resamples make nearly all"):
        result = lo.bootstrap(X - X.mean() + 0.2, "1 / mean(x)", rng=1)
    assert np.isnan(result.se)
    assert np.isfinite(result.interval(method="expanded_percentile")).all()


# se_of_se


@pytest.mark.parametrize(("statistic", "function"), [("mean", np.mean), ("sd_mle", np.std), (np.std, np.std)])
def test_se_of_se_is_the_jackknife_s_with_the_variance_from_resampling(statistic, function):
    result = lo.bootstrap(X, statistic, n_resamples=200, rng=1)
    squares = (result.replicates - result.replicates.mean()) ** 2
    from_resampling = squares.var(ddof=1) / (4 * result.se**2 * 200)
    assert result.se_of_se**2 == pytest.approx(brute.se_of_se(X, function) ** 2 + from_resampling)


def test_se_of_se_of_a_large_normal_mean_is_as_in_theory():
    x = stats.norm.ppf(np.arange(0.5, 2000) / 2000)
    theory = np.sqrt((1 / (2 * 2000) + 1 / (2 * 2000)) / 2000)
    assert lo.bootstrap(x, "mean", n_resamples=2000, rng=1).se_of_se == pytest.approx(theory, rel=0.05)
