"""The state of one run of the workflow: its plans, its locks and its workers."""

import contextlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import filelock

from leaveout.bundle import EXAMPLES, bundled_studies
from leaveout.files.atomic import PARTIAL
from leaveout.files.errors import InputError
from leaveout.files.parquet import DamagedFile, Reader, require_known_format
from leaveout.jobs.actions import require_right_batches, usual_files
from leaveout.jobs.examples import EXAMPLES_OUTPUTS, EXAMPLES_STAGE, examples_step
from leaveout.jobs.failures import DAMAGED, announce_remaking, failure_files, set_aside
from leaveout.jobs.folders import lock_results, require_writable_results
from leaveout.jobs.history import reasons_to_simulate
from leaveout.jobs.records import Step, foreign_files, reserve, stale_steps, steps_of
from leaveout.jobs.schedule import ShardFiles
from leaveout.jobs.stages import Files
from leaveout.jobs.studies import Studies
from leaveout.jobs.workers import Pool
from leaveout.live.packed import SUFFIX
from leaveout.messages import listed
from leaveout.render.report import write_index
from leaveout.simulation.finished import Finished
from leaveout.study.layout import RESULTS, Layout, file_name
from leaveout.study.plan import Plan

_INDEX_MARKS = (b'<link rel="icon" href="data:,">', b'<ul class="reports">', b"<p>There are no reports here yet.</p>")
"""Every release's index.html has the first of these, and one of the others."""


def _usual_files(step: Step) -> Files:
    return step.layout.files(EXAMPLES_OUTPUTS, "") if step.stage == EXAMPLES_STAGE else usual_files(step)


class Run:
    """A study is read when it is first asked for. Closing the run ends its workers and lets go of its locks."""

    def __init__(self, studies: Studies, results: Path = RESULTS) -> None:
        self.studies = studies
        self.results = results
        self.pool = Pool()
        self.stops_short = True
        """Whether Snakemake was asked for less than all the results, as in a dry run. The rules find that out."""
        self._plans: dict[str, Plan] = {}
        self._steps: dict[str, dict[str, Step]] = {}
        self._locks: dict[str, filelock.BaseFileLock] = {}

    def close(self) -> None:
        self.pool.stop()
        while self._locks:
            _, lock = self._locks.popitem()
            lock.release()

    def layout(self, name: str) -> Layout:
        return Layout(self.results / name)

    def plan(self, name: str) -> Plan:
        if name not in self._plans:
            self._plans[name] = Plan(self.studies.load(name), self.results)
        return self._plans[name]

    def plans(self, names: list[str]) -> list[Plan]:
        """The worked examples have none."""
        return [self.plan(name) for name in names if name != EXAMPLES]

    def steps(self, name: str) -> dict[str, Step]:
        if name == EXAMPLES:
            step = examples_step(self.studies.root / "config", self.layout(name))
            return {step.key: step}
        if name not in self._steps:
            self._steps[name] = steps_of(self.plan(name))
        return self._steps[name]

    def is_current(self, name: str) -> bool:
        """Whether all of a study's results are in their usual places, and are those of the study as it was read."""
        return not stale_steps(self.steps(name).values(), _usual_files)

    def require_own_results(
        self, name: str, steps: Iterable[Step], files_of: Callable[[Step], Files] = _usual_files
    ) -> None:
        """Refuse to go on if a study's steps would replace a file that leaveout did not write."""
        vouched = _vouched_steps(self.layout(name))
        foreign = [path for step in steps for path in foreign_files(step, files_of(step), vouched)]
        _refuse_to_replace([*self._foreign_index(), *foreign])

    def write_index(self) -> None:
        _refuse_to_replace(self._foreign_index())  # another rule of the user's workflow may have made it since
        write_index(self.results)

    def _foreign_index(self) -> list[Path]:
        index = self.results / "index.html"
        page = index.read_bytes() if index.is_file() else b""
        is_ours = sum(mark in page for mark in _INDEX_MARKS) == 2
        return [index] if os.path.lexists(index) and not is_ours else []

    def lock(self, name: str) -> None:
        if name in self._locks:
            return
        layout = self.layout(name)
        self._locks[name] = lock_results(layout)
        vouched = _vouched_steps(layout)
        if name != EXAMPLES:
            _refuse_namesake(layout, self.studies.path(name))
        require_writable_results(layout)
        if not layout.records.exists():  # the report's job is going to delete provenance.json
            for key in vouched:
                reserve(layout.records / f"{key}.json")
        for left_behind in [*layout.folder.rglob(f".*{PARTIAL}"), *failure_files(layout.logs)]:
            left_behind.unlink(missing_ok=True)

    def claim(self, name: str) -> None:
        """What a run does before a study's first job."""
        if name in self._locks:
            return
        plans = self.plans([name])  # first, so that a bad study leaves no folder
        for plan in plans:
            require_right_batches(plan)
        self.lock(name)
        for plan in plans:
            _record_source(plan.layout, plan.study.file)
            shutil.rmtree(plan.layout.trials, ignore_errors=True)
            if self._must_simulate(plan):
                for line in reasons_to_simulate(plan.study, plan.layout):
                    print(line, file=sys.stderr)

    def _must_simulate(self, plan: Plan) -> bool:
        if not stale_steps([self.steps(plan.study.name)["collect"]], usual_files):
            return False
        finished = Finished(ShardFiles.usual(plan.layout).existing())
        damaged = [error.path for error in finished.damaged]
        if damaged:
            set_aside(damaged)
            announce_remaking(damaged)
        latest = plan.latest()
        return bool(finished.gaps(latest.parts(latest.counts())))

    def remove_unused_shards(self, name: str) -> list[int]:
        """Gives their sizes."""
        plan = self.plan(name).latest()
        if not plan.layout.shards.is_dir():
            return []
        self.lock(name)
        files = ShardFiles.usual(plan.layout).existing()
        used = _shards_in_use(plan, Finished(files))
        unused = [*(path for path in files if path not in used), *plan.layout.shards.glob(f"*/*{DAMAGED}")]
        sizes = [path.stat().st_size for path in unused]
        for path in unused:
            path.unlink()
        return sizes


