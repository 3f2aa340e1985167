"""checks.csv: the reasons to doubt a study's numbers, each with a replicate that shows it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leaveout.bundle import short_name
from leaveout.errors import listed
from leaveout.files import read_csv, write_csv
from leaveout.reporting.cells import Cell
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.analysis import Block
from leaveout.reporting.summaries.binding import lacks_value
from leaveout.reporting.summaries.catalogue import end_and_level
from leaveout.reporting.summaries.findings import Unsteady, why_undefined
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.simulation.tasks import replay_command
from leaveout.study.analysis import summariser_of
from leaveout.study.pairing import fallback_lacks
from leaveout.study.study import LoadedStudy
from leaveout.study.validation import mentions

# Likely mistakes in the design

_MOST_PARAGRAPHS = 10


def likely_mistakes(study: LoadedStudy, results: Results) -> list[str]:
    """Return a paragraph on each thing that runs, but is probably not what the user meant."""
    mistakes = [*unused_factors(study), *_kept_defaults(study)]
    for check in (_unvarying, _without_truth, _own_ends, _unsummarised):
        mistakes += check(study, results)
    return [f"{mistake}\n" for mistake in dict.fromkeys(mistakes)]


def unused_factors(study: LoadedStudy) -> Iterator[str]:
    """Warn of each grid factor that no function or formula uses.

    Each level has its own random numbers, so even an unused factor seems to have an effect.

    A column of `cases` is passed over, since it may only label the row.
    """
    if any(function.signature.takes_any for function in study.functions):
        return
    spec = study.spec
    formulas = [
        spec.truth,
        spec.null_value,
        study.statistics,
        spec.summaries,
        spec.per_replicate,
        [method.options for method in study.methods],
    ]
    if not study.generator:
        tables = [spec.constants, *spec.cases, spec.grid]
        size = "sizes" if any("sizes" in table for table in tables) else "n"
        formulas += [[name, table[name]] for table in tables for name in ("population", size) if name in table]
    parameters = {name for function in study.functions for name in function.parameters}
    for name, levels in spec.grid.items():
        is_used = name in parameters or f"{name}_label" in parameters or mentions(str(formulas), name)
        if len(levels) > 1 and not is_used:
            yield f"Nothing uses the factor {name!r}, so its levels differ only by chance. Check its spelling."


def _kept_defaults(study: LoadedStudy) -> Iterator[str]:
    """Note each parameter `replicate` or `truth` that has a default, and so does not get leaveout's value."""
    options = {option for method in study.methods for option in method.options}
    for function in study.functions:
        for name in ("replicate", "truth"):
            if function.parameters.get(name) is False and name not in options:
                yield f"Note: {function} keeps its own default for `{name}`. To get the study's, remove the default."


