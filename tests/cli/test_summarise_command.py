"""`leaveout summarise`."""

import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cli import test_data_commands
from cli.test_data_commands import GROUPS
from scipy import stats

import leaveout as lo

figures = test_data_commands.figures

REPLICATES = "method,rep,estimate,se\na,1,0.4,0.1\na,2,0.6,0.2\nb,1,0.5,0.1\nb,2,0.7,0.1\n"
TWICE = REPLICATES.replace("b,2", "b,1")


@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        ("summarise -", GROUPS, "Pass --estimate to choose from 'g' and 'x'"),
        ("summarise - --summary bias", REPLICATES, "Pass --truth"),
        ("summarise - --summary bais", REPLICATES, r"Did you mean 'bias'\?"),
        ("summarise - --summary mean(se>=1)", REPLICATES, "NAME=FORMULA"),
        ("summarise - --summary r=mean(estimat)", REPLICATES, r"Did you mean 'estimate'\?"),
        ("summarise - --truth 0 --summary r=mean(a.truth)", REPLICATES, "Write truth, not"),
        ("summarise - --truth 0 --low se", REPLICATES, "pass --high too"),
        ("summarise -", "pvalue\n0.5\n5\n0.1\n", "line 3: .* holds 5, but a p-value lies between 0 and 1"),
        ("summarise -", REPLICATES.replace("0.2", "-0.2"), "line 3: .* cannot be negative"),
        ("summarise - --truth 0 --low b --high a", "a,b\n1,2\n0,3\n", "lines 2 and 3: .* above its high end"),
        ("summarise - --truth 0,5", REPLICATES, "a number, such as 0.5"),
        ("summarise - --summary r=mean(c.se)", REPLICATES, "no method 'c'"),
        ("summarise - --summary r=mean(a.se)", REPLICATES, "Pass --replicate"),
        ("summarise - --summary r=mean(a.se) --replicate rep --pool", TWICE, "line 5: .* cannot be paired"),
        ("summarise - --truth mu", "rep,mu,estimate\n1,0,1\n2,0,2\n1,1,3\n2,1,4\n", "Add 'mu' to --by"),
        ("summarise -", TWICE, "line 5: values of 'rep' repeat .* --pool"),
        ("summarise - --truth 0", "estimate,se,lower,upper\n1,1,0,2\n2,1,1,3\n", "--low 'lower'. .* --low none"),
        ("summarise - --truth 0", "estimate,se,dof\n1,1,4\n2,1,4\n", "--df 'dof'"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_input_exits_2_with_one_message(run, arguments, given, message):
    result = run(*arguments.split(), given=given)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert re.search(message, result.err)


def test_a_method_that_has_no_row_is_named(run):
    result = summarised(run, "method,estimate,se\nA,NA,1\nB,1,1\nB,2,1\n", "empirical_se")
    assert (result.code, "no row for 'A'" in result.err) == (0, True)


@pytest.fixture(scope="module")
def replicates():
    rng, method = np.random.default_rng(3), np.tile(["CC", "MI"], 100)
    return pd.DataFrame(
        {
            "dataset": np.arange(200) // 2,
            "method": method,
            "b": rng.normal(0.5, 0.2, 200),
            "se": rng.uniform(0.1, 0.3, 200),
        }
    )


def test_summarise_gives_the_usual_summaries_by_their_definitions(run, replicates):
    result = run("summarise", "-", "--by", "method", "--truth", 0.5, "--estimate", "b", given=replicates)
    assert list(result.rows[0]) == ["method", "summary", "value", "mcse", "n_used", "n_failed"]
    b, se, z = replicates["b"][::2], replicates["se"][::2], stats.norm.ppf(0.975)
    expected = [b.mean() - 0.5, b.std(), ((b - 0.5) ** 2).mean(), np.sqrt((se**2).mean())]
    expected += [(abs(b - 0.5) <= z * se).mean(), (abs(b) > z * se).mean()]
    assert result.floats("value")[:6] == pytest.approx(expected)
    assert result.floats("mcse")[0] == pytest.approx(stats.sem(b))


def test_summarise_takes_intervals_pvalues_and_a_truth_from_columns(run):
    given = "n,theta,l,u,p.value\n10,1,0,2,0.01\n10,2,0,1,0.2\n10,3,2,5,0.07\n10,4,0,9,0.5\n"
    flags = "--low l --high u --pvalue p.value --truth theta --by n --level 0.9 --summary coverage --summary rejection"
    result = run("summarise", "-", *flags.split(), "--summary", "w=mean(n*(u-l))", given=given)
    assert result.floats("value") == [0.75, 0.5, 37.5]


def test_a_factor_called_p_is_not_taken_for_a_p_value(run):
    assert not run("summarise", "-", "--by", "p", "--truth", 0, given="p,estimate,se\n1,1,1\n1,2,1\n").err


def test_summarise_pairs_rows_by_replicate_whatever_their_order(run, replicates):
    given = replicates.rename(columns={"method": "how"}).sample(frac=1, random_state=1).sort_values("how")
    flags = ["--estimate", "b", "--method", "how", "--replicate", "dataset", "--summary", "d=mean(estimate - MI.b)"]
    differences = replicates["b"].to_numpy()[::2] - replicates["b"].to_numpy()[1::2]
    expected = [differences.mean(), stats.sem(differences), 0, 0]
    assert run("summarise", "-", *flags, given=given).floats("value", "mcse") == pytest.approx(expected)


def test_a_missing_estimate_stops_summarise_until_it_is_called_a_failure(run):
    given = "method,estimate,se\na,1,1\na,NA,1\na,3,1\nb,2,\nb,4,\n"
    assert re.search("line 3: .* --drop-missing .* n_failed", run("summarise", "-", "--truth", 0, given=given).err)
    counted = run("summarise", "-", "--truth", 0, "--summary", "bias", "--drop-missing", given=given)
    assert counted.floats("value", "n_used", "n_failed") == [2, 2, 1, 3, 2, 0]
    lacking = run("summarise", "-", "--summary", "model_se", given=given)
    assert [row["method"] for row in lacking.rows] == ["a"]


def test_a_studys_replicates_need_no_flags(run, tmp_path):
    columns = {"n": [10] * 3 + [20] * 3, "trim": [None] * 6, "method": ["t"] * 6, "replicate": [1, 2, 3] * 2}
    columns |= {"truth": [1.0] * 6, "estimate": [2.8, None, 1, 1, 2, 3], "se": [1.0] * 6, "error": [None, "no"] * 3}
    notes = {"format": 1, "level": 0.9, "dimensions": {"n": ["10", "20"], "trim": ["0.1"], "method": ["t"]}}
    pq.write_table(pa.table(columns).replace_schema_metadata({"leaveout": json.dumps(notes)}), path := tmp_path / "r")
    coverage = [list(row.values()) for row in run("summarise", path).rows if row["summary"] == "coverage"]
    assert coverage[0] == ["10", "", "t", "coverage", "0.5", "0.5", "2", "1"]
    assert "Add 'n' to --by" in run("summarise", path, "--by", "method").err


def summarised(run, given, *summaries, flags=""):
    return run("summarise", "-", *flags.split(), *(f"--summary={text}" for text in summaries), given=given)


def test_summarise_takes_summaries_by_name_of_other_methods_and_at_other_levels(run, replicates):
    summaries = ["rejection(0.01)", "100 * coverage(0.5)", "mine=mean(b^2)", "r=mine / MI.mine", "d=bias - MI.bias"]
    flags = "--estimate b --truth 0.5 --null 0.2 --replicate dataset"
    result = summarised(run, replicates, *summaries, "MI.rejection(0.01)", flags=flags)
    b, se = (replicates[name].to_numpy().reshape(-1, 2).T for name in ("b", "se"))
    rejection = (abs(b - 0.2) > stats.norm.ppf(0.995) * se).mean(axis=1)
    coverage = (abs(b[0] - 0.5) <= stats.norm.ppf(0.75) * se[0]).mean()
    squares = (b**2).mean(axis=1)
    expected = [rejection[0], 100 * coverage, squares[0], squares[0] / squares[1], (b[0] - b[1]).mean(), rejection[1]]
    assert result.floats("value")[:6] == pytest.approx(expected)
    assert result.floats("mcse")[4] == pytest.approx(stats.sem(b[0] - b[1]))
    assert not result.err


def test_the_null_may_be_a_column_and_a_pvalue_comes_before_it(run):
    given = "h0,low,high\n0,1,2\n1.5,1,2\n3,1,2\n1,1,2\n"
    assert summarised(run, given, "rejection", flags="--null h0").floats("value") == [0.5]
    assert summarised(run, given, "rejection").floats("value") == [1]
    by_pvalue = summarised(run, "pvalue\n0.005\n0.03\n", "rejection(0.01)", flags="--null 1")
    assert by_pvalue.floats("value") == [0.5]
    assert "--null is not used" in by_pvalue.err


def test_a_methods_own_interval_has_no_other_level(run):
    given = "method,estimate,se,low,high\na,1,1,,\na,2,1,,\nb,1,1,0,2\nb,2,1,1,3\n"
    result = summarised(run, given, "coverage(0.9)", flags="--truth 0")
    assert [(row["method"], row["value"]) for row in result.rows] == [("a", "0.5")]
    assert "gives its own low and high" in result.err
    only_ends = "low,high\n-1,2\n1,3\n"
    assert "--level" in summarised(run, only_ends, "coverage(0.9)", flags="--truth 0").err
    assert summarised(run, only_ends, "coverage(0.9)", flags="--truth 0 --level 0.9").floats("value") == [0.5]


def test_the_failure_rate_counts_missing_and_infinite_estimates(run):
    given = "method,replicate,estimate\na,1,1\na,2,NA\na,3,inf\na,4,3\nb,1,1\nb,2,\nb,3,1\nb,4,1\n"
    result = summarised(run, given, "failure_rate", "d=failure_rate - b.failure_rate", "bias", flags="--truth 0")
    assert result.floats("value") == [0.5, 0.25, 2, 0.25, 0, 1]
    assert "--estimate" in summarised(run, "x\n1\n2\n", "failure_rate").err


@pytest.mark.parametrize("form", ["csv", "table"])
def test_an_infinite_end_counts_in_coverage(run, tmp_path, form):
    given = "low,high\n-1,Inf\n1,inf\n-Inf,Inf\n-2,-1\n"
    result = summarised(run, given, "coverage", "width", flags=f"--truth 0 --format {form} --plot {tmp_path}/a.png")
    assert re.search(r"coverage\W+0.50?\W+0.2\d+\W+4\W+0\s+width\W+inf\W+4\W+0", result.out, re.IGNORECASE)


def test_a_summary_compares_a_column_with_text(run):
    given = "method,replicate,model\na,1,x1 + x2\na,2,x1\na,3,\nb,1,x1\nb,2,x1\nb,3,x1\n"
    summaries = ['right=mean(model == "x1 + x2")', 'b=mean(b.model != "x1")']
    assert re.search("line 4: a value is missing in column 'model'", summarised(run, given, *summaries).err)
    counted = summarised(run, given, *summaries, flags="--drop-missing")
    assert counted.floats("value", "n_failed") == [0.5, 1, 0, 0, 0, 0, 0, 0]


def test_a_factor_keeps_its_meaning_beside_a_summary_of_its_name(run):
    given = "bias,width,estimate\n1,5,2\n1,6,4\n2,7,2\n2,9,6\n"
    assert summarised(run, given, "d=mean(estimate) - bias", flags="--by bias").floats("value") == [2, 2]
    assert summarised(run, given, "d=2 * bias", "w=mean(width)", flags="--truth 0").floats("value") == [7, 6.75]


def test_repeated_replicates_name_the_factor_that_tells_them_apart(run):
    estimates = [0.6, 1.0, 1.4, 0.96, 1.0, 1.04]
    given = {"n": [10] * 3 + [1000] * 3, "seconds": range(6), "replicate": [1, 2, 3] * 2, "method": "a"}
    given["estimate"] = estimates
    for summary in ("empirical_se", "d=mean(estimate - a.estimate)"):
        refused = summarised(run, given, summary)
        assert (refused.code, "Add 'n' to --by to keep them apart, or pass --pool" in refused.err) == (2, True)
    pooled = summarised(run, given, "empirical_se", flags="--pool")
    assert (pooled.floats("value"), pooled.err) == (pytest.approx([np.std(estimates, ddof=1)]), "")
    parted = summarised(run, given, "empirical_se", flags="--by n")
    assert (parted.floats("value"), parted.err) == (pytest.approx([0.4, 0.04]), "")
    assert "lines 5, 6 and 7: values of 'replicate' repeat" in summarised(run, given | {"n": 10}, "empirical_se").err


@pytest.mark.parametrize(
    ("summary", "origin"), [("failure_rate", 0), ("rejection(0.01)", 0.01), ("coverage(0.9)", 0.9)]
)
def test_a_lollipop_starts_at_the_nominal_rate(run, figures, replicates, summary, origin):
    summarised(run, replicates, summary, flags="--estimate b --truth 0.5 --plot a.png")
    assert figures[0].axes[0].lines[-1].get_xdata() == pytest.approx([origin, origin])


def test_a_column_with_the_very_name_comes_before_the_formula(run):
    given = {"estimate": [1, 2, 4], "v": [4, 4, 4], "sqrt(v)": [5, 5, 5]}
    assert run("summarise", "-", "--se", "sqrt(v)", "--summary", "model_se", given=given).floats("value") == [5]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sqrt(w)", "no column 'w'"),
        ("sqrt(v", "as a formula"),
        ("sd(v)", "cannot use sd"),
        ("sqrt(v - 2)", "line 2: --se 'sqrt(v - 2)' is undefined"),
        ("std err", "no column 'std err'"),
    ],
)
def test_a_fault_in_a_flags_formula_is_named(run, formula, message):
    result = run("summarise", "-", "--se", formula, given={"estimate": [1, 2, 4], "v": [1, 4, 9]})
    assert (result.code, message in result.err) == (2, True), result.err


