import brute
import numpy as np
import pytest
from arch.bootstrap import CircularBlockBootstrap, MovingBlockBootstrap
from scipy import signal, stats

import leaveout as lo
from leaveout.formula.parse import parse
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.jackknife_intervals import TextbookInterval

X = np.random.default_rng(1).gamma(2, size=9)
SERIES = signal.lfilter([1], [1, -0.5], np.random.default_rng(2).normal(size=120))
LABELS = np.array(list("abacbbdcb"))


def sd(x):
    return np.std(x, ddof=1)


def test_known_values():
    mice = [52, 104, 146, 10, 50, 31, 40, 27, 46]
    assert lo.jackknife(mice, "median", scheme=lo.DeleteD(4)).se == pytest.approx(7.1639074739)
    blocks = lo.MovingBlocks(2, circular=False)
    assert lo.jackknife([1, 2, 3, 4, 10, 7], "mean", scheme=blocks).se == pytest.approx(1.9026297590)
    result = lo.jackknife([1, 2, 3, 4, 10], "mean", scheme=lo.Clusters(list("aaabb")))
    assert (result.corrected, result.se) == pytest.approx((4, 2.5))


@pytest.mark.parametrize("statistic", ["sd", sd])
@pytest.mark.parametrize("d", [1, 3, 7])
def test_delete_d_uses_every_subset(statistic, d):
    t = brute.leave_d_out(X, sd, d)
    result = lo.jackknife(X, statistic, scheme=lo.DeleteD(d))
    assert result.replicates == pytest.approx(t)
    assert (result.se**2, result.bias) == pytest.approx(((9 - d) / d * t.var(), (9 - d) / d * (t.mean() - sd(X))))


