"""Lollipop plots (Morris, White and Crowther 2019): a row for each value, on a stem from a reference.

From cells: `lollipop_figure(arrange_figure(Figure(kind="lollipop"), cells, dimensions), {"coverage": 0.95})`.
From plain values, on axes of one's own: `draw_lollipops(axes, Marks(rows, values, mcses), origin)`.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from leaveout.render.canvas import (
    PLAIN,
    Marks,
    References,
    color,
    draw_reference,
    grid_of,
    line_style,
    mark_exceptions,
    marker_style,
    nested_places,
    new_canvas,
    remarks,
    scale_values,
    series_legend,
    value_title,
    with_room,
)
from leaveout.render.style import SIZE, text_height, text_width, wrapped
from leaveout.views import ArrangedFigure
from leaveout.views.chosen import Key
from leaveout.views.figures import Panel, Series

_STEM = 0.12
_LABEL = 2.4
"""In inches: the room for a stem, and the width at which a row's label wraps."""


def draw_lollipops(axes: Axes, marks: Marks, origin: float, series: Series = PLAIN, *, is_dashed: bool = False) -> None:
    """Level stems from the origin, each with a marker at the value and ticks at ±1.96 standard errors."""
    axes.hlines(marks.at, origin, marks.drawn, color=color(series), linewidth=0.6, alpha=0.6)
    axes.hlines(marks.at, *marks.ends, linewidth=1.3, **(line_style(series) if is_dashed else {"color": color(series)}))
    axes.plot(np.concatenate(marks.ends), np.tile(marks.at, 2), "|", color=color(series), markersize=6)
    axes.plot(marks.drawn, marks.at, linestyle="", **marker_style(series))
    mark_exceptions(axes, marks, series, across=True)


def lollipop_figure(figure: ArrangedFigure, references: References) -> Figure:
    """Without a reference, stems start at 0."""
    grid, log = grid_of(figure), "y" in figure.spec.log
    if not log:
        references = {panel.summary: references.get(panel.summary, 0.0) for panel in figure.panels}
    labels = [wrapped(figure.selection.words.phrase(figure.roles.x, key), _LABEL) for key in figure.positions]
    places = dict(zip(figure.positions, nested_places(figure.positions), strict=True))
    stems = max(len(_in_row(panel, key)) for panel in figure.panels for key in places)
    row = max((stems + 0.8) * _STEM, max(map(text_height, labels)) + 0.06)
    length, width = max(places.values()) + 1.2, grid.panel_size[0]
    titles = [wrapped(value_title(figure, panel), width, SIZE) for panel in figure.panels]
    labelled = [(r, c - 1) not in grid.places for r, c in grid.places]
    label_columns = len({column for (_, column), has in zip(grid.places, labelled, strict=True) if has})
    margins = (
        0.3 + max(map(text_width, labels)) * label_columns / grid.columns,
        0.35 + max(text_height(title, SIZE) for title in titles),
    )
    is_dashed = bool(figure.roles.marker and set(figure.roles.color) - set(figure.roles.marker))  # for black and white
    legend = [] if set(figure.roles.series) <= set(figure.roles.x) else series_legend(figure, lines=is_dashed)
    notes = remarks(figure.selection.cells, log)
    canvas, axes = new_canvas(figure, grid, (width, max(0.7, row * length)), margins, legend, notes)
    drawn = []
    for own, panel, title, has_labels in zip(axes, figure.panels, titles, labelled, strict=True):
        marks = {series: _marks(panel, series, places, _STEM / row, log) for series in panel.cells}
        for series in marks:
            draw_lollipops(own, marks[series], references.get(panel.summary, 0.0), series, is_dashed=is_dashed)
        draw_reference(own, references.get(panel.summary), across=True)
        for place in list(places.values())[::2] if stems > 1 else []:
            own.axhspan(place - 0.5, place + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
        own.set_yticks(list(places.values()), labels if has_labels else [""] * len(labels))
        own.set(ylim=(length - 0.6, -0.6), xlabel=title)
        drawn.append(list(marks.values()))
    scale_values(figure, grid, axes, drawn, references)
    return with_room(canvas, grid, width)


def _in_row(panel: Panel, key: Key) -> list[Series]:
    return [series for series, cells in panel.cells.items() if key in cells]


def _marks(panel: Panel, series: Series, places: dict[Key, float], step: float, log: bool) -> Marks:
    """The series that share a row stand one above another, in the legend's order."""
    cells = panel.cells[series]
    rows = {key: _in_row(panel, key) for key in cells}
    at = [places[key] + step * (row.index(series) - (len(row) - 1) / 2) for key, row in rows.items()]
    return Marks.of(at, list(cells.values()), log)
