"""A study's results as DataFrames, with their tables and figures."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import ValidationError

from leaveout.errors import InputError, suggest
from leaveout.formula.arrays import Array
from leaveout.reporting.cell_summariser import stored_analysis
from leaveout.reporting.keys import Figure, Labels, Style, Table
from leaveout.reporting.labels import as_text
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Block, Results
from leaveout.reporting.summaries.catalogue import CATALOGUE, Summary
from leaveout.reporting.tables.formats import arrange_results, csv_rows, markdown_table, terminal_table
from leaveout.reporting.tables.latex import latex_label, latex_table
from leaveout.reporting.tables.layout import FormattedTable, format_table
from leaveout.study.from_python import Keywords
from leaveout.study.keys import Places, explain, view_with_text
from leaveout.study.load import spell
from leaveout.study.report import html_fragment

if TYPE_CHECKING:
    import pandas as pd

    from leaveout.reporting.figures.style import Canvas
# A study's results as they were when they were read. A later run may replace the files.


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
        from ruamel.yaml import YAML

        from leaveout.study.load import DEFAULT_SUMMARIES

        keys = YAML(typ="base", pure=True).load(self._study.get("text", "")) or {}
        declared = keys.get("summaries")
        if not (declared and isinstance(declared, list | dict)):
            declared = DEFAULT_SUMMARIES
        formulas: dict[str, str] = {}
        for item in [declared] if isinstance(declared, dict) else declared:
            formulas |= {item: item} if isinstance(item, str) else item
        return formulas


# The tables and figures that a study's results make on request.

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


# A study's results as DataFrames, with their tables and figures


@contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Restore the warning filters after a public call. SciPy and ruamel.yaml add filters when first imported."""
    with warnings.catch_warnings():
        yield


class _Frames(NamedTuple):
    summary: pd.DataFrame
    replicates: pd.DataFrame


class StudyResults(_Frames):
    """The results of a study. This is a named tuple, which unpacks into `summary` and `replicates`.

    In a notebook it shows as a table. Tables and figures are of the results as they were read, whatever happens to
    the folder or to `summary` afterwards.

    Attributes
    ----------
    summary
        The rows of summary.csv: the label columns, then `summary`, `value`, `mcse`, `n_used` and `n_failed`.
    replicates
        The rows of replicates.parquet: the label columns, `replicate`, `truth`, the methods' columns and `error`.
        Its `attrs` carry the study's rules, by which `summarise` gives the study's numbers.
    solutions
        For a study with `solve`, the rows of solutions.csv: the label columns, then `solution`, `mcse`, `low`, `high`
        and `n_used`. Otherwise None.
    """

    solutions: pd.DataFrame | None = None
    _snapshot: Snapshot | None = None

    @keeping_warning_filters()
    def table(self, **keys: Any) -> ResultsTable:
        """Arrange the summaries as a table, with an MCSE beside each.

        Parameters
        ----------
        **keys
            The keys of a table in a study file: `rows`, `columns`, `where`, `average`, `labels`, `caption`, `mcse`,
            `digits` and `bold`. The study's own `labels` hold too.

        Returns
        -------
        ResultsTable
            It shows in a notebook and prints as text. It has `to_latex`, `to_markdown`, `to_docx` and `to_frame`.

        Examples
        --------
        >>> results.table(rows="n", columns=["summary", "method"], where={"sigma": 1})  # doctest: +SKIP
        """

        return make_table(self._as_read(), keys)

    @keeping_warning_filters()
    def figure(self, **keys: Any) -> Canvas:
        """Draw the summaries, with their Monte Carlo error.

        Parameters
        ----------
        **keys
            The keys of a figure in a study file: `kind`, `x`, `y`, `color`, `marker`, `panels`, `reference`, `log`,
            `limits`, `where`, `average`, `labels`, `caption` and `style`. The study's `labels` and `style` hold too.

        Returns
        -------
        matplotlib.figure.Figure
            It shows in a notebook. Change it through its `axes`, and write it with `savefig`. Its `caption` has the
            note too, if the style takes that out of the figure.

        Examples
        --------
        >>> results.figure(x="n", y="coverage", reference=0.95).savefig("coverage.pdf")  # doctest: +SKIP
        """

        return make_figure(self._as_read(), keys)

    def _as_read(self) -> Snapshot:
        if self._snapshot is None:
            raise ValueError(
                "only the results from `run` or `load_results` make tables and figures. "
                "To show a part of those, give `where`."
            )
        return self._snapshot

    def _repr_html_(self) -> str | None:
        if self.solutions is not None:
            return self.solutions.to_html(index=False)
        return self.table()._repr_html_() if self._snapshot else None


