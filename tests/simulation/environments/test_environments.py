"""Methods with `python:` or `rscript:`. The quick tests name this Python, and the others one with NumPy 1.24."""

import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from environments import UV, install, old_python
from r_studies import is_running, processes_in, r_results, write_r_study
from studies import LEAVEOUT, command, edit, plan_study, results_of, run_study, wait_for, write_study

import leaveout as lo
from leaveout.errors import EditedDuringRun, InputError, UserFunctionError
from leaveout.reporting.stored import Results
from leaveout.runner.jobs import run_in_this_process
from leaveout.simulation.functions.modules import isolated

NORMAL = "replicates: 30\nconstants: {population: norm, n: 4}\ntruth: 0\n"


def own(python=sys.executable, keys=""):
    return NORMAL + f"methods:\n  m: {{use: f.py:m, python: '{python}', {keys}}}\n"


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return old_python(tmp_path_factory.mktemp("old") / "env")


@pytest.fixture(scope="module")
def old_pandas(tmp_path_factory):
    return old_python(tmp_path_factory.mktemp("pandas") / "env", "pandas==1.5.3")


@pytest.fixture(params=["this", pytest.param("old", marks=pytest.mark.tools)])
def python(request):
    return sys.executable if request.param == "this" else request.getfixturevalue("old")


def assert_same_in_both(folder, python, text, code):
    """`text` has KEY where the key `python` goes. The streams go by a method's name, so these are two studies."""
    here = results_of(folder / "here", text.replace("KEY", "python: null"), code).replicates
    there = results_of(folder / "there", text.replace("KEY", f"python: '{python}'"), code).replicates
    pd.testing.assert_frame_equal(here, there, check_exact=True)
    return there


def test_the_samples_arguments_and_streams_give_the_same_bits(tmp_path, python):
    text = """
    replicates: 130
    grid: {n: {few: 3, more: 8}}
    constants: {weights: [1, 2.5], words: {a: é}}
    inputs: {source: f.py}
    setup: {x: f.py:design}
    generate: f.py:draw
    truth: n / 7
    statistics: [a, b]
    methods:
      m: {use: f.py:m, vary: {k: [1, 2]}, KEY}
      each: {use: f.py:each, KEY}
      two: {use: f.py:two, gives: [first, second], KEY}
      block: {use: f.py:block, batch: true, KEY}
    """
    code = """
    import collections, dataclasses, random
    AT_LOAD = np.random.normal() + random.random()
    def design(rng): return np.asfortranarray(rng.normal(size=(2, 3)))
    def draw(rng, n): return {"y": rng.normal(size=n), "k": rng.integers(9, size=n, dtype=np.int16)}
    def m(data, /, rng, n_label, weights, words, source, x, level, k, replicate, truth):
        weights.append(0)
        x += 1
        if data["k"][0] == 0: raise ValueError(f"no fit\\nfor {replicate}")
        return {
            "estimate": data["y"][0] * weights[1] + truth, "drawn": rng.normal(), "legacy": np.random.gamma(2),
            "python": random.random(), "at_load": AT_LOAD, "fixed": x[1, 2], "gap": None, "holds": data["y"][1] > 0,
            "text": f"{n_label} {words} {source.name} {level} {k} {len(weights)} {data['k'].dtype} {x.flags.fnc}",
        }
    def each(data, statistic, rng): return rng.random() + ord(statistic)
    @dataclasses.dataclass
    class Fit:
        estimate: float
    def two(data): return {"first": Fit(data["y"][1]), "second": collections.namedtuple("T", "estimate")(data["k"][1])}
    def block(data, rng, replicate): return {"estimate": data["y"][:, 0] + rng.random(len(replicate)) * replicate}
    """
    table = assert_same_in_both(tmp_path, python, text, code)
    assert set(table.method) == {"m", "each", "first", "second", "block"}
    assert 0 < table.error.notna().sum() < 130
    assert "few {'a': 'é'} f.py 0.95 2 3 int16 True" in set(table.text)


