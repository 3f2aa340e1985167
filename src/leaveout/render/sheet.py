"""A table as text in rows and columns, which LaTeX, Markdown and HTML each set in their own way."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import groupby
from operator import or_

from leaveout.render.printing import UNDEFINED, count_range, mcse_range, printed, usual_decimals
from leaveout.views import ArrangedTable
from leaveout.views.cells import Cell, grouped
from leaveout.views.chosen import Key, Words

Entry = list[tuple[str, bool]]
"""Pieces of text, and whether each is seen. The others only take up room, to align the decimal points."""


@dataclass(frozen=True)
class Sheet:
    caption: str
    row_names: list[str]
    rows: list[Key]
    columns: list[Key]
    """Their headings, from the outermost."""
    entries: list[list[Entry]]
    note: str

    def part(self, rows: slice, columns: slice = slice(None)) -> Sheet:
        entries = [row[columns] for row in self.entries[rows]]
        return replace(self, rows=self.rows[rows], columns=self.columns[columns], entries=entries)

    def first_rows(self, most: int) -> Sheet:
        return self.part(slice(most))

    def headings(self) -> list[list[tuple[str, int]]]:
        """For each line of the head, its headings and the columns that each spans."""
        return [spans(self.columns, depth) for depth in range(len(self.columns[0]))]

    def stubs(self) -> list[Key]:
        """The rows' labels, each given only where it or one to its left changes."""
        return [
            tuple("" if row[: depth + 1] == above[: depth + 1] else label for depth, label in enumerate(row))
            for above, row in zip([(), *self.rows], self.rows, strict=False)
        ]

    def fixed_width_rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        return [
            [*map(escape, stub), *map(_with_spaces, row)] for stub, row in zip(self.stubs(), self.entries, strict=True)
        ]

    def group_starts(self) -> set[int]:
        """The rows to set off with some space: where the innermost groups of three rows or more begin."""
        for depth in reversed(range(1, len(self.row_names))):
            starts = {i for i in range(1, len(self.rows)) if self.rows[i][:depth] != self.rows[i - 1][:depth]}
            if 3 * (len(starts) + 1) <= len(self.rows):
                return starts
        return set()


def spans(keys: Sequence[Key], depth: int) -> list[tuple[str, int]]:
    """
    >>> spans([("a", "x"), ("a", "y"), ("b", "y")], 0)
    [('a', 2), ('b', 1)]
    """
    return [(key[-1], len(list(run))) for key, run in groupby(key[: depth + 1] for key in keys)]


def seen(entry: Entry) -> str:
    return "".join(text for text, is_seen in entry if is_seen)


def _with_spaces(entry: Entry) -> str:
    return "".join(text if is_seen else " " * len(text) for text, is_seen in entry)


def row_labels(table: ArrangedTable) -> list[Key]:
    return [tuple(map(table.selection.words.level, table.spec.rows, key)) for key in table.rows]


def column_labels(table: ArrangedTable) -> list[Key]:
    words, names = table.selection.words, table.spec.columns
    return [
        tuple(words.phrase([name], [label]) for name, label in zip(names, key, strict=True)) or ("value",)
        for key in table.columns
    ]


def make_sheet(table: ArrangedTable, default_caption: str) -> Sheet:
    usual = usual_decimals(table.cells.values())
    columns = [
        _aligned([_parts(table.cells.get(row + column), usual, table.spec.mcse == "cell") for row in table.rows])
        for column in table.columns
    ]
    return Sheet(
        caption=table.spec.caption or default_caption,
        row_names=[table.selection.words.name(name) for name in table.spec.rows],
        rows=row_labels(table),
        columns=column_labels(table),
        entries=[list(row) for row in zip(*columns, strict=True)],
        note=" ".join(_note(table, any(UNDEFINED in seen(entry) for column in columns for entry in column))),
    )


def _parts(cell: Cell | None, usual: dict[str, int | None], with_mcse: bool) -> list[str]:
    """What stands before the decimal point, the rest of the value, the MCSE and the failures."""
    if cell is None:
        return [""] * 4
    number = printed(cell.value, cell.mcse, usual[cell.labels["summary"]])
    whole = re.split(r"[.e]", number.value)[0]
    mcse = f" ({number.mcse})" if with_mcse and number.mcse else ""
    return [whole, number.value[len(whole) :], mcse, f" [{cell.n_failed:,}]" if cell.n_failed else ""]


def _aligned(column: list[list[str]]) -> list[Entry]:
    """Each part is padded with the characters that others in its column have, so all are as wide in any font."""
    numbers = [parts for parts in column if _is_number(parts)]
    room = [reduce(or_, map(_characters, set(parts))) for parts in zip(*numbers, strict=True)]
    return [_padded(parts, room) if _is_number(parts) else [("".join(parts), True)] for parts in column]


def _is_number(parts: list[str]) -> bool:
    return parts[0] not in ("", UNDEFINED)


def _padded(parts: list[str], room: list[Counter[str]]) -> Entry:
    pads = ["".join(sorted((most - _characters(part)).elements())) for most, part in zip(room, parts, strict=True)]
    whole, fraction, mcse, failed = parts
    texts = [pads[0], whole + fraction, pads[1], mcse, pads[2], failed, pads[3]]
    return [(text, index % 2 == 1) for index, text in enumerate(texts) if text]


@cache
def _characters(text: str) -> Counter[str]:
    """All digits are as wide as a 0."""
    return Counter(re.sub(r"\d", "0", text))


def _note(table: ArrangedTable, has_undefined: bool) -> list[str]:
    cells, selection = list(table.cells.values()), table.selection
    sentences = selection.context([*table.spec.rows, *table.spec.columns])
    if table.spec.mcse == "cell":
        sentences.append("Monte Carlo standard errors are in parentheses.")
    elif table.spec.mcse == "range":
        sentences.append(_ranges(cells, selection.dimensions["summary"], selection.words))
    count = f"Replicates for each entry: {count_range(cell.n_used + cell.n_failed for cell in cells)}"
    if any(cell.n_failed for cell in cells):
        sentences.append(f"{count}; those that failed are left out, and counted in square brackets.")
    else:
        sentences.append(f"{count}; none failed.")
    return sentences + [f"{UNDEFINED}: undefined."] * has_undefined


def _ranges(cells: list[Cell], summaries: list[str], words: Words) -> str:
    groups = grouped(cells, ["summary"])
    ranges = [f"{mcse_range(groups[name,])} for {words.level('summary', name)}" for name in summaries]
    return f"Monte Carlo standard errors: {'; '.join(ranges)}."
