"""A study's figures as files."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from leaveout.reporting.figures.canvas import Marks, draw_reference
from leaveout.reporting.figures.draw import draw_results
from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.figures.style import DASHES, INK, SMALL, new_figure, number_axis, plain, save, styled, wrapped
from leaveout.reporting.keys import Figure
from leaveout.reporting.printing import printed
from leaveout.reporting.stored import Results
from leaveout.study.analysis import analysis_of
from leaveout.study.keys import Solve
from leaveout.study.solve.search import is_logarithmic
from leaveout.study.solve.solutions import Solution, distinguishing_labels, solutions
from leaveout.study.study import LoadedStudy


def write_figure(study: LoadedStudy, results: Results, name: str, paths: Iterable[Path]) -> None:
    with styled():
        save(draw_figure(study, results, study.figures[name]), *paths)


def draw_figure(study: LoadedStudy, results: Results, figure: Figure) -> Canvas:
    if study.spec.solve and figure == Figure():
        return curves_figure(study.spec.solve, solutions(study, results))
    return draw_results(results, study.summaries, figure, analysis_of(study))


# The default figure of a study with `solve`: each curve, with the values tried and its root.

_CURVES_A_PANEL = 4
_MOST_PANELS = 24
_MARKERS = "os^D"
_PANEL_WIDTH = 4.4


def curves_figure(solve: Solve, solutions: list[Solution]) -> Canvas:
    curves = list(zip(solutions, distinguishing_labels(solutions), strict=True))
    panels = [curves[start : start + _CURVES_A_PANEL] for start in range(0, len(curves), _CURVES_A_PANEL)]
    note = "Bars are ±1.96 MCSE. Each vertical line marks a solution."
    if len(panels) > _MOST_PANELS:
        panels = panels[:_MOST_PANELS]
        note += f" These are the first {_MOST_PANELS * _CURVES_A_PANEL} of {len(curves):,}."
    across = min(len(panels), 2 if len(panels) <= 6 else 3)
    down = math.ceil(len(panels) / across)
    canvas = new_figure(across * (_PANEL_WIDTH + 0.7), down * 3.9 + 0.3)
    canvas.supxlabel(note, x=0.01, ha="left", size=SMALL - 1, color=INK)
    for place, panel in enumerate(panels, 1):
        axes = canvas.add_subplot(down, across, place)
        draw_reference(axes, solve.equals)
        for index, (solution, labels) in enumerate(panel):
            _draw_curve(axes, solve, solution, index, labels)
        if is_logarithmic(solve):
            axes.set_xscale("log")
        number_axis(axes.xaxis, *axes.get_xlim(), _PANEL_WIDTH)
        number_axis(axes.yaxis, *axes.get_ylim(), 2.7)
        axes.set_xlabel(plain(solve.factor))
        axes.set_ylabel(plain(solve.summary))
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), handlelength=3)
    return canvas


def _draw_curve(axes: Axes, solve: Solve, solution: Solution, index: int, labels: str) -> None:
    points = [point for point in solution.points if math.isfinite(point.value)]
    marks = Marks.of([float(point.labels[solve.factor]) for point in points], points, log=False)
    color = PALETTE[index]
    line = marks.values
    outcome = "no solution"
    if not solution.message:
        from scipy.optimize import isotonic_regression

        counts = np.array([point.n_used for point in points], dtype=float)
        line = isotonic_regression(line, weights=counts, increasing=bool(line[-1] > line[0])).x
        shown = printed(solution.value, solution.mcse)
        outcome = f"{solve.factor} = {shown.value} ({shown.mcse})"
        axes.axvline(solution.value, color=color, linestyle=DASHES[index], linewidth=0.7)
    style = {"color": color, "marker": _MARKERS[index], "markersize": 3}
    axes.vlines(marks.at, *marks.ends, color=color, linewidth=0.6)
    axes.plot(marks.at, marks.values, linestyle="none", **style)  # type: ignore[arg-type]
    label = wrapped(f"{labels}: {outcome}" if labels else outcome, _PANEL_WIDTH - 0.6)
    axes.plot(marks.at, line, linestyle=DASHES[index], markevery=[0], label=f" {label}", **style)  # type: ignore[arg-type]
