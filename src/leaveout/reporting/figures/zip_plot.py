"""Zip plots (Morris, White and Crowther 2019): the replicates' intervals, ranked by how nearly they miss the truth."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array
from leaveout.reporting.cell_summariser import StudySummariser
from leaveout.reporting.figures.canvas import Legend, Z, grid_of, new_canvas
from leaveout.reporting.figures.layout import ArrangedFigure
from leaveout.reporting.figures.replicates import MOST_STRETCH, read_columns
from leaveout.reporting.figures.style import INK, SIZE, SMALL, number_axis, wrapped
from leaveout.reporting.printing import count_range, printed
from leaveout.reporting.stored import Block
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


def zip_figure(figure: ArrangedFigure, summariser: StudySummariser) -> Figure:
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
    notes = _remarks([intervals for intervals in zips if intervals])
    canvas, all_axes = new_canvas(figure, grid, (width, height + 0.2), (0.6, 0.45), _legend(results.level), notes)

    ends = np.concatenate([[1], *(np.append(intervals.low, intervals.high) for intervals in zips if intervals)])
    reach = 10 * float(np.abs(ends[np.isfinite(ends)]).max())
    sharing: dict[tuple[str | None, int], list[Axes]] = {}
    for axes, intervals, cell, (row, column) in zip(all_axes, zips, cells, grid.places, strict=True):
        _draw_zip(axes, intervals, results.level, width, reach)
        if grid.is_leftmost((row, column)):
            axes.set_ylabel("centile", size=SIZE)
        if intervals and len(intervals.low):
            sharing.setdefault((cell.labels.get("statistic"), row), []).append(axes)
    for group in sharing.values():
        _share_scale(group, width)
    return canvas


def _legend(level: float) -> Legend:
    return [
        ("covers the truth", Line2D([], [], color=_COVERS, linewidth=3)),
        ("misses", Line2D([], [], color=_MISSES, linewidth=3)),
        (f"nominal {level * 100:.10g}%", Line2D([], [], color=INK, linewidth=0.8, linestyle="dashed")),
    ]


def _share_scale(group: list[Axes], width: float) -> None:
    """Give panels one scale, so that the widths of one statistic's intervals can be compared along a row."""
    low = min(axes.get_xlim()[0] for axes in group)
    high = max(axes.get_xlim()[1] for axes in group)
    for axes in group:
        axes.set_xlim(low, high)
        number_axis(axes.xaxis, low, high, width)


def _remarks(zips: list[Zip]) -> list[str]:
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
    return sentences


def _draw_zip(axes: Axes, intervals: Zip | None, level: float, width: float, reach: float) -> None:
    axes.set(ylim=(0, 101), yticks=[0, 25, 50, 75, 100], xticks=[], xlabel="interval − truth")
    if intervals is None:
        axes.text(0.5, 0.5, "no intervals,\nor no truth", transform=axes.transAxes, ha="center", size=SMALL)
        return
    coverage = intervals.coverage
    title_lines = [axes.get_title(), wrapped(_coverage_text(coverage), width, SIZE)]
    axes.set_title("\n".join(filter(None, title_lines)), y=1)
    if len(intervals.low):
        _draw_intervals(axes, intervals, reach)
    limits = intervals.limits
    if limits:
        axes.set_xlim(limits)
    if np.isfinite(coverage.mcse):
        band = 100 * (coverage.value + Z * coverage.mcse * np.array([-1, 1]))
        axes.axhspan(*band, color=INK, alpha=0.25, linewidth=0, zorder=0)
    axes.axhline(100 * level, color=INK, linewidth=0.8, linestyle="dashed")
    axes.axvline(0, color=INK, linewidth=0.7)


def _coverage_text(coverage: Summarised) -> str:
    shown = printed(coverage.value, coverage.mcse)
    text = f"coverage {shown.value}"
    if shown.mcse:
        text += f" ({shown.mcse})"
    if coverage.n_failed:
        text += f"; {coverage.n_failed:,} failed"
    return text


def _draw_intervals(axes: Axes, intervals: Zip, reach: float) -> None:
    """Draw the ranked intervals. An infinite end is drawn at `reach`, which lies beyond the axis."""
    count = len(intervals.low)
    ranks = np.linspace(0, count - 1, min(count, MAX_DRAWN)).round().astype(int)
    low = np.nan_to_num(intervals.low[ranks], neginf=-reach, posinf=reach)
    high = np.nan_to_num(intervals.high[ranks], neginf=-reach, posinf=reach)
    centiles = 100 * (ranks + 0.5) / count
    colors = np.where((low > 0) | (high < 0), _MISSES, _COVERS)
    axes.hlines(centiles, low, high, colors=colors.tolist(), linewidth=float(np.clip(130 / len(ranks), 0.3, 2)))
    is_point = low == high  # a line of no length would not show
    if is_point.any():
        axes.scatter(low[is_point], centiles[is_point], 3, colors[is_point], linewidths=0, zorder=3)
