"""Stop a method that gives new names in every replicate, whose results would grow as the square of their count.

Names may differ between replicates, as where a method selects variables. But those soon come again. The verdict
rests on a scenario's first replicates alone, so that it does not depend on how the work is cut.
"""

import numpy as np

from leaveout.errors import UserFunctionError, listed
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, given_of, joined, lacks_value, stored_key
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.tasks import PROBE, MethodTask

WATCHED = 100
"""The number of a scenario's first replicates on which the verdict rests."""
_STEPS = [(1, 4), (5, 12), (13, 40), (41, WATCHED)]
"""The ranges of replicates to try in turn, so that few are spent on a method whose names do recur."""


def require_recurring_names(task: MethodTask, start: ByStatistic) -> None:
    """Raise UserFunctionError if a method gives new names in every replicate.

    `start` has a few results that are at hand. Only if those look wrong does the method run again.
    """
    if not _count_with_new_names(start):
        return
    warning_counts = WarningCounts()
    estimator = Estimator(task, warning_counts)
    runs = []
    for first, last in _STEPS:
        with warning_counts.counting():
            runs.append(estimator.run(task.scenario.samples(first, last, warning_counts)))
        results = joined(runs)
        count = _count_with_new_names(results)
        if not count:
            return
    if count >= PROBE:  # or nearly all of them failed
        raise UserFunctionError(_message(task, results))


def _count_with_new_names(results: ByStatistic) -> int:
    """Return the number of replicates that gave a value, if in each most of the varying names are new. Otherwise 0."""
    columns = [column for estimates in results.values() for column in estimates.columns.values()]
    if not columns:
        return 0
    is_given = np.array([~lacks_value(column) for column in columns])  # a row for each name
    is_given = is_given[:, is_given.any(axis=0)]
    varying = is_given[~is_given.all(axis=1)]
    is_new = varying & (varying.cumsum(axis=1) == 1)
    is_mostly_new = 2 * is_new.sum(axis=0) > varying.sum(axis=0)
    return len(is_mostly_new) if is_mostly_new.all() else 0


def _message(task: MethodTask, results: ByStatistic) -> str:
    statistics = [key.removeprefix(stored_key(given_of(key), "")) for key in results]
    columns = list(dict.fromkeys(name for estimates in results.values() for name in estimates.columns))
    kind, names = ("statistics", statistics) if len(statistics) > len(columns) else ("columns", columns)
    return (
        f"{task.subject} gives its {kind} new names in every replicate. "
        f"The first {WATCHED} replicates gave {listed(map(repr, names), most=3)}.\n\n"
        "A summary needs the same name in many replicates. Use fixed names, and return what varies as a value."
        f"\n\n{task.scenario.replay_advice(1, task)}"
    )
