"""What all kinds of figure share: a grid of titled panels, with the legend above it and the remarks below."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from leaveout.errors import counted
from leaveout.reporting.figures.layout import ArrangedFigure, Panel, Room
from leaveout.reporting.figures.marks import (
    CUT_REMARK,
    NO_LINE,
    Marks,
    Z,
    limits,
    line_style,
    mark_edges,
    marker_style,
    within,
)
from leaveout.reporting.figures.style import (
    SIZE,
    SMALL,
    Canvas,
    current_style,
    figure_width,
    footer,
    lay_out,
    new_figure,
    points,
    set_axis,
    text_height,
    text_width,
    wrapped,
)
from leaveout.reporting.printing import count_range


def remarks(figure: ArrangedFigure, error: str = "Bars") -> list[str]:
    """Sentences on what the error marks mean, and on all that the figure cannot show."""
    cells = figure.selection.cells
    log = "y" in figure.spec.log
    values = np.array([cell.value for cell in cells])
    mcses = np.array([cell.mcse for cell in cells])
    total = count_range(cell.count for cell in cells)
    sentences = [f"{error}: ±{Z} Monte Carlo standard errors, from {total} replicates."]

    failed = [cell.n_failed for cell in cells if cell.n_failed]
    if failed:
        each = "each of " if len(failed) > 1 else ""
        affected = counted(len(failed), "value")
        sentences.append(f"Failed replicates are left out: {count_range(failed)} from {each}{affected}.")
    undefined = int(np.isnan(values).sum())
    if undefined:
        sentences.append(f"Undefined, and not drawn: {counted(undefined, 'value')}.")
    infinite = int(np.isinf(values).sum())
    if infinite:
        sentences.append(f"Infinite, and not drawn: {counted(infinite, 'value')}.")
    without_mcse = int((np.isfinite(values) & ~np.isfinite(mcses)).sum())
    if without_mcse:
        sentences.append(f"No standard error is known for {counted(without_mcse, 'value')}.")
    if log and (values < 0).any():
        sentences.append("A minus sign marks a negative value, drawn at its size.")
    if log and (values == 0).any():
        sentences.append("A 0 at the edge marks a value of zero.")
    if _has_values_beyond(figure):
        sentences.append(CUT_REMARK)
    return sentences


def _has_values_beyond(figure: ArrangedFigure) -> bool:
    ranges = []
    for panel in figure.panels:
        cells = [cell for series in panel.cells.values() for cell in series.values()]
        values = Marks.of([], cells, "y" in figure.spec.log, {}).drawn
        ranges.append((values, figure.limits("y", panel.summary)))
    if "x" in figure.spec.limits:
        ranges.append((np.array([float(label) for (label,) in figure.positions]), figure.limits("x")))
    return any(((values < low) | (values > high)).any() for values, (low, high) in ranges)


References = Mapping[str | None, float]
"""The value at which a panel has its reference line, by the panel's summary."""
Legend = Sequence[tuple[str, Artist]]

_MAX_COLUMNS = 4
_HANDLE = 5.85
"""The room that an entry of the legend takes beside its text, as a multiple of the text's size."""


@dataclass(frozen=True)
class Grid:
    """Where a figure's panels stand."""

    places: list[tuple[int, int]]
    """The row and column of each panel."""
    is_crossed: bool
    """Whether the rows and columns are levels of the names under `panels`. If not, the panels only wrap."""
    room: Room

    @property
    def rows(self) -> int:
        return 1 + max(row for row, _ in self.places)

    @property
    def columns(self) -> int:
        return 1 + max(column for _, column in self.places)

    def is_leftmost(self, place: tuple[int, int]) -> bool:
        """Whether no panel stands just to the left."""
        row, column = place
        return (row, column - 1) not in self.places

    def is_lowest(self, place: tuple[int, int]) -> bool:
        """Whether no panel stands just below."""
        row, column = place
        return (row + 1, column) not in self.places

    @property
    def panel_size(self) -> tuple[float, float]:
        """The inches of a panel without its labels. Unless the style has a width, two or three fill a page's."""
        if self.columns == 1:
            usual = (4.4, 2.7) if self.rows == 1 else (4.4, 2.0)
        else:
            usual = (2.7, 2.0) if self.columns == 2 else (1.9, 1.6)
        width, height = (length * max(1, points(SIZE) / SIZE) for length in usual)
        if current_style().width:
            width = self.room.width or max(0.5, (figure_width(width) - 0.5) / self.columns - 0.15)
            height = min(height, max(1.15, 0.72 * width))
        return width, self.room.height or height

    def panel_width(self, wanted: float) -> float:
        """Return the width of a panel that would like this one. If the style has a width, it gets what there is."""
        return self.panel_size[0] if current_style().width else wanted


