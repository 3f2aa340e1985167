"""A study's stored results, read without pandas."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from leaveout import parquet
from leaveout.errors import InputError
from leaveout.files import read_csv
from leaveout.formula.arrays import Array
from leaveout.reporting.cells import NOT_FACTORS, Cell
from leaveout.reporting.layout import Layout
from leaveout.reporting.summaries.analysis import Block, stored_blocks
from leaveout.reporting.summaries.catalogue import is_label_of

# These stand in a message's `method` when its source is not a method.
SETUP = "(setup)"
GENERATOR = "(generator)"
TRUTH = "(truth)"

GROUP_ROWS = 2**17
"""The rows in each row group of replicates.parquet but the last."""


def plain_numbers(name: str, labels: list[str]) -> list[float] | None:
    """A factor's labels as numbers, if that loses nothing of their spelling, as it would for 007 or 0.10."""
    if name in NOT_FACTORS or not all(re.fullmatch(r"-?[0-9.e-]{1,15}", label) for label in labels):
        return None
    try:
        numbers = [float(label) if set(label) & set(".e") else int(label) for label in labels]
    except ValueError:
        return None
    is_lossless = list(map(str, numbers)) == labels and len(set(numbers)) == len(labels)
    return numbers if is_lossless else None


@dataclass(frozen=True)
class Message:
    """A failure or a warning, counted over the study."""

    method: str
    message: str
    count: int
    labels: dict[str, str]
    """The scenario in which it first occurred."""
    replicate: int

    _KEYS = ("method", "message", "count", "labels", "replicate")
    """The keys under which the fields are stored, in their order. They must outlive the names of the fields."""

    def note(self) -> dict[str, Any]:
        """Return the message as the notes of replicates.parquet keep it."""
        return dict(zip(self._KEYS, astuple(self), strict=True))

    @classmethod
    def from_note(cls, note: dict[str, Any]) -> Self:
        return cls(*(note[key] for key in cls._KEYS))


