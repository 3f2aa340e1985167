"""The library beside resample and SciPy, and how its time and memory grow."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import resample.jackknife
from measure import command_cost, cpu_seconds, print_table
from scipy import stats

import leaveout as lo


def sample(n: int) -> np.ndarray:
    return np.random.default_rng(1).gamma(2, size=n)


def sd(x: np.ndarray, axis: int | None = None) -> float:
    return np.std(x, ddof=1, axis=axis)


def side_by_side(work: str, peer: str, theirs: Callable[[], object], ours: Callable[[], object]) -> list[str]:
    """In turns, so that a busy moment falls on both."""
    rounds = [[cpu_seconds(theirs, 1), cpu_seconds(ours, 1)] for _ in range(7)]
    their_time, our_time = np.min(rounds, axis=0)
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
            "BCa interval of `sd`, n = 5,000, B = 9,999",
            "SciPy",
            lambda: stats.bootstrap((small,), sd, rng=1),
            lambda: lo.bootstrap(small, "sd", rng=1).interval(),
        ),
        side_by_side(
            "the same",
            "SciPy, tuned with `batch=100`",
            lambda: stats.bootstrap((small,), sd, batch=100, rng=1),
            lambda: lo.bootstrap(small, "sd", rng=1).interval(),
        ),
        side_by_side(
            "BCa interval of `scipy.stats.skew`, n = 500",
            "SciPy",
            lambda: stats.bootstrap((small[:500],), stats.skew, rng=1),
            lambda: lo.bootstrap(small[:500], stats.skew, rng=1).interval(),
        ),
    ]
    print_table(["Work", "Peer", "Peer's seconds", "leaveout's", "Times as fast"], rows)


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
        ("`se_of_se` of `sd`, n = 20,000", 20_000, "lo.jackknife(x, 'sd').se_of_se"),
        ("BCa interval of `sd`, n = 100,000", 100_000, "lo.bootstrap(x, 'sd', rng=1).interval()"),
    ]:
        code = f"import leaveout as lo, numpy as np; x = np.random.default_rng(1).gamma(2, size={n}); {call}"
        cost = command_cost([sys.executable, "-c", code])
        rows.append([work, f"{cost.cpu:.1f}", f"{cost.megabytes:.0f} MB"])
    print_table(["Work", "CPU seconds", "Peak memory"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lo.ResamplingWarning)
    memory()  # first, because a child's peak starts from this process's size
    peers()
    growth()
