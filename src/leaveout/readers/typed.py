"""Parquet, Feather, Stata and SPSS files, whose columns have names and types of their own."""

import io
import json
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from leaveout import parquet
from leaveout.errors import InputError
from leaveout.readers.numbers import Cells, Floats, tidy_name
from leaveout.readers.source import Hints, damaged, from_extra, require_within_limit, unsupported
from leaveout.readers.table import DataColumn, DataTable, StoredNumbers, as_text
from leaveout.resampling.containers import widened

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_LACKING = re.compile(r"not (yet )?(supported|implemented)|unsupported|does not support|decrypt", re.IGNORECASE)
"""The words of an error about an unsupported feature. The libraries raise the same classes for that as for damage."""


def typed_table(name: str, columns: list[DataColumn]) -> DataTable:
    """A table of rows that count from 1. Any numbers in its text are read as in a CSV file with commas."""
    count = len(columns[0].values) if columns else 0
    return DataTable(name, columns, np.arange(1, count + 1), unit="row", separator=",")


def read_parquet(data: bytes, name: str, hints: Hints) -> DataTable:
    import pyarrow.parquet as pq

    with _arrow_errors(name, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        study = _study(file.metadata.metadata or {}, name)
        require_within_limit(file.metadata.num_rows * file.metadata.num_columns, name, "unpacks to")
        return replace(_from_arrow(file.read(use_threads=False), name), study=study)


def read_feather(data: bytes, name: str, hints: Hints) -> DataTable:
    with _arrow_errors(name, "Feather"):
        file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
        batches, size = [], 0
        for number in range(file.num_record_batches):
            batches.append(file.get_batch(number))
            size += batches[-1].get_total_buffer_size()
            require_within_limit(size, name, "unpacks to")
        return _from_arrow(pa.Table.from_batches(batches, file.schema), name)


@contextmanager
def _arrow_errors(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, AttributeError) as error:
        if isinstance(error, NotImplementedError) or _LACKING.search(str(error)):
            raise unsupported(name, f"this {kind} file uses a type, a compression or an encryption") from None
        raise damaged(name, kind) from None


def _study(metadata: dict[bytes, bytes], name: str) -> dict[str, Any] | None:
    """What a study wrote about its replicates, if the file is a study's replicates.parquet."""
    if b"leaveout" not in metadata:
        return None
    notes: dict[str, Any] = json.loads(metadata[b"leaveout"])
    parquet.require_known_format(Path(name), notes.get("format"))
    return notes if "dimensions" in notes else None


def _from_arrow(table: Any, name: str) -> DataTable:
    """Convert an Arrow table, with the levels of each column that is categorical."""
    table.validate(full=True)
    entries = (table.schema.pandas_metadata or {}).get("columns", [])
    categoricals = {entry.get("field_name") for entry in entries if entry.get("pandas_type") == "categorical"}
    columns = []
    for title, values in zip(table.column_names, table.columns, strict=True):
        column = DataColumn("" if _PANDAS_INDEX.fullmatch(title) else tidy_name(title), values)
        if pa.types.is_dictionary(values.type):  # each chunk has a dictionary of its own
            levels = [as_text(chunk.dictionary) for chunk in values.chunks]
            cells = [its_levels.take(chunk.indices) for its_levels, chunk in zip(levels, values.chunks, strict=True)]
            column = replace(column, values=pa.chunked_array(cells, pa.string()))
            column = as_factor(column, pc.unique(pa.chunked_array(levels, pa.string())))
        elif title in categoricals:  # Parquet gives back categories that are not text as plain values
            column = as_factor(column, pc.unique(values).sort())
        columns.append(column)
    return typed_table(name, columns)


def read_stata(data: bytes, name: str, hints: Hints) -> DataTable:
    """Read a .dta file. A column with value labels gives those as its labels, and its codes as its numbers."""
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False, convert_dates=False)
            listed = _as_listed(data, [str(title) for title in frame.select_dtypes("number")])
            columns = [_stata_column(str(title), frame[title], listed.get(str(title)), hints) for title in frame]
    except MemoryError:
        raise
    except Exception as error:  # pandas lets through whatever a damaged file makes it trip over
        if isinstance(error, ValueError) and "version" in str(error).lower():
            cure = "In Stata, save it again with saveold, version(13)."
            raise unsupported(name, "this is a version of Stata's format", cure) from None
        raise damaged(name, "Stata") from None
    return typed_table(name, columns)


