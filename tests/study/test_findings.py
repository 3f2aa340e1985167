"""checks.csv finds what should be doubted, and nothing else."""

import shlex

import numpy as np
import pytest
from studies import command, run_study, write_study

import leaveout as lo
from leaveout.files import read_csv
from leaveout.reporting.stored import Results
from leaveout.study.tally import MOST_MESSAGES

CODE = """
def draw(rng, n): return rng.normal(1, 1, n)
def student(data): return {"estimate": data.mean(), "se": data.std(ddof=1) / len(data) ** 0.5, "df": len(data) - 1}
def middle(data): return {"estimate": np.median(data), "se": 1.25 / len(data) ** 0.5}
def diverging(data, at): return student(data) | ({"estimate": 1e3} if data.mean() == at else {})
def fragile(data): return student(data) if data[0] < 2 else 1 / 0
def heavy(data): return {"estimate": data[0], "ratio": 1 / (data[1] - 1)}
"""
STUDY = """
replicates: 1000
grid: {n: [10]}
generate: f.py:draw
truth: 1
summaries: [bias, empirical_se, rmse, relative_se_error, coverage, rejection, failure_rate, mse / student.mse]
methods:
  student: f.py:student
"""


def checks(folder, text):
    plan = run_study(write_study(folder, text, CODE), until="report")
    return read_csv(plan.layout.folder / "checks.csv"), plan


def test_a_clean_study_raises_no_check(tmp_path):
    rows, plan = checks(tmp_path, STUDY.replace("[10]", "[5, 15, 20]") + "  middle: f.py:middle")
    assert rows == []
    assert (plan.layout.folder / "checks.csv").read_text() == "n,method,check,replicate,message\n"
    assert "No check found" in plan.layout.report.read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_fit_that_diverges_once_is_found_and_can_be_replayed(tmp_path):
    _, plan = checks(tmp_path, STUDY)
    estimates = lo.load_results(plan.layout.folder).replicates.estimate.to_numpy()
    text = STUDY.replace("student.mse", "wild.mse") + f"  wild: {{use: f.py:diverging, at: {float(estimates[616])}}}"
    (row,), plan = checks(tmp_path, text)
    assert (row["method"], row["check"], row["replicate"]) == ("wild", "outlier", "617")
    assert row["message"].startswith("1 of 1,000 replicates sways rmse")
    assert f"and {np.sqrt(np.mean((np.delete(estimates, 616) - 1) ** 2)):.3g} without" in row["message"]

    (replay,) = [line for line in command(tmp_path, "run", "study.yaml").stdout.splitlines() if "replay" in line]
    assert "1000" in command(tmp_path, *shlex.split(replay)[1:]).stdout
    assert "--method wild --replicate 617" in plan.layout.report.read_text(encoding="utf-8")


def test_many_failures_are_found_with_the_first(tmp_path):
    (row,), plan = checks(tmp_path, STUDY.replace("n: [10]", "n: [10], check: [a]") + "  fragile: f.py:fragile")
    errors = lo.load_results(plan.layout.folder).replicates.query("method == 'fragile'").error.notna()
    assert (row["by_check"], row["check"], int(row["replicate"])) == ("a", "failures", errors.argmax() + 1)
    assert f"fails on {errors.sum()} of 1,000" in row["message"]


def test_an_mcse_is_unsteady_when_its_own_error_is_over_a_quarter(tmp_path):
    text = "replicates: 90\ngrid: {n: [2, 3, 4, 5, 6]}\ngenerate: f.py:draw\nmethods: {m: f.py:heavy}\n"
    rows, plan = checks(tmp_path, text + "summaries: {a: mean(estimate), b: mean(ratio)}")
    expected = {}
    for n, ratios in lo.load_results(plan.layout.folder).replicates.groupby("n", observed=True).ratio:
        squares = (ratios - ratios.mean()) ** 2
        error = squares.std(ddof=0) / np.sqrt(90) / squares.mean() / 2
        if error > 0.25:
            expected[str(n)] = f"The MCSE of b rests on few replicates: its own standard error is {error:.0%} of it."
    assert expected
    assert {row["n"]: row["message"] for row in rows if row["check"] == "unsteady_mcse"} == expected


def test_what_the_run_warns_of_is_in_the_report(tmp_path):
    message = "has no row for jack"
    text = STUDY.replace("bias,", "coverage(0.9),") + "  jack: jackknife\nstatistics: [mean]"
    (row,), plan = checks(tmp_path, text)
    assert (row["check"], row["replicate"]) == ("design", "")
    assert message in row["message"]
    assert message in plan.layout.report.read_text(encoding="utf-8")


def test_messages_that_differ_in_every_replicate_are_pooled_and_all_counted(tmp_path):
    code = """
    import warnings
    def draw(rng, n): return rng.normal(size=n)
    def student(data):
        warnings.warn(f"slow at {data[1]}")
        if data[0] > 0:
            raise ValueError("too high" if data[0] > 1.5 else f"stuck at {data[0]}")
        return data.mean()
    """
    text = "replicates: 1000\nconstants: {n: 2}\ngenerate: f.py:draw\nmethods: {student: f.py:student}"
    folder = run_study(write_study(tmp_path, text, code)).layout.folder
    results = Results.in_folder(folder)
    errors = lo.load_results(folder).replicates.error.dropna()
    counts = {message.message: message.count for message in results.failures}
    assert len(counts) == len(results.warnings) == MOST_MESSAGES + 1
    assert counts["ValueError: too high"] == (errors == "ValueError: too high").sum()
    assert counts[f"{errors.nunique() - MOST_MESSAGES} rarer messages"] == errors.nunique() - MOST_MESSAGES
    assert sum(counts.values()) == len(errors)
    assert sum(message.count for message in results.warnings) == 1000
