"""Numbers that are not observations: a row of totals, and a code for a missing value."""

import re

import numpy as np

from leaveout.files.tables.arrow import Floats, Rows
from leaveout.files.tables.cells import shown
from leaveout.files.tables.table import Column, Table, as_text

_LAST = 6
"""Totals stand among this many last rows, perhaps with a mean, a count or a note; or else in the first."""

_SUM = r"(grand |sub-? ?)?totals?|totale|totaal|totaux|sum|summe|summa|suma|somme|(ins)?gesamt|合計|合计|总计|итого"
_TOTAL = re.compile(rf"({_SUM})\W*(\(.*\))?", re.IGNORECASE)
_MAYBE = re.compile(rf"(.*\W)?({_SUM}|all|overall|mean|average|avg|mittelwert|moyenne)(\W.*)?", re.IGNORECASE)
_CODES = (-99, -999, -9999, -99999)


def require_observations(table: Table, name: str, values: Floats) -> None:
    """Refuse a row of totals in a column of numbers, and note what only looks like one."""
    if len(values) < 3:
        return
    for row in dict.fromkeys([*range(max(1, len(values) - _LAST), len(values)), 0]):
        if np.isfinite(values[row]) and (label := _totals_label(table, values, row)):
            message = f"this is a row of totals ({shown(label)}). Delete it, or relabel it if it is an observation."
            raise table.error(message, [row])
    _check_unlabelled(table, name, values)
    if (least := np.fmin.reduce(values)) in _CODES and not ((values < 0) & (values > least)).any():
        place = table.place(np.flatnonzero(values == least))
        table.notes.append(f"Column {shown(name)} has {least:g} in {place}. If that means missing, write NA there.")


def _cell(column: Column, row: int) -> str:
    return "" if column.is_typed else str(as_text(column.values[row : row + 1])[0].as_py())


def _totals_label(table: Table, values: Floats, row: int) -> str | None:
    """A group may be called `total` and a method `mean`, so a word alone is enough only if no other row has it."""
    for column in table.columns:
        if not _MAYBE.fullmatch(label := _cell(column, row)[:100]):
            continue
        alike = np.flatnonzero([cell == label for cell in column.cells.to_pylist()])
        if len(alike) == 1:
            others = values[:row] if row else values[1:]
            if _TOTAL.fullmatch(label) or _is_summary(values[row], others) or _ends_run(values, row):
                return label
        elif _TOTAL.fullmatch(label) and np.diff(alike).min() > 2 and _are_subtotals(values, alike):
            return label
    return None


def _is_summary(value: float, others: Floats) -> bool:
    """Whether a value is the others' sum or mean, as a person would round it."""
    if len(others := others[np.isfinite(others)]) < 2:
        return False
    return bool(np.isclose(value, [others.sum(), others.mean()], rtol=0.005, atol=0).any())


def _ends_run(values: Floats, row: int) -> bool:
    """Whether a value is the sum of some rows just above it, as a subtotal is."""
    return bool(np.isclose(np.nancumsum(values[:row][::-1])[1:], values[row], rtol=1e-12, atol=0).any())


def _are_subtotals(values: Floats, rows: Rows) -> bool:
    return all(_ends_run(values, int(row)) for row in rows[:10])


@np.errstate(all="ignore")
def _check_unlabelled(table: Table, name: str, values: Floats) -> None:
    above, last = values[:-1], len(values) - 1
    if not np.isclose(np.nansum(above), values[last], rtol=1e-9, atol=0) or (np.abs(above) > 0).sum() < 2:
        return
    if not np.isfinite(values[last]):
        return
    message = f"column {shown(name)} holds the sum of the rows above"
    if any(_cell(c, 0) and _cell(c, last - 1) and not _cell(c, last) for c in table.columns):
        raise table.error(f"{message}, in a row with empty cells. Delete this row of totals, or fill it in.", [last])
    if last >= 5:  # among a few small numbers, that is often chance
        table.notes.append(f"In {table.place([last])}, {message}. If that is a total, delete it.")
