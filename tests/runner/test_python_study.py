"""Studies from Python. Most run their jobs in a fork of this process, which is quicker than through Snakemake."""

import collections
import dataclasses
import functools
import importlib
import os
import random
import signal
import sys
import threading
import traceback
import types
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import command, edit, modified, run_study, write_study

import leaveout as lo
from leaveout.processes.workers import Worker
from leaveout.runner.jobs import run_in_this_process
from leaveout.study.pickled import load_pickled
from leaveout.study.plan import Plan


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_a_new_python():
    sys.modules.pop("helpers", None)
    sys.path[:] = [folder for folder in sys.path if folder != str(Path.cwd())]


def in_a_fork(function):
    def in_the_fork():
        as_a_new_python()
        return function()

    with Worker(in_the_fork) as fork:
        return fork()


def run_quickly(study, until="summarise"):
    with study._as_file(None) as (file, _, _):
        in_a_fork(lambda: run_in_this_process(Plan(load_pickled(file)), until))
    return lo.load_results(Path("results", file.stem), numeric=True)


def fingerprints(study):
    with study._as_file(None) as (file, _, _):
        return in_a_fork(lambda: {method.name: method.use.code for method in load_pickled(file).methods})


def draw(rng, n):
    return rng.normal(size=n)


def first(data):
    return data[0]


def small(**keys):
    usual = {"replicates": 5, "constants": {"n": 3}, "generate": draw, "methods": {"m": first}}
    return lo.Study("s", **usual | {"summaries": [{"mean": "mean(estimate)"}]} | keys)


CODE = """
def design(rng, n):
    return rng.normal(size=(n, 2))

def draw(rng, x, beta, sigma):
    return x @ np.asarray(beta) + sigma * rng.normal(size=len(x))

def fits(data, x, shrink):
    estimate = np.linalg.lstsq(x, data)[0]
    return {"ols": {"estimate": estimate}, "shrunk": {"estimate": shrink * estimate}}

def noise(data, rng):
    return {"estimate": rng.normal(size=(len(data), 2))}
"""
YAML = """
seed: 7
replicates: 30
grid:
  n: [10, 20]
  beta: [[1, 2], [0, 3]]
  sigma: {1: 0.5, 2: 2.0}
setup: {x: f.py:design}
generate: f.py:draw
truth: beta
methods:
  fits: {use: f.py:fits, gives: [ols, shrunk], vary: {shrink: [0.5, 0.9]}}
  noise: {use: f.py:noise, batch: true, only: n > 10}
summaries: [bias, rmse]
"""


def test_python_and_yaml_give_the_same_summary_to_the_byte(tmp_path):
    expected = run_study(write_study(tmp_path / "yaml", YAML, CODE)).layout.summary.read_bytes()
    cells = {"np": np, "__name__": "__main__"}
    exec(CODE, cells)
    study = lo.Study(
        "study",
        seed=np.int64(7),
        replicates=30,
        grid={"n": range(10, 30, 10), "beta": np.array([[1, 2], [0, 3]]), "sigma": {1: np.float64(0.5), 2: 2.0}},
        setup={"x": cells["design"]},
        generate=cells["draw"],
        truth="beta",
        methods={
            "fits": {"use": cells["fits"], "gives": ("ols", "shrunk"), "vary": {"shrink": {0.9, 0.5}}},
            "noise": {"use": cells["noise"], "batch": True, "only": "n > 10"},
        },
        summaries=("bias", "rmse"),
    )
    run_quickly(study)
    assert Path("results/study/summary.csv").read_bytes() == expected
    assert len(expected.splitlines()) == 1 + (8 * 4 + 4) * 2 * 2


SCRIPT = """
import os, random, signal, sys, warnings
from dataclasses import dataclass
import numpy as np
import leaveout as lo

@dataclass
class Sample:
    x: np.ndarray

def draw(rng, n):
    return Sample(rng.normal(size=n))

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    randomness = np.random.get_state()[1].tolist(), random.getstate()
    return os.getcwd(), dict(os.environ), list(sys.path), list(warnings.filters), handlers, randomness, np.geterr()

def forbidden(event, _):
    assert event not in ("os.fork", "sys.addaudithook")

sys.addaudithook(forbidden)
before = state()
methods = {"m": lambda data: data.x.mean() if isinstance(data, Sample) else None}
study = lo.Study("s", replicates=1000, grid={"n": [4, 16]}, generate=draw, truth=0, methods=methods)
results = study.run(cores=1, replicates=20, folder="my results")
replay = study.replay(method="m", replicate=17, where={"n": 16}, folder="my results")
assert state() == before
assert type(replay.data) is Sample
assert replay.data.x.mean() == replay.result["estimate"] == results.replicates.estimate[20 + 16]
assert list(results.summary.n[results.summary.n > 12].unique()) == [16]
try:
    os.waitpid(-1, os.WNOHANG)
except ChildProcessError:
    print("no process is left")
"""


