"""Summaries that name others, at other levels, of failures, and of intervals with infinite ends."""

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

N = 60
rng = np.random.default_rng(5)
SHARED = rng.normal(0.5, 0.3, N)
COX = pd.DataFrame({"estimate": SHARED + rng.normal(0, 0.1, N), "se": rng.uniform(0.2, 0.3, N)})
OLS = pd.DataFrame({"estimate": SHARED * 1.2, "se": rng.uniform(0.1, 0.3, N)})
BOTH = pd.concat([COX.assign(method="cox"), OLS.assign(method="ols")]).rename_axis("replicate").reset_index()


def rows(frame, summaries, **options):
    return lo.summarise(frame, summaries, **options).set_index("summary")


def of_ols(summaries, frame=BOTH):
    return rows(frame, summaries, by="method", truth=0.5).query("method == 'ols'").iloc[-1]


def covers(estimate, se, level=0.95):
    return abs(estimate - 0.5) <= stats.norm.ppf((1 + level) / 2) * se


@pytest.mark.parametrize(
    ("formula", "definition"),
    [
        ("100 * coverage", lambda c, cs, o, os: 100 * covers(o, os).mean()),
        ("coverage - cox.coverage", lambda c, cs, o, os: covers(o, os).mean() - covers(c, cs).mean()),
        ("mse / cox.mse", lambda c, cs, o, os: np.mean((o - 0.5) ** 2) / np.mean((c - 0.5) ** 2)),
        ("coverage(0.8)", lambda c, cs, o, os: covers(o, os, 0.8).mean()),
        ("cox.coverage(0.5) - coverage", lambda c, cs, o, os: covers(c, cs, 0.5).mean() - covers(o, os).mean()),
        ("rejection(0.01)", lambda c, cs, o, os: np.mean(abs(o) > stats.norm.ppf(0.995) * os)),
        ("width(.9) / mean(se)", lambda c, cs, o, os: 2 * stats.norm.ppf(0.95) + 0 * o.mean()),
        ("spread / cox.spread", lambda c, cs, o, os: o.var() / c.var()),
    ],
)
def test_a_name_stands_for_its_formula(formula, definition):
    row = of_ols([{"spread": "empirical_se ^ 2"}, {"asked": formula}])
    data = np.c_[COX, OLS]
    assert row.value == pytest.approx(definition(*data.T))
    assert row.mcse == pytest.approx(brute.se(data, lambda part: definition(*part.T)), abs=1e-12)


def test_a_formula_of_summaries_is_its_own_name():
    assert of_ols(["rejection(0.01)"]).name == "rejection(0.01)"
    assert of_ols({"coverage": "100 * coverage"}).value == pytest.approx(100 * of_ols("coverage").value)


def test_a_paired_mcse_is_the_spread_of_repeated_studies():
    rng = np.random.default_rng(6)
    shared = rng.normal(size=(300, 400))
    parts = {"a": shared, "b": 0.9 * shared + rng.normal(0.2, 0.4, shared.shape)}
    study, replicate = np.indices(shared.shape).reshape(2, -1)
    columns = {"study": study, "replicate": replicate, "se": 1}
    frame = pd.concat(pd.DataFrame(columns | {"method": name, "estimate": x.ravel()}) for name, x in parts.items())
    frame.loc[(frame.method == "b") & (frame.estimate > 1.5), "estimate"] = np.nan
    table = lo.summarise(frame, ["coverage - a.coverage", "mse / a.mse"], by=["study", "method"], truth=0)
    for _, cells in table.query("method == 'b'").groupby("summary"):
        assert np.sqrt(np.mean(cells.mcse**2)) / cells.value.std() == pytest.approx(1, abs=0.15)


def test_a_factor_keeps_its_name_and_a_column_of_results_does_not():
    frame = {"width": [3, 3, 3], "bias": [7, 8, 9], "estimate": [1, 2, 3]}
    table = rows(frame, {"a": "mean(estimate) * width", "b": "10 * bias", "c": "mean(bias)"}, truth=0)
    assert list(table.value) == [6, 20, 8]


