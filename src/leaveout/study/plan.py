"""A study's plan: the tasks of its scenarios, and the shards that they are cut into."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import all_code, fingerprint
from leaveout.formula.arrays import Indices
from leaveout.simulation.tasks import Procedure, Shard, TaskGroup
from leaveout.study.expectations import check_expectations
from leaveout.study.layout import RESULTS, Layout
from leaveout.study.published import read_published
from leaveout.study.resolve import Resolver
from leaveout.study.search import SHARES, Attempt, Rounds, first_round, problems, with_attempts
from leaveout.study.sharding import Grouping, ShardBoundaries
from leaveout.study.spec import Target
from leaveout.study.study import Study
from leaveout.views.cells import as_number

MAX_JOBS = 50_000
_DAMAGED = "this is damaged. Delete it, and run the study again."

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
    """Making one checks all that can be checked before a job starts, and raises InputError.

    With `solve`, this is the plan of the first round, and `after` gives those of the later ones. A plan that
    never `simulates` has no tasks, and serves the stages that read stored replicates.
    """

    def __init__(self, study: Study, results: Path = RESULTS, *, simulates: bool = True) -> None:
        self.study = study
        self._simulates = simulates
        self.solve = study.spec.solve
        self.layout = Layout(results / study.name)
        self.code = all_code()
        replicates = study.spec.replicates
        self.target = replicates if isinstance(replicates, Target) else None
        self.least = replicates.min if isinstance(replicates, Target) else replicates
        self.most = replicates.max if isinstance(replicates, Target) else replicates
        self._require_few_jobs()

        self.rounds: Rounds = []
        self._round_counts: dict[tuple[int, int], list[int]] = {}
        self._later_plans: dict[int, Plan] = {}
        if self.solve:
            self.rounds = [first_round(study, self.most)]
            self.study, self._round_counts = with_attempts(study, self.rounds)
        self.as_read = study
        self._make_tasks()
        self.published = read_published(study)
        if simulates:
            check_expectations(study, list(map(self._procedure, range(len(study.methods)))), self.published)

    def _make_tasks(self) -> None:
        study = self.study
        self.tasks = list(map(Resolver(study).tasks, study.scenarios)) if self._simulates else []
        size = study.spec.shard.replicates
        together = 1 if self.solve else study.spec.shard.scenarios
        self.grouping = Grouping(study.scenarios, together, self.layout.state / "packs.json")
        self.boundaries = ShardBoundaries(size, self.least, self.layout.state / f"cuts.{size}")
        self.groups = [self._group(scenarios) for scenarios in self.grouping.groups if self._simulates]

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
        if self.solve:  # each round is far smaller than the whole count
            n_scenarios = len(problems(self.study))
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
        if self.solve:  # later rounds evaluate the formulas of the factors at other values
            formulas = spec.model_dump(include={"constants", "grid", "cases", "truth", "statistics"})
            options = [method.options for method in study.methods]
            solved = [summary for summary in study.summaries if summary.name == self.solve.summary]
            count = self.most, self.solve, formulas, options, solved, self.summary_settings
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
        counts = np.full((len(self.study.scenarios), len(self.study.methods)), 0 if self.solve else self.least)
        for place, so_far in self._round_counts.items():
            counts[place] = so_far[-1]
        return counts

    def counts(self) -> Counts:
        """The final counts; or the pilot's, until it has run."""
        first = self.first_counts()
        if not (self.target and self.counts_file.is_file()):
            return first
        with suppress(ValueError):
            counts = np.array([line.split(",") for line in self.counts_file.read_text().splitlines()], dtype=np.int64)
            if counts.shape == first.shape and self.least <= counts.min() <= counts.max() <= self.most:
                return counts
        raise InputError.at(self.counts_file, None, _DAMAGED)

    # The rounds of `solve`

    def rounds_file(self, number: int) -> Path:
        """It has the attempts of the rounds up to this one. The first is 0, and needs no file."""
        return self.layout.state / "rounds" / f"{self.fingerprint}.{number}.json"

    def after(self, rounds: list[Any]) -> Plan:
        """The plan with these rounds, which may come from JSON."""
        later = copy.copy(self)
        later.fingerprint = self.fingerprint
        later.rounds = [[Attempt(*attempt) for attempt in attempts] for attempts in rounds]
        later.study, later._round_counts = with_attempts(self.as_read, later.rounds)
        later._later_plans = {}
        vars(later).pop("task_groups", None)
        later._make_tasks()
        return later

    def of_round(self, number: int) -> Plan:
        if number == 0:
            return self
        if number not in self._later_plans:
            try:
                rounds = json.loads(self.rounds_file(number).read_bytes())
            except ValueError:
                raise InputError.at(self.rounds_file(number), None, _DAMAGED) from None
            self._later_plans[number] = self.after(rounds)
        return self._later_plans[number]

    def at(self, label: str) -> Plan:
        """The first round with one more value of the solved factor, such as that of a replicate to replay."""
        assert self.solve
        value = as_number(label)
        if value is None or (self.solve.is_whole and not value.is_integer()):
            return self
        value = int(value) if self.solve.is_whole else value
        return self.after([self.rounds[0], [attempt._replace(value=value) for attempt in self.rounds[0]]])

    def latest(self) -> Plan:
        """As far as the rounds have come. It has all the shards of the earlier ones."""
        done = [number for number in range(1, len(SHARES)) if self.solve and self.rounds_file(number).is_file()]
        return self.of_round(max(done, default=0))

    @property
    def is_decided(self) -> bool:
        """Whether the counts are final: no pilot and no round of `solve` is still to choose any."""
        if self.solve:
            return self.rounds_file(len(SHARES) - 1).is_file()
        return not self.target or self.counts_file.is_file()

    # Shards

    def method_shards(self, group: ScenarioGroup, counts: Counts) -> dict[int, list[Shard]]:
        """By method. The scenarios and the methods that share their shards all run to the largest of their counts."""
        most: dict[str, int] = {}
        for method, tasks in group.methods.items():
            most[tasks.key] = max(most.get(tasks.key, 0), int(counts[group.scenarios, method].max()))
        return {method: self._cut(group, tasks, most[tasks.key]) for method, tasks in group.methods.items()}

    def truth_shards(self, group: ScenarioGroup, counts: Counts) -> dict[str | None, list[Shard]]:
        most = int(counts[group.scenarios].max())
        return {key: self._cut(group, tasks, most) for key, tasks in group.truths.items()}

    def _cut(self, group: ScenarioGroup, tasks: TaskGroup, count: int) -> list[Shard]:
        if not self.solve:
            return [Shard(tasks, first, last) for first, last in self.boundaries.ranges(count)]
        # A value that is tried again keeps its earlier shards.
        methods = [method for method, theirs in group.methods.items() if theirs.key == tasks.key] or group.methods
        ends = {end for method in methods for end in self._round_counts[group.scenarios[0], method]}
        ends.update(range(0, count, self.study.spec.shard.replicates))
        return [Shard(tasks, before + 1, last) for before, last in pairwise(sorted(ends))]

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
