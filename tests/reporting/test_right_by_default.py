"""A table that could be summarised wrongly gets the right numbers, or a refusal that names the cure."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

N = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def scenarios(rng):
    """Two scenarios, with a result that has few values and one that has many."""
    n = np.repeat([10, 1000], N)
    results = {"converged": rng.integers(2, size=2 * N), "seconds": rng.random(2 * N)}
    return pd.DataFrame(results | {"n": n, "estimate": rng.normal(0, n**-0.5)})


@pytest.fixture
def t_tests(rng):
    """Of three normal values, so that a normal interval is far too short."""
    x = rng.normal(size=(N, 3))
    test = stats.ttest_1samp(x, 0, axis=1)
    low, high = test.confidence_interval()
    return pd.DataFrame({"estimate": x.mean(axis=1), "se": stats.sem(x, axis=1), "low": low, "high": high}).assign(
        pvalue=test.pvalue
    )


def test_the_method_is_always_a_group():
    frame = {"method": list("aabb"), "n": [5] * 4, "estimate": [0.4, 0.6, -0.4, -0.6]}
    for options, labels in [({}, ["method"]), ({"by": "n", "pool": True}, ["n", "method"])]:
        table = lo.summarise(frame, "bias", truth=0, **options)
        assert list(table.columns[:-5]) == labels
        assert list(table.value) == [0.5, -0.5]


@pytest.mark.parametrize("counter", ["replicate", "rep", "sim", "Sim.No", "dataset", "i", "k"])
def test_scenarios_are_not_pooled_unless_that_is_asked(scenarios, counter):
    frame = scenarios.assign(row=range(2 * N), **{counter: np.tile(np.arange(1, N + 1), 2)})
    with pytest.raises(ValueError, match=f"'{counter}' repeat .* Add 'n' to by= .* pool=True"):
        lo.summarise(frame, "empirical_se")
    assert list(lo.summarise(frame, "empirical_se", by="n").value) == pytest.approx(frame.groupby("n").estimate.std())
    assert lo.summarise(frame, "empirical_se", pool=True).value.item() == pytest.approx(frame.estimate.std())


def test_rows_that_are_there_twice_are_refused():
    with pytest.raises(ValueError, match=r"rows 2 and 3 .* there twice"):
        lo.summarise({"rep": [1, 2, 1, 2], "estimate": [3, 4, 3, 4]}, "empirical_se")


@pytest.mark.parametrize(
    "columns",
    [
        {"iterations": np.arange(2 * N) % 13},
        {"sim": "main"},
        {"run": np.arange(2 * N) // N, "rep": np.arange(2 * N)},
        {"rep": np.nan},
        {"draws": [[1, 2]] * (2 * N)},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_column_that_counts_no_replicates_again_is_no_reason_to_refuse(scenarios, columns):
    table = lo.summarise(scenarios.assign(**columns), "empirical_se")
    assert table.value.item() == pytest.approx(scenarios.estimate.std())


def test_pooled_scenarios_are_paired_within_each_scenario(scenarios, rng):
    a = scenarios.assign(method="a", replicate=np.tile(np.arange(N), 2))
    b = a.assign(method="b", estimate=a.estimate + 1).sample(frac=1, random_state=1)
    table = lo.summarise(pd.concat([a, b]), {"gap": "mean(estimate - a.estimate)"}, pool=True)
    assert table[["value", "mcse"]].to_numpy() == pytest.approx(np.array([[0, 0], [1, 0]]))


def test_the_names_that_r_gives_are_read(t_tests):
    in_r = t_tests.rename(columns={"se": "std.error", "low": "conf.low", "high": "conf.high", "pvalue": "p.value"})
    expected = [np.mean(t_tests.low * t_tests.high < 0), np.mean(t_tests.pvalue < 0.01), np.mean(t_tests.se**2) ** 0.5]
    both = pd.concat([in_r.assign(method="in R"), t_tests.assign(method="in Python")])
    table = lo.summarise(both, ["coverage", "rejection(0.01)", "model_se"], truth=0)
    assert list(table.value) == pytest.approx(expected * 2)


@pytest.mark.parametrize(
    "names",
    [("ci_low", "ci_high"), ("2.5 %", "97.5 %"), ("X2.5..", "X97.5.."), ("[0.025", "0.975]"), ("lower.CL", "upper.CL")],
)
def test_ends_by_other_names_are_refused_where_they_would_matter(t_tests, names):
    frame = t_tests.rename(columns=dict(zip(["low", "high"], names, strict=True)))
    with pytest.raises(ValueError, match="may be meant as 'low'"):
        lo.summarise(frame, "coverage", truth=0)
    table = lo.summarise(frame, ["bias", "rejection"], truth=0)
    assert list(table.value) == pytest.approx([frame.estimate.mean(), np.mean(frame.pvalue <= 0.05)])


@pytest.mark.parametrize("name", ["p", "p_value", "Pr(>|t|)", "P>|t|"])
def test_a_p_value_by_another_name_is_refused(t_tests, name):
    with pytest.raises(ValueError, match="call it 'pvalue'"):
        lo.summarise(t_tests[["estimate", "se"]].assign(**{name: t_tests.pvalue}), "rejection")


@pytest.mark.parametrize("column", [{"p": 0.3}, {"p": np.arange(N) % 5}, {"lower": "yes"}, {"pm2.5": np.arange(N)}])
def test_a_column_that_cannot_be_an_output_is_no_reason_to_refuse(t_tests, column):
    table = lo.summarise(t_tests[["estimate", "se"]].assign(**column), "rejection")
    assert table.value.item() == np.mean(abs(t_tests.estimate) > stats.norm.ppf(0.975) * t_tests.se)


@pytest.mark.parametrize(
    ("columns", "summary", "message"),
    [
        ({"low": [0, 2], "high": [1, 1]}, "coverage", "row 1 .* 'low' holds 2, .* cannot be above"),
        ({"conf.low": [0, 2], "conf.high": [1, 1]}, "width", "row 1 .* cannot be above"),
        ({"pvalue": [5, 0]}, "rejection", "row 0 .* holds 5, .* between 0 and 1"),
        ({"se": [1, -1]}, "model_se", "row 1 .* cannot be negative"),
    ],
)
def test_an_impossible_value_is_refused_by_the_summaries_that_read_it(columns, summary, message):
    frame = {"estimate": [0.4, 0.6], "se": [0.1, 0.1]} | columns
    with pytest.raises(ValueError, match=message):
        lo.summarise(frame, summary, truth=0.5)
    assert lo.summarise(frame, "bias", truth=0.5).value[0] == pytest.approx(0)


def test_a_truth_that_differs_between_replicates_is_taken_off(rng):
    truth = rng.normal(size=N)
    errors = rng.normal(0.3, 0.1, N)
    frame = pd.DataFrame({"truth": truth, "estimate": truth + errors, "se": 0.1, "method": "a", "replicate": range(N)})
    covers = np.mean(abs(errors - errors.mean()) <= 0.1 * stats.norm.ppf(0.975))
    summaries = ["empirical_se", "bias_eliminated_coverage", "a.empirical_se", {"own": "sd(estimate)"}]
    expected = [errors.std(ddof=1), covers, errors.std(ddof=1), frame.estimate.std()]
    assert list(lo.summarise(frame, summaries).value) == pytest.approx(expected)
    without_truth = frame.drop(columns="truth").assign(estimate=errors)
    assert list(lo.summarise(without_truth, summaries[:3]).value) == pytest.approx(expected[:3])
    with pytest.raises(ValueError, match="needs 'truth'"):
        lo.summarise(without_truth, {"own": "sd(estimate - truth)"})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mean(V / R)", "0/0 on 2 of 4 replicates.* row 1 "),
        ("100 * mean(log(V))", r"log\(0\) on 3 of 4 replicates"),
        ("mean(R) / mean(V > 5)", "comes to 1.25/0[.]"),
        ("corr(V, 0 * R)", "corr has no value"),
    ],
)
def test_an_undefined_summary_says_why(formula, message):
    with pytest.warns(lo.ResamplingWarning, match=message):
        table = lo.summarise({"V": [1, 0, 0, 0], "R": [2, 0, 3, 0]}, {"fdr": formula})
    assert np.isnan(table.value.item())


def test_the_cure_for_an_undefined_summary_works():
    table = lo.summarise({"V": [1, 0, 0, 0], "R": [2, 0, 3, 0]}, {"fdr": "mean(V / (R + (R == 0)))"})
    assert table.value.item() == 0.125


@pytest.mark.parametrize("summary", ["bias", "empirical_se", "rmse"])
@pytest.mark.parametrize("count", [1, 7, 60])
@pytest.mark.parametrize("n_groups", [1, 6])
def test_outliers_are_counted(rng, summary, count, n_groups):
    estimates = rng.normal(size=(n_groups, N))
    estimates[-1, :count] = 10_000
    frame = {"g": np.repeat(range(n_groups), N), "estimate": estimates.ravel()}
    rest = estimates[-1, count:]
    without = {"bias": rest.mean(), "empirical_se": rest.std(ddof=1), "rmse": np.mean(rest**2) ** 0.5}[summary]
    with pytest.warns(lo.ResamplingWarning, match=f"g={n_groups - 1}: {count} of 2,000 .* and {without:.3g} without"):
        lo.summarise(frame, summary, by="g", truth=0)


def test_rare_events_and_rare_counts_are_no_outliers(rng):
    frame = {"pvalue": rng.random(N), "count": rng.poisson(0.01, N) * 3}
    table = lo.summarise(frame, ["rejection(0.002)", {"count": "mean(count)"}])
    assert list(table.value) == pytest.approx([np.mean(frame["pvalue"] <= 0.002), frame["count"].mean()])
