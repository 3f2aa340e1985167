"""What a function in R returned. It stays as R wrote it until Python needs it, as data or as a method's result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.simulation.functions.protocol import ForeignValue
from leaveout.simulation.r.conversion import column_from_r, from_r, row_names, to_r, unique_names
from leaveout.simulation.r.serialisation import (
    DOUBLE,
    EXPRESSION,
    LIST,
    NA_INTEGER,
    NULL,
    RObject,
    serialize,
    unserialize,
)

_FROM_BROOM = {
    "std.error": "se",
    "conf.low": "low",
    "conf.high": "high",
    "p.value": "pvalue",
    "statistic": "test_statistic",
}
_USUAL_COLUMNS = {"estimate", "se", "df", "low", "high", "pvalue", *_FROM_BROOM}


@dataclass(frozen=True)
class RValue(ForeignValue):
    serialized: bytes

    def to_python(self) -> Any:
        return from_r(unserialize(self.serialized))

    def to_result(self) -> Any:
        return _result(unserialize(self.serialized))

    def equals(self, other: "RValue") -> bool:
        """Compare two values, but not the functions and environments in them, whose bytes change as R compiles."""
        return _is_same(unserialize(self.serialized), unserialize(other.serialized))


def for_r(value: Any) -> bytes:
    """Serialize any value in R's format."""
    return value.serialized if isinstance(value, RValue) else serialize(to_r(value))


def _is_same(first: RObject, second: RObject) -> bool:
    if first.kind != second.kind or len(first.items) != len(second.items):
        return False
    if first.attributes.keys() != second.attributes.keys():
        return False
    if not all(_is_same(attribute, second.attributes[name]) for name, attribute in first.attributes.items()):
        return False
    if first.kind in (LIST, EXPRESSION):
        return all(map(_is_same, first.items, second.items))
    if isinstance(first.items, np.ndarray):
        return bool(first.items.tobytes() == second.items.tobytes())
    return bool(first.items == second.items)


def _result(value: RObject) -> Any:
    if value.kind == NULL:
        return None
    if value.kind == LIST:
        return _frame_result(value) if "data.frame" in value.attribute("class") else _list_result(value)
    items = _items(value)
    shape = value.attribute("dim")
    if len(shape) == 2 and shape[1] > 1:
        return _matrix_result(items.reshape(shape, order="F"), value)
    if len(shape) > 2:
        return items.reshape(shape, order="F")
    if _names(value):
        return _renamed(_names(value), items.tolist())
    return _single_if_one(items)


def _matrix_result(matrix: Any, value: RObject) -> Any:
    """Convert a matrix to a result. Without row names, it is a batch, or has the statistics 1, 2, …."""
    rows, columns = [axis.items for axis in value.attribute("dimnames")] or [(), ()]
    if not columns:
        return matrix
    if not rows:
        return _renamed(columns, [_single_if_one(column) for column in matrix.T])
    return _renamed(rows, [_renamed(columns, row) for row in matrix.tolist()])


def _single_if_one(column: Any) -> Any:
    return column.item() if len(column) == 1 else column


def _items(vector: RObject) -> Any:
    if "factor" in vector.attribute("class"):
        levels = vector.attribute("levels")
        return np.array([None if code == NA_INTEGER else levels[code - 1] for code in vector.items], object)
    items = column_from_r(vector)
    return items / np.timedelta64(1, "s") if items.dtype.kind == "m" else items


def _names(vector: RObject) -> list[str]:
    """Return the names of a vector, or the row names of a matrix with one column."""
    if "dimnames" not in vector.attributes:
        return vector.attribute("names")
    return list(vector.attribute("dimnames")[0].items)


def _renamed(names: list[str], items: list[Any]) -> dict[str, Any]:
    renamed = {_FROM_BROOM.get(name, name): item for name, item in zip(names, items, strict=True)}
    if not all(names) or len(renamed) < len(names):
        raise TypeError(f"each item of the result needs a name of its own, and they are {names!r:.100}.")
    return renamed


def _list_result(value: RObject) -> dict[str, Any]:
    names = value.attribute("names")
    if "class" in value.attributes:
        kind = value.attribute("class")[0]
        raise TypeError(f"the function returned an object of class {kind}. Return list(estimate = ...) from it.")
    if value.items and not names:
        raise TypeError("the function returned a list without names. Name its items, as in list(estimate = 1.5).")
    if _USUAL_COLUMNS.isdisjoint(names):
        return _renamed(names, [_item_result(item) for item in value.items])
    # These are columns, so a name within one, as `coef` leaves, is that of a statistic.
    columns = _renamed(names, [_item_result(item, is_column=True) for item in value.items])
    statistics = next((list(column) for column in columns.values() if isinstance(column, dict)), None)
    return columns if statistics is None else _by_statistic(statistics, columns)


def _item_result(item: RObject, *, is_column: bool = False) -> Any:
    """Convert one item of a returned list. In `list(slope = coef(fit)[2])`, the one number's name is dropped.

    A column's lone "(Intercept)" keeps its name: such a fit is one of several that variable selection may give.
    """
    if item.kind == DOUBLE and len(item.items) == 1 and not item.attributes:
        return item.items.item()  # the usual case, quickly
    if is_column and _names(item) == ["(Intercept)"]:
        return _result(item)
    is_single = item.kind != LIST and len(item.items) == 1
    if is_single and (is_column or _USUAL_COLUMNS.isdisjoint(_names(item))):
        return _items(item).item()
    return _result(item)


def _by_statistic(statistics: list[str], columns: dict[str, Any]) -> dict[str, Any]:
    """Regroup columns by statistic. A single value holds for every statistic."""
    rows: dict[str, dict[str, Any]] = {statistic: {} for statistic in statistics}
    for name, column in columns.items():
        if isinstance(column, np.ndarray) and column.shape == (len(statistics),):
            column = dict(zip(statistics, column.tolist(), strict=True))
        elif isinstance(column, np.ndarray) and column.shape[1:] == (len(statistics),):
            column = dict(zip(statistics, map(_single_if_one, column.T), strict=True))
        elif not isinstance(column, dict | np.ndarray):
            column = dict.fromkeys(statistics, column)
        if not isinstance(column, dict) or column.keys() != rows.keys():
            raise TypeError(f"{name!r} must have one value for each of the statistics {statistics!r:.100}.")
        for statistic, row in rows.items():
            row[name] = column[statistic]
    return rows


def _frame_result(frame: RObject) -> dict[str, Any]:
    columns = _renamed(unique_names(frame), [_items(column) for column in frame.items])
    statistics = columns.pop("term").tolist() if "term" in columns else row_names(frame)
    if statistics is None:
        return {name: _single_if_one(column) for name, column in columns.items()}
    if not all(statistics) or len(set(statistics)) < len(statistics):
        raise TypeError(f"each row of the result needs a `term` of its own, and they are {statistics!r:.100}.")
    return _by_statistic(list(map(str, statistics)), columns)
