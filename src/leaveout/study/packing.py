"""Which scenarios share their shards.

Cutting the list of scenarios anew would move every cut after a new level, and all those shards would run again.
So a run records its packs, and the next keeps those that are still whole. Packing changes no number.
"""

import json
from collections import defaultdict
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.files.fingerprints import fingerprint
from leaveout.study.scenarios import Scenario


class Packing:
    """`packs` has the positions of up to `size` scenarios each."""

    def __init__(self, scenarios: list[Scenario], size: int, record: Path) -> None:
        self._size, self._record = size, record
        self._keys = [fingerprint(sorted(own.values.items())) for own in scenarios] if size > 1 else []
        kept = self._still_whole()
        rest = sorted(set(range(len(scenarios))).difference(*kept))
        self.packs = sorted(kept + [rest[start : start + size] for start in range(0, len(rest), size)])

    def _still_whole(self) -> list[list[int]]:
        unpacked = defaultdict(list)  # scenarios that differ only in their labels have one key
        for index, key in enumerate(self._keys):
            unpacked[key].append(index)
        packs = []
        for keys in self._recorded():
            pack = [unpacked[key].pop(0) for key in keys if unpacked[key]]
            if len(pack) == len(keys):
                packs.append(pack)
        return packs

    def _recorded(self) -> list[list[str]]:
        """A record that is lost or damaged costs only time."""
        try:
            return [list(map(str, keys)) for keys in json.loads(self._record.read_bytes())[str(self._size)] if keys]
        except (OSError, ValueError, LookupError, TypeError):
            return []

    def record(self) -> None:
        """Before the first job, because a cluster's nodes plan the study anew."""
        if self._keys and (packs := [[self._keys[index] for index in own] for own in self.packs]) != self._recorded():
            write_text(self._record, json.dumps({self._size: packs}))
