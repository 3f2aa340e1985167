"""What the figures of replicates share: reading their columns, and axes that a few wild values do not flatten."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from leaveout.errors import counted, listed, suggest
from leaveout.formula.arrays import Array
from leaveout.reporting.cells import Cell
from leaveout.reporting.figures.layout import Range
from leaveout.reporting.figures.marks import Marks, limits, within
from leaveout.reporting.figures.style import set_axis
from leaveout.reporting.printing import count_range
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.binding import implied_end
from leaveout.reporting.summaries.catalogue import FAILED, is_implied
from leaveout.reporting.summaries.summariser import Sources

MOST_STRETCH = 10
"""An axis stops short of wild values that would make it this many times as long."""

Item = TypeVar("Item")


def cells_with_columns(summariser: StudySummariser, names: Sequence[str]) -> list[Cell]:
    """The cells of the blocks that have all these columns. A method is not drawn against itself."""
    results = summariser.results
    known: dict[str, None] = {}
    blocks = set()
    for block in summariser.blocks:
        sources = summariser.sources(block, names)
        available = [name for name in summariser.columns(sources) if not name.endswith(FAILED)]
        known |= dict.fromkeys(available)
        parts = [name.rpartition(".") for name in names]
        distinct = {(id(sources.get(method + dot, block)), column) for method, dot, column in parts}
        if len(distinct) == len(names) and all(name in available or is_implied(name, available) for name in names):
            blocks.add(id(block))
    for name in names:
        if name in results.text_columns or name.rpartition(".")[2] in results.text_columns:
            raise ValueError(f"{name!r} holds text. Choose a column of numbers.")
        if not (name in known or is_implied(name, known)):
            raise ValueError(f"no method gives a column {name!r}. {suggest(name, known)}")
    if not blocks:
        raise ValueError(f"no method has {listed(map(repr, names))} as two different columns. Choose others.")
    return [cell for cell in results.cells if id(summariser.block_of(cell)) in blocks]


def read_columns(summariser: StudySummariser, sources: Sources, names: Sequence[str]) -> list[Array]:
    """Return the named columns. A `low` or `high` that the method lacks is implied by its `estimate` and `se`."""
    available = summariser.columns(sources)
    is_given = all(name in available for name in names)
    columns = summariser.read(sources, names if is_given else available)
    level = summariser.results.level
    return [columns[name] if name in columns else implied_end(name, columns, level) for name in names]


def pooled(statistics: list[str | None], panels: Sequence[Mapping[Any, Item]]) -> dict[str | None, list[Item]]:
    """Gather the panels' items by statistic, since such panels share their axes.

    `statistics` has one for each panel.
    """
    items: dict[str | None, list[Item]] = {}
    for statistic, panel in zip(statistics, panels, strict=True):
        items.setdefault(statistic, []).extend(panel.values())
    return items


class ColumnReader:
    """Reads the same columns for each cell, and counts what a figure cannot show."""

    def __init__(self, summariser: StudySummariser, names: Sequence[str], logs: Sequence[bool]) -> None:
        self._summariser = summariser
        self._names = names
        self._logs = np.array(logs)
        self._counts: list[int] = []
        self._not_finite = 0
        self._not_positive = 0

    def read(self, cell: Cell) -> Array:
        """Return a cell's values, with a row for each name and a column for each replicate that can be drawn."""
        summariser = self._summariser
        sources = summariser.sources(summariser.block_of(cell), self._names)
        values = np.array(read_columns(summariser, sources, self._names))
        is_finite = np.isfinite(values).all(axis=0)
        is_drawn = is_finite & (values[self._logs] > 0).all(axis=0)
        self._counts.append(len(is_drawn))
        self._not_finite += int((~is_finite).sum())
        self._not_positive += int((is_finite & ~is_drawn).sum())
        return values[:, is_drawn]

    @property
    def counts(self) -> str:
        return count_range(self._counts)

    def remarks(self) -> list[str]:
        sentences = []
        if self._not_finite:
            sentences.append(f"Failed or not finite, and not drawn: {counted(self._not_finite, 'replicate')} in all.")
        if self._not_positive:
            sentences.append(f"At or below 0, and not drawn: {counted(self._not_positive, 'replicate')} in all.")
        return sentences


@dataclass(frozen=True)
class AxisLimits:
    """The limits of an axis of replicates."""

    low: float
    high: float
    log: bool
    is_cut: bool
    """Whether it stops short of some values."""

    @classmethod
    def of(cls, usual: Array, values: Array, log: bool, given: Range) -> "AxisLimits":
        """Return limits that hold all the values, unless they would stretch the range of the `usual` ones tenfold.

        Those that are `given` go first.
        """
        shown = values
        if usual.size:
            places = np.log(values) if log else values
            usual_places = np.log(usual) if log else usual
            width = np.ptp(usual_places)
            if 0 < MOST_STRETCH * width < np.ptp(places):
                shown = values[(places >= usual_places.min() - width) & (places <= usual_places.max() + width)]
        low, high = within(limits([Marks(shown, shown, np.zeros_like(shown), log)], None), given, log)
        return cls(low, high, log, is_cut=bool(((values < low) | (values > high)).any()))

    def set(self, axes: Axes, name: str, inches: float) -> None:
        set_axis(axes, name, (self.low, self.high), inches, self.log)
