"""A figure's panels, and in each panel its series with their colours, shapes and positions. None depends on a value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from leaveout.errors import listed, suggest
from leaveout.reporting.cells import (
    Cell,
    ChosenCells,
    Dimensions,
    Key,
    Mean,
    by_position,
    choose,
    grouped,
    independent_mean,
    require_label,
)
from leaveout.reporting.figures.roles import MAX_SERIES, Roles, are_numbers, assign_roles
from leaveout.reporting.keys import Figure

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
"""Okabe and Ito's colours, with grey for their yellow, which is faint on white."""
OUTLINES = {
    "circle": "o",
    "square": "s",
    "triangle": "^",
    "diamond": "D",
    "down": "v",
    "plus": "P",
    "cross": "X",
    "star": "*",
    "left": "<",
    "right": ">",
    "pentagon": "p",
    "hexagon": "h",
}
"""The outlines of markers, with Matplotlib's code for each."""


@dataclass(frozen=True)
class Shape:
    outline: str = "circle"
    filled: bool = True


SHAPES = [Shape(outline, index % 2 == turn) for turn in (0, 1) for index, outline in enumerate(OUTLINES)]
"""The marker shapes in order of use. Filled and open alternate, which tells neighbours apart at a glance."""


def read_shape(text: str) -> Shape:
    """Parse a marker's shape, such as "open square".

    >>> read_shape("open"), read_shape("square")
    (Shape(outline='circle', filled=False), Shape(outline='square', filled=True))
    """
    words = text.split()
    fill = None
    if words and words[0] in ("open", "filled"):
        fill = words.pop(0)
    outline = "circle" if fill and not words else " ".join(words)
    if outline not in OUTLINES:
        raise ValueError(
            f"there is no marker shape {text!r}. Use open or filled; {listed(OUTLINES, 'or')}; "
            "or both, as in 'open square'."
        )
    return Shape(outline, filled=fill != "open")


def chosen_shapes(marker: Mapping[str, Mapping[str, str]], dimensions: Dimensions) -> dict[str, Shape]:
    """The shape of each label, for `marker: {factor: {level: shape}}`."""
    if len(marker) != 1:
        raise ValueError("`marker` takes one factor, as in {method: {a: open, b: filled}}. Put others under `color`.")
    [(name, shapes)] = marker.items()
    return {require_label(name, text, dimensions): read_shape(shape) for text, shape in shapes.items()}


MAX_PANELS = 60
MAX_POSITIONS = {"line": 150, "lollipop": 150, "nested_loop": 2000, "distribution": 150, "heat": 1600}


@dataclass(frozen=True)
class Series:
    label: str
    color: int
    """Its index among the levels under `color`."""
    shape: Shape


@dataclass(frozen=True)
class Panel:
    labels: dict[str, str]
    title: str
    summary: str | None
    """The summary that the panel shows, or None if it shows several."""
    cells: dict[Series, dict[Key, Cell]]
    """The cells by series, and then by position along x."""


Range = tuple[float, float]
UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Room:
    """The room for the panels in a figure of a given size. None leaves it to the kind of figure."""

    columns: int | None = None
    """The most panels in a row."""
    width: float | None = None
    height: float | None = None
    """The inches of a panel without its labels."""


@dataclass(frozen=True)
class ArrangedFigure:
    spec: Figure
    roles: Roles
    selection: ChosenCells
    positions: list[Key]
    """The positions along x, in order, each as its labels for `roles.x`."""
    series: list[Series]
    panels: list[Panel]
    room: Room = Room()
    rates: Mapping[str, Range] = field(default_factory=dict)
    """The least and the greatest possible value of each summary that is a rate."""

    @property
    def labels(self) -> list[str]:
        """The words from `labels` that it may show."""
        words = self.selection.words
        dimensions = self.selection.dimensions
        names = map(words.name, [*dimensions, *self.spec.average])
        levels = [
            word
            for (name, label), word in words.levels.items()
            if label in dimensions.get(name, []) or (name == "statistic" and name not in self.spec.where)
        ]
        return [*names, *levels, *map(words.column, self.spec.replicate_columns)]

    def limits(self, axis: str, summary: str | None = None) -> Range:
        """Return what `limits` gives for an axis, or for a summary's. An end that it leaves open is infinite."""
        given = self.spec.limits
        low, high = given.get(summary or axis, given.get(axis, [None, None]))
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def is_numeric(self) -> bool:
        """Whether x is a numeric scale.

        Unsorted numbers keep the study's order, as other labels do, unless x is log.
        """
        if self.spec.kind != "line" or len(self.roles.x) != 1:
            return False
        labels = [key[0] for key in self.positions]
        if not are_numbers(labels):
            return False
        numbers = list(map(float, labels))
        return "x" in self.spec.log or sorted(numbers) in (numbers, numbers[::-1])


