"""The library beside its peers, and how its time and memory grow. Name some of `PARTS` to run only those."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

os.environ.setdefault("NUMBA_NUM_THREADS", "1")  # threads that only spin would count as CPU time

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


def same_intervals(work: str, peer: str, theirs: Work, ours: Work, rounds: int) -> list[str]:
    """The two intervals must agree, to within the noise of resampling."""
    low, high = ours()
    assert np.all(np.abs(np.subtract([low, high], theirs())) < 0.06 * (high - low)), work
    return side_by_side(work, peer, theirs, ours, rounds)


def foostrap_interval(data: np.ndarray, statistic: str) -> tuple[float, float]:
    from foostrap import foostrap

    return foostrap(data, statistic=statistic, boot_samples=9999, random_state=1, parallel=False).ci


def compiled() -> None:
    rows = []
    for n, rounds in [(5000, 5), (100_000, 1)]:
        x = sample(n)
        y = x + np.random.default_rng(2).gamma(2, size=n)
        both = np.column_stack([x, y])
        contests = {
            "`mean`": (partial(foostrap_interval, x, "mean"), partial(interval, x, "mean")),
            "`sd`": (partial(foostrap_interval, x, "std"), partial(interval, x, "sd")),
            "`corr`": (partial(foostrap_interval, both, "pearson"), partial(interval, both, "corr")),
            "`ratio`": (partial(foostrap_interval, both, "ratio"), partial(interval, both, "ratio")),
            "a weighted mean": (partial(foostrap_interval, both, "wmean"), partial(interval, x, "mean", weights=y)),
        }
        for name, (theirs, ours) in contests.items():
            rows.append(same_intervals(f"BCa interval of {name}, n = {n:,}", "foostrap", theirs, ours, rounds))
    print_table(BESIDE_A_PEER, rows)


def drawn_rows(rng: np.random.Generator, n: int) -> Iterator[np.ndarray]:
    """9,999 resamples for a peer in NumPy, in batches that stay in cache."""
    return (rng.integers(n, size=(99, n)) for _ in range(101))


def schemes() -> None:
    x = sample(5000)
    strata = np.random.default_rng(2).integers(10, size=len(x))
    table = np.random.default_rng(3).gamma(2, size=(len(x), 200))
    columns = {f"x{index}": column for index, column in enumerate(table.T)}
    ends = [0.025, 0.975]

    def studentized() -> np.ndarray:
        resamples = (x[rows] for rows in drawn_rows(np.random.default_rng(1), len(x)))
        pivots = np.concatenate([(drawn.mean(axis=1) - x.mean()) / sd(drawn, axis=1) for drawn in resamples])
        return x.mean() - sd(x) * np.quantile(pivots, ends[::-1])

    def stratified() -> np.ndarray:
        rng = np.random.default_rng(1)
        totals = np.zeros(9999)
        for stratum in np.unique(strata):
            own = x[strata == stratum]
            totals += np.concatenate([own[rows].sum(axis=1) for rows in drawn_rows(rng, len(own))])
        return np.quantile(totals / len(x), ends)

    def many_means() -> np.ndarray:
        means = []
        for rows in drawn_rows(np.random.default_rng(1), len(x)):
            counts = np.array([np.bincount(resample, minlength=len(x)) for resample in rows], dtype=np.float64)
            means.append(counts @ table / len(x))
        return np.quantile(np.concatenate(means), ends, axis=0)

    def moving_blocks(length: int) -> np.ndarray:
        from tsbootstrap import CircularBlock, bootstrap_reduce

        options = {"statistic": "mean", "n_bootstraps": 9999, "random_state": 1, "backend": "compiled"}
        return np.quantile(bootstrap_reduce(x, method=CircularBlock(block_length=length), **options).statistics, ends)

    def percentile(data: object, statistic: object = "mean", **options: object) -> Work:
        return partial(interval, data, statistic, "percentile", **options)

    contests = [
        ("studentized interval of a mean", "NumPy", studentized, partial(interval, x, "mean", "studentized")),
        ("a mean with 10 `Strata`", "NumPy", stratified, percentile(x, scheme=lo.Strata(strata))),
        ("200 means", "NumPy's matrix product", many_means, percentile(columns, [f"mean({name})" for name in columns])),
    ]
    for length in (3, 17, 100):
        ours = percentile(x, scheme=lo.MovingBlocks(length))
        contests.append((f"a mean with `MovingBlocks({length})`", "tsbootstrap", partial(moving_blocks, length), ours))
    print_table(BESIDE_A_PEER, [same_intervals(f"{work}, n = 5,000", *rest, rounds=3) for work, *rest in contests])


def direct() -> None:
    x = sample(100_000)
    rows = []
    for share in (0.04, 0.5):
        is_one = np.random.default_rng(1).random(len(x)) < share
        work = f"BCa interval of a mean of 0s and {share:.0%} 1s, n = 100,000"
        theirs = partial(foostrap_interval, is_one.astype(float), "mean")
        ours = partial(interval, is_one.astype(float), "mean", direct=True)
        rows.append(same_intervals(work, "foostrap", theirs, ours, rounds=50))
    with_rows = cpu_seconds(partial(interval, x, "median", "percentile"), repeats=1)
    directly = cpu_seconds(partial(interval, x, "median", "percentile", direct=True), repeats=7)
    times = [f"{with_rows:.3g}", f"{directly:.3g}", f"{with_rows / directly:,.2f}"]
    rows.append(["percentile interval of `median`, n = 100,000", "leaveout without `direct`", *times])
    print_table(BESIDE_A_PEER, rows)


def blocks() -> None:
    from arch.bootstrap import StationaryBootstrap

    returns = np.random.default_rng(1).normal(0.03, size=100_000)
    rows = []
    for length in (2, 20):

        def theirs(length: int = length) -> np.ndarray:
            resamples = StationaryBootstrap(length, returns, seed=1)
            return resamples.conf_int(lambda x: x.mean() / sd(x), 9999, method="percentile").ravel()

        ours = partial(interval, returns, "mean(x) / sd(x)", "percentile", scheme=lo.StationaryBlocks(length))
        work = f"percentile interval of a Sharpe ratio, n = 100,000, `StationaryBlocks({length})`"
        rows.append(same_intervals(work, "arch", theirs, ours, rounds=1))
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
        rows.append([f"jackknife of `{name}`", "10⁶", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"])
    for formula in ("spearman(x, y)", "logit(y > 4 ~ x)", "mean(abs(x - mean(x)))"):
        seconds = []
        for n in (2500, 25_000):
            data = {"x": sample(n), "y": sample(n) + np.random.default_rng(2).gamma(2, size=n)}
            seconds.append(cpu_seconds(partial(interval, data, formula, n_resamples=999), repeats=2))
        small, large = seconds
        work = f"BCa interval of `{formula}`, 999 resamples"
        rows.append([work, "2,500", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"])
    print_table(["Work", "n", "Seconds", "At 10 times n", "Ratio"], rows)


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
PARTS = {part.__name__: part for part in [memory, peers, compiled, schemes, direct, blocks, costs, growth]}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lo.ResamplingWarning)
    with threadpool_limits(1):
        for name in chosen(list(PARTS)):
            PARTS[name]()
