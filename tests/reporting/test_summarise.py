import brute
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo
from leaveout.reporting.summaries.catalogue import CATALOGUE
from leaveout.reporting.summaries.mcse import RateScale, Summarised
from leaveout.study.audit import exact_verdict, verdict, z_score

rng = np.random.default_rng(1)
FRAME = pd.DataFrame({"estimate": rng.normal(0.6, 0.3, 40), "se": rng.uniform(0.1, 0.4, 40)})
Z = stats.norm.ppf(0.975)
DEFINITIONS = {
    "bias": lambda t, se: np.mean(t - 0.5),
    "relative_bias": lambda t, se: np.mean(t / 0.5 - 1),
    "empirical_se": lambda t, se: t.std(ddof=1),
    "mse": lambda t, se: np.mean((t - 0.5) ** 2),
    "rmse": lambda t, se: np.mean((t - 0.5) ** 2) ** 0.5,
    "model_se": lambda t, se: np.mean(se**2) ** 0.5,
    "relative_se_error": lambda t, se: np.mean(se**2) ** 0.5 / t.std(ddof=1) - 1,
    "coverage": lambda t, se: np.mean(abs(t - 0.5) <= Z * se),
    "width": lambda t, se: np.mean(2 * Z * se),
    "bias_eliminated_coverage": lambda t, se: np.mean(abs(t - t.mean()) <= Z * se),
    "rejection": lambda t, se: np.mean(abs(t) > Z * se),
}


def one(frame, summary, **options):
    (row,) = lo.summarise(frame, [summary], **options).itertuples()
    return row


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "failure_rate"])
def test_the_catalogue_follows_its_definitions(name):
    row = one(FRAME, name, truth=0.5)
    assert row.value == pytest.approx(DEFINITIONS[name](FRAME.estimate, FRAME.se))
    if name != "bias_eliminated_coverage":
        assert row.mcse == pytest.approx(brute.se(FRAME.to_numpy(), lambda d: DEFINITIONS[name](*d.T)))


@pytest.mark.parametrize(
    "formula", ["sd(estimate)", "mean(se^2) / var(estimate)", "median(estimate)", "mean(estimate < mean(estimate))"]
)
def test_an_mcse_is_the_spread_of_repeated_studies(formula):
    rng = np.random.default_rng(2)
    frame = {"study": np.arange(120_000) // 400, "estimate": rng.exponential(size=120_000), "se": rng.random(120_000)}
    table = lo.summarise(frame, {"own": formula}, by="study")
    assert np.sqrt(np.mean(table.mcse**2)) / table.value.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 300))


def test_extremes_have_no_mcse():
    row = one(FRAME, {"worst": "max(se)"})
    assert row.value == FRAME.se.max()
    assert np.isnan(row.mcse)


def test_an_interval_comes_from_its_ends_or_else_from_df():
    expected = 2 * stats.t.ppf(0.95, 4) * FRAME.se.mean()
    assert one(FRAME.assign(df=4), "width", level=0.9).value == pytest.approx(expected)
    assert one(FRAME.assign(df=4, low=1, high=3), "width").value == 2


def test_a_pvalue_of_exactly_alpha_rejects():
    assert one({"pvalue": [0.1, 0.11]}, "rejection", level=0.9).value == 0.5


def test_a_summary_leaves_out_only_the_failures_in_its_own_columns():
    frame = {"estimate": [1, 2, np.nan, 6], "se": [1, np.inf, 1, np.nan]}
    table = lo.summarise(frame, ["bias", "coverage"], truth=0)
    assert table[["value", "n_used", "n_failed"]].to_numpy().tolist() == [[3, 3, 1], [1, 1, 3]]


def test_groups_keep_their_order_and_a_missing_label_is_a_group():
    frame = {"n": [100, 20, None] * 2, "estimate": [1, 2, 3, 3, 4, 5], "mu": [1, 1, 0] * 2}
    table = lo.summarise(frame, {"own": "mean(estimate) - truth"}, by="n", truth="mu")
    assert list(table.columns) == ["n", "summary", "value", "mcse", "n_used", "n_failed"]
    assert list(table.value) == [1, 2, 4]


def test_a_method_that_lacks_a_column_has_no_row_and_one_that_fails_has():
    frame = pd.DataFrame({"method": list("aabbaabb"), "n": [1] * 4 + [2] * 4, "estimate": np.arange(8.0)})
    frame["se"] = [1, 1] + [np.nan] * 6
    table = lo.summarise(frame, "model_se", by=["n", "method"])
    assert table[["n", "method", "n_failed"]].to_numpy().tolist() == [[1, "a", 0], [2, "a", 2]]


