"""The `Summariser` of a study's stored results, which also knows the cells of summary.csv.

replicates.parquet keeps what really happened. Summaries, checks and figures read it through this.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from leaveout.formula.arrays import CHUNK, Mask, chunks
from leaveout.formula.nodes import reducer_names
from leaveout.reporting.cells import NOT_FACTORS, Cell, ChosenCells, grouped
from leaveout.reporting.printing import count_range
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.analysis import Analysis, Block
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.findings import Unsteady, may_be_unsteady, unsteady
from leaveout.reporting.summaries.groups import Groups, end_to_end
from leaveout.reporting.summaries.mcse import Measurement, OtherCells, Summarised
from leaveout.reporting.summaries.summariser import Sources, Summariser

Blame = Callable[[Summary], AbstractContextManager[object]]
"""Gives the context in which a summary is worked out, so that an error can name its place."""


def stored_analysis(results: Results) -> Analysis:
    """Return the analysis in the results' analysis.json, or the plain one if they have none."""
    record = results.analysis_record
    return Analysis.from_record(record) if record else Analysis.plain(results.blocks)


class StudySummariser(Summariser):
    """Summarises the replicates behind each cell of a study's results."""

    results: Results

    def measure(self, block: Block, summary: Summary) -> Measurement:
        """Return the summary of a block, which must lack nothing for it. The summary is no function."""
        columns, count = self.inputs(block, summary)
        others = None
        if summary.other_cells:
            cells = self._other_cells(block, summary).items()
            measurements = {name: self.measure(other, summary.other_cells[name].summary) for name, other in cells}
            run = self.analysis.run(other.scenario for other in self.all_involved(block, summary))
            others = OtherCells(measurements, np.arange(count), run)
        return Measurement(summary, columns, self.analysis.known(block), self.results.level, count, others)

    @cached_property
    def batch_size(self) -> int:
        """How many blocks' summaries to work out together. Each holds arrays as long as its block."""
        return max(1, 4 * CHUNK // max([1, *(block.count for block in self.results.blocks)]))

    def results_of(self, pairs: Sequence[tuple[Block, Summary]], blame: Blame) -> dict[int, Summarised]:
        """Return the results of a batch of blocks' summaries, by their positions.

        A summary that is a function gets none, and nor does one without replicates.
        """
        results: dict[int, Summarised] = {}
        for summary, positions, groups in self._alike(pairs, blame):
            with blame(summary):
                if groups is None:
                    results |= {position: self.measure(*pairs[position]).result for position in positions}
                else:
                    results |= zip(positions, map(Summarised._make, groups.results()[0].tolist()), strict=True)
        return results

    def _alike(
        self, pairs: Sequence[tuple[Block, Summary]], blame: Blame = nullcontext
    ) -> Iterator[tuple[Summary, list[int], Groups | None]]:
        """Yield the positions of the pairs that have one summary, and give it the same columns and constants.

        With them come their `Groups`, unless the summary has `at`.
        """
        alike = defaultdict(list)
        for position, (block, summary) in enumerate(pairs):
            if summary.is_function or not self.has_replicates(block, summary):
                continue
            if summary.other_cells:
                yield summary, [position], None
                continue
            with blame(summary):
                columns, count = self.inputs(block, summary)
            constants = tuple(item for item in self.analysis.known(block).items() if item[0] in summary.names)
            alike[summary, tuple(columns), constants].append((position, columns, count))
        for (summary, names, constants), members in alike.items():
            positions, all_columns, counts = zip(*members, strict=True)
            columns = {name: end_to_end([own[name] for own in all_columns]) for name in names}
            groups = Groups(summary, columns, dict(constants), self.results.level, np.array(counts))
            yield summary, list(positions), groups

    def most_replicates(self, block: Block) -> int:
        """Return the most replicates of any block that shares this one's random numbers."""
        return self._most_by_stream[self.analysis.streams[block.scenario]]

    @cached_property
    def _most_by_stream(self) -> dict[int, int]:
        by_count = sorted(self.results.blocks, key=lambda block: block.count)
        return {self.analysis.streams[block.scenario]: block.count for block in by_count}

    def lacks(self, block: Block, summary: Summary) -> list[str]:
        lacking = super().lacks(block, summary)
        others = self._other_cells(block, summary)
        for name, call in summary.other_cells.items():
            lacking = lacking + (self.lacks(others[name], call.summary) if name in others else [call.text])
        return lacking

    def _other_cells(self, block: Block, summary: Summary) -> dict[str, Block]:
        """Return the block that each `at` of a summary reads, if there is one."""
        others = {}
        for name, call in summary.other_cells.items():
            start = self.sources(block, [name]).get(name[: name.rfind(".") + 1])
            other = start and self._by_labels.get(tuple((start.labels | dict(call.labels)).values()))
            if other:
                others[name] = other
        return others

    def readings(self, block: Block, summary: Summary) -> Iterator[tuple[Sources, Summary]]:
        """Yield the sources of a summary in its own cell, and those of each formula that it reads in another."""
        yield self.sources_of(block, summary), summary
        for name, other in self._other_cells(block, summary).items():
            yield from self.readings(other, summary.other_cells[name].summary)

    def has_replicates(self, block: Block, summary: Summary) -> bool:
        """Whether each cell that a summary reads has replicates. In interim results, some may have none."""
        return all(self.count(sources) for sources, _ in self.readings(block, summary))

    def all_involved(self, block: Block, summary: Summary) -> list[Block]:
        """Return a block of each method, in each scenario, on which a block's summary depends."""
        return [other for sources, _ in self.readings(block, summary) for other in self.involved(sources)]

    # The cells of summary.csv

    @cached_property
    def cells(self) -> list[Cell]:
        """The results' cells, with their counts of the replicates that do not meet a `where`."""
        conditional = [summary.name for summary in self.analysis.summaries if summary.has_condition]
        return [
            self._with_unmet(cell) if cell.labels["summary"] in conditional else cell for cell in self.results.cells
        ]

    def _with_unmet(self, cell: Cell) -> Cell:
        block, summary = self.block_of(cell), self.summary_of(cell)
        if not self.has_replicates(block, summary):
            return cell
        readings = self.readings(block, summary)
        counted = next(sources for sources, formula in readings if reducer_names(formula.tree([])))
        return replace(cell, n_unmet=self.count(counted) - cell.count)

    def measure_cell(self, cell: Cell) -> Measurement:
        """Return the `Measurement` behind a row of summary.csv whose summary is no function."""
        return self.measure(self.block_of(cell), self.summary_of(cell))

    def unsteady_cells(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Unsteady]]:
        """Yield the cells whose summaries rest on few replicates, in order, each with how it does."""
        for part in chunks(len(cells), 1, self.batch_size):
            batch = [cell for cell in cells[part] if cell.mcse > 0]
            suspects: list[int] = []
            for _, positions, groups in self._alike([(self.block_of(cell), self.summary_of(cell)) for cell in batch]):
                suspects += positions if groups is None else compress(positions, groups.doubted(may_be_unsteady))
            for cell in map(batch.__getitem__, sorted(suspects)):
                if finding := unsteady(cell.labels["summary"], self.measure_cell(cell)):
                    yield cell, finding

    def summary_of(self, cell: Cell) -> Summary:
        return next(summary for summary in self.analysis.summaries if summary.gives(cell.labels["summary"]))

    def block_of(self, cell: Cell) -> Block:
        return self._by_labels[tuple(cell.labels[name] for name in self.results.label_columns)]

    def count_of(self, cell: Cell) -> int:
        """Return how many replicates lie behind a cell, whether or not they meet its `where`."""
        return max(self.count(sources) for sources, _ in self.readings(self.block_of(cell), self.summary_of(cell)))

    def scenarios_of(self, cell: Cell) -> set[int]:
        """Return the scenarios whose replicates a cell reads."""
        block = self.block_of(cell)
        if not any(summary.calls_of_at for summary in self.analysis.summaries):
            return {block.scenario}
        return {sources[""].scenario for sources, _ in self.readings(block, self.summary_of(cell))}

    @cached_property
    def _by_labels(self) -> dict[tuple[str, ...], Block]:
        return {tuple(block.labels.values()): block for block in self.blocks}

    @property
    def options(self) -> list[str]:
        """The options that methods vary, which are the label columns that change within a scenario."""
        blocks = self.results.blocks
        names = [name for name in self.results.label_columns if name not in NOT_FACTORS]
        pairs = {name: {(block.scenario, block.labels[name]) for block in blocks} for name in names}
        return [name for name in names if len(pairs[name]) > len(self.scenarios)]

    def blocks_by_method(self) -> list[list[Block]]:
        """Return, for each method in each scenario, the blocks of its statistics."""
        return list(self._statistics.values())

    def failed_for_any(self, blocks: list[Block]) -> Mask:
        """Return where a method failed for any of its statistics."""
        return np.asarray(np.any([self.failed(block) for block in blocks], axis=0))

    def noted(self, selection: ChosenCells) -> ChosenCells:
        """Return the cells of a table or a figure, with notes on interim results, conditions and failures."""
        remarks = list(selection.remarks)
        for (summary,) in grouped((cell for cell in selection.cells if cell.n_unmet), ["summary"]):
            cells = [cell for cell in selection.cells if cell.labels["summary"] == summary]
            word, counts = selection.words.level("summary", summary), (cell.n_used for cell in cells if cell.count)
            remarks.append(f"Replicates that meet the condition of {word}: {count_range(counts)}.")

        names = {block.method: block.labels["method"] for block in self.results.blocks}
        pairs = [(names[own], names[other]) for own, other in enumerate(self.analysis.fallbacks) if other is not None]
        shown = [pair for pair in dict(pairs).items() if pair[0] in selection.dimensions["method"]]
        for pair in shown:
            method, fallback = (selection.words.level("method", name) for name in pair)
            remarks.append(f"Where {method} fails, it takes the results of {fallback}.")
        if self.analysis.has_common_failures:
            remarks.append("A replicate on which any method fails is left out for all.")
        return replace(selection, remarks=tuple(remarks), has_fallbacks=bool(shown)).marked(self.results.interim)
