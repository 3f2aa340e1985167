"""The role of each name in a figure: it is shown along x, by colour, by marker or in panels.

A name that the figure's keys leave out gets a default role.
"""

from __future__ import annotations

from dataclasses import dataclass

from leaveout.reporting.cells import NOT_FACTORS, ChosenCells, as_quantity
from leaveout.reporting.keys import Figure

MAX_SERIES = 24
"""The most colours or markers in a figure: as many as there are shapes."""

# A default figure shows far less than a figure has room for, so that it can be read at a glance.
_SUMMARIES = 6
_SERIES = 8  # as many as there are colours
_PANELS = 18
_POSITIONS = {"line": 36, "lollipop": 24, "nested_loop": 500, "distribution": 12}
_HEAT_LEVELS = 20


@dataclass(frozen=True)
class Roles:
    """The names that a figure shows along x, by colour, by marker and in panels."""

    x: list[str]
    color: list[str]
    marker: list[str]
    panels: list[str]

    @classmethod
    def named_in(cls, figure: Figure) -> Roles:
        marker = [figure.marker] if isinstance(figure.marker, str) else list(figure.marker or {})
        x = [] if figure.kind == "scatter" else list(figure.x)
        return cls(x, list(figure.color), marker, list(figure.panels))

    @property
    def series(self) -> list[str]:
        """The names that tell series apart. Colour and marker may both show the same one."""
        return [*self.color, *(name for name in self.marker if name not in self.color)]

    @property
    def names(self) -> list[str]:
        return [*self.x, *self.series, *self.panels]


def are_numbers(labels: list[str]) -> bool:
    """Whether the labels can stand on a scale: each is a number, and no two are the same one."""
    numbers = set(map(as_quantity, labels))
    return bool(labels) and None not in numbers and len(numbers) == len(labels)


def assign_roles(figure: Figure, selection: ChosenCells) -> tuple[Roles, ChosenCells]:
    """Return the figure's roles, with defaults for the keys that it leaves out, and the cells that are shown.

    A default may have no room for all levels, and then drops cells. As in a table, a factor that `x` leaves out stays
    an error.
    """
    roles = Roles.named_in(figure)
    if figure.kind in ("zip", "scatter"):
        if not figure.panels:
            selection = _place(figure, roles, selection, _needed(selection, roles))
        return roles, selection

    if not (figure.y or "summary" in figure.where or "summary" in roles.names):
        selection = selection.first("summary", _SUMMARIES)
    if "summary" in selection.left_out(roles.names):
        roles.panels.insert(0, "summary")
    free = _needed(selection, roles)
    if figure.kind == "heat":
        selection = _choose_sides(roles, selection, free)
        return roles, _place(figure, roles, selection, [name for name in free if name not in roles.x])
    if figure.x:
        free = [name for name in free if name in NOT_FACTORS]
    else:
        selection = _choose_x(figure, roles, selection, free)
    if "method" in free and "method" not in roles.x and not roles.series:
        roles.color.append("method")
        selection = selection.first("method", MAX_SERIES)
    return roles, _place(figure, roles, selection, [name for name in free if name not in roles.names])


def _needed(selection: ChosenCells, roles: Roles) -> list[str]:
    """The names that still need a role. A factor that changes only along with others, as in `cases`, needs none."""
    names = selection.left_out(roles.names)
    combinations = selection.count([*roles.names, *names])
    by_levels = sorted(names, key=lambda name: len(selection.dimensions[name]))
    for name in reversed(by_levels):
        rest = [other for other in names if other != name]
        if name not in NOT_FACTORS and selection.count([*roles.names, *rest]) == combinations:
            names = rest
    return names


def _choose_x(figure: Figure, roles: Roles, selection: ChosenCells, free: list[str]) -> ChosenCells:
    """Put along x the numeric factor with most levels, which is most like a curve; failing that, whatever there is."""
    levels = selection.dimensions
    factors = [name for name in free if name not in NOT_FACTORS]
    numeric = [name for name in factors if are_numbers(levels[name])]
    if figure.kind == "line" and numeric:
        roles.x.append(max(numeric, key=lambda name: len(levels[name])))
        return selection
    candidates = factors or free
    if candidates:
        roles.x.append(candidates[-1])
    elif "method" not in roles.names:
        roles.x.append("method")
    else:
        return selection
    return selection.first(roles.x[0], _POSITIONS[figure.kind])


def _choose_sides(roles: Roles, selection: ChosenCells, free: list[str]) -> ChosenCells:
    """Give a heat map its two names: the last factors, and failing those the method or the statistic."""
    candidates = sorted(free, key=lambda name: name not in NOT_FACTORS)
    while candidates and len(roles.x) < 2:
        roles.x.insert(0, candidates.pop())
        selection = selection.first(roles.x[0], _HEAT_LEVELS)
    if not roles.x:
        raise ValueError("a heat map needs factors for its rows and columns. Name two under `x`, as in [n, sd].")
    return selection


def _place(figure: Figure, roles: Roles, selection: ChosenCells, names: list[str]) -> ChosenCells:
    """Put each name in the first role that has room for it, or else keep only its first levels."""
    outer_x: list[str] = []
    has_only_panels = figure.kind in ("zip", "scatter", "heat")
    is_x_free = not (has_only_panels or figure.x or "x" in figure.log)
    is_color_free = not (has_only_panels or figure.color)
    for name in sorted(names, key=lambda name: name not in NOT_FACTORS):
        fits_x = is_x_free and selection.count([*outer_x, name, *roles.x]) <= _POSITIONS[figure.kind]
        fits_panels = not figure.panels and selection.count([*roles.panels, name]) <= _PANELS
        fits_color = is_color_free and selection.count([*roles.series, name]) <= _SERIES
        if fits_color and selection.is_option(name):  # panels would repeat the other methods
            roles.color.append(name)
        elif fits_x and figure.kind != "line" and name not in NOT_FACTORS:
            outer_x.append(name)
        elif fits_panels:
            roles.panels.append(name)
        elif fits_x:
            outer_x.append(name)
        elif fits_color:
            roles.color.append(name)
        elif not figure.panels and (has_only_panels or not figure.x):
            selection = selection.first(name, max(1, _PANELS // selection.count(roles.panels)))
            if selection.count([name]) > 1:
                roles.panels.append(name)
    roles.x[:0] = outer_x
    return selection
