"""A study's results as DataFrames."""

from __future__ import annotations

from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd


class StudyResults(NamedTuple):
    """The rows of summary.csv and of replicates.parquet."""

    summary: pd.DataFrame
    replicates: pd.DataFrame


def load_results(folder: str | PathLike[str]) -> StudyResults:
    """The `summary` and the `replicates` of a study that has run, from a folder such as "results/welch".

    Factors, `statistic`, `method` and `summary` are categorical, with their labels in the study's order, so
    sorting, grouping and plotting keep that order. Labels that are plain numbers are numbers.
    """
    import pandas as pd
    import pyarrow.parquet as pq

    from leaveout.results.stored import Results, plain_numbers

    results = Results(Path(folder))
    summary = pd.DataFrame([own.pop("labels") | own for own in map(asdict, results.cells)])
    texts = [name for name, labels in results.label_columns.items() if plain_numbers(name, labels) is None]
    replicates = (
        pq.ParquetFile(results.layout.replicates, read_dictionary=texts, page_checksum_verification=True)
        .read()
        .to_pandas()
    )
    for name, labels in results.dimensions(list(summary["summary"].unique())).items():
        categories: list[Any] = plain_numbers(name, labels) or labels
        # With levels 100, 20, 3, an ordered `n < 50` would go by position and be silently wrong.
        kind = pd.CategoricalDtype(categories, ordered=categories is labels or categories == sorted(categories))
        summary[name] = summary[name].map(dict(zip(labels, categories, strict=True))).astype(kind)
        if name in replicates:
            replicates[name] = replicates[name].astype("category").cat.set_categories(categories, ordered=kind.ordered)
    return StudyResults(summary, replicates)
