"""The objects that hold users' data: arrays, dicts of arrays, Series, and tables of pandas, Polars and Arrow.

A function gets its rows in the kind of container that the user gave. A tuple of containers holds them side by side.
pandas, Polars and Arrow are never imported here. Whoever made one of their tables has loaded its package, and that
loads any other into which a column is converted.
"""

import re
import sys
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import LEAST_LONG, Array, Indices, Mask, chunks, lazy

# Numbers of under 64 bits, widened to what a CSV file of them would give

_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(23)])
"""All the powers of ten that float64 holds exactly."""


def is_narrow(dtype: Any) -> bool:
    """Whether it is a NumPy type of real numbers with under 64 bits."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype.itemsize < 8


def widened(values: NDArray[Any]) -> NDArray[Any]:
    """An array with narrow integers as int64, and narrow floats as float64. Any other comes back as it is.

    A fraction becomes the shortest decimal that rounds to it, so that it equals the number that was typed. Whole
    numbers and powers of two stay as they are.

    >>> widened(np.array([0.05, 0.5, 2**30], dtype=np.float32)).tolist() == [0.05, 0.5, 2**30]
    True
    """
    if not is_narrow(values.dtype):
        return values
    if values.dtype.kind != "f":
        return values.astype(np.int64)
    narrow = values.ravel()
    wide = narrow.astype(np.float64)
    mantissas, _ = np.frexp(narrow)
    fractions = np.flatnonzero(np.isfinite(narrow) & (narrow != np.rint(narrow)) & (np.abs(mantissas) != 0.5))
    for part in chunks(len(fractions)):
        wide[fractions[part]] = _shortest_decimals(narrow[fractions[part]])
    return wide.reshape(values.shape)


def _shortest_decimals(narrow: NDArray[Any]) -> Array:
    """What `narrow.astype(str).astype(float)` gives for fractions, found by rounding them to ever more digits."""
    limits = np.finfo(narrow.dtype)
    exact = narrow.astype(np.float64)
    # Rounding to this many places recovers any decimal with as few digits as the type always keeps.
    places = np.maximum(limits.precision - 1 - np.floor(np.log10(np.abs(exact))), 0).astype(np.intp)
    decimals = np.full(len(narrow), np.nan)
    pending = np.flatnonzero(np.abs(narrow) >= limits.smallest_normal)
    while (pending := pending[places[pending] < len(_POWERS_OF_TEN)]).size:
        scale = _POWERS_OF_TEN[places[pending]]
        rounded = np.rint(exact[pending] * scale) / scale
        is_found = rounded.astype(narrow.dtype) == narrow[pending]
        decimals[pending] = np.where(is_found, rounded, np.nan)
        pending = pending[~is_found]
        places[pending] += 1
    is_tiny = np.isnan(decimals)
    decimals[is_tiny] = narrow[is_tiny].astype(str).astype(np.float64)
    return decimals


# Kinds of container

# The names that Polars and Arrow give to numbers of under 64 bits, to all integers, to text and to ordered text
_NARROW_FLOAT = re.compile(r"Float(16|32)|(half)?float")
_NARROW_INTEGER = re.compile(r"u?int(8|16|32)", re.IGNORECASE)
_INTEGER = re.compile(r"u?int\d", re.IGNORECASE)
_TEXT = re.compile(r"(large_)?string$|Categorical|Enum|dictionary<values=(large_)?string,", re.IGNORECASE)
_ORDERED_TEXT = re.compile(r"Enum|dictionary<values=(large_)?string,.*ordered=1")

_MANY_ROWS = 20_000
"""From this many rows on, Arrow numbers a column of text. A shorter one is not worth the import."""


@lru_cache(maxsize=256)
def _package(kind: Any) -> str:
    """The package that defines a type or one of its bases, if that is pandas, Polars or Arrow."""
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((package for package in packages if package in ("pandas", "polars", "pyarrow")), "")


def _is_arrow(data: Any) -> bool:
    return _package(data.__class__) == "pyarrow"


def _is_polars(data: Any) -> bool:
    return _package(data.__class__) == "polars" and hasattr(data, "__len__")


def is_pandas(data: Any) -> bool:
    """Whether the data are a DataFrame or a Series of pandas."""
    return _package(data.__class__) == "pandas" and hasattr(data, "iloc")


def is_columnar(data: Any) -> bool:
    """Whether the data are a table of Polars or Arrow, or a Series of Polars."""
    return _is_polars(data) or (_is_arrow(data) and is_frame(data))


def is_frame(data: Any) -> bool:
    """Whether the data are a DataFrame of any package, or a table of Arrow."""
    return hasattr(type(data), "columns") and hasattr(data, "__len__")


def _type_name(column: Any) -> str:
    """What Polars or Arrow calls a column's type. Any other column gives no name."""
    if _is_polars(column):
        return str(column.dtype)
    return str(getattr(column, "type", "")) if _is_arrow(column) else ""


