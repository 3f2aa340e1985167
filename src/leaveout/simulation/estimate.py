"""Apply a method to the samples of a scenario."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

from leaveout.files.errors import InputError, UserFunctionError
from leaveout.files.processes import limited
from leaveout.messages import described
from leaveout.simulation.estimates import ByStatistic, Estimates, joined
from leaveout.simulation.samples import Pickles, Samples
from leaveout.simulation.tasks import PROBE, Estimate, MethodTask, Procedure
from leaveout.usercode.protocol import Call, Caller, Failure, Request, WarningCounts
from leaveout.usercode.seeds import Streams

_NOT_ONE_STATISTIC = Failure("TypeError: a function that asks for `statistic` must return that statistic's numbers.")


class UnfitData(ValueError):
    """Data of a kind on which a method can never work."""


@dataclass(frozen=True)
class UserProcedure(Procedure):
    call: Call
    statistics: list[str]
    """Those to call the function for, one by one."""

    @property
    def calls(self) -> list[Call]:
        return [self.call]

    @property
    def parts(self) -> list[str]:
        return self.statistics or [""]

    def expected_columns(self) -> tuple[list[str], bool]:
        return self.call.function.returned_columns()

    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate:
        return partial(self._estimate, self.call.caller(streams, warning_counts))

    def _estimate(self, caller: Caller, samples: Samples, positions: range) -> ByStatistic:
        results = {part: Estimates(len(positions)) for part in self.parts}
        wanted = [(position, part) for position in positions if position not in samples.errors for part in self.parts]
        requests = (Request(samples.first + position, samples.sample(position), part) for position, part in wanted)
        for (position, part), outcome in zip(wanted, caller.results(requests), strict=True):
            index = position - positions.start
            if isinstance(outcome, Failure):
                results[part].fail(index, outcome)
            elif part and list(outcome) != [""]:
                results[part].fail(index, _NOT_ONE_STATISTIC)
            else:
                for statistic, columns in outcome.items():
                    if (part or statistic) not in results:
                        results[statistic] = Estimates(len(positions))
                    results[part or statistic].store(index, columns)
        return results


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
                runs.append(self._within_time(samples, range(probed)))
                self._require_working(runs[-1], probed)
            if probed < samples.count:
                runs.append(self._within_time(samples, range(probed, samples.count)))
        return joined(runs)

    def estimate(self, samples: Samples, positions: range) -> ByStatistic:
        """Without the time limit."""
        estimate = self._ready_for(samples)
        first = samples.first + positions.start
        self._warning_counts.replicate = first
        try:
            results = estimate(samples, positions)
        except UnfitData as error:
            raise self._bug(f"does not fit the data: {error}", first) from None
        refuse_clashes((name for estimates in results.values() for name in estimates.columns), self._task.clashes)
        for position in samples.errors.keys() & positions if samples.errors else []:
            for part in self._procedure.parts:
                results[part].errors[position - positions.start] = f"The generator failed. {samples.errors[position]}"
        return results

    @cached_property
    def _estimate(self) -> Estimate:
        return self._procedure.start(self._task.streams, self._warning_counts)

    def _ready_for(self, samples: Samples) -> Estimate:
        estimate = self._estimate  # first, so that the method's file loads as it does alone
        if isinstance(samples, Pickles):
            for call in self._task.scenario.generator.calls:
                call.function.prepare_for_data()
        return estimate

    def _within_time(self, samples: Samples, positions: range) -> ByStatistic:
        if self._task.timeout is None:
            return self.estimate(samples, positions)
        self._ready_for(samples)  # before the clock starts
        return joined(list(self._one_by_one(samples, positions, self._task.timeout)))

    def _one_by_one(self, samples: Samples, positions: range, timeout: float) -> Iterator[ByStatistic]:
        def estimate_one(position: int) -> tuple[ByStatistic, dict[str, list[int]]]:
            self._warning_counts.counts = {}  # the fork's own copy
            return self.estimate(samples, range(position, position + 1)), self._warning_counts.counts

        def prepare() -> None:
            for call in self._procedure.calls:
                call.function.prepare()

        too_late = {part: Estimates(1) for part in self._procedure.parts}
        for estimates in too_late.values():
            estimates.fail(0, Failure(f"Timeout: over {timeout:g} seconds"))
        for answer in limited(estimate_one, positions, timeout, prepare):
            results, warnings = answer or (too_late, {})
            for message, (count, replicate) in warnings.items():
                self._warning_counts.add(message, count, replicate)
            yield results

    def _require_working(self, start: ByStatistic, count: int) -> None:
        """`start` begins at replicate 1. A shard may be shorter than the probe, so the rest is tried here."""
        if self._task.may_fail or not self._procedure.is_broken(self._always_failing([start])):
            return
        counted_so_far = self._warning_counts.counts
        self._warning_counts.counts = {}
        rest = self._task.scenario.samples(count + 1, PROBE, self._warning_counts)
        runs = [start, *(self._within_time(samples, range(samples.count)) for samples in rest)]
        self._warning_counts.counts = counted_so_far
        failing = self._always_failing(runs)
        if not self._procedure.is_broken(failing):
            return
        cure = "" if self._task.is_truth else "\n\nIf that is to be expected, give it `may_fail: true`."
        for part in failing:
            first_failure = joined(runs)[part].first_failure
            if first_failure:  # or it was the generator that failed
                position, failure = first_failure
                what = f"failed on all of the first {PROBE} replicates.\n\n{failure.details}{cure}"
                raise self._bug(what, position + 1)

    def _always_failing(self, runs: list[ByStatistic]) -> list[str]:
        def has_failed(run: ByStatistic, part: str) -> bool:
            return part in run and len(run[part].errors) == run[part].count

        return [part for part in self._procedure.parts if all(has_failed(run, part) for run in runs)]

    def _bug(self, what: str, replicate: int) -> UserFunctionError:
        task = self._task
        labels = task.scenario.labels | task.labels
        opening = f"With {described(labels)}, the" if labels else "The"
        who = "truth" if task.is_truth else f"method {task.name}"
        return UserFunctionError(f"{opening} {who} {what}\n\n{task.scenario.replay_advice(replicate, task)}")
