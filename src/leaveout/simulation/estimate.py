"""Apply a method to the samples of a scenario."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from leaveout.files.errors import UserFunctionError
from leaveout.formula.nodes import FormulaError
from leaveout.messages import described
from leaveout.methods.batches import BuiltinTask, Run
from leaveout.simulation.calls import PROBE, Caller, WarningCounts, as_result, failure, users_traceback
from leaveout.simulation.estimates import ByStatistic, Estimates, joined
from leaveout.simulation.generate import generate
from leaveout.simulation.samples import Pickles, Samples, Stack
from leaveout.simulation.seeds import Streams
from leaveout.simulation.timeouts import limited
from leaveout.study.names import refuse_clashes
from leaveout.study.tasks import Call, GenerateTask, MethodTask, replay_advice

GENERATOR_FAILED = "The generator failed. "
_TIMED_OUT = "Timeout: over {:g} seconds"


def probe_again(draw: GenerateTask, application: MethodTask, stored: ByStatistic) -> None:
    """`may_fail` changes no number, so it is in no shard's name, and a shard may have been made while it was set."""
    if not application.may_fail and any(
        set(range(min(PROBE, own.count))) <= own.errors.keys() for own in stored.values()
    ):
        Estimator(draw, application, tally := WarningCounts()).run(generate(draw, 1, 1, tally))


class Estimator:
    def __init__(self, draw: GenerateTask, application: MethodTask, tally: WarningCounts) -> None:
        self.draw, self.application, self.tally = draw, application, tally
        self.streams = Streams(draw, "truth") if application.is_truth else Streams(draw, "method", application.name)
        self._first_errors: dict[str, BaseException] = {}

    @cached_property
    def caller(self) -> Caller:
        assert isinstance(self.application.method, Call)
        return Caller(self.application.method, self.streams)

    @property
    def statistics(self) -> list[str]:
        """Those that succeed or fail on their own."""
        method = self.application.method
        return list(method.statistics) if isinstance(method, BuiltinTask) else self.application.statistics or [""]

    def run(self, pieces: Iterable[Samples]) -> ByStatistic:
        """All the replicates of the pieces, stopping early if the method proves to have a bug."""
        parts = []
        for samples in pieces:
            probed = min(PROBE, samples.count) if samples.first == 1 else 0
            for positions in filter(None, [range(probed), range(probed, samples.count)]):
                parts.append(self.estimate(samples, positions))
                if probed and positions.start == 0 and not self.application.may_fail:
                    self._require_working(parts[-1], probed)
        return joined(parts)

    def prepare(self, samples: Samples) -> None:
        if isinstance(samples, Pickles) and isinstance(self.draw.generator, Call):
            self.draw.generator.function.load()  # the samples may be of its own classes

    def estimate(self, samples: Samples, positions: range) -> ByStatistic:
        self.prepare(samples)
        if (timeout := self.application.timeout) is None:
            return self._estimate(samples, positions)
        if isinstance(self.application.method, Call):
            _ = self.caller  # loaded before the clock starts
        return joined(list(self._with_timeout(samples, positions, timeout)))

    def _with_timeout(self, samples: Samples, positions: range, timeout: float) -> Iterator[ByStatistic]:
        def one(position: int) -> tuple[ByStatistic, dict[str, list[int]]]:
            self.tally.counts = {}  # the child's own copy
            return self._estimate(samples, range(position, position + 1)), self.tally.counts

        for result in limited(one, positions, timeout):
            late = {name: Estimates(1, {}, {0: _TIMED_OUT.format(timeout)}) for name in self.statistics}
            estimates, warnings = result or (late, {})
            for message, (count, replicate) in warnings.items():
                self.tally.add(message, count, replicate)
            yield estimates

    def _estimate(self, samples: Samples, positions: range) -> ByStatistic:
        if isinstance(method := self.application.method, BuiltinTask):
            results = self._builtin(method, samples, positions)
        else:
            results = self._function(samples, positions)
        lost = {i - positions.start: GENERATOR_FAILED + text for i, text in samples.errors.items() if i in positions}
        for name in self.statistics:
            results[name].errors.update(lost)
        return results

    def _builtin(self, method: BuiltinTask, samples: Samples, positions: range) -> ByStatistic:
        self.tally.replicate = first = samples.first + positions.start
        run = Run(method, len(positions), lambda position: self.streams.seed(first + position))
        try:
            if isinstance(samples, Stack) and all(array.ndim == 2 for array in samples.arrays):
                run.add_stack(
                    [array[positions.start : positions.stop] for array in samples.arrays], range(len(positions))
                )
            else:
                run.add({i - positions.start: samples.sample(i) for i in positions if i not in samples.errors})
        except FormulaError as error:
            raise self._bug(f"does not fit the data: {error}", first) from None
        return run.results

    def _function(self, samples: Samples, positions: range) -> ByStatistic:
        caller, count = self.caller, len(positions)
        results = {name: Estimates(count) for name in self.statistics}
        for index, position in enumerate(positions):
            self.tally.replicate = replicate = samples.first + position
            for statistic in self.statistics if position not in samples.errors else []:
                data = samples.sample(position)
                try:
                    result = as_result(caller(replicate, data, statistic))
                    if statistic and list(result) != [""]:
                        raise TypeError("a function that asks for `statistic` must return that statistic's numbers.")
                except (Exception, SystemExit) as error:
                    results[statistic].errors[index] = failure(error)
                    self._first_errors.setdefault(statistic, error)
                    continue
                for name, columns in result.items():
                    if (name := statistic or name) not in results:
                        results[name] = Estimates(count)
                    results[name].store(index, columns)
        refuse_clashes((name for own in results.values() for name in own.columns), self.application.clashes)
        return results

    def _require_working(self, start: ByStatistic, count: int) -> None:
        """`start` begins at replicate 1. A shard may be shorter than the probe, so the rest is tried here."""
        if not self._always_failing(start):
            return
        counts, self.tally.counts = self.tally.counts, {}
        rest = [self.estimate(own, range(own.count)) for own in generate(self.draw, count + 1, PROBE, self.tally)]
        self.tally.counts = counts
        for name in self._always_failing(*[start, *rest]):
            errors = joined([start, *rest])[name].errors
            if own := [i for i in sorted(errors) if not errors[i].startswith(GENERATOR_FAILED)]:
                shown = users_traceback(self._first_errors[name]) if name in self._first_errors else errors[own[0]]
                cure = "" if self.application.is_truth else "\n\nIf that is to be expected, give it `may_fail: true`."
                raise self._bug(f"failed on all of the first {PROBE} replicates.\n\n{shown}{cure}", own[0] + 1)

    def _always_failing(self, *parts: ByStatistic) -> list[str]:
        failing = [
            name
            for name in self.statistics
            if all(name in part and len(part[name].errors) == part[name].count for part in parts)
        ]
        # One statistic of a built-in may well be undefined in a scenario.
        return [] if isinstance(self.application.method, BuiltinTask) and failing != self.statistics else failing

    def _bug(self, what: str, replicate: int) -> UserFunctionError:
        application, labels = self.application, self.draw.labels | self.application.labels
        name = None if application.is_truth else application.name
        return UserFunctionError(
            f"{f'With {described(labels)}, the' if labels else 'The'} {f'method {name}' if name else 'truth'} {what}"
            f"\n\n{replay_advice(self.draw, application, replicate)}"
        )
