"""Which names a figure shows along its axis, by colour, by marker and in panels; and the defaults for those."""

from __future__ import annotations

from dataclasses import dataclass

from leaveout.views.cells import NOT_FACTORS, as_number
from leaveout.views.keys import Figure
from leaveout.views.selection import Selection
from leaveout.views.shapes import SHAPES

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


def assign_roles(figure: Figure, selection: Selection) -> tuple[Roles, Selection]:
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


def _needed(selection: Selection, roles: Roles) -> list[str]:
    """The names that are not yet shown, less factors that only change along with others, as those of a case may."""
    names = selection.left_out(roles.names)
    whole = selection.count([*roles.names, *names])
    for name in sorted(names, key=lambda name: len(selection.dimensions[name]))[::-1]:
        rest = [other for other in names if other != name]
        if name not in NOT_FACTORS and selection.count([*roles.names, *rest]) == whole:
            names = rest
    return names


def _choose_x(figure: Figure, roles: Roles, selection: Selection, free: list[str]) -> Selection:
    """The numeric factor with most levels, which is most like a curve; failing that, whatever there is."""
    levels = selection.dimensions
    factors = [name for name in free if name not in NOT_FACTORS]
    if figure.kind == "line" and (numeric := [name for name in factors if are_numbers(levels[name])]):
        roles.x.append(max(numeric, key=lambda name: len(levels[name])))
        return selection
    roles.x.extend((factors or free or [name for name in ["method"] if name not in roles.names])[-1:])
    return selection.first(roles.x[0], _POSITIONS[figure.kind]) if roles.x else selection


def _place(figure: Figure, roles: Roles, selection: Selection, names: list[str]) -> Selection:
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


def _fill_panels(roles: Roles, selection: Selection, name: str) -> Selection:
    room = max(1, _PANELS // selection.count(roles.panels))
    selection = selection.first(name, room)
    if selection.count([name]) > 1:
        roles.panels.append(name)
    return selection