@pytest.mark.slow
def test_a_script_without_a_guard_runs_and_is_left_as_it_was_found(tmp_path):
    Path("script.py").write_text(SCRIPT)
    assert command(tmp_path, "script.py", program=[sys.executable]).stdout == "no process is left\n"
    assert (tmp_path / "my results/s/report.html").is_file()
    assert not list(tmp_path.glob(".snakemake/leaveout-*"))


@pytest.mark.slow
def test_a_restart_or_a_comment_reruns_nothing(tmp_path):
    Path("script.py").write_text(SCRIPT)
    command(tmp_path, "script.py", program=[sys.executable], env={"PYTHONHASHSEED": "1"})
    before = modified(tmp_path / "my results/s", "*.[pch]*")
    edit(Path("script.py"), "def draw(rng, n):\n", "# The data.\ndef draw(rng, n):\n")
    again = command(tmp_path, "script.py", program=[sys.executable], env={"PYTHONHASHSEED": "2"})
    assert "Nothing to do" in again.stdout
    assert modified(tmp_path / "my results/s", "*.[pch]*") == before

    edit(Path("script.py"), "def draw(rng, n):\n", 'def draw(rng, n):\n    """Normal."""\n')
    command(tmp_path, "script.py", program=[sys.executable])
    after = modified(tmp_path / "my results/s", "*.[pch]*")
    assert {path.name for path in after if after[path] != before.get(path)} == {"report.html"}  # it quotes docstrings


def test_every_kind_of_callable_is_a_method():
    @dataclasses.dataclass
    class Scaled:
        by: float

        def __call__(self, data):
            return self.by * data[0]

        @functools.cached_property
        def more(self):
            return self.by + 1

        def by_more(self, data):
            return self.more * data[0]

    @functools.cache
    def factorial(n):
        return n * factorial(n - 1) if n else 1

    size_of = functools.singledispatch(lambda value: 0)
    size_of.register(str, len)

    def times(data, k):
        return k * data[0]

    methods = {
        1: first,
        2: Scaled(2),
        3: Scaled(2).by_more,
        4: functools.partial(times, k=4),
        5: {"use": times, "k": 5},
        6: lambda data: factorial(3) * data[0],
        7: lambda data: size_of("seven..") * data[0],
    }
    estimates = run_quickly(small(methods=methods)).replicates.estimate.to_numpy().reshape(7, 5)
    assert np.array_equal(estimates, np.arange(1, 8)[:, None] * estimates[0])


def test_values_reach_functions_as_they_were_given():
    pair = collections.namedtuple("Pair", "a b")(1, 2)
    frame = pd.DataFrame({"g": pd.Categorical(["b", "a"], ["b", "a"]), "y": [1.5, 2.5]})
    constants = {"n": 3, "beta": np.eye(2), "frame": frame, "shape": (2, 3), "weights": {1: 0.25}, "pair": pair}

    def method(data, beta, frame, shape, weights, pair, loss, where):
        assert frame.g.cat.categories.tolist() == ["b", "a"]
        assert (shape, where) == ((2, 3), Path("a"))
        beta *= 2  # each call has a copy of its own
        return beta.sum() + frame.y.sum() + weights[1] + pair.b + loss(-10)

    methods = {"m": {"use": method, "loss": np.abs, "where": Path("a")}}
    assert set(run_quickly(small(constants=constants, methods=methods)).replicates.estimate) == {20.25}


def test_a_distribution_as_a_level_draws_the_same_in_any_shards():
    def estimates(size):
        grid = {"law": [stats.norm(5, scale=2), stats.t(3)]}
        study = small(grid=grid, generate=lambda law, n: law.rvs(n), shard={"replicates": size})
        return run_quickly(study).replicates

    whole = estimates(5)
    assert list(whole.law.cat.categories) == ["norm(5, scale=2)", "t(3)"]
    assert whole.estimate.is_unique
    assert whole.equals(estimates(2))