FRAMES = """
import pandas as pd
def draw(rng):
    frame = pd.DataFrame({
        "x": rng.normal(size=3), "k": [3, 1, 2], "text": ["a", None, "é"], "count": pd.array([1, None, 3], "Int64"),
        "arm": pd.Categorical(["u", "v", "u"], ["v", "u"], ordered=True),
        "day": np.array(["2020-01-01", "2020-01-02", "NaT"], "M8[ns]"),
    })
    frame.index = pd.MultiIndex.from_arrays([[7, 7, 8], ["p", "p", "q"]], names=["id", "visit"])
    series = pd.Series(rng.normal(size=3), pd.date_range("2020-01-01", periods=3), name="s")
    return frame, pd.DataFrame(rng.normal(size=(3, 2)), ["a", "b", "c"]), series
def m(data):
    frame, matrix, series = data
    parts = [
        frame.drop(columns="count").to_csv(), frame["count"].isna().tolist(),
        frame.dtypes.drop("text").astype(str).tolist(),
        frame.arm.min(), matrix.to_csv(), matrix.to_numpy().strides, series.to_csv(), series.index.freqstr,
    ]
    return pd.DataFrame({"estimate": [frame.x.iloc[0], 2], "text": repr(parts)}, ["a", "b"])
"""


@pytest.mark.slow
def test_the_objects_of_pandas_arrive_whole(tmp_path):
    text = "replicates: 3\ngenerate: f.py:draw\ntruth: 0\nmethods: {m: {use: f.py:m, KEY}}"
    assert "7,p," in assert_same_in_both(tmp_path, sys.executable, text, FRAMES).text[0]


@pytest.mark.tools
def test_the_objects_of_pandas_arrive_whole_in_an_old_pandas(tmp_path, old_pandas):
    text = "replicates: 3\ngenerate: f.py:draw\ntruth: 0\nmethods: {m: {use: f.py:m, KEY}}"
    assert "7,p," in assert_same_in_both(tmp_path, old_pandas, text, FRAMES).text[0]


@pytest.mark.slow
def test_a_sample_may_be_of_the_users_own_class_unless_its_name_means_another(tmp_path):
    draw = "class Sample:\n    y = 3\ndef draw(rng): return Sample(), rng.random()\n"
    text = (
        f"replicates: 2\ngenerate: g.py:draw\ntruth: 0\nmethods: {{m: {{use: b/m.py:m, python: '{sys.executable}'}}}}"
    )
    (tmp_path / "b").mkdir()
    (tmp_path / "g.py").write_text(draw)
    (tmp_path / "b/m.py").write_text("def m(data): return data[0].y")
    assert list(results_of(tmp_path, text).replicates.estimate) == [3, 3]
    (tmp_path / "b/g.py").write_text(draw.replace("3", "4"))
    with pytest.raises(InputError, match=r"cannot be given its arguments.*b/g\.py for this method"):
        run_study(write_study(tmp_path, text + "\nseed: 2"))


@pytest.mark.parametrize(
    ("method", "code", "message"),
    [
        ("use: f.py:m, python: envs/old/bin/python", "", "there is no program envs/old/bin/python to run. Build"),
        ("use: f.py:m, python: env", "", "Write env/bin/python"),
        ("use: f.py:m, python: f.py", "", "there is no program f.py"),
        ("use: f.py:m, python: ''", "", "`python` is empty"),
        ("use: f.py:m, python: 'false'", "", "false does not start. It needs Python 3.8 or later, and NumPy"),
        ("use: f.py:m, rscript: Rscript", "", "`rscript` is for a function in a file. Write `use` as file.R:function"),
        ("use: jackknife, python: THIS", "", "`python` is for a function in a file"),
        ("use: f.py:n, python: THIS", "", "f.py has no function 'n'"),
        ("use: f.py:m, python: THIS", "import absent.x", "f.py, line 3, needs the module 'absent', which .* lacks"),
        ("use: f.py:m, python: THIS", "1 / 0", "f.py, line 3: ZeroDivisionError: division by zero. Mend"),
        ("use: f.py:m, python: THIS", "def (", "f.py, line 3: SyntaxError"),
        ("use: f.py:m, python: THIS", "import os; os._exit(0)", "f.py ends its own process as it loads"),
        ("use: f.py:m, python: THIS", "m = dict", "cannot tell the parameters of m"),
        ("use: f.py:m, python: THIS", "def m(data, k): pass", "f.py:m asks for 'k'"),
    ],
)
def test_what_cannot_run_is_refused_as_the_study_is_read(tmp_path, method, code, message):
    (tmp_path / "env/bin").mkdir(parents=True)
    (tmp_path / "env/bin/python").symlink_to(sys.executable)
    text = NORMAL + f"methods: {{m: {{{method.replace('THIS', sys.executable)}}}}}"
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        plan_study(write_study(tmp_path, text, f"def m(data): return 1\n{code}"))