def test_the_method_is_a_group_whatever_by_says(run):
    result = summarised(run, "n,method,estimate\n5,a,1\n5,a,2\n5,b,-1\n5,b,-2\n", "bias", flags="--by n --truth 0")
    assert [(row["n"], row["method"], row["value"]) for row in result.rows] == [("5", "a", "1.5"), ("5", "b", "-1.5")]


@pytest.mark.parametrize(
    ("header", "flags", "coverage"),
    [
        ("estimate,std.error,conf.low,conf.high", "", 1),
        ("estimate,std.error,conf.low,conf.high", "--low none", 0.5),
        ("estimate,se,ci_low,ci_high", "--low ci_low --high ci_high", 1),
        ("estimate,se,ci_low,ci_high", "--low none", 0.5),
        ("estimate,se,dof,other", "--df other", 1),
    ],
)
def test_flags_settle_which_columns_give_the_interval(run, header, flags, coverage):
    given = f"{header}\n1,1,-1,2\n2.2,1,-2,4\n"
    assert summarised(run, given, "coverage", flags=f"--truth 0 {flags}").floats("value") == [coverage]


def test_an_undefined_summary_names_its_line(run):
    result = summarised(run, "V,R\n1,2\n0,0\n0,3\n", "fdr=mean(V / R)")
    assert re.search("0/0 on 1 of 3 replicates.* line 3", result.err)


