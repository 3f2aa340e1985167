"""A study's plan: its shards, and a fingerprint for each stage that follows them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import EVERYTHING, SIMULATION, fingerprint, own_code
from leaveout.formula.arrays import Indices
from leaveout.study.cuts import ShardBoundaries
from leaveout.study.expectations import check_expectations
from leaveout.study.layout import DEFAULT_VIEW, RESULTS, Layout, file_name
from leaveout.study.packing import Packing
from leaveout.study.published import read_published
from leaveout.study.resolve import Resolver
from leaveout.study.spec import Target
from leaveout.study.study import Study
from leaveout.study.tasks import Call, MethodTask
from leaveout.study.work import Shard, TaskGroup
from leaveout.views.keys import Figure, Table

MAX_JOBS = 50_000

Counts = Indices
"""The replicates of each (scenario, method)."""


@dataclass(frozen=True, eq=False)
class ScenarioGroup:
    """The scenarios that share their shards."""

    scenarios: list[int]
    methods: list[TaskGroup]
    truths: dict[str | None, TaskGroup]
    """Those that are worked out from each replicate's data."""

    def most(self, counts: Counts) -> Indices:
        """For each method, the replicates in its shards."""
        return np.asarray(counts[self.scenarios].max(axis=0))


class Plan:
    """Making one checks all that can be checked before a job starts, and raises InputError."""

    def __init__(self, study: Study, results: Path = RESULTS) -> None:
        self.study, self.layout = study, Layout(results / study.name)
        spec = study.spec
        self.target = spec.replicates if isinstance(spec.replicates, Target) else None
        self.least, self.most = (
            (spec.replicates,) * 2 if isinstance(spec.replicates, int) else (spec.replicates.min, spec.replicates.max)
        )
        self.tables = spec.tables or {DEFAULT_VIEW: Table()}
        self.figures = spec.figures or {DEFAULT_VIEW: Figure()}
        self._require_few_jobs()
        resolver, engine = Resolver(study), own_code(SIMULATION)
        self.truths = [{key: resolver.truth(scenario, key) for key in study.truths} for scenario in study.scenarios]
        self.packing = Packing(study.scenarios, spec.shard.scenarios, self.layout.state / "packs.json")
        self.cuts = ShardBoundaries(
            spec.shard.replicates, self.least, self.layout.state / f"cuts.{spec.shard.replicates}"
        )
        self.packs = [self._pack(resolver, engine, indices) for indices in self.packing.packs]
        self.published = read_published(study)
        check_expectations(study, self.packs[0].methods, self.published)
        works = [work for pack in self.packs for work in [*pack.methods, *pack.truths.values()]]
        self.works = {own.key: own for work in works for own in (work, work.samples)}
        self.stages = self._stages([work.key for work in works])

    def _pack(self, resolver: Resolver, engine: str, indices: list[int]) -> ScenarioGroup:
        scenarios = [self.study.scenarios[index] for index in indices]
        draws = [resolver.draw(scenario) for scenario in scenarios]
        methods = [
            TaskGroup(
                engine, draws, [resolver.application(s, method, d) for s, d in zip(scenarios, draws, strict=True)]
            )
            for method in self.study.methods
        ]
        truths = {
            key: TaskGroup(engine, draws, applications)
            for key in self.study.truths
            if (applications := [own for i in indices if isinstance(own := self.truths[i][key], MethodTask)])
        }
        return ScenarioGroup(indices, methods, truths)

    def _require_few_jobs(self) -> None:
        shard, scenarios, kinds = self.study.spec.shard, len(self.study.scenarios), len(self.study.methods) + 1
        if (jobs := math.ceil(scenarios / shard.scenarios) * -(-self.most // shard.replicates) * kinds) <= MAX_JOBS:
            return
        most_shards = max(1, MAX_JOBS // kinds)
        together = max(shard.scenarios, math.ceil(scenarios / most_shards))
        replicates = max(shard.replicates, -(-self.most // (most_shards // math.ceil(scenarios / together))))
        raise self.study.source.error(
            ("shard",) if ("shard",) in self.study.source.lines else ("replicates",),
            f"this makes {jobs:,} jobs, and a study may have {MAX_JOBS:,}. "
            f"Put more in each, with `shard: {{replicates: {replicates}, scenarios: {together}}}`.",
        )

    def _stages(self, works: list[str]) -> dict[str, str]:
        study, spec = self.study, self.study.spec
        labels = [study.dimensions(list(study.statistics)), *(scenario.labels for scenario in study.scenarios)]
        truths = [[(key, own) for key, own in row.items() if isinstance(own, float | Call)] for row in self.truths]
        known = [study.known(scenario) for scenario in study.scenarios]
        chosen = [
            (own.labels, own.statistics, spec.methods[own.name].statistics, own.may_fail) for own in study.methods
        ]
        placed = [works, self.packing.packs]
        inputs = fingerprint(own_code(EVERYTHING), placed, labels, list(study.truths), truths, chosen, spec.level)
        stages = {"collect": fingerprint(inputs, spec.shard, self.most, list(spec.constants), list(spec.inputs))}
        if self.target:
            targeted = [summary for summary in study.summaries if summary.name in self.target.mcse]
            stages["collect"] = fingerprint(stages["collect"], self.target, targeted, known)
        stages["summarise"] = summarised = fingerprint(stages["collect"], study.summaries, known)
        if self.published:
            stages["audit"] = fingerprint(summarised, self.published)
        for kind, views in (("table", self.tables), ("figure", self.figures)):
            for name, view in views.items():
                stages[f"{kind}.{file_name(name)}"] = fingerprint(summarised, name, view, study.title)
        return stages | {"report": fingerprint(stages, study.source.text)}

    def places(self) -> list[tuple[ScenarioGroup, int]]:
        """For each scenario, its pack and its position there."""
        found = {index: (pack, position) for pack in self.packs for position, index in enumerate(pack.scenarios)}
        return [found[index] for index in range(len(found))]

    def stamp(self, stage: str) -> Path:
        """A result with a fixed name takes this as an input, so that it is remade when the fingerprint changes."""
        return self.layout.stamps / stage / self.stages[stage]

    def is_done(self) -> bool:
        """Whether the report, which comes last, is that of the study as it now stands."""
        stamp, report = self.stamp("report"), self.layout.report
        return stamp.is_file() and report.is_file() and report.stat().st_mtime_ns >= stamp.stat().st_mtime_ns

    @property
    def counts_file(self) -> Path:
        """Where the pilot leaves the counts that reach the target."""
        return self.layout.state / "counts" / f"{self.stages['collect']}.csv"

    def first_counts(self) -> Counts:
        return np.full((len(self.study.scenarios), len(self.study.methods)), self.least)

    def counts(self) -> Counts:
        """The final counts; or the pilot's, until it has run."""
        first = self.first_counts()
        if not (self.target and self.counts_file.is_file()):
            return first
        with suppress(ValueError):
            counts = np.array([line.split(",") for line in self.counts_file.read_text().splitlines()], dtype=np.int64)
            if counts.shape == first.shape and self.least <= counts.min() <= counts.max() <= self.most:
                return counts
        raise InputError.at(self.counts_file, None, "this is damaged. Delete it, and run the study again.")

    def split(self, work: TaskGroup, count: int) -> list[Shard]:
        return [Shard(work, first, last) for first, last in self.cuts.ranges(count)]

    def shards(self, counts: Counts) -> Iterator[Shard]:
        """Those of the estimates. Each needs its `samples`."""
        for pack in self.packs:
            most = pack.most(counts)
            for work, count in zip(pack.methods, most, strict=True):
                yield from self.split(work, int(count))
            for work in pack.truths.values():
                yield from self.split(work, int(most.max()))
