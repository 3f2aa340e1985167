import math

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import optimal_block_length
from scipy import signal, stats

import leaveout as lo


def series(seed, n, phi):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=n))


def exact_se(x, share_together):
    """The bootstrap's se of the mean, from the chance that two rows k apart are in one block."""
    n = len(x)
    k = np.arange(1, n)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(x - x.mean())) ** 2, n) / n  # round the circle
    return np.sqrt((covariances[0] + 2 * covariances[1:] @ share_together(k)) / n)


def stationary_se(x, length):
    return exact_se(x, lambda k: (1 - k / len(x)) * (1 - 1 / length) ** k)


def chosen(data, statistic, scheme=None):
    return lo.bootstrap(data, statistic, scheme=scheme or lo.StationaryBlocks(), n_resamples=2, rng=1).block_length


X = series(1, 150, 0.7)
BLOCKS = lo.MovingBlocks(5)


# The stationary bootstrap


@pytest.mark.parametrize("length", [1, 1.5, 6, 12.5, 60])
def test_the_se_of_a_mean_is_the_exact_one(length):
    result = lo.bootstrap(X, "mean", scheme=lo.StationaryBlocks(length), n_resamples=20_000, rng=1)
    assert result.se == pytest.approx(stationary_se(X, length), rel=4 / np.sqrt(2 * 20_000))
    assert abs(result.bias) < 4 * result.se / np.sqrt(20_000)


@pytest.mark.parametrize("length", [3, 20])
def test_every_place_starts_a_block_with_the_same_chance(length):
    def jumps(rows):
        return np.diff(rows) % 40 != 1

    result = lo.bootstrap(np.arange(40), jumps, scheme=lo.StationaryBlocks(length), n_resamples=4000, rng=1)
    counts = result.replicates.sum(axis=0)
    chance = 39 / 40 / length
    assert stats.chi2.sf(((counts - 4000 * chance) ** 2).sum() / (4000 * chance * (1 - chance)), 39) > 0.001


@pytest.mark.parametrize("scheme", [lo.StationaryBlocks(2.5), lo.StationaryBlocks(11)])
@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("mean(x) / sd(x)", lambda d: d["x"].mean() / d["x"].std(ddof=1)),
        ("corr(x, y)", lambda d: np.corrcoef(d["x"], d["y"])[0, 1]),
        ("mean(x, where=y > 0)", lambda d: d["x"][d["y"] > 0].mean()),
        ("median(x)", lambda d: np.median(d["x"])),
        ("mean(abs(x - mean(x)))", lambda d: np.abs(d["x"] - d["x"].mean()).mean()),
        ("ols(y ~ x)[x]", lambda d: np.polyfit(d["x"], d["y"], 1)[0]),
        ("sd(wild)", lambda d: d["wild"].std(ddof=1)),
        ("mean(wild)", lambda d: d["wild"].mean()),
    ],
)
@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_formula_has_the_replicates_of_its_function(scheme, formula, function):
    data = {"x": X, "y": series(2, 150, 0.2), "wild": np.where(np.arange(150) == 9, 1e14, X)}
    ours, theirs = (lo.bootstrap(data, s, scheme=scheme, n_resamples=100, rng=1) for s in (formula, function))
    assert ours.replicates == pytest.approx(theirs.replicates, rel=1e-9)


@pytest.mark.parametrize("scheme", [lo.StationaryBlocks(), lo.MovingBlocks()])
@pytest.mark.parametrize("method", [None, "bca", "percentile", "basic", "normal", "studentized"])
def test_every_interval_of_a_long_series_is_near_the_normal_one(scheme, method):
    result = lo.bootstrap(series(3, 1000, 0.4), "mean", scheme=scheme, n_resamples=2000, rng=1)
    expected = stats.norm(result.estimate, result.se).interval(0.9)
    assert result.interval(0.9, method=method) == pytest.approx(expected, abs=0.25 * result.se)


def test_threads_change_no_number():
    one, two = (lo.bootstrap(X, "sd", scheme=lo.StationaryBlocks(), rng=1, workers=count) for count in (1, 2))
    assert np.array_equal(one.replicates, two.replicates)


# The blocks' length


def test_the_length_for_a_mean_is_that_of_arch():
    """arch divides each autocovariance by its own rows' variance, which moves a few across the threshold."""
    agrees = []
    for seed in range(60):
        x = series(seed, 100 + 20 * seed, seed / 65)
        stationary, circular = optimal_block_length(x).iloc[0]
        expected = max(stationary, 1), max(math.ceil(circular), 2)
        agrees.append((chosen(x, "mean"), chosen(x, "mean", lo.MovingBlocks())) == pytest.approx(expected))
    assert np.mean(agrees) >= 0.9


@pytest.mark.parametrize("n", [3000, 6000])
def test_a_variance_gets_long_blocks_where_only_its_volatility_is_dependent(n):
    x = np.exp(series(4, n, 0.95) / 6) * series(5, n, 0)
    of_squares = optimal_block_length((x - x.mean()) ** 2).stationary[0]
    assert chosen(x, "mean") < 5 < 20 < of_squares
    assert [chosen(x, "var"), chosen(x, np.var)] == pytest.approx([of_squares] * 2)