def arrange_figure(
    figure: Figure, cells: Iterable[Cell], dimensions: Dimensions, mean: Mean = independent_mean
) -> ArrangedFigure:
    """Give each cell its panel, series and position. A `ValueError` says why the figure cannot be made."""
    _check_keys(figure, dimensions)
    shapes = chosen_shapes(figure.marker, dimensions) if isinstance(figure.marker, dict) else {}
    named = Roles.named_in(figure)
    view = figure if figure.replicate_columns else _with_y(figure, dimensions)
    selection = choose(view, cells, dimensions, named.names, mean)
    if figure.draws_replicates:  # one cell for each block of replicates, whatever its summaries
        kept = {name: labels for name, labels in selection.dimensions.items() if name != "summary"}
        blocks = [Cell(dict(zip(kept, key, strict=True))) for key in grouped(selection.cells, list(kept))]
        selection = replace(selection, cells=blocks, dimensions=kept)

    selection.require_shown_once(named.color)
    series_names = named.series
    if figure.kind in ("lollipop", "distribution"):  # their marks are not joined, so colour may repeat the x labels
        series_names = [name for name in series_names if name not in named.x]
    selection.require_shown_once([*named.x, *series_names, *named.panels])

    roles, selection = assign_roles(figure, selection)
    selection.require_shown_once(list(dict.fromkeys(roles.names)))
    by_position(selection.cells, selection.dimensions, roles.names)  # refuses two values in one place

    spread = selection if figure.draws_replicates else _spread(selection, roles.panels)
    if not (figure.draws_replicates or figure.kind == "lollipop"):
        spread = _spread(spread, roles.x)
    _require_at_most(spread, roles.panels, MAX_PANELS, "panels")
    series = _series(spread, roles, shapes, dimensions["method"])
    panels = _panels(spread, roles, series, figure.kind)
    arranged = ArrangedFigure(figure, roles, selection, spread.keys(roles.x), list(series.values()), panels)
    _check_x(arranged, spread)
    for name in figure.limits.keys() - {"x", "y", *(panel.summary for panel in panels)}:
        raise ValueError(f"`limits` has {name}, which has no panel of its own here. Give the limits of y.")
    return arranged


def _check_keys(figure: Figure, dimensions: Dimensions) -> None:
    if figure.kind == "zip":
        unused = [key for key in ("x", "color", "marker", "average", "log") if getattr(figure, key)]
        if figure.reference is not None:
            unused.append("reference")
        if "summary" in figure.panels:
            unused.append("summary")
        if unused:
            raise ValueError(
                f"a zip plot draws each replicate's interval, so it has no use for {listed(unused, 'or')}. "
                "Choose what it shows with `panels` and `where`."
            )
    if figure.kind in ("distribution", "scatter"):
        _check_columns(figure)
    if figure.kind == "heat":
        _check_heat(figure, dimensions)
    _check_limits(figure, dimensions)
    reference = figure.reference
    for name in reference if isinstance(reference, dict) else []:
        require_label("summary", name, dimensions)
    for value in reference.values() if isinstance(reference, dict) else [reference]:
        if "y" in figure.log and value is not None and value <= 0:
            raise ValueError(f"a log axis has no place for the reference {value:g}. Remove one of the two.")


def _check_limits(figure: Figure, dimensions: Dimensions) -> None:
    keys = ["x", "y"] if figure.draws_replicates else ["x", "y", *dimensions["summary"]]
    for key, ends in figure.limits.items():
        if key not in keys:
            raise ValueError(f"`limits` has {key!r}, which is no axis of this figure. {suggest(key, keys)}")
        numbers = [end for end in ends if end is not None]
        if len(ends) != 2 or (len(numbers) == 2 and numbers[0] >= numbers[1]):
            raise ValueError(f"the limits of {key} are two rising numbers, as in [0.9, 1]. Write null for an open end.")
        if ("x" if key == "x" else "y") in figure.log and min(numbers, default=1) <= 0:
            raise ValueError(f"a log axis has no place for the limit {min(numbers):g}. Choose one above 0.")


def _check_columns(figure: Figure) -> None:
    if len(figure.y) != 1:
        raise ValueError(f"a {figure.kind} figure needs one column of the replicates under `y`, such as estimate.")
    if figure.kind == "scatter" and len(figure.x) != 1:
        raise ValueError("a scatter figure needs one column of the replicates under `x`, such as se or cox.estimate.")
    if figure.average or "summary" in Roles.named_in(figure).names or isinstance(figure.reference, dict):
        raise ValueError(
            f"a {figure.kind} figure draws the replicates, so it has no use for `average` or for a summary. "
            "Choose what it shows with `panels` and `where`."
        )


def _check_heat(figure: Figure, dimensions: Dimensions) -> None:
    unused = [key for key in ("color", "marker", "log") if getattr(figure, key)]
    if unused:
        raise ValueError(f"a heat map has no use for {listed(unused, 'or')}. Put other names under `panels`.")
    if "summary" in figure.x or any(name in dimensions and name not in dimensions["summary"] for name in figure.y):
        raise ValueError("a heat map takes both its factors under `x`, as in [n, sd], and its summary under `y`.")


