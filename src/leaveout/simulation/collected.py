"""replicates.parquet as a shard: its notes index the parts that it was collected from.

Each part has a shard's notes, and a source for every column of every statistic. A source is a column of the table,
with the row at which the task's replicates start. What the table does not show, such as a statistic that the study
did not ask for, is in the index itself, by replicate. So is a setup whose value is plain data.
"""

import base64
import io
import json
import pickle
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.files import parquet
from leaveout.simulation.estimates import Estimates, Values
from leaveout.simulation.samples import Pickles, Samples

ERROR = "error"
"""The column of the failures' messages."""


def packed_index(parts: list[dict[str, Any]]) -> str:
    """Return the index as one compressed text, which other readers of the notes pass over quickly."""
    return base64.b64encode(zlib.compress(json.dumps(parts).encode())).decode()


def read_index(reader: parquet.Reader) -> list[dict[str, Any]]:
    """Return the notes of each part that replicates.parquet indexes. Releases up to 0.2 wrote none."""
    if "parts" not in reader.notes:
        return []
    try:
        return list(json.loads(zlib.decompress(base64.b64decode(reader.notes["parts"]))))
    except (ValueError, zlib.error):
        raise parquet.DamagedFile(reader.path, "is damaged") from None


class _PlainUnpickler(pickle.Unpickler):
    """Loads only numbers, text, containers and arrays, and runs no code, since the file passes between people."""

    def find_class(self, module: str, name: str) -> Any:
        is_numpys = module in ("numpy", "numpy._core.multiarray", "numpy._core.numeric")
        if not (is_numpys and name in ("dtype", "ndarray", "scalar", "_reconstruct", "_frombuffer")):
            raise pickle.UnpicklingError(name)
        return super().find_class(module, name)


def _is_plain(blob: bytes) -> bool:
    try:
        _PlainUnpickler(io.BytesIO(blob)).load()
    except pickle.UnpicklingError:
        return False
    return True


def packed_setup(value: Samples) -> str | None:
    """Return a setup's value as text, if it is plain data."""
    blob = value.blobs[0] if isinstance(value, Pickles) else pickle.dumps(value.sample(0))
    return base64.b64encode(blob).decode() if blob and _is_plain(blob) else None


def read_setup(path: Path, packed: str) -> Samples:
    blob = base64.b64decode(packed)
    if not _is_plain(blob):
        raise parquet.DamagedFile(path, "has a setup that leaveout did not write")
    return Pickles(1, [blob])


def read_statistic(reader: parquet.Reader, notes: dict[str, Any], statistic: str, first: int, last: int) -> Estimates:
    """Return some replicates of one statistic of the part with these notes."""
    sources, _, texts = notes["statistics"][statistic]
    columns = {}
    for name, source in sources.items():
        if "values" in source:
            values = np.array([source["values"].get(str(number)) for number in range(first, last + 1)], dtype=object)
        else:
            values = _rows(reader, source["column"], source["start"] + first - 1, source["start"] + last)
        # The table has a column as text if any method gave text in it. Numbers keep every digit there.
        columns[name] = values if name in (*texts, ERROR) else values.astype(float)
    errors = {position: text for position, text in enumerate(columns.pop(ERROR)) if text is not None}
    return Estimates(last - first + 1, columns, errors)


def _rows(reader: parquet.Reader, column: str, start: int, stop: int) -> Values:
    size = reader.notes["group_rows"]
    pieces = []
    for group in range(start // size, (stop - 1) // size + 1):
        rows = reader.column(group, column)[max(0, start - group * size) : stop - group * size]
        pieces.append(parquet.values(rows))
    return np.concatenate(pieces)
