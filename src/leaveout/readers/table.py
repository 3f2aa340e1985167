"""A table whose columns can be read as numbers or as labels, and whose rows know their lines."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.messages import listed, suggest
from leaveout.readers.arrow import Cells, Floats, Mask, Rows, as_floats, as_numpy, take, whole
from leaveout.readers.cells import SPACE, hold_numbers, name_key, shown, tidy_name
from leaveout.readers.numbers import GLANCE, BadCells, MarkEvidence, evident_marks, parse_numbers
from leaveout.readers.source import DecimalMark


@dataclass(frozen=True)
class Labels:
    """A column's distinct labels in the order in which they appear, and each row's position among them."""

    names: list[str]
    codes: Rows

    @property
    def missing(self) -> Mask:
        """Only an empty cell is missing: `NA` is a label."""
        return np.array([not name for name in self.names])[self.codes]


@dataclass(frozen=True, eq=False)
class DataColumn:
    name: str
    """Empty for row names."""
    values: Cells
    stored: tuple[Mask, Floats] | None = None
    """The rows for which the file holds a number beside the text, and a column with those numbers."""

    @cached_property
    def cells(self) -> Cells:
        return as_text(self.values)

    @property
    def is_typed(self) -> bool:
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
        return any(is_kind(self.values.type) for is_kind in kinds)

    @property
    def holds_numbers(self) -> bool:
        if self.is_typed or (self.stored is not None and self.stored[0].all()):
            return True
        cells = (self.cells if len(self.values) <= GLANCE else as_text(self.values[: 20 * GLANCE])).to_pylist()
        return hold_numbers([cell for cell in cells if cell][:GLANCE])


def as_text(values: Cells) -> Cells:
    """Without spaces round it, and empty for a null."""
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), pa.nulls(len(values), values.type), values)
    try:
        cells = values.cast(pa.large_string())
    except pa.ArrowException:  # lists, records and bytes
        cells = parquet.texts([None if value is None else str(value) for value in values.to_pylist()])
    if cells.null_count:
        cells = pc.coalesce(cells, parquet.texts([""]).cast(cells.type)[0])
    return pc.utf8_trim(cells, SPACE)


@dataclass(frozen=True)
class DataTable:
    source: str
    """The file, and its sheet, as messages name them."""
    columns: list[DataColumn]
    lines: Rows
    """Where each row stands in the file, counting from 1."""
    unit: str = "line"
    """What `lines` counts: lines or rows."""
    notes: list[str] = field(default_factory=list)
    """What was skipped or taken for granted, for the user to see. Reading a column may add to it."""
    advice: str = ""
    """Why a column might not be found."""
    has_header: bool = True
    is_workbook: bool = False
    separator: str = ""
    decimal: DecimalMark | None = None
    study: dict[str, Any] | None = None
    """The metadata of a study's replicates.parquet."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def has(self, name: str) -> bool:
        return bool(self._called(name))

    def column(self, name: str, cure: str = "") -> DataColumn:
        """The column with that name, or else with that name in another letter case."""
        found = self._called(name)
        if not found:
            cures = " ".join(filter(None, [suggest(name, self.names), cure, self.advice]))
            raise self.error(f"there is no column {shown(name)}. {cures}")
        if len(found) > 1:
            positions = listed(self.columns.index(column) + 1 for column in found)
            raise self.error(f"columns {positions} are each called {shown(name)}. Rename all but one.")
        return found[0]

    def texts(self, name: str) -> list[str]:
        """A column as it was typed, but for spaces round its cells."""
        return list(self.column(name).cells.to_pylist())

    def labels(self, name: str) -> Labels:
        encoded = whole(self.column(name).cells).dictionary_encode()
        codes: dict[str, int] = {}  # an accent is the same letter, whether or not it is a character of its own
        merged = [codes.setdefault(unicodedata.normalize("NFC", t), len(codes)) for t in encoded.dictionary.to_pylist()]
        return Labels(list(codes), np.array(merged)[as_numpy(encoded.indices, np.int32)])

    def numbers(self, name: str) -> Floats:
        """A column in float64, with NaN for a missing value."""
        column = self.column(name)
        if pa.types.is_duration(column.values.type):
            raise self.error(
                f"column {shown(column.name)} holds durations. Save them as numbers, in a unit of your choice."
            )
        if column.is_typed:
            return as_floats(column.values)
        if column.stored is None:
            return self._parsed(column, np.arange(len(self)))
        values, rows = column.stored[1].copy(), np.flatnonzero(~column.stored[0])
        values[rows] = self._parsed(column, rows)
        return values

    def place(self, rows: Iterable[int] | Rows) -> str:
        """Rows, which count from 0, as the user would find them: "lines 4 and 9"."""
        lines = self.lines[rows if isinstance(rows, np.ndarray) else list(rows)]
        return f"{self.unit}{'s' * (len(lines) > 1)} {listed(lines, most=8)}"

    def error(self, message: str, rows: Iterable[int] | Rows | None = None) -> InputError:
        return InputError.at(self.source if rows is None else f"{self.source}, {self.place(rows)}", None, message)

    def _called(self, name: str) -> list[DataColumn]:
        if not self.has_header and name_key(name) in (short := ["x", "y"][: len(self.columns)]):
            return [self.columns[short.index(name_key(name))]]
        named = [column for column in self.columns if column.name]
        exact = [column for column in named if column.name == tidy_name(name)]
        return exact or [column for column in named if name_key(column.name) == name_key(name)]

    def _parsed(self, column: DataColumn, rows: Rows) -> Floats:
        def elsewhere() -> set[DecimalMark]:
            others = (c for c in self.columns if c is not column and c.stored is None and not c.is_typed)
            return {mark for c in others if c.holds_numbers for mark in evident_marks(as_text(c.values[:GLANCE]))}

        def note(message: str) -> None:
            self.notes.append(f"Column {shown(column.name)} {message}")

        try:
            return parse_numbers(take(column.cells, rows), MarkEvidence(self.decimal, self.separator, elsewhere, note))
        except BadCells as error:
            bad = rows[error.rows]
            cure = "" if "Pass --" in str(error) else f" {self._cure(column, int(bad[0]))}"
            raise self.error(f"column {shown(column.name)} {error}{cure}", bad) from None

    def _cure(self, column: DataColumn, row: int) -> str:
        cell = column.cells[row].as_py()
        if name_key(cell) == name_key(column.name):
            return f"Delete this {self.unit}, which repeats the header."
        cure = "Write a plain number without a unit, or leave the cell empty if the value is missing."
        if row < 5 and column.holds_numbers and not re.match(r"\W*\d", cell):
            cure += f" If the columns' names are on this {self.unit}, pass --header {self.lines[row]}."
        return cure
