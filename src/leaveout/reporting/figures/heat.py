"""Heat maps: a summary over two factors, with each value and its MCSE written in its cell."""

import math

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from leaveout.formula.arrays import Array
from leaveout.reporting.cells import Cell, Key
from leaveout.reporting.figures.canvas import References, grid_of, in_study_order, new_canvas, widened_to_fit
from leaveout.reporting.figures.layout import ArrangedFigure, Range
from leaveout.reporting.figures.style import (
    INK,
    SIZE,
    SMALL,
    Canvas,
    label_width,
    plain,
    points,
    text_height,
    text_width,
    words_in,
    wrapped,
)
from leaveout.reporting.printing import INFINITE, UNDEFINED, count_range, printed, usual_decimals

_TEXT = SMALL - 1
_LABEL = 1.6
_PADDING = 0.12
"""The width at which a row's label wraps, and the room round a cell's text, in inches."""
_DEEPEST = 0.85
"""The share of a colour map that is used. Its ends are nearly black."""


def heat_figure(figure: ArrangedFigure, references: References) -> Canvas:
    """Draw a heat map. The last name under `x` runs across, and the others run down."""
    words = figure.selection.words
    *down, across = figure.roles.x
    rows = list(dict.fromkeys(key[:-1] for key in figure.positions))
    columns = in_study_order(figure, across, {key[-1] for key in figure.positions})
    panels = [{key: cell for cells in panel.cells.values() for key, cell in cells.items()} for panel in figure.panels]
    usual = usual_decimals(figure.selection.cells)
    texts = [{key: _text(cell, usual) for key, cell in cells.items()} for cells in panels]

    all_texts = [text for panel in texts for text in panel.values()]
    grid = grid_of(figure)
    row_labels = [wrapped(", ".join(filter(None, map(words.level, down, key))), label_width(_LABEL)) for key in rows]
    column_words = [word for label in columns for word in words_in(plain(words.level(across, label)))]
    widths = [*(text_width(text, _TEXT) for text in all_texts), *(min(text_width(word), 1) for word in column_words)]
    cell_width = grid.panel_width(max((max(widths) + _PADDING) * len(columns), 1.8)) / len(columns)
    cell_height = max(text_height(text) for text in [*all_texts, *row_labels]) + _PADDING / 2
    column_labels = [wrapped(words.level(across, label), cell_width - _PADDING / 2) for label in columns]
    size = (cell_width * len(columns), grid.room.height or cell_height * len(rows))

    margins = (0.4 + max(map(text_width, row_labels)), 0.4 + max(map(text_height, column_labels)))
    canvas, all_axes = new_canvas(figure, grid, size, margins, [], _remarks(figure, references))
    for axes, panel, cells, its_texts in zip(all_axes, figure.panels, panels, texts, strict=True):
        summary_cells = [cell for cell in figure.selection.cells if cell.labels["summary"] == panel.summary]
        limits = figure.limits("y", panel.summary)
        colors = _colors(list(cells.values()), summary_cells, references.get(panel.summary), limits)
        places = {key: (columns.index(key[-1]), rows.index(key[:-1])) for key in cells}
        _draw_cells(axes, places, colors, its_texts)
        axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
        axes.set_xticks(range(len(columns)), column_labels)
        axes.set_yticks(range(len(rows)), row_labels)
        axes.set_xlabel(wrapped(words.name(across), size[0], SIZE))
        axes.set_ylabel(wrapped(", ".join(filter(None, map(words.name, down))), max(size[1], 1), SIZE))
    return widened_to_fit(canvas, grid, size[0])


def _text(cell: Cell, usual: dict[str, int | None]) -> str:
    number = printed(cell.value, cell.mcse, usual[cell.labels["summary"]])
    lines = [number.value, f"({number.mcse})" if number.mcse else "", f"[{cell.n_failed:,}]" if cell.n_failed else ""]
    return "\n".join(filter(None, lines)).replace("-", "−")


def _colors(cells: list[Cell], summary_cells: list[Cell], reference: float | None, limits: Range) -> Array:
    """The cells' colours, on a scale that all the `summary_cells` share. A value that is not finite gets none."""
    values = np.array([cell.value if math.isfinite(cell.value) else np.nan for cell in cells])
    finite = np.array([cell.value for cell in summary_cells if math.isfinite(cell.value)] or [0])
    values = np.clip(values, *limits)
    finite = np.append(np.clip(finite, *limits), [end for end in limits if math.isfinite(end)])
    if reference is None:
        depths = (values - finite.min()) / (np.ptp(finite) or 1)
        return np.asarray(mpl.colormaps["Blues"](0.03 + _DEEPEST * depths))
    distances = (values - reference) / (np.abs(finite - reference).max() or 1)
    return np.asarray(mpl.colormaps["RdBu"](0.5 + _DEEPEST * distances / 2))


def _draw_cells(axes: Axes, places: dict[Key, tuple[int, int]], colors: Array, texts: dict[Key, str]) -> None:
    columns, rows = np.array(list(places.values())).T
    mesh = np.zeros((rows.max() + 1, columns.max() + 1, 4))
    mesh[rows, columns] = colors
    x_edges = np.arange(columns.max() + 2) - 0.5
    y_edges = np.arange(rows.max() + 2) - 0.5
    axes.pcolormesh(x_edges, y_edges, mesh, edgecolors="white", linewidth=1)
    for key, column, row, color in zip(places, columns, rows, colors, strict=True):
        red, green, blue, opacity = color
        is_dark = opacity and 0.3 * red + 0.59 * green + 0.11 * blue < 0.5
        ink = "white" if is_dark else INK
        axes.text(column, row, texts[key], ha="center", va="center", size=points(_TEXT), color=ink, in_layout=False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _remarks(figure: ArrangedFigure, references: References) -> list[str]:
    cells = figure.selection.cells
    sentences = []
    for summary in dict.fromkeys(cell.labels["summary"] for cell in cells):
        name = figure.selection.words.level("summary", summary)
        if summary in references:
            sentences.append(f"For {name}, red is below {references[summary]:g}, blue is above, and darker is further.")
        else:
            sentences.append(f"For {name}, darker is greater.")
        low, high = figure.limits("y", summary)
        values = [cell.value for cell in cells if cell.labels["summary"] == summary]
        if any(value < low or value > high for value in values):
            ends = " and ".join(f"{end:g}" for end in (low, high) if math.isfinite(end))
            sentences.append(f"Its colours stop at {ends}.")
    total = count_range(cell.count for cell in cells)
    sentences.append(f"Monte Carlo standard errors, from {total} replicates, are in parentheses.")
    if any(cell.n_failed for cell in cells):
        sentences.append("Replicates that failed are left out, and counted in square brackets.")
    if any(math.isinf(cell.value) for cell in cells):
        sentences.append(f"{INFINITE}: infinite.")
    if any(math.isnan(cell.value) for cell in cells):
        sentences.append(f"{UNDEFINED}: undefined.")
    return sentences
