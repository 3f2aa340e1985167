"""`leaveout run park_precision`, end to end, beside the loop that a user of the resample package would write."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measure import LEAVEOUT, command_cost, cpu_seconds, print_table
from resample import bootstrap, jackknife

import leaveout as lo

REPLICATES = 5000
POPULATIONS = 2
RESAMPLES = 400
TIMED = {4: 100, 20: 60, 100: 10, 200: 5}
"""For each n, the replicates on which the loop is timed."""

Statistic = Callable[[np.ndarray], float]


def jackknife_se(statistic: Statistic, x: np.ndarray) -> float:
    return np.sqrt(jackknife.variance(statistic, x))


def one_replicate(rng: np.random.Generator, n: int) -> list[float]:
    """Both statistics, each with its jackknife se, JAJ, bootstrap se and JAB. The resamples serve both."""
    x = rng.normal(size=n)
    rows = np.array(list(bootstrap.resample(np.arange(n), size=RESAMPLES, random_state=rng)))
    lacking = [(rows != row).all(axis=1) for row in range(n)]
    results = []
    for statistic in (np.mean, partial(np.std, ddof=1)):
        results += [jackknife_se(statistic, x), jackknife_se(partial(jackknife_se, statistic), x)]
        replicates = np.array([statistic(x[resample]) for resample in rows])
        without = [replicates[lacks_row].std(ddof=1) for lacks_row in lacking]
        results += [replicates.std(ddof=1), np.sqrt((n - 1) * np.var(without))]
    return results


def replicates_of(rng: np.random.Generator, n: int, count: int) -> list[list[float]]:
    return [one_replicate(rng, n) for _ in range(count)]


def loop_seconds() -> float:
    rng = np.random.default_rng(1)
    seconds = [cpu_seconds(partial(replicates_of, rng, n, count)) / count for n, count in TIMED.items()]
    return sum(seconds) * REPLICATES * POPULATIONS


def require_same_numbers() -> None:
    """The loop's jackknife and JAJ must be ours. Its bootstrap has other resamples."""
    theirs = one_replicate(np.random.default_rng(1), 20)
    x = np.random.default_rng(1).normal(size=20)
    for statistic, start in (("mean", 0), ("sd", 4)):
        ours = lo.jackknife(x, statistic)
        np.testing.assert_allclose([ours.se, ours.se_of_se], theirs[start : start + 2], rtol=1e-8)


def main() -> None:
    require_same_numbers()
    command_cost([sys.executable, "-c", "import leaveout.formula.compiled"])  # only an install's first run compiles
    rounds = []
    for _ in range(3):  # in turns, so that a slow spell falls on both
        with tempfile.TemporaryDirectory() as folder:
            run = [*LEAVEOUT, "run", "park_precision", "--cores", "2"]
            rounds.append((loop_seconds(), command_cost(run, Path(folder))))
    ratios = [loop / cost.cpu for loop, cost in rounds]
    loop, cost = rounds[np.argsort(ratios)[1]]  # the median
    print_table(
        ["Work", "CPU seconds", "Against the loop", "Largest process"],
        [
            ["the `resample` loop, scaled", f"{loop:,.0f}", "", ""],
            [
                "`leaveout run park_precision`",
                f"{cost.cpu:.1f}",
                f"{loop / cost.cpu:.0f} times",
                f"{cost.megabytes:.0f} MB",
            ],
        ],
    )


if __name__ == "__main__":
    main()
