"""`lo.summarise`: summaries of any simulation's replicates, for a DataFrame and for the command."""

from __future__ import annotations

import inspect
import json
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.errors import LibraryError, Notice, RowsAtFault, suggest
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError
from leaveout.labels import Labels
from leaveout.reporting.from_table.results import Caller, TableSummaries
from leaveout.reporting.from_table.table import FIRST_VALUES, GroupedTable
from leaveout.reporting.summaries.catalogue import FUNCTION_IN_FILE, NULL_VALUE, STATISTIC, Scope, Summary
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS
from leaveout.resampling.checks import tail, true_or_false, warn
from leaveout.resampling.containers import named_columns
from leaveout.resampling.data import as_floats, from_records
from leaveout.resampling.formulas import declared_categories

if TYPE_CHECKING:
    import pandas as pd

Definitions = Mapping[str, str | Callable[[Any], Any]]
Summaries = str | Definitions | Sequence[str | Definitions]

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
    per_replicate: Mapping[str, str] | None = None,
    statistic: str = "statistic",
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
        name other summaries, as in "mse / ols.mse", also at another level, as in "rejection(0.01)". A reducer takes
        `where=`, and "at(rejection, effect=0)" is a formula's value in another group. `{name: function}` calls a
        function on a DataFrame of each group's replicates. It returns a number or a mapping of numbers.
    by
        The columns whose values tell the groups apart. The method is always one of them. The groups come as they
        first appear, or in a categorical's order.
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
    per_replicate
        `{name: formula}`, whose reducers run over the statistics of one method in one replicate, as in
        `{"found": "sum(pvalue <= 0.05)"}`. Summaries read those names as columns.
    statistic
        For `per_replicate`, the column that tells the rows of one replicate apart. It is then one of `by`.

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

    per_replicate = {} if per_replicate is None else per_replicate
    is_mapping = isinstance(per_replicate, Mapping)
    if not (is_mapping and all(isinstance(text, str) for pair in per_replicate.items() for text in pair)):
        raise ValueError(f"per_replicate must be {{name: formula}}, not {per_replicate!r:.60}.")
    statistics = table.find(STATISTIC) if per_replicate else None
    if statistic != STATISTIC:
        statistics = table.require(STATISTIC, statistic)

    grouped = GroupedTable(table, [str(key) for key in keys], choices, level, statistics)
    parsed, functions = _as_summaries(summaries, grouped)
    pool = true_or_false("pool", pool)
    summarised = TableSummaries(grouped, parsed, pool, grouped.per_replicate(per_replicate), functions)
    for message in dict.fromkeys(summarised.warnings):
        warn(message)
    labels: pd.DataFrame = table.frame[grouped.keys].iloc[summarised.first_rows].reset_index(drop=True)
    if summarised.across_statistics and grouped.statistic:
        column = labels[grouped.statistic]
        column = column.astype("Int64") if column.dtype.kind in "iu" else column
        labels[grouped.statistic] = column.mask(np.isin(summarised.summary_labels, list(summarised.across_statistics)))
    results = {name: summarised.numbers[name] for name in RESULT_COLUMNS[1:]}
    return labels.assign(summary=summarised.summary_labels, **results)


def _finite(argument: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise ValueError(f"{argument} must be a finite number or a column's name, not {value!r}.")
    return float(value)


def _as_summaries(summaries: Summaries, grouped: GroupedTable) -> tuple[list[Summary], dict[str, Caller]]:
    """Return the summaries, and the functions of those that are functions."""
    given: list[tuple[str, Any]] = []  # a name of the catalogue has no definition
    try:
        for item in summaries if isinstance(summaries, list | tuple) else [summaries]:
            if isinstance(item, str):
                given.append((item, None))
            elif isinstance(item, Mapping) and all(isinstance(each, str) or callable(each) for each in item.values()):
                given += [(str(name), definition) for name, definition in item.items()]
            else:
                raise FormulaError(f"each must be a name, {{name: formula}} or {{name: function}}, not {item!r}.")
        functions = {name: definition for name, definition in given if callable(definition)}
        scope = grouped.scope({name: formula for name, formula in given if isinstance(formula, str)}, functions)
        parsed = [_as_summary(name, definition, scope) for name, definition in given]
    except FormulaError as error:
        raise error.about("summaries") from None
    if not given or len(dict(given)) < len(given):
        raise ValueError("summaries must hold at least one summary, and no name twice.")
    return parsed, {name: partial(lambda same, _labels: nullcontext(same), each) for name, each in functions.items()}


def _as_summary(name: str, definition: str | Callable[[Any], Any] | None, scope: Scope) -> Summary:
    if definition is None:
        return Summary.named(name, scope)
    if isinstance(definition, str):
        if FUNCTION_IN_FILE.fullmatch(definition):
            raise FormulaError(f"{definition!r} names a function in a file. Import it, and pass the function itself.")
        return Summary.defined(name, definition, scope)
    try:
        return Summary.of_function(name, name, inspect.signature(definition).parameters)
    except ValueError:  # some compiled functions have no signature
        return Summary.of_function(name, name, [])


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
            try:  # without a hint, pandas would make a hash table as long as the column
                codes, values = pd.factorize(self.frame[name], use_na_sentinel=False, size_hint=2**12)
            except TypeError:  # lists and arrays have no hash
                codes, values = pd.factorize(self.frame[name].map(repr))
            names = list(map(str, values.tolist()))
            for position in np.flatnonzero(pd.Index(values).isna()):
                names[position] = ""
            self._labels[name] = Labels(names, codes)
        return self._labels[name]

    def levels(self, name: str) -> list[str]:
        categories = declared_categories(self.frame[name])
        return [] if categories is None else list(map(str, categories))

    def first_values(self, name: str) -> list[str]:
        return [str(value) for value in self.frame[name].iloc[:FIRST_VALUES]]

    def place(self, rows: Indices) -> str:
        return str(RowsAtFault(tuple(rows.tolist()), "frame"))

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        notice.argument = "" if rows is None else self.place(rows)
        return LibraryError(notice)
