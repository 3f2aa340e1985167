"""The entries that `bold` marks: the best method of a row, and those within two paired MCSEs of it."""

import math
from collections.abc import Collection

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.reporting.cells import Cell, Dimensions, Key, grouped, select
from leaveout.reporting.keys import Best, View
from leaveout.reporting.linked_cells import mcses_of_contrasts
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.tables.layout import ArrangedTable

_MCSES = 2
_ROUNDING_ERROR = 1e-12


def rival_names(table: ArrangedTable, options: Collection[str]) -> list[str]:
    """Return the names in which rival entries differ. `options` are those that the study's methods vary.

    They are the method, with any option beside it that only some methods have. For one method, they are its options.
    """
    selection = table.selection
    for side in (table.spec.columns, table.spec.rows):
        if selection.count(["method"]) > 1:
            names = ["method", *filter(selection.is_option, side)] if "method" in side else []
        else:
            names = [name for name in side if name in options]
        if selection.count(names) > 1:
            return names
    raise ValueError("`bold` compares methods, and this table shows only one. Show more, or take `bold` away.")


def best_places(table: ArrangedTable, summariser: StudySummariser, dimensions: Dimensions) -> frozenset[Key]:
    """Return the places of the bold entries, as keys of `table.cells`. `dimensions` are those of all the results."""
    spec = table.spec
    shown = [*spec.rows, *spec.columns]
    rivals_differ_in = rival_names(table, summariser.options)
    remaining = list(table.selection.dimensions)
    unaveraged, _ = select(summariser.results.cells, dimensions, View(where=spec.where))
    parts = grouped(unaveraged, remaining)

    defined = [cell for cell in table.cells.values() if not math.isnan(cell.value)]
    bold: list[Cell] = []
    for rivals in grouped(defined, [name for name in shown if name not in rivals_differ_in]).values():
        aim = spec.aim(rivals[0].labels["summary"])
        if aim is not None and len(rivals) > 1:
            means = [parts[tuple(cell.labels[name] for name in remaining)] for cell in rivals]
            is_bold = _near_the_best(np.array([cell.value for cell in rivals]), aim, summariser, means)
            bold += [rivals[position] for position in np.flatnonzero(is_bold)]
    return frozenset(grouped(bold, shown))


@np.errstate(invalid="ignore")
def _near_the_best(values: Array, aim: Best, summariser: StudySummariser, means: list[list[Cell]]) -> Mask:
    """Return which values have a loss within two paired MCSEs of the least. Each is the mean of a list of cells."""
    if isinstance(aim, str):
        slopes = np.full(len(values), 1 if aim == "min" else -1)
        losses = slopes * values
    else:
        slopes = np.where(values < aim, -1, 1)
        losses = np.abs(values - aim)
    best = losses.argmin()
    contrasts = np.diag(slopes)
    paired_mcses = mcses_of_contrasts(summariser, means, contrasts - contrasts[best])
    is_tied = np.isclose(losses, losses[best], rtol=_ROUNDING_ERROR, atol=0)
    return np.asarray(is_tied | (losses - losses[best] <= _MCSES * paired_mcses))
