"""Which replicates some shards hold. Each shard's notes say that, so it serves however the work is cut later."""

import base64
import io
import json
import pickle
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from leaveout import parquet
from leaveout.errors import InputError
from leaveout.simulation.estimates import Estimates, Values
from leaveout.simulation.samples import Pickles, Samples
from leaveout.simulation.tasks import Part, Shard

# replicates.parquet as a shard: its notes index the parts that it was collected from.
# Each part has a shard's notes, and a source for every column of every statistic. A source is a column of the table,
# with the row at which the task's replicates start. What the table does not show, such as a statistic that the study
# did not ask for, is in the index itself, by replicate. So is a setup whose value is plain data.

ERROR = "error"
"""The column of the failures' messages."""


def encode_index(parts: list[dict[str, Any]]) -> str:
    """Return the index as one compressed text, which other readers of the notes pass over quickly."""
    return base64.b64encode(zlib.compress(json.dumps(parts).encode())).decode()


def read_index(reader: parquet.Reader) -> list[dict[str, Any]]:
    """Return the notes of each part that replicates.parquet indexes. Releases up to 0.2 wrote none."""
    if "parts" not in reader.notes:
        return []
    try:
        return list(json.loads(zlib.decompress(base64.b64decode(reader.notes["parts"]))))
    except (ValueError, zlib.error):
        raise parquet.DamagedFile(reader.path, "is damaged") from None


class _PlainUnpickler(pickle.Unpickler):
    """Loads only numbers, text, containers and arrays, and runs no code, since the file passes between people."""

    def find_class(self, module: str, name: str) -> Any:
        is_numpys = module in ("numpy", "numpy._core.multiarray", "numpy._core.numeric")
        if not (is_numpys and name in ("dtype", "ndarray", "scalar", "_reconstruct", "_frombuffer")):
            raise pickle.UnpicklingError(name)
        return super().find_class(module, name)


def load_plain(blob: bytes) -> Any:
    """Unpickle plain data. Anything else raises UnpicklingError."""
    return _PlainUnpickler(io.BytesIO(blob)).load()


def _is_plain(blob: bytes) -> bool:
    try:
        load_plain(blob)
    except pickle.UnpicklingError:
        return False
    return True


def encode_setup(value: Samples) -> str | None:
    """Return a setup's value as text, if it is plain data."""
    blob = value.blobs[0] if isinstance(value, Pickles) else pickle.dumps(value.sample(0))
    return base64.b64encode(blob).decode() if blob and _is_plain(blob) else None


def read_setup(path: Path, encoded: str) -> Samples:
    blob = base64.b64decode(encoded)
    if not _is_plain(blob):
        raise parquet.DamagedFile(path, "has a setup that leaveout did not write")
    return Pickles(1, [blob])


def read_statistic(reader: parquet.Reader, notes: dict[str, Any], statistic: str, first: int, last: int) -> Estimates:
    """Return some replicates of one statistic of the part with these notes."""
    sources, _, texts = notes["statistics"][statistic]
    columns = {}
    for name, source in sources.items():
        if "values" in source:
            values = np.array([source["values"].get(str(number)) for number in range(first, last + 1)], dtype=object)
        else:
            values = _rows(reader, source["column"], source["start"] + first - 1, source["start"] + last)
        # The table has a column as text if any method gave text in it. Numbers keep every digit there.
        columns[name] = values if name in (*texts, ERROR) else values.astype(float)
    errors = {position: text for position, text in enumerate(columns.pop(ERROR)) if text is not None}
    return Estimates(last - first + 1, columns, errors)


