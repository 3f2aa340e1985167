"""Gather the shards into replicates.parquet, one method of one scenario at a time."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from leaveout.formula.arrays import Mask
from leaveout.messages import listed
from leaveout.methods.task import BuiltinTask
from leaveout.results.given import Given, all_columns, given_columns, statistic_names
from leaveout.results.index import Index
from leaveout.results.stored import GENERATOR, SETUP, TRUTH, Message
from leaveout.results.truths import Truths
from leaveout.results.writer import ReplicatesWriter, writing_replicates
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, is_missing, joined, of_method, stored_key
from leaveout.simulation.finished import Finished, Span
from leaveout.simulation.new_names import require_recurring_names
from leaveout.simulation.shards import attach_setups, read_estimates
from leaveout.simulation.tasks import PROBE, MethodTask
from leaveout.study.plan import Counts, Plan
from leaveout.usercode.protocol import WarningCounts


def write_replicates(
    plan: Plan, counts: Counts, shards: Iterable[Path], path: Path, design: Mapping[str, Any] | None = None
) -> None:
    """Write replicates.parquet from `shards`, the files of the estimates and setups. All are checked before use.

    A file that is to last gets the notes in `design`, and an index of its parts.
    """
    study = plan.study
    finished = Finished.whole(shards)
    spans = {part.task.key: finished.all_of(part) for part in plan.parts(counts)}
    attach_setups([setup for tasks in plan.tasks for setup in tasks.setups.values()], finished)
    given, text_columns = given_columns(plan, spans)
    statistics = list(dict.fromkeys(statistic for by_statistic in given for statistic in by_statistic))
    columns = ["truth", *all_columns(given)] if study.truths else all_columns(given)
    with writing_replicates(path, study.dimensions(statistics), columns, text_columns, study.spec.level) as writer:
        collector = _Collector(plan, counts, given, writer, finished, spans)
        for scenario in range(len(plan.tasks)):
            collector.add(scenario)
        writer.notes |= {"study": study.name, **collector.notes()}
        if plan.solve:
            writer.notes["rounds"] = plan.rounds
        if design:
            writer.notes |= {**design, "parts": collector.index.packed(finished, chain(*spans.values()))}


class _Collector:
    """Writes each scenario's blocks, and tallies their messages and costs. `spans` has the results by task key."""

    def __init__(
        self,
        plan: Plan,
        counts: Counts,
        given: list[Given],
        writer: ReplicatesWriter,
        finished: Finished,
        spans: Mapping[str, list[Span]],
    ) -> None:
        self._plan = plan
        self._counts = counts
        self._given = given
        self._finished = finished
        self._spans = spans
        self._writer = writer
        self._messages: dict[str, dict[tuple[str, str], Message]] = {"failures": {}, "gaps": {}, "warnings": {}}
        self._cpu_seconds: dict[str, float] = defaultdict(float)
        self._processors: set[str] = set()
        self.index = Index()

    def notes(self) -> dict[str, Any]:
        notes: dict[str, Any] = {}
        for kind, messages in self._messages.items():
            notes[kind] = [message.note() for message in messages.values()]
        seconds = {who: round(total, 3) for who, total in self._cpu_seconds.items()}
        notes["cpu_seconds"] = {"generate": seconds.pop(GENERATOR, 0.0), "methods": seconds}
        notes["processors"] = sorted(self._processors)
        built_in: dict[str, dict[str, None]] = defaultdict(dict)
        for task in (task for tasks in self._plan.tasks for task in tasks.methods if task):
            if isinstance(task.procedure, BuiltinTask):
                built_in[task.name][task.procedure.method.description] = None
        notes["built_in"] = {name: list(descriptions) for name, descriptions in built_in.items()}
        return notes

    def add(self, scenario: int) -> None:
        tasks = self._plan.tasks[scenario]
        labels = tasks.samples.labels
        running = {method: task for method, task in enumerate(tasks.methods) if task}
        if not running:
            return
        for setup in tasks.setups.values():
            self._add_notes(SETUP, labels, self._spans[setup.task.key])
        longest_method = max(running, key=lambda method: self._counts[scenario, method])
        self._add_notes(GENERATOR, labels, self._spans[running[longest_method].key], "generator")
        by_replicate = {}
        for key, truth in tasks.true_tasks.items():
            self._add_notes(TRUTH, labels, self._spans[truth.key])
            stored = read_estimates(self._finished, self._spans[truth.key])
            by_replicate[key] = self._counted(TRUTH, labels, stored, self._counts[scenario].max())
        truths = Truths(tasks, by_replicate)
        for method, task in running.items():
            self._add_method(scenario, method, task, truths, by_replicate)
        self._count_warnings(TRUTH, labels, truths.warning_counts.counts)

    def _add_method(
        self, scenario: int, method: int, task: MethodTask, truths: Truths, by_replicate: dict[str | None, ByStatistic]
    ) -> None:
        name = self._plan.study.methods[method].name
        labels = task.scenario.labels | task.labels
        spans = self._spans[task.key]
        if spans[0].count == 1 and task.procedure.calls:  # its job had no second replicate to compare names with
            require_recurring_names(task, read_estimates(self._finished, spans[:2]))
        stored = read_estimates(self._finished, spans)
        if name == task.gives[0]:  # once for all the methods that a function gives
            self._add_notes(task.name, labels, spans)
            _probe_again(task, stored)
        given = self._plan.study.methods[method].given
        if given:
            stored = joined([of_method(stored, name)])
        results = self._counted(name, labels, stored, self._counts[scenario, method])
        for statistic, key in self._keys_by_name(method, results):
            estimates = results[key]
            self.index.add_block(task.key, stored_key(given, key), estimates, self._writer.rows)
            columns = self._given[method][statistic]
            truth = truths.of(statistic, estimates.count)
            if truth is not None:
                estimates = replace(estimates, columns=estimates.columns | {"truth": truth})
                columns = ["truth", *columns]
                for of, true_task in self._plan.tasks[scenario].true_tasks.items():
                    if of in (statistic, None):
                        self.index.add_truth(true_task.key, by_replicate[of], truth, self._writer.rows)
            self._writer.add(labels | {"statistic": statistic, "method": name}, scenario, method, estimates, columns)

    def _keys_by_name(self, method: int, results: ByStatistic) -> list[tuple[str, str]]:
        """Return each statistic that the table shows, in its order, with its key in the results."""
        has_only_failed = list(results) == [""] and not results[""].columns
        if has_only_failed:
            return [(statistic, "") for statistic in self._given[method]]
        study = self._plan.study
        names = statistic_names(study, study.methods[method], results)
        order = ["", *self._writer.dimensions.get("statistic", [])]
        keys = sorted(names, key=lambda key: order.index(names[key]))
        return [(names[key], key) for key in keys]

    def _counted(self, who: str, labels: dict[str, str], stored: ByStatistic, count: int) -> ByStatistic:
        """Return the first `count` replicates, and tally their failures and their values that are not finite."""
        results = {statistic: estimates.cut(0, int(count)) for statistic, estimates in stored.items()}
        errors = {error for estimates in results.values() for error in estimates.errors.items()}
        for index, message in sorted(errors):
            self._count("failures", Message(who, message, 1, labels, index + 1))
        for message, has_gap in _gaps(results).items():
            self._count("gaps", Message(who, message, int(has_gap.sum()), labels, int(has_gap.argmax()) + 1))
        return results

    def _add_notes(self, who: str, labels: dict[str, str], spans: list[Span], under: str = "") -> None:
        for span in spans:
            notes = span.notes[under] if under else span.notes
            self._cpu_seconds[who] += notes["cpu"] * span.share
            self._processors.update(notes["processors"])
            self._count_warnings(who, labels, notes["warnings"])

    def _count_warnings(self, who: str, labels: dict[str, str], counts: dict[str, list[int]]) -> None:
        for message, (count, replicate) in counts.items():
            self._count("warnings", Message(who, message, count, labels, replicate))

    def _count(self, kind: str, message: Message) -> None:
        key = message.method, message.message
        earlier = self._messages[kind].get(key)
        self._messages[kind][key] = replace(earlier, count=earlier.count + message.count) if earlier else message


def _probe_again(task: MethodTask, stored: ByStatistic) -> None:
    """Rerun replicate 1 of a method whose first replicates all failed, to raise its error unless it `may_fail`.

    `may_fail` changes no number, so it is in no shard's name, and a shard may have been made while it was set.
    """
    starts_badly = any(set(range(min(PROBE, part.count))) <= part.errors.keys() for part in stored.values())
    if starts_badly and not task.may_fail:
        warning_counts = WarningCounts()
        Estimator(task, warning_counts).run(task.scenario.samples(1, 1, warning_counts))


def _gaps(results: ByStatistic) -> dict[str, Mask]:
    """Return masks of the replicates that lack a value but raised no error, by a message that names the columns."""
    gaps: dict[str, Mask] = {}
    for estimates in results.values():
        for name, column in estimates.columns.items():
            has_gap = is_missing(column)
            has_gap[list(estimates.errors)] = False
            if has_gap.any():
                gaps[name] = has_gap | gaps.get(name, False)
    together = defaultdict(list)
    for name, has_gap in gaps.items():
        together[has_gap.tobytes()].append(name)
    return {f"No finite value for {listed(names)}": gaps[names[0]] for names in together.values()}
