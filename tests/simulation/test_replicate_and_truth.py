"""The parameters `replicate` and `truth`."""

import numpy as np
import pytest
from r_studies import r_results
from studies import edit, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.runner.check import check_lines
from leaveout.runner.render import render_study
from leaveout.study.plan import start_attempt

NORMAL = "replicates: 3\nconstants: {population: norm, n: 2}\n"
NUMBERED = """
replicates: 130
shard: {replicates: 70}
generate: {use: f.EXT:GENERATOR}
truth: f.EXT:true
methods: {plain: f.EXT:plain, block: {use: f.EXT:block, batch: true}}
"""


def assert_numbered(table):
    assert len(table) == 260
    assert list(table.estimate) == list(1001 * table.replicate)
    assert list(table.truth) == list(table.oracle) == list(-table.replicate)


@pytest.mark.parametrize("generator", ["draw", "draws, batch: true"])
def test_each_function_gets_the_number_of_its_replicate(tmp_path, generator):
    code = """
    def draw(replicate): return np.array([1000 * replicate])
    def draws(size, replicate): return 1000 * replicate.reshape(size, 1)
    def true(replicate): return -replicate
    def plain(data, replicate, truth, /): return {"estimate": data[0] + replicate, "oracle": truth}
    def block(data, replicate, truth): return {"estimate": data[:, 0] + replicate, "oracle": truth}
    """
    assert_numbered(
        results_of(tmp_path, NUMBERED.replace("EXT", "py").replace("GENERATOR", generator), code).replicates
    )


@pytest.mark.tools
@pytest.mark.parametrize("generator", ["draw", "draws, batch: true"])
def test_each_function_in_r_gets_the_number_of_its_replicate(tmp_path, generator):
    code = """
    draw <- function(replicate) replicate(2, 1000 * replicate)
    draws <- function(size, replicate) matrix(1000 * replicate, size, 2)
    true <- function(replicate) -replicate
    plain <- function(data, replicate, truth, truth_sd = 0) list(estimate = data[1] + replicate, oracle = truth)
    block <- function(data, replicate, truth) list(estimate = data[, 1] + replicate, oracle = truth)
    """
    assert_numbered(r_results(tmp_path, NUMBERED.replace("EXT", "R").replace("GENERATOR", generator), code).replicates)


TRUTHS = """
def one(rng): return rng.normal()
def vector(rng): return rng.normal(size=2)
def mapping(rng): return {"a": rng.normal(), "b": 2}
def by_statistic(statistic, rng): return rng.normal() + ord(statistic)
def of_data(data, rng): return data[0] + rng.normal()
def vector_of_data(data): return data
def mapping_of_data(data): return {"a": {"estimate": data[0]}, "b": {"estimate": data[1]}}
def whole(data, truth):
    result = {name: {"estimate": value} for name, value in truth.items()} if isinstance(truth, dict) else truth + 0
    truth.clear() if isinstance(truth, dict) else np.asarray(truth).fill(0)
    return result
def each(data, statistic, truth): return truth
def block(data, truth):
    if isinstance(truth, dict):
        return {name: {"estimate": value + 0 * data[:, 0]} for name, value in truth.items()}
    return truth + 0 * (data if np.shape(truth)[-1:] == (2,) else data[:, 0])
"""


@pytest.mark.parametrize(
    ("truth", "statistics"),
    [
        ("n / 7", "a"),
        ("f.py:one", "a"),
        ("f.py:of_data", "a"),
        ("[3, n]", "1, 2"),
        ("beta", "1, 2"),
        ("f.py:vector", "1, 2"),
        ("f.py:vector_of_data", "1, 2"),
        ("{a: n, b: f.py:of_data}", "a, b"),
        ("f.py:mapping", "a, b"),
        ("f.py:by_statistic", "a, b"),
        ("f.py:mapping_of_data", "a, b"),
    ],
)
def test_an_oracle_gets_the_truth_that_is_stored(tmp_path, truth, statistics):
    names = statistics.split(", ")
    methods = "methods: {whole: f.py:whole, each: f.py:each, block: {use: f.py:block, batch: true}}"
    setup = "setup: {beta: f.py:vector}" if truth == "beta" else ""
    text = f"{NORMAL}{setup}\ntruth: {truth}\nstatistics: {names}\nsummaries: [bias]\n{methods}"
    table = results_of(tmp_path, text, TRUTHS).replicates
    assert len(table) == 9 * len(names)
    assert np.isfinite(table.truth).all()
    assert list(table.estimate) == list(table.truth)


