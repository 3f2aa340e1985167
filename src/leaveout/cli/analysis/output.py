"""A data command's results: as a table for people, as CSV or JSON with every digit, and as a plot."""

import json
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.alignment import ruled
from leaveout.cli.analysis.console import Remarks, visible
from leaveout.cli.options import OutputFormat
from leaveout.files.errors import InputError
from leaveout.files.safe_csv import csv_text
from leaveout.resampling.display import ResultRow, cell_decimals, rounded

LabelledRow = tuple[tuple[str, ...], ResultRow]
"""A group's labels, and one result for it. The result's first value names it."""


def write(title: str, by: Sequence[str], results: Sequence[LabelledRow], form: OutputFormat, error: str = "se") -> None:
    """Print the results. In a table, each row is rounded to two digits of its column `error`."""
    if form is OutputFormat.table:
        print(f"{visible(title)}\n\n{_rounded_table(by, results, error)}")
        return
    _, first = results[0]
    header = _header(by, first)
    rows = [[*labels, *row.values()] for labels, row in results]
    if form is OutputFormat.csv:
        _emit(csv_text([header, *rows]))
    else:
        records = [dict(zip(header, map(_json_value, row), strict=True)) for row in rows]
        _emit(json.dumps(records, indent=2, allow_nan=False) + "\n")


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


# For people


def _rounded_table(by: Sequence[str], results: Sequence[LabelledRow], error: str) -> str:
    """Columns under a rule: text to the left, and numbers on their decimal points. No cell is cut."""
    _, first = results[0]
    keys = list(first)
    for key in ("bias", "corrected", "se_of_se"):
        if key in keys and all(math.isnan(row[key]) for _, row in results):
            keys.remove(key)
    rows = [[*labels, *(_cell(row, key, error) for key in keys)] for labels, row in results]

    text_columns = len(by) + 1
    columns = []
    for index, cells in enumerate(zip(*rows, strict=True)):
        columns.append([visible(cell) for cell in cells] if index < text_columns else _on_points(cells))
    header = [visible(name) for name in [*by, *keys]]
    return "\n".join(ruled([header], list(zip(*columns, strict=True)), text_columns))


def _cell(row: ResultRow, key: str, error: str) -> str:
    value = row[key]
    if key == "pvalue" and value < 1e-4:
        return "<0.0001"
    if isinstance(value, float):
        return "" if math.isnan(value) else rounded(value, cell_decimals(row, key, error, digits=2))
    return f"{value:,}" if isinstance(value, int) else str(value)


def _on_points(cells: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


# For programs


def _header(by: Sequence[str], result: ResultRow) -> list[str]:
    """Return the column names for CSV or JSON. A group's column called `n` becomes `by_n`, so no name comes twice."""
    names = []
    for name in by:
        while name in result or name in names:
            name = f"by_{name}"
        names.append(name)
    return [*names, *result]


def _json_value(value: Any) -> Any:
    """Return a value for JSON, which has only finite numbers: NaN becomes None, and an infinity becomes text."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    if math.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"


def _emit(text: str) -> None:
    """Write UTF-8 whatever the locale. The text is exact, unless it goes to a terminal that would obey it."""
    if sys.stdout.isatty():
        lines = text.removesuffix("\n").split("\n")
        print("\n".join(map(visible, lines)))
    else:
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
        sys.stdout.buffer.flush()


# Plots


def require_legible(path: Path | None, count: int, things: str = "panels", most: int = 36) -> None:
    if path is not None and count > most:
        raise InputError(f"--plot draws up to {most} {things}, and here are {count:,}. Use fewer groups.")


@contextmanager
def drawing(path: Path, remarks: Remarks) -> Iterator[None]:
    """Turn what goes wrong in drawing a plot into an error about its file."""
    remarks.begin(f"Drawing {path}")
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverflowError, ValueError) as error:  # Matplotlib's ticks, near the largest float
        raise InputError.at(path, None, f"this cannot be drawn ({error}). Rescale the data.") from None
    except OSError as error:
        message = f"this cannot be written ({error.strerror}). Give --plot another file."
        raise InputError.at(path, None, message) from None
