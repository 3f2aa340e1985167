"""What a cell's text can mean, and a column of text as numbers."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from leaveout import parquet
from leaveout.readers.source import DecimalMark
from leaveout.resampling.containers import widened

# Cells. The patterns hold both in Python's `re` and in Arrow's RE2.

SPACE = " \t\n\v\f\x00\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
"""The invisible characters that are stripped from both ends of a cell."""

MINUS = "\u2212\u2013"
GAPS = " '\u00a0\u2009\u202f\u2019"
"""The characters that may separate thousands, whatever the decimal mark."""

SHEET_ERROR = r"#(?i:n/[abd]|nv|[¡¿]?[^ ,;\t!?]{3,12}[!?])"
"""A spreadsheet's error in any language, such as #N/A or #WERT!."""
MISSING = rf"(?i:|n/?a|n\.a\.?|<na>|[-+]?nan|null|none|nil|missing|\\n|\?|\.[a-z.]?|[-—{MINUS}]{{1,3}}|{SHEET_ERROR})"
"""A missing value as R, Stata, SAS, pandas, SQL, a spreadsheet or a person writes it."""


def _number(mark: str, thousands: str) -> str:
    """The pattern of a number with this decimal mark, and this sign or a gap between its thousands."""
    whole_parts = ["[0-9]+"]
    whole_parts += [f"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (thousands, GAPS)]
    if thousands == ",":
        whole_parts.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs, as in 12,34,567
    whole = "|".join(whole_parts)
    mantissa = f"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    exponent = f"(?:[eE][-+{MINUS}]?[0-9]+)?"
    return f"[-+{MINUS}]?(?:{mantissa}{exponent}|(?i:inf|infinity))"


NUMBER: dict[DecimalMark, str] = {"point": _number(".", ","), "comma": _number(",", ".")}
"""The pattern of a number, by its decimal mark. `1,234` and `1.234` fit both."""

TRUE = "(?i:true|wahr|vrai|verdadero|verdadeiro|vero|waar)"
LOGICAL = f"{TRUE}|(?i:false|falsch|faux|falso|onwaar)"
RULE = "[-=:+ ]*(?:[-=]{3}|:--|--:)[-=:+ ]*"
"""The pattern of a ruled line under a header, such as `-----`."""

_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_MISSING = re.compile(MISSING)


@lru_cache(maxsize=2**14)  # each separator and header that is tried looks at the same cells again
def is_number(cell: str) -> bool:
    """
    >>> [is_number(cell) for cell in ["1.234,5", "−2e3", "1 234", "12 kg", "1.2.3", ""]]
    [True, True, True, False, False, False]
    """
    return bool(_ANY_NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor the mark of a missing value."""
    return not (is_number(cell) or _MISSING.fullmatch(cell))


def is_several(cell: str) -> bool:
    """Whether a cell holds several numbers, which suggests that the separator is wrong."""
    return " " in cell and not is_number(cell) and not any(map(is_text, cell.split()))


def is_count(cells: list[str]) -> bool:
    """Whether the cells number the rows, as R and pandas do."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def hold_numbers(cells: list[str]) -> bool:
    """Return whether the cells are those of a column of numbers, perhaps with some typing errors."""
    return sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))


@lru_cache(maxsize=2**14)
def tidy_name(name: str) -> str:
    """A column's name on one line, with its accents joined to their letters."""
    return unicodedata.normalize("NFC", " ".join(name.strip(SPACE).split()))


@lru_cache(maxsize=2**14)
def name_key(name: str) -> str:
    """A key under which the spellings of one name compare equal.

    >>> name_key("Body  Mass") == name_key("body_mass")
    True
    """
    return unicodedata.normalize("NFKC", tidy_name(name)).casefold().replace(" ", "_")


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")


# Columns, whose decimal mark is found from their cells

Cells = Any
"""An Arrow array, whole or in chunks."""

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

GLANCE = 200
"""The number of cells that are examined to tell what a column holds."""


class BadCells(Exception):
    """Cells that are not numbers, or not clearly so.

    `problem` goes on from the column's name, as in "holds 'x', which is not a number." `cure` is empty if mending the
    cell is the only one.
    """

    def __init__(self, rows: Mask, problem: str, cure: str = "") -> None:
        super().__init__(problem)
        self.rows = np.flatnonzero(rows)
        self.problem = problem
        self.cure = cure


@dataclass(frozen=True)
class MarkEvidence:
    """What the rest of the file says about a column's decimal mark."""

    decimal: DecimalMark | None
    separator: str
    is_whole_column: bool
    """False where a workbook stores some of the column's numbers as numbers, and others as text."""
    elsewhere: Callable[[], set[DecimalMark]]
    """A function that returns the decimal marks that other columns show."""
    note: Callable[[str], None]


def parse_numbers(cells: Cells, evidence: MarkEvidence) -> Floats:
    """Read a column of text as numbers, with NaN for a missing value."""
    values = _plain_numbers(cells, evidence)
    if values is not None:
        return values

    rows = np.flatnonzero(~matches(cells, MISSING))
    present = take(cells, rows)
    numbers = _plain_numbers(present, evidence)
    if numbers is None:
        try:
            numbers = _spelled_numbers(present, evidence)
        except BadCells as error:
            error.rows = rows[error.rows]
            raise
    values = np.full(len(cells), np.nan)
    values[rows] = numbers
    return values


def as_array(cells: Cells) -> NDArray[Any]:
    """Copy a column of numbers or of logical values to NumPy, with NaN for a null."""
    if cells.null_count:
        return np.array(cells)
    if pa.types.is_boolean(cells.type):
        return as_array(cells.cast(pa.uint8())).view(bool)
    # Arrow's own conversion imports pandas, which takes longer than a small command.
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks or [pa.nulls(0, cells.type)]])


