"""The one summariser of a study's replicates and of any table's. It defines a column, a failure and a pair."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.reporting.summaries.analysis import Analysis, Block
from leaveout.reporting.summaries.binding import implied_end, lacks_value, mask_of
from leaveout.reporting.summaries.catalogue import (
    FAILED,
    INTERVAL_COLUMNS,
    R_NAMES,
    STATISTIC,
    Summary,
    done_without,
    is_end,
    is_implied,
    with_usual_names,
)
from leaveout.reporting.summaries.outputs import Fault, ambiguous, impossible, resembled
from leaveout.reporting.summaries.per_replicate import PRESENT, AcrossStatistics, PerReplicate

Sources = dict[str, Block]
"""The blocks that some names read, by the names' prefix: "" for the method's own, and "cox." for another's."""


class Replicates(Protocol):
    """Replicates in blocks. Those at one position in the blocks of a scenario come from one data set."""

    level: float

    @property
    def blocks(self) -> list[Block]:
        """All the blocks, with those of one scenario next to each other."""

    @property
    def not_outputs(self) -> Collection[str]:
        """The columns that have values even where a method has failed."""

    @property
    def factor_columns(self) -> Collection[str]:
        """The columns that are the same for all the statistics of a method, and so can be read for the whole."""

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        """Return the first `block.count` values of some columns, with NaN, or None among text, for no value."""


class _Needs(NamedTuple):
    """The columns that a summary lacks, reads, and does without by assuming a normal interval."""

    lacks: list[str]
    reads: list[str]
    does_without: set[str]


@lru_cache(maxsize=1024)  # thousands of blocks may have the same columns
def _needs(summary: Summary, columns: tuple[str, ...], constants: tuple[str, ...]) -> _Needs:
    available = [*columns, *constants]
    return _Needs(summary.lacks(available), summary.reads(columns), done_without(summary, available))


