"""The CPU time of the commands on files, beside that of starting pandas and reading the same file.

python benchmarks/command_line.py [ROWS ...]
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from measure import LEAVEOUT, command_cost, print_table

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


def small_files() -> list[list[str]]:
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


def main() -> None:
    rows = small_files()
    with tempfile.TemporaryDirectory() as folder:
        rows += many_groups(Path(folder))
        for count in [int(argument) for argument in sys.argv[1:]] or [10**6, 10**7]:
            rows += large_files(count, Path(folder))
    print_table(["Task", "leaveout, CPU s", "pandas reads it, CPU s", "Ratio", "Peak MB"], rows)


if __name__ == "__main__":
    main()
