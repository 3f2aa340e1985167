"""A table's rows and columns, and their text, which each format then sets in its own way."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from operator import getitem, or_
from typing import NamedTuple

from leaveout.reporting.cells import (
    NOT_FACTORS,
    Cell,
    ChosenCells,
    Dimensions,
    Key,
    Mean,
    by_position,
    choose,
    grouped,
    independent_mean,
    require_label,
)
from leaveout.reporting.keys import Table
from leaveout.reporting.labels import as_text
from leaveout.reporting.printing import (
    INFINITE,
    UNDEFINED,
    count_range,
    mcse_range,
    printed,
    usual_decimals,
    with_decimals,
)

# Rows and columns


@dataclass(frozen=True)
class ArrangedTable:
    spec: Table
    """The table's keys, with the defaults filled in."""
    selection: ChosenCells
    rows: list[Key]
    columns: list[Key]
    cells: dict[Key, Cell]
    """Each cell, under its row's labels followed by its column's."""
    bold: frozenset[Key] = frozenset()
    """The keys of the cells that `bold` marks."""


def arrange_table(
    table: Table, cells: Iterable[Cell], dimensions: Dimensions, mean: Mean = independent_mean
) -> ArrangedTable:
    """Give each cell its row and column. A `ValueError` says why the table cannot be made."""
    selection = choose(table, cells, dimensions, [*table.rows, *table.columns], mean)
    for by_summary in (table.digits, table.bold):
        for name in by_summary if isinstance(by_summary, dict) else []:
            require_label("summary", name, dimensions)
    columns = table.columns or _default_columns(table, selection)
    rows = table.rows or sorted(selection.left_out(columns), key=selection.is_option)
    selection.require_shown_once([*rows, *columns])
    placed = by_position(selection.cells, selection.dimensions, [*rows, *columns])
    spec = table.model_copy(update={"rows": rows, "columns": columns})
    return ArrangedTable(spec, selection, selection.keys(rows), selection.keys(columns), placed)


def _default_columns(table: Table, selection: ChosenCells) -> list[str]:
    """Return the default columns: the statistics, methods or summaries that `rows` does not show.

    A factor that `rows` leaves out is more likely forgotten than meant for the columns, so it stays an error.
    """
    free = [name for name in selection.left_out(table.rows) if name in NOT_FACTORS]
    if free:
        return free if table.rows else free[-1:]
    return [] if "summary" in table.rows else ["summary"]


# Text


class Piece(NamedTuple):
    """A part of a table's entry. Those that are not seen align the decimal points."""

    text: str
    is_seen: bool = True
    is_bold: bool = False


Entry = list[Piece]
_AS_ZEROS = str.maketrans("123456789", "0" * 9)


@dataclass(frozen=True)
class FormattedTable:
    """All that a format needs to write a table. `format_table` makes one. Its labels may have two forms."""

    caption: str
    row_names: list[str]
    """The headings over the rows' labels. A view's `labels` may hide one."""
    row_nouns: list[str]
    """The same headings, with none hidden."""
    rows: list[Key]
    """The labels of each row, from the outermost."""
    columns: list[Key]
    """The headings of each column, from the outermost."""
    entries: list[list[Entry]]
    cells: list[list[Cell | None]]
    """The numbers behind the entries, in full precision. A summary that a method does not give is None."""
    note: str

    def as_text(self) -> FormattedTable:
        """Return the table with every label as plain text, for a format that cannot set LaTeX."""
        return replace(
            self,
            caption=as_text(self.caption),
            row_names=list(map(as_text, self.row_names)),
            row_nouns=list(map(as_text, self.row_nouns)),
            rows=[tuple(map(as_text, labels)) for labels in self.rows],
            columns=[tuple(map(as_text, labels)) for labels in self.columns],
            note=as_text(self.note),
        )

    def part(self, rows: slice, columns: slice = slice(None)) -> FormattedTable:
        return replace(
            self,
            rows=self.rows[rows],
            columns=self.columns[columns],
            entries=[row[columns] for row in self.entries[rows]],
            cells=[row[columns] for row in self.cells[rows]],
        )

    def first_rows(self, most: int) -> FormattedTable:
        return self.part(slice(most))

    def headings(self) -> list[list[tuple[str, int]]]:
        """Return the lines of the head, each as its headings with the number of columns that each spans."""
        return [spans(self.columns, depth) for depth in range(len(self.columns[0]))]

    def flat_headings(self) -> list[str]:
        """One heading for each column, for formats in which a heading cannot span columns."""
        return [", ".join(filter(None, headings)) for headings in self.columns]

    def stubs(self) -> list[Key]:
        """The rows' labels, each given only where it or one to its left changes."""
        return [
            tuple("" if row[: depth + 1] == above[: depth + 1] else label for depth, label in enumerate(row))
            for above, row in zip([(), *self.rows], self.rows, strict=False)
        ]

    def fixed_width_rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        """The rows for a font of fixed width, with spaces for the unseen pieces and ** round the bold ones."""
        margin = "  " if any(is_bold(entry) for row in self.entries for entry in row) else ""
        rows = zip(self.stubs(), self.entries, strict=True)
        return [[*map(escape, stub), *(_with_spaces(entry, margin) for entry in entries)] for stub, entries in rows]

    def group_starts(self) -> set[int]:
        """The rows to set off with some space: where the innermost groups of three rows or more begin."""
        for depth in reversed(range(1, len(self.row_names))):
            starts = {row for row in range(1, len(self.rows)) if self.rows[row][:depth] != self.rows[row - 1][:depth]}
            if 3 * (len(starts) + 1) <= len(self.rows):
                return starts
        return set()


