"""What users' functions load, start, write and print in a job."""

import gzip

import pytest
from r_studies import processes_in, write_r_study
from studies import command, write_study

import leaveout as lo

pytestmark = pytest.mark.slow

NORMAL = "replicates: 6\nconstants: {population: norm, n: 4}\nshard: {replicates: 6}\n"

LIBRARIES = """
import time
import numba
import polars as pl

pl.DataFrame({"x": range(10**5)}).group_by(pl.col("x") % 7).len()  # starts its threads
def plain(data): return data.sum()
def frames(data): return pl.DataFrame({"x": data, "g": 1}).group_by("g").sum()["x"][0]

def slowly(value): ...
@numba.extending.overload(slowly)
def compiled_slowly(value):
    time.sleep(3)
    return lambda value: value
@numba.njit
def total(data): return slowly(data.sum())
def compiled(data): return total(data)

def importing(data):
    import slow_module
    return data.sum()
"""


def test_loading_and_compiling_are_not_on_the_clock_and_threads_do_not_hang(tmp_path):
    limited = [f"{name}: {{use: f.py:{name}, timeout: 2.5}}" for name in ("frames", "compiled", "importing")]
    write_study(tmp_path, NORMAL + f"methods: {{plain: f.py:plain, {', '.join(limited)}}}", LIBRARIES)
    (tmp_path / "slow_module.py").write_text("import time\ntime.sleep(3)")
    command(tmp_path, "run", "study.yaml", "--cores", 2, "--", "--until", "summarise")
    estimates = lo.load_results(tmp_path / "results/study").replicates.estimate
    assert list(estimates[6:]) == pytest.approx(3 * list(estimates[:6]))


SIDE_EFFECTS = """
import gzip, os, subprocess, time
import joblib, psutil

log = open("lines.txt", "a")
def parallel(data):
    pids = joblib.Parallel(n_jobs=2)(joblib.delayed(os.getpid)() for _ in range(2))
    assert os.getpid() not in pids
    print(*pids, file=open("pids", "a"), flush=True)
    print("parallel", file=log)
    return data[0]

def late(data):
    if os.path.exists("was late"):
        print("late", file=log)
        return data[0]
    print(subprocess.Popen(["sleep", "1000"]).pid, file=open("pids", "a"), flush=True)
    open("was late", "w").close()
    time.sleep(1000)

def survivors():
    pids = [int(pid) for pid in open("pids").read().split()]
    return sum(psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie" for pid in pids)
"""


def test_nothing_outlives_its_job_and_no_line_is_lost(tmp_path):
    """The truth is computed by a later job of the same run, and counts the processes that are still there."""
    methods = "methods: {parallel: f.py:parallel, late: {use: f.py:late, timeout: 3}}\ntruth: f.py:survivors"
    methods += "\nrepeatable: false"  # so that all calls are those of jobs
    write_study(tmp_path, NORMAL + methods, SIDE_EFFECTS)
    command(tmp_path, "run", "study.yaml", "--", "--until", "summarise")
    replicates = lo.load_results(tmp_path / "results/study").replicates
    assert list(replicates.error.dropna()) == ["Timeout: over 3 seconds"]
    assert set(replicates.truth.dropna()) == {0}
    assert sorted((tmp_path / "lines.txt").read_text().split()) == 5 * ["late"] + 6 * ["parallel"]
    assert not processes_in(tmp_path)


R_PROGRAMS = """
late <- function(data) {
  if (file.exists("pids")) return(data[1])
  system("sleep 1000 & echo $! > pids")
  Sys.sleep(1000)
}
"""


@pytest.mark.tools
def test_a_program_that_r_left_behind_ends_at_the_time_limit(tmp_path):
    study = NORMAL + "methods: {late: {use: f.R:late, timeout: 3}}\ntruth: f.py:survivors\nrepeatable: false"
    write_r_study(tmp_path, study, R_PROGRAMS, SIDE_EFFECTS)
    command(tmp_path, "run", "study.yaml", "--cores", 1, "--", "--until", "summarise")
    replicates = lo.load_results(tmp_path / "results/study").replicates
    assert list(replicates.error.dropna()) == ["Timeout: over 3 seconds"]
    assert set(replicates.truth.dropna()) == {0}


KEPT_OPEN = """
import gzip
from neighbour import log
packed = gzip.open("lines.gz", "at")
def m(data):
    print("line", file=log)
    print("line", file=packed)
    return data[0]
"""


def test_files_in_top_level_variables_are_closed_when_a_job_ends(tmp_path):
    write_study(tmp_path, NORMAL + "methods: {m: f.py:m}\ntruth: 0\nrepeatable: false", KEPT_OPEN)
    (tmp_path / "neighbour.py").write_text("log = open('lines.txt', 'a')")
    command(tmp_path, "run", "study.yaml", "--", "--until", "summarise")
    plain = (tmp_path / "lines.txt").read_bytes()
    assert plain == 6 * b"line\n"
    assert gzip.decompress((tmp_path / "lines.gz").read_bytes()) == plain


ESCAPES = r"""
import warnings
def sometimes(data):
    warnings.warn("\x1b[2Jwarned")
    if data[0] > 0: raise ValueError("\x1b]0;raised\x07")
    return data[0]
def never(data): raise ValueError("\x1b]0;raised\x07")
"""
R_ESCAPES = r"""
sometimes <- function(data) {
  warning("\033[2Jwarned")
  if (data[1] > 0) stop("\033]0;raised\a")
  data[1]
}
never <- function(data) stop("\033]0;raised\a")
"""


@pytest.mark.parametrize("file", ["f.py", pytest.param("f.R", marks=pytest.mark.tools)])
def test_escape_codes_in_errors_and_warnings_stay_text(tmp_path, file):
    def shown(*arguments, code=0):
        done = command(tmp_path, *arguments, code=code)
        assert not {"\x1b", "\x07"} & set(done.stdout + done.stderr)
        assert r"\x1b]0;raised\x07" in done.stdout + done.stderr
        return done.stdout + done.stderr

    study = write_r_study(tmp_path, NORMAL + f"methods: {{m: {file}:sometimes}}", R_ESCAPES, ESCAPES)
    assert r"\x1b[2Jwarned" in shown("run", study)
    shown("check", study)
    failed = lo.load_results(tmp_path / "results/study").replicates.dropna(subset="error")
    shown("replay", study, "--replicate", failed.replicate.iloc[0], code=1)
    study.write_text(study.read_text().replace("sometimes", "never"))
    shown("run", study, code=1)
