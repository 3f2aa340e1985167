"""Write small studies, and run them in this process or as a user would."""

import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import leaveout as lo
from leaveout.runner.jobs import run_in_this_process
from leaveout.simulation.functions.modules import isolated
from leaveout.study.load import load_study
from leaveout.study.plan import Plan

ROOT = Path(__file__).parents[1]
LEAVEOUT = [sys.executable, "-m", "leaveout"]
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile"]
_INTERRUPTING_THREAD = """
import signal, sys, threading
from leaveout.cli import main

def interrupt():
    sys.stdin.readline()
    signal.pthread_kill(threading.get_ident(), signal.SIGINT)

threading.Thread(target=interrupt, daemon=True).start()
main()
"""
INTERRUPTED_IN_A_THREAD = [sys.executable, "-c", _INTERRUPTING_THREAD]
"""leaveout, in which another thread than the main one gets Ctrl-C once a line is typed."""


def write_study(folder, text, code="", name="study"):
    """The code goes to f.py, after an import of NumPy."""
    folder.mkdir(parents=True, exist_ok=True)
    if code:
        (folder / "f.py").write_text("import numpy as np\n" + textwrap.dedent(code), encoding="utf-8")
    path = folder / f"{name}.yaml"
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def plan_study(path, replicates=None, results=None):
    return Plan(load_study(path, replicates), results or path.parent / "results")


def run_study(path, replicates=None, results=None, until="audit"):
    """Every stage up to the summaries and the audit. Gives the plan."""
    plan = plan_study(path, replicates, results)
    with isolated():
        run_in_this_process(plan, until)
    return plan


def results_of(folder, text, code=""):
    return lo.load_results(run_study(write_study(folder, text, code)).layout.folder)


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def command(folder, *arguments, code=0, program=LEAVEOUT, env=None, **options):
    """Run a command in a folder, and check its exit code."""
    arguments = [*program, *map(str, arguments)]
    done = subprocess.run(
        arguments, cwd=folder, capture_output=True, text=True, env=os.environ | (env or {}), timeout=600, **options
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def modified(folder, pattern="*"):
    """When each file was last written."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern) if path.is_file()}


def wait_for(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
