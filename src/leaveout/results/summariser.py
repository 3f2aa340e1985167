"""The `Summariser` of a study's stored results, which also knows the cells of summary.csv.

replicates.parquet keeps what really happened. Summaries, checks and figures read it through this.
"""

from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np

from leaveout.formula.arrays import Mask
from leaveout.results.analysis import analysis_of
from leaveout.results.stored import Block, Results
from leaveout.study.study import LoadedStudy
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import Measurement
from leaveout.summaries.summariser import Summariser
from leaveout.views.cells import Cell
from leaveout.views.chosen import ChosenCells


class StudySummariser(Summariser):
    """Summarises the replicates behind each cell of a study's results."""

    results: Results

    @classmethod
    def of(cls, study: LoadedStudy, results: Results) -> Self:
        return cls(results, analysis_of(study))

    def measure_cell(self, cell: Cell) -> Measurement:
        """Return the `Measurement` behind a row of summary.csv."""
        return self.measure(self.block_of(cell), self.summary_of(cell))

    def summary_of(self, cell: Cell) -> Summary:
        return next(summary for summary in self.analysis.summaries if summary.name == cell.labels["summary"])

    def block_of(self, cell: Cell) -> Block:
        return self._by_labels[tuple(cell.labels[name] for name in self.results.label_columns)]

    @cached_property
    def _by_labels(self) -> dict[tuple[str, ...], Block]:
        return {tuple(block.labels.values()): block for block in self.results.blocks}

    def blocks_by_method(self) -> list[list[Block]]:
        """Return, for each method in each scenario, the blocks of its statistics."""
        groups = groupby(self.results.blocks, lambda block: (block.scenario, block.method))
        return [list(blocks) for _, blocks in groups]

    def failed_for_any(self, blocks: list[Block]) -> Mask:
        """Return where a method failed for any of its statistics."""
        return np.asarray(np.any([self.failed(block) for block in blocks], axis=0))

    def noted(self, selection: ChosenCells) -> ChosenCells:
        """Return the cells of a table or a figure, with notes on what became of the failures."""
        names = {block.method: block.labels["method"] for block in self.results.blocks}
        pairs = enumerate(self.analysis.fallbacks)
        fallbacks = {names[method]: names[fallback] for method, fallback in pairs if fallback is not None}
        return selection.with_failure_rules(fallbacks, self.analysis.has_common_failures)
