"""How replicates are laid out in blocks, and the rules by which they are summarised. Both are stored with a study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from leaveout.summaries.catalogue import NULL_VALUE, Reference, Summary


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


def stored_blocks(notes: Mapping[str, Any]) -> list[Block]:
    """Return the blocks that the notes of a replicates.parquet list."""
    blocks = []
    start = 0
    for labels, scenario, method, count, column_set in notes["blocks"]:
        named = dict(zip(notes["dimensions"], labels, strict=True))
        blocks.append(Block(named, scenario, method, start, count, notes["column_sets"][column_set]))
        start += count
    return blocks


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

    # The keys of analysis.json are written out, as they must outlive the names of these fields.

    def record(self) -> dict[str, Any]:
        """Return the content of analysis.json."""
        return {
            "summaries": [_summary_record(summary) for summary in self.summaries],
            "constants": self.constants,
            "null_values": self.null_values,
            "options": self.options,
            "partners": self.partners,
            "fallbacks": self.fallbacks,
            "has_common_failures": self.has_common_failures,
            "streams": self.streams,
            "layouts": self.layouts,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Analysis:
        """Return the analysis that an analysis.json holds."""
        return cls(
            summaries=[_recorded_summary(summary) for summary in record["summaries"]],
            constants=record["constants"],
            null_values=record["null_values"],
            options=record["options"],
            partners=record["partners"],
            fallbacks=record["fallbacks"],
            has_common_failures=record["has_common_failures"],
            streams=record["streams"],
            layouts=record["layouts"],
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
    return {"name": summary.name, "formula": summary.formula, "references": references}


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
    return Summary(record["name"], record["formula"], tuple(references))
