"""Data between Python and R. Every bit of a number arrives, and what is missing stays missing."""

import datetime
import numbers
import os
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.simulation.r.serialisation import (
    CALL,
    CHARACTER,
    CLOSURE,
    COMPLEX,
    DOUBLE,
    ENVIRONMENT,
    INTEGER,
    LIST,
    LOGICAL,
    NA_INTEGER,
    NULL,
    RAW,
    RObject,
    named_list,
    raw,
    texts,
)

_NA_BITS = 0x7FF8_0000_0000_07A2
_QUIET_BIT = np.uint64(1 << 51)
_NA_DOUBLE = np.array(_NA_BITS, np.uint64).view(np.float64)
_ARRAY_KINDS = (LOGICAL, INTEGER, DOUBLE, COMPLEX, CHARACTER)
_SECONDS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0}
"""The seconds in each unit of a difftime. R picks the unit by the size of the values."""
_KIND_NAMES = {CLOSURE: "a function", CALL: "a formula or a call", ENVIRONMENT: "an environment"}


# From R


def from_r(value: RObject) -> Any:
    """Convert an R object to Python data. R has no scalars, so a plain vector of length one becomes a scalar."""
    classes = value.attribute("class")
    if value.kind == NULL:
        return None
    if value.kind == RAW:
        return value.items
    if value.kind == LIST and "data.frame" in classes:
        return _frame_from_r(value)
    if value.kind == LIST:
        items = [from_r(item) for item in value.items]
        return dict(zip(unique_names(value), items, strict=True)) if "names" in value.attributes else tuple(items)
    column = column_from_r(value)
    if "dim" in value.attributes:
        return np.ascontiguousarray(np.asarray(column).reshape(value.attribute("dim"), order="F"))
    if len(column) == 1:
        return column.item() if isinstance(column, np.ndarray) and column.dtype.kind not in "mM" else column[0]
    if "names" in value.attributes:
        import pandas as pd

        return pd.Series(column, index=value.attribute("names"))
    return column


def unique_names(value: RObject) -> list[str]:
    names = value.attribute("names")
    if not all(names) or len(set(names)) < len(names):
        raise TypeError(f"each item needs a name of its own, and R's are {names!r:.100}.")
    return names


def column_from_r(value: RObject) -> Any:
    """The items of a vector, as a 1-D array or a Categorical."""
    classes = value.attribute("class")
    if value.kind not in _ARRAY_KINDS or "integer64" in classes:
        what = f"an object of class {classes[0]}" if classes else _KIND_NAMES.get(value.kind, "this kind of object")
        raise TypeError(f"R cannot give {what} to Python. Use vectors, matrices, data frames and lists of those.")
    if "factor" in classes:
        import pandas as pd

        levels = value.attribute("levels")
        codes = np.where(value.items == NA_INTEGER, 0, value.items) - 1
        with_levels = pd.Categorical.from_codes(codes, pd.RangeIndex(len(levels)), ordered="ordered" in classes)
        missing = [index for index, level in enumerate(levels) if level is None]
        return with_levels.remove_categories(missing).rename_categories(dict(enumerate(levels)))
    array = _array_from_r(value)
    if "Date" in classes:
        return _times(np.floor(array), "datetime64[D]")
    if "POSIXct" in classes:
        return _times(np.round(array * 1e6), "datetime64[us]")
    if "difftime" in classes:
        (unit,) = value.attribute("units")
        return _times(np.round(array * _SECONDS[unit] * 1e6), "timedelta64[us]")
    return array


def _array_from_r(value: RObject) -> NDArray[Any]:
    if value.kind == CHARACTER:
        return np.array(value.items, object if None in value.items else str)
    if value.kind in (DOUBLE, COMPLEX):
        array: NDArray[Any] = value.items.astype(value.items.dtype.newbyteorder("="))
        bits = array.view(np.uint64)
        bits[(bits | _QUIET_BIT) == _NA_BITS] = _NA_BITS  # NumPy would warn of R's NA, which signals
        return array
    is_missing = value.items == NA_INTEGER
    if is_missing.any():
        return np.where(is_missing, _NA_DOUBLE, value.items)
    return np.asarray(value.items, bool if value.kind == LOGICAL else np.int64)


def _times(counts: NDArray[Any], dtype: str) -> NDArray[Any]:
    is_known = np.isfinite(counts)
    times = np.where(is_known, counts, 0).astype(np.int64).astype(dtype)
    times[~is_known] = "NaT"
    return times


def row_names(frame: RObject) -> list[str] | None:
    """Return a data frame's row names, or None where R only numbers the rows."""
    names = frame.attributes["row.names"]
    return names.items if names.kind == CHARACTER else None


def _frame_from_r(frame: RObject) -> Any:
    import pandas as pd

    columns = {}
    for name, column in zip(unique_names(frame), frame.items, strict=True):
        if column.kind == LIST or column.attribute("dim")[1:] not in ([], [1]):
            raise TypeError(f"R cannot give Python the column {name!r}, a list or a matrix. Make it plain columns.")
        columns[name] = column_from_r(column)
    return pd.DataFrame(columns, index=row_names(frame))


# To R


