"""The figures of `--plot`, for a user's own data. Each has a panel for each result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from leaveout.formula.arrays import Array, Indices
from leaveout.reporting.figures.canvas import Marks, Z, draw_reference, limits
from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.figures.lollipop import draw_lollipops
from leaveout.reporting.figures.style import (
    INK,
    SIZE,
    SMALL,
    new_figure,
    save,
    styled,
    text_height,
    text_width,
    wrapped,
)
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary

_PANEL = (3.4, 2.4)
_LABEL = 2.4
"""A panel's size, and the width at which a row's label wraps, in inches."""

_MOST_STEMS = 2000
_NAMED = 3
"""The number of most influential rows that get a label."""


@dataclass(frozen=True)
class Influence:
    title: str
    changes: Array
    """The replicates less the estimate."""
    unit: str
    """What each replicate leaves out."""
    positions: Indices | None = None
    names: Sequence[str] | None = None


@dataclass(frozen=True)
class Distribution:
    title: str
    replicates: Array
    estimate: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    title: str
    names: Sequence[str]
    intervals: Sequence[tuple[float, float, float]]
    """The low end, the estimate and the high end of each group's interval."""


@dataclass(frozen=True)
class Lollipops:
    summary: Summary
    names: Sequence[str]
    values: Sequence[float]
    mcses: Sequence[float]


@contextmanager
def _panels(path: Path, titles: Sequence[str], footer: str, size: tuple[float, float] = _PANEL) -> Iterator[list[Axes]]:
    """Give titled axes in a grid, and save the figure when the block ends."""
    panel_width, panel_height = size
    columns = len(titles) if len(titles) <= 3 else math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)
    width = max(5.5, columns * panel_width)
    with styled():
        titles = [wrapped(title, _PANEL[0] - 0.6, SIZE) for title in titles]
        footer = wrapped(footer, width - 0.3)
        title_height = max(text_height(title, SIZE) for title in titles)
        figure = new_figure(width, rows * (panel_height + title_height) + text_height(footer))
        figure.supxlabel(footer, x=0.08 / width, ha="left", size=SMALL, color=INK)
        yield [figure.add_subplot(rows, columns, number, title=title) for number, title in enumerate(titles, 1)]
        save(figure, path)


def draw_influence(path: Path, panels: Sequence[Influence]) -> None:
    footer = "A long stem marks a part of the data on which the estimate depends much."
    if any(len(panel.changes) > _MOST_STEMS for panel in panels):
        footer += " Where stems would overlap, the longest either way are drawn."
    with _panels(path, [panel.title for panel in panels], footer) as all_axes:
        for axes, panel in zip(all_axes, panels, strict=True):
            _draw_stems(axes, panel)


def _draw_stems(axes: Axes, panel: Influence) -> None:
    changes = panel.changes
    at = np.arange(1, len(changes) + 1) if panel.positions is None else panel.positions
    drawn = _extremes(changes)
    axes.vlines(at[drawn], 0, changes[drawn], color=PALETTE[0], linewidth=0.7)
    axes.plot(at[drawn], changes[drawn], "o", markersize=3.5 if len(drawn) <= 100 else 1)
    draw_reference(axes, 0)
    for row in drawn[np.argsort(-np.abs(changes[drawn]), kind="stable")[:_NAMED]]:
        if changes[row]:
            name = str(at[row]) if panel.names is None else wrapped(panel.names[row], 1)
            axes.annotate(name, (at[row], changes[row]), (3, 0), textcoords="offset points", va="center", size=SMALL)
    # Beside named stems, their positions could pass for names.
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True) if panel.names is None else NullLocator())
    axes.set(xlabel=f"{panel.unit} left out", ylabel="change in the estimate", xmargin=0.08, ymargin=0.08)


