"""Numbers that are not observations: rows of totals or other summaries, and codes for a missing value.

A row that surely is a summary stops the command. One that only looks like it gets a note.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from leaveout.files.errors import InputError
from leaveout.readers.numbers import Floats, Mask, Rows
from leaveout.readers.spelling import is_text, shown
from leaveout.readers.table import FOOT_ROWS, DataColumn, DataTable, as_text

Aggregate = Callable[[Floats], Any]

_SUM = (
    r"(grand |sub-? ?)?totals?|totale|(eind)?totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt(ergebnis)?"
    r"|合計|合计|总计|итого"
)
_TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_WITH_TOTAL = rf"(?i)(^|\PL)({_SUM})(\PL|$)"
"""A label with such a word in it, for Arrow's RE2."""
_SD = partial(np.std, ddof=1)
_VARIANCE = partial(np.var, ddof=1)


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
"""Patterns of labels, each with the summaries that a row with such a label may hold."""
_SUBTOTALS: list[Aggregate] = [np.sum, np.mean, len]
_SPREADS: list[Aggregate] = [_SD, _VARIANCE, _se]


def _meanings_of(label: str) -> list[Aggregate]:
    """The summaries that a label may name."""
    words = label[:100].removesuffix(":")
    meanings = []
    for pattern, summaries in _SUMMARIES.items():
        if re.fullmatch(pattern, words, re.IGNORECASE):
            meanings += summaries
    return meanings


def _is_rounded(value: float, exact: float) -> bool:
    """Whether a value is the exact one as a person would round it."""
    if not np.isfinite(value):
        return False
    exponent = Decimal(repr(float(value))).normalize().as_tuple().exponent
    last_digit = min(10.0 ** int(exponent), max(1, abs(value) / 100))  # the 0s of 100 may well be exact
    return bool(abs(exact - value) <= max(last_digit / 2, 1e-9 * abs(value)))


def _agrees(value: float, others: Floats, summaries: list[Aggregate]) -> bool:
    """Whether a value is one of some summaries of the others."""
    others = others[np.isfinite(others)]
    return len(others) > 1 and any(_is_rounded(value, summary(others)) for summary in summaries)


def _sum_up_groups(values: Floats, rows: Rows, summaries: list[Aggregate]) -> bool:
    """Whether each of the rows holds a summary of the values since the row before. Ten rows are enough to tell.

    A group may have a single value, which its sum or mean repeats, as long as another group has more.
    """
    agreements = []
    for before, row in pairwise([-1, *rows[:10]]):
        group = values[before + 1 : row]
        if group.tolist() != [values[row]]:
            agreements.append(_agrees(values[row], group, summaries))
    return bool(agreements) and all(agreements)


def _ends_run(values: Floats, row: int) -> bool:
    """Whether a value is the sum of two or more rows just above it, as a subtotal is."""
    sums_upwards = np.nancumsum(values[:row][::-1])
    return bool(np.isclose(sums_upwards[1:], values[row], rtol=1e-12, atol=0).any())


_CURE = "Delete such rows, or end the table above them with --last. If it is an observation, pass --keep-totals."
_CODES = (-99, -999, -9999, -99999)
"""Numbers that often stand for a missing value."""


@np.errstate(all="ignore")
def require_observations(table: DataTable, name: str, values: Floats) -> None:
    """Refuse a row of summaries in a column of numbers, and note what only looks like one."""
    if not table.keeps_totals:
        if len(values) >= 3:
            _check_ends(_Ends(table, name, values))
        _note_labels_with_total(table, values)
    _refuse_missing_code(table, name, values)


def _check_ends(ends: "_Ends") -> None:
    ends.check_labelled()
    for row in ends.last_rows:
        ends.check_subtotal(row)
        ends.check_unlabelled(row)
    for row in ends.last_rows[:-1]:
        ends.check_mean_and_spread(row)
    ends.check_settings()


def _note_labels_with_total(table: DataTable, values: Floats) -> None:
    """Note a label with a word such as "total", wherever in the table it stands."""
    for column in table.columns:
        if column.is_typed:
            continue
        rows = np.flatnonzero(_has_total(column) & ~np.isnan(values))
        if len(rows):
            label = shown(column.cells[rows[0]].as_py())
            table.notes.append(
                f"In {table.place(rows)}, a label such as {label} is read as an observation. "
                "Delete any row of totals. If there is none, --keep-totals ends this note."
            )


