"""No test can run one of Slurm's commands without SLURM_CONF. These tests run none of the real ones."""

import os
import re
import shutil
import subprocess
from importlib.metadata import files
from pathlib import Path

from local_slurm import COMMANDS, confined


def test_a_command_gets_the_nearest_config_even_where_the_variable_was_dropped(tmp_path, monkeypatch):
    programs = tmp_path / "programs"
    programs.mkdir()
    (programs / "srun").write_text('#!/bin/sh\necho "$SLURM_CONF" "$1"\n')
    (programs / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(programs))
    for name in ("of the suite", "of one test"):
        (tmp_path / name).mkdir()
        path = confined(tmp_path / name, name)["PATH"]
        monkeypatch.setenv("PATH", path)
        assert subprocess.check_output(["srun", "a  b"], env={"PATH": path}, text=True) == f"{name} a  b\n"


def test_each_installed_command_is_confined():
    assert os.environ["SLURM_CONF"] == os.devnull
    for program in filter(None, map(shutil.which, COMMANDS)):
        assert f"export SLURM_CONF={os.devnull}\n".encode() in Path(program).read_bytes()


def test_the_plugins_call_no_other_command():
    others = ("salloc", "sattach", "sbcast", "scrontab", "sdiag", "sprio", "sreport", "sstat", "strigger")
    plugins = [*files("snakemake-executor-plugin-slurm"), *files("snakemake-executor-plugin-slurm-jobstep")]
    code = "".join(file.read_text(encoding="utf-8") for file in plugins if file.suffix == ".py")
    assert set(re.findall(r"""["'](\w+)[ "']""", code)) & {*COMMANDS, *others} == set(COMMANDS)
