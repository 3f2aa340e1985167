"""A figure from stored results, and its files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure as Canvas

from leaveout.reporting.cell_summariser import StudySummariser, shared_mean, stored_analysis
from leaveout.reporting.figures.canvas import References
from leaveout.reporting.figures.distribution import distribution_figure
from leaveout.reporting.figures.heat import heat_figure
from leaveout.reporting.figures.layout import arrange_figure
from leaveout.reporting.figures.line import line_figure
from leaveout.reporting.figures.lollipop import lollipop_figure
from leaveout.reporting.figures.nested_loop import nested_loop_figure
from leaveout.reporting.figures.replicates import cells_with_columns
from leaveout.reporting.figures.scatter import scatter_figure
from leaveout.reporting.figures.zip_plot import zip_figure
from leaveout.reporting.keys import Figure
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary
from leaveout.reporting.summaries.summariser import Analysis

_OF_SUMMARIES = {
    "line": line_figure,
    "lollipop": lollipop_figure,
    "nested_loop": nested_loop_figure,
    "heat": heat_figure,
}
_OF_REPLICATES = {"zip": zip_figure, "distribution": distribution_figure, "scatter": scatter_figure}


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
