"""No run ends well unless its results are current. Their content decides that, and never the times of their files."""

import base64
import os
import shutil
import subprocess

import pytest
from studies import command, edit, modified, plan_study, results_of, run_study, write_study

from leaveout import load_results
from leaveout.files.errors import InputError
from leaveout.jobs import run as run_module
from leaveout.jobs.actions import usual_files
from leaveout.jobs.failures import JobFailed
from leaveout.jobs.records import stale_steps, steps_of
from leaveout.jobs.runner import RunSettings, run_studies
from leaveout.results.stored import Results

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
EVERY_STEP = ["collect", "summarise", "checks", "table.summary", "figure.summary", "report"]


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


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("import polars as pl\nPOP = pl.read_csv('pop.csv')\ndef m(data): return len(POP)", "pop.csv"),
        (
            "import polars as pl, pathlib\nHERE = pathlib.Path(__file__).parent\n"
            "def m(data): return len(pl.read_csv(HERE / 'data' / 'far.csv'))",
            "far.csv",
        ),
        ("import subprocess\ndef m(data): return subprocess.run(['sh', 'fit.sh']).returncode", "fit.sh"),
        ("import os\ndef m(data): return os.system('sh fit' + chr(46) + 'sh')", "fit.sh"),
    ],
)
@pytest.mark.slow
def test_a_file_that_compiled_code_or_another_program_reads_is_named_at_every_run(tmp_path, code, named):
    (tmp_path / "data").mkdir()
    for name in ("pop.csv", "data/far.csv", "fit.sh"):
        (tmp_path / name).write_text("true\n")
    write_study(tmp_path, STUDY, code)
    command(tmp_path, "run", "study.yaml")
    (tmp_path / named.replace("far", "data/far")).write_text("true\ntrue\n")
    printed = command(tmp_path, "run", "study.yaml").stdout
    assert f"f.py:m names {named}, and would not run again if that file changed. Name it under `inputs`" in printed


def test_a_file_that_the_code_names_is_warned_of_unless_it_is_an_input_or_its_own_output(tmp_path):
    for name in ("fit.sh", "given.sh", "log.txt"):
        (tmp_path / name).write_text("true\n")
        os.utime(tmp_path / name, (0, 0))
    code = """
    import pathlib, subprocess
    HERE = pathlib.Path(__file__).parent
    def m(data, given):
        (HERE / "log.txt").write_text("given.sh")
        return subprocess.run(["sh", "fit.sh"], cwd=HERE).returncode
    """
    results_of(tmp_path, STUDY + "inputs: {given: given.sh}", code)
    (warning,) = Results.in_folder(tmp_path / "results/study").warnings
    assert "names fit.sh" in warning.message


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
