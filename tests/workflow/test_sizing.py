"""Studies without a `shard`, through the real workflow and its trial."""

import pytest
from r_studies import write_r_study
from studies import command, edit, modified, run_study, write_study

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
import os, time
def draw(rng, n):
    open(__file__ + ".drawn", "w").close()
    return rng.normal(size=n)
def quick(data): return data[0]
def slow(data, rng):
    if "LEAVEOUT_PROCESS" in os.environ:
        time.sleep(0.03)
    return data[1] + rng.random()
"""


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


def test_a_dry_run_calls_nothing_a_slow_method_gets_several_jobs_and_an_edit_reruns_one_method(tmp_path):
    study = write_study(tmp_path, STUDY, CODE)
    done = command(tmp_path, "run", study.name, "--", "-n")
    assert "rule estimate" in done.stdout + done.stderr
    assert not (tmp_path / "f.py.drawn").exists()
    assert run(study).count("slow") >= 4
    edit(tmp_path / "f.py", "data[0]", "data[2]")
    assert set(run(study)) == {"quick"}


def test_a_method_that_kills_its_trial_still_runs(tmp_path):
    code = CODE.replace(
        "def quick(data): return data[0]",
        "def quick(data):\n"
        "    if 'LEAVEOUT_PROCESS' in os.environ and not os.path.isdir('results/study/shards'):\n"
        "        os._exit(5)\n"
        "    return data[0]",
    )
    assert run(write_study(tmp_path, STUDY, code)).count("quick") >= 3
    assert list(tmp_path.glob("results/study/.state/trials/*"))


def test_each_scenarios_setup_is_made_once_and_batches_keep_their_numbers(tmp_path):
    text = STUDY.replace("f.py:quick", "{use: f.py:whole, batch: true}") + "setup: {shift: f.py:shift}\n"
    code = """
def shift(rng):
    if "LEAVEOUT_PROCESS" in os.environ:
        print("made", file=open(__file__ + ".setups", "a"), flush=True)
    return rng.random()
def whole(data, shift, rng): return data[:, 0] + shift + rng.random(len(data))
"""
    run(write_study(tmp_path, text, CODE + code))
    assert (tmp_path / "f.py.setups").read_text() == "made\n" * 2


@pytest.mark.tools
def test_functions_in_r_are_timed(tmp_path):
    text = "replicates: 60\ngenerate: f.R:draw\nmethods: {m: f.R:m}\ntruth: 0\nsummaries: [bias]\n"
    code = "draw <- function() rnorm(3)\nm <- function(data) data[1] + runif(1)\n"
    run(write_r_study(tmp_path, text, code))
    assert not list(tmp_path.glob("results/study/.state/trials/*"))  # so no job had to time them