def _has_total(column: DataColumn) -> Mask:
    """Which cells have such a word. Only the distinct labels are searched, and no column of numbers."""
    nowhere = np.zeros(len(column.values), bool)
    has_words = pc.not_equal(pc.ascii_ltrim(column.cells, "0123456789+-.,eE"), "")
    labels = pc.unique(column.cells.filter(has_words))
    totals = labels.filter(pc.match_substring_regex(labels, _WITH_TOTAL))
    return np.array(pc.is_in(column.cells, totals)) if len(totals) else nowhere


def _refuse_missing_code(table: DataTable, name: str, values: Floats) -> None:
    """Refuse a number such as -999, if it is the only negative one."""
    least = np.fmin.reduce(values)
    if least in _CODES and not ((values < 0) & (values > least)).any():
        table.refuse_code(name, f"{least:g}", np.flatnonzero(values == least))


def _alike(column: DataColumn, row: int) -> Mask:
    """Which rows have the same cell as this one."""
    return np.array(pc.equal(column.cells, column.cells[row]))


class _Ends:
    """The checks of a table's first row and its last ones, against one column's numbers."""

    def __init__(self, table: DataTable, name: str, values: Floats) -> None:
        self.table = table
        self.name = name
        self.values = values
        start = max(1, len(values) - FOOT_ROWS)
        self.last_rows = range(start, len(values))

        # The text of the first row, of the last rows, and of the row above those.
        rows = [0, *range(start - 1, len(values))]
        self._columns = [column for column in table.columns if not column.is_typed]
        texts = [
            as_text(column.values[:1]).to_pylist() + as_text(column.values[start - 1 :]).to_pylist()
            for column in self._columns
        ]
        self._cells = {row: [cells[index] for cells in texts] for index, row in enumerate(rows)}

        is_finite = np.isfinite(values[:start])
        self._earlier_sum = values[:start].sum(where=is_finite)
        self._earlier_count = np.count_nonzero(is_finite)

    def _sum_above(self, row: int) -> float:
        return float(self._earlier_sum + np.nansum(self.values[self.last_rows.start : row]))

    def _is_mean_of_those_above(self, row: int) -> bool:
        count = self._earlier_count + np.isfinite(self.values[self.last_rows.start : row]).sum()
        return bool(row > 0 and count > 1 and _is_rounded(self.values[row], self._sum_above(row) / count))

    def _words(self, row: int) -> list[tuple[DataColumn, str]]:
        """The cells of a row that hold text, each with its column."""
        return [(column, cell) for column, cell in zip(self._columns, self._cells[row], strict=True) if is_text(cell)]

    def _refusal(self, row: int, label: str) -> InputError:
        quoted = f" ({shown(label)})" if label else ""
        return self.table.error(f"this is a row of totals or other summaries{quoted}. {_CURE}", [row])

    def check_labelled(self) -> None:
        """Check the rows with a label such as Total or Mean.

        A group may be called `total`, a method `mean` and a child `Max`, so a label alone is seldom enough.
        """
        values = self.values
        labelled = []
        for row in [*self.last_rows, 0]:
            labelled += [(row, column, label) for column, label in self._words(row) if _meanings_of(label)]
        rows_with_label = {(row, column): np.flatnonzero(_alike(column, row)) for row, column, _ in labelled}
        # A label that comes more than once may be a plain one, such as N for no.
        suspects = {row for (row, _), alike in rows_with_label.items() if len(alike) == 1}
        observations = np.delete(values, list(suspects)) if suspects else values

        for row, column, label in labelled:
            alike = rows_with_label[row, column]
            meanings = _meanings_of(label)
            is_mean = np.mean in meanings and self._is_mean_of_those_above(row)
            if len(alike) > 1:
                if _sum_up_groups(values, alike, meanings):
                    raise self._refusal(int(alike[0]), label)
            elif _TOTAL.fullmatch(label) or (np.sum in meanings and _ends_run(values, row)):
                if np.isfinite(values[row]):
                    raise self._refusal(row, label)
            elif is_mean or _agrees(values[row], observations, meanings):
                leads_others = is_mean and row > 2 and (row + 1, column) in rows_with_label
                is_outside = row == 0 or not self._has_observation_below(row, suspects)
                if leads_others or (is_outside and (np.mean in meanings or len(suspects) > 1)):
                    raise self._refusal(row, label)
                note = f"In {self.table.place([row])}, {shown(label)} is read as an observation. Is it a summary?"
                self.table.notes.append(note)

    def _has_observation_below(self, row: int, suspects: set[int]) -> bool:
        return any(np.isfinite(self.values[below]) for below in range(row, len(self.values)) if below not in suspects)

    def check_subtotal(self, row: int) -> None:
        """Check for a spreadsheet's subtotal, which has no label, or its group's and a word: `north Ergebnis`.

        `West Virginia` may follow `Virginia` with its mean by chance, so the first two groups must both have one.
        """
        for column, label, group in zip(self._columns, self._cells[row], self._cells[row - 1], strict=True):
            if not group:
                continue
            if not label:
                is_alike = _alike(column, row)
            elif label.startswith(f"{group} "):
                is_alike = np.array(pc.ends_with(column.cells, label.removeprefix(group)))
            elif label.endswith(f" {group}"):
                is_alike = np.array(pc.starts_with(column.cells, label.removesuffix(group)))
            else:
                continue
            summaries: list[Aggregate] = _SUBTOTALS if label else [np.sum]
            rows = np.flatnonzero(is_alike)[:2]
            if len(rows) == 2 and any(_sum_up_groups(self.values, rows, [summary]) for summary in summaries):
                raise self._refusal(int(rows[0]), str(column.cells[rows[0]].as_py()))

    def _is_apart(self, row: int) -> bool:
        """Whether an empty line comes before this row, and none before the row above."""
        lines = self.table.lines
        return bool(row > 1 and lines[row] - lines[row - 1] > 1 and lines[row - 1] - lines[row - 2] == 1)

    def _has_gap(self, row: int, above: int) -> bool:
        """Whether a row leaves a cell empty that both the first row and a row above it fill."""
        cells = zip(self._cells[0], self._cells[above], self._cells[row], strict=True)
        return any(first_cell and cell_above and not cell for first_cell, cell_above, cell in cells)

    def _is_nameless(self, row: int, above: int) -> bool:
        """Whether a row has no text, and lacks the first of the other cells, which names the rows above it."""
        cells = zip(self._columns, self._cells[0], self._cells[above], self._cells[row], strict=True)
        other_cells = [cell for column, first, upper, cell in cells if first and upper and column.name != self.name]
        return other_cells[:1] == [""] and not self._words(row)

    def check_mean_and_spread(self, row: int) -> None:
        """Check for a mean with a spread below it, both without labels, as formulas stand under their column."""
        spread = self.values[row + 1]
        has_decimals = spread % 1 != 0  # a whole number agrees too often by chance
        if self._is_mean_of_those_above(row) and has_decimals and _agrees(spread, self.values[:row], _SPREADS):
            self._doubt(row, "mean", is_sure=self._is_nameless(row, row - 1) and self._is_nameless(row + 1, row - 1))

    def check_unlabelled(self, row: int) -> None:
        """Check the last row, or one after an empty row, for the sum or the mean of those above.

        Among a few small numbers, such a value alone is often chance.
        """
        is_apart = self._is_apart(row)
        if not (row == self.last_rows[-1] or is_apart) or (abs(self.values[:row]) > 0).sum() < 2:
            return
        value = self.values[row]
        has_gap = self._has_gap(row, row - 1)
        if np.isfinite(value) and np.isclose(self._sum_above(row), value, rtol=1e-9, atol=0):
            if has_gap or is_apart or row >= 5:
                self._doubt(row, "sum", is_sure=self._is_nameless(row, row - 1))
        elif (has_gap or is_apart) and self._is_mean_of_those_above(row):
            self._doubt(row, "mean", is_sure=False)

    def _doubt(self, row: int, summary: str, *, is_sure: bool) -> None:
        message = f"column {shown(self.name)} holds the {summary} of the rows above"
        if is_sure:
            raise self.table.error(f"{message}, with no label, as a row of totals does. {_CURE}", [row])
        self.table.notes.append(f"In {self.table.place([row])}, {message}. If that is no observation, delete it.")

    def check_settings(self) -> None:
        """Check for an instrument's settings, which stand above or below its data with an empty row between."""
        rows = list(filter(self._is_apart, self.last_rows))
        if (np.diff(self.table.lines[:FOOT_ROWS]) > 1).any():
            rows.insert(0, 0)
        for row in rows:
            word = next((cell for column, cell in self._words(row) if column.holds_numbers), None)
            if word:
                where = f"In {self.table.place([row])}, {shown(word)} stands in a column of numbers"
                self.table.notes.append(f"{where}. If that is no observation, delete it and any like it.")
