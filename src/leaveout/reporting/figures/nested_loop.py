"""Nested loop plots (Rücker and Schwarzer 2014): all scenarios in one row, with the factors as steps beneath."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import BboxTransformTo, ScaledTranslation, blended_transform_factory

from leaveout.reporting.cells import Cell
from leaveout.reporting.figures.canvas import (
    References,
    grid_of,
    in_study_order,
    new_canvas,
    remarks,
    scale_values,
    series_legend,
    title_values,
    value_margin,
    widened_to_fit,
    wrapping_grid,
)
from leaveout.reporting.figures.layout import ArrangedFigure, Series
from leaveout.reporting.figures.marks import Marks, color, draw_reference, line_style, mark_exceptions, marker_style
from leaveout.reporting.figures.style import INK, SMALL, Canvas, points, text_height, wrapped

_STEPS = 0.2
"""The inches from a factor's lowest step to its highest."""


def nested_loop_figure(figure: ArrangedFigure, references: References) -> Canvas:
    count = len(figure.positions)
    log = "y" in figure.spec.log
    is_stacked = len(figure.panels) <= 4
    grid = wrapping_grid(len(figure.panels), 1, figure.room) if is_stacked else grid_of(figure)
    width = grid.panel_width(float(np.clip(0.04 * count, 5.6 if is_stacked else 2.7, 12)))
    height = grid.room.height or min(2.6 if grid.rows == 1 else 1.8, max(1.15, 0.7 * width))

    # The factors' steps stand under the lowest panels, but every row gets a share of the room for them.
    keys = [_key(figure, depth, width) for depth in range(len(figure.roles.x))]
    keys_height = sum(text_height(text) + _STEPS + 0.14 for text, _ in keys)
    rows_with_keys = {row for row, column in grid.places if grid.is_lowest((row, column))}
    margins = (value_margin(figure, height), keys_height * len(rows_with_keys) / grid.rows + 0.1)
    notes = remarks(figure, "Bands")
    canvas, all_axes = new_canvas(figure, grid, (width, height), margins, series_legend(figure), notes)

    drawn = []
    for axes, panel, place in zip(all_axes, figure.panels, grid.places, strict=True):
        panel_marks = []
        for series, cells in panel.cells.items():
            in_order = [cells.get(key, Cell({})) for key in figure.positions]
            marks = Marks.of(np.arange(0.5, count), in_order, log, figure.rates)
            _draw_steps(axes, marks, series)
            panel_marks.append(marks)
        drawn.append(panel_marks)
        draw_reference(axes, references.get(panel.summary))
        axes.set(xlim=(0, count), xticks=[])
        if grid.is_lowest(place):
            _draw_keys(axes, keys)
    scale_values(figure, grid, all_axes, drawn, references)
    title_values(figure, grid, all_axes, height)
    return widened_to_fit(canvas, grid, width)


def _key(figure: ArrangedFigure, depth: int, width: float) -> tuple[str, list[float]]:
    """A factor's name and levels, and the height of its step at each position, from 0 to 1."""
    name = figure.roles.x[depth]
    words = figure.selection.words
    labels = in_study_order(figure, name, {key[depth] for key in figure.positions})
    levels = [words.level(name, label) or "none" for label in labels]
    if len(levels) > 16:
        levels = [*levels[:8], "…", f"{levels[-1]} ({len(levels):,} levels)"]
    text = wrapped(f"{words.noun(name)}: {', '.join(levels)}", width)
    height_of = {label: index / max(1, len(labels) - 1) for index, label in enumerate(labels)}
    return text, [height_of[key[depth]] for key in figure.positions]


def _draw_steps(axes: Axes, marks: Marks, series: Series) -> None:
    edges = np.repeat(marks.at, 2) + np.tile([-0.5, 0.5], len(marks.at))
    low, high = (np.repeat(end, 2) for end in marks.ends)
    axes.fill_between(edges, low, high, color=color(series), alpha=0.2, linewidth=0)
    axes.plot(edges, np.repeat(marks.drawn, 2), linewidth=0.9, **line_style(series))
    axes.plot(marks.at, marks.drawn, linestyle="", markersize=3.5, markevery=marks.marked(36), **marker_style(series))
    mark_exceptions(axes, marks, series)


def _draw_keys(axes: Axes, keys: list[tuple[str, list[float]]]) -> None:
    """Draw the factors' steps. They are placed in inches below the axis, where they can never meet the results."""
    inches = axes.figure.dpi_scale_trans + ScaledTranslation(0, 0, BboxTransformTo(axes.bbox))
    below = blended_transform_factory(axes.transData, inches)
    depth = 0.08
    for text, heights in keys:
        axes.text(0, -depth, text, transform=below, va="top", size=points(SMALL))
        depth += text_height(text) + 0.04 + _STEPS
        steps = np.repeat(heights, 2) * _STEPS - depth
        edges = np.arange(1, 2 * len(heights) + 1) // 2  # 0, 1, 1, 2, 2, ...
        axes.plot(edges, steps, color=INK, linewidth=0.7, transform=below, clip_on=False, scalex=False, scaley=False)
        depth += 0.1
