"""No run ends well unless its results are current. Their content decides that, and never the times of their files."""

import base64
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from studies import command, edit, modified, plan_study, results_of, run_study, write_study

from leaveout import load_results
from leaveout.errors import InputError
from leaveout.runner import run as run_module
from leaveout.runner.failures import JobFailed
from leaveout.runner.jobs import run_in_this_process, usual_files
from leaveout.runner.snakemake_runner import RunSettings, run_studies
from leaveout.runner.stages import stale_steps, steps_of

STUDY = """
replicates: 20
constants: {population: norm, n: 4}
methods: {m: f.py:m}
truth: 0
summaries: [bias]
shard: {replicates: 10}
"""
TARGET = "replicates: {min: 20, max: 40, mcse: {bias: 0.01}}"
CODE = "def m(data): return data[0]"
EVERY_STEP = ["collect", "summarise", "checks", "table.summary", "figure.summary", "design", "report"]


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "work", STUDY, CODE)


def run(study):
    """Its summary must be that of a run from nothing."""
    done = command(study.parent, "run", study.name, "--cores", 1)
    fresh = study.parent.parent / "fresh"
    shutil.rmtree(fresh, ignore_errors=True)
    expected = run_study(study, results=fresh).layout.summary.read_bytes()
    assert (study.parent / "results/study/summary.csv").read_bytes() == expected
    return done


def stale(study):
    return stale_steps(steps_of(plan_study(study)).values(), usual_files)


@pytest.mark.slow
def test_a_shard_that_was_renamed_but_never_recorded_does_not_end_the_next_run_early(study):
    layout = run_study(study, until="report").layout
    edit(study.parent / "f.py", "data[0]", "data[1]")
    edited = run_study(study, results=study.parent / "other").layout
    shard = min(edited.shards.glob("estimates/*"))
    shutil.copy(shard, layout.shards / "estimates")
    marker = base64.urlsafe_b64encode(f"results/study/shards/estimates/{shard.name}".encode()).decode()
    (study.parent / ".snakemake/incomplete").mkdir(parents=True)
    (study.parent / ".snakemake/incomplete" / marker).write_text('{"external_jobid": null}')
    finished = modified(layout.shards)
    run(study)
    assert finished.items() < modified(layout.shards).items()
    assert stale(study) == []


@pytest.mark.parametrize(
    ("restored", "expected"),
    [
        ("*", EVERY_STEP),
        ("replicates.parquet", EVERY_STEP),
        ("summary.csv", EVERY_STEP[1:]),
        ("records/summarise.json", EVERY_STEP[1:]),
        ("tables/summary.tex", ["table.summary", "report"]),
        ("figures/summary.png", ["figure.summary", "report"]),
        ("tables/values.tex", ["report"]),
    ],
)
@pytest.mark.slow
def test_an_old_file_that_comes_back_is_stale(study, tmp_path, restored, expected):
    folder = run_study(study, until="report").layout.folder
    old = shutil.copytree(folder, tmp_path / "old")
    edit(study.parent / "f.py", "data[0]", "data[1]")
    run_study(study, until="report")
    assert stale(study) == []
    if restored == "*":
        shutil.copytree(old, folder, dirs_exist_ok=True, copy_function=shutil.copy)
    else:
        shutil.copy(old / restored, folder / restored)
    assert stale(study) == expected


@pytest.mark.slow
def test_results_that_git_restores_are_made_again(study):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        subprocess.run(["git", *identity, *arguments], cwd=study.parent, check=True, capture_output=True)

    run(study)
    git("init")
    git("add", "results")
    git("commit", "-m", "Results")
    edit(study.parent / "f.py", "data[0]", "data[1]")
    run(study)
    for restored in ("results", "results/study/replicates.parquet"):
        git("restore", restored)
        assert "Nothing to do" not in run(study).stderr
        summary, replicates = load_results(study.parent / "results/study")
        assert replicates.estimate.mean() == pytest.approx(summary.value[0])


