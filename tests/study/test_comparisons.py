"""Fair comparisons in a study: failures, fallbacks, common random numbers, and averages over shared replicates."""

import brute
import numpy as np
import pytest
from scipy import stats
from studies import edit, modified, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.files import read_csv
from leaveout.reporting.keys import Table
from leaveout.reporting.stored import Results
from leaveout.reporting.tables.formats import arrange_results
from leaveout.study.checks import fallback_counts
from leaveout.study.tables import arranged

CODE = """
def draw(rng, sd=1): return rng.normal(0, sd, 3)
def fragile(data):
    if data[0] > 1:
        raise ValueError("too hard")
    return {"estimate": data[0] if data[0] > -1.5 else np.inf, "se": 1}
def picky(data): return {"estimate": data[1] if data[1] < 0.5 else np.nan, "se": 1}
def sturdy(data): return {"estimate": data.mean(), "se": 0.5, "df": 3}
def exact(data): return {"estimate": data[2], "se": 1, "low": -np.inf, "high": data[2] + 1}
def point(data): return data[0]
def terms(data): return {"a": {"estimate": data[0]}, "b": {"estimate": data[0] + data[1]}}

def many(rng, size, sd=1, n=3): return rng.normal(0, sd, (size, n))
def means(data): return {"estimate": data.mean(axis=1)}
def shaky(data): return {"estimate": np.where(data[:, 0] > 0.5, np.nan, data[:, 0])}
def coefficients(data): return {name: {"estimate": data[:, 0] + data[:, i] / 2} for i, name in enumerate("ab")}
"""
STUDY = """
replicates: 200
generate: f.py:draw
truth: 0
methods:
  fragile: {use: f.py:fragile}
  picky: {use: f.py:picky}
  sturdy: f.py:sturdy
  exact: f.py:exact
summaries: [bias, coverage, failure_rate]
"""


def wide(replicates, column="estimate"):
    return replicates.pivot(index="replicate", columns="method", values=column)


def cells(summary):
    return summary.set_index(["method", "summary"])


def test_common_failures_leave_the_same_replicates_out_of_every_method(tmp_path):
    path = write_study(tmp_path, STUDY, CODE)
    folder = run_study(path).layout.folder
    own, replicates = lo.load_results(folder)
    shards = modified(folder / "shards")
    edit(path, "truth: 0", "truth: 0\nfailures: common")
    common, unchanged = lo.load_results(run_study(path).layout.folder)
    assert modified(folder / "shards") == shards
    assert unchanged.equals(replicates)

    estimates = wide(replicates)
    kept = estimates[np.isfinite(estimates).all(axis=1)]
    for method in estimates:
        row = cells(common).loc[method, "bias"]
        assert (row.value, row.mcse) == pytest.approx((kept[method].mean(), kept[method].sem()))
        assert (row.n_used, row.n_failed) == (len(kept), 200 - len(kept))
        for table in (own, common):
            assert cells(table).value[method, "failure_rate"] == pytest.approx(np.mean(~np.isfinite(estimates[method])))


@pytest.mark.parametrize("last", ["sturdy", "exact"])
def test_a_method_takes_the_results_and_the_interval_of_its_fallbacks(tmp_path, last):
    text = STUDY.replace("fragile}", "fragile, fallback: picky}").replace(":picky}", f":picky, fallback: {last}}}")
    plan = run_study(write_study(tmp_path, text + "failures: common", CODE))
    summary, replicates = lo.load_results(plan.layout.folder)
    estimates = wide(replicates)
    works = np.isfinite(estimates)
    covers = abs(estimates) <= stats.norm.ppf(0.975)
    covers["sturdy"] = abs(estimates.sturdy) <= 0.5 * stats.t.ppf(0.975, 3)
    covers["exact"] = estimates.exact >= -1
    for name, values in {"bias": estimates, "coverage": covers}.items():
        taken = np.where(works.fragile, values.fragile, np.where(works.picky, values.picky, values[last]))
        row = cells(summary).loc["fragile", name]
        assert (row.value, row.mcse, row.n_failed) == pytest.approx((taken.mean(), stats.sem(taken), 0))
    failures = (~works.fragile).sum()
    assert cells(summary).value["fragile", "failure_rate"] == pytest.approx(failures / 200)
    lines = fallback_counts(plan.study, Results.in_folder(plan.layout.folder))
    assert lines[0] == f"fragile fell back on picky in {failures} of 200 replicates."


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("a: {use: f.py:picky, fallback: a}", "circle, from a to a"),
        ("a: {use: f.py:picky, fallback: b}, b: {use: f.py:picky, fallback: a}", "circle, from a to b to a"),
        ("a: {use: f.py:picky, fallback: frith}, firth: f.py:picky", "Did you mean 'firth'"),
        ("a: {use: f.py:picky, fallback: b}, b: f.py:point", "b cannot stand in for a, as it does not give 'se'"),
        ("a: {use: f.py:point, fallback: b}, b: f.py:terms", "does not give results that belong to no statistic"),
        ("a: {use: f.py:picky, fallback: b}, b: {use: f.py:picky, only: sd > 1}", "does not run in sd=1"),
    ],
)
def test_a_bad_fallback_is_refused(tmp_path, methods, message):
    text = f"replicates: 30\ngrid: {{sd: [1, 2]}}\ngenerate: f.py:draw\nmethods: {{{methods}}}"
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        run_study(write_study(tmp_path, text, CODE))


