"""The columns that some summaries need, from a file of any simulation's replicates."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from leaveout.cli.analysis.console import Remarks, in_flags
from leaveout.cli.analysis.inputs import label_columns, observations
from leaveout.files.errors import InputError
from leaveout.formula.known import number
from leaveout.formula.nodes import FormulaError, column_names
from leaveout.messages import listed, suggest
from leaveout.readers import DataTable, Labels
from leaveout.readers.arrow import Floats, Mask
from leaveout.readers.spelling import is_number, shown
from leaveout.summaries.catalogue import (
    CATALOGUE,
    FAILED,
    INTERVAL_COLUMNS,
    NULL_VALUE,
    OUTPUT_COLUMNS,
    Scope,
    Summary,
    end_and_level,
    is_implied,
)
from leaveout.summaries.column_checks import impossible, overlooked, tests_by_interval
from leaveout.summaries.comparisons import compared_with_text

USUAL_SUMMARIES = ("bias", "empirical_se", "mse", "model_se", "coverage", "rejection")
ONE_LEVEL = (
    "the methods give their own low and high, which have one level. "
    "Name that level with --level, and leave it out of --summary."
)
_SOURCES = {"low": INTERVAL_COLUMNS, "high": INTERVAL_COLUMNS, FAILED: OUTPUT_COLUMNS}
"""The columns that these may be derived from."""
_NAMELESS = "a formula needs a name. Write NAME=FORMULA."
_NAME_AND_FORMULA = re.compile(r"(?P<name>.*?)(?<![<>!=])=(?!=)(?P<formula>.*)", re.DOTALL)


@dataclass(frozen=True)
class AskedSummary:
    """A `--summary` flag. What the names in it mean depends on the file."""

    text: str
    name: str
    formula: str | None

    def resolve(self, scope: Scope) -> Summary:
        try:
            if self.formula is not None:
                return Summary.defined(self.name, self.formula, scope)
            if "(" not in self.name:
                return Summary.named(self.name, scope)
            summary = Summary.defined(self.name, self.name, scope)
            if not summary.references:
                raise FormulaError(_NAMELESS)
            return summary
        except FormulaError as error:
            raise InputError(f"--summary {shown(self.text)}: {in_flags(error)}") from None


def split_summaries(texts: Sequence[str]) -> list[AskedSummary]:
    """Each text is NAME=FORMULA, a name, or a formula of named summaries such as `rejection(0.01)`."""
    summaries = []
    for text in dict.fromkeys(texts):
        parts = _NAME_AND_FORMULA.fullmatch(text)
        if not parts or parts["name"].count("(") != parts["name"].count(")"):  # the = of `where=` names nothing
            summaries.append(AskedSummary(text, text.strip(), None))
        elif parts["name"].strip():
            summaries.append(AskedSummary(text, parts["name"].strip(), parts["formula"].strip()))
        else:
            raise InputError(f"--summary {shown(text)}: {_NAMELESS}")
    if len({summary.name for summary in summaries}) < len(summaries):
        raise InputError("two summaries have one name. Give each --summary its own.")
    return summaries


@dataclass(frozen=True)
class SummariseFlags:
    summaries: list[AskedSummary]
    by: list[str]
    roles: dict[str, str]
    """The columns that flags name: for any of `OUTPUT_COLUMNS`, `method` and `replicate`."""
    truth: str | None
    null: str | None
    level: float | None

    @property
    def of_numbers(self) -> dict[str, str | None]:
        """The flags that may name a column of numbers, with their values."""
        outputs = {f"--{role}": text for role, text in self.roles.items() if role in OUTPUT_COLUMNS}
        values = {"--truth": self.truth, "--null": self.null}
        columns = {flag: text for flag, text in values.items() if text and _constant(text) is None}
        return {**outputs, **columns}


def _constant(text: str) -> float | None:
    """The value of a number, or of a formula of numbers such as 1/3."""
    text = text.replace("\N{MINUS SIGN}", "-")
    with suppress(ValueError):
        return float(text) if math.isfinite(float(text)) else None
    with suppress(FormulaError):
        return number(text, {})
    return None


class ReplicateColumns:
    """The columns, read and checked.

    `constants`, `numbers` and `texts` go by their names in formulas. `by`, `method` and `pairing` go by their names in
    the file. `pairing` holds the column of replicates if a summary compares methods, and is otherwise empty.
    """

    def __init__(self, table: DataTable, flags: SummariseFlags, remarks: Remarks) -> None:
        self.table = table
        self._remarks = remarks
        self.level: float = flags.level or (table.study or {}).get("level", 0.95)
        self._sources = {role: table.column(name).name for role, name in flags.roles.items()}
        self._require_both_ends()
        self.constants: dict[str, float] = {}
        if flags.truth is not None:
            self._read_value("truth", "--truth", flags.truth)
        self._read_value(NULL_VALUE, "--null", "0" if flags.null is None else flags.null)
        self.method = self.source("method")
        self.pairing: dict[str, Labels] = {}
        self.summaries = self._asked_summaries(flags) if flags.summaries else self._usual_summaries()

        self.numbers: dict[str, Floats] = {}
        self.texts: dict[str, Labels] = {}
        for summary in self.summaries:
            self._read_columns(summary)
        if table.study is None:  # a study's own results stand as its methods gave them
            self._require_possible()
        self.other_outputs = self._other_outputs()

        self.by = label_columns(table, self._by(flags.by), remarks)
        self._warn_of_pooled_dimensions()
        for summary in self.summaries:
            self._warn_of_overlooked(summary)
        self._note_null(flags.null)

    @property
    def missing(self) -> dict[str, Mask]:
        """For each column that was read, the rows that have no value."""
        numbers = self.numbers | self.other_outputs
        missing = {name: np.isnan(values) for name, values in numbers.items()}
        return missing | {name: labels.missing for name, labels in self.texts.items()}

    @property
    def counts_failures(self) -> bool:
        return any(name.endswith(FAILED) for summary in self.summaries for name in summary.names)

    @property
    def possible_factors(self) -> list[str]:
        """The file's columns that are neither outputs nor labels of the groups."""
        used = [*self.by, *map(self.source, [*OUTPUT_COLUMNS, "df", "method", "replicate"]), *self._in_formulas]
        names = self.table.names
        return [name for name in names if name not in used and names.count(name) == 1]

    @property
    def _in_formulas(self) -> list[str]:
        """The columns that the flags' formulas give, and those that an output's formula reads."""
        names = [column.name for column in self.table.columns if column.sources]
        for role, name in self._sources.items():
            if role in OUTPUT_COLUMNS:
                names += self.table.column(name).sources
        return names

    def source(self, name: str) -> str | None:
        """The file's column for a name in a formula."""
        if self._sources.get(name):
            return self._sources[name]
        return self.table.column(name).name if self.table.has(name) else None

    def _require_both_ends(self) -> None:
        for given, other in (("low", "high"), ("high", "low")):
            if given in self._sources and not self.source(other):
                raise self.table.error(f"an interval has two ends. With --{given}, pass --{other} too.")

    def _read_value(self, name: str, flag: str, text: str) -> None:
        """Let a name in formulas stand for the number, or the column, that a flag gives."""
        value = _constant(text)
        if value is None or (self.table.has(text) and not is_number(text)):
            self._sources[name] = self.table.column(text, f"Or give {flag} a number, such as 0.5.").name
        else:
            self.constants[name] = value

    def _available(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name in self.constants or self.source(name)]

    def _asked_summaries(self, flags: SummariseFlags) -> list[Summary]:
        formulas = {asked.name: asked.formula for asked in flags.summaries if asked.formula is not None}
        factors = [name for name in [*CATALOGUE, *formulas] if self._is_factor(name, flags.by)]
        methods = self.table.labels(self.method).names if self.method else []
        scope = Scope(formulas, factors, methods, self.level)
        return [asked.resolve(scope) for asked in flags.summaries]

    def _is_factor(self, name: str, by: list[str]) -> bool:
        """Whether a column has that name, and one value in each group."""
        if name not in self.table.names:
            return False
        codes = [self.table.labels(column).codes for column in [*self._by(by), name]]
        combinations = np.unique(np.column_stack(codes), axis=0)
        return len(np.unique(combinations[:, :-1], axis=0)) == len(combinations)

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
        tree = summary.tree([NULL_VALUE, *self._pvalues(summary)])
        needed = column_names(tree)
        text_names = compared_with_text(tree)
        for name in summary.names:
            end, other_level = end_and_level(name)
            role = self._without_method(end)
            if role == "level" or role in self.constants:
                continue
            present = self._available(_SOURCES.get(role, [role]))
            is_derived = bool(present) if role == FAILED else is_implied(role, present)
            if name in needed and role not in present and not is_derived:
                raise self._lack_error(f"{shown(summary.name)} needs", "estimate" if role == FAILED else role)
            if name in needed and other_level and not {"estimate", "se"} <= set(present):
                raise self.table.error(ONE_LEVEL)
            for column in present:
                if name in text_names:
                    self.texts[column] = self.table.labels(str(self.source(column)))
                elif column not in self.numbers:
                    self.numbers[column] = observations(self.table, str(self.source(column)))

    def _pvalues(self, summary: Summary) -> list[str]:
        """The p-values that the summary would read, its own method's or another's, if the file has any."""
        if not self.source("pvalue"):
            return []
        return [name for name in summary.names if name == "pvalue" or name.endswith(".pvalue")]

    def _without_method(self, name: str) -> str:
        """`estimate` for `other.estimate`, unless the file has a column with that dot in its name."""
        method, dot, role = name.rpartition(".")
        if not dot or self.table.has(name):
            return name
        if role in self.constants:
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

    def _dimensions(self) -> list[str]:
        """The columns that are kept apart unless --by says otherwise: the method, and each dimension of a study."""
        study = self.table.study
        dimensions = [name for name in study["dimensions"] if self.table.has(name)] if study else []
        if self.method and self.method not in dimensions:
            dimensions.append(self.method)
        return dimensions

    def _by(self, asked: list[str]) -> list[str]:
        by = [self.table.column(name).name for name in asked] or self._dimensions()
        if self.method and (self.pairing or "method" in self._sources):
            return [*by, self.method]
        return by

    def _warn_of_pooled_dimensions(self) -> None:
        others = [name for name in self._dimensions() if name not in self.by]
        pooled = [name for name in others if len(self.table.labels(name).names) > 1]
        if pooled:
            self._remarks.warn(f"Rows that differ in {listed(map(shown, pooled))} are pooled. Pass --by to part them.")

    def _note_null(self, flag: str | None) -> None:
        """Say so where --null changes nothing, and where a study's own `null_value` would have."""
        always_has_pvalue = "pvalue" in self.numbers and not np.isnan(self.numbers["pvalue"]).any()
        is_used = not always_has_pvalue and any(tests_by_interval(summary, []) for summary in self.summaries)
        if flag is not None and not is_used:
            self._remarks.notes.append("--null is not used. It is what rejection tests where there is no p-value.")
        if flag is None and is_used and self.table.study:
            self._remarks.notes.append("Without a p-value, rejection tests 0. For another null_value, pass --null.")

    def _warn_of_overlooked(self, summary: Summary) -> None:
        used = [*self.by, *self._sources.values(), *self._in_formulas]
        unused = [name for name in self.table.names if name not in used]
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
