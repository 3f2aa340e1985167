"""A file of any simulation's replicates, as the table that summaries read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.cli.analysis.console import COMMAND_WORDS
from leaveout.cli.analysis.inputs import observations
from leaveout.formula.arrays import Indices
from leaveout.messages import Notice
from leaveout.readers import DataTable
from leaveout.readers.numbers import Floats, Rows
from leaveout.readers.table import as_text
from leaveout.study.layout import Layout
from leaveout.summaries.table import FIRST_VALUES, Labels


def study_rules(file: DataTable, path: str | Path) -> dict[str, Any] | None:
    """Return the notes of a study's replicates.parquet, with the analysis.json of its folder if it stands in one."""
    layout = Layout(Path(path).parent)
    if file.study and Path(path) == layout.replicates and (analysis := layout.read_analysis()):
        return file.study | {"analysis": analysis}
    return file.study


class FileTable:
    """Some rows of a file, as a `Table`."""

    def __init__(self, file: DataTable, rows: Rows, study: Mapping[str, Any] | None) -> None:
        self.file = file
        self.study = study
        self.names = [name for name in file.names if file.names.count(name) == 1 and not file.column(name).sources]
        self._rows = rows
        self._labels: dict[str, Labels] = {}
        self._numbers: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, name: str) -> str | None:
        return self.file.column(name).name if self.file.has(name) else None

    def numbers(self, name: str) -> Floats:
        if name not in self._numbers:
            self._numbers[name] = observations(self.file, name)[self._rows]
        return self._numbers[name]

    def texts(self, name: str) -> Floats:
        names, codes = self.labels(name)
        return np.array([text or None for text in names], dtype=object)[codes]

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            labels = self.file.labels(name)
            self._labels[name] = Labels(labels.names, labels.codes[self._rows])
        return self._labels[name]

    def first_values(self, name: str) -> list[str]:
        return list(as_text(self.file.column(name).values[:FIRST_VALUES]).to_pylist())

    def place(self, rows: Indices) -> str:
        return self.file.place(self._rows[rows])

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        if rows is None:
            return self.file.error(notice.worded(COMMAND_WORDS))
        return self.file.error(notice.worded(COMMAND_WORDS), self._rows[rows])
