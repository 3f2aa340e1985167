"""What each job asks of a cluster. Memory and time double at each retry."""

from collections.abc import Callable
from typing import Any

from leaveout.simulation.tasks import Shard
from leaveout.study.plan import Plan

Wildcards = Any

_BASE_MEGABYTES = 2000
_BASE_MINUTES = 120


class Requests:
    """The arguments give a study's plan by its name, and the shard that a job makes."""

    def __init__(self, plan_of: Callable[[str], Plan], shard_of: Callable[[Wildcards], Shard]) -> None:
        self._plan_of = plan_of
        self._shard_of = shard_of

    def megabytes(self, wildcards: Wildcards, attempt: int) -> int:
        return _doubled(self._plan_of(wildcards.study).study.spec.resources.mem_mb or _BASE_MEGABYTES, attempt)

    def megabytes_for_a_scenario(self, wildcards: Wildcards, attempt: int) -> int:
        """A replicate takes up to about 200 bytes while it is summarised."""
        return _doubled(_BASE_MEGABYTES + self._plan_of(wildcards.study).most // 5000, attempt)

    def minutes(self, wildcards: Wildcards, attempt: int) -> int:
        return _doubled(self._plan_of(wildcards.study).study.spec.resources.runtime or _BASE_MINUTES, attempt)


def _doubled(first: int, attempt: int) -> int:
    return first << (attempt - 1)
