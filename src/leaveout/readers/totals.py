"""The totals and other summaries that people put in a table: their labels, and whether a value is one."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from leaveout.readers.arrow import Floats, Rows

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