def test_methods_in_one_frame_each_get_their_own_kind_of_interval():
    frame = pd.DataFrame({"method": list("aabb"), "estimate": 0, "se": 1, "low": [-1, -1, None, None]})
    table = lo.summarise(frame.assign(high=-frame.low), "width", by="method")
    assert list(table.value) == pytest.approx([2, 2 * Z])


def test_a_paired_summary_matches_replicates_by_their_number():
    a, b = FRAME.to_numpy().T
    frame = pd.DataFrame({"how": ["a"] * 40 + ["b 2"] * 40, "run": [*range(40)] * 2, "estimate": [*a, *b]})
    frame = frame.drop(index=40).sample(frac=1, random_state=1)
    table = lo.summarise(
        frame, {"ratio": "var(`b 2.estimate`) / var(estimate)"}, by="how", method="how", replicate="run"
    )
    row = table.set_index("how").loc["a"]
    assert (row.n_used, row.n_failed) == (39, 1)
    assert row.mcse == pytest.approx(brute.se(np.c_[a, b][1:], lambda d: d[:, 1].var() / d[:, 0].var()))


@pytest.mark.parametrize(
    ("summaries", "options", "message"),
    [
        ("bais", {}, "summaries: .*Did you mean 'bias'"),
        ("bias", {}, "Pass truth="),
        ("bias", {"truth": "mu"}, "truth: frame has no column"),
        ("bias", {"truth": np.nan}, "truth must"),
        ([], {}, "summaries must"),
        ({"a": "estimate"}, {}, "does not summarise"),
        ({"a": "mean(se) - estimate"}, {}, "Reduce it"),
        ({"a": "mean(sd)"}, {}, "needs 'sd'"),
        ({"a": "mean(b.se)"}, {}, "column of methods with method="),
        ("width", {"by": "n"}, "by: frame has no column"),
        ("width", {"level": 95}, "level must"),
    ],
)
def test_bad_input_is_named(summaries, options, message):
    with pytest.raises(ValueError, match=message):
        lo.summarise(FRAME, summaries, **options)


def test_the_audit_allows_for_rounding_and_both_studies_error():
    ours = Summarised(0.194, 0.002, 3000, 0)
    assert z_score(ours, "0.180", 1000) == pytest.approx(0.0135 / 0.004)
    assert z_score(ours, "0.2", 1000) == 0
    assert [verdict(z) for z in (3, -3.01, np.nan)] == ["agrees", "differs", "differs"]
    assert [exact_verdict(value, "1.50") for value in (1.509, 1.511)] == ["agrees", "differs"]


def test_the_audit_pools_a_rate():
    ours = Summarised(1.0, 0.0, 100, 0)
    expected = 0.015 / np.sqrt(0.99 * 0.01 * 0.02)
    assert z_score(ours, "0.98", 100, RateScale()) == pytest.approx(expected)
    assert z_score(ours, "1.00", 100, RateScale()) == 0


def test_a_group_in_which_a_column_always_failed_keeps_its_row():
    frame = pd.DataFrame({"n": [10] * 3 + [20] * 3, "estimate": [1, 2, 3] * 2, "se": [1] * 3 + [np.nan] * 3})
    rows = lo.summarise(frame, "coverage", by=frame.columns[:1], truth=2)
    assert rows[["n", "n_used", "n_failed"]].to_numpy().tolist() == [[10, 3, 0], [20, 0, 3]]


def test_a_p_value_of_just_one_less_the_level_rejects_in_any_formula():
    summary = lo.summarise({"pvalue": [0.1, 0.1]}, ["rejection", {"own": "mean(pvalue <= 1 - level)"}], level=0.9)
    assert list(summary.value) == [1, 1]


def test_many_groups_too_small_for_an_mcse_keep_their_values_and_their_warning():
    sizes = np.tile([1, 2, 3], 5)
    frame = pd.DataFrame({"g": np.repeat(np.arange(15), sizes), "estimate": np.random.default_rng(1).normal(size=30)})
    with pytest.warns(lo.ResamplingWarning, match="4 more groups"):
        result = lo.summarise(frame, ["bias", "empirical_se"], by="g", truth=0)
    by_group = frame.groupby("g").estimate
    np.testing.assert_allclose(result.value, by_group.agg(["mean", "std"]).to_numpy().ravel())
    np.testing.assert_allclose(result.mcse[::2], by_group.sem())
    np.testing.assert_array_equal(result.mcse[1::2].isna(), sizes < 3)
