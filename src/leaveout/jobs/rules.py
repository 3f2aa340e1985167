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
from functools import cached_property
from pathlib import Path
from typing import Any

from snakemake.io import ancient, local

from leaveout.bundle import EXAMPLES, ROOT
from leaveout.files.errors import EditedDuringRun, InputError
from leaveout.jobs import actions
from leaveout.jobs.examples import EXAMPLES_OUTPUTS, EXAMPLES_STAGE, audit_examples
from leaveout.jobs.failures import BAD_INPUT, NotCurrent
from leaveout.jobs.records import Step, stale_steps
from leaveout.jobs.resources import Requests
from leaveout.jobs.run import Run
from leaveout.jobs.run_summary import closing_lines
from leaveout.jobs.stages import STAGES, Files, StageJob
from leaveout.jobs.studies import CONFIG_KEYS, Studies
from leaveout.jobs.workers import Job
from leaveout.messages import described, listed, suggest
from leaveout.render.report import write_index
from leaveout.simulation.tasks import Shard
from leaveout.study.layout import file_name
from leaveout.study.plan import Plan
from leaveout.study.search import SHARES

Wildcards = Any
InputFunction = Callable[[Wildcards], Any]

current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)
"""The run of a caller who starts Snakemake in its own process."""

_DEFAULT_RATE = (100, 1)
"""Snakemake's limit: so many jobs, in so many seconds."""


@contextmanager
def _exiting_on_bad_input() -> Iterator[None]:
    """Snakemake would bury the message in a traceback."""
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _outputs(stage: str) -> Mapping[str, object]:
    return EXAMPLES_OUTPUTS if stage == EXAMPLES_STAGE else STAGES[stage].outputs