def test_a_long_series_takes_the_length_of_a_trimmed_mean_from_its_pseudovalues():
    x = np.exp(series(4, 6000, 0.95) / 6) * series(5, 6000, 0)  # whose squares would need long blocks
    pseudovalues = lo.jackknife(x, "trimmed_mean(x, 0.1)").pseudovalues
    assert chosen(x, "trimmed_mean(x, 0.1)") == pytest.approx(chosen(pseudovalues, "mean"))


def test_the_longest_length_serves_all_components_and_samples():
    calm = series(6, 150, 0)
    shorter, longer = sorted([chosen(calm, "mean"), chosen(X, "mean")])
    assert shorter < longer
    assert chosen({"a": calm, "b": X}, ["mean(a)", "mean(b)"]) == pytest.approx(longer)
    assert chosen((X, calm), "mean(x) - mean(y)") == pytest.approx(longer)


@pytest.mark.parametrize("statistic", ["median", "sum", lambda x: x.std()])
def test_the_result_shows_the_length_that_gives_it_again(statistic):
    result = lo.jackknife(X, statistic, scheme=lo.MovingBlocks())
    assert f"MovingBlocks(length={result.block_length}," in repr(result)
    assert list(result.to_frame().block_length) == [result.block_length]
    assert result.interval() == lo.jackknife(X, statistic, scheme=lo.MovingBlocks(result.block_length)).interval()


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize("x", [[1, 2, 4], [0] * 9, [1, -1] * 20, X * 1e140, np.arange(50)])
def test_odd_series_get_a_length_that_fits(x):
    assert 1 <= chosen(x, "mean") <= math.ceil(len(x) / 3)


@pytest.mark.tools
@pytest.mark.parametrize(
    ("name", "column", "lengths", "length", "exact"),
    [
        ("petersen", "y", (35.258, 41), 10, (0.06468, 0.06279)),
        ("apiclus1", "api00", (10.581, 13), 6, (14.682, 13.417)),
    ],
)
def test_the_values_of_arch(r_data, name, column, lengths, length, exact):
    x = pd.read_csv(r_data / f"{name}.csv")[column]
    assert (chosen(x, "mean"), chosen(x, "mean", lo.MovingBlocks())) == pytest.approx(lengths, abs=5e-4)
    for kind, se in zip([lo.StationaryBlocks, lo.MovingBlocks], exact, strict=True):
        result = lo.bootstrap(x, "mean", scheme=kind(length), n_resamples=40_000, rng=1)
        assert result.se == pytest.approx(se, rel=4 / np.sqrt(2 * 40_000))


# Lags


def weekly():
    rng = np.random.default_rng(7)
    frame = pd.DataFrame({"y": X, "x": rng.gamma(2, size=150), "day": np.resize(list("mtw"), 150)})
    frame.loc[[40, 41, 90], "y"] = np.nan
    return frame


@pytest.mark.parametrize("scheme", [BLOCKS, lo.MovingBlocks(), lo.StationaryBlocks(), lo.Threshold(1)])
@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("corr(y, lag(y))", "corr(y, y1)"),
        ("mean(y - lag(lag(y), 2))", "mean(y - y3)"),
        ("ols(y ~ lag(y) + lag(log(x), 2) + day)[lag(y)]", "ols(y ~ y1 + log(x2) + day)[y1]"),
        ("ols(y ~ lag(day))[lag(day)[T.t]]", "ols(y ~ day1)[day1[T.t]]"),
        ('mean(y, where=lag(day) == "m")', 'mean(y, where=day1 == "m")'),
        ("mean(lag(y, 3))", "mean(y3)"),
        ("mean(lag(y, 0))", "mean(y)"),
    ],
)
def test_a_lag_is_a_column_made_before_any_row_is_omitted_or_drawn(scheme, formula, by_hand):
    frame = weekly()
    lagged = frame.assign(y1=frame.y.shift(), y3=frame.y.shift(3), x2=frame.x.shift(2), day1=frame.day.shift())
    options = {"scheme": scheme, "nan_policy": "omit", "n_resamples": 50, "rng": 1}
    ours, theirs = lo.bootstrap(frame, formula, **options), lo.bootstrap(lagged, by_hand, **options)
    assert (ours.n, ours.estimate) == pytest.approx((theirs.n, theirs.estimate))
    assert ours.replicates == pytest.approx(theirs.replicates)


def test_each_group_has_its_own_lags_and_length():
    frame = pd.DataFrame({"g": np.resize(list("ab"), 300), "y": np.column_stack([X, series(2, 150, -0.3)]).ravel()})
    for formula in ("mean(y)", "corr(y, lag(y))"):
        options = {"scheme": lo.StationaryBlocks(), "n_resamples": 50, "rng": 1}
        together = lo.bootstrap(frame, formula, by="g", **options)
        alone = [lo.bootstrap(group, formula, **options) for _, group in frame.groupby("g")]
        assert list(zip(together.se, together.block_length, strict=True)) == [(r.se, r.block_length) for r in alone]


