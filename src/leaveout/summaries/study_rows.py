"""The rows of a table that a study wrote, matched to the study's blocks, so that its own rules apply to them."""

import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.summaries.analysis import Analysis, Block, stored_blocks
from leaveout.summaries.table import Table, first_rows, numbered


@dataclass(frozen=True)
class StudyRows:
    """The blocks of a study that a table has rows of, in the study's order."""

    blocks: list[Block]
    analysis: Analysis
    block_numbers: Indices
    """The position in `blocks` of each row's block."""

    @classmethod
    def of(cls, table: Table) -> Self | None:
        """Return the match, or None unless the table has a study's label columns, with labels of that study."""
        notes: Mapping[str, Any] = table.study or {}
        if "blocks" not in notes or not all(table.find(name) for name in [*notes["dimensions"], "replicate"]):
            return None
        columns = {name: table.labels(name) for name in notes["dimensions"]}
        cells = numbered(len(table), [column.codes for column in columns.values()])
        first = first_rows(cells)
        labels_of_cells = []
        for name, column in columns.items():
            spellings = _spellings(notes["dimensions"][name])
            labels = [spellings.get(text, spellings.get(_as_number(text))) for text in column.names]
            labels_of_cells.append([labels[code] for code in column.codes[first].tolist()])

        blocks = stored_blocks(notes)
        position_of = {tuple(block.labels.values()): position for position, block in enumerate(blocks)}
        positions = np.array([position_of.get(labels, -1) for labels in zip(*labels_of_cells, strict=True)])
        if positions.min() < 0:
            return None
        analysis = Analysis.from_record(notes["analysis"]) if notes.get("analysis") else Analysis.plain(blocks)
        present, block_of_cell = np.unique(positions, return_inverse=True)
        return cls([blocks[position] for position in present], analysis, block_of_cell[cells])

    @property
    def links_methods(self) -> bool:
        """Whether one method's summaries depend on where another failed."""
        return self.analysis.has_common_failures or any(method is not None for method in self.analysis.fallbacks)

    def constants(self, names: Iterable[str]) -> dict[str, Array]:
        """Return those of the names that the study gives values to, with a value for each block, or else NaN."""
        known = [self.analysis.known(block) for block in self.blocks]
        given = set().union(*known).intersection(names)
        return {name: np.array([values.get(name, np.nan) for values in known]) for name in sorted(given)}


def sole_null_value(notes: Mapping[str, Any]) -> float | None:
    """Return a study's null value, if it is known and the same for all its rows."""
    if notes["format"] == 1:  # format 1 had no null_value
        return 0.0
    if not notes.get("analysis"):
        return None
    by_scenario = Analysis.from_record(notes["analysis"]).null_values
    values = {float(value) for by_statistic in by_scenario for value in ({"": 0} | by_statistic).values()}
    return values.pop() if len(values) == 1 else None


def _spellings(labels: list[str]) -> dict[str | float | None, str]:
    """Return a study's labels, by what a table may have made of them: tidied text, or a number."""
    spellings: dict[str | float | None, str] = {_as_number(label): label for label in labels}
    spellings.pop(None, None)
    spellings |= {unicodedata.normalize("NFC", label.strip()): label for label in labels}
    return spellings | {label: label for label in ["", *labels]}


def _as_number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None
