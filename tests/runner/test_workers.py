"""What a pool of workers says of a job that dies, and what it keeps for the next job."""

import shlex

import pytest
from studies import command, plan_study, run_study, write_study

from leaveout.runner.failures import JobFailed
from leaveout.runner.jobs import simulate
from leaveout.runner.run import Run
from leaveout.runner.studies import Studies
from leaveout.runner.workers import Job, Pool
from leaveout.simulation.tasks import Part, Shard

STUDY = """
replicates: 9
grid: {n: [2, 3]}
generate: f.py:draw
methods: {m: f.py:m}
summaries: [empirical_se]
"""
CODE = """
import os, signal, sys
def fail_in(function, x):
    if (function, x) == {place}:
        {fault}
def draw(rng, n):
    x = rng.random(n)
    fail_in("draw", x[0])
    return x
def m(data):
    fail_in("m", data[0])
    return data[0]
"""


@pytest.fixture(scope="module")
def pool():
    pool = Pool()
    yield pool
    pool.stop()


def run_jobs(pool, study):
    """One job for the generator and one for the method, each with both scenarios."""
    scenarios = plan_study(study).tasks
    inputs = []
    for tasks in ([tasks.samples for tasks in scenarios], [tasks.methods[0] for tasks in scenarios]):
        shard = Shard([Part(task, 1, 9) for task in tasks])
        output = study.parent / f"{shard.key}.1-9.parquet"
        pool.run(Job(simulate, (shard, inputs, output), study.parent / "log", shard.description, shard.packages))
        inputs = [output]


@pytest.fixture(scope="module")
def seventh(tmp_path_factory):
    """The first value of replicate 7 of the second scenario."""
    folder = tmp_path_factory.mktemp("sound")
    write_study(folder, STUDY, CODE.format(place=None, fault="pass"))
    return float(command(folder, "replay", "study.yaml", "--where", "n=3", "--replicate", 7).stdout.split()[-1])


@pytest.mark.parametrize(
    ("function", "fault", "message"),
    [
        ("m", "os._exit(3)", "With n=3, the method m, on replicate 7, ended its process with code 3,"),
        ("m", "os._exit(64)", "on replicate 7, ended its process with code 64,"),
        ("m", "os.kill(os.getpid(), 40)", "on replicate 7, ended its process with code -40,"),
        ("m", "raise MemoryError", "With n=3, the method m, on replicate 7, ran out of memory"),
        ("draw", "os.kill(os.getpid(), signal.SIGKILL)", "The generator of n=3, on replicate 7, .* by SIGKILL"),
    ],
)
def test_a_replicate_that_ends_its_job_is_named(tmp_path, pool, seventh, function, fault, message):
    study = write_study(tmp_path, STUDY, CODE.format(place=(function, seventh), fault=fault))
    with pytest.raises(JobFailed, match=message) as raised:
        run_jobs(pool, study)
    replay = shlex.split(str(raised.value).splitlines()[-1])
    method = ["--method", "m"] if function == "m" else []
    assert replay == ["leaveout", "replay", str(study), "--where", "n=3", *method, "--replicate", "7", "--pdb"]


def test_a_job_that_dies_outside_any_replicate_blames_none(tmp_path, pool):
    code = CODE.format(place=None, fault="pass") + f"if os.path.exists({str(tmp_path / 'log')!r}): os._exit(3)"
    with pytest.raises(JobFailed, match=r"The job of the generator on replicates 1 to 9 .* with code 3"):
        run_jobs(pool, write_study(tmp_path, STUDY, code))


def test_a_package_that_one_job_imported_is_there_for_the_next(tmp_path, pool):
    code = """
    import sys
    print("pandas" in sys.modules)
    import pandas
    def draw(rng, n): return rng.random(n)
    def m(data): return data[0]
    """
    run_jobs(pool, write_study(tmp_path, STUDY, code))
    assert (tmp_path / "log").read_text() == "True\n"


def test_the_packages_of_each_file_are_imported_before_it_is_inspected(tmp_path):
    note = 'import sys; print("{0}" in sys.modules, file=open("{0}.txt", "a"), flush=True); import {0}\n'
    (tmp_path / "g.py").write_text(note.format("scipy.linalg") + "def m(data): return data[0]")
    code = note.format("scipy.special") + "def draw(rng, n): return rng.random(n)"
    write_study(tmp_path, STUDY.replace("f.py:m", "g.py:m"), code)
    command(tmp_path, "clean", "study.yaml")
    for package in ("scipy.linalg", "scipy.special"):
        assert set((tmp_path / f"{package}.txt").read_text().split()) == {"True"}


@pytest.mark.parametrize(("replicates", "is_few"), [(None, True), (10, False)])
def test_a_run_with_only_a_proof_to_do_starts_few_workers(tmp_path, monkeypatch, replicates, is_few):
    study = write_study(tmp_path, STUDY, CODE.format(place=None, fault="pass"))
    run_study(study, until="report")
    counts = []
    monkeypatch.setattr(Pool, "fork_workers", lambda pool, count, imports: counts.append(count))
    run = Run(Studies({"studies": [str(study)], "replicates": replicates}), tmp_path / "results")
    run.fork_workers(64, may_be_forced=False)
    assert counts[0] < 8 if is_few else counts == [64]
