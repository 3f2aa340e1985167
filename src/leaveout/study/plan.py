"""A study's plan: the tasks of its scenarios, and the shards that they are cut into."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import all_code, fingerprint
from leaveout.formula.arrays import Indices
from leaveout.simulation.tasks import Procedure, Shard, TaskGroup
from leaveout.study.expectations import check_expectations
from leaveout.study.layout import RESULTS, Layout
from leaveout.study.published import read_published
from leaveout.study.resolve import Resolver
from leaveout.study.sharding import Grouping, ShardBoundaries
from leaveout.study.spec import Target
from leaveout.study.study import Study

MAX_JOBS = 50_000

Counts = Indices
"""The replicates of each (scenario, method)."""


@dataclass(frozen=True, eq=False)
class ScenarioGroup:
    """The scenarios that share their shards."""

    scenarios: list[int]
    setups: dict[str, TaskGroup]
    methods: dict[int, TaskGroup]
    """By their positions in the study, those that run in any of the scenarios."""
    truths: dict[str | None, TaskGroup]
    """Those that are worked out from each replicate's data."""

    @property
    def setup_shards(self) -> list[Shard]:
        return [Shard(tasks, 1, 1) for tasks in self.setups.values()]


class Plan:
    """Making one checks all that can be checked before a job starts, and raises InputError."""

    def __init__(self, study: Study, results: Path = RESULTS) -> None:
        self.study = study
        self.layout = Layout(results / study.name)
        self.code = all_code()
        replicates = study.spec.replicates
        self.target = replicates if isinstance(replicates, Target) else None
        self.least = replicates.min if isinstance(replicates, Target) else replicates
        self.most = replicates.max if isinstance(replicates, Target) else replicates
        self._require_few_jobs()

        resolver = Resolver(study)
        self.tasks = [resolver.tasks(scenario) for scenario in study.scenarios]
        self.published = read_published(study)
        check_expectations(study, list(map(self._procedure, range(len(study.methods)))), self.published)

        shard = study.spec.shard
        self.grouping = Grouping(study.scenarios, shard.scenarios, self.layout.state / "packs.json")
        self.boundaries = ShardBoundaries(shard.replicates, self.least, self.layout.state / f"cuts.{shard.replicates}")
        self.groups = [self._group(scenarios) for scenarios in self.grouping.groups]

    def _procedure(self, method: int) -> Procedure | None:
        """As in the first scenario where it runs."""
        tasks = (scenario.methods[method] for scenario in self.tasks)
        return next((task.procedure for task in tasks if task), None)

    def _group(self, scenarios: list[int]) -> ScenarioGroup:
        members = [self.tasks[scenario] for scenario in scenarios]
        samples = [tasks.samples for tasks in members]
        group = ScenarioGroup(scenarios, {}, {}, {})
        for name in self.study.setups:
            group.setups[name] = TaskGroup([tasks.setups[name].task for tasks in members], [], group.setups)
        for method in range(len(self.study.methods)):
            running = list(filter(None, [tasks.methods[method] for tasks in members]))
            if running:
                group.methods[method] = TaskGroup(samples, running, group.setups)
        for key in members[0].true_tasks:
            group.truths[key] = TaskGroup(samples, [tasks.true_tasks[key] for tasks in members], group.setups)
        return group

    def running(self, group: ScenarioGroup, method: int) -> list[int]:
        """The group's scenarios that are in a method's shards."""
        return [scenario for scenario in group.scenarios if self.tasks[scenario].methods[method]]

    def _require_few_jobs(self) -> None:
        shard = self.study.spec.shard
        n_scenarios = len(self.study.scenarios)
        jobs_a_shard = len({(method.key, *method.labels.items()) for method in self.study.methods}) + 1
        jobs = _divide_up(n_scenarios, shard.scenarios) * _divide_up(self.most, shard.replicates) * jobs_a_shard
        if jobs <= MAX_JOBS:
            return
        most_shards = max(1, MAX_JOBS // jobs_a_shard)
        scenarios = max(shard.scenarios, math.ceil(n_scenarios / most_shards))
        shards_a_group = most_shards // _divide_up(n_scenarios, scenarios)
        replicates = max(shard.replicates, _divide_up(self.most, shards_a_group))
        raise self.study.places.error(
            ("shard",) if "shard" in self.study.spelled else ("replicates",),
            f"this makes {jobs:,} jobs, and a study may have {MAX_JOBS:,}. "
            f"Put more in each, with `shard: {{replicates: {replicates}, scenarios: {scenarios}}}`.",
        )

    @cached_property
    def task_groups(self) -> dict[str, TaskGroup]:
        """By the key in their shards' names."""
        found = {}
        for group in self.groups:
            for tasks in [*group.setups.values(), *group.methods.values(), *group.truths.values()]:
                found[tasks.key] = tasks
                found[tasks.samples.key] = tasks.samples
        return found

    @cached_property
    def summary_settings(self) -> list[object]:
        """All that a summary depends on, besides its formula and the replicates."""
        study = self.study
        known = [study.known(scenario) for scenario in study.scenarios]
        keys = study.spec.model_dump(include={"failures", "null_value"})
        return [known, keys, [method.fallback for method in study.methods]]

    @cached_property
    def fingerprint(self) -> str:
        """Of all that replicates.parquet depends on. How the work is cut into shards is no part of that."""
        study = self.study
        spec = study.spec
        labels = [study.dimensions(list(study.statistics)), *(scenario.labels for scenario in study.scenarios)]
        methods = [
            (method.labels, method.statistics, method.name, spec.methods[method.key].statistics, method.may_fail)
            for method in study.methods
        ]
        names = [list(spec.constants), list(spec.inputs), list(study.truths)]
        count: object = self.most
        if self.target:
            targeted = [summary for summary in study.summaries if summary.name in self.target.mcse]
            count = self.target, targeted, self.summary_settings
        return fingerprint(self.code, [tasks.key for tasks in self.tasks], labels, methods, names, spec.level, count)

    # Counts of replicates

    @property
    def counts_file(self) -> Path:
        """Where the pilot leaves the counts that reach the target."""
        return self.layout.state / "counts" / f"{self.fingerprint}.csv"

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

    # Shards

    def method_shards(self, group: ScenarioGroup, counts: Counts) -> dict[int, list[Shard]]:
        """By method. The scenarios and the methods that share their shards all run to the largest of their counts."""
        most: dict[str, int] = {}
        for method, tasks in group.methods.items():
            most[tasks.key] = max(most.get(tasks.key, 0), int(counts[group.scenarios, method].max()))
        return {method: self._cut(tasks, most[tasks.key]) for method, tasks in group.methods.items()}

    def truth_shards(self, group: ScenarioGroup, counts: Counts) -> dict[str | None, list[Shard]]:
        return {key: self._cut(tasks, int(counts[group.scenarios].max())) for key, tasks in group.truths.items()}

    def _cut(self, tasks: TaskGroup, count: int) -> list[Shard]:
        return [Shard(tasks, first, last) for first, last in self.boundaries.ranges(count)]

    def shards(self, counts: Counts) -> list[Shard]:
        """Those of the setups and the estimates, each once: scenarios that differ only in their labels share theirs."""
        return list({shard.name: shard for shard in self._all_shards(counts)}.values())

    def _all_shards(self, counts: Counts) -> Iterator[Shard]:
        for group in self.groups:
            yield from group.setup_shards
            for shards in [*self.method_shards(group, counts).values(), *self.truth_shards(group, counts).values()]:
                yield from shards


def _divide_up(count: int, size: int) -> int:
    """Exactly, however large the count."""
    return -(-count // size)
