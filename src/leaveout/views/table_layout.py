"""A table's rows and columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from leaveout.views.cells import NOT_FACTORS, Cell, Dimensions, Mean, by_position, independent_mean, require_label
from leaveout.views.chosen import ChosenCells, Key, choose
from leaveout.views.keys import Table


@dataclass(frozen=True)
class ArrangedTable:
    spec: Table
    """The table's keys, with the defaults filled in."""
    selection: ChosenCells
    rows: list[Key]
    columns: list[Key]
    cells: dict[Key, Cell]
    """Each cell, under its row's labels followed by its column's."""


def arrange_table(
    table: Table, cells: Iterable[Cell], dimensions: Dimensions, mean: Mean = independent_mean
) -> ArrangedTable:
    """Give each cell its row and column. A `ValueError` says why the table cannot be made."""
    selection = choose(table, cells, dimensions, [*table.rows, *table.columns], mean)
    if isinstance(table.digits, dict):
        for name in table.digits:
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
