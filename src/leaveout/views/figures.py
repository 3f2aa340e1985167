"""The shapes of markers, by name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from leaveout.messages import listed
from leaveout.views.cells import NOT_FACTORS, Cell, Dimensions, as_number, by_position, grouped, require_label
from leaveout.views.chosen import ChosenCells, Key, choose
from leaveout.views.keys import Figure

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
"""With Matplotlib's code for each."""


@dataclass(frozen=True)
class Shape:
    outline: str = "circle"
    filled: bool = True


SHAPES = [Shape(outline, index % 2 == turn) for turn in (0, 1) for index, outline in enumerate(OUTLINES)]
"""In the order of use. Filled and open take turns, which tells neighbours apart at a glance."""


def read_shape(text: str) -> Shape:
    """
    >>> read_shape("open"), read_shape("square")
    (Shape(outline='circle', filled=False), Shape(outline='square', filled=True))
    """
    words = text.split()
    fill = words.pop(0) if words and words[0] in ("open", "filled") else None
    outline = " ".join(words) or (fill and "circle")
    if outline not in OUTLINES:
        raise ValueError(
            f"there is no marker shape {text!r}. Use open or filled; {listed(OUTLINES, 'or')}; "
            "or both, as in 'open square'."
        )
    return Shape(outline, fill != "open")


def chosen_shapes(marker: Mapping[str, Mapping[str, str]], dimensions: Dimensions) -> dict[str, Shape]:
    """By label, for `marker: {factor: {level: shape}}`."""
    if len(marker) != 1:
        raise ValueError("`marker` takes one factor, as in {method: {a: open, b: filled}}. Put others under `color`.")
    [(name, shapes)] = marker.items()
    return {require_label(name, text, dimensions): read_shape(shape) for text, shape in shapes.items()}


MAX_SERIES = len(SHAPES)
MAX_PANELS = 60
MAX_POSITIONS = {"line": 150, "lollipop": 150, "nested_loop": 2000}

# A default stays well within those limits, to be read at a glance.
_SUMMARIES = 6
_SERIES = 8
_PANELS = 18
_POSITIONS = {"line": 36, "lollipop": 24, "nested_loop": 500, "zip": 0}


@dataclass(frozen=True)
class Roles:
    x: list[str]
    color: list[str]
    marker: list[str]
    panels: list[str]

    @classmethod
    def named_in(cls, figure: Figure) -> Roles:
        marker = [figure.marker] if isinstance(figure.marker, str) else list(figure.marker or {})
        return cls(list(figure.x), list(figure.color), marker, list(figure.panels))

    @property
    def series(self) -> list[str]:
        """Colour and marker may both show the same name."""
        return [*self.color, *(name for name in self.marker if name not in self.color)]

    @property
    def names(self) -> list[str]:
        return [*self.x, *self.series, *self.panels]


def are_numbers(labels: list[str]) -> bool:
    """Whether the labels can stand on a scale: each is a number, and no two are the same one."""
    numbers = set(map(as_number, labels))
    return bool(labels) and None not in numbers and len(numbers) == len(labels)


def assign_roles(figure: Figure, selection: ChosenCells) -> tuple[Roles, ChosenCells]:
    """Fill the keys that a figure leaves out. As in a table, a factor that `x` leaves out stays an error."""
    roles = Roles.named_in(figure)
    if figure.kind == "zip":
        return roles, selection if figure.panels else _place(figure, roles, selection, _needed(selection, roles))
    if not (figure.y or "summary" in figure.where or "summary" in roles.names):
        selection = selection.first("summary", _SUMMARIES)
    if "summary" in selection.left_out(roles.names):
        roles.panels.insert(0, "summary")
    free = _needed(selection, roles)
    if figure.x:
        free = [name for name in free if name in NOT_FACTORS]
    else:
        selection = _choose_x(figure, roles, selection, free)
    if "method" in free and "method" not in roles.x and not roles.series:
        roles.color.append("method")
        selection = selection.first("method", MAX_SERIES)
    return roles, _place(figure, roles, selection, [name for name in free if name not in roles.names])


def _needed(selection: ChosenCells, roles: Roles) -> list[str]:
    """The names that are not yet shown, less factors that only change along with others, as those of a case may."""
    names = selection.left_out(roles.names)
    whole = selection.count([*roles.names, *names])
    for name in sorted(names, key=lambda name: len(selection.dimensions[name]))[::-1]:
        rest = [other for other in names if other != name]
        if name not in NOT_FACTORS and selection.count([*roles.names, *rest]) == whole:
            names = rest
    return names


def _choose_x(figure: Figure, roles: Roles, selection: ChosenCells, free: list[str]) -> ChosenCells:
    """The numeric factor with most levels, which is most like a curve; failing that, whatever there is."""
    levels = selection.dimensions
    factors = [name for name in free if name not in NOT_FACTORS]
    if figure.kind == "line" and (numeric := [name for name in factors if are_numbers(levels[name])]):
        roles.x.append(max(numeric, key=lambda name: len(levels[name])))
        return selection
    roles.x.extend((factors or free or [name for name in ["method"] if name not in roles.names])[-1:])
    return selection.first(roles.x[0], _POSITIONS[figure.kind]) if roles.x else selection