class Summariser:
    """Reads replicates as an analysis says, after `fallback` and `failures: common`, and summarises them."""

    def __init__(self, results: Replicates, analysis: Analysis) -> None:
        self.results = results
        self.analysis = analysis
        self.scenarios = {
            scenario: {(block.method, block.labels.get("statistic", "")): block for block in blocks}
            for scenario, blocks in groupby(results.blocks, lambda block: block.scenario)
        }
        """The blocks of each scenario, by method and statistic."""
        self._statistics: dict[tuple[int, int], list[Block]] = {}
        """The blocks of each method's statistics, by scenario and method."""
        for block in results.blocks:
            self._statistics.setdefault((block.scenario, block.method), []).append(block)
        self._per_replicate = {formula.name: formula for formula in analysis.per_replicate}
        # A summary with `at` goes back and forth between a few scenarios.
        self._common_failures = lru_cache(maxsize=16)(self._find_common_failures)
        self._across_statistics = lru_cache(maxsize=256)(self._compute_across_statistics)
        self._per_replicate_names = lru_cache(maxsize=256)(self._find_per_replicate_names)

    # Summaries

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks that may have summaries. With `per_replicate`, each method's whole comes before its statistics."""
        blocks = []
        for method, statistics in self._statistics.items():
            whole = self._wholes.get(method)
            blocks += [whole, *statistics] if whole and whole.is_whole else statistics
        return blocks

    def is_place_for(self, block: Block, summary: Summary) -> bool:
        """Whether the block is of the kind that the summary is of: a method's whole, or one of its statistics."""
        whole = self._wholes.get((block.scenario, block.method))
        return block is whole if whole and self._is_of_whole(whole, summary) else not block.is_whole

    def _is_of_whole(self, whole: Block, summary: Summary) -> bool:
        """Whether a summary reads values of `per_replicate`, and no column of a single statistic."""
        names = {name.rpartition(".")[2] for part in summary.parts for name in part.names}
        if names.isdisjoint(self._per_replicate):
            return summary.takes_per_replicate
        return not any(self._needs(self.sources(whole, part.names), part).lacks for part in summary.parts)

    def inputs(self, block: Block, summary: Summary) -> tuple[dict[str, Array], int]:
        """Return the columns that the summary reads for a block, and their length."""
        sources = self.sources_of(block, summary)
        count = self.count(sources)
        if not summary.is_function:
            return self.read(sources, self._needs(sources, summary).reads), count
        names = self._frame_columns(block, summary)
        columns = self.read(sources, names)
        return {name: columns[name] for name in names} | {FAILED: self.left_out(block, summary).astype(float)}, count

    def _frame_columns(self, block: Block, function: Summary) -> list[str]:
        """Return the names of the columns that a function gets."""
        if function.takes_per_replicate:
            return self._per_replicate_names(block.scenario, block.method)
        return [name for name in self._columns(block) if name != PRESENT]

    def available(self, block: Block, summary: Summary) -> list[str]:
        """Return the columns and constants that the summary can use in this block."""
        return [*self.columns(self.sources(block, summary.names)), *self.analysis.known(block)]

    def lacks(self, block: Block, summary: Summary) -> list[str]:
        """Return what a block lacks for the summary. If that is anything, the block has no row for it."""
        if summary.takes_per_replicate and not self._frame_columns(block, summary):
            return ["per_replicate"]
        return self._needs(self.sources(block, summary.names), summary).lacks

    def _needs(self, sources: Sources, summary: Summary) -> _Needs:
        return _needs(summary, tuple(self.columns(sources)), tuple(self.analysis.known(sources[""])))

    def faults(self, block: Block, summaries: Iterable[Summary]) -> Iterator[Fault]:
        """Yield the reasons why the block's summaries would be wrong: impossible values, and ambiguous columns."""
        formulas = [*(part for summary in summaries for part in summary.parts), *self.analysis.per_replicate]
        all_needs = [self._needs(self.sources(block, formula.names), formula) for formula in formulas]
        met_needs = [needs for needs in all_needs if needs.lacks in ([], [STATISTIC])]
        read_names = {name for needs in met_needs for name in needs.reads}
        read_names |= {name.rpartition(".")[2] for name in read_names}  # another method may read this one's
        wanted = {name for needs in met_needs for name in needs.does_without}

        checked = read_names & {"se", "df", "low", "high", "pvalue"}
        faults = [impossible(self.read({"": block}, checked))]
        for name in block.columns:
            if wanted and name not in read_names and resembled(name):
                faults.append(ambiguous(name, self.results.read(block, [name])[name], wanted))
        yield from filter(None, faults)

    # Replicates

    def sources(self, block: Block, names: Iterable[str]) -> Sources:
        """Return the block, and those of the other methods that the names mention and that run in its scenario."""
        sources = {"": block}
        partners = self.analysis.partners[block.method]
        names = list(names)
        for formula in reversed(self.analysis.per_replicate):
            if any(name.rpartition(".")[2] == formula.name for name in names):
                names += formula.names
        for method in dict.fromkeys(name.rpartition(".")[0] for name in names):
            other = self.beside(block, partners.get(method))
            if other:
                sources[f"{method}."] = other
        return sources

    def sources_of(self, block: Block, summary: Summary) -> Sources:
        """Return the blocks that a summary reads in its own cell."""
        names = self._frame_columns(block, summary) if summary.takes_per_replicate else summary.names
        return self.sources(block, names)

    def beside(self, block: Block, method: int | None) -> Block | None:
        """Return another method's block for the same scenario and statistic."""
        if method is None:
            return None
        if block.is_whole:
            return self._wholes.get((block.scenario, method))
        blocks = self.scenarios[block.scenario]
        return blocks.get((method, block.labels.get("statistic", ""))) or blocks.get((method, ""))

    def columns(self, sources: Sources) -> list[str]:
        """The names that can be read from the sources."""
        return [prefix + name for prefix, block in sources.items() for name in [*self._columns(block), FAILED]]

    def involved(self, sources: Sources) -> list[Block]:
        """A block of each method on which the sources' values depend."""
        if self.analysis.has_common_failures:
            return self._one_of_each_method[sources[""].scenario]
        return [link for block in sources.values() for link in self._chain(block)]

    @cached_property
    def _one_of_each_method(self) -> dict[int, list[Block]]:
        firsts = (statistics[0] for statistics in self._statistics.values())
        return {scenario: list(blocks) for scenario, blocks in groupby(firsts, lambda block: block.scenario)}

    def count(self, sources: Sources) -> int:
        """Return the number of replicates that all the blocks behind the sources have in common."""
        return min(block.count for block in self.involved(sources))

    def read(self, sources: Sources, names: Iterable[str]) -> dict[str, Array]:
        """Return the named columns on the sources' common replicates, after `fallback` and `failures: common`.

        A replicate that is left out has NaN, or None among text.
        """
        wanted = set(names)
        count = self.count(sources)
        columns = {}
        for prefix, whole_block in sources.items():
            block = whole_block if whole_block.count == count else replace(whole_block, count=count)
            its_names = [name for name in self._own_columns(block) if prefix + name in wanted]
            for name, column in self._with_fallback(block, its_names).items():
                if self.analysis.has_common_failures:
                    no_value = np.array(None, dtype=column.dtype)
                    column = np.where(self._common_failures(block.scenario), no_value, column)
                columns[prefix + name] = column
            for name in self._per_replicate:
                if prefix + name in wanted:
                    values = self._across_statistics(block.scenario, block.method, name)
                    columns[prefix + name], columns[mask_of(prefix + name)] = values.first(count)
            if prefix + FAILED in wanted:
                columns[prefix + FAILED] = self.failed(block).astype(float)
        return columns

    def failed(self, block: Block) -> Mask:
        """Return a mask of the replicates on which the method itself failed, before any fallback.

        It failed if its `estimate` is not finite; or, if it gives none, if no output has a value. A method's whole
        failed if any of its statistics did.
        """
        if block.is_whole:
            failed = np.zeros(block.count, dtype=bool)
            for statistic in self._statistics[block.scenario, block.method]:
                statistic = replace(statistic, count=block.count)
                failed |= self.failed(statistic) & (self._given(statistic, [PRESENT]).get(PRESENT, 1) == 1)
            return failed
        outputs = [name for name in block.columns if name not in self.results.not_outputs]
        if not outputs:
            return ~lacks_value(self.results.read(block, ["error"])["error"])
        columns = self.results.read(block, ["estimate"] if "estimate" in outputs else outputs)
        if "estimate" in columns and columns["estimate"].dtype != object:
            return ~np.isfinite(columns["estimate"])
        return np.asarray(np.logical_and.reduce([lacks_value(column) for column in columns.values()]))

    def _given(self, block: Block, names: list[str]) -> dict[str, Array]:
        """Return the named columns that the method itself gives, under these names or under R's."""
        spellings = {name: name if name in block.columns else R_NAMES.get(name, name) for name in names}
        given = {name: spelling for name, spelling in spellings.items() if spelling in block.columns}
        columns = self.results.read(block, list(given.values()))
        return {name: columns[spelling] for name, spelling in given.items()}

    def left_out(self, block: Block, function: Summary) -> Mask:
        """Return a mask of the replicates that a function does not get, after `fallback` and `failures: common`."""
        if function.takes_per_replicate:
            names = self._frame_columns(block, function)
            columns = self.read(self.sources_of(block, function), names)
            return np.asarray(np.any([columns[mask_of(name)] for name in names], axis=0))
        if self.analysis.has_common_failures:
            return self._common_failures(block.scenario)
        return self._failed_with_fallbacks(block, self.count({"": block}))

    def _find_common_failures(self, scenario: int) -> Mask:
        """Return a mask of the replicates on which some method and all its fallbacks failed."""
        blocks = self.scenarios[scenario].values()
        failed = np.zeros(min(block.count for block in blocks), dtype=bool)
        for block in blocks:
            failed |= self._failed_with_fallbacks(block, len(failed))
        return failed

    def _failed_with_fallbacks(self, block: Block, count: int) -> Mask:
        return np.asarray(np.all([self.failed(replace(link, count=count)) for link in self._chain(block)], axis=0))

    # Across the statistics of one replicate

    @cached_property
    def _wholes(self) -> dict[tuple[int, int], Block]:
        """The block for all of each method's statistics, by scenario and method; or its one block, if it has none."""
        wholes = {}
        for (scenario, method), (first, *_) in self._statistics.items() if self._per_replicate else []:
            if (method, "") in self.scenarios[scenario] or STATISTIC not in first.labels:
                wholes[scenario, method] = self.scenarios[scenario][method, ""]
            else:
                labels, columns = first.labels | {STATISTIC: ""}, list(self.results.factor_columns)
                wholes[scenario, method] = replace(first, labels=labels, columns=columns, is_whole=True)
        return wholes

    def _find_per_replicate_names(self, scenario: int, method: int) -> list[str]:
        """Return the names of `per_replicate` whose columns some of a method's statistics give, or may yet give."""
        statistics = self._statistics[scenario, method]
        available = {STATISTIC, *self.analysis.known(statistics[0])}
        names: list[str] = []
        for formula in self.analysis.per_replicate:
            sources = [pair for block in statistics for pair in self.sources(block, formula.names).items()]
            for prefix, source in sources:
                available.update(prefix + name for name in [*self._own_columns(source), *names, FAILED])
            if not (formula.lacks(available) and all(source.has_begun for _, source in sources)):
                names.append(formula.name)
        return names

    def _compute_across_statistics(self, scenario: int, method: int, name: str) -> PerReplicate:
        formula = self._per_replicate[name]
        statistics = self._statistics[scenario, method]
        all_sources = [self.sources(block, formula.names) for block in statistics]
        labels = [block.labels.get(STATISTIC, "") for block in statistics]
        across = AcrossStatistics(formula, labels, min(map(self.count, all_sources)), self.results.level)
        for position, sources in enumerate(all_sources):
            across.add(position, self.read(sources, [*self._needs(sources, formula).reads, PRESENT]))
        values = across.evaluate(self.analysis.known(statistics[0]))
        return values.without(self._common_failures(scenario)) if self.analysis.has_common_failures else values

    # Fallbacks

    def fallback(self, block: Block) -> Block | None:
        return self.beside(block, self.analysis.fallbacks[block.method])

    def _chain(self, block: Block) -> list[Block]:
        """The block, its fallback's, that one's fallback's, and so on."""
        fallback = self.fallback(block)
        return [block, *self._chain(fallback)] if fallback else [block]

    def _columns(self, block: Block) -> list[str]:
        """Return the names of a method's own columns, and of its values of `per_replicate`."""
        if not self._per_replicate:
            return self._own_columns(block)
        return [*self._own_columns(block), *self._per_replicate_names(block.scenario, block.method)]

    def _own_columns(self, block: Block) -> list[str]:
        """Return the names of a method's columns, and of any needed to keep its fallback's interval as it is."""
        fallback = self.fallback(block)
        own = with_usual_names(block.columns)
        if not (fallback and is_implied("low", own)):
            return own
        return own + [name for name in self._own_columns(fallback) if name in INTERVAL_COLUMNS and name not in own]

    def _with_fallback(self, block: Block, names: list[str]) -> dict[str, Array]:
        columns = self._given(block, names)
        fallback = self.fallback(block)
        if not fallback or block.is_whole:
            return columns
        columns |= {name: self._implied(block, name) for name in names if name not in columns}
        failed = self.failed(block)
        taken_names = [name for name in names if name != "truth" and name in self._own_columns(fallback)]
        for name, column in self._with_fallback(replace(fallback, count=block.count), taken_names).items():
            columns[name] = np.where(failed, column, columns[name])
        return columns

    def _implied(self, block: Block, name: str) -> Array:
        """Return the implied `low`, `high` or `df` of a method that does not give it.

        The df are infinite, since a normal quantile is t's at infinite df.
        """
        if not is_end(name):
            return np.full(block.count, np.inf)
        return implied_end(name, self._given(block, list(INTERVAL_COLUMNS)), self.results.level)
