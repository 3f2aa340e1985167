"""Where a work's replicates are cut into shards.

Shards end at multiples of their size, so that a higher count keeps them. They also end at the counts of earlier runs,
or a shard that was part filled would run again. Cutting changes no number.
"""

from itertools import pairwise
from pathlib import Path

from leaveout.files.atomic import write_text


class ShardBoundaries:
    """`least` is the count, or the size of the pilot. The record has the most replicates so far, then the cuts."""

    def __init__(self, size: int, least: int, record: Path) -> None:
        self._size, self._least, self._record = size, least, record
        try:
            self._most, *self._earlier = map(int, record.read_bytes().split())
        except (OSError, ValueError):  # then some shards may run again
            self._most, self._earlier = 0, []

    def ranges(self, count: int) -> list[tuple[int, int]]:
        """The first and last replicate of each shard."""
        ends = {*range(0, count, self._size), *(own for own in self._earlier if 0 < own < count), self._least, count}
        return [(before + 1, last) for before, last in pairwise(sorted(ends))]

    def record(self, most: int) -> None:
        """Once the shards are done. A lower count than before is no cut, as it would divide one of them."""
        cuts = [*self._earlier, *[self._least] * (self._least > self._most)]
        write_text(self._record, " ".join(map(str, [max(most, self._most), *cuts])))
