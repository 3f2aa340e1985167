"""The figures of `compare --plot` and `summarise --plot`. Each panel has a row for each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.figures.lollipop import draw_lollipops
from leaveout.reporting.figures.marks import Marks, Z, draw_reference, limits
from leaveout.reporting.figures.panels import PANEL, panel_grid
from leaveout.reporting.figures.style import save, text_height, text_width, wrapped
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary

_LABEL = 2.4
"""The width at which a row's label wraps, in inches."""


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


def _row_size(names: Sequence[Sequence[str]]) -> tuple[float, float]:
    """The width and height, in inches, of a panel that has a labelled row for each name."""
    labels = [wrapped(name, _LABEL) for panel_names in names for name in panel_names]
    row_height = max(0.22, max(map(text_height, labels)) + 0.06)
    width = PANEL[0] - 0.6 + max(map(text_width, labels))
    height = 0.7 + row_height * max(3, *map(len, names))
    return width, height


def _label_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [wrapped(name, _LABEL) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.locator_params("x", nbins=4)


def draw_comparisons(path: Path, panels: Sequence[Comparison], marks: str) -> None:
    size = _row_size([panel.names for panel in panels])
    with panel_grid([panel.title for panel in panels], f"Each group's {marks}.", size) as figure:
        for axes, panel in zip(figure.axes, panels, strict=True):
            low, middle, high = np.transpose(panel.intervals)
            axes.hlines(range(len(middle)), low, high, color=PALETTE[0])
            axes.plot(middle, range(len(middle)), "o")
            _label_rows(axes, panel.names)
    save(figure, path)


def draw_summaries(path: Path, panels: Sequence[Lollipops], level: float) -> None:
    footer = f"Bars: ±{Z} Monte Carlo standard errors. Stems start at the nominal rate, or else at 0."
    size = _row_size([panel.names for panel in panels])
    with panel_grid([panel.summary.name for panel in panels], footer, size) as figure:
        for axes, panel in zip(figure.axes, panels, strict=True):
            marks = Marks(np.arange(len(panel.names), dtype=float), np.array(panel.values), np.array(panel.mcses))
            if panel.summary.is_rate:
                marks = replace(marks, possible=np.array([0, 1]))
            origin = _origin(panel.summary, level)
            draw_lollipops(axes, marks, origin)
            draw_reference(axes, origin, across=True)
            axes.set_xlim(limits([marks], origin))
            _label_rows(axes, panel.names)
    save(figure, path)


def _origin(summary: Summary, level: float) -> float:
    """Return where a summary's stems start: at its nominal rate if it has one, or else at 0."""
    for reference in summary.references:
        if reference.text == summary.formula:  # a summary at another level, or another method's
            return _origin(reference.summary, reference.level or level)
    if not summary.is_rate or summary.formula == CATALOGUE["failure_rate"]:
        return 0
    return 1 - level if summary.formula == CATALOGUE["rejection"] else level
