"""Studies in R as a user runs them."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from r_studies import is_running, processes_in, rscript, write_r_study
from studies import LEAVEOUT, command, modified, run_study, wait_for

import leaveout as lo

STUDY = """
replicates: 60
grid: {n: [5, 8]}
generate: f.R:draw
truth: 0
methods: {boot: f.R:boot}
shard: {replicates: 30}
"""
CODE = """
draw <- function(n) data.frame(y = rnorm(n), g = factor(rep_len(c("=a", NA), n)))
calls <- 0
boot <- function(data) {
  calls <<- calls + 1
  if (calls == 25 && file.exists("trap") && length(Sys.glob("results/study/shards/estimates/*"))) {
    cat(Sys.getpid(), file = "trapped")
    if (readLines("trap") == "crash") tools::pskill(Sys.getpid(), 11) else repeat NULL
  }
  list(estimate = mean(data$y), se = sd(replicate(20, mean(sample(data$y, replace = TRUE)))))
}
"""


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The summary, from one shard in this process."""
    study = write_r_study(tmp_path_factory.mktemp("r"), STUDY.replace("30}", "60, scenarios: 2}"), CODE)
    return run_study(study).layout.summary.read_bytes()


@pytest.mark.tools
@pytest.mark.parametrize("ending", ["kill", "kill all", "interrupt", "crash"])
def test_the_same_bytes_across_cores_and_shards_after_a_stop_and_a_resume(tmp_path, expected, ending):
    write_r_study(tmp_path, STUDY, CODE)
    (tmp_path / "trap").write_text(ending + "\n")
    trapped = tmp_path / "trapped"
    arguments = [*LEAVEOUT, "run", "study.yaml", "--cores", "1"]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        wait_for(lambda: run.poll() is not None or (trapped.exists() and trapped.read_text()))
        if ending == "kill":
            run.kill()
        elif ending != "crash":
            os.killpg(run.pid, signal.SIGINT if ending == "interrupt" else signal.SIGKILL)
        _, complaint = run.communicate(timeout=300)
    assert run.returncode == {"crash": 1, "interrupt": 130}.get(ending, -signal.SIGKILL), complaint
    if ending == "crash":
        assert "the method boot" in complaint
        assert "--replicate 25" in complaint or "--replicate 55" in complaint
        assert "segfault" in complaint
    wait_for(lambda: not is_running(trapped.read_text()) and not processes_in(tmp_path))

    finished = modified(tmp_path / "results/study/shards/estimates", "*.parquet")
    assert finished
    (tmp_path / "trap").unlink()
    command(tmp_path, "run", "study.yaml", "--cores", 2)
    assert finished.items() <= modified(tmp_path / "results").items()
    assert (tmp_path / "results/study/summary.csv").read_bytes() == expected
    assert not processes_in(tmp_path)


def test_without_r_a_study_in_r_is_refused(tmp_path):
    write_r_study(tmp_path, STUDY, CODE)
    done = command(tmp_path, "run", "study.yaml", env={"PATH": str(Path(sys.executable).parent)}, code=2)
    assert "study.yaml, line 3" in done.stderr
    assert "needs Rscript" in done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.tools
def test_the_starter_in_r_computes_what_the_one_in_python_does(tmp_path):
    command(tmp_path, "init", "r", "--language", "r")
    command(tmp_path, "init", "python")
    assert sorted(path.name for path in (tmp_path / "r").iterdir()) == ["study.R", "study.schema.json", "study.yaml"]
    study = tmp_path / "python/study.yaml"
    in_python = lo.load_results(run_study(study, 20).layout.folder).replicates
    study.write_text((tmp_path / "r/study.yaml").read_text().replace("study.R:draw", "study.py:draw"))
    (tmp_path / "r/study.R").rename(tmp_path / "python/study.R")
    pd.testing.assert_frame_equal(lo.load_results(run_study(study, 20).layout.folder).replicates, in_python)


@pytest.mark.tools
def test_replay_saves_rs_data_in_each_format(tmp_path):
    replicates = lo.load_results(run_study(write_r_study(tmp_path, STUDY, CODE)).layout.folder).replicates
    wanted = replicates.query("n == 8 and replicate == 37").iloc[0]
    for name in ("d.rds", "d.csv", "d.pickle"):
        printed = command(tmp_path, "replay", "study.yaml", "--where", "n=8", "--replicate", 37, "--save", name).stdout
        assert repr(float(wanted.se)) in printed
    assert float(rscript(tmp_path, 'cat(sprintf("%.17g", mean(readRDS("d.rds")$y)))')) == wanted.estimate
    frame = pickle.loads((tmp_path / "d.pickle").read_bytes())
    table = pd.read_csv(tmp_path / "d.csv", dtype=str)
    assert list(map(float, table.y)) == frame.y.tolist()
    assert table.g.fillna("").tolist()[:2] == ["'=a", ""]
    assert frame.y.mean() == pytest.approx(wanted.estimate)