def test_outliers_are_named_with_their_line(run):
    estimates = np.random.default_rng(1).normal(size=2000)
    estimates[10:17] = 10_000 + np.arange(7)
    result = summarised(run, {"estimate": estimates}, "bias", flags="--truth 0")
    assert re.search("7 of 2,000 replicates sway bias.* line 18", result.err)


def test_a_row_without_a_replicate_cannot_be_paired_but_can_be_dropped(run):
    given = "method,replicate,estimate\na,1,1\na,,9\na,2,3\nb,1,0\nb,2,0\n"
    assert "line 3: a value is missing" in summarised(run, given, "d=mean(estimate - b.estimate)").err
    assert summarised(run, given, "d=mean(estimate - b.estimate)", flags="--drop-missing").floats("value") == [2, 0]


def test_the_plot_shows_the_numbers_that_are_printed(run, figures, replicates):
    result = summarised(run, replicates, "coverage", flags="--truth 0.5 --estimate b --plot a.png")
    assert [list(line.get_xdata()) for line in figures[0].axes[0].lines[-2:]] == [result.floats("value"), [0.95, 0.95]]


def test_long_ids_are_compared_only_as_text(run):
    frame = pd.DataFrame({"id": 2**60 + np.arange(6) % 2, "estimate": [1.0, 20, 2, 30, 6, 70]})
    as_number, as_text = (f"mean(estimate, where=id == {label})" for label in (2**60, f'"{2**60}"'))
    assert "too many digits" in run("summarise", "-", "--summary", f"own={as_number}", given=frame).err
    assert run("summarise", "-", "--summary", f"own={as_text}", given=frame).floats("value") == pytest.approx([3])
    with pytest.raises(ValueError, match="too many digits"):
        lo.summarise(frame, {"own": as_number})
    assert lo.summarise(frame.astype({"id": str}), {"own": as_text})["value"].tolist() == pytest.approx([3])
