"""checks.csv: the reasons to doubt a study's numbers, each with a replicate that shows it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leaveout.bundle import short_name
from leaveout.files.safe_csv import read_csv, write_csv
from leaveout.messages import listed
from leaveout.results.design_checks import likely_slips
from leaveout.results.stored import Block, Results
from leaveout.results.summariser import Summariser
from leaveout.simulation.tasks import replay_command
from leaveout.study.study import LoadedStudy
from leaveout.summaries.mcse import Measurement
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
        typed = short_name(study.file) if study.file else None
        return replay_command(typed, where, self.labels["method"], self.replicate)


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
    """A replicate counts once, for however many statistics the method failed."""
    for blocks in summariser.scenarios.values():
        by_method: dict[int, list[Block]] = {}
        for block in blocks.values():
            by_method.setdefault(block.method, []).append(block)
        for its_blocks in by_method.values():
            failed = np.any([summariser.failed(block) for block in its_blocks], axis=0)
            if failed.mean() <= _MANY_FAILURES:
                continue
            first = its_blocks[0]
            fallback = summariser.fallback(first)
            if fallback:
                effect = f"There it takes the results of {fallback.labels['method']}."
            elif summariser.analysis.has_common_failures:
                effect = "Those are left out for every method."
            else:
                effect = "Leaving those out may flatter it: see `fallback` and `failures: common`."
            message = f"It fails on {failed.sum():,} of {len(failed):,} replicates ({failed.mean():.1%}). {effect}"
            yield Finding(first.labels | {"statistic": ""}, "failures", int(failed.argmax()) + 1, message)


class _Shares:
    """How the variance of a smooth summary is shared among the replicates."""

    def __init__(self, name: str, measurement: Measurement) -> None:
        self.name = name
        self.measurement = measurement
        influences = measurement.influences()
        squares = (influences / np.abs(influences).max()) ** 2
        shares = squares / squares.sum()
        few = min(_FEW, measurement.n_used // _FEWEST_REPLICATES)
        largest = np.argpartition(-shares, few)[: few + 1]
        largest = largest[np.argsort(-shares[largest])]
        self.largest_share = float(shares[largest[0]])
        self.replicate = int(largest[0]) + 1
        """The one with the largest share."""
        needed = int(np.searchsorted(np.cumsum(shares[largest]), _MOST_OF_VARIANCE)) + 1
        self.outliers = largest[: needed if needed <= few else 0]
        # By the delta method, as the square of the MCSE is a sum over the replicates.
        self.mcse_error = float(np.sqrt(max(shares @ shares - 1 / measurement.n_used, 0)) / 2)
        """The standard error of the MCSE, as a share of it."""

    def value_without_outliers(self) -> float:
        return self.measurement.value_on(np.delete(np.arange(self.measurement.count), self.outliers))


def _doubtful_summaries(summariser: Summariser, cells: list[Cell]) -> Iterator[Finding]:
    """For the cells of a scenario, at most one finding for each block. No replicate can sway a rate or a quantile."""
    own: dict[tuple[str, ...], list[_Shares]] = {}
    paired: dict[tuple[str, ...], list[_Shares]] = {}
    for cell in cells:
        if not cell.mcse > _ROUNDING_ERROR * abs(cell.value):
            continue
        measurement = summariser.measure_cell(cell)
        if not measurement.is_smooth or measurement.is_of_events():
            continue
        shares = _Shares(cell.labels["summary"], measurement)
        if len(shares.outliers) or shares.mcse_error > _UNSTEADY:
            culprit = _culprit(summariser, cell, shares.replicate)
            is_own = culprit is summariser.block_of(cell)
            if not is_own:
                shares.name += f" of {cell.labels['method']}"
            (own if is_own else paired).setdefault(tuple(culprit.labels.values()), []).append(shares)
    for key, doubtful in (paired | own).items():
        labels = dict(zip(summariser.results.label_columns, key, strict=True))
        swayed = [shares for shares in doubtful if len(shares.outliers)]
        yield _outlier(labels, swayed) if swayed else _unsteady(labels, doubtful)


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


def _outlier(labels: dict[str, str], swayed: list[_Shares]) -> Finding:
    worst = max(swayed, key=lambda shares: shares.largest_share)
    count = len(worst.outliers)
    verb, pronoun = ("sways", "it") if count == 1 else ("sway", "them")
    message = (
        f"{count} of {worst.measurement.n_used:,} replicates {verb} {worst.name}, which is "
        f"{worst.measurement.value:.3g} with {pronoun} and {worst.value_without_outliers():.3g} without."
    )
    others = [shares.name for shares in swayed if shares is not worst]
    if others:
        message += f" Also swayed: {listed(others, most=4)}."
    return Finding(labels, "outlier", worst.replicate, message)


def _unsteady(labels: dict[str, str], unsteady: list[_Shares]) -> Finding:
    worst = max(unsteady, key=lambda shares: shares.mcse_error)
    message = (
        f"The MCSE of {worst.name} rests on few replicates: its own standard error is {worst.mcse_error:.0%} of it."
    )
    others = [shares.name for shares in unsteady if shares is not worst]
    if others:
        message += f" Also unsteady: {listed(others, most=4)}."
    return Finding(labels, "unsteady_mcse", worst.replicate, message)