@pytest.mark.slow
def test_a_damaged_summary_and_a_missing_table_are_made_again(study):
    layout = run_study(study, until="report").layout
    table = layout.table("summary")["md"]
    expected = table.read_bytes()
    simulated = modified(layout.shards) | modified(layout.folder, "replicates.parquet")
    layout.summary.write_text(layout.summary.read_text().splitlines(keepends=True)[0])  # cut at a line's end
    table.unlink()
    run(study)
    assert table.read_bytes() == expected
    assert simulated.items() <= modified(layout.folder).items()


@pytest.mark.parametrize("replicates", ["replicates: 20", pytest.param(TARGET, marks=pytest.mark.slow)])
def test_a_copy_without_shards_or_state_has_nothing_to_do(study, tmp_path, replicates):
    edit(study, "replicates: 20", replicates)
    edit(study, "{replicates: 10}", "{replicates: 10, scenarios: 2}\ngrid: {copy: [2, 3]}")
    run_study(study)
    edit(study, "[2, 3]", "[1, 2, 3]")  # so that the scenarios' groups are known only from .state/
    run_study(study, until="report")
    copy = shutil.copytree(study.parent, tmp_path / "copy", ignore=shutil.ignore_patterns("shards", ".state"))
    for age, name in enumerate(["replicates.parquet", "summary.csv", "tables/summary.md", "report.html"]):
        os.utime(copy / "results/study" / name, (2e9 - age, 2e9 - age))  # each older than what it was made from
    before = modified(copy / "results/study")
    assert "Nothing to do" in command(copy, "run", "study.yaml").stderr
    assert before.items() <= modified(copy / "results/study").items()
    assert not (copy / "results/study/shards").exists()


@pytest.mark.slow
def test_a_run_that_leaves_a_result_stale_fails_and_holds_nothing(study, monkeypatch):
    monkeypatch.chdir(study.parent)
    results = study.parent / "elsewhere"
    with monkeypatch.context() as patched:
        patched.setattr(run_module, "stale_steps", lambda *_: ["summarise"])
        with pytest.raises(JobFailed, match="the results of study are missing or out of date"):
            run_studies(["study.yaml"], results, RunSettings(cores=1))
    assert run_studies(["study.yaml"], results, RunSettings(cores=1))[1] == []
    assert (results / "index.html").is_file()
    assert not (study.parent / "results").exists()


@pytest.mark.parametrize(
    ("keys", "start", "path"),
    [("inputs: {k: k.txt}\n", "", "k"), ("", "k = HERE / 'k.txt'\nk.read_text()\n", "_=0")],
    ids=["an input", "read as the file loads"],
)
def test_a_file_that_is_changed_and_changed_back_during_a_job_stops_it(tmp_path, keys, start, path):
    (tmp_path / "k.txt").write_text("1")
    code = (
        f"import pathlib, time\nHERE = pathlib.Path(__file__).parent\n{start}"
        f"def m(data, {path}):\n    time.sleep(0.01)\n    k.write_text('2')\n    k.write_text('1')\n    return 1"
    )
    with pytest.raises(InputError, match=r"k\.txt was changed during the run"):
        results_of(tmp_path, STUDY + keys, code)
    assert not list(tmp_path.glob("results/study/shards/estimates/*"))


# Data files and other values from outside

TWO = STUDY.replace("{m: f.py:m}", "{m: f.py:m, other: f.py:other}").replace("20", "4")
START = "import os, pathlib, sqlite3, subprocess\nHERE = pathlib.Path(__file__).parent\ndef other(data): return 0\n"
QUERY = "sqlite3.connect(HERE / 'pop.db').execute('select x from pop').fetchone()[0]"


