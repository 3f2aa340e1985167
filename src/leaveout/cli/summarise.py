"""The work of `leaveout summarise`: its flags, and what it prints."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.cli import output
from leaveout.cli.inputs import complete_rows, label_columns, missing_error, read_file, taken
from leaveout.cli.options import CommonFlags
from leaveout.cli.output import COMMAND_WORDS, LabelledRow, Notes, in_flags, visible, working
from leaveout.errors import InputError, Notice, counted, described, listed
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError
from leaveout.formula.written_calls import number
from leaveout.labels import Labels
from leaveout.readers import DataTable
from leaveout.readers.numbers import Floats, Rows, is_number, shown
from leaveout.readers.table import as_text
from leaveout.readers.totals import Observations
from leaveout.reporting.from_table.columns import TableColumns, compares_methods
from leaveout.reporting.from_table.results import Caller, TableSummaries
from leaveout.reporting.from_table.table import FIRST_VALUES, Choices, GroupedTable, source_of
from leaveout.reporting.layout import Layout
from leaveout.reporting.summaries.catalogue import (
    FAILED,
    FUNCTION_IN_FILE,
    NULL_VALUE,
    OUTPUT_COLUMNS,
    R_NAMES,
    STATISTIC,
    Scope,
    Summary,
)
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS

if TYPE_CHECKING:
    from leaveout.simulation.functions.protocol import UserFunction

# The file


def study_rules(file: DataTable, path: str | Path) -> dict[str, Any] | None:
    """Return the notes of a study's replicates.parquet, with the analysis.json of its folder if it stands in one."""
    layout = Layout(Path(path).parent)
    if file.study and Path(path) == layout.replicates and (analysis := layout.read_analysis()):
        return file.study | {"analysis": analysis}
    return file.study


class FileTable:
    """Some rows of a file, as a `Table`."""

    def __init__(self, file: DataTable, rows: Rows, study: Mapping[str, Any] | None) -> None:
        self.file = file
        self.study = study
        self.names = [
            name for name, times in Counter(file.names).items() if times == 1 and not file.column(name).sources
        ]
        self._rows = rows
        self._observations = Observations(file)

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, name: str) -> str | None:
        return self.file.column(name).name if self.file.has(name) else None

    def numbers(self, name: str) -> Floats:
        return taken(self._observations.numbers(name), self._rows)

    def texts(self, name: str) -> Array:
        return taken(self.file.labels(name).by_row(), self._rows)

    def labels(self, name: str) -> Labels:
        labels = self.file.labels(name)
        return Labels(labels.names, taken(labels.codes, self._rows))

    def levels(self, name: str) -> Sequence[str]:
        return self.file.column(name).levels

    def first_values(self, name: str) -> list[str]:
        return list(as_text(self.file.column(name).values[:FIRST_VALUES]).to_pylist())

    def place(self, rows: Indices) -> str:
        return self.file.place(self._rows[rows])

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        return self.file.error(notice.worded(COMMAND_WORDS), None if rows is None else self._rows[rows])


# The flags

USUAL_SUMMARIES = ("bias", "empirical_se", "mse", "model_se", "coverage", "rejection")
_NUMBER_ROLES = (*OUTPUT_COLUMNS, "df")
_NAMELESS = "a formula needs a name. Write NAME=FORMULA."
_NAME_AND_FORMULA = re.compile(r"(?P<name>.*?)(?<![<>!=])=(?!=)(?P<formula>.*)", re.DOTALL)


@dataclass(frozen=True)
class AskedSummary:
    """A `--summary` flag. What the names in it mean depends on the file."""

    text: str
    name: str
    formula: str | None

    @property
    def is_function(self) -> bool:
        return bool(FUNCTION_IN_FILE.fullmatch(self.formula or ""))

    @cached_property
    def function(self) -> "UserFunction":
        """The function that it names, if it `is_function`."""
        from leaveout.study.functions import FunctionFinder

        try:
            with closing(FunctionFinder(Path(), [], {})) as finder:
                function = finder.find(str(self.formula))
            data_parameter, *others = list(function.parameters) or [""]
            if not data_parameter or any(function.parameters[name] for name in others if name != "rng"):
                raise ValueError(f"{function} must take one argument, the data frame of a group's replicates.")
        except ValueError as error:
            problem = str(error).replace("beside the study file", "here")
            raise InputError(f"--summary {shown(self.text)}: {problem}") from None
        return function

    def resolve(self, scope: Scope) -> Summary:
        try:
            if self.is_function:
                return Summary.of_function(self.name, str(self.formula), self.function.parameters)
            if self.formula is not None:
                return Summary.defined(self.name, self.formula, scope)
            if "(" not in self.name:
                return Summary.named(self.name, scope)
            summary = Summary.defined(self.name, self.name, scope)
            if not (summary.references or summary.calls_of_at):
                raise FormulaError(_NAMELESS)
            return summary
        except FormulaError as error:
            raise InputError(f"--summary {shown(self.text)}: {in_flags(error)}") from None


