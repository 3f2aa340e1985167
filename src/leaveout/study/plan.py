"""A study's plan: the tasks of its scenarios, and how many replicates of each it needs."""

from __future__ import annotations

import copy
import json
import math
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.errors import InputError, suggest
from leaveout.files import write_text
from leaveout.fingerprints import all_code, fingerprint
from leaveout.formula.arrays import Indices
from leaveout.reporting.layout import RESULTS, Layout, file_name
from leaveout.simulation.tasks import Part, Task
from leaveout.study.analysis import analysis_of
from leaveout.study.expectations import check_expectations
from leaveout.study.keys import Target
from leaveout.study.published import read_published
from leaveout.study.resolve import ScenarioTasks, resolve
from leaveout.study.sharding import LARGEST_SHARD, MAX_JOBS, Work
from leaveout.study.solve.search import SHARES, Request, Rounds, first_round, problems, with_requests
from leaveout.study.study import LoadedStudy, Method

# Each function's attempt: the count of how often `--again` has asked for it to be simulated afresh.
# That count is part of each task's key. So one small file puts all of a function's stored replicates out of use,
# wherever they are, and a run that is killed cannot leave some of them in use.


def start_attempt(study: LoadedStudy, layout: Layout, name: str) -> None:
    """Have every later plan simulate a method, a setup, `generate` or `truth` afresh, with all that rests on it."""
    roles = {"generate": "generate", "truth": "truth"} | {setup: f"setup {setup}" for setup in study.setups}
    roles |= {known: f"method {method.key}" for method in study.methods for known in (method.key, method.name)}
    if name not in roles:
        raise InputError(f"{study.name} has no function {name!r} to simulate again. {suggest(name, roles)}")
    role = file_name(roles[name])
    attempt = read_attempts(layout)[role] + 1
    for folder in layout.attempts:
        write_text(folder / f"{role}.{attempt}", "")


def read_attempts(layout: Layout) -> Counter[str]:
    """Return each function's attempt, by the file name of its role, such as "method welch"."""
    attempts: Counter[str] = Counter()
    for path in sorted(path for folder in layout.attempts for path in folder.glob("*.*")):
        role, _, number = path.name.rpartition(".")
        if number.isdecimal():
            attempts[role] = max(attempts[role], int(number))
    return attempts


# The plan

_DAMAGED = "this is damaged. Delete it, and run the study again."

Counts = Indices
"""The number of replicates to run, as an array indexed by (scenario, method)."""