@pytest.mark.tools
def test_an_environment_without_numpy_is_refused(tmp_path):
    command(tmp_path, "venv", "--python", sys.executable, "env", program=UV)
    with pytest.raises(InputError, match=r"env/bin/python does not start.*No module named 'numpy'"):
        plan_study(write_study(tmp_path, own("env/bin/python"), "def m(data): return 1"))


@pytest.mark.tools
@pytest.mark.parametrize(
    ("code", "who"),
    [
        ("def draw(rng): return rng.random(3)\ndef m(data):\n    import pandas", "f.py:m"),
        (
            "def draw(rng):\n    import pandas\n    return pandas.Series(rng.random(3))\ndef m(data): pass",
            "An argument",
        ),
    ],
    ids=["import", "sample"],
)
def test_a_package_that_only_a_call_misses_stops_the_run_before_any_job(tmp_path, old, code, who):
    write_study(tmp_path, own(old, "may_fail: true") + "generate: f.py:draw", code)
    printed = command(tmp_path, "run", "study.yaml", code=2).stderr
    assert who in printed
    assert f"needs the module 'pandas', which {old} lacks" in printed
    assert not list(tmp_path.rglob("*.parquet"))


@pytest.mark.slow
def test_a_bug_shows_its_own_traceback(tmp_path):
    with pytest.raises(UserFunctionError, match=r'(?s)first 20.*last\):\n  File "[^\n]*f.py", line 2.*KeyError: 3'):
        results_of(tmp_path, own(), "def m(data): return {}[3]")


@pytest.mark.slow
def test_a_crash_names_its_replicate(tmp_path):
    code = "import os\ndef m(data, replicate): return os._exit(3) if replicate == 27 else 1"
    with pytest.raises(UserFunctionError, match=r"crashed on replicate 27\. Python ended in f\.py:m"):
        results_of(tmp_path, own(), code)


@pytest.mark.slow
def test_warnings_are_counted_and_settings_end_with_the_call(tmp_path):
    code = """
    import os, warnings
    warnings.filterwarnings("ignore", "quiet")
    def m(data, replicate):
        warnings.warn("quiet")
        if replicate > 10: warnings.warn("loud", FutureWarning)
        was = os.getcwd() == "/" or np.geterr()["divide"] == "raise"
        os.chdir("/"), np.seterr(divide="raise"), warnings.simplefilter("error")
        return was
    """
    folder = run_study(write_study(tmp_path, own(), code)).layout.folder
    (warning,) = Results.in_folder(folder).warnings
    assert (warning.message, warning.count, warning.replicate) == ("FutureWarning: loud", 20, 11)
    assert set(lo.load_results(folder).replicates.estimate) == {0}