def in_study_order(figure: ArrangedFigure, name: str, labels: set[str]) -> list[str]:
    """Sort some of a name's labels into the study's order. The empty one, of a method without the option, is first."""
    return [label for label in ["", *figure.selection.dimensions[name]] if label in labels]


def _varying(figure: ArrangedFigure) -> list[str]:
    """Return the names in which a figure's panels differ."""
    return [name for name in figure.roles.panels if len({panel.labels[name] for panel in figure.panels}) > 1]


def grid_of(figure: ArrangedFigure) -> Grid:
    """Lay out the panels: the last name under `panels` across and the others down.

    If that grid would be too empty, badly shaped or too wide, the panels wrap in rows instead. But a zip plot always
    follows the `panels` that it is given, since its rows decide which intervals can be compared.
    """
    count = len(figure.panels)
    most_columns = figure.room.columns or count
    names = _varying(figure)
    if len(names) > 1:
        keys = [tuple(panel.labels[name] for name in names) for panel in figure.panels]
        rows = list(dict.fromkeys(key[:-1] for key in keys))
        columns = in_study_order(figure, names[-1], {key[-1] for key in keys})
        is_full = 3 * count >= 2 * len(rows) * len(columns)
        has_good_shape = len(columns) <= min(6, most_columns) and len(rows) <= 3 * len(columns)
        if (is_full and has_good_shape) or (figure.spec.kind == "zip" and figure.spec.panels):
            places = [(rows.index(key[:-1]), columns.index(key[-1])) for key in keys]
            return Grid(places, is_crossed=True, room=figure.room)

    if count <= 3:
        across = count
    elif count in (7, 8):
        across = _MAX_COLUMNS
    else:
        across = math.ceil(math.sqrt(count))
    return wrapping_grid(count, across, figure.room)


def wrapping_grid(count: int, across: int, room: Room) -> Grid:
    """Return the grid of some panels in rows of `across`, or of fewer if there is no room for so many."""
    if room.columns and room.columns < across:
        across = math.ceil(count / math.ceil(count / room.columns))
    return Grid([divmod(index, across) for index in range(count)], is_crossed=False, room=room)


def new_canvas(
    figure: ArrangedFigure,
    grid: Grid,
    inner: tuple[float, float],
    margins: tuple[float, float],
    legend: Legend,
    remarks: Sequence[str],
) -> tuple[Canvas, list[Axes]]:
    """An empty figure, and the axes of each panel. A panel has about `inner` inches, and `margins` for its labels."""
    panel_width, panel_height = inner
    left_margin, bottom_margin = margins
    width = figure_width(grid.columns * (panel_width + left_margin) + 0.1)
    handle = _HANDLE * points(SMALL) / 72

    headings = [_headings(figure, grid, panel, place) for panel, place in zip(figure.panels, grid.places, strict=True)]
    titles = [wrapped(above, panel_width, SIZE) for above, _ in headings]
    context = figure.selection.context([*figure.roles.names, "summary"])
    note = " ".join([*context, *remarks])
    labels = [wrapped(label, min(3, width - 2 * handle)) for label, _ in legend]
    across = _legend_columns(labels, width, handle)

    title_height = max(text_height(title, SIZE) for title in titles)
    grid_height = grid.rows * (panel_height + bottom_margin + title_height + 0.2)
    legend_height = math.ceil(len(labels) / across) * (max(map(text_height, labels), default=0) + 0.06)
    canvas = new_figure(width, grid_height + legend_height + text_height(footer(note, width), SMALL - 1) + 0.25)
    canvas.is_crossed = grid.is_crossed
    canvas.add_note(note)
    if legend:
        handles = [handle for _, handle in legend]
        box = canvas.legend(handles, ["."] * len(labels), loc="outside upper center", ncols=across, handlelength=3)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(label)  # afterwards, as Matplotlib 3.9 drops a label that starts with _

    spec = canvas.add_gridspec(grid.rows, grid.columns)
    all_axes = [canvas.add_subplot(spec[place]) for place in grid.places]
    for axes, title, (_, beside) in zip(all_axes, titles, headings, strict=True):
        axes.set_title(title, y=1)  # a given y spares Matplotlib a costly search
        if beside:
            heading = wrapped(beside, panel_height, SIZE)
            axes.annotate(heading, (1, 0.5), (4, 0), "axes fraction", "offset points", rotation=-90, va="center")
    return canvas, all_axes