class Plan:
    """A study's tasks, and how many replicates each needs.

    Making one checks all that can be checked before a job starts, and raises InputError.

    With `solve`, this is the plan of the first round, and `after` gives those of the later ones. A plan that
    never `simulates` has no tasks, and serves the stages that read stored replicates.
    """

    def __init__(self, study: LoadedStudy, results: Path = RESULTS, *, simulates: bool = True) -> None:
        self.results = results
        self.layout = Layout(results / study.name)
        study = study.with_files_read(self.layout)
        self.study = study
        self._simulates = simulates
        self._attempts = read_attempts(self.layout)
        self.solve = study.spec.solve
        self.code = all_code()
        replicates = study.spec.replicates
        self.target = replicates if isinstance(replicates, Target) else None
        self.least = replicates.min if isinstance(replicates, Target) else replicates
        self.most = replicates.max if isinstance(replicates, Target) else replicates
        self._require_few_jobs()

        self.as_read = study
        self.rounds: Rounds = []
        self._first_counts = np.full((len(study.scenarios), len(study.methods)), self.least)
        self._later_plans: dict[int, Plan] = {}
        if self.solve:
            self.rounds = [first_round(study, self.most)]
            self.study, self._first_counts = with_requests(study, self.rounds)
        self.published = read_published(study)
        if simulates:
            check_expectations(study, self.tasks, self.published)

    @cached_property
    def tasks(self) -> list[ScenarioTasks]:
        return resolve(self.study, self._attempts) if self._simulates else []

    def method_of(self, part: Part) -> Method | None:
        """The method that a part runs, if it runs one."""
        if part.method is None or part.method.is_truth:
            return None
        return next(method for method in self.study.methods if method.key == part.method.name)

    def _require_few_jobs(self) -> None:
        shard = self.study.shard or LARGEST_SHARD
        n_scenarios = len(self.study.scenarios)
        jobs_a_shard = len({(method.key, *method.labels.items()) for method in self.study.methods}) + 1
        if self.solve:  # each round is far smaller than the whole count
            n_scenarios = len(problems(self.study))
        jobs = _divide_up(n_scenarios, shard.scenarios) * _divide_up(self.most, shard.replicates) * jobs_a_shard
        if shard is LARGEST_SHARD:  # its replicates are those of all its scenarios together
            jobs = max(jobs, _divide_up(n_scenarios * self.most, shard.replicates) * jobs_a_shard)
        if jobs <= MAX_JOBS:
            return
        too_many = f"this makes {jobs:,} jobs, and a study may have {MAX_JOBS:,}."
        if shard is LARGEST_SHARD:
            raise self.study.places.error(("replicates",), f"{too_many} Ask for fewer replicates or scenarios.")
        most_shards = max(1, MAX_JOBS // jobs_a_shard)
        scenarios = max(shard.scenarios, math.ceil(n_scenarios / most_shards))
        shards_a_group = most_shards // _divide_up(n_scenarios, scenarios)
        replicates = max(shard.replicates, _divide_up(self.most, shards_a_group))
        larger = f"shard: {{replicates: {replicates}, scenarios: {scenarios}}}"
        cure = f"Take `shard` away, or put more in each, with `{larger}`."
        raise self.study.places.error(("shard",), f"{too_many} {cure}")

    @cached_property
    def tasks_by_key(self) -> dict[str, Task]:
        by_key: dict[str, Task] = {}
        for tasks in self.tasks:
            generating: list[Task] = [*(setup.task for setup in tasks.setups.values()), tasks.samples]
            estimating: list[Task] = [*filter(None, tasks.methods), *tasks.true_tasks.values()]
            for task in generating + estimating:
                by_key.setdefault(task.key, task)
        return by_key

    @cached_property
    def summary_settings(self) -> list[object]:
        """All that a summary depends on, besides its formula and the replicates."""
        study = self.study
        rules = replace(analysis_of(study), summaries=[], constants=[]).record()
        return [rules, study.spec.constants, [scenario.values for scenario in study.scenarios]]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that replicates.parquet depends on. How the work is cut into shards is no part of that."""
        study = self.study
        spec = study.spec
        labels = [study.dimensions(list(study.statistics)), *(scenario.labels for scenario in study.scenarios)]
        methods = [
            (method.labels, method.statistics, method.name, method.keys.statistics, method.keys.may_fail)
            for method in study.methods
        ]
        names = [list(spec.constants), list(spec.inputs), list(study.truths), self._attempts["truth"]]
        count: object = self.most
        if self.solve:  # later rounds evaluate the formulas of the factors at other values
            formulas = spec.constants, spec.grid, spec.cases, spec.truth, spec.statistics
            options = [method.options for method in study.methods]
            solved = self._definitions([self.solve.summary])
            count = self.most, self.solve, formulas, options, solved, self.summary_settings
        if self.target:
            targeted = self._definitions(list(self.target.mcse))
            count = self.target, targeted, self.summary_settings
        return fingerprint(self.code, [tasks.key for tasks in self.tasks], labels, methods, names, spec.level, count)

    def _definitions(self, labels: list[str]) -> list[object]:
        """Return what defines the summaries that have these labels."""
        summaries = self.study.summaries_giving(labels)
        return [(summary, self.study.summary_functions.get(summary.name)) for summary in summaries]

    # Counts of replicates

    @property
    def counts_file(self) -> Path:
        """The file in which the pilot leaves the replicate counts that reach the target MCSEs."""
        return self.layout.state / "counts" / f"{self.fingerprint}.csv"

    def first_counts(self) -> Counts:
        """Return the counts before any pilot. With `solve`, they are those of this plan's rounds."""
        return self._first_counts.copy()

    def counts(self) -> Counts:
        """Return the final replicate counts, or the pilot's counts until the pilot has run."""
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
        """Return the file that lists the requests of all rounds up to `number`. Round 0, the first, needs no file."""
        return self.layout.state / "rounds" / f"{self.fingerprint}.{number}.json"

    def after(self, rounds: list[Any]) -> Plan:
        """Return a copy of the plan with these rounds of `solve`, which may come from JSON."""
        later = copy.copy(self)
        later.fingerprint = self.fingerprint
        later.rounds = [[Request(*request) for request in requests] for requests in rounds]
        later.study, later._first_counts = with_requests(self.as_read, later.rounds)
        later._later_plans = {}
        for cached in ("tasks", "tasks_by_key"):
            vars(later).pop(cached, None)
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

    def latest(self) -> Plan:
        """Return the plan of the latest round chosen so far. It includes all the work of the earlier rounds."""
        numbers = [number for number in range(1, len(SHARES)) if self.solve and self.rounds_file(number).is_file()]
        return self.of_round(max(numbers, default=0))

    @property
    def is_decided(self) -> bool:
        """Whether the counts are final: no pilot and no round of `solve` is still to choose any."""
        if self.solve:
            return self.rounds_file(len(SHARES) - 1).is_file()
        return not self.target or self.counts_file.is_file()

    # The work

    def parts(self, counts: Counts) -> list[Part]:
        """Return the parts that are collected: those of the setups and of the estimates."""
        work = self.setup_work() | self.estimate_work(counts)
        return [part for parts in work.values() for part in parts]

    def setup_work(self) -> Work:
        return {
            f"setup {name}": _each_once([Part(tasks.setups[name].task, 1, 1) for tasks in self.tasks])
            for name in self.study.setups
        }

    def estimate_work(self, counts: Counts) -> Work:
        """Return the parts of each method, and of each truth that needs the data.

        A function that gives several methods runs once.
        """
        work = defaultdict(list)
        for tasks, row in zip(self.tasks, counts.tolist(), strict=True):
            running = [(task, count) for task, count in zip(tasks.methods, row, strict=True) if task]
            if not running:
                continue
            for task, count in running:
                work[f"method {task.name} {task.labels}"].append(Part(task, 1, count))
            for key, truth in tasks.true_tasks.items():
                work[f"truth {key}"].append(Part(truth, 1, max(row)))
        return {function: _each_once(parts) for function, parts in work.items()}


def _each_once(parts: list[Part]) -> list[Part]:
    """Return the longest part of each task. Scenarios that differ only in their labels share a task."""
    longest: dict[str, Part] = {}
    for part in parts:
        key = part.task.key
        if key not in longest or part.last > longest[key].last:
            longest[key] = part
    return list(longest.values())


def _divide_up(count: int, size: int) -> int:
    """Return count / size rounded up, in integer arithmetic so that it is exact for any count."""
    return -(-count // size)
