"""The library beside its peers, and how its time and memory grow. Name some of `PARTS` to run only those."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import resample.jackknife
from measure import chosen, command_cost, cpu_seconds, print_table, seconds_in_turns
from scipy import stats
from threadpoolctl import threadpool_limits

import leaveout as lo

Work = Callable[[], object]
BESIDE_A_PEER = ["Work", "Peer", "Peer's seconds", "leaveout's", "Times as fast"]


def sample(n: int) -> np.ndarray:
    return np.random.default_rng(1).gamma(2, size=n)


def sd(x: np.ndarray, axis: int | None = None) -> float:
    return np.std(x, ddof=1, axis=axis)


def interval(data: np.ndarray, statistic: object, method: str = "bca", **options: object) -> tuple[float, float]:
    return lo.bootstrap(data, statistic, rng=1, **options).interval(method=method)


def side_by_side(work: str, peer: str, theirs: Work, ours: Work, rounds: int = 7) -> list[str]:
    their_time, our_time = seconds_in_turns([theirs, ours], rounds)
    return [work, peer, f"{their_time:.3g}", f"{our_time:.3g}", f"{their_time / our_time:,.2f}"]


def peers() -> None:
    large = sample(40_000)
    small = sample(5000)
    rows = [
        side_by_side(
            "jackknife se of `sd`, n = 40,000",
            "resample",
            lambda: resample.jackknife.variance(sd, large),
            lambda: lo.jackknife(large, "sd").se,
            rounds=3,
        ),
        side_by_side(
            "the same with a Python callable, n = 5,000",
            "resample",
            lambda: resample.jackknife.variance(sd, small),
            lambda: lo.jackknife(small, sd).se,
        ),
        side_by_side(
            "the same with `partial(np.std, ddof=1)`",
            "resample",
            lambda: resample.jackknife.variance(partial(np.std, ddof=1), small),
            lambda: lo.jackknife(small, partial(np.std, ddof=1)).se,
        ),
        side_by_side(
            "BCa interval of `sd`, n = 5,000",
            "SciPy",
            lambda: stats.bootstrap((small,), sd, rng=1),
            partial(interval, small, "sd"),
        ),
        side_by_side(
            "the same",
            "SciPy, tuned with `batch=100`",
            lambda: stats.bootstrap((small,), sd, batch=100, rng=1),
            partial(interval, small, "sd"),
        ),
        side_by_side(
            "BCa interval of `scipy.stats.skew`, n = 500",
            "SciPy",
            lambda: stats.bootstrap((small[:500],), stats.skew, rng=1),
            partial(interval, small[:500], stats.skew),
        ),
    ]
    print_table(BESIDE_A_PEER, rows)


def beside_foostrap(work: str, x: np.ndarray, name: str, rounds: int, **options: object) -> list[str]:
    """The two intervals must agree, to within the noise of resampling."""
    from foostrap import foostrap

    statistic = {"mean": "mean", "sd": "std"}[name]
    theirs = partial(foostrap, x, statistic=statistic, boot_samples=9999, random_state=1, parallel=False)
    ours = partial(interval, x, name, **options)
    low, high = ours()
    np.testing.assert_allclose([low, high], theirs().ci, rtol=0, atol=0.05 * (high - low))
    return side_by_side(work, "foostrap", theirs, ours, rounds)


def compiled() -> None:
    rows = []
    for n, rounds in [(5000, 7), (100_000, 2)]:
        for name in ("mean", "sd"):
            rows.append(beside_foostrap(f"BCa interval of `{name}`, n = {n:,}", sample(n), name, rounds))
    print_table(BESIDE_A_PEER, rows)


def direct() -> None:
    x = sample(100_000)
    rows = []
    for share in (0.04, 0.5):
        is_one = np.random.default_rng(1).random(len(x)) < share
        work = f"BCa interval of a mean of 0s and {share:.0%} 1s, n = 100,000"
        rows.append(beside_foostrap(work, is_one.astype(float), "mean", rounds=50, direct=True))
    with_rows = cpu_seconds(partial(interval, x, "median", "percentile"), repeats=1)
    directly = cpu_seconds(partial(interval, x, "median", "percentile", direct=True), repeats=7)
    times = [f"{with_rows:.3g}", f"{directly:.3g}", f"{with_rows / directly:,.2f}"]
    rows.append(["percentile interval of `median`, n = 100,000", "leaveout without `direct`", *times])
    print_table(BESIDE_A_PEER, rows)


def blocks() -> None:
    """The two intervals must agree, to within the noise of resampling."""
    from arch.bootstrap import StationaryBootstrap

    returns = np.random.default_rng(1).normal(0.03, size=100_000)
    rows = []
    for length in (2, 10, 50):

        def theirs(length: int = length) -> np.ndarray:
            resamples = StationaryBootstrap(length, returns, seed=1)
            return resamples.conf_int(lambda x: x.mean() / sd(x), 9999, method="percentile").ravel()

        ours = partial(interval, returns, "mean(x) / sd(x)", "percentile", scheme=lo.StationaryBlocks(length))
        low, high = ours()
        np.testing.assert_allclose([low, high], theirs(), rtol=0, atol=0.05 * (high - low))
        work = f"percentile interval of a Sharpe ratio, n = 100,000, `StationaryBlocks({length})`"
        rows.append(side_by_side(work, "arch", theirs, ours, rounds=1))
    print_table(BESIDE_A_PEER, rows)


def costs() -> None:
    x = sample(10**6)
    labels = np.random.default_rng(2).integers(10_000, size=len(x))
    rows = []
    for work, simpler_work, harder, simpler in [
        (
            "`se_of_se` of `sd`, n = 10⁶",
            "its jackknife",
            lambda: lo.jackknife(x, "sd").se_of_se,
            lambda: lo.jackknife(x, "sd").se,
        ),
        (
            "BCa interval of `mean`, 1 million rows in 10,000 clusters",
            "the same of 10,000 rows",
            lambda: interval(x, "mean", scheme=lo.Clusters(labels)),
            lambda: interval(x[:10_000], "mean"),
        ),
    ]:
        harder_time, simpler_time = seconds_in_turns([harder, simpler], rounds=5)
        rows.append(
            [work, f"{harder_time:.3g}", simpler_work, f"{simpler_time:.3g}", f"{harder_time / simpler_time:.1f}"]
        )
    print_table(["Work", "Seconds", "Beside", "Its seconds", "Times as long"], rows)


def growth() -> None:
    rows = []
    for name in ("sd", "median"):
        small = cpu_seconds(partial(lo.jackknife, sample(10**6), name))
        large = cpu_seconds(partial(lo.jackknife, sample(10**7), name))
        rows.append([f"jackknife of `{name}`", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"])
    print_table(["Work", "Seconds at n = 10⁶", "At n = 10⁷", "Ratio"], rows)


def memory() -> None:
    rows = []
    for work, n, call in [
        ("`se_of_se` of `sd`, n = 10⁶", 10**6, "lo.jackknife(x, 'sd').se_of_se"),
        ("BCa interval of `sd`, n = 100,000", 100_000, "lo.bootstrap(x, 'sd', rng=1).interval()"),
    ]:
        code = f"import leaveout as lo, numpy as np; x = np.random.default_rng(1).gamma(2, size={n}); {call}"
        cost = command_cost([sys.executable, "-c", code])
        rows.append([work, f"{cost.cpu:.1f}", f"{cost.megabytes:.0f} MB"])
    print_table(["Work", "CPU seconds", "Peak memory"], rows)


# Memory comes first, because a child's peak starts from this process's size.
PARTS = {part.__name__: part for part in [memory, peers, compiled, direct, blocks, costs, growth]}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lo.ResamplingWarning)
    with threadpool_limits(1):
        for name in chosen(list(PARTS)):
            PARTS[name]()
