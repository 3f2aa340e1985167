"""An archive holds what a referee needs, and nothing of the author's besides."""

import importlib.metadata
import io
import json
import os
import re
import shutil
import sys
import textwrap
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from environments import old_python
from studies import ROOT, command, edit, run_study, write_study

from leaveout.errors import InputError
from leaveout.parquet import Reader
from leaveout.runner.archive.packages import renv_lock, write_wheel
from leaveout.runner.archive.write import write_archive
from leaveout.simulation.finished import read_index

CODE = """
import warnings
from pathlib import Path

HERE = Path(__file__).parent

def draw(rng, n, pop):
    return rng.choice(np.loadtxt(pop), n)

def mean(data):
    if data[0] == 4:
        raise OSError(f"cannot read {HERE / 'lost.csv'} or {np.__file__}")
    if data[0] == 3:
        warnings.warn(f"slow in {HERE.parent}")
    return data.mean()
"""
STUDY = """
replicates: 30
grid: {n: [3, 6]}
inputs: {pop: data/pop.txt}
generate: f.py:draw
truth: 2.5
methods: {mean: f.py:mean}
summaries: [bias]
"""


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text), encoding="utf-8")


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "home of alice" / "project"
    write_files(folder, {"data/pop.txt": "1\n2\n3\n4\n", "data/private.txt": "secret", "notes.md": "secret"})
    write_study(folder, STUDY, CODE)
    monkeypatch.chdir(folder)
    return folder


def archived(file, **options):
    """Run a study, and archive it. Gives each member's content by its name in the archive's folder."""
    run_study(file, results=Path("results"), until="report", **options)
    path, _ = write_archive(file, Path("results"))
    return members_of(path)


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}


def own_files(members):
    return {name for name in members if "results/" not in name and not name.endswith(".whl")}


def require_private(members, tmp_path):
    """No member, and nothing compressed inside one, has a folder of this machine or a secret."""
    contents = dict(members)
    for name, content in members.items():
        if name.endswith(".whl"):
            contents |= {f"{name}/{inner}": text for inner, text in members_of(io.BytesIO(content)).items()}
        if name.endswith(".parquet"):
            (tmp_path / "copy.parquet").write_bytes(content)
            contents["index"] = json.dumps(read_index(Reader(tmp_path / "copy.parquet"))).encode()
            contents["rows"] = pd.read_parquet(tmp_path / "copy.parquet").to_csv().encode()
    for name, content in contents.items():
        for private in (tmp_path.name, "alice", sys.prefix, sys.base_prefix, str(ROOT), "leaveout-tmp", "secret\n"):
            assert private.encode() not in name.encode() + content, (name, private)


PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
ADDED = {"README.md", "leaveout-archive.json", "requirements.txt"}


def test_it_holds_the_study_and_its_results_with_no_path_and_the_same_bytes_each_time(project, tmp_path):
    write_files(
        project, {"results/study/mine.txt": "secret\n", "results/study/records/read/old.0.json": '{"alice": ""}'}
    )
    members = archived(project / "study.yaml")
    assert own_files(members) == ADDED | {"study.yaml", "f.py", "data/pop.txt"}
    assert not [name for name in members if re.search(r"shards|logs|\.state|mine", name)]
    require_private(members, tmp_path)
    assert b"cannot read ./lost.csv or \xe2\x80\xa6/__init__.py" in members["results/study/report.html"]
    assert b"leaveout replay study.yaml" in members["results/study/report.html"]
    assert members["results/study/summary.csv"] == (project / "results/study/summary.csv").read_bytes()
    ours, theirs = (
        pd.read_parquet(file) for file in (project / "results/study/replicates.parquet", tmp_path / "copy.parquet")
    )
    pd.testing.assert_frame_equal(ours.drop(columns="error"), theirs.drop(columns="error"))
    assert ours.error.isna().equals(theirs.error.isna())

    wheel, *pins = members["requirements.txt"].decode().splitlines()
    assert wheel.removeprefix("./") in members
    assert {"numpy", "snakemake", "pandas"} < {pin.partition("==")[0] for pin in pins}
    assert pins == [f"{name}=={importlib.metadata.version(name)}" for name in (pin.partition("==")[0] for pin in pins)]

    first = (project / "study.zip").read_bytes()
    for path in project.rglob("*"):
        os.utime(path, (1, 1))
    assert write_archive(Path("study.yaml"), Path("results"))[0].read_bytes() == first


