"""The name of a shard: a hash of all that its numbers rest on, so that a shard which exists is never stale."""

import re
from collections.abc import Iterable

from leaveout.fingerprints import SHARD_CODE, code_of, fingerprint


def task_key(task: object, samples_key: str | None = None) -> str:
    """Return the key of a task, from its fields. Those hold the seed, the factors and its function's fingerprint.

    The key of a generator's task also covers leaveout's own code. That of a method's covers the key of its samples.
    """
    return fingerprint(samples_key or code_of(SHARD_CODE), task)


def shard_key(ranges: Iterable[tuple[str, int, int]], solve_round: int, method: str | None) -> str:
    """Return the key of a shard, from the key of each of its tasks with the first and the last replicate.

    The method's name leads, for people who look in the folder.
    """
    digest = fingerprint(list(ranges), solve_round)
    if method is None:
        return digest
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', method)[:30]}-{digest}"


def shard_file_name(key: str, first: int | str, last: int | str) -> str:
    """Return the name of a shard's file.

    >>> shard_file_name("welch-9c1f", 1, 500)
    'welch-9c1f.1-500.parquet'
    """
    return f"{key}.{first}-{last}.parquet"
