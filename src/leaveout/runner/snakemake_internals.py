"""All that leaveout uses of Snakemake beyond its documented interface. For Slurm's plugin, see slurm/executor.py.

These parts change between minor releases, so pyproject.toml holds Snakemake to one.
tests/workflow/test_snakemake_internals.py fails when they change. Snakemake is slow to import, so each use does that.
"""

import contextlib
import io
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from leaveout.study.sharding import Machine

Rule = Any

_DEFAULT_RATE = (100, 1)
"""Snakemake's limit: so many jobs, in so many seconds."""
LOOKING = (
    *("dryrun", "dag", "rulegraph", "filegraph", "d3dag", "summary", "detailed_summary", "lint", "list_rules"),
    *("list_target_rules", "list_changes", "list_input_changes", "list_params_changes", "list_untracked"),
)
"""The options with which Snakemake prints something, and runs nothing."""


class Workflow:
    """What the rules ask of a Snakefile's `workflow`."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self.folder = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))
        """The folder of leaveout's Snakefile."""
        self.is_module = self.folder != Path(workflow.basedir).absolute()

    @property
    def is_main_process(self) -> bool:
        """Whether this Snakemake plans the jobs, and is not one that was started to run one."""
        return bool(self._workflow.is_main_process)

    @property
    def is_executing(self) -> bool:
        """Whether this is the process that hands out jobs: no dry run, no report, and no node of a cluster."""
        workflow = self._workflow
        return bool(self.is_main_process and workflow.execution_settings and not (workflow.dryrun or workflow.touch))

    @property
    def is_touching(self) -> bool:
        return bool(self._workflow.touch)

    @property
    def is_partial(self) -> bool:
        """Whether some of the jobs that lead to the targets are left out."""
        settings = self._workflow.dag_settings
        return bool(settings.until or settings.omit_from or settings.batch or settings.allowed_rules)

    @property
    def is_forced(self) -> bool:
        settings = self._workflow.dag_settings
        return bool(settings.forceall or settings.forcerun or settings.forcetargets)

    @property
    def has_targets(self) -> bool:
        return bool(self._workflow.dag_settings.targets)

    @property
    def has_default_storage(self) -> bool:
        return bool(self._workflow.storage_settings.default_storage_provider)

    @property
    def may_use_cluster(self) -> bool:
        """Whether the jobs have a limit of their own. That is known before the executor is."""
        return self._workflow.resource_settings.nodes is not None

    @property
    def machine(self) -> Machine:
        if self._workflow.non_local_exec:
            return Machine(self._workflow.nodes, is_cluster=True)
        return Machine(self._workflow.cores)

    @property
    def executor_name(self) -> str:
        return str(self._workflow.executor_plugin.name)

    def use_executor(self, executor: type) -> None:
        self._workflow.executor_plugin.executor = executor

    def has_rule(self, rule: Rule) -> bool:
        return rule in self._workflow.rules

    def forces_rule(self, rule: Rule) -> bool:
        return rule in self._workflow.dag.forcerules

    def is_target(self, path: Path) -> bool:
        return str(path) in self._workflow.dag.targetfiles

    def force(self, path: Path) -> None:
        """Have a file made again, as --forcerun does."""
        self._workflow.dag.forcefiles.add(path.as_posix())

    def default_resource(self, key: str, wildcards: Any, **job: object) -> object:
        """Return what --default-resources gives a job, or None."""
        defaults = self._workflow.resource_settings.default_resources
        if defaults is None or key not in defaults:
            return None
        return defaults[key].evaluate(wildcards, async_run=self._workflow.async_run, **job).value

    def prepare_scheduler(self) -> None:
        """Let the scheduler heed signals, and lift its default limit on the rate of jobs."""
        _let_scheduler_heed_signals()
        # Under any limit, each finished job leaves a thread that wakes the scheduler for good. No flag lifts it.
        settings = self._workflow.scheduling_settings
        rate = settings and settings.max_jobs_per_timespan
        if rate and (rate.max_jobs, rate.timespan) == _DEFAULT_RATE:
            settings.max_jobs_per_timespan = None

    def choose_from_all_jobs(self) -> None:
        """Undo --scheduler-subsample."""
        self._workflow.scheduler.subsample = None


def software_directives(rule: Rule) -> list[str]:
    """Return those of a rule's directives that ask for other software."""
    directives = {"conda": rule.conda_env, "container": rule.container_img, "envmodules": rule.env_modules}
    return [f"`{name}:`" for name, value in directives.items() if value]


def only_looks(flags: Sequence[str]) -> bool:
    """Return whether these flags, however they are spelled, or their profile ask for a dry run or the like."""
    from snakemake.cli import parse_args

    hidden = io.StringIO()
    with contextlib.redirect_stdout(hidden), contextlib.redirect_stderr(hidden):
        try:
            _, options = parse_args(list(flags))
        except SystemExit as end:
            return not end.code  # as after --help
        except Exception:  # the run will meet it again, and report it
            return False
    return any(getattr(options, name) for name in LOOKING)


def hide_plugins() -> None:
    """Keep Snakemake from importing the installed plugins. A local run uses none, and Slurm's contacts the cluster."""
    from snakemake_interface_common import plugin_registry

    plugin_registry.pkgutil = SimpleNamespace(iter_modules=list)


@contextlib.contextmanager
def handling_sigterm(handler: Callable[..., None]) -> Iterator[None]:
    """Have a scheduler that starts in the block install this handler, in place of its own."""
    from snakemake.scheduling.job_scheduler import JobScheduler

    exit_gracefully = JobScheduler.exit_gracefully
    JobScheduler.exit_gracefully = staticmethod(handler)
    try:
        yield
    finally:
        JobScheduler.exit_gracefully = exit_gracefully


@cache
def _let_scheduler_heed_signals() -> None:
    """Make the scheduler wake twice a second. It sleeps on a semaphore until a job ends, and could miss Ctrl-C.

    The system may hand a signal to any thread, and Python acts on it only once the main thread wakes.
    """
    from snakemake.scheduling.job_scheduler import JobScheduler

    usual_schedule = JobScheduler.schedule

    def schedule(scheduler: Any) -> Any:
        semaphore = scheduler._open_jobs

        def acquire() -> None:
            while not threading.Semaphore.acquire(semaphore, timeout=0.5):
                pass

        semaphore.acquire = acquire
        return usual_schedule(scheduler)

    JobScheduler.schedule = schedule
