"""`setup`, `gives`, `only`, `batch` and `timing`; and arrays and text as results."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import command, edit, modified, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError, UserFunctionError
from leaveout.runner.check import check_lines
from leaveout.runner.replay import replayed_lines
from leaveout.runner.snakemake_runner import RunSettings, run_studies

NORMAL = "replicates: 60\nconstants: {population: norm, n: 5}\n"
SHARDS = ["{}", "{replicates: 7, scenarios: 2}", "{replicates: 130}"]


def with_any_shards(folder, text, code):
    """The results, which must be the same whatever the shards."""
    found = [results_of(folder / str(i), f"{text}\nshard: {shard}", code) for i, shard in enumerate(SHARDS)]
    for other in found[1:]:
        pd.testing.assert_frame_equal(other.replicates, found[0].replicates, check_exact=True)
        pd.testing.assert_frame_equal(other.summary, found[0].summary, check_exact=True)
    return found[0]


# setup

SETUP = """replicates: 10
grid: {n: [4, 6, 8]}
setup: {design: f.py:design, total: f.py:total}
generate: {use: f.py:draw, fixed: true}
methods: {m: f.py:m}
truth: total
summaries: [bias]"""
SETUP_CODE = """
def design(rng, n):
    with open(__file__ + ".calls", "a") as calls: calls.write(".")
    return {"x": rng.normal(size=n)}
def total(design): return design["x"].sum()
def draw(rng, design): return design["x"] + 1
def m(data, design):
    estimate = 2 * data.sum() - design["x"].sum()
    design["x"] *= 0
    return estimate
def truth(design): return design["x"].sum()
"""


def test_a_setup_is_made_once_for_each_scenario_and_every_call_gets_its_own_copy(tmp_path):
    summary, rows = with_any_shards(tmp_path, SETUP, SETUP_CODE)
    assert list(summary.value) == pytest.approx([8, 12, 16])
    assert rows.truth.nunique() == 3
    assert (tmp_path / "1/f.py.calls").read_text() == "..."
    by_function = results_of(tmp_path / "1", SETUP.replace("truth: total", "truth: f.py:truth"), SETUP_CODE)
    assert list(by_function.replicates.truth) == list(rows.truth)


def test_an_edit_of_a_setup_reruns_those_who_ask_for_it(tmp_path):
    text = NORMAL + "setup: {k: f.py:k}\nmethods: {a: f.py:a, b: f.py:b}\ntruth: 0\nsummaries: [bias]"
    study = write_study(tmp_path, text, "def k(): return 111\ndef a(x, k): return k\ndef b(x): return 5")
    layout = run_study(study).layout
    before = modified(layout.shards / "estimates")
    edit(tmp_path / "f.py", "111", "222")
    run_study(study)
    assert [path.name[0] for path in modified(layout.shards / "estimates").keys() - before.keys()] == ["a"]
    assert list(lo.load_results(layout.folder).summary.value) == [222, 5]


def test_a_setup_that_raises_stops_the_run(tmp_path):
    with pytest.raises(UserFunctionError, match=r"(?s)The setup design failed for n=4.*ZeroDivisionError"):
        results_of(tmp_path, SETUP, SETUP_CODE + "def design(n): return 1 / (n - 4)")


@pytest.mark.slow
def test_the_workflow_stores_setups_and_clean_keeps_them(tmp_path):
    study = write_study(tmp_path, SETUP + "\nshard: {replicates: 5, scenarios: 2}", SETUP_CODE)
    edit(study, "summaries:", "repeatable: false\nsummaries:")  # the test of that would make them too
    command(tmp_path, "run", "study.yaml")
    assert (tmp_path / "f.py.calls").read_text() == "..."
    assert "Removed 0 shards" in command(tmp_path, "clean", "study.yaml").stdout
    expected = run_study(study, results=tmp_path / "fresh").layout.summary
    assert (tmp_path / "results/study/summary.csv").read_bytes() == expected.read_bytes()


# gives

GIVES_CODE = """
def fit(data):
    with open(__file__ + ".calls", "a") as calls: calls.write(".")
    if data[0] > 1: raise ValueError("no fit")
    return {"low": {"estimate": data[1], "se": 1}, "high": data[1] + 2 if data[0] > -1 else None, "spare": 0}
