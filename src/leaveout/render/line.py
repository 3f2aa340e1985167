"""Line figures: a summary against a factor."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from leaveout.render.canvas import (
    References,
    grid_of,
    new_canvas,
    scale_values,
    series_legend,
    title_values,
    value_margin,
    with_room,
)
from leaveout.render.marks import (
    NO_LINE,
    Marks,
    color,
    draw_reference,
    line_style,
    mark_exceptions,
    marker_style,
    remarks,
)
from leaveout.render.x_axis import x_axis
from leaveout.views import ArrangedFigure
from leaveout.views.cells import Cell
from leaveout.views.figures import Series
from leaveout.views.selection import Key

_MAX_MARKERS = 40
"""On a longer line, markers and bars would run together, so it gets a few markers and a band."""


def line_figure(figure: ArrangedFigure, references: References) -> Figure:
    grid = grid_of(figure)
    width, height = grid.panel_size
    x, log = x_axis(figure, width), "y" in figure.spec.log
    is_dense = figure.is_numeric and len(x.at) > _MAX_MARKERS
    # Methods and statistics are no sequence, but a line between them is the reader's to ask for.
    is_joined = bool(figure.spec.x) or figure.roles.x[-1:] not in (["method"], ["statistic"])
    notes = remarks(figure.selection.cells, log, "Bands" if is_dense else "Bars")
    margins = value_margin(figure, height), x.height
    canvas, axes = new_canvas(figure, grid, (x.width, height), margins, series_legend(figure), notes)
    # All the series together stay well inside the gaps to the next levels, and inside the axis's margins.
    steps = np.minimum(0.035, np.minimum(0.35 * x.gaps, 0.05 * x.width) / len(figure.series)) * (not is_dense)
    drawn: list[list[Marks]] = []
    for own, panel in zip(axes, figure.panels, strict=True):
        drawn.append([])
        for series, cells in panel.cells.items():
            # Sideways by a hair, so that its bars do not hide another's.
            shifted = x.shifted(steps * (figure.series.index(series) - (len(figure.series) - 1) / 2))
            for marks in _runs(cells, dict(zip(figure.positions, shifted, strict=True)), log):
                _draw_line(own, marks, series, is_dense=is_dense, is_joined=is_joined)
                drawn[-1].append(marks)
        draw_reference(own, references.get(panel.summary))
        x.draw(own)
    scale_values(figure, grid, axes, drawn, references)
    title_values(figure, grid, axes, height)
    return with_room(canvas, grid, x.width)


def _runs(cells: dict[Key, Cell], places: dict[Key, float], log: bool) -> list[Marks]:
    """A line joins only the levels of the innermost name."""
    runs = [list(run) for _, run in groupby(sorted(cells, key=places.__getitem__), key=lambda key: key[:-1])]
    return [Marks.of([places[key] for key in run], [cells[key] for key in run], log) for run in runs]


def _draw_line(axes: Axes, marks: Marks, series: Series, *, is_dense: bool, is_joined: bool) -> None:
    style = marker_style(series) | (line_style(series) if is_joined else NO_LINE)
    if is_dense:
        axes.fill_between(marks.at, *marks.ends, color=color(series), alpha=0.2, linewidth=0)
    else:
        axes.vlines(marks.at, *marks.ends, color=color(series), linewidth=0.8)
    axes.plot(marks.at, marks.drawn, markevery=marks.marked(10 if is_dense else None), **style)
    mark_exceptions(axes, marks, series)
