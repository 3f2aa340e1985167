"""Summaries with `per_replicate`, `where=` and `at`, and summaries that are functions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import ROOT, command, edit, modified, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError, UserFunctionError
from leaveout.files import read_csv
from leaveout.runner.check import check_lines
from leaveout.runner.interim import render_interim
from leaveout.runner.render import render_study
from leaveout.runner.verify import verify

CODE = """
from scipy.special import ndtr

def draw(rng, effect): return rng.normal(size=3) + [effect, effect, 0]
def truths(effect): return np.array([effect, effect, 0.0])
def z_tests(data, size=1):
    estimate = np.where(data > -1.7, data, np.nan)
    return {"estimate": estimate, "se": 1 + 0 * estimate, "pvalue": np.minimum(2 * ndtr(-abs(estimate)) / size, 1)}
def sturdy(data): return {"estimate": data, "se": 1, "pvalue": 2 * ndtr(-abs(data))}

def statistic(data, scale=1.3, effect=0, cut=1.645):
    t = scale * data[:, 0] + effect
    return {"t": t, "estimate": t, "rejects": t > cut}

def average(frame): return frame.estimate.mean()
def mean_found(per_replicate): return {"found": per_replicate.found.mean(), "columns": per_replicate.shape[1]}
def ends(frame, level): return {"low": frame.estimate.quantile(1 - level), "high": frame.estimate.quantile(level)}
"""
TESTS = """
replicates: 200
grid: {effect: [1, 2]}
generate: f.py:draw
truth: f.py:truths
methods:
  z: {use: f.py:z_tests, vary: {size: [1, 2]}}
  sturdy: f.py:sturdy
per_replicate:
  found: sum(pvalue <= 0.05)
  wrong: sum(pvalue <= 0.05 and truth == 0)
  fdp: wrong / maximum(found, 1)
  all_cover: min(low <= truth <= high)
  only_mine: count(where=pvalue <= 0.05 and sturdy.pvalue > 0.05)
  first_two: mean(estimate, where=statistic in (1, 2))
summaries:
  - fdr: mean(fdp)
  - simultaneous: mean(all_cover)
  - extra: mean(only_mine) / effect
  - first_two: mean(first_two)
  - selected: mean(low <= truth <= high, where=found > 0)
  - gain: fdr - at(fdr, size=1)
  - shift: bias - at(bias, effect=1)
  - by_function: f.py:average
  - whole: f.py:mean_found
  - tails: f.py:ends
"""
POWER = """
replicates: 400
grid: {effect: [0, 1, 3]}
constants: {population: norm, n: 1}
methods:
  test: {use: f.py:statistic, batch: true}
summaries:
  - adjusted: mean(t > at(quantile(t, 0.95), effect=0))
  - gain: mean(rejects) - at(mean(rejects), effect=0)
