"""Small calls, of which a study of one's own makes millions. Each must give the same number as its peer."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads that only spin would count as CPU time
os.environ.setdefault("NUMBA_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import polars as pl
import resample.jackknife
from measure import chosen, print_table, seconds_in_turns

import leaveout as lo

Work = Callable[[], Any]


def sample(n: int) -> np.ndarray:
    return np.random.default_rng(1).gamma(2, size=n)


def row(work: str, peer: str, theirs: Work, ours: Work, calls: int, tolerance: float = 1e-9) -> list[str]:
    """Time `calls` in a row, since one is too short for the clock."""

    def repeated(function: Work) -> None:
        for _ in range(calls):
            function()

    np.testing.assert_allclose(ours(), theirs(), rtol=tolerance)
    their_time, our_time = seconds_in_turns([partial(repeated, theirs), partial(repeated, ours)], rounds=9)
    times = [f"{1000 * seconds / calls:.3g}" for seconds in (their_time, our_time)]
    return [work, peer, *times, f"{their_time / our_time:.2f}"]


def our_se(data: Any, statistic: Any) -> float:
    return lo.jackknife(data, statistic).se


def their_se(data: Any, function: Callable[..., float]) -> float:
    return np.sqrt(resample.jackknife.variance(function, data["x"] if isinstance(data, pd.DataFrame) else data))


def bca() -> list[list[str]]:
    """The intervals differ by the noise of resampling."""
    from foostrap import foostrap

    x = sample(20)

    def theirs() -> tuple[float, float]:
        return foostrap(x, statistic="mean", boot_samples=999, random_state=1, parallel=False).ci

    def ours() -> tuple[float, float]:
        return lo.bootstrap(x, "mean", n_resamples=999, rng=1).interval(method="bca")

    return [row("BCa interval of `mean`, n = 20, 999 resamples", "foostrap", theirs, ours, 20, tolerance=0.05)]


def formulas() -> list[list[str]]:
    x = sample(20)
    rows = []
    for name, function in {"mean": np.mean, "sd": partial(np.std, ddof=1)}.items():
        for kind, data in {"an array": x, "a DataFrame": pd.DataFrame({"x": x})}.items():
            work = f"jackknife se of `{name}`, n = 20, from {kind}"
            rows.append(row(work, "resample", partial(their_se, data, function), partial(our_se, data, name), 50))
    return rows


def callables() -> list[list[str]]:
    x = sample(2000)
    frame = pl.DataFrame({"x": x[:500], "y": x[500:1000]})

    def mean(values: np.ndarray) -> float:
        return values.mean()

    def ratio(table: pl.DataFrame) -> float:
        return table["x"].mean() / table["y"].mean()

    def bare_loop() -> float:
        replicates = [ratio(frame.slice(0, left_out).vstack(frame.slice(left_out + 1))) for left_out in range(500)]
        return np.sqrt((len(frame) - 1) * np.var(replicates))

    on_array = partial(their_se, x, mean), partial(our_se, x, mean)
    on_frame = bare_loop, partial(our_se, frame, ratio)
    return [
        row("jackknife se of a quick callable, n = 2,000, on an array", "resample", *on_array, 1),
        row("the same, n = 500, on a Polars frame", "a bare loop over its slices", *on_frame, 1),
    ]


PARTS = {part.__name__: part for part in [bca, formulas, callables]}

if __name__ == "__main__":
    rows = [line for name in chosen(list(PARTS)) for line in PARTS[name]()]
    print_table(["Work", "Peer", "Peer's milliseconds", "leaveout's", "Times as fast"], rows)
