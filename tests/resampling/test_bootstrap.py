import tracemalloc

import brute
import numpy as np
import pytest
from scipy import stats

import leaveout as lo
from leaveout.formula.draws import draw_integers
from leaveout.resampling import bootstrap as engine

METHODS = ["percentile", "basic", "normal", "bca", "studentized"]
X = np.random.default_rng(1).gamma(2, size=15)
quietly = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def sd(x, axis=None):
    return np.std(x, ddof=1, axis=axis)


@pytest.mark.parametrize("bound", [1, 2, 3, 200, 256, 5000, 40_000, 65_536, 70_000])
def test_rows_are_drawn_uniformly(bound):
    drawn = draw_integers([np.random.default_rng(1)], bound, (2_000_003,))[0]
    counts = np.bincount(drawn, minlength=bound)
    assert len(counts) == bound
    assert bound == 1 or stats.chisquare(counts).pvalue > 1e-4


@quietly
@pytest.mark.parametrize("x", [X, np.array([1, 2, 3, 4, 1e12, -1e12])])
def test_every_replicate_is_as_by_recomputation(x):
    with np.errstate(divide="ignore"):
        expected = np.log([brute.var(x[rows]) for rows in brute.resampled_rows(len(x), n_resamples=3000, rng=5)])
    finite = expected[np.isfinite(expected)]
    result = lo.bootstrap(x, "log_var", n_resamples=3000, rng=5)
    assert result.replicates == pytest.approx(expected, abs=1e-11)
    assert (result.se, result.bias) == pytest.approx((sd(finite), finite.mean() - result.estimate))


def test_a_large_sample_with_an_outlier_is_as_by_recomputation():
    x = np.r_[np.random.default_rng(1).normal(1e6, size=2000), 1e15]
    expected = [sd(x[rows]) for rows in brute.resampled_rows(len(x), n_resamples=50, rng=5)]
    assert lo.bootstrap(x, "sd", n_resamples=50, rng=5).replicates == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.parametrize(
    ("data", "formula", "function"),
    [((X,), "sd", sd), ((X[:9], X[9:]), "mean(x) / sd(y + 0)", lambda x, y, axis: x.mean(axis) / sd(y, axis))],
)
@quietly
def test_intervals_equal_scipys_on_the_same_replicates(method, data, formula, function):
    result = lo.bootstrap(data, formula, n_resamples=2000, rng=1)
    given = stats.bootstrap(data, function, n_resamples=2, method="percentile", rng=1)
    given.bootstrap_distribution = result.replicates
    peer = stats.bootstrap(data, function, n_resamples=0, bootstrap_result=given, method=method, confidence_level=0.9)
    assert result.interval(0.9, method=method) == pytest.approx(peer.confidence_interval, rel=1e-9)


def test_the_normal_and_studentized_intervals_follow_their_definitions():
    result = lo.bootstrap(X, "sd", n_resamples=300, rng=2)
    assert result.interval(method="normal") == pytest.approx(stats.norm(result.corrected, result.se).interval(0.95))
    pivots = [
        (sd(X[rows]) - sd(X)) / brute.se(X[rows], sd) for rows in brute.resampled_rows(15, n_resamples=300, rng=2)
    ]
    expected = sd(X) - np.quantile(pivots, [0.975, 0.025]) * brute.se(X, sd)
    assert result.interval(method="studentized") == pytest.approx(expected)


def test_known_intervals():
    x = [10, 12, 12.5, 12.5, 13.9, 15, 21, 22, 23, 34, 50, 81, 89, 121, 134, 213]
    result = lo.bootstrap(x, "mean", n_resamples=10**6, rng=1)
    for method, expected in {"basic": (23.7, 79.1), "percentile": (28.9, 84.2), "bca": (32.2, 91.4)}.items():
        assert result.interval(method=method) == pytest.approx(expected, abs=0.4)


@pytest.mark.parametrize(
    ("data", "formula", "expected"),
    [([1, 2, 3, 10], "mean", 0.0848528137), (([1, 2, 6], [0, 1, 2, 3, 14]), "mean(x) - mean(y)", -0.0620143165)],
)
def test_known_accelerations(data, formula, expected):
    assert lo.bootstrap(data, formula, rng=1)._core.jackknife.acceleration == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("statistic", ["mean", np.mean])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.1, 0.7), (1e-15, 0), (1e15, 0), (1, 1e6)])
@pytest.mark.parametrize(("ones", "expected"), [(5, (0.2, 0.8)), (3, (0.1, 0.6))])
def test_ties_count_half_in_bca_on_any_scale(statistic, scale, shift, ones, expected):
    ends = lo.bootstrap((np.arange(10) < ones) * scale + shift, statistic, rng=1).interval(method="bca")
    assert (np.array(ends) - shift) / scale == pytest.approx(expected)


def test_a_tied_median_has_a_finite_bca_interval():
    with pytest.warns(lo.ResamplingWarning, match="acceleration"):
        low, high = lo.bootstrap([1, 2, 3, 3, 3, 4, 9], "median", rng=1).interval(method="bca")
    assert 1 <= low < 3 < high <= 9


@pytest.mark.parametrize("value", [7, 0.1])
def test_constant_data_give_no_error_and_a_warning(value):
    with pytest.warns(lo.ResamplingWarning, match="se is 0"):
        result = lo.bootstrap([value] * 10, "mean", rng=1)
    assert (result.se, result.bias, result.se_of_se, result.se_of_se_jab, result.se_of_se_corrected) == (0,) * 5
    assert [result.interval(method=method) for method in METHODS] == [(value, value)] * 5