def _headings(figure: ArrangedFigure, grid: Grid, panel: Panel, place: tuple[int, int]) -> tuple[str, str]:
    """Return the words above a panel, and those to its right.

    A grid of a given width has little room, so it names each column once, at its top, and each row at its end.
    """
    if not (grid.is_crossed and current_style().width) or figure.spec.kind == "heat":
        return panel.title, ""
    down = _varying(figure)[:-1]
    row, column = place
    is_top = not any(other < row for other, its_column in grid.places if its_column == column)
    is_last = not any(other > column for its_row, other in grid.places if its_row == row)

    def phrase(names: list[str]) -> str:
        named = [name for name in names if name != "summary"]  # the axis names the summary
        return figure.selection.words.phrase(named, [panel.labels[name] for name in named])

    above = [name for name in figure.roles.panels if name not in down]
    return phrase(above) if is_top else "", phrase(down) if is_last else ""


def widened_to_fit(canvas: Canvas, grid: Grid, width: float) -> Canvas:
    """Lay out the figure, and widen it if long tick labels have left its panels narrower than `width` inches."""
    if canvas.style.width or canvas.style.height:
        return canvas  # `fitted` lays it out
    lay_out(canvas)
    lacking = width - min(axes.bbox.width for axes in canvas.axes) / canvas.dpi
    if lacking > 0.01 * width:
        canvas.set_figwidth(canvas.get_figwidth() + grid.columns * lacking)
        canvas.set_layout_engine("constrained")
    return canvas


def _legend_columns(labels: list[str], width: float, handle: float) -> int:
    """Return the legend's number of columns: the fewest that give the fewest rows."""
    if not labels:
        return 1
    entry_width = max(map(text_width, labels)) + handle
    most = max(1, int((width - 0.2) / entry_width))
    rows = math.ceil(len(labels) / most)
    return math.ceil(len(labels) / rows)


def series_legend(figure: ArrangedFigure, *, lines: bool = True) -> Legend:
    if not figure.roles.series:
        return []
    legend = []
    for series in figure.series:
        line = line_style(series) if lines else NO_LINE
        legend.append((series.label or "none", Line2D([], [], **line, **marker_style(series))))
    return legend


def value_title(figure: ArrangedFigure, panel: Panel) -> str:
    """The name of a panel's axis of values. It is |name| if a log axis shows the sizes of negative values."""
    words = figure.selection.words
    title = words.level("summary", panel.summary) if panel.summary else words.names.get("summary", "value")
    values = (cell.value for cells in panel.cells.values() for cell in cells.values())
    return f"|{title}|" if "y" in figure.spec.log and any(value < 0 for value in values) else title


def scale_values(
    figure: ArrangedFigure, grid: Grid, all_axes: list[Axes], marks: list[list[Marks]], references: References
) -> None:
    """Set each panel's axis of values. Panels of one summary share their scale, in each row of a crossed grid."""
    sharing: dict[tuple[str | None, int], list[int]] = {}
    for index, (panel, (row, _)) in enumerate(zip(figure.panels, grid.places, strict=True)):
        sharing.setdefault((panel.summary, row if grid.is_crossed else 0), []).append(index)

    width, height = grid.panel_size
    name, inches = ("x", width) if figure.spec.kind == "lollipop" else ("y", height)
    log = "y" in figure.spec.log
    for (summary, _), members in sharing.items():
        usual = limits([series for index in members for series in marks[index]], references.get(summary))
        for index in members:
            set_axis(all_axes[index], name, within(usual, figure.limits("y", summary), log), inches, log)
            if figure.spec.limits:
                mark_edges(all_axes[index])


def title_values(figure: ArrangedFigure, grid: Grid, all_axes: list[Axes], height: float) -> None:
    """Name the y axis, but not where the panel to the left has the same name."""
    titles = {place: value_title(figure, panel) for place, panel in zip(grid.places, figure.panels, strict=True)}
    for axes, (row, column) in zip(all_axes, grid.places, strict=True):
        title = titles[row, column]
        if titles.get((row, column - 1)) != title:
            axes.set_ylabel(wrapped(title, height, SIZE))


def value_margin(figure: ArrangedFigure, height: float) -> float:
    """The inches to the left of a panel, for the y axis's numbers and name."""
    titles = [wrapped(value_title(figure, panel), height, SIZE) for panel in figure.panels]
    return 0.6 + max(text_height(title, SIZE) for title in titles)


def nested_places(keys: list[tuple[str, ...]]) -> list[float]:
    """Return the keys' coordinates on an axis: one apart, and a half more for each outer label that changes.

    >>> nested_places([("a", "x"), ("a", "y"), ("b", "x")])
    [0.0, 1.0, 2.5]
    """
    places = [0.0]
    for before, key in pairwise(keys):
        new_groups = sum(before[:depth] != key[:depth] for depth in range(len(key)))
        places.append(places[-1] + 1 + 0.5 * new_groups)
    return places