def test_stale_results_and_a_file_of_the_users_are_refused(project):
    file = Path("study.yaml")
    with pytest.raises(InputError, match="no finished results"):
        write_archive(file, Path("results"))
    run_study(file, until="report")
    for name, old, new in [
        ("f.py", "data.mean()", "data.max()"),
        ("data/pop.txt", "2", "7"),
        ("study.yaml", "replicates: 30", "replicates: 31"),
        ("results/study/tables/summary.md", "bias", "BIAS"),
    ]:
        edit(project / name, old, new)
        with pytest.raises(InputError, match=r"stale.*Run the study"):
            write_archive(file, Path("results"))
        edit(project / name, new, old)
    with pytest.raises(InputError, match="replaces only what it wrote"):
        write_archive(file, Path("results"), Path("notes.md"))
    assert not list(project.glob("*.zip"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("study.yaml", "data/pop.txt", "HERE/data/pop.txt", r"line 3: .* Write it from .* as data/pop\.txt"),
        ("f.py", "HERE = ", "# see HERE/notes.md\nHERE = ", r"f\.py has a path of this machine"),
        ("f.py", "data.mean()", "{'estimate': 1, 'file': str(Path.home() / 'a')}", "gives the path"),
        ("f.py", "data.mean()", "data.mean() + len(open('.env').read())", r"hidden file .*\.env"),
        ("f.py", "data.mean()", "data.mean() + len((Path.home() / 'notes.md').read_text())", r"still uses .*notes\.md"),
    ],
)
def test_a_study_that_would_leak_or_would_not_run_elsewhere_is_refused(project, monkeypatch, name, old, new, message):
    monkeypatch.setenv("HOME", str(project))
    write_files(project, {".env": "password"})
    for path in project.iterdir():
        os.utime(path, (1, 1))  # a new file would pass for the function's own output
    edit(project / name, old, new.replace("HERE/", f"{project}/"))
    with pytest.raises(InputError, match=message):
        archived(Path("study.yaml"))
    assert not list(project.glob("*.zip"))


@pytest.mark.slow
def test_a_summary_that_is_a_function_comes_with_its_file_its_data_and_its_resamples(project, tmp_path):
    code = 'def top(frame):\n    """The largest."""\n    return frame.estimate.max() * len(open("scale.txt").read())\n'
    write_files(project, {"g.py": code, "scale.txt": "ab"})
    os.utime(project / "scale.txt", (1, 1))
    edit(project / "study.yaml", "[bias]", "[bias, top: g.py:top]")
    members = archived(Path("study.yaml"))
    assert own_files(members) == ADDED | {"study.yaml", "f.py", "g.py", "scale.txt", "data/pop.txt"}
    assert "results/study/records/resamples.json" in members
    assert b"> The largest." in members["results/study/design.md"]
    shutil.unpack_archive("study.zip", tmp_path / "referee")
    assert "All agree" in command(tmp_path / "referee/study", "verify", ".").stdout
    assert "Nothing to do" in command(tmp_path / "referee/study", "run", "study.yaml", "--cores", 1).stderr


