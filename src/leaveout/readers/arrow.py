"""Arrow columns as NumPy arrays.

Arrow's `to_numpy` imports pandas, which is slow, and so does a Python scalar in any Arrow function. These do not.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from leaveout.files import parquet
from leaveout.resampling.widening import widened

Cells = Any
"""An Arrow array, whole or in chunks."""

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]


def whole(cells: Cells) -> Cells:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def as_numpy(cells: Cells, dtype: type[np.generic]) -> NDArray[Any]:
    """Copy a column. The value in the place of a null is arbitrary."""
    if not len(cells):
        return np.empty(0, dtype)
    array = whole(cells.cast(pa.from_numpy_dtype(dtype), safe=False))
    buffer = np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))
    return buffer[array.offset :].copy()


def as_mask(cells: Cells) -> Mask:
    return as_numpy(cells, np.uint8).view(np.bool_)


def as_floats(cells: Cells) -> Floats:
    """Copy a column as floats, with NaN for a null."""
    narrow_type: Any = {pa.float16(): np.float16, pa.float32(): np.float32}.get(cells.type)
    values = widened(as_numpy(cells, narrow_type or np.float64))
    if cells.null_count:
        values[as_mask(cells.is_null())] = np.nan
    return values


def matches(cells: Cells, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def take(cells: Cells, rows: Rows) -> Cells:
    return cells if len(rows) == len(cells) else cells.take(parquet.numbers(rows))


def may_hold_words(cells: Cells) -> bool:
    """Whether a column has a letter past O, as "total" has and NA and 1e5 have not. This is quick, on its bytes."""
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return False
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    texts = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in chunks)
    return any(((text | 0x20) > ord("o")).any() for text in texts)
