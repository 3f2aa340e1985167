"""Values as marks with their Monte Carlo error, on an axis that may be logarithmic."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array
from leaveout.messages import counted
from leaveout.render.printing import count_range
from leaveout.render.style import (
    DASHES,
    GREY,
    INK,
    PALETTE,
    SIZE,
    SMALL,
    lay_out,
    new_figure,
    number_axis,
    text_height,
    text_width,
    wrapped,
)
from leaveout.views import ArrangedFigure
from leaveout.views.cells import Cell
from leaveout.views.figures import OUTLINES, Panel, Series, Shape

Z = 1.96
"""Bars reach this many MCSEs either way: a 95% Monte Carlo interval."""
PLAIN = Series("", 0, Shape())
NO_LINE: dict[str, Any] = {"linestyle": ""}


@dataclass(frozen=True)
class Marks:
    at: Array
    """Their places on the other axis."""
    values: Array
    mcses: Array
    log: bool = False

    @classmethod
    def of(cls, at: Sequence[float] | Array, cells: Sequence[Cell], log: bool) -> Marks:
        return cls(np.array(at, float), np.array([c.value for c in cells]), np.array([c.mcse for c in cells]), log)

    @property
    def drawn(self) -> Array:
        """A log axis shows the size of a negative value. It has no place for 0."""
        return np.where(self.values == 0, np.nan, np.abs(self.values)) if self.log else self.values

    @property
    def ends(self) -> tuple[Array, Array]:
        """On a log axis, a bar that reaches 0 runs off the edge."""
        low, high = self.drawn - Z * self.mcses, self.drawn + Z * self.mcses
        return np.maximum(low, 0) if self.log else low, high

    @property
    def extent(self) -> Array:
        """What the axis must hold. A log axis follows a bar down for one decade, or it would flatten all else."""
        low, high = self.ends
        return np.concatenate([self.drawn, high, low[low > self.drawn / 10] if self.log else low])

    def marked(self, about: int | None) -> list[int]:
        """Which get a marker: all, or about so many, and any that no line reaches."""
        has = np.pad(np.isfinite(self.drawn), 1)
        every = max(1, len(self.at) // about) if about else 1
        return [i for i in range(len(self.at)) if i % every == 0 or not (has[i] or has[i + 2])]


def color(series: Series) -> str:
    return PALETTE[series.color % len(PALETTE)]


def line_style(series: Series) -> dict[str, Any]:
    """When the colours come round again, they meet other dashes."""
    return {"color": color(series), "linestyle": DASHES[(series.color + series.color // len(PALETTE)) % len(DASHES)]}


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
    text: dict[str, Any] = {"color": color(series), "size": SMALL, "weight": "bold", "textcoords": "offset points"}
    for at, value in zip(marks.at, marks.values, strict=True):
        if value < 0:
            axes.annotate("−", (-value, at) if across else (at, -value), xytext=(2.5, 1), **text)
        elif value == 0:
            edge = axes.get_yaxis_transform() if across else axes.get_xaxis_transform()
            axes.annotate("0", (0, at) if across else (at, 0), xytext=(2, 2), xycoords=edge, **text)


def limits(marks: Sequence[Marks], reference: float | None) -> tuple[float, float]:
    """Limits that hold every mark, its bar, and the reference."""
    log = any(own.log for own in marks)
    values = np.concatenate([[np.nan if reference is None else reference], *(own.extent for own in marks)])
    values = np.log10(values[values > 0]) if log else values
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    is_flat = high - low <= 1e-10 * abs(high)
    margin = (0.5 if log else 0.05 * abs(high) or 0.5) if is_flat else 0.07 * (high - low)
    return (10 ** (low - margin), 10 ** (high + margin)) if log else (low - margin, high + margin)


def draw_reference(axes: Axes, reference: float | None, *, across: bool = False) -> None:
    if reference is not None:
        (axes.axvline if across else axes.axhline)(reference, color=GREY, linewidth=0.7, zorder=0.5)


def remarks(cells: Sequence[Cell], log: bool, error: str = "Bars") -> list[str]:
    """What the error marks mean, and all that the figure cannot show."""
    values, mcses = np.array([[cell.value, cell.mcse] for cell in cells]).T
    total = count_range(cell.n_used + cell.n_failed for cell in cells)
    sentences = [f"{error}: ±{Z} Monte Carlo standard errors, from {total} replicates."]
    if failed := [cell.n_failed for cell in cells if cell.n_failed]:
        sentences.append(
            f"Replicates that failed and are left out: {count_range(failed)}, "
            f"in {'each of ' * (len(failed) > 1)}{counted(len(failed), 'value')}."
        )
    if undefined := int((~np.isfinite(values)).sum()):
        sentences.append(f"Undefined, and not drawn: {counted(undefined, 'value')}.")
    if unknown := int((np.isfinite(values) & ~np.isfinite(mcses)).sum()):
        sentences.append(f"No standard error is known for {counted(unknown, 'value')}.")
    if log and (values < 0).any():
        sentences.append("A minus sign marks a negative value, drawn at its size.")
    if log and (values == 0).any():
        sentences.append("A 0 at the edge marks a value of zero.")
    return sentences


References = Mapping[str | None, float]
"""Where a panel's line goes, by its summary."""
Legend = Sequence[tuple[str, Artist]]

