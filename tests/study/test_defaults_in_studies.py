"""A study's built-in methods have the library's defaults, whatever the shards."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import run_study, write_study

import leaveout as lo
from leaveout.errors import InputError, UserFunctionError
from leaveout.reporting.stored import Results
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
CODE = """
def panel(rng):
    row = np.arange(48)
    x, y, w = rng.gamma(4, size=(3, 48))
    return {"x": x, "y": y, "w": w, "firm": row // 4, "year": row % 2}

def rare_level(rng):
    g = np.array(["b", "c"] * 8)
    g[: 3 * (rng.random() < 0.6)] = "a"
    return {"g": g.tolist(), "y": rng.normal(size=16) + (g == "b") + 3 * (g == "c")}

def very_rare_level(rng):
    g = np.array(["b", "c"] * 8)
    g[: 3 * (rng.random() < 0.1)] = "a"
    return {"g": g.tolist(), "y": rng.normal(size=16)}
"""
GAMMA = 'constants: {population: "gamma(2)", n: 20}'
COUNTS = 'constants: {population: "poisson(0.15)", n: 12}'
NUMBERS = ["estimate", "bias", "se", "low", "high", "pvalue"]


@pytest.fixture(autouse=True)
def seeds_as_given(monkeypatch):
    monkeypatch.setattr("leaveout.resampling.api.seed_from", lambda seed: seed or np.random.SeedSequence(0))


def study(folder, data, statistics, method, count=12, shard="{}"):
    """The table of replicates, and each replicate's data and seed."""
    summary = "rejection" if "equality" in method else "empirical_se"
    text = f"replicates: {count}\n{data}\nstatistics: {statistics}\nmethods: {{m: {method}}}\n"
    plan = run_study(write_study(folder, f"{text}summaries: [{summary}]\nshard: {shard}", CODE))
    (task,) = plan.tasks[0].methods
    with isolated():
        batches = list(task.scenario.samples(1, count, WarningCounts()))
    data_sets = [batch.sample(position) for batch in batches for position in range(batch.count)]
    seeds = [task.streams.seed(number) for number in range(1, count + 1)]
    return lo.load_results(plan.layout.folder).replicates, list(zip(data_sets, seeds, strict=True))


def numbers_of(result, **options):
    numbers = [result.estimate, result.bias, result.se, *result.interval(**options), result.pvalue(**options)]
    return [np.nan] * 6 if np.isnan([result.se, numbers[3]]).all() else numbers


def assert_rows(table, expected):
    assert table[NUMBERS].to_numpy() == pytest.approx(np.array(expected), nan_ok=True, abs=1e-9)


@pytest.mark.parametrize("data", [GAMMA, COUNTS], ids=["smooth", "rare events"])
@pytest.mark.parametrize(
    ("method", "use", "options"),
    [
        ("jackknife", lo.jackknife, {}),
        ("jackknife, scheme: MovingBlocks(2)", lo.jackknife, {"scheme": lo.MovingBlocks(2)}),
        ("jackknife, scheme: DeleteD(1)", lo.jackknife, {"scheme": lo.DeleteD(1)}),
        (
            "jackknife, scheme: 'MovingBlocks(2, circular=False)'",
            lo.jackknife,
            {"scheme": lo.MovingBlocks(2, circular=False)},
        ),
        ("bootstrap, n_resamples: 199", lo.bootstrap, {"n_resamples": 199}),
    ],
)
def test_a_batch_of_replicates_gets_the_library_s_default_numbers(tmp_path, data, method, use, options):
    formulas = [
        "sum(x)",
        "median(x)",
        "quantile(x, 0.99)",
        "quantile(x, 0.75) - median(x)",
        "max(x)",
        "exp(mean(x))",
        "mean(x > mean(x))",
    ]
    table, replicates = study(tmp_path, data, formulas, f"{{use: {method}, pvalue: true}}")
    for formula in formulas:
        expected = [numbers_of(use(x, formula, rng=seed, **options)) for x, seed in replicates]
        assert_rows(table[table.statistic == formula], expected)


@pytest.mark.parametrize(("method", "use"), [("jackknife", lo.jackknife), ("bootstrap", lo.bootstrap)])
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ("scheme: Clusters(firm)", {"scheme": lo.Clusters("firm")}),
        ("scheme: Clusters(column=firm)", {"scheme": lo.Clusters("firm")}),
        ("scheme: 'Clusters([firm, year], nested=True)'", {"scheme": lo.Clusters(["firm", "year"], nested=True)}),
        ("scheme: Strata(year), weights: w", {"scheme": lo.Strata("year"), "weights": "w"}),
    ],
)
def test_a_design_gets_the_library_s_default_numbers(tmp_path, method, use, keys, options):
    formulas = ["ols(y ~ x)[x]", "median(y)", "mean(y, where=firm < 7)"]
    if use is lo.bootstrap:
        keys, options = f"{keys}, n_resamples: 99", options | {"n_resamples": 99}
    table, replicates = study(tmp_path, "generate: f.py:panel", formulas, f"{{use: {method}, {keys}, pvalue: true}}", 4)
    for formula in formulas:
        expected = [numbers_of(use(data, formula, rng=seed, **options)) for data, seed in replicates]
        assert_rows(table[table.statistic == formula], expected)


def test_df_gives_the_plain_interval(tmp_path):
    table, _ = study(tmp_path, GAMMA, ["median"], "{use: jackknife, df: n / 4}")
    assert table.high.tolist() == pytest.approx((table.estimate + stats.t.ppf(0.975, 5) * table.se).tolist())


