"""Distribution figures: the replicates of a column, as boxes along x."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from leaveout.formula.arrays import Array
from leaveout.reporting.cells import Key
from leaveout.reporting.figures.canvas import grid_of, new_canvas, series_legend, widened_to_fit
from leaveout.reporting.figures.layout import ArrangedFigure, Panel, Range, Series
from leaveout.reporting.figures.marks import CUT_REMARK, color, draw_reference, mark_beyond, marker_style, tint
from leaveout.reporting.figures.replicates import AxisLimits, ColumnReader, pooled
from leaveout.reporting.figures.style import SIZE, Canvas, current_style, wrapped
from leaveout.reporting.figures.x_axis import x_axis
from leaveout.reporting.study_summariser import StudySummariser

_WHISKER = 1.5
_MOST_POINTS = 100
_BOX = 0.17
"""The least room for a box, in inches."""


@dataclass(frozen=True)
class Box:
    """Tukey's box plot of some values."""

    quartiles: Array
    whiskers: Array
    beyond: Array
    """The values outside the whiskers. If there are many, some at even ranks, with the least and the greatest."""

    @classmethod
    def of(cls, values: Array, log: bool) -> "Box":
        """Return the box of some values. On a log axis, it is computed from their logarithms."""
        ordered = np.sort(np.log(values) if log else values)
        quartiles = np.quantile(ordered, [0.25, 0.5, 0.75])
        reach = _WHISKER * (quartiles[2] - quartiles[0])
        is_within = (ordered >= quartiles[0] - reach) & (ordered <= quartiles[2] + reach)
        beyond = ordered[~is_within]
        ranks = np.linspace(0, len(beyond) - 1, min(len(beyond), _MOST_POINTS)).round().astype(int)
        parts = [quartiles, ordered[is_within][[0, -1]], beyond[ranks]]
        return cls(*(np.exp(part) if log else part for part in parts))


def distribution_figure(figure: ArrangedFigure, summariser: StudySummariser) -> Canvas:
    (column,) = figure.spec.y
    log = "y" in figure.spec.log
    reader = ColumnReader(summariser, [column], [log])
    boxes = [_boxes(panel, reader, log) for panel in figure.panels]
    reference = figure.spec.reference if isinstance(figure.spec.reference, float) else None

    statistics = [panel.labels.get("statistic") for panel in figure.panels]
    by_statistic = pooled(statistics, boxes)
    spans = {
        statistic: _span(members, reference, log, figure.limits("y")) for statistic, members in by_statistic.items()
    }

    grid = grid_of(figure)
    width, height = grid.panel_size
    shifted_series = [] if set(figure.roles.series) <= set(figure.roles.x) else figure.series
    x = x_axis(figure, grid.panel_width(max(width, _BOX * len(figure.positions) * (len(shifted_series) + 1))))
    notes = [
        f"Quartiles and median of {reader.counts} replicates. Whiskers reach the last value within {_WHISKER} box "
        f"lengths, and dots show up to {_MOST_POINTS} of those beyond.",
        *reader.remarks(),
    ]
    if any(span.is_cut for span in spans.values()):
        notes.append(CUT_REMARK)
    legend = series_legend(figure, lines=False) if shifted_series else []
    canvas, all_axes = new_canvas(figure, grid, (x.width, height), (0.75, x.height), legend, notes)

    places = dict(zip(figure.positions, x.at, strict=True))
    step = 0.8 / max(1, len(shifted_series))
    for axes, panel, statistic, place in zip(all_axes, boxes, statistics, grid.places, strict=True):
        x.draw(axes)
        spans[statistic].set(axes, "y", height)
        for series, by_key in panel.items():
            shift = step * (shifted_series.index(series) - (len(shifted_series) - 1) / 2) if shifted_series else 0
            at = np.array([places[key] for key in by_key]) + shift
            _draw_boxes(axes, list(by_key.values()), at, min(0.8 * step, 0.5), series)
        draw_reference(axes, reference)
        if grid.is_leftmost(place):
            axes.set_ylabel(wrapped(figure.selection.words.column(column), height, SIZE))
    return widened_to_fit(canvas, grid, x.width)


def _boxes(panel: Panel, reader: ColumnReader, log: bool) -> dict[Series, dict[Key, Box]]:
    boxes: dict[Series, dict[Key, Box]] = {}
    for series, cells in panel.cells.items():
        for key, cell in cells.items():
            (values,) = reader.read(cell)
            if values.size:
                boxes.setdefault(series, {})[key] = Box.of(values, log)
    return boxes


def _span(series: list[dict[Key, Box]], reference: float | None, log: bool, given: Range) -> AxisLimits:
    """Return the limits of the y axis for panels that share their scale."""
    boxes = [box for by_key in series for box in by_key.values()]
    usual = np.concatenate([[] if reference is None else [reference], *(box.whiskers for box in boxes)])
    return AxisLimits.of(usual, np.concatenate([usual, *(box.beyond for box in boxes)]), log, given)


def _draw_boxes(axes: Axes, boxes: list[Box], at: Array, width: float, series: Series) -> None:
    low, median, high = np.transpose([box.quartiles for box in boxes])
    least, greatest = np.transpose([box.whiskers for box in boxes])
    beyond = np.concatenate([box.beyond for box in boxes])
    beyond_at = np.repeat(at, [len(box.beyond) for box in boxes])
    left, right = at - width / 2, at + width / 2
    ink = color(series)
    axes.vlines([*at, *at], [*least, *high], [*low, *greatest], color=ink, linewidth=0.8)
    corners = np.array([left, right, right, left]), np.array([low, low, high, high])
    axes.fill(*corners, facecolor=tint(ink, 0.15), edgecolor=ink, linewidth=0.8)
    axes.hlines(median, left, right, color=ink, linewidth=1.1)
    axes.plot(at, median, linestyle="", markersize=3 if current_style().width else 4, **marker_style(series))
    axes.plot(beyond_at, beyond, ".", color=tint(ink, 0.7), markersize=2)
    mark_beyond(axes, np.concatenate([at, at, beyond_at]), np.concatenate([least, greatest, beyond]), ink)