def _unvarying(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Warn if every replicate of the first scenario gave the same results.

    Results that are all 0 or 1 are passed over, since they may well be a rare event's.
    """
    if not study.spec.generate or study.spec.generate.fixed:
        return
    constants = set()
    passed_over = {"truth", *results.text_columns, *(["seconds"] if study.spec.timing else [])}
    blocks = [block for block in results.blocks if block.scenario == 0 and block.count > 2]
    for block in blocks:
        for name in set(block.columns) - passed_over:
            column = results.read(block, [name])[name]
            if column.min() != column.max():  # as nearly always, so the rest is not read
                return
            constants.add(column[0])
    if constants - {0, 1}:
        yield f"Every replicate gave the same results. If {study.generator} sets a seed, draw from `rng` instead."


def _own_ends(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Note the methods whose own `low` and `high` cannot serve a summary at another level."""
    at_other_levels = [summary for summary in study.summaries if any(end_and_level(name)[1] for name in summary.names)]
    if not at_other_levels:
        return
    summariser = summariser_of(study, results)
    for summary in at_other_levels:
        blocks = [block for block in results.blocks if summary.needs_own_ends(summariser.available(block, summary))]
        methods = dict.fromkeys(block.labels["method"] for block in blocks)
        if methods:
            yield (
                f"Note: {summary.name} has no row for {listed(methods)}. It would need a method's own `low` and `high` "
                f"at another level than {results.level:g}."
            )


def _without_truth(study: LoadedStudy, results: Results) -> Iterator[str]:
    truth = study.truths.get(None)
    lacking = [
        block.labels.get("statistic") for block in results.blocks if block.count and "truth" not in block.columns
    ]
    names = [repr(name) for name in dict.fromkeys(lacking) if name]
    if names and isinstance(truth, UserFunction):
        yield f"The truth {truth} gives no value for {listed(names)}, so some summaries are left out."


def _unsummarised(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Warn of results that lack the columns of every summary, which would otherwise vanish without a word."""
    shown_keys = {(cell.labels["method"], cell.labels.get("statistic")) for cell in results.cells}
    blocks = {(block.labels["method"], block.labels.get("statistic")): block for block in results.blocks if block.count}
    with_wholes = {method for method, statistic in shown_keys if study.per_replicate and statistic == ""}
    hidden_keys = [key for key in blocks if key not in shown_keys and key[0] not in with_wholes]
    for method, statistic in hidden_keys[:_MOST_PARAGRAPHS]:
        subject = f"{method}, {statistic}" if statistic else method
        yield f"No summary applies to {subject}, which has only {listed(blocks[method, statistic].columns)}."
    methods = [method for method, statistic in blocks if statistic == ""]
    if methods:
        yield (
            f"The results of {listed(methods)} belong to no statistic. "
            "If they should, ask for `statistic`, or give the method `statistics: [NAME]`."
        )


# Fallbacks


def require_whole_fallbacks(study: LoadedStudy, summariser: StudySummariser) -> None:
    """Refuse a fallback that lacks a statistic or a column of its method."""
    results = summariser.results
    for block in results.blocks:
        if summariser.analysis.fallbacks[block.method] is None:
            continue
        fallback = summariser.fallback(block)
        if fallback is None:
            statistic = block.labels.get("statistic")
            what = f"the statistic {statistic!r}" if statistic else "results that belong to no statistic"
            raise fallback_lacks(study, study.methods[block.method], what)
        if not fallback.count:  # in interim results
            continue
        absent = [name for name in block.columns if name != "truth" and name not in fallback.columns]
        # A method that never succeeded is stored with every column, so only columns with a value count.
        lacking = [name for name, column in results.read(block, absent).items() if not lacks_value(column).all()]
        if lacking:
            raise fallback_lacks(study, study.methods[block.method], listed(map(repr, lacking)))


def fallback_counts(study: LoadedStudy, results: Results) -> list[str]:
    """Return a sentence for each method with a fallback, on how often it fell back.

    A replicate counts once, however many statistics fell back.
    """
    if not any(method.keys.fallback for method in study.methods):
        return []
    summariser = summariser_of(study, results)
    counts: Counter[int] = Counter()
    totals: Counter[int] = Counter()
    for blocks in summariser.blocks_by_method():
        if summariser.fallback(blocks[0]):
            counts[blocks[0].method] += int(summariser.failed_for_any(blocks).sum())
            totals[blocks[0].method] += blocks[0].count
    return [
        f"{method} fell back on {method.keys.fallback} in {counts[position]:,} of {totals[position]:,} replicates."
        for position, method in enumerate(study.methods)
        if position in totals
    ]


# Findings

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
    summariser = summariser_of(study, results)
    findings = [Finding({}, "design", None, mistake.strip()) for mistake in likely_mistakes(study, results)]
    findings += _failures(summariser)
    of_formulas = [cell for cell in results.cells if not summariser.summary_of(cell).is_function]
    findings += _undefined_summaries(summariser, of_formulas)
    findings += _doubtful_summaries(summariser, of_formulas)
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
        if failed.sum() <= _MANY_FAILURES * len(failed):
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
    """Yield a finding for each undefined summary. One whose replicates all failed is left to the check of failures."""
    for cell in cells:
        if not math.isnan(cell.value):
            continue
        block, summary = summariser.block_of(cell), summariser.summary_of(cell)
        has_a_success = summariser.count(summariser.sources_of(block, summary)) > cell.n_failed
        if has_a_success and summariser.has_replicates(block, summary):
            message, position = why_undefined(cell.labels["summary"], summariser.measure_cell(cell))
            replicate = None if position is None else position + 1
            yield Finding(block.labels, "undefined", replicate, message)


def _doubtful_summaries(summariser: StudySummariser, cells: list[Cell]) -> Iterator[Finding]:
    """Yield findings of outliers and unsteady MCSEs, at most one for each block.

    A block's own summaries take precedence over other methods' summaries that read it.
    """
    of_itself: dict[tuple[str, ...], list[Unsteady]] = {}
    of_others: dict[tuple[str, ...], list[Unsteady]] = {}
    for cell, doubt in summariser.unsteady_cells(cells):
        culprit = _culprit(summariser, cell, doubt.position)
        key = tuple(culprit.labels.values())
        if culprit is summariser.block_of(cell):
            of_itself.setdefault(key, []).append(doubt)
        else:
            of_others.setdefault(key, []).append(replace(doubt, name=f"{doubt.name} of {cell.labels['method']}"))
    for key, doubts in (of_others | of_itself).items():
        labels = dict(zip(summariser.results.label_columns, key, strict=True))
        yield _worst(labels, doubts)


def _culprit(summariser: StudySummariser, cell: Cell, position: int) -> Block:
    """Return the block, among those that a summary reads, whose result on this replicate is most SDs from its mean."""
    culprit, furthest = summariser.block_of(cell), 0.0
    for sources, summary in summariser.readings(culprit, summariser.summary_of(cell)):
        for name, column in summariser.read(sources, summary.reads(summariser.columns(sources))).items():
            if column.dtype != object and position < len(column) and np.isfinite(column[position]):
                finite = column[np.isfinite(column)]
                distance = abs(column[position] - finite.mean()) / (finite.std() or 1)
                if distance > furthest:
                    culprit, furthest = sources[max(filter(name.startswith, sources), key=len)], distance
    return culprit


def _worst(labels: dict[str, str], doubts: list[Unsteady]) -> Finding:
    """Return a block's finding: its worst outlier, or else its least steady MCSE."""
    swayed = [doubt for doubt in doubts if doubt.n_outliers]
    if swayed:
        worst = max(swayed, key=lambda doubt: doubt.largest_share)
        message = worst.effect_of_outliers
    else:
        worst = max(doubts, key=lambda doubt: doubt.mcse_error)
        message = f"The MCSE of {worst.name} rests on few replicates: "
        message += f"its own standard error is {worst.mcse_error:.0%} of it."
    others = [doubt.name for doubt in swayed or doubts if doubt is not worst]
    if others:
        message += f" Also {'swayed' if swayed else 'unsteady'}: {listed(others, most=4)}."
    return Finding(labels, "outlier" if swayed else "unsteady_mcse", worst.position + 1, message)