@pytest.mark.slow
def test_a_study_with_solve_and_a_bundled_one_are_archived_with_the_count_of_their_run(project):
    edit(project / "study.yaml", "grid: {n: [3, 6]}", "solve: {for: n, between: [2, 40], summary: rmse, equals: 0.4}")
    assert "results/study/solutions.csv" in archived(Path("study.yaml"), replicates=400)
    members = archived(ROOT / "config/studies/aguirre_coverage.yaml", replicates=3)
    assert own_files(members) == ADDED | {
        "study/aguirre_coverage.yaml",
        "study/aguirre_coverage.py",
        "published/aguirre_coverage.csv",
    }
    assert b"leaveout run aguirre_coverage.yaml --replicates 3\n" in members["README.md"]


def test_the_wheel_has_all_of_the_code_and_none_of_the_studies(tmp_path):
    names = zipfile.ZipFile(write_wheel(tmp_path)).namelist()
    code = [path for path in (ROOT / "src/leaveout").rglob("*.*") if "__pycache__" not in path.parts]
    assert {path.relative_to(ROOT / "src").as_posix() for path in code} < set(names)
    assert not [name for name in names if "studies/" in name or "direct_url" in name]


def test_the_lock_of_r_names_each_source_and_no_address(tmp_path):
    descriptions = {
        "a": "Package: a\nVersion: 1.0-2\nTitle: Two\n  lines\nRepository: CRAN\n",
        "b": "Package: b\nVersion: 2\nRepository: https://me:password@example.org/r\n",
        "c": "Package: c\nVersion: 3\nRemoteType: github\nRemoteHost: example.org\nRemoteRepo: c\nRemoteSha: f00\n",
        "stats": "Package: stats\nVersion: 4.2.2\nPriority: base\n",
    }
    write_files(tmp_path, descriptions)
    lock = renv_lock("4.2.2", tmp_path.iterdir())
    found = {name: (record["Version"], record["Source"]) for name, record in json.loads(lock)["Packages"].items()}
    assert found == {"a": ("1.0-2", "Repository"), "b": ("2", "unknown"), "c": ("3", "GitHub")}
    assert "example.org" not in lock


@pytest.mark.tools
def test_a_study_in_r_has_its_sourced_files_and_a_lock(project, tmp_path):
    code = 'source("lib/trim.R")\nfit <- function(data) trim(data) + MASS::huber(c(data, 1:9))$mu\n'
    write_files(project, {"fit.R": code, "lib/trim.R": "trim <- function(x) mean(x, trim = 0.1)\n"})
    os.utime(project / "lib/trim.R", (1, 1))
    edit(project / "study.yaml", "f.py:mean", "fit.R:fit")
    members = archived(Path("study.yaml"))
    assert own_files(members) == ADDED | {"study.yaml", "f.py", "fit.R", "lib/trim.R", "data/pop.txt", "renv.lock"}
    version = command(project, "-e", "cat(packageDescription('MASS')$Version)", program=["Rscript"]).stdout
    assert json.loads(members["renv.lock"])["Packages"]["MASS"]["Version"] == version
    assert b"renv::restore" in members["README.md"]
    require_private(members, tmp_path)


@pytest.mark.tools
def test_a_referee_builds_a_methods_own_environment_and_has_the_cases_and_every_format(project, tmp_path):
    old_python(project.parent / "envs" / "old")
    write_files(project, {"design.csv": "n\n3\n6\n", "old.py": "def fit(data):\n    return data.mean()\n"})
    edit(project / "study.yaml", "grid: {n: [3, 6]}", "cases: design.csv\ntables: {main: {formats: [docx]}}")
    edit(project / "study.yaml", "f.py:mean", "{use: old.py:fit, python: ../envs/old/bin/python}")
    members = archived(Path("study.yaml"))
    own = {f"study/{name}" for name in ("study.yaml", "f.py", "old.py", "design.csv", "data/pop.txt")}
    assert own_files(members) == ADDED | own | {"environments/1.txt"}
    assert members["environments/1.txt"] == b"numpy==1.24.4\n"
    assert b"python-docx==" in members["requirements.txt"]
    require_private(members | members_of(io.BytesIO(members["study/results/study/tables/main.docx"])), tmp_path)

    shutil.unpack_archive("study.zip", tmp_path / "referee")
    os.chdir(tmp_path)
    shutil.rmtree(project.parent)
    (commands,) = re.findall(r"```sh\n([^`]*environments/[^`]*)```", members["README.md"].decode())
    command(tmp_path / "referee/study", "-ec", commands, program=["bash"], env={"PYTHONPATH": "", "PATH": PATH})
    assert "All agree" in command(tmp_path / "referee", "verify", ".").stdout


