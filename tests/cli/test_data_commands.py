import contextlib
import io
import json
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import leaveout as lo
from leaveout.cli import output, plots, resample
from leaveout.errors import InputError
from leaveout.reporting.figures import style
from leaveout.resampling import groups

DATA = Path(__file__).parents[2] / "config" / "data"
GRASS, CITIES = DATA / "centipede_grass.csv", DATA / "cities.csv"

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def column(values):
    return "x\n" + "\n".join(map(str, values)) + "\n"


SERIES = np.random.default_rng(1).normal(size=60)


def test_compare_gives_the_published_test(run):
    result = run("compare", GRASS, "cv", "--by", "planting", "--pooled")
    assert list(result.rows[0]) == ["statistic", "f", "df1", "df2", "pvalue"]
    assert result.floats("f", "df1", "df2", "pvalue") == pytest.approx([2.2009121, 2, 20, 0.1367971], abs=5e-8)
    corrected = run("compare", GRASS, "cv", "log_var(biomass)", "--by", "Planting", "--pooled", "--center", "corrected")
    assert corrected.floats("f", "pvalue") == pytest.approx([1.6437058, 0.2183171, 0.5652946, 0.5770107], abs=5e-8)
    assert (
        "Equality of cv: F(2, 20) = 2.20, p = 0.137"
        in run("compare", GRASS, "cv", "--by", "planting", "--pooled", "--format", "table").out
    )


def test_compare_of_means_over_crossed_groups_is_anova(run):
    frame = pd.DataFrame({"a": np.arange(60) % 2, "b": np.arange(60) % 3, "x": SERIES})
    anova = stats.f_oneway(*(group for _, group in frame.groupby(["a", "b"])["x"]))
    assert run("compare", "-", "mean", "--by", "a", "--by", "b", "--pooled", given=frame).floats(
        "f", "pvalue"
    ) == pytest.approx(anova)


@pytest.mark.parametrize(("dist", "reference"), [("t", stats.t(59)), ("normal", stats.norm())])
def test_the_jackknife_of_a_mean_is_the_textbook_interval(run, dist, reference):
    result = run("jackknife", "-", "mean", "--interval", dist, "--level", 0.9, given=column(SERIES))
    assert result.out.startswith("statistic,n,estimate,bias,corrected,se,se_of_se,low,high\nmean,60,")
    assert result.floats("low", "high") == pytest.approx(
        SERIES.mean() + stats.sem(SERIES) * np.array(reference.interval(0.9))
    )
    assert result.err == ""


@pytest.mark.parametrize(
    ("given", "arguments", "se"),
    [
        (column([1, 2, 3, 10]), ["sd"], 2.7773109983),
        (column([52, 104, 146, 10, 50, 31, 40, 27, 46]), ["median", "--delete", 4], 7.1639074739),
        (column([1, 2, 3, 4, 10, 7]), ["mean", "--blocks", 2, "--no-circular"], 1.9026297590),
        ("c,x\n1,1\n1,2\n1,3\n1.0,4\n1.0,10\n", ["mean", "--cluster", "c"], 2.5),
        (column(SERIES), ["sd", "--threshold", 2], lo.jackknife(SERIES, "sd", scheme=lo.Threshold(2)).se),
    ],
    ids=["rows", "delete", "blocks", "cluster", "threshold"],
)
def test_each_scheme_of_the_jackknife(run, given, arguments, se):
    assert run("jackknife", "-", *arguments, given=given).floats("se") == pytest.approx([se], abs=1e-10)


@pytest.mark.parametrize(
    ("flags", "scheme", "method"),
    [
        *(([], None, method) for method in ["bca", "percentile", "basic", "normal", "studentized"]),
        (["--blocks", 5], lo.MovingBlocks(5), "bca"),
        (["--threshold", 2], lo.Threshold(2), "studentized"),
        (["--cluster", "c"], lo.Clusters(np.arange(60) % 7), "studentized"),
    ],
)
def test_the_bootstrap_is_the_librarys_to_the_bit(run, flags, scheme, method):
    given = {"c": np.arange(60) % 7, "x": SERIES}
    result = run("bootstrap", "-", "sd(x)", "--seed", 3, "--resamples", 99, "--interval", method, *flags, given=given)
    library = lo.bootstrap(SERIES, "sd", n_resamples=99, rng=3, scheme=scheme)
    expected = [library.bias, library.se, np.nan if scheme else library.se_of_se, *library.interval(method=method)]
    np.testing.assert_array_equal(result.floats("bias", "se", "se_of_se", "low", "high"), expected)