def test_a_target_runs_a_fallback_as_far_as_its_method(tmp_path):
    text = """
    replicates: {min: 100, max: 2000, mcse: {bias: 0.05}}
    generate: f.py:draw
    truth: 0
    methods: {picky: {use: f.py:picky, fallback: sturdy}, sturdy: f.py:sturdy}
    summaries: [bias]
    """
    summary, _ = results_of(tmp_path, text, CODE)
    assert summary.n_used[1] >= summary.n_used[0] > 100
    assert summary.mcse.max() <= 0.05


def test_fiellers_interval_covers_as_it_should_and_its_infinite_ends_are_no_failures(tmp_path):
    code = """
    def pair(rng): return rng.normal([1, 1])
    def fieller(data):
        x, y = data
        a = y**2 - 1.959964**2
        if x > 3:
            return {"low": np.nan, "high": 0}
        if a <= 0:
            return {"low": -np.inf, "high": np.inf}
        reach = np.sqrt((x * y) ** 2 - a * (x**2 - 1.959964**2))
        return {"low": (x * y - reach) / a, "high": (x * y + reach) / a}
    """
    text = "replicates: 500\ngenerate: f.py:pair\ntruth: 1\nmethods: {m: f.py:fieller}\nsummaries: [coverage, width]"
    folder = run_study(write_study(tmp_path, text, code)).layout.folder
    summary, replicates = lo.load_results(folder)
    whole = replicates[replicates.low.notna()]
    assert np.isinf(whole.high).mean() > 0.5
    assert list(summary.value) == pytest.approx([np.mean((whole.low <= 1) & (whole.high >= 1)), np.inf])
    assert summary.value[0] > 0.95
    (loss,) = Results.in_folder(folder).losses
    assert (loss.count, loss.replicate) == (500 - len(whole), replicates.low.isna().argmax() + 1)


def test_names_and_levels_in_a_study(tmp_path):
    summaries = "[coverage, coverage(0.9), {gain: coverage - exact.coverage, scaled: bias * width}, rejection(0.5)]"
    text = STUDY.replace("[bias, coverage, failure_rate]", summaries) + "constants: {width: 10}"
    summary, replicates = results_of(tmp_path, text, CODE)
    value = cells(summary).value
    estimate = wide(replicates).sturdy
    assert value["sturdy", "gain"] == pytest.approx(value["sturdy", "coverage"] - value["exact", "coverage"])
    assert value["sturdy", "scaled"] == pytest.approx(10 * estimate.mean())
    assert value["sturdy", "coverage(0.9)"] == pytest.approx(np.mean(abs(estimate) <= 0.5 * stats.t.ppf(0.95, 3)))
    assert value["sturdy", "rejection(0.5)"] == pytest.approx(np.mean(abs(estimate) > 0.5 * stats.t.ppf(0.75, 3)))
    assert list(value["exact"].index) == ["coverage", "gain", "scaled"]