def _as_listed(data: bytes, titles: list[str]) -> dict[str, Any]:
    """Some columns of numbers as Stata lists them, with value labels and dates.

    pandas refuses them all if two codes of one share a label, or a date is out of range. Halving leaves it out.
    """
    import pandas as pd

    with suppress(ValueError, OverflowError):
        return dict(pd.read_stata(io.BytesIO(data), columns=titles).items())  # type: ignore[arg-type]
    if len(titles) < 2:
        return {}
    half = len(titles) // 2
    return _as_listed(data, titles[:half]) | _as_listed(data, titles[half:])


def _stata_column(name: str, stored: Any, listed: Any, hints: Hints) -> DataColumn:
    """Join a column as it is stored with the same column as Stata lists it: with value labels, or as dates."""
    if listed is None or listed.dtype == stored.dtype:
        return DataColumn(name, pa.array(stored))
    numbers = widened(stored.to_numpy()).astype(np.float64)
    if listed.dtype == "category":
        codes, rows = np.unique(numbers, return_index=True)
        # pandas leaves a code that has no label as a number
        labels = {code: label for code, label in zip(codes, listed.iloc[rows], strict=True) if isinstance(label, str)}
        return labelled_column(name, numbers, labels, hints)
    dates = pa.array(listed.astype(str).where(listed.notna(), ""))
    return DataColumn(name, dates, StoredNumbers(np.ones(len(numbers), bool), numbers))


def read_spss(data: bytes, name: str, hints: Hints) -> DataTable:
    """Read a .sav file. The values that it declares to be missing are missing, and its value labels are as Stata's."""
    pyreadstat = from_extra("pyreadstat", name, "SPSS's .sav files")
    try:
        _, metadata = pyreadstat.read_sav(io.BytesIO(data), metadataonly=True, encoding=hints.encoding)
        require_within_limit((metadata.number_rows or 0) * metadata.number_columns, name, "unpacks to")
        frame, metadata = pyreadstat.read_sav(io.BytesIO(data), encoding=hints.encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pyreadstat, too, may raise any error for a damaged file
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            message = (
                "the encoding of this file's text is not supported, or not the one stated. Name it with --encoding."
            )
            raise InputError.at(name, None, message) from None
        if re.search("version|compression scheme", str(error)):
            raise unsupported(name, "this is a version of SPSS's format") from None
        raise damaged(name, "SPSS") from None

    columns = []
    for title, values in frame.items():
        if values.dtype.kind == "f":
            labels = metadata.variable_value_labels.get(title, {})
            columns.append(labelled_column(title, values.to_numpy(), labels, hints))
        else:
            columns.append(DataColumn(title, pa.array(values.astype(str).where(values.notna(), ""))))
    return typed_table(name, columns)


def labelled_column(name: str, codes: Floats, labels: Mapping[float, str], hints: Hints) -> DataColumn:
    """A column whose text is its value labels, and whose numbers are its codes.

    It is a factor, in the order of the codes, if most of the codes in it have a label. A few labels on a measurement,
    such as "none" for an income of 0, do not make one. If two codes share a label, the codes stay, so that no groups
    merge.
    """
    import pandas as pd

    if not labels:
        return DataColumn(name, pa.array(codes))
    missing_codes = pd.to_numeric(np.array(hints.missing, object), errors="coerce")
    codes = np.where(np.isin(codes, missing_codes), np.nan, codes)
    values = pa.array(codes, from_pandas=True)  # NaN becomes null
    distinct = pc.unique(values).drop_null().sort()
    own_labels = as_text(pa.array([labels.get(code) for code in distinct.to_pylist()], pa.string()))
    has_label = pc.not_equal(own_labels, "")
    texts = pc.if_else(has_label, own_labels, as_text(distinct))
    if len(pc.unique(texts)) < len(texts):
        return DataColumn(name, values)
    stored = StoredNumbers(np.ones(len(codes), bool), codes)
    column = DataColumn(name, texts.take(pc.index_in(values, distinct)), stored)
    return as_factor(column, texts) if 2 * pc.sum(has_label, min_count=0).as_py() > len(texts) else column


def as_factor(column: DataColumn, levels: Cells) -> DataColumn:
    """The column with these levels, spelled as `DataTable.labels` spells its cells."""
    spellings = [unicodedata.normalize("NFC", level) for level in as_text(levels).to_pylist() if level]
    return replace(column, levels=tuple(dict.fromkeys(spellings)))
