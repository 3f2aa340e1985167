"""Numbers that are not observations: a row of totals or other summaries, and a code for a missing value."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from leaveout.files.errors import InputError
from leaveout.files.tables.arrow import Floats, Mask, Rows, as_mask
from leaveout.files.tables.cells import is_text, shown
from leaveout.files.tables.table import Column, Table, as_text

_LAST = 15
"""Summaries stand among this many last rows, or else in the first."""

_SUM = (
    r"(grand |sub-? ?)?totals?|totale|(eind)?totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt(ergebnis)?"
    r"|合計|合计|总计|итого"
)
_TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_SD, _VARIANCE = partial(np.std, ddof=1), partial(np.var, ddof=1)


def _se(values: Floats) -> Any:
    return _SD(values) / np.sqrt(len(values))


_SUMMARIES: dict[str, list[Callable[[Floats], Any]]] = {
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
_DOUBT = "In {}, {} is read as an observation. Is it a summary?"
_CODES = (-99, -999, -9999, -99999)


def require_observations(table: Table, name: str, values: Floats) -> None:
    """Refuse a row of summaries in a column of numbers, and note what only looks like one."""
    if len(values) < 3:
        return
    last_rows = range(max(1, len(values) - _LAST), len(values))
    _check_labelled(table, values, [*last_rows, 0])
    for row in last_rows:
        _check_subtotal(table, values, row)
    if not any(_is_unlabelled_summary(table, name, values, row) for row in last_rows[::-1]):
        _note_text_among_numbers(table)
    if (least := np.fmin.reduce(values)) in _CODES and not ((values < 0) & (values > least)).any():
        place = table.place(np.flatnonzero(values == least))
        table.notes.append(f"Column {shown(name)} has {least:g} in {place}. If that means missing, write NA there.")


def _cell(column: Column, row: int) -> str:
    return "" if column.is_typed else str(as_text(column.values[row : row + 1])[0].as_py())


def _meanings(label: str) -> list[Callable[[Floats], Any]]:
    words = label.removesuffix(":")
    return [own for pattern, all_ in _SUMMARIES.items() if re.fullmatch(pattern, words, re.IGNORECASE) for own in all_]


def _labels(table: Table, row: int) -> list[tuple[int, Column, str]]:
    """The row's cells that name a summary."""
    return [(row, column, label) for column in table.columns if _meanings(label := _cell(column, row)[:100])]


def _refusal(table: Table, row: int, label: str) -> InputError:
    message = f"this is a row of totals or other summaries ({shown(label)}). "
    return table.error(f"{message}Delete such rows, or relabel it if it is an observation.", [row])


def _check_labelled(table: Table, values: Floats, candidates: list[int]) -> None:
    """A group may be called `total`, a method `mean` and a child `Max`, so a label alone is seldom enough."""
    labelled = [found for row in candidates for found in _labels(table, row)]
    rows = {row for row, _, _ in labelled}
    observations = np.delete(values, list(rows)) if rows else values
    for row, column, label in labelled:
        alike, meanings = np.flatnonzero(_alike(column, row)), _meanings(label)
        if len(alike) > 1:
            is_sure = np.diff(alike).min() > 2 and _sum_up_groups(values, alike, meanings)
        elif _TOTAL.fullmatch(label) or (np.sum in meanings and _ends_run(values, row)):
            is_sure = np.isfinite(values[row])
        elif np.mean in meanings and row > 2 and len(rows) > 1 and _agrees(values[row], values[:row], meanings):
            is_sure = True  # whatever follows it
        elif _agrees(values[row], observations, meanings):
            is_outside = row == 0 or not any(np.isfinite(values[own]) for own in {*range(row, len(values))} - rows)
            if not (is_sure := is_outside and (np.mean in meanings or len(rows) > 1)):
                table.notes.append(_DOUBT.format(table.place([row]), shown(label)))
        else:
            if np.mean in meanings and _agrees(values[row], values[:row], meanings):
                table.notes.append(_DOUBT.format(table.place([row]), shown(label)))
            continue
        if is_sure:
            raise _refusal(table, row, label)


