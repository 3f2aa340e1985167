"""A study's results as DataFrames, with their tables and figures.

`lo.Study` imports this file, so its functions import what they need when they run.
"""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from leaveout.reporting.figures.style import Canvas
    from leaveout.study.on_request import ResultsTable, Snapshot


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
        from leaveout.study.on_request import make_table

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
        from leaveout.study.on_request import make_figure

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

    from leaveout.reporting.from_table.summarise import STUDY_ATTRIBUTE
    from leaveout.reporting.stored import Results, plain_numbers
    from leaveout.reporting.summaries.mcse import RESULT_COLUMNS
    from leaveout.study.on_request import Snapshot

    results = Results.in_folder(Path(folder))
    numbers_of = attrgetter(*RESULT_COLUMNS[1:])
    rows = [(*cell.labels.values(), *numbers_of(cell)) for cell in results.cells]
    summary = pd.DataFrame(rows, columns=[*results.label_columns, *RESULT_COLUMNS])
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
    codes = column.cat.codes.to_numpy()
    has_gaps = (codes < 0).any()
    return np.array([*numbers, math.nan] if has_gaps else numbers)[codes]  # a gap has the code -1
