"""However a command ends, it says so in a line, and none of its processes is left."""

import contextlib
import os
import pty
import signal
import subprocess

import pytest
from r_studies import processes_in, write_r_study
from studies import LEAVEOUT, command, wait_for, write_study
from systems import System, system

pytestmark = pytest.mark.slow

STUDY = """
replicates: 3
constants: {{population: norm, n: 3, act: {act}}}
methods:
  python: {{use: f.py:m, {limit}}}
  r: {{use: f.R:m, {limit}}}
shard: {{replicates: 3}}
repeatable: false  # so that the first calls are those of jobs
"""
# Each starts programs on its first call: one that ignores SIGTERM, and one whose parent has gone.
CODE = """
import os, subprocess, time
def m(data, act):
    if not os.path.exists("python started"):
        subprocess.Popen("trap '' TERM; sleep 1000", shell=True)
        subprocess.run("sleep 1000 &", shell=True)
        open("python started", "w").close()
        if act == "hang": sum(range(10**13))
    if act == "fail": raise ValueError("a bug")
    return data[0]
"""
R_CODE = """
m <- function(data, act) {
  if (!file.exists("r started")) {
    system("sh -c \\"trap '' TERM; sleep 1000\\"", wait = FALSE)
    file.create("r started")
    if (act == "hang") Sys.sleep(1000)
  }
  if (act == "fail") stop("a bug")
  data[1]
}
"""
RUN = ["run", "study.yaml", "--cores", "2"]
LINE = "Interrupted. The same command goes on from the finished shards."


@contextlib.contextmanager
def started(folder, *arguments, on=System()):  # noqa: B008
    """The block ends once none of its processes is left. Its messages go to a file, which nothing can hold open."""
    with (folder / "errors").open("w") as errors:
        run = subprocess.Popen(
            [*on.prefix, *LEAVEOUT, *arguments], cwd=folder, stderr=errors, env=os.environ | on.env, process_group=0
        )
    try:
        yield run
        run.wait(timeout=400)
        wait_for(lambda: not processes_in(folder))
    finally:
        for pid in processes_in(folder):
            os.kill(pid, signal.SIGKILL)
        run.wait()


def messages(folder):
    return [line for line in (folder / "errors").read_text().splitlines() if not line.startswith("study: ")]


@pytest.mark.tools
@pytest.mark.parametrize(
    ("act", "limit", "code", "name"),
    [
        ("work", "", 0, "linux"),
        ("fail", "", 1, "linux"),
        ("hang", "timeout: 3", 0, "linux"),
        ("hang", "timeout: 3", 0, "no /proc"),
        ("work", "", 0, "no groups"),
    ],
)
def test_a_run_that_ends_by_itself(tmp_path, act, limit, code, name):
    write_r_study(tmp_path, STUDY.format(act=act, limit=limit), R_CODE, CODE)
    with started(tmp_path, *RUN, "--", "--keep-going", on=system(name, tmp_path)) as run:
        pass
    assert run.returncode == code, messages(tmp_path)
    assert len(list(tmp_path.glob("* started"))) == 2


@pytest.mark.tools
@pytest.mark.parametrize(
    ("number", "limit", "name"),
    [
        (signal.SIGINT, "", "linux"),
        (signal.SIGTERM, "timeout: 900", "linux"),
        (signal.SIGKILL, "timeout: 900", "linux"),
        (signal.SIGINT, "", "no groups"),
        (signal.SIGTERM, "", "no /proc"),
        (signal.SIGKILL, "timeout: 900", "no /proc"),
    ],
)
def test_a_run_that_gets_a_signal(tmp_path, number, limit, name):
    write_r_study(tmp_path, STUDY.format(act="hang", limit=limit), R_CODE, CODE)
    with started(tmp_path, *RUN, on=system(name, tmp_path)) as run:
        wait_for(lambda: len(list(tmp_path.glob("* started"))) == 2 or run.poll() is not None)
        run.send_signal(number)
    expected = (-number, []) if number == signal.SIGKILL else (128 + number, [LINE])
    assert (run.returncode, messages(tmp_path)) == expected


@pytest.mark.parametrize(
    ("verb", "number", "line"),
    [("run", signal.SIGTERM, LINE), ("check", signal.SIGTERM, "Interrupted."), ("replay", signal.SIGKILL, None)],
)
def test_a_signal_before_the_jobs_or_in_a_command_that_calls_the_functions_itself(tmp_path, verb, number, line):
    study = "replicates: 900\nconstants: {population: norm, n: 3, act: hang}\nmethods: {m: f.py:m}"
    write_study(tmp_path, study, CODE.replace("sum(range(10**13))", "pass").replace("return", "time.sleep(1000) #"))
    with started(tmp_path, verb, "study.yaml") as run:
        wait_for((tmp_path / "python started").exists)
        run.send_signal(number)
    assert (run.returncode, messages(tmp_path)) == ((128 + number, [line]) if line else (-number, []))


def test_a_crash_under_replay_ends_the_command_by_the_same_signal(tmp_path):
    study = "replicates: 3\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}"
    write_study(tmp_path, study, "import os\ndef m(data): os.abort()")
    command(tmp_path, "replay", "study.yaml", code=-signal.SIGABRT)


def test_the_debugger_reads_from_the_terminal(tmp_path):
    study = "replicates: 3\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}"
    write_study(tmp_path, study, "def m(data): raise ValueError('a bug')")
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"open('seen', 'w').write(str(len(data)))\nquit\n")
    replay = ["setsid", "--ctty", "--wait", *LEAVEOUT, "replay", "study.yaml", "--pdb"]
    try:
        subprocess.run(replay, cwd=tmp_path, stdin=terminal, capture_output=True, timeout=400)
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert (tmp_path / "seen").read_text() == "3"


SIGNAL_ON_IMPORT = """
import os, sys
class Finalizer:
    def __del__(self):
        os.kill(os.getpid(), {number})
        for _ in range(1000): pass
def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r} or event == {module!r}:
        {action}
sys.addaudithook(hook)
"""


@pytest.mark.parametrize(
    ("module", "number", "is_in_finalizer"),
    [
        ("os.exec", signal.SIGINT, False),
        ("typer", signal.SIGINT, False),
        ("numpy._core._exceptions", signal.SIGTERM, False),  # NumPy turns any error there into an ImportError
        ("pyarrow", signal.SIGINT, True),
        ("snakemake.workflow", signal.SIGINT, False),
        ("smart_open", signal.SIGTERM, False),
    ],
)
def test_a_signal_during_start_up(tmp_path, module, number, is_in_finalizer):
    write_study(tmp_path, "replicates: 3\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}", "m = np.mean")
    action = "Finalizer()" if is_in_finalizer else f"os.kill(os.getpid(), {number})"
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(
        SIGNAL_ON_IMPORT.format(module=module, number=number, action=action)
    )
    env = {"PYTHONPATH": f"{tmp_path / 'site'}:{os.environ.get('PYTHONPATH', '')}", "PYTHONHASHSEED": "1"}
    assert command(tmp_path, *RUN, env=env, code=128 + number).stderr == f"{LINE}\n"
