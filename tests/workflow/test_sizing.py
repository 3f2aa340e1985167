"""Studies without a `shard`, through the real workflow."""

import re
import sys

import pytest
from r_studies import write_r_study
from stand_in_slurm import install, option, state_of
from studies import command, edit, modified, plan_study, run_study, write_study

from leaveout.reporting.stored import Results
from leaveout.runner.schedule import Schedule, ShardFiles
from leaveout.study.sharding import USUAL_MINUTES, Machine

pytestmark = pytest.mark.slow

STUDY = """
replicates: 60
grid: {n: [3, 4]}
generate: f.py:draw
methods: {quick: f.py:quick, slow: f.py:slow}
truth: 0
summaries: [bias]
"""
CODE = """
import os, sys, time
def draw(rng, n):
    open(__file__ + ".drawn", "w").close()
    return rng.normal(size=n)
def quick(data): return data[0]
def slow(data, rng):
    if "pytest" not in sys.modules:
        time.sleep(0.03)
    return data[1] + rng.random()
"""


ALL_SAMPLES_ARE_LARGE = [
    sys.executable,
    "-c",
    "import leaveout.runner.schedule as schedule; schedule.KEPT_BYTES = 1; "
    "from leaveout.cli.app import run_command; run_command()",
]


def run(study):
    """Whose shards the run wrote. Its summary must be that of given shards, run from nothing."""
    folder = study.parent / "results/study"
    before = modified(folder / "shards")
    command(study.parent, "run", study.name, "--cores", 2)
    given = study.with_name("given.yaml")
    given.write_text(study.read_text() + "shard: {replicates: 47}")
    assert (folder / "summary.csv").read_bytes() == run_study(given).layout.summary.read_bytes()
    written = [path for path, when in modified(folder / "shards").items() if before.get(path) != when]
    return [path.name.partition("-")[0] if path.parent.name == "estimates" else "samples" for path in written]


def run_on_slurm(folder, *flags, code=0):
    """Gives what it printed, and the calls of sbatch."""
    quickly = ["--slurm-init-seconds-before-status-checks", 1, "--seconds-between-status-checks", 1]
    env = install(folder / "slurm")
    done = command(folder, "run", "study.yaml", "--profile", "slurm", "--", *quickly, *flags, env=env, code=code)
    return done.stderr, [job["arguments"] for job in state_of(folder / "slurm")["jobs"]]


def test_a_dry_run_calls_nothing_a_slow_method_gets_several_jobs_and_an_edit_reruns_one_method(tmp_path):
    # A function that reads sys.modules counts by its whole file.
    study = write_study(tmp_path, STUDY, CODE.replace('"pytest" not in sys.modules', "True"))
    done = command(tmp_path, "run", study.name, "--", "-n")
    assert "rule estimate" in done.stdout + done.stderr
    assert not (tmp_path / "f.py.drawn").exists()
    assert run(study).count("slow") >= 2
    edit(tmp_path / "f.py", "data[0]", "data[2]")
    assert set(run(study)) == {"quick"}


def test_each_scenarios_setup_is_made_once_and_batches_keep_their_numbers(tmp_path):
    text = STUDY.replace("f.py:quick", "{use: f.py:whole, batch: true}") + "setup: {shift: f.py:shift}\n"
    text += "repeatable: false\n"  # the test of that would make them too
    code = """
def shift(rng):
    if "pytest" not in sys.modules:
        print("made", file=open(__file__ + ".setups", "a"), flush=True)
    return rng.random()
def whole(data, shift, rng): return data[:, 0] + shift + rng.random(len(data))
"""
    run(write_study(tmp_path, text, CODE + code))
    assert (tmp_path / "f.py.setups").read_text() == "made\n" * 2


def test_a_method_of_a_second_has_equal_jobs_for_both_cores(tmp_path):
    text = "replicates: 100\ngenerate: f.py:draw\nmethods: {m: f.py:m}\ntruth: 0\n"
    code = "import time\ndef draw(rng): return rng.random(2)\ndef m(data): return time.sleep(1) or data[0]\n"
    study = write_study(tmp_path, text, code)
    run_study(study, 2)
    plan = plan_study(study)
    schedule = Schedule(plan, ShardFiles.usual(plan.layout), Machine(2), is_timed=True)
    schedule.plan_jobs(plan, plan.counts())
    counts = [shard.parts[0].count for shard in map(schedule.shard, schedule.keys) if shard.method]
    assert len(counts) >= 2
    assert max(counts) - min(counts) <= 1


