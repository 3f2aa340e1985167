"""The tables of Polars and Arrow, and Polars' Series. Whoever made one has loaded its package, so none is imported."""

import re
import sys
from typing import Any

from leaveout.formula.arrays import Indices

_NARROW = re.compile(r"(?i:u?int(8|16|32))|(?P<float>Float(16|32)|(half)?float)")


def is_columnar(data: Any) -> bool:
    return _is_polars(data) or (type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"))


def take(data: Any, rows: Indices) -> Any:
    return data[rows] if _is_polars(data) else data.take(rows)


def widened(data: Any) -> Any:
    """With 64-bit numbers."""
    if not _is_polars(data):
        arrow = sys.modules["pyarrow"]
        fields = [own.with_type(_wide(own.type, arrow.float64(), arrow.int64())) for own in data.schema]
        return data.cast(arrow.schema(fields))
    wide = sys.modules["polars"].Float64, sys.modules["polars"].Int64
    if hasattr(data, "schema"):
        return data.cast({name: _wide(kind, *wide) for name, kind in data.schema.items()})
    return data.cast(_wide(data.dtype, *wide))


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars") and hasattr(data, "__len__")


def _wide(kind: Any, floats: Any, integers: Any) -> Any:
    narrow = _NARROW.fullmatch(str(kind))
    return kind if not narrow else floats if narrow["float"] else integers
