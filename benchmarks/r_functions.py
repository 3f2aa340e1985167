"""What the workflow costs beyond the user's own code, when that is in R."""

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


def write_code(folder: Path) -> None:
    """A bootstrap of a median, with as many resamples as take 2 ms on this machine."""
    resamples = 50
    (folder / "own.R").write_text(CODE.replace("RESAMPLES", str(resamples)))
    timed = f"{LOOP.format(count=10)}; cat(sum(system.time({{{LOOP.format(count=1000)}}})[1:2]) / 1000)"
    seconds = float(subprocess.run(["Rscript", "-e", timed], cwd=folder, capture_output=True, check=True).stdout)
    (folder / "own.R").write_text(CODE.replace("RESAMPLES", str(round(resamples * SECONDS_A_CALL / seconds))))


def main() -> None:
    half_of_loop = ["Rscript", "-e", LOOP.format(count=10_000)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_code(folder)
        (folder / "study.yaml").write_text(STUDY)
        # Half of the loop runs before and half after, in case the machine's speed drifts. R starts once in a loop.
        loop = command_cost(half_of_loop, folder).cpu
        study = command_cost([*LEAVEOUT, "run", "study.yaml", "--cores", "1"], folder).cpu
        loop += command_cost(half_of_loop, folder).cpu - command_cost(["Rscript", "-e", "0"]).cpu
    costs = {"a bare loop in R": loop, "`leaveout run --cores 1`": study}
    print_table(
        ["20,000 replicates of a 2 ms method", "CPU seconds", "Against the loop"],
        [[label, f"{cpu:.1f}", f"{cpu / loop:.2f}"] for label, cpu in costs.items()],
    )


if __name__ == "__main__":
    main()
