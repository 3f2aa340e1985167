"""What the workflow costs beyond the user's own code, and how that grows.

Name some of `PARTS` as arguments to run those alone.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from measure import LEAVEOUT, Cost, chosen, command_cost, print_table

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"

OWN_CODE = '''
import time

import numpy as np
from scipy import special

def draw(rng):
    return rng.normal(size=20)

def method(data):
    """Takes a millisecond of CPU time."""
    end = time.thread_time() + 0.001
    while time.thread_time() < end:
        pass
    return {"estimate": data.mean(), "se": data.std(ddof=1) / 20**0.5}

def quick(data):
    return {"estimate": data.mean(axis=0), "se": data.std(axis=0, ddof=1) / 20**0.5}

def draw_wide(rng):
    return rng.normal(size=(20, 500))

def draw_pairs(rng, size):
    return rng.normal(size=(size, 20)), rng.normal(size=(size, 20))

def t_test(data):
    """Of one pair of groups, or of a batch."""
    x, y = data
    estimate = x.mean(axis=-1) - y.mean(axis=-1)
    se = np.sqrt((x.var(axis=-1, ddof=1) + y.var(axis=-1, ddof=1)) / 20)
    return {"estimate": estimate, "pvalue": 2 * special.stdtr(38, -abs(estimate / se))}
'''
OWN_STUDY = "replicates: {replicates}\ngenerate: own.py:draw\nmethods: {{own: own.py:method}}\ntruth: 0\n"
OWN_LOOP = "results = [own.method(own.draw(rng)) for _ in range(100_000)]"

FRAMES_CODE = """
import pandas as pd

def draw(rng):
    x = rng.normal(size=50)
    return pd.DataFrame({"x": x, "y": x + rng.normal(size=50), "z": rng.normal(size=50)})

def mean(data):
    return {"estimate": data["y"].mean(), "se": data["y"].std() / 50**0.5}
"""
LOOP_STUDY = (
    "replicates: {replicates}\ngenerate: {module}.py:{draw}\nmethods: {{own: {module}.py:{method}}}\ntruth: 0\n"
)
SAVING_LOOP = """
results = [{module}.{method}({module}.{draw}(rng)) for _ in range({replicates})]
numpy.save("estimates", [result["estimate"] for result in results])
"""

BATCH_STUDY = """
replicates: 2000000
generate: {use: own.py:draw_pairs, batch: true}
methods: {student: {use: own.py:t_test, batch: true}}
truth: 0
summaries: [rejection]
"""
BATCH_LOOP = """
pvalues = [own.t_test((rng.normal(size=20), rng.normal(size=20)))["pvalue"] for _ in range(2_000_000)]
"""

WELCH_LOOP = """
results = []
for n in [10, 30]:
    for ratio in [1, 3]:
        for _ in range(20_000):
            data = welch.draw(rng, n, ratio)
            results.append((welch.welch(data), welch.student(data)))
