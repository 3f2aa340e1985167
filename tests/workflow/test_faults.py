"""After any fault, the same command finishes the study from the shards that were done, with the same bytes."""

import contextlib
import os
import re
import resource
import shutil
import signal
import subprocess

import pyarrow.parquet as pq
import pytest
from studies import INTERRUPTED_IN_A_THREAD, LEAVEOUT, command, edit, modified, run_study, wait_for, write_study

from leaveout.processes import JOB_ENVIRONMENT

STUDY = """
replicates: 30
constants: {population: "norm(0, 1)", n: 50}
methods: {m: f.py:m}
shard: {replicates: 10}
"""
# The 2nd and later shards of a run meet whatever the file `fault` says.
CODE = """
import os, signal, time
from pathlib import Path

def m(data):
    if Path("fault").exists() and list(Path("results").glob("*/shards/estimates/*.parquet")):
        Path("reached").write_text(str(os.getpid()))
        exec(Path("fault").read_text())
    return data[0]
"""
RUN = ["run", "study.yaml", "--cores", "1"]
HANG = "while Path('fault').exists(): time.sleep(0.05)"


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, STUDY, CODE)


@contextlib.contextmanager
def hanging_run(folder, program=LEAVEOUT, **options):
    (folder / "fault").write_text(HANG)
    with subprocess.Popen(
        [*program, *RUN], cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    ) as run:
        try:
            wait_for(lambda: (folder / "reached").exists() and (folder / "reached").read_text())
            yield run
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


def assert_resumes(study, kept=1):
    folder = study.parent / "results" / "study"
    (study.parent / "fault").unlink(missing_ok=True)
    done = modified(folder / "shards" / "estimates", "*.parquet")
    assert len(done) == kept
    command(study.parent, *RUN)
    assert done.items() <= modified(folder).items()
    assert not list(folder.rglob("*.partial"))
    assert (folder / "summary.csv").read_bytes() == run_study(
        study, None, study.parent / "fresh"
    ).layout.summary.read_bytes()


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


@pytest.mark.parametrize("send", [pytest.param(os.kill, marks=pytest.mark.slow), os.killpg])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_or_killed_run(study, send, number):
    with hanging_run(study.parent) as run:
        send(run.pid, number)
        errors = run.communicate(timeout=60)[1]
        wait_for(lambda: not is_running((study.parent / "reached").read_text()))
    if number == signal.SIGINT:
        assert run.returncode == 130
        assert "Interrupted" in errors
        assert "Traceback" not in errors
    assert_resumes(study)


@pytest.mark.slow
def test_a_ctrl_c_that_another_thread_receives_does_not_wait_for_a_job_to_end(study):
    env = os.environ | JOB_ENVIRONMENT
    with hanging_run(study.parent, INTERRUPTED_IN_A_THREAD, env=env, stdin=subprocess.PIPE) as run:
        run.communicate("now\n", timeout=60)
    assert run.returncode == 130


@pytest.mark.slow
def test_a_live_run_keeps_its_lock(study):
    with hanging_run(study.parent) as run:
        for verb in ("run", "clean"):
            assert f"another run (process {run.pid} " in command(study.parent, verb, "study.yaml", code=2).stderr
        (study.parent / "fault").unlink()
        assert run.wait(timeout=120) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            "os.kill(os.getpid(), signal.SIGSEGV)",
            r"(?s)method m, on replicate (\d+), .* by SIGSEGV.*--method m --replicate \1",
        ),
        ("os._exit(0)", "method m, .* with code 0"),
    ],
)
def test_a_method_that_ends_its_process(study, fault, message):
    (study.parent / "fault").write_text(fault)
    assert re.search(message, command(study.parent, *RUN, code=1).stderr)
    assert_resumes(study)


@pytest.mark.slow
def test_a_bug_that_stays_is_reported_and_not_a_crash_that_passed(tmp_path):
    code = """
    import os, pathlib
    def m(data, n):
        if not os.path.exists("crashed"):
            pathlib.Path("crashed").touch()
            os._exit(9)
        return data[99] if n == 3 else 1
    """
    keys = "replicates: 10\nconstants: {population: norm}\ngrid: {n: [2, 3, 4]}\nmethods: {m: f.py:m}\n"
    write_study(tmp_path, keys + "shard: {replicates: 10}\nrepeatable: false", code)
    errors = command(tmp_path, *RUN, "--", "--retries", 1, "--keep-going", code=1).stderr
    assert "return data[99]" in errors
    assert "code 9" not in errors


@pytest.mark.slow
def test_a_disk_that_fills_in_mid_write(study):
    edit(study, "n: 50", "n: 5000")

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))

    done = command(study.parent, *RUN, code=1, preexec_fn=fill, env={"PYTHONDONTWRITEBYTECODE": "1"})
    assert "The disk is full" in done.stderr
    assert not modified(study.parent / "results" / "study" / "shards")
    assert_resumes(study, kept=0)


@pytest.mark.slow
def test_an_edit_during_a_run_stores_nothing_under_the_old_name(study):
    (study.parent / "fault").write_text(
        "Path('f.py').write_text(Path('f.py').read_text().replace('data[0]', 'data[1]'))"
    )
    assert "f.py:m was changed during the run" in command(study.parent, *RUN, code=2).stderr
    edit(study.parent / "f.py", "data[1]", "data[0]")
    assert_resumes(study)


def flip_a_number(path, other):
    content = bytearray(path.read_bytes())
    content[content.index(pq.read_table(path)["column estimate"].to_numpy()[3].tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda path, other: path.write_bytes(path.read_bytes()[:-20]),
        lambda path, other: shutil.copy(other, path),
        lambda path, other: pq.write_table(pq.read_table(path).replace_schema_metadata({}), path),
        flip_a_number,
    ],
    ids=["truncated", "another shard", "foreign", "one bit"],
)
def test_a_damaged_shard_is_named_and_made_again(study, damage):
    layout = run_study(study).layout
    first, second, _ = sorted(layout.shards.glob("estimates/*"))
    expected = layout.summary.read_bytes()
    layout.replicates.unlink()  # or no shard would be read
    damage(first, second)
    whole = modified(layout.shards)
    assert first.stem in command(study.parent, *RUN).stderr
    assert whole.items() - modified(layout.shards).items() == {(first, whole[first])}
    assert layout.summary.read_bytes() == expected


@pytest.mark.slow
def test_a_shard_that_is_damaged_whenever_it_is_made_stops_the_run(study):
    (study.parent / "fault").write_text("[p.write_text('') for p in Path('results').glob('*/shards/*/m-*.parquet')]")
    assert "cut short" in command(study.parent, *RUN, code=2).stderr


def test_a_method_that_never_works_shows_its_traceback_and_how_to_replay_it(study):
    edit(study.parent / "f.py", "data[0]", "data[99]")
    errors = command(study.parent, *RUN, code=1).stderr
    assert errors.count("Traceback") == 1
    assert "return data[99]" in errors
    replay = errors.splitlines()[-1].split()[1:]
    assert "(50,)" in command(study.parent, *replay, code=1, input="p data.shape\n").stdout
