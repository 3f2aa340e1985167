"""The tables and figures that a study's results make on request."""

from __future__ import annotations

import io
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from leaveout.files.errors import InputError
from leaveout.interactive.keywords import Keywords
from leaveout.interactive.snapshot import Snapshot
from leaveout.messages import suggest
from leaveout.render.latex import latex_table
from leaveout.render.report import html_fragment
from leaveout.render.sheet import Sheet, make_sheet
from leaveout.render.tables import arrange_results, csv_rows, latex_label, markdown_table
from leaveout.render.terminal import terminal_table
from leaveout.study.load import spell
from leaveout.study.places import Places
from leaveout.study.validation import explain, view_with_text
from leaveout.views.keys import Figure, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Canvas

Kind = TypeVar("Kind", Table, Figure)

_PIXELS_AN_INCH = 110
"""The resolution at which a notebook shows a figure."""


class ResultsTable:
    """A table of a study's summaries, from `StudyResults.table`. It shows in a notebook, and prints as text."""

    def __init__(self, sheet: Sheet, study: str) -> None:
        self._sheet = sheet
        self._study = study

    def to_latex(self, label: str | None = None) -> str:
        r"""The table as LaTeX, as a run writes it. It needs the package booktabs.

        Parameters
        ----------
        label
            For ``\ref``. The default is "tab:" and the study's name.
        """
        return latex_table(self._sheet, label or latex_label(self._study))

    def to_markdown(self) -> str:
        """The table as Markdown, with its caption and its note."""
        return markdown_table(self._sheet)

    def to_frame(self) -> pd.DataFrame:
        """The numbers in full precision, as in a table's CSV file.

        The rows' labels come first, as text. Each column of the table then gives three: its values, their MCSEs,
        and the counts of failures.
        """
        import pandas as pd

        header, *rows = csv_rows(self._sheet)
        return pd.DataFrame(rows, columns=list(map(str, header)))

    def __repr__(self) -> str:
        return terminal_table(self._sheet).rstrip()

    def _repr_html_(self) -> str:
        return html_fragment(self._sheet)


def make_table(results: Snapshot, keys: Mapping[str, Any]) -> ResultsTable:
    table = _validated(Table, keys)
    with Places().blame("table"):
        arranged = arrange_results(results, results.summaries, table)
        return ResultsTable(make_sheet(arranged, results.title), results.name)


def make_figure(results: Snapshot, keys: Mapping[str, Any]) -> Canvas:
    from leaveout.render.figures import draw_results
    from leaveout.render.style import lay_out, styled

    figure = _validated(Figure, keys)
    with Places().blame("figure"), styled():
        canvas = draw_results(results, results.summaries, figure)
        lay_out(canvas)
        canvas.draw_without_rendering()  # ticks take their looks from the settings when they are first drawn
    # A notebook shows Matplotlib's figures only once pyplot has been used.
    vars(canvas)["_repr_png_"] = partial(_picture, canvas)
    return canvas


def _picture(canvas: Canvas) -> tuple[bytes, dict[str, int]]:
    file = io.BytesIO()
    canvas.savefig(file, format="png")
    return file.getvalue(), {"width": round(canvas.get_figwidth() * _PIXELS_AN_INCH)}


def _validated(kind: type[Kind], keywords: Mapping[str, Any]) -> Kind:
    for key in keywords:
        if key not in kind.model_fields:
            raise InputError(f"a {kind.__name__.lower()} has no key {key!r}. {suggest(key, kind.model_fields)}")
    keys = {key: value for key, value in Keywords(keywords).keys.items() if value is not None}
    try:
        return kind.model_validate(view_with_text(keys, spell(keys)))
    except ValidationError as error:
        raise explain(error, keys, Places()) from None
