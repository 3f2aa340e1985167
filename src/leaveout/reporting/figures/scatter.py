"""Scatter figures: one column of the replicates against another."""

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.reporting.figures.canvas import grid_of, new_canvas, series_legend, widened_to_fit
from leaveout.reporting.figures.formats import TRANSLUCENT
from leaveout.reporting.figures.layout import ArrangedFigure
from leaveout.reporting.figures.marks import CUT_REMARK, NO_LINE, color, draw_reference, mark_beyond, marker_style
from leaveout.reporting.figures.replicates import AxisLimits, ColumnReader, pooled
from leaveout.reporting.figures.style import GREY, SIZE, Canvas, wrapped
from leaveout.reporting.study_summariser import StudySummariser

_FIRST = 2000
_EXTREMES = 10
"""How many of its first replicates a large series draws, and how many more at each end of each axis."""


def scatter_figure(figure: ArrangedFigure, summariser: StudySummariser) -> Canvas:
    names = [*figure.spec.x, *figure.spec.y]
    logs = [axis in figure.spec.log for axis in ("x", "y")]
    reader = ColumnReader(summariser, names, logs)
    points = [{series: reader.read(cells[()]) for series, cells in panel.cells.items()} for panel in figure.panels]
    reference = figure.spec.reference if isinstance(figure.spec.reference, float) else None
    is_one_column = len({name.rpartition(".")[2] for name in names}) == 1

    statistics = [panel.labels.get("statistic") for panel in figure.panels]
    by_statistic = pooled(statistics, points)
    spans = {statistic: _spans(figure, members, reference) for statistic, members in by_statistic.items()}

    notes = [f"A point for each of {reader.counts} replicates.", *reader.remarks()]
    if any(pairs.shape[1] > _FIRST for panel in points for pairs in panel.values()):
        notes.append(f"Drawn are the first {_FIRST:,}, and the {_EXTREMES} at each end of each axis.")
    if is_one_column:
        notes.append("On the dashed line, the two are equal.")
    if any(span.is_cut for both in spans.values() for span in both):
        notes.append(CUT_REMARK)

    grid = grid_of(figure)
    width, height = grid.panel_size
    legend = series_legend(figure, lines=False)
    canvas, all_axes = new_canvas(figure, grid, (width, height + 0.2), (0.75, 0.45), legend, notes)
    x_title, y_title = map(figure.selection.words.column, names)
    for axes, panel, statistic, place in zip(all_axes, points, statistics, grid.places, strict=True):
        x_span, y_span = spans[statistic]
        x_span.set(axes, "x", width)
        y_span.set(axes, "y", height)
        for series, pairs in panel.items():
            x, y = _thinned(pairs)
            dots = marker_style(series) | NO_LINE
            axes.plot(x, y, markersize=2, markeredgewidth=0.4, alpha=0.5, zorder=TRANSLUCENT, **dots)
            mark_beyond(axes, x, y, color(series))
        if is_one_column:
            spaced = np.geomspace if logs[0] else np.linspace
            diagonal = spaced(x_span.low, x_span.high)
            axes.plot(diagonal, diagonal, color=GREY, linewidth=0.8, linestyle="dashed")
        draw_reference(axes, reference)
        axes.set_xlabel(wrapped(x_title, width, SIZE))
        if grid.is_leftmost(place):
            axes.set_ylabel(wrapped(y_title, height, SIZE))
    return widened_to_fit(canvas, grid, width)


def _spans(figure: ArrangedFigure, all_pairs: list[Array], reference: float | None) -> list[AxisLimits]:
    """Return the limits of the x and y axes for panels that share their scale."""
    spans = []
    for axis, name in enumerate(("x", "y")):
        columns = [pairs[axis] for pairs in all_pairs if pairs.size]
        marked = [reference] if axis == 1 and reference is not None else []
        usual = np.concatenate([marked, *(np.quantile(column, [0.01, 0.99]) for column in columns)])
        values = np.concatenate([usual, *columns])
        spans.append(AxisLimits.of(usual, values, name in figure.spec.log, figure.limits(name)))
    return spans


def _thinned(pairs: Array) -> Array:
    if pairs.shape[1] <= _FIRST:
        return pairs
    orders = np.argsort(pairs, axis=1)
    drawn_rows = np.concatenate([np.arange(_FIRST), orders[:, :_EXTREMES].ravel(), orders[:, -_EXTREMES:].ravel()])
    return pairs[:, np.unique(drawn_rows)]