@pytest.mark.parametrize("arguments", [["bootstrap", "--resamples", 50], ["jackknife", "--delete", 9, "--subsets", 50]])
def test_the_seed_that_is_reported_gives_the_same_numbers(run, arguments):
    first, second = (run(*arguments, "-", "median", given=column(SERIES)) for _ in range(2))
    again = run(*arguments, "-", "median", "--seed", re.search(r"--seed (\d+)", first.err)[1], given=column(SERIES))
    assert again.out == first.out != second.out
    assert "seed" not in again.err


def test_several_formulas_and_groups_come_in_the_files_order(run):
    frame = pd.DataFrame({"n": ["20", "007", "NA"] * 20, "b": ["1.0"] * 30 + ["1"] * 30, "x": SERIES})
    rows = run("jackknife", "-", "mean(x)", "sd(X)", "--by", "n", "--by", "b", given=frame).rows
    grouped = frame.groupby(["n", "b"], sort=False)["x"]
    assert [(row["by_n"], row["b"]) for row in rows[::2]] == [key for key, _ in grouped]
    assert [float(row["estimate"]) for row in rows] == pytest.approx(grouped.agg(["mean", "std"]).to_numpy().ravel())


@pytest.mark.parametrize("command", ["jackknife", "bootstrap", "compare"])
def test_a_long_id_that_the_file_lacks_does_not_match_its_neighbour(run, command):
    data = {"id": 2**60 + 4096 * (np.arange(60) % 2), "g": np.arange(60) // 30, "x": SERIES}
    refused = run(command, "-", f"mean(x, where=id == {2**60 + 1})", "--by", "g", given=data)
    assert "too many digits to be compared" in refused.err
    assert run(command, "-", f"mean(x, where=id == {2**60})", "--by", "g", given=data).code == 0


def test_an_se_that_is_0_but_for_rounding_is_printed_as_0(run):
    data = {"g": list("aabbb"), "x": [0.1, 0.5, 0.05, 0.15, 0.7]}
    assert 0 < run("jackknife", "-", "mean(x)", "--cluster", "g", given=data).floats("se")[0] < 1e-15
    table = run("jackknife", "-", "mean(x)", "--cluster", "g", "--format", "table", given=data).out
    assert table.splitlines()[-1].split() == ["mean(x)", "5", "0.3", "0", "0.3", "0"]


def test_ids_too_long_for_floats_are_compared_only_as_labels(run):
    data = {"id": 2**60 + np.arange(60) % 2, "x": SERIES}
    for arguments in ([f"mean(x, where=id == {2**60})"], ["mean(x)", "--weights", f"1 + (id != {2**60})"]):
        assert f'as in id == "{2**60}"' in run("jackknife", "-", *arguments, given=data).err
    as_label = run("jackknife", "-", f'mean(x, where=id == "{2**60}")', given=data)
    assert as_label.floats("estimate") == pytest.approx([SERIES[::2].mean()])


def test_a_name_alone_skips_labels_and_row_names(run):
    result = run("jackknife", "-", "mean", "--by", "g", given=",g,who,x\n" + "1,5,a,1\n2,5,b,3\n3,5,c,8\n")
    assert result.floats("estimate") == [4]


def test_a_name_alone_is_refused_where_it_could_mean_either_of_two_columns(run):
    result = run("jackknife", CITIES, "mean")
    assert (result.code, "as in mean(u)" in result.err) == (2, True)


def test_a_slow_se_of_se_is_empty_unless_asked_for(run, monkeypatch):
    monkeypatch.setattr(resample, "_CHEAP_STEPS", 500**2)
    values = np.random.default_rng(2).normal(size=501)
    formula = "trimmed_mean(x, 0.1)"
    bootstrap = "bootstrap", "-", formula, "--resamples", 80, "--seed", 1
    unasked = run(*bootstrap, given=column(values))
    assert (unasked.rows[0]["se_of_se"], "--se-of-se" in unasked.err) == ("", True)
    asked = run(*bootstrap, "--se-of-se", given=column(values))
    assert asked.floats("se_of_se") == pytest.approx([lo.bootstrap(values, formula, n_resamples=80, rng=1).se_of_se])
    assert run(*bootstrap, given=column(values[1:])).rows[0]["se_of_se"]
    assert run("jackknife", CITIES, "mean(x)", "--no-se-of-se").rows[0]["se_of_se"] == ""


def test_the_table_is_rounded_to_the_se_and_json_has_every_digit(run):
    table = run("jackknife", "-", "sd", "--format", "table", given=column([1, 2, 3, 10])).out.splitlines()
    assert table[0] == "Jackknife, 95% t interval"
    assert table[-1].split() == ["sd", "4", "4.1", "-1.0", "5.1", "2.8", "2.1", "-3.8", "13.9"]
    (record,) = json.loads(run("jackknife", "-", "sd", "--format", "json", given=column([1, 2, 4])).out)
    assert (record["estimate"], record["n"], record["se_of_se"]) == (lo.jackknife([1, 2, 4], "sd").estimate, 3, None)


def test_an_infinite_end_is_valid_json(run):
    flags = ["--interval", "studentized", "--seed", 1, "--resamples", 200, "--format", "json"]
    (record,) = json.loads(run("bootstrap", "-", "mean", *flags, given=column([0, 0, 0, 1])).out, parse_constant=int)
    assert record["high"] == "Infinity"


def test_labels_stay_text_and_negative_numbers_stay_numbers(run):
    given = {"g": np.repeat(["=1+1", "[red]x", "-3", "\x1b[2Ja\u202e"], 15), "x": SERIES - 9}
    rows = run("jackknife", "-", "mean", "--by", "g", given=given).rows
    assert [row["g"] for row in rows] == ["'=1+1", "[red]x", "-3", "\x1b[2Ja\u202e"]
    assert all(row["estimate"].startswith("-") for row in rows)
    shown = run("jackknife", "-", "median", "--by", "g", "--format", "table", given=given)
    assert [line.split()[0] for line in shown.out.splitlines()[4:]] == ["=1+1", "[red]x", "-3", r"\x1b[2Ja\u202e"]
    assert "\x1b" not in shown.err + run("jackknife", "-", "mean(\x1b)", given=given).err


def test_missing_values_stop_the_command_or_are_counted_for_each_formula(run):
    given = "g,x,y,unused\na,1,1,\na,NA,2,\n\na,3,3,\n,4,4,\na,5,6,\na,7,9,\n"
    stopped = run("jackknife", "-", "mean(x)", "--by", "g", given=given)
    assert re.search(r"lines 3 and 6: a value is missing in column 'g' or 'x'.* --drop-missing", stopped.err)
    dropped = run("jackknife", "-", "mean(x)", "mean(y)", "--by", "g", "--drop-missing", given=given)
    assert dropped.floats("n", "estimate") == [4, 4, 5, 4.2]
    assert "Left out 2 of 6 rows" in dropped.err


@pytest.mark.parametrize(
    ("arguments", "given", "words"),
    [
        ("jackknife - median --delete 1", column(SERIES), "Use --delete 22, or leaveout bootstrap"),
        ("jackknife - median --delete 3 --subsets 20", column(SERIES), "Raise --subsets to 1900, or raise --delete"),
        ("jackknife - sd", column([1, 2, 4]), "se_of_se is left empty: se_of_se needs at least 4 rows"),
        ("jackknife - mean", column([7] * 5), "the se is 0"),
        ("jackknife - mean --by g", "g,x\n" + "a,1\na,2\nA,3\nA,5\n" * 2, "labels 'a' and 'A'"),
        ("jackknife - mean --by g --drop-missing", "g,x\na,1\na,2\na,4\nb,\n", "No row is left of 1 group: 'b'"),
        ("bootstrap - mean --seed 1 --resamples 20", column(SERIES), "Raise --resamples, or use leaveout jackknife"),
        ("bootstrap - mean --seed 1 --resamples 20 --interval bca", column(SERIES), "Raise --resamples to"),
        ("bootstrap - median --seed 1 --interval bca", column([1, 2, 3, 3, 3, 4, 9]), "the acceleration is 0"),
        ("compare - median --by g", "g,x\n" + "a,1\na,2\nb,3\nb,5\n" * 2, "Too few rows lie beyond"),
        ("jackknife - sd --by g", "g,x\na,1\na,2\na,4\na,8\nc,1\n", "sd in 'c': There is no se"),
        ("jackknife - sum --delete 1", column(SERIES), "grows with the number of rows"),
    ],
    ids=lambda value: value[:40],
)
def test_warnings_name_flags(run, arguments, given, words):
    result = run(*arguments.split(), given=given)
    assert result.code == 0
    assert words in result.err


GROUPS = "Title\n\ng,x\na,1\nb,5\na,2\nb,0\na,4\nb,7\n"


@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        ("jackknife - mean(xx)", GROUPS, r"no column 'xx'. Did you mean 'x'\?"),
        ("jackknife - maen", GROUPS, r"Did you mean 'mean'\?"),
        ("jackknife - mean(x", GROUPS, "Check its brackets"),
        ("jackknife - x+1", GROUPS, "Reduce it"),
        ("jackknife - 1", GROUPS, "uses no column"),
        ("jackknife - correlation", GROUPS, "needs 2 columns"),
        ("jackknife - mean(g)", GROUPS, "lines 4, 5, .* holds 'a'"),
        ("jackknife - mean(log(x)) --by g", GROUPS, "in 'b': the statistic is not finite in line 7"),
        ("jackknife - log_var --drop-missing", column(["NA", 1, 1, 1, 5]), "not finite without line 6"),
        ("jackknife - mean", column([1, "inf", 3]), "infinite value in line 3"),
        ("jackknife - mean", "g,x\na,1\nb,2\nc,4\nTotal,7\n", "line 5: this is a row of totals"),
        ("jackknife - sd --by g", "g,x\nc,1\nd,2\n", "sd in 'c': .* at least 3 rows .* label in line 2"),
        ("jackknife - mean --delete 9", GROUPS, "--delete 9 needs more than 9 rows"),
        ("jackknife - mean --threshold 9", GROUPS, "Lower --threshold, or use --blocks"),
        ("jackknife - mean --cluster g --by g", GROUPS, "--cluster must name at least two"),
        ("jackknife - mean --blocks 2 --cluster g", GROUPS, "--blocks cannot be used with --cluster"),
        ("jackknife - mean --blocks 2 --se-of-se", GROUPS, "not defined with --blocks"),
        ("jackknife - mean --level 95", GROUPS, "as 0.95 does"),
        ("jackknife - mean --plot a.bmp", GROUPS, ".png, .pdf or .svg"),
        ("jackknife - mean --header 99", GROUPS, "line 99: there are no names"),
        ("jackknife - mean(x) --drop-missing", "g,x\na,\nb,\n", "every row lacks a value"),
        ("bootstrap - mean --blocks 9", GROUPS, "--blocks 9 needs more than 9 rows"),
        ("bootstrap - sd --resamples 9 --seed 1 --se-of-se", column([1, 2, 4]), "se_of_se needs at least 4 rows"),
        ("compare - mean", GROUPS, "Pass --by"),
        ("compare - mean --by g", "g,x\na,1\na,2\n", "the only group is 'a'"),
        ("compare - mean --by g", "g,x\na,1\na,1\nb,2\nb,2\n", "se is 0 in every group"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_input_exits_2_with_one_message(run, arguments, given, message):
    result = run(*arguments.split(), given=given)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert re.search(message, result.err)


@pytest.fixture
def figures(monkeypatch):
    """The figures that are drawn, unsaved."""
    drawn = []
    for module in (plots, style):
        monkeypatch.setattr(module, "save", lambda figure, path: drawn.append(figure))
    return drawn


def test_the_influence_plot_has_each_rows_change_at_its_line(run, figures):
    run("jackknife", "-", "mean", "--plot", "a.png", given="x\n1\n2\n\n3\n10\n")
    (axes,) = figures[0].axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[2, 1], [3, 2 / 3], [5, 1 / 3], [6, -2]])
    run("jackknife", "-", "mean", "--cluster", "g", "--plot", "a.png", given=GROUPS + "$c$,90\n")
    assert figures[1].axes[0].texts[0].get_text() == r"\$c\$"  # Matplotlib draws that as $c$


