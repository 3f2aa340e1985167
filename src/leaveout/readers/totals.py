"""Refuse numbers that are not observations: rows of totals or other summaries, and codes for a missing value."""

import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow.compute as pc

from leaveout.readers.numbers import Cells, Floats, Rows, as_array, hold_numbers, is_text, matches, shown
from leaveout.readers.table import FOOT_ROWS, DataColumn, DataTable

Aggregate = Callable[[Floats], Any]

_SUM = (
    r"(grand |sub-? ?)?totals?|totale|(eind)?totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt(ergebnis)?"
    r"|合計|合计|总计|итого"
)
_TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_SD = partial(np.std, ddof=1)
_VARIANCE = partial(np.var, ddof=1)


def _se(values: Floats) -> Any:
    return _SD(values) / np.sqrt(len(values))


_SUMMARIES: dict[str, list[Aggregate]] = {
    rf"(.*[\W_])?({_SUM}|all|overall)([\W_].*)?": [np.sum, np.mean],
    r"(.*\W)?(mean|average|avg|mittelwert|moyenne|promedio)(\W.*)?": [np.mean],
    r"median[ea]?|médiane": [np.median],
    r"s\.?d\.?|st(an)?d(ard|\.)? ?(dev\w*\.?)?|stabw|écart.type": [_SD, np.std],
    r"var(iance)?": [_VARIANCE, np.var],
    r"s\.?e\.?m?|st(an)?d(ard|\.)? ?err\w*\.?": [_se],
    r"min(imum|\.)?": [np.min],
    r"max(imum|\.)?": [np.max],
    r"n|count|anzahl": [len],
}
"""Patterns of labels, each with the summaries that a row with such a label may hold."""
_OFTEN_BY_CHANCE = (np.min, np.max, len)
"""The summaries that count only beside another summary's row, since a child may be called Max and be the tallest."""
_SUBTOTALS: list[Aggregate] = [np.sum, np.mean, len]
_CURE = "Delete such rows, or end the table above them with --last. If it is an observation, pass --keep-totals."
_CODES = (-99, -999, -9999, -99999)
"""Numbers that often stand for a missing value."""


class Observations:
    """A table's columns of numbers, each read once, and refused if any of its rows is not an observation."""

    def __init__(self, table: DataTable) -> None:
        self._table = table
        self._read: dict[DataColumn, Floats] = {}

    def numbers(self, name: str) -> Floats:
        table = self._table
        column = table.column(name)
        if column not in self._read:
            values = table.numbers(name)
            if table.study is None and not column.sources:  # no person wrote a study's file, or a formula's column
                self._refuse_summaries(column, values)
                least = np.fmin.reduce(values)
                if least in _CODES and not ((values < 0) & (values > least)).any():
                    table.refuse_code(column.name, f"{least:g}", np.flatnonzero(values == least))
            self._read[column] = values
        return self._read[column]

    @cached_property
    def _signs(self) -> list["_Signs"]:
        return [_Signs.of(column) for column in self._table.columns if not column.is_typed]

    @cached_property
    def _signs_with_labels(self) -> list["_Signs"]:
        return [signs for signs in self._signs if signs.rows_by_label or signs.subtotals]

    @np.errstate(all="ignore")
    def _refuse_summaries(self, column: DataColumn, values: Floats) -> None:
        table = self._table
        if table.keeps_totals or len(values) < 3:
            return
        totals = list(_unlabelled(table, (signs for signs in self._signs if signs.column is not column), values))
        for signs in self._signs_with_labels:
            totals += _labelled(signs.rows_by_label, values)
            for rows, summaries in signs.subtotals:
                if len(rows) > 1 and any(_follow_groups(values, rows, [summary]) for summary in summaries):
                    totals.append(int(rows[0]))
        if totals:
            problem = f"this is a row of totals or other summaries of column {shown(column.name)}."
            raise table.error(f"{problem} {_CURE}", [min(totals)])
        for row in _settings(table, self._signs):
            raise table.error(f"this stands apart and has a word among numbers, as a setting does. {_CURE}", [row])


