"""Gather the shards into replicates.parquet, one method of one scenario at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.files import parquet
from leaveout.formula.arrays import Mask
from leaveout.messages import listed
from leaveout.results.given import Given, all_columns, given_columns, statistic_names
from leaveout.results.stored import GENERATOR, TRUTH, Message
from leaveout.results.truths import Truths
from leaveout.results.writer import ReplicatesWriter, writing_replicates
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates, joined
from leaveout.simulation.shards import open_shard, read_estimates
from leaveout.simulation.tasks import PROBE, MethodTask, Shard
from leaveout.study.plan import Counts, Plan, ScenarioGroup
from leaveout.usercode.protocol import WarningCounts


def write_replicates(plan: Plan, counts: Counts, shards: Mapping[str, Path], path: Path) -> None:
    """`shards` has the files of the estimates by their names."""
    study = plan.study
    given = given_columns(plan, counts, shards)
    statistics = list(dict.fromkeys(statistic for by_statistic in given for statistic in by_statistic))
    columns = ["truth", *all_columns(given)] if study.truths else all_columns(given)
    with writing_replicates(path, study.dimensions(statistics), columns) as writer:
        collector = _Collector(plan, counts, given, writer)
        for scenario, opened in enumerate(_in_order(plan, counts, shards)):
            collector.add(scenario, opened)
        writer.notes |= {"study": study.name, "level": study.spec.level, **collector.notes()}


class _OpenShards:
    """Those of a group of scenarios."""

    def __init__(self, plan: Plan, group: ScenarioGroup, counts: Counts, paths: Mapping[str, Path]) -> None:
        def readers(shards: list[Shard]) -> list[parquet.Reader]:
            return [open_shard(shard, paths[shard.name]) for shard in shards]

        self.positions = {scenario: position for position, scenario in enumerate(group.scenarios)}
        self.methods = [readers(shards) for shards in plan.method_shards(group, counts)]
        self.truths = {key: readers(shards) for key, shards in plan.truth_shards(group, counts).items()}
        self.longest = self.methods[counts[group.scenarios].max(axis=0).argmax()]


def _in_order(plan: Plan, counts: Counts, paths: Mapping[str, Path]) -> Iterator[_OpenShards]:
    """Each scenario's shards. Those of a group stay open from its first scenario to its last."""
    group_of = {scenario: group for group in plan.groups for scenario in group.scenarios}
    opened: dict[ScenarioGroup, _OpenShards] = {}
    for scenario, group in sorted(group_of.items()):
        if group not in opened:
            opened[group] = _OpenShards(plan, group, counts, paths)
        yield opened.pop(group) if scenario == max(group.scenarios) else opened[group]


class _Collector:
    def __init__(self, plan: Plan, counts: Counts, given: list[Given], writer: ReplicatesWriter) -> None:
        self._plan = plan
        self._counts = counts
        self._given = given
        self._writer = writer
        self._messages: dict[str, dict[tuple[str, str], Message]] = {"failures": {}, "gaps": {}, "warnings": {}}
        self._cpu_seconds: dict[str, float] = defaultdict(float)

    def notes(self) -> dict[str, Any]:
        notes: dict[str, Any] = {kind: list(map(asdict, found.values())) for kind, found in self._messages.items()}
        seconds = {who: round(total, 3) for who, total in self._cpu_seconds.items()}
        notes["cpu_seconds"] = {"generate": seconds.pop(GENERATOR), "methods": seconds}
        return notes

    def add(self, scenario: int, shards: _OpenShards) -> None:
        tasks = self._plan.tasks[scenario]
        labels = tasks.samples.labels
        position = shards.positions[scenario]
        for reader in shards.longest:
            self._add_notes(GENERATOR, labels, reader.notes["scenarios"][position]["generator"])
        most = self._counts[scenario].max()
        by_replicate = {
            key: self._read(TRUTH, labels, readers, position, most) for key, readers in shards.truths.items()
        }
        truths = Truths(tasks, by_replicate)
        for method, task in enumerate(tasks.methods):
            count = self._counts[scenario, method]
            results = self._read(task.name, labels | task.labels, shards.methods[method], position, count)
            _probe_again(task, results)
            for statistic, estimates in self._by_name(method, results):
                columns = self._given[method][statistic]
                truth = truths.of(statistic, estimates.count)
                if truth is not None:
                    estimates = replace(estimates, columns=estimates.columns | {"truth": truth})
                    columns = ["truth", *columns]
                block_labels = labels | task.labels | {"statistic": statistic, "method": task.name}
                self._writer.add(block_labels, scenario, method, estimates, columns)
        self._count_warnings(TRUTH, labels, truths.warning_counts.counts)

    def _by_name(self, method: int, results: ByStatistic) -> list[tuple[str, Estimates]]:
        has_only_failed = list(results) == [""] and not results[""].columns
        if has_only_failed:
            return [(statistic, results[""]) for statistic in self._given[method]]
        study = self._plan.study
        names = statistic_names(study, study.methods[method], results)
        order = ["", *self._writer.dimensions.get("statistic", [])]
        return [(names[key], results[key]) for key in sorted(names, key=lambda key: order.index(names[key]))]

    def _read(
        self, who: str, labels: dict[str, str], readers: list[parquet.Reader], position: int, count: int
    ) -> ByStatistic:
        whole = joined([read_estimates(reader, position) for reader in readers])
        results = {statistic: estimates.first(int(count)) for statistic, estimates in whole.items()}
        for reader in readers:
            self._add_notes(who, labels, reader.notes["scenarios"][position])
        for index, message in sorted({error for estimates in results.values() for error in estimates.errors.items()}):
            self._count("failures", Message(who, message, 1, labels, index + 1))
        for message, is_missing in _gaps(results).items():
            self._count("gaps", Message(who, message, int(is_missing.sum()), labels, int(is_missing.argmax()) + 1))
        return results

    def _add_notes(self, who: str, labels: dict[str, str], notes: dict[str, Any]) -> None:
        self._cpu_seconds[who] += notes["cpu"]
        self._count_warnings(who, labels, notes["warnings"])

    def _count_warnings(self, who: str, labels: dict[str, str], counts: dict[str, list[int]]) -> None:
        for message, (count, replicate) in counts.items():
            self._count("warnings", Message(who, message, count, labels, replicate))

    def _count(self, kind: str, new: Message) -> None:
        key = new.method, new.message
        first = self._messages[kind].get(key)
        self._messages[kind][key] = replace(first, count=first.count + new.count) if first else new


def _probe_again(task: MethodTask, stored: ByStatistic) -> None:
    """`may_fail` changes no number, so it is in no shard's name, and a shard may have been made while it was set."""
    starts_badly = any(set(range(min(PROBE, part.count))) <= part.errors.keys() for part in stored.values())
    if starts_badly and not task.may_fail:
        warning_counts = WarningCounts()
        Estimator(task, warning_counts).run(task.scenario.samples(1, 1, warning_counts))


def _gaps(results: ByStatistic) -> dict[str, Mask]:
    """The replicates on which columns failed alone, by a message that names those that did so together."""
    gaps: dict[str, Mask] = {}
    for estimates in results.values():
        for name, column in estimates.columns.items():
            is_missing = ~np.isfinite(column)
            is_missing[list(estimates.errors)] = False
            if is_missing.any():
                gaps[name] = is_missing | gaps.get(name, False)
    together = defaultdict(list)
    for name, is_missing in gaps.items():
        together[is_missing.tobytes()].append(name)
    return {f"No finite value for {listed(names)}": gaps[names[0]] for names in together.values()}
