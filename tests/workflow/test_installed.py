"""The package as users install it, away from this checkout."""

import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from pages import follow
from studies import ROOT, command

pytestmark = pytest.mark.slow


def install(tmp_path, source):
    """Gives the new environment's Python, and the folder of its packages."""
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    # The dependencies come from this environment. A path in a .pth file does not bring its editable installs.
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    pip = [sys.executable, "-m", "pip"]
    wanted = ROOT if source == "wheel" else f"git+{ROOT.as_uri()}"
    command(tmp_path, "wheel", "--no-deps", "--no-build-isolation", wanted, program=pip)
    command(
        tmp_path, "--python", python, "install", "--no-deps", "--ignore-installed", *tmp_path.glob("*.whl"), program=pip
    )
    assert Path(
        command(tmp_path, "-c", "import leaveout; print(leaveout.__file__)", program=[python]).stdout
    ).is_relative_to(site)
    return python, site


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_a_bundled_study_and_a_new_one(tmp_path, source):
    python, site = install(tmp_path, source)
    empty = tmp_path / "empty"
    empty.mkdir()
    leaveout = [python.with_name("leaveout")]
    assert (
        "of 208" in command(empty, "run", "park_precision", "--cores", 2, "--replicates", 100, program=leaveout).stdout
    )
    command(empty, "init", ".", program=leaveout)
    command(empty, "run", "study.yaml", "worked_examples", "--replicates", 100, program=leaveout)
    assert len(list(empty.glob("results/*/report.html"))) == 3
    assert (site / "leaveout" / "_bundle" / "profiles" / "slurm" / "config.yaml").is_file()
    assert (site / "leaveout" / "py.typed").is_file()


@pytest.mark.tools
def test_the_page_on_r_works_from_a_wheel_in_an_empty_folder(tmp_path):
    python, _ = install(tmp_path, "wheel")
    empty = tmp_path / "empty"
    empty.mkdir()
    follow(ROOT / "docs/r.md", empty, python.parent)
    command(empty, "run", "first", "--replicates", 50, program=[python.with_name("leaveout")])
    assert len(list(empty.glob("results/*/report.html"))) == 2