class _Signs(NamedTuple):
    """What a column of text says about rows of summaries, whichever column of numbers is read."""

    column: DataColumn
    ends: dict[int, str]
    """The cells of the first row and of the last ones, by row."""
    rows_by_label: dict[str, Rows]
    """The rows of each label that names a summary."""
    subtotals: list[tuple[Rows, list[Aggregate]]]
    """Rows that are a spreadsheet's subtotals if they all hold one of these summaries of their groups."""

    @classmethod
    def of(cls, column: DataColumn) -> Self:
        cells = column.cells
        start = max(0, len(cells) - FOOT_ROWS - 1)
        ends = {0: cells[0].as_py()} | dict(enumerate(cells[start:].to_pylist(), start))
        labels = dict.fromkeys([*filter(is_text, ends.values()), *_labels_with_total(cells)])
        rows_by_label = {label: _rows_with(cells, label) for label in labels if _summaries_named(label)}

        # A subtotal has no label, or its group's label and a word, as in `north Ergebnis`.
        # `West Virginia` may follow `Virginia` with its mean by chance, so the first two groups must both have one.
        subtotals: list[tuple[Rows, list[Aggregate]]] = []
        if any(group and not label for group, label in pairwise(ends.values())):
            rows = np.flatnonzero(as_array(pc.binary_length(cells)) == 0)
            # Gaps among numbers are common, so each must have a subtotal, but for the last with a grand total.
            is_among_numbers = hold_numbers(list(ends.values()))
            subtotals.append((rows[: max(2, len(rows) - 1) if is_among_numbers else 2], [np.sum]))
        for group, label in dict.fromkeys(pairwise(ends.values())):
            if label.startswith(f"{group} "):
                subtotals.append((_rows_with(cells, label.removeprefix(group), before=".*")[:2], _SUBTOTALS))
            elif label.endswith(f" {group}"):
                subtotals.append((_rows_with(cells, label.removesuffix(group), after=".*")[:2], _SUBTOTALS))
        return cls(column, ends, rows_by_label, subtotals)


def _labelled(rows_by_label: dict[str, Rows], values: Floats) -> Iterator[int]:
    """Yield the rows whose label names a summary, and that hold its value. A label such as Total is enough alone."""
    lone_rows = {int(rows[0]) for rows in rows_by_label.values() if len(rows) == 1 and np.isfinite(values[rows[0]])}
    for label, rows in rows_by_label.items():
        row = int(rows[0])
        summaries = _summaries_named(label)
        if len(rows) > 1 and _follow_groups(values, rows, summaries):
            yield row
        if len(rows) > 1 or row not in lone_rows:
            continue
        sums_upwards = np.nancumsum(values[:row][::-1])[1:]
        if _TOTAL.fullmatch(label) or (np.sum in summaries and np.isclose(sums_upwards, values[row], 1e-12, 0).any()):
            yield row
        observations = values.copy()
        observations[list(lone_rows)] = np.nan
        if not lone_rows & {row - 1, row + 1}:
            if row > 0 and values[row] % 1 == 0 and np.isfinite(observations[row:]).any():
                continue  # among the observations, a whole number agrees too often by chance
            summaries = [summary for summary in summaries if summary not in _OFTEN_BY_CHANCE]
        if _holds(values[row], observations[:row] if row else observations, summaries):
            yield row


