"""Summaries of replicates that are in a DataFrame, from any simulation."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError
from leaveout.messages import LibraryError, Notice, listed, suggest
from leaveout.resampling.checks import tail, warn
from leaveout.resampling.data import as_floats, from_records, named_columns
from leaveout.summaries.catalogue import (
    CATALOGUE,
    FAILED,
    INTERVAL_COLUMNS,
    NULL_VALUE,
    OUTPUT_COLUMNS,
    Scope,
    Summary,
    end_and_level,
    is_end,
)
from leaveout.summaries.column_checks import has_failed, impossible, overlooked, pooled_factors
from leaveout.summaries.comparisons import compared_with_text, lacks_value
from leaveout.summaries.mcse import LEAST_BATCH, RESULT_COLUMNS, Measurement, Summarised, summarise_replicates

if TYPE_CHECKING:
    import pandas as pd

Summaries = str | Mapping[str, str] | Sequence[str | Mapping[str, str]]

_ALL_ROWS = slice(None)
_KNOWN = ("truth", NULL_VALUE, FAILED)
"""These have values even where a method has failed."""


def summarise(
    frame: pd.DataFrame | Mapping[str, Any],
    summaries: Summaries,
    *,
    by: str | Sequence[str] = (),
    truth: float | str | None = None,
    null_value: float | str = 0,
    level: float = 0.95,
    method: str = "method",
    replicate: str = "replicate",
) -> pd.DataFrame:
    """Summaries of a simulation's replicates, each with its Monte Carlo standard error.

    Parameters
    ----------
    frame
        A row for each replicate of each method. The catalogue reads the columns `estimate`, `se`, `low`, `high`,
        `pvalue` and `df`. A value that is NaN or infinite is a failure: it is left out, and counted. Only `low`
        and `high` may be infinite.
    summaries
        Names from the catalogue, such as "bias" and "coverage", and `{name: formula}` for one's own. A formula may
        name other summaries, as in "mse / ols.mse", also at another level, as in "rejection(0.01)".
    by
        The columns whose values tell the groups apart.
    truth
        A number, or the name of a column. By default, the column `truth`.
    null_value
        What `rejection` tests where there is no `pvalue`: a number, or the name of a column.
    level
        The confidence level of intervals and tests.
    method, replicate
        The columns that pair the rows, for a formula that reads another method's value as `other.estimate`.

    Returns
    -------
    DataFrame
        The `by` columns, then `summary`, `value`, `mcse`, `n_used` and `n_failed`.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.summarise({"estimate": [0.4, 0.5, 0.9, None]}, ["bias", {"over": "mean(estimate > truth)"}], truth=0.5)
      summary     value      mcse  n_used  n_failed
    0    bias  0.100000  0.152753       3         1
    1    over  0.333333  0.333333       3         1
    """
    import pandas as pd

    tail(level)  # refuses a bad one
    keys = _as_keys(by)
    table = ReplicateFrame(frame, keys, method, replicate)
    if truth is not None:
        table.set_value("truth", "truth", truth)
    table.set_value("null_value", NULL_VALUE, null_value)
    summary_list = _as_summaries(summaries, table, level)
    for summary in summary_list:
        table.require(summary)
    for message in dict.fromkeys(table.doubts(summary_list)):
        warn(message)

    first_rows = []
    results = []
    without_row: dict[str, None] = {}
    groups = table.groups()
    batches = [_in_batches(table, summary, groups, level) for summary in summary_list]
    for position, rows in enumerate(groups):
        for summary, batch in zip(summary_list, batches, strict=True):
            result = batch.get(position)
            if result is None:
                columns = table.columns(summary, rows)
                if columns is None:
                    if summary.needs_own_ends(table.given(summary, rows)):
                        without_row[summary.name] = None
                    continue
                result = summarise_replicates(summary, columns, table.constants, level, len(rows))
            if result.n_used and np.isnan(result.value):
                warn(f"The summary {summary.name!r} is not finite. Look for a division by 0, or too few replicates.")
            first_rows.append(rows[0])
            results.append({"summary": summary.name, **vars(result)})
    for name in without_row:
        warn(f"The summary {name!r} has no row for a method that gives its own low and high, which have one level.")
    labels = table.frame[keys].iloc[first_rows].reset_index(drop=True)
    return pd.concat([labels, pd.DataFrame(results, columns=list(RESULT_COLUMNS))], axis=1)


def _in_batches(table: ReplicateFrame, summary: Summary, groups: list[Indices], level: float) -> dict[int, Summarised]:
    """A summary of many groups at once, by the groups' positions. Those that it lacks must be summarised alone."""
    by_given_columns = defaultdict(list)
    for position, rows in enumerate(groups):
        by_given_columns[tuple(table.given(summary, rows))].append(position)
    results: dict[int, Summarised] = {}
    for given, positions in by_given_columns.items():
        if len(positions) < LEAST_BATCH or summary.lacks([*given, *table.constants]):
            continue
        columns = {name: table.column(name, _ALL_ROWS) for name in given}
        with suppress(FormulaError):  # as for a column outside a reducer, which may have one value in each group
            measurement = Measurement(summary, columns, table.constants, level, len(table.frame))
            batch = measurement.results_of_groups([groups[position] for position in positions])
            pairs = zip(positions, batch, strict=True)
            results |= {position: result for position, result in pairs if result is not None}
    return results


