"""Whether a study's results are current. Their content decides that, and never the times of their files.

Each step leaves a record beside its results: its fingerprint, the content of the files that it wrote, and the
content of those that it read. The records travel with the results, so git and `cp` cannot fool them.
A record also marks the step's files as leaveout's own. Without one, a file of that name is the user's.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from leaveout.files.atomic import write_text
from leaveout.files.fingerprints import content, fingerprint
from leaveout.jobs.stages import STAGES, Files
from leaveout.study.layout import Layout, file_name
from leaveout.study.plan import Plan


@dataclass(frozen=True)
class Step:
    """One run of a stage for one study, such as the drawing of one figure."""

    stage: str
    name: str
    """The name of the table or figure. Empty for a stage that runs once."""
    fingerprint: str
    needs: tuple[Step, ...]
    layout: Layout

    @property
    def key(self) -> str:
        return f"{self.stage}.{file_name(self.name)}" if self.name else self.stage

    @property
    def record(self) -> Path:
        return self.layout.records / f"{self.key}.json"


def steps_of(plan: Plan) -> dict[str, Step]:
    """Return a study's steps by key, in an order in which they can run."""
    steps: list[Step] = []
    for stage in STAGES.values():
        needs = tuple(step for step in steps if stage.needs is None or step.stage in stage.needs)
        for name in stage.names(plan):
            parts = [stage.name, name, stage.fingerprint(plan, name), [step.fingerprint for step in needs]]
            steps.append(Step(stage.name, name, fingerprint(parts), needs, plan.layout))
    return {step.key: step for step in steps}


def is_reserved(record: Path) -> bool:
    return "wrote" in _stored(record)


def reserve(record: Path) -> None:
    """Mark a step's files as leaveout's before they are written, since the run may be killed in between."""
    if not is_reserved(record):
        write_text(record, json.dumps({"wrote": {}}) + "\n")


def write_record(step: Step, files: Files) -> None:
    write_text(step.record, json.dumps(_record(step, files), indent=2) + "\n")


def _record(step: Step, files: Files) -> dict[str, Any]:
    return {
        "fingerprint": step.fingerprint,
        "read": {needed.key: _stored(needed.record).get("wrote") for needed in step.needs},
        "wrote": {kind: content(path) for kind, path in files.items()},
    }


def _stored(record: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(record.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def stale_steps(steps: Iterable[Step], files_of: Callable[[Step], Files]) -> list[str]:
    """Return the keys of the steps whose results are missing, changed or out of date, or that read such results."""
    stale: list[str] = []
    for step in steps:
        if any(needed.key in stale for needed in step.needs) or not _is_as_recorded(step, files_of(step)):
            stale.append(step.key)
    return stale


def _is_as_recorded(step: Step, files: Files) -> bool:
    stored = _stored(step.record)
    if stored.get("fingerprint") != step.fingerprint:
        return False
    return all(path.is_file() for path in files.values()) and stored == _record(step, files)
