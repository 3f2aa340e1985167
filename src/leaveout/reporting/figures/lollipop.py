"""Lollipop plots (Morris, White and Crowther 2019): a row for each value, on a stem from a reference."""

import numpy as np
from matplotlib.axes import Axes

from leaveout.reporting.cells import Key
from leaveout.reporting.figures.canvas import (
    Grid,
    References,
    grid_of,
    nested_places,
    new_canvas,
    remarks,
    scale_values,
    series_legend,
    value_title,
    widened_to_fit,
)
from leaveout.reporting.figures.layout import ArrangedFigure, Panel, Series
from leaveout.reporting.figures.marks import (
    PLAIN,
    Marks,
    color,
    draw_reference,
    line_style,
    mark_exceptions,
    marker_style,
    tint,
)
from leaveout.reporting.figures.style import SIZE, Canvas, label_width, text_height, text_width, wrapped

_STEM = 0.12
_LABEL = 2.4
"""The room for a stem, and the width at which a row's label wraps, in inches."""


def draw_lollipops(axes: Axes, marks: Marks, origin: float, series: Series = PLAIN, *, is_dashed: bool = False) -> None:
    """Draw horizontal stems from the origin, each with a marker at the value and ticks at ±1.96 standard errors."""
    bar_style = line_style(series) if is_dashed else {"color": color(series)}
    axes.hlines(marks.at, origin, marks.drawn, color=tint(color(series), 0.6), linewidth=0.6)
    axes.hlines(marks.at, *marks.ends, linewidth=1.3, **bar_style)
    axes.plot(np.concatenate(marks.ends), np.tile(marks.at, 2), "|", color=color(series), markersize=6)
    axes.plot(marks.drawn, marks.at, linestyle="", **marker_style(series))
    mark_exceptions(axes, marks, series, across=True)


def lollipop_figure(figure: ArrangedFigure, references: References) -> Canvas:
    """Draw a lollipop figure. Stems start at the reference, or at 0 without one."""
    grid = grid_of(figure)
    roles = figure.roles
    log = "y" in figure.spec.log
    if not log:
        references = {panel.summary: references.get(panel.summary, 0.0) for panel in figure.panels}

    labels = [wrapped(figure.selection.words.phrase(roles.x, key), label_width(_LABEL)) for key in figure.positions]
    rows = nested_places(figure.positions)
    places = dict(zip(figure.positions, rows, strict=True))
    most_stems = max(len(_in_row(panel, key)) for panel in figure.panels for key in places)
    row_height = max((most_stems + 0.8) * _STEM, max(map(text_height, labels)) + 0.06)
    length = rows[-1] + 1.2
    width = grid.panel_size[0]
    height = grid.room.height or max(0.7, row_height * length)
    titles = [wrapped(value_title(figure, panel), width, SIZE) for panel in figure.panels]

    # Dashes stand in for colours in black and white, where the markers tell something else.
    is_dashed = bool(roles.marker and set(roles.color) - set(roles.marker))
    legend = [] if set(roles.series) <= set(roles.x) else series_legend(figure, lines=is_dashed)
    notes = remarks(figure)
    canvas, all_axes = new_canvas(figure, grid, (width, height), _margins(grid, labels, titles), legend, notes)

    drawn = []
    for axes, panel, title, place in zip(all_axes, figure.panels, titles, grid.places, strict=True):
        marks = {series: _marks(figure, panel, series, places, _STEM / row_height) for series in panel.cells}
        for series in marks:
            draw_lollipops(axes, marks[series], references.get(panel.summary, 0.0), series, is_dashed=is_dashed)
        draw_reference(axes, references.get(panel.summary), across=True)
        if most_stems > 1:
            for row in rows[::2]:
                axes.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
        axes.set_yticks(rows, labels if grid.is_leftmost(place) else [""] * len(labels))
        axes.set(ylim=(length - 0.6, -0.6), xlabel=title)
        drawn.append(list(marks.values()))
    scale_values(figure, grid, all_axes, drawn, references)
    return widened_to_fit(canvas, grid, width)


def _margins(grid: Grid, labels: list[str], titles: list[str]) -> tuple[float, float]:
    """The inches for the rows' labels, shared out over the columns of panels, and for the title below."""
    labelled_columns = {column for row, column in grid.places if grid.is_leftmost((row, column))}
    left = 0.3 + max(map(text_width, labels)) * len(labelled_columns) / grid.columns
    bottom = 0.35 + max(text_height(title, SIZE) for title in titles)
    return left, bottom


def _in_row(panel: Panel, key: Key) -> list[Series]:
    return [series for series, cells in panel.cells.items() if key in cells]


def _marks(figure: ArrangedFigure, panel: Panel, series: Series, places: dict[Key, float], step: float) -> Marks:
    """Return a series' marks. The series that share a row stand one above another, in the legend's order."""
    cells = panel.cells[series]
    at = []
    for key in cells:
        in_row = _in_row(panel, key)
        from_middle = in_row.index(series) - (len(in_row) - 1) / 2
        at.append(places[key] + step * from_middle)
    return Marks.of(at, list(cells.values()), "y" in figure.spec.log, figure.rates)
