"""Results as small tables, in a terminal and a notebook."""

from __future__ import annotations

import html
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from leaveout.alignment import aligned

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]


def decimals_for(error: float, digits: int = 2) -> int | None:
    """The decimals that show `digits` significant digits of a standard error, if it is above 0.

    >>> decimals_for(0.0347), decimals_for(0.0347, digits=1), decimals_for(120), decimals_for(0)
    (3, 2, -1, None)
    """
    if not (math.isfinite(error) and error > 0):
        return None
    return digits - 1 - int(f"{error:.{digits - 1}e}".split("e")[1])


def rounded(value: float, decimals: int | None) -> str:
    """A number with that many decimals, or with up to ten digits when nothing limits them.

    >>> rounded(1.23456, 2), rounded(-0.0001, 2), rounded(12345.6, -1), rounded(1.25e-20, 22), rounded(7.0, None)
    ('1.23', '0.00', '12350', '1.25e-20', '7')
    """
    if decimals is None or not math.isfinite(value):
        return f"{value:.10g}"
    value = round(value, decimals) + 0.0
    if abs(decimals) <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{min(16, max(0, decimals + math.floor(math.log10(abs(value)))))}e}" if value else "0"


class Tabular(ABC):
    """A result that prints as a table. Printing never starts costly work, and never warns."""

    @abstractmethod
    def _table(self) -> tuple[str, list[Row]]:
        """A title, and rows whose floats are rounded to what their `se` supports."""

    def _cells(self) -> tuple[str, list[list[str]]]:
        title, rows = self._table()
        body = [
            [rounded(v, decimals_for(row["se"], 3)) if isinstance(v, float) else str(v) for v in row.values()]
            for row in rows
        ]
        return title, [list(rows[0]), *body]

    def __repr__(self) -> str:
        title, cells = self._cells()
        return "\n".join([title, *map("  ".join, aligned(cells, left=1))])

    def _repr_html_(self) -> str:
        title, (header, *body) = self._cells()
        rows = [("th", header), *(("td", row) for row in body)]
        lines = ["".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for tag, row in rows]
        return f"<table><caption>{html.escape(title)}</caption><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def frame(rows: list[Row]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows)
