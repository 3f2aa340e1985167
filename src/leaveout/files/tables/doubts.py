"""Numbers that are not observations: a row of totals or other summaries, and a code for a missing value."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from leaveout.files.tables.arrow import Floats, Rows, as_mask
from leaveout.files.tables.cells import shown
from leaveout.files.tables.table import Column, Table, as_text

_LAST = 15
"""Summaries stand among this many last rows, or else in the first."""

_SUM = r"(grand |sub-? ?)?totals?|totale|totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt|合計|合计|总计|итого"
_TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_SD, _VARIANCE = partial(np.std, ddof=1), partial(np.var, ddof=1)
_SUMMARIES: dict[str, list[Callable[[Floats], Any]]] = {
    rf"(.*\W)?({_SUM}|all|overall)(\W.*)?": [np.sum, np.mean],
    r"(.*\W)?(mean|average|avg|mittelwert|moyenne|promedio)(\W.*)?": [np.mean],
    r"median[ea]?|médiane": [np.median],
    r"s\.?d\.?|st(an)?d(ard|\.)? ?(dev\w*\.?)?|stabw|écart.type": [_SD, np.std],
    r"var(iance)?": [_VARIANCE, np.var],
    r"s\.?e\.?m?|st(an)?d(ard|\.)? ?err\w*\.?": [lambda values: _SD(values) / np.sqrt(len(values))],
    r"min(imum|\.)?": [np.min],
    r"max(imum|\.)?": [np.max],
    r"n|count|anzahl": [len],
}
"""Labels, with what a row that has one may hold."""
_CODES = (-99, -999, -9999, -99999)


def require_observations(table: Table, name: str, values: Floats) -> None:
    """Refuse a row of summaries in a column of numbers, and note what only looks like one."""
    if len(values) < 3:
        return
    _check_labelled(table, values)
    _check_unlabelled(table, name, values)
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


def _check_labelled(table: Table, values: Floats) -> None:
    """A group may be called `total`, a method `mean` and a child `Max`, so a label alone is seldom enough."""
    labelled = [found for row in [*range(max(1, len(values) - _LAST), len(values)), 0] for found in _labels(table, row)]
    rows = {row for row, _, _ in labelled}
    observations = np.delete(values, list(rows)) if rows else values
    for row, column, label in labelled:
        alike, meanings = np.flatnonzero(as_mask(pc.equal(column.cells, column.cells[row]))), _meanings(label)
        if len(alike) > 1:
            is_sure = np.diff(alike).min() > 2 and _sum_up_groups(values, alike, meanings)
        elif _TOTAL.fullmatch(label) or (np.sum in meanings and _ends_run(values, row)):
            is_sure = np.isfinite(values[row])
        elif _agrees(values[row], observations, meanings):
            is_outside = row == 0 or not any(np.isfinite(values[own]) for own in {*range(row, len(values))} - rows)
            if not (is_sure := is_outside and (np.mean in meanings or len(rows) > 1)):
                table.notes.append(
                    f"In {table.place([row])}, {shown(label)} is read as an observation. Is it a summary?"
                )
        else:
            continue
        if is_sure:
            message = f"this is a row of totals or other summaries ({shown(label)}). "
            raise table.error(f"{message}Delete such rows, or relabel it if it is an observation.", [row])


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
def _check_unlabelled(table: Table, name: str, values: Floats) -> None:
    above, last = values[:-1], len(values) - 1
    if not np.isfinite(values[last]) or (np.abs(above) > 0).sum() < 2:
        return
    is_sum = np.isclose(np.nansum(above), values[last], rtol=1e-9, atol=0)
    has_gaps = any(_cell(c, 0) and _cell(c, last - 1) and not _cell(c, last) for c in table.columns)
    is_apart = table.lines[last] - table.lines[last - 1] > 1 == table.lines[last - 1] - table.lines[last - 2]
    if not (is_sum or ((has_gaps or is_apart) and _agrees(values[last], above, [np.mean]))):
        return
    message = f"column {shown(name)} holds the {'sum' if is_sum else 'mean'} of the rows above"
    if is_sum and has_gaps:
        raise table.error(f"{message}, in a row with empty cells. Delete this row of totals, or fill it in.", [last])
    if has_gaps or is_apart or last >= 5:  # among a few small numbers, that is often chance
        table.notes.append(f"In {table.place([last])}, {message}. If that is no observation, delete it.")
