"""The CPU time of the commands on files, beside that of starting pandas and reading the same file.

python benchmarks/command_line.py [ROWS ...]
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from measure import LEAVEOUT, Cost, command_cost, print_table

GRASS = Path(__file__).parents[1] / "config" / "data" / "centipede_grass.csv"
REPEATS = 3


def least_cost(arguments: Sequence[str | Path]) -> Cost:
    return min((command_cost(arguments) for _ in range(REPEATS)), key=lambda cost: cost.cpu)


def pandas_cost(path: Path, options: str = "") -> Cost:
    return least_cost([sys.executable, "-c", f"import sys, pandas; pandas.read_csv(sys.argv[1], {options})", path])


def write_rows(path: Path, count: int, **form: str) -> Path:
    """In pieces, because a child's peak memory starts from that of this process."""
    rng = np.random.default_rng(1)
    for start in range(0, count, 10**5):
        size = min(10**5, count - start)
        frame = pd.DataFrame({"group": rng.choice(list("abc"), size), "x": rng.lognormal(size=size).round(6)})
        frame.to_csv(path, mode="a" if start else "w", header=not start, index=False, **form)
    return path


def row(task: str, ours: Cost, peer: Cost) -> list[str]:
    return [task, f"{ours.cpu:.2f}", f"{peer.cpu:.2f}", f"{ours.cpu / peer.cpu:.2f}", f"{ours.megabytes:,.0f}"]


def small_files() -> list[list[str]]:
    peer = pandas_cost(GRASS)
    tasks = {
        "jackknife": ["cv"],
        "bootstrap": ["cv", "--seed", "1"],
        "compare": ["cv"],
        "summarise": ["--estimate", "biomass", "--truth", "30"],
    }
    return [
        row(f"{command}, 23 rows", least_cost([*LEAVEOUT, command, GRASS, *flags, "--by", "planting"]), peer)
        for command, flags in tasks.items()
    ]


def large_files(count: int, folder: Path) -> list[list[str]]:
    plain = write_rows(folder / "plain.csv", count)
    commas = write_rows(folder / "commas.csv", count, sep=";", decimal=",")
    spaces = write_rows(folder / "spaces.txt", count, sep=" ")
    task, peer = f"jackknife, {count:,} rows", pandas_cost(plain)
    return [
        row(task, least_cost([*LEAVEOUT, "jackknife", plain, "cv(x)"]), peer),
        row(f"{task}, 3 groups", least_cost([*LEAVEOUT, "jackknife", plain, "cv(x)", "--by", "group"]), peer),
        row(
            f"{task}, decimal commas",
            least_cost([*LEAVEOUT, "jackknife", commas, "cv(x)"]),
            pandas_cost(commas, "sep=';', decimal=','"),
        ),
        row(f"{task}, spaces", least_cost([*LEAVEOUT, "jackknife", spaces, "cv(x)"]), pandas_cost(spaces, "sep=' '")),
    ]


def main() -> None:
    rows = small_files()
    with tempfile.TemporaryDirectory() as folder:
        for count in [int(argument) for argument in sys.argv[1:]] or [10**6, 10**7]:
            rows += large_files(count, Path(folder))
    print_table(["Task", "leaveout, CPU s", "pandas reads it, CPU s", "Ratio", "Peak MB"], rows)


if __name__ == "__main__":
    main()