def to_r(value: Any) -> RObject:
    """Convert Python data to an R object.

    A single whole number becomes a double, as it is when typed in R, where integers overflow at 2^31.
    """
    pandas = sys.modules.get("pandas")
    if value is None:
        return RObject(NULL)
    if isinstance(value, np.ndarray):
        array = np.asarray(value) if isinstance(value, np.matrix) else value  # whose `ravel` keeps two axes
        vector = _vector(array.ravel(order="F"))
        if value.ndim > 1:
            vector.attributes["dim"] = RObject(INTEGER, value.shape)
        return vector
    if isinstance(value, bytes):
        return raw(value)
    if pandas and isinstance(value, pandas.DataFrame):
        return _frame_to_r(value)
    if pandas and isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        vector = _column_to_r(pandas.Series(value))
        if isinstance(value, pandas.Series) and value.index.dtype.kind not in "iu":
            vector.attributes["names"] = texts(map(str, value.index))
        return vector
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return to_r(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return to_r({field.name: getattr(value, field.name) for field in fields(value)})
    if isinstance(value, Mapping):
        return named_list({str(name): to_r(item) for name, item in value.items()})
    if isinstance(value, tuple):
        return RObject(LIST, [to_r(item) for item in value])
    if isinstance(value, list):
        return _from_items(value)
    if _kind_of(value) is None:
        raise TypeError(
            f"Python cannot give R a value of type {type(value).__name__}. "
            "Use numbers, texts, arrays, DataFrames, and dicts, lists or tuples of those."
        )
    return _from_items([value])


def _kind_of(item: Any) -> type | None:
    if isinstance(item, bool | np.bool_):
        return bool
    if isinstance(item, numbers.Real) and not isinstance(item, np.timedelta64):
        return float
    if isinstance(item, complex | np.complexfloating):
        return complex
    if isinstance(item, str | os.PathLike):
        return str
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64
    return np.datetime64 if isinstance(item, datetime.date | np.datetime64) else None


def _is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return item is None or bool(pandas and (item is pandas.NA or item is pandas.NaT))


def _from_items(items: list[Any]) -> RObject:
    """Convert items to an R vector if they are scalars of one kind, and otherwise to an R list."""
    is_missing = np.array([_is_missing(item) for item in items], bool)
    known = [item for item in items if not _is_missing(item)]
    kinds = set(map(_kind_of, known)) or {bool}
    if len(kinds) > 1 or None in kinds:
        return RObject(LIST, [to_r(None if _is_missing(item) else item) for item in items])
    (kind,) = kinds
    if kind is str:
        return texts(None if _is_missing(item) else str(item) for item in items)
    for item in known:
        if isinstance(item, numbers.Integral):
            _require_exact(int(item))
    values = np.array(known, kind)
    array = np.zeros(len(items), values.dtype)
    array[~is_missing] = values
    return _vector(np.ma.masked_array(array, is_missing))


def _require_exact(number: int) -> None:
    if abs(number) > 2**53:
        raise TypeError(f"R has no whole number as large as {number}. Give it as text, or as a float.")


def _vector(array: NDArray[Any]) -> RObject:
    """Convert a 1-D array, which may be masked, to an R vector."""
    kind = array.dtype.kind
    if kind == "f" and type(array) is np.ndarray:
        return RObject(DOUBLE, array)  # the usual case, quickly
    if kind in "OUT":
        return _from_items(array.tolist()) if array.size else texts([])
    values = np.ma.getdata(array)
    is_missing = np.ma.getmaskarray(array)
    if kind == "b":
        return RObject(LOGICAL, np.where(is_missing, NA_INTEGER, values))
    if kind in "iu":
        known = values[~is_missing]
        largest = max(-int(known.min(initial=0)), int(known.max(initial=0)))
        if largest < 2**31:
            return RObject(INTEGER, np.where(is_missing, NA_INTEGER, values.astype(np.int32)))
        _require_exact(largest)
    if kind in "iufc":
        return RObject(COMPLEX if kind == "c" else DOUBLE, np.where(is_missing, _NA_DOUBLE, values))
    if kind == "M":
        is_date = np.datetime_data(values.dtype)[0] in "YMWD"
        counts = (values - np.datetime64(0, "D")) / np.timedelta64(1, "D" if is_date else "s")
        classes = {"class": texts(["Date"] if is_date else ["POSIXct", "POSIXt"])}
        zone = {} if is_date else {"tzone": texts(["UTC"])}
        return RObject(DOUBLE, np.where(is_missing | np.isnat(values), _NA_DOUBLE, counts), classes | zone)
    if kind == "m":
        seconds = np.where(is_missing | np.isnat(values), _NA_DOUBLE, values / np.timedelta64(1, "s"))
        return RObject(DOUBLE, seconds, {"class": texts(["difftime"]), "units": texts(["secs"])})
    raise TypeError(f"Python cannot give R an array of {array.dtype}. Use numbers, texts or dates, or a DataFrame.")


def _column_to_r(column: Any) -> RObject:
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy(np.int32)
        classes = ["ordered", "factor"] if dtype.ordered else ["factor"]
        attributes = {"levels": texts(map(str, dtype.categories)), "class": texts(classes)}
        return RObject(INTEGER, np.where(codes < 0, NA_INTEGER, codes + 1), attributes)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _vector(column.dt.tz_convert(None).to_numpy())
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _vector(column.to_numpy())
    if dtype.kind in "biuf":
        return _vector(np.ma.masked_array(column.to_numpy(dtype.numpy_dtype, na_value=0), column.isna().to_numpy()))
    return _vector(column.to_numpy(object, na_value=None))


def _frame_to_r(frame: Any) -> RObject:
    """Convert a DataFrame to R. A named index becomes a column, and a unique one of non-integers the row names."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    is_labelled = frame.index.dtype.kind not in "iu" and frame.index.is_unique
    numbered = RObject(INTEGER, [NA_INTEGER, -len(frame)])
    attributes = {
        "names": texts(map(str, frame.columns)),
        "class": texts(["data.frame"]),
        "row.names": texts(map(str, frame.index)) if is_labelled else numbered,
    }
    return RObject(LIST, [_column_to_r(column) for _, column in frame.items()], attributes)
