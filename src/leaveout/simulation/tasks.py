"""What is to be done in one scenario, resolved to plain values. The fingerprints of these tasks name the shards."""

from __future__ import annotations

import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

from leaveout.errors import UserFunctionError, described
from leaveout.simulation.estimates import ByStatistic
from leaveout.simulation.functions.protocol import Call, Crash, Deferred, WarningCounts
from leaveout.simulation.samples import Samples
from leaveout.simulation.seeds import Streams
from leaveout.simulation.shard_names import shard_key, task_key

PROBE = 20
"""The number of a scenario's first replicates that test a function. One that raises on all of them has a bug."""


class Code:
    """What a task runs: a built-in, or a user's function."""

    @property
    def calls(self) -> list[Call]:
        """The user's functions in it."""
        return []

    @property
    def block(self) -> int:
        """The number of replicates that it works on at once. A cut within such a block wastes work."""
        return 1

    @property
    def packages(self) -> set[str]:
        """The modules that it is going to import."""
        return {package for call in self.calls for package in call.function.imports}

    @property
    def setups(self) -> dict[str, Setup]:
        """The setups that its functions ask for, by parameter."""
        arguments = {name: value for call in self.calls for name, value in call.arguments.items()}
        return {name: value for name, value in arguments.items() if isinstance(value, Setup)}


class Generator(Code, ABC):
    @abstractmethod
    def samples(self, replicates: range, streams: Streams, warning_counts: WarningCounts) -> Iterator[Samples]:
        """The samples of the replicates, in pieces of bounded size."""


Estimate = Callable[[Samples, range], ByStatistic]
"""Applies a method to the samples at some positions. It passes over those on which the generator failed."""


class Procedure(Code, ABC):
    """A method, or a truth that needs the data."""

    @property
    @abstractmethod
    def parts(self) -> list[str]:
        """The statistics that succeed or fail on their own; or "" alone, if it succeeds or fails as a whole."""

    def expected_columns(self) -> list[str]:
        """Return the columns that it is going to give, or none if only running it would tell."""
        return []

    @abstractmethod
    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate: ...

    @property
    def times_its_calls(self) -> bool:
        """Whether it gives the column `seconds` itself."""
        return False

    def is_broken(self, failing: list[str]) -> bool:
        """Whether it has a bug, given the parts that failed on all of the first replicates."""
        return bool(failing)


@dataclass(frozen=True)
class GenerateTask:
    """How to make a scenario's samples."""

    seed: int
    factors: dict[str, object]
    generator: Generator
    labels: dict[str, str] = field(compare=False)
    study: str | None = field(compare=False)
    """The study's name or path as a user would type it, or None if it has no file."""
    setup: str = ""
    """The name of the setup, if the task makes one. A setup is stored as the one sample of its own generator."""
    attempt: int = 0
    """How often `--again` has named its function. That changes the task's key, and no number."""

    @cached_property
    def key(self) -> str:
        return task_key(self)

    @property
    def of_scenario(self) -> str:
        """The scenario in a message, as " of n=10". Empty in a study without factors."""
        return f" of {described(self.labels)}" if self.labels else ""

    def streams(self, *who: str) -> Streams:
        return Streams(self.seed, self.factors, *who)

    def samples(self, first: int, last: int, warning_counts: WarningCounts) -> Iterator[Samples]:
        if first > last:
            return
        streams = self.streams("setup", self.setup) if self.setup else self.streams("generator")
        try:
            yield from self.generator.samples(range(first, last + 1), streams, warning_counts)
        except Crash as crash:
            who = f"setup {self.setup}" if self.setup else "generator"
            what = f"The {who} crashed on replicate {crash.replicate}{self.of_scenario}. {crash}"
            raise UserFunctionError(f"{what}\n\n{self.replay_advice(crash.replicate)}") from None

    def replay_advice(self, replicate: int = 1, method: MethodTask | None = None) -> str:
        """Return advice on how to replay a failure: of `method` if given, and otherwise of the generator or a truth."""
        labels = self.labels | (method.labels if method else {})
        name = method.gives[0] if method and not method.is_truth else None
        command = replay_command(self.study, labels, name, replicate)
        calls = (method.procedure if method else self.generator).calls
        flag = calls[0].function.debugging_flag if calls else "--pdb"
        return f"To see it again:\n  {command} {flag}" if self.study else f"To see it again:\n  {command}"


@dataclass
class Setup(Deferred):
    """The value of a setup in one scenario."""

    task: GenerateTask
    read: Callable[[], Iterable[Samples]] | None = field(compare=False, default=None)
    """Reads the value from its shard, in a job that has that. Elsewhere, as in `replay`, `fetch` computes it."""

    def fetch(self) -> Any:
        (call,) = self.task.generator.calls
        call.function.prepare_for_data()
        if self.read is None:
            (samples,) = self.task.samples(1, 1, WarningCounts())
            require_working_setup(self.task, samples)
            self.read = lambda: [samples]
        (samples,) = self.read()
        return samples.sample(0)


def require_working_setup(task: GenerateTask, samples: Samples) -> None:
    if samples.first_failure:
        scenario = f" for {described(task.labels)}" if task.labels else ""
        raise UserFunctionError(f"The setup {task.setup} failed{scenario}.\n\n{samples.first_failure.details}")


