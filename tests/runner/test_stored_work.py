"""replicates.parquet is finished work, and says which design made it."""

import json
import shutil

import pandas as pd
import pyarrow.parquet as pq
import pytest
from studies import ROOT, command, edit, modified, plan_study, run_study, write_study

from leaveout import load_results
from leaveout.errors import InputError
from leaveout.parquet import Reader
from leaveout.runner.render import render_study
from leaveout.runner.verify import verify
from leaveout.study import collect
from leaveout.study.plan import start_attempt

CODE = """
import warnings
def weight(rng): return rng.random()
def draw(rng, shift):
    if rng.random() < 0.05: raise ValueError("no sample")
    return rng.normal(shift, 1, 5)
def truth(data):
    if data[3] > 2: raise ValueError("no truth")
    return {"low": data[3], "high": data[4], "unused": data[2]}
def odd(data, weight):
    if data[0] > 1.5: raise ValueError(f"too high: {data[0]:.1f}")
    if data[1] > 1: warnings.warn("close")
    return {"estimate": data[0] * weight, "note": "up" if data[2] > 0 else None, "se": np.inf if data[1] < -1 else 1}
def numbers(data): return {"estimate": data[0], "note": data[1] if data[2] > 0 else np.nan}
def fit(data):
    if data[0] < -1.5: raise ValueError("no fit")
    return {"a": both(data), "b": both(3 * data)}
def both(data): return {"low": {"estimate": data.min()}, "high": {"estimate": data.max()}}
def edited(data): return data[0] + 0
"""
PLAIN = """
replicates: 40
grid: {shift: [0, 1]}
generate: f.py:draw
truth: shift
summaries: [bias]
methods:
  edited: f.py:edited
  numbers: f.py:numbers
"""
STUDIES = {
    "failures, warnings, text and a setup": f"{PLAIN}  odd: f.py:odd\nsetup: {{weight: f.py:weight}}\ntiming: true",
    "gives, unasked statistics and truths by replicate": PLAIN.replace("truth: shift", "truth: f.py:truth")
    .replace("edited: f.py:edited", "edited: {use: f.py:edited, statistics: [low]}")
    .replace(
        "numbers: f.py:numbers", "fit: {use: f.py:fit, gives: [a, b]}\n  one: {use: f.py:both, statistics: [low]}"
    ),
    "a target": PLAIN.replace("40", "{min: 30, max: 300, mcse: {bias: 0.1}}") + "  fit: {use: f.py:fit, gives: [a, b]}",
}


def simulated(layout):
    """The functions that have shards of their own."""
    return {path.name.partition("-")[0] for path in layout.shards.glob("estimates/*")} - {"replicates"}


def as_cloned(layout):
    shutil.rmtree(layout.shards)
    shutil.rmtree(layout.state, ignore_errors=True)


def assert_same(layout, other):
    for ours, theirs in zip(load_results(layout.folder), load_results(other.folder), strict=True):
        pd.testing.assert_frame_equal(
            *(frame.drop(columns="seconds", errors="ignore") for frame in (ours, theirs)), check_exact=True
        )
    for key in ("failures", "warnings", "gaps", "column_sets", "text_columns"):
        assert Reader(layout.replicates).notes[key] == Reader(other.replicates).notes[key]


