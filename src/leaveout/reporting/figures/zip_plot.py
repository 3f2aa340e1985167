"""Zip plots (Morris, White and Crowther 2019): the replicates' intervals, ranked by how nearly they miss the truth."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array, Indices
from leaveout.reporting.figures.canvas import Legend, grid_of, new_canvas
from leaveout.reporting.figures.layout import ArrangedFigure, Range
from leaveout.reporting.figures.marks import Z, mark_beyond, tint, within
from leaveout.reporting.figures.replicates import MOST_STRETCH, read_columns
from leaveout.reporting.figures.style import (
    INK,
    SIZE,
    SMALL,
    Canvas,
    points,
    set_axis,
    text_height,
    text_width,
    wrapped,
)
from leaveout.reporting.printing import count_range, printed
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.analysis import Block
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.mcse import Summarised

MAX_DRAWN = 1000
_COVERS = "#A6D2EE"
_MISSES = "#A84300"
"""The colours of intervals that cover and that miss: light and dark, to differ in black and white too."""
_COVERAGE = Summary.named("coverage")


@dataclass(frozen=True)
class Zip:
    """The intervals of one panel, from the best centred to the widest miss.

    Each has the truth taken off, because the truth may change with the replicate.
    """

    low: Array
    high: Array
    coverage: Summarised

    @property
    def drawn(self) -> tuple[Indices, Array]:
        """The ranks of the intervals that are drawn, and their centiles."""
        count = len(self.low)
        ranks = np.linspace(0, count - 1, min(count, MAX_DRAWN)).round().astype(int)
        return ranks, 100 * (ranks + 0.5) / count

    def lie_beyond(self, limits: Range) -> bool:
        """Whether some intervals lie wholly outside these limits."""
        return bool(((self.high < limits[0]) | (self.low > limits[1])).any())

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf([self.low, self.high]).any())

    @property
    def limits(self) -> tuple[float, float] | None:
        """The x limits if a few wild intervals would leave the others no room, or some have no end; or else None."""
        lows = np.append(self.low[np.isfinite(self.low)], 0)
        highs = np.append(self.high[np.isfinite(self.high)], 0)
        ends = np.concatenate([lows, highs])
        usual_low = min(0, np.quantile(lows, 0.1), np.quantile(highs, 0.1))
        usual_high = max(0, np.quantile(highs, 0.9), np.quantile(lows, 0.9))
        if 0 < MOST_STRETCH * (usual_high - usual_low) < np.ptp(ends):
            left = max(ends.min(), 3 * usual_low - 2 * usual_high)
            right = min(ends.max(), 3 * usual_high - 2 * usual_low)
            return float(left), float(right)
        if self.is_unbounded:
            margin = 0.1 * np.ptp(ends) or 1
            return float(ends.min() - margin), float(ends.max() + margin)
        return None


def _read_zip(summariser: StudySummariser, block: Block) -> Zip | None:
    """Read and rank a block's intervals. Give None if it has no intervals or no truth."""
    sources = {"": block}
    if _COVERAGE.lacks(summariser.columns(sources)):
        return None
    coverage = summariser.measure(block, _COVERAGE).result
    low, high, truth = read_columns(summariser, sources, ["low", "high", "truth"])
    is_used = np.isfinite(truth) & ~np.isnan(low) & ~np.isnan(high)
    low = low[is_used] - truth[is_used]
    high = high[is_used] - truth[is_used]
    # For estimate ± z se this orders by |z|, as Morris et al. do; for any interval it puts the misses last.
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(low + high) / np.abs(high - low))
        # An interval with one end goes by how far that is from the truth.
        one_sided = np.where(np.isinf(low), -high, low)
        distance = np.where(np.isinf(high - low), one_sided, distance)
    misses = (low > 0) | (high < 0)
    order = np.lexsort((distance, misses))
    return Zip(low[order], high[order], coverage)


def zip_figure(figure: ArrangedFigure, summariser: StudySummariser) -> Canvas:
    results = summariser.results
    cells = [cell for panel in figure.panels for series in panel.cells.values() for cell in series.values()]
    zips = [_read_zip(summariser, summariser.block_of(cell)) for cell in cells]
    if not any(zips):
        raise ValueError(
            "a zip plot needs `truth`, and a method that gives `low` and `high`, or `estimate` and `se`. "
            "Add them, or choose another kind."
        )
    grid = grid_of(figure)
    width, height = grid.panel_size
    present = [intervals for intervals in zips if intervals]
    notes = _remarks(present, figure.limits("x"))
    is_narrow = width < text_width("coverage 0.000 (0.000)", SIZE)
    if is_narrow:
        notes.insert(1, "Over each panel: its coverage.")
    opening = "" if is_narrow else "coverage "
    titles = [wrapped(opening + _coverage_text(each.coverage), width, SIZE) if each else "" for each in zips]
    title_height = max(text_height(title, SIZE) for title in titles)
    inner = (width, height + title_height)
    canvas, all_axes = new_canvas(figure, grid, inner, (0.6, 0.45), _legend(results.level), notes)

    given = np.array(figure.limits("x"))
    ends = np.concatenate([[1], given, *(np.append(intervals.low, intervals.high) for intervals in present)])
    reach = 10 * float(np.abs(ends[np.isfinite(ends)]).max())
    sharing: dict[tuple[str | None, int], dict[Axes, Zip]] = {}
    for axes, intervals, title, cell, (row, column) in zip(all_axes, zips, titles, cells, grid.places, strict=True):
        axes.set_title("\n".join(filter(None, [axes.get_title(), title])), y=1)
        _draw_zip(axes, intervals, results.level, width, reach)
        if "y" in figure.spec.limits:
            set_axis(axes, "y", within(axes.get_ylim(), figure.limits("y")), height)
        if grid.is_leftmost((row, column)):
            axes.set_ylabel("centile")
        if intervals and len(intervals.low):
            sharing.setdefault((cell.labels.get("statistic"), row if grid.is_crossed else 0), {})[axes] = intervals
    for group in sharing.values():
        _share_scale(group, width, figure.limits("x"))
    return canvas


