"""R's .rds files, which hold one object: a data frame, a matrix or a vector."""

import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.messages import listed
from leaveout.readers.source import Hints, damaged, from_extra, unsupported
from leaveout.readers.spelling import shown, tidy_name
from leaveout.readers.table import DataColumn, DataTable
from leaveout.readers.typed import labelled_column

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Frame:
    names: list[str]
    """Empty for a matrix without column names, and for a vector."""
    columns: list[Any]
    row_names: Any


def read_rds(data: bytes, name: str, hints: Hints) -> DataTable:
    rdata = from_extra("rdata", name, "R's .rds files")
    try:
        with warnings.catch_warnings(action="ignore"):  # of each class that is read as its plain vector
            content = rdata.read_rds(io.BytesIO(data), constructor_dict=_CLASSES, default_encoding=hints.encoding)
    except MemoryError:
        raise
    except NotImplementedError:
        raise unsupported(name, "this holds a type of R object", "Save a plain data frame with saveRDS.") from None
    except Exception:  # rdata lets through whatever a damaged file makes it trip over
        raise damaged(name, ".rds") from None

    frame = content if isinstance(content, _Frame) else _array_as_frame(content, name)
    if frame.names and len(frame.names) != len(frame.columns):
        twice = max(frame.names, key=frame.names.count)
        raise InputError.at(name, None, f"several columns are called {shown(twice)}. Rename all but one.")
    titles = frame.names or [f"x{index + 1}" for index in range(len(frame.columns))]
    columns = []
    nested = []
    for title, values in zip(titles, frame.columns, strict=True):
        column = _column(values)
        if column is None:
            nested.append(shown(title))
        else:
            columns.append(replace(column, name=title))
    count = len(columns[0].values) if columns else 0
    if frame.names and np.asarray(frame.row_names).dtype.kind == "U":
        columns.insert(0, DataColumn("", parquet.texts(list(frame.row_names))))
    return DataTable(
        name,
        columns,
        np.arange(1, count + 1),
        unit="row",
        advice=f"Columns that hold lists or matrices are not supported: {listed(nested)}." if nested else "",
        has_header=bool(frame.names),
        separator=",",
    )


def _array_as_frame(content: Any, name: str) -> _Frame:
    """rdata gives a NumPy array, or one of xarray's if R's has names."""
    if getattr(content, "ndim", None) not in (1, 2) or content.dtype.kind not in "biuf":
        cure = "Save a data frame, or a matrix or vector of numbers, with saveRDS."
        raise unsupported(name, "this holds a kind of R object", cure)
    row_names = None
    names = []
    if hasattr(content, "coords"):
        labels = content.indexes
        if content.dims[0] in labels:
            row_names = labels[content.dims[0]].tolist()
        if content.ndim == 2:
            names = [tidy_name(str(title)) for title in labels.get(content.dims[1], [])]
        content = content.to_numpy()
    columns = list(content.T) if content.ndim == 2 else [content]
    return _Frame(names, columns, row_names)


def _column(values: Any) -> DataColumn | None:
    """A vector as a column without a name. None for what does not have one value in each row."""
    if isinstance(values, DataColumn):
        return values
    if getattr(values, "ndim", 0) == 0 or np.prod(values.shape[1:]) != 1:  # scale() gives a matrix of one column
        return None
    cells = np.ma.asarray(values).ravel()
    if cells.dtype.kind in "biuf":
        return DataColumn("", pa.array(cells.data, mask=np.ma.getmaskarray(cells)))
    return DataColumn("", parquet.texts([_text(cell) for cell in cells.tolist()]))


def _text(cell: Any) -> str | None:
    if isinstance(cell, bytes):  # in an encoding that the file does not name
        return cell.decode(errors="backslashreplace")
    return None if cell is None else str(cell)


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, np.float64), np.nan).ravel()


# R's classes whose plain vectors would mislead


def _data_frame(columns: Any, attributes: Attributes) -> _Frame:
    names = [tidy_name(str(title)) for title in attributes.get("names", [])]
    return _Frame(names, list(columns.values() if names else columns), attributes.get("row.names"))


def _factor(codes: Any, attributes: Attributes) -> DataColumn:
    """As a number, a level counts as what it spells, and never as its position."""
    levels = parquet.texts([_text(level) for level in attributes["levels"]])
    positions = pa.array(_floats(codes) - 1, from_pandas=True).cast(pa.int64())  # NaN becomes null
    return DataColumn("", levels.take(positions))


def _times(unit: str) -> Any:
    """A class that counts days or seconds from 1970."""

    def times(values: Any, attributes: Attributes) -> DataColumn:
        counts = _floats(values)
        texts = np.datetime_as_string(np.where(np.isfinite(counts), counts, 0).astype(f"datetime64[{unit}]"))
        return DataColumn("", pa.array(texts, mask=~np.isfinite(counts)))

    return times


def _difftime(values: Any, attributes: Attributes) -> DataColumn:
    """R chooses the unit by the size of the values, so they are refused as numbers, like any durations."""
    return DataColumn("", pa.nulls(len(values), pa.duration("s")))


def _integer64(values: Any, attributes: Attributes) -> DataColumn:
    """The package bit64 keeps an integer's bits in a double."""
    integers = np.ascontiguousarray(values, np.float64).view(np.int64)
    return DataColumn("", pa.array(integers, mask=integers == np.iinfo(np.int64).min))


def _labelled(values: Any, attributes: Attributes) -> Any:
    """The package haven keeps SPSS's and Stata's value labels, and SPSS's codes for a missing value."""
    if values.dtype.kind not in "iuf":
        return values
    codes = _floats(values)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    is_missing = np.isin(codes, attributes.get("na_values", [])) | ((low <= codes) & (codes <= high))
    named: Any = attributes.get("labels")
    labels = named.to_series().items() if hasattr(named, "to_series") else []
    return labelled_column("", np.where(is_missing, np.nan, codes), {code: label for label, code in labels})


_CLASSES = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": _times("D"),
    "POSIXct": _times("s"),
    "difftime": _difftime,
    "integer64": _integer64,
    "haven_labelled": _labelled,
}