def has_names(data: Any) -> bool:
    """Whether a container's columns have names of their own."""
    if isinstance(data, tuple):
        return any(map(has_names, data))
    return isinstance(data, dict) or is_frame(data)


# Reading


class LongTexts:
    """A long column of text from Polars or Arrow. It becomes an array only if it is read as one, which is slow."""

    ndim = 1
    dtype = np.dtype(object)

    def __init__(self, column: Any) -> None:
        self._column = column

    def __len__(self) -> int:
        return len(self._column)

    @lazy
    def _array(self) -> NDArray[Any]:
        return as_array(self._column)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._array, dtype, copy=copy)

    def take(self, rows: Indices, axis: int = 0) -> NDArray[Any]:
        return self._array.take(rows, axis)

    def is_missing(self) -> Mask:
        return np.asarray(self._column.is_null())

    def factorize(self) -> tuple[Indices, Any]:
        """As in pandas: each row's number, which is −1 if it is missing, and the texts as they first appear."""
        texts = (self._column.to_arrow() if _is_polars(self._column) else self._column).cast("large_string")
        encoded = (texts.combine_chunks() if hasattr(texts, "chunks") else texts).dictionary_encode()
        numbers = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
        return np.from_dlpack(numbers).astype(np.intp), encoded.dictionary


def as_categorical(column: Any) -> Any:
    """A column as a pandas `Categorical` if it declares its categories and their order, or else None."""
    column = column.to_pandas() if _ORDERED_TEXT.match(_type_name(column)) else column
    is_categorical = _package(column.__class__) == "pandas" and hasattr(getattr(column, "dtype", None), "categories")
    return getattr(column, "array", column) if is_categorical else None


def as_column(values: Any) -> Any:
    """A column as an array, or as `LongTexts`."""
    if len(values) >= _MANY_ROWS and _TEXT.match(_type_name(values)):
        return LongTexts(values)
    return as_array(values)


def as_array(values: Any, dtype: Any = None) -> NDArray[Any]:
    """`np.asanyarray`, but for two ways in which that would give different rows the same label.

    The missing values in a dictionary of Arrow stay missing. Long integers stay integers beside a missing value.
    """
    if _is_arrow(values) and hasattr(getattr(values, "type", None), "index_type"):
        values = values.cast(values.type.value_type)
    array: NDArray[Any] = values.to_numpy(dtype) if is_pandas(values) else np.asanyarray(values, dtype)
    if array.dtype == np.float64 and _may_hold_integers(values) and has_long_numbers(array):
        return np.array(values.to_pylist() if _is_arrow(values) else list(values), dtype=object)
    return array


def _may_hold_integers(values: Any) -> bool:
    """Whether the values are a list, or a column whose type is one of integers."""
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    return kind in "iu" if kind else isinstance(values, list | tuple) or bool(_INTEGER.match(_type_name(values)))


def floats_merge(exact: NDArray[Any], floats: Array) -> bool:
    """Whether some different numbers have become one float, as ids of 17 digits or more may.

    >>> ids = np.array([2**53, 2**53 + 1, 2**53 + 2])
    >>> floats_merge(ids, ids.astype(float)), floats_merge(ids[::2], ids[::2].astype(float))
    (True, False)
    """
    is_long = np.abs(floats) >= LEAST_LONG
    return len(set(exact[is_long].tolist())) > len(np.unique(floats[is_long]))


def has_long_numbers(floats: Array) -> bool:
    """Whether any is so large that it may stand for several integers."""
    return bool(np.count_nonzero(np.abs(floats) >= LEAST_LONG))


def named_columns(data: Any) -> Any:
    """A table of any kind as something with `items()`, such as a dict of columns. Other data come back as they are."""
    if is_frame(data) and not is_pandas(data):
        return {name: as_array(data[name]) for name in getattr(data, "column_names", data.columns)}
    fields = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    if fields:
        return {name: data[name] for name in fields}
    return data


def labels_in(table: Any) -> list[Any]:
    """The labels of a table's columns. Those of pandas need not be text."""
    if is_pandas(table):
        return list(table.columns.tolist())
    return list(table.column_names if _is_arrow(table) else table.columns)


def column_in(table: Any, position: int, label: Any) -> Any:
    """One column of a table: a pandas Series, a categorical, an array or `LongTexts`."""
    if is_pandas(table):
        return table[label] if table.columns.is_unique and isinstance(label, str) else table.iloc[:, position]
    column = table.column(position) if _is_arrow(table) else table.to_series(position)
    return as_column(column) if (categorical := as_categorical(column)) is None else categorical


def columns_of(data: Any) -> list[tuple[str, Any]]:
    """Each column with its name. Unnamed ones are `x`, or `x1`, `x2`, …."""
    if isinstance(data, dict):
        return [(str(name), column) for name, column in data.items()]
    if isinstance(data, tuple):
        columns: list[tuple[str, Any]] = []
        for part in data:
            for name, column in columns_of(part):
                columns.append((name if has_names(part) else f"x{len(columns) + 1}", column))
        return columns
    if is_frame(data):
        return [(str(label), column_in(data, position, label)) for position, label in enumerate(labels_in(data))]
    if _is_polars(data):
        return [("x", as_array(data))]
    if data.ndim == 1:
        return [("x", data)]
    table = data.reshape(len(data), -1)
    return [(f"x{index + 1}", table[:, index]) for index in range(table.shape[1])]


