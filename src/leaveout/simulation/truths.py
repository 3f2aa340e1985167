"""The true values that a function or a setup gives, and what a method gets that asks for `truth`."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from leaveout.errors import InputError
from leaveout.processes.workers import off_the_clock
from leaveout.simulation.estimates import ByStatistic, Estimates, Values, is_text
from leaveout.simulation.functions.protocol import Call, Failure, ForeignValue, Request, WarningCounts
from leaveout.simulation.functions.returned import Returned, as_returned, column_of
from leaveout.simulation.samples import Samples
from leaveout.simulation.tasks import GenerateTask, Setup


def setup_truth(setup: Setup) -> Returned:
    value = setup.fetch()
    try:
        return as_returned(value.to_result() if isinstance(value, ForeignValue) else value)
    except TypeError as error:
        raise InputError(f"the setup {setup.task.setup} cannot be the truth: {error}") from None


def as_estimates(returned: Returned) -> ByStatistic:
    return {
        statistic: Estimates(1, {name: column_of([cell]) for name, cell in columns.items()})
        for statistic, columns in returned.items()
    }


def true_values(results: ByStatistic, statistic: str, count: int) -> Values | None:
    """Return a statistic's truth for each replicate, from what a function gave; or None if that has none for it."""
    estimates = results.get(statistic, results.get(""))
    if estimates is None:
        return None
    columns = estimates.columns or {"estimate": np.array([np.nan])}
    # One number comes as `estimate`; a mapping by statistic, as a column for each.
    values = columns.get(statistic, columns.get("estimate"))
    if values is not None and is_text(values):
        raise InputError(f"the truth of {statistic} is text. Return a number.")
    return None if values is None else np.resize(values, count)


# For an oracle


@dataclass(frozen=True)
class ScenarioTruth:
    """A scenario's truth, as a part of the task of a method that asks for it."""

    sources: dict[str | None, float | Call | Setup]
    """What gives the truth of each statistic, or under None of all."""
    statistics: list[str]
    """The statistics to call the function under None for, one by one. Empty if it does not take `statistic`."""
    scenario: GenerateTask = field(compare=False)

    @property
    def calls(self) -> list[Call]:
        return [source for source in self.sources.values() if isinstance(source, Call)]

    @property
    def setups(self) -> dict[str, Setup]:
        return {source.task.setup: source for source in self.sources.values() if isinstance(source, Setup)}

    @property
    def varies(self) -> bool:
        """Whether each replicate has a truth of its own."""
        return any(call.is_by_replicate for call in self.calls)


class Oracle:
    """Works out the truth in a method's job. Its functions have the truth's streams, and so give what is stored."""

    def __init__(self, truth: ScenarioTruth) -> None:
        self.varies = truth.varies
        self._truth = truth
        self._warning_counts = WarningCounts()  # where the truth is stored, they are counted
        streams = truth.scenario.streams("truth")
        self._callers = {
            key: (source, source.caller(streams, self._warning_counts))
            for key, source in truth.sources.items()
            if isinstance(source, Call)
        }
        self._fixed = {
            key: as_estimates(setup_truth(source) if isinstance(source, Setup) else as_returned(source))
            for key, source in truth.sources.items()
            if not isinstance(source, Call)
        }
        self._known: dict[str, Any] = {}
        """The truths that are the same for every replicate, by the statistic that was asked for."""

    def truth(self, samples: Samples, position: int, statistic: str) -> Any | Failure:
        """Return the truth of a replicate: that of one statistic, or without a statistic all of it."""
        if self.varies or statistic not in self._known:
            with off_the_clock(), self._warning_counts.counting():
                self._known[statistic] = self._work_out(samples, position, statistic)
        truth = self._known[statistic]
        return truth if isinstance(truth, Failure) else copy(truth)

    def _work_out(self, samples: Samples, position: int, statistic: str) -> Any | Failure:
        names = [statistic] if statistic else self._truth.statistics or [key or "" for key in self._truth.sources]
        numbers = {}
        for name in names:
            results = self._results(samples, position, name)
            if isinstance(results, Failure):
                return Failure(f"The truth failed. {results.message}", results.error, results.calls)
            for own in [name] if name else _statistics_in(results):
                values = true_values(results, own, 1)
                if values is None:
                    raise InputError(f"a method asks for the truth of {own}, and the study gives none. Add it.")
                numbers[own] = float(values[0])
        if statistic or "" in numbers:
            return numbers[statistic]
        positions = [str(number + 1) for number in range(len(numbers))]
        return np.array([numbers[name] for name in positions]) if numbers.keys() == {*positions} else numbers

    def _results(self, samples: Samples, position: int, statistic: str) -> ByStatistic | Failure:
        key = statistic if statistic in self._truth.sources else None
        if key not in self._callers:
            return self._fixed.get(key, {})
        call, caller = self._callers[key]
        replicate = samples.first + position if call.is_by_replicate else 0
        (outcome,) = caller.results([Request(replicate, call.data_parameter and samples.sample(position), statistic)])
        return outcome if isinstance(outcome, Failure) else as_estimates(outcome)


def _statistics_in(results: ByStatistic) -> list[str]:
    """Return the statistics that a truth's result names, or the empty string alone if it is one number."""
    if list(results) != [""]:
        return list(results)
    columns = results[""].columns
    return list(columns) if columns and "estimate" not in columns else [""]
