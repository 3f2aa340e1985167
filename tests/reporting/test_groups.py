"""Groups that are measured in batches get what each would get alone."""

import warnings

import numpy as np
import pandas as pd
import pytest

import leaveout as lo
from leaveout.formula.parse import parse
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary
from leaveout.reporting.summaries.findings import count_outliers, may_be_unsteady, unsteady
from leaveout.reporting.summaries.groups import RESULT, Groups
from leaveout.reporting.summaries.mcse import measure_batch

FORMULAS = [
    *CATALOGUE,
    "mean(estimate) - truth",
    "mean(1)",
    "sum(estimate)",
    "1 / width",
    "mean(estimate) / 0",
    "median(estimate)",
    "max(se)",
    "mean(estimate, where=se > 1.4)",
    "mean(estimate, where=se > mean(se))",
    "mean(estimate > quantile(estimate, 0.8))",
    "coverage * (1 - failure_rate)",
]


def awkward_groups(formula):
    """Groups of several sizes and truths, with failures, infinite ends, and one group that always fails."""
    rng = np.random.default_rng(3)
    sizes = np.array([12, 12, 1, 12, 2, 11, 12, 2, 3, 12, 1, 12])
    group = np.repeat(np.arange(len(sizes)), sizes)
    estimate, se = rng.normal(size=len(group)), rng.uniform(0.5, 1.5, len(group))
    estimate[(group == 8) | (np.arange(len(group)) % 29 == 5)] = np.nan
    high = np.where(np.isin(group, [1, 4]), np.inf, estimate + se)
    columns = {"estimate": estimate, "se": se, "low": estimate - se, "high": high, "truth": group % 2 + 1.0}
    columns["has failed"] = np.isnan(estimate).astype(float)
    return Groups(Summary.defined("summary", formula), columns, {}, 0.95, sizes), len(sizes)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_group_has_the_same_bits_in_a_batch_as_alone(formula):
    groups, count = awkward_groups(formula)
    together, _ = groups.results()
    alone = np.array([groups.measurement(group).result for group in range(count)], dtype=RESULT)
    for name in RESULT.names:
        np.testing.assert_array_equal(together[name], alone[name], name)


def test_the_mcse_and_changes_of_a_mean_are_those_of_leaving_out_each_replicate():
    x = np.random.default_rng(1).exponential(size=(3, 15))
    values, mcses, changes = measure_batch(parse("mean(x)"), {"x": x})
    without = np.transpose([np.delete(x, row, axis=1).mean(axis=1) for row in range(15)])
    np.testing.assert_allclose(values, x.mean(axis=1))
    np.testing.assert_allclose(changes, without - values[:, None])
    np.testing.assert_allclose(mcses, np.sqrt(14 * without.var(axis=1)))


def test_outliers_are_counted_as_their_definition_says():
    rng = np.random.default_rng(2)
    influences = rng.normal(size=(80, 100))
    influences[:, :7] *= np.where(np.arange(7) < np.arange(80)[:, None] % 8, 10 ** rng.uniform(1, 3, (80, 1)), 1)
    expected = []
    for line in influences:
        distances = np.abs(line - np.median(line))
        order = np.argsort(-distances)
        are_enough = np.cumsum(line[order] ** 2) >= 0.9 * np.sum(line**2)
        counts = [k for k in range(1, 6) if are_enough[k - 1] and distances[order[k - 1]] >= 10 * distances[order[k]]]
        expected.append(max(counts, default=0))
    assert set(expected) == set(range(6))
    assert count_outliers(influences, parse("mean(x)"), {"x": influences}).tolist() == expected


@pytest.mark.parametrize("summary", ["bias", "mse", "empirical_se"])
@pytest.mark.parametrize("wild", [1e3, 1e10, 1e20, 1e60])
def test_an_outlier_is_warned_of_however_wild_it_is(summary, wild):
    estimates = np.random.default_rng(0).normal(size=500)
    estimates[7] = wild
    with pytest.warns(lo.ResamplingWarning, match=f"1 of 500 replicates sways {summary}.*row 7 "):
        lo.summarise({"estimate": estimates}, summary, truth=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ["mean(count)", "mean(x, where=count > 0)"])
def test_a_count_that_is_nearly_always_0_has_no_outliers(formula):
    columns = {"count": np.repeat([2, 3, 0], [6, 4, 490]), "x": np.arange(500)}
    assert lo.summarise(columns, {"summary": formula}).mcse[0] > 0


@pytest.mark.parametrize("size", [12, 100, 600])
def test_the_screen_passes_over_no_group_that_is_unsteady(size):
    columns = {"x": np.random.default_rng(size).standard_t(3, 60 * size)}
    groups = Groups(Summary.defined("square", "mean(x^2)"), columns, {}, 0.95, np.full(60, size))
    is_unsteady = np.array([unsteady("square", groups.measurement(group)) is not None for group in range(60)])
    is_doubted = groups.doubted(may_be_unsteady)
    assert is_unsteady.any()
    assert is_doubted[is_unsteady].all()
    assert not is_doubted.all()


def test_the_order_of_the_groups_rows_changes_no_summary():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"g": np.tile(np.arange(6), 20), "estimate": rng.normal(size=120), "se": 1.0})
    with warnings.catch_warnings(action="error"):
        mixed, in_order = (
            lo.summarise(rows, ["bias", "empirical_se", "coverage"], by="g", truth=0)
            for rows in (frame, frame.sort_values("g", kind="stable"))
        )
    pd.testing.assert_frame_equal(mixed, in_order, check_exact=True)
    np.testing.assert_allclose(mixed.value[1::3], frame.groupby("g").estimate.std())
