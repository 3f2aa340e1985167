"""The state of one run of the workflow: its plans, its locks and its workers."""

import contextlib
import json
import os
import shutil
import sys
from pathlib import Path

import filelock

from leaveout.bundle import EXAMPLES
from leaveout.files.atomic import PARTIAL
from leaveout.files.parquet import DamagedFile, Reader, require_known_format
from leaveout.jobs.actions import require_right_batches, usual_files
from leaveout.jobs.examples import EXAMPLES_OUTPUTS, examples_step
from leaveout.jobs.failures import DAMAGED, announce_remaking, failure_files, set_aside
from leaveout.jobs.folders import lock_results, require_writable_results
from leaveout.jobs.history import reasons_to_simulate
from leaveout.jobs.records import Step, stale_steps, steps_of
from leaveout.jobs.schedule import ShardFiles
from leaveout.jobs.studies import Studies
from leaveout.jobs.workers import Pool
from leaveout.simulation.finished import Finished
from leaveout.study.layout import RESULTS, Layout
from leaveout.study.plan import Plan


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
        layout = self.layout(name)
        files_of = (lambda _: layout.files(EXAMPLES_OUTPUTS, "")) if name == EXAMPLES else usual_files
        return not stale_steps(self.steps(name).values(), files_of)

    def lock(self, name: str) -> None:
        if name in self._locks:
            return
        layout = self.layout(name)
        self._locks[name] = lock_results(layout)
        _refuse_newer_results(layout)
        require_writable_results(layout)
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
            _record_source(plan)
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


def _refuse_newer_results(layout: Layout) -> None:
    """A later leaveout's results are never overwritten. Missing or damaged ones are simply made again."""
    with contextlib.suppress(FileNotFoundError, DamagedFile):
        Reader(layout.replicates)
    with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        require_known_format(layout.provenance, json.loads(layout.provenance.read_bytes())["format"])


def _record_source(plan: Plan) -> None:
    """Every study that `init` writes is called study, so two may well meet in one folder of results."""
    record = plan.layout.state / "source"
    path = plan.study.file
    before = Path(os.fsdecode(record.read_bytes())) if record.is_file() else None
    if path is None or before == path:
        return
    if before and before.is_file() and not before.samefile(path):
        print(
            f"Warning: {plan.layout.folder} held the results of {before}, which those of {path} now replace. "
            "To keep both, rename one file and run each again.",
            file=sys.stderr,
        )
    record.write_bytes(os.fsencode(path))
