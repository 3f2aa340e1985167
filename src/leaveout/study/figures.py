"""A study's figures as files."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from leaveout.files import write_text
from leaveout.reporting.cells import Words, words_of_view
from leaveout.reporting.figures.canvas import wrapping_grid
from leaveout.reporting.figures.draw import draw_results, rates, style_for
from leaveout.reporting.figures.fit import fitted
from leaveout.reporting.figures.layout import PALETTE, Range, Room
from leaveout.reporting.figures.marks import Marks, draw_reference
from leaveout.reporting.figures.style import (
    DASHES,
    MM,
    SIZE,
    SMALL,
    Canvas,
    figure_width,
    footer,
    new_figure,
    number_axis,
    save,
    styled,
    text_height,
    wrapped,
)
from leaveout.reporting.keys import Figure
from leaveout.reporting.printing import printed
from leaveout.reporting.stored import Results
from leaveout.reporting.tables.latex import escape, latex_label
from leaveout.study.analysis import analysis_of, summariser_of
from leaveout.study.keys import Solve
from leaveout.study.solve.search import is_logarithmic
from leaveout.study.solve.solutions import Solution, distinguishing_labels, solutions
from leaveout.study.study import LoadedStudy

_COLUMN = 100
"""The most millimetres of a figure that stays in one column of a paper with two."""
_FLOAT = r"""%% Needs \usepackage{graphicx}.
\begin{%(environment)s}[htbp]
\centering
\edef\leaveoutFigure{\ifx\CurrentFilePath\empty\else\CurrentFilePath/\fi\detokenize{%(file)s}}
\sbox0{\includegraphics{\leaveoutFigure}}
\ifdim\wd0>\linewidth \resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi
\caption{%(caption)s}\label{%(label)s}
\end{%(environment)s}
"""


def write_figure(study: LoadedStudy, results: Results, name: str, paths: Iterable[Path]) -> None:
    """Write one of a study's figures, in the format of each path's suffix. A .tex file is a float round the PDF."""
    figure = study.figures[name]
    canvas = draw_figure(study, results, figure)
    for path in paths:
        if path.suffix == ".tex":
            parts = {
                "environment": "figure" if canvas.get_figwidth() * MM <= _COLUMN else "figure*",
                "file": path.with_suffix(".pdf").name,
                "caption": escape(figure.caption_with(canvas.note, study.title)),
                "label": latex_label(study.name, name, kind="fig"),
            }
            write_text(path, _FLOAT % parts)
        else:
            save(canvas, path)


def draw_figure(study: LoadedStudy, results: Results, figure: Figure) -> Canvas:
    solve = study.spec.solve
    if not solve or figure.model_dump(exclude={"style"}, exclude_defaults=True):
        return draw_results(results, study.summaries, figure, analysis_of(study))
    words = words_of_view(figure, results.dimensions([solve.summary]))
    solved = [summary for summary in study.summaries if summary.name == solve.summary]
    ranges = rates(solved, summariser_of(study, results))
    with styled(style_for(figure, results)):
        return fitted(partial(_curves_figure, solve, solutions(study, results), words, ranges, results.interim))


# The curves of a study with `solve`

_CURVES_A_PANEL = 4
_MOST_PANELS = 24
_MARKERS = "os^D"
_PANEL = (4.4, 2.7)


def _curves_figure(
    solve: Solve, solutions: list[Solution], words: Words, ranges: Mapping[str, Range], interim: str, room: Room
) -> Canvas:
    curves = list(zip(solutions, distinguishing_labels(solutions, words), strict=True))
    panels = [curves[start : start + _CURVES_A_PANEL] for start in range(0, len(curves), _CURVES_A_PANEL)]
    note = f"{interim} Bars are ±1.96 MCSE. Each vertical line marks a solution.".lstrip()
    if len(panels) > _MOST_PANELS:
        panels = panels[:_MOST_PANELS]
        note += f" These are the first {_MOST_PANELS * _CURVES_A_PANEL} of {len(curves):,}."
    grid = wrapping_grid(len(panels), min(len(panels), 2 if len(panels) <= 6 else 3), room)
    width = grid.panel_width(_PANEL[0])
    height = room.height or min(_PANEL[1], max(1.15, 0.7 * width))
    whole_width = figure_width(grid.columns * (width + 0.7))
    note_height = text_height(footer(note, whole_width), SMALL - 1)
    canvas = new_figure(whole_width, grid.rows * (height + 1.2) + note_height + 0.2)
    canvas.add_note(note)
    for place, panel in enumerate(panels, 1):
        axes = canvas.add_subplot(grid.rows, grid.columns, place)
        draw_reference(axes, solve.equals)
        for index, (solution, labels) in enumerate(panel):
            shown = printed(solution.value, solution.mcse)
            outcome = (
                "no solution" if solution.message else f"{words.noun(solve.factor)} = {shown.value} ({shown.mcse})"
            )
            label = wrapped(f"{labels}: {outcome}" if labels else outcome, width - 0.6)
            _draw_curve(axes, solve, solution, index, label, ranges)
        if is_logarithmic(solve):
            axes.set_xscale("log")
        number_axis(axes.xaxis, *axes.get_xlim(), width)
        number_axis(axes.yaxis, *axes.get_ylim(), height)
        axes.set_xlabel(wrapped(words.name(solve.factor), width, SIZE))
        axes.set_ylabel(wrapped(words.level("summary", solve.summary), height, SIZE))
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), handlelength=3)
    return canvas


def _draw_curve(
    axes: Axes, solve: Solve, solution: Solution, index: int, label: str, ranges: Mapping[str, Range]
) -> None:
    points = [point for point in solution.points if math.isfinite(point.value)]
    marks = Marks.of([float(point.labels[solve.factor]) for point in points], points, log=False, rates=ranges)
    color = PALETTE[index]
    line = marks.values
    if not solution.message:
        from scipy.optimize import isotonic_regression

        counts = np.array([point.n_used for point in points], dtype=float)
        line = isotonic_regression(line, weights=counts, increasing=bool(line[-1] > line[0])).x
        axes.axvline(solution.value, color=color, linestyle=DASHES[index], linewidth=0.7)
    style = {"color": color, "marker": _MARKERS[index], "markersize": 3}
    axes.vlines(marks.at, *marks.ends, color=color, linewidth=0.6)
    axes.plot(marks.at, marks.values, linestyle="none", **style)  # type: ignore[arg-type]
    axes.plot(marks.at, line, linestyle=DASHES[index], markevery=[0], label=f" {label}", **style)  # type: ignore[arg-type]
