"""Apply a method to the samples of a scenario: call a user's function, store its results, and stop on a bug."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from leaveout.errors import InputError, UserFunctionError
from leaveout.processes.workers import WorkerEnded
from leaveout.simulation.estimates import (
    ByStatistic,
    Estimates,
    Values,
    count_of,
    given_of,
    is_text,
    joined,
    stored_key,
)
from leaveout.simulation.functions.opened_files import OpenedFiles
from leaveout.simulation.functions.protocol import Call, Caller, Crash, Failure, Request, WarningCounts, in_groups
from leaveout.simulation.functions.returned import Columns, as_columns, by_method, column_of
from leaveout.simulation.samples import Pickles, Samples
from leaveout.simulation.seeds import Streams
from leaveout.simulation.tasks import PROBE, Estimate, MethodTask, Procedure, Setup
from leaveout.simulation.timeouts import limited
from leaveout.simulation.truths import Oracle, ScenarioTruth

SECONDS = "seconds"
"""The column that `timing` adds."""

_STORED_AT_ONCE = 1000
"""The most replicates whose results wait as Python's objects, to be stored column by column."""
_NOT_ONE_STATISTIC = Failure("TypeError: a function that asks for `statistic` must return that statistic's numbers.")

_Timed = tuple[ByStatistic, dict[str, list[int]], list[OpenedFiles]]
"""What comes back from a call with a time limit: its results, its warnings, and the files that it opened."""


class UnfitData(ValueError):
    """Data of a kind on which a method can never work."""


@dataclass(frozen=True)
class UserProcedure(Procedure):
    call: Call
    statistics: list[str]
    """The statistics to call the function for, one by one. Empty if it does not take `statistic`."""
    gives: tuple[str, ...] = ()
    """The methods under which it returns its results, if it gives several."""
    is_timed: bool = False
    truth: ScenarioTruth | None = None
    """The truth, if the function asks for it."""

    @property
    def calls(self) -> list[Call]:
        return [self.call, *(self.truth.calls if self.truth else [])]

    @property
    def setups(self) -> dict[str, Setup]:
        return super().setups | (self.truth.setups if self.truth else {})

    @property
    def parts(self) -> list[str]:
        return [stored_key(given, statistic) for given in self.gives or [""] for statistic in self.statistics or [""]]

    @property
    def times_its_calls(self) -> bool:
        return True

    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate:
        caller = self.call.caller(streams, warning_counts)
        return partial(self._estimate, caller, Oracle(self.truth) if self.truth else None)

    def _estimate(self, caller: Caller, oracle: Oracle | None, samples: Samples, positions: range) -> ByStatistic:
        results = {part: Estimates(len(positions)) for part in self.parts}
        statistics = self.statistics or [""]
        read = self.reader(as_columns)
        all_usable = [position for position in positions if position not in samples.errors]
        for usable in in_groups(all_usable, _STORED_AT_ONCE):
            requests = (
                Request(
                    samples.first + position,
                    samples.sample(position),
                    statistic,
                    oracle and oracle.truth(samples, position, statistic),
                )
                for position, statistic in product(usable, statistics)
            )
            places = product([position - positions.start for position in usable], statistics)
            # A row for each call, by the method, the statistic and the names of the columns.
            alike: dict[tuple[Any, ...], list[tuple[Any, ...]]] = defaultdict(list)
            for (place, statistic), outcome in zip(places, caller.results(requests, read), strict=True):
                for given, key, columns in self.entries(results, [place], statistic, outcome):
                    alike[given, key, *columns].append((place, caller.seconds, *columns.values()))
            for (given, key, *names), rows in alike.items():
                own_places, seconds, *cells = zip(*rows, strict=True)
                columns = dict(zip(names, map(column_of, cells), strict=True))
                self.store(results, np.array(own_places), given, key, columns, np.array(seconds))
        return results

    def reader(self, read: Callable[[Any], Columns]) -> Callable[[Any], Any]:
        """Return the function that turns a returned value into an outcome. With `gives`, it reads each method's."""
        return partial(self._by_method, read) if self.gives else read

    def _by_method(self, read: Callable[[Any], Columns], value: Any) -> dict[str, Columns | Failure]:
        values = by_method(value, self.gives)
        outcomes: dict[str, Columns | Failure] = {}
        for given in self.gives:
            try:
                outcomes[given] = read(values[given]) if given in values else Failure(f"No result for {given!r}")
            except TypeError as error:
                outcomes[given] = Failure.of(error)
        return outcomes

    def entries(
        self, results: ByStatistic, positions: Iterable[int], statistic: str, outcome: Any
    ) -> list[tuple[str, str | range, dict[str, Any]]]:
        """Return the method, the statistic and the columns of each result of a call. Its failures go in `results`."""
        entries = []
        for given in self.gives or [""]:
            read = outcome[given] if given and not isinstance(outcome, Failure) else outcome
            if statistic and not isinstance(read, Failure):
                read = {statistic: read[""]} if "" in read else _NOT_ONE_STATISTIC
            if isinstance(read, Failure):
                for position in positions:
                    results[stored_key(given, statistic)].fail(int(position), read)
            else:
                for key, columns in read.items():
                    entries.append((given, key, columns))
        return entries

    def store(
        self,
        results: ByStatistic,
        positions: Values,
        given: str,
        key: str | range,
        columns: dict[str, Values],
        seconds: float | Values,
    ) -> None:
        """Put some replicates' columns into `results`, under one statistic or under each of a range."""
        if isinstance(key, range):
            for number in key:
                own = {name: matrix[:, number - 1] for name, matrix in columns.items()}
                # Another statistic's text leaves this one's numbers as numbers.
                own |= {name: column_of(column.tolist()) for name, column in own.items() if is_text(column)}
                self.store(results, positions, given, str(number), own, seconds)
            return
        if stored_key(given, key) not in results:
            results[stored_key(given, key)] = Estimates(count_of(results))
        estimates = results[stored_key(given, key)]
        estimates.store(positions, columns)
        if self.is_timed and columns:
            if SECONDS in columns:
                raise InputError(f"{self.call.function} returns {SECONDS!r}, which `timing` adds. Rename it.")
            estimates.store(positions, {SECONDS: seconds})