def test_only_the_first_rows_of_a_lagged_sample_are_left_out():
    result = lo.jackknife((X, X[:30]), "mean(x * lag(x, 2)) - mean(y)", scheme=BLOCKS)
    assert (result.n, result.estimate) == pytest.approx((178, (X[2:] * X[:-2]).mean() - X[:30].mean()))
    assert result.labels[0] == (0, (2, 3, 4, 5, 6))


def test_the_interval_of_an_autocorrelation_lies_round_its_estimate():
    x = series(8, 1000, 0.8)
    result = lo.bootstrap(x, "corr(x, lag(x))", scheme=lo.MovingBlocks(10), rng=1)
    expected = stats.norm(result.estimate, np.sqrt((1 - 0.8**2) / 1000)).interval(0.95)
    assert result.interval() == pytest.approx(expected, abs=0.01)


STACKED = {"y": X, "firm": np.repeat(list("abc"), 50), "id": np.repeat([1, 2, 3], 50), "k": np.ones(150)}


def test_labels_that_are_lagged_too_keep_a_lag_within_its_series():
    result = lo.jackknife(STACKED, "mean(y * lag(y), where=firm == lag(firm))", scheme=BLOCKS)
    assert result.estimate == pytest.approx((X.reshape(3, 50)[:, 1:] * X.reshape(3, 50)[:, :-1]).mean())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("corr(y, lag(y))", {"scheme": None}, "keeps their order"),
        ("corr(y, lag(y))", {"scheme": lo.DeleteD(3)}, "keeps their order"),
        ("corr(y, lag(y))", {"scheme": lo.Clusters("firm")}, "For a panel"),
        ("corr(y, lag(y))", {"scheme": lo.TwoWay("firm", "id")}, "For a panel"),
        ("corr(y, lag(y))", {"scheme": lo.Strata("firm")}, "For a panel"),
        ("corr(y, lag(y))", {"scheme": None, "weights": "k"}, "without weights"),
        ("ols(y ~ lag(y) | id)", {}, "'id' may mark separate series"),
        ("ols(y ~ lag(y) + firm)", {}, "'firm' may mark separate series"),
        ("ols(y ~ lag(y) + C(id))", {}, "'id' may mark separate series"),
        ("corr(y, lag(y), where=id == 2)", {}, "'id' may mark separate series"),
        ("mean(lag(y, -1))", {}, "whole number of at least 0, not -1"),
        ("mean(lag(y, 1.5))", {}, "whole number"),
        ("mean(lag(y, 1 / 0))", {}, "whole number"),
        ("mean(lag(y, k))", {}, "'k' is not one"),
        ("mean(lag(y, lag(k)))", {}, "'k' is not one"),
        ("mean(lag(y, 149))", {}, "at least 151 rows, not 150"),
        ("mean(lag(y, 1e300))", {}, "rows, not 150"),
        ("mean(lag(y - mean(y)))", {}, "no reducer"),
        ("mean(lag())", {}, r"write lag\(x\)"),
        ("mean(lag(firm))", {}, "must hold numbers"),
        ("mean(lags(y))", {}, "Did you mean 'lag'"),
        ("lag(y)", {}, "Reduce it"),
        ("mean(y)", {"scheme": lo.StationaryBlocks(3)}, "for the bootstrap. Use MovingBlocks"),
        ("mean(y)", {"scheme": lo.StationaryBlocks()}, "for the bootstrap. Use MovingBlocks"),
        ("mean(y)", {"scheme": lo.MovingBlocks(), "weights": "k"}, "weights cannot be used with MovingBlocks"),
    ],
)
def test_what_could_mislead_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(STACKED, formula, **{"scheme": BLOCKS} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lo.jackknife(weekly(), "mean(lag(y))", scheme=BLOCKS), "missing in rows 40, 41 and 90 .* 'y'"),
        (lambda: lo.jackknife({"g": list("abab"), "k": [1] * 4}, "sum(lag(g, k))", scheme=BLOCKS), "must hold numbers"),
        (lambda: lo.StationaryBlocks(0.5), "at least 1"),
        (lambda: lo.StationaryBlocks("auto"), "must be a number"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.StationaryBlocks(100)), "needs more than 150 rows"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.StationaryBlocks(), direct=True), "cannot be combined"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.StationaryBlocks(), n_resamples=9).se_of_se, "no scheme"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.StationaryBlocks(1), n_resamples=9).se_of_se_jab, "no scheme"),
        (lambda: lo.jackknife(series(1, 500, 0), "mean", scheme=lo.MovingBlocks()).se_of_se, "no scheme"),
        (lambda: lo.summarise({"estimate": X}, {"a": "mean(lag(estimate))"}), "cannot be used here"),
    ],
)
def test_bad_calls_are_refused_with_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
