"""Which scenarios share their shards, and where their replicates are cut into shards. Neither changes any number.

Both are remembered from run to run, so that an edit finds the finished shards again. A record that is lost or
damaged costs only time.
"""

import json
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.files.fingerprints import fingerprint
from leaveout.study.scenarios import Scenario


class Grouping:
    """`groups` has the positions of up to `size` scenarios each.

    Cutting the list of scenarios anew would move every cut after a new level, and all those shards would run again.
    So the groups of the last run are kept where they are still whole.
    """

    def __init__(self, scenarios: list[Scenario], size: int, record: Path) -> None:
        self._size = size
        self._record = record
        self._keys = [fingerprint(sorted(scenario.values.items())) for scenario in scenarios] if size > 1 else []
        kept = self._still_whole()
        rest = sorted(set(range(len(scenarios))).difference(*kept))
        self.groups = sorted(kept + [rest[start : start + size] for start in range(0, len(rest), size)])

    def _still_whole(self) -> list[list[int]]:
        ungrouped = defaultdict(list)  # scenarios that differ only in their labels have one key
        for index, key in enumerate(self._keys):
            ungrouped[key].append(index)
        groups = []
        for keys in self._recorded():
            group = [ungrouped[key].pop(0) for key in keys if ungrouped[key]]
            if len(group) == len(keys):
                groups.append(group)
        return groups

    def _recorded(self) -> list[list[str]]:
        try:
            groups = json.loads(self._record.read_bytes())[str(self._size)]
            return [list(map(str, keys)) for keys in groups if keys]
        except (OSError, ValueError, LookupError, TypeError):
            return []

    def record(self) -> None:
        """Before the first job, because a cluster's nodes plan the study anew."""
        if not self._keys:
            return
        groups = [[self._keys[index] for index in group] for group in self.groups]
        if groups != self._recorded():
            write_text(self._record, json.dumps({self._size: groups}))


class ShardBoundaries:
    """`least` is the count of replicates, or the size of the pilot.

    Shards end at multiples of their size, so that a higher count keeps them. They also end at the counts of earlier
    runs, or a shard that was part filled would run again. The record has the most replicates so far, then those counts.
    """

    def __init__(self, size: int, least: int, record: Path) -> None:
        self._size = size
        self._least = least
        self._record = record
        try:
            self._most, *self._earlier = map(int, record.read_bytes().split())
        except (OSError, ValueError):
            self._most = 0
            self._earlier = []

    def ranges(self, count: int) -> list[tuple[int, int]]:
        """The first and last replicate of each shard."""
        earlier = [end for end in self._earlier if 0 < end < count]
        ends = {*range(0, count, self._size), *earlier, self._least, count}
        return [(before + 1, last) for before, last in pairwise(sorted(ends))]

    def record(self, most: int) -> None:
        """Once the shards are done. A lower count than before is no boundary, as it would divide one of them."""
        ends = list(self._earlier)
        if self._least > self._most:
            ends.append(self._least)
        write_text(self._record, " ".join(map(str, [max(most, self._most), *ends])))
