"""A table's rows and columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from leaveout.views.cells import NOT_FACTORS, Cell, Dimensions, by_position
from leaveout.views.chosen import ChosenCells, Key, choose
from leaveout.views.keys import Table


@dataclass(frozen=True)
class ArrangedTable:
    spec: Table
    """With the defaults filled in."""
    selection: ChosenCells
    rows: list[Key]
    columns: list[Key]
    cells: dict[Key, Cell]
    """Under a row's labels and then a column's."""


def arrange_table(table: Table, cells: Iterable[Cell], dimensions: Dimensions) -> ArrangedTable:
    selection = choose(table, cells, dimensions, [*table.rows, *table.columns])
    columns = table.columns or _default_columns(table, selection)
    rows = table.rows or sorted(selection.left_out(columns), key=selection.is_option)
    selection.require_shown_once([*rows, *columns])
    placed = by_position(selection.cells, selection.dimensions, [*rows, *columns])
    spec = table.model_copy(update={"rows": rows, "columns": columns})
    return ArrangedTable(spec, selection, selection.keys(rows), selection.keys(columns), placed)


def _default_columns(table: Table, selection: ChosenCells) -> list[str]:
    """A factor that `rows` leaves out is more likely forgotten than meant for the columns, so it stays an error."""
    free = [name for name in selection.left_out(table.rows) if name in NOT_FACTORS]
    if not table.rows:
        free = free[-1:]
    return free or ([] if "summary" in table.rows else ["summary"])