def split_summaries(texts: Sequence[str]) -> list[AskedSummary]:
    """Parse --summary flags: each is NAME=FORMULA, a name, or a formula of summaries such as `rejection(0.01)`."""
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


def split_per_replicate(texts: Sequence[str]) -> dict[str, str]:
    """Parse --per-replicate flags, each of which is NAME=FORMULA."""
    formulas = {}
    for text in dict.fromkeys(texts):
        parts = _NAME_AND_FORMULA.fullmatch(text)
        if not parts or "(" in parts["name"]:
            raise InputError(f"--per-replicate {shown(text)}: {_NAMELESS}")
        if parts["name"].strip() in formulas:
            raise InputError("two formulas have one name. Give each --per-replicate its own.")
        formulas[parts["name"].strip()] = parts["formula"].strip()
    return formulas


@dataclass(frozen=True)
class SummariseFlags:
    summaries: list[AskedSummary]
    by: list[str]
    roles: dict[str, str]
    """The column that the flags name for each role: any of `_NUMBER_ROLES`, `method` and `replicate`."""
    truth: str | None
    null: str | None
    level: float | None
    pool: bool
    per_replicate: dict[str, str]
    statistic: str | None

    @property
    def of_numbers(self) -> dict[str, str | None]:
        """The flags that may name a column of numbers, with their values."""
        outputs = {f"--{role}": text for role, text in self.roles.items() if role in _NUMBER_ROLES}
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


# The command


def run_summarise(common: CommonFlags, flags: SummariseFlags) -> None:
    with working() as notes:
        file = read_file(common, [*flags.by, *flags.roles.values(), "estimate", "se", "pvalue"], flags.of_numbers)
        notes.begin(f"Summarising {counted(len(file), 'row')}")
        table = FileTable(file, np.arange(len(file)), study_rules(file, common.file))
        by = [file.column(name).name for name in flags.by]
        statistic = table.find(STATISTIC) if flags.per_replicate else None
        statistic = file.column(flags.statistic).name if flags.statistic else statistic
        grouped = GroupedTable(table, by, _choices(table, flags), flags.level, statistic)
        summaries = _summaries(grouped, flags, notes)
        is_paired = any(summary.calls_of_at or compares_methods(summary, table) for summary in summaries)
        table = _labelled_rows(table, grouped, is_paired or bool(flags.per_replicate), common.drop_missing, notes)
        if table is not grouped.table:
            grouped = GroupedTable(table, by, grouped.choices, flags.level, statistic)
        functions = {asked.name: _function(asked) for asked in flags.summaries if asked.is_function}
        try:
            per_replicate = grouped.per_replicate(flags.per_replicate)
            summarised = TableSummaries(grouped, summaries, flags.pool, per_replicate, functions)
        except FormulaError as error:
            raise file.error(in_flags(error)) from None
        _add_notes(grouped, summarised, flags, notes)
        _account_for_failures(table, summarised, summaries, common.drop_missing, notes)
        notes.begin_with(file.notes)

        labels = {row: tuple(grouped.labels(row).values()) for row in grouped.first_rows.tolist()}
        results: list[LabelledRow] = []
        names, numbers = summarised.summary_labels.tolist(), summarised.numbers[list(RESULT_COLUMNS[1:])].tolist()
        for row, name, values in zip(summarised.first_rows.tolist(), names, numbers, strict=True):
            group = (
                tuple(summarised.labels(row, name).values()) if name in summarised.across_statistics else labels[row]
            )
            results.append((group, dict(zip(RESULT_COLUMNS, (name, *values), strict=True))))
        if common.plot:
            _draw(common.plot, results, summaries, grouped.level, notes)
    title = f"Summaries with their Monte Carlo standard errors, at the {output.percent(grouped.level)} level"
    output.write(title, grouped.keys, results, common.format, error="mcse")


def _choices(table: FileTable, flags: SummariseFlags) -> Choices:
    """Return the column or the number that the flags give each name in a formula."""
    file = table.file
    choices: dict[str, str | float | None] = {}
    for role, name in flags.roles.items():
        choices[role] = None if name == "none" and not file.has(name) else file.column(name).name
    for given, other in (("low", "high"), ("high", "low")):
        if choices.get(given) and not (source_of(other, table, choices) or file.has(R_NAMES[other])):
            raise file.error(f"an interval has two ends. With --{given}, pass --{other} too.")
        if choices.get(given, "") is None:  # `none` for one end of the interval also drops the other
            choices.setdefault(other, None)
    for name, flag, text in [("truth", "--truth", flags.truth), (NULL_VALUE, "--null", flags.null)]:
        if text is not None:
            choices[name] = _number_or_column(file, flag, text)
    return choices


def _number_or_column(file: DataTable, flag: str, text: str) -> float | str:
    value = _constant(text)
    if value is None or (file.has(text) and not is_number(text)):
        return file.column(text, f"Or give {flag} a number, such as 0.5.").name
    return float(value)