def _unlabelled(table: DataTable, others: Iterator[_Signs], values: Floats) -> Iterator[int]:
    """The last rows that hold the sum or the mean of those above, where that can hardly be chance."""
    last = len(values) - 1
    labels = (signs.ends[last] for signs in others if signs.ends[0] and signs.ends[last - 1])
    lacks_label = next(labels, None) == "" and not any(map(is_text, labels))

    start = max(2, len(values) - FOOT_ROWS)
    earlier = values[:start][np.isfinite(values[:start])]
    total, count = earlier.sum(), len(earlier)
    for row in (start + np.flatnonzero(np.isfinite(values[start:]))).tolist():
        value = values[row]
        is_set_off = row == last and (lacks_label or _is_apart(table, row))
        if math.isclose(total, value, rel_tol=1e-9):
            has_many_terms = (values[:row] > 0).sum() >= 5 and (row == last or _is_apart(table, row))
            if has_many_terms or (is_set_off and (abs(values[:row]) > 0).sum() >= 2):
                yield row
        if count > 1 and _is_rounded(value, total / count):  # a whole number agrees too often by chance
            below = values[row + 1] if row < last else np.nan
            has_spread = below % 1 > 0 and _holds(below, values[:row], [_SD, _VARIANCE, _se])
            if has_spread or (is_set_off and value % 1 > 0):
                yield row
        total += value
        count += 1


def _settings(table: DataTable, columns: list[_Signs]) -> Iterator[int]:
    """The rows that an empty row parts from the data, and that have a word in a column of numbers."""
    rows = [row for row in range(max(1, len(table) - FOOT_ROWS), len(table)) if _is_apart(table, row)]
    if not table.has_header and (np.diff(table.lines[:FOOT_ROWS]) > 1).any():
        rows.insert(0, 0)
    for row in rows:
        if any(is_text(signs.ends[row]) and signs.column.holds_numbers for signs in columns):
            yield row


def _summaries_named(label: str) -> list[Aggregate]:
    """The summaries that a label may name."""
    words = label[:100].removesuffix(":")
    matching = [summaries for pattern, summaries in _SUMMARIES.items() if re.fullmatch(pattern, words, re.IGNORECASE)]
    return list(chain(*matching))


def _labels_with_total(cells: Cells) -> list[str]:
    """The first few labels, anywhere in a column, that have a word such as "total" in them."""
    words = pc.ascii_ltrim(cells, "0123456789+-.,eE")  # so that numbers are passed over
    labels = pc.unique(cells.filter(pc.binary_length(words).cast("bool")))
    if not len(labels):  # compiling the pattern for each column of a wide file would be slow
        return []
    has_total = pc.match_substring_regex(labels, rf"(?i)(^|\PL)({_SUM})(\PL|$)")
    return list(labels.filter(has_total)[:FOOT_ROWS].to_pylist())


def _holds(value: float, others: Floats, summaries: list[Aggregate]) -> bool:
    """Whether a value is one of some summaries of the others."""
    others = others[np.isfinite(others)]
    return len(others) > 1 and any(_is_rounded(value, summary(others)) for summary in summaries)


def _is_rounded(value: float, exact: float) -> bool:
    """Whether a value is the exact one as a person would round it."""
    if not np.isfinite(value):
        return False
    exponent = Decimal(repr(float(value))).normalize().as_tuple().exponent
    last_digit = min(10.0 ** int(exponent), max(1, abs(value) / 100))  # the 0s of 100 may well be exact
    return bool(abs(exact - value) <= max(last_digit / 2, 1e-9 * abs(value)))


def _follow_groups(values: Floats, rows: Rows, summaries: list[Aggregate]) -> bool:
    """Whether each of the rows holds a summary of the values since the row before. Ten rows are enough to tell.

    A group may have a single value, which its sum or mean repeats, as long as another group has more.
    """
    groups = [(values[row], values[before + 1 : row]) for before, row in pairwise([-1, *rows[:10]])]
    agreements = [_holds(value, group, summaries) for value, group in groups if len(group) != 1 or group[0] != value]
    return bool(agreements) and all(agreements)


def _is_apart(table: DataTable, row: int) -> bool:
    """Whether an empty line comes before this row, and none before the row above."""
    lines = table.lines
    return bool(row > 1 and lines[row] - lines[row - 1] > 1 and lines[row - 1] - lines[row - 2] == 1)


def _rows_with(cells: Cells, label: str, *, before: str = "", after: str = "") -> Rows:
    """The rows that have a label. `before` and `after` are patterns of what else their cells hold."""
    literal = "".join(f"\\x{{{ord(sign):x}}}" for sign in label)
    return np.flatnonzero(matches(cells, f"{before}{literal}{after}"))
