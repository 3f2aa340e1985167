"""Results as a table for people, or as CSV or JSON with every digit."""

import json
import math
from collections.abc import Sequence
from typing import Any

from leaveout.cli.data import terminal
from leaveout.cli.data.options import Format
from leaveout.files.safe_csv import csv_text
from leaveout.resampling.display import Row, decimals_for, rounded

Labelled = tuple[tuple[str, ...], Row]
"""A group's labels, and one result for it."""


def write(title: str, by: Sequence[str], results: Sequence[Labelled], form: Format, error: str = "se") -> None:
    """In a table, each row is rounded to two digits of its column `error`."""
    if form is Format.table:
        print(f"{terminal.visible(title)}\n\n{rounded_table(by, results, error)}")
        return
    header, rows = _header(by, results[0][1]), [[*labels, *row.values()] for labels, row in results]
    if form is Format.csv:
        terminal.emit(csv_text([header, *rows]))
    else:
        records = [dict(zip(header, map(_json_value, row), strict=True)) for row in rows]
        terminal.emit(json.dumps(records, indent=2, allow_nan=False) + "\n")


def rounded_table(by: Sequence[str], results: Sequence[Labelled], error: str = "se") -> str:
    """A result's first value names it. A column with nothing in it is left out."""
    keys = [key for key in results[0][1] if key != "se_of_se" or not all(math.isnan(row[key]) for _, row in results)]
    rows = [[*labels, *(_cell(row, key, error) for key in keys)] for labels, row in results]
    return terminal.table([*by, *keys], rows, labels=len(by) + 1)


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def _header(by: Sequence[str], result: Row) -> list[str]:
    """A group's column called `n` becomes `by_n`, so that no name stands twice."""
    names = []
    for name in by:
        while name in result or name in names:
            name = f"by_{name}"
        names.append(name)
    return [*names, *result]


def _cell(row: Row, key: str, error: str) -> str:
    value = row[key]
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    return "" if math.isnan(value) else rounded(value, decimals_for(row[error]))


def _json_value(value: Any) -> Any:
    """JSON has no number for what is not finite."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