# A referee follows the README


def follow_readme(archive, tmp_path):
    """Unpack an archive, delete the author's folders, and run the README's commands. Gives the unpacked folder.

    pip has no index. It finds the pinned packages, and no others, as links on the path.
    """
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(tmp_path / "referee")
    os.chdir(tmp_path)
    shutil.rmtree(tmp_path / "home of alice")
    (top,) = (tmp_path / "referee").iterdir()
    packages = tmp_path / "site-packages"
    packages.mkdir()
    for pin in (top / "requirements.txt").read_text().splitlines()[1:]:
        package = importlib.metadata.distribution(pin.partition("==")[0])
        for name in {file.parts[0] for file in package.files} - {"..", *os.listdir(packages)}:  # noqa: PTH208
            (packages / name).symlink_to(package.locate_file(name))
    commands = "".join(re.findall(r"```sh\n(.*?)```", (top / "README.md").read_text(encoding="utf-8"), re.DOTALL))
    variables = {"PYTHONPATH": str(packages), "PIP_NO_INDEX": "1", "PIP_QUIET": "1", "PATH": PATH}
    commands += "python -c 'import leaveout; print(leaveout.__file__)'"
    printed = command(top, "-ec", commands, program=["bash"], env=variables).stdout
    assert "All agree with what is stored." in printed
    assert Path(printed.splitlines()[-1]).is_relative_to(top / ".venv")
    return top, lambda *words, **options: command(
        *words, program=[top / ".venv/bin/leaveout"], env=variables, **options
    )


@pytest.mark.slow
def test_a_referee_installs_verifies_and_runs_a_study_file_whose_code_and_data_are_outside_its_folder(
    project, tmp_path
):
    outside = {"shared/fit.py": "from mylib import shift\ndef fit(data):\n    return shift(data.mean())\n"}
    outside["lib/mylib/__init__.py"] = "def shift(x):\n    return x + float(open('data/shift.txt').read())\n"
    outside |= {"common/pop.txt": "1\n2\n5\n", "common/other.txt": "secret\n", "project/data/shift.txt": "0.25"}
    write_files(project.parent, outside)
    text = STUDY.replace("data/pop.txt", "../../common/pop.txt").replace("f.py:mean", "../../shared/fit.py:fit")
    write_study(project / "studies", text, CODE, name="my study")
    on_path = {"PYTHONPATH": os.pathsep.join([str(project.parent / "lib"), str(ROOT / "src")])}
    command(project, "run", "studies/my study.yaml", "--cores", 1, env=on_path)
    assert (
        "lib/mylib/__init__.py"
        in command(project, "archive", "studies/my study.yaml", "--output", tmp_path, env=on_path).stdout
    )
    members = members_of(tmp_path / "my study.zip")
    assert own_files(members) == ADDED | {
        *("study/studies/my study.yaml", "study/studies/f.py", "study/data/shift.txt"),
        *("shared/fit.py", "lib/mylib/__init__.py", "common/pop.txt"),
    }
    require_private(members, tmp_path)
    summary = (project / "results/my study/summary.csv").read_text()

    top, leaveout = follow_readme(tmp_path / "my study.zip", tmp_path)
    results = top / "study/results/my study"
    assert (results / "summary.csv").read_text() == summary
    assert (results / "shards").is_dir()
    value = summary.splitlines()[1].split(",")[3]
    for name in ("summary.csv", "tables/summary.csv"):
        edit(results / name, value, f"{float(value) + 1e-6!r}")
    printed = leaveout(tmp_path, "verify", top, code=1).stdout
    assert "summary.csv, n=3, method=mean, summary=bias: value is stored as" in printed
    assert "tables/summary.csv: this is not the file that the study wrote" in printed


