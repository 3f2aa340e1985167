"""R's .rds files, which hold one object: a data frame, a matrix or a vector."""

import io
import warnings
import zoneinfo
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout import parquet
from leaveout.errors import InputError, listed
from leaveout.readers.numbers import shown, tidy_name
from leaveout.readers.source import Hints, damaged, from_extra, unsupported
from leaveout.readers.table import DataColumn, DataTable
from leaveout.readers.typed import as_factor, labelled_column, typed_table

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Frame:
    names: list[str]
    """The columns' names; empty for a matrix without column names, and for a vector."""
    columns: list[Any]
    row_names: Any


def read_rds(data: bytes, name: str, hints: Hints) -> DataTable:
    rdata = from_extra("rdata", name, "R's .rds files")
    compact_forms = defaultdict(lambda: _unknown_form, {**rdata.parser.DEFAULT_ALTREP_MAP, **_COMPACT_FORMS})
    classes = {**_CLASSES, "haven_labelled": partial(_labelled, hints=hints)}
    try:
        with warnings.catch_warnings(action="ignore"):  # rdata warns of each class that it reads as its plain vector
            content = rdata.read_rds(
                io.BytesIO(data),
                altrep_constructor_dict=compact_forms,
                constructor_dict=classes,
                default_encoding=hints.encoding,
            )
    except MemoryError:
        raise
    except NotImplementedError:
        cure = "Save a plain data frame with saveRDS(data, file, version = 2)."
        raise unsupported(name, "this holds a type of R object", cure) from None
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
    if columns and frame.names and np.asarray(frame.row_names).dtype.kind == "U":
        columns.insert(0, DataColumn("", _texts(frame.row_names)))
    advice = f"Columns that hold lists or matrices are not supported: {listed(nested)}." if nested else ""
    return replace(typed_table(name, columns), advice=advice, has_header=bool(frame.names))


def _array_as_frame(content: Any, name: str) -> _Frame:
    """Convert a numeric matrix or vector to a frame. rdata gives it from NumPy, or from xarray if it has names."""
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
    return DataColumn("", _texts(cells.tolist()))


def _texts(cells: Any) -> Any:
    """R's texts as an Arrow column. rdata gives bytes for one whose encoding the file does not name."""
    texts = [cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell for cell in cells]
    return parquet.texts([None if text is None else str(text) for text in texts])


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, np.float64), np.nan).ravel()


# R's classes whose plain vectors would mislead


def _data_frame(columns: Any, attributes: Attributes) -> _Frame:
    names = [tidy_name(str(title)) for title in attributes.get("names", [])]
    return _Frame(names, list(columns.values() if names else columns), attributes.get("row.names"))


def _factor(codes: Any, attributes: Attributes) -> DataColumn:
    """Convert a factor. Read as a number, a level counts as what it spells, and never as its position."""
    levels = _texts(attributes["levels"])
    positions = pa.array(_floats(codes) - 1, from_pandas=True).cast(pa.int64())  # NaN becomes null
    return as_factor(DataColumn("", levels.take(positions)), levels)


def _times(seconds: Any, attributes: Attributes) -> DataColumn:
    """Convert a POSIXct to the times that R prints: in the column's time zone, or else in this computer's."""
    import pandas as pd

    instants = _since_1970(seconds, "s")
    zone = str(attributes.get("tzone", [""])[0])
    if zone and zone not in zoneinfo.available_timezones():
        return _time_column(instants, timezone="UTC")  # NumPy then writes a Z after each time
    in_range = instants.clip(np.datetime64("0002"), np.datetime64("9998"))  # the years in which Python has zones
    local = pd.DatetimeIndex(in_range, tz="UTC").tz_convert(zone or "tzlocal()").tz_localize(None)
    offsets = local.to_numpy() - in_range
    return _time_column(instants + offsets)


def _since_1970(values: Any, unit: str) -> Any:
    """Counts of days or seconds as NumPy's times, with NaT for one that is missing or infinite."""
    counts = np.floor(_floats(values))
    return np.where(np.isfinite(counts), counts, np.nan).astype(f"datetime64[{unit}]")