def row_count(data: Any) -> int:
    if isinstance(data, tuple):
        return row_count(data[0])
    return len(next(iter(data.values()))) if isinstance(data, dict) else len(data)


def take(data: Any, rows: Indices) -> Any:
    """A copy of some rows, in the same kind of container."""
    if isinstance(data, tuple):
        return tuple(take(part, rows) for part in data)
    if isinstance(data, dict):
        return {name: column.take(rows, axis=0) for name, column in data.items()}
    if not is_columnar(data):
        return data.take(rows, axis=0)
    return data[rows] if _is_polars(data) else data.take(rows)


def copy_of(data: Any) -> Any:
    """A copy that shares no memory with the data. A table may lie in an array that the user can still change."""
    if isinstance(data, tuple):
        return tuple(map(copy_of, data))
    if isinstance(data, dict):
        return {name: column.copy() for name, column in data.items()}
    return take(data, np.arange(len(data))) if is_columnar(data) else data.copy()


def lent(data: Any) -> Any:
    """A copy for a function to change or keep, of data that never change. Polars copies only what is then written."""
    return data.clone() if _is_polars(data) else copy_of(data)


# Changing


def with_column(data: Any, position: int, values: NDArray[Any]) -> Any:
    """A container, other than a tuple, with other values in one column. The one given may be changed."""
    if isinstance(data, dict):
        return data | {list(data)[position]: values}
    if is_pandas(data) and has_names(data):
        data.isetitem(position, values)
        return data
    if is_pandas(data):
        return type(data)(values, index=data.index, name=data.name)
    if _is_polars(data):
        name = data.columns[position] if has_names(data) else data.name
        series = sys.modules["polars"].Series(name, values if values.dtype.kind in "iuf" else values.tolist())
        return data.with_columns(series) if has_names(data) else series
    if is_columnar(data):
        return data.set_column(position, data.column_names[position], sys.modules["pyarrow"].array(values))
    table = data.reshape(len(data), -1).astype(np.result_type(data, values))
    table[:, position] = values
    return table.reshape(data.shape)


def with_index_level(data: Any, level: int, values: NDArray[Any]) -> Any:
    """A DataFrame or a Series, changed to have other values in one level of its index, or in a new last level."""
    pandas = sys.modules["pandas"]
    index = data.index
    if level == 0 and index.nlevels == 1:
        data.index = pandas.Index(values, name=index.name)
        return data
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    levels[level : level + 1] = [values]
    data.index = pandas.MultiIndex.from_arrays(levels, names=[*index.names, None][: len(levels)])
    return data


def with_wide_numbers(data: Any) -> Any:
    """A container, other than a tuple, with 64-bit numbers, so that a function does not round or overflow."""
    if isinstance(data, np.ndarray):
        return widened(data)
    if isinstance(data, dict):
        return {name: widened(np.asarray(column)) for name, column in data.items()}
    if is_pandas(data):
        return _pandas_with_wide_numbers(data)
    return _polars_with_wide_numbers(data) if _is_polars(data) else _arrow_with_wide_numbers(data)


def _pandas_with_wide_numbers(data: Any) -> Any:
    if has_names(data):
        data = data.copy(deep=False)
        for position, dtype in enumerate(data.dtypes):
            if is_narrow(getattr(dtype, "numpy_dtype", dtype)):
                data.isetitem(position, _pandas_with_wide_numbers(data.iloc[:, position]).array)
        return data
    plain = getattr(data.dtype, "numpy_dtype", data.dtype)  # of pandas' types that allow NA
    if not is_narrow(plain):
        return data
    name = "float64" if plain.kind == "f" else "int64"
    wide = with_column(data, 0, widened(data.to_numpy(plain, na_value=np.nan))) if plain.kind == "f" else data
    return wide.astype(name if isinstance(data.dtype, np.dtype) else name.capitalize())


def _polars_with_wide_numbers(data: Any) -> Any:
    if has_names(data):
        wide = [new for old in data.get_columns() if (new := _polars_with_wide_numbers(old)) is not old]
        return data.with_columns(wide) if wide else data
    if _NARROW_FLOAT.fullmatch(str(data.dtype)):
        return with_column(data, 0, widened(data.to_numpy()))
    return data.cast(sys.modules["polars"].Int64) if _NARROW_INTEGER.fullmatch(str(data.dtype)) else data


def _arrow_with_wide_numbers(table: Any) -> Any:
    for position, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if _NARROW_FLOAT.fullmatch(str(column.type)):
            table = with_column(table, position, widened(np.asarray(column)))
        elif _NARROW_INTEGER.fullmatch(str(column.type)):
            table = table.set_column(position, name, column.cast("int64"))
    return table
