"""`lo.summarise`: summaries of any simulation's replicates, for a DataFrame and for the command."""

from __future__ import annotations

import json
import numbers
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import LibraryError, Mention, Notice, RowsAtFault, counted, described, suggest
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError, column_names
from leaveout.reporting.summaries.catalogue import NULL_VALUE, Summary, tests_by_interval
from leaveout.reporting.summaries.findings import unsteady, why_undefined
from leaveout.reporting.summaries.mcse import LEAST_BATCH, RESULT_COLUMNS, Measurement, Summarised
from leaveout.reporting.summaries.summariser import Block, Summariser
from leaveout.reporting.summaries.table import (
    FIRST_VALUES,
    GroupedTable,
    Labels,
    StudyRows,
    find_repeats,
    rows_by_number,
    source_of,
)
from leaveout.reporting.summaries.table_blocks import OUTPUTS, TableBlocks, TableColumns, compares_methods
from leaveout.resampling.checks import tail, true_or_false, warn
from leaveout.resampling.containers import named_columns
from leaveout.resampling.data import as_floats, from_records

if TYPE_CHECKING:
    import pandas as pd

# The summaries of a table's groups, for `lo.summarise` and the command alike.


class TableSummaries:
    """Each group's summaries, and warnings about them. A table whose summaries would be wrong is refused."""

    def __init__(self, grouped: GroupedTable, summaries: Sequence[Summary], pool: bool) -> None:
        self._grouped = grouped
        self._table = table = grouped.table
        study = StudyRows.of(table)
        self._columns = columns = TableColumns(grouped, summaries, study)
        for summary in summaries:
            columns.require(summary)

        outputs = [source_of(name, table, grouped.choices) for name in (*OUTPUTS, "df")]
        others = [name for name in table.names if name not in (*grouped.keys, *outputs)]
        columns.add_lookalikes(others)
        repeats = find_repeats(table, grouped.groups, grouped.replicate, others)
        if repeats and not pool:
            raise repeats.error(table)

        is_paired = any(compares_methods(summary, table) for summary in summaries)
        self.blocks = TableBlocks(grouped, columns, study, is_paired, repeats.factors if repeats else [])
        self._summariser = Summariser(self.blocks, self.blocks.analysis)
        for block in self.blocks.blocks:
            self._require_sound(block, summaries)

        self._held_rows: Indices = np.empty(0, dtype=np.intp)
        self._held_members: list[Indices] = []
        self.warnings: list[str] = []
        self.uses_null_value = False
        by_summary = {summary.name: self._of_groups(summary) for summary in summaries}
        self.results = [
            (row, name, results[group])
            for group, row in enumerate(grouped.first_rows.tolist())
            for name, results in by_summary.items()
            if group in results
        ]
        """The first row of each group, with the name and the result of each summary that the group can give."""

    def _require_sound(self, block: Block, summaries: Sequence[Summary]) -> None:
        for fault in self._summariser.faults(block, summaries):
            if fault.positions is None:
                raise self._table.error(fault.notice)
            rows, positions = self.blocks.rows(block, block.count)
            is_at_fault = np.isin(np.arange(block.count), fault.positions)
            raise self._table.error(fault.notice, rows[is_at_fault[positions]])

    def _of_groups(self, summary: Summary) -> dict[int, Summarised]:
        """Return a summary of each group that can give it, by the group's number."""
        able_blocks = []
        results: dict[int, Summarised] = {}
        for block in self.blocks.blocks:
            if self._summariser.lacks(block, summary):
                results |= self._of_lacking_block(block, summary)
            else:
                able_blocks.append(block)
        for rows, columns in self._inputs(able_blocks, summary):
            self._require_settings(summary, columns)
            measured = self._measured(summary, rows, columns)
            if not results.keys().isdisjoint(measured):
                problem = "a group mixes rows that give different columns for {name!r}."
                by = Mention("argument", "by")
                raise self._table.error(Notice(problem, "Keep them apart with {by}.", name=summary.name, by=by))
            results |= measured
        return results

    def _of_lacking_block(self, block: Block, summary: Summary) -> dict[int, Summarised]:
        """Return the results of a block that lacks the summary's columns.

        A method that lacks them gets no results. In a table without methods, the groups count as wholly failed.
        """
        if summary.needs_own_ends(self._summariser.available(block, summary)):
            reason = "a method that gives its own low and high, which have one level"
            self.warnings.append(f"The summary {summary.name!r} has no row for {reason}.")
            return {}
        if self._grouped.method:
            return {}
        rows, _ = self.blocks.rows(block, block.count)
        sizes = np.bincount(self._grouped.groups[rows]).tolist()
        return {group: Summarised(np.nan, np.nan, 0, size) for group, size in enumerate(sizes) if size}

    def _inputs(self, blocks: list[Block], summary: Summary) -> Iterator[tuple[Indices, dict[str, Array]]]:
        """Yield the rows of the blocks that give the summary the same columns, with those columns."""
        parts = defaultdict(list)
        for block in blocks:
            columns, count = self._summariser.inputs(block, summary)
            rows, positions = self.blocks.rows(block, count)
            parts[frozenset(columns)].append((rows, {name: column[positions] for name, column in columns.items()}))
        for names, alike in parts.items():
            joined = {name: _joined([columns[name] for _, columns in alike]) for name in names}
            yield _joined([rows for rows, _ in alike]), joined

    def _require_settings(self, summary: Summary, columns: Mapping[str, Array]) -> None:
        """Refuse to test a study's replicates for an unknown null value, or to take its intervals at another level."""
        if tests_by_interval(summary, columns):
            self.uses_null_value = True
            if not self._columns.knows_null_value:
                problem = "{name!r} tests the study's null value, which is in the analysis.json of its results."
                cure = "Read the replicates from that folder, with all their label columns, or pass {null_value}."
                raise self._table.error(Notice(problem, cure, name=summary.name))
        level = self._grouped.study.get("level", self._grouped.level)
        own_ends = {"low", "high"}.intersection(columns, column_names(summary.tree(columns)))
        stored = set().union(*self._grouped.study.get("column_sets", []))
        if level != self._grouped.level and (own_ends & stored).difference(self._grouped.choices):
            problem = "the study's intervals have the level {level:g}, so {name!r} cannot have another."
            option = Mention("argument", "level")
            notice = Notice(problem, "Leave out {option}.", level=level, name=summary.name, option=option)
            raise self._table.error(notice)

    def _measured(self, summary: Summary, rows: Indices, columns: Mapping[str, Array]) -> dict[int, Summarised]:
        """Return the summary of each group that has some of these rows, and warn of outliers and undefined values."""
        members = self._members(rows)

        def measure(chosen: Indices) -> Measurement:
            is_all = len(chosen) == len(rows)
            its_columns = columns if is_all else {name: column[chosen] for name, column in columns.items()}
            return Measurement(summary, its_columns, self._columns.constants, self._grouped.level, len(chosen))

        batched: list[Summarised | None] = [None] * len(members)
        swayed: list[int] = []
        if len(members) >= LEAST_BATCH:
            with suppress(FormulaError):  # as for a column outside a reducer, which may have one value in each group
                batched, swayed = measure(np.arange(len(rows))).results_of_groups(members)

        results = {}
        undefined = []
        for number, (chosen, result) in enumerate(zip(members, batched, strict=True)):
            if result is None:
                measurement = measure(chosen)
                result = measurement.result
                swayed += [number] if measurement.has_outliers else []
                undefined += [number] if result.n_used and np.isnan(result.value) else []
            results[int(self._grouped.groups[rows[chosen[0]]])] = result

        if undefined:
            chosen = members[undefined[0]]
            message, position = why_undefined(summary.name, measure(chosen))
            self._warn(message, rows[chosen], "The first is in", position, len(undefined))
        finding = unsteady(summary.name, measure(members[min(swayed)])) if swayed else None
        if finding:
            chosen = members[min(swayed)]
            self._warn(finding.effect_of_outliers, rows[chosen], "The wildest is in", finding.position, len(swayed))
        return results

    def _members(self, rows: Indices) -> list[Indices]:
        """Return each group's positions among the rows. The last result is cached, as summaries share their rows."""
        if not np.array_equal(rows, self._held_rows):
            self._held_rows = rows
            self._held_members = rows_by_number(self._grouped.groups[rows])
        return self._held_members

    def _warn(self, message: str, rows: Indices, pointer: str, position: int | None, count: int) -> None:
        """Warn of a finding about the group with these rows, which is the first of `count` such groups."""
        labels = described(self._grouped.labels(rows[0]))
        more = f" (and {counted(count - 1, 'more group')})" if count > 1 else ""
        subject = f"For {labels}{more}: " if labels else ""
        place = "" if position is None else f" {pointer} {self._table.place(rows[[position]])}."
        self.warnings.append(f"{subject}{message}{place}")


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


