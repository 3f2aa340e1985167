"""The columns of a file of replicates, from any simulation, that some summaries need."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from leaveout.cli.data.columns import label_columns, observations
from leaveout.cli.data.remarks import Remarks
from leaveout.files.errors import InputError
from leaveout.formula.nodes import column_names
from leaveout.messages import listed, suggest
from leaveout.readers import DataTable, Labels
from leaveout.readers.arrow import Floats
from leaveout.readers.cells import shown
from leaveout.summaries.catalogue import Summary, is_implied
from leaveout.summaries.column_checks import impossible, overlooked

USUAL = ("bias", "empirical_se", "mse", "model_se", "coverage", "rejection")
OUTPUTS = ("estimate", "se", "low", "high", "pvalue")
_INTERVAL = ("estimate", "se", "df", "low", "high")


@dataclass(frozen=True)
class Request:
    summaries: list[Summary]
    by: list[str]
    roles: dict[str, str]
    """The columns that flags name: for any of `OUTPUTS`, `method` and `replicate`."""
    truth: str | None
    level: float | None


class Replicates:
    """`numbers` go by their names in formulas; `by`, `pairing` and `method` by the file's."""

    def __init__(self, table: DataTable, request: Request, remarks: Remarks) -> None:
        self.table, self._remarks = table, remarks
        self.level: float = request.level or (table.study or {}).get("level", 0.95)
        self._sources = {role: table.column(name).name for role, name in request.roles.items()}
        for given, other in (("low", "high"), ("high", "low")):
            if given in self._sources and not self.source(other):
                raise table.error(f"an interval has two ends. With --{given}, pass --{other} too.")
        self.truth = None if request.truth is None else self._truth(request.truth)
        self.method = self.source("method")
        self.summaries = request.summaries or self._usual_summaries()
        self.numbers: dict[str, Floats] = {}
        self.pairing: dict[str, Labels] = {}
        for summary in self.summaries:
            self._read_columns(summary)
        self._require_possible()
        self.other_outputs = self._other_outputs()
        self.by = label_columns(table, self._by(request.by), remarks)
        for summary in self.summaries:
            self._warn_of_overlooked(summary)

    def source(self, name: str) -> str | None:
        """The file's column for a name in a formula."""
        return self._sources.get(name) or (self.table.column(name).name if self.table.has(name) else None)

    def _truth(self, text: str) -> float | None:
        """The number, unless the truth is a column."""
        try:
            if math.isfinite(value := float(text.replace("\u2212", "-"))):
                return value
        except ValueError:
            pass
        self._sources["truth"] = self.table.column(text, "Or give --truth a number, such as 0.5.").name
        return None

    def _available(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self.source(name) or (name == "truth" and self.truth is not None)]

    def _usual_summaries(self) -> list[Summary]:
        available = self._available([*OUTPUTS, "truth"])
        if not ({"estimate", "pvalue"} & {*available} or {"low", "high"} <= {*available}):
            raise self._lack("without --summary, there must be", "estimate")
        if "truth" not in available:
            self._remarks.notes.append("For bias, mse and coverage, pass --truth with a number or a column.")
        return [summary for summary in map(Summary.named, USUAL) if not summary.lacks(available)]

    def _read_columns(self, summary: Summary) -> None:
        """Read what the summary may use. A method that gives no interval or no p-value falls back on the rest."""
        needed = column_names(summary.tree(self._available(["pvalue"])))
        for name in dict.fromkeys(needed + column_names(summary.tree([]))):
            own = self._own_name(name)
            if name == "level" or (name == "truth" and self.truth is not None):
                continue
            present = self._available(_INTERVAL if own in ("low", "high") else [own])
            if name in needed and own not in present and not is_implied(own, present):
                raise self._lack(f"{shown(summary.name)} needs", own)
            for column in present:
                if column not in self.numbers and (source := self.source(column)):
                    self.numbers[column] = observations(self.table, source)

    def _warn_of_overlooked(self, summary: Summary) -> None:
        others = [name for name in self.table.names if name not in (*self.by, *self._sources.values())]
        for name, role in overlooked(summary, self._available([*OUTPUTS, "df"]), others):
            cure = "call it df" if role == "df" else f"pass --{role} {name}"
            self._remarks.warn(f"Column {shown(name)} is not used. If it should be, {cure}.", summary.name)

    def _require_possible(self) -> None:
        """A study's own results stand as its methods gave them."""
        for name, rows, rule in impossible(self.numbers) if self.table.study is None else []:
            column, value = shown(str(self.source(name))), self.numbers[name][rows][0]
            message = f"column {column} holds {value:g}, but {rule}. Correct it, or write NA for a failure."
            raise self.table.error(message, np.flatnonzero(rows))

    def _other_outputs(self) -> dict[str, Floats]:
        """They tell a method that lacks a column from one that always fails. A fault in them harms no result."""
        others = {}
        if any(np.isnan(values).any() for values in self.numbers.values()):
            for name in OUTPUTS:
                with suppress(InputError):
                    if name not in self.numbers and (source := self.source(name)):
                        others[name] = self.table.numbers(source)
        return others

    def _own_name(self, name: str) -> str:
        """`estimate` for `other.estimate`, unless the file has a column with that dot in its name."""
        method, dot, own = name.rpartition(".")
        if not dot or self.table.has(name):
            return name
        if own == "truth" and self.truth is not None:
            raise self.table.error(f"--truth is the same for every method. Write truth, not {shown(name)}.")
        if not self.method:
            self.table.column(name, "For another method's value, pass --method.")
        if method not in (methods := self.table.labels(str(self.method)).names):
            raise self.table.error(f"there is no method {shown(method)}. {suggest(method, methods)}")
        if not (replicate := self.source("replicate")):
            raise self._lack("a paired summary needs", "replicate")
        self.pairing = self.pairing or {replicate: self.table.labels(replicate)}
        return own

    def _lack(self, subject: str, name: str) -> InputError:
        if name == "truth":
            return self.table.error(f"{subject} the true value. Pass --truth with a number or a column.")
        cure = suggest(name, self.table.names)
        if name in (*OUTPUTS, "replicate"):
            flags = "--low and --high, or --estimate and --se," if name in ("low", "high") else f"--{name}"
            cure = f"Pass {flags} to choose from {listed(map(shown, self.table.names), most=30)}."
        return self.table.error(f"{subject} a column {shown(name)}. {cure} {self.table.advice}".strip())

    def _by(self, asked: list[str]) -> list[str]:
        """Methods are kept apart unless --by says otherwise, and so is each dimension of a study."""
        table = self.table
        apart = [name for name in table.study["dimensions"] if table.has(name)] if table.study else []
        apart += [self.method] if self.method and self.method not in apart else []
        by = [table.column(name).name for name in asked] or apart
        if self.method and (self.pairing or "method" in self._sources):
            by = [*by, self.method]
        if pooled := [name for name in apart if name not in by and len(table.labels(name).names) > 1]:
            self._remarks.warn(f"Rows that differ in {listed(map(shown, pooled))} are pooled. Pass --by to part them.")
        return by