def test_the_influence_plot_of_many_rows_keeps_the_outlier(run, figures):
    values = np.arange(9000) % 7
    values[4321] = 99
    run("jackknife", "-", "mean", "--plot", "a.png", given=column(values))
    assert len(figures[0].axes[0].lines[0].get_xdata()) <= 2000
    assert figures[0].axes[0].texts[0].get_text() == "4323"


def test_the_other_plots_show_the_numbers_that_are_printed(run, figures):
    result = run("bootstrap", "-", "mean", "--resamples", 500, "--plot", "a.png", given=column(SERIES))
    assert [line.get_xdata()[0] for line in figures[0].axes[0].lines] == result.floats("estimate", "low", "high")
    assert sum(bar.get_height() for bar in figures[0].axes[0].patches) == 500
    run("compare", "-", "mean", "--by", "g", "--plot", "a.png", given=GROUPS)
    assert figures[1].axes[0].lines[0].get_xdata() == pytest.approx([7 / 3, 4])


def test_a_plot_is_written_or_its_fault_is_named(run, tmp_path):
    run("bootstrap", "-", "mean", "--resamples", 9, "--plot", tmp_path / "a.png", given=column([7] * 4))
    assert imread(tmp_path / "a.png").std() > 0
    huge = ["--summary", "m=max(x)", "--by", "g", "--plot", tmp_path / "b.png"]
    assert "cannot be drawn" in run("summarise", "-", *huge, given="g,x\na,1e308\nb,-1e308\n").err
    assert "cannot be written" in run("jackknife", CITIES, "mean(x)", "--plot", tmp_path / "a.png" / "b.svg").err