def _time_column(times: Any, timezone: Any = "naive") -> DataColumn:
    return DataColumn("", pa.array(np.datetime_as_string(times, timezone=timezone), mask=np.isnat(times)))


def _difftime(values: Any, attributes: Attributes) -> DataColumn:
    """Convert a difftime to a column of durations, which is refused as numbers.

    R chooses the unit by the size of the values.
    """
    return DataColumn("", pa.nulls(len(values), pa.duration("s")))


def _integer64(values: Any, attributes: Attributes) -> DataColumn:
    """Convert an integer64 of the package bit64, which keeps an integer's bits in a double."""
    integers = np.ascontiguousarray(values, np.float64).view(np.int64)
    return DataColumn("", pa.array(integers, mask=integers == np.iinfo(np.int64).min))


def _labelled(values: Any, attributes: Attributes, hints: Hints) -> Any:
    """Convert a haven_labelled vector, which keeps SPSS's or Stata's value labels and SPSS's missing codes."""
    if values.dtype.kind not in "iuf":
        return values
    codes = _floats(values)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    is_missing = np.isin(codes, attributes.get("na_values", [])) | ((low <= codes) & (codes <= high))
    named: Any = attributes.get("labels")
    labels = named.to_series().items() if hasattr(named, "to_series") else []
    return labelled_column("", np.where(is_missing, np.nan, codes), {code: label for label, code in labels}, hints)


_CLASSES = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": lambda days, _: _time_column(_since_1970(days, "D")),
    "POSIXct": _times,
    "difftime": _difftime,
    "integer64": _integer64,
}


# R's compact forms of vectors (ALTREP) that rdata expands wrongly. Each function gives a vector's type and its values.


def _integer_sequence(state: Any) -> tuple[Any, Any]:
    """Expand a compact sequence such as 10:1. rdata's own code drops the last two values of one that falls."""
    from rdata.parser import RObjectType

    length, start, step = map(int, state.value)
    return replace(state.info, type=RObjectType.INT), start + step * np.arange(length)


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """Expand a deferred as.character of numbers, as in the levels of factor(dose). rdata makes a word of NA."""
    from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

    numbers, scipen = (part.value for part in state.value)
    info = RObjectInfo(RObjectType.CHAR, object=False, attributes=False, tag=False, gp=CharFlags.ASCII, reference=0)
    cells = []
    for number, is_missing in zip(numbers.tolist(), _is_na(numbers), strict=True):
        text = None if is_missing else _as_character(number, int(scipen[0])).encode()
        cells.append(RObject(info, text, attributes=None))
    return replace(info, type=RObjectType.STR, gp=0), cells


def _is_na(numbers: Any) -> Any:
    """Return a mask of R's NAs. rdata masks an integer's; a double's is a NaN whose lower 32 bits are 1954."""
    doubles = _floats(numbers)
    return np.ma.getmaskarray(numbers) | (np.isnan(doubles) & (doubles.view(np.uint64) % 2**32 == 1954))


def _as_character(number: float, scipen: int) -> str:
    """A number as R spells it: to 15 digits, and with an exponent if that saves more than `scipen` characters.

    >>> [_as_character(number, 0) for number in (0.1 + 0.2, 1e5, 123456.0, 100000)]
    ['0.3', '1e+05', '123456', '100000']
    """
    if isinstance(number, int) or number == 0:
        return str(int(number))
    if not np.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Inf")
    mantissa, exponent = f"{number:.14e}".split("e")
    mantissa = mantissa.rstrip("0")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed = f"{number:.{max(decimals, 0)}f}"
    scientific = f"{mantissa.rstrip('.')}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def _unknown_form(state: Any) -> tuple[Any, Any]:
    """Refuse a compact form that a package or a newer R has added. Version 2 of the format has no compact forms."""
    raise NotImplementedError


_COMPACT_FORMS = {b"compact_intseq": _integer_sequence, b"deferred_string": _numbers_as_text}
