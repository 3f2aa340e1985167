"""The true values of a scenario."""

from collections.abc import Mapping

import numpy as np

from leaveout.files.errors import UserFunctionError
from leaveout.formula.arrays import Array
from leaveout.messages import described
from leaveout.simulation.estimates import ByStatistic, Estimates
from leaveout.study.resolve import ScenarioTasks
from leaveout.usercode.protocol import Call, Failure, Request, WarningCounts
from leaveout.usercode.returned import Returned


def call_truth(tasks: ScenarioTasks, call: Call, statistic: str, warning_counts: WarningCounts) -> Returned | Failure:
    """A truth that does not need the data is called as replicate 0."""
    caller = call.caller(tasks.samples.streams("truth"), warning_counts)
    outcome: Returned | Failure
    (outcome,) = caller.results([Request(0, statistic=statistic)])
    return outcome


class Truths:
    """`by_replicate` has the results of the truths that need the data."""

    def __init__(self, tasks: ScenarioTasks, by_replicate: Mapping[str | None, ByStatistic]) -> None:
        self._tasks = tasks
        self._by_replicate = by_replicate
        self._called: dict[tuple[str | None, str], ByStatistic] = {}
        self.warning_counts = WarningCounts()
        """Of the truths that are called here."""

    def of(self, statistic: str, count: int) -> Array | None:
        """A value for each replicate, or None if the statistic has no truth."""
        for key in (statistic, None):
            if key in self._tasks.true_values:
                return np.full(count, self._tasks.true_values[key])
            if key in self._tasks.true_calls:
                return _values(self._call(key, statistic), statistic, count)
            if key in self._by_replicate:
                return _values(self._by_replicate[key], statistic, count)
        return None

    def _call(self, key: str | None, statistic: str) -> ByStatistic:
        call = self._tasks.true_calls[key]
        if "statistic" not in call.function.parameters:
            statistic = ""
        if (key, statistic) not in self._called:
            with call.unchanged(), self.warning_counts.counting():
                outcome = call_truth(self._tasks, call, statistic, self.warning_counts)
            if isinstance(outcome, Failure):
                raise self._bug(call, outcome)
            results = {name: Estimates(1) for name in outcome}
            for name, columns in outcome.items():
                results[name].store(0, columns)
            self._called[key, statistic] = results
        return self._called[key, statistic]

    def _bug(self, call: Call, failure: Failure) -> UserFunctionError:
        samples = self._tasks.samples
        scenario = f" for {described(samples.labels)}" if samples.labels else ""
        return UserFunctionError(
            f"The truth {call.function} failed{scenario}.\n\n{failure.details}\n\n{samples.replay_advice()}"
        )


def _values(results: ByStatistic, statistic: str, count: int) -> Array | None:
    estimates = results.get(statistic, results.get(""))
    if estimates is None:
        return None
    columns = estimates.columns or {"estimate": np.array([np.nan])}
    # One number comes as `estimate`; a mapping by statistic, as a column for each.
    values = columns.get(statistic, columns.get("estimate"))
    return None if values is None else np.resize(values, count)
