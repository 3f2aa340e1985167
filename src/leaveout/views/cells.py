"""Summaries as labelled cells, and ways to select, group and average them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from leaveout.messages import listed, suggest
from leaveout.views.keys import View

NOT_FACTORS = ("statistic", "method", "summary")
NOT_AVERAGED = ("method", "summary")
Dimensions = Mapping[str, list[str]]
"""The labels, in order, of each factor and varied option, of `statistic` if there is one, of `method` and `summary`."""


@dataclass(frozen=True)
class Cell:
    """The value of one summary, for one method in one scenario."""

    labels: dict[str, str]
    """A label for each dimension. It is "" where the dimension does not apply, as for a method without that option."""
    value: float = math.nan
    mcse: float = math.nan
    n_used: int = 0
    n_failed: int = 0


class SeveralValues(ValueError):
    """The error for a view that puts `count` values in one place, since it does not show the names in `differing`."""

    def __init__(self, count: int, differing: list[str]) -> None:
        cures = ["Show that too", "choose one level with `where`"]
        if set(differing) - set(NOT_AVERAGED):
            cures.append("name it under `average`")
        super().__init__(f"a cell has {count} values, one for each {listed(differing)}. {listed(cures, 'or')}.")
        self.count = count
        self.differing = differing


def as_number(label: str) -> float | None:
    """The finite number that a label spells, if it does."""
    try:
        number = float(label)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def as_quantity(label: str) -> float | None:
    """Return the number that a label stands for on an axis or in a condition, or None if it is no number.

    Python would read the two sizes 100_200 as one number. A label with an underscore is a number only if it cannot be
    several, because digits after an underscore start with 0.

    >>> as_quantity("1_000"), as_quantity("5_10"), as_quantity("100_200")
    (1000.0, None, None)
    """
    is_joined = "_" in label and not re.search(r"_0\d\d(_|$)", label)
    return None if is_joined else as_number(label)


def find_label(text: str, labels: list[str]) -> str | None:
    """The label that the text means: itself, or the only one that is the same number."""
    if text in labels:
        return text
    number = as_number(text)
    if number is None:
        return None
    same = [label for label in labels if as_number(label) == number]
    return same[0] if len(same) == 1 else None


def require_dimension(name: str, dimensions: Dimensions) -> None:
    if name not in dimensions:
        raise ValueError(f"there is no factor {name!r}. {suggest(name, dimensions)}")


def require_label(name: str, text: str, dimensions: Dimensions) -> str:
    """The label of a dimension that the text means, or an error that suggests one."""
    require_dimension(name, dimensions)
    label = find_label(text, dimensions[name])
    if label is None:
        raise ValueError(f"{name} has no level {text!r}. {suggest(text, dimensions[name])}")
    return label


Mean = Callable[[Sequence[Cell]], Cell]
"""A function that returns the mean of some cells, as a cell without labels."""


def independent_mean(cells: Sequence[Cell]) -> Cell:
    """The mean of k cells that share no random numbers, whose MCSE is sqrt(Σ mcse²) / k."""
    return Cell(
        labels={},
        value=sum(cell.value for cell in cells) / len(cells),
        mcse=math.hypot(*(cell.mcse for cell in cells)) / len(cells),
        n_used=sum(cell.n_used for cell in cells),
        n_failed=sum(cell.n_failed for cell in cells),
    )


def select(
    cells: Iterable[Cell], dimensions: Dimensions, view: View, mean: Mean = independent_mean
) -> tuple[list[Cell], Dimensions]:
    """The cells and labels that are left after a view's `where` and `average`.

    A `where` on an option keeps the methods that lack the option. A `where` on `statistic` drops the cells that have
    no statistic.
    """
    where = {}
    selected = list(cells)
    for name, texts in view.where.items():
        where[name] = [require_label(name, text, dimensions) for text in texts]
        passing = where[name] if name == "statistic" else [*where[name], ""]
        selected = [cell for cell in selected if cell.labels[name] in passing]
    if not selected:
        raise ValueError("no result has all the levels under `where`. Choose others.")
    for name in view.average:
        require_dimension(name, dimensions)

    remaining = {}
    for name, labels in dimensions.items():
        if name not in view.average:
            present = {cell.labels[name] for cell in selected}
            in_order = dict.fromkeys(where.get(name, labels))
            remaining[name] = [label for label in in_order if label in present]
    if view.average:
        selected = _averaged(selected, dimensions, view.average, mean)
    return selected, remaining


def _averaged(cells: list[Cell], dimensions: Dimensions, over: Sequence[str], mean: Mean) -> list[Cell]:
    names = [name for name in dimensions if name not in over]
    groups = grouped(cells, names)
    if len(groups) == len(cells) and len(grouped(cells, over)) > 1:
        tied = [name for name in names if len(grouped(cells, [name, *over])) == len(grouped(cells, [name]))]
        raise ValueError(f"{listed(over)} changes only together with {listed(tied or names)}. Average over that too.")
    return [replace(mean(group), labels=dict(zip(names, key, strict=True))) for key, group in groups.items()]


def grouped(cells: Iterable[Cell], names: Sequence[str]) -> dict[tuple[str, ...], list[Cell]]:
    groups: dict[tuple[str, ...], list[Cell]] = {}
    for cell in cells:
        groups.setdefault(tuple(cell.labels[name] for name in names), []).append(cell)
    return groups


def differing(cells: list[Cell], dimensions: Dimensions) -> list[str]:
    return [name for name in dimensions if len({cell.labels[name] for cell in cells}) > 1]


def by_position(cells: Iterable[Cell], dimensions: Dimensions, names: Sequence[str]) -> dict[tuple[str, ...], Cell]:
    """Return each cell under its labels for `names`, or raise `SeveralValues` if two cells have the same ones.

    So other factors may be left out of `names` as long as that merges no cells.
    """
    for name in names:
        require_dimension(name, dimensions)
    groups = grouped(cells, names)
    for group in groups.values():
        if len(group) > 1:
            raise SeveralValues(len(group), differing(group, dimensions))
    return {key: group[0] for key, group in groups.items()}