@pytest.mark.parametrize("is_terminal", [False, True])
def test_long_work_shows_progress(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(output, "DELAY", 0)
    with contextlib.redirect_stderr(screen), output.working() as notes:
        notes.begin("Bootstrap of [red]x\x1b", 200)
        notes.progress.advance(50)
    assert "Bootstrap of [red]x\\x1b: 50 of 200" in screen.getvalue()


def test_the_real_command_is_light_and_writes_utf8_in_any_locale():
    code = "import atexit, sys; from leaveout.cli import main; assert 'pyarrow' not in sys.modules; "
    code += "atexit.register(lambda: print({'matplotlib'} & {*sys.modules})); main()"
    command = [sys.executable, "-c", code, "jackknife", "-", "mean", "--by", "g", "--format", "csv"]
    given = "g,x\né,1\né,2\né,6\n".encode()
    lines = subprocess.check_output(command, input=given, env={"PYTHONIOENCODING": "ascii"}).decode().splitlines()
    assert (lines[1][:12], lines[2]) == ("é,mean,3,3.0", "set()")


# Models and surveys


def survey_frame():
    rng = np.random.default_rng(4)
    row = np.arange(48)
    labels = {"h": row // 16, "psu": row % 4, "arm": np.where(row % 8 < 4, "A", "B"), "size": 9}
    return pd.DataFrame(labels | {"w": rng.gamma(3, size=48), "x": rng.normal(size=48), "y": rng.normal(size=48)})


def test_a_model_has_a_row_for_each_coefficient(run, tmp_path):
    data = survey_frame()
    flags = ["--cluster", "h", "--cluster", "psu", "--nested", "--null", 1, "--plot", tmp_path / "a.png"]
    printed = run("jackknife", "-", "ols(y ~ x + arm)", *flags, given=data)
    result = lo.jackknife(data, "ols(y ~ x + arm)", scheme=lo.Clusters(data.h * 4 + data.psu))
    assert [row["statistic"] for row in printed.rows] == ["Intercept", "x", "arm[T.B]"]
    assert printed.floats("low", "pvalue") == pytest.approx(np.ravel([result.interval()[0], result.pvalue(1)], "F"))


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
def test_each_group_of_a_survey_is_a_domain(run, command):
    data = survey_frame()
    data.loc[(data.h == 0) & (data.psu == 0), "arm"] = "A"
    flags = ["--weights", "w", "--strata", "h", "--cluster", "psu", "--fpc", "size", "--by", "arm", "--seed", 1]
    printed = run(command, "-", "sum(y)", "count()", *flags, given=data)
    formulas = [f"{start}where=arm == '{arm}')" for arm in "AB" for start in ("sum(y, ", "count(")]
    result = getattr(lo, command)(data, formulas, weights="w", scheme=lo.Strata("h", "psu", "size"), rng=1)
    assert printed.floats("se") == pytest.approx(result.se)
    assert printed.floats("n") == [26, 26, 22, 22]


def test_replicate_weights_are_found_by_a_pattern(run):
    data = survey_frame()
    data = data.assign(**{f"w{k}": data.w * (data.psu != k) * 4 / 3 for k in range(4)})
    printed = run(
        "jackknife", "-", "sum(y)", "--weights", "w", "--replicate-weights", "w*", "--scale", "3/4", given=data
    )
    assert printed.floats("se") == pytest.approx(
        [lo.jackknife(data, "sum(y)", weights="w", scheme=lo.Clusters("psu")).se]
    )


@pytest.mark.parametrize("flags", [[], ["--welch"], ["--pooled"]])
def test_two_groups_show_their_difference(run, flags):
    data = survey_frame()[3:]
    printed = run("compare", "-", "mean(y)", "--by", "arm", "--format", "table", *flags, given=data)
    peer = stats.ttest_ind(data.y[data.arm == "B"], data.y[data.arm == "A"], equal_var="--pooled" in flags)
    assert "interval {:.2f} to {:.2f}".format(*peer.confidence_interval()) in printed.out
    assert "Note: --format was given more than once" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mean(y)", "--weights", "x"], "weight is negative in lines"),
        (["mean(y)", "--weights", "w", "--delete", 2], "--delete cannot be used with --weights"),
        (["mean(y)", "--strata", "h", "--fpc", "size"], "--fpc is 9 in the stratum '0'"),
        (["mean(y)", "--weights", "w", "--replicate-weights", "w*"], "needs --scale"),
        (["mean(y, where=arm == 'b')"], "Did you mean 'B'"),
        (["logit(psu ~ x)"], "must be 0 or 1, and is not in lines 4, 5"),
    ],
)
def test_a_fault_of_a_survey_or_a_model_is_named(run, arguments, message):
    printed = run("jackknife", "-", *arguments, given=survey_frame())
    assert printed.code == 2
    assert message in printed.err