def first(data): return data[0]
def terms(data): return {name: {"a": {"estimate": k}, "b": {"estimate": -k}} for k, name in enumerate("xy", 1)}
def named(data, statistic): return {"x": ord(statistic), "y": -ord(statistic)}
"""


def test_one_call_gives_several_methods_which_pair_and_fail_like_any_others(tmp_path):
    methods = "methods: {first: f.py:first, fit: {use: f.py:fit, gives: [low, high]}}\n"
    text = NORMAL + methods + "summaries: [{gap: mean(high.estimate - estimate)}, {s: mean(se)}]"
    summary, rows = with_any_shards(tmp_path, text, GIVES_CODE)
    x = rows.estimate[:60].to_numpy()
    assert list(rows.method.cat.categories) == ["first", "low", "high"]
    assert list(rows.error[60:].notna()) == [*(x > 1), *(abs(x) > 1)]
    gap = summary.query("method == 'low'").iloc[0]
    assert (gap.value, gap.n_failed) == (pytest.approx(2), sum(abs(x) > 1))
    assert list(summary.query("summary == 's'").method) == ["low"]
    assert len((tmp_path / "0/f.py.calls").read_text()) == 60


@pytest.mark.parametrize(("function", "values"), [("terms", [1, -1, 2, -2]), ("named", [97, 98, -97, -98])])
def test_each_given_method_may_have_several_statistics(tmp_path, function, values):
    text = NORMAL + f"statistics: [a, b]\nmethods: {{m: {{use: f.py:{function}, gives: [x, y]}}}}\ntruth: 0\n"
    summary = results_of(tmp_path, text + "summaries: [bias]", GIVES_CODE).summary
    assert list(summary.value) == values
    assert list(summary.method.astype(str) + summary.statistic.astype(str)) == ["xa", "xb", "ya", "yb"]


def test_given_methods_share_their_calls_under_a_target(tmp_path):
    text = "replicates: {min: 100, max: 900, mcse: {bias: 0.05}}\nconstants: {population: norm, n: 2}\ntruth: 0\n"
    code = GIVES_CODE + "def two(data):\n    fit(data * 0)\n    return {'wide': data[0], 'narrow': data[0] / 100}"
    summary = results_of(tmp_path, text + "methods: {m: {use: f.py:two, gives: [wide, narrow]}}", code).summary
    wide, narrow = summary.query("summary == 'bias'").n_used
    assert narrow == 100 < wide == len((tmp_path / "f.py.calls").read_text())


def test_a_method_that_is_never_given_stops_the_run(tmp_path):
    with pytest.raises(UserFunctionError, match="No result for 'hihg'"):
        results_of(tmp_path, NORMAL + "methods: {fit: {use: f.py:fit, gives: [low, hihg]}}", GIVES_CODE)


# only


def test_a_method_runs_only_where_its_formula_holds(tmp_path):
    text = """replicates: 10
grid: {n: [3, 20, 30], population: [norm, expon]}
statistics: [mean]
methods:
  all: jackknife
  some: {use: f.py:first, only: n >= 20 and population == "norm"}
summaries: [{own: mean(estimate)}, {gap: mean(estimate - some.estimate)}]"""
    summary = with_any_shards(tmp_path, text, GIVES_CODE).summary
    everywhere = results_of(tmp_path, text.replace(", only: n >= 20 and", "} #"), GIVES_CODE).summary
    holds = (everywhere.n.astype(int) >= 20) & (everywhere.population == "norm")
    expected = everywhere[holds | ((everywhere.method == "all") & (everywhere.summary == "own"))]
    pd.testing.assert_frame_equal(summary, expected.reset_index(drop=True))


def test_the_cells_of_a_method_that_does_not_run_are_blank(tmp_path):
    text = """replicates: 10
grid: {n: [1, 2, 20]}
constants: {population: norm}
statistics: [mean]
methods: {a: {use: f.py:first, only: n > 1}, b: {use: jackknife, only: n > 2}}
summaries: [empirical_se]
tables: {t: {rows: [n], columns: [method]}}"""
    layout = run_study(write_study(tmp_path, text, GIVES_CODE), until="report").layout
    table = pd.read_csv(layout.table("t")["csv"], index_col=0)
    assert table[["a", "b"]].notna().to_dict("index") == {2: {"a": True, "b": False}, 20: {"a": True, "b": True}}


# batch

BATCH = """replicates: 250
grid: {n: [4, 9]}
generate: {use: f.py:draw, batch: true}
methods:
  single: f.py:single
  many: {use: f.py:many, batch: true}
summaries: [{p: mean(pvalue)}]"""
BATCH_CODE = """
from scipy import stats
def draw(rng, size, n): return rng.normal(size=(size, n)), rng.normal(size=(size, n + 1))
def one(rng, n): return rng.normal(size=n) * (1 / int(rng.random() > 0.05)), rng.normal(size=n)
def single(data): return {"pvalue": float(stats.t.sf(data[0].mean() - data[1].mean(), 3)), "top": data[0][0]}
def many(data, rng):
    x, y = data
    return {"pvalue": stats.t.sf(x.mean(axis=1) - y.mean(axis=1), 3), "u": rng.random(len(x)), "df": 3}
def picky(data):
    if (data[0][:, 0] > 2).any(): raise ValueError("too large")
    return data[0][:, 0]
