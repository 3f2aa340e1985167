"""A figure from stored results, and its files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from leaveout.reporting.figures.canvas import References
from leaveout.reporting.figures.distribution import distribution_figure
from leaveout.reporting.figures.fit import fitted
from leaveout.reporting.figures.heat import heat_figure
from leaveout.reporting.figures.layout import Range, arrange_figure
from leaveout.reporting.figures.line import line_figure
from leaveout.reporting.figures.lollipop import lollipop_figure
from leaveout.reporting.figures.nested_loop import nested_loop_figure
from leaveout.reporting.figures.replicates import cells_with_columns
from leaveout.reporting.figures.scatter import scatter_figure
from leaveout.reporting.figures.style import Canvas, styled
from leaveout.reporting.figures.zip_plot import zip_figure
from leaveout.reporting.keys import Figure, Style
from leaveout.reporting.linked_cells import shared_mean
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser, stored_analysis
from leaveout.reporting.summaries.analysis import Analysis
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary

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
    """Draw stored results, with no study at hand."""
    dimensions = results.dimensions([summary.name for summary in summaries])
    summariser = StudySummariser(results, analysis or stored_analysis(results))
    cells = results.cells if figure.draws_replicates else summariser.cells
    if figure.replicate_columns:
        cells = cells_with_columns(summariser, figure.replicate_columns)
    arranged = arrange_figure(figure, cells, dimensions, partial(shared_mean, summariser))
    arranged = replace(arranged, selection=summariser.noted(arranged.selection))
    with styled(style_for(figure, results)):
        if figure.draws_replicates:
            return fitted(lambda room: _OF_REPLICATES[figure.kind](replace(arranged, room=room), summariser))
        shown = [summary for summary in summaries if summary.name in arranged.selection.dimensions["summary"]]
        arranged = replace(arranged, rates=rates(shown, summariser))
        lines = references(figure, summaries, results.level)
        return fitted(lambda room: _OF_SUMMARIES[figure.kind](replace(arranged, room=room), lines))


def style_for(figure: Figure, results: Results) -> Style:
    """Return a figure's style. That of interim results keeps its note, which says that they are."""
    return Style(note=True).over(figure.style) if results.interim else figure.style


def rates(summaries: Iterable[Summary], summariser: StudySummariser) -> dict[str, Range]:
    """Return the range of each summary that is a rate: 0 to 1, or as for a percentage, those in other units."""
    ranges: dict[str, Range] = {}
    for summary in summaries:
        if summary.is_rate:
            ranges[summary.name] = (0, 1)
        # Old results do not say how they were summarised.
        elif summary in summariser.analysis.summaries and not summary.is_function:
            cells = [cell for cell in summariser.results.cells if cell.labels["summary"] == summary.name]
            scales = (summariser.measure_cell(cell).share_scale() for cell in cells if cell.n_used)
            first = next(scales, None)
            if first and all(scale == first for scale in scales):
                ranges[summary.name] = (min(first.never, first.always), max(first.never, first.always))
    return ranges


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
