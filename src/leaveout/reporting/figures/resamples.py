"""The figures of a jackknife or a bootstrap, which `result.plot()` and `--plot` both draw."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import Bbox

from leaveout.errors import LibraryError
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.figures.marks import draw_reference
from leaveout.reporting.figures.panels import panel_grid
from leaveout.reporting.figures.style import GREY, INK, SMALL, Canvas, plain, styled, wrapped
from leaveout.resampling.analyses import GroupResult, Member, joined
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import warn_once_each
from leaveout.resampling.influence import changes_of, quantiles_without, unit_of
from leaveout.resampling.replicates import Components, labels_of, used_rows

_MOST_PANELS = 36
_MOST_STEMS = 2000
_MOST_UNITS = 100
"""The most units in a jackknife-after-bootstrap plot."""
_NAMED = 3
"""The number of most influential units that get a label."""
_LEVELS = [0.05, 0.16, 0.5, 0.84, 0.95]
_ALIGNMENTS = {0: "left", 0.5: "center", 1: "right"}


class _Panel(NamedTuple):
    """A component of a member. `place` is its position among the components of all the members."""

    member: Member
    component: int
    place: int

    @property
    def title(self) -> str:
        member = self.member
        return member.data.groups[member.position].title(member.bound.names[self.component])


def _panels(components: Components, is_drawn: Mask) -> list[_Panel]:
    panels = [
        _Panel(member, component, place)
        for member, places in components.members()
        for component, place in enumerate(range(places.start, places.stop))
        if is_drawn[place]
    ]
    if not panels:
        raise LibraryError("no statistic has a standard error, so there is nothing to draw.")
    if len(panels) > _MOST_PANELS:
        raise LibraryError(f"a plot has up to {_MOST_PANELS} panels, and here are {len(panels):,}. Use fewer groups.")
    return panels


# Influence


class _Units(NamedTuple):
    """What an axis calls a member's units, and where each stands along it. Those with `names` are only numbered."""

    noun: str
    positions: Indices
    names: Sequence[str] | None = None

    def name(self, unit: int) -> str:
        return str(self.positions[unit]) if self.names is None else wrapped(self.names[unit], 1)


def influence_figure(components: Components, row: str = "row", name_of: Callable[[Any], str] = str) -> Canvas:
    """A figure of each unit's influence. `row` is the word for a row, and `name_of` spells a unit's label."""
    panels = _panels(components, components.has_se)
    members = {id(panel.member): panel.member for panel in panels}
    changes = {key: changes_of(member) for key, member in members.items()}
    units = {key: _units(member, changes[key].unit_count, row, name_of) for key, member in members.items()}
    warn_once_each(notice for its in changes.values() for notice in its.advice)
    is_bootstrap = isinstance(panels[0].member.core, Bootstrap)
    count = max(its.unit_count for its in changes.values())
    if is_bootstrap:
        footer = "Points: percentiles of the resamples that lack a unit. Dashed lines: those of all the resamples."
        if count > _MOST_UNITS:
            footer += f" Of many units, {_MOST_UNITS} are drawn, including the most influential."
    else:
        footer = "A long stem marks a part of the data on which the estimate depends much."
        if count > _MOST_STEMS:
            footer += " Where stems would overlap, the longest either way are drawn."
    with panel_grid([panel.title for panel in panels], footer) as figure:
        for axes, panel in zip(figure.axes, panels, strict=True):
            change = changes[id(panel.member)].columns["change"][panel.component]
            if is_bootstrap:
                _draw_quantiles(axes, panel, change, units[id(panel.member)])
            else:
                _draw_stems(axes, change, units[id(panel.member)])
    with styled():
        for axes in figure.axes:
            _remove_overlaps(axes)
    return figure


def _units(member: Member, count: int, row: str, name_of: Callable[[Any], str]) -> _Units:
    unit = unit_of(member.core.scheme)
    numbers = np.arange(1, count + 1)
    if len(member.bound.samples) > 1:  # whose units come one sample after another
        return _Units(unit, numbers, list(map(str, labels_of(member))) if unit == "row" else None)
    if unit == "row":
        return _Units(row, np.array(labels_of(member)))
    if unit == "block":
        return _Units(f"first {row} of the block", used_rows(member, 0)[:count])
    return _Units(unit, numbers, None if unit in ("subset", "chunk") else list(map(name_of, labels_of(member))))


def _most_influential(changes: Array, drawn: Indices) -> Indices:
    largest = drawn[np.argsort(-np.abs(changes[drawn]), kind="stable")[:_NAMED]]
    return np.asarray(largest[changes[largest] != 0])


