"""The true values of a scenario."""

from collections.abc import Mapping

import numpy as np

from leaveout.files.errors import UserFunctionError
from leaveout.formula.arrays import Array
from leaveout.messages import described
from leaveout.simulation.calls import Caller, WarningCounts, as_result, users_traceback
from leaveout.simulation.estimates import ByStatistic, Estimates
from leaveout.simulation.seeds import Streams
from leaveout.study.tasks import Call, GenerateTask, MethodTask, replay_advice
from leaveout.study.work import require_unchanged


class Truths:
    """`by_replicate` has the results of the truths that need the data."""

    def __init__(
        self,
        draw: GenerateTask,
        truths: Mapping[str | None, float | Call | MethodTask],
        by_replicate: Mapping[str | None, ByStatistic],
    ) -> None:
        self._draw, self._truths, self._by_replicate = draw, truths, by_replicate
        self._called: dict[tuple[str | None, str], ByStatistic] = {}
        self.tally = WarningCounts()
        """The warnings of those that are called here."""

    def of(self, statistic: str, count: int) -> Array | None:
        """A value for each replicate, or None if the statistic has no truth."""
        if (key := statistic if statistic in self._truths else None) not in self._truths:
            return None
        if isinstance(truth := self._truths[key], float):
            return np.full(count, truth)
        results = self._call(key, truth, statistic) if isinstance(truth, Call) else self._by_replicate[key]
        if (own := results.get(statistic, results.get(""))) is None:
            return None
        columns = own.columns or {"estimate": np.array([np.nan])}
        # One number comes as `estimate`; a mapping by statistic, as a column for each.
        values = columns.get(statistic, columns.get("estimate"))
        return None if values is None else np.resize(values, count)

    def _call(self, key: str | None, call: Call, statistic: str) -> ByStatistic:
        statistic = statistic if "statistic" in call.function.parameters else ""
        if (key, statistic) not in self._called:
            draw, caller = self._draw, Caller(call, Streams(self._draw, "truth"))
            try:
                with self.tally.counting():
                    result = as_result(caller(0, statistic=statistic))
            except (Exception, SystemExit) as error:
                raise UserFunctionError(
                    f"The truth {call.function} failed{f' for {described(draw.labels)}' * bool(draw.labels)}."
                    f"\n\n{users_traceback(error)}\n\n"
                    f"{replay_advice(draw)}"
                ) from None
            require_unchanged(call)
            self._called[key, statistic] = {
                name: Estimates(1, {k: np.array([v]) for k, v in own.items()}) for name, own in result.items()
            }
        return self._called[key, statistic]
