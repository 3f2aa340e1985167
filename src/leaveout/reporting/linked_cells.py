"""Cells that share their random numbers: their covariances, and the MCSE of their mean."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Mask
from leaveout.reporting.cells import Cell, independent_mean
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.mcse import FEWEST_RUNS


def linked_groups(summariser: StudySummariser, cells: Sequence[Cell]) -> list[list[int]]:
    """The cells' positions, grouped by the random numbers that they share. The groups are independent."""
    streams = [[summariser.analysis.streams[scenario] for scenario in summariser.scenarios_of(cell)] for cell in cells]
    linked_to: dict[int, int] = {}  # a cell with `at` links several streams

    def last_link(stream: int) -> int:
        while linked_to.get(stream, stream) != stream:
            stream = linked_to[stream]
        return stream

    for its_streams in streams:
        links = set(map(last_link, its_streams))
        linked_to |= dict.fromkeys(links, min(links))
    groups: dict[int, list[int]] = {}
    for position, its_streams in enumerate(streams):
        groups.setdefault(last_link(its_streams[0]), []).append(position)
    return list(groups.values())


class LinkedCells:
    """Cells of one summary that share their random numbers.

    The jackknife leaves each replicate out of all the cells at once. Where a random number may go to one replicate in
    one cell and to its neighbour in another, it leaves out the whole run of replicates that one stream serves.
    A summary that needs the bootstrap gets the same resamples in every cell. Those of a function are stored, and are of
    single replicates. A cell with fewer replicates than another keeps those of each resample that it has.
    """

    def __init__(self, summariser: StudySummariser, cells: Sequence[Cell]) -> None:
        if not summariser.analysis.summaries:
            raise ValueError(
                "these cells share their replicates, and the results do not record how they were summarised. "
                "Run or render the study again."
            )
        self._summariser = summariser
        self._cells = cells
        self.count = max(map(summariser.count_of, cells))
        self._is_function = summariser.summary_of(cells[0]).is_function
        run = summariser.analysis.run(scenario for cell in cells for scenario in summariser.scenarios_of(cell))
        self.is_measurable = run == 1 or (self.count >= FEWEST_RUNS * run and not self._is_function)
        self._run = run if self.is_measurable else 1

    def errors(self) -> Array:
        """Return a row for each cell, whose norm is its MCSE. The dot product of two rows is the cells' covariance."""
        if len(self._cells) == 1:
            return np.array([[self._cells[0].mcse]])
        varying = [position for position, cell in enumerate(self._cells) if cell.mcse > 0]
        all_changes = self._changes([self._cells[position] for position in varying])
        errors = np.zeros((len(self._cells), max(map(len, all_changes), default=1)))
        for position, changes in zip(varying, all_changes, strict=True):
            # The changes give the correlations. Each cell's own MCSE is known more precisely.
            size = np.linalg.norm(changes)
            if size > 0:
                errors[position] = self._cells[position].mcse * changes / size
            else:
                errors[position, 0] = self._cells[position].mcse
        return errors

    def mcses(self, weights: Array) -> Array:
        """Return the MCSE of the cells' weighted sum, for each row of `weights`. An unknown MCSE counts as 0.

        Where the covariances cannot be measured, it is the most that it can be: the sum of the MCSEs of the parts
        whose random numbers are in step.
        """
        errors = np.nan_to_num(self.errors())
        layouts = self._summariser.analysis.layouts
        parts = defaultdict(list)
        for position, cell in enumerate(self._cells):
            scenarios = () if self.is_measurable else self._summariser.scenarios_of(cell)
            parts[frozenset(layouts[scenario] for scenario in scenarios)].append(position)
        return np.asarray(sum(np.linalg.norm(weights[:, part] @ errors[part], axis=1) for part in parts.values()))

    def _changes(self, cells: list[Cell]) -> list[Array]:
        """Return each cell's changes, on the same selections of the replicates."""
        if self._is_function:
            stored = self._summariser.results.resamples
            if not all(tuple(cell.labels.values()) in stored for cell in cells):
                raise ValueError("records/resamples.json is missing or damaged. Render the study again.")
            return [np.array(stored[tuple(cell.labels.values())]) for cell in cells]
        measurements = list(map(self._summariser.measure_cell, cells))
        if not all(measurement.is_smooth for measurement in measurements):
            return [measurement.resampled_changes(self.count, self._run) for measurement in measurements]
        starts = np.arange(0, self.count, self._run)
        return [np.add.reduceat(self._padded(measurement.influences()), starts) for measurement in measurements]

    def _padded(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.pad(values, (0, self.count - len(values)))

    def total(self) -> Cell:
        """The sum of the cells. A replicate counts once, and as failed if any cell leaves it out."""
        cells = self._cells
        if len(cells) == 1:
            return cells[0]
        mcse = sum(cell.mcse for cell in cells)  # the most that it can be
        if self.is_measurable and math.isfinite(mcse):
            mcse = float(np.linalg.norm(self.errors().sum(axis=0)))
        is_used, is_failed = np.any([self._used_and_failed(cell) for cell in cells], axis=0)
        n_used, n_failed = int((is_used & ~is_failed).sum()), int(is_failed.sum())
        n_unmet = max(cell.count for cell in cells) - n_used - n_failed if any(cell.n_unmet for cell in cells) else 0
        return Cell({}, sum(cell.value for cell in cells), mcse, n_used, n_failed, n_unmet)

    def _used_and_failed(self, cell: Cell) -> list[Mask]:
        if cell.n_used == self.count or not self._summariser.count_of(cell):
            return [np.full(self.count, cell.n_used > 0), np.zeros(self.count, dtype=bool)]
        if self._is_function:
            is_failed = self._summariser.left_out(self._summariser.block_of(cell), self._summariser.summary_of(cell))
            return [self._padded(~is_failed), self._padded(is_failed)]
        measurement = self._summariser.measure_cell(cell)
        return [self._padded(measurement.is_used), self._padded(measurement.is_failed)]


def mcses_of_contrasts(summariser: StudySummariser, means: Sequence[Sequence[Cell]], contrasts: Array) -> Array:
    """Return the MCSE of each row of `contrasts`, which has a weight for the mean of each list of cells."""
    cells = [cell for parts in means for cell in parts]
    sizes = [len(parts) for parts in means]
    weights = np.repeat(contrasts / sizes, sizes, axis=1)
    variances = np.zeros(len(contrasts))
    for group in linked_groups(summariser, cells):
        variances += LinkedCells(summariser, [cells[position] for position in group]).mcses(weights[:, group]) ** 2
    return np.sqrt(variances)


def shared_mean(summariser: StudySummariser, cells: Sequence[Cell]) -> Cell:
    """The mean of cells of one summary, some of which may share their replicates."""
    groups = [[cells[position] for position in group] for group in linked_groups(summariser, cells)]
    if len(groups) == len(cells):
        return independent_mean(cells)
    mean = independent_mean([LinkedCells(summariser, group).total() for group in groups])
    scale = len(groups) / len(cells)
    return replace(mean, value=mean.value * scale, mcse=mean.mcse * scale)