def _draw_stems(axes: Axes, changes: Array, units: _Units) -> None:
    at = units.positions
    drawn = _extremes(changes)
    axes.vlines(at[drawn], 0, changes[drawn], color=PALETTE[0], linewidth=0.7)
    axes.plot(at[drawn], changes[drawn], "o", markersize=3.5 if len(drawn) <= 100 else 1)
    draw_reference(axes, 0)
    axes.margins(0.08, 0.15)
    for unit in _most_influential(changes, drawn):
        offset, edge = (3, "bottom") if changes[unit] > 0 else (-4, "top")
        side = _ALIGNMENTS[_anchor(axes, at[unit])]
        tip = at[unit], changes[unit]
        axes.annotate(units.name(unit), tip, (0, offset), textcoords="offset points", ha=side, va=edge, size=SMALL)
    # Beside named stems, their positions could pass for names.
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True) if units.names is None else NullLocator())
    axes.set(xlabel=plain(f"{units.noun} left out"), ylabel="change in the estimate")


def _extremes(changes: Array) -> Indices:
    """The rows to draw: all, or if there are many, the lowest and highest in each stretch, which hide the rest."""
    if len(changes) <= _MOST_STEMS:
        return np.arange(len(changes))
    stretches = np.array_split(np.arange(len(changes)), _MOST_STEMS // 2)
    return np.unique([rows[[changes[rows].argmin(), changes[rows].argmax()]] for rows in stretches])


def _anchor(axes: Axes, x: float) -> float:
    """The share of a label's width that lies left of its point. Near either side, it runs towards the middle."""
    left, right = axes.get_xlim()
    return int(3 * (x - left) / (right - left)) / 2


def _remove_overlaps(axes: Axes) -> None:
    """Remove each label that touches an earlier one, once the figure is laid out."""
    kept: list[Bbox] = []
    for text in list(axes.texts):
        box = text.get_window_extent().padded(1)
        if box.count_overlaps(kept):
            text.remove()
        else:
            kept.append(box)


def _draw_quantiles(axes: Axes, panel: _Panel, changes: Array, units: _Units) -> None:
    """Draw Efron's (1992) jackknife-after-bootstrap plot."""
    drawn = np.argsort(changes, kind="stable")[: np.count_nonzero(~np.isnan(changes))]
    if len(drawn) > _MOST_UNITS:
        between = np.linspace(10, len(drawn) - 11, _MOST_UNITS - 20).astype(np.intp)
        drawn = np.concatenate([drawn[:10], drawn[between], drawn[-10:]])
    overall, quantiles = quantiles_without(panel.member, panel.component, drawn, _LEVELS)
    for of_all, line in zip(overall, quantiles, strict=True):
        axes.axhline(of_all, color=GREY, linewidth=0.7, linestyle="dashed", zorder=0.5)
        axes.plot(
            changes[drawn], line, "o-", color=PALETTE[0], linewidth=0.6, markersize=2.5 if len(drawn) < 40 else 1.5
        )
    for level in (2, 0, 4, 1, 3):  # the first have priority
        place = 1.01, overall[level]
        axes.text(
            *place, f"{_LEVELS[level]:.0%}", transform=axes.get_yaxis_transform(), va="center", size=SMALL, color=GREY
        )
    top = max(quantiles.max(), overall.max()) + np.ptp(quantiles) / 30
    axes.margins(0.08, 0.15)
    for unit in _most_influential(changes, drawn):
        x = changes[unit]
        anchor = _anchor(axes, x)
        line_down = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (anchor, 0), "patchA": None}
        foot = x, quantiles[0, drawn == unit].item()
        axes.annotate(
            units.name(unit), foot, (x, top), arrowprops=line_down, ha=_ALIGNMENTS[anchor], va="bottom", size=SMALL
        )
    axes.locator_params("x", nbins=5)
    axes.set(xlabel=plain(f"change in the estimate without the {units.noun}"), ylabel="the statistic on a resample")


# The distribution of the resamples


def distribution_figure(components: Components, intervals: Sequence[GroupResult], interval: str) -> Canvas:
    """A figure of each component's resamples, with its estimate and its interval, which the footer names."""
    ends = np.transpose([joined(intervals, "low"), joined(intervals, "high")])
    is_drawn = np.zeros(len(ends), dtype=bool)
    for member, places in components.members():
        is_drawn[places] = member.core.usable[:, member.index].any(axis=-1)
    panels = _panels(components, is_drawn & components.has_estimate)
    footer = f"Solid line: the estimate. Dashed lines: the {interval}."
    if not np.isfinite([ends[panel.place] for panel in panels]).all():
        footer += " An end that is not finite is not drawn."
    with panel_grid([panel.title for panel in panels], footer) as figure:
        for axes, (member, component, place) in zip(figure.axes, panels, strict=True):
            bootstrap: Bootstrap = member.core
            at = component, member.index
            _draw_histogram(axes, bootstrap.replicates.values[at][bootstrap.usable[at]])
            axes.axvline(bootstrap.estimate[at], color=INK)
            for end in filter(math.isfinite, ends[place]):
                axes.axvline(end, color=PALETTE[1], linestyle="dashed")
            axes.locator_params("x", nbins=5)
            axes.set(xlabel="the statistic on a resample", ylabel="resamples")
    return figure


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
