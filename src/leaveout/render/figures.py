"""A figure from stored results, and its files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from leaveout.render.canvas import References
from leaveout.render.curves import curves_figure
from leaveout.render.distribution import distribution_figure
from leaveout.render.heat import heat_figure
from leaveout.render.line import line_figure
from leaveout.render.lollipop import lollipop_figure
from leaveout.render.nested_loop import nested_loop_figure
from leaveout.render.replicates import cells_with_columns
from leaveout.render.scatter import scatter_figure
from leaveout.render.style import save, styled
from leaveout.render.zip_plot import zip_figure
from leaveout.results.analysis import analysis_of, stored_analysis
from leaveout.results.covariance import shared_mean
from leaveout.results.solutions import solutions
from leaveout.results.stored import Results
from leaveout.results.summariser import StudySummariser
from leaveout.study.study import LoadedStudy
from leaveout.summaries.analysis import Analysis
from leaveout.summaries.catalogue import CATALOGUE, Summary
from leaveout.views import arrange_figure
from leaveout.views.keys import Figure

_OF_SUMMARIES = {
    "line": line_figure,
    "lollipop": lollipop_figure,
    "nested_loop": nested_loop_figure,
    "heat": heat_figure,
}
_OF_REPLICATES = {"zip": zip_figure, "distribution": distribution_figure, "scatter": scatter_figure}


def write_figure(study: LoadedStudy, results: Results, name: str, paths: Iterable[Path]) -> None:
    with styled():
        save(draw_figure(study, results, study.figures[name]), *paths)


def draw_figure(study: LoadedStudy, results: Results, figure: Figure) -> Canvas:
    if study.spec.solve and figure == Figure():
        return curves_figure(study.spec.solve, solutions(study, results))
    return draw_results(results, study.summaries, figure, analysis_of(study))


def draw_results(
    results: Results, summaries: Sequence[Summary], figure: Figure, analysis: Analysis | None = None
) -> Canvas:
    """Draw stored results, with no study at hand. Call this, and save the figure, inside `with styled():`."""
    dimensions = results.dimensions([summary.name for summary in summaries])
    summariser = StudySummariser(results, analysis or stored_analysis(results))
    cells = cells_with_columns(summariser, figure.columns) if figure.columns else results.cells
    arranged = arrange_figure(figure, cells, dimensions, partial(shared_mean, summariser))
    arranged = replace(arranged, selection=summariser.noted(arranged.selection))
    if figure.draws_replicates:
        return _OF_REPLICATES[figure.kind](arranged, summariser)
    draw = _OF_SUMMARIES[figure.kind]
    return draw(arranged, references(figure, summaries, results.level))


def references(figure: Figure, summaries: Iterable[Summary], level: float) -> References:
    """Return the value of each summary's reference line.

    Unless the figure sets `reference`, lines are at a good method's value, such as 0 for a bias. They are drawn only in
    a figure without `x`, or in a lollipop or heat figure.
    """
    if isinstance(figure.reference, dict):
        return dict(figure.reference.items())
    if figure.reference is not None:
        return dict.fromkeys([None, *(summary.name for summary in summaries)], figure.reference)
    if figure.x and figure.kind not in ("lollipop", "heat"):
        return {}
    ideal = {CATALOGUE[name]: level for name in ("coverage", "bias_eliminated_coverage")}
    if "y" not in figure.log:
        ideal |= {CATALOGUE[name]: 0.0 for name in ("bias", "relative_bias", "relative_se_error")}
    return {summary.name: ideal[summary.formula] for summary in summaries if summary.formula in ideal}
