"""Line figures: a summary against a factor."""

from __future__ import annotations

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes

from leaveout.reporting.cells import Cell, Key
from leaveout.reporting.figures.canvas import (
    References,
    grid_of,
    new_canvas,
    remarks,
    scale_values,
    series_legend,
    title_values,
    value_margin,
    widened_to_fit,
)
from leaveout.reporting.figures.layout import ArrangedFigure, Series
from leaveout.reporting.figures.marks import (
    NO_LINE,
    Marks,
    color,
    draw_reference,
    line_style,
    mark_exceptions,
    marker_style,
)
from leaveout.reporting.figures.style import Canvas
from leaveout.reporting.figures.x_axis import Scale, Tiers, x_axis

_MAX_MARKERS = 40
"""The most points on a line with markers and bars. More would run together, so they get a few markers and a band."""


def line_figure(figure: ArrangedFigure, references: References) -> Canvas:
    grid = grid_of(figure)
    width, height = grid.panel_size
    x = x_axis(figure, width)
    is_dense = figure.is_numeric and len(x.at) > _MAX_MARKERS
    # Methods and statistics have no order, so a line joins them only if the figure names its `x`.
    is_joined = bool(figure.spec.x) or figure.roles.x[-1:] not in (["method"], ["statistic"])
    notes = remarks(figure, "Bands" if is_dense else "Bars")
    margins = (value_margin(figure, height), x.height)
    canvas, all_axes = new_canvas(figure, grid, (x.width, height), margins, series_legend(figure), notes)

    places = _places(figure, x, is_dense=is_dense)
    drawn = []
    for axes, panel in zip(all_axes, figure.panels, strict=True):
        panel_marks = []
        for series, cells in panel.cells.items():
            for marks in _runs(figure, cells, places[series]):
                _draw_line(axes, marks, series, is_dense=is_dense, is_joined=is_joined)
                panel_marks.append(marks)
        drawn.append(panel_marks)
        draw_reference(axes, references.get(panel.summary))
        x.draw(axes)
    scale_values(figure, grid, all_axes, drawn, references)
    title_values(figure, grid, all_axes, height)
    return widened_to_fit(canvas, grid, x.width)


def _places(figure: ArrangedFigure, x: Scale | Tiers, *, is_dense: bool) -> dict[Series, dict[Key, float]]:
    """Return each series' x at each level, shifted slightly so that its bars do not hide another's."""
    count = len(figure.series)
    # All the series together stay well inside the gaps to the next levels, and inside the axis's margins.
    room = np.minimum(0.35 * x.gaps, 0.05 * x.width)
    steps = np.zeros_like(room) if is_dense else np.minimum(0.035, room / count)
    places = {}
    for index, series in enumerate(figure.series):
        shifted = x.shifted(steps * (index - (count - 1) / 2))
        is_within = np.clip(x.at, *figure.limits("x")) == x.at
        shifted = np.where(is_within, np.clip(shifted, *figure.limits("x")), x.at)
        places[series] = dict(zip(figure.positions, shifted, strict=True))
    return places


def _runs(figure: ArrangedFigure, cells: dict[Key, Cell], places: dict[Key, float]) -> list[Marks]:
    """Cut a series into its lines. A line joins only the levels of the innermost name."""
    log = "y" in figure.spec.log
    in_order = sorted(cells, key=places.__getitem__)
    runs = [list(run) for _, run in groupby(in_order, key=lambda key: key[:-1])]
    return [Marks.of([places[key] for key in run], [cells[key] for key in run], log, figure.rates) for run in runs]


def _draw_line(axes: Axes, marks: Marks, series: Series, *, is_dense: bool, is_joined: bool) -> None:
    style = marker_style(series) | (line_style(series) if is_joined else NO_LINE)
    if is_dense:
        axes.fill_between(marks.at, *marks.ends, color=color(series), alpha=0.2, linewidth=0)
    else:
        axes.vlines(marks.at, *marks.ends, color=color(series), linewidth=0.8)
    axes.plot(marks.at, marks.drawn, markevery=marks.marked(10 if is_dense else None), **style)
    mark_exceptions(axes, marks, series)