def _check_subtotal(table: Table, values: Floats, row: int) -> None:
    """A spreadsheet labels it with the group above and a word in its own language, as in `north Ergebnis`."""
    for column in table.columns:
        label, group = _cell(column, row), _cell(column, row - 1)
        if group and (label.startswith(f"{group} ") or label.endswith(f" {group}")):
            others = np.flatnonzero(~_alike(column, row - 1)[:row])
            start = others[-1] + 1 if others.size else 0
            if _alike(column, row).sum() == 1 and _agrees(values[row], values[start:row], [np.sum, np.mean, len]):
                raise _refusal(table, row, label)


def _alike(column: Column, row: int) -> Mask:
    return as_mask(pc.equal(column.cells, column.cells[row]))


@np.errstate(all="ignore")
def _agrees(value: float, others: Floats, summaries: list[Callable[[Floats], Any]]) -> bool:
    """Whether a value is one of some summaries of the others, as a person would round it."""
    if len(others := others[np.isfinite(others)]) < 2 or not np.isfinite(value):
        return False
    last_digit = 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    room = max(min(last_digit, max(1, abs(value) / 100)) / 2, 1e-9 * abs(value))  # the 0s of 100 may well be exact
    return any(abs(summary(others) - value) <= room for summary in summaries)


def _sum_up_groups(values: Floats, rows: Rows, summaries: list[Callable[[Floats], Any]]) -> bool:
    """Whether each of the rows is a summary of those since the last."""
    return all(_agrees(values[row], values[before + 1 : row], summaries) for before, row in pairwise([-1, *rows[:10]]))


def _ends_run(values: Floats, row: int) -> bool:
    """Whether a value is the sum of some rows just above it, as a subtotal is."""
    return bool(np.isclose(np.nancumsum(values[:row][::-1])[1:], values[row], rtol=1e-12, atol=0).any())


@np.errstate(all="ignore")
def _is_unlabelled_summary(table: Table, name: str, values: Floats, row: int) -> bool:
    """Says so, too. Its value alone may be chance, so it needs an empty label, a gap above, or an sd below."""
    above, value, is_last = values[:row], values[row], row == len(values) - 1
    has_gaps = any(_cell(c, 0) and _cell(c, row - 1) and not _cell(c, row) for c in table.columns)
    is_apart = row > 1 and table.lines[row] - table.lines[row - 1] > 1 == table.lines[row - 1] - table.lines[row - 2]
    has_sd_below = not is_last and values[row + 1] % 1 > 0 and _agrees(value, above, [np.mean])
    has_sd_below = has_sd_below and _agrees(values[row + 1], above, [_SD, _VARIANCE, _se])
    if not (np.isfinite(value) and (is_last or has_gaps or is_apart or has_sd_below) and (abs(above) > 0).sum() > 1):
        return False
    if is_sum := np.isclose(np.nansum(above), value, rtol=1e-9, atol=0):
        what = "the sum of the rows above"
    elif has_gaps and _ends_run(values, row):
        what = "the sum of some rows above"
    elif (has_gaps or is_apart or has_sd_below) and _agrees(value, above, [np.mean]):
        what = "the mean of the rows above"
    else:
        return False
    message = f"column {shown(name)} holds {what}"
    if has_gaps and ((is_sum and is_last) or has_sd_below):
        raise table.error(f"{message}, in a row with empty cells. Delete this row of totals, or fill it in.", [row])
    if is_likely := has_gaps or is_apart or has_sd_below or row >= 5:  # among a few small numbers, it is often chance
        table.notes.append(f"In {table.place([row])}, {message}. If that is no observation, delete it.")
    return bool(is_likely)


def _note_text_among_numbers(table: Table) -> None:
    """An instrument's settings may stand above or below its data, in the same columns."""
    for row in (0, len(table) - 1):
        for column in table.columns:
            if is_text(cell := _cell(column, row)) and not re.search(r"\d", cell) and column.holds_numbers:
                where = f"In {table.place([row])}, {shown(cell)} stands in a column of numbers"
                table.notes.append(f"{where}. If that is no observation, delete it and any like it.")
                break
