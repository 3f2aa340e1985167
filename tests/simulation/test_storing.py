"""Samples and results are stored many at a time, and each replicate keeps its own."""

import numpy as np
import pandas as pd
import pytest
from studies import results_of

from leaveout.simulation.estimates import Estimates, joined
from leaveout.simulation.functions.protocol import Failure
from leaveout.simulation.samples import SampleBuffer, Stack

SAMPLES = {
    "narrow numbers": ([np.int8([1, 2]), np.int8([3, 4])], True),
    "the other byte order": ([np.array([1.5], ">f8"), np.array([2.5], ">f8")], True),
    "tuples": ([(np.array(True), np.ones((2, 0))), (np.array(False), np.ones((2, 0)))], True),
    "two types": ([np.int8([1]), np.float32([1])], False),
    "two shapes": ([np.ones(2), np.ones(3)], False),
    "tuples of two lengths": ([(np.ones(2),), (np.ones(2), np.ones(2))], False),
    "an array and a tuple": ([np.ones(2), (np.ones(2),)], False),
    "a whole number that no float has": ([np.array([1]), np.array([2**60 + 1])], False),
    "an array and bytes": ([np.ones(2), b"text"], False),
}


@pytest.mark.parametrize(("samples", "is_stacked"), SAMPLES.values(), ids=SAMPLES)
def test_samples_come_back_as_they_were_added(samples, is_stacked):
    buffer = SampleBuffer(1)
    for sample in samples:
        buffer.add(sample)
    piece = buffer.samples()
    assert isinstance(piece, Stack) == is_stacked
    assert repr([piece.sample(position) for position in range(piece.count)]) == repr(samples)


MIXED = """
BUFFER = np.empty(3)
def m(data, replicate):
    BUFFER[:] = replicate + np.arange(3) / 10
    return [
        lambda: 1 / 0,
        lambda: {"estimate": BUFFER, "se": replicate},
        lambda: {"estimate": BUFFER[:2], "note": np.array(["odd", replicate], dtype=object)},
        lambda: {"2": {"se": replicate, "estimate": -1}},
        lambda: np.nan,
    ][replicate % 5]()
"""


def expected_row(replicate, statistic):
    estimate = replicate + (statistic - 1) / 10
    match replicate % 5, statistic:
        case 0, _:
            return {"error": "ZeroDivisionError: division by zero"}
        case 1, _:
            return {"estimate": estimate, "se": replicate}
        case 2, 1 | 2:
            return {"estimate": estimate, "note": "odd" if statistic == 1 else str(float(replicate))}
        case 3, 2:
            return {"estimate": -1, "se": replicate}
    return {}


@pytest.mark.parametrize(("count", "shard"), [(1200, "{replicates: 1200}"), (12, "{replicates: 2}")])
def test_replicates_may_return_results_of_different_shapes(tmp_path, count, shard):
    study = f"replicates: {count}\nconstants: {{population: norm, n: 2}}\nmethods: {{m: f.py:m}}\nshard: {shard}"
    rows = results_of(tmp_path, study, MIXED).replicates
    expected = [expected_row(replicate, statistic) for statistic in (1, 2, 3) for replicate in range(1, count + 1)]
    found = rows[["estimate", "se", "note", "error"]].to_dict("records")
    assert [{name: cell for name, cell in row.items() if pd.notna(cell)} for row in found] == expected


def test_many_short_scenarios_keep_their_own_results_in_one_shard(tmp_path):
    study = f"replicates: 40\ngrid: {{k: {list(range(60))}}}\nconstants: {{population: norm, n: 2}}\n"
    study += "methods: {m: f.py:m}\nshard: {scenarios: 60, replicates: 40}"
    code = "def m(data, k, replicate): return {'estimate': 1 / (replicate - k), f'own{k}': replicate}"
    rows = results_of(tmp_path, study, code).replicates
    k = rows.k.astype(int)
    np.testing.assert_array_equal(rows.estimate, (1 / (rows.replicate - k)).replace(np.inf, np.nan))
    assert list(rows.error.notna()) == list(rows.replicate == k)
    assert list(rows.own59.dropna()) == list(range(1, 41))


def test_a_failure_before_any_statistic_is_named_counts_for_each_in_order():
    failed = Estimates(1)
    failed.fail(0, Failure("early"))
    later = Estimates(2, {"estimate": np.array([np.nan, 5])}, {0: "late"})
    (statistic, whole), *others = joined(iter([{"": failed}, {"slope": later}]), 3).items()
    assert (statistic, others) == ("slope", [])
    assert list(whole.errors.items()) == [(0, "early"), (1, "late")]
    assert whole.first_failure == (0, Failure("early"))
    np.testing.assert_array_equal(whole.columns["estimate"], [np.nan, np.nan, 5])


def test_each_call_gets_its_own_copy_of_a_nested_argument(tmp_path):
    study = "replicates: 3\nconstants: {population: norm, n: 2, weights: {a: [1, 2]}}\nmethods: {m: f.py:m}"
    code = "def m(data, weights): return weights['a'].pop()"
    assert list(results_of(tmp_path, study, code).replicates.estimate) == [2, 2, 2]