_MAX_COLUMNS = 4
_HANDLE = 0.65
"""The inches that an entry of the legend takes beside its text."""


@dataclass(frozen=True)
class Grid:
    places: list[tuple[int, int]]
    """The row and column of each panel."""
    is_crossed: bool
    """Whether rows mean something, or only wrap."""

    @property
    def rows(self) -> int:
        return 1 + max(row for row, _ in self.places)

    @property
    def columns(self) -> int:
        return 1 + max(column for _, column in self.places)

    @property
    def panel_size(self) -> tuple[float, float]:
        """The inches of a panel without its labels, such that two or three fill the width of a page."""
        return {1: (4.4, 2.7 if self.rows == 1 else 2.0), 2: (2.7, 2.0)}.get(self.columns, (1.9, 1.6))


def grid_of(figure: ArrangedFigure) -> Grid:
    """The last name under `panels` runs across and the others down, if that makes a full enough grid."""
    count, names = len(figure.panels), figure.roles.panels
    if len(names) > 1:
        keys = [tuple(panel.labels.values()) for panel in figure.panels]
        rows = list(dict.fromkeys(key[:-1] for key in keys))
        columns = [
            label for label in ["", *figure.selection.dimensions[names[-1]]] if any(k[-1] == label for k in keys)
        ]
        is_full = 3 * count >= 2 * len(rows) * len(columns)
        if is_full and len(rows) > 1 and 1 < len(columns) <= 6 and len(rows) <= 3 * len(columns):
            return Grid([(rows.index(key[:-1]), columns.index(key[-1])) for key in keys], is_crossed=True)
    across = count if count <= 3 else max(math.ceil(math.sqrt(count)), _MAX_COLUMNS * (count in (7, 8)))
    return Grid([divmod(index, across) for index in range(count)], is_crossed=False)


def new_canvas(
    figure: ArrangedFigure,
    grid: Grid,
    inner: tuple[float, float],
    margins: tuple[float, float],
    legend: Legend,
    remarks: Sequence[str],
) -> tuple[Figure, list[Axes]]:
    """Axes for each panel, of about `inner` inches, with `margins` more for their labels."""
    titles = [wrapped(panel.title, inner[0], SIZE) for panel in figure.panels]
    width = grid.columns * (inner[0] + margins[0]) + 0.1
    context = figure.selection.context([*figure.roles.names, "summary"])
    footer = wrapped(" ".join([*context, *remarks]), width - 0.25, SMALL - 1)
    labels = [wrapped(label, min(3, width - 2 * _HANDLE)) for label, _ in legend]
    across = _legend_columns(labels, width)
    height = grid.rows * (inner[1] + margins[1] + max(text_height(title, SIZE) for title in titles) + 0.2)
    height += math.ceil(len(labels) / across) * (max(map(text_height, labels), default=0) + 0.06)
    canvas = new_figure(width, height + text_height(footer, SMALL - 1) + 0.25)
    canvas.supxlabel(footer, x=0.08 / width, ha="left", size=SMALL - 1, color=INK)
    if legend:
        handles = [handle for _, handle in legend]
        box = canvas.legend(handles, ["."] * len(labels), loc="outside upper center", ncols=across, handlelength=3)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(label)  # afterwards, as Matplotlib 3.9 drops a label that starts with _
    spec = canvas.add_gridspec(grid.rows, grid.columns)
    axes = [canvas.add_subplot(spec[place]) for place in grid.places]
    for own, title in zip(axes, titles, strict=True):
        own.set_title(title, y=1)  # a given y spares Matplotlib a costly search
    return canvas, axes


