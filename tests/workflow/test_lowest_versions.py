"""The package with each dependency at the lower bound that pyproject.toml declares. This needs a package index."""

import json
import re
import sys
import tomllib

import numpy as np
import pytest
from studies import ROOT, command

import leaveout as lo
from leaveout.cli.app import app
from leaveout.formula.draws import WORTH_COMPILING

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
UV = [sys.executable, "-m", "uv"]

WRITE_FILES = """
import pandas as pd, pyreadstat, rdata
frame = pd.DataFrame({"g": ["a", "a", "b", "b"], "x": [1.5, 2.5, 4.0, 8.0]})
frame.to_csv("data.csv", sep=";", decimal=",", encoding="utf-16", index=False)
frame.to_excel("data.xlsx", index=False)
frame.to_parquet("data.parquet")
frame.to_stata("data.dta")
pyreadstat.write_sav(frame, "data.sav")
rdata.write_rds("data.rds", frame.astype({"g": object}))
"""


def lowest_versions():
    """Without the plugin for Slurm, which asks for later versions of its own."""
    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["files"]
    assert [requirement for requirement in declared if ">=" not in requirement] == []
    return [requirement.replace(">=", "==") for requirement in declared]


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="old libraries have wheels for the lowest Python only")
def test_the_lowest_versions_run_a_study_and_every_command(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    command(tmp_path, "venv", "--python", sys.executable, "env", program=UV)
    python = tmp_path / "env" / "bin" / "python"
    command(tmp_path, "pip", "install", "--python", python, ROOT, *lowest_versions(), program=UV)

    def leaveout(*arguments):
        return command(tmp_path, *arguments, program=[python.with_name("leaveout")]).stdout

    names = [info.name or info.callback.__name__ for info in app.registered_commands]
    assert set(names) <= set(re.findall(r"\w+", leaveout("--help")))
    for name in names:
        assert f"Usage: leaveout {name}" in leaveout(name, "--help")

    leaveout("init", ".")
    leaveout("run", "study.yaml", "--replicates", 50, "--cores", 2)
    assert len(list(tmp_path.glob("results/*/report.html"))) == 1

    command(tmp_path, "-c", WRITE_FILES, program=[sys.executable])
    for kind in ("csv", "xlsx", "parquet", "dta", "sav", "rds"):
        rows = json.loads(leaveout("jackknife", f"data.{kind}", "mean(x)", "--by", "g", "--format", "json"))
        assert [(row["estimate"], row["se"]) for row in rows] == [(2, 0.5), (6, 2)]
    assert "BCa" in leaveout("bootstrap", "data.csv", "mean(x)", "--plot", "resamples.png")
    assert "Equality" in leaveout("compare", "data.csv", "mean(x)", "--by", "g")
    assert "bias" in leaveout("summarise", "data.csv", "--estimate", "x", "--truth", 4)

    # So many draws go through numba's loop.
    values = np.random.default_rng(1).normal(size=WORTH_COMPILING // 9999 + 1)
    np.savetxt(tmp_path / "long.txt", values)
    (row,) = json.loads(leaveout("bootstrap", "long.txt", "mean", "--seed", 1, "--format", "json"))
    assert row["se"] == pytest.approx(lo.bootstrap(values, "mean", rng=1).se, rel=1e-9)