@pytest.mark.parametrize("n", [100, 1500])
def test_random_subsets_give_the_se_of_a_mean(n):
    x = np.random.default_rng(3).normal(size=n)
    result = lo.jackknife(x, "mean", scheme=lo.DeleteD(n // 3, n_subsets=5000), rng=1)
    assert len(result.replicates) == 5000
    assert result.se == pytest.approx(stats.sem(x), rel=4 / np.sqrt(2 * 5000))


def test_too_few_random_subsets_are_warned_of():
    with pytest.warns(lo.ResamplingWarning, match="n_subsets to 5,900"):
        lo.jackknife(SERIES, "mean", scheme=lo.DeleteD(2, n_subsets=100), rng=1)


@pytest.mark.parametrize("statistic", ["sd", sd])
def test_moving_blocks_follow_their_definition(statistic):
    t = np.array([sd(np.delete(SERIES, range(i, i + 8))) for i in range(113)])
    result = lo.jackknife(SERIES, statistic, scheme=lo.MovingBlocks(8, circular=False))
    assert result.replicates == pytest.approx(t)
    center = sd(SERIES) - 14 * (t.mean() - sd(SERIES))
    assert result.interval() == pytest.approx(stats.t(1.5 * 14, center, np.sqrt(14 * t.var())).interval(0.95))


def test_with_the_textbook_s_blocks_an_interval_round_the_estimate_covers_more_often():
    """The manual's advice, for the mean of an AR(0.5) series of 200. The bias is only noise from its ends."""
    noise = np.random.default_rng(1).normal(size=(20_000, 260))
    series = signal.lfilter([1], [1, -0.5], noise)[:, 60:]
    statistic = FormulaStatistic([parse("mean(x)")], [{"x": series}])
    jackknife = Jackknife(statistic, lo.MovingBlocks(20, circular=False))

    def covers(center):
        low, high = TextbookInterval(jackknife, "t", center, None, None).ends(0.025)
        return np.ravel((low <= 0) & (high >= 0)).astype(int)

    gains = covers("estimate") - covers("corrected")
    assert gains.mean() > 3 * stats.sem(gains)


@pytest.mark.parametrize("statistic", ["sd", sd])
def test_clusters_of_unequal_size_follow_their_definition(statistic):
    t = np.array([sd(X[LABELS != label]) for label in "abcd"])  # noqa: SIM300
    h = 9 / np.array([2, 4, 2, 1])
    pseudovalues = h * sd(X) - (h - 1) * t
    result = lo.jackknife(X, statistic, scheme=lo.Clusters(LABELS))
    assert result.pseudovalues == pytest.approx(pseudovalues)
    center = np.sum(pseudovalues / h)
    assert result.corrected == pytest.approx(center)
    center = center if statistic == "sd" else sd(X)
    assert result.interval() == pytest.approx(stats.t(3, center, brute.spread(t)).interval(0.95))


def test_omitted_rows_take_their_labels_with_them():
    result = lo.jackknife([1, np.nan, 2, 3, 4, 10], "mean", scheme=lo.Clusters(list("acaabb")), nan_policy="omit")
    assert result.se == pytest.approx(2.5)


def test_threshold_chunks_are_whole_cycles_and_the_remainder_joins_the_last():
    x = [1, 2, 8, 1, 9, 7, 2, 8, 3]
    expected = lo.jackknife(x, "sd", scheme=lo.Clusters([1, 1, 1, 2, 2, 2, 3, 3, 3]))
    assert lo.jackknife(x, "sd", scheme=lo.Threshold(1)).interval() == pytest.approx(expected.interval())


def test_the_threshold_bootstrap_joins_whole_chunks_and_cuts_to_n():
    x = np.array([1, 2, 8, 3, 9, 0, 10, 7, 6, 4])
    seen = []
    lo.bootstrap(x, lambda rows: seen.append(list(rows)) or rows.mean(), scheme=lo.Threshold(1), n_resamples=40, rng=1)
    chunks = {1: [1, 2, 8], 3: [3, 9], 0: [0, 10, 7, 6, 4]}
    for resample in seen:
        joined = []
        while len(joined) < 10:
            joined += chunks[resample[len(joined)]]
        assert resample == joined[:10]
    assert {resample[0] for resample in seen} == set(chunks)


@pytest.mark.parametrize(("circular", "peer"), [(False, MovingBlockBootstrap), (True, CircularBlockBootstrap)])
def test_the_block_bootstrap_agrees_with_arch(circular, peer):
    peer_replicates = peer(7, SERIES, seed=1).apply(np.mean, 20_000)[:, 0]
    result = lo.bootstrap(SERIES, "mean", scheme=lo.MovingBlocks(7, circular=circular), n_resamples=20_000, rng=1)
    assert stats.ks_2samp(result.replicates, peer_replicates).pvalue > 0.001
    assert result.se == pytest.approx(sd(peer_replicates), rel=4 / np.sqrt(20_000))


def test_clusters_are_drawn_whole():
    for rows in brute.resampled_rows(9, scheme=lo.Clusters(LABELS), n_resamples=30, rng=1):
        counts = np.bincount(rows, minlength=9)
        times = [set(counts[label == LABELS]) for label in "abcd"]
        assert [len(cluster_counts) for cluster_counts in times] == [1] * 4
        assert sum(cluster_counts.pop() for cluster_counts in times) == 4


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize("scheme", [lo.MovingBlocks(5), lo.Threshold(2), lo.Clusters(np.arange(40) ** 2 // 200)])
@pytest.mark.parametrize(("formula", "function"), [("sd", sd), ("median", np.median)])
def test_a_formula_and_a_callable_give_the_same_intervals(scheme, formula, function):
    by_formula = lo.bootstrap(SERIES[:40], formula, scheme=scheme, n_resamples=60, rng=1)
    by_call = lo.bootstrap(SERIES[:40], function, scheme=scheme, n_resamples=60, rng=1)
    assert by_formula.replicates == pytest.approx(by_call.replicates)
    for method in ["bca", "studentized"]:
        assert by_formula.interval(0.6, method=method) == pytest.approx(by_call.interval(0.6, method=method))


def test_equal_clusters_are_resampled_as_their_means_would_be():
    result = lo.bootstrap(SERIES, "mean", scheme=lo.Clusters(np.arange(120) // 10), n_resamples=500, rng=1)
    means = lo.bootstrap(SERIES.reshape(12, 10).mean(axis=1), "mean", n_resamples=500, rng=1)
    for method in ["bca", "studentized"]:
        assert result.interval(0.8, method=method) == pytest.approx(means.interval(0.8, method=method))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (lambda: lo.DeleteD(0), "d must"),
        (lambda: lo.DeleteD(2.5), "d must"),
        (lambda: lo.DeleteD(9), "scheme: .* more than 9 rows"),
        (lambda: lo.DeleteD(8), "at least 10 rows"),
        (lambda: lo.MovingBlocks("3"), "length must"),
        (lambda: lo.MovingBlocks(9), "scheme: .* more than 9 rows"),
        (lambda: lo.Threshold(0), "cycles must"),
        (lambda: lo.Threshold(), "scheme: .* Lower cycles"),
        (lambda: lo.Clusters(["a"] * 9), "labels .* two clusters"),
        (lambda: lo.Clusters(7), "labels must be a sequence"),
        (lambda: lo.Clusters([1, 2]), "labels has 2 values"),
        (lambda: lo.Clusters([1, 2, None]), "labels is missing in row 2"),
    ],
)
def test_bad_input_is_named(scheme, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(X, "sd", scheme=scheme())
