"""The state of one run of the workflow: its plans, its locks and its workers."""

import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import filelock

from leaveout.bundle import EXAMPLES
from leaveout.errors import InputError, suggest
from leaveout.files import PARTIAL
from leaveout.formula.draws import COMPILED
from leaveout.reporting.layout import RESULTS, Layout
from leaveout.runner.failures import DAMAGED, announce_remaking, failure_files, set_aside
from leaveout.runner.folders import lock_results, require_writable_results
from leaveout.runner.jobs import usual_files
from leaveout.runner.ownership import (
    adopt_stored_results,
    record_source,
    refuse_namesake,
    remove_interim,
    require_own_files,
    require_own_index,
)
from leaveout.runner.proof import Proof
from leaveout.runner.provenance import reasons_to_simulate
from leaveout.runner.schedule import ShardFiles
from leaveout.runner.stages import Files, Step, has_run, stale_steps, steps_of
from leaveout.runner.studies import Studies
from leaveout.runner.worked_examples import examples_step
from leaveout.runner.workers import Pool
from leaveout.simulation.finished import Finished
from leaveout.simulation.tasks import Part, Shard
from leaveout.study.plan import Plan, start_attempt
from leaveout.study.report import write_index
from leaveout.study.sharding import Machine


class Run:
    """One run of the workflow. A study is read at first use.

    `close` ends the workers, removes the interim results of the studies that are finished, and releases the locks.
    """

    def __init__(self, studies: Studies, results: Path = RESULTS) -> None:
        self.studies = studies
        self.results = results
        self.pool = Pool()
        self.stops_short = True
        """Whether Snakemake was asked for less than all the results, as in a dry run. The rules find that out."""
        self.unproven: dict[str, list[Shard]] = {}
        """The proofs that are left for a cluster's nodes, by study. A study is here once its proof has begun."""
        self.found_current: set[str] = set()
        """The studies whose results were current when they were claimed."""
        self._plans: dict[str, Plan] = {}
        self._steps: dict[str, dict[str, Step]] = {}
        self._locks: dict[str, filelock.BaseFileLock] = {}

    def close(self) -> None:
        self.pool.stop()
        while self._locks:
            name, lock = self._locks.popitem()
            if name in self._steps and self.layout(name).interim.exists() and self.is_current(name):
                remove_interim(self.layout(name))
            lock.release()

    def layout(self, name: str) -> Layout:
        return Layout(self.results / name)

    def plan(self, name: str) -> Plan:
        if name not in self._plans:
            self._plans[name] = Plan(self.studies.load(name), self.results)
        return self._plans[name]

    def plans(self, names: list[str]) -> list[Plan]:
        """Return the plans of the named studies. The worked examples have no plan, and are skipped."""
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
        return not stale_steps(self.steps(name).values(), usual_files)

    def fork_workers(self, cores: int, *, may_be_forced: bool) -> None:
        """Start a worker for each core, with the studies' packages loaded; or fewer, if there are few jobs.

        The records tell that, without a look at the results. Where they mislead, the further workers are new Pythons.
        """
        packages: set[str] = set()
        n_jobs = 1
        for plan in self.plans(self.studies.default):
            own = Shard([Part(task, 1, 1) for task in plan.tasks_by_key.values()]).packages
            to_run = [key for key, step in self.steps(plan.study.name).items() if not has_run(step)]
            if may_be_forced or self.studies.again or "collect" in to_run or not plan.layout.replicates.is_file():
                packages |= own
                n_jobs += cores
            else:
                packages |= own - {COMPILED}  # a proof would not repay it
                n_jobs += len(plan.study.methods) + len(plan.study.functions) + len(to_run)
        self.pool.fork_workers(min(cores, n_jobs), packages)

    def prove_current(self, machine: Machine) -> None:
        """Prove the stored results of the studies, which are all current. Raise Refused for a difference."""
        for plan in self.plans(self.studies.default) if self.studies.verifies else []:
            proof = Proof(plan, ShardFiles.usual(plan.layout).finished(plan.layout))
            proof.require_agreement(machine, self.pool)
            proof.require_same_truths(machine, self.pool)

    def require_own_results(
        self, name: str, steps: Iterable[Step], files_of: Callable[[Step], Files] = usual_files
    ) -> None:
        """Refuse to go on if a study's steps would replace a file that leaveout did not write."""
        require_own_index(self.results)
        require_own_files(self.layout(name), steps, files_of)

    def write_index(self) -> None:
        require_own_index(self.results)  # another rule of the user's workflow may have made it since
        write_index(self.results)

    def lock(self, name: str) -> None:
        """Keep other runs out of a study's folder, and clear it of what a killed run has left."""
        if name in self._locks:
            return
        layout = self.layout(name)
        self._locks[name] = lock_results(layout)
        if name != EXAMPLES:
            refuse_namesake(layout, self.studies.path(name))
        require_writable_results(layout)
        adopt_stored_results(layout)
        for left_behind in [*layout.folder.rglob(f".*{PARTIAL}"), *failure_files(layout.logs)]:
            left_behind.unlink(missing_ok=True)

    def claim(self, name: str) -> None:
        """Prepare a study for its first job: lock it, apply `again`, and say why it must be simulated, if so."""
        if name in self._locks:
            return
        self.plans([name])  # first, so that a bad study leaves no folder
        again = self._functions_to_forget(name)
        self.lock(name)
        for function in again:
            start_attempt(self.plan(name).as_read, self.layout(name), function)
        if again:
            self._plans[name] = Plan(self.studies.load(name), self.results)
            self._steps.pop(name, None)
        stale = stale_steps(self.steps(name).values(), usual_files)
        if not stale:
            self.found_current.add(name)
        for plan in self.plans([name]):
            record_source(plan.layout, plan.study.file)
            shutil.rmtree(plan.layout.trials, ignore_errors=True)  # with the marks of the last run's proof
            if "collect" in stale:
                _review_stored_work(plan, says_why=not again)

    def _functions_to_forget(self, name: str) -> list[str]:
        """Return the functions named by `again` that a study has. Each must be in some study of the run."""
        if not self.studies.again or name == EXAMPLES:
            return []
        known = {plan.study.name: _function_names(plan) for plan in self.plans([name, *self.studies.default])}
        every_name = [function for functions in known.values() for function in functions]
        for function in self.studies.again:
            if function not in every_name:
                raise InputError(
                    f"there is no function {function!r} to simulate again. {suggest(function, every_name)}"
                )
        return [function for function in self.studies.again if function in known[name]]

    def remove_unused_shards(self, name: str) -> list[int]:
        """Delete the shards that the study no longer uses, and the damaged ones. Return their sizes in bytes."""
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