def test_codes_footnotes_and_rows_like_totals_each_have_a_flag(run):
    given = "well,ct\na,1\nb,Undetermined\nc,2\nd,***\nTotal,3\n\n*** not run\n"
    flags = ["--missing", "Undetermined", "--missing", "***", "--last", 6, "--drop-missing"]
    assert "--keep-totals" in run("jackknife", "-", "mean(ct)", *flags, given=given).err
    assert run("jackknife", "-", "mean(ct)", *flags, "--keep-totals", given=given).floats("n", "estimate") == [3, 2]


def test_a_flag_for_a_column_of_numbers_takes_a_formula(run):
    b = np.array([0.4, 0.9, 0.1, 0.6])
    v = np.array([0.01, 0.04, 0.09, 0.16])
    plain = {"estimate": np.exp(b), "se": np.sqrt(v), "low": b - v, "high": b + 9 * v, "truth": 1 / 3}
    formulas = ["--estimate", "exp(b)", "--se", "sqrt(v)", "--low", "b - v", "--high", "b + 9 * v", "--truth", "1/3"]
    derived = run("summarise", "-", *formulas, given={"b": b, "v": v})
    assert derived.floats("value", "mcse") == pytest.approx(run("summarise", "-", given=plain).floats("value", "mcse"))
    assert derived.err == ""
    weighted = run("jackknife", "-", "mean", "--weights", "1 / v", given={"v": v, "b": b})
    assert weighted.floats("estimate") == pytest.approx([np.average(b, weights=1 / v)])