class Rules:
    """The arguments are the Snakefile's own `config`, `workflow`, `rules` and `checkpoints`."""

    @classmethod
    def of(cls, config: Mapping[str, Any], workflow: Any, rules: Any, checkpoints: Any) -> Rules:
        """Snakemake reads a module again for each `use rule`, with the same `rules`. All those share one run."""
        if "leaveout" not in vars(rules):
            with _exiting_on_bad_input():
                vars(rules)["leaveout"] = cls(config, workflow, rules, checkpoints)
        shared: Rules = vars(rules)["leaveout"]
        return shared

    def __init__(self, config: Mapping[str, Any], workflow: Any, rules: Any, checkpoints: Any) -> None:
        self._workflow = workflow
        self._rules = rules
        self._checkpoints = checkpoints
        self._callers_run = current_run.get()
        folder = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))
        self._is_module = folder != Path(workflow.basedir).absolute()
        if not self._is_module:  # otherwise the config may have keys of the user's own
            for key in config.keys() - CONFIG_KEYS:
                raise InputError(f"the config has no key {key!r}. {suggest(key, CONFIG_KEYS)}")
        root = folder if (folder / "config" / "studies").is_dir() else ROOT
        self.studies = self._callers_run.studies if self._callers_run else Studies(config, root)
        self.study_pattern = "|".join(re.escape(name) for name in self.studies.names if name != EXAMPLES)
        self.requests = Requests(self._plan, self._shard, workflow)
        self._patterns: dict[str, list[str]] = {}
        """The outputs of each rule."""
        self._stale: dict[str, list[str]] = {}
        """For each study in use, the steps that were stale when its jobs were planned."""
        self._wanted: dict[str, set[str]] = {}
        """For each study in use, the steps that lead to Snakemake's targets."""

    @cached_property
    def _run(self) -> Run:
        """Made once the rules are there, and Snakemake has its settings."""
        run = self._callers_run
        if run is None:
            any_stamp = self._path("stamp", 0, folder="study", step="step")
            run = Run(self.studies, any_stamp.parents[3])
            atexit.register(run.close)
        run.stops_short = not self._is_executing or self._is_partial or bool(self._workflow.dag_settings.targets)
        self._lift_rate_limit()
        if self._is_executing and self._workflow.executor_plugin.name == "slurm":
            from leaveout.jobs.slurm import use_our_executor

            use_our_executor(self._workflow, self.requests, self._patterns.values())
        return run

    @property
    def _is_executing(self) -> bool:
        """Whether this is the process that hands out jobs: no dry run, no report, and no node of a cluster."""
        workflow = self._workflow
        return bool(workflow.is_main_process and workflow.execution_settings and not workflow.dryrun)

    @property
    def _is_partial(self) -> bool:
        settings = self._workflow.dag_settings
        return bool(settings.until or settings.omit_from or settings.batch or settings.allowed_rules)

    def _lift_rate_limit(self) -> None:
        """Under any limit, each finished job leaves a thread that wakes the scheduler for good. No flag lifts it."""
        settings = self._workflow.scheduling_settings
        rate = settings and settings.max_jobs_per_timespan
        if rate and (rate.max_jobs, rate.timespan) == _DEFAULT_RATE:
            settings.max_jobs_per_timespan = None

    # Studies and their steps

    def _steps(self, study: str) -> dict[str, Step]:
        """A study is read, locked and compared with its results when the first job that belongs to it is planned."""
        with _exiting_on_bad_input():
            steps = self._run.steps(study)
            if study not in self._stale:
                if self._is_executing:
                    self._run.claim(study)
                is_planning = self._workflow.is_main_process
                self._stale[study] = stale_steps(steps.values(), self._files) if is_planning else list(steps)
        return steps

    def _plan(self, study: str) -> Plan:
        self._steps(study)
        return self._run.plan(study)

    def _step(self, stage: str, wildcards: Wildcards) -> Step:
        study = wildcards.get("study", EXAMPLES)
        key = f"{stage}.{wildcards.name}" if wildcards.get("name") else stage
        steps = self._steps(study)
        if key not in steps:
            with _exiting_on_bad_input():
                raise InputError.at(
                    self._plan(study).study.file or study, None, f"this has no {key}. {suggest(key, steps)}"
                )
        return steps[key]

    def _is_stale(self, step: Step) -> bool:
        return step.key in self._stale[step.layout.folder.name]

    def _shard(self, wildcards: Wildcards) -> Shard:
        plan = self._plan(wildcards.study).latest()
        if wildcards.key not in plan.task_groups:  # a cluster's node reads the study anew
            raise EditedDuringRun.of(plan.study.file or plan.study.name)
        return Shard(plan.task_groups[wildcards.key], int(wildcards.first), int(wildcards.last))

    # Paths

    def outputs(self, stage: str) -> list[str]:
        study = EXAMPLES if stage == EXAMPLES_STAGE else "{study}"
        return [f"<results>/{study}/{path}" for path in _outputs(stage).values()]

    def note_outputs(self) -> None:
        """Once the rules are read. When a module is read again, `rules` also gets those that were not asked for."""
        for name in ["generate", "estimate", "stamp", EXAMPLES_STAGE, *STAGES]:
            proxy = getattr(self._rules, name)
            if name not in self._patterns or proxy.rule in self._workflow.rules:
                self._patterns[name] = list(map(str, proxy.output))

    def _path(self, rule: str, position: int, **wildcards: object) -> Path:
        return Path(self._patterns[rule][position].format(**wildcards))

    def _files(self, step: Step) -> Files:
        wildcards = {"study": step.layout.folder.name, "name": file_name(step.name)}
        return {kind: self._path(step.stage, place, **wildcards) for place, kind in enumerate(_outputs(step.stage))}

    def _shard_input(self, study: str, shard: Shard) -> Any:
        """A shard that exists is never stale, whatever the time of its file."""
        rule = "estimate" if shard.tasks.methods else "generate"
        path = self._path(rule, 0, study=study, key=shard.tasks.key, first=shard.first, last=shard.last)
        return ancient(_as_input(path))

    # Inputs

    def results(self, studies: list[str]) -> InputFunction:
        def paths(_: Wildcards) -> list[Any]:
            steps = [step for study in studies for step in self._steps(study).values()]
            return [_as_input(path) for step in steps for path in self._files(step).values()]

        return paths

    def stamp(self, stage: str) -> InputFunction:
        """A stale step's stamp is forced, and Snakemake then runs the step. Any other's is ignored."""

        def path(wildcards: Wildcards) -> Any:
            step = self._step(stage, wildcards)
            study = step.layout.folder.name
            self._wanted.setdefault(study, set()).add(step.key)
            stamp = _as_input(self._path("stamp", 0, folder=study, step=step.key))
            if not self._is_stale(step):
                return ancient(stamp)
            self._workflow.dag.forcefiles.add(str(stamp))  # as --forcerun does
            return stamp

        return path

    def needs(self, stage: str) -> InputFunction:
        """The results that a step reads. Where it is current, those that a copy has made newer must not rerun it."""

        def paths(wildcards: Wildcards) -> list[Any]:
            step = self._step(stage, wildcards)
            files = [path for needed in step.needs for path in self._files(needed).values()]
            if self._is_stale(step):
                return list(map(_as_input, files))
            made = min(map(_modified, self._files(step).values()))
            return [ancient(_as_input(path)) if _modified(path) > made else _as_input(path) for path in files]

        return paths

    def needed_shards(self, wildcards: Wildcards) -> list[Any]:
        """A method's samples, and the setups that a function asks for."""
        return [self._shard_input(wildcards.study, shard) for shard in self._shard(wildcards).needs]

    def pilot_estimates(self, wildcards: Wildcards) -> list[Any]:
        plan = self._plan(wildcards.study)
        return [self._shard_input(wildcards.study, shard) for shard in plan.shards(plan.first_counts())]

    def estimates(self, wildcards: Wildcards) -> list[Any]:
        plan = self._plan(wildcards.study)
        settings = self._workflow.dag_settings
        is_forced = settings.forceall or settings.forcerun or settings.forcetargets
        if is_forced or self._is_stale(self._step("collect", wildcards)):
            if plan.target:
                self._checkpoints.pilot.get(study=wildcards.study, key=plan.fingerprint)
            if plan.solve:
                self._checkpoints.search.get(study=wildcards.study, key=plan.fingerprint, round=len(SHARES) - 1)
        with _exiting_on_bad_input():
            plan = plan.latest()
            return [self._shard_input(wildcards.study, shard) for shard in plan.shards(plan.counts())]

    def earlier_rounds(self, wildcards: Wildcards) -> list[Any]:
        plan = self._plan(wildcards.study)
        earlier = int(wildcards.round) - 1
        if earlier:
            self._checkpoints.search.get(study=wildcards.study, key=plan.fingerprint, round=earlier)
        with _exiting_on_bad_input():
            plan = plan.of_round(earlier)
        return [self._shard_input(wildcards.study, shard) for shard in plan.shards(plan.counts())]

    # Actions

    def simulate(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        shard = self._shard(wildcards)
        tasks = shard.tasks
        who = tasks.methods[0].name if tasks.methods else tasks.scenarios[0].setup or "the generator"
        description = f"{who} on replicates {shard.first} to {shard.last}"
        if len(tasks.scenarios) == 1 and tasks.scenarios[0].labels:
            description += f" of {described(tasks.scenarios[0].labels)}"
        arguments = shard, _by_name(shard.needs, input), Path(output[0])
        self._run.pool.run(Job(actions.simulate, arguments, Path(log[0]), description, tasks.packages))

    def pilot(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        plan = self._plan(wildcards.study)
        shards = _by_name(plan.shards(plan.first_counts()), input)
        self._run.pool.run(Job(actions.pilot, (plan, shards, Path(output[0])), Path(log[0]), "pilot"))

    def search(self, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        plan = self._plan(wildcards.study)
        number = int(wildcards.round)
        before = plan.of_round(number - 1)
        shards = _by_name(before.shards(before.counts()), input)
        self._run.pool.run(Job(actions.search, (plan, number, shards, Path(output[0])), Path(log[0]), "solve"))

    def make(self, stage: str, wildcards: Wildcards, input: Any, output: Any, log: Any) -> None:
        step = self._step(stage, wildcards)
        study = step.layout.folder.name
        outputs = dict(zip(_outputs(stage), map(Path, output), strict=False))
        if stage == EXAMPLES_STAGE:
            job = Job(audit_examples, (step, self.studies.root / "config", outputs), Path(log[0]), EXAMPLES)
        else:
            stage_job = self._stage_job(step, input, outputs)
            job = Job(actions.make, (step, stage_job), Path(log[0]), stage, STAGES[stage].imports)
        self._run.pool.run(job)
        # Snakemake calls no `onsuccess` of a module, so there a study ends with its last step.
        if self._is_module and step.key == list(self._steps(study))[-1]:
            self._confirm(study, set(self._steps(study)))
            write_index(self._run.results)

    def _stage_job(self, step: Step, input: Any, outputs: Files) -> StageJob:
        plan = self._plan(step.layout.folder.name)
        paths = map(Path, input.get("results", []))
        inputs = {needed.key: {kind: next(paths) for kind in _outputs(needed.stage)} for needed in step.needs}
        shards = {}
        if input.get("shards"):
            latest = plan.latest()
            shards = _by_name(latest.shards(latest.counts()), input.shards)
        fingerprints = {key: other.fingerprint for key, other in self._steps(plan.study.name).items()}
        return StageJob(plan, step.name, inputs, outputs, shards, fingerprints)

    def _confirm(self, study: str, keys: set[str]) -> None:
        stale = [key for key in stale_steps(self._steps(study).values(), self._files) if key in keys]
        if stale:
            raise NotCurrent(f"{study} ({listed(stale, most=4)})")

    def finish(self) -> None:
        """The end of a run that plain Snakemake started."""
        if self._is_partial or not self._wanted:
            return
        for study, keys in self._wanted.items():
            self._confirm(study, keys)
        write_index(self._run.results)
        finished = [study for study, keys in self._wanted.items() if keys == set(self._steps(study))]
        if finished:
            print(*closing_lines(self._run, finished), sep="\n")


def _as_input(path: Path) -> Any:
    """It has any prefix already, and `local` keeps Snakemake from adding that again."""
    return local(path.as_posix())


def _modified(path: Path) -> float:
    """0 for a file that is being made again."""
    try:
        return max(path.stat().st_mtime, path.lstat().st_mtime)
    except FileNotFoundError:
        return 0


def _by_name(shards: list[Shard], paths: Any) -> dict[str, Path]:
    return {shard.name: Path(path) for shard, path in zip(shards, paths, strict=False)}
