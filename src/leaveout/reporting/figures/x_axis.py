"""The x axis of a line or a distribution figure: a scale of numbers, or labels nested in tiers."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from leaveout.formula.arrays import Array
from leaveout.reporting.figures.canvas import nested_places
from leaveout.reporting.figures.layout import ArrangedFigure, Range
from leaveout.reporting.figures.marks import within
from leaveout.reporting.figures.style import (
    GREY,
    SIZE,
    SMALL,
    current_style,
    number_axis,
    plain,
    points,
    text_height,
    text_width,
    words_in,
    wrapped,
)
from leaveout.reporting.tables.layout import spans

_MAX_TICKS = 15
_MARGIN = 0.06
"""The margin at each end of a scale, as a share of its range."""
_GAP = 0.06
_TURNED = 1.4
"""The least gap between labels, and the length at which one that is turned upright wraps, in inches."""


@dataclass(frozen=True)
class Scale:
    """An x axis of numbers."""

    at: list[float]
    labels: list[str]
    title: str
    width: float
    log: bool
    limits: Range

    @property
    def height(self) -> float:
        return 0.25 + text_height(self.title, SIZE)

    @property
    def _places(self) -> Array:
        return np.log10(self.at) if self.log else np.array(self.at)

    @property
    def _ends(self) -> Array:
        """The axis's ends, as `_places` are."""
        places = self._places
        margin = _MARGIN * np.ptp(places) or 0.5
        low, high = (np.log10(end) if self.log and np.isfinite(end) else end for end in self.limits)
        return np.array(within((places.min() - margin, places.max() + margin), (low, high)))

    @property
    def _per_inch(self) -> float:
        return float(np.ptp(self._ends)) / self.width

    @property
    def gaps(self) -> Array:
        """The inches from each level to the nearest other."""
        return _gaps(self._places) / self._per_inch

    def shifted(self, inches: Array) -> Array:
        """The levels, each moved sideways by some inches."""
        shift = inches * self._per_inch
        return self.at * 10**shift if self.log else self.at + shift

    def draw(self, axes: Axes) -> None:
        ends = self._ends
        inches = (self._places - ends[0]) / self._per_inch
        if self.log:
            ends = np.where(np.isfinite(self.limits), self.limits, 10**ends)
            axes.set_xscale("log")
        number_axis(axes.xaxis, ends[0], ends[1], self.width)
        if len(self.at) <= _MAX_TICKS:
            axes.set_xticks(self.at, self._those_that_fit(list(inches)))
        is_falling = len(self.at) > 1 and all(left > right for left, right in pairwise(self.at))
        axes.set_xlim(*(ends[::-1] if is_falling else ends))
        axes.set_xlabel(self.title)

    def _those_that_fit(self, inches: list[float]) -> list[str]:
        """The labels, with "" for each that would meet another. The two ends are kept first."""
        half_widths = [(text_width(label) + _GAP) / 2 for label in self.labels]
        *rest, last = np.argsort(inches)
        shown_indices = [last]
        for index in rest:
            gaps = [abs(inches[index] - inches[other]) - half_widths[other] for other in shown_indices]
            if min(gaps) >= half_widths[index]:
                shown_indices.append(index)
        return [label if index in shown_indices else "" for index, label in enumerate(self.labels)]


def _gaps(places: Array) -> Array:
    """The distance from each place to the nearest other."""
    between = np.diff(np.sort(places), prepend=-np.inf, append=np.inf)
    nearest = np.minimum(between[:-1], between[1:])
    ranks = np.argsort(np.argsort(places))
    return np.asarray(nearest[ranks])


def _least_share(places: Array) -> float:
    """The least gap between neighbours, as a share of the whole range."""
    return float(_gaps(places).min() / (np.ptp(places) or 1))


def _suits_log(at: Array) -> bool:
    """Whether levels would crowd a plain scale, and stand well apart on a logarithmic one.

    >>> _suits_log(np.array([10, 20, 50, 1000])), _suits_log(np.array([10, 20, 50])), _suits_log(np.arange(1, 50))
    (True, False, False)
    """
    return bool(at.min() > 0 and _least_share(at) < min(0.05, _least_share(np.log(at)) / 2))