"""


def row(summary, name, **labels):
    """The one row of a summary with these labels. None stands for an empty one."""
    is_chosen = summary["summary"] == name
    for key, label in labels.items():
        is_chosen &= summary[key].isna() if label is None else summary[key] == label
    (found,) = summary[is_chosen].itertuples()
    return found


def wide(replicates, column, **labels):
    rows = replicates[(replicates[list(labels)] == pd.Series(labels)).all(axis=1)]
    return rows.pivot(index="replicate", columns="statistic", values=column)


@pytest.fixture(scope="module")
def tests(tmp_path_factory):
    path = write_study(tmp_path_factory.mktemp("tests"), TESTS, CODE)
    return path, lo.load_results(run_study(path, until="checks").layout.folder)


# per_replicate and where=


def test_per_replicate_agrees_with_pandas_and_a_failed_statistic_fails_its_replicate(tests):
    _, (summary, replicates) = tests
    cell = {"effect": 2, "size": 2, "method": "z"}
    p, estimate, truth = (wide(replicates, name, **cell) for name in ("pvalue", "estimate", "truth"))
    is_whole = p.notna().all(axis=1)
    assert 0 < (~is_whole).sum() < 50
    found = (p <= 0.05).sum(axis=1)
    expected = {
        "fdr": ((p["3"] <= 0.05) / found.clip(lower=1))[is_whole],
        "simultaneous": (abs(estimate - truth) <= stats.norm.isf(0.025)).all(axis=1)[is_whole],
        "extra": ((p <= 0.05) & (p > 0.025)).sum(axis=1)[is_whole] / 2,
        "first_two": estimate[["1", "2"]].dropna().mean(axis=1),  # the third's failures do not matter
    }
    for name, values in expected.items():
        given = row(summary, name, statistic=None, **cell)
        assert (given.value, given.mcse) == pytest.approx((values.mean(), values.astype(float).sem()))
        assert (given.n_used, given.n_failed) == (len(values), 200 - len(values))

    # With a column of one statistic, each statistic has a row.
    covers = (abs(estimate["1"] - 2) <= stats.norm.isf(0.025))[is_whole & (found > 0)]
    given = row(summary, "selected", statistic="1", **cell)
    assert (given.value, given.n_used, given.n_failed) == (pytest.approx(covers.mean()), len(covers), (~is_whole).sum())


def test_a_note_counts_all_the_replicates_and_those_that_meet_a_condition(tests):
    _, results = tests
    where = {"summary": "selected", "method": "sturdy"}
    rejects = (wide(results.replicates, "pvalue", effect=effect, method="sturdy") <= 0.05 for effect in (1, 2))
    least, most = (table.any(axis=1).sum() for table in rejects)
    for average, met, total in [
        ([], f"{least} to {most}", 200),
        (["statistic"], f"{least} to {most}", 200),
        (["effect", "statistic"], least + most, 400),
    ]:
        note = results.table(where=where, average=average).to_markdown()
        assert f"Replicates that meet the condition of selected: {met}." in note
        assert f"Replicates for each entry: {total}; none failed." in note
    assert "from 200 replicates" in results.figure(where=where, style={"note": False}).caption


def test_nothing_is_wrongly_doubted(tests):
    path, _ = tests
    findings = read_csv(path.parent / "results/study/checks.csv")
    assert [finding["message"] for finding in findings if finding["check"] in ("design", "outlier")] == []


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["", "fallback", "common"])
def test_summarise_gives_a_study_its_own_numbers(tmp_path, rule):
    text = TESTS.replace("vary:", "fallback: sturdy, vary:") if rule == "fallback" else TESTS
    text = text.replace("  - tails: f.py:ends\n", "failures: common" if rule == "common" else "")
    summary, replicates = results_of(tmp_path, text.replace("200", "40"), CODE)
    asked = dict(line[4:].split(": ") for line in text.splitlines() if line.startswith("  - "))
    functions = {
        "by_function": lambda frame: frame.estimate.mean(),
        "whole": lambda per_replicate: {"found": per_replicate.found.mean(), "columns": per_replicate.shape[1]},
    }
    again = lo.summarise(replicates, asked | functions)
    keys = ["effect", "size", "statistic", "method", "summary"]
    ours, theirs = (frame.astype(dict.fromkeys(keys, str)).set_index(keys).sort_index() for frame in (summary, again))
    pd.testing.assert_frame_equal(ours, theirs)
    assert (summary.n_failed.max() == 0) == (rule == "fallback")


def test_render_refuses_the_name_of_a_stored_column(tmp_path):
    path = write_study(tmp_path, POWER, CODE)
    run_study(path, 5)
    edit(path, "summaries:", "per_replicate: {t: sum(rejects)}\nsummaries:")
    with pytest.raises(InputError, match="a method gives a column of that name"):
        render_study(path, tmp_path / "results")


def test_a_misspelled_statistic_is_refused(tmp_path):
    with pytest.raises(InputError, match="no statistic 'one'"):
        run_study(write_study(tmp_path, TESTS.replace("in (1, 2)", "!= 'one'"), CODE), replicates=5)


@pytest.mark.slow
def test_interim_results_leave_blank_what_has_not_begun(tmp_path):
    path = write_study(tmp_path, TESTS.replace("  - tails: f.py:ends\n", ""), CODE)
    layout = run_study(path, 20).layout
    final = read_csv(layout.summary)
    for file in [layout.replicates, *layout.shards.glob("estimates/sturdy*")]:
        file.unlink()
    plan, _ = render_interim(path, tmp_path / "results", tmp_path / "scratch", 20)
    interim = read_csv(plan.layout.summary)
    done = [
        cells
        for cells in final
        if cells["method"] == "z" and cells["summary"] not in ("extra", "whole[found]", "whole[columns]")
    ]
    assert [cells for cells in interim if cells["value"]] == done
    blank = {(cells["method"], cells["summary"], cells["statistic"]) for cells in interim if not cells["value"]}
    assert {cell for cell in blank if cell[1] in ("fdr", "extra")} == {
        ("z", "extra", ""),
        ("sturdy", "extra", ""),
        ("sturdy", "fdr", ""),
    }


def test_an_undefined_value_is_no_failure(tmp_path):
    text = TESTS.split("summaries:")[0].replace("maximum(found, 1)", "found")
    text += "summaries: {plain: mean(fdp), positive: 'mean(fdp, where=found > 0)', never: 'mean(fdp, where=found > 9)'}"
    folder = run_study(write_study(tmp_path, text, CODE), until="checks").layout.folder
    summary, replicates = lo.load_results(folder)
    hits = wide(replicates, "pvalue", effect=1, method="sturdy") <= 0.05
    assert np.isnan(row(summary, "plain", effect=1, method="sturdy").value)
    positive = row(summary, "positive", effect=1, method="sturdy")
    assert positive.value == pytest.approx((hits["3"] / hits.sum(axis=1)).mean())
    assert (positive.n_used, positive.n_failed) == (hits.any(axis=1).sum(), 0)
    messages = " ".join(finding["message"] for finding in read_csv(folder / "checks.csv"))
    assert "a value of `per_replicate` in it is undefined" in messages
    assert "none of 200 replicates meets its `where`" in messages


def test_a_statistic_that_never_has_a_column_is_named(tmp_path):
    text = TESTS.replace("truth: f.py:truths", "truth: {'1': effect, '2': effect}")
    with pytest.raises(InputError, match="the statistic '3' has no 'truth'"):
        run_study(write_study(tmp_path, text, CODE))


@pytest.mark.slow
def test_the_false_discovery_rate_of_bh_is_the_share_of_true_nulls(tmp_path):
    folder = run_study(ROOT / "config/examples/multiple_testing.yaml", results=tmp_path, until="checks").layout.folder
    summary = lo.load_results(folder).summary
    for false_nulls in (2, 5, 10):
        fdr = row(summary, "fdr", false_nulls=false_nulls, how="BH")
        assert abs(fdr.value - 0.05 * (20 - false_nulls) / 20) < 3 * fdr.mcse
    assert read_csv(folder / "checks.csv") == []


# at


def test_at_reads_the_value_of_the_other_cell_on_its_own_replicates(tests):
    _, (summary, replicates) = tests
    value = {size: row(summary, "fdr", effect=2, size=size).value for size in (1, 2)}
    assert row(summary, "gain", effect=2, size=2).value == pytest.approx(value[2] - value[1])
    assert row(summary, "gain", effect=2, size=1)[-4:-2] == (0, 0)
    assert "sturdy" not in set(summary[summary.summary == "gain"].method)  # it has no such option

    errors = [wide(replicates, "estimate", effect=effect, size=1)["3"] for effect in (1, 2)]
    assert errors[0].isna().any()
    shift = row(summary, "shift", effect=2, size=1, statistic="3")
    assert shift.value == pytest.approx(errors[1].mean() - errors[0].mean())
    assert shift.n_failed == errors[1].isna().sum()
    without_each = [errors[1].drop(number).mean() - errors[0].drop(number).mean() for number in errors[0].index]
    assert shift.mcse == pytest.approx(np.std(without_each) * np.sqrt(199))


def test_the_adjusted_power_is_that_of_theory(tmp_path):
    summary, _ = results_of(tmp_path, POWER.replace("400", "20000").replace("0, 1, 3", "0, 3"), CODE)
    power = row(summary, "adjusted", effect=3)
    z = stats.norm.isf(0.05)
    exact = stats.norm.cdf(3 / 1.3 - z)
    of_critical_value = 0.05 * 0.95 * (stats.norm.pdf(3 / 1.3 - z) / stats.norm.pdf(z)) ** 2
    assert abs(power.value - exact) < 3 * power.mcse
    assert power.mcse == pytest.approx(np.sqrt((exact * (1 - exact) + of_critical_value) / 20000), rel=0.15)


def test_the_bars_of_an_adjusted_power_and_of_a_mean_share_stop_at_0_and_1(tmp_path):
    shares = "  - share: mean(if_else(t - effect > 3.2, 0.5, 0))\n"
    results = results_of(tmp_path, POWER.replace("0, 1, 3", "0, 5.6") + shares, CODE)
    adjusted, share = (row(results.summary, name, effect=5.6) for name in ("adjusted", "share"))
    assert adjusted.value + 1.96 * adjusted.mcse > 1 > 0 > share.value - 1.96 * share.mcse
    figure = results.figure(x="effect", y=["adjusted", "share"])
    ends = [y for axes in figure.axes for bars in axes.collections for bar in bars.get_segments() for _, y in bar]
    assert (min(ends), max(ends)) == (0, 1)


def test_an_average_allows_for_the_cell_that_all_its_values_read(tmp_path):
    results = results_of(tmp_path, POWER + "effects: [gain]", CODE)
    rejects = results.replicates.pivot(index="replicate", columns="effect", values="rejects")
    table = results.table(average="effect", where={"summary": "gain"}).to_frame()
    assert table.iloc[0, -2] == pytest.approx((rejects.mean(axis=1) - rejects[0]).sem())


def test_cells_that_share_draws_out_of_step_have_an_upper_bound_until_there_are_five_runs(tmp_path):
    text = """
    replicates: 400
    grid: {n: [4, 5]}
    constants: {population: norm}
    common_random_numbers: [n]
    statistics: [mean]
    methods: {jackknife: jackknife}
    summaries: {centre: mean(estimate), change: "centre - at(centre, n=4)"}
    """
    summary, _ = results_of(tmp_path, text)
    assert row(summary, "change", n=5).mcse == pytest.approx(summary[summary.summary == "centre"].mcse.sum(), rel=0.15)
    summary, replicates = results_of(tmp_path, text.replace("400", "1000"))
    means = replicates.pivot(index="replicate", columns="n", values="estimate")
    by_run = (means[5] - means[4]).groupby(np.arange(1000) // 100).mean()
    assert row(summary, "change", n=5).mcse == pytest.approx(by_run.sem(), rel=0.002)


def test_a_target_is_reached_by_running_the_other_cell_too(tmp_path):
    summary, replicates = results_of(
        tmp_path, POWER.replace("400", "{min: 1000, max: 1e5, mcse: {adjusted: 0.01}}"), CODE
    )
    assert summary[summary.summary == "adjusted"].mcse.max() <= 0.01
    counts = replicates.groupby("effect", observed=True).size()
    assert counts[0] == counts.max() > 2500  # the most that a plain rate could need


@pytest.mark.slow
def test_solve_runs_the_other_cell_at_each_value_that_it_tries(tmp_path):
    text = POWER.replace("400", "20000").replace("0, 1, 3", "0, 3")
    text += "solve: {for: scale, between: [0.8, 2.0], summary: adjusted, equals: 0.746}"
    folder = run_study(write_study(tmp_path, text, CODE)).layout.folder
    (solution,) = lo.load_results(folder).solutions.query("effect == 3").itertuples()
    assert abs(solution.solution - 1.3) < 3 * solution.mcse < 0.06
    assert solution.n_used > 15000


def test_check_tries_the_other_cell_among_many(tmp_path):
    text = POWER.replace("[0, 1, 3]", str(list(range(100)))).split("  - adjusted")[0] + "  - gap: at(mean(t), effect=1)"
    assert "gap" in list(check_lines(plan_study(write_study(tmp_path, text, CODE))))[-1]


def test_the_audit_takes_the_same_share_of_a_papers_replicates_to_meet_a_condition(tmp_path):
    text = POWER.split("summaries")[0] + "summaries: {large: 'mean(t, where=rejects)'}\npublished: printed.csv"
    path = write_study(tmp_path, text, CODE)
    (tmp_path / "printed.csv").write_text("effect,published,replicates\n0,2.000000,400\n")
    (audit,) = read_csv(run_study(path).layout.audit)
    assert float(audit["z"]) == pytest.approx((float(audit["value"]) - 2) / float(audit["mcse"]) / np.sqrt(2), rel=1e-3)


# Functions


def test_a_function_gets_the_replicates_that_did_not_fail(tests):
    _, (summary, replicates) = tests
    cell = {"effect": 1, "size": 1, "statistic": "3"}
    estimates = wide(replicates, "estimate", effect=1, size=1)["3"].dropna()
    mean = row(summary, "by_function", **cell)
    assert (mean.value, mean.n_used) == (pytest.approx(estimates.mean()), len(estimates))
    assert mean.mcse == pytest.approx(estimates.sem(), rel=0.15)
    assert row(summary, "tails[high]", **cell).value == pytest.approx(estimates.quantile(0.95))


def test_a_function_of_per_replicate_has_one_row_for_each_method(tests):
    _, results = tests
    found = (wide(results.replicates, "pvalue", effect=2, size=1).dropna() <= 0.05).sum(axis=1)
    given = row(results.summary, "whole[found]", effect=2, size=1)
    assert (given.value, given.n_used, given.n_failed) == (pytest.approx(found.mean()), len(found), 200 - len(found))
    assert given.mcse == pytest.approx(found.sem(), rel=0.15)
    assert row(results.summary, "whole[columns]", effect=2, size=1).value == 6
    where = {"summary": ["fdr", "whole[found]"], "method": "z"}
    assert results.table(rows=["effect", "size"], columns="summary", where=where).to_frame().notna().all(axis=None)


def test_an_average_of_a_function_allows_for_shared_replicates_without_calling_it(tests):
    _, results = tests
    where = {"summary": "by_function", "method": "z", "effect": 1, "statistic": "1"}
    average = results.table(average="size", where=where).to_frame()
    # The option does not change the estimates, so their average is no more precise than each.
    assert average.iloc[0, -2] == pytest.approx(
        row(results.summary, "by_function", effect=1, size=1, statistic="1").mcse
    )


FUNCTION = (
    POWER.split("summaries")[0].replace("400", "100").replace("0, 1, 3", "0") + "summaries: {own: f.py:average}\n"
)


@pytest.mark.slow
def test_a_mapping_has_labels_for_tables_targets_and_audits(tmp_path):
    text = FUNCTION.replace("f.py:average", "f.py:ends").replace(
        "100", "{min: 200, max: 9000, mcse: {'own[low]': 0.1}}"
    )
    path = write_study(tmp_path, text + "tables: {high: {where: {summary: 'own[high]'}}}\npublished: printed.csv", CODE)
    (tmp_path / "printed.csv").write_text("summary,published,replicates\nown[high],2.14,1000\n")
    layout = run_study(path, until="table").layout
    low = row(lo.load_results(layout.folder).summary, "own[low]")
    assert low.mcse <= 0.1
    assert low.n_used > 200
    assert [audit["verdict"] for audit in read_csv(layout.audit)] == ["agrees"]
    edit(path, "own[low]", "own[lwo]")
    with pytest.raises(InputError, match=r"gives no 'own\[lwo\]'"):
        run_study(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("frame.pvalue.mean()", r"(?s)f.py:average failed on effect=0.*pvalue"),
        ("1 / frame.estimate.is_unique", r"(?s)failed on a resample.*ZeroDivisionError"),
        ("'wide'", "returned 'wide'. Return a number"),
    ],
)
def test_a_fault_in_a_function_is_shown(tmp_path, body, message):
    with pytest.raises(UserFunctionError, match=message):
        run_study(write_study(tmp_path, FUNCTION, CODE.replace("frame.estimate.mean()", body)))


@pytest.mark.slow
def test_an_edit_makes_only_the_summaries_again(tmp_path):
    code = CODE.replace("frame.estimate.mean()", "frame.estimate.mean() * 0 + float(open('shift.txt').read())")
    text = FUNCTION.replace("{own:", "{twice: mean(k), own:") + "per_replicate: {k: 2 * count()}\n"
    path = write_study(tmp_path, text, code)
    (tmp_path / "shift.txt").write_text("1")
    folder = tmp_path / "results/study"

    def values_after(*arguments):
        command(tmp_path, *arguments, "study.yaml")
        return list(lo.load_results(folder).summary.value)

    assert values_after("run", "--cores", 1) == [2, 1]
    shards = modified(folder / "shards", "*.parquet")
    replicates = modified(folder, "replicates.parquet")
    edit(tmp_path / "f.py", "* 0 +", "* 0 + 10 +")
    assert values_after("run", "--cores", 1) == [2, 11]
    (tmp_path / "shift.txt").write_text("2")
    assert values_after("run", "--cores", 1) == [2, 12]
    assert modified(folder, "replicates.parquet") == replicates
    edit(path, "2 * count()", "3 * count()")
    assert values_after("render") == [3, 12]
    assert values_after("run", "--cores", 1) == [3, 12]
    assert modified(folder / "shards", "*.parquet") == shards


@pytest.mark.slow
def test_a_study_from_python_takes_a_callable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = {"replicates": 50, "generate": lambda rng: rng.normal(size=4), "methods": {"raw": lambda data: data}}
    summaries = {"top": "mean(top)", "own": lambda frame: frame.top.mean()}
    summary, replicates = lo.Study("s", per_replicate={"top": "max(estimate)"}, summaries=summaries, **keys).run(
        cores=1
    )
    assert list(summary.value) == pytest.approx([replicates.groupby("replicate").estimate.max().mean()] * 5)
    rendered = lo.Study("s", summaries={"own": lambda frame: len(frame)}, **keys).render()
    assert list(rendered.summary.value) == [50] * 4


@pytest.mark.tools
def test_a_function_in_r_gives_the_numbers_of_one_in_python(tmp_path):
    text = FUNCTION.replace("{own: f.py:average}", "{python: f.py:ends, r: f.R:ends}")
    (tmp_path / "f.R").write_text(
        "ends <- function(frame, level) setNames(quantile(frame$estimate, c(1 - level, level)), c('low', 'high'))\n"
    )
    summary, _ = results_of(tmp_path, text, CODE)
    assert list(summary.summary) == ["python[low]", "python[high]", "r[low]", "r[high]"]
    numbers = summary[["value", "mcse"]].to_numpy()
    assert numbers[2:] == pytest.approx(numbers[:2])


@pytest.mark.slow
def test_render_and_verify_read_every_kind_of_summary(tmp_path):
    views = (
        "figures: {found: {kind: distribution, y: found, where: {summary: fdr}}}\neffects: [fdr, shift, by_function]"
    )
    path = write_study(tmp_path, TESTS.replace("  - tails: f.py:ends\n", views), CODE)
    layout = run_study(path, 50, until="report").layout
    before = layout.summary.read_bytes()
    render_study(path, tmp_path / "results")
    assert layout.summary.read_bytes() == before
    assert verify(path, tmp_path / "results", 2).differences == []
    edit(tmp_path / "f.py", "frame.estimate.mean()", "frame.estimate.median()")
    assert "summary=by_function" in verify(path, tmp_path / "results", 2).differences[0]


# Bad input


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("effect=1)", "effect=5)", "effect has no level '5'"),
        ("effect=1)", "efect=1)", "no factor 'efect'. Did you mean 'effect'"),
        ("effect=1)", "effect=1, effect=2)", "names effect twice"),
        ("effect=1)", "method=sturdy)", "write sturdy.rejection"),
        ("bias, effect=1)", "bias)", "at takes a formula and then labels"),
        ("bias, effect=1)", "bias, effect==1)", "at takes a formula and then labels"),
        ("bias - at(bias, effect=1)", "quantile(estimate, at(bias, effect=1))", "cannot come from at"),
        ("effect=1)", "effect=1) +", r"cannot read 'bias - at\(bias, effect=1\) \+'"),
        ("at(bias, effect=1)", "at(bias, effect=1).x", "effect=1. is one number"),
        ("at(bias,", "at(estimate,", "does not summarise"),
        ("at(bias,", "at(by_function,", "is a function, which a formula cannot name"),
        ("at(bias,", "at(mean(estimate) - se,", "'se' has a value for each row"),
        ("at(fdr, size=1)", "at(fdr, size=1, effect=2)\n  - x: at(sturdy.gain, size=2)", "No cell has those labels"),
        ("  found:", "  effect:", "has the name of the factor"),
        ("  first_two: mean(e", "  estimate: mean(e", "has the name of a column"),
        ("  first_two: mean(e", "  a.b: mean(e", "without dots"),
        ("sum(pvalue <= 0.05)", "wrong + 1", "'wrong' is not defined above"),
        ("sum(pvalue <= 0.05)", "pvalue <= 0.05", "Reduce it"),
        ("sum(pvalue <= 0.05)", "at(sum(pvalue), effect=1)", "belongs in a summary"),
        ("truth: f.py:truths", "", "no method gives 'truth'"),
        ("f.py:average", "f.py:avg", "no function 'avg'"),
        ("- by_function: f.py:average", "- f.py:average", "a function needs a name"),
        ("- by_function: f.py:average", "- tails[low]: bias", "a name of its own"),
        ("replicates: 200", "replicates: 200\neffects: [tail]", "not among the study's summaries"),
    ],
)
def test_bad_input_is_refused_before_any_job(tmp_path, old, new, message):
    assert old in TESTS
    with pytest.raises(InputError, match=rf"study.yaml, line \d+: .*{message}"):
        plan_study(write_study(tmp_path, TESTS.replace(old, new, 1), CODE))


# Each MCSE against the spread over independent copies of a study

COPIES = """
replicates: 400
grid: {copy: COPIES, effect: [0, 2]}
constants: {population: norm, n: 4}
common_random_numbers: SHARED
methods:
  test: {use: f.py:statistic, batch: true, vary: {cut: [1.645, 2]}, only: cut == 2 or effect == 2}
  each: {use: f.py:each, batch: true, only: effect == 2}
