"""Studies give the same bytes where there is no fork, no /proc and no call that only Linux has."""

import sys

import pytest
from r_studies import processes_in, write_r_study
from studies import LEAVEOUT, command, run_study, wait_for
from systems import system

pytestmark = pytest.mark.slow

STUDY = """
replicates: 20
generate: f.py:draw
truth: 0
statistics: [mean]
methods:
  own: {use: f.py:own, timeout: 100}
  boot: {use: bootstrap, n_resamples: 20}
"""
CODE = """
import os
def draw(rng): return rng.multivariate_normal(np.zeros(6), 0.5 + np.eye(6))
def own(data, rng):
    with open("seen", "w") as file:
        print(hasattr(os, "fork"), os.path.exists("/proc/self"), file=file)
    return data.mean() + rng.random() + hash("text") % 7
"""
IN_R = "replicates: 20\ngenerate: f.R:draw\ntruth: 0\nmethods: {m: {use: f.R:m, timeout: 100}}"
R_CODE = "draw <- function() rnorm(5)\nm <- function(data) mean(sample(data, replace = TRUE))"
SCRIPT = """
import leaveout as lo
from f import draw, own
methods = {"own": {"use": own, "timeout": 100}, "boot": {"use": "bootstrap", "n_resamples": 20}}
study = lo.Study("study", replicates=20, generate=draw, truth=0, statistics=["mean"], methods=methods)
rows = study.run().replicates
assert study.replay(method="own", replicate=3).result["estimate"] == rows.estimate[2]
"""
SUMMARY = "results/study/summary.csv"


@pytest.fixture(scope="module")
def forked(tmp_path_factory):
    folder = write_r_study(tmp_path_factory.mktemp("forked"), STUDY, "", CODE).parent
    command(folder, "run", "study.yaml")
    assert (folder / "seen").read_text() == "True True\n"
    return (folder / SUMMARY).read_bytes()


def test_the_command(tmp_path, forked):
    bare = system("no /proc", tmp_path)
    write_r_study(tmp_path, STUDY, "", CODE)
    for verb in ("check", "run", "verify"):
        command(tmp_path, verb, "study.yaml", program=[*bare.prefix, *LEAVEOUT], env=bare.env)
    assert (tmp_path / "seen").read_text() == "False False\n"
    assert (tmp_path / SUMMARY).read_bytes() == forked


def test_a_study_from_python(tmp_path, forked):
    bare = system("no groups", tmp_path)
    write_r_study(tmp_path, STUDY, "", CODE)
    command(tmp_path, "-c", SCRIPT, program=[sys.executable], env=bare.env)
    assert (tmp_path / "seen").read_text() == "False True\n"
    assert (tmp_path / SUMMARY).read_bytes() == forked
    assert "All agree" in command(tmp_path, "verify", "study.yaml", env=bare.env).stdout
    wait_for(lambda: not processes_in(tmp_path))


@pytest.mark.tools
def test_functions_in_r(tmp_path):
    bare = system("no /proc", tmp_path)
    study = write_r_study(tmp_path, IN_R, R_CODE)
    command(tmp_path, "run", "study.yaml", program=[*bare.prefix, *LEAVEOUT], env=bare.env)
    assert (tmp_path / SUMMARY).read_bytes() == run_study(study, None, tmp_path / "forked").layout.summary.read_bytes()
