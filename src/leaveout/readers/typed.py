"""Parquet, Stata and SPSS files, whose columns have names and types of their own."""

import io
import json
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.readers.arrow import Cells, Floats
from leaveout.readers.source import Hints, damaged, from_extra, require_within_limit, unsupported
from leaveout.readers.spelling import tidy_name
from leaveout.readers.table import DataColumn, DataTable, StoredNumbers
from leaveout.resampling.widening import widened

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_LACKING = re.compile(r"not (yet )?(supported|implemented)|unsupported|does not support|decrypt", re.IGNORECASE)
"""The libraries raise the same classes of error for what they lack as for damage, so only their words tell."""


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
    except (pa.ArrowException, OSError, ValueError, AttributeError) as error:
        if isinstance(error, NotImplementedError) or _LACKING.search(str(error)):
            raise unsupported(name, "this Parquet file uses a type, a compression or an encryption") from None
        raise damaged(name, "Parquet") from None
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
            labelled = _as_listed(data, frame)
            columns = [_stata_column(str(title), frame[title], labelled[str(title)]) for title in frame]
    except MemoryError:
        raise
    except Exception as error:  # pandas lets through whatever a damaged file makes it trip over
        if isinstance(error, ValueError) and "version" in str(error).lower():
            cure = "In Stata, save it again with saveold, version(13)."
            raise unsupported(name, "this is a version of Stata's format", cure) from None
        raise damaged(name, "Stata") from None
    return DataTable(name, columns, np.arange(1, len(frame) + 1), unit="row", separator=",")


def _as_listed(data: bytes, frame: Any) -> dict[str, Any]:
    """The frame's columns as Stata lists them, with value labels and dates.

    pandas refuses them all if two codes of one share a label, or a date is out of range. Halving finds that column.
    """
    import pandas as pd

    titles = list(frame)
    with suppress(ValueError, OverflowError):
        return dict(pd.read_stata(io.BytesIO(data), columns=titles).items())  # type: ignore[arg-type]
    if len(titles) < 2:
        return dict(frame.items())
    half = len(titles) // 2
    return _as_listed(data, frame[titles[:half]]) | _as_listed(data, frame[titles[half:]])


def _stata_column(name: str, plain: Any, labelled: Any) -> DataColumn:
    """Join a column as it is stored with the same column as Stata lists it."""
    if plain.dtype.kind not in "iuf":
        return DataColumn(name, parquet.texts(list(plain)))
    if labelled.dtype == plain.dtype:
        return DataColumn(name, parquet.numbers(plain.to_numpy()))
    labels = labelled.astype(str).str.removesuffix(".0")
    labels = labels.where(labelled.notna(), "")
    is_stored = np.ones(len(plain), bool)
    return DataColumn(
        name, parquet.texts(list(labels)), StoredNumbers(is_stored, widened(plain.to_numpy()).astype(np.float64))
    )


def read_spss(data: bytes, name: str, hints: Hints) -> DataTable:
    """Read a .sav file. The values that it declares to be missing are missing, and its value labels are as Stata's."""
    pyreadstat = from_extra("pyreadstat", name, "SPSS's .sav files")
    try:
        _, metadata = pyreadstat.read_sav(io.BytesIO(data), metadataonly=True, encoding=hints.encoding)
        require_within_limit((metadata.number_rows or 0) * metadata.number_columns, name, "unpacks to")
        frame, metadata = pyreadstat.read_sav(io.BytesIO(data), encoding=hints.encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # as for Stata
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
            columns.append(labelled_column(title, values.to_numpy(), metadata.variable_value_labels.get(title, {})))
        else:
            columns.append(DataColumn(title, parquet.texts(list(values.astype(str).where(values.notna(), "")))))
    return DataTable(name, columns, np.arange(1, len(frame) + 1), unit="row", separator=",")


def labelled_column(name: str, codes: Floats, labels: Mapping[float, str]) -> DataColumn:
    """Codes with their value labels. If two codes share a label, it would merge their groups, so the codes stay."""
    plain = DataColumn(name, parquet.numbers(codes))
    if not labels or len(set(labels.values())) < len(labels):
        return plain
    texts = [labels.get(code, text) for code, text in zip(codes.tolist(), plain.cells.to_pylist(), strict=True)]
    return DataColumn(name, parquet.texts(texts), StoredNumbers(np.ones(len(codes), bool), codes))