def spans(keys: Sequence[Key], depth: int) -> list[tuple[str, int]]:
    """Return each run of keys that agree down to `depth`, as its label at that depth and its length.

    >>> spans([("a", "x"), ("a", "y"), ("b", "y")], 0)
    [('a', 2), ('b', 1)]
    """
    return [(key[-1], len(list(run))) for key, run in groupby(key[: depth + 1] for key in keys)]


def seen(entry: Entry) -> str:
    return "".join(piece.text for piece in entry if piece.is_seen)


def is_bold(entry: Entry) -> bool:
    return any(piece.is_bold for piece in entry)


def _with_spaces(entry: Entry, margin: str) -> str:
    """Return an entry in a fixed width. A value that is not bold has the margin in the place of the asterisks."""
    texts = [piece.text if piece.is_seen else " " * len(piece.text) for piece in entry]
    value = next(index for index, piece in enumerate(entry) if piece.is_seen)
    mark = "**" if entry[value].is_bold else margin
    texts[value] = mark + texts[value] + mark
    return "".join(texts)


def format_table(table: ArrangedTable, default_caption: str) -> FormattedTable:
    """Round and align the numbers of an arranged table, and write its note."""
    spec, words = table.spec, table.selection.words
    usual = usual_decimals(table.cells.values())
    cells = [[table.cells.get(row + column) for column in table.columns] for row in table.rows]
    columns = []
    for key, column in zip(table.columns, zip(*cells, strict=True), strict=True):
        # A cell of interim results that has no replicates yet is left blank.
        shown = [cell if cell and (cell.count or not table.selection.is_interim) else None for cell in column]
        are_bold = [row + key in table.bold for row in table.rows]
        columns.append(_aligned([_parts(cell, usual, spec) for cell in shown], are_bold))
    headings = [
        tuple(words.phrase([name], [label]) for name, label in zip(spec.columns, key, strict=True)) or ("value",)
        for key in table.columns
    ]
    has_undefined = any(UNDEFINED in seen(entry) for column in columns for entry in column)
    return FormattedTable(
        caption=str(spec.caption or default_caption),
        row_names=list(map(words.name, spec.rows)),
        row_nouns=list(map(words.noun, spec.rows)),
        rows=[tuple(map(words.level, spec.rows, key)) for key in table.rows],
        columns=headings,
        entries=[list(row) for row in zip(*columns, strict=True)],
        cells=cells,
        note=" ".join(_note(table, has_undefined)),
    )


class _Parts(NamedTuple):
    """The parts of an entry, which line up down a column. Those of `0.049 (0.002) [6]` stand beside the fields."""

    whole: str = ""  # "0"
    fraction: str = ""  # ".049"
    mcse: str = ""  # " (0.002)"
    failed: str = ""  # " [6]"

    @property
    def is_number(self) -> bool:
        return self.whole.lstrip("-") not in ("", UNDEFINED, INFINITE)