@pytest.mark.parametrize(("given", "nulls"), [("1", [1, 1]), ("sd / 2", [1.5, 1.5]), ("{b: -sd}", [0, -3])])
def test_rejection_tests_the_null_value(tmp_path, given, nulls):
    code = CODE + "def both(data): return {name: {'estimate': x, 'se': 1} for name, x in zip('ab', data)}"
    text = "replicates: 100\ngrid: {sd: [3]}\ngenerate: f.py:draw\nmethods: {m: f.py:both}\n"
    summary, replicates = results_of(
        tmp_path, text + f"null_value: {given}\nsummaries: [rejection, m.rejection(0.5)]", code
    )
    estimates = replicates.estimate.to_numpy().reshape(2, 100)
    critical = stats.norm.ppf([0.975, 0.75])
    expected = [np.mean(abs(x - null) > z) for x, null in zip(estimates, nulls, strict=True) for z in critical]
    assert list(summary.value) == pytest.approx(expected)


def test_a_level_that_no_method_can_give_is_refused_before_the_run(tmp_path):
    text = "replicates: 9\nconstants: {n: 5, population: norm}\nstatistics: mean\ntruth: 0\nmethods: {j: jackknife}"
    with pytest.raises(InputError, match="never stand in for a method's own ends"):
        plan_study(write_study(tmp_path, text + "\nsummaries: [coverage(0.9)]"))


@pytest.mark.parametrize(
    ("formula", "printed"), [("mean(r)", "0,999"), ("100 * mean(r)", "99,9"), ("mean(100 * (1 - r))", "0,1")]
)
def test_any_rate_is_audited_as_a_rate(tmp_path, formula, printed):
    text = f"replicates: 1000\ngenerate: f.py:draw\nmethods: {{m: f.py:sure}}\nsummaries: [s: {formula}]"
    (tmp_path / "p.csv").write_text(f"method;published;replicates\nm;{printed};1.000\n")
    path = write_study(tmp_path, text + "\npublished: p.csv", CODE + "def sure(data): return {'r': 1}")
    (row,) = read_csv(run_study(path).layout.audit)
    assert abs(float(row["z"])) == pytest.approx(0.0005 / np.sqrt(0.0005 * 0.9995 * 0.002))
    assert row["verdict"] == "agrees"


@pytest.mark.parametrize(
    ("rows", "numbers"),
    [
        ("m;0,900;1000\nm;−1,5e-3;2 000", [("0.900", 1000), ("-0.0015", 2000)]),
        ('m,0.905,"1,000"\nm,"1,234.50",500', [("0.905", 1000), ("1234.50", 500)]),
    ],
)
def test_published_numbers_are_read_as_data_are(tmp_path, rows, numbers):
    (tmp_path / "p.csv").write_text(rows[1].join(["method", "published", "replicates"]) + f"\n{rows}\n", "utf-8")
    text = "replicates: 9\ngenerate: f.py:draw\nmethods: {m: f.py:point}\npublished: p.csv"
    published = plan_study(write_study(tmp_path, text, CODE)).published
    assert [(row.published, row.replicates) for row in published.rows] == numbers


# Common random numbers and averages

SCALES = "replicates: 100\ngenerate: f.py:draw\ntruth: 0\nmethods: {m: f.py:fragile}\n"
BUILTIN = "replicates: 100\nstatistics: mean\nmethods: {m: {use: bootstrap, n_resamples: 20, interval: normal}}\n"


@pytest.mark.parametrize(
    "text", [SCALES + "constants: {sd: 2}", BUILTIN + "constants: {sd: 2, n: 4, population: 'norm(0, sd)'}"]
)
def test_a_constant_that_becomes_a_common_factor_keeps_its_numbers(tmp_path, text):
    _, before = results_of(tmp_path / "before", text, CODE)
    text = text.replace("sd: 2", "other: 0") + "\ngrid: {sd: [0.1, 2]}\ncommon_random_numbers: [sd]"
    _, after = results_of(tmp_path / "after", text, CODE)
    small, large = (after[after.sd == sd][["estimate", "se"]].to_numpy() for sd in (0.1, 2))
    np.testing.assert_array_equal(large, before[["estimate", "se"]])
    works = np.isfinite(large[:, 0])
    np.testing.assert_allclose(20 * small[works, 0], large[works, 0])


def averaged(plan, over):
    table = arranged(plan.study, Results.in_folder(plan.layout.folder), Table(average=over))
    return list(table.cells.values())