def _place(figure: Figure, roles: Roles, selection: ChosenCells, names: list[str]) -> ChosenCells:
    """Put each name in the first role that has room for it, or else keep only its first level."""
    outer: list[str] = []
    for name in sorted(names, key=lambda name: name not in NOT_FACTORS):
        along_x = not figure.x and "x" not in figure.log
        along_x = along_x and selection.count([*outer, name, *roles.x]) <= _POSITIONS[figure.kind]
        in_panels = not figure.panels and selection.count([*roles.panels, name]) <= _PANELS
        in_color = figure.kind != "zip" and not figure.color and selection.count([*roles.series, name]) <= _SERIES
        if in_color and selection.is_option(name):  # panels would repeat the other methods
            roles.color.append(name)
        elif along_x and figure.kind != "line" and name not in NOT_FACTORS:
            outer.append(name)
        elif in_panels:
            roles.panels.append(name)
        elif along_x:
            outer.append(name)
        elif in_color:
            roles.color.append(name)
        elif not (figure.x or figure.panels):
            selection = _fill_panels(roles, selection, name)
    roles.x[:0] = outer
    return selection


def _fill_panels(roles: Roles, selection: ChosenCells, name: str) -> ChosenCells:
    room = max(1, _PANELS // selection.count(roles.panels))
    selection = selection.first(name, room)
    if selection.count([name]) > 1:
        roles.panels.append(name)
    return selection


_COLORS = 8
"""Those of the palette."""


@dataclass(frozen=True)
class Series:
    label: str
    color: int
    """Its place among the levels under `color`."""
    shape: Shape


@dataclass(frozen=True)
class Panel:
    labels: dict[str, str]
    title: str
    summary: str | None
    """None if it has several."""
    cells: dict[Series, dict[Key, Cell]]
    """By series, and then by position."""


@dataclass(frozen=True)
class ArrangedFigure:
    spec: Figure
    roles: Roles
    selection: ChosenCells
    positions: list[Key]
    """The labels for `roles.x`, in order."""
    series: list[Series]
    panels: list[Panel]

    @property
    def is_numeric(self) -> bool:
        """Whether x is a scale. Numbers in no order keep the study's order, as other labels do, unless x is log."""
        labels = [key[0] for key in self.positions] if len(self.roles.x) == 1 else []
        if self.spec.kind != "line" or not are_numbers(labels):
            return False
        numbers = list(map(float, labels))
        return "x" in self.spec.log or sorted(numbers) in (numbers, numbers[::-1])


def arrange_figure(figure: Figure, cells: Iterable[Cell], dimensions: Dimensions) -> ArrangedFigure:
    _check_keys(figure, dimensions)
    shapes = chosen_shapes(figure.marker, dimensions) if isinstance(figure.marker, dict) else {}
    named = Roles.named_in(figure)
    selection = choose(_with_y(figure, dimensions), cells, dimensions, named.names)
    if figure.kind == "zip":
        selection = _without_summaries(selection)
    selection.require_shown_once(named.color)
    # A lollipop's rows are not joined, so colour may repeat what their labels say.
    repeats = set(named.x) if figure.kind == "lollipop" else set()
    selection.require_shown_once([*named.x, *(name for name in named.series if name not in repeats), *named.panels])
    roles, selection = assign_roles(figure, selection)
    selection.require_shown_once(list(dict.fromkeys(roles.names)))
    by_position(selection.cells, selection.dimensions, roles.names)
    spread = selection if figure.kind == "zip" else _spread(selection, roles.panels)
    spread = spread if figure.kind == "lollipop" else _spread(spread, roles.x)
    _require_at_most(spread, roles.panels, MAX_PANELS, "panels")
    series = _series(spread, roles, shapes, dimensions["method"])
    panels = _panels(spread, roles, series)
    arranged = ArrangedFigure(figure, roles, selection, spread.keys(roles.x), list(series.values()), panels)
    _check_x(arranged, spread)
    return arranged


def _check_keys(figure: Figure, dimensions: Dimensions) -> None:
    if figure.kind == "zip":
        unused = [key for key in ("x", "color", "marker", "average", "log") if getattr(figure, key)]
        unused += ["reference"] * (figure.reference is not None) + ["summary"] * ("summary" in figure.panels)
        if unused:
            raise ValueError(
                f"a zip plot draws each replicate's interval, so it has no use for {listed(unused, 'or')}. "
                "Choose what it shows with `panels` and `where`."
            )
    for name, value in figure.reference.items() if isinstance(figure.reference, dict) else [(None, figure.reference)]:
        if name is not None:
            require_label("summary", name, dimensions)
        if "y" in figure.log and value is not None and value <= 0:
            raise ValueError(f"a log axis has no place for the reference {value:g}. Remove one of the two.")


def _with_y(figure: Figure, dimensions: Dimensions) -> Figure:
    """`y` chooses summaries just as `where` does."""
    summaries = [require_label("summary", name, dimensions) for name in figure.y]
    if len(set(summaries)) < len(summaries):
        raise ValueError("`y` has a summary twice. Keep one.")
    kept = [require_label("summary", name, dimensions) for name in figure.where.get("summary", summaries)]
    if dropped := [name for name in summaries if name not in kept]:
        raise ValueError(f"`y` has {listed(dropped)}, which `where` leaves out. Name the summaries under `y` alone.")
    return figure.model_copy(update={"where": figure.where | {"summary": summaries}}) if summaries else figure


def _without_summaries(selection: ChosenCells) -> ChosenCells:
    """One cell for each block of replicates."""
    dimensions = {name: labels for name, labels in selection.dimensions.items() if name != "summary"}
    cells = [Cell(dict(zip(dimensions, key, strict=True))) for key in grouped(selection.cells, list(dimensions))]
    return replace(selection, cells=cells, dimensions=dimensions)


def _spread(selection: ChosenCells, names: list[str]) -> ChosenCells:
    """A method without an option is the same at each of its levels: a flat line along x, or one in every panel.

    Where `method` is among the names, it has a place of its own already.
    """
    cells = selection.cells
    for name in [] if "method" in names else filter(selection.is_option, names):
        having = {cell.labels["method"] for cell in cells if cell.labels[name]}
        copies = [
            replace(cell, labels=cell.labels | {name: label})
            for cell in cells
            if cell.labels["method"] not in having
            for label in selection.dimensions[name]
        ]
        if copies:
            cells = [cell for cell in cells if cell.labels["method"] in having] + copies
    return replace(selection, cells=cells)


def _require_at_most(selection: ChosenCells, names: list[str], most: int, what: str) -> None:
    if (count := selection.count(names)) > most:
        raise ValueError(
            f"{listed(names)} would make {count:,} {what}, and a figure has room for {most:,}. "
            "Keep some levels with `where`, or take their mean with `average`."
        )


def _series(selection: ChosenCells, roles: Roles, chosen: dict[str, Shape], methods: list[str]) -> dict[Key, Series]:
    """Without `marker`, shapes follow the colours, so that the figure reads in black and white."""

    def in_turn(names: list[str]) -> list[Key]:
        """A method looks the same in all of a study's figures, if there are colours enough."""
        return [(own,) for own in methods] if names == ["method"] and len(methods) <= _COLORS else selection.keys(names)

    shaped = roles.marker or roles.color
    _require_at_most(selection, roles.color, MAX_SERIES, "colours")
    _require_at_most(selection, shaped, MAX_SERIES, "markers")
    _require_at_most(selection, roles.series, 2 * MAX_SERIES, "series")
    spare = (shape for shape in SHAPES if shape not in chosen.values())
    shapes = {key: chosen.get("".join(key)) or next(spare, Shape()) for key in in_turn(shaped)}
    colors = {key: index for index, key in enumerate(in_turn(roles.color))}
    series = {}
    for key in selection.keys(roles.series):
        labels = dict(zip(roles.series, key, strict=True))
        color, shape = colors[key[: len(roles.color)]], shapes[tuple(labels[name] for name in shaped)]
        series[key] = Series(selection.words.phrase(roles.series, key), color, shape)
    if len({(own.color, own.shape) for own in series.values()}) < len(series):
        raise ValueError(f"two levels of {listed(shaped)} have the same marker. Give each its own shape.")
    return series


def _panels(selection: ChosenCells, roles: Roles, series: dict[Key, Series]) -> list[Panel]:
    groups = grouped(selection.cells, roles.panels)
    titled = [name for name in roles.panels if name != "summary"]  # the axis names the summary
    panels = []
    for key in selection.keys(roles.panels):
        labels = dict(zip(roles.panels, key, strict=True))
        title = selection.words.phrase(titled, [labels[name] for name in titled])
        summaries = {cell.labels.get("summary") for cell in groups[key]}
        own = grouped(groups[key], roles.series)
        cells = {series[k]: by_position(own[k], selection.dimensions, roles.x) for k in series if k in own}
        panels.append(Panel(labels, title, summaries.pop() if len(summaries) == 1 else None, cells))
    return panels


def _check_x(figure: ArrangedFigure, selection: ChosenCells) -> None:
    if "x" in figure.spec.log and not (figure.is_numeric and min(float(key[0]) for key in figure.positions) > 0):
        raise ValueError(
            "a log x axis needs a line figure, and under `x` one factor whose labels are all numbers above 0. "
            "Remove x from `log`, or keep such levels with `where`."
        )
    if figure.spec.kind != "zip" and not figure.is_numeric:
        _require_at_most(selection, figure.roles.x, MAX_POSITIONS[figure.spec.kind], "places along x")