def write_data(folder, number):
    (folder / "pop").mkdir(exist_ok=True)
    pd.DataFrame({"x": [number]}).to_parquet(folder / "pop" / "part.parquet")
    np.array([number], float).tofile(folder / "pop.dat")
    (folder / "pop.csv").write_text(f"{number}\n")
    (folder / "fit.sh").write_text(f"echo {number}")
    (folder / "lib").mkdir(exist_ok=True)
    (folder / "lib" / "far.py").write_text(f"X = {number}")
    with closing(sqlite3.connect(folder / "pop.db")) as database:
        pd.DataFrame({"x": [number]}).to_sql("pop", database, if_exists="replace")


def simulated_by(study):
    """The methods that a run simulates, and the bias of the first."""
    folder = study.parent / "results/study"
    before = modified(folder, "*.parquet")
    run_study(study)
    new = modified(folder / "shards/estimates", "*.parquet").keys() - before.keys()
    return {path.name.partition("-")[0] for path in new}, load_results(folder).summary.value[0]


@pytest.mark.parametrize(
    "code",
    [
        "def m(data): return np.loadtxt(HERE / ('pop' + chr(46) + 'csv'))",
        "def m(data): return int(subprocess.check_output(['sh', 'fit' + chr(46) + 'sh'], cwd=HERE))",
        f"def m(data): return {QUERY}",
        "def m(data):\n    import sys\n    sys.path.append(str(HERE / 'lib'))\n    import far\n    return far.X",
        "def m(data): return float(os.environ['SHIFT'])",
        "X = float(os.environ['SHIFT'])\ndef m(data): return X",
        "import pandas as pd\nX = pd.read_parquet(HERE / 'pop')\ndef m(data): return X.x[0]",
        "X = np.memmap(HERE / 'pop.dat', float)\ndef m(data): return X[0]",
        f"X = {QUERY}\ndef m(data): return X",
    ],
)
def test_a_function_runs_again_when_what_it_reads_changes(tmp_path, monkeypatch, code):
    study = write_study(tmp_path, TWO, START + code)
    for number, methods in [(1, {"m", "other"}), (2, {"m"}), (None, set())]:
        if number:
            write_data(tmp_path, number)
            monkeypatch.setenv("SHIFT", str(number))
        assert simulated_by(study) == (methods, number or 2)


@pytest.mark.parametrize(
    ("old", "new", "again"),
    [
        ("m: f.py:m", "m: {use: f.py:read, timeout: 60}", {"m"}),
        ("truth: 0", "truth: f.py:read", set()),
        ("truth: 0", "truth: k\nsetup: {k: f.py:read}", set()),
        ("truth: 0", "truth: 0\ngenerate: f.py:read", {"m", "other"}),
    ],
)
def test_a_data_file_counts_for_every_kind_of_function(tmp_path, old, new, again):
    code = "def read(x=0): return np.loadtxt(HERE / ('pop' + chr(46) + 'csv'), ndmin=1)\n"
    study = write_study(tmp_path, TWO.replace(old, new), START + code + "def m(data): return data.size * data[0]")
    (tmp_path / "pop.csv").write_text("1")
    _, first = simulated_by(study)
    fingerprint = plan_study(study).fingerprint
    (tmp_path / "pop.csv").write_text("2")
    assert plan_study(study).fingerprint != fingerprint
    methods, second = simulated_by(study)
    assert (methods, abs(second - first)) == (again, pytest.approx(1))
    (tmp_path / "pop.csv").write_text("1")
    assert simulated_by(study) == (set(), first)


@pytest.mark.parametrize("left_out", ["shards", "records"])
def test_a_copy_of_the_results_knows_which_files_were_read(tmp_path, left_out):
    study = write_study(tmp_path / "work", TWO, START + "def m(data): return np.loadtxt(HERE / 'pop.csv')")
    for number in "12":
        (study.parent / "pop.csv").write_text(number)
        fingerprint = run_study(study).fingerprint
    copy = shutil.copytree(study.parent, tmp_path / "far" / "copy", ignore=shutil.ignore_patterns(left_out))
    assert plan_study(copy / study.name).fingerprint == fingerprint
    (copy / "pop.csv").write_text("3")
    assert simulated_by(copy / study.name)[1] == 3


