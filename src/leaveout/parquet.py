"""The Parquet files of a study: versioned, checksummed, and written whole.

Arrays cross to Arrow and back through their buffers, because `pa.array` and `to_numpy` import pandas.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from leaveout.errors import InputError
from leaveout.files import atomic

FORMAT = 2
_KEY = b"leaveout"


class DamagedFile(InputError):
    """A result that is cut short, changed, or not the one that its name promises."""

    def __init__(self, path: Path | str, reason: str = "") -> None:
        super().__init__(f"{path}: this file {reason}. Delete it, and run the study again.")
        self.path = Path(path)


def require_known_format(path: Path, version: Any) -> None:
    if not isinstance(version, int) or version > FORMAT:
        raise InputError.at(
            path, None, f"this is in format {version}, and this leaveout reads up to {FORMAT}. Upgrade leaveout."
        )


class Writer:
    def __init__(self, writer: Any, file: BinaryIO) -> None:
        self._writer = writer
        self._file = file
        self.notes: dict[str, Any] = {}
        """The notes to store, as JSON, in the file's metadata."""
        self.groups = 0

    def write(self, *tables: Mapping[str, Any]) -> None:
        """Add one row group, with the rows of each table in turn. A table is an Arrow array for each column."""
        schema = self._writer.schema
        columns = [pa.chunked_array([table[name] for table in tables]) for name in schema.names]
        table = pa.Table.from_arrays(columns, schema=schema)
        self._writer.write_table(table, row_group_size=2**26)
        self.groups += 1

    def seal(self) -> None:
        """Note a hash of the rows so far. Unlike the pages' checksums, it shows an edit by another program."""
        self._file.flush()
        size = self._file.tell()
        self.notes["seal"] = [size, _hash_of_start(Path(self._file.name), size)]


def _hash_of_start(path: Path, size: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(min(2**20, size - file.tell())):
            digest.update(chunk)
    return digest.hexdigest()[:20]


@contextmanager
def writing(
    path: Path, types: Mapping[str, Any], *, compress: bool = False, attributes: Mapping[str, Any] | None = None
) -> Iterator[Writer]:
    """Yield a Writer of a Parquet file, which is written atomically. `types` has each column's Arrow type.

    pandas puts the `attributes`, as JSON, in the `attrs` of the frame that it reads.
    """
    import pyarrow.parquet as pq  # the commands for data use this file's arrays alone

    schema = pa.schema(types.items())
    if attributes:
        attrs = {_KEY.decode(): json.dumps({"format": FORMAT, **attributes})}
        schema = schema.with_metadata({"PANDAS_ATTRS": json.dumps(attrs)})
    options = {
        "compression": "snappy" if compress else "none",
        "use_dictionary": [name for name, kind in types.items() if kind == pa.string()],
        "write_statistics": compress,
    }
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, schema, write_page_checksum=True, **options) as parquet,
    ):
        writer = Writer(parquet, file)
        yield writer
        parquet.add_key_value_metadata({_KEY: json.dumps({"format": FORMAT, **writer.notes})})


class Reader:
    """Reads a Parquet file that leaveout wrote. It holds no file open, so a study may have thousands at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._metadata = None
        with self._opened() as file:
            self._metadata = file.metadata
            self.groups: int = file.metadata.num_row_groups
            self.columns: list[str] = file.schema_arrow.names
            self.notes: dict[str, Any] = json.loads(file.metadata.metadata[_KEY])
        require_known_format(path, self.notes.get("format"))

    def read(self, group: int, columns: Sequence[str] | None = None) -> dict[str, Any]:
        # By position, because Parquet reads a dot in a name as a path.
        indices = None if columns is None else [self.columns.index(name) for name in columns]
        with self._opened() as file:
            table = file.reader.read_row_group(group, indices, use_threads=False)
        return {  # `combine_chunks` would copy a single chunk too
            name: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for name, column in zip(table.column_names, table.columns, strict=True)
        }

    def column(self, group: int, name: str) -> Any:
        """Return one column of a row group. The latest few stay in memory."""
        return _cached_column(self, group, name)

    @property
    def is_edited(self) -> bool:
        """Whether its rows have changed since they were sealed."""
        size, digest = self.notes.get("seal", (0, None))
        return digest is not None and _hash_of_start(self.path, size) != digest

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import pyarrow.parquet as pq

        with self.path.open("rb") as file:
            try:
                yield pq.ParquetFile(file, metadata=self._metadata, page_checksum_verification=True, pre_buffer=False)
            except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
                raise DamagedFile(self.path, "is damaged, or leaveout did not write it") from error


@lru_cache(32)
def _cached_column(reader: Reader, group: int, name: str) -> Any:
    return reader.read(group, [name])[name]


def numbers(items: NDArray[Any]) -> Any:
    items = np.ascontiguousarray(items).reshape(-1)
    return pa.Array.from_buffers(pa.from_numpy_dtype(items.dtype), len(items), [None, pa.py_buffer(items)])


def in_rows(blob: bytes) -> Any:
    """Return bytes as an Arrow column of short rows, which Parquet writes quickly. `from_rows` is the inverse."""
    offsets = np.append(np.arange(0, len(blob), 1024, dtype=np.int64), len(blob))
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(blob)])


def from_rows(array: Any) -> bytes:
    return bytes(array.buffers()[2][: array.total_values_length])


def texts(items: Sequence[str | None]) -> Any:
    present = np.packbits(np.array([text is not None for text in items], bool), bitorder="little")
    encoded = [(text or "").encode(errors="replace") for text in items]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    if offsets[-1] >= 2**31:
        raise MemoryError("a column has over 2 GB of text")
    buffers = [present, offsets.astype(np.int32), b"".join(encoded)]
    return pa.Array.from_buffers(pa.string(), len(items), [pa.py_buffer(buffer) for buffer in buffers])


def sparse_texts(items: Mapping[int, str], count: int) -> Any:
    """Return an Arrow column of text that is null except at the given positions. `present` is the inverse."""
    if not items:
        return pa.nulls(count, pa.string())
    return texts([items.get(position) for position in range(count)])


def present(array: Any) -> dict[int, str]:
    if array.null_count == len(array):
        return {}
    return {position: text for position, text in enumerate(array.to_pylist()) if text is not None}


def floats(array: Any) -> NDArray[np.float64]:
    """Return an Arrow column of floats without nulls as a NumPy array, with no copy."""
    if not len(array):
        return np.empty(0)
    return np.frombuffer(array.buffers()[1], dtype=np.float64, count=len(array), offset=8 * array.offset)


def column(array: NDArray[Any]) -> Any:
    """Return an array as an Arrow column of numbers, or of text if it holds objects. `values` is the inverse."""
    return texts(array.tolist()) if array.dtype == object else numbers(array)


def values(array: Any) -> NDArray[Any]:
    return np.array(array.to_pylist(), dtype=object) if array.type == pa.string() else floats(array)
