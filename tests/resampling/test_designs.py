"""Small strata, circular blocks, crossed labels, replicate weights, and the labels of replicates."""

from itertools import combinations

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import leaveout as lo

X = np.random.default_rng(1).gamma(2, size=24)
PAIRS = np.arange(24) // 2
PAIRED_SE = np.sqrt(np.sum((X[::2] - X[1::2]) ** 2)) / 24


# Strata


@pytest.mark.parametrize("statistic", ["mean", lambda x, weights: np.average(x, weights=weights)])
def test_strata_of_two_give_the_jackknife_the_textbook_variance(statistic):
    assert lo.jackknife(X, statistic, scheme=lo.Strata(PAIRS)).se == pytest.approx(PAIRED_SE)


@pytest.mark.parametrize("statistic", ["mean", lambda x: x.mean(), lambda x, weights: np.average(x, weights=weights)])
def test_strata_of_two_give_the_bootstrap_the_textbook_variance(statistic):
    result = lo.bootstrap(X, statistic, scheme=lo.Strata(PAIRS), n_resamples=5000, rng=1)
    assert result.se == pytest.approx(PAIRED_SE, rel=4 / np.sqrt(2 * 5000))


def test_strata_of_two_give_a_function_without_weights_nearly_that_variance():
    assert lo.jackknife(X, lambda x: x.mean(), scheme=lo.Strata(PAIRS)).se == pytest.approx(PAIRED_SE * 24 / 23)


def test_a_function_s_deviations_are_scaled_by_each_stratum_s_own_size():
    strata = np.repeat(range(4), [2, 3, 7, 12])
    replicates = pd.Series(brute.leave_one_out(X, np.std)).groupby(strata)
    m = replicates.size()
    variance = ((m - 1) * replicates.var(ddof=0) * (m / (m - 1)) ** 2).sum()
    assert lo.jackknife(X, lambda x: x.std(), scheme=lo.Strata(strata)).se ** 2 == pytest.approx(variance)


def test_a_function_s_total_under_strata_has_the_textbook_variance():
    result = lo.jackknife(X, lambda x: x.sum(), scheme=lo.Strata(PAIRS))
    assert [result.se, result.corrected] == pytest.approx([24 * PAIRED_SE, X.sum()])


def test_a_function_without_weights_gets_whole_strata_that_each_lack_a_unit():
    strata = np.arange(24) // 3
    for rows in brute.resampled_rows(24, scheme=lo.Strata(strata), n_resamples=30, rng=1):
        counts = np.bincount(rows, minlength=24).reshape(8, 3)
        assert (counts.sum(axis=-1) == 3).all()
        assert (counts.min(axis=-1) == 0).all()


# Blocks


@pytest.mark.parametrize(
    ("statistic", "function"),
    [("sd_mle", np.std), (lambda x: x.std(), np.std), ("trimmed_mean(x, 0.2)", lambda x: brute.trimmed_mean(x, 0.2))],
)
def test_blocks_wrap_round_in_the_jackknife(statistic, function):
    replicates = np.array([function(np.delete(X, np.arange(start, start + 5) % 24)) for start in range(24)])
    result = lo.jackknife(X, statistic, scheme=lo.MovingBlocks(5))
    assert result.replicates == pytest.approx(replicates)
    assert result.se**2 == pytest.approx(19 / 5 * replicates.var())


def test_blocks_wrap_round_in_the_bootstrap():
    blocks = np.reshape(brute.resampled_rows(24, scheme=lo.MovingBlocks(6), n_resamples=200, rng=1), (-1, 6))
    assert (np.diff(blocks) % 24 == 1).all()
    assert set(blocks[:, 0]) == set(range(24))


@pytest.mark.parametrize("position", [30, 59])
def test_a_value_counts_as_much_at_the_end_of_a_series_as_in_its_middle(position):
    series = np.roll(np.r_[np.tile([1.0, -1], 30)[:59], -30], position - 59)
    block_means = [np.roll(series, -start)[:10].mean() for start in range(60)]
    result = lo.bootstrap(series, "mean", scheme=lo.MovingBlocks(10), n_resamples=20_000, rng=1)
    assert result.se == pytest.approx(np.std(block_means) / np.sqrt(6), rel=0.025)


def test_the_textbook_s_blocks_count_the_end_too_little():
    series = np.r_[np.tile([1.0, -1], 30)[:59], -30]
    result = lo.bootstrap(series, "mean", scheme=lo.MovingBlocks(10, circular=False), rng=1)
    assert result.se == pytest.approx(0.17, abs=0.01)


# Several columns of labels


