"""What a study stores of its summaries: its blocks of replicates, and the rules that turn those into summaries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from leaveout.reporting.summaries.catalogue import NULL_VALUE, OtherCell, Reference, Summary


@dataclass(frozen=True)
class Block:
    """The replicates of one method, for one statistic in one scenario: consecutive rows of replicates.parquet."""

    labels: dict[str, str]
    scenario: int
    method: int
    """The method's position in the study's list, as `scenario` is the scenario's."""
    start: int
    count: int
    columns: list[str]
    """The columns that the method gives for the statistic, and `truth` if there is one."""
    is_whole: bool = False
    """Whether it is the method's whole, which stands for all its statistics together and has no rows of its own."""

    @property
    def has_begun(self) -> bool:
        """Whether its columns are known. In interim results, a method that has not begun may yet give any."""
        return bool(self.count or self.columns)


def stored_blocks(notes: Mapping[str, Any]) -> list[Block]:
    """Return the blocks that the notes of a replicates.parquet list."""
    blocks = []
    start = 0
    for labels, scenario, method, count, column_set in notes["blocks"]:
        named = dict(zip(notes["dimensions"], labels, strict=True))
        blocks.append(Block(named, scenario, method, start, count, notes["column_sets"][column_set]))
        start += count
    return blocks


_KEYS = ("constants", "null_values", "options", "partners", "fallbacks", "has_common_failures", "streams", "layouts")
"""The keys of analysis.json that hold a field of `Analysis` as it is. Stored results need these names."""


@dataclass(frozen=True)
class Analysis:
    """The rules that turn replicates into summaries. Its lists go by the positions of scenarios or methods."""

    summaries: list[Summary]
    constants: list[dict[str, float]]
    """The values of the factors and constants that the summaries name, in each scenario."""
    null_values: list[dict[str, float]]
    """The null values of each scenario: by statistic, or under "" for all."""
    options: list[dict[str, float]]
    """The numeric values of the options that each method varies."""
    partners: list[dict[str, int]]
    """The position of the method that each method name refers to, in each method's summaries."""
    fallbacks: list[int | None]
    has_common_failures: bool
    streams: list[int]
    """A number for each scenario. Scenarios with the same number share their random numbers."""
    layouts: list[int]
    """A number for each scenario. Those equal here and in `streams` use each random number in the same replicate."""
    per_replicate: list[Summary] = field(default_factory=list)
    """The formulas over the statistics of one replicate. Each may read those before it."""

    @classmethod
    def plain(cls, blocks: Sequence[Block]) -> Analysis:
        """Return the analysis that has no summaries, and takes the replicates as they stand."""
        scenarios = range(1 + max(block.scenario for block in blocks))
        methods = range(1 + max(block.method for block in blocks))
        positions = {(block.labels["method"], block.method) for block in blocks}
        times = Counter(name for name, _ in positions)
        partners = {name: position for name, position in positions if times[name] == 1}
        return cls(
            summaries=[],
            constants=[{} for _ in scenarios],
            null_values=[{} for _ in scenarios],
            options=[{} for _ in methods],
            partners=[partners for _ in methods],
            fallbacks=[None for _ in methods],
            has_common_failures=False,
            streams=list(scenarios),
            layouts=list(scenarios),
        )

    def known(self, block: Block) -> dict[str, float]:
        """Return the factors, constants, varied options and null value that a summary may use in a block."""
        null_values = self.null_values[block.scenario]
        null_value = null_values.get(block.labels.get("statistic", ""), null_values.get("", 0))
        return self.constants[block.scenario] | self.options[block.method] | {NULL_VALUE: null_value}

    def run(self, scenarios: Iterable[int]) -> int:
        """Return how many replicates in a row must be left out together, to allow for what some scenarios share."""
        from leaveout.simulation.generate import BLOCK

        kinds = {(self.streams[scenario], self.layouts[scenario]) for scenario in scenarios}
        return BLOCK if len(kinds) > len(dict(kinds)) else 1

    def record(self) -> dict[str, Any]:
        """Return the content of analysis.json."""
        record = {"summaries": [_summary_record(summary) for summary in self.summaries]}
        record |= {key: getattr(self, key) for key in _KEYS}
        return record | _if_any(per_replicate={formula.name: formula.formula for formula in self.per_replicate})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Analysis:
        """Return the analysis that an analysis.json holds."""
        return cls(
            summaries=[_recorded_summary(summary) for summary in record["summaries"]],
            per_replicate=[Summary(name, formula) for name, formula in record.get("per_replicate", {}).items()],
            **{key: record[key] for key in _KEYS},
        )


def _summary_record(summary: Summary) -> dict[str, Any]:
    references = [
        {
            "text": reference.text,
            "summary": _summary_record(reference.summary),
            "method": reference.method,
            "level": reference.level,
            "shared_names": list(reference.shared_names),
        }
        for reference in summary.references
    ]
    calls = [
        {"name": call.name, "text": call.text, "summary": _summary_record(call.summary), "labels": dict(call.labels)}
        for call in summary.calls_of_at
    ]
    record = {"name": summary.name, "formula": summary.formula, "references": references}
    return record | _if_any(at=calls, is_function=summary.is_function, takes_per_replicate=summary.takes_per_replicate)


def _if_any(**values: object) -> dict[str, object]:
    """Return the keys of a record that are written only where they are used."""
    return {key: value for key, value in values.items() if value}


def _recorded_summary(record: Mapping[str, Any]) -> Summary:
    references = [
        Reference(
            text=reference["text"],
            summary=_recorded_summary(reference["summary"]),
            method=reference["method"],
            level=reference["level"],
            shared_names=tuple(reference["shared_names"]),
        )
        for reference in record["references"]
    ]
    calls = [
        OtherCell(call["name"], call["text"], _recorded_summary(call["summary"]), tuple(call["labels"].items()))
        for call in record.get("at", [])
    ]
    kind = record.get("is_function", False), record.get("takes_per_replicate", False)
    return Summary(record["name"], record["formula"], tuple(references), tuple(calls), *kind)
