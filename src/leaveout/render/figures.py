"""A figure from stored results, and its files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from leaveout.render.canvas import References
from leaveout.render.curves import curves_figure
from leaveout.render.line import line_figure
from leaveout.render.lollipop import lollipop_figure
from leaveout.render.nested_loop import nested_loop_figure
from leaveout.render.style import save, styled
from leaveout.render.zip_plot import zip_figure
from leaveout.results.solutions import solutions
from leaveout.results.stored import Results
from leaveout.study.study import Study
from leaveout.summaries.catalogue import CATALOGUE, Summary
from leaveout.views import arrange_figure
from leaveout.views.keys import Figure

_OF_SUMMARIES = {"line": line_figure, "lollipop": lollipop_figure, "nested_loop": nested_loop_figure}


def write_figure(study: Study, results: Results, name: str, paths: Iterable[Path]) -> None:
    with styled():
        save(draw_figure(study, results, study.figures[name]), *paths)


def draw_figure(study: Study, results: Results, figure: Figure) -> Canvas:
    if study.spec.solve and figure == Figure():
        return curves_figure(study.spec.solve, solutions(study, results))
    return draw_results(results, study.summaries, figure)


def draw_results(results: Results, summaries: Sequence[Summary], figure: Figure) -> Canvas:
    """Draw stored results, with no study at hand. Call this, and save the figure, inside `with styled():`."""
    dimensions = results.dimensions([summary.name for summary in summaries])
    arranged = arrange_figure(figure, results.cells, dimensions)
    if figure.kind == "zip":
        return zip_figure(arranged, results)
    draw = _OF_SUMMARIES[figure.kind]
    return draw(arranged, references(figure, summaries, results.level))


def references(figure: Figure, summaries: Iterable[Summary], level: float) -> References:
    """Where the reference lines go. A lollipop plot or a default figure has them at what a good method would give."""
    if isinstance(figure.reference, dict):
        return dict(figure.reference.items())
    if figure.reference is not None:
        return dict.fromkeys([None, *(summary.name for summary in summaries)], figure.reference)
    if figure.x and figure.kind != "lollipop":
        return {}
    ideal = {CATALOGUE[name]: level for name in ("coverage", "bias_eliminated_coverage")}
    if "y" not in figure.log:
        ideal |= {CATALOGUE[name]: 0.0 for name in ("bias", "relative_bias", "relative_se_error")}
    return {summary.name: ideal[summary.formula] for summary in summaries if summary.formula in ideal}
