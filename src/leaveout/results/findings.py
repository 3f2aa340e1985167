"""checks.csv: the reasons to doubt a study's numbers, each with a replicate that shows it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leaveout.bundle import short_name
from leaveout.files.safe_csv import read_csv, write_csv
from leaveout.messages import listed
from leaveout.results.design_checks import likely_slips
from leaveout.results.stored import Block, Results
from leaveout.results.summariser import StudySummariser
from leaveout.simulation.tasks import replay_command
from leaveout.study.study import LoadedStudy
from leaveout.summaries.findings import Unsteady, unsteady, why_undefined
from leaveout.views.cells import Cell, grouped

CHECKS = ("design", "undefined", "outlier", "failures", "unsteady_mcse")
"""The kinds of finding, the gravest first."""
_COLUMNS = ("check", "replicate", "message")

_MANY_FAILURES = 0.05


@dataclass(frozen=True)
class Finding:
    labels: dict[str, str]
    check: str
    replicate: int | None
    message: str

    def replay(self, study: LoadedStudy) -> str:
        """Return the command that runs the replicate again, or "" if the finding names no replicate."""
        if self.replicate is None:
            return ""
        where = {name: label for name, label in self.labels.items() if name not in ("statistic", "method")}
        study_argument = short_name(study.file) if study.file else None
        return replay_command(study_argument, where, self.labels["method"], self.replicate)


def write_checks(study: LoadedStudy, results: Results, path: Path) -> None:
    summariser = StudySummariser.of(study, results)
    findings = [Finding({}, "design", None, slip.strip()) for slip in likely_slips(study, results)]
    findings += _failures(summariser)
    for cells in grouped(results.cells, list(study.factors)).values():
        findings += _undefined_summaries(summariser, cells)
        findings += _doubtful_summaries(summariser, cells)
    rows: list[list[object]] = [[*_headings(results).values(), *_COLUMNS]]
    for finding in sorted(findings, key=lambda finding: CHECKS.index(finding.check)):
        labels = [finding.labels.get(name, "") for name in results.label_columns]
        rows.append([*labels, finding.check, finding.replicate, finding.message])
    write_csv(path, rows)


def read_checks(results: Results, path: Path) -> dict[str, list[Finding]]:
    """The findings of each check that has any, from the gravest check."""
    headings = _headings(results)
    by_check: dict[str, list[Finding]] = {}
    for row in read_csv(path):
        labels = {name: row[heading] for name, heading in headings.items()}
        replicate = int(row["replicate"]) if row["replicate"] else None
        by_check.setdefault(row["check"], []).append(Finding(labels, row["check"], replicate, row["message"]))
    return by_check


def _headings(results: Results) -> dict[str, str]:
    """Return each label column's heading in checks.csv. A factor named `check` or `message` gets the prefix `by_`."""
    headings = {}
    for name in results.label_columns:
        heading = name
        while heading in _COLUMNS or (heading != name and heading in results.label_columns):
            heading = f"by_{heading}"
        headings[name] = heading
    return headings


def _failures(summariser: StudySummariser) -> Iterator[Finding]:
    for blocks in summariser.blocks_by_method():
        failed = summariser.failed_for_any(blocks)
        if failed.mean() <= _MANY_FAILURES:
            continue
        fallback = summariser.fallback(blocks[0])
        if fallback:
            effect = f"There it takes the results of {fallback.labels['method']}."
        elif summariser.analysis.has_common_failures:
            effect = "Those are left out for every method."
        else:
            effect = "Leaving those out may flatter it: see `fallback` and `failures: common`."
        message = f"It fails on {failed.sum():,} of {len(failed):,} replicates ({failed.mean():.1%}). {effect}"
        yield Finding(blocks[0].labels | {"statistic": ""}, "failures", int(failed.argmax()) + 1, message)


def _undefined_summaries(summariser: StudySummariser, cells: list[Cell]) -> Iterator[Finding]:
    """Yield a finding for each undefined summary. One with no replicate to use is left to the check of failures."""
    for cell in cells:
        if cell.n_used and math.isnan(cell.value):
            message, position = why_undefined(cell.labels["summary"], summariser.measure_cell(cell))
            replicate = None if position is None else position + 1
            yield Finding(summariser.block_of(cell).labels, "undefined", replicate, message)


def _doubtful_summaries(summariser: StudySummariser, cells: list[Cell]) -> Iterator[Finding]:
    """Yield findings of outliers and unsteady MCSEs in one scenario's cells, at most one for each block.

    A block's own summaries take precedence over other methods' summaries that read it.
    """
    of_itself: dict[tuple[str, ...], list[Unsteady]] = {}
    of_others: dict[tuple[str, ...], list[Unsteady]] = {}
    for cell in cells:
        doubt = unsteady(cell.labels["summary"], summariser.measure_cell(cell)) if cell.mcse > 0 else None
        if doubt is None:
            continue
        culprit = _culprit(summariser, cell, doubt.position)
        key = tuple(culprit.labels.values())
        if culprit is summariser.block_of(cell):
            of_itself.setdefault(key, []).append(doubt)
        else:
            of_others.setdefault(key, []).append(replace(doubt, name=f"{doubt.name} of {cell.labels['method']}"))
    for key, doubts in (of_others | of_itself).items():
        labels = dict(zip(summariser.results.label_columns, key, strict=True))
        swayed = [doubt for doubt in doubts if doubt.n_outliers]
        yield _outlier(labels, swayed) if swayed else _unsteady(labels, doubts)


def _culprit(summariser: StudySummariser, cell: Cell, position: int) -> Block:
    """Return the block, among those that a summary reads, whose result on this replicate is most SDs from its mean."""
    summary = summariser.summary_of(cell)
    sources = summariser.sources(summariser.block_of(cell), summary.names)
    distances = dict.fromkeys(sources, 0.0)
    for name, column in summariser.read(sources, summary.reads(summariser.columns(sources))).items():
        if column.dtype != object and np.isfinite(column[position]):
            finite = column[np.isfinite(column)]
            prefix = max(filter(name.startswith, sources), key=len)
            distance = abs(column[position] - finite.mean()) / (finite.std() or 1)
            distances[prefix] = max(distances[prefix], distance)
    return sources[max(distances, key=distances.__getitem__)]


def _outlier(labels: dict[str, str], doubts: list[Unsteady]) -> Finding:
    worst = max(doubts, key=lambda doubt: doubt.largest_share)
    message = worst.effect_of_outliers
    others = [doubt.name for doubt in doubts if doubt is not worst]
    if others:
        message += f" Also swayed: {listed(others, most=4)}."
    return Finding(labels, "outlier", worst.position + 1, message)


def _unsteady(labels: dict[str, str], doubts: list[Unsteady]) -> Finding:
    worst = max(doubts, key=lambda doubt: doubt.mcse_error)
    message = (
        f"The MCSE of {worst.name} rests on few replicates: its own standard error is {worst.mcse_error:.0%} of it."
    )
    others = [doubt.name for doubt in doubts if doubt is not worst]
    if others:
        message += f" Also unsteady: {listed(others, most=4)}."
    return Finding(labels, "unsteady_mcse", worst.position + 1, message)