def _review_stored_work(plan: Plan, *, says_why: bool) -> None:
    """Set a study's damaged shards aside. If it `says_why`, print the reasons for simulating what is missing."""
    finished = ShardFiles.usual(plan.layout).finished(plan.layout)
    damaged = [error.path for error in finished.damaged]
    if damaged:
        set_aside(damaged)
        announce_remaking(damaged)
    latest = plan.latest()
    if says_why and finished.gaps(latest.parts(latest.counts())):
        collected = {notes["task"] for notes in finished.parts.get(plan.layout.replicates, [])}
        keeps_all = bool(collected) and collected <= latest.tasks_by_key.keys()
        for line in reasons_to_simulate(plan.study, plan.layout, keeps_all=keeps_all):
            print(line, file=sys.stderr)


def _function_names(plan: Plan) -> list[str]:
    study = plan.study
    return list(dict.fromkeys([*study.spec.methods, *study.method_names, *study.setups, "generate", "truth"]))


def _shards_in_use(plan: Plan, finished: Finished) -> set[Path]:
    if not plan.is_decided:  # a pilot may yet ask for any range of replicates, and a round of `solve` for any value
        return {
            path
            for path, parts in finished.parts.items()
            if plan.solve or any(notes["task"] in plan.tasks_by_key for notes in parts)
        }
    parts = plan.parts(plan.counts())
    return set(finished.paths([*parts, *(part.samples for part in parts)]))
