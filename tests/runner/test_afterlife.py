"""`render`, `verify`, the reason for a rerun, and requirements.txt."""

import importlib.metadata
import json
import shutil
from contextlib import closing

import pandas as pd
import pytest
from studies import ROOT, command, edit, modified, plan_study, run_study, write_study

from leaveout import Study, load_results
from leaveout.errors import InputError
from leaveout.runner.provenance import reasons_to_simulate
from leaveout.runner.render import render_study
from leaveout.runner.run import Run
from leaveout.runner.studies import Studies
from leaveout.runner.verify import verify

pytestmark = pytest.mark.slow

STUDY = """
replicates: 50
grid: {n: [5, 8]}
constants: {shift: 1}
inputs: {cohort: cohort.txt}
setup: {weight: f.py:weight}
generate: f.py:draw
truth: f.py:truth
statistics: [mean]
methods:
  welch: f.py:welch
  fit: {use: f.py:fit, gives: [a, b], only: n > 5}
  jack: jackknife
summaries: [bias]
timing: true
"""
CODE = """
import statsmodels
def weight(rng): return rng.random()
def draw(rng, n, shift, cohort): return rng.normal(shift, 1, n)
def truth(data, shift): return shift + data[0] * 0
def welch(data, weight, rng):
    if data[0] > 2: raise ValueError(statsmodels.__name__)
    return {"estimate": data.mean() * weight + rng.random(), "model": "up" if data[1] > 1 else "down"}
def fit(data): return {"a": data[0], "b": data[1]}
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "cohort.txt").write_text("1")
    run_study(write_study(folder, STUDY, CODE), until="report")
    return folder


@pytest.fixture
def study(finished, tmp_path):
    """As a referee gets it."""
    shutil.copytree(finished, tmp_path / "copy", ignore=shutil.ignore_patterns("shards", ".state"))
    return tmp_path / "copy" / "study.yaml"


def differences(study, count=20):
    before = modified(study.parent)
    verification = verify(study, study.parent / "results", count)
    assert modified(study.parent) == before
    return verification.differences


def edit_provenance(study, change):
    path = study.parent / "results/study/provenance.json"
    provenance = json.loads(path.read_text())
    change(provenance)
    path.write_text(json.dumps(provenance))


def test_render_shows_the_stored_numbers_in_new_ways_although_the_code_is_gone(study):
    folder = study.parent / "results/study"
    kept = modified(folder, "replicates.parquet") | modified(folder, "provenance.json")
    edit(study, "[bias]", "[bias, {mean: mean(estimate) / shift}]\ntables: {mine: {where: {summary: mean}}}")
    assert render_study(study, study.parent / "results")[1] == []
    assert "has changed since" not in (folder / "report.html").read_text()

    edit(study, "shift: 1", "shift: 2")
    edit(study, "[5, 8]", "[8, 9, 10]")
    (study.parent / "f.py").unlink()
    (study.parent / "cohort.txt").unlink()
    _, moved_on = render_study(study, study.parent / "results")
    assert moved_on[:2] == ["Since then, `grid` changed.", "Since then, `constants` changed."]
    assert "its code does not load here" in (folder / "report.html").read_text()
    summary, replicates = load_results(folder)
    means = replicates.groupby(["n", "method"], observed=True).estimate.mean()
    assert list(summary.query("summary == 'mean'").value) == pytest.approx(list(means))
    assert {path.stem for path in folder.glob("tables/*")} == {"mine", "values"}
    assert kept.items() <= modified(folder).items()
    assert not (folder / "shards").exists()


def test_render_names_a_function_that_has_changed_and_refuses_a_provenance_from_elsewhere(study):
    edit(study.parent / "f.py", "data[1]}", "data[2]}")
    assert render_study(study, study.parent / "results")[1] == ["Since then, fit: f.py changed."]
    edit_provenance(study, lambda provenance: provenance["study"].update(text=STUDY.replace("[5, 8]", "[8, 5]")))
    with pytest.raises(InputError, match=r"provenance\.json: this is from another run"):
        render_study(study, study.parent / "results")


@pytest.mark.parametrize("signature", [{"parameters": ["data", "gives", "only"]}, {"takes_any": True}])
def test_render_reads_a_stored_study_whose_function_took_keys_as_options(tmp_path, signature):
    text = "replicates: 5\nconstants: {population: norm, n: 3}\nmethods: {m: {use: f.py:m}}\ntruth: 0"
    study = write_study(tmp_path, text, "def m(data): return data[0]")
    summary = run_study(study, until="report").layout.summary
    expected = summary.read_bytes()
    summary.unlink()

    def as_released(provenance):
        del provenance["reserved_keys"]
        provenance["functions"]["m"] |= signature
        provenance["study"]["text"] = text.replace("f.py:m", "f.py:m, gives: 3, only: wood")

    edit_provenance(study, as_released)
    render_study(study, tmp_path / "results")
    assert summary.read_bytes() == expected


def test_verify_finds_nothing_in_honest_results(study):
    assert differences(study, 50) == []


def test_verify_notices_an_edited_summary(study):
    path = study.parent / "results/study/summary.csv"
    summary = pd.read_csv(path)
    summary.loc[1, "value"] *= 1.0001
    summary.drop(index=2).to_csv(path, index=False)
    edited, missing = differences(study)
    assert "summary.csv, n=5, statistic=mean, method=jack, summary=bias: value is stored as" in edited
    assert missing.endswith("the row is missing")


@pytest.mark.parametrize(
    ("old", "new", "where"),
    [
        ('"b": data[1]', '"b": data[1] * 1.00001', ["n=8, statistic=mean, method=b: estimate of replicate 1 "]),
        (
            '"up"',
            '"UP"',
            ["n=5, statistic=mean, method=welch: model of", "n=8, statistic=mean, method=welch: model of"],
        ),
        ("> 2: raise", "> 2 and len(data) > 5: raise", ["n=5, statistic=mean, method=welch: replicate"]),
        ("data[0] * 0", "(len(data) == 5)", ["n=5, statistic=mean, method=welch: truth", "method=jack: truth"]),
    ],
)
def test_verify_names_code_that_now_gives_other_numbers(study, old, new, where):
    edit(study.parent / "f.py", old, new)
    found = differences(study)
    assert len(found) == len(where)
    assert all(part in difference for part, difference in zip(where, found, strict=True))


@pytest.mark.parametrize("stored", ["format1", "format2"])
def test_stored_results_are_rendered_and_verified_by_the_commands(tmp_path, stored):
    folder = shutil.copytree(ROOT / "tests/stored" / stored, tmp_path / "results/study")
    for code in folder.glob("*.py"):
        shutil.move(code, tmp_path)
    write_study(tmp_path, json.loads((folder / "provenance.json").read_text())["study"]["text"])
    assert "All agree" in command(tmp_path, "verify", "study.yaml").stdout
    expected = pd.read_csv(folder / "summary.csv")
    (folder / "summary.csv").unlink()
    command(tmp_path, "render", "study.yaml")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv"), expected)
    assert (folder / "report.html").is_file()

    edit_provenance(tmp_path / "study.yaml", lambda provenance: provenance["packages"].update(numpy="1.0"))
    as_text = pd.read_csv(folder / "summary.csv", dtype=str, keep_default_na=False)
    as_text.assign(mcse=expected.mcse / 2).to_csv(folder / "summary.csv", index=False)
    printed = command(tmp_path, "verify", "study.yaml", "--replicates", 1, code=1).stdout
    assert "mcse is stored as" in printed
    assert f"numpy is {importlib.metadata.version('numpy')}, and was 1.0" in printed


@pytest.mark.parametrize(
    ("file", "old", "new", "reason"),
    [
        ("f.py", "data.mean()", "data.max()", "welch: f.py changed"),
        ("f.py", "rng.normal", "rng.laplace", "the generator: f.py changed"),
        ("cohort.txt", "1", "2", "the input cohort changed"),
        ("study.yaml", "[5, 8]", "[5, 8, 9]", "`grid` changed"),
        ("study.yaml", "50", "60", "`replicates` is 60, and was 50"),
        ("study.yaml", "jack: jackknife", "boot: bootstrap", "the method boot is new; the method jack is gone"),
    ],
)
def test_a_rerun_has_its_reason(study, file, old, new, reason):
    edit(study.parent / file, old, new)
    plan = plan_study(study)
    assert reasons_to_simulate(plan.study, plan.layout) == [f"Simulating study again: {reason}."]


def test_where_only_versions_changed_the_reason_points_to_render(study):
    def older(provenance):
        provenance["packages"] |= {"statsmodels": "0.1", "matplotlib": "0.1"}
        provenance["functions"]["welch"]["fingerprint"] = "another"

    edit_provenance(study, older)
    plan = plan_study(study)
    reason, cure = reasons_to_simulate(plan.study, plan.layout)
    assert reason == f"Simulating study again: statsmodels is {importlib.metadata.version('statsmodels')}, and was 0.1."
    assert f"leaveout render {study}" in cure


def test_a_run_gives_its_reason_only_when_it_simulates(study):
    edit(study, "[bias]", "[rmse]")
    assert "Simulating" not in command(study.parent, "run", "study.yaml").stderr
    edit(study.parent / "f.py", "data.mean()", "data.max()")
    assert command(study.parent, "run", "study.yaml").stderr.startswith("Simulating study again: welch: f.py changed.")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("50", "60", "Keeping what study has, and simulating the rest: `replicates` is 60, and was 50."),
        ("[5, 8]", "[5, 8, 9]", "Keeping what study has, and simulating the rest: `grid` changed."),
        ("[5, 8]", "[5, 9]", "Simulating study again: `grid` changed."),
    ],
)
def test_a_run_says_whether_it_keeps_all_its_replicates(study, capsys, old, new, line):
    edit(study, old, new)
    with closing(Run(Studies({"studies": [str(study)]}), study.parent / "results")) as run:
        run.claim("study")
    assert capsys.readouterr().err == f"{line}\n"


def test_requirements_pin_what_the_study_used_and_what_that_needs(finished):
    lines = (finished / "results/study/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    assert {"numpy", "scipy", "statsmodels", "patsy"} <= pins.keys()
    assert not {"leaveout", "pytest", "polars"} & pins.keys()
    assert all(importlib.metadata.version(name) == version for name, version in pins.items())


def test_a_study_from_python_is_rendered_and_verified(tmp_path, monkeypatch, capsys):
    def make(scale, **keys):
        def plain(data):
            if data[0] > 1:
                raise ValueError("too high")
            return {"estimate": scale * data.mean(), "side": "up" if data[1] > 0 else "down"}

        return Study(
            "live",
            replicates=60,
            grid={"shift": [0, 0.1]},
            common_random_numbers=["shift"],
            generate=lambda rng, shift: rng.normal(shift, 1, 5),
            truth=0,
            methods={"plain": plain, "first": lambda data: data[0]},
            **keys,
        )

    monkeypatch.chdir(tmp_path)
    make(1, summaries=["rmse"]).run()
    shutil.rmtree("results/live/shards")
    assert make(1, summaries=["rmse"]).verify()
    assert not make(2, summaries=["rmse"]).verify(replicates=3)
    assert "method=plain: estimate of replicate" in capsys.readouterr().out

    table = {"average": ["shift"]}
    summaries = ["bias", {"up": 'mean(side == "up")'}]
    results = make(2, summaries=summaries, failures="common", tables={"mean": table}).render()
    assert "plain: " in capsys.readouterr().out
    assert results.table(**table).to_markdown() == (tmp_path / "results/live/tables/mean.md").read_text()
    assert not (tmp_path / "results/live/shards").exists()
