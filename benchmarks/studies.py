"""What the workflow costs beyond the user's own code, and how that grows."""

import sys
import tempfile
from pathlib import Path

from measure import LEAVEOUT, Cost, command_cost, print_table

CODE = '''
import time

def draw(rng):
    return rng.normal(size=20)

def method(data):
    """Takes a millisecond of CPU time."""
    end = time.process_time() + 0.001
    while time.process_time() < end:
        pass
    return {"estimate": data.mean(), "se": data.std(ddof=1) / 20**0.5}

if __name__ == "__main__":
    import numpy as np

    rng = np.random.default_rng(1)
    results = [method(draw(rng)) for _ in range(100_000)]
'''
OWN = "replicates: 100000\ngenerate: own.py:draw\nmethods: {own: own.py:method}\ntruth: 0\n"
BUILTIN = """
replicates: {replicates}
grid: {{copy: {copies}}}
constants: {{population: norm, n: 5}}
statistics: [mean]
methods: {{jackknife: jackknife}}
truth: 0
summaries: [bias, empirical_se, relative_se_error, coverage]
shard: {{replicates: {shard}}}
"""


def cost(study: str, *flags: str, command: list[str] | None = None) -> Cost:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "own.py").write_text(CODE)
        Path(name, "study.yaml").write_text(study)
        return command_cost(command or [*LEAVEOUT, "run", "study.yaml", *flags], Path(name))


def builtin(replicates: int, scenarios: int, shard: int = 1000) -> str:
    return BUILTIN.format(replicates=replicates, copies=list(range(scenarios)), shard=shard)


def overhead() -> None:
    loop = cost("", command=[sys.executable, "own.py"])
    one, two = cost(OWN, "--cores", "1"), cost(OWN, "--cores", "2")
    print_table(
        ["100,000 replicates of a 1 ms method", "CPU seconds", "Against the loop", "Seconds on the clock"],
        [
            [name, f"{own.cpu:.0f}", f"{own.cpu / loop.cpu:.2f}", f"{own.wall:.0f}"]
            for name, own in {"a bare loop": loop, "`--cores 1`": one, "`--cores 2`": two}.items()
        ],
    )
    print(f"Two cores are {one.wall / two.wall:.2f} times as fast as one.\n")


def scale() -> None:
    costs = {
        "1 million replicates in one scenario": cost(builtin(10**6, 1, 100_000)),
        "10 million replicates in one scenario": cost(builtin(10**7, 1, 100_000)),
        "200 scenarios of 100 replicates": cost(builtin(100, 200)),
        "2,000 scenarios of 100 replicates": cost(builtin(100, 2000)),
        "planning those 2,000 (`-- --dry-run`)": cost(builtin(100, 2000), "--", "--dry-run"),
    }
    print_table(
        ["Study", "CPU seconds", "Seconds on the clock", "Largest process"],
        [[name, f"{own.cpu:.1f}", f"{own.wall:.1f}", f"{own.megabytes:,.0f} MB"] for name, own in costs.items()],
    )


if __name__ == "__main__":
    overhead()
    scale()