def awkward_groups():
    """Groups of 2 to 9 rows, shuffled. Some are constant, tied, centred on 0 or hold an outlier."""
    rng = np.random.default_rng(5)
    frames = []
    for group in range(30):
        size = [9, 4, 9, 7, 2][group % 5]
        x = rng.lognormal(size=size)
        kinds = {6: np.full(size, 3.0), 10: np.r_[np.ones(size - 1), 2], 12: np.r_[x[1:], 1e6], 17: x - x.mean() + 1e-3}
        frames.append(pd.DataFrame({"g": f"g{group}", "x": kinds.get(group, x), "y": rng.uniform(1, 2, size)}))
    return pd.concat(frames).sample(frac=1, random_state=1)


@pytest.fixture
def both_ways(run, monkeypatch):
    """A command's output with batches and without, and the share of the work that the batches leave over."""

    def both_ways(*arguments, given):
        alone = []
        bound = groups.GroupedData.bound
        monkeypatch.setattr(
            groups.GroupedData, "bound", lambda *given, **more: alone.append(1) or bound(*given, **more)
        )
        batched = run(*arguments, given=given)
        count = len(alone)
        monkeypatch.setattr(groups, "LEAST_ROWS", 0)
        return batched, run(*arguments, given=given), count / (len(alone) - count)

    return both_ways


