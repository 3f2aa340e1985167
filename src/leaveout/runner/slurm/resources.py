"""What each job asks of a cluster: its method's `resources`, or else the study's, or else the profile's."""

import shlex
from collections import Counter
from collections.abc import Callable
from typing import Any

from leaveout.runner.snakemake_internals import Workflow
from leaveout.simulation.tasks import Shard
from leaveout.study.keys import Resources
from leaveout.study.plan import Plan
from leaveout.study.sharding import USUAL_MINUTES
from leaveout.study.study import Method

Wildcards = Any

MEMORY = "mem_mb"
MEMORY_PER_CORE = "mem_mb_per_cpu"
TIME = "runtime"
_BASE_MEGABYTES = 2000


class Requests:
    """The resources that each job requests.

    `plan_of` returns a study's plan from its name, and `shard_of` the shard that a job makes.
    """

    def __init__(
        self, plan_of: Callable[[str], Plan], shard_of: Callable[[Wildcards], Shard], workflow: Workflow
    ) -> None:
        self._plan_of = plan_of
        self._shard_of = shard_of
        self._workflow = workflow
        self._spared: Counter[tuple[object, ...]] = Counter()
        """The number of retries that do not double a resource, by resource and job."""

    def method(self, wildcards: Wildcards) -> Method | None:
        """Return the method that a job applies, if any."""
        if not wildcards.get("first"):
            return None
        return self._plan_of(wildcards.study).method_of(self._shard_of(wildcards).parts[0])

    def describe(self, wildcards: Wildcards, rulename: str) -> str:
        """Return the words that name a job in a message."""
        method = self.method(wildcards)
        work = f"the method {method.key}" if method else rulename
        if wildcards.get("first"):
            return f"{work}, replicates {wildcards.first} to {wildcards.last} of {wildcards.study}"
        return f"{work} of {wildcards.study}"

    def given(self, wildcards: Wildcards, key: str) -> Any:
        """Return one of a job's resources as its method sets it, or else as the study does, or else None."""
        method = self.method(wildcards)
        if method and method.resources and key in method.resources.model_fields_set:
            return getattr(method.resources, key)
        return getattr(self._plan_of(wildcards.study).study.spec.resources, key)

    # Memory and time

    def megabytes(self, wildcards: Wildcards, attempt: int, rulename: str) -> int:
        first = self.given(wildcards, MEMORY) or _BASE_MEGABYTES
        return self._doubled(first, MEMORY, wildcards, attempt, rulename)

    def megabytes_for_a_scenario(self, wildcards: Wildcards, attempt: int, rulename: str) -> int:
        """Return the memory for a job that summarises a scenario. A replicate takes up to about 200 bytes."""
        needed = _BASE_MEGABYTES + self._plan_of(wildcards.study).most // 5000
        first = max(needed, self.given(wildcards, MEMORY) or 0)
        return self._doubled(first, MEMORY, wildcards, attempt, rulename)

    def minutes(self, wildcards: Wildcards, attempt: int, rulename: str) -> int:
        forecast = self._shard_of(wildcards).minutes if wildcards.get("first") else None
        first = self.given(wildcards, TIME) or forecast or USUAL_MINUTES
        return self._doubled(first, TIME, wildcards, attempt, rulename)

    def spare(self, key: str, wildcards: Wildcards, rulename: str) -> None:
        """Keep a job's next retry from doubling a resource, because the job failed for another reason."""
        self._spared[key, rulename, *wildcards] += 1

    def _doubled(self, first: int, key: str, wildcards: Wildcards, attempt: int, rulename: str) -> int:
        return first << max(0, attempt - 1 - self._spared[key, rulename, *wildcards])

    # The keys of Snakemake's Slurm plugin

    @property
    def passed_on(self) -> dict[str, Callable[..., object]]:
        """A Snakemake resource function for each key of `resources` other than `mem_mb` and `runtime`."""
        if not self._workflow.may_use_cluster:  # they would cost each job milliseconds
            return {}
        return {key: self._passing_on(key) for key in Resources.model_fields if key not in (MEMORY, TIME)}

    def _passing_on(self, key: str) -> Callable[..., object]:
        def value(wildcards: Wildcards, input: Any, attempt: int, threads: int, rulename: str) -> object:
            if key == MEMORY_PER_CORE and self._asks_for_total_memory(wildcards):
                return None
            given = self.given(wildcards, key)
            if given is None:  # a rule's resource hides that of --default-resources, even where it is None
                job = {"input": input, "attempt": attempt, "threads": threads, "rulename": rulename}
                return self._workflow.default_resource(key, wildcards, **job)
            if key == MEMORY_PER_CORE:
                return self._doubled(given, MEMORY, wildcards, attempt, rulename)
            if key == "slurm_extra":  # the plugin hands this to a shell
                return shlex.join(shlex.split(given))
            return given

        return value

    def _asks_for_total_memory(self, wildcards: Wildcards) -> bool:
        """Return whether a job's memory is set by `mem_mb`, and not by `mem_mb_per_cpu`.

        The plugin would let the memory per core of a study or a profile override a method's own `mem_mb`.
        """
        method = self.method(wildcards)
        for resources in (method and method.resources, self._plan_of(wildcards.study).study.spec.resources):
            if resources and (resources.mem_mb or resources.mem_mb_per_cpu):
                return not resources.mem_mb_per_cpu
        return False