def _shards_in_use(plan: Plan, finished: Finished) -> set[Path]:
    if not plan.is_decided:  # a pilot may yet ask for any range of replicates, and a round of `solve` for any value
        return {
            path
            for path, parts in finished.parts.items()
            if plan.solve or any(notes["task"] in plan.tasks_by_key for notes in parts)
        }
    parts = plan.parts(plan.counts())
    return set(finished.paths([*parts, *(part.samples for part in parts)]))


def _refuse_to_replace(foreign: list[Path]) -> None:
    if foreign:
        raise InputError(
            f"leaveout replaces only what it wrote, and has no record of writing {listed(foreign, most=5)}. "
            "Move or delete what is there, or run from another folder."
        )


def _vouched_steps(layout: Layout) -> list[str]:
    """Return the steps that stored results name as leaveout's, and refuse the results of a later leaveout."""
    keys = []
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, DamagedFile):
        Reader(layout.replicates)
        keys.append("collect")
    with contextlib.suppress(OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        provenance = json.loads(layout.provenance.read_bytes())
        require_known_format(layout.provenance, provenance["format"])
        keys += [EXAMPLES_STAGE] if layout.folder.name == EXAMPLES else map(str, provenance["fingerprints"])
    return [key for key in keys if all(part == file_name(part) for part in key.split(".", 1))]


def _record_source(layout: Layout, file: Path | None) -> None:
    """Note the study's file: by its name if it is bundled, and otherwise so that the project can be moved."""
    if file is None:
        layout.source.unlink(missing_ok=True)
    elif file in bundled_studies().values():
        layout.source.write_bytes(os.fsencode(file.stem))
    else:
        layout.source.write_bytes(os.fsencode(os.path.relpath(file.resolve(), layout.project.resolve())))


def _refuse_namesake(layout: Layout, file: Path) -> None:
    """Every study that `init` writes is called study, so two may well meet in one folder of results."""
    if not layout.source.is_file():
        return
    source = os.fsdecode(layout.source.read_bytes())
    owner = bundled_studies().get(source) or layout.project / source
    if owner.is_file() and not owner.samefile(file):
        newcomer = "this study" if file.suffix == SUFFIX else file
        raise InputError(
            f"{layout.folder} holds the results of {owner}. To keep those, give {newcomer} another name. "
            f"To let it replace them, delete {layout.source}."
        )
