"""The totals and other summaries that people put in a table: their labels, and whether a value is one."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from leaveout.files.errors import InputError
from leaveout.readers.arrow import Floats, Mask, Rows, as_mask
from leaveout.readers.cells import is_text, shown
from leaveout.readers.table import DataColumn, DataTable, as_text

Aggregate = Callable[[Floats], Any]

_SUM = (
    r"(grand |sub-? ?)?totals?|totale|(eind)?totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt(ergebnis)?"
    r"|合計|合计|总计|итого"
)
TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_SD, _VARIANCE = partial(np.std, ddof=1), partial(np.var, ddof=1)


def _se(values: Floats) -> Any:
    return _SD(values) / np.sqrt(len(values))


_SUMMARIES: dict[str, list[Aggregate]] = {
    rf"(.*\W)?({_SUM}|all|overall)(\W.*)?": [np.sum, np.mean],
    r"(.*\W)?(mean|average|avg|mittelwert|moyenne|promedio)(\W.*)?": [np.mean],
    r"median[ea]?|médiane": [np.median],
    r"s\.?d\.?|st(an)?d(ard|\.)? ?(dev\w*\.?)?|stabw|écart.type": [_SD, np.std],
    r"var(iance)?": [_VARIANCE, np.var],
    r"s\.?e\.?m?|st(an)?d(ard|\.)? ?err\w*\.?": [_se],
    r"min(imum|\.)?": [np.min],
    r"max(imum|\.)?": [np.max],
    r"n|count|anzahl": [len],
}
"""Labels, with what a row that has one may hold."""
SUBTOTALS: list[Aggregate] = [np.sum, np.mean, len]
SPREADS: list[Aggregate] = [_SD, _VARIANCE, _se]


def meanings_of(label: str) -> list[Aggregate]:
    words = label[:100].removesuffix(":")
    return [own for pattern, all_ in _SUMMARIES.items() if re.fullmatch(pattern, words, re.IGNORECASE) for own in all_]


def is_rounded(value: float, exact: float) -> bool:
    """As a person would round it."""
    if not np.isfinite(value):
        return False
    last_digit = 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    room = max(min(last_digit, max(1, abs(value) / 100)) / 2, 1e-9 * abs(value))  # the 0s of 100 may well be exact
    return bool(abs(exact - value) <= room)


def agrees(value: float, others: Floats, summaries: list[Aggregate]) -> bool:
    """Whether a value is one of some summaries of the others."""
    others = others[np.isfinite(others)]
    return len(others) > 1 and any(is_rounded(value, summary(others)) for summary in summaries)


def sum_up_groups(values: Floats, rows: Rows, summaries: list[Aggregate]) -> bool:
    """Whether each of the rows is a summary of those since the last."""
    return all(agrees(values[row], values[before + 1 : row], summaries) for before, row in pairwise([-1, *rows[:10]]))


def ends_run(values: Floats, row: int) -> bool:
    """Whether a value is the sum of some rows just above it, as a subtotal is."""
    return bool(np.isclose(np.nancumsum(values[:row][::-1])[1:], values[row], rtol=1e-12, atol=0).any())


_LAST = 15
"""Summaries stand among this many last rows, or else in the first."""
_CODES = (-99, -999, -9999, -99999)


@np.errstate(all="ignore")
def require_observations(table: DataTable, name: str, values: Floats) -> None:
    """Refuse a row of summaries in a column of numbers, and note what only looks like one."""
    if len(values) < 3:
        return
    ends = _Ends(table, name, values)
    ends.check_labelled()
    for row in ends.last_rows:
        ends.check_subtotal(row)
        ends.check_unlabelled(row)
    for row in ends.last_rows[:-1]:
        ends.check_mean_and_spread(row)
    ends.check_settings()
    if (least := np.fmin.reduce(values)) in _CODES and not ((values < 0) & (values > least)).any():
        place = table.place(np.flatnonzero(values == least))
        table.notes.append(f"Column {shown(name)} has {least:g} in {place}. If that means missing, write NA there.")


def _alike(column: DataColumn, row: int) -> Mask:
    return as_mask(pc.equal(column.cells, column.cells[row]))


class _Ends:
    """A table's first row and its last ones, beside one column's numbers."""

    def __init__(self, table: DataTable, name: str, values: Floats) -> None:
        self.table, self.name, self.values = table, name, values
        self.last_rows = range(start := max(1, len(values) - _LAST), len(values))
        self._columns = [column for column in table.columns if not column.is_typed]
        texts = [as_text(c.values[:1]).to_pylist() + as_text(c.values[start - 1 :]).to_pylist() for c in self._columns]
        self._cells = {row: [own[i] for own in texts] for i, row in enumerate([0, *range(start - 1, len(values))])}
        finite = np.isfinite(values[:start])
        self._earlier_sum, self._earlier_count = values[:start].sum(where=finite), np.count_nonzero(finite)

    def _sum_above(self, row: int) -> float:
        return float(self._earlier_sum + np.nansum(self.values[self.last_rows.start : row]))

    def _is_mean_of_those_above(self, row: int) -> bool:
        count = self._earlier_count + np.isfinite(self.values[self.last_rows.start : row]).sum()
        return bool(row > 0 and count > 1 and is_rounded(self.values[row], self._sum_above(row) / count))

    def _words(self, row: int) -> list[tuple[DataColumn, str]]:
        return [(column, cell) for column, cell in zip(self._columns, self._cells[row], strict=True) if is_text(cell)]

    def _refusal(self, row: int, label: str) -> InputError:
        message = f"this is a row of totals or other summaries{f' ({shown(label)})' * bool(label)}. "
        return self.table.error(f"{message}Delete such rows, or relabel it if it is an observation.", [row])

    def check_labelled(self) -> None:
        """A group may be called `total`, a method `mean` and a child `Max`, so a label alone is seldom enough."""
        values = self.values
        labelled = [(row, *own) for row in [*self.last_rows, 0] for own in self._words(row) if meanings_of(own[1])]
        twins = {(row, column): np.flatnonzero(_alike(column, row)) for row, column, _ in labelled}
        rows = {row for (row, _), alike in twins.items() if len(alike) == 1}  # not those with N for no
        observations = np.delete(values, list(rows)) if rows else values
        for row, column, label in labelled:
            alike, meanings = twins[row, column], meanings_of(label)
            is_mean = np.mean in meanings and self._is_mean_of_those_above(row)
            if len(alike) > 1:
                is_sure = np.diff(alike).min() > 2 and sum_up_groups(values, alike, meanings)
            elif TOTAL.fullmatch(label) or (np.sum in meanings and ends_run(values, row)):
                is_sure = np.isfinite(values[row])
            elif is_mean or agrees(values[row], observations, meanings):
                is_outside = row == 0 or not any(np.isfinite(values[own]) for own in {*range(row, len(values))} - rows)
                leads_others = is_mean and row > 2 and (row + 1, column) in twins
                if not (is_sure := leads_others or (is_outside and (np.mean in meanings or len(rows) > 1))):
                    note = f"In {self.table.place([row])}, {shown(label)} is read as an observation. Is it a summary?"
                    self.table.notes.append(note)
            else:
                continue
            if is_sure:
                raise self._refusal(row, label)

    def check_subtotal(self, row: int) -> None:
        """A spreadsheet labels it with its group and a word in any language, as in `north Ergebnis`, or not at all.

        `West Virginia` may follow `Virginia` with its mean by chance, so the first two groups must both have one.
        """
        for column, label, group in zip(self._columns, self._cells[row], self._cells[row - 1], strict=True):
            if not group:
                continue
            if not label:
                alike, summaries = _alike(column, row), SUBTOTALS[:1]
            elif label.startswith(f"{group} "):
                alike, summaries = as_mask(pc.ends_with(column.cells, label.removeprefix(group))), SUBTOTALS
            elif label.endswith(f" {group}"):
                alike, summaries = as_mask(pc.starts_with(column.cells, label.removesuffix(group))), SUBTOTALS
            else:
                continue
            rows = np.flatnonzero(alike)[:2]
            if len(rows) == 2 and any(sum_up_groups(self.values, rows, [own]) for own in summaries):
                raise self._refusal(int(rows[0]), str(column.cells[rows[0]].as_py()))

    def _is_apart(self, row: int) -> bool:
        lines = self.table.lines
        return bool(row > 1 and lines[row] - lines[row - 1] > 1 == lines[row - 1] - lines[row - 2])

    def _has_gap(self, row: int, above: int) -> bool:
        cells = zip(self._cells[0], self._cells[above], self._cells[row], strict=True)
        return any(first and other and not own for first, other, own in cells)

    def check_mean_and_spread(self, row: int) -> None:
        """Without labels, as a spreadsheet's formulas stand under their column."""
        values = self.values
        if self._is_mean_of_those_above(row) and values[row + 1] % 1 and agrees(values[row + 1], values[:row], SPREADS):
            self._doubt(row, "mean", is_sure=self._has_gap(row, row - 1) and self._has_gap(row + 1, row - 1))

    def check_unlabelled(self, row: int) -> None:
        """The last row, or one after an empty row. Among a few small numbers, its value alone is often chance."""
        is_last, is_apart = row == self.last_rows[-1], self._is_apart(row)
        if not (is_last or is_apart) or (abs(self.values[:row]) > 0).sum() < 2:
            return
        has_gap = self._has_gap(row, row - 1)
        if np.isfinite(self.values[row]) and np.isclose(self._sum_above(row), self.values[row], rtol=1e-9, atol=0):
            if has_gap or is_apart or row >= 5:
                self._doubt(row, "sum", is_sure=has_gap)
        elif (has_gap or is_apart) and self._is_mean_of_those_above(row):
            self._doubt(row, "mean", is_sure=False)

    def _doubt(self, row: int, what: str, *, is_sure: bool) -> None:
        message = f"column {shown(self.name)} holds the {what} of the rows above"
        if is_sure:
            cure = "Delete this row of totals, or fill it in."
            raise self.table.error(f"{message}, in a row with empty cells. {cure}", [row])
        self.table.notes.append(f"In {self.table.place([row])}, {message}. If that is no observation, delete it.")

    def check_settings(self) -> None:
        """An instrument may write them above or below its data, in the same columns, with an empty row between."""
        is_first_apart = (np.diff(self.table.lines[:_LAST]) > 1).any()
        for row in [0] * bool(is_first_apart) + [*filter(self._is_apart, self.last_rows)]:
            if word := next((cell for column, cell in self._words(row) if column.holds_numbers), None):
                where = f"In {self.table.place([row])}, {shown(word)} stands in a column of numbers"
                self.table.notes.append(f"{where}. If that is no observation, delete it and any like it.")