# Summaries of replicates that are in a DataFrame, from any simulation.

Summaries = str | Mapping[str, str] | Sequence[str | Mapping[str, str]]

STUDY_ATTRIBUTE = "leaveout"
"""The key in a frame's `attrs` under which a study's replicates carry the study's rules, as JSON."""


def summarise(
    frame: pd.DataFrame | Mapping[str, Any],
    summaries: Summaries,
    *,
    by: str | Sequence[str] = (),
    truth: float | str | None = None,
    null_value: float | str | None = None,
    level: float | None = None,
    method: str = "method",
    replicate: str = "replicate",
    pool: bool = False,
) -> pd.DataFrame:
    """Summaries of a simulation's replicates, each with its Monte Carlo standard error.

    Parameters
    ----------
    frame
        A row for each replicate of each method. The catalogue reads the columns `estimate`, `se`, `low`, `high`,
        `pvalue` and `df`, or R's `std.error`, `conf.low`, `conf.high` and `p.value`. A value that is NaN or infinite
        is a failure: it is left out, and counted. Only `low` and `high` may be infinite. The `replicates` of a
        study's results bring the study's groups, `level`, `null_value`, `fallback` and `failures` with them.
    summaries
        Names from the catalogue, such as "bias" and "coverage", and `{name: formula}` for one's own. A formula may
        name other summaries, as in "mse / ols.mse", also at another level, as in "rejection(0.01)".
    by
        The columns whose values tell the groups apart. The method is always one of them.
    truth
        A number, or the name of a column. By default, the column `truth`.
    null_value
        What `rejection` tests where there is no `pvalue`: a number, or the name of a column. By default, 0.
    level
        The confidence level of intervals and tests. By default, 0.95.
    method, replicate
        The columns that name each row's method and number its replicate. They pair the rows, for a formula that
        reads another method's value as `other.estimate`.
    pool
        Whether a group may mix scenarios. Otherwise a replicate's number may not come twice in a group.

    Returns
    -------
    DataFrame
        The `by` columns and the method, then `summary`, `value`, `mcse`, `n_used` and `n_failed`.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.summarise({"estimate": [0.4, 0.5, 0.9, None]}, ["bias", {"over": "mean(estimate > truth)"}], truth=0.5)
      summary     value      mcse  n_used  n_failed
    0    bias  0.100000  0.152753       3         1
    1    over  0.333333  0.333333       3         1
    """
    import pandas as pd

    if level is not None:
        tail(level)  # refuses a bad one
    table = FrameTable(frame)
    keys = [by] if isinstance(by, str) else [] if by is None else list(by)
    for key in keys:
        table.require("by", key)
        if key in RESULT_COLUMNS:
            raise LibraryError(Notice.plain(f"the result has a column {key!r} of its own. Rename yours.", "by"))
    choices: dict[str, str | float] = {}
    for argument, name in {"method": method, "replicate": replicate}.items():
        if name != argument:
            choices[argument] = table.require(argument, name)
    for argument, name, value in [("truth", "truth", truth), ("null_value", NULL_VALUE, null_value)]:
        if value is not None:
            choices[name] = table.require(argument, value) if isinstance(value, str) else _finite(argument, value)

    grouped = GroupedTable(table, [str(key) for key in keys], choices, level)
    summarised = TableSummaries(grouped, _as_summaries(summaries, grouped), true_or_false("pool", pool))
    for message in dict.fromkeys(summarised.warnings):
        warn(message)
    labels = table.frame[grouped.keys].iloc[[row for row, _, _ in summarised.results]].reset_index(drop=True)
    results = [(name, *result.row) for _, name, result in summarised.results]
    return pd.concat([labels, pd.DataFrame(results, columns=list(RESULT_COLUMNS))], axis=1)