def test_two_thousand_quick_scenarios_go_to_slurm_in_a_few_jobs(tmp_path):
    grid = f"{{n: {list(range(3, 43))}, copy: {list(range(50))}}}"
    text = f"replicates: 5\ngrid: {grid}\ngenerate: f.py:draw\nmethods: {{m: f.py:quick}}\ntruth: 0\n"
    write_study(tmp_path, text, CODE)
    _, calls = run_on_slurm(tmp_path, "--until", "collect")
    shards = calls[:-1]
    assert len(shards) < 49
    assert all(int(option(call, "-t")) <= USUAL_MINUTES for call in shards)
    assert len(Results(tmp_path / "results/study/replicates.parquet").blocks) == 2000


@pytest.mark.parametrize(("right", "wrong", "n_jobs"), [("data[0]", "data[9]", 2), ("rng.normal", "rng.nomral", 1)])
def test_a_bug_stops_the_first_job_on_slurm_and_leaves_no_failures_behind(tmp_path, right, wrong, n_jobs):
    text = "replicates: 60\nconstants: {n: 3}\ngenerate: f.py:draw\nmethods: {m: f.py:quick}\ntruth: 0\n"
    write_study(tmp_path, text, CODE.replace(right, wrong))
    printed, calls = run_on_slurm(tmp_path, "--retries", 0, code=1)
    assert printed.count(wrong) == 1
    assert len(calls) == n_jobs
    assert not list(tmp_path.glob("results/study/shards/estimates/*"))


def test_a_method_that_lacked_something_on_its_first_run_keeps_no_failures_from_it(tmp_path):
    text = "replicates: 60\nconstants: {n: 3}\ngenerate: f.py:draw\nmethods: {m: f.py:m}\ntruth: 0\n"
    write_study(tmp_path, text, CODE + "def m(data): return float(os.environ['LICENCE'])")
    flags = ["run", "study.yaml", "--cores", 2, "--", "--keep-going", "--until", "summarise"]
    assert "KeyError" in command(tmp_path, *flags, code=1).stderr
    command(tmp_path, *flags, env={"LICENCE": "1"})
    assert {cell.n_failed for cell in Results.in_folder(tmp_path / "results/study").cells} == {0}


@pytest.mark.parametrize(
    "counts",
    [
        "replicates: {min: 30, max: 200, mcse: {bias: 0.1}}",
        "replicates: 300\nsolve: {for: shift, between: [-2, 2], summary: bias, equals: 0}",
    ],
    ids=["pilot", "solve"],
)
def test_large_samples_are_deleted_in_every_round_and_no_number_changes(tmp_path, counts):
    text = "generate: f.py:draw\nmethods: {a: f.py:a, b: f.py:b}\ntruth: 0\nsummaries: [bias]\n" + counts
    code = """
def draw(rng, shift=0): return rng.normal(shift, size=3)
def a(data): return data[0]
def b(data): return data.mean()
"""
    study = write_study(tmp_path, text, code)
    command(tmp_path, "run", study.name, "--cores", 2, "--", "--until", "summarise", program=ALL_SAMPLES_ARE_LARGE)
    assert not list(tmp_path.glob("results/study/shards/samples/*"))
    kept = run_study(study, None, tmp_path / "kept").layout
    assert (tmp_path / "results/study/summary.csv").read_bytes() == kept.summary.read_bytes()


def test_check_forecasts_the_disk_of_large_samples(tmp_path):
    code = "def draw(rng): return np.full(10**6, rng.random())\ndef m(data): return data[0]\n"
    write_study(tmp_path, "replicates: 10000\ngenerate: f.py:draw\nmethods: {m: f.py:m}\ntruth: 0\n", code)
    said = command(tmp_path, "check", "study.yaml").stdout
    assert re.search(r"about [\d.]+ [MG]B of disk .* The samples come to 80 GB, so each is deleted", said)


@pytest.mark.tools
def test_functions_in_r_keep_their_numbers_in_jobs_that_size_themselves(tmp_path):
    text = "replicates: 60\ngenerate: f.R:draw\nmethods: {m: f.R:m}\ntruth: 0\nsummaries: [bias]\n"
    code = "draw <- function() rnorm(3)\nm <- function(data) data[1] + runif(1)\n"
    run(write_r_study(tmp_path, text, code))
