"""The inputs and actions of the workflow's rules, so that those files hold only the wiring.

Every path comes from the `output` of a rule. So `prefix:`, `pathvars` and `use rule ... with:` all hold.
"""

from __future__ import annotations

import atexit
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from snakemake.io import ancient, local

from leaveout.bundle import EXAMPLES, ROOT
from leaveout.errors import InputError, listed, suggest
from leaveout.reporting.layout import FURTHER_FORMATS, file_name
from leaveout.runner import jobs
from leaveout.runner.failures import BAD_INPUT, NotCurrent
from leaveout.runner.proof import Proof
from leaveout.runner.run import Run
from leaveout.runner.run_summary import closing_lines
from leaveout.runner.schedule import Schedule, ShardFiles
from leaveout.runner.slurm.resources import Requests
from leaveout.runner.snakemake_internals import Workflow, software_directives
from leaveout.runner.stages import STAGES, Files, StageJob, Step, reserve, stale_steps
from leaveout.runner.studies import CONFIG_KEYS, Studies
from leaveout.runner.worked_examples import EXAMPLES_OUTPUTS, EXAMPLES_STAGE, audit_examples
from leaveout.runner.workers import Job
from leaveout.simulation.finished import Finished
from leaveout.simulation.tasks import Shard
from leaveout.study.plan import Counts, Plan
from leaveout.study.sharding import Machine
from leaveout.study.solve.search import SHARES

Wildcards = Any
InputFunction = Callable[[Wildcards], Any]

current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)
"""The run to use, if the caller has started Snakemake in its own process."""

_SIMULATING_RULES = ("generate", "estimate", "prove", "proof", "trial", "pilot", "search")


@contextmanager
def _exiting_on_bad_input() -> Iterator[None]:
    """Print an InputError in one line, and exit. Snakemake would bury the message in a traceback."""
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(BAD_INPUT) from error


