"""Zip plots (Morris, White and Crowther 2019): the replicates' intervals, ranked by how nearly they miss the truth."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leaveout.formula.arrays import Array
from leaveout.render.canvas import Z, grid_of, new_canvas
from leaveout.render.printing import count_range, printed
from leaveout.render.style import INK, SIZE, SMALL, number_axis, wrapped
from leaveout.results.stored import Block, Results
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import Summarised, implied_end, summarise_replicates
from leaveout.views import ArrangedFigure

MAX_DRAWN = 1000
_MOST_STRETCH = 10
_COVERS, _MISSES = "#A6D2EE", "#A84300"
"""Light and dark, to differ in black and white too."""
_COVERAGE = Summary.named("coverage")


@dataclass(frozen=True)
class Zip:
    low: Array
    high: Array
    """Less the truth, which may change with the replicate; from the best centred to the widest miss."""
    coverage: Summarised

    @property
    def limits(self) -> tuple[float, float] | None:
        """Where to stop the axis, if a few wild intervals would leave the others no room."""
        if not len(self.low):
            return None
        low, high = min(0, np.quantile(self.low, 0.1)), max(0, np.quantile(self.high, 0.9))
        if not 0 < _MOST_STRETCH * (high - low) < self.high.max() - self.low.min():
            return None
        return float(max(self.low.min(), 3 * low - 2 * high)), float(min(self.high.max(), 3 * high - 2 * low))


def read_zip(results: Results, block: Block) -> Zip | None:
    """None if the block has no intervals or no truth."""
    if _COVERAGE.lacks(block.columns):
        return None
    columns = results.read(block, _COVERAGE.reads(block.columns))
    ends = {
        end: columns[end] if end in columns else implied_end(end, columns, results.level) for end in ("low", "high")
    }
    coverage = summarise_replicates(_COVERAGE, columns | ends, {}, results.level, block.count)
    good = np.isfinite([*ends.values(), columns["truth"]]).all(axis=0)
    low, high = (end[good] - columns["truth"][good] for end in ends.values())
    # For estimate ± z se this orders by |z|, as Morris et al. do; for any interval it puts the misses last.
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(low + high) / np.abs(high - low))
    order = np.lexsort((distance, (low > 0) | (high < 0)))
    return Zip(low[order], high[order], coverage)


def zip_figure(figure: ArrangedFigure, results: Results) -> Figure:
    blocks = {tuple(block.labels.values()): block for block in results.blocks}
    cells = [cell for p in figure.panels for own in p.cells.values() for cell in own.values()]
    zips = [read_zip(results, blocks[tuple(cell.labels[name] for name in results.label_columns)]) for cell in cells]
    if not any(zips):
        raise ValueError(
            "a zip plot needs `truth`, and a method that gives `low` and `high`, or `estimate` and `se`. "
            "Add them, or choose another kind."
        )
    grid = grid_of(figure)
    width, height = grid.panel_size
    legend = [
        ("covers the truth", Line2D([], [], color=_COVERS, linewidth=3)),
        ("misses", Line2D([], [], color=_MISSES, linewidth=3)),
        (f"nominal {results.level * 100:.10g}%", Line2D([], [], color=INK, linewidth=0.8, linestyle="dashed")),
    ]
    notes = _remarks([own.coverage for own in zips if own])
    notes += ["An axis stops short of the wildest intervals."] * any(own.limits for own in zips if own)
    canvas, axes = new_canvas(figure, grid, (width, height + 0.2), (0.6, 0.45), legend, notes)
    for own, panel, (row, column) in zip(axes, zips, grid.places, strict=True):
        _draw_zip(own, panel, results.level, width)
        if (row, column - 1) not in grid.places:
            own.set_ylabel("centile", size=SIZE)
    scales: dict[tuple[str | None, int], list[Axes]] = {}
    for own, panel, cell, (row, _) in zip(axes, zips, cells, grid.places, strict=True):
        if panel and len(panel.low):
            scales.setdefault((cell.labels.get("statistic"), row), []).append(own)
    for sharing in scales.values():
        _share_scale(sharing, width)
    return canvas


def _share_scale(axes: list[Axes], width: float) -> None:
    """So that the widths of one statistic's intervals can be compared along a row."""
    low, high = min(own.get_xlim()[0] for own in axes), max(own.get_xlim()[1] for own in axes)
    for own in axes:
        own.set_xlim(low, high)
        number_axis(own.xaxis, low, high, width)


def _remarks(coverages: list[Summarised]) -> list[str]:
    total = count_range(own.n_used + own.n_failed for own in coverages)
    sentences = [
        f"Intervals of {total} replicates, ranked by the truth's distance from their middle, over their width.",
        f"Grey band: the coverage ±{Z} Monte Carlo standard errors; the error is in parentheses.",
    ]
    if any(own.n_used > MAX_DRAWN for own in coverages):
        sentences.append(f"A panel draws {MAX_DRAWN:,} intervals at even ranks; its coverage is that of all.")
    return sentences


def _draw_zip(axes: Axes, intervals: Zip | None, level: float, width: float) -> None:
    axes.set(ylim=(0, 101), yticks=[0, 25, 50, 75, 100], xticks=[], xlabel="interval − truth")
    if intervals is None:
        axes.text(0.5, 0.5, "no intervals,\nor no truth", transform=axes.transAxes, ha="center", size=SMALL)
        return
    coverage, count = intervals.coverage, len(intervals.low)
    shown = printed(coverage.value, coverage.mcse)
    text = f"coverage {shown.value}" + f" ({shown.mcse})" * bool(shown.mcse)
    text += f"; {coverage.n_failed:,} failed" * bool(coverage.n_failed)
    axes.set_title("\n".join(filter(None, [axes.get_title(), wrapped(text, width, SIZE)])), y=1)
    if count:
        ranks = np.linspace(0, count - 1, min(count, MAX_DRAWN)).round().astype(int)
        low, high, centiles = intervals.low[ranks], intervals.high[ranks], 100 * (ranks + 0.5) / count
        colors = np.where((low > 0) | (high < 0), _MISSES, _COVERS).tolist()
        axes.hlines(centiles, low, high, colors=colors, linewidth=float(np.clip(130 / len(ranks), 0.3, 2)))
        if (is_point := low == high).any():
            axes.scatter(low[is_point], centiles[is_point], 3, np.array(colors)[is_point], linewidths=0, zorder=3)
    if limits := intervals.limits:
        axes.set_xlim(limits)
    if np.isfinite(coverage.mcse):
        band = 100 * (coverage.value + Z * coverage.mcse * np.array([-1, 1]))
        axes.axhspan(*band, color=INK, alpha=0.25, linewidth=0, zorder=0)
    axes.axhline(100 * level, color=INK, linewidth=0.8, linestyle="dashed")
    axes.axvline(0, color=INK, linewidth=0.7)