def _finite(argument: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise ValueError(f"{argument} must be a finite number or a column's name, not {value!r}.")
    return float(value)


def _as_summaries(summaries: Summaries, grouped: GroupedTable) -> list[Summary]:
    parsed: list[Summary] = []
    items: Sequence[Any] = summaries if isinstance(summaries, list | tuple) else [summaries]
    formulas = {str(name): formula for item in items if isinstance(item, Mapping) for name, formula in item.items()}
    try:
        for item in items:
            is_formulas = isinstance(item, Mapping) and all(isinstance(formula, str) for formula in item.values())
            if not (is_formulas or isinstance(item, str)):
                raise FormulaError(f"each must be a name or {{name: formula}}, not {item!r}.")
        scope = grouped.scope(formulas)
        for item in items:
            if isinstance(item, str):
                parsed.append(Summary.named(item, scope))
            else:
                parsed += [Summary.defined(str(name), formula, scope) for name, formula in item.items()]
    except FormulaError as error:
        raise error.about("summaries") from None
    if not parsed or len({summary.name for summary in parsed}) < len(parsed):
        raise ValueError("summaries must hold at least one summary, and no name twice.")
    return parsed


class FrameTable:
    """A DataFrame, or anything that makes one, as a `Table`."""

    def __init__(self, frame: Any) -> None:
        import pandas as pd

        frame = named_columns(from_records(frame))
        if not isinstance(frame, pd.DataFrame | Mapping):
            raise ValueError(f"frame must be a DataFrame or a dict of columns, not {type(frame).__name__}.")
        rules = getattr(frame, "attrs", {}).get(STUDY_ATTRIBUTE)
        self.study: Mapping[str, Any] | None = json.loads(rules) if rules else None
        self.frame = pd.DataFrame(frame).rename(columns=str)
        self.frame.attrs = {}
        if self.frame.empty or not self.frame.columns.is_unique:
            raise ValueError("frame must have rows, and no two columns of one name.")
        self.names: list[str] = list(self.frame.columns)
        self._labels: dict[str, Labels] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def require(self, argument: str, name: str) -> str:
        """Return the column that an argument names."""
        if str(name) not in self.names:
            raise LibraryError(Notice.plain(f"frame has no column {name!r}. {suggest(name, self.names)}", argument))
        return str(name)

    def find(self, name: str) -> str | None:
        return name if name in self.frame else None

    def numbers(self, name: str) -> Array:
        return as_floats(self.frame[name], f"frame[{name!r}]")

    def texts(self, name: str) -> Array:
        series = self.frame[name]
        if series.dtype.kind != "O":
            return self.numbers(name)
        return np.where(series.isna(), np.array(None), series.astype(str).to_numpy(dtype=object))

    def labels(self, name: str) -> Labels:
        import pandas as pd

        if name not in self._labels:
            try:
                codes, values = self.frame[name].factorize(use_na_sentinel=False)
            except TypeError:  # lists and arrays have no hash
                codes, values = self.frame[name].map(repr).factorize()
            names = [
                "" if is_nan else str(value) for value, is_nan in zip(values, pd.Index(values).isna(), strict=True)
            ]
            self._labels[name] = Labels(names, codes)
        return self._labels[name]

    def first_values(self, name: str) -> list[str]:
        return [str(value) for value in self.frame[name].iloc[:FIRST_VALUES]]

    def place(self, rows: Indices) -> str:
        return str(RowsAtFault(tuple(rows.tolist()), "frame"))

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        notice.argument = "" if rows is None else self.place(rows)
        return LibraryError(notice)
