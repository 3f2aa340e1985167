"""checks.csv: the reasons to doubt a study's numbers, each with a replicate that shows it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leaveout.bundle import short_name
from leaveout.files.safe_csv import read_csv, write_csv
from leaveout.formula.arrays import Array
from leaveout.messages import listed
from leaveout.results.design_checks import likely_slips
from leaveout.results.stored import Block, Results
from leaveout.results.summariser import Summariser
from leaveout.simulation.tasks import replay_command
from leaveout.study.study import LoadedStudy
from leaveout.summaries.mcse import Summarised
from leaveout.views.cells import Cell, grouped

CHECKS = ("design", "outlier", "failures", "unsteady_mcse")
"""From the gravest."""
_COLUMNS = ("check", "replicate", "message")

_FEW = 5
_MOST_OF_VARIANCE = 0.9
_FEWEST_REPLICATES = 100
"""Outliers are at most five replicates, and one in a hundred, that make nine tenths of a summary's variance."""
_UNSTEADY = 0.25
_ROUNDING_ERROR = 1e-11
_MANY_FAILURES = 0.05


@dataclass(frozen=True)
class Finding:
    labels: dict[str, str]
    check: str
    replicate: int | None
    message: str

    def replay(self, study: LoadedStudy) -> str:
        """The command that runs the replicate again; nothing if there is no replicate."""
        if self.replicate is None:
            return ""
        where = {name: label for name, label in self.labels.items() if name not in ("statistic", "method")}
        study_argument = short_name(study.file) if study.file else None
        return replay_command(study_argument, where, self.labels["method"], self.replicate)


def write_checks(study: LoadedStudy, results: Results, path: Path) -> None:
    summariser = Summariser.of(study, results)
    findings = [Finding({}, "design", None, slip.strip()) for slip in likely_slips(study, results)]
    findings += _failures(summariser)
    for cells in grouped(results.cells, list(study.factors)).values():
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
    """A factor that is called `check` or `message` becomes `by_check` or `by_message`."""
    headings = {}
    for name in results.label_columns:
        heading = name
        while heading in _COLUMNS or (heading != name and heading in results.label_columns):
            heading = f"by_{heading}"
        headings[name] = heading
    return headings


def _failures(summariser: Summariser) -> Iterator[Finding]:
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


@dataclass(frozen=True)
class _Doubt:
    """A smooth summary whose variance comes from few replicates."""

    name: str
    result: Summarised
    replicate: int
    """The one with the largest share of the variance."""
    largest_share: float
    n_outliers: int
    value_without_outliers: float
    mcse_error: float
    """The standard error of the MCSE, as a share of it."""


def _doubt(summariser: Summariser, cell: Cell) -> _Doubt | None:
    """No replicate can sway a rate or a quantile, so those raise none."""
    if not cell.mcse > _ROUNDING_ERROR * abs(cell.value):
        return None
    measurement = summariser.measure_cell(cell)
    if not measurement.is_smooth or measurement.is_of_events():
        return None
    shares = _variance_shares(measurement.influences())
    few = min(_FEW, measurement.n_used // _FEWEST_REPLICATES)
    largest = np.argpartition(-shares, few)[: few + 1]
    largest = largest[np.argsort(-shares[largest])]
    needed = int(np.searchsorted(np.cumsum(shares[largest]), _MOST_OF_VARIANCE)) + 1
    n_outliers = needed if needed <= few else 0
    # By the delta method, as the square of the MCSE is a sum over the replicates.
    mcse_error = math.sqrt(max(float(shares @ shares) - 1 / measurement.n_used, 0)) / 2
    if not (n_outliers or mcse_error > _UNSTEADY):
        return None
    other_rows = np.delete(np.arange(measurement.count), largest[:n_outliers])
    return _Doubt(
        name=cell.labels["summary"],
        result=measurement.result,
        replicate=int(largest[0]) + 1,
        largest_share=float(shares[largest[0]]),
        n_outliers=n_outliers,
        value_without_outliers=measurement.value_on(other_rows),
        mcse_error=mcse_error,
    )


def _variance_shares(influences: Array) -> Array:
    """Each replicate's share of the squared MCSE."""
    squares = (influences / np.abs(influences).max()) ** 2
    return np.asarray(squares / squares.sum())


def _doubtful_summaries(summariser: Summariser, cells: list[Cell]) -> Iterator[Finding]:
    """For the cells of a scenario, at most one finding for each block. A block's own summaries go before others'."""
    of_itself: dict[tuple[str, ...], list[_Doubt]] = {}
    of_others: dict[tuple[str, ...], list[_Doubt]] = {}
    for cell in cells:
        doubt = _doubt(summariser, cell)
        if doubt is None:
            continue
        culprit = _culprit(summariser, cell, doubt.replicate)
        key = tuple(culprit.labels.values())
        if culprit is summariser.block_of(cell):
            of_itself.setdefault(key, []).append(doubt)
        else:
            of_others.setdefault(key, []).append(replace(doubt, name=f"{doubt.name} of {cell.labels['method']}"))
    for key, doubts in (of_others | of_itself).items():
        labels = dict(zip(summariser.results.label_columns, key, strict=True))
        swayed = [doubt for doubt in doubts if doubt.n_outliers]
        yield _outlier(labels, swayed) if swayed else _unsteady(labels, doubts)


def _culprit(summariser: Summariser, cell: Cell, replicate: int) -> Block:
    """Of the methods that a summary reads, the one whose results on the replicate are furthest from its others."""
    summary = summariser.summary_of(cell)
    sources = summariser.sources(summariser.block_of(cell), summary.names)
    distances = dict.fromkeys(sources, 0.0)
    for name, column in summariser.read(sources, summary.reads(summariser.columns(sources))).items():
        if column.dtype != object and np.isfinite(column[replicate - 1]):
            finite = column[np.isfinite(column)]
            prefix = max(filter(name.startswith, sources), key=len)
            distance = abs(column[replicate - 1] - finite.mean()) / (finite.std() or 1)
            distances[prefix] = max(distances[prefix], distance)
    return sources[max(distances, key=distances.__getitem__)]


def _outlier(labels: dict[str, str], doubts: list[_Doubt]) -> Finding:
    worst = max(doubts, key=lambda doubt: doubt.largest_share)
    verb, pronoun = ("sways", "it") if worst.n_outliers == 1 else ("sway", "them")
    message = (
        f"{worst.n_outliers} of {worst.result.n_used:,} replicates {verb} {worst.name}, which is "
        f"{worst.result.value:.3g} with {pronoun} and {worst.value_without_outliers:.3g} without."
    )
    others = [doubt.name for doubt in doubts if doubt is not worst]
    if others:
        message += f" Also swayed: {listed(others, most=4)}."
    return Finding(labels, "outlier", worst.replicate, message)


def _unsteady(labels: dict[str, str], doubts: list[_Doubt]) -> Finding:
    worst = max(doubts, key=lambda doubt: doubt.mcse_error)
    message = (
        f"The MCSE of {worst.name} rests on few replicates: its own standard error is {worst.mcse_error:.0%} of it."
    )
    others = [doubt.name for doubt in doubts if doubt is not worst]
    if others:
        message += f" Also unsteady: {listed(others, most=4)}."
    return Finding(labels, "unsteady_mcse", worst.replicate, message)
