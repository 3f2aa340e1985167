"""Gather the shards into replicates.parquet, one method of one scenario at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.files import parquet
from leaveout.formula.arrays import Mask
from leaveout.messages import listed
from leaveout.results.columns import Columns, named, survey
from leaveout.results.stored import GENERATOR, TRUTH, Message
from leaveout.results.truths import Truths
from leaveout.results.writer import ReplicatesWriter, writing_replicates
from leaveout.simulation.estimate import probe_again
from leaveout.simulation.estimates import ByStatistic, Estimates, joined
from leaveout.simulation.shards import open_shard, read_estimates
from leaveout.study.plan import Counts, Plan, ScenarioGroup
from leaveout.study.work import TaskGroup


def collect(plan: Plan, counts: Counts, path: Path) -> None:
    study = plan.study
    columns = survey(plan, counts)
    statistics = list(dict.fromkeys(name for own in columns for name in own))
    names = list(dict.fromkeys(name for own in columns for given in own.values() for name in given))
    with writing_replicates(path, study.dimensions(statistics), ["truth"] * bool(study.truths) + names) as writer:
        collector = _Collector(plan, counts, columns, writer)
        for scenario, (opened, position) in enumerate(_in_order(plan, counts)):
            collector.add(scenario, opened, position)
        writer.notes |= {"study": study.name, "level": study.spec.level, **collector.notes()}


def _gaps(results: ByStatistic) -> dict[str, Mask]:
    """The replicates on which columns failed alone, by a message that names those that did so together."""
    gaps: dict[str, Mask] = {}
    for estimates in results.values():
        for name, column in estimates.columns.items():
            missing = ~np.isfinite(column)
            missing[list(estimates.errors)] = False
            if missing.any():
                gaps[name] = missing | gaps.get(name, False)
    together = defaultdict(list)
    for name, missing in gaps.items():
        together[missing.tobytes()].append(name)
    return {f"No finite value for {listed(names)}": gaps[names[0]] for names in together.values()}


class _Opened:
    """The shards of a pack."""

    def __init__(self, plan: Plan, pack: ScenarioGroup, counts: Counts) -> None:
        def shards(work: TaskGroup, count: int) -> list[parquet.Reader]:
            return [open_shard(shard, plan.layout.shards) for shard in plan.split(work, int(count))]

        most = pack.most(counts)
        self.pack, self.last_scenario = pack, max(pack.scenarios)
        self.methods = [shards(work, count) for work, count in zip(pack.methods, most, strict=True)]
        self.truths = {key: shards(work, most.max()) for key, work in pack.truths.items()}
        self.longest = self.methods[most.argmax()]


def _in_order(plan: Plan, counts: Counts) -> Iterator[tuple[_Opened, int]]:
    """Each scenario's shards, and its position in them. A pack stays open from its first scenario to its last."""
    opened: dict[ScenarioGroup, _Opened] = {}
    for scenario, (pack, position) in enumerate(plan.places()):
        if pack not in opened:
            opened[pack] = _Opened(plan, pack, counts)
        yield opened.pop(pack) if scenario == opened[pack].last_scenario else opened[pack], position


class _Collector:
    def __init__(self, plan: Plan, counts: Counts, columns: list[Columns], writer: ReplicatesWriter) -> None:
        self.plan, self.study, self.counts, self.columns, self.writer = plan, plan.study, counts, columns, writer
        self.messages: dict[str, dict[tuple[str, str], Message]] = {"failures": {}, "gaps": {}, "warnings": {}}
        self.cpu: dict[str, float] = defaultdict(float)

    def notes(self) -> dict[str, Any]:
        notes = {kind: [asdict(own) for own in found.values()] for kind, found in self.messages.items()}
        methods = {name: round(seconds, 3) for name, seconds in self.cpu.items() if name != GENERATOR}
        return notes | {"cpu_seconds": {"generate": round(self.cpu[GENERATOR], 3), "methods": methods}}

    def add(self, scenario: int, opened: _Opened, position: int) -> None:
        draw, count = opened.pack.methods[0].draws[position], self.counts[scenario].max()
        for reader in opened.longest:
            self._note(GENERATOR, draw.labels, reader.notes["scenarios"][position]["generator"])
        by_replicate = {key: self._read(TRUTH, draw.labels, own, position, count) for key, own in opened.truths.items()}
        truths = Truths(draw, self.plan.truths[scenario], by_replicate)
        for index, method in enumerate(self.study.methods):
            labels, count = draw.labels | method.labels, self.counts[scenario, index]
            results = self._read(method.name, labels, opened.methods[index], position, count)
            probe_again(draw, (opened.pack.methods[index].applications or [])[position], results)
            for statistic, estimates in self._by_name(index, results):
                columns = self.columns[index][statistic]
                if (truth := truths.of(statistic, estimates.count)) is not None:
                    estimates = replace(estimates, columns=estimates.columns | {"truth": truth})
                    columns = ["truth", *columns]
                own_labels = labels | {"statistic": statistic, "method": method.name}
                self.writer.add(own_labels, scenario, index, estimates, columns)
        self._count_warnings(TRUTH, draw.labels, truths.tally.counts)

    def _by_name(self, index: int, results: ByStatistic) -> Iterator[tuple[str, Estimates]]:
        if list(results) == [""] and not results[""].columns:
            return ((statistic, results[""]) for statistic in self.columns[index])
        names = named(self.study, self.study.methods[index], results)
        order = self.writer.dimensions.get("statistic", [])
        ordered = sorted(names, key=lambda key: order.index(names[key]) if names[key] else -1)
        return ((names[key], results[key]) for key in ordered)

    def _read(
        self, who: str, labels: dict[str, str], readers: list[parquet.Reader], position: int, count: int
    ) -> ByStatistic:
        whole = joined([read_estimates(reader, position) for reader in readers])
        results = {statistic: estimates.first(int(count)) for statistic, estimates in whole.items()}
        for reader in readers:
            self._note(who, labels, reader.notes["scenarios"][position])
        for index, message in sorted({pair for own in results.values() for pair in own.errors.items()}):
            self._count("failures", Message(who, message, 1, labels, index + 1))
        for message, missing in _gaps(results).items():
            self._count("gaps", Message(who, message, int(missing.sum()), labels, int(missing.argmax()) + 1))
        return results

    def _note(self, who: str, labels: dict[str, str], notes: dict[str, Any]) -> None:
        self.cpu[who] += notes["cpu"]
        self._count_warnings(who, labels, notes["warnings"])

    def _count_warnings(self, who: str, labels: dict[str, str], counts: dict[str, list[int]]) -> None:
        for message, (count, replicate) in counts.items():
            self._count("warnings", Message(who, message, count, labels, replicate))

    def _count(self, kind: str, new: Message) -> None:
        first = self.messages[kind].get(key := (new.method, new.message))
        self.messages[kind][key] = replace(first, count=first.count + new.count) if first else new
