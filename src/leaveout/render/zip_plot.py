"""Zip plots (Morris, White and Crowther 2019): the replicates' intervals, ranked by how nearly they miss the truth."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array
from leaveout.render.canvas import Legend, Z, grid_of, new_canvas
from leaveout.render.printing import count_range, printed
from leaveout.render.style import INK, SIZE, SMALL, number_axis, wrapped
from leaveout.results.stored import Block, Results
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import Summarised, implied_end, summarise_replicates
from leaveout.views import ArrangedFigure

MAX_DRAWN = 1000
_MOST_STRETCH = 10
_COVERS = "#A6D2EE"
_MISSES = "#A84300"
"""Light and dark, to differ in black and white too."""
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
    def limits(self) -> tuple[float, float] | None:
        """Where to stop the axis, if a few wild intervals would leave the others no room."""
        if not len(self.low):
            return None
        usual_low = min(0, np.quantile(self.low, 0.1))
        usual_high = max(0, np.quantile(self.high, 0.9))
        if not 0 < _MOST_STRETCH * (usual_high - usual_low) < self.high.max() - self.low.min():
            return None
        left = max(self.low.min(), 3 * usual_low - 2 * usual_high)
        right = min(self.high.max(), 3 * usual_high - 2 * usual_low)
        return float(left), float(right)


def read_zip(results: Results, block: Block) -> Zip | None:
    """Read and rank a block's intervals. Give None if it has no intervals or no truth."""
    if _COVERAGE.lacks(block.columns):
        return None
    columns = results.read(block, _COVERAGE.reads(block.columns))
    ends = {
        end: columns[end] if end in columns else implied_end(end, columns, results.level) for end in ("low", "high")
    }
    coverage = summarise_replicates(_COVERAGE, columns | ends, {}, results.level, block.count)

    truth = columns["truth"]
    is_good = np.isfinite([ends["low"], ends["high"], truth]).all(axis=0)
    low = ends["low"][is_good] - truth[is_good]
    high = ends["high"][is_good] - truth[is_good]
    # For estimate ± z se this orders by |z|, as Morris et al. do; for any interval it puts the misses last.
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(low + high) / np.abs(high - low))
    misses = (low > 0) | (high < 0)
    order = np.lexsort((distance, misses))
    return Zip(low[order], high[order], coverage)


def zip_figure(figure: ArrangedFigure, results: Results) -> Figure:
    blocks = {tuple(block.labels.values()): block for block in results.blocks}
    cells = [cell for panel in figure.panels for series in panel.cells.values() for cell in series.values()]
    keys = [tuple(cell.labels[name] for name in results.label_columns) for cell in cells]
    zips = [read_zip(results, blocks[key]) for key in keys]
    if not any(zips):
        raise ValueError(
            "a zip plot needs `truth`, and a method that gives `low` and `high`, or `estimate` and `se`. "
            "Add them, or choose another kind."
        )
    grid = grid_of(figure)
    width, height = grid.panel_size
    notes = _remarks([intervals for intervals in zips if intervals])
    canvas, all_axes = new_canvas(figure, grid, (width, height + 0.2), (0.6, 0.45), _legend(results.level), notes)

    sharing: dict[tuple[str | None, int], list[Axes]] = {}
    for axes, intervals, cell, (row, column) in zip(all_axes, zips, cells, grid.places, strict=True):
        _draw_zip(axes, intervals, results.level, width)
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
        sentences.append("An axis stops short of the wildest intervals.")
    return sentences


def _draw_zip(axes: Axes, intervals: Zip | None, level: float, width: float) -> None:
    axes.set(ylim=(0, 101), yticks=[0, 25, 50, 75, 100], xticks=[], xlabel="interval − truth")
    if intervals is None:
        axes.text(0.5, 0.5, "no intervals,\nor no truth", transform=axes.transAxes, ha="center", size=SMALL)
        return
    coverage = intervals.coverage
    title_lines = [axes.get_title(), wrapped(_coverage_text(coverage), width, SIZE)]
    axes.set_title("\n".join(filter(None, title_lines)), y=1)
    if len(intervals.low):
        _draw_intervals(axes, intervals)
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


def _draw_intervals(axes: Axes, intervals: Zip) -> None:
    count = len(intervals.low)
    ranks = np.linspace(0, count - 1, min(count, MAX_DRAWN)).round().astype(int)
    low = intervals.low[ranks]
    high = intervals.high[ranks]
    centiles = 100 * (ranks + 0.5) / count
    colors = np.where((low > 0) | (high < 0), _MISSES, _COVERS)
    axes.hlines(centiles, low, high, colors=colors.tolist(), linewidth=float(np.clip(130 / len(ranks), 0.3, 2)))
    is_point = low == high  # a line of no length would not show
    if is_point.any():
        axes.scatter(low[is_point], centiles[is_point], 3, colors[is_point], linewidths=0, zorder=3)