class Results:
    """A study's replicates.parquet, and its summary.csv once that is made."""

    not_outputs = ("truth", "seconds")
    factor_columns = ()

    def __init__(self, replicates: Path, summary: Path | None = None) -> None:
        self.replicates_file = replicates
        self._summary_file = summary
        self._reader = parquet.Reader(replicates)
        self._notes: dict[str, Any] = self._reader.notes
        if "blocks" not in self._notes:
            raise parquet.DamagedFile(replicates, "holds something else")
        self._held_group = -1
        self._held_columns: dict[str, Array] = {}
        self.level: float = self._notes["level"]
        self.label_columns: dict[str, list[str]] = self._notes["dimensions"]
        """The factors, varied options, `statistic` and `method`, each with its labels in order."""
        self.text_columns: list[str] = self._notes.get("text_columns", [])
        self.failures = [Message.from_note(note) for note in self._notes["failures"]]
        self.warnings = [Message.from_note(note) for note in self._notes["warnings"]]
        self.cpu_seconds: dict[str, Any] = self._notes["cpu_seconds"]
        self.processors: list[str] = self._notes.get("processors", [])
        """The kinds of processor that made the shards. Results of format 1 do not say."""
        self.built_in: dict[str, list[str]] = self._notes.get("built_in", {})
        """Each built-in method's description, from the release that ran it. Releases up to 0.2 do not say."""
        self.analysis_record: dict[str, Any] | None = self._notes.get("analysis")
        """How the summaries were made, for those who have the results and not the study."""
        self.interim: str = self._notes.get("interim", "")
        """The sentence that marks interim results. Empty for final ones."""

    @classmethod
    def in_folder(cls, folder: Path) -> Self:
        layout = Layout(folder)
        if not layout.replicates.is_file():
            raise InputError.at(folder, None, "there are no results here. Name a folder such as results/STUDY.")
        results = cls(layout.replicates, layout.summary)
        results.analysis_record = layout.read_analysis() or results.analysis_record
        return results

    @property
    def costs(self) -> dict[str, Any]:
        """The part of the provenance that says where the shards were made, and how long that took."""
        return {"cpu_seconds": self.cpu_seconds, "processors": self.processors}

    @property
    def provenance(self) -> dict[str, Any] | None:
        """What made these replicates, as of when they were collected. Releases up to 0.2 do not say."""
        return self._notes["provenance"] | self.costs if "provenance" in self._notes else None

    @property
    def rules(self) -> dict[str, Any]:
        """What a table of these replicates needs for the study's own summaries: the notes, and the analysis."""
        keys = ("format", "level", "dimensions", "blocks", "column_sets", "text_columns")
        return {key: self._notes[key] for key in keys if key in self._notes} | {"analysis": self.analysis_record}

    @cached_property
    def blocks(self) -> list[Block]:
        return stored_blocks(self._notes)

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        """Some of a block's columns, with NaN where a replicate failed. Text comes as objects, with None."""
        texts = [*self.text_columns, "error"]
        values = {name: np.empty(block.count, dtype=object if name in texts else float) for name in columns}
        size = self._notes["group_rows"]
        stop = block.start + block.count
        for group in range(block.start // size, math.ceil(stop / size)):
            first = max(block.start, group * size)
            last = min(stop, (group + 1) * size)
            in_group = slice(first - group * size, last - group * size)
            for name, column in self._row_group(group, columns).items():
                values[name][first - block.start : last - block.start] = column[in_group]
        return values

    def _row_group(self, group: int, columns: Sequence[str]) -> dict[str, Array]:
        """Return columns of one row group. The latest group is cached, since the next blocks are likely in it too."""
        if self._held_group != group:
            self._held_group = group
            self._held_columns = {}
        missing = [name for name in columns if name not in self._held_columns]
        if missing:
            for name, array in self._reader.read(group, missing).items():
                self._held_columns[name] = parquet.values(array)
        return {name: self._held_columns[name] for name in columns}

    @cached_property
    def cells(self) -> list[Cell]:
        """The rows of summary.csv."""
        assert self._summary_file
        if not self._summary_file.is_file():
            raise InputError.at(self._summary_file, None, "this is missing. Run the study to its end.")
        rows = read_csv(self._summary_file)
        known = {name: {"", *labels} for name, labels in self.label_columns.items()}
        if any(row.get(name) not in labels for row in rows for name, labels in known.items()):
            raise parquet.DamagedFile(self._summary_file, "is from another run than replicates.parquet")
        return [
            Cell(
                {name: row[name] for name in [*self.label_columns, "summary"]},
                float(row["value"] or math.nan),
                float(row["mcse"] or math.nan),
                int(row["n_used"]),
                int(row["n_failed"]),
            )
            for row in rows
        ]

    @cached_property
    def resamples(self) -> dict[tuple[str, ...], list[float]]:
        """The changes on the resamples of each cell whose summary is a function, by the cell's labels."""
        assert self._summary_file
        try:
            stored = json.loads(Layout(self._summary_file.parent).resamples.read_bytes())
            return {tuple(labels): changes for labels, changes in stored}
        except (OSError, ValueError, TypeError):
            return {}

    @cached_property
    def losses(self) -> list[Message]:
        """The messages that explain left-out replicates: failures, and non-finite values of methods that lost some."""
        methods = {cell.labels["method"] for cell in self.cells if cell.n_failed}
        if methods:
            methods.add(TRUTH)
        gaps = [Message.from_note(note) for note in self._notes.get("gaps", [])]
        gaps = [self._without_infinite_ends(gap) for gap in gaps if gap.method in methods]
        return self.failures + [gap for gap in gaps if gap.count]

    def _without_infinite_ends(self, gap: Message) -> Message:
        """Recount a message about non-finite values without the infinite ends of intervals, which summaries can use."""
        ends = re.fullmatch(r"No finite value for (low|high)(?: and (low|high))?", gap.message)
        if not ends:
            return gap
        names = [name for name in ends.groups() if name]
        count = 0
        for block in self.blocks:
            if block.labels["method"] == gap.method and names[0] in block.columns:
                columns = self.read(block, [*names, "error"])
                has_no_error = np.equal(columns.pop("error"), np.array(None))
                is_lost = has_no_error & np.isnan(list(columns.values())).all(axis=0)
                if is_lost.any() and not count:
                    labels = {name: block.labels[name] for name in gap.labels}
                    gap = replace(gap, labels=labels, replicate=int(is_lost.argmax()) + 1)
                count += int(is_lost.sum())
        return replace(gap, count=count)

    def dimensions(self, summaries: Sequence[str]) -> dict[str, list[str]]:
        """The label columns and `summary`, whose labels are those that some method gave for the `summaries`."""
        given = dict.fromkeys(cell.labels["summary"] for cell in self.cells)
        labels = [label for name in summaries for label in given if is_label_of(name, label)]
        return self.label_columns | {"summary": list(dict.fromkeys(labels))}
