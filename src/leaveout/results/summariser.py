"""The replicates as a study analyses them, after `fallback` and `failures: common`; and their summaries.

replicates.parquet keeps what really happened. Summaries, checks and figures read it through a `Summariser`.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.results.analysis import analysis_of
from leaveout.results.stored import Block, Results
from leaveout.study.study import LoadedStudy
from leaveout.summaries.analysis import Analysis
from leaveout.summaries.catalogue import FAILED, INTERVAL_COLUMNS, NULL_VALUE, Summary, is_end, is_implied
from leaveout.summaries.column_checks import has_failed
from leaveout.summaries.comparisons import lacks_value
from leaveout.summaries.mcse import Measurement, implied_end
from leaveout.views.cells import Cell
from leaveout.views.chosen import ChosenCells

Sources = dict[str, Block]
"""The blocks that some names read, by the names' prefix: "" for the method's own, and "cox." for another's."""


class Summariser:
    def __init__(self, results: Results, analysis: Analysis) -> None:
        self.results = results
        self.analysis = analysis
        self.scenarios = {
            scenario: {(block.method, block.labels.get("statistic", "")): block for block in blocks}
            for scenario, blocks in groupby(results.blocks, lambda block: block.scenario)
        }
        """The blocks of each scenario, by method and statistic."""
        self._held_failures: dict[int, Mask] = {}

    @classmethod
    def of(cls, study: LoadedStudy, results: Results) -> Self:
        return cls(results, analysis_of(study))

    # Summaries

    def measure(self, block: Block, summary: Summary) -> Measurement:
        """The block must have all that the summary needs."""
        sources = self.sources(block, summary.names)
        columns = self.read(sources, summary.reads(self.columns(sources)))
        return Measurement(summary, columns, self._constants(block), self.results.level, self.count(sources))

    def measure_cell(self, cell: Cell) -> Measurement:
        """What is behind a row of summary.csv."""
        return self.measure(self.block_of(cell), self.summary_of(cell))

    def available(self, block: Block, summary: Summary) -> list[str]:
        """The columns and constants that the summary can use in this block."""
        return [*self.columns(self.sources(block, summary.names)), *self._constants(block)]

    def _constants(self, block: Block) -> dict[str, float]:
        analysis = self.analysis
        null_values = analysis.null_values[block.scenario]
        null_value = null_values.get(block.labels.get("statistic", ""), null_values.get("", 0))
        return analysis.constants[block.scenario] | analysis.options[block.method] | {NULL_VALUE: null_value}

    def summary_of(self, cell: Cell) -> Summary:
        return next(summary for summary in self.analysis.summaries if summary.name == cell.labels["summary"])

    def block_of(self, cell: Cell) -> Block:
        return self._by_labels[tuple(cell.labels[name] for name in self.results.label_columns)]

    @cached_property
    def _by_labels(self) -> dict[tuple[str, ...], Block]:
        return {tuple(block.labels.values()): block for block in self.results.blocks}

    # Replicates

    def sources(self, block: Block, names: Iterable[str]) -> Sources:
        """The block, and those of the other methods that the names mention, as far as they run in its scenario."""
        sources = {"": block}
        partners = self.analysis.partners[block.method]
        for method in dict.fromkeys(name.rpartition(".")[0] for name in names):
            other = self.beside(block, partners.get(method))
            if other:
                sources[f"{method}."] = other
        return sources

    def beside(self, block: Block, method: int | None) -> Block | None:
        """Another method's block for the same scenario and statistic."""
        if method is None:
            return None
        blocks = self.scenarios[block.scenario]
        return blocks.get((method, block.labels.get("statistic", ""))) or blocks.get((method, ""))

    def columns(self, sources: Sources) -> list[str]:
        """The names that can be read from the sources."""
        return [prefix + name for prefix, block in sources.items() for name in [*self._columns(block), FAILED]]

    def involved(self, sources: Sources) -> list[Block]:
        """All the blocks on which the sources' values depend."""
        if self.analysis.has_common_failures:
            return list(self.scenarios[sources[""].scenario].values())
        return [link for block in sources.values() for link in self._chain(block)]

    def count(self, sources: Sources) -> int:
        """How many replicates they have in common."""
        return min(block.count for block in self.involved(sources))

    def read(self, sources: Sources, names: Iterable[str]) -> dict[str, Array]:
        """The named columns, on the replicates that the sources have in common, without a value where left out."""
        wanted = set(names)
        count = self.count(sources)
        columns = {}
        for prefix, whole_block in sources.items():
            block = replace(whole_block, count=count)
            its_names = [name for name in self._columns(block) if prefix + name in wanted]
            for name, column in self._with_fallback(block, its_names).items():
                if self.analysis.has_common_failures:
                    no_value = np.array(None, dtype=column.dtype)
                    column = np.where(self._common_failures(block.scenario), no_value, column)
                columns[prefix + name] = column
            if prefix + FAILED in wanted:
                columns[prefix + FAILED] = self.failed(block).astype(float)
        return columns

    def failed(self, block: Block) -> Mask:
        """Where the method itself failed."""
        outputs = [name for name in block.columns if name not in ("truth", "seconds")]
        if not outputs:
            return ~lacks_value(self.results.read(block, ["error"])["error"])
        return has_failed(self.results.read(block, ["estimate"] if "estimate" in outputs else outputs))

    def blocks_by_method(self) -> list[list[Block]]:
        """For each method in each scenario, the blocks of its statistics."""
        groups = groupby(self.results.blocks, lambda block: (block.scenario, block.method))
        return [list(blocks) for _, blocks in groups]

    def failed_for_any(self, blocks: list[Block]) -> Mask:
        """Where a method failed for any of its statistics."""
        return np.asarray(np.any([self.failed(block) for block in blocks], axis=0))

    def _common_failures(self, scenario: int) -> Mask:
        """Where some method of the scenario failed, and so did its fallbacks. The last scenario's is held."""
        if scenario not in self._held_failures:
            blocks = self.scenarios[scenario].values()
            count = min(block.count for block in blocks)
            failed = np.zeros(count, dtype=bool)
            for block in blocks:
                failed |= np.all([self.failed(replace(link, count=count)) for link in self._chain(block)], axis=0)
            self._held_failures = {scenario: failed}
        return self._held_failures[scenario]

    # Fallbacks

    def fallback(self, block: Block) -> Block | None:
        return self.beside(block, self.analysis.fallbacks[block.method])

    def noted(self, selection: ChosenCells) -> ChosenCells:
        """The cells of a table or a figure, with remarks on what became of the failures."""
        names = {block.method: block.labels["method"] for block in self.results.blocks}
        pairs = enumerate(self.analysis.fallbacks)
        fallbacks = {names[method]: names[fallback] for method, fallback in pairs if fallback is not None}
        return selection.with_failure_rules(fallbacks, self.analysis.has_common_failures)

    def _chain(self, block: Block) -> list[Block]:
        """The block, its fallback's, that one's fallback's, and so on."""
        fallback = self.fallback(block)
        return [block, *self._chain(fallback)] if fallback else [block]

    def _columns(self, block: Block) -> list[str]:
        """Those that the method gives. With a fallback, also those that keep the fallback's interval as it is."""
        fallback = self.fallback(block)
        if not (fallback and is_implied("low", block.columns)):
            return block.columns
        extra = [name for name in self._columns(fallback) if name in INTERVAL_COLUMNS and name not in block.columns]
        return block.columns + extra

    def _with_fallback(self, block: Block, names: list[str]) -> dict[str, Array]:
        columns = self.results.read(block, [name for name in names if name in block.columns])
        fallback = self.fallback(block)
        if not fallback:
            return columns
        columns |= {name: self._implied(block, name) for name in names if name not in columns}
        failed = self.failed(block)
        taken_names = [name for name in names if name != "truth" and name in self._columns(fallback)]
        for name, column in self._with_fallback(replace(fallback, count=block.count), taken_names).items():
            columns[name] = np.where(failed, column, columns[name])
        return columns

    def _implied(self, block: Block, name: str) -> Array:
        """The `low`, `high` or `df` of a method that does not give it. A normal quantile is t's at infinite df."""
        if not is_end(name):
            return np.full(block.count, np.inf)
        given = self.results.read(block, [part for part in INTERVAL_COLUMNS if part in block.columns])
        return implied_end(name, given, self.results.level)