def test_a_bootstrap_may_go_without_an_interval(tmp_path):
    table, _ = study(tmp_path, GAMMA, ["mean"], "{use: bootstrap, n_resamples: 20, interval: none}")
    assert "low" not in table
    assert table.se.notna().all()


@pytest.mark.parametrize(("option", "name"), [("true", "se_of_se"), ("jab", "se_of_se_jab")])
def test_se_of_se_is_efron_s_only_by_name(tmp_path, option, name):
    table, replicates = study(tmp_path, GAMMA, ["sd"], f"{{use: bootstrap, n_resamples: 99, se_of_se: {option}}}")
    expected = [getattr(lo.bootstrap(x, "sd", n_resamples=99, rng=seed), name) for x, seed in replicates]
    assert table.se_of_se.tolist() == pytest.approx(expected)


def test_undefined_resamples_are_dropped_only_on_request(tmp_path):
    data = 'constants: {population: "gamma(2)", n: 6}'
    formulas = ["sum(x * (x > 2)) / sum(x > 2)", "mean(x)"]
    tables = {}
    for on_error in ("raise", "drop"):
        method = f"{{use: bootstrap, n_resamples: 199, on_error: {on_error}}}"
        table, replicates = study(tmp_path / on_error, data, formulas, method)
        tables[on_error] = table[table.statistic == formulas[0]]
    counts = np.array([np.sum(x > 2) for x, _ in replicates])
    is_fragile = (counts == 1) | (counts == 2)
    assert is_fragile.any()
    assert tables["raise"].error[is_fragile].str.contains("over 1%").all()
    assert tables["drop"].se[is_fragile].notna().all()


def test_a_study_warns_of_just_the_replicates_that_the_library_warns_of(tmp_path):
    _, replicates = study(tmp_path, COUNTS, ["mean"], "jackknife", 40)
    messages = []
    for x, _ in replicates:
        with warnings.catch_warnings(record=True, action="always") as caught:
            lo.jackknife(x, "mean").interval()
        messages += {str(warning.message) for warning in caught}
    with warnings.catch_warnings(action="always", category=lo.ResamplingWarning):
        study(tmp_path / "again", COUNTS, ["mean"], "jackknife", 40)
    (warning,) = Results.in_folder(tmp_path / "again/results/study").warnings
    assert messages[0] in warning.message
    assert warning.count == len(messages) == sum(np.ptp(x) == 0 for x, _ in replicates)


@pytest.mark.parametrize("pooled", [None, True, False])
@pytest.mark.parametrize("statistic", ["mean", "sd", "median"])
def test_an_equality_test_has_the_library_s_form(tmp_path, statistic, pooled):
    data = 'constants: {population: ["gamma(2)", "gamma(2, scale=3)"], sizes: [9, 25]}'
    method = "equality_test" if pooled is None else f"{{use: equality_test, pooled: {pooled}}}"
    table, replicates = study(tmp_path, data, [statistic], method)
    expected = [lo.equality_test(groups, statistic, pooled=pooled).pvalue for groups, _ in replicates]
    assert table.pvalue.tolist() == pytest.approx(expected)


def test_crossed_labels_are_refused(tmp_path):
    with pytest.raises((InputError, UserFunctionError), match=r"cross.*nested=True"):
        study(tmp_path, "generate: f.py:panel", ["mean(y)"], "{use: jackknife, scheme: 'Clusters([firm, year])'}")


# Levels and texts


def test_a_replicate_that_lacks_the_reference_level_fails(tmp_path):
    table, replicates = study(tmp_path, "generate: f.py:rare_level", ["ols(y ~ g)"], "jackknife", 20)
    failures = 0
    for number, (data, _) in enumerate(replicates, start=1):
        rows = table[table.replicate == number].set_index("statistic")
        means = pd.DataFrame(data).groupby("g").y.mean()
        if "a" in means:
            assert rows.estimate[["g[T.b]", "g[T.c]"]].tolist() == pytest.approx((means[1:] - means["a"]).tolist())
        else:
            assert rows.estimate.isna().all()
            assert rows.error.str.contains("reference level").all()
            failures += 1
    assert 0 < failures < 20


@pytest.mark.parametrize("generator", ["rare_level", "very_rare_level"])
@pytest.mark.parametrize("formula", ["ols(y ~ g)", "ols(y ~ g)[g[T.c]]", "mean(y, where=g != 'a')"])
def test_levels_and_texts_do_not_depend_on_the_shards(tmp_path, generator, formula):
    whole, cut = (
        study(tmp_path / str(size), f"generate: f.py:{generator}", [formula], "jackknife", 40, {"replicates": size})[0]
        for size in (40, 3)
    )
    pd.testing.assert_frame_equal(whole, cut)


def test_a_replicate_may_lack_a_text_that_others_have(tmp_path):
    table, replicates = study(tmp_path, "generate: f.py:very_rare_level", ["mean(y, where=g != 'a')"], "jackknife", 20)
    expected = [pd.DataFrame(data).query("g != 'a'").y.mean() for data, _ in replicates]
    assert table.estimate.tolist() == pytest.approx(expected)


def test_a_text_that_no_replicate_has_is_refused(tmp_path):
    with pytest.raises((InputError, UserFunctionError), match="Did you mean 'a'"):
        study(tmp_path, "generate: f.py:rare_level", ["mean(y, where=g != 'A')"], "jackknife")