@pytest.mark.parametrize(
    ("arguments", "least_rows"),
    [
        (["jackknife", "mean(x)", "median(x)", "sum(x)", "sum(x) / sum(y)", "--null", 1], 2),
        (["jackknife", "sd(x)", "max(x)", "gini(y)", "mean(abs(x - median(x)))", "--interval", "normal"], 4),
        (["jackknife", "median(x)", "--delete", 3, "--subsets", 20, "--seed", 1], 4),
        (["jackknife", "mean(x)", "--blocks", 2, "--center", "estimate"], 4),
        (["bootstrap", "mean(x)", "median(x)", "--resamples", 150, "--seed", 2, "--null", 1], 4),
        (["bootstrap", "1 / mean(x)", "gini(y)", "min(y)", "--resamples", 120, "--seed", 2, "--interval", "basic"], 2),
        (["bootstrap", "cv(x)", "--blocks", 2, "--resamples", 99, "--seed", 3, "--interval", "normal"], 4),
        (["compare", "median(x)", "sd(x)", "--format", "table"], 4),
        (["compare", "mean(y)", "--welch", "--center", "corrected"], 2),
    ],
)
def test_groups_in_batches_get_the_numbers_and_warnings_that_they_get_alone(both_ways, arguments, least_rows):
    frame = awkward_groups()
    frame = frame[frame.groupby("g").x.transform("size") >= least_rows]
    batched, alone, share_left = both_ways(arguments[0], "-", *arguments[1:], "--by", "g", given=frame)
    assert batched.code == 0, batched.err
    assert (batched.out, batched.err) == (alone.out, alone.err)
    assert share_left < 0.5


@pytest.mark.parametrize("command", ["jackknife", "bootstrap", "compare"])
@pytest.mark.parametrize(
    ("formula", "value"), [("mean(log(x))", 0), ("median(x)", np.inf), ("mean(x)", 1e200), ("corr(x, y)", None)]
)
def test_a_fault_in_one_group_of_a_batch_is_named_as_it_is_alone(both_ways, command, formula, value):
    frame = pd.DataFrame({"g": np.repeat(range(8), 4), "x": np.arange(1.0, 33), "y": SERIES[:32]})
    frame.loc[21:22, "x"] = 21 if value is None else value
    flags = ["--resamples", 50, "--seed", 1] if command == "bootstrap" else []
    batched, alone, _ = both_ways(command, "-", formula, "--by", "g", *flags, given=frame)
    assert batched == alone
    assert batched.code == (0 if value is None and command != "compare" else 2)
    assert f"{formula} in '5'" in batched.err


@pytest.mark.parametrize("size", [999, 1000])
def test_the_largest_groups_of_a_batch_get_se_of_se_if_they_do_alone(both_ways, size):
    frame = pd.DataFrame({"g": np.repeat(range(4), size), "x": np.random.default_rng(1).normal(size=4 * size)})
    batched, alone, _ = both_ways("jackknife", "-", "median(x, where=x > 0)", "--by", "g", given=frame)
    assert batched.code == 0, batched.err
    assert batched == alone


def test_thousands_of_groups_get_their_own_means_and_standard_errors(run):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": rng.integers(2000, size=40_000), "x": rng.normal(size=40_000)})
    expected = frame.groupby("g", sort=False).x.agg(["mean", "sem"]).to_numpy().ravel()
    assert run("jackknife", "-", "mean(x)", "--by", "g", given=frame).floats("estimate", "se") == pytest.approx(
        expected
    )
    summarised = run("summarise", "-", "--estimate", "x", "--truth", 0, "--summary", "bias", "--by", "g", given=frame)
    assert summarised.floats("value", "mcse") == pytest.approx(expected)


def test_se_of_se_is_given_at_any_size_where_it_takes_linear_time(run):
    x = np.random.default_rng(2).lognormal(size=6000)
    result = run("jackknife", "-", "mean(x)", "trimmed_mean(x, 0.1)", given={"x": x})
    n = len(x)
    squares_without_each = n * x.var() - n / (n - 1) * (x - x.mean()) ** 2
    se_without_each = np.sqrt(squares_without_each / (n - 2) / (n - 1))
    assert result.floats("se_of_se") == pytest.approx([np.sqrt(n - 1) * se_without_each.std(), np.nan], nan_ok=True)
    assert "se_of_se of trimmed_mean(x, 0.1) is slow" in result.err
    assert "of mean(x)" not in result.err