def test_where_the_truth_fails_an_oracle_fails_too(tmp_path):
    text = NORMAL + "truth: f.py:true\nmethods: {plain: f.py:m, block: {use: f.py:m, batch: true}}"
    code = "def true(replicate): return 1 / (replicate - 2)\ndef m(data, truth): return truth"
    table = results_of(tmp_path, text, code).replicates
    assert list(table.error.fillna("")) == ["", "The truth failed. ZeroDivisionError: division by zero", ""] * 2
    assert list(table.estimate.dropna()) == [-1, 1] * 2


@pytest.mark.parametrize(
    ("truth", "file", "old", "new"),
    [
        ("111", "study.yaml", "111", "112"),
        ("f.py:true", "f.py", "110", "111"),
        ("f.py:true", "k", "1", "2"),
        ("made\nsetup: {made: f.py:true}", "k", "1", "2"),
    ],
)
def test_an_edited_truth_runs_an_oracle_again_and_no_other_method(tmp_path, truth, file, old, new):
    code = """
    import pathlib
    def true(): return 110 + int(pathlib.Path(__file__).with_name("k").read_text())
    def oracle(data, truth): return truth
    def other(data): return 0
    """
    study = write_study(tmp_path, NORMAL + f"truth: {truth}\nmethods: {{oracle: f.py:oracle, other: f.py:other}}", code)
    (tmp_path / "k").write_text("1")
    other = run_study(study).tasks[0].methods[1]
    edit(tmp_path / file, old, new)
    plan = run_study(study)
    assert list(lo.load_results(plan.layout.folder).replicates.estimate) == [112] * 3 + [0] * 3
    assert plan.tasks[0].methods[1].key == other.key


def test_the_truth_simulated_afresh_takes_an_oracle_with_it(tmp_path):
    code = "def oracle(data, truth): return truth\ndef other(data): return 0"
    study = write_study(tmp_path, NORMAL + "truth: 0\nmethods: {oracle: f.py:oracle, other: f.py:other}", code)
    before = plan_study(study)
    start_attempt(before.study, before.layout, "truth")
    pairs = zip(before.tasks[0].methods, plan_study(study).tasks[0].methods, strict=True)
    assert [then.key == now.key for then, now in pairs] == [False, True]


def test_a_default_an_option_and_the_first_parameter_keep_their_meaning(tmp_path):
    code = """
    def default(data, truth=5, replicate=60): return truth + replicate
    def option(data, truth, replicate): return truth + replicate
    def first(truth): return len(truth)
    def keywords(data, **others): return len(others)
    """
    methods = "{a: f.py:default, b: {use: f.py:option, truth: 1, replicate: 20}, c: f.py:first, d: f.py:keywords}"
    table = results_of(tmp_path, NORMAL + f"truth: 9\nmethods: {methods}", code).replicates
    assert list(table.estimate) == [65] * 3 + [21] * 3 + [2] * 6


def test_check_says_that_a_default_is_kept(tmp_path):
    study = write_study(tmp_path, NORMAL + "truth: 9\nmethods: {m: f.py:m}", "def m(data, truth=None): return data[0]")
    assert "f.py:m keeps its own default for `truth`" in "".join(check_lines(plan_study(study)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("methods: {m: f.py:whole}", "asks for `truth`, and the study gives none. Add it"),
        ("truth: {a: 1}\nstatistics: [a, b]\nmethods: {m: f.py:each}", "the study gives none for b"),
        ("truth: f.py:by_statistic\nmethods: {m: f.py:whole}", "List the statistics"),
        ("truth: f.py:one\nrepeatable: false\nmethods: {m: f.py:whole}", "another `truth` than is stored"),
        ("generate: f.py:draw\nmethods: {m: f.py:whole}", "Only a method gets the truth"),
        ("setup: {x: f.py:made}\nmethods: {m: f.py:whole}", "so it gets no replicate"),
    ],
)
def test_what_cannot_be_given_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        plan_study(write_study(tmp_path, NORMAL + keys, TRUTHS + "def draw(truth): pass\ndef made(replicate): pass"))


def test_render_does_not_take_an_oracle_to_have_a_default_truth(tmp_path):
    text = "replicates: 5\nconstants: {population: norm, n: 3}\ntruth: 0\nmethods: {a: f.py:a, b: f.py:b}"
    path = write_study(tmp_path, text, "def a(data, truth): return data[0]\ndef b(data, truth=1): return data[0]")
    checks = run_study(path, until="checks").layout.folder / "checks.csv"
    before = checks.read_text()
    assert before.count("keeps its own default") == 1
    render_study(path, tmp_path / "results")
    assert checks.read_text() == before
