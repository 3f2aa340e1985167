"""The summaries of a study, a block at a time; the counts that would make them precise enough; and their audit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from leaveout.errors import described
from leaveout.files import write_csv
from leaveout.formula.nodes import FormulaError
from leaveout.reporting.cell_summariser import StudySummariser
from leaveout.reporting.stored import Block, Results
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS, Measurement, RateScale, Summarised
from leaveout.study.analysis import summariser_of
from leaveout.study.audit import verdict, z_score
from leaveout.study.checks import require_whole_fallbacks
from leaveout.study.expectations import check_truths
from leaveout.study.pairing import no_method_gives, summary_place
from leaveout.study.plan import Counts, Plan
from leaveout.study.published import AUDIT_COLUMNS, Published
from leaveout.study.study import LoadedStudy


def _possible(
    study: LoadedStudy, summariser: StudySummariser, summaries: list[Summary]
) -> Iterator[tuple[Block, Summary]]:
    """Yield each block with each summary that it can give. A summary that no block can give is an error."""
    require_whole_fallbacks(study, summariser)
    blocks = summariser.results.blocks
    least_lacking: dict[Summary, list[str]] = {}
    for block in blocks:
        _require_sound(study, summariser, block, summaries)
        for summary in summaries:
            # A method that has not begun, in interim results, may yet give any column.
            has_begun = all(other.count or other.columns for other in summariser.sources(block, summary.names).values())
            lacking = summariser.lacks(block, summary) if has_begun else []
            least_lacking[summary] = min(least_lacking.get(summary, lacking), lacking, key=len)
            if not lacking:
                yield block, summary
    impossible = [summary for summary in summaries if least_lacking[summary]]
    if impossible and (study.spec.summaries or impossible == summaries):
        given = dict.fromkeys(name for block in blocks for name in block.columns if name != "truth")
        raise no_method_gives(study, impossible[0], least_lacking[impossible[0]], list(given))


def _require_sound(study: LoadedStudy, summariser: StudySummariser, block: Block, summaries: list[Summary]) -> None:
    """Refuse a method whose results would give wrong summaries."""
    for fault in summariser.faults(block, summaries):
        replicate = "" if fault.positions is None else f", replicate {fault.positions[0] + 1}"
        place = ("methods", study.methods[block.method].key)
        raise study.places.error(place, f"for {described(block.labels)}{replicate}: {fault.notice}")


def _measure(study: LoadedStudy, summariser: StudySummariser, block: Block, summary: Summary) -> Measurement:
    """Return a block's `Measurement`. It holds several arrays as long as the block, so keep only one at a time."""
    try:
        return summariser.measure(block, summary)
    except FormulaError as error:
        raise study.places.error(summary_place(study, summary), str(error)) from None


def write_summary(study: LoadedStudy, results: Results, path: Path) -> None:
    check_truths(study, results.label_columns.get("statistic", []))
    rows: list[list[object]] = [[*results.label_columns, *RESULT_COLUMNS]]
    summariser = summariser_of(study, results)
    for block, summary in _possible(study, summariser, study.summaries):
        result = Summarised(np.nan, np.nan, 0, 0)
        if summariser.count(summariser.sources(block, summary.names)):
            result = _measure(study, summariser, block, summary).result
        rows.append([*block.labels.values(), summary.name, *result.row])
    write_csv(path, rows)


def counts_for_target(plan: Plan, pilot: Results) -> Counts:
    """Return the replicate counts that should reach the target MCSEs, rounded up to whole hundreds.

    A summary needs as many replicates of the other methods that it depends on.
    """
    assert plan.target
    counts = plan.first_counts()
    targets = plan.target.mcse
    targeted = [summary for summary in plan.study.summaries if summary.name in targets]
    summariser = summariser_of(plan.study, pilot)
    for block, summary in _possible(plan.study, summariser, targeted):
        needed = _measure(plan.study, summariser, block, summary).replicates_needed(targets[summary.name])
        if needed > plan.least:
            count = int(min(plan.most, np.ceil(needed / 100) * 100))
            for other in summariser.involved(summariser.sources(block, summary.names)):
                counts[other.scenario, other.method] = max(counts[other.scenario, other.method], count)
    return counts


def write_audit(study: LoadedStudy, published: Published, results: Results, path: Path) -> None:
    """Check the summaries against the numbers that a paper prints."""
    summariser = summariser_of(study, results)
    cells = published.match(results.cells, results.dimensions([summary.name for summary in study.summaries]))
    rows: list[list[object]] = [[*published.columns, *AUDIT_COLUMNS]]
    for printed, cell in zip(published.rows, cells, strict=True):
        result = Summarised(cell.value, cell.mcse, cell.n_used, cell.n_failed)
        rate = RateScale() if summariser.summary_of(cell).is_rate else summariser.measure_cell(cell).rate_scale()
        z = z_score(result, printed.published, printed.replicates, rate)
        rows.append([*printed.cells.values(), cell.value, cell.mcse, z, verdict(z)])
    write_csv(path, rows)