def test_se_of_se_must_be_asked_for_beyond_the_limit_on_its_memory(run, monkeypatch):
    monkeypatch.setattr(resample, "_CHEAP_STEPS", 12 * 5500)
    data = {"x": np.random.default_rng(2).normal(size=6000)}
    unasked = run("jackknife", "-", "sd", given=data)
    assert (unasked.rows[0]["se_of_se"], "slow for so many rows" in unasked.err) == ("", True)
    assert run("jackknife", "-", "sd", "--se-of-se", given=data).rows[0]["se_of_se"]


def test_direct_gives_each_group_the_numbers_of_the_library_or_is_refused(run):
    frame = pd.DataFrame({"g": np.repeat(range(4), 15), "x": SERIES})
    result = run("bootstrap", "-", "median(x)", "--by", "g", "--direct", "--seed", 4, given=frame)
    expected = [lo.bootstrap(x, "median", direct=True, rng=4) for x in SERIES.reshape(4, -1)]
    numbers = [[group.se, *group.interval()] for group in expected]
    assert result.floats("se", "low", "high") == pytest.approx(np.ravel(numbers))
    refused = run("bootstrap", "-", "median(x) / mean(x)", "--direct", given=frame)
    assert (refused.code, "--direct needs few distinct rows" in refused.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "is_suggested"),
    [
        (["median(x)", "mean(x > 0)"], True),
        (["median(x)", "mean(x)"], False),
        (["median(x)", "--resamples", 99], False),
        (["median(x)", "--direct"], False),
        (["median(x)", "--se-of-se"], True),
        (["median(x)", "--interval", "studentized"], False),
        (["median(x)", "--blocks", 5], False),
    ],
)
def test_direct_is_suggested_before_long_work_that_it_would_shorten(run, monkeypatch, arguments, is_suggested):
    def stop(*_):
        raise InputError("stopped")

    monkeypatch.setattr(resample, "analyses_of", stop)
    data = {"x": np.random.default_rng(2).normal(size=6000)}
    result = run("bootstrap", "-", "--resamples", 100_000, *arguments, given=data)
    assert "stopped" in result.err
    assert result.err.startswith("Note: --direct would be far quicker") == is_suggested


def test_compare_keeps_apart_long_labels_that_differ_only_at_their_ends(run):
    frame = pd.DataFrame({"g": [f"{'The high dose, ' * 4}week {row % 2}" for row in range(60)], "x": SERIES})
    result = run("compare", "-", "mean", "--by", "g", "--pooled", given=frame)
    assert result.floats("f", "pvalue") == pytest.approx(stats.f_oneway(SERIES[::2], SERIES[1::2]))


def test_a_missing_weight_is_dropped_although_the_weights_label_the_strata(run):
    given = "x,w\n1,1\n2,NA\n3,1\n5,2\n7,2\n"
    flags = ["--weights", "w", "--strata", "w", "--missing", "NA", "--drop-missing"]
    result = run("jackknife", "-", "mean(x)", *flags, given=given)
    assert result.floats("n", "estimate") == pytest.approx([4, 28 / 6])


def test_the_replicates_of_many_groups_are_not_all_kept(run):
    given = "g,x\n" + "".join(f"{row // 8},{row**2 % 101}\n" for row in range(8 * 2000))
    tracemalloc.start()
    try:
        assert len(run("bootstrap", "-", "mean(x)", "--by", "g", "--seed", 1, given=given).out.splitlines()) > 2000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2000 * 9999 * 8


@pytest.mark.parametrize("command", [["jackknife", "cv"], ["summarise", "--estimate", "x"]])
def test_a_command_on_a_small_text_file_loads_no_heavy_package(command):
    script = "from leaveout.cli import main; import atexit, sys; atexit.register(lambda: print(*sys.modules)); main()"
    name, *flags = command
    text = "g;x\na;1,5\na;2,5\n\na;4\nb;NA\nb;3\nb;1\nb;7\n"
    arguments = [sys.executable, "-c", script, name, "-", *flags, "--by", "g", "--drop-missing"]
    done = subprocess.run(arguments, input=text, capture_output=True, text=True, check=True)
    assert {"pandas", "numba", "scipy.stats", "matplotlib"}.isdisjoint(done.stdout.split())