def test_the_built_ins_take_objects_for_their_texts():
    def summary(population, sizes, scheme):
        constants = {"population": population, "sizes": sizes}
        methods = {"m": {"use": "jackknife", "scheme": scheme}}
        keys = {"statistics": ["mean(x)"], "summaries": ["model_se"]}
        return run_quickly(small(generate=None, constants=constants, methods=methods, **keys)).summary

    as_text = summary("gamma(2, scale=3)", [9], "DeleteD(3, n_subsets=20)")
    assert as_text.equals(summary(stats.gamma(2, scale=3), (9,), lo.DeleteD(3, n_subsets=20)))


def test_variables_are_read_at_each_run():
    shift = np.zeros(1)
    study = small(methods={"m": lambda data: shift[0], "other": first})
    before = fingerprints(study)
    shift[0] = 3
    after = fingerprints(study)
    assert (after["m"] != before["m"], after["other"] == before["other"]) == (True, True)
    assert run_quickly(study).summary.value[0] == 3


@pytest.mark.parametrize(
    ("cell", "is_refused"),
    [
        ("def f(data, k=1): return -k", True),
        ("def f(data, k=2): return k", True),
        ("def f(data, k=1): return k  # the same", False),
        ("f = (lambda inner: lambda data: inner(data))(f)", False),
    ],
)
def test_a_function_that_was_defined_again_is_refused(monkeypatch, cell, is_refused):
    notebook = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", notebook)
    exec("def f(data, k=1): return k", vars(notebook))
    study = small(methods={"m": notebook.f})
    exec(cell, vars(notebook))
    with pytest.raises(ValueError, match="f has been defined again") if is_refused else nullcontext():
        assert list(fingerprints(study)) == ["m"]


def test_a_function_that_draws_from_the_notebooks_generator_is_refused():
    outer = np.random.default_rng(1)
    with pytest.raises(ValueError, match=r"draws from .* in `outer`.*parameter `rng`"):
        run_quickly(small(generate=lambda n: outer.normal(size=n)))


def test_a_setup_of_a_class_of_ones_own_reaches_every_function():
    @dataclasses.dataclass
    class Design:
        shift: float

    study = small(
        setup={"design": lambda rng: Design(rng.random())},
        generate={"use": lambda design, size: np.full((size, 2), design.shift), "batch": True},
        truth=lambda design: design.shift,
        methods={"m": lambda data, design: data[0] + isinstance(design, Design)},
    )
    replicates = run_quickly(study).replicates
    assert list(replicates.estimate) == list(replicates.truth + 1)


@pytest.mark.slow
def test_model_formulas_and_numba_find_their_helpers():
    cells = {"__name__": "__main__"}
    source = """
import numba, numpy as np, pandas as pd, patsy
def twice(x): return 2 * x
@numba.njit
def thrice(x): return 3 * x
def by_formula(data, model): return patsy.dmatrix(model, {"x": data})[0, 0]
def compiled(data): return thrice(data[0])
"""
    exec(source, cells)
    methods = {1: first, 2: {"use": cells["by_formula"], "model": "~ 0 + twice(x)"}, 3: cells["compiled"]}
    estimates = run_quickly(small(methods=methods)).replicates.estimate.to_numpy().reshape(3, 5)
    assert np.array_equal(estimates, np.arange(1, 4)[:, None] * estimates[0])


@pytest.mark.slow
def test_solutions_are_a_frame_and_any_value_that_was_tried_can_be_replayed():
    study = lo.Study(
        "s",
        replicates=2000,
        grid={"sd": (1, 2)},
        constants={"means": np.zeros((2, 2))},
        generate=lambda rng, n, sd, means: rng.normal(means[0, 0], sd, n),
        truth=0,
        methods={"m": np.mean},
        summaries=["rmse"],
        solve={"for": "n", "between": (5, 100), "summary": "rmse", "equals": 0.25},
    )
    results = run_quickly(study, until="solve")
    solutions = results.solutions
    assert list(solutions.sd > 1) == [False, True]
    assert (abs(solutions.solution - [16, 64]) < 4 * solutions.mcse).all()  # the RMSE is sd / sqrt(n)
    row = results.replicates.query("n not in (5, 8, 14, 22, 37, 61, 100)").iloc[3]
    replay = study.replay(method="m", replicate=row.replicate, where={"n": row.n, "sd": row.sd})
    assert replay.result == {"estimate": row.estimate}