def _legend(level: float) -> Legend:
    return [
        ("covers the truth", Line2D([], [], color=_COVERS, linewidth=3)),
        ("misses", Line2D([], [], color=_MISSES, linewidth=3)),
        (f"nominal {level * 100:.10g}%", Line2D([], [], color=INK, linewidth=0.8, linestyle="dashed")),
    ]


def _share_scale(group: dict[Axes, Zip], width: float, given: Range) -> None:
    """Give panels one scale, so that the widths of one statistic's intervals can be compared along a row."""
    low = min(axes.get_xlim()[0] for axes in group)
    high = max(axes.get_xlim()[1] for axes in group)
    low, high = within((low, high), given)
    for axes, intervals in group.items():
        set_axis(axes, "x", (low, high), width)
        ranks, centiles = intervals.drawn
        nearest = np.clip((low + high) / 2, intervals.low[ranks], intervals.high[ranks])
        is_shown = np.clip(centiles, *axes.get_ylim()) == centiles
        mark_beyond(axes, nearest[is_shown], centiles[is_shown], _MISSES)


def _remarks(zips: list[Zip], given: Range) -> list[str]:
    coverages = [intervals.coverage for intervals in zips]
    total = count_range(coverage.n_used + coverage.n_failed for coverage in coverages)
    sentences = [
        f"Intervals of {total} replicates, ranked by the truth's distance from their middle, over their width.",
        f"Grey band: the coverage ±{Z} Monte Carlo standard errors; the error is in parentheses.",
    ]
    if any(coverage.n_used > MAX_DRAWN for coverage in coverages):
        sentences.append(f"A panel draws {MAX_DRAWN:,} intervals at even ranks; its coverage is that of all.")
    if any(intervals.limits for intervals in zips):
        are_unbounded = any(intervals.is_unbounded for intervals in zips)
        sentences.append(f"An axis stops short of the {'infinite or ' if are_unbounded else ''}wildest intervals.")
    if any(intervals.lie_beyond(given) or intervals.lie_beyond(intervals.limits or given) for intervals in zips):
        sentences.append("A cross at the edge marks an interval that lies beyond it.")
    return sentences


def _draw_zip(axes: Axes, intervals: Zip | None, level: float, width: float, reach: float) -> None:
    axes.set(ylim=(0, 101), yticks=[0, 25, 50, 75, 100], xticks=[], xlabel=wrapped("interval − truth", width, SIZE))
    if intervals is None:
        axes.text(0.5, 0.5, "no intervals,\nor no truth", transform=axes.transAxes, ha="center", size=points(SMALL))
        return
    coverage = intervals.coverage
    if len(intervals.low):
        _draw_intervals(axes, intervals, reach)
    limits = intervals.limits
    if limits:
        axes.set_xlim(limits)
    if np.isfinite(coverage.mcse):
        band = 100 * np.clip(coverage.value + Z * coverage.mcse * np.array([-1, 1]), 0, 1)
        axes.axhspan(*band, color=tint(INK, 0.25), linewidth=0, zorder=0)
    axes.axhline(100 * level, color=INK, linewidth=0.8, linestyle="dashed")
    axes.axvline(0, color=INK, linewidth=0.7)


def _coverage_text(coverage: Summarised) -> str:
    shown = printed(coverage.value, coverage.mcse)
    text = shown.value
    if shown.mcse:
        text += f" ({shown.mcse})"
    if coverage.n_failed:
        text += f"; {coverage.n_failed:,} failed"
    return text


def _draw_intervals(axes: Axes, intervals: Zip, reach: float) -> None:
    """Draw the ranked intervals. An infinite end is drawn at `reach`, which lies beyond the axis."""
    ranks, centiles = intervals.drawn
    low = np.nan_to_num(intervals.low[ranks], neginf=-reach, posinf=reach)
    high = np.nan_to_num(intervals.high[ranks], neginf=-reach, posinf=reach)
    colors = np.where((low > 0) | (high < 0), _MISSES, _COVERS)
    axes.hlines(centiles, low, high, colors=colors.tolist(), linewidth=float(np.clip(130 / len(ranks), 0.3, 2)))
    is_point = low == high  # a line of no length would not show
    if is_point.any():
        axes.scatter(low[is_point], centiles[is_point], 3, colors[is_point], linewidths=0, zorder=3)
