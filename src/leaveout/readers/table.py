"""A table whose columns can be read as numbers or as labels, and whose rows know their lines."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from leaveout import parquet
from leaveout.errors import InputError, listed, suggest
from leaveout.labels import Labels
from leaveout.readers.numbers import (
    GLANCE,
    SHEET_ERROR,
    SPACE,
    BadCells,
    Cells,
    Floats,
    MarkEvidence,
    Mask,
    Rows,
    as_array,
    as_floats,
    evident_marks,
    hold_numbers,
    name_key,
    numbers_among,
    parse_numbers,
    shown,
    take,
    tidy_name,
)
from leaveout.readers.source import DecimalMark

FOOT_ROWS = 15
"""The number of last rows in which notes and totals under a table are expected."""

_MAY_BE_MISSING = re.compile(rf"NA|NaN|nan|<NA>|NULL|\\N|\.|-9{{2,5}}|{SHEET_ERROR}")
"""The labels that programs write for a missing value. A word such as "none" is not one, as it is often a level."""


class StoredNumbers(NamedTuple):
    """The numbers that a file keeps beside a column's text, as a workbook does."""

    is_stored: Mask
    numbers: Floats


@dataclass(frozen=True, eq=False)
class DataColumn:
    name: str
    """The column's name, which is empty for row names."""
    values: Cells
    stored: StoredNumbers | None = None
    sources: tuple[str, ...] = ()
    """The columns that a formula computed this one from; empty for a column of the file."""
    levels: tuple[str, ...] = ()
    """The levels, in the file's order, if the file declares the column as a factor."""

    @property
    def cells(self) -> Cells:
        """The column as text. It is not kept, since it would double a large file's memory."""
        return as_text(self.values)

    @property
    def is_typed(self) -> bool:
        """Whether the file itself stores the column as numbers or as logical values."""
        kind = self.values.type
        return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind))

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the column is meant as numbers, judged on its first cells."""
        if self.is_typed or (self.stored is not None and self.stored.is_stored.all()):
            return True
        first_cells = as_text(self.values[: 20 * GLANCE])
        filled = first_cells.filter(pc.binary_length(first_cells).cast("bool"))
        return hold_numbers(filled[:GLANCE].to_pylist())

    @cached_property
    def marks(self) -> set[DecimalMark]:
        """The decimal marks that the first cells show. Those stored as numbers do not show the author's."""
        if self.is_typed:
            return set()
        if self.stored is None:
            return evident_marks(as_text(self.values[:GLANCE]))
        return evident_marks(as_text(take(self.values, np.flatnonzero(~self.stored.is_stored)[:GLANCE])))

    def first(self, count: int) -> "DataColumn":
        stored = self.stored and StoredNumbers(self.stored.is_stored[:count], self.stored.numbers[:count])
        return replace(self, values=self.values[:count], stored=stored)

    def without_codes(self, codes: Sequence[str]) -> "DataColumn":
        """Return the column with each cell emptied that spells one of the codes. Numbers are matched when read."""
        if self.is_typed or not codes:
            return self
        is_code = pc.is_in(self.cells, parquet.texts(codes))
        if not pc.any(is_code).as_py():
            return self
        values = pc.if_else(is_code, pa.nulls(len(self.values), self.values.type), self.values)
        stored = self.stored and self.stored._replace(numbers=np.where(as_array(is_code), np.nan, self.stored.numbers))
        return replace(self, values=values, stored=stored)


