"""What is to be done in one scenario, resolved to plain values. Their fingerprints name the shards."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from leaveout.methods.batches import BuiltinTask
from leaveout.study.populations import Population
from leaveout.usercode.python import Function


@dataclass(frozen=True)
class Call:
    """A user's function, with all the arguments that are the same for every replicate."""

    function: Function
    arguments: dict[str, Any]
    data: str | None = None
    """The parameter that gets the data."""


@dataclass(frozen=True)
class Groups:
    """The built-in generator: a population and a size for each group."""

    populations: list[Population]
    sizes: list[int]
    is_tuple: bool


@dataclass(frozen=True)
class GenerateTask:
    """How to make a scenario's data."""

    seed: int
    values: dict[str, Any]
    generator: Call | Groups
    labels: dict[str, str] = field(compare=False)
    study: Path = field(compare=False)


@dataclass(frozen=True)
class MethodTask:
    """How to apply a method, or a truth that needs the data, to a scenario's data."""

    name: str
    method: Call | BuiltinTask
    statistics: list[str]
    """Those to call a function for, one by one."""
    may_fail: bool = field(compare=False, default=False)
    timeout: float | None = None
    is_truth: bool = False
    labels: dict[str, str] = field(compare=False, default_factory=dict)
    """Of the options that the method varies."""
    clashes: dict[str, str] = field(compare=False, default_factory=dict)


def replay_command(study: Path | str, labels: Mapping[str, str], method: str | None, replicate: int) -> str:
    where = [word for name, label in labels.items() if label for word in ("--where", f"{name}={label}")]
    chosen = ["--method", method] if method else []
    return shlex.join(["leaveout", "replay", str(study), *where, *chosen, "--replicate", str(replicate)])


def replay_advice(draw: GenerateTask, application: MethodTask | None = None, replicate: int = 1) -> str:
    """The end of a message about a function that never works: a method, or else the generator or a truth."""
    labels = draw.labels | (application.labels if application else {})
    method = application.name if application and not application.is_truth else None
    return f"To see it again:\n  {replay_command(draw.study, labels, method, replicate)} --pdb"
