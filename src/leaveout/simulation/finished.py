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
    """What the notes of every stored part have. Some replicates of a divisible part may be used without the rest."""
    return {"task": part.task.key, "first": part.first, "last": part.last, "is_divisible": is_divisible}


@dataclass(frozen=True)
class Span(Part):
    """A part that is finished. It is some or all of the stored part that has these `notes`."""

    path: Path
    notes: Notes

    @property
    def share(self) -> float:
        return self.count / int(self.notes["last"] - self.notes["first"] + 1)


class Finished:
    """The parts in some shards, or files of replicates. Those that cannot be read are left out, and in `damaged`."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.damaged: list[parquet.DamagedFile] = []
        self.parts: dict[Path, list[Notes]] = {}
        self.reader = lru_cache(256)(parquet.Reader)
        self._stored: dict[str, list[tuple[Path, Notes]]] = defaultdict(list)
        """The parts of each task, by its key."""
        self._reaches: dict[str, list[int]] = {}
        """For each of those in order, the last replicate that it or an earlier one has."""
        for path in paths:
            try:
                self._add(path, _parts_in(self.reader(path)))
            except parquet.DamagedFile as error:
                self.damaged.append(error)

    @classmethod
    def whole(cls, paths: Iterable[Path]) -> "Finished":
        """For a job, which needs every one of its files."""
        finished = cls(paths)
        if finished.damaged:
            raise ExceptionGroup("damaged shards", finished.damaged)
        return finished

    def expect(self, shard: Shard, path: Path) -> None:
        """Count a shard as finished that is only planned."""
        self._add(path, list(map(part_notes, shard.parts)))

    def _add(self, path: Path, parts: list[Notes]) -> None:
        self.parts[path] = parts
        for notes in parts:
            self._stored[notes["task"]].append((path, notes))
            self._reaches.pop(notes["task"], None)

    def covers(self, notes: Notes) -> bool:
        """Whether it has every replicate of the stored part with these notes."""
        reached = notes["first"] - 1
        for _, other in sorted(self._stored.get(notes["task"], []), key=_by_first_replicate):
            fits_whole = other["first"] == reached + 1 and other["last"] <= notes["last"]
            if fits_whole or (other["is_divisible"] and other["first"] <= reached + 1):
                reached = max(reached, other["last"])
        return bool(reached >= notes["last"])

    def stored(self, part: Part) -> Iterator[Span]:
        """The stored parts of its task that have any of its replicates, in the order of their first ones."""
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
        """As much of a part as is finished, in order. Where parts overlap, the one that goes furthest serves."""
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
        """What is left to do of some parts."""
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