def as_floats(cells: Cells) -> Floats:
    """Copy a column as floats, with NaN for a null."""
    floats = cells if pa.types.is_floating(cells.type) else cells.cast(pa.float64(), safe=False)
    return widened(as_array(floats))


def matches(cells: Cells, pattern: str) -> Mask:
    """Which cells match a pattern from end to end."""
    return as_array(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def take(cells: Cells, rows: Rows) -> Cells:
    """Return some rows of a column, without a copy if they are all the rows. `rows` must be in order."""
    return cells if len(rows) == len(cells) else cells.take(parquet.numbers(rows))


def numbers_among(cells: Cells, usual_mark: DecimalMark) -> Floats:
    """Parse the cells that are numbers, each with the usual decimal mark unless it only fits the other.

    >>> numbers_among(parquet.texts(["1.234", "1.5", "one"]), "comma").tolist()
    [1234.0, 1.5, nan]
    """
    values = np.full(len(cells), np.nan)
    for mark in ("comma" if usual_mark == "point" else "point", usual_mark):
        rows = np.flatnonzero(matches(cells, NUMBER[mark]))
        values[rows] = _with_mark(take(cells, rows), mark)
    return values


def evident_marks(cells: Cells) -> set[DecimalMark]:
    """The decimal marks without which some of the first cells would not be numbers."""
    marked = {cell for cell in cells[:GLANCE].to_pylist() if "." in cell or "," in cell}
    fitting = {mark: set(filter(re.compile(pattern).fullmatch, marked)) for mark, pattern in NUMBER.items()}
    return {mark for mark in fitting if fitting[mark] - (fitting["point"] & fitting["comma"])}


def _plain_numbers(cells: Cells, evidence: MarkEvidence) -> Floats | None:
    """Parse numbers quickly if they are as programs write them, with no thousands separator; or return None."""
    marks = {evidence.decimal} if evidence.decimal else evident_marks(cells)
    if marks != {"point"} and _has(cells, "."):
        is_decimal_point = not marks and evidence.separator == "," and evidence.elsewhere() != {"comma"}
        if not is_decimal_point:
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


def _spelled_numbers(cells: Cells, evidence: MarkEvidence) -> Floats:
    """Parse numbers as people and spreadsheets write them, and TRUE and FALSE. This is the slower way."""
    fits = {mark: matches(cells, pattern) for mark, pattern in NUMBER.items()}
    is_text = ~(fits["point"] | fits["comma"])
    if is_text.any():
        if evidence.is_whole_column and is_text.all() and matches(cells, LOGICAL).all():
            return matches(cells, TRUE).astype(np.float64)
        raise BadCells(is_text, f"holds {_first(cells, is_text)}, which is not a number.")

    mark = evidence.decimal or _decimal_mark(cells, fits["point"], fits["comma"], evidence)
    misfits = ~fits[mark]
    if misfits.any():
        raise BadCells(misfits, f"holds {_first(cells, misfits)}, which does not fit --decimal {mark}.")
    return _with_mark(cells, mark)


def _with_mark(cells: Cells, mark: DecimalMark) -> Floats:
    thousands = "," if mark == "point" else "."
    cells = pc.replace_substring_regex(cells, f"[{GAPS}{thousands}]", "")
    cells = pc.replace_substring_regex(cells, f"[{MINUS}]", "-")
    return as_floats(pc.replace_substring(cells, ",", "."))


def _decimal_mark(cells: Cells, fits_point: Mask, fits_comma: Mask, evidence: MarkEvidence) -> DecimalMark:
    """The mark with which every cell is a number."""
    if not (fits_point.all() or fits_comma.all()):
        fits_rare, fits_usual = sorted([fits_comma, fits_point], key=np.count_nonzero)
        raise BadCells(
            ~fits_usual,
            f"holds {_first(cells, ~fits_usual)}, and also {_first(cells, ~fits_rare)} with another decimal mark.",
        )
    if not fits_comma.all():
        return "point"
    if not fits_point.all():
        return "comma"
    has_mark = as_array(pc.match_substring_regex(cells, "[.,]"))
    return _ambiguous_mark(cells, has_mark, evidence) if has_mark.any() else "point"


def _ambiguous_mark(cells: Cells, has_mark: Mask, evidence: MarkEvidence) -> DecimalMark:
    """Choose the decimal mark of a column in which every mark has three digits after it, as in 1,234; or refuse it."""
    cell = cells[int(has_mark.argmax())].as_py()
    example = shown(cell)
    separator = evidence.separator
    elsewhere = evidence.elsewhere()
    if not _has(cells, ",") and separator != ";":
        # Programs write 1.250 beside 3.000. Beside a bare 3 it may have a point between its thousands.
        all_have_marks = evidence.is_whole_column and has_mark.all()
        if "point" in elsewhere or (not elsewhere and (separator == "," or all_have_marks)):
            return "point"
    elif len(elsewhere) == 1:
        (mark,) = elsewhere
        evidence.note(f"has {example}, read with a decimal {mark} as in the other columns.")
        return mark

    as_point = cell.replace(",", "")
    as_comma = cell.replace(".", "").replace(",", ".")
    raise BadCells(
        has_mark & (has_mark.cumsum() == 1),
        f"holds {example}, which is ambiguous.",
        f"Pass --decimal point to read it as {as_point}, or --decimal comma to read it as {as_comma}.",
    )


def _first(cells: Cells, rows: Mask) -> str:
    return shown(cells[int(rows.argmax())].as_py())