@pytest.mark.parametrize("kind", STUDIES)
def test_in_a_clone_only_an_edited_method_runs(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(collect, "GROUP_ROWS", 17)
    study = write_study(tmp_path, STUDIES[kind] + "\nshard: {replicates: 25}", CODE)
    layout = run_study(study).layout
    seconds = Reader(layout.replicates).notes["cpu_seconds"]["methods"]
    for old, new in [("+ 0", "+ 1"), ("+ 1", "+ 2")]:  # the second clone's file was itself made from a file
        as_cloned(layout)
        edit(tmp_path / "f.py", old, new)
        run_study(study)
        assert simulated(layout) == {"edited"}
    assert_same(layout, run_study(study, results=tmp_path / "fresh").layout)
    now = Reader(layout.replicates).notes["cpu_seconds"]["methods"]
    assert now | {"edited": 0} == pytest.approx(seconds | {"edited": 0}, abs=0.002)


def test_in_a_clone_a_solved_study_takes_its_rounds_from_the_file(tmp_path):
    stored = ROOT / "tests/stored/release_0_2/studies"
    shutil.copy(stored / "methods.py", tmp_path)
    study = write_study(tmp_path, (stored / "solved.yaml").read_text())
    layout = run_study(study).layout
    expected = layout.solutions.read_bytes()
    as_cloned(layout)
    run_study(study)
    assert not simulated(layout)
    assert layout.solutions.read_bytes() == expected


@pytest.mark.parametrize(
    ("value", "is_kept"), [("[rng.random(3).mean(), 1]", True), ("rng.random((2, 3))", True), ("range(3)", False)]
)
def test_a_setup_is_kept_if_it_is_plain_data(tmp_path, value, is_kept):
    code = f"{CODE}def made(rng): return {value}\ndef user(data, made): return data[0] + np.size(made)"
    study = write_study(tmp_path, f"{PLAIN}  user: f.py:user\nsetup: {{made: f.py:made}}", code)
    layout = run_study(study).layout
    as_cloned(layout)
    run_study(study)
    assert (layout.shards / "samples").exists() != is_kept
    edit(tmp_path / "f.py", "np.size(made)", "np.sum(made)")
    run_study(study)
    assert_same(layout, run_study(study, results=tmp_path / "fresh").layout)


def test_fewer_replicates_lose_none_of_the_stored_ones(tmp_path):
    study = write_study(tmp_path, PLAIN.replace("40", "2000"), CODE)
    layout = run_study(study).layout
    expected = layout.summary.read_bytes()
    as_cloned(layout)
    run_study(study, replicates=20)
    assert_same(layout, run_study(study, replicates=20, results=tmp_path / "fresh").layout)
    shards = modified(layout.shards)
    run_study(study)
    assert modified(layout.shards) == shards
    assert layout.summary.read_bytes() == expected


@pytest.mark.parametrize(("room", "runs_again"), [(1000, set()), (0, {"one"})])
def test_a_statistic_that_was_not_asked_for_is_kept_as_far_as_there_is_room(tmp_path, monkeypatch, room, runs_again):
    monkeypatch.setattr(collect, "MOST_UNSHOWN", room)
    study = write_study(tmp_path, f"{PLAIN}  one: {{use: f.py:both, statistics: [low]}}", CODE)
    layout = run_study(study).layout
    as_cloned(layout)
    edit(study, "[low]", "[high]")
    run_study(study)
    assert simulated(layout) == runs_again
    assert_same(layout, run_study(study, results=tmp_path / "fresh").layout)


def test_an_edited_file_is_no_finished_work(tmp_path):
    study = write_study(tmp_path, PLAIN, CODE)
    layout = run_study(study).layout
    expected = layout.summary.read_bytes()
    as_cloned(layout)
    table = pq.read_table(layout.replicates).replace_schema_metadata(pq.read_metadata(layout.replicates).metadata)
    pq.write_table(
        table.set_column(table.column_names.index("estimate"), "estimate", table["truth"]), layout.replicates
    )
    run_study(study)
    assert layout.summary.read_bytes() == expected


def test_replicates_of_an_earlier_release_are_kept_when_they_are_replaced(tmp_path):
    old = ROOT / "tests/stored/format1"
    shutil.copytree(old, tmp_path / "results/study")
    (kept,) = run_study(write_study(tmp_path, PLAIN, CODE)).layout.shards.glob("estimates/replicates-*")
    assert kept.read_bytes() == (old / "replicates.parquet").read_bytes()


@pytest.mark.parametrize(
    ("name", "expected"), [("numbers", {"numbers"}), ("weight", {"odd"}), ("generate", {"edited", "numbers", "odd"})]
)
def test_a_forgotten_function_runs_again_once_with_all_that_rests_on_it(tmp_path, name, expected):
    study = write_study(tmp_path, f"{PLAIN}  odd: f.py:odd\nsetup: {{weight: f.py:weight}}", CODE)
    plan = run_study(study)
    summary = plan.layout.summary.read_bytes()
    start_attempt(plan.study, plan.layout, name)
    for runs in (expected, set()):
        as_cloned(plan.layout)
        run_study(study)
        assert simulated(plan.layout) == runs
    assert plan.layout.summary.read_bytes() == summary


def test_an_unknown_function_cannot_be_forgotten(tmp_path):
    plan = plan_study(write_study(tmp_path, PLAIN, CODE))
    with pytest.raises(InputError, match=r"no function 'number'.*numbers"):
        start_attempt(plan.study, plan.layout, "number")


@pytest.mark.slow
@pytest.mark.parametrize("last_stage", ["collect", "summarise"])
def test_render_after_a_stopped_run_uses_the_design_of_the_replicates(tmp_path, last_stage):
    text = "replicates: 5\nconstants: {shift: 0}\ngenerate: f.py:draw\nmethods: {m: f.py:m}\n"
    code = "def draw(rng, shift): return np.array([shift, rng.random()])\ndef m(data): return data[0]"
    study = write_study(tmp_path, text + "summaries: [{off: mean(estimate) - shift}]", code)
    layout = run_study(study, until="report").layout
    edit(study, "shift: 0", "shift: 5")
    run_study(study, until=last_stage)
    if last_stage == "collect":
        with pytest.raises(InputError, match="Run the study to its end"):
            verify(study, tmp_path / "results", 5)
    assert render_study(study, tmp_path / "results")[1] == []
    assert list(load_results(layout.folder).summary.value) == [0]
    assert "shift: 5" in json.loads(layout.provenance.read_text())["study"]["text"]


@pytest.mark.slow
def test_the_command_simulates_only_a_method_that_is_added_to_a_clone(tmp_path):
    study = write_study(tmp_path, PLAIN + "setup: {weight: f.py:weight}", CODE)
    layout = run_study(study, until="report").layout
    as_cloned(layout)
    edit(study, "methods:", "methods:\n  new: f.py:odd")
    command(tmp_path, "run", "study.yaml", "--", "--dry-run")
    assert not layout.shards.exists()
    command(tmp_path, "run", "study.yaml")
    assert simulated(layout) == {"new"}
    assert_same(layout, run_study(study, results=tmp_path / "fresh").layout)