def refuse_clashes(columns: Iterable[str], clashes: dict[str, str]) -> None:
    for name in columns:
        if name in clashes:
            raise InputError(clashes[name])


class Estimator:
    """Runs one task, with its time limit, and stops early if the method proves to have a bug."""

    def __init__(self, task: MethodTask, warning_counts: WarningCounts) -> None:
        self._task = task
        self._procedure = task.procedure
        self._warning_counts = warning_counts

    def run(self, pieces: Iterable[Samples]) -> ByStatistic:
        runs = []
        for samples in pieces:
            probed = min(PROBE, samples.count) if samples.first == 1 else 0
            if probed:
                runs.append(self.within_time(samples, range(probed)))
                self._require_working(runs[-1], probed)
            if probed < samples.count:
                runs.append(self.within_time(samples, range(probed, samples.count)))
        return joined(runs)

    def estimate(self, samples: Samples, positions: range) -> ByStatistic:
        """Apply the method to the samples at some positions, without the time limit."""
        estimate = self._ready_for(type(samples))
        first = samples.first + positions.start
        self._warning_counts.replicate = first
        start = time.perf_counter()
        try:
            results = estimate(samples, positions)
        except UnfitData as error:
            raise self._bug(f"does not fit the data: {error}", first) from None
        except Crash as crash:
            raise self._bug(f"crashed on replicate {crash.replicate}. {crash}", crash.replicate) from None
        refuse_clashes((name for estimates in results.values() for name in estimates.columns), self._task.clashes)
        if self._task.is_timed and not self._procedure.times_its_calls:
            share = (time.perf_counter() - start) / len(positions)  # a built-in method works on many at once
            for estimates in [estimates for estimates in results.values() if estimates.columns]:
                estimates.store([at for at in range(estimates.count) if at not in estimates.errors], {SECONDS: share})
        failed_positions = [position for position in samples.errors if position in positions]
        for position in failed_positions:
            for part in self._procedure.parts:
                results[part].errors[position - positions.start] = f"The generator failed. {samples.errors[position]}"
        return results

    @cached_property
    def _estimate(self) -> Estimate:
        return self._procedure.start(self._task.streams, self._warning_counts)

    def _ready_for(self, kind: type[Samples]) -> Estimate:
        estimate = self._estimate  # first, so that the method's file loads as it does alone
        if issubclass(kind, Pickles):
            for call in self._task.scenario.generator.calls:
                call.function.prepare_for_data()
        return estimate

    def within_time(self, samples: Samples, positions: range) -> ByStatistic:
        """Apply the method to the samples at some positions. A replicate that passes the time limit fails."""
        if self._task.timeout is None:
            return self.estimate(samples, positions)
        return joined(list(self._one_by_one(samples, positions, self._task.timeout)))

    def _one_by_one(self, samples: Samples, positions: range, timeout: float) -> Iterator[ByStatistic]:
        too_late = {part: Estimates(1) for part in self._procedure.parts}
        for estimates in too_late.values():
            estimates.fail(0, Failure(self._task.timeout_message))
        prepare = partial(Estimator._prepared, self._task, type(samples))
        answers = limited(prepare, (samples.cut(position, position + 1) for position in positions), timeout)
        for position in positions:
            try:
                results, warnings, opened = next(answers) or (too_late, {}, [])
            except WorkerEnded as end:
                replicate = samples.first + position
                raise self._bug(f"crashed on replicate {replicate}. {end}", replicate) from None
            for message, (count, replicate) in warnings.items():
                self._warning_counts.add(message, count, replicate)
            for call, files in zip(self._procedure.calls, opened, strict=False):
                call.function.opened.update(files)
            yield results

    @classmethod
    def _prepared(cls, task: MethodTask, kind: type[Samples]) -> Callable[[Samples], _Timed]:
        """Load all that the calls need, and return the function for one call. This runs in the timed process."""
        for call in task.procedure.calls:
            call.function.require_unchanged()
        estimator = cls(task, WarningCounts())
        estimator._ready_for(kind)
        return estimator._estimate_one

    def _estimate_one(self, samples: Samples) -> _Timed:
        self._warning_counts.counts = {}
        with self._warning_counts.counting():
            results = self.estimate(samples, range(1))
        return results, self._warning_counts.counts, [call.function.opened for call in self._procedure.calls]

    def _require_working(self, start: ByStatistic, count: int) -> None:
        """Raise UserFunctionError if the method fails on all of the first `PROBE` replicates.

        `start` has the results of the first `count`. A shard may be shorter than the probe, so the rest are tried here.
        """
        if self._task.may_fail or not self._procedure.is_broken(self._always_failing([start])):
            return
        counted_so_far = self._warning_counts.counts
        self._warning_counts.counts = {}
        rest = self._task.scenario.samples(count + 1, PROBE, self._warning_counts)
        runs = [start, *(self.within_time(samples, range(samples.count)) for samples in rest)]
        self._warning_counts.counts = counted_so_far
        failing = self._always_failing(runs)
        if not self._procedure.is_broken(failing):
            return
        for part in failing:
            estimates = joined(runs)[part]
            if estimates.first_failure:  # or it was the generator that failed
                position, failure = estimates.first_failure
                paragraphs = [f"failed on all of the first {PROBE} replicates.", failure.details]
                commonest, times = Counter(estimates.errors.values()).most_common(1)[0]
                if commonest != failure.message and times > 1:
                    paragraphs.append(f"{times} of them failed with: {commonest}")
                if not self._task.is_truth:
                    paragraphs.append("If that is to be expected, give it `may_fail: true`.")
                raise self._bug("\n\n".join(paragraphs), position + 1, given_of(part))

    def _always_failing(self, runs: list[ByStatistic]) -> list[str]:
        def has_failed(run: ByStatistic, part: str) -> bool:
            return part in run and len(run[part].errors) == run[part].count

        return [part for part in self._procedure.parts if all(has_failed(run, part) for run in runs)]

    def _bug(self, what: str, replicate: int, given: str = "") -> UserFunctionError:
        task = replace(self._task, name=given, gives=(given,)) if given else self._task
        return UserFunctionError(f"{task.subject} {what}\n\n{task.scenario.replay_advice(replicate, task)}")