def _parts(cell: Cell | None, usual: dict[str, int | None], table: Table) -> _Parts:
    if cell is None:
        return _Parts()
    summary = cell.labels["summary"]
    decimals = table.digits.get(summary) if isinstance(table.digits, dict) else table.digits
    if decimals is None:
        number = printed(cell.value, cell.mcse, usual[summary])
    else:
        number = with_decimals(cell.value, cell.mcse, decimals)
    whole = number.value.partition(".")[0].partition("e")[0]
    fraction = number.value.removeprefix(whole)
    mcse = f" ({number.mcse})" if table.mcse == "cell" and number.mcse else ""
    failed = f" [{cell.n_failed:,}]" if cell.n_failed else ""
    return _Parts(whole, fraction, mcse, failed)


def _aligned(column: list[_Parts], are_bold: list[bool]) -> list[Entry]:
    """Pad each part with the characters that others in its column have, so that all are as wide in any font."""
    numbers = [parts for parts in column if parts.is_number]
    paddings = [_paddings(set(texts)) for texts in zip(*numbers, strict=True)]
    entries = []
    for parts, bold in zip(column, are_bold, strict=True):
        if not parts.is_number:
            entries.append([Piece("".join(parts), is_bold=bold)])
            continue
        padding = _Parts(*map(getitem, paddings, parts))
        pieces = [
            (padding.whole, False, False),
            (parts.whole + parts.fraction, True, bold),
            (padding.fraction, False, False),
            (parts.mcse, True, False),
            (padding.mcse, False, False),
            (parts.failed, True, False),
            (padding.failed, False, False),
        ]
        entries.append([Piece(text, is_seen, is_bold) for text, is_seen, is_bold in pieces if text])
    return entries


def _paddings(texts: set[str]) -> dict[str, str]:
    """Return the characters that each text lacks of those that the others have. All digits are as wide as a 0.

    >>> _paddings({"-3", "12"}) == {"-3": "0", "12": "-"}
    True
    """
    shapes = {text: text.translate(_AS_ZEROS) for text in texts}
    counts = {shape: Counter(shape) for shape in set(shapes.values())}
    room = reduce(or_, counts.values())
    lacking = {shape: "".join(sorted((room - count).elements())) for shape, count in counts.items()}
    return {text: lacking[shape] for text, shape in shapes.items()}


def _note(table: ArrangedTable, has_undefined: bool) -> list[str]:
    """The sentences under a table."""
    cells = list(table.cells.values())
    selection = table.selection
    sentences = selection.context([*table.spec.rows, *table.spec.columns])
    if table.spec.mcse == "cell":
        sentences.append("Monte Carlo standard errors are in parentheses.")
    elif table.spec.mcse == "range":
        groups = grouped(cells, ["summary"])
        names = selection.dimensions["summary"]
        ranges = [f"{mcse_range(groups[name,])} for {selection.words.level('summary', name)}" for name in names]
        sentences.append(f"Monte Carlo standard errors: {'; '.join(ranges)}.")
    if table.bold:
        sentences.append(_meaning_of_bold(table))
    count = f"Replicates for each entry: {count_range(cell.count for cell in cells)}"
    if any(cell.n_failed for cell in cells):
        sentences.append(f"{count}; those that failed are left out, and counted in square brackets.")
    else:
        sentences.append(f"{count}; none {'are left out' if selection.has_fallbacks else 'failed'}.")
    if has_undefined:
        sentences.append(f"{UNDEFINED}: undefined.")
    if any(math.isinf(cell.value) for cell in cells):
        sentences.append(f"{INFINITE}: infinite, as an interval has an infinite end.")
    return sentences


def _meaning_of_bold(table: ArrangedTable) -> str:
    aims = []
    for summary in table.selection.dimensions["summary"]:
        aim = table.spec.aim(summary)
        word = table.selection.words.level("summary", summary)
        if isinstance(aim, str):
            aims.append(f"{'lowest' if aim == 'min' else 'highest'} {word}")
        elif aim is not None:
            aims.append(f"{word} nearest to {aim:.10g}")
    return f"Bold: the best method ({'; '.join(aims)}), and those within two paired Monte Carlo standard errors of it."