class Rules:
    """The input functions and actions of the rules.

    The arguments are the Snakefile's own `config`, `workflow`, `rules` and `checkpoints`.
    """

    @classmethod
    def of(cls, config: Mapping[str, Any], workflow: Any, rules: Any, checkpoints: Any) -> Rules:
        """Return the shared instance. Snakemake reads a module again for each `use rule`, with the same `rules`."""
        if "leaveout" not in vars(rules):
            with _exiting_on_bad_input():
                vars(rules)["leaveout"] = cls(config, workflow, rules, checkpoints)
        shared: Rules = vars(rules)["leaveout"]
        return shared

    def __init__(self, config: Mapping[str, Any], workflow: Any, rules: Any, checkpoints: Any) -> None:
        self._workflow = Workflow(workflow)
        self._rules = rules
        self._checkpoints = checkpoints
        self._callers_run = current_run.get()
        if self._workflow.has_default_storage:
            raise InputError(
                "leaveout's jobs read and write their files in place, so --default-storage-provider cannot hold. "
                "Run without it, on a disk that all jobs share, and copy the results afterwards."
            )
        unknown_keys = [key for key in config if key not in CONFIG_KEYS]
        if unknown_keys and not self._workflow.is_module:  # a module's config may have keys of the user's own
            raise InputError(f"the config has no key {unknown_keys[0]!r}. {suggest(unknown_keys[0], CONFIG_KEYS)}")
        folder = self._workflow.folder
        root = folder if (folder / "config" / "studies").is_dir() else ROOT
        self.studies = self._callers_run.studies if self._callers_run else Studies(config, root)
        self.study_pattern = "|".join(re.escape(name) for name in self.studies.names if name != EXAMPLES)
        self.requests = Requests(self._plan, self._shard, self._workflow)
        self._patterns: dict[str, list[str]] = {}
        """The output patterns of each rule, by the rule's name."""
        self._used_rules: dict[str, Any] = {}
        self._schedules: dict[str, Schedule] = {}
        self._proofs: dict[str, Proof] = {}
        self._stale: dict[str, list[str]] = {}
        """The keys of the steps that were stale when a study's jobs were planned, by study."""
        self._wanted: dict[str, set[str]] = {}
        """The keys of the steps that lead to Snakemake's targets, by study."""

    @cached_property
    def _run(self) -> Run:
        """The run's state. It is made at first use, when the rules are read and Snakemake has its settings."""
        self._refuse_other_software()
        run = self._callers_run
        if run is None:
            any_stamp = self._path("stamp", 0, folder="study", step="step")
            run = Run(self.studies, any_stamp.parents[3])
            atexit.register(run.close)
        run.stops_short = not self._workflow.is_executing or self._workflow.is_partial or self._workflow.has_targets
        self._workflow.prepare_scheduler()
        if self._workflow.is_executing and self._workflow.executor_name == "slurm":
            from leaveout.runner.slurm.executor import executor_for

            self._workflow.use_executor(executor_for(self.requests, self._patterns.values()))
        return run

    def _refuse_other_software(self) -> None:
        for rule in self._used_rules.values():
            if directives := software_directives(rule):
                raise InputError(
                    f"the rule {rule.name} has {listed(directives)}, but leaveout's jobs run in the environment of "
                    "Snakemake itself. Take that away, and start Snakemake where the study's packages are."
                )

    def _refuse_touch(self, study: str) -> None:
        if self._stale[study] or any(map(self._workflow.forces_rule, self._used_rules.values())):
            raise InputError(
                f"--touch cannot make the results of {study} current, since their content decides that. "
                "Run without it. `leaveout render` remakes tables from stored replicates, and never simulates."
            )

    # Studies and their steps

    def _steps(self, study: str) -> dict[str, Step]:
        """Return a study's steps. The first call reads the study, locks it, and compares it with its results."""
        with _exiting_on_bad_input():
            steps = self._run.steps(study)
            if study not in self._stale:
                is_planning = self._workflow.is_main_process
                if is_planning:  # Snakemake deletes a job's outputs before it starts, and at --delete-all-output
                    self._run.require_own_results(study, steps.values(), self._files)
                if self._workflow.is_executing:
                    self._run.claim(study)
                    steps = self._run.steps(study)  # `again` changes them
                self._stale[study] = stale_steps(steps.values(), self._files) if is_planning else list(steps)
                if self._workflow.is_touching:
                    self._refuse_touch(study)
                if self._workflow.is_executing and study != EXAMPLES and study not in self._run.unproven:
                    self._run.unproven[study] = self._prove_here(study)
        return steps

    def _plan(self, study: str) -> Plan:
        self._steps(study)
        return self._run.plan(study)

    def _step(self, stage: str, wildcards: Wildcards) -> Step:
        study = wildcards.get("study", EXAMPLES)
        key = f"{stage}.{wildcards.name}" if wildcards.get("name") else stage
        steps = self._steps(study)
        if key not in steps:
            file = self._plan(study).study.file or study
            with _exiting_on_bad_input():
                raise InputError.at(file, None, f"this has no {key}. {suggest(key, steps)}")
        return steps[key]

    def _is_stale(self, step: Step) -> bool:
        return step.key in self._stale[step.layout.folder.name]

    # The proof

    def _proof(self, study: str) -> Proof:
        if study not in self._proofs:
            plan = self._run.plan(study)
            is_forced = self._workflow.is_main_process and self._forced_simulation()  # a node forces its own job
            finished = Finished([]) if is_forced else self._shard_files(study).finished(plan.layout)
            self._proofs[study] = Proof(plan, finished)
        return self._proofs[study]

    def _prove_here(self, study: str) -> list[Shard]:
        """Prove what is stored, and test what is new. Return the proofs that are left for a cluster's nodes."""
        proof = self._proof(study)
        machine = self._workflow.machine
        pool = self._run.pool
        left = proof.require_agreement(machine, pool) if self.studies.verifies else []
        if "collect" in self._stale[study] or self._forced_simulation():
            proof.require_repeatable(machine, pool)
        elif self.studies.verifies:
            proof.require_same_truths(machine, pool)
        return left

    def _await_proof(self, study: str) -> None:
        """Keep a study's other jobs from being planned until the nodes have done their part of the proof."""
        self._steps(study)
        if self._run.unproven.get(study):
            self._checkpoints.proof.get(study=study)
            self._run.unproven[study] = []

    # Schedules

    def _shard_files(self, study: str) -> ShardFiles:
        return ShardFiles(
            samples=partial(self._path, "generate", 0, study=study),
            estimates=partial(self._path, "estimate", 0, study=study),
        )

    def _forced_simulation(self) -> set[str]:
        """Return those of the rules `generate` and `estimate` that are forced to run."""
        return {name for name in ("generate", "estimate") if self._workflow.forces_rule(self._used_rules[name])}

    def _schedule(self, study: str) -> Schedule:
        if study not in self._schedules:
            plan = self._plan(study)
            files = self._shard_files(study)
            if self._workflow.is_executing:
                schedule = Schedule(plan, files, self._workflow.machine, is_timed=True)
            else:
                schedule = Schedule(plan, files, Machine(cores=1), is_dry=True)
            if self._workflow.is_main_process:
                self._discard_forced_shards(plan, schedule, files)
            else:
                schedule.read()
            self._schedules[study] = schedule
        return self._schedules[study]

    def _discard_forced_shards(self, plan: Plan, schedule: Schedule, files: ShardFiles) -> None:
        """Delete the shards of the forced rules; a dry run only ignores them.

        The new shards may be cut otherwise, and then the old ones would live on beside them.
        """
        forced = self._forced_simulation()
        if not forced:
            return
        schedule.ignored.add(plan.layout.replicates)
        for path in files.existing(with_samples="generate" in forced):
            if self._workflow.is_executing:
                path.unlink()
            else:
                schedule.ignored.add(path)

    def _shard(self, wildcards: Wildcards) -> Shard:
        if wildcards.get("proved"):
            return self._proof(wildcards.study).shard(wildcards.proved)
        return self._schedule(wildcards.study).shard(wildcards.key)

    def _shards(self, plan: Plan, counts: Counts) -> list[Any]:
        """Plan the jobs that are left to reach `counts`, and return the files of the results as a rule's inputs."""
        study = plan.study.name
        self._await_proof(study)
        schedule = self._schedule(study)
        if not self._workflow.is_main_process:
            return _as_shard_inputs(schedule.finished_files(plan, counts) or [])
        awaited = schedule.plan_jobs(plan, counts)
        if self._workflow.is_executing:
            schedule.write()
        if not awaited.is_final:
            self._checkpoints.trial.get(study=study, key=awaited.key)
        return _as_shard_inputs(awaited.paths)

    def _shards_of_current(self, plan: Plan, counts: Counts, result: Path) -> list[Any]:
        """Return the shard inputs of a current result. Nothing is timed or planned, even if they are deleted."""
        paths = self._schedule(plan.study.name).finished_files(plan, counts)
        if paths is not None:
            return _as_shard_inputs(paths)
        return [] if self._workflow.is_target(result) else _no_job(plan)

    # Paths

    def outputs(self, stage: str) -> list[str]:
        if stage == EXAMPLES_STAGE:
            return [f"<results>/{EXAMPLES}/{path}" for path in EXAMPLES_OUTPUTS.values()]
        return [f"<results>/{{study}}/{path}" for path in STAGES[stage].outputs.values()]

    @property
    def further_formats(self) -> dict[str, str]:
        """The stages of the formats that are written on request, each with its heading in Snakemake's report."""
        return {f"{view}_{kind}": f"{view.title()}s" for view, kinds in FURTHER_FORMATS.items() for kind in kinds}

    def note_outputs(self) -> None:
        """Record each rule's output paths, which `use rule` may have changed. Call this once the rules are read.

        When a module is read again, `rules` also gets rules that were not asked for. Those replace no record.
        """
        for name in [*_SIMULATING_RULES, "stamp", EXAMPLES_STAGE, *STAGES]:
            proxy = getattr(self._rules, name)
            if name not in self._patterns or self._workflow.has_rule(proxy.rule):
                self._patterns[name] = list(map(str, proxy.output))
                self._used_rules[name] = proxy.rule

    def _path(self, rule: str, position: int, **wildcards: object) -> Path:
        return Path(self._patterns[rule][position].format(**wildcards))

    def _files(self, step: Step) -> Files:
        wildcards = {"study": step.layout.folder.name, "name": file_name(step.name)}
        return {kind: self._path(step.stage, place, **wildcards) for place, kind in enumerate(step.outputs)}

    # Inputs

    def results(self, studies: list[str]) -> InputFunction:
        """Return the input function for all the results of some studies."""

        def paths(_: Wildcards) -> list[Any]:
            for study in studies:
                self._await_proof(study)
            steps = [step for study in studies for step in self._steps(study).values()]
            return [_as_input(path) for step in steps for path in self._files(step).values()]

        return paths

    def stamp(self, stage: str) -> InputFunction:
        """Return the input function for a step's stamp.

        A stale step's stamp is forced, so that Snakemake runs the step. The time of any other stamp is ignored.
        """

        def path(wildcards: Wildcards) -> Any:
            step = self._step(stage, wildcards)
            study = step.layout.folder.name
            self._wanted.setdefault(study, set()).add(step.key)
            stamp = self._path("stamp", 0, folder=study, step=step.key)
            if not self._is_stale(step):
                return ancient(_as_input(stamp))
            self._workflow.force(stamp)
            return _as_input(stamp)

        return path

    def needs(self, stage: str) -> InputFunction:
        """Return the input function for the results that a step reads.

        Copying may have made them newer than the step's outputs, which must not rerun a current step.
        """

        def paths(wildcards: Wildcards) -> list[Any]:
            step = self._step(stage, wildcards)
            files = [path for needed in step.needs for path in self._files(needed).values()]
            if self._is_stale(step):
                return list(map(_as_input, files))
            oldest_output = min(map(_modified, self._files(step).values()))
            return [ancient(_as_input(path)) if _modified(path) > oldest_output else _as_input(path) for path in files]

        return paths

    def needed_shards(self, wildcards: Wildcards) -> list[Any]:
        """Return the inputs of a simulation job: a method's samples, and the setups that its function asks for."""
        schedule = self._schedule(wildcards.study)
        if not schedule.has_job(wildcards.key):  # as for a shard of an earlier run
            return _no_job(self._plan(wildcards.study))
        self._shard(wildcards)  # a node stops here if the study has been edited
        return _as_shard_inputs(schedule.needs(wildcards.key))

    def proofs(self, wildcards: Wildcards) -> list[Any]:
        """Return the marks of the proofs that are left for a cluster's nodes."""
        study = wildcards.study
        shards = self._run.unproven.get(study, [])
        ranges = [{"proved": shard.key, "first": shard.first, "last": shard.last} for shard in shards]
        return [_as_input(self._path("prove", 0, study=study, **names)) for names in ranges]

    def first_shards(self, wildcards: Wildcards) -> list[Any]:
        """Return the shards of the first jobs, by which the others are sized."""
        return _as_shard_inputs(self._schedule(wildcards.study).awaited(wildcards.key) or [])

    def pilot_estimates(self, wildcards: Wildcards) -> list[Any]:
        """Return the shards from which the pilot chooses the counts."""
        plan = self._plan(wildcards.study)
        if plan.counts_file.is_file() and not self._workflow.is_forced:
            return self._shards_of_current(plan, plan.first_counts(), plan.counts_file)
        return self._shards(plan, plan.first_counts())

    def estimates(self, wildcards: Wildcards) -> list[Any]:
        """Return the shards to collect, once a pilot or a search has decided the counts."""
        plan = self._plan(wildcards.study)
        step = self._step("collect", wildcards)
        replicates = self._files(step)["parquet"]
        if self._is_stale(step):  # after a checkpoint, Snakemake has forgotten a stamp that was made before it
            self._workflow.force(replicates)
        is_current = not (self._workflow.is_forced or self._is_stale(step))
        if plan.target and not is_current:
            self._checkpoints.pilot.get(study=wildcards.study, key=plan.fingerprint)
        if plan.solve and not is_current:
            self._checkpoints.search.get(study=wildcards.study, key=plan.fingerprint, round=len(SHARES) - 1)
        with _exiting_on_bad_input():
            plan = plan.latest()
            if is_current:
                return self._shards_of_current(plan, plan.counts(), replicates)
            return self._shards(plan, plan.counts())

    def earlier_rounds(self, wildcards: Wildcards) -> list[Any]:
        """Return the shards from which a round of `solve` chooses its values."""
        plan = self._plan(wildcards.study)
        output = plan.rounds_file(int(wildcards.round))
        earlier = int(wildcards.round) - 1
        if earlier:
            self._checkpoints.search.get(study=wildcards.study, key=plan.fingerprint, round=earlier)
        with _exiting_on_bad_input():
            plan = plan.of_round(earlier)
        if output.is_file() and not self._workflow.is_forced:
            return self._shards_of_current(plan, plan.counts(), output)
        return self._shards(plan, plan.counts())

    # Actions

    def simulate(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        schedule = self._schedule(wildcards.study)
        shard = schedule.shard(wildcards.key)
        arguments = shard, _paths(input), Path(output[0])
        self._run.pool.run(Job(jobs.simulate, arguments, Path(log[0]), shard.description, shard.packages))
        schedule.delete_read_samples(wildcards.key)
        if schedule.is_large(Path(output[0])) and self._workflow.is_executing:
            # Choosing from a random few of the jobs that are ready, Snakemake would let unread samples pile up.
            self._workflow.choose_from_all_jobs()

    def prove(self, wildcards: Wildcards, log: Any) -> None:
        self._run.pool.run(self._proof(wildcards.study).job(self._shard(wildcards), Path(log[0])))

    def pilot(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        arguments = self._plan(wildcards.study), _paths(input), Path(output[0])
        self._run.pool.run(Job(jobs.pilot, arguments, Path(log[0]), "pilot"))

    def search(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        arguments = self._plan(wildcards.study), int(wildcards.round), _paths(input), Path(output[0])
        self._run.pool.run(Job(jobs.search, arguments, Path(log[0]), "solve"))

    def make(self, stage: str, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        step = self._step(stage, wildcards)
        study = step.layout.folder.name
        outputs = dict(zip(step.outputs, map(Path, output), strict=False))
        if stage == EXAMPLES_STAGE:
            reserve(step.record)
            job = Job(audit_examples, (step, self.studies.root / "config", outputs), Path(log[0]), EXAMPLES)
        else:
            stage_job = self._stage_job(step, input, outputs)
            kind = STAGES[stage]
            job = Job(jobs.make, (step, stage_job), Path(log[0]), stage, kind.imports, kind.calls_users_code)
        if stage == "collect":  # two nodes may each have missed that the other was done
            self._schedule(study).delete_read_samples()
        self._run.pool.run(job)
        # Snakemake calls no `onsuccess` of a module, so there a study ends with its last step.
        if self._workflow.is_module and step.key == list(self._steps(study))[-1]:
            self._confirm(study, set(self._steps(study)))
            self._run.write_index()

    def _stage_job(self, step: Step, input: Any, outputs: Files) -> StageJob:
        plan = self._plan(step.layout.folder.name)
        paths = map(Path, input.get("results", []))
        inputs = {}
        for needed in step.needs:
            inputs[needed.key] = {kind: next(paths) for kind in needed.outputs}
        shards = _paths(input.get("shards", []))
        steps = self._steps(plan.study.name)
        fingerprints = {key: other.fingerprint for key, other in steps.items()}
        files = {key: self._files(other) for key, other in steps.items()}
        return StageJob(plan, step.name, inputs, outputs, shards, fingerprints, files)

    def _confirm(self, study: str, keys: set[str]) -> None:
        """Raise NotCurrent if any of the steps with these keys is still stale."""
        stale = [key for key in stale_steps(self._steps(study).values(), self._files) if key in keys]
        if stale:
            raise NotCurrent(f"{study} ({listed(stale, most=4)})")

    def finish(self) -> None:
        """End a run that plain Snakemake started: confirm the results, write the index, print the closing lines."""
        if self._workflow.is_partial or not self._wanted:
            return
        for study, keys in self._wanted.items():
            self._confirm(study, keys)
        self._run.write_index()
        finished = [study for study, keys in self._wanted.items() if keys == set(self._steps(study))]
        if finished:
            print(*closing_lines(self._run, finished), sep="\n")


def _as_input(path: Path) -> Any:
    """Return a path as a rule's input. It has any prefix already, so `local` keeps Snakemake from adding it again."""
    return local(path.as_posix())


def _modified(path: Path) -> float:
    """Return the later modification time of a file and its link, or 0 while the file is being made again."""
    try:
        return max(path.stat().st_mtime, path.lstat().st_mtime)
    except FileNotFoundError:
        return 0


def _as_shard_inputs(paths: list[Path]) -> list[Any]:
    """Return shards as inputs whose times Snakemake ignores, since a shard that exists is never stale."""
    return [ancient(_as_input(path)) for path in paths]


def _no_job(plan: Plan) -> list[Any]:
    """Return an input that no rule makes. Snakemake then drops the job, and takes its output as it finds it."""
    return [_as_input(plan.layout.state / "never made")]


def _paths(files: Any) -> list[Path]:
    return list(map(Path, files))