def as_text(values: Cells) -> Cells:
    """A column of any type as text, with the spaces round each cell stripped, and "" for a null."""
    try:
        cells = values.cast(pa.string())
    except pa.ArrowException:  # lists, records and bytes
        cells = parquet.texts([None if value is None else str(value) for value in values.to_pylist()])
    if pa.types.is_floating(values.type):  # NaN is missing, and −0, as from round(−0.2), is the label 0
        cells = pc.replace_substring_regex(cells, "^(?:-?nan|-(0))$", r"\1")
    if cells.null_count:
        cells = pc.coalesce(cells, parquet.texts([""])[0])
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
    """What to add to the error for a column that is not found."""
    has_header: bool = True
    is_workbook: bool = False
    separator: str = ""
    decimal: DecimalMark | None = None
    study: dict[str, Any] | None = None
    """The metadata of a study's replicates.parquet."""
    missing_codes: tuple[str, ...] = ()
    """The user's codes for a missing value. One that is a number matches however a cell spells that number."""
    has_no_other_codes: bool = False
    """Whether the user has said that whatever else looks like such a code is a real value."""
    keeps_totals: bool = False
    _labels: dict[DataColumn, Labels] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def up_to(self, line: int) -> "DataTable":
        count = int(np.count_nonzero(self.lines <= line))
        return replace(self, columns=[column.first(count) for column in self.columns], lines=self.lines[:count])

    def ending_above(self, row: int) -> str:
        """The flag that ends the table just above a row."""
        return f"--last {self.lines[row] - 1}"

    def has(self, name: str) -> bool:
        return bool(self._called(name))

    def column(self, name: str, cure: str = "") -> DataColumn:
        """The column with that name, or else with that name in another letter case."""
        columns = self._called(name)
        if not columns:
            cures = " ".join(filter(None, [suggest(name, self.names), cure, self.advice]))
            raise self.error(f"there is no column {shown(name)}. {cures}")
        if len(columns) > 1:
            positions = listed(self.columns.index(column) + 1 for column in columns)
            raise self.error(f"columns {positions} are each called {shown(name)}. Rename all but one.")
        return columns[0]

    def texts(self, name: str) -> list[str]:
        """A column as it was typed, but for spaces round its cells."""
        return list(self.column(name).cells.to_pylist())

    def labels(self, name: str) -> Labels:
        """A column as labels. An accented letter is the same whether it is stored as one character or as two."""
        column = self.column(name)
        if column in self._labels:
            return self._labels[column]
        cells = column.cells
        distinct = pc.unique(cells)
        spellings = [unicodedata.normalize("NFC", text) for text in distinct.to_pylist()]
        if self.missing_codes:
            for position in np.flatnonzero(self._is_code(column, numbers_among(distinct, self._usual_mark(column)))):
                spellings[position] = ""
        code_of = {label: code for code, label in enumerate(dict.fromkeys(spellings))}
        codes = np.array([code_of[label] for label in spellings])
        self._labels[column] = Labels(list(code_of), codes[as_array(pc.index_in(cells, distinct))])
        return self._labels[column]

    def refuse_code(self, name: str, code: str, rows: Rows) -> None:
        """Stop at what may be a code for a missing value in these rows, unless the user has said that it is not."""
        if not self.has_no_other_codes:
            cure = f"If that means missing, pass --missing {shlex.quote(code)}."
            raise self.error(
                f"column {shown(name)} has {code}. {cure} If it is a real value, pass --missing none.", rows
            )

    def refuse_codes_among(self, name: str, labels: Labels) -> None:
        """Stop at a label such as NA, which is R's missing value but also Namibia. It would make a cluster or level."""
        for code in filter(_MAY_BE_MISSING.fullmatch, labels.names):
            self.refuse_code(name, code, np.flatnonzero(labels.codes == labels.names.index(code)))

    def numbers(self, name: str) -> Floats:
        """A column in float64, with NaN for a missing value."""
        column = self.column(name)
        if pa.types.is_duration(column.values.type):
            raise self.error(f"column {shown(column.name)} holds durations. Save them as numbers, in any one unit.")
        if column.is_typed:
            values = as_floats(column.values)
        elif column.stored is None:
            values = self._parsed(column, np.arange(len(self)))
        else:
            text_rows = np.flatnonzero(~column.stored.is_stored)
            values = column.stored.numbers.copy()
            values[text_rows] = self._parsed(column, text_rows)
        if self.missing_codes and not column.sources:
            values[self._is_code(column, values)] = np.nan
        return values

    def _usual_mark(self, column: DataColumn) -> DecimalMark:
        return self.decimal or ("comma" if column.marks == {"comma"} else "point")

    def _is_code(self, column: DataColumn, values: Floats) -> Mask:
        """Which of a column's numbers are codes for a missing value. Beside decimal commas, the code 9.999 is 9999."""
        return np.isin(values, numbers_among(parquet.texts(self.missing_codes), self._usual_mark(column)))

    def place(self, rows: Iterable[int] | Rows) -> str:
        """Say where rows, which count from 0, stand in the file: "lines 4 and 9"."""
        lines = self.lines[rows if isinstance(rows, np.ndarray) else list(rows)]
        unit = f"{self.unit}s" if len(lines) > 1 else self.unit
        return f"{unit} {listed(lines, most=8)}"

    def error(self, message: str, rows: Iterable[int] | Rows | None = None) -> InputError:
        """An error that names the file, and the lines of the rows if there are any."""
        place = self.source if rows is None else f"{self.source}, {self.place(rows)}"
        return InputError.at(place, None, message)

    def _called(self, name: str) -> list[DataColumn]:
        """The columns with exactly that name, or else those with another spelling of it."""
        short_names = ["x", "y"][: len(self.columns)]
        if not self.has_header and name_key(name) in short_names:
            return [self.columns[short_names.index(name_key(name))]]
        spellings = self._by_name_key.get(name_key(name), [])
        return [column for column in spellings if column.name == tidy_name(name)] or spellings

    @cached_property
    def _by_name_key(self) -> dict[str, list[DataColumn]]:
        columns: dict[str, list[DataColumn]] = {}
        for column in self.columns:
            if column.name:
                columns.setdefault(name_key(column.name), []).append(column)
        return columns

    def _parsed(self, column: DataColumn, rows: Rows) -> Floats:
        def note(message: str) -> None:
            self.notes.append(f"Column {shown(column.name)} {message}")

        def marks_elsewhere() -> set[DecimalMark]:
            others = [other for other in self.columns if other is not column and other.marks and other.holds_numbers]
            return {mark for other in others for mark in other.marks}

        evidence = MarkEvidence(self.decimal, self.separator, len(rows) == len(self), marks_elsewhere, note)
        try:
            return parse_numbers(take(column.cells, rows), evidence)
        except BadCells as error:
            bad_rows = rows[error.rows]
            cure = error.cure or self._cure(column, int(bad_rows[0]))
            raise self.error(f"column {shown(column.name)} {error.problem} {cure}", bad_rows) from None

    def _cure(self, column: DataColumn, row: int) -> str:
        cell = column.cells[row].as_py()
        flag = f"--header {self.lines[row]}"
        if name_key(cell) == name_key(column.name):
            return f"Delete this {self.unit}, which repeats the header. If the table starts here, pass {flag}."
        cure = "Write a plain number such as -2.5, without a unit, or leave the cell empty if the value is missing."
        if re.match(r"\W*\d", cell):
            return cure
        if row < min(5, len(self) - 1) and column.holds_numbers:
            cure += f" If this {self.unit} has the columns' units, delete it. If it has their names, pass {flag}."
        if len(cell) <= 40:
            cure += f" If it means a missing value, pass --missing {shlex.quote(cell)}."
        if row > 0 and row >= len(self) - FOOT_ROWS:
            cure += f" If notes under the table start here, pass {self.ending_above(row)}."
        return cure