HELPERS = """
FACTOR = float(open(__file__[:-10] + "factor.txt").read())
def shrink(x):
    return FACTOR * x
"""
SCRIPT = '''
import sys
from dataclasses import dataclass
from os import environ
from pathlib import Path

import numba
import numpy as np
from helpers import shrink

import leaveout as lo

TOKEN = """secret
"""
HERE = Path(__file__).parent
SHIFT = str(HERE / "data" / "shift.txt")
KINDS = {"a", "b", "c", "d"}


@dataclass
class Sample:
    values: np.ndarray


def draw(rng, n, pop, weights):
    """From the population."""
    return Sample(rng.choice(np.loadtxt(pop), n, p=weights))


@numba.njit
def twice(x):
    return 2 * x


def mean(data):
    if not isinstance(data, Sample) or data.values[0] == 4 or "NO_SUCH" in environ:
        raise ValueError(f"not in {HERE}")
    return shrink(data.values.mean()) + float(Path(SHIFT).read_text()) + twice.py_func(len(KINDS))


study = lo.Study(
    "skew",
    replicates=30,
    cases=HERE / "design.csv",
    constants={"weights": np.full(4, 0.25)},
    inputs={"pop": HERE.parent / "common" / "pop.txt"},
    generate=draw,
    truth=lambda: 2.5,
    methods={"mean": mean},
    summaries=["bias", {"top": lambda frame: frame.estimate.max()}],
)
if "run" in sys.argv:
    study.run(cores=1, folder=HERE.parent / "out")
study.archive(sys.argv[-1], folder=HERE.parent / "out")
'''


@pytest.mark.slow
def test_a_referee_installs_verifies_and_runs_a_study_from_python(project, tmp_path):
    files = {"script.py": SCRIPT, "helpers.py": HELPERS, "data/shift.txt": "0.25"}
    files |= {"design.csv": "n\n3\n6\n", "factor.txt": "0.9"}
    write_files(project, files | {"../common/pop.txt": "1\n2\n3\n4\n"})
    for seed, arguments in enumerate([["run", tmp_path / "first.zip"], [tmp_path / "second.zip"]]):
        command(
            project,
            "script.py",
            *arguments,
            program=[sys.executable],
            env={"PYTHONHASHSEED": str(seed + 1), "A": "secret\n"},
        )
    members = members_of(tmp_path / "first.zip")
    assert [name for name, content in members_of(tmp_path / "second.zip").items() if content != members[name]] == []
    pickles = {f"skew.pickles/{number}.pickle" for number in range(5)}
    own = {"skew.leaveout", "skew.pickles/source.py", "helpers.py", "data/shift.txt", "inputs/pop/pop.txt"}
    assert own_files(members) == ADDED | pickles | own | {"design.csv", "factor.txt"}
    require_private(members, tmp_path)
    source = members["skew.pickles/source.py"].decode()
    for part in ("import numpy as np\n", "SHIFT = 'data/shift.txt'\n", "class Sample:\n", "@numba.njit\ndef twice(x):"):
        assert part in source
    assert "truth=lambda: 2.5" in source
    summary = (project.parent / "out/skew/summary.csv").read_text()

    top, leaveout = follow_readme(tmp_path / "first.zip", tmp_path)
    assert (top / "results/skew/summary.csv").read_text() == summary
    assert "estimate" in leaveout(top, "replay", "skew.leaveout", "--where", "n=3", "--replicate", 2).stdout
    leaveout(top, "archive", "skew.leaveout")  # by an installed leaveout, whose wheel is that of the checkout
    again = members_of(top / "skew.zip")
    assert [name for name in members if "results/" not in name and again[name] != members[name]] in ([], ["README.md"])
