"""What all kinds of figure share: a grid of titled panels, the legend above it, and the remarks below."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leaveout.render.marks import NO_LINE, Marks, limits, line_style, marker_style
from leaveout.render.style import INK, SIZE, SMALL, lay_out, new_figure, text_height, text_width, wrapped
from leaveout.render.ticks import number_axis
from leaveout.views import ArrangedFigure
from leaveout.views.figures import Panel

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
