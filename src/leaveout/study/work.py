"""The work of simulation jobs: tasks for a pack of scenarios, and the shards that hold their results."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import SIMULATION, fingerprint, own_code
from leaveout.messages import listed
from leaveout.methods.batches import BuiltinTask
from leaveout.study.tasks import Call, GenerateTask, Groups, MethodTask
from leaveout.usercode.python import Input


class EditedDuringRun(InputError):
    def __init__(self, what: object, cure: str = "Run the study again.") -> None:
        super().__init__(f"{what} was changed during the run. {cure}")


def require_unchanged(call: Call) -> None:
    """Otherwise new results would be stored under an old name. Check when the code is loaded, and after its use."""
    if call.function.has_changed():
        if data := [path.name for path in call.function.origin.data]:
            what = f"The code of {call.function}, or {listed(data, 'or')} which it reads as it loads,"
            cure = "If a function writes such a file, let that function read it too. Otherwise run the study again."
            raise EditedDuringRun(what, cure)
        raise EditedDuringRun(f"The code of {call.function}")
    for value in call.arguments.values():
        if isinstance(value, Input) and value.has_changed():
            raise EditedDuringRun(value.path)


@dataclass(frozen=True)
class TaskGroup:
    """Without `applications`, drawing the samples; with them, applying one method to those samples."""

    engine: str
    draws: list[GenerateTask]
    applications: list[MethodTask] | None = None

    @cached_property
    def key(self) -> str:
        if not self.applications:
            return fingerprint(self)
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', self.applications[0].name)[:30]}-{fingerprint(self)}"

    @cached_property
    def samples(self) -> TaskGroup:
        return TaskGroup(self.engine, self.draws)

    def _tasks(self) -> Iterator[Call | Groups | BuiltinTask]:
        if self.applications:
            return (application.method for application in self.applications)
        return (draw.generator for draw in self.draws)

    def require_unchanged(self) -> None:
        if own_code(SIMULATION) != self.engine:
            raise EditedDuringRun("leaveout, NumPy or SciPy")
        if isinstance(task := next(self._tasks()), Call):  # all its scenarios share the function and the inputs
            require_unchanged(task)

    def packages(self) -> set[str]:
        """The modules that the job is going to import."""
        names: set[str] = set()
        for task in self._tasks():
            if isinstance(task, Call):
                names |= task.function.packages
            elif isinstance(task, BuiltinTask):
                names.add("scipy.special")
            elif any(population.needs_scipy for population in task.populations):
                names.add("scipy.stats")
        return names


@dataclass(frozen=True)
class Shard:
    """Some replicates of a work, numbered from 1."""

    work: TaskGroup
    first: int
    last: int

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    @property
    def name(self) -> str:
        return f"{self.work.key}.{self.first}-{self.last}.parquet"

    def path(self, shards: Path) -> Path:
        return shards / ("estimates" if self.work.applications else "samples") / self.name

    @property
    def samples(self) -> Shard:
        return Shard(self.work.samples, self.first, self.last)
