"""A study's results as DataFrames."""

from __future__ import annotations

from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd


class StudyResults(NamedTuple):
    """The results of a study.

    Attributes
    ----------
    summary
        The rows of summary.csv: the label columns, then `summary`, `value`, `mcse`, `n_used` and `n_failed`.
    replicates
        The rows of replicates.parquet: the label columns, `replicate`, `truth`, the methods' columns and `error`.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame


def load_results(folder: str | PathLike[str]) -> StudyResults:
    """Read the results of a study that has run.

    Factors, `statistic`, `method` and `summary` are categorical, with their labels in the study's order, so
    sorting, grouping and plotting keep that order. Labels that are plain numbers are numbers.

    Parameters
    ----------
    folder
        The study's folder of results, such as "results/welch".

    Returns
    -------
    StudyResults
        The `summary` and the `replicates`, as DataFrames. It unpacks into those two.

    Examples
    --------
    >>> import leaveout as lo
    >>> summary, replicates = lo.load_results("results/welch")  # doctest: +SKIP
    """
    import pandas as pd
    import pyarrow.parquet as pq

    from leaveout.results.stored import Results, plain_numbers

    results = Results.in_folder(Path(folder))
    summary = pd.DataFrame([fields.pop("labels") | fields for fields in map(asdict, results.cells)])
    texts = [name for name, labels in results.label_columns.items() if plain_numbers(name, labels) is None]
    file = pq.ParquetFile(results.replicates_file, read_dictionary=texts, page_checksum_verification=True)
    replicates = file.read().to_pandas()
    for name, labels in results.dimensions(list(summary["summary"].unique())).items():
        categories: list[Any] = plain_numbers(name, labels) or labels
        # With levels 100, 20, 3, an ordered `n < 50` would go by position and be silently wrong.
        is_ordered = categories is labels or categories == sorted(categories)
        kind = pd.CategoricalDtype(categories, ordered=is_ordered)
        summary[name] = summary[name].map(dict(zip(labels, categories, strict=True))).astype(kind)
        if name in replicates:
            replicates[name] = replicates[name].astype("category").cat.set_categories(categories, ordered=is_ordered)
    return StudyResults(summary, replicates)