@dataclass(frozen=True)
class MethodTask:
    """How to apply a method, or a truth that needs the data, to a scenario's samples."""

    name: str
    procedure: Procedure
    scenario: GenerateTask = field(compare=False)
    timeout: float | None = None
    is_truth: bool = False
    is_timed: bool = False
    gives: tuple[str, ...] = field(compare=False, default=())
    """The names of the methods that it gives results for."""
    may_fail: bool = field(compare=False, default=False)
    labels: dict[str, str] = field(compare=False, default_factory=dict)
    """The labels of the options that the method varies."""
    clashes: dict[str, str] = field(compare=False, default_factory=dict)
    """The error message for each name that a column may not have."""
    attempt: int = 0
    """How often `--again` has named its function. That changes the task's key, and no number."""

    @cached_property
    def key(self) -> str:
        return task_key(self, self.scenario.key)

    @property
    def subject(self) -> str:
        """The start of a message, such as "With n=10, the method welch"."""
        labels = self.scenario.labels | self.labels
        opening = f"With {described(labels)}, the" if labels else "The"
        return f"{opening} truth" if self.is_truth else f"{opening} method {self.name}"

    @property
    def timeout_message(self) -> str:
        return f"Timeout: over {self.timeout:g} seconds"

    @property
    def streams(self) -> Streams:
        return self.scenario.streams("truth") if self.is_truth else self.scenario.streams("method", self.name)


def replay_command(study: str | None, labels: Mapping[str, str], method: str | None, replicate: int) -> str:
    """Return the command that replays a replicate: for the shell, or for Python if the study has no file."""
    where = {name: label for name, label in labels.items() if label}
    if study is None:
        return f"study.replay(method={method!r}, replicate={replicate}, where={where!r})"
    words = ["leaveout", "replay", study]
    for name, label in where.items():
        words += ["--where", f"{name}={label}"]
    if method:
        words += ["--method", method]
    return shlex.join([*words, "--replicate", str(replicate)])


Task = GenerateTask | MethodTask


@dataclass(frozen=True)
class Part:
    """Some replicates of one task, numbered from 1."""

    task: Task
    first: int
    last: int

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    @property
    def method(self) -> MethodTask | None:
        return self.task if isinstance(self.task, MethodTask) else None

    @property
    def scenario(self) -> GenerateTask:
        return self.task.scenario if isinstance(self.task, MethodTask) else self.task

    @property
    def code(self) -> Code:
        return self.task.procedure if isinstance(self.task, MethodTask) else self.task.generator

    @property
    def who(self) -> str:
        """What a message calls its function."""
        return self.method.name if self.method else self.scenario.setup or "the generator"

    @property
    def samples(self) -> Part:
        return Part(self.scenario, self.first, self.last)

    @property
    def setups(self) -> list[Part]:
        """The parts of the setups that its function asks for."""
        return [Part(setup.task, 1, 1) for setup in self.code.setups.values()]

    @property
    def needs(self) -> list[Part]:
        """The parts that its job reads: the setups, and for a method the samples."""
        return [self.samples, *self.setups] if self.method else self.setups

    def split(self, ends: Iterable[int]) -> list[Part]:
        """Split the part after each of the replicates `ends` that lies inside it."""
        inside = sorted({end for end in ends if self.first <= end < self.last})
        return [Part(self.task, before + 1, last) for before, last in pairwise([self.first - 1, *inside, self.last])]


@dataclass(frozen=True)
class Shard:
    """The work of one job, and the file that it writes. All its parts run one function, with the same inputs."""

    parts: list[Part]
    round: int = 0
    """The round of `solve`, which goes into the key.

    Snakemake makes no file twice in one run, and a later round may need deleted samples again.
    """
    minutes: int | None = None
    """A time limit for its job, if its function has been timed."""

    @cached_property
    def key(self) -> str:
        ranges = [(part.task.key, part.first, part.last) for part in self.parts]
        return shard_key(ranges, self.round, self.method.name if self.method else None)

    @property
    def first(self) -> int:
        return min(part.first for part in self.parts)

    @property
    def last(self) -> int:
        return max(part.last for part in self.parts)

    @property
    def method(self) -> MethodTask | None:
        """The method's task in the first scenario. A shard of samples or of setups has none."""
        return self.parts[0].method

    @property
    def description(self) -> str:
        replicates = f"{self.parts[0].who} on replicates {self.first} to {self.last}"
        scenarios = list(dict.fromkeys(described(part.scenario.labels) for part in self.parts))
        if len(scenarios) > 1:
            return f"{replicates} of {len(scenarios):,} scenarios, from {scenarios[0]} on"
        return replicates + self.parts[0].scenario.of_scenario

    @property
    def packages(self) -> set[str]:
        return {package for part in self.parts for package in part.code.packages}

    def warm_up(self) -> None:
        for call in self.parts[0].code.calls:
            call.function.warm_up()

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse an edit to the code or the inputs of its functions, and record the data files that they read."""
        with ExitStack() as stack:
            for call in self.parts[0].code.calls:
                stack.enter_context(call.unchanged())
            yield