@pytest.mark.parametrize("grid", ["{sd: [1, 2]}\ncommon_random_numbers: sd", "{sd: {a: 1, b: 1.0}}"])
def test_an_average_over_shared_replicates_is_jackknifed(tmp_path, grid):
    plan = run_study(
        write_study(tmp_path, SCALES.replace("fragile", "terms") + f"summaries: [rmse]\ngrid: {grid}", CODE)
    )
    replicates = lo.load_results(plan.layout.folder).replicates
    estimates = replicates.pivot(index="replicate", columns=["sd", "statistic"], values="estimate").to_numpy()
    (cell,) = averaged(plan, ["sd", "statistic"])
    assert cell.mcse == pytest.approx(brute.se(estimates, lambda rows: np.sqrt((rows**2).mean(axis=0)).mean()))
    assert cell.n_used == 100

    results = Results.in_folder(plan.layout.folder)
    table = Table(average=["sd", "statistic"])
    assert list(arrange_results(results, plan.study.summaries, table).cells.values()) == [cell]
    results.analysis_record = None  # as in format 1
    with pytest.raises(ValueError, match="do not record how"):
        arrange_results(results, plan.study.summaries, table)


REPEATS = 250
"""Each level of `repeat` has streams of its own, as another seed would."""
MANY = "generate: {use: f.py:many, batch: true}\ntruth: 0\n"
MEANS = "methods: {m: {use: f.py:means, batch: true}}\n"
FALLBACK = "methods: {m: {use: f.py:shaky, batch: true, fallback: o}, o: {use: f.py:means, batch: true}}\n"
COEFFICIENTS = "methods: {m: {use: f.py:coefficients, batch: true}}\n"
SIZES = "constants: {population: norm}\nstatistics: mean\ntruth: 0\nmethods: {m: jackknife}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "common", "over", "summaries"),
    [
        (MANY + COEFFICIENTS, "", ["statistic"], "[rmse, middle: median(estimate)]"),
        (MANY + FALLBACK, "", [], "[bias, ratio: mse / o.mse]"),
        (MANY + FALLBACK.replace(", fallback: o", "") + "failures: common\n", "", [], "[bias, ratio: mse / o.mse]"),
        (MANY + MEANS, "sd: [1, 2]", ["sd"], "[bias, rmse]"),
        (MANY + MEANS, "n: [3, 4]", ["n"], "[bias, rmse]"),
        (SIZES, "n: [4, 5]", ["n"], "[bias, coverage]"),
    ],
    ids=["statistics", "fallback", "common failures", "common scale", "common size in batches", "common size"],
)
def test_an_mcse_is_the_spread_over_repeats(tmp_path, text, common, over, summaries):
    text += f"replicates: {1000 if over == ['n'] else 200}\nsummaries: {summaries}\nshard: {{scenarios: 1000}}\n"
    text += f"grid: {{repeat: {list(range(REPEATS))}, {common}}}\ncommon_random_numbers: {over if common else []}"
    plan = run_study(write_study(tmp_path, text, CODE))
    found = [cell for cell in averaged(plan, over) if cell.labels["method"] == "m"]
    for summary in plan.study.summaries:
        values, mcses = np.array([(c.value, c.mcse) for c in found if c.labels["summary"] == summary.name]).T
        ratio = np.sqrt(np.mean(mcses**2)) / values.std(ddof=1)
        assert ratio == pytest.approx(1, abs=0.15)


def test_a_name_refers_to_the_one_method_that_agrees_on_the_options_that_both_vary(tmp_path):
    text = """
    replicates: 5
    generate: f.py:draw
    methods:
      plain: f.py:m
      by_k: {use: f.py:m, vary: {k: [100, 5]}}
      by_both: {use: f.py:m, vary: {how: [a, b], k: [1e2, 7]}}
    """
    study = plan_study(write_study(tmp_path, text, CODE + "def m(data, k=0, how=0): return data[0]")).study
    found = {
        str(method): [str(study.methods[position]) for position in study.partners[method.position].values()]
        for method in study.methods
    }
    assert found["plain"] == ["plain"]
    assert found["by_k (k=100)"] == ["plain", "by_k (k=100)"]
    assert found["by_both (how=b, k=1e2)"] == ["plain", "by_k (k=100)", "by_both (how=b, k=1e2)"]
    assert found["by_both (how=a, k=7)"] == ["plain", "by_both (how=a, k=7)"]