def with_room(canvas: Figure, grid: Grid, width: float) -> Figure:
    """The finished figure, widened if long numbers have left its panels less than the inches that labels count on."""
    lay_out(canvas)
    lacking = width - min(axes.bbox.width for axes in canvas.axes) / canvas.dpi
    if lacking > 0.01 * width:
        canvas.set_figwidth(canvas.get_figwidth() + grid.columns * lacking)
        canvas.set_layout_engine("constrained")
    return canvas


def _legend_columns(labels: list[str], width: float) -> int:
    if not labels:
        return 1
    most = max(1, int((width - 0.2) / (max(map(text_width, labels)) + _HANDLE)))
    return math.ceil(len(labels) / math.ceil(len(labels) / most))


def series_legend(figure: ArrangedFigure, *, lines: bool = True, markers: bool = True) -> Legend:
    return [
        (own.label or "none", Line2D([], [], **(line_style(own) if lines else NO_LINE), **marks))
        for own in figure.series
        if figure.roles.series
        for marks in [marker_style(own) if markers else {}]
    ]


def value_title(figure: ArrangedFigure, panel: Panel) -> str:
    words = figure.selection.words
    title = words.level("summary", panel.summary) if panel.summary else words.names.get("summary", "value")
    values = (cell.value for cells in panel.cells.values() for cell in cells.values())
    return f"|{title}|" if "y" in figure.spec.log and any(value < 0 for value in values) else title


def scale_values(
    figure: ArrangedFigure, grid: Grid, axes: list[Axes], marks: list[list[Marks]], references: References
) -> None:
    """Panels of one summary share their scale, in each row of a crossed grid, so that they can be compared."""
    groups = [(p.summary, row * grid.is_crossed) for p, (row, _) in zip(figure.panels, grid.places, strict=True)]
    name, inches = ("x", grid.panel_size[0]) if figure.spec.kind == "lollipop" else ("y", grid.panel_size[1])
    for group in dict.fromkeys(groups):
        members = [index for index, own in enumerate(groups) if own == group]
        ends = limits([own for index in members for own in marks[index]], references.get(group[0]))
        for index in members:
            axes[index].set(**{f"{name}scale": "log" if "y" in figure.spec.log else "linear"})
            axes[index].set(**{f"{name}lim": ends})
            number_axis(getattr(axes[index], f"{name}axis"), *ends, inches)


def title_values(figure: ArrangedFigure, grid: Grid, axes: list[Axes], height: float) -> None:
    """Name the y axis, but not where the panel to the left has the same name."""
    titles = dict(zip(grid.places, (value_title(figure, panel) for panel in figure.panels), strict=True))
    for own, ((row, column), title) in zip(axes, titles.items(), strict=True):
        if titles.get((row, column - 1)) != title:
            own.set_ylabel(wrapped(title, height, SIZE))


def value_margin(figure: ArrangedFigure, height: float) -> float:
    """The inches to the left of a panel, for the y axis's numbers and name."""
    return 0.6 + max(text_height(wrapped(value_title(figure, p), height, SIZE), SIZE) for p in figure.panels)


def nested_places(keys: list[tuple[str, ...]]) -> list[float]:
    """One apart, and further between groups.

    >>> nested_places([("a", "x"), ("a", "y"), ("b", "x")])
    [0.0, 1.0, 2.5]
    """
    steps = (1 + 0.5 * sum(a[:depth] != b[:depth] for depth in range(len(a))) for a, b in pairwise(keys))
    return list(accumulate(steps, initial=0.0))
