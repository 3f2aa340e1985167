"""A study's figure, as PDF and PNG."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from leaveout.render.canvas import References
from leaveout.render.line import line_figure
from leaveout.render.lollipop import lollipop_figure
from leaveout.render.nested_loop import nested_loop_figure
from leaveout.render.style import save, styled
from leaveout.render.zip_plot import zip_figure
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
    arranged = arrange_figure(figure, results.cells, results.dimensions([own.name for own in study.summaries]))
    if figure.kind == "zip":
        return zip_figure(arranged, results)
    return _OF_SUMMARIES[figure.kind](arranged, references(figure, study.summaries, results.level))


def references(figure: Figure, summaries: Iterable[Summary], level: float) -> References:
    """The figure's own; or else, for a default figure and for stems, what a good method would give."""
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
