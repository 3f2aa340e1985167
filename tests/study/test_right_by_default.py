"""A study's summaries follow the same rules as any table's, and its replicates give its summaries again."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import command, edit, results_of, run_study, write_study

import leaveout as lo
from leaveout.files import read_csv

CODE = """
def draw(rng, n): return rng.normal(1, 1, n)
def wald(data): return {"estimate": data.mean(), "se": data.std(ddof=1) / len(data) ** 0.5}
def fragile(data, cut): return wald(data[1:]) if data[0] < cut else 1 / 0
def test(data): return {"pvalue": 0.03 if data[1] < 2 else np.nan, "f": np.nan}
def ends(data, low, high): return wald(data) | {low: data.min(), high: data.max()}
def percent(data): return {"pvalue": 5.0}
def shifted(data): return {"estimate": data[0] + 0.1 * data[1]}
def first(data): return data[0]
def discoveries(data): return {"V": float(data[0] > 2), "R": float((data > 2).sum())}
def diverging(data): return {"estimate": 1e4 if data[0] > 3.5 else data.mean()}
def t(data): return {"t": data[0]}
def null(data): return {"t": data[1] - 2}
"""
START = "replicates: 200\ngrid: {n: [4]}\ngenerate: f.py:draw\ntruth: 1\n"
RULES = {
    "a null value": "null_value: 1\nmethods: {wald: f.py:wald}",
    "a null value for each scenario": "null_value: n / 4\nlevel: 0.9\nmethods: {wald: f.py:wald}",
    "a fallback": "methods: {wald: f.py:wald, m: {use: f.py:fragile, vary: {cut: [1, 1.5]}, fallback: wald}}",
    "common failures": "failures: common\n"
    "methods: {wald: f.py:wald, test: f.py:test, m: {use: f.py:fragile, cut: 2, only: n > 4}}",
    "a target": "methods: {wald: f.py:wald, m: {use: f.py:fragile, cut: 2}}",
}
SUMMARIES = ["bias", "coverage", "rejection", "failure_rate", "mse / wald.mse", "bias * scale"]


def numbers(frame):
    return frame[["value", "mcse", "n_used", "n_failed"]].to_numpy(float)


def run_with(folder, rules):
    count = "{min: 100, max: 900, mcse: {bias: 0.03}}" if rules == "a target" else 60
    text = f"replicates: {count}\ngrid: {{n: [4, 8]}}\nconstants: {{scale: 3}}\ngenerate: f.py:draw\ntruth: 1\n"
    study = write_study(folder, f"{text}{RULES[rules]}\nsummaries: {SUMMARIES}", CODE)
    return run_study(study, until="report").layout


@pytest.mark.parametrize("rules", RULES)
def test_a_studys_replicates_give_the_numbers_of_its_summary(tmp_path, rules):
    layout = run_with(tmp_path, rules)
    summary, replicates = lo.load_results(layout.folder)
    for names in (SUMMARIES, ["rejection"]):
        expected = summary[summary.summary.isin(names)]
        assert numbers(lo.summarise(replicates, names)) == pytest.approx(numbers(expected), nan_ok=True)
    part = lo.summarise(replicates[replicates.n == 8], SUMMARIES)
    assert numbers(part) == pytest.approx(numbers(summary[summary.n == 8]), nan_ok=True)

    flags = [f"--summary={name}" for name in SUMMARIES[:-1]] + ["--summary=scaled=bias * scale"]
    printed = command(tmp_path, "summarise", layout.replicates, *flags, "--format", "csv").stdout
    assert numbers(pd.read_csv(io.StringIO(printed))) == pytest.approx(numbers(summary), nan_ok=True)


def test_a_varied_option_that_by_lacks_is_named(tmp_path):
    replicates = lo.load_results(run_with(tmp_path, "a fallback").folder).replicates
    with pytest.raises(ValueError, match="Add 'cut' to by="):
        lo.summarise(replicates, "bias", by="n")


def test_a_column_that_is_filled_in_afterwards_is_read(tmp_path):
    replicates = results_of(tmp_path, START + "methods: {wald: f.py:wald, test: f.py:test}", CODE).replicates
    assert list(lo.summarise(replicates.assign(pvalue=0.5), "rejection").value) == [0, 0]


def test_replicates_that_have_lost_their_null_value_are_refused(tmp_path):
    layout = run_with(tmp_path, "a null value for each scenario")
    replicates = lo.load_results(layout.folder).replicates.query("n == 4")[["estimate", "se"]]
    with pytest.raises(ValueError, match="pass null_value="):
        lo.summarise(replicates, "rejection")
    expected = np.mean(abs(replicates.estimate - 1) > stats.norm.ppf(0.95) * replicates.se)
    assert lo.summarise(replicates, "rejection", null_value=1).value.item() == expected


def test_a_copy_of_the_replicates_keeps_the_latest_null_value(tmp_path):
    study = write_study(tmp_path, START + "methods: {m: f.py:wald}\nsummaries: [rejection]\nnull_value: 0", CODE)
    command(tmp_path, "run", study)
    edit(study, "null_value: 0", "null_value: 1")
    command(tmp_path, "run", study)
    shutil.copy(tmp_path / "results/study/replicates.parquet", tmp_path)
    printed = command(tmp_path, "summarise", "replicates.parquet", "--summary", "rejection", "--format", "csv").stdout
    expected = lo.load_results(tmp_path / "results/study").summary.value.tolist()
    assert pd.read_csv(io.StringIO(printed)).value.tolist() == pytest.approx(expected)


def test_a_studys_own_intervals_have_no_other_level(tmp_path):
    replicates = results_of(tmp_path, START + "methods: {m: {use: f.py:ends, low: low, high: high}}", CODE).replicates
    with pytest.raises(ValueError, match=r"intervals have the level 0\.95"):
        lo.summarise(replicates, "coverage", level=0.9)


def test_a_method_in_python_may_use_the_names_of_r(tmp_path):
    text = START + "methods: {m: {use: f.py:ends, low: conf.low, high: conf.high}}\nsummaries: [coverage]"
    summary, rows = results_of(tmp_path, text, CODE)
    assert summary.value.item() == np.mean((rows["conf.low"] <= 1) & (rows["conf.high"] >= 1))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("{use: f.py:ends, low: ci_low, high: ci_high}", "'ci_low' may be meant as 'low'"),
        ("{use: f.py:ends, low: high, high: low}", "n=4, method=m, replicate 1: 'low' holds .* cannot be above"),
        ("f.py:percent", "replicate 1: 'pvalue' holds 5"),
    ],
)
def test_results_that_would_give_wrong_summaries_are_refused(tmp_path, method, message):
    with pytest.raises(ValueError, match=f"line 5: .*{message}"):
        results_of(tmp_path, START + f"methods: {{m: {method}}}", CODE)


def test_a_truth_that_differs_between_replicates_is_taken_off(tmp_path):
    text = START.replace("truth: 1", "truth: f.py:first") + "methods: {m: f.py:shifted}\nsummaries: [empirical_se]"
    summary, rows = results_of(tmp_path, text, CODE)
    assert summary.value.item() == pytest.approx((rows.estimate - rows.truth).std())


def findings(folder, text):
    layout = run_study(write_study(folder, text, CODE), until="report").layout
    return read_csv(layout.folder / "checks.csv"), lo.load_results(layout.folder).replicates


def test_an_undefined_summary_is_a_finding(tmp_path):
    (row,), replicates = findings(tmp_path, START + "methods: {m: f.py:discoveries}\nsummaries: {fdr: mean(V / R)}")
    has_none = replicates.R == 0
    assert (row["check"], int(row["replicate"])) == ("undefined", has_none.argmax() + 1)
    assert f"0/0 on {has_none.sum()} of 200 replicates" in row["message"]


def test_more_than_five_outliers_are_a_finding(tmp_path):
    text = START.replace("200", "2000") + "methods: {m: f.py:diverging}\nsummaries: [bias]"
    (row,), replicates = findings(tmp_path, text)
    count = (replicates.estimate == 1e4).sum()
    assert count > 5
    assert row["check"] == "outlier"
    assert row["message"].startswith(f"{count} of 2,000 replicates sway bias")


def test_the_audit_takes_no_binomial_error_for_events_that_share_a_quantile(tmp_path):
    formula = "mean(t > quantile(null.t, 0.95))"
    (tmp_path / "paper.csv").write_text("method,summary,published,replicates\nm,power,0.900,200\n")
    text = START + f"methods: {{m: f.py:t, 'null': f.py:null}}\nsummaries: {{power: '{formula}'}}\npublished: paper.csv"
    (row,) = read_csv(run_study(write_study(tmp_path, text, CODE)).layout.folder / "audit.csv")
    gap = 0.8995 - float(row["value"])
    assert float(row["z"]) == pytest.approx(-gap / (float(row["mcse"]) * 2**0.5))
