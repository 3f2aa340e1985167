"""A column of text as numbers, with its decimal mark found from its cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from leaveout.readers.arrow import Cells, Floats, Mask, as_floats, as_mask, matches, take
from leaveout.readers.cells import GAPS, LOGICAL, MINUS, MISSING, NUMBER, TRUE, shown
from leaveout.readers.source import DecimalMark

GLANCE = 200
"""The cells that are enough to tell what a column holds."""


class BadCells(Exception):
    """Cells that are not numbers, or not clearly so. The message follows the name of the column."""

    def __init__(self, rows: Mask, message: str) -> None:
        super().__init__(message)
        self.rows = np.flatnonzero(rows)


@dataclass(frozen=True)
class MarkEvidence:
    """What the rest of the file says about a column's decimal mark."""

    decimal: DecimalMark | None
    separator: str
    elsewhere: Callable[[], set[DecimalMark]]
    """The marks that other columns show."""
    note: Callable[[str], None]


def parse_numbers(cells: Cells, context: MarkEvidence) -> Floats:
    """NaN for a missing value."""
    if (values := _plain(cells, context)) is not None:
        return values
    missing = matches(cells, MISSING)
    present = take(cells, rows := np.flatnonzero(~missing))
    values = np.full(len(cells), np.nan)
    try:
        values[rows] = plain if (plain := _plain(present, context)) is not None else _spelled(present, context)
    except BadCells as error:
        error.rows = rows[error.rows]
        raise
    return values


def evident_marks(cells: Cells) -> set[DecimalMark]:
    """The decimal marks without which some of the first cells would not be numbers."""
    point, comma = (matches(cells[:GLANCE], NUMBER[mark]) for mark in NUMBER)
    only: dict[DecimalMark, Mask] = {"point": point & ~comma, "comma": comma & ~point}
    return {mark for mark, rows in only.items() if rows.any()}


def _plain(cells: Cells, context: MarkEvidence) -> Floats | None:
    """The quick way, for numbers as programs write them, with nothing between their thousands."""
    marks = {context.decimal} if context.decimal else evident_marks(cells)
    if not marks and context.separator == "," and context.elsewhere() != {"comma"}:
        marks = {"point"}
    if marks != {"point"} and _has(cells, "."):
        return None
    if marks == {"comma"}:
        cells = pc.replace_substring(cells, ",", ".")
    try:
        cells[:GLANCE].cast(pa.float64())  # a cast that fails is slow, so try it on a few
        return as_floats(cells)
    except pa.ArrowInvalid:
        return None


def _has(cells: Cells, sign: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, sign)).as_py())


def _spelled(cells: Cells, context: MarkEvidence) -> Floats:
    fits = {mark: matches(cells, pattern) for mark, pattern in NUMBER.items()}
    if (text := ~(fits["point"] | fits["comma"])).any():
        if text.all() and matches(cells, LOGICAL).all():
            return matches(cells, TRUE).astype(np.float64)
        raise BadCells(text, f"holds {_first(cells, text)}, which is not a number.")
    mark = context.decimal or _decimal_mark(cells, fits["point"], fits["comma"], context)
    if (misfit := ~fits[mark]).any():
        raise BadCells(misfit, f"holds {_first(cells, misfit)}, which does not fit --decimal {mark}.")
    cells = pc.replace_substring_regex(cells, f"[{GAPS}{',' if mark == 'point' else '.'}]", "")
    return as_floats(pc.replace_substring(pc.replace_substring_regex(cells, f"[{MINUS}]", "-"), ",", "."))


def _decimal_mark(cells: Cells, point: Mask, comma: Mask, context: MarkEvidence) -> DecimalMark:
    if not (point.all() or comma.all()):
        rare, usual = (point, comma) if point.sum() < comma.sum() else (comma, point)
        raise BadCells(
            ~usual,
            f"holds {_first(cells, ~usual)}, and also {_first(cells, ~rare)} with another decimal mark.",
        )
    if not (point.all() and comma.all()):
        return "point" if point.all() else "comma"
    marked = as_mask(pc.match_substring_regex(cells, "[.,]"))
    return _doubtful_mark(cells, marked, context) if marked.any() else "point"


def _doubtful_mark(cells: Cells, marked: Mask, context: MarkEvidence) -> DecimalMark:
    """For a column in which every mark has three digits after it, as in 1,234."""
    example, elsewhere = _first(cells, marked), context.elsewhere()
    if not _has(cells, ",") and context.separator != ";":
        if elsewhere != {"comma"}:
            if not elsewhere and context.separator != "," and (context.separator == "\t" or not marked.all()):
                context.note(f"has {example}, read with a decimal point. For thousands, pass --decimal comma.")
            return "point"
    elif len(elsewhere) == 1:
        (mark,) = elsewhere
        context.note(f"has {example}, read with a decimal {mark} as in the other columns. If not, pass --decimal.")
        return mark
    as_point, as_comma = (example.replace(thousands, "").replace(",", ".").strip("'") for thousands in ",.")
    raise BadCells(
        marked & (marked.cumsum() == 1),
        f"holds {example}, which is ambiguous. Pass --decimal point to read it as {as_point}, "
        f"or --decimal comma to read it as {as_comma}.",
    )


def _first(cells: Cells, rows: Mask) -> str:
    return shown(cells[int(rows.argmax())].as_py())
