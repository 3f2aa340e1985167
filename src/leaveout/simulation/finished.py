"""Which replicates some shards hold. Each shard's notes say that, so it serves however the work is cut later."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.simulation.collected import read_index
from leaveout.simulation.tasks import Part, Shard

Notes = dict[str, Any]


def part_notes(part: Part, *, is_divisible: bool = True) -> Notes:
    """Return the notes that every stored part has. A divisible part's replicates may be used without the rest."""
    return {"task": part.task.key, "first": part.first, "last": part.last, "is_divisible": is_divisible}


@dataclass(frozen=True)
class Span(Part):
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

    def stored(self, part: Part) -> Iterator[Span]:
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
                yield Span(part.task, notes["first"], notes["last"], path, notes)

    def spans(self, part: Part) -> list[Span]:
        """Return the finished ranges of a part, in order. Where stored parts overlap, use the one that ends last."""
        waiting = [span for span in self.stored(part) if span.last <= part.last or span.notes["is_divisible"]]
        waiting.reverse()
        spans = []
        first = part.first
        while waiting and first <= part.last:
            first = max(first, waiting[-1].first)
            usable = []
            while waiting and waiting[-1].first <= first:
                span = waiting.pop()
                if span.last >= first and (span.first == first or span.notes["is_divisible"]):
                    usable.append(span)
            if usable:
                furthest = max(usable, key=lambda span: span.last)
                spans.append(replace(furthest, first=first, last=min(furthest.last, part.last)))
                first = furthest.last + 1
        return spans

    def gaps(self, parts: Iterable[Part]) -> list[Part]:
        """Return the ranges of some parts that are not finished."""
        gaps = []
        for part in parts:
            spans = self.spans(part)
            firsts = [part.first, *(span.last + 1 for span in spans)]
            lasts = [*(span.first - 1 for span in spans), part.last]
            gaps += [Part(part.task, first, last) for first, last in zip(firsts, lasts, strict=True) if first <= last]
        return gaps

    def paths(self, parts: Iterable[Part]) -> list[Path]:
        """The files that hold some parts."""
        return list(dict.fromkeys(span.path for part in parts for span in self.spans(part)))

    def all_of(self, part: Part) -> list[Span]:
        spans = self.spans(part)
        if sum(span.count for span in spans) < part.count:
            raise InputError(f"some shards of {part.who} have gone during the run. Run the same command again.")
        return spans


def _parts_in(reader: parquet.Reader) -> list[Notes]:
    if "blocks" in reader.notes:
        return read_index(reader)
    if str(reader.notes.get("name")).partition(".")[0] not in str(reader.path):
        raise parquet.DamagedFile(reader.path, "holds other results than its name says")
    return list(reader.notes.get("parts", []))


def _by_first_replicate(stored: tuple[Path, Notes]) -> tuple[int, Path]:
    path, notes = stored
    return notes["first"], path
