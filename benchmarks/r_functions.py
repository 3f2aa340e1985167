"""What the workflow costs beyond the user's own code, when that is in R."""

import contextlib
import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

from measure import LEAVEOUT, command_cost, print_table

CODE = """
draw <- function() rnorm(20)

method <- function(data) {
  medians <- replicate(RESAMPLES, median(sample(data, replace = TRUE)))
  list(estimate = median(data), se = sd(medians))
}
"""
LOOP = 'source("own.R"); results <- lapply(seq_len({count}), function(replicate) method(draw()))'
STUDY = "replicates: 20000\ngenerate: own.R:draw\nmethods: {own: own.R:method}\ntruth: 0\n"
SECONDS_A_CALL = 0.002
PR_SET_CHILD_SUBREAPER = 36


def write_code(folder: Path) -> None:
    """A bootstrap of a median, with as many resamples as take 2 ms on this machine."""
    resamples = 50
    (folder / "own.R").write_text(CODE.replace("RESAMPLES", str(resamples)))
    timed = f"{LOOP.format(count=10)}; cat(sum(system.time({{{LOOP.format(count=1000)}}})[1:2]) / 1000)"
    seconds = float(subprocess.run(["Rscript", "-e", timed], cwd=folder, capture_output=True, check=True).stdout)
    (folder / "own.R").write_text(CODE.replace("RESAMPLES", str(round(resamples * SECONDS_A_CALL / seconds))))


def orphans_cpu() -> float:
    """Of any R that outlived its parent, and so would be missing from a command's cost."""
    seconds = 0.0
    with contextlib.suppress(ChildProcessError):
        while True:
            _, _, usage = os.wait4(-1, 0)
            seconds += usage.ru_utime + usage.ru_stime
    return seconds


def main() -> None:
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    commands = {
        "a bare loop in R": ["Rscript", "-e", LOOP.format(count=20_000)],
        "`--cores 1`": [*LEAVEOUT, "run", "one.yaml", "--cores", "1"],
        "`--cores 2`": [*LEAVEOUT, "run", "two.yaml", "--cores", "2"],
    }
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_code(folder)
        for file in ("one.yaml", "two.yaml"):
            (folder / file).write_text(STUDY)
        for label, command in commands.items():
            cost = command_cost(command, folder)
            rows.append((label, cost.cpu + orphans_cpu(), cost.wall))
    loop = rows[0][1]
    print_table(
        ["20,000 replicates of a 2 ms method", "CPU seconds", "Against the loop", "Seconds on the clock"],
        [[label, f"{cpu:.1f}", f"{cpu / loop:.2f}", f"{wall:.0f}"] for label, cpu, wall in rows],
    )


if __name__ == "__main__":
    main()
