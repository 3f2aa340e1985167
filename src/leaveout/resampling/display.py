"""Results as small tables, in a terminal and a notebook."""

from __future__ import annotations

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from leaveout.formula.arrays import Array, is_nil
from leaveout.terminal import aligned

if TYPE_CHECKING:
    import pandas as pd

ResultRow = dict[str, Any]


def decimals_for(error: float, digits: int = 2) -> int | None:
    """The decimals that show `digits` significant digits of a standard error, if it is above 0.

    >>> decimals_for(0.0347), decimals_for(0.0347, digits=1), decimals_for(120), decimals_for(0)
    (3, 2, -1, None)
    """
    if not (math.isfinite(error) and error > 0):
        return None
    _, exponent = f"{error:.{digits - 1}e}".split("e")  # after rounding, so that 0.0999 counts as 0.10
    return digits - 1 - int(exponent)


def rounded(value: float, decimals: int | None) -> str:
    """A number with that many decimals, or with up to ten digits when nothing limits them.

    >>> rounded(1.23456, 2), rounded(-0.0001, 2), rounded(12345.6, -1), rounded(1.25e-20, 22), rounded(7.0, None)
    ('1.23', '0.00', '12350', '1.25e-20', '7')
    """
    if decimals is None or not math.isfinite(value):
        return f"{value:.10g}"
    value = round(value, decimals) + 0.0  # adding 0 turns −0 into 0
    if abs(decimals) <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    if value == 0:
        return "0"
    exponent = math.floor(math.log10(abs(value)))
    mantissa_decimals = min(16, max(0, decimals + exponent))
    return f"{value:.{mantissa_decimals}e}"


def estimate_decimals(estimate: float, error: float, decimals: int | None) -> int | None:
    """Enough decimals for two digits of an estimate, however large its error, unless it is 0 but for rounding.

    >>> estimate_decimals(1.83, 1e16, -14), estimate_decimals(1.83, 0.1, 3), estimate_decimals(1e-17, 0.1, 3)
    (1, 3, 3)
    """
    needed = decimals_for(abs(estimate))
    if decimals is None or needed is None or abs(estimate) < 1e-12 * min(error, 1):
        return decimals
    return max(decimals, needed)


def cell_text(row: ResultRow, key: str, error: str, digits: int) -> str:
    """One number in a row of results, whose column `error` is shown to `digits` digits."""
    estimate: Any = row.get("estimate", row.get("corrected", 0))
    if math.isnan(row.get("low", 0)) and is_nil(row[error], estimate):  # the se is 0 but for rounding
        return "0" if is_nil(abs(row[key]), estimate) else rounded(row[key], None)
    return rounded(row[key], _cell_decimals(row, key, error, digits))


def _cell_decimals(row: ResultRow, key: str, error: str, digits: int) -> int | None:
    if key == "pvalue":
        return decimals_for(row[key], 2)
    if key == "block_length":
        return 1
    decimals = decimals_for(row[error], digits)
    if decimals is None and math.isnan(row[error]) and error == "se":
        return decimals_for(abs(row[key]), 4)
    return estimate_decimals(row[key], row[error], decimals) if key == "estimate" else decimals


def result_rows(names: Sequence[str], n: int, columns: Mapping[str, Array], data_set: int = 0) -> list[ResultRow]:
    """A row for each component, from (component, data set) columns."""
    numbers = {key: column[:, data_set].tolist() for key, column in columns.items()}
    return [
        {"statistic": name, "n": n} | {key: values[component] for key, values in numbers.items()}
        for component, name in enumerate(names)
    ]


def by_columns(by: Sequence[str], others: Collection[str]) -> list[str]:
    """The names of the groups' columns beside others. One called `n` becomes `by_n`, so that no name comes twice."""
    names: list[str] = []
    for name in by:
        while name in others or name in names:
            name = f"by_{name}"
        names.append(name)
    return names


class Printout(NamedTuple):
    """A table whose floats are to be rounded to what their `se` supports."""

    title: str
    rows: list[ResultRow]
    notes: list[str]
    text_columns: int = 1

    @property
    def cells(self) -> list[list[str]]:
        return [list(self.rows[0]), *map(_cell_texts, self.rows)]


class Tabular(ABC):
    """A result that prints as a table. Printing never starts costly work, and never warns."""

    @abstractmethod
    def _printout(self) -> Printout: ...

    def __repr__(self) -> str:
        printout = self._printout()
        return "\n".join(
            [printout.title, *map("  ".join, aligned(printout.cells, printout.text_columns)), *printout.notes]
        )

    def _repr_html_(self) -> str:
        printout = self._printout()
        header, *body = printout.cells
        rows = _html_row("th", header) + "".join(_html_row("td", row) for row in body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in printout.notes)
        return f"<table><caption>{html.escape(printout.title)}</caption>{rows}</table>{notes}"


def _cell_texts(row: ResultRow) -> list[str]:
    return [cell_text(row, key, "se", 3) if isinstance(value, float) else str(value) for key, value in row.items()]


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def frame(rows: list[ResultRow] | Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows)
