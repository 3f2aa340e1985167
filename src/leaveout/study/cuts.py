"""Where a work's replicates are cut into shards.

Shards end at multiples of their size, so that a higher count keeps them. They also end at the counts of earlier runs,
or a shard that was part filled would run again. Cutting changes no number.
"""

from itertools import pairwise
from pathlib import Path

from leaveout.files.atomic import write_text


class Cuts:
    """`least` is the count, or the size of the pilot."""

    def __init__(self, size: int, least: int, record: Path) -> None:
        self._size, self._least, self._record = size, least, record
        try:
            self._earlier = [int(word) for word in record.read_bytes().split()]
        except (OSError, ValueError):  # a record that is lost or damaged costs only time
            self._earlier = []

    def ranges(self, count: int) -> list[tuple[int, int]]:
        """The first and last replicate of each shard."""
        ends = {*range(0, count, self._size), *(own for own in self._earlier if 0 < own < count), self._least, count}
        return [(before + 1, last) for before, last in pairwise(sorted(ends))]

    def record(self) -> None:
        """Not a lower count, which would cut a shard that is done."""
        if self._least > max(self._earlier, default=0):
            write_text(self._record, " ".join(map(str, [*self._earlier, self._least])))