def _with_y(figure: Figure, dimensions: Dimensions) -> Figure:
    """Turn a figure's `y` into a `where` on the summaries."""
    summaries = [require_label("summary", name, dimensions) for name in figure.y]
    if len(set(summaries)) < len(summaries):
        raise ValueError("`y` has a summary twice. Keep one.")
    under_where = [require_label("summary", name, dimensions) for name in figure.where.get("summary", summaries)]
    dropped = [name for name in summaries if name not in under_where]
    if dropped:
        raise ValueError(f"`y` has {listed(dropped)}, which `where` leaves out. Name the summaries under `y` alone.")
    if not summaries:
        return figure
    return figure.model_copy(update={"where": figure.where | {"summary": summaries}})


def _spread(selection: ChosenCells, names: list[str]) -> ChosenCells:
    """Repeat a method that lacks an option at each of the option's levels: as a flat line along x, or in every panel.

    If `method` is among the names, each method has a place of its own already.
    """
    if "method" in names:
        return selection
    cells = selection.cells
    for name in filter(selection.is_option, names):
        methods_with_option = {cell.labels["method"] for cell in cells if cell.labels[name]}
        copies = [
            replace(cell, labels=cell.labels | {name: label})
            for cell in cells
            if cell.labels["method"] not in methods_with_option
            for label in selection.dimensions[name]
        ]
        if copies:
            cells = [cell for cell in cells if cell.labels["method"] in methods_with_option] + copies
    return replace(selection, cells=cells)


def _require_at_most(selection: ChosenCells, names: list[str], most: int, what: str) -> None:
    count = selection.count(names)
    if count > most:
        raise ValueError(
            f"{listed(names)} would make {count:,} {what}, and a figure has room for {most:,}. "
            "Keep some levels with `where`, or take their mean with `average`."
        )


def _series(selection: ChosenCells, roles: Roles, chosen: dict[str, Shape], methods: list[str]) -> dict[Key, Series]:
    """Give each series its colour and shape. Without `marker`, shapes follow the colours, for black and white."""

    def in_turn(names: list[str]) -> list[Key]:
        """Return the keys in the order in which they get colours or shapes.

        A method looks the same in all of a study's figures, if there are colours enough.
        """
        if names == ["method"] and len(methods) <= len(PALETTE):
            return [(method,) for method in methods]
        return selection.keys(names)

    shape_names = roles.marker or roles.color
    _require_at_most(selection, roles.color, MAX_SERIES, "colours")
    _require_at_most(selection, shape_names, MAX_SERIES, "markers")
    _require_at_most(selection, roles.series, 2 * MAX_SERIES, "series")
    spare_shapes = (shape for shape in SHAPES if shape not in chosen.values())
    shapes = {key: chosen.get("".join(key)) or next(spare_shapes, Shape()) for key in in_turn(shape_names)}
    colors = {key: index for index, key in enumerate(in_turn(roles.color))}

    series = {}
    for key in selection.keys(roles.series):
        labels = dict(zip(roles.series, key, strict=True))
        color = colors[tuple(labels[name] for name in roles.color)]
        shape = shapes[tuple(labels[name] for name in shape_names)]
        series[key] = Series(selection.words.phrase(roles.series, key), color, shape)
    looks = {(line.color, line.shape) for line in series.values()}
    if len(looks) < len(series):
        raise ValueError(f"two levels of {listed(shape_names)} have the same marker. Give each its own shape.")
    return series


def _panels(selection: ChosenCells, roles: Roles, series: dict[Key, Series], kind: str) -> list[Panel]:
    by_panel = grouped(selection.cells, roles.panels)
    title_names = [name for name in roles.panels if name != "summary"]  # the axis names the summary
    panels = []
    for panel_key in selection.keys(roles.panels):
        labels = dict(zip(roles.panels, panel_key, strict=True))
        title = selection.words.phrase(title_names, [labels[name] for name in title_names])
        summaries = {cell.labels.get("summary") for cell in by_panel[panel_key]}
        summary = summaries.pop() if len(summaries) == 1 else None
        if kind == "heat" and summary:  # a heat map has no axis of values to name the summary
            title = ", ".join(filter(None, [selection.words.level("summary", summary), title]))
        by_series = grouped(by_panel[panel_key], roles.series)
        cells = {
            series[key]: by_position(by_series[key], selection.dimensions, roles.x)
            for key in series
            if key in by_series
        }
        panels.append(Panel(labels, title, summary, cells))
    return panels


def _check_x(figure: ArrangedFigure, selection: ChosenCells) -> None:
    if figure.spec.kind == "scatter":
        return
    if "x" in figure.spec.limits and not (figure.is_numeric or figure.spec.kind == "zip"):
        raise ValueError(
            "x is no scale of numbers here, so it has no `limits`. Keep some of its levels with `where`. "
            "The axis of values is y, in a lollipop plot too."
        )
    if "x" in figure.spec.log and not (figure.is_numeric and min(float(key[0]) for key in figure.positions) > 0):
        raise ValueError(
            "a log x axis needs a line figure, and under `x` one factor whose labels are all numbers above 0. "
            "Remove x from `log`, or keep such levels with `where`."
        )
    if figure.spec.kind != "zip" and not figure.is_numeric:
        _require_at_most(selection, figure.roles.x, MAX_POSITIONS[figure.spec.kind], "places along x")