per_replicate: {found: sum(z > 1.645), wrong: sum(z > 1.645 and statistic > 2)}
summaries:
  - adjusted: mean(t > at(quantile(t, 0.95), effect=0))
  - across: mean(t > 1) - at(mean(t > 1), effect=0)
  - options: mean(rejects) - at(mean(rejects), cut=2)
"""
MORE = """\
  - conditional: mean(t, where=rejects)
  - counted: count(where=rejects)
  - above_mean: mean(t^2 > mean(t^2))
  - fdr: mean(wrong / maximum(found, 1))
"""
EACH = """
def each(data): return {str(k + 1): {"z": data[:, k] + 2 * (k < 2)} for k in range(4)}
"""


@pytest.mark.slow
@pytest.mark.parametrize("shared", ["[]", "[effect]"])
def test_each_mcse_is_the_spread_over_copies(tmp_path, shared):
    text = COPIES.replace("COPIES", str(list(range(250)))).replace("SHARED", shared)
    summary, _ = results_of(tmp_path, text + (MORE if shared == "[]" else ""), CODE + EACH)
    cells = summary[(summary.effect == 2) & (summary.mcse > 0)].groupby(["summary", "cut"], observed=True, dropna=False)
    ratios = cells.mcse.mean() / cells.value.std()
    assert set(ratios.index.get_level_values("summary")) == set(summary.summary)
    assert ratios.to_numpy() == pytest.approx(1, abs=0.15)
