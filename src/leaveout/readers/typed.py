"""Parquet and Stata files, whose columns have names and types of their own."""

import io
import json
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.readers.arrow import Cells
from leaveout.readers.source import Hints, require_within_limit
from leaveout.readers.spelling import tidy_name
from leaveout.readers.table import DataColumn, DataTable

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def read_parquet(data: bytes, name: str, hints: Hints) -> DataTable:
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        study = _study(file.metadata.metadata or {}, name)
        require_within_limit(file.metadata.num_rows * file.metadata.num_columns, name, "unpacks to")
        table = file.read(use_threads=False)
        table.validate(full=True)
        names = ["" if _PANDAS_INDEX.fullmatch(title) else tidy_name(title) for title in table.column_names]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, AttributeError):
        raise InputError.at(name, None, "this Parquet file is damaged or cut short. Copy or write it again.") from None
    columns = [DataColumn(title, _plain(values)) for title, values in zip(names, table.columns, strict=True)]
    return DataTable(name, columns, np.arange(1, table.num_rows + 1), unit="row", separator=",", study=study)


def _study(metadata: dict[bytes, bytes], name: str) -> dict[str, Any] | None:
    """What a study wrote about its replicates, if the file is a study's replicates.parquet."""
    if b"leaveout" not in metadata:
        return None
    notes: dict[str, Any] = json.loads(metadata[b"leaveout"])
    parquet.require_known_format(Path(name), notes.get("format"))
    return notes if "dimensions" in notes else None


def _plain(values: Cells) -> Cells:
    """Turn a column of categories into one of their values."""
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def read_stata(data: bytes, name: str, hints: Hints) -> DataTable:
    """Read a .dta file. A column with value labels gives those as its labels, and its codes as its numbers."""
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False, convert_dates=False)
            columns = [_stata_column(str(title), frame[title], labelled) for title, labelled in _shown(data, frame)]
    except Exception:  # pandas lets through whatever a damaged file makes it trip over
        raise InputError.at(name, None, "this Stata file is damaged or cut short. Save it again.") from None
    return DataTable(name, columns, np.arange(1, len(frame) + 1), unit="row", separator=",")


def _shown(data: bytes, frame: Any) -> Any:
    """The columns as Stata lists them, with value labels and dates."""
    import pandas as pd

    for has_labels in (True, False):
        with suppress(ValueError, OverflowError):  # two codes share a label, or a date is out of range
            return pd.read_stata(io.BytesIO(data), convert_categoricals=has_labels).items()
    return frame.items()


def _stata_column(name: str, plain: Any, labelled: Any) -> DataColumn:
    """Join a column as it is stored with the same column as Stata lists it."""
    if plain.dtype.kind not in "iuf":
        return DataColumn(name, parquet.texts(list(plain)))
    if labelled.dtype == plain.dtype:
        return DataColumn(name, parquet.numbers(plain.to_numpy()))
    labels = labelled.astype(str).str.removesuffix(".0")
    labels = labels.where(labelled.notna(), "")
    is_stored = np.ones(len(plain), bool)
    return DataColumn(name, parquet.texts(list(labels)), (is_stored, plain.to_numpy(np.float64)))