PANEL = pd.DataFrame({"firm": np.arange(24) // 4, "year": np.arange(24) // 2 % 2, "plant": PAIRS, "y": X})


@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
@pytest.mark.parametrize("weights", [None, X])
@pytest.mark.parametrize("scheme", [lo.Clusters(["firm", "year"]), lo.Strata(PAIRS // 6, ["firm", "year"])], ids=repr)
def test_crossed_labels_are_refused(method, weights, scheme):
    with pytest.raises(ValueError, match=r"'firm' and 'year' cross.*nested=True"):
        method(PANEL, "mean(y)", scheme=scheme, weights=weights)


@pytest.mark.parametrize(
    "scheme",
    [lo.Clusters(["firm", "year"], nested=True), lo.Clusters(["firm", "plant"]), lo.Clusters(["plant", "firm"])],
)
def test_nested_labels_make_a_cluster_of_each_combination(scheme):
    assert lo.jackknife(PANEL, "mean(y)", scheme=scheme).se == pytest.approx(stats.sem(X.reshape(12, 2).mean(axis=-1)))


@pytest.mark.tools
def test_petersen_s_firms_and_years_are_refused(r_data):
    with pytest.raises(ValueError, match="cross"):
        lo.jackknife(pd.read_csv(r_data / "petersen.csv"), "ols(y ~ x)", scheme=lo.Clusters(["firm", "year"]))


# Replicate weights


W = np.random.default_rng(2).gamma(4, 25, size=24)
HALVES = 1 + linalg.hadamard(8)[:, 1:7][:, np.arange(24) // 4].T * np.where(PAIRS % 2, 1, -1)[:, None]
"""Factors of 8 balanced half-samples, for 6 strata of two clusters."""


def supplied(columns, scale=1 / 8, weights=W, **options):
    return lo.jackknife(X, "sum", weights=weights, scheme=lo.ReplicateWeights(columns, scale, **options))


def test_the_df_of_replicate_weights_is_their_rank_less_one():
    result = supplied(HALVES * W[:, None])
    design = lo.jackknife(X, "sum", weights=W, scheme=lo.Strata(PAIRS // 2, PAIRS))
    assert result.df == np.linalg.matrix_rank(HALVES) - 1 == 6
    assert result.interval() == pytest.approx(design.interval())


def test_a_given_df_stands():
    assert supplied(HALVES * W[:, None], df=20).df == 20


@pytest.mark.parametrize("weights", [W, W / W.mean()], ids=["raw", "normalised"])
def test_factors_given_as_weights_are_refused(weights):
    with pytest.raises(ValueError, match="factors=True"):
        supplied(HALVES, weights=weights)


def test_factors_are_multiplied_by_the_weights():
    replicates = (W * X) @ HALVES
    result = supplied(HALVES, factors=True)
    assert result.replicates == pytest.approx(replicates)
    assert result.se**2 == pytest.approx(np.mean((replicates - W @ X) ** 2))


def test_weights_given_as_factors_are_refused():
    with pytest.raises(ValueError, match="Leave out factors"):
        supplied(HALVES * W[:, None], factors=True)


def test_columns_that_look_like_factors_may_be_declared_weights():
    assert supplied(HALVES, factors=False).replicates == pytest.approx(X @ HALVES)


NEGATIVE = np.array([[8, 2, 11, -1], [2, 8, 1, 9]]).T


@pytest.mark.parametrize("statistic", ["mean", lambda y, weights: np.average(y, weights=weights)])
def test_replicate_weights_may_be_negative(statistic):
    result = lo.jackknife([10, 20, 30, 40], statistic, weights=[5] * 4, scheme=lo.ReplicateWeights(NEGATIVE, 2))
    assert [result.estimate, result.se] == pytest.approx([25, 8.0623], abs=5e-5)


def test_negative_replicate_weights_count_in_totals_domains_and_models():
    rng = np.random.default_rng(3)
    columns = W[:, None] * rng.normal(1, 0.7, size=(24, 6))
    z = rng.normal(size=24)
    x = np.c_[np.ones(24), z]
    expected = [
        [w @ X, np.average(X[z > 0], weights=w[z > 0]), np.linalg.solve(x.T * w @ x, x.T * w @ X)[1]] for w in columns.T
    ]
    formulas = ["sum(y)", "mean(y, where=z > 0)", "ols(y ~ z)[z]"]
    result = lo.jackknife({"y": X, "z": z}, formulas, weights=W, scheme=lo.ReplicateWeights(columns, 0.5))
    assert (columns < 0).any()
    assert result.replicates == pytest.approx(np.array(expected))


# Labels


@pytest.mark.parametrize("options", [{}, {"weights": np.ones(6)}])
def test_labels_name_the_cluster_that_each_replicate_lacks(options):
    labels = np.array([3, 3, 1, 1, 2, 2])
    result = lo.jackknife(X[:6], "mean", scheme=lo.Clusters(labels), **options)
    assert sorted(result.labels) == [1, 2, 3]
    assert result.replicates == pytest.approx([X[:6][labels != label].mean() for label in result.labels])


@pytest.mark.parametrize("scheme", [None, lo.DeleteD(2), lo.MovingBlocks(3), lo.Threshold(1)], ids=repr)
def test_labels_give_the_positions_of_the_rows_that_each_replicate_lacks(scheme):
    x = np.r_[X[:3], np.nan, X[3:]]
    result = lo.jackknife(x, "mean", scheme=scheme, nan_policy="omit")
    assert result.replicates == pytest.approx([np.nanmean(np.delete(x, rows)) for rows in result.labels])


def test_labels_give_every_subset():
    assert lo.jackknife(X[:5], "mean", scheme=lo.DeleteD(2)).labels == list(combinations(range(5), 2))


def test_labels_follow_random_subsets_of_independent_samples():
    samples = X[:14], X[14:]
    with pytest.warns(lo.ResamplingWarning, match="Random subsets"):
        result = lo.jackknife(samples, "mean(x) + mean(y)", scheme=lo.DeleteD(4, n_subsets=9), rng=1)
    expected = [np.delete(samples[index], rows).mean() + samples[1 - index].mean() for index, rows in result.labels]
    assert result.replicates == pytest.approx(expected)


def test_a_stratum_s_only_unit_has_no_replicate_and_no_label():
    scheme = lo.Strata(list("abbcc"), list("pqrst"), fpc=[1, 9, 9, 9, 9])
    assert lo.jackknife(X[:5], "sum", scheme=scheme).labels == list("qrst")


def test_labels_name_the_replicate_weights():
    data = {"y": [1, 3], "w": [5, 5], "second": [0, 10], "first": [10, 0]}
    result = lo.jackknife(data, "mean(y)", weights="w", scheme=lo.ReplicateWeights(["first", "second"], 1 / 2))
    assert dict(zip(result.labels, result.replicates, strict=True)) == pytest.approx({"first": 1, "second": 3})
