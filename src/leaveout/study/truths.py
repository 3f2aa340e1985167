"""The true values of a scenario."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from leaveout.errors import UserFunctionError, described
from leaveout.formula.arrays import Array
from leaveout.simulation.estimates import ByStatistic
from leaveout.simulation.functions.protocol import Call, Failure, Request, WarningCounts
from leaveout.simulation.functions.returned import Returned
from leaveout.simulation.truths import as_estimates, setup_truth, true_values
from leaveout.study.resolve import ScenarioTasks


def call_truth(tasks: ScenarioTasks, call: Call, statistic: str, warning_counts: WarningCounts) -> Returned | Failure:
    """Call a truth that does not need the data, as replicate 0, and return its result or its failure."""
    caller = call.caller(tasks.samples.streams("truth"), warning_counts)
    outcome: Returned | Failure
    (outcome,) = caller.results([Request(0, statistic=statistic)])
    return outcome


class Truths:
    """The true values of one scenario, by statistic. `by_replicate` has the results of the truths that need data."""

    def __init__(self, tasks: ScenarioTasks, by_replicate: Mapping[str | None, ByStatistic]) -> None:
        self._tasks = tasks
        self._by_replicate = by_replicate
        self._called: dict[tuple[str | None, str], ByStatistic] = {}
        self._setup = cache(lambda key: as_estimates(setup_truth(tasks.true_setups[key])))
        self.warning_counts = WarningCounts()
        """The warnings of the truths that are called here."""

    def of(self, statistic: str, count: int) -> Array | None:
        """A value for each replicate, or None if the statistic has no truth."""
        for key in (statistic, None):
            if key in self._tasks.true_values:
                return np.full(count, self._tasks.true_values[key])
            if key in self._tasks.true_calls:
                return true_values(self._call(key, statistic), statistic, count)
            if key in self._tasks.true_setups:
                return true_values(self._setup(key), statistic, count)
            if key in self._by_replicate:
                return true_values(self._by_replicate[key], statistic, count)
        return None

    def _call(self, key: str | None, statistic: str) -> ByStatistic:
        call = self._tasks.true_calls[key]
        if "statistic" not in call.function.parameters:
            statistic = ""
        if (key, statistic) not in self._called:
            with call.unchanged(), self.warning_counts.counting():
                outcome = call_truth(self._tasks, call, statistic, self.warning_counts)
            if isinstance(outcome, Failure):
                samples = self._tasks.samples
                scenario = f" for {described(samples.labels)}" if samples.labels else ""
                problem = f"The truth {call.function} failed{scenario}."
                raise UserFunctionError(f"{problem}\n\n{outcome.details}\n\n{samples.replay_advice()}")
            self._called[key, statistic] = as_estimates(outcome)
        return self._called[key, statistic]


def unrecorded_truths(tasks: ScenarioTasks, by_replicate: Mapping[str | None, ByStatistic]) -> Truths:
    """Return a scenario's truths, whose calls leave no record of the files that they read."""
    calls = {key: replace(call, function=replace(call.function, record=None)) for key, call in tasks.true_calls.items()}
    return Truths(replace(tasks, true_calls=calls), by_replicate)
