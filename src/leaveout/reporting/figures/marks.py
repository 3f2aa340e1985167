"""Values drawn as marks with their Monte Carlo error, on an axis that may be logarithmic."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array, Mask
from leaveout.reporting.cells import Cell
from leaveout.reporting.figures.layout import OUTLINES, PALETTE, UNLIMITED, Range, Series, Shape
from leaveout.reporting.figures.style import DASHES, GREY, ON_THE_DATA, SMALL, points

Z = 1.96
"""The half-length of an error bar in MCSEs, for a 95% Monte Carlo interval."""
PLAIN = Series("", 0, Shape())
NO_LINE: dict[str, Any] = {"linestyle": ""}


@dataclass(frozen=True)
class Marks:
    """The values of one series, with their MCSEs."""

    at: Array
    """The values' coordinates on the other axis."""
    values: Array
    mcses: Array
    log: bool = False
    possible: Array = field(default_factory=lambda: np.array(UNLIMITED))
    """The least and the greatest possible value, for all or for each. Bars stop there."""

    @classmethod
    def of(cls, at: Sequence[float] | Array, cells: Sequence[Cell], log: bool, rates: Mapping[str, Range]) -> Marks:
        values = np.array([cell.value if math.isfinite(cell.value) else np.nan for cell in cells])
        mcses = np.array([cell.mcse for cell in cells])
        possible = np.reshape([rates.get(cell.labels.get("summary", ""), UNLIMITED) for cell in cells], (-1, 2)).T
        return cls(np.array(at, float), values, mcses, log, possible)

    @property
    def drawn(self) -> Array:
        """The values as they are drawn. A log axis shows the size of a negative value, and has no place for 0."""
        if not self.log:
            return self.values
        return np.where(self.values == 0, np.nan, np.abs(self.values))

    @property
    def ends(self) -> tuple[Array, Array]:
        """The ends of the bars. On a log axis, a bar that reaches 0 runs off the edge."""
        least, greatest = self.possible
        low = np.maximum(self.values - Z * self.mcses, least)
        high = np.minimum(self.values + Z * self.mcses, greatest)
        if self.log:
            low, high = np.where(self.values < 0, [-high, -low], [low, high])
            low, high = np.where(np.isnan(self.drawn), np.nan, [np.maximum(low, 0), high])
        return low, high

    @property
    def extent(self) -> Array:
        """The values that the axis must include.

        A log axis follows a bar down for one decade at most, or it would flatten all else.
        """
        low, high = self.ends
        if self.log:
            low = low[low > self.drawn / 10]
        return np.concatenate([self.drawn, high, low])

    def marked(self, about: int | None) -> list[int]:
        """Return the indices of the values that get a marker: all, or roughly `about` and any that no line reaches."""
        is_drawn = np.pad(np.isfinite(self.drawn), 1)
        has_neighbour = is_drawn[:-2] | is_drawn[2:]
        step = max(1, len(self.at) // about) if about else 1
        return [index for index in range(len(self.at)) if index % step == 0 or not has_neighbour[index]]


def color(series: Series) -> str:
    return PALETTE[series.color % len(PALETTE)]


def tint(ink: str, strength: float) -> tuple[float, float, float]:
    """Return a colour as it would look if it were that opaque on white. EPS files have no transparency."""
    red, green, blue = (1 - strength * (1 - share) for share in to_rgb(ink))
    return red, green, blue


def line_style(series: Series) -> dict[str, Any]:
    """Return a series' colour and dashes. A colour that is used again gets other dashes."""
    turn = series.color // len(PALETTE)
    return {"color": color(series), "linestyle": DASHES[(series.color + turn) % len(DASHES)]}


def marker_style(series: Series) -> dict[str, Any]:
    return {
        "marker": OUTLINES[series.shape.outline],
        "markeredgecolor": color(series),
        "markerfacecolor": color(series) if series.shape.filled else "white",
    }


def mark_exceptions(axes: Axes, marks: Marks, series: Series, *, across: bool = False) -> None:
    """Write a minus beside each negative value on a log axis, and a 0 at its edge for each zero."""
    if not marks.log:
        return
    text: dict[str, Any] = {"color": color(series), "size": points(SMALL), "weight": "bold"}
    text |= {"textcoords": "offset points", "label": ON_THE_DATA}
    for at, value in zip(marks.at, marks.values, strict=True):
        if value < 0:
            axes.annotate("−", (-value, at) if across else (at, -value), xytext=(2.5, 1), **text)
        elif value == 0:
            edge = axes.get_yaxis_transform() if across else axes.get_xaxis_transform()
            axes.annotate("0", (0, at) if across else (at, 0), xytext=(2, 2), xycoords=edge, **text)


def limits(marks: Sequence[Marks], reference: float | None) -> tuple[float, float]:
    """An axis's limits that hold every mark, its bar, and the reference."""
    log = any(series.log for series in marks)
    values = np.concatenate([[np.nan if reference is None else reference], *(series.extent for series in marks)])
    if log:
        values = np.log10(values[values > 0])
    values = values[np.isfinite(values)]
    low = float(values.min()) if values.size else 0.0
    high = float(values.max()) if values.size else 1.0

    if high - low > 1e-10 * abs(high):
        margin = 0.07 * (high - low)
    elif log:
        margin = 0.5
    else:
        margin = 0.05 * abs(high) or 0.5
    if log:
        return 10 ** (low - margin), 10 ** (high + margin)
    return low - margin, high + margin


def within(usual: Range, given: Range, log: bool = False) -> Range:
    """Return an axis's limits: those given, and for an open end the usual one, unless that is on the wrong side."""
    low, high = (end if math.isfinite(end) else usual_end for end, usual_end in zip(given, usual, strict=True))
    if low < high:
        return low, high
    length = usual[1] / usual[0] if log else usual[1] - usual[0]
    if math.isfinite(given[0]):
        return low, low * length if log else low + length
    return high / length if log else high - length, high


CUT_REMARK = "A cross at the edge marks values that lie beyond it."


def mark_beyond(axes: Axes, x: Array, y: Array, ink: str) -> Mask:
    """Draw crosses at the edges, for the points that lie outside the axes' limits. Return which those are."""
    edge_x = np.clip(x, *axes.get_xbound())
    edge_y = np.clip(y, *axes.get_ybound())
    is_beyond: Mask = ((edge_x != x) | (edge_y != y)) & ~np.isnan(x + y)
    if is_beyond.any():
        cross: dict[str, Any] = {"color": ink, "markersize": 5, "clip_on": False, "in_layout": False, "zorder": 4}
        axes.plot(edge_x[is_beyond], edge_y[is_beyond], "x", **cross)
    return is_beyond


def mark_edges(axes: Axes) -> None:
    """Put a cross at the edge in the place of each marker that lies beyond it, and draw those on the edge whole."""
    for line in list(axes.lines):
        if line.get_marker() in OUTLINES.values():
            x, y = np.transpose(line.get_xydata())
            is_beyond = mark_beyond(axes, x, y, str(line.get_markeredgecolor()))
            marked = cast(list[int] | None, line.get_markevery()) or range(len(x))
            inside = [index for index in marked if not is_beyond[index]]
            markers = Line2D(x[inside], y[inside])
            markers.update_from(line)
            markers.set(linestyle="", clip_on=False, in_layout=False, zorder=3)
            axes.add_line(markers)
            line.set_marker("")


def draw_reference(axes: Axes, reference: float | None, *, across: bool = False) -> None:
    """Draw a line at the reference. `across` means that the values run along x."""
    if reference is not None:
        draw_line = axes.axvline if across else axes.axhline
        draw_line(reference, color=GREY, linewidth=0.7, zorder=0.5)