"""

THREE_IMPORTS = [sys.executable, "-c", "import snakemake.api, matplotlib.pyplot, pyarrow.parquet"]

BUILTIN_STUDY = """
replicates: {replicates}
grid: {{copy: {copies}}}
constants: {{population: norm, n: 5}}
statistics: [mean]
methods: {{jackknife: jackknife}}
truth: 0
summaries: [bias, empirical_se, relative_se_error, coverage]
"""


RUN = [*LEAVEOUT, "run", "study.yaml"]
HEADER = ["Study", "The peer's CPU seconds", "leaveout's", "Ratio", "Seconds on the clock"]


@contextmanager
def new_folder(study: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "own.py").write_text(OWN_CODE)
        (folder / "frames.py").write_text(FRAMES_CODE)
        (folder / "welch.py").write_text((EXAMPLES / "welch.py").read_text())
        (folder / "study.yaml").write_text(study)
        yield folder


def cost_in_new_folder(command: list[str], study: str = "") -> Cost:
    with new_folder(study) as folder:
        return command_cost(command, folder)


def study_cost(study: str, *flags: str) -> Cost:
    return cost_in_new_folder([*RUN, *flags], study)


def loop_command(module: str, loop: str) -> list[str]:
    return [sys.executable, "-c", f"import numpy, {module}\nrng = numpy.random.default_rng(1)\n{loop}"]


def median_row(work: str, pairs: list[tuple[Cost, Cost]]) -> list[str]:
    """The row of the round with the median ratio. Each pair has the peer's cost, and then ours."""
    theirs, ours = sorted(pairs, key=lambda pair: pair[1].cpu / pair[0].cpu)[len(pairs) // 2]
    return [work, f"{theirs.cpu:.2f}", f"{ours.cpu:.2f}", f"{ours.cpu / theirs.cpu:.2f}", f"{ours.wall:.1f}"]


def compare(work: str, study: str, peer: list[str], rounds: int) -> None:
    """The study and its peer take turns."""
    print_table(HEADER, [median_row(work, [(cost_in_new_folder(peer), study_cost(study)) for _ in range(rounds)])])


def beside_loop(work: str, module: str, draw: str, method: str, replicates: int) -> list[str]:
    """A study beside a bare loop over its functions. The spread of their estimates must agree to 4 standard errors."""
    names = {"module": module, "draw": draw, "method": method, "replicates": replicates}
    with new_folder(LOOP_STUDY.format(**names)) as folder:
        costs = command_cost(loop_command(module, SAVING_LOOP.format(**names)), folder), command_cost(RUN, folder)
        estimates = np.load(folder / "estimates.npy")
        spreads = pd.read_csv(folder / "results/study/summary.csv").query("summary == 'empirical_se'").value
    np.testing.assert_allclose(spreads.mean(), estimates.std(axis=0, ddof=1).mean(), rtol=4 / estimates.size**0.5)
    return median_row(work, [costs])


def loops() -> None:
    rows = [
        beside_loop("100 quick replicates", "own", "draw", "quick", 100),
        beside_loop("150,000 quick replicates", "own", "draw", "quick", 150_000),
        beside_loop("5,000 samples that are DataFrames", "frames", "draw", "mean", 5000),
        beside_loop("500 statistics, 500 replicates", "own", "draw_wide", "quick", 500),
    ]
    print_table(HEADER, rows)


def nothing_to_do() -> None:
    with new_folder(OWN_STUDY.format(replicates=100)) as folder:
        command_cost(RUN, folder)
        pairs = [(command_cost(THREE_IMPORTS), command_cost(RUN, folder)) for _ in range(5)]
    print_table(HEADER, [median_row("Nothing to do, with the proof", pairs)])


def ten_replicates() -> None:
    study = "replicates: 10\ngenerate: welch.py:draw\nconstants: {n: 10, ratio: 1}\n"
    study += "methods: {welch: welch.py:welch}\ntruth: 0\n"
    compare("Ten replicates", study, THREE_IMPORTS, rounds=5)


def welch() -> None:
    lines = (EXAMPLES / "welch.yaml").read_text().splitlines()
    study = "\n".join(line for line in lines if "kind: zip" not in line)
    study = study.replace("replicates: 2000", "replicates: 20000")
    compare("The Welch example, 20,000 replicates", study, loop_command("welch", WELCH_LOOP), rounds=3)


def millisecond() -> None:
    study = OWN_STUDY.format(replicates=100_000)
    compare("A method of 1 ms, 100,000 replicates", study, loop_command("own", OWN_LOOP), rounds=1)


def batch() -> None:
    compare("A t test in batches, 2 million replicates", BATCH_STUDY, loop_command("own", BATCH_LOOP), rounds=1)


def builtin_cost(replicates: int, scenarios: int, *flags: str) -> Cost:
    return study_cost(BUILTIN_STUDY.format(replicates=replicates, copies=list(range(scenarios))), *flags)


def scale() -> None:
    costs = {
        "1 million replicates in one scenario": builtin_cost(10**6, 1),
        "10 million replicates in one scenario": builtin_cost(10**7, 1),
        "200 scenarios of 100 replicates": builtin_cost(100, 200),
        "2,000 scenarios of 100 replicates": builtin_cost(100, 2000),
        "planning those 2,000 (`-- --dry-run`)": builtin_cost(100, 2000, "--", "--dry-run"),
    }
    print_table(
        ["Study", "CPU seconds", "Seconds on the clock", "Largest process"],
        [[name, f"{cost.cpu:.1f}", f"{cost.wall:.1f}", f"{cost.megabytes:,.0f} MB"] for name, cost in costs.items()],
    )


PARTS = {part.__name__: part for part in [ten_replicates, nothing_to_do, loops, welch, millisecond, batch, scale]}

if __name__ == "__main__":
    for name in chosen(list(PARTS)):
        PARTS[name]()
