"""Gather the shards into replicates.parquet, one method of one scenario at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from leaveout.files import parquet
from leaveout.methods.estimates import ByStatistic, Estimates, joined
from leaveout.simulation.replicates import ReplicatesWriter, writing_replicates
from leaveout.simulation.results import Message
from leaveout.simulation.shards import open_shard, read_estimates
from leaveout.simulation.survey import Columns, named, survey
from leaveout.simulation.truths import Truths
from leaveout.study.plan import Counts, Group, Plan
from leaveout.study.work import Work

GENERATOR = "(generator)"
TRUTH = "(truth)"


def collect(plan: Plan, counts: Counts, path: Path) -> None:
    study = plan.study
    columns = survey(plan, counts)
    statistics = list(dict.fromkeys(name for own in columns for name in own))
    names = list(dict.fromkeys(name for own in columns for given in own.values() for name in given))
    with writing_replicates(path, study.dimensions(statistics), ["truth"] * bool(study.truths) + names) as writer:
        collector = _Collector(plan, counts, columns, writer)
        for group in plan.groups:
            collector.add(group)
        writer.notes |= {"study": study.name, "level": study.spec.level, **collector.notes()}


class _Collector:
    def __init__(self, plan: Plan, counts: Counts, columns: list[Columns], writer: ReplicatesWriter) -> None:
        self.plan, self.study, self.counts, self.columns, self.writer = plan, plan.study, counts, columns, writer
        self.messages: dict[str, dict[tuple[str, str], Message]] = {"failures": {}, "warnings": {}}
        self.cpu: dict[str, float] = defaultdict(float)

    def notes(self) -> dict[str, Any]:
        notes = {kind: [asdict(own) for own in found.values()] for kind, found in self.messages.items()}
        methods = {name: round(seconds, 3) for name, seconds in self.cpu.items() if name != GENERATOR}
        return notes | {"cpu_seconds": {"generate": round(self.cpu[GENERATOR], 3), "methods": methods}}

    def _open(self, work: Work, count: int) -> list[parquet.Reader]:
        return [open_shard(shard, self.plan.layout.shards) for shard in self.plan.split(work, int(count))]

    def add(self, group: Group) -> None:
        most = group.most(self.counts)
        readers = [self._open(work, count) for work, count in zip(group.methods, most, strict=True)]
        truth_readers = {key: self._open(work, most.max()) for key, work in group.truths.items()}
        for position, scenario in enumerate(group.scenarios):
            draw = group.methods[0].draws[position]
            for reader in readers[most.argmax()]:
                self._note(GENERATOR, draw.labels, reader.notes["scenarios"][position]["generator"])
            count = self.counts[scenario].max()
            by_replicate = {
                key: self._read(TRUTH, draw.labels, own, position, count) for key, own in truth_readers.items()
            }
            truths = Truths(draw, self.plan.truths[scenario], by_replicate)
            for index, method in enumerate(self.study.methods):
                labels, count = draw.labels | method.labels, self.counts[scenario, index]
                results = self._read(method.name, labels, readers[index], position, count)
                for statistic, estimates in self._by_name(index, results):
                    columns = self.columns[index][statistic]
                    if (truth := truths.of(statistic, estimates.count)) is not None:
                        estimates = replace(estimates, columns=estimates.columns | {"truth": truth})
                        columns = ["truth", *columns]
                    own_labels = labels | {"statistic": statistic, "method": method.name}
                    self.writer.add(own_labels, scenario, index, estimates, columns)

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
        return results

    def _note(self, who: str, labels: dict[str, str], notes: dict[str, Any]) -> None:
        self.cpu[who] += notes["cpu"]
        for message, (count, replicate) in notes["warnings"].items():
            self._count("warnings", Message(who, message, count, labels, replicate))

    def _count(self, kind: str, new: Message) -> None:
        first = self.messages[kind].get(key := (new.method, new.message))
        self.messages[kind][key] = replace(first, count=first.count + new.count) if first else new