def _error(argument: str, text: str) -> LibraryError:
    return LibraryError(Notice.plain(text, argument))


def _as_keys(by: str | Sequence[str] | None) -> list[str]:
    if by is None:
        return []
    return [by] if isinstance(by, str) else list(dict.fromkeys(by))


def _as_summaries(summaries: Summaries, table: ReplicateFrame, level: float) -> list[Summary]:
    parsed: list[Summary] = []
    items: Sequence[Any] = summaries if isinstance(summaries, list | tuple) else [summaries]
    formulas = {str(name): formula for item in items if isinstance(item, Mapping) for name, formula in item.items()}
    try:
        for item in items:
            is_formulas = isinstance(item, Mapping) and all(isinstance(formula, str) for formula in item.values())
            if not (is_formulas or isinstance(item, str)):
                raise FormulaError(f"each must be a name or {{name: formula}}, not {item!r}.")
        scope = Scope(formulas, table.factors([*CATALOGUE, *formulas]), table.methods, level)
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


def _rows_by_number(numbers: Indices) -> list[Indices]:
    order = np.argsort(numbers, kind="stable")
    starts = np.flatnonzero(np.diff(numbers[order])) + 1
    return np.split(order, starts)


class ReplicateFrame:
    """The replicates, with their columns as floats, and other methods' columns beside them."""

    def __init__(self, frame: Any, by: list[str], method: str, replicate: str) -> None:
        import pandas as pd

        frame = named_columns(from_records(frame))
        if not isinstance(frame, pd.DataFrame | Mapping):
            raise ValueError(f"frame must be a DataFrame or a dict of columns, not {type(frame).__name__}.")
        self.frame = pd.DataFrame(frame)
        if self.frame.empty or not self.frame.columns.is_unique:
            raise ValueError("frame must have rows, and no two columns of one name.")
        for key in by:
            self._require_column("by", key)
            if key in RESULT_COLUMNS:
                raise _error("by", f"the result has a column {key!r} of its own. Rename yours.")
        self.by = by
        self.method = method
        self.replicate = replicate

        # For each name in a formula, the frame's column or a number.
        self.sources = {str(name): name for name in self.frame.columns}
        self.constants: dict[str, float] = {}
        self.sources.pop("level", None)  # a factor of that name must not pass for the confidence level

        self.methods = [str(name) for name in self.frame[method].unique()] if method in self.frame else []
        self._text_columns: set[str] = set()
        self._columns: dict[str, Array] = {}
        self._names_read: dict[str, list[str]] = {}
        self._partners: dict[str, Indices] = {}
        self._kinds_that_give: dict[str, set[int]] = {}

    def set_value(self, argument: str, name: str, value: float | str) -> None:
        """Let a name in formulas stand for the number, or the column, that an argument gives."""
        if isinstance(value, str):
            self._require_column(argument, value)
            self.sources[name] = value
        elif isinstance(value, numbers.Real) and np.isfinite(float(value)):
            self.constants[name] = float(value)
            self.sources.pop(name, None)
        else:
            raise ValueError(f"{argument} must be a finite number or a column's name, not {value!r}.")

    def factors(self, names: Sequence[str]) -> list[str]:
        """Those of the names that are columns with one value in each group."""
        columns = [name for name in names if name in self.sources]
        return [name for name in columns if not self._splits_groups(self.sources[name])]

    def _splits_groups(self, column: str) -> bool:
        if column in self.by:
            return False
        return bool(self._group_numbers([*self.by, column]).max() > self._group_numbers(self.by).max())

    def _require_column(self, argument: str, name: str) -> None:
        if name not in self.frame.columns:
            raise _error(argument, f"frame has no column {name!r}. {suggest(name, self.frame.columns)}")

    def groups(self) -> list[Indices]:
        """The rows of each group, in the order in which the groups first appear."""
        return _rows_by_number(self._group_numbers(self.by))

    def doubts(self, summaries: list[Summary]) -> Iterator[str]:
        """Warnings that the frame may not mean what it will be taken to mean."""
        if self._pools_methods():
            yield f"Rows that differ in {self.method!r} are pooled. Add it to by, to keep the methods apart."
        yield from self._repeats()
        others = [name for name in self.sources if name not in self.by]
        for summary in summaries:
            for name, role in overlooked(summary, self.sources, others):
                yield f"The column {name!r} is not used. If it should be, call it {role!r}."
            columns = {name: self.column(name, _ALL_ROWS) for name in self._names(summary)}
            for name, rows, rule in impossible(columns):
                yield f"Check {name!r} in row {rows.argmax()} (counting from 0): {rule}."

    def _pools_methods(self) -> bool:
        return len(self.methods) > 1 and self._splits_groups(self.method)

    def _repeats(self) -> Iterator[str]:
        """A replicate that comes twice in a group suggests that `by` lacks a factor."""
        if self.replicate not in self.frame:
            return
        numbered = self.frame[self.frame[self.replicate].notna()]
        keys = list(dict.fromkeys(key for key in [*self.by, self.method, self.replicate] if key in numbered))
        if not numbered.duplicated(keys).any():
            return
        others = [name for name in self.frame.columns if name not in (*keys, *INTERVAL_COLUMNS, *OUTPUT_COLUMNS)]
        scalars = [name for name in others if isinstance(numbered[name].iloc[0], Hashable)]
        factors = pooled_factors(numbered, keys, scalars)
        problem = f"Values of {self.replicate!r} repeat within a group"
        if factors:
            names = listed(map(repr, factors))
            yield f"{problem}, so rows that differ in {names} are pooled. Add {names} to by, to keep them apart."
        else:
            yield f"{problem}. If rows are there twice, the MCSEs are too small."

    def _group_numbers(self, keys: list[str]) -> Indices:
        if not keys:
            return np.zeros(len(self.frame), dtype=np.intp)
        return self.frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()

    def _names(self, summary: Summary) -> list[str]:
        """The columns that the summary might read, as far as the frame has them."""
        if summary.name not in self._names_read:
            names = [*self.sources, FAILED]
            paired = {f"{method}.{name}" for method in self.methods for name in names}
            self._names_read[summary.name] = summary.reads({*names, *paired})
        return self._names_read[summary.name]

    def require(self, summary: Summary) -> None:
        """Refuse a summary that needs a column which the frame lacks."""
        for name in compared_with_text(summary.tree([])):
            self._text_columns |= {name, name.rpartition(".")[2]}
        available = [*self._names(summary), *self.constants]
        if any(name.endswith(FAILED) for name in available) and not self._outputs:
            raise _error("summaries", f"{summary.name!r} needs 'estimate', to tell where a method failed.")
        for name in summary.lacks(available):
            name, other_level = end_and_level(name)
            method, dot, _ = name.rpartition(".")
            if other_level and not summary.lacks([key for key in available if not is_end(key)]):
                continue  # some methods may give no ends of their own
            if dot:
                self._require_column("method", self.method)
            if name == "truth":
                cure = "Pass truth=, a number or a column's name."
            elif dot and method not in self.methods:
                cure = f"There is no method {method!r}. {suggest(method, self.methods)}"
            elif other_level:
                cure = "An interval at another level comes from 'estimate' and 'se', where there is no low or high."
            else:
                cure = f"frame has the columns {listed(map(repr, self.frame.columns), most=30)}."
            raise _error("summaries", f"{summary.name!r} needs {name!r}. {cure}")

    def columns(self, summary: Summary, rows: Indices) -> dict[str, Array] | None:
        """What the summary reads for a group, or None if the group's method does not give it."""
        columns = {name: self.column(name, rows) for name in self._names(summary)}
        given = self.given(summary, rows)
        if not summary.lacks([*given, *self.constants]):
            return {name: columns[name] for name in given}
        if summary.lacks([*columns, *self.constants]):
            return None
        if self.method not in self.by:  # nothing shows that the group is a method of its own, so it has failed
            return columns
        is_empty = all(lacks_value(column).all() for name, column in columns.items() if name not in _KNOWN)
        if is_empty and not self._gives_any_output(rows):  # the method has failed on every replicate
            return columns
        return None

    def given(self, summary: Summary, rows: Indices) -> list[str]:
        """Those of the summary's columns that the group's method gives."""
        return [name for name in self._names(summary) if self._is_given(name, rows)]

    @property
    def _outputs(self) -> list[str]:
        return [name for name in OUTPUT_COLUMNS if name in self.sources]

    def _gives_any_output(self, rows: Indices) -> bool:
        return any(self._is_given(name, rows) for name in self._outputs)

    def _failures(self) -> Array:
        """1 on the rows where the method failed, judged on the outputs that it ever gives."""
        failed = np.ones(len(self.frame))
        for rows in _rows_by_number(self._kinds):
            outputs = {name: self.column(name, rows) for name in self._outputs if self._is_given(name, rows)}
            if outputs:
                failed[rows] = has_failed(outputs)
        return failed

    def _is_given(self, name: str, rows: Indices) -> bool:
        """Whether these rows' method ever gives the column for their statistic. If not, that is no failure."""
        if name not in self._kinds_that_give:
            has_value = ~lacks_value(self.column(name, _ALL_ROWS))
            self._kinds_that_give[name] = set(np.unique(self._kinds[has_value]))
        return self._kinds[rows[0]] in self._kinds_that_give[name]

    @cached_property
    def _kinds(self) -> Indices:
        """Numbers the rows by their method and statistic; or by their group, if `by` lacks the method."""
        keys = [key for key in self.by if key in (self.method, "statistic")]
        return self._group_numbers(keys if self.method in keys else self.by)

    def column(self, name: str, rows: Indices | slice) -> Array:
        """The values of a name in a formula, such as `se` or `other.se`."""
        if name not in self.sources and name != FAILED:
            other, _, name = name.rpartition(".")
            partners = self._partner_rows(other)[rows]
            column = self.column(name, partners)
            return np.where(partners < 0, np.array(None if column.dtype == object else np.nan), column)
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name][rows]

    def _read(self, name: str) -> Array:
        if name == FAILED:
            return self._failures()
        series = self.frame[self.sources[name]]
        if name in self._text_columns and series.dtype.kind == "O":
            return np.where(series.isna(), np.array(None), series.astype(str).to_numpy(dtype=object))
        return as_floats(series, f"frame[{self.sources[name]!r}]")

    def _partner_rows(self, other: str) -> Indices:
        """For each row, the other method's row on the same replicate of the same group, or −1."""
        if other not in self._partners:
            keys = [key for key in self.by if key not in (self.method, self.replicate)]
            self._require_pairs(keys)
            numbers = self._group_numbers([*keys, self.replicate])
            their_rows = np.flatnonzero(self.frame[self.method].astype(str) == other)
            row_of = np.full(numbers.max() + 1, -1)
            row_of[numbers[their_rows]] = their_rows
            self._partners[other] = row_of[numbers]
        return self._partners[other]

    def _require_pairs(self, keys: list[str]) -> None:
        self._require_column("replicate", self.replicate)
        if self.method not in self.by:
            raise ValueError(f"by must include {self.method!r} for a paired summary.")
        if self.frame[self.replicate].isna().any():
            raise _error("replicate", f"the column {self.replicate!r} has missing values, so rows cannot be paired.")
        if self.frame.duplicated([*keys, self.method, self.replicate]).any():
            raise _error(
                "replicate",
                f"a method has one value of {self.replicate!r} twice in a group. "
                "Add the columns that tell those rows apart to by.",
            )
