"""The columns that some summaries need, from a file of any simulation's replicates."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from leaveout.cli.analysis.console import Remarks
from leaveout.cli.analysis.inputs import label_columns, observations
from leaveout.files.errors import InputError
from leaveout.formula.nodes import column_names
from leaveout.messages import listed, suggest
from leaveout.readers import DataTable, Labels
from leaveout.readers.arrow import Floats
from leaveout.readers.spelling import shown
from leaveout.summaries.catalogue import INTERVAL_COLUMNS, OUTPUT_COLUMNS, Summary, is_implied
from leaveout.summaries.column_checks import impossible, overlooked

USUAL_SUMMARIES = ("bias", "empirical_se", "mse", "model_se", "coverage", "rejection")


@dataclass(frozen=True)
class SummariseFlags:
    summaries: list[Summary]
    by: list[str]
    roles: dict[str, str]
    """The columns that flags name: for any of `OUTPUT_COLUMNS`, `method` and `replicate`."""
    truth: str | None
    level: float | None


class ReplicateColumns:
    """The columns, read and checked.

    `numbers` go by their names in formulas. `by`, `method` and `pairing` go by their names in the file. `pairing`
    holds the column of replicates if a summary compares methods, and is otherwise empty.
    """

    def __init__(self, table: DataTable, flags: SummariseFlags, remarks: Remarks) -> None:
        self.table = table
        self._remarks = remarks
        self.level: float = flags.level or (table.study or {}).get("level", 0.95)
        self._sources = {role: table.column(name).name for role, name in flags.roles.items()}
        self._require_both_ends()
        self.truth = None if flags.truth is None else self._read_truth(flags.truth)
        self.method = self.source("method")
        self.summaries = flags.summaries or self._usual_summaries()

        self.numbers: dict[str, Floats] = {}
        self.pairing: dict[str, Labels] = {}
        for summary in self.summaries:
            self._read_columns(summary)
        if table.study is None:  # a study's own results stand as its methods gave them
            self._require_possible()
        self.other_outputs = self._other_outputs()

        self.by = label_columns(table, self._by(flags.by), remarks)
        for summary in self.summaries:
            self._warn_of_overlooked(summary)

    def source(self, name: str) -> str | None:
        """The file's column for a name in a formula."""
        if self._sources.get(name):
            return self._sources[name]
        return self.table.column(name).name if self.table.has(name) else None

    def _require_both_ends(self) -> None:
        for given, other in (("low", "high"), ("high", "low")):
            if given in self._sources and not self.source(other):
                raise self.table.error(f"an interval has two ends. With --{given}, pass --{other} too.")

    def _read_truth(self, text: str) -> float | None:
        """The number; or None if the text names a column, which then becomes the source of `truth`."""
        with suppress(ValueError):
            value = float(text.replace("\N{MINUS SIGN}", "-"))
            if math.isfinite(value):
                return value
        self._sources["truth"] = self.table.column(text, "Or give --truth a number, such as 0.5.").name
        return None

    def _is_constant(self, name: str) -> bool:
        return name == "truth" and self.truth is not None

    def _available(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self.source(name) or self._is_constant(name)]

    def _usual_summaries(self) -> list[Summary]:
        available = self._available([*OUTPUT_COLUMNS, "truth"])
        has_interval = "low" in available and "high" in available
        if not ("estimate" in available or "pvalue" in available or has_interval):
            raise self._lack_error("without --summary, there must be", "estimate")
        if "truth" not in available:
            self._remarks.notes.append("For bias, mse and coverage, pass --truth with a number or a column.")
        return [summary for summary in map(Summary.named, USUAL_SUMMARIES) if not summary.lacks(available)]

    def _read_columns(self, summary: Summary) -> None:
        """Read what the summary may use. A method that gives no interval or no p-value falls back on the rest."""
        needed = column_names(summary.tree(self._available(["pvalue"])))
        fallbacks = column_names(summary.tree([]))
        for name in dict.fromkeys(needed + fallbacks):
            role = self._without_method(name)
            if name == "level" or self._is_constant(name):
                continue
            present = self._available(INTERVAL_COLUMNS if role in ("low", "high") else [role])
            if name in needed and role not in present and not is_implied(role, present):
                raise self._lack_error(f"{shown(summary.name)} needs", role)
            for column in present:
                source = self.source(column)
                if source and column not in self.numbers:
                    self.numbers[column] = observations(self.table, source)

    def _without_method(self, name: str) -> str:
        """`estimate` for `other.estimate`, unless the file has a column with that dot in its name."""
        method, dot, role = name.rpartition(".")
        if not dot or self.table.has(name):
            return name
        if self._is_constant(role):
            raise self.table.error(f"--truth is the same for every method. Write truth, not {shown(name)}.")
        if not self.method:
            self.table.column(name, "For another method's value, pass --method.")  # raises, as there is no such column
        self._pair_with(method)
        return role

    def _pair_with(self, method: str) -> None:
        methods = self.table.labels(str(self.method)).names
        if method not in methods:
            raise self.table.error(f"there is no method {shown(method)}. {suggest(method, methods)}")
        replicate = self.source("replicate")
        if not replicate:
            raise self._lack_error("a paired summary needs", "replicate")
        if not self.pairing:
            self.pairing = {replicate: self.table.labels(replicate)}

    def _require_possible(self) -> None:
        for name, rows, rule in impossible(self.numbers):
            column = shown(str(self.source(name)))
            value = self.numbers[name][rows][0]
            message = f"column {column} holds {value:g}, but {rule}. Correct it, or write NA for a failure."
            raise self.table.error(message, np.flatnonzero(rows))

    def _other_outputs(self) -> dict[str, Floats]:
        """The outputs that no summary reads. They tell a method that lacks a column from one that always fails."""
        if not any(np.isnan(values).any() for values in self.numbers.values()):
            return {}
        others = {}
        for name in OUTPUT_COLUMNS:
            with suppress(InputError):  # a fault in them harms no result
                source = self.source(name)
                if source and name not in self.numbers:
                    others[name] = self.table.numbers(source)
        return others

    def _by(self, asked: list[str]) -> list[str]:
        """Methods are kept apart unless --by says otherwise, and so is each dimension of a study."""
        table = self.table
        usual = [name for name in table.study["dimensions"] if table.has(name)] if table.study else []
        if self.method and self.method not in usual:
            usual.append(self.method)
        by = [table.column(name).name for name in asked] or usual
        if self.method and (self.pairing or "method" in self._sources):
            by = [*by, self.method]
        pooled = [name for name in usual if name not in by and len(table.labels(name).names) > 1]
        if pooled:
            self._remarks.warn(f"Rows that differ in {listed(map(shown, pooled))} are pooled. Pass --by to part them.")
        return by

    def _warn_of_overlooked(self, summary: Summary) -> None:
        unused = [name for name in self.table.names if name not in (*self.by, *self._sources.values())]
        for name, role in overlooked(summary, self._available([*OUTPUT_COLUMNS, "df"]), unused):
            cure = "call it df" if role == "df" else f"pass --{role} {name}"
            self._remarks.warn(f"Column {shown(name)} is not used. If it should be, {cure}.", summary.name)

    def _lack_error(self, subject: str, name: str) -> InputError:
        if name == "truth":
            return self.table.error(f"{subject} the true value. Pass --truth with a number or a column.")
        cure = suggest(name, self.table.names)
        if name in (*OUTPUT_COLUMNS, "replicate"):
            flags = "--low and --high, or --estimate and --se," if name in ("low", "high") else f"--{name}"
            cure = f"Pass {flags} to choose from {listed(map(shown, self.table.names), most=30)}."
        return self.table.error(f"{subject} a column {shown(name)}. {cure} {self.table.advice}".strip())
