"""The tables and figures that loaded results make on request, from the results as they were when they were read."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic import ValidationError
from ruamel.yaml import YAML

from leaveout.errors import InputError, suggest
from leaveout.formula.arrays import Array
from leaveout.reporting.keys import Figure, Labels, Style, Table
from leaveout.reporting.labels import as_text
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import stored_analysis
from leaveout.reporting.summaries.analysis import Block
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary
from leaveout.reporting.tables.formats import arrange_results, csv_rows, markdown_table, terminal_table
from leaveout.reporting.tables.latex import latex_label, latex_table
from leaveout.reporting.tables.layout import FormattedTable, format_table
from leaveout.study.from_python import Keywords
from leaveout.study.keys import DEFAULT_SUMMARIES
from leaveout.study.places import Places
from leaveout.study.report import html_fragment
from leaveout.study.scenarios import spell
from leaveout.study.validation import explain, view_with_text

if TYPE_CHECKING:
    import pandas as pd

    from leaveout.reporting.figures.style import Canvas


class Snapshot(Results):
    """A study's results, held in memory. With no open file, they can be pickled.

    `replicates` are all the rows of replicates.parquet.
    """

    def __init__(self, results: Results, replicates: pd.DataFrame) -> None:
        vars(self).update(vars(results), cells=results.cells, resamples=results.resamples, _reader=None)
        self._replicates = replicates.copy(deep=False)
        folder = results.replicates_file.absolute().parent
        self.name = folder.name
        self._study: dict[str, Any] = (results.provenance or {}).get("study", {})
        with suppress(OSError, ValueError, KeyError, TypeError):  # interim results have no such file
            self._study = dict(json.loads(Layout(folder).provenance.read_bytes())["study"])

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        rows = self._replicates.iloc[block.start : block.start + block.count]
        values = {}
        for name in columns:
            if name in (*self.text_columns, "error"):
                values[name] = np.where(rows[name].isna(), np.array(None), rows[name].to_numpy(object))
            else:
                values[name] = rows[name].to_numpy(np.float64, na_value=np.nan)
        return values

    @property
    def title(self) -> str:
        return str(self._study.get("title") or self.name)

    @property
    def looks(self) -> tuple[Labels, Style]:
        """The study's `labels` and `style`."""
        record = self.analysis_record or {}
        keys = Figure.model_validate({key: record[key] for key in ("labels", "style") if key in record})
        return keys.labels, keys.style

    @property
    def summaries(self) -> list[Summary]:
        """The study's summaries, in the study's order."""
        if self.analysis_record:
            return stored_analysis(self).summaries
        given = dict.fromkeys(cell.labels["summary"] for cell in self.cells)
        formulas = self._declared_summaries()
        if not given.keys() <= formulas.keys():
            formulas = {name: name for name in given}
        return [Summary(name, CATALOGUE.get(formula.strip(), formula)) for name, formula in formulas.items()]

    def _declared_summaries(self) -> dict[str, str]:
        """Return the formulas in the study's text, for results of format 1, which have no record of their analysis."""
        keys = YAML(typ="base", pure=True).load(self._study.get("text", "")) or {}
        declared = keys.get("summaries")
        if not (declared and isinstance(declared, list | dict)):
            declared = DEFAULT_SUMMARIES
        formulas: dict[str, str] = {}
        for item in [declared] if isinstance(declared, dict) else declared:
            formulas |= {item: item} if isinstance(item, str) else item
        return formulas


Kind = TypeVar("Kind", Table, Figure)


class ResultsTable:
    """A table of a study's summaries, from `StudyResults.table`. It shows in a notebook, and prints as text."""

    def __init__(self, table: FormattedTable, study: str) -> None:
        self._table = table
        self._study = study

    def to_latex(self, label: str | None = None) -> str:
        r"""The table as LaTeX, as a run writes it. It needs the package booktabs.

        Parameters
        ----------
        label
            For ``\ref``. The default is "tab:" and the study's name.
        """
        return latex_table(self._table, label or latex_label(self._study))

    def to_markdown(self) -> str:
        """The table as Markdown, with its caption and its note."""
        return markdown_table(self._table)

    def to_docx(self, path: str | PathLike[str]) -> None:
        """Write the table as a Word document, with its caption and its note.

        Parameters
        ----------
        path
            The file to write, such as "table1.docx".
        """
        from leaveout.reporting.tables.word import write_docx

        write_docx(self._table, Path(path))

    def to_frame(self) -> pd.DataFrame:
        """The numbers in full precision, as in a table's CSV file.

        The rows' labels come first, as text. Each column of the table then gives three: its values, their MCSEs,
        and the counts of failures.
        """
        import pandas as pd

        header, *rows = csv_rows(self._table)
        return pd.DataFrame(rows, columns=list(map(str, header)))

    def __repr__(self) -> str:
        return terminal_table(self._table).rstrip()

    def _repr_html_(self) -> str:
        return html_fragment(self._table)


def make_table(results: Snapshot, keys: Mapping[str, Any]) -> ResultsTable:
    labels, _ = results.looks
    table = _validated(Table, keys).with_study_labels(labels)
    with Places().blame("table"):
        arranged = arrange_results(results, results.summaries, table)
        return ResultsTable(format_table(arranged, results.title), results.name)


def make_figure(results: Snapshot, keys: Mapping[str, Any]) -> Canvas:
    from leaveout.reporting.figures.draw import draw_results
    from leaveout.reporting.figures.style import lay_out, styled

    figure = _validated(Figure, keys).in_study(*results.looks)
    with Places().blame("figure"), styled(figure.style):
        canvas = draw_results(results, results.summaries, figure)
        canvas.caption = as_text(figure.caption_with(canvas.note, results.title))
        lay_out(canvas)
        canvas.draw_without_rendering()  # ticks take their looks from the settings when they are first drawn
    return canvas


def _validated(kind: type[Kind], keywords: Mapping[str, Any]) -> Kind:
    for key in keywords:
        if key not in kind.model_fields:
            raise InputError(f"a {kind.__name__.lower()} has no key {key!r}. {suggest(key, kind.model_fields)}")
    keys = {key: value for key, value in Keywords(keywords).keys.items() if value is not None}
    try:
        return kind.model_validate(view_with_text(keys, spell(keys)))
    except ValidationError as error:
        raise explain(error, keys, Places()) from None
