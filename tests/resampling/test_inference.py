"""Several statistics at once, p-values, Welch's test, and what callables get."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

RNG = np.random.default_rng(3)
X = RNG.gamma(3, size=30)
Y = X + RNG.normal(size=30)
FRAME = pd.DataFrame({"x": X, "y": Y})
COPIES = {"g": list("aabbccddeeff"), "y": [0, 2, 2, 4, 4, 6, 6, 8, 8, 10, 10, 12]}


def test_several_formulas_share_their_resamples():
    both = lo.bootstrap(FRAME, {"a": "mean(x)", "b": "sd(y)"}, n_resamples=99, rng=1)
    by_call = lo.bootstrap(FRAME, lambda d: {"a": d.x.mean(), "b": d.y.std()}, n_resamples=99, rng=1)
    assert both.names == by_call.names == ["a", "b"]
    np.testing.assert_allclose(both.replicates, by_call.replicates)
    np.testing.assert_allclose(both.cov, np.cov(both.replicates.T))
    np.testing.assert_allclose(lo.jackknife(FRAME, ["mean(x)", "mean(y)"]).cov, FRAME.cov() / 30)


def test_the_jackknife_s_pvalue_of_a_mean_is_the_t_test_s():
    assert lo.jackknife(X, "mean").pvalue(2.5) == pytest.approx(stats.ttest_1samp(X, 2.5).pvalue)
    result = lo.jackknife((X, Y[:9]), "mean(x) - mean(y)")
    welch = stats.ttest_ind(X, Y[:9], equal_var=False)
    assert [result.pvalue(), result.df] == pytest.approx([welch.pvalue, welch.df])


@pytest.mark.parametrize(
    "options",
    [{"dist": "normal"}, {"transform": "log"}, {"center": "second_order"}]
    + [{"method": method} for method in ("bca", "percentile", "basic", "normal", "studentized")],
)
def test_the_pvalue_at_an_end_of_an_interval_is_one_less_its_level(options):
    result = lo.bootstrap(X, "sd", n_resamples=999, rng=1) if "method" in options else lo.jackknife(X, "sd")
    assert [result.pvalue(end, **options) for end in result.interval(0.8, **options)] == pytest.approx([0.2, 0.2])


def test_welch_s_form_is_welch_s_anova():
    from statsmodels.stats.oneway import anova_oneway

    groups = [X, 3 * Y[:7], Y[10:]]
    test, peer = lo.equality_test(groups, "mean", pooled=False), anova_oneway(groups)
    assert [test.statistic, *test.df, test.pvalue] == pytest.approx([peer.statistic, *peer.df, peer.pvalue])


def test_a_test_of_equal_clusters_is_a_test_of_their_means():
    frame = FRAME.assign(arm=np.arange(30) // 15, school=np.arange(30) // 3)
    means = frame.groupby("school").x.mean()
    test = lo.equality_test(frame.groupby("arm"), "mean(x)", pooled=True, scheme=lo.Clusters("school"))
    assert [test.pvalue, *test.df] == pytest.approx([stats.ttest_ind(means[:5], means[5:]).pvalue, 1, 8])
    with pytest.raises(ValueError, match="more than one group"):
        lo.equality_test([frame[::2], frame[1::2]], "mean(x)", scheme=lo.Clusters("school"))


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "dict"])
def test_each_copy_of_a_cluster_has_its_own_label(kind):
    import polars as pl
    import pyarrow as pa

    def mean_of_means(sample):
        g, y = np.array(sample["g"]).astype(str), np.array(sample["y"])
        return np.mean([y[g == label].mean() for label in set(g)])

    data = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "dict": dict}[kind](COPIES)
    options = {"scheme": lo.Clusters("g"), "n_resamples": 40, "rng": 1}
    np.testing.assert_allclose(*(lo.bootstrap(data, each, **options).replicates for each in (mean_of_means, "mean(y)")))


def test_labels_that_are_also_a_regressor_stay():
    data = FRAME.assign(year=2000 + np.arange(30) // 3)
    options = {"scheme": lo.Clusters(data.year), "n_resamples": 40, "rng": 1}
    by_call = lo.bootstrap(data, lambda d: np.polyfit(d.year, d.y, 1)[0], **options)
    np.testing.assert_allclose(by_call.replicates, lo.bootstrap(data, "ols(y ~ year)[year]", **options).replicates)


def test_paired_arrays_are_columns_of_one_sample():
    x, y = X[:10], X[:10] + 0.1 * (Y - X)[:10]
    with pytest.raises(ValueError, match="paired=True"):
        lo.bootstrap((x, y), lambda a, b: np.corrcoef(a, b)[0, 1], n_resamples=500, rng=1)
    expected = lo.jackknife({"x": x, "y": y}, "corr").se
    assert lo.jackknife((x, y), lambda a, b: np.corrcoef(a, b)[0, 1], paired=True).se == pytest.approx(expected)
    assert lo.jackknife((x, y), "corr", paired=True).se == pytest.approx(expected)


def test_a_few_resamples_that_make_the_se_are_named_and_the_estimate_still_prints():
    def cohens_d(a, b):
        with np.errstate(all="ignore"):
            return (b.mean() - a.mean()) / np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / 2)

    with pytest.warns(lo.ResamplingWarning) as caught:
        result = lo.bootstrap(([0.1, 0.7, 1.3], [1.1, 2.3, 2.9]), cohens_d, n_resamples=2000, rng=1)
    assert any("A few resamples make" in str(warning.message) for warning in caught)
    assert " 1.807 " in repr(result)


def test_statistics_with_few_replicates_whose_se_is_right_do_not_warn():
    def f1(d):
        return 2 * ((d.x > 3) & (d.y > 3)).sum() / ((d.x > 3).sum() + (d.y > 3).sum())

    assert lo.jackknife(X, lambda x: np.mean(x > 3)).se == pytest.approx(stats.sem(X > 3))
    assert lo.jackknife(FRAME, f1).se > 0
    assert lo.jackknife(FRAME, lambda d: d.corr()).se[0, 1] == pytest.approx(lo.jackknife(FRAME, "corr").se)


def test_missing_values_that_a_callable_may_not_read_are_named():
    with pytest.raises(ValueError, match=r"in column 'note'. Pass only the columns that the statistic uses"):
        lo.jackknife(FRAME.assign(note=FRAME.x.shift(1)), lambda d: d.y.mean())


def test_named_results_are_matched_by_name():
    def means(d):
        return d.groupby("g", sort=False).y.mean()

    data = FRAME.assign(g=["a", "b"] * 15)
    formulas = ["mean(y, where=g == 'a')", "mean(y, where=g == 'b')"]
    assert lo.jackknife(data, means).se == pytest.approx(lo.jackknife(data, formulas).se)
    with pytest.warns(lo.ResamplingWarning, match="^a, b and rare cannot be matched by name"):
        result = lo.jackknife(FRAME.assign(g=["a", "b"] * 14 + ["a", "rare"]), means)
    assert np.isnan(result.se).all()


def test_an_error_names_its_resample_or_is_dropped():
    def fussy(x):
        return x.mean() if X[0] in x else {}["gone"]

    is_bad = lo.bootstrap(X, lambda x: float(X[0] not in x), n_resamples=50, rng=1).replicates
    with pytest.raises(KeyError, match=rf'(?s)resample {is_bad.argmax()} .*on_error="drop"'):
        lo.bootstrap(X, fussy, n_resamples=50, rng=1)
    with pytest.warns(lo.ResamplingWarning, match="The first error was KeyError"):
        assert lo.bootstrap(X, fussy, n_resamples=50, rng=1, on_error="drop").n_dropped == is_bad.sum()


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_workers_give_the_same_numbers_and_a_bar_counts_them(capsys):
    one, two = (
        lo.bootstrap(X, lambda x: [x.std(), os.getpid()], n_resamples=40, rng=1, workers=count, progress=count == 2)
        for count in (1, 2)
    )
    np.testing.assert_array_equal(one.replicates[:, 0], two.replicates[:, 0])
    assert os.getpid() not in two.replicates[:, 1]
    assert "40 of 40 replicates" in capsys.readouterr().err
