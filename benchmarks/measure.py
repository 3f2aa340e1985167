"""CPU time and peak memory, and the table that every benchmark prints."""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

LEAVEOUT = [sys.executable, "-m", "leaveout"]
PR_SET_CHILD_SUBREAPER = 36


@dataclass(frozen=True)
class Cost:
    cpu: float
    wall: float
    megabytes: float
    """The peak of the largest process."""


def command_cost(arguments: Sequence[str | Path], folder: Path | None = None) -> Cost:
    """The cost of a command and of every process under it."""
    if sys.platform == "linux":  # a process that outlives its parent then becomes a child of this one
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    environment = os.environ | {"SLURM_CONF": os.devnull}  # or Snakemake would call the machine's cluster as it starts
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(arguments, cwd=folder, env=environment, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{output.read().decode()[-3000:]}")
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return Cost(usage.ru_utime + usage.ru_stime + _orphans_cpu(), wall, usage.ru_maxrss / unit)


def _orphans_cpu() -> float:
    seconds = 0.0
    with contextlib.suppress(ChildProcessError):
        while True:
            _, _, usage = os.wait4(-1, 0)
            seconds += usage.ru_utime + usage.ru_stime
    return seconds


def cpu_seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def seconds_in_turns(functions: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The least CPU time of each function, after a warm-up. They take turns, so that a busy moment falls on all."""
    for function in functions:
        function()
    times = [[cpu_seconds(function, 1) for function in functions] for _ in range(rounds)]
    return [min(of_function) for of_function in zip(*times, strict=True)]


def chosen(names: Sequence[str]) -> list[str]:
    """Those that the command line names, or else all."""
    unknown = set(sys.argv[1:]) - set(names)
    if unknown:
        sys.exit(f"There is no part {min(unknown)!r}. Choose from: {' '.join(names)}")
    return [name for name in names if name in sys.argv[1:]] or list(names)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """As Markdown, ready for docs/benchmarks.md."""
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")
    print()