"""


@pytest.mark.parametrize("generator", ["{use: f.py:draw, batch: true}", "f.py:one"])
def test_a_batch_gives_each_replicate_its_own_result_whatever_the_shards_and_the_count(tmp_path, generator):
    text = BATCH.replace("{use: f.py:draw, batch: true}", generator).replace("[4, 9]", "[4]")
    rows = with_any_shards(tmp_path, text, BATCH_CODE).replicates
    single, many = (rows[rows.method == name].reset_index(drop=True) for name in ("single", "many"))
    np.testing.assert_allclose(many.pvalue, single.pvalue, rtol=1e-12)
    assert list(many.error.isna()) == list(single.error.isna())
    assert many.u.nunique() == many.error.isna().sum()
    assert stats.kstest(single.top.dropna(), "norm").pvalue > 0.001
    fewer = results_of(tmp_path, text.replace("250", "120"), BATCH_CODE).replicates
    np.testing.assert_array_equal(fewer.u[120:], many.u[:120])


def test_only_the_replicates_that_raise_alone_fail(tmp_path):
    text = BATCH.replace("f.py:many", "f.py:picky").replace("p: mean(pvalue)", "p: mean(estimate)")
    rows = results_of(tmp_path, text, BATCH_CODE).replicates
    top = rows.top[rows.method == "single"].to_numpy()
    assert (top > 2).sum() > 3
    np.testing.assert_array_equal(rows.estimate[rows.method == "many"], np.where(top > 2, np.nan, top))


def test_a_batch_may_be_a_dict_and_give_methods_matrices_and_text(tmp_path):
    text = "replicates: 30\ngenerate: {use: f.py:draw, batch: true}\ntruth: [0, 1]\n"
    text += "methods: {m: {use: f.py:m, batch: true, gives: [a, b]}}\nsummaries: [bias, {s: mean(sign == 'up')}]"
    code = """
    def draw(rng, size): return {"x": np.tile([5.0, 7], (size, 1)), "k": np.arange(size)}
    def m(data): return {"a": data["x"], "b": {"estimate": -data["x"], "sign": np.where(data["k"] < 10, "up", "down")}}
    """
    summary = results_of(tmp_path, text, code).summary
    assert list(summary.value) == pytest.approx([5, 6, -5, 1 / 3, -8, 1 / 3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(size, n + 1)", "(n, size)", r"f.py:draw returned an array of shape \(4, 100\) for size=100"),
        ("rng.random(len(x))", "rng.random(4)", r"shape \(4,\) as 'u', for a batch of 100"),
        ("x.mean(axis=1) - y.mean(axis=1)", "x.mean() - y.mean()", "one value as 'pvalue'"),
    ],
)
def test_a_batch_of_the_wrong_length_is_refused_before_any_job(tmp_path, old, new, message):
    write_study(tmp_path, BATCH, BATCH_CODE.replace(old, new).replace("from scipy import stats", "stats = None"))
    edit(tmp_path / "f.py", "stats.t.sf(", "np.add(")
    with pytest.raises(InputError, match=message):
        run_studies([str(tmp_path / "study.yaml")], tmp_path / "results", RunSettings())
    assert not (tmp_path / "results/study/shards").exists()


# timing


def test_timing_gives_each_call_its_seconds(tmp_path):
    text = NORMAL.replace("60", "8") + "statistics: [mean]\nmethods: {m: f.py:m, j: jackknife}\n"
    code = "import time\ndef m(data):\n    time.sleep(0.02 * (data[0] > 0))\n    return data[0]"
    untimed = results_of(tmp_path, text, code).replicates
    summary, rows = results_of(tmp_path, text + "timing: true\nsummaries: [{t: mean(seconds)}]", code)
    pd.testing.assert_frame_equal(rows.drop(columns="seconds"), untimed)
    assert (rows.seconds[:8][rows.estimate[:8] > 0] >= 0.02).all()
    assert rows.seconds[:8].min() < 0.02
    assert (summary.value > 0).all()


# Arrays and text


@pytest.mark.parametrize("truth", ["[1, 2, n]", "f.py:truth", "beta"])
def test_arrays_give_the_statistics_1_2_and_so_on(tmp_path, truth):
    text = NORMAL + f"grid: {{beta: [[1, 2, 5]]}}\nmethods: {{m: f.py:m}}\ntruth: {truth}\nsummaries: [bias, width]"
    code = "def m(x): return {'estimate': np.array([2, 4, 8]), 'se': np.ones(3), 'df': 4}\n"
    summary = results_of(tmp_path, text, code + "def truth(beta): return np.array(beta)").summary
    assert list(summary.statistic.unique()) == ["1", "2", "3"]
    width = 2 * stats.t.ppf(0.975, 4)
    assert list(summary.value) == pytest.approx([1, width, 2, width, 3, width])


def test_text_is_stored_as_text_and_formulas_compare_it(tmp_path):
    code = """
    def m(x): return {"estimate": x[0], "model": "x1 + x2" if x[0] > 0 else "=1+1" if x[0] > -1 else None}
    def other(x): return {"estimate": x[0], "model": "x1 + x2" if x[1] > 0 else 2.5}
    """
    formulas = {"right": 'mean(model == "x1 + x2")', "wrong": "mean('x1 + x2' != model)"}
    same = {"same": "mean(model == other.model)"}
    text = NORMAL + f"methods: {{m: f.py:m, other: f.py:other}}\nsummaries: {json.dumps(formulas | same)}"
    summary, rows = with_any_shards(tmp_path, text, code)
    x, models = rows.estimate[:60], rows.model[:60]
    assert set(rows.model.dropna()) == {"x1 + x2", "=1+1", "2.5"}
    share = (x > 0).sum() / (x > -1).sum()
    assert list(summary.value[:3]) == pytest.approx(
        [share, 1 - share, np.mean((models == rows.model[60:].values)[x > -1])]
    )
    assert list(summary.n_failed[:3]) == [(x <= -1).sum()] * 3
    library = lo.summarise(rows, formulas, by="method")
    assert library.iloc[:, 2:].equals(summary[summary.summary != "same"].iloc[:, 2:].reset_index(drop=True))
    for formula, message in [("mean(model)", "holds text. Compare it"), ("mean(estimate == 'a')", "is text")]:
        with pytest.raises(InputError, match=f"line 4: .*{message}"):
            results_of(tmp_path, text.partition("summaries")[0] + f'summaries: {{s: "{formula}"}}', code)


# The commands, and the studies that ran before these keys


def test_check_and_replay_take_every_key(tmp_path):
    text = SETUP.replace("{m: f.py:m}", "{m: {use: f.py:two, gives: [a, b], batch: true, only: n > 4}}\ntiming: true")
    code = (
        SETUP_CODE
        + "def two(data): return {'a': data.sum(axis=1), 'b': {'estimate': data[:, 0], 'k': ['t'] * len(data)}}"
    )
    study = write_study(tmp_path, text, code)
    rows = lo.load_results(run_study(study).layout.folder).replicates
    assert any("once for each scenario" in line for line in check_lines(plan_study(study)))
    printed = "\n".join(replayed_lines(plan_study(study), 1, [1], 3))
    stored = rows.query("n == 6 and method == 'b' and replicate == 3").iloc[0]
    assert f"truth: {stored.truth}\n\nb\n  estimate  {stored.estimate}\n  k         t" in printed


@pytest.mark.parametrize("name", ["only", "gives", "batch", "fallback", "resources"])
def test_a_parameter_with_the_name_of_a_key_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"f.py:m has a parameter '{name}', which is a key.*Rename it"):
        run_study(write_study(tmp_path, NORMAL + "methods: {m: f.py:m}", f"def m(data, {name}=1): return 1"))


def test_a_function_that_takes_any_name_gets_none_of_the_keys(tmp_path):
    text = NORMAL + "methods: {m: {use: f.py:m, only: n > 1, gives: [a], k: 1}}"
    plan = run_study(write_study(tmp_path, text, "def m(data, **options): return {'a': len(options)}"))
    assert set(lo.load_results(plan.layout.folder).replicates.estimate) == {3}  # population, n and k


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("methods: {m: {use: f.py:first, only: n > 9}}", "holds in no scenario"),
        ("methods: {m: {use: f.py:first, only: k > 9}}", "no factor 'k'"),
        ("methods: {m: {use: f.py:first, batch: 3}}", "methods.m.batch must be true or false"),
        ("methods: {m: {use: f.py:first, batch: true, timeout: 1}}", "Keep one"),
        ("methods: {m: {use: f.py:first, bacth: true}}", "Did you mean 'batch'"),
        ("methods: {m: {use: jackknife, gives: [a]}}", "for a function of your own"),
        ("methods: {m: {use: f.py:fit, gives: [a]}, a: f.py:first}", "both give a method 'a'"),
        ("setup: {n: f.py:first}\nmethods: {m: f.py:first}", "the setup 'n' has the name of the constant"),
        ("setup: {k: f.py:first}\nmethods: {m: f.py:first}", "asks for 'data'"),
        ("generate: {use: f.py:nothing, batch: true}\nmethods: {m: f.py:first}", "must ask for `size`"),
        ("generate: {use: f.py:nothing, bach: true}\nmethods: {m: f.py:first}", "Did you mean 'batch'"),
        ("grid: {seconds: [1]}\ntiming: true\nmethods: {m: f.py:first}", "the column that `timing` adds"),
    ],
)
def test_a_bad_key_is_named_with_its_line(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        plan_study(write_study(tmp_path, NORMAL + keys, GIVES_CODE + "def nothing(): return 1"))