def test_a_file_that_was_missing_counts_once_it_is_there(tmp_path):
    code = "def m(data):\n    try: return int((HERE / 'k').read_text())\n    except OSError: return 0"
    study = write_study(tmp_path, TWO, START + code)
    assert simulated_by(study)[1] == 0
    (tmp_path / "k").write_text("7")
    assert simulated_by(study) == ({"m"}, 7)


@pytest.mark.parametrize(
    "write", ["np.savetxt(HERE / 'own.txt', data)", "os.system(f'echo {data[0]} >{HERE}/own.txt')"]
)
def test_a_functions_own_output_is_no_data(tmp_path, write):
    study = write_study(
        tmp_path, TWO, START + f"def m(data):\n    {write}\n    return np.loadtxt(HERE / 'own.txt').sum()"
    )
    fingerprint = run_study(study).fingerprint
    (tmp_path / "own.txt").write_text("1")
    assert plan_study(study).fingerprint == fingerprint


def test_a_data_file_that_changes_after_a_call_has_read_it_stops_the_job(tmp_path):
    (tmp_path / "k").write_text("1")
    code = "def m(data):\n    k = (HERE / 'k').read_text()\n    os.system(f'echo 2 >{HERE}/k')\n    return int(k)"
    with pytest.raises(InputError, match="k was changed during the run"):
        results_of(tmp_path, TWO, START + code)


def test_a_value_from_outside_that_changes_after_the_plan_stops_the_job(tmp_path, monkeypatch):
    monkeypatch.setenv("SHIFT", "1")
    plan = plan_study(write_study(tmp_path, TWO, START + "X = float(os.environ['SHIFT'])\ndef m(data): return X"))
    monkeypatch.setenv("SHIFT", "2")
    with pytest.raises(InputError, match=r"a value of f\.py:m was changed"):
        run_in_this_process(plan)


@pytest.mark.slow
def test_the_workflow_sees_the_files_that_compiled_code_reads(tmp_path):
    code = """
import polars as pl
POP = pl.read_csv("pop.csv", has_header=False)
def m(data): return POP[0, 0]
def other(data): return pl.read_csv("pop.csv", has_header=False)[0, 0]
"""
    study = write_study(tmp_path, TWO, code)
    for number in (1, 2):
        (tmp_path / "pop.csv").write_text(f"{number}\n")
        command(tmp_path, "run", study.name)
        assert list(load_results(tmp_path / "results/study").summary.value) == [number, number]
    assert "Nothing to do" in command(tmp_path, "run", study.name).stderr


@pytest.mark.slow
def test_numbas_cache_never_runs_an_old_helper_and_an_edit_reruns_one_method(tmp_path):
    (tmp_path / "helper.py").write_text("import numba\n@numba.njit(cache=True)\ndef shift(): return 111\n")
    code = """
    import numba
    from helper import shift
    @numba.njit(cache=True)
    def m(data): return shift()
    @numba.njit
    def other(data): return 5
    """
    study = write_study(tmp_path, STUDY.replace("f.py:m}", "f.py:m, other: f.py:other}"), code)
    shards = tmp_path / "results/study/shards"
    command(tmp_path, "run", "study.yaml")
    assert list(tmp_path.glob("__pycache__/compiled-*/*/*.nbi"))
    for file, old, new, method, values in [
        ("helper.py", "111", "222", "m", [222, 5]),
        ("f.py", "5", "6", "other", [222, 6]),
    ]:
        before = modified(shards)
        edit(study.parent / file, old, new)
        command(tmp_path, "run", "study.yaml")
        assert list(load_results(tmp_path / "results/study").summary.value) == values
        assert {path.name.partition("-")[0] for path in modified(shards).keys() - before.keys()} == {method}