@dataclass(frozen=True)
class Tier:
    """The labels of one name, each under a run of places."""

    runs: list[tuple[float, float]]
    labels: list[str]
    is_turned: bool

    @property
    def height(self) -> float:
        size = text_width if self.is_turned else text_height
        return max(map(size, self.labels)) + 0.09

    @property
    def rotation(self) -> int:
        return 90 if self.is_turned else 0

    def draw_below(self, axes: Axes, inches: float) -> None:
        """Draw an outer tier `inches` below the axis, with a rule over each label."""
        below = axes.get_xaxis_transform() + ScaledTranslation(0, -inches - 0.06, axes.figure.dpi_scale_trans)
        style: dict[str, Any] = {"ha": "center", "va": "top", "size": points(SMALL), "rotation": self.rotation}
        for (first, last), label in zip(self.runs, self.labels, strict=True):
            axes.plot([first - 0.3, last + 0.3], [0, 0], color=GREY, lw=0.6, transform=below, clip_on=False)
            middle = (first + last) / 2
            axes.annotate(label, (middle, 0), (0, -2), below, "offset points", annotation_clip=False, **style)

    @property
    def step(self) -> float:
        """The least inches from one place to the next at which the labels stay apart."""
        size = text_height if self.is_turned else text_width
        lengths = [last - first + 1 for first, last in self.runs]
        return max(size(label) / length for label, length in zip(self.labels, lengths, strict=True))


@dataclass(frozen=True)
class Tiers:
    """An x axis of labels, with a tier for each name."""

    at: list[float]
    tiers: list[Tier]
    """The tiers, from the innermost."""
    title: str
    width: float

    @property
    def height(self) -> float:
        return 0.1 + sum(tier.height for tier in self.tiers) + text_height(self.title, SIZE)

    @property
    def gaps(self) -> Array:
        return np.full(len(self.at), self.width / (self.at[-1] + 1.4))

    def shifted(self, inches: Array) -> Array:
        return self.at + inches / self.gaps

    def draw(self, axes: Axes) -> None:
        axes.set_xlim(-0.7, self.at[-1] + 0.7)
        if not self.tiers:
            axes.set_xticks([])
            return
        inner, *outer = self.tiers
        axes.set_xticks(self.at, inner.labels, rotation=inner.rotation)
        depth = inner.height
        for tier in outer:
            tier.draw_below(axes, depth)
            depth += tier.height
        axes.set_xlabel(self.title, labelpad=4 + 72 * sum(tier.height for tier in outer))


def x_axis(figure: ArrangedFigure, width: float) -> Scale | Tiers:
    """Return the figure's x axis, `width` inches long, or more if its labels need it."""
    words = figure.selection.words
    names = figure.roles.x
    shown = [tuple(map(words.level, names, key)) for key in figure.positions]
    inner_to_outer = [words.name(name) for name in reversed(names) if words.name(name)]
    title = wrapped(" within ".join(inner_to_outer), width, SIZE)
    if figure.is_numeric:
        at = [float(label) for (label,) in figure.positions]
        is_free = not figure.spec.x and "x" not in figure.spec.limits
        log = "x" in figure.spec.log or (is_free and _suits_log(np.array(at)))
        return Scale(at, [plain(label) for (label,) in shown], title, width, log, figure.limits("x"))
    at = nested_places(figure.positions)
    length = at[-1] + 1.4
    tiers = [_tier(spans(shown, depth), at, width / length) for depth in reversed(range(len(names)))]
    needed_width = max((tier.step * length for tier in tiers), default=0)
    return Tiers(at, tiers, title, width if current_style().width else max(width, needed_width))


def _tier(labelled: list[tuple[str, int]], at: list[float], step: float) -> Tier:
    """Return a tier of labels under their spans: horizontal if they fit at `step` inches a place, or else upright."""
    runs = []
    start = 0
    for _, span in labelled:
        runs.append((at[start], at[start + span - 1]))
        start += span
    labels = [label for label, _ in labelled]
    rooms = [(last - first + 1) * step - _GAP for first, last in runs]
    level_labels = list(map(wrapped, labels, rooms))
    keeps_words = all(
        words_in(text) == words_in(plain(label)) for text, label in zip(level_labels, labels, strict=True)
    )
    fit = all(text_width(text) <= room for text, room in zip(level_labels, rooms, strict=True))
    if keeps_words and fit and max(text.count("\n") for text in level_labels) < 4:
        return Tier(runs, level_labels, is_turned=False)
    return Tier(runs, [wrapped(label, _TURNED) for label in labels], is_turned=True)
