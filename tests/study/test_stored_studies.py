"""Whole folders of results that release 0.2 wrote serve in every later one. Never write the stored files again."""

import json
import runpy
import shutil

import pandas as pd
import pyarrow.parquet as pq
import pytest
from studies import ROOT, command

import leaveout as lo
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.analysis import Analysis

STORED = ROOT / "tests" / "stored" / "release_0_2" / "studies"
NAMES = ["paired", "solved", "from_python", "batch_option"]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "studies")


def stored(name, file):
    return pd.read_csv(STORED / "results" / name / file, encoding="utf-8-sig")


def assert_same_numbers(frame, expected):
    numbers = expected.select_dtypes("number").columns.difference(["n", "n_resamples"])
    assert len(numbers) >= 2
    assert frame[numbers].to_numpy(float) == pytest.approx(expected[numbers].to_numpy(), rel=1e-9, nan_ok=True)


@pytest.mark.parametrize("name", NAMES)
def test_the_results_load(folder, name):
    summary, replicates = lo.load_results(folder / "results" / name)
    assert_same_numbers(summary, stored(name, "summary.csv"))
    first_summary = summary[summary.summary == summary.summary[0]]
    assert len(replicates) == (first_summary.n_used + first_summary.n_failed).sum()


def test_the_solutions_load(folder):
    assert_same_numbers(lo.load_results(folder / "results" / "solved").solutions, stored("solved", "solutions.csv"))


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_default_table_is_the_stored_one(folder, name):
    table = lo.load_results(folder / "results" / name).table()
    assert_same_numbers(table.to_frame(), stored(name, "tables/summary.csv"))


def test_a_table_knows_the_fallback_and_averages_as_the_stored_one(folder):
    results = lo.load_results(folder / "results" / "paired")
    table = results.table(rows=["method", "n_resamples"], columns="summary", average="n")
    assert_same_numbers(table.to_frame(), stored("paired", "tables/main.csv"))
    assert "Where fragile fails, it takes the results of student" in table.to_markdown()


def test_an_average_over_shared_replicates_rebuilds_the_paired_summary(folder):
    """Both counts of resamples give student's estimates, so each gain is 1, with no error."""
    results = lo.load_results(folder / "results" / "paired")
    where = {"method": "bootstrap", "n": 8}
    table = results.table(rows="summary", columns="method", where=where, average="n_resamples").to_frame()
    rows = table.set_index("summary").iloc[:, :2]
    bias = stored("paired", "summary.csv").query("method == 'bootstrap' and summary == 'bias'").iloc[0]
    assert list(rows.loc["gain"]) == pytest.approx([1, 0])
    assert list(rows.loc["bias"]) == pytest.approx([bias.value, bias.mcse])


@pytest.mark.parametrize(
    ("name", "summary", "method"),
    [
        ("paired", "gain", "fragile"),
        ("solved", "rejection", "z_test"),
        ("from_python", "bias", "student"),
        ("batch_option", "bias", "batch_means"),
    ],
)
def test_a_figure_draws_the_stored_values(folder, name, summary, method):
    figure = lo.load_results(folder / "results" / name).figure(x="n", y=summary, where={"method": method})
    expected = stored(name, "summary.csv").query("summary == @summary and method == @method").sort_values("n").value
    assert pytest.approx(list(expected)) in [list(line.get_ydata()) for line in figure.axes[0].lines]


@pytest.mark.parametrize("name", NAMES)
def test_render_makes_the_stored_numbers_again(folder, name):
    results = folder / "results" / name
    files = [path.relative_to(results) for path in results.rglob("*.csv") if path.name != "checks.csv"]
    for file in [*files, "report.html"]:
        (results / file).unlink()
    if name == "from_python":
        runpy.run_path(folder / "from_python.py")["study"].render(folder=folder / "results")
    else:
        command(folder, "render", f"{name}.yaml")
    for file in files:
        assert_same_numbers(pd.read_csv(results / file, encoding="utf-8-sig"), stored(name, file))
    assert (results / "report.html").is_file()
    assert (results / "replicates.parquet").read_bytes() == (
        STORED / "results" / name / "replicates.parquet"
    ).read_bytes()


@pytest.mark.parametrize("name", NAMES)
def test_an_analysis_is_written_with_the_keys_that_it_was_stored_with(name):
    record = json.loads((STORED / "results" / name / "analysis.json").read_text())
    assert Analysis.from_record(record).record() == record


def test_a_failure_is_written_with_the_keys_that_it_was_stored_with():
    folder = STORED / "results" / "paired"
    notes = json.loads(pq.read_metadata(folder / "replicates.parquet").metadata[b"leaveout"])
    (failure,) = Results.in_folder(folder).failures
    assert [failure.note()] == notes["failures"]
