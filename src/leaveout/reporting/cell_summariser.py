"""The `Summariser` of a study's stored results, which also knows the cells of summary.csv.

replicates.parquet keeps what really happened. Summaries, checks and figures read it through this.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.reporting.cells import NOT_FACTORS, Cell, ChosenCells, independent_mean
from leaveout.reporting.stored import Block, Results
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.mcse import RESAMPLES, Measurement
from leaveout.reporting.summaries.summariser import Analysis, Summariser
from leaveout.simulation.generate import BLOCK


def stored_analysis(results: Results) -> Analysis:
    """Return the analysis in the results' analysis.json, or the plain one if they have none."""
    record = results.analysis_record
    return Analysis.from_record(record) if record else Analysis.plain(results.blocks)


# The `Summariser` of a study's stored results, which also knows the cells of summary.csv


class StudySummariser(Summariser):
    """Summarises the replicates behind each cell of a study's results."""

    results: Results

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

    @property
    def options(self) -> list[str]:
        """The options that methods vary, which are the label columns that change within a scenario."""
        blocks = self.results.blocks
        names = [name for name in self.results.label_columns if name not in NOT_FACTORS]
        pairs = {name: {(block.scenario, block.labels[name]) for block in blocks} for name in names}
        return [name for name in names if len(pairs[name]) > len(self.scenarios)]

    def blocks_by_method(self) -> list[list[Block]]:
        """Return, for each method in each scenario, the blocks of its statistics."""
        groups = groupby(self.results.blocks, lambda block: (block.scenario, block.method))
        return [list(blocks) for _, blocks in groups]

    def failed_for_any(self, blocks: list[Block]) -> Mask:
        """Return where a method failed for any of its statistics."""
        return np.asarray(np.any([self.failed(block) for block in blocks], axis=0))

    def noted(self, selection: ChosenCells) -> ChosenCells:
        """Return the cells of a table or a figure, with notes on interim results and on the failures."""
        names = {block.method: block.labels["method"] for block in self.results.blocks}
        pairs = enumerate(self.analysis.fallbacks)
        fallbacks = {names[method]: names[fallback] for method, fallback in pairs if fallback is not None}
        selection = selection.marked(self.results.interim)
        return selection.with_failure_rules(fallbacks, self.analysis.has_common_failures)


# The Monte Carlo errors of cells that share their random numbers, and so the MCSE of an average of cells.

_FEWEST_RUNS = 5
"""The fewest runs of replicates from which to estimate a correlation."""


def linked_groups(summariser: StudySummariser, cells: Sequence[Cell]) -> list[list[int]]:
    """The cells' positions, grouped by the random numbers that they share. The groups are independent."""
    groups: dict[int, list[int]] = {}
    for position, cell in enumerate(cells):
        groups.setdefault(summariser.analysis.streams[summariser.block_of(cell).scenario], []).append(position)
    return list(groups.values())


class LinkedCells:
    """Cells of one summary that share their random numbers.

    The jackknife leaves each replicate out of all the cells at once. Where a random number may go to one replicate in
    one cell and to its neighbour in another, it leaves out the whole run of replicates that one stream serves.
    A summary that needs the bootstrap gets the same resamples in every cell.
    """

    def __init__(self, summariser: StudySummariser, cells: Sequence[Cell]) -> None:
        if not summariser.analysis.summaries:
            raise ValueError(
                "these cells share their replicates, and the results do not record how they were summarised. "
                "Run or render the study again."
            )
        self._summariser = summariser
        self._cells = cells
        self.count = max(cell.n_used + cell.n_failed for cell in cells)
        layouts = {summariser.analysis.layouts[summariser.block_of(cell).scenario] for cell in cells}
        self.is_measurable = len(layouts) == 1 or self.count >= _FEWEST_RUNS * BLOCK
        self._run = BLOCK if len(layouts) > 1 and self.is_measurable else 1

    def errors(self) -> Array:
        """Return a row for each cell, whose norm is its MCSE. The dot product of two rows is the cells' covariance."""
        if len(self._cells) == 1:
            return np.array([[self._cells[0].mcse]])
        varying = [position for position, cell in enumerate(self._cells) if cell.mcse > 0]
        measurements = [self._summariser.measure_cell(self._cells[position]) for position in varying]
        is_smooth = all(measurement.is_smooth for measurement in measurements)
        starts = np.arange(0, self.count, self._run)
        errors = np.zeros((len(self._cells), len(starts) if is_smooth else RESAMPLES))
        for position, measurement in zip(varying, measurements, strict=True):
            if is_smooth:
                influences = np.pad(measurement.influences(), (0, self.count - measurement.count))
                changes = np.add.reduceat(influences, starts)
            else:
                changes = measurement.resampled_changes(self.count, self._run)
            # The changes give the correlations. Each cell's own MCSE is known more precisely.
            size = np.linalg.norm(changes)
            if size > 0:
                errors[position] = self._cells[position].mcse * changes / size
            else:
                errors[position, 0] = self._cells[position].mcse
        return errors

    def total(self) -> Cell:
        """The sum of the cells. A replicate counts once, and as failed if any cell leaves it out."""
        cells = self._cells
        if len(cells) == 1:
            return cells[0]
        mcse = sum(cell.mcse for cell in cells)  # the most that it can be
        if self.is_measurable and math.isfinite(mcse):
            mcse = float(np.linalg.norm(self.errors().sum(axis=0)))
        is_left_out = np.zeros(self.count, dtype=bool)
        for cell in cells:
            if cell.n_failed:
                measurement = self._summariser.measure_cell(cell)
                is_left_out[: measurement.count] |= ~measurement.is_used
        n_failed = int(is_left_out.sum())
        return Cell({}, sum(cell.value for cell in cells), mcse, self.count - n_failed, n_failed)


def errors_of_means(summariser: StudySummariser, means: Sequence[Sequence[Cell]]) -> Array:
    """Return a row for the mean of each list of cells. The norm of two rows' difference is the paired MCSE."""
    cells = [cell for parts in means for cell in parts]
    sizes = [len(parts) for parts in means]
    weights = np.repeat(np.eye(len(means)) / sizes, sizes, axis=1)
    errors = []
    for group in linked_groups(summariser, cells):
        linked = LinkedCells(summariser, [cells[position] for position in group])
        errors.append(weights[:, group] @ np.nan_to_num(linked.errors()))
    return np.hstack(errors)


def shared_mean(summariser: StudySummariser, cells: Sequence[Cell]) -> Cell:
    """The mean of cells of one summary, some of which may share their replicates."""
    groups = [[cells[position] for position in group] for group in linked_groups(summariser, cells)]
    if len(groups) == len(cells):
        return independent_mean(cells)
    mean = independent_mean([LinkedCells(summariser, group).total() for group in groups])
    scale = len(groups) / len(cells)
    return Cell({}, mean.value * scale, mean.mcse * scale, mean.n_used, mean.n_failed)
