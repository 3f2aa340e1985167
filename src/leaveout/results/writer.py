"""Write replicates.parquet in row groups of one size, whatever the sizes of its blocks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout.files import parquet
from leaveout.results.stored import GROUP_ROWS, plain_numbers
from leaveout.simulation.estimates import Estimates


class ReplicatesWriter:
    def __init__(self, file: parquet.Writer, dimensions: Mapping[str, list[str]], columns: list[str]) -> None:
        self._file, self.dimensions, self._columns, self.notes = file, dimensions, columns, file.notes
        self._values = {name: _label_values(name, labels) for name, labels in dimensions.items()}
        self._waiting: list[dict[str, Any]] = []
        self._room = GROUP_ROWS
        self.notes |= {"dimensions": dimensions, "group_rows": GROUP_ROWS, "column_sets": [], "blocks": []}

    def add(self, labels: dict[str, str], scenario: int, method: int, estimates: Estimates, given: list[str]) -> None:
        sets, own_labels = self.notes["column_sets"], [labels.get(name, "") for name in self.dimensions]
        if given not in sets:
            sets.append(given)
        self.notes["blocks"].append([own_labels, scenario, method, estimates.count, sets.index(given)])
        errors, start = parquet.sparse_texts(estimates.errors, estimates.count), 0
        while count := min(self._room, estimates.count - start):
            piece = {
                "replicate": parquet.numbers(np.arange(start + 1, start + count + 1)),
                "error": errors.slice(start, count),
            }
            for name, label in zip(self.dimensions, own_labels, strict=True):
                piece[name] = pa.repeat(self._values[name][label], count)
            for name in self._columns:
                values = (
                    estimates.columns[name][start : start + count]
                    if name in estimates.columns
                    else np.full(count, np.nan)
                )
                piece[name] = parquet.numbers(values)
            self._waiting.append(piece)
            start, self._room = start + count, self._room - count
            if not self._room:
                self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._file.write(
                {name: pa.chunked_array([own[name] for own in self._waiting]) for name in self._waiting[0]}
            )
        self._waiting, self._room = [], GROUP_ROWS


def _label_values(name: str, labels: list[str]) -> dict[str, Any]:
    """An Arrow scalar for each label, and a null for ""."""
    numbers = plain_numbers(name, labels)
    array = parquet.texts(labels) if numbers is None else parquet.numbers(np.array(numbers))
    return dict(zip(labels, array, strict=True)) | {"": pa.nulls(1, array.type)[0]}


@contextmanager
def writing_replicates(
    path: Path, dimensions: Mapping[str, list[str]], columns: list[str]
) -> Iterator[ReplicatesWriter]:
    types = {name: _label_values(name, labels)[""].type for name, labels in dimensions.items()}
    types |= {"replicate": pa.int64()} | dict.fromkeys(columns, pa.float64()) | {"error": pa.string()}
    with parquet.writing(path, types, compress=True) as file:
        yield (writer := ReplicatesWriter(file, dimensions, columns))
        writer.flush()
