"""The CPU time of the commands, beside that of starting pandas and reading the same file; and of `lo.summarise`.

python benchmarks/command_line.py [small groups wide large huge corr summarise]
"""

import io
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import LEAVEOUT, chosen, command_cost, print_table, seconds_in_turns
from scipy.special import ndtri

import leaveout as lo

GRASS = Path(__file__).parents[1] / "config" / "data" / "centipede_grass.csv"
REPEATS = 5


def write_rows(path: Path, count: int, **form: str) -> Path:
    """In pieces, because a child's peak memory starts from that of this process."""
    rng = np.random.default_rng(1)
    for start in range(0, count, 10**5):
        size = min(10**5, count - start)
        frame = pd.DataFrame({"group": rng.choice(list("abc"), size), "x": rng.lognormal(size=size).round(6)})
        frame.to_csv(path, mode="a" if start else "w", header=not start, index=False, **form)
    return path


def row(task: str, command: str, path: Path, flags: Sequence[str], options: str = "") -> list[str]:
    """In turns, so that a slow spell falls on both. `options` are for pandas."""
    pandas = [sys.executable, "-c", f"import sys, pandas; pandas.read_csv(sys.argv[1], {options})", path]
    costs = []
    peer_seconds = []
    for _ in range(REPEATS):
        costs.append(command_cost([*LEAVEOUT, command, path, *flags]))
        peer_seconds.append(command_cost(pandas).cpu)
    best = min(costs, key=lambda cost: cost.cpu)
    peer = min(peer_seconds)
    return [task, f"{best.cpu:.2f}", f"{peer:.2f}", f"{best.cpu / peer:.2f}", f"{best.megabytes:,.0f}"]


def small_files(_folder: Path) -> list[list[str]]:
    tasks = {
        "jackknife": ["cv"],
        "bootstrap": ["cv", "--seed", "1"],
        "compare": ["cv"],
        "summarise": ["--estimate", "biomass", "--truth", "30"],
    }
    return [row(f"{name}, 23 rows", name, GRASS, [*flags, "--by", "planting"]) for name, flags in tasks.items()]


def large_files(count: int, folder: Path) -> list[list[str]]:
    plain = write_rows(folder / "plain.csv", count)
    commas = write_rows(folder / "commas.csv", count, sep=";", decimal=",")
    spaces = write_rows(folder / "spaces.txt", count, sep=" ")
    task = f"jackknife, {count:,} rows"
    return [
        row(task, "jackknife", plain, ["cv(x)"]),
        row(f"{task}, 3 groups", "jackknife", plain, ["cv(x)", "--by", "group"]),
        row(f"{task}, decimal commas", "jackknife", commas, ["cv(x)"], "sep=';', decimal=','"),
        row(f"{task}, spaces", "jackknife", spaces, ["cv(x)"], "sep=' '"),
    ]


def many_groups(folder: Path, count: int = 10_000) -> list[list[str]]:
    """Groups of about 20 rows, whose sizes vary as Poisson counts do."""
    rng = np.random.default_rng(1)
    size = 20 * count
    path = folder / "groups.csv"
    frame = pd.DataFrame({"group": rng.integers(count, size=size), "x": rng.lognormal(size=size).round(6)})
    frame.to_csv(path, index=False)
    tasks = {
        "jackknife": ["cv(x)"],
        "bootstrap": ["cv(x)", "--seed", "1", "--resamples", "999"],
        "compare": ["cv(x)"],
        "summarise": ["--estimate", "x", "--truth", "1"],
    }
    by = ["--by", "group", "--format", "csv"]
    return [row(f"{name}, {size:,} rows, {count:,} groups", name, path, [*flags, *by]) for name, flags in tasks.items()]


def wide_file(folder: Path, count: int = 5000) -> list[list[str]]:
    """Fifty formulas, each of its own column."""
    path = folder / "wide.csv"
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(200, count)).round(4)).add_prefix("v")
    frame.to_csv(path, index=False)
    formulas = [f"mean({name})" for name in frame.columns[:50]]
    return [row(f"jackknife of 50 means, 200 rows, {count:,} columns", "jackknife", path, formulas)]


def correlation(folder: Path) -> list[list[str]]:
    """A million rows of two columns. The command also gives se_of_se, which leaves out every pair of them."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=10**6)
    frame = pd.DataFrame({"x": x, "y": x + rng.normal(size=len(x))}).round(6)
    path = folder / "pairs.csv"
    frame.to_csv(path, index=False)
    printed = subprocess.run([*LEAVEOUT, "jackknife", path, "corr", "--format", "csv"], capture_output=True, check=True)
    np.testing.assert_allclose(pd.read_csv(io.BytesIO(printed.stdout))["estimate"], frame["x"].corr(frame["y"]))
    task = "jackknife of corr, 1,000,000 rows"
    return [
        row(task, "jackknife", path, ["corr"]),
        row(f"{task}, --no-se-of-se", "jackknife", path, ["corr", "--no-se-of-se"]),
    ]


def by_groupby(frame: pd.DataFrame) -> np.ndarray:
    """The bias, empirical se, mse and coverage of each scenario, each with its jackknife MCSE. The truth is 0."""
    error, scenario = frame["estimate"], frame["scenario"]
    terms = pd.DataFrame({"bias": error, "mse": error**2, "coverage": error.abs() <= ndtri(0.975) * frame["se"]})
    groups = terms.groupby(scenario)
    values, sds, sizes = groups.mean(), groups.std(), groups.size()
    mcses = sds.div(np.sqrt(sizes), axis=0)

    n, mean, sd = (column.to_numpy()[scenario] for column in (sizes, values["bias"], sds["bias"]))
    sd_without = np.sqrt(((n - 1) * sd**2 - (error - mean) ** 2 * n / (n - 1)) / (n - 2))
    values.insert(1, "empirical_se", sds["bias"])
    mcses.insert(1, "empirical_se", sd_without.groupby(scenario).std(ddof=0) * np.sqrt(sizes - 1))
    return np.column_stack([values.to_numpy().ravel(), mcses.to_numpy().ravel()])


def summaries(groups: int = 1000, size: int = 1000) -> None:
    """Print `lo.summarise` beside pandas' groupby, with both in this process."""
    rng = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product([range(groups), range(size)], names=["scenario", "replicate"]).to_frame(False)
    frame = frame.assign(estimate=rng.normal(size=len(frame)), se=rng.uniform(0.8, 1.2, len(frame)))
    ours = partial(lo.summarise, frame, ["bias", "empirical_se", "mse", "coverage"], by="scenario", truth=0)
    np.testing.assert_allclose(ours()[["value", "mcse"]], by_groupby(frame))
    own, peer = seconds_in_turns([ours, partial(by_groupby, frame)], REPEATS)
    task = f"Four summaries of {len(frame):,} rows in {groups:,} groups"
    header = ["Task", "leaveout, CPU s", "pandas' groupby, CPU s", "Times as fast"]
    print_table(header, [[task, f"{own:.3f}", f"{peer:.3f}", f"{peer / own:.2f}"]])


def main() -> None:
    commands = {
        "small": small_files,
        "groups": many_groups,
        "wide": wide_file,
        "large": partial(large_files, 10**6),
        "huge": partial(large_files, 10**7),
        "corr": correlation,
    }
    names = chosen([*commands, "summarise"])
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for name in names if name in commands for row in commands[name](Path(folder))]
    if rows:
        print_table(["Task", "leaveout, CPU s", "pandas reads it, CPU s", "Ratio", "Peak MB"], rows)
    if "summarise" in names:
        summaries()


if __name__ == "__main__":
    main()
