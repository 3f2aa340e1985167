"""What a method or a truth returns, read as columns by statistic."""

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import listed

Returned = dict[str, dict[str, float | str]]
"""What a method or a truth gave for one replicate: columns by statistic. The key is "" for no statistic."""
Columns = dict[str | range, dict[str, Any]]
"""As `Returned`, but a range as the key stands for the statistics 1, 2, …, which lie along its arrays' last axis."""

_PLAIN_NUMBERS = {float, int, bool, np.float64}
_NUMERIC_COLUMNS = {"estimate", "se", "low", "high", "pvalue", "df"}


def as_returned(value: Any) -> Returned:
    """Return columns by statistic, from a number, a mapping of columns, or a mapping of such mappings.

    >>> as_returned({"estimate": np.array([0.5, 2]), "df": 9})
    {'1': {'estimate': 0.5, 'df': 9.0}, '2': {'estimate': 2.0, 'df': 9.0}}
    """
    returned: Returned = {}
    for key, columns in as_columns(value).items():
        if isinstance(key, str):
            returned[key] = columns
        else:
            for number in key:
                returned[str(number)] = {name: cells.item(number - 1) for name, cells in columns.items()}
    return returned


def as_columns(value: Any) -> Columns:
    """Return one replicate's result as `as_returned` does, but with its arrays whole. They are copies."""
    if plain := _plain_numbers(value):
        return {"": plain}
    mapping = _as_mapping(value)
    if mapping is None and value is not None and not _is_vector(value):
        number = float(_as_cell("estimate", value))
        # A bare NaN says nothing, not even that the function gives no statistics.
        return {"": {} if math.isnan(number) else {"estimate": number}}
    nested = by_statistic(value if mapping is None else mapping)
    lengths = {len(cell) for cell in nested.get("", {}).values() if _is_vector(cell)}
    if len(lengths) > 1:
        raise TypeError(f"the function returned arrays of lengths {listed(sorted(lengths))}. Give them one length.")
    if lengths:
        (length,) = lengths
        vectors = {  # a single value holds for all the statistics
            name: as_column(name, cell) if _is_vector(cell) else np.repeat(column_of([_as_cell(name, cell)]), length)
            for name, cell in nested[""].items()
        }
        return {range(1, length + 1): vectors}
    return {
        statistic: _plain_numbers(columns) or {name: _as_cell(name, cell) for name, cell in columns.items()}
        for statistic, columns in nested.items()
    }


def _plain_numbers(value: Any) -> dict[str, float] | None:
    """Return a dict's numbers as floats, if it holds nothing else. That is the usual result, and is read quickly."""
    if type(value) is not dict:
        return None
    floats = {}
    for name, cell in value.items():
        if type(name) is not str or type(cell) not in _PLAIN_NUMBERS:
            return None
        floats[name] = float(cell)
    return floats


def by_statistic(value: Any) -> dict[str, dict[str, Any]]:
    """Split a result into columns by statistic, and leave its values as they are."""
    if value is None:
        raise TypeError("the function returned None. Return a number, or a mapping such as {'estimate': 1.5}.")
    mapping = _as_mapping(value)
    if mapping is None:
        return {"": {"estimate": value}}
    nested = {str(key): _as_mapping(item) for key, item in mapping.items()}
    if not nested:
        raise TypeError("the function returned an empty mapping. Return at least one number, or raise.")
    if all(columns is None for columns in nested.values()):
        nested = {"": mapping}
    elif any(columns is None or not statistic for statistic, columns in nested.items()):
        raise TypeError("the function returned numbers beside mappings. Put every number under a statistic's name.")
    return {key: {str(name): cell for name, cell in (columns or {}).items()} for key, columns in nested.items()}


def by_method(value: Any, methods: Sequence[str]) -> Mapping[Any, Any]:
    """Return a result as a mapping by method, for a function that gives several. Raise TypeError if it is not one."""
    mapping = _as_mapping(value)
    if mapping is None or not any(method in mapping for method in methods):
        raise TypeError(f"the function returned {value!r:.60}. With `gives`, return a mapping of {listed(methods)}.")
    return mapping


def _is_vector(value: Any) -> bool:
    """Return whether a value is a 1-D array of several items. An array of one number counts as that number."""
    return isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 1


def _as_mapping(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, float):
        return None
    if isinstance(value, (dict, Mapping)):
        return value
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        if not value.index.is_unique:
            raise TypeError("the function returned a table with a label twice in its index.")
        return dict(value.to_dict("index") if value.ndim == 2 else value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {name: item for name, item in value._asdict().items() if not name.startswith("_")}
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return None


def _as_cell(name: str, value: Any) -> float | str:
    if isinstance(value, (float, numbers.Real, np.bool_)):
        return float(value)
    if isinstance(value, str) and name not in _NUMERIC_COLUMNS:
        return str(value)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biuf":
        return np.nan if np.ma.is_masked(value) else float(value.item())
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    raise TypeError(f"the function returned {value!r:.60} for {name!r}, which must be one number.")


def as_column(name: str, values: Any) -> NDArray[Any]:
    """Return many replicates' values as an array of floats, or of objects where there is text among them."""
    array = np.asanyarray(values)
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.float64), np.nan)
    return column_of([_as_cell(name, value) for value in array.flat]).reshape(array.shape)


def column_of(cells: Sequence[Any]) -> NDArray[Any]:
    """Return cells that have been read, or vectors of them, as one array: of objects if any is text."""
    has_text = any(issubclass(kind, str) for kind in set(map(type, cells)))
    return np.array(cells, dtype=object if has_text else None)  # NumPy's own strings are all as long as the longest