def _rows(reader: parquet.Reader, column: str, start: int, stop: int) -> Values:
    size = reader.notes["group_rows"]
    pieces = []
    for group in range(start // size, (stop - 1) // size + 1):
        rows = reader.column(group, column)[max(0, start - group * size) : stop - group * size]
        pieces.append(parquet.values(rows))
    return np.concatenate(pieces)


# Finished work

Notes = dict[str, Any]


def part_notes(part: Part, *, is_divisible: bool = True) -> Notes:
    """Return the notes that every stored part has. A divisible part's replicates may be used without the rest."""
    return {"task": part.task.key, "first": part.first, "last": part.last, "is_divisible": is_divisible}


@dataclass(frozen=True)
class StoredRange(Part):
    """A finished range of replicates: some or all of the stored part that has these `notes`, in the file `path`."""

    path: Path
    notes: Notes

    @property
    def share(self) -> float:
        return self.count / int(self.notes["last"] - self.notes["first"] + 1)


class Finished:
    """An index of the parts stored in some shards or files of replicates.

    Files that cannot be read are left out, and are listed in `damaged`.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self.damaged: list[parquet.DamagedFile] = []
        self.parts: dict[Path, list[Notes]] = {}
        self.reader = lru_cache(256)(parquet.Reader)
        self.small_group = lru_cache(128)(parquet.Reader.read)
        """Reads a row group that several parts or statistics share. The latest stay in memory."""
        self._stored: dict[str, list[tuple[Path, Notes]]] = defaultdict(list)
        """The file and the notes of each stored part, by the key of its task."""
        self._reaches: dict[str, list[int]] = {}
        """The running maximum of the last replicates of a task's sorted parts, for bisection, by the task's key."""
        for path in paths:
            try:
                self._add(path, _parts_in(self.reader(path)))
            except parquet.DamagedFile as error:
                self.damaged.append(error)

    @classmethod
    def whole(cls, paths: Iterable[Path]) -> "Finished":
        """Index the files of a job, which needs them all. Raise an ExceptionGroup if any are damaged."""
        finished = cls(paths)
        if finished.damaged:
            raise ExceptionGroup("damaged shards", finished.damaged)
        return finished

    def expect(self, shard: Shard, path: Path) -> None:
        """Count a shard that is only planned as finished."""
        self._add(path, list(map(part_notes, shard.parts)))

    def _add(self, path: Path, parts: list[Notes]) -> None:
        self.parts[path] = parts
        for notes in parts:
            self._stored[notes["task"]].append((path, notes))
            self._reaches.pop(notes["task"], None)

    def covers(self, notes: Notes) -> bool:
        """Return whether these files hold every replicate of the stored part with these notes."""
        reached = notes["first"] - 1
        for _, other in sorted(self._stored.get(notes["task"], []), key=_by_first_replicate):
            fits_whole = other["first"] == reached + 1 and other["last"] <= notes["last"]
            if fits_whole or (other["is_divisible"] and other["first"] <= reached + 1):
                reached = max(reached, other["last"])
        return bool(reached >= notes["last"])

    def stored(self, part: Part) -> Iterator[StoredRange]:
        """Yield the stored parts that overlap a part, in the order of their first replicates."""
        key = part.task.key
        stored = self._stored.get(key, [])
        if key not in self._reaches:
            stored.sort(key=_by_first_replicate)
            self._reaches[key] = list(accumulate((notes["last"] for _, notes in stored), max))
        for position in range(bisect_left(self._reaches[key], part.first), len(stored)):
            path, notes = stored[position]
            if notes["first"] > part.last:
                return
            if notes["last"] >= part.first:
                yield StoredRange(part.task, notes["first"], notes["last"], path, notes)

    def stored_ranges(self, part: Part) -> list[StoredRange]:
        """Return the finished ranges of a part, in order. Where stored parts overlap, use the one that ends last."""
        waiting = [stored for stored in self.stored(part) if stored.last <= part.last or stored.notes["is_divisible"]]
        waiting.reverse()
        stored_ranges = []
        first = part.first
        while waiting and first <= part.last:
            first = max(first, waiting[-1].first)
            usable = []
            while waiting and waiting[-1].first <= first:
                stored = waiting.pop()
                if stored.last >= first and (stored.first == first or stored.notes["is_divisible"]):
                    usable.append(stored)
            if usable:
                furthest = max(usable, key=lambda stored: stored.last)
                stored_ranges.append(replace(furthest, first=first, last=min(furthest.last, part.last)))
                first = furthest.last + 1
        return stored_ranges

    def gaps(self, parts: Iterable[Part]) -> list[Part]:
        """Return the ranges of some parts that are not finished."""
        gaps = []
        for part in parts:
            stored_ranges = self.stored_ranges(part)
            firsts = [part.first, *(stored.last + 1 for stored in stored_ranges)]
            lasts = [*(stored.first - 1 for stored in stored_ranges), part.last]
            gaps += [Part(part.task, first, last) for first, last in zip(firsts, lasts, strict=True) if first <= last]
        return gaps

    def paths(self, parts: Iterable[Part]) -> list[Path]:
        """The files that hold some parts."""
        return list(dict.fromkeys(stored.path for part in parts for stored in self.stored_ranges(part)))

    def all_of(self, part: Part) -> list[StoredRange]:
        stored_ranges = self.stored_ranges(part)
        if sum(stored.count for stored in stored_ranges) < part.count:
            raise InputError(f"some shards of {part.who} have gone during the run. Run the same command again.")
        return stored_ranges


def _parts_in(reader: parquet.Reader) -> list[Notes]:
    if "blocks" in reader.notes:
        return read_index(reader)
    if str(reader.notes.get("name")).partition(".")[0] not in str(reader.path):
        raise parquet.DamagedFile(reader.path, "holds other results than its name says")
    return list(reader.notes.get("parts", []))


def _by_first_replicate(stored: tuple[Path, Notes]) -> tuple[int, Path]:
    path, notes = stored
    return notes["first"], path