@pytest.mark.tools
def test_a_function_in_r_gets_values_from_python():
    Path("f.R").write_text("m <- function(data, weights, frame) sum(weights * data) + nrow(frame)")
    constants = {"weights": np.array([1.0, 10.0]), "frame": pd.DataFrame({"a": range(100)})}
    study = small(constants=constants, generate=lambda: np.array([2.0, 3.0]), methods={"m": "f.R:m"})
    assert set(run_quickly(study).replicates.estimate) == {132}


# The user's own modules

HELPERS = """
from pathlib import Path
CUT = 1
def cut(data): return CUT
def stored(data): return float(Path("number.txt").read_text())
def other(data): return 5

import threading
import numpy as np
LOCK = threading.Lock()
OPTIONS = {"k": 10}
SHIFT = 100
class Config:
    effect = 1000
def configure(shift):
    global SHIFT
    SHIFT = shift
def total(data):
    with LOCK:
        return cut(data) + OPTIONS["k"] + SHIFT + Config.effect
"""


@pytest.fixture
def helpers(tmp_path, monkeypatch):
    Path("helpers.py").write_text(HELPERS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("helpers")
    del sys.modules["helpers"]


@pytest.mark.parametrize(
    "change",
    [
        "helpers.Config.effect = 5",
        "helpers.OPTIONS['k'] = 2",
        "helpers.configure(3)",
        "helpers.CUT = 9",
        "helpers.cut = lambda data: 9",
    ],
)
def test_a_module_travels_as_it_is_loaded(helpers, change):
    def importing(data):
        from helpers import total

        return total(data)

    methods = {"own": helpers.total, "whole": lambda data: helpers.total(data), "inner": importing}
    study = small(methods=methods | {"other": helpers.other})
    before = fingerprints(study)
    exec(change)
    assert [name for name, code in fingerprints(study).items() if before[name] == code] == ["other"]
    assert list(run_quickly(study).summary.value) == [helpers.total(None)] * 3 + [5]


def test_an_edit_to_a_module_counts_once_it_is_reloaded(helpers):
    edit(Path("helpers.py"), "return CUT", "return 7 * CUT")
    assert run_quickly(small(methods={"m": helpers.cut})).summary.value[0] == 1
    importlib.reload(helpers)
    assert run_quickly(small(methods={"m": helpers.cut})).summary.value[0] == 7


def test_a_sample_may_be_of_a_modules_class(helpers):
    config = helpers.Config
    config.effect = 3
    study = small(generate=lambda: config(), methods={"m": lambda data: data.effect})
    assert run_quickly(study).summary.value[0] == 3


def test_a_data_file_that_a_function_reads_counts(helpers):
    study = small(methods={"m": helpers.stored})
    for number in (1, 2):
        Path("number.txt").write_text(str(number))
        assert run_quickly(study).summary.value[0] == number


def test_a_statement_that_a_module_gains_during_the_run_stops_it(helpers):
    with small(methods={"m": helpers.cut})._as_file(None) as (file, _, _):
        plan = in_a_fork(lambda: Plan(load_pickled(file)))
        edit(Path("helpers.py"), "LOCK =", "np.seterr(all='raise')\nLOCK =")
        with pytest.raises(ValueError, match=r"helpers\.py, which cut uses, was changed during the run"):
            in_a_fork(lambda: run_in_this_process(plan))


# Faults


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"replicate": 5}, "no key 'replicate'.*replicates"),
        ({"replicates": 0}, "^replicates must be"),
        ({"grid": {"k": 5}}, r"^grid\.k must be"),
        ({"grid": {"k": [object()]}}, r"^grid\.k: .*no label"),
        ({"grid": {"k": {1: 1, "1": 2}}}, r"^grid\.k: '1' is given twice"),
        ({"grid": {"k": iter(int, 1)}}, r"^grid\.k: this has more than"),
        ({"statistics": [np.mean]}, "^statistics: .*not the function mean"),
        ({"methods": [first]}, "^methods must be a mapping"),
        ({"seed": object()}, "^seed: this cannot be"),
    ],
)
def test_a_bad_key_is_named_when_the_study_is_made(keys, message):
    with pytest.raises(ValueError, match=message):
        small(**keys)


