"""Write replicates.parquet in row groups of one size, whatever the sizes of its blocks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout.files import parquet
from leaveout.results.stored import GROUP_ROWS, plain_numbers
from leaveout.simulation.estimates import Estimates, as_text


class ReplicatesWriter:
    def __init__(
        self, file: parquet.Writer, dimensions: Mapping[str, list[str]], columns: list[str], texts: set[str]
    ) -> None:
        self._texts = texts
        self._file = file
        self._columns = columns
        self._label_values = {name: _label_values(name, labels) for name, labels in dimensions.items()}
        self._waiting: list[dict[str, Any]] = []
        self._room = GROUP_ROWS
        self.rows = 0
        self.dimensions = dimensions
        self.notes = file.notes
        self.notes |= {"dimensions": dimensions, "group_rows": GROUP_ROWS, "column_sets": [], "blocks": []}
        self.notes["text_columns"] = sorted(texts)

    def add(self, labels: dict[str, str], scenario: int, method: int, estimates: Estimates, given: list[str]) -> None:
        """Append one block of replicates. `given` are the columns that its method gives."""
        column_sets = self.notes["column_sets"]
        if given not in column_sets:
            column_sets.append(given)
        labels = {name: labels.get(name, "") for name in self.dimensions}
        self.notes["blocks"].append(
            [list(labels.values()), scenario, method, estimates.count, column_sets.index(given)]
        )
        self.rows += estimates.count
        errors = parquet.sparse_texts(estimates.errors, estimates.count)
        start = 0
        while start < estimates.count:
            count = min(self._room, estimates.count - start)
            self._waiting.append(self._piece(labels, estimates, start, count) | {"error": errors.slice(start, count)})
            start += count
            self._room -= count
            if not self._room:
                self.flush()

    def _piece(self, labels: dict[str, str], estimates: Estimates, start: int, count: int) -> dict[str, Any]:
        piece = {name: pa.repeat(self._label_values[name][label], count) for name, label in labels.items()}
        piece["replicate"] = parquet.numbers(np.arange(start + 1, start + count + 1))
        for name in self._columns:
            column = estimates.columns.get(name)
            values = np.full(count, np.nan) if column is None else column[start : start + count]
            piece[name] = parquet.column(as_text(values) if name in self._texts else values)
        return piece

    def flush(self) -> None:
        if self._waiting:
            names = self._waiting[0]
            self._file.write({name: pa.chunked_array([piece[name] for piece in self._waiting]) for name in names})
        self._waiting = []
        self._room = GROUP_ROWS


def _label_values(name: str, labels: list[str]) -> dict[str, Any]:
    """An Arrow scalar for each label, and a null for ""."""
    numbers = plain_numbers(name, labels)
    array = parquet.texts(labels) if numbers is None else parquet.numbers(np.array(numbers))
    return dict(zip(labels, array, strict=True)) | {"": pa.nulls(1, array.type)[0]}


@contextmanager
def writing_replicates(
    path: Path, dimensions: Mapping[str, list[str]], columns: list[str], texts: set[str], level: float
) -> Iterator[ReplicatesWriter]:
    types = {name: _label_values(name, labels)[""].type for name, labels in dimensions.items()}
    types["replicate"] = pa.int64()
    types |= {name: pa.string() if name in texts else pa.float64() for name in columns}
    types["error"] = pa.string()
    with parquet.writing(path, types, compress=True, attributes={"level": level, "dimensions": dimensions}) as file:
        writer = ReplicatesWriter(file, dimensions, columns, texts)
        writer.notes["level"] = level
        yield writer
        writer.flush()
        file.seal()