def _summaries(grouped: GroupedTable, flags: SummariseFlags, notes: Notes) -> list[Summary]:
    """Return the summaries that the flags ask for, or else those of the usual ones that the file's columns allow."""
    if flags.summaries:
        formulas = {asked.name: asked.formula for asked in flags.summaries if asked.formula is not None}
        scope = grouped.scope(formulas, [asked.name for asked in flags.summaries if asked.is_function])
        return [asked.resolve(scope) for asked in flags.summaries]
    if flags.per_replicate:
        name = next(iter(flags.per_replicate))
        raise InputError(f"--per-replicate needs a summary that reads it, such as --summary 'average=mean({name})'.")
    usual = [Summary.named(name) for name in USUAL_SUMMARIES]
    columns = TableColumns(grouped, usual)
    possible = [summary for summary in usual if not columns.lacking(summary)]
    if "truth" not in (*columns.sources, *columns.constants):
        notes.add("For bias, mse and coverage, pass --truth with a number or a column.")
    if [summary.name for summary in possible] in ([], ["model_se"]):
        return [Summary.named("empirical_se")]  # it will be refused, with a message that asks for the estimates
    return possible


def _function(asked: AskedSummary) -> Caller:
    """Return the caller of a summary that is a function in a file."""
    from leaveout.reporting.summaries.functions import calling
    from leaveout.simulation.functions.protocol import Call

    call = Call(asked.function, {}, next(iter(asked.function.parameters)))
    return lambda labels: calling(call, described(labels) or "the replicates")


def _labelled_rows(table: FileTable, grouped: GroupedTable, is_paired: bool, drop: bool, notes: Notes) -> FileTable:
    """Return the rows that have the labels which group and pair them. Any others are an error, or are dropped."""
    required = label_columns(table.file, grouped.keys, notes)
    if table.study:  # in a study, an empty label marks an option that the method does not have
        return table
    if grouped.replicate and is_paired:
        required[grouped.replicate] = table.file.labels(grouped.replicate)
    is_labelled = complete_rows(table.file, {name: labels.missing for name, labels in required.items()}, drop, notes)
    return table if is_labelled.all() else FileTable(table.file, np.flatnonzero(is_labelled), None)


def _add_notes(grouped: GroupedTable, summarised: TableSummaries, flags: SummariseFlags, notes: Notes) -> None:
    table = grouped.table
    if not len(summarised.numbers):
        reason = " ".join(summarised.warnings) or "Choose others with --summary."
        raise table.error(Notice.plain(f"no method has values in the columns that the summaries need. {reason}"))
    for message in summarised.warnings:
        notes.warn(message)
    if grouped.method:
        codes = table.labels(grouped.method).codes
        with_rows = set(codes[summarised.first_rows].tolist())
        absent = [grouped.methods[code] for code in np.unique(codes) if code not in with_rows]
        if absent:
            notes.add(f"There is no row for {listed(map(shown, absent))}, for want of the columns needed.")
    if flags.null is not None and not summarised.uses_null_value:
        notes.add("--null is not used. It is what rejection tests where there is no p-value.")


def _account_for_failures(
    table: FileTable, summarised: TableSummaries, summaries: list[Summary], drop: bool, notes: Notes
) -> None:
    """Warn of left-out replicates, or refuse missing values that may be mistakes in the file.

    A missing value counts as a failure in a study's file, with --drop-missing, or if a summary is of failures, as
    `failure_rate` is.
    """
    most = int(summarised.numbers["n_failed"].max())
    if not most:
        return
    counts_failures = any(name.endswith(FAILED) for summary in summaries for name in summary.names)
    if not (drop or table.study or counts_failures):
        missing = summarised.blocks.missing()
        if any(rows.any() for rows in missing.values()):
            raise missing_error(table.file, missing, "to count such rows as failed replicates, in n_failed")
    notes.warn(
        f"Replicates without a finite value are left out and counted in n_failed: up to {most:,} in a group. "
        "If they are not a random part of the whole, the summaries are biased."
    )
    if table.study and table.study["format"] > 1 and not table.study.get("analysis"):
        notes.add("No analysis.json is beside this file, so any failures or fallback does not apply.")


def _draw(path: Path, results: list[LabelledRow], summaries: list[Summary], level: float, notes: Notes) -> None:
    from leaveout.cli import plots

    output.require_legible(path, len({labels for labels, _ in results}), "groups", most=200)
    panels = []
    given = dict.fromkeys(str(row["summary"]) for _, row in results)
    for summary in [replace(summary, name=label) for summary in summaries for label in given if summary.gives(label)]:
        groups = [(labels, row) for labels, row in results if row["summary"] == summary.name]
        names = [visible(", ".join(filter(None, labels))) for labels, _ in groups]
        values = [row["value"] for _, row in groups]
        errors = [row["mcse"] for _, row in groups]
        panels.append(plots.Lollipops(summary, names, values, errors))
    with output.drawing(path, notes):
        plots.draw_summaries(path, panels, level)