class Unloadable:
    def __reduce__(self):
        return int, ("not a number",)


def misspelled(data):
    return {"estimate": 1, "lower": 0, "upper": 2}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"constants": {"n": 3, "lock": threading.Lock()}}, r"^constants\.lock: .*cannot be sent.*inside the function"),
        ({"constants": {"n": 3, "odd": Unloadable()}}, r"^constants\.odd: .*cannot be sent.*not a number"),
        ({"methods": {"m": lambda data, k: k}}, r"^methods\.m: lambda asks for 'k'"),
        ({"methods": {"m": max}}, r"^methods\.m: max does not show its parameters"),
    ],
)
def test_a_study_that_cannot_run_is_refused_before_any_job(keys, message):
    with pytest.raises(ValueError, match=message):
        run_quickly(small(**keys))
    assert not Path("results").exists()


def test_a_summary_that_no_method_can_give_is_refused():
    with pytest.raises(ValueError, match=r"summaries.*width"):
        run_quickly(small(methods={"m": misspelled}, summaries=["width"]))


def fragile(data, rng):
    noise = rng.random() + random.random()
    data[:] = 0
    raise ArithmeticError(noise)


def test_replay_raises_the_functions_own_error_in_this_process():
    study = small(methods={"m": {"use": fragile, "may_fail": True}, "first": first})
    replicates = run_quickly(study).replicates
    state = random.getstate()
    with pytest.raises(ArithmeticError) as raised:
        study.replay(method="m", replicate=3)
    assert f"ArithmeticError: {raised.value}" == replicates.error[2]
    assert raised.value.data[0] == replicates.estimate[5 + 2]
    assert traceback.extract_tb(raised.value.__traceback__)[-1].name == "fragile"
    assert random.getstate() == state


@pytest.mark.slow
@pytest.mark.parametrize("action", ["run", "check"])
def test_a_bug_shows_the_users_traceback(action):
    with pytest.raises(Exception, match=r"(?s)method m failed.*raise ArithmeticError\(noise\).*study\.replay\("):
        getattr(small(methods={"m": fragile}), action)()


@pytest.mark.slow
def test_a_crash_in_check_is_an_error():
    with pytest.raises(Exception, match="ended by SIGKILL"):
        small(methods={"m": lambda data: os.kill(os.getpid(), signal.SIGKILL)}).check()


@pytest.mark.slow
def test_a_study_file_is_checked_run_and_replayed(tmp_path, capsys):
    code = "import collections\nS = collections.namedtuple('S', 'x')\nf = lambda rng, n: S(rng.random(n))\n"
    text = "replicates: 5\ngrid: {n: [3, 4]}\ngenerate: f.py:f\nmethods: {m: f.py:m}\ntruth: 0.5"
    study = lo.Study.from_file(write_study(tmp_path / "mine", text, code + "m = lambda data: data.x[0]"))
    study.check()
    assert "mine/study.yaml is valid" in capsys.readouterr().out
    assert not Path("results").exists()
    replay = study.replay(replicate=2, where={"n": 4})
    assert replay.data.x[0] == replay.result["m"]["estimate"] == study.run().replicates.estimate[5 + 1]
    with pytest.raises(ValueError, match="Add 'n' to `where`, with 3 or 4"):
        study.replay()


@pytest.mark.slow
def test_replay_takes_the_stored_sample_from_any_folder():
    study = small(generate=lambda: np.array([os.getpid()], float))  # no other process can draw this again
    stored = run_quickly(study).replicates.estimate[0]
    Path("results").rename("elsewhere")
    assert study.replay(method="m", folder="elsewhere").result == {"estimate": stored}


def test_the_study_keeps_its_own_copy_of_the_methods():
    methods = {"m": {"use": first, "only": "n > 1"}}
    study = small(methods=methods)
    methods.clear()
    assert list(fingerprints(study)) == ["m"]


def test_a_label_of_two_numbers_is_not_taken_for_one():
    grid = {"groups": {"5_10": (5, 10), "10_20": (10, 20)}, "size": {"500": 500, "1_000": 1000}}
    summary = run_quickly(small(grid=grid)).summary
    assert (list(summary.groups.unique()), list(summary["size"].unique())) == (["5_10", "10_20"], [500, 1000])