@keeping_warning_filters()
def load_results(folder: str | PathLike[str], *, numeric: bool = False) -> StudyResults:
    """Read the results of a study that has run.

    Factors, `statistic`, `method` and `summary` are categorical, with their labels in the study's order, so
    sorting, grouping and plotting keep that order. Labels that are plain numbers are numbers.

    Parameters
    ----------
    folder
        The study's folder of results, such as "results/welch".
    numeric
        Whether a factor or a varied option whose labels are all numbers is a numeric column instead, so that
        ``summary.n > 12`` and the model ``value ~ n`` work. It is NaN for a method that lacks the option.

    Returns
    -------
    StudyResults
        The `summary` and the `replicates`, as DataFrames. It unpacks into those two, and makes tables and figures.

    Examples
    --------
    >>> import leaveout as lo
    >>> summary, replicates = lo.load_results("results/welch")  # doctest: +SKIP
    """
    import pandas as pd
    import pyarrow.parquet as pq

    from leaveout.reporting.stored import Results, plain_numbers
    from leaveout.reporting.summaries.from_frame import STUDY_ATTRIBUTE

    results = Results.in_folder(Path(folder))
    summary = pd.DataFrame([fields.pop("labels") | fields for fields in map(asdict, results.cells)])
    texts = [name for name, labels in results.label_columns.items() if plain_numbers(name, labels) is None]
    file = pq.ParquetFile(results.replicates_file, read_dictionary=texts, page_checksum_verification=True)
    replicates = file.read().to_pandas()
    solutions = _read_solutions(Path(folder))
    for name, labels in results.dimensions(list(summary["summary"].unique())).items():
        categories: list[Any] = plain_numbers(name, labels) or labels
        # With levels 100, 20, 3, an ordered `n < 50` would go by position and be silently wrong.
        is_ordered = categories is labels or categories == sorted(categories)
        kind = pd.CategoricalDtype(categories, ordered=is_ordered)
        labelled = [frame for frame in (summary, solutions) if frame is not None and name in frame]
        for frame in labelled:
            frame[name] = frame[name].map(dict(zip(labels, categories, strict=True))).astype(kind)
        if name in replicates:
            replicates[name] = replicates[name].astype("category").cat.set_categories(categories, ordered=is_ordered)
        numbers = _as_numbers(name, labels) if numeric else None
        if numbers:
            for frame in [*labelled, replicates]:
                frame[name] = _numeric_column(frame[name], numbers)
    frames = StudyResults(summary, replicates)
    frames.solutions = solutions
    frames._snapshot = Snapshot(results, replicates)
    replicates.attrs[STUDY_ATTRIBUTE] = json.dumps(results.rules)
    return frames


def _read_solutions(folder: Path) -> pd.DataFrame | None:
    import pandas as pd

    from leaveout.files import read_csv
    from leaveout.reporting.layout import Layout
    from leaveout.study.solve.solutions import COLUMNS

    file = Layout(folder).solutions
    if not file.is_file():
        return None
    solutions = pd.DataFrame(read_csv(file))
    for name in COLUMNS:
        solutions[name] = [int(text) if name == "n_used" else float(text or math.nan) for text in solutions[name]]
    return solutions


def _as_numbers(name: str, labels: list[str]) -> list[float] | None:
    """A factor's labels as numbers, if they are all different numbers.

    >>> _as_numbers("n", ["10", "1e3", "0.10", ".inf"]), _as_numbers("n", ["1", "1.0"]), _as_numbers("n", ["1", "a"])
    ([10, 1000.0, 0.1, inf], None, None)
    """
    from leaveout.reporting.cells import NOT_FACTORS, as_quantity

    if name in NOT_FACTORS:
        return None
    infinities = {".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf}  # as YAML writes them
    numbers: list[float] = []
    for label in labels:
        number = infinities.get(label.lower(), as_quantity(label))
        if number is None:
            return None
        numbers.append(int(label) if label.removeprefix("-").isdecimal() else number)
    return numbers if len(set(numbers)) == len(numbers) else None


def _numeric_column(column: pd.Series[Any], numbers: list[float]) -> Any:
    """Return a categorical column as numbers. `numbers` are in the order of the categories."""
    import numpy as np

    codes = column.cat.codes.to_numpy()
    has_gaps = (codes < 0).any()
    return np.array([*numbers, math.nan] if has_gaps else numbers)[codes]  # a gap has the code -1