def _extremes(changes: Array) -> Indices:
    """The rows to draw: all, or if there are many, the lowest and highest in each stretch, which hide the rest."""
    if len(changes) <= _MOST_STEMS:
        return np.arange(len(changes))
    stretches = np.array_split(np.arange(len(changes)), _MOST_STEMS // 2)
    return np.unique([rows[[changes[rows].argmin(), changes[rows].argmax()]] for rows in stretches])


def draw_distributions(path: Path, panels: Sequence[Distribution], interval: str) -> None:
    footer = f"Solid line: the estimate. Dashed lines: the {interval}."
    if not np.isfinite([panel.interval for panel in panels]).all():
        footer += " An end that is not finite is not drawn."
    with _panels(path, [panel.title for panel in panels], footer) as all_axes:
        for axes, panel in zip(all_axes, panels, strict=True):
            _draw_histogram(axes, panel.replicates)
            axes.axvline(panel.estimate, color=INK)
            for end in filter(math.isfinite, panel.interval):
                axes.axvline(end, color=PALETTE[1], linestyle="dashed")
            axes.locator_params("x", nbins=5)
            axes.set(xlabel="the statistic on a resample", ylabel="resamples")


def _draw_histogram(axes: Axes, replicates: Array) -> None:
    """Draw a histogram of the replicates, or a bar for each value if they take few, as a median's do.

    Bins would blur so few values.
    """
    values, counts = np.unique(replicates, return_counts=True)
    if len(values) <= 60:
        axes.vlines(values, 0, counts, color=PALETTE[6], linewidth=3)
        axes.set_ylim(bottom=0)
    else:
        axes.hist(replicates, np.unique(np.linspace(values[0], values[-1], 51)).tolist(), color=PALETTE[6])


def _row_size(names: Sequence[Sequence[str]]) -> tuple[float, float]:
    """The width and height, in inches, of a panel that has a labelled row for each name."""
    labels = [wrapped(name, _LABEL) for panel_names in names for name in panel_names]
    row_height = max(0.22, max(map(text_height, labels)) + 0.06)
    width = _PANEL[0] - 0.6 + max(map(text_width, labels))
    height = 0.7 + row_height * max(3, *map(len, names))
    return width, height


def _label_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [wrapped(name, _LABEL) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.locator_params("x", nbins=4)


def draw_comparisons(path: Path, panels: Sequence[Comparison], marks: str) -> None:
    size = _row_size([panel.names for panel in panels])
    with _panels(path, [panel.title for panel in panels], f"Each group's {marks}.", size) as all_axes:
        for axes, panel in zip(all_axes, panels, strict=True):
            low, middle, high = np.transpose(panel.intervals)
            axes.hlines(range(len(middle)), low, high, color=PALETTE[0])
            axes.plot(middle, range(len(middle)), "o")
            _label_rows(axes, panel.names)


def draw_summaries(path: Path, panels: Sequence[Lollipops], level: float) -> None:
    footer = f"Bars: ±{Z} Monte Carlo standard errors. Stems start at the nominal rate, or else at 0."
    size = _row_size([panel.names for panel in panels])
    with _panels(path, [panel.summary.name for panel in panels], footer, size) as all_axes:
        for axes, panel in zip(all_axes, panels, strict=True):
            marks = Marks(np.arange(len(panel.names), dtype=float), np.array(panel.values), np.array(panel.mcses))
            origin = _origin(panel.summary, level)
            draw_lollipops(axes, marks, origin)
            draw_reference(axes, origin, across=True)
            axes.set_xlim(limits([marks], origin))
            _label_rows(axes, panel.names)


def _origin(summary: Summary, level: float) -> float:
    """Return where a summary's stems start: at its nominal rate if it has one, or else at 0."""
    for reference in summary.references:
        if reference.text == summary.formula:  # a summary at another level, or another method's
            return _origin(reference.summary, reference.level or level)
    if not summary.is_rate or summary.formula == CATALOGUE["failure_rate"]:
        return 0
    return 1 - level if summary.formula == CATALOGUE["rejection"] else level