def test_the_limit_of_many_resamples():
    result = lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=10**6, rng=1)
    assert (result.se, result.se_of_se_jab) == pytest.approx((1.76777, 1.13383), abs=0.005)


@quietly
@pytest.mark.parametrize("most_kept", [0, 2**23])
def test_jackknife_after_bootstrap_leaves_rows_out_by_position(most_kept, monkeypatch):
    monkeypatch.setattr(engine, "KEPT", most_kept)
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 500)
    x = np.array([1.0, 1, 2, 2, 2, 7, 9])
    rows = np.array(brute.resampled_rows(7, n_resamples=400, rng=3))
    t = x[rows].mean(axis=-1)
    lacking = [t[(rows != j).all(axis=-1)] for j in range(7)]
    raw = brute.spread([sd(replicates) for replicates in lacking])
    psi = ((t - t.mean()) ** 2 - sd(t) ** 2) / (2 * sd(t))
    noise = 6 * psi.var(ddof=1) * np.mean([1 / len(replicates) - 1 / 400 for replicates in lacking])
    result = lo.bootstrap(x, "mean", n_resamples=400, rng=3)
    assert (result.se_of_se_jab, result.se_of_se_corrected) == pytest.approx((raw, np.sqrt(raw**2 - noise)))


def test_noisy_se_of_se_jab_says_how_many_resamples_would_do():
    x = np.random.default_rng(4).normal(size=60)
    with pytest.warns(lo.ResamplingWarning, match="resampling noise") as caught:
        _ = lo.bootstrap(x, "mean", n_resamples=200, rng=1).se_of_se_jab
    enough = int(str(caught[0].message).split("about ")[1].split(", or")[0].replace(",", ""))
    assert lo.bootstrap(x, "mean", n_resamples=enough, rng=1).se_of_se_jab == pytest.approx(
        lo.jackknife(x, "mean").se_of_se, rel=0.5
    )


def test_undefined_replicates_are_dropped_on_request_and_counted():
    with pytest.warns(lo.ResamplingWarning, match="not finite on") as caught:
        result = lo.bootstrap([1, 2, 4], "skewness", n_resamples=9000, rng=1, on_error="drop")
    assert result.n_dropped == 9000 - len(result.replicates) == pytest.approx(1000, abs=120)
    assert f"{result.n_dropped:,} of 9,000" in str(caught[0].message)


def test_an_inner_se_of_zero_gives_an_infinite_end():
    with pytest.warns(lo.ResamplingWarning, match="se is 0 inside"):
        low, high = lo.bootstrap([0, 0, 0, 0, 1], "mean", rng=1).interval(method="studentized")
    assert np.isfinite(low)
    assert high == np.inf


def test_too_few_resamples_for_the_level_are_warned_of():
    with pytest.warns(lo.ResamplingWarning, match="most extreme replicate"):
        lo.bootstrap(X, "mean", n_resamples=99, rng=1).interval(0.999, method="percentile")


def test_a_vector_gives_each_component_as_if_alone():
    both = lo.bootstrap(X, lambda x: [x.mean(), sd(x)], n_resamples=999, rng=1)
    alone = [lo.bootstrap(X, name, n_resamples=999, rng=1) for name in ("mean", "sd")]
    assert both.replicates == pytest.approx(np.column_stack([result.replicates for result in alone]))
    assert both.se_of_se_corrected == pytest.approx([result.se_of_se_corrected for result in alone])
    for method in METHODS:
        expected = np.transpose([result.interval(0.8, method=method) for result in alone])
        assert np.array(both.interval(0.8, method=method)) == pytest.approx(expected)


def test_a_generator_moves_on_and_a_seed_repeats():
    rng = np.random.default_rng(1)
    first, second, again = (lo.bootstrap(X, "mean", n_resamples=50, rng=source).se for source in (rng, rng, 1))
    assert first == again != second


def test_memory_stays_far_below_n_squared():
    x = np.random.default_rng(1).normal(size=100_000)
    tracemalloc.start()
    low, high = lo.bootstrap(x, "mean", n_resamples=400, rng=1).interval(0.8)
    se_of_se = lo.jackknife(x[:5000], "sd").se_of_se
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert low < x.mean() < high
    assert se_of_se > 0
    assert peak < 50e6


@quietly
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lo.bootstrap(X, "mean", n_resamples=3, rng=1).se_of_se_jab, "Raise n_resamples"),
        (lambda: lo.bootstrap(X, "mean", n_resamples=1), "n_resamples must"),
        (lambda: lo.bootstrap(X, "mean", n_resamples=99.5), "n_resamples must"),
        (lambda: lo.bootstrap([1], "sd"), "data: .* at least 2 rows"),
        (lambda: lo.bootstrap(X, "mean").interval(method="bc"), "method must"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.DeleteD(2)), "scheme: DeleteD is for the jackknife"),
        (lambda: lo.bootstrap(X, "mean", scheme=lo.MovingBlocks(2)).se_of_se, "no scheme"),
        (lambda: lo.bootstrap([1, 1, 1, 5], "log_var").interval(method="bca"), "without row 3 .*expanded_bca"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