def test_each_method_rejects_by_its_pvalue_or_else_by_its_interval():
    frame = BOTH.assign(pvalue=np.where(BOTH.method == "cox", BOTH.replicate / 100, np.nan))
    expected = np.mean(abs(OLS.estimate) > stats.norm.ppf(0.95) * OLS.se) - 11 / N
    assert of_ols(["rejection(0.1) - cox.rejection(0.1)"], frame).value == pytest.approx(expected)


def test_a_wald_interval_never_stands_in_for_a_methods_own():
    frame = BOTH.assign(low=np.where(BOTH.method == "cox", 0, np.nan), high=np.where(BOTH.method == "cox", 1, np.nan))
    with pytest.warns(lo.ResamplingWarning, match="no row for a method that gives its own low and high"):
        table = lo.summarise(frame, ["coverage(0.9)", "coverage(0.95)"], by="method", truth=0.5)
    assert table[["method", "summary"]].to_numpy().tolist() == [
        ["cox", "coverage(0.95)"],
        ["ols", "coverage(0.9)"],
        ["ols", "coverage(0.95)"],
    ]


@pytest.mark.parametrize(
    ("summaries", "message"),
    [
        ({"a": "2 * b", "b": "2 * a"}, "a and b are defined by each other"),
        ("coverage(90)", "between 0 and 1"),
        ({"a": "mean(coverage(0.9))"}, "Move it out"),
        ("mse / glm.mse", "no method 'glm'"),
        ({f"s{i}": f"s{i + 1} + cox.s{i + 1}" for i in range(30)} | {"s30": "bias"}, "too large"),
    ],
)
def test_a_bad_formula_of_summaries_is_refused(summaries, message):
    with pytest.raises(ValueError, match=message):
        of_ols(summaries)


def test_the_null_value_is_what_an_interval_tests():
    expected = 1 - covers(COX.estimate, COX.se).mean()
    assert rows(COX, "rejection", null_value=0.5).value.item() == pytest.approx(expected)
    assert rows(COX.assign(h0=0.5), "rejection", null_value="h0").value.item() == pytest.approx(expected)
    assert rows(COX.assign(null_value=0.5), "rejection").value.item() == np.mean(abs(COX.estimate) > 1.959964 * COX.se)


def test_the_failure_rate_counts_every_replicate_even_beside_another_summary():
    frame = {"estimate": [1, 3, np.nan, np.inf], "se": [1, np.nan, 1, 1]}
    table = rows(frame, ["failure_rate", "bias * (1 - failure_rate)"], truth=0)
    assert table[["value", "n_used"]].to_numpy().tolist() == [[0.5, 4], [1, 2]]
    assert rows({"pvalue": [0.1, None]}, "failure_rate").value.item() == 0.5


def test_the_mcse_of_a_summary_with_the_failure_rate_is_that_of_the_same_number_as_one_mean():
    estimate = np.random.default_rng(7).normal(size=2000)
    frame = {"estimate": np.where(estimate > 1, np.nan, estimate), "se": np.ones(2000)}
    row = rows(frame, "coverage * (1 - failure_rate)", truth=0).iloc[0]
    succeeds = (estimate <= 1) & (estimate > -1.959964)
    assert row.value == pytest.approx(succeeds.mean())
    assert row.mcse == pytest.approx(stats.sem(succeeds), rel=0.15)


def test_a_one_sided_interval_covers():
    x = np.random.default_rng(8).normal(size=20_000)
    table = rows({"low": x - 1.6449, "high": np.full(len(x), np.inf)}, ["coverage", "width"], truth=0)
    assert table.value.coverage == pytest.approx(0.95, abs=3 * table.mcse.coverage)
    assert table.value.width == np.inf
    assert list(table.n_failed) == [0, 0]


def test_unbounded_intervals_count_in_coverage_and_in_a_median_width():
    frame = {"low": [-np.inf] * 10 + [1] * 45 + [-1] * 45, "high": [np.inf] * 10 + list(np.linspace(2, 3, 90))}
    table = rows(frame, ["coverage", {"middle": "median(high - low)"}], truth=0)
    widths = np.subtract(frame["high"], frame["low"])
    assert list(table.value) == pytest.approx([0.55, np.median(widths)])
    assert 0 < table.mcse.middle < 1