@pytest.mark.slow
def test_a_timeout_ends_the_call_and_leaves_imports_out(tmp_path):
    (tmp_path / "slow.py").write_text("import time\ntime.sleep(1.5)")
    code = """
    import os
    def m(data, replicate):
        import slow
        if replicate == 2:
            open(__file__ + ".pid", "w").write(str(os.getpid()))
            sum(range(10**13))
        return replicate
    """
    table = results_of(tmp_path, own(keys="timeout: 1").replace("30", "3"), code).replicates
    assert list(table.error.fillna("")) == ["", "Timeout: over 1 seconds", ""]
    assert not is_running((tmp_path / "f.py.pid").read_text())


@pytest.mark.parametrize(
    ("file", "old", "new", "estimate"),
    [
        ("f.py", "A = 1", "A = 2", 1112),
        ("top.py", "10", "20", 1121),
        ("late.py", "1", "2", 1211),
        ("k", "1", "2", 2111),
    ],
)
@pytest.mark.slow
def test_an_edit_to_any_of_its_files_runs_it_again(tmp_path, file, old, new, estimate):
    code = """
    import pathlib, top
    A = 1
    def m(data):
        import late
        return A + top.B + late.C + int(pathlib.Path(__file__).with_name("k").read_text())
    """
    study = write_study(tmp_path, own(), code)
    for name, text in {"top.py": "B = 10", "late.py": "C = 100", "k": "1000"}.items():
        (tmp_path / name).write_text(text)
    run_study(study)
    edit(tmp_path / file, old, new)
    assert set(lo.load_results(run_study(study).layout.folder).replicates.estimate) == {estimate}


@pytest.mark.slow
def test_a_comment_keeps_the_fingerprint_and_an_edit_during_the_run_stops_it(tmp_path):
    study = write_study(tmp_path, own(), "def m(data): return 1")
    plan = plan_study(study)
    edit(tmp_path / "f.py", "return 1", "return 1  # one")
    assert plan_study(study).fingerprint == plan.fingerprint
    edit(tmp_path / "f.py", "return 1", "return 2")
    with isolated(), pytest.raises(EditedDuringRun, match=r"f\.py:m"):
        run_in_this_process(plan)


@pytest.mark.tools
def test_the_commands_work_and_any_new_package_runs_only_that_method_again(tmp_path):
    python = old_python(tmp_path / "envs/old")
    code = """
    import importlib.util, subprocess
    def m(data):
        subprocess.Popen(["sleep", "1000"]) if not vars(m) else None
        m.has_started = True
        has_leaveout = bool(importlib.util.find_spec("leaveout"))
        return {"estimate": data[0], "numpy": np.__version__, "has_leaveout": has_leaveout}
    """
    write_study(tmp_path, own("envs/old/bin/python") + "  new: f.py:m", code)
    assert "The results are repeatable" in command(tmp_path, "check", "study.yaml").stdout
    command(tmp_path, "run", "study.yaml")
    assert not processes_in(tmp_path)
    table = lo.load_results(tmp_path / "results/study").replicates
    assert set(zip(table.method, table.numpy == "1.24.4", table.has_leaveout, strict=True)) == {
        ("m", 1, 0),
        ("new", 0, 1),
    }
    recorded = json.loads((tmp_path / "results/study/provenance.json").read_text())["environments"]
    version = sys.version.split()[0]
    assert recorded == {
        "envs/old/bin/python": {"language": "Python", "version": version, "packages": {"numpy": "1.24.4"}}
    }
    assert "Software of envs/old/bin/python" in (tmp_path / "results/study/report.html").read_text()
    assert "1.24.4" in command(tmp_path, "replay", "study.yaml", "--method", "m").stdout
    assert "All agree" in command(tmp_path, "verify", "study.yaml").stdout

    shards = set(tmp_path.glob("results/study/shards/*/*"))
    install(python, "six==1.16.0")
    done = command(tmp_path, "run", "study.yaml")
    assert "in envs/old/bin/python, six is 1.16.0, and was absent" in done.stdout + done.stderr
    assert {path.name.partition("-")[0] for path in set(tmp_path.glob("results/study/shards/*/*")) - shards} == {"m"}

    (next(tmp_path.glob("envs/old/lib/*/site-packages/numpy")) / "__init__.py").unlink()
    command(tmp_path, "render", "study.yaml")


