"""The studies that one run of the workflow knows, from its config."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import EVERYTHING, content, fingerprint, own_code
from leaveout.jobs import locks
from leaveout.jobs.bundle import EXAMPLES, FOLLOW_UPS, bundled_studies, find_study
from leaveout.jobs.failures import BAD_INPUT
from leaveout.messages import suggest
from leaveout.resampling.checks import whole_number
from leaveout.study.layout import RESULTS, Layout
from leaveout.study.load import load_study
from leaveout.study.plan import Plan

_KEYS = ("studies", FOLLOW_UPS, "replicates")


@cache
def plan_of(path: Path, replicates: int | None) -> Plan:
    """Kept, so that `leaveout run` and the workflow that it starts read a study once between them."""
    return Plan(load_study(path, replicates))


def find_plan(study: str, replicates: str | None = None) -> Plan:
    return plan_of(find_study(study), _count(replicates))


def _count(replicates: Any) -> int | None:
    try:
        return None if replicates is None else whole_number("replicates", float(replicates), 1)
    except (TypeError, ValueError):
        raise InputError(f"replicates must be a whole number of at least 1, not {replicates!r}.") from None


@contextmanager
def exiting_on_bad_input() -> Iterator[None]:
    """Snakemake would bury the message in a traceback."""
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _record_source(plan: Plan) -> None:
    """Every study that `init` writes is called study, so two may well meet in one folder of results."""
    record, path = plan.layout.state / "source", plan.study.source.path
    before = Path(os.fsdecode(record.read_bytes())) if record.is_file() else None
    if before and before.is_file() and not before.samefile(path):
        print(
            f"Warning: {plan.layout.folder} held the results of {before}, which those of {path} now replace. "
            "To keep both, rename one file and run each again.",
            file=sys.stderr,
        )
    if before != path:
        record.write_bytes(os.fsencode(path))


class Studies:
    def __init__(self, config: Mapping[str, Any], root: Path | str) -> None:
        self._root = Path(root)
        self.examples_file = self._root / "config" / f"{EXAMPLES}.yaml"
        self._paths: dict[str, Path] = {}
        for key in config.keys() - _KEYS:
            raise InputError(f"the config has no key {key!r}. {suggest(key, _KEYS)}")
        self._replicates = _count(config.get("replicates"))
        self._config = config
        self.default = self._add(config["studies"])
        """The names that the default target runs."""
        self._paths = bundled_studies(self._root) | self._paths
        self.follow_ups: list[str] = list(config[FOLLOW_UPS])

    def _add(self, texts: list[str] | str) -> list[str]:
        names = []
        for text in map(str, [texts] if isinstance(texts, str) else texts):
            if text in (EXAMPLES, FOLLOW_UPS):
                names += [text] if text == EXAMPLES else self._add(self._config[FOLLOW_UPS])
                continue
            path = find_study(text, self._root)
            if not self._paths.setdefault(path.stem, path).samefile(path):
                raise InputError(f"{self._paths[path.stem]} and {path} would share {RESULTS / path.stem}. Rename one.")
            names.append(path.stem)
        return list(dict.fromkeys(names))

    @property
    def names(self) -> list[str]:
        return [*self._paths, EXAMPLES]

    def plan(self, name: str) -> Plan:
        return plan_of(self._paths[name], self._replicates)

    def plans(self, names: list[str]) -> list[Plan]:
        return [self.plan(name) for name in names if name != EXAMPLES]

    def claim(self, names: list[str]) -> None:
        """What a run does before its first job."""
        for name in names:
            locks.claim(Layout(RESULTS / name))
        for plan in self.plans(names):
            plan.packing.record()
            _record_source(plan)

    def examples_stamp(self) -> Path:
        key = fingerprint(own_code(EVERYTHING), content(self.examples_file), content(self._root / "config" / "data"))
        return Layout(RESULTS / EXAMPLES).stamps / "audit" / key
