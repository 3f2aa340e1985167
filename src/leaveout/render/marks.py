"""Values as marks with their Monte Carlo error, on an axis that may be logarithmic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from leaveout.formula.arrays import Array
from leaveout.messages import counted
from leaveout.render.digits import count_range
from leaveout.render.style import DASHES, GREY, PALETTE, SMALL
from leaveout.views.cells import Cell
from leaveout.views.figures import Series
from leaveout.views.shapes import OUTLINES, Shape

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