@pytest.mark.slow
def test_no_process_outlives_a_run_that_is_killed(tmp_path):
    code = """
    import subprocess
    def m(data):
        subprocess.Popen("trap '' TERM; touch started; sleep 1000", shell=True)
        sum(range(10**13))
    """
    write_study(tmp_path, own(keys="repeatable: false"), code)
    with subprocess.Popen([*LEAVEOUT, "run", "study.yaml"], cwd=tmp_path, stderr=subprocess.DEVNULL) as run:
        wait_for(lambda: (tmp_path / "started").exists() or run.poll() is not None)
        run.kill()
    assert (tmp_path / "started").exists()
    wait_for(lambda: not processes_in(tmp_path))


@pytest.mark.tools
def test_the_proof_sees_an_edit_to_an_installed_package(tmp_path):
    old_python(tmp_path / "env")
    package = next(tmp_path.glob("env/lib/*/site-packages")) / "package.py"
    package.write_text("K = 1")
    write_study(tmp_path, own("env/bin/python"), "import package\ndef m(data): return package.K")
    command(tmp_path, "run", "study.yaml")
    package.write_text("K = 22")
    assert "stored as 1.0, and is 22.0" in command(tmp_path, "run", "study.yaml", code=2).stderr


@pytest.mark.tools
def test_a_study_from_python(tmp_path, monkeypatch, old):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.py").write_text(
        "import numpy\ndef m(data, w): return {'estimate': data + w[1], 'v': numpy.__version__}"
    )
    keys = {"replicates": 3, "generate": lambda replicate: replicate, "constants": {"w": pd.Series([1, 2]).to_numpy()}}
    study = lo.Study("s", methods={"m": {"use": "f.py:m", "python": old}}, **keys)
    assert study.replay(method="m", replicate=5).result == {"estimate": 7, "v": "1.24.4"}
    with pytest.raises(ValueError, match=r"Write `use` as file\.py:function"):
        lo.Study("s", methods={"m": {"use": lambda data: 1, "python": old}}, **keys).check()


@pytest.mark.tools
def test_rscript_chooses_the_r_of_one_method(tmp_path):
    rscript = tmp_path / "other R" / "Rscript"
    rscript.parent.mkdir()
    rscript.write_text(f'#!/bin/sh\nWHICH_R=1 exec {shutil.which("Rscript")} "$@"\n')
    rscript.chmod(0o755)
    text = NORMAL + "methods: {usual: f.R:m, other: {use: f.R:m, rscript: other R/Rscript}}"
    table = r_results(tmp_path, text, 'm <- function(data) as.numeric(Sys.getenv("WHICH_R", "0"))').replicates
    assert set(zip(table.method, table.estimate, strict=True)) == {("usual", 0), ("other", 1)}
    provenance = Results(tmp_path / "results/study/replicates.parquet").provenance
    assert provenance["environments"]["other R/Rscript"]["version"] == provenance["packages"]["R"]


@pytest.mark.parametrize("use", [f"f.py:m, python: '{sys.executable}'", pytest.param("f.R:m", marks=pytest.mark.tools)])
def test_a_session_whose_file_fails_to_load_ends_at_once(tmp_path, use):
    r_code = 'cat(Sys.getpid(), file = "pid")\nif (file.exists("broken")) stop("no")\nm <- function(data) 1'
    code = """
    import os
    HERE = os.path.dirname(__file__)
    with open(HERE + "/pid", "w") as file: file.write(str(os.getpid()))
    assert not os.path.exists(HERE + "/broken")
    def m(data): return 1
    """
    (function,) = plan_study(
        write_r_study(tmp_path, NORMAL + f"methods: {{m: {{use: {use}}}}}", r_code, code)
    ).study.functions
    (tmp_path / "broken").touch()
    with isolated():
        with pytest.raises(UserFunctionError, match="could not load"):
            function.require_unchanged()
        assert not is_running((tmp_path / "pid").read_text())
