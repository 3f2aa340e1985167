"""The summaries of a study, a block at a time; the counts that would make them precise enough; and their audit."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from leaveout.errors import described, suggest
from leaveout.files import write_csv, write_text
from leaveout.formula.nodes import FormulaError
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.analysis import Block
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.functions import Resampled, calling, resampled
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS, Measurement, RateScale, Summarised
from leaveout.simulation.functions.modules import forgetting
from leaveout.simulation.functions.protocol import in_groups
from leaveout.study.analysis import summariser_of
from leaveout.study.audit import verdict, z_score
from leaveout.study.checks import require_whole_fallbacks
from leaveout.study.expectations import check_per_replicate, check_truths
from leaveout.study.keys import Target
from leaveout.study.pairing import no_method_gives, summary_place
from leaveout.study.plan import Counts, Plan
from leaveout.study.published import AUDIT_COLUMNS, Published
from leaveout.study.resolve import summary_call
from leaveout.study.study import LoadedStudy


def _possible(
    study: LoadedStudy, summariser: StudySummariser, summaries: list[Summary]
) -> Iterator[tuple[Block, Summary]]:
    """Yield each block with each summary that it can give. A summary that no block can give is an error."""
    require_whole_fallbacks(study, summariser)
    least_lacking: dict[str, list[str]] = {}
    for block in summariser.blocks:
        for fault in summariser.faults(block, summaries):  # results that would give wrong summaries
            replicate = "" if fault.positions is None else f", replicate {fault.positions[0] + 1}"
            place = ("methods", study.methods[block.method].key)
            raise study.places.error(place, f"for {described(block.labels)}{replicate}: {fault.notice}")
        for summary in summaries:
            if not summariser.is_place_for(block, summary):
                continue
            lacking = summariser.lacks(block, summary)
            read = (other for sources, _ in summariser.readings(block, summary) for other in sources.values())
            if lacking and not all(other.has_begun for other in read):  # in interim results, it may yet give anything
                lacking = []
            least_lacking[summary.name] = min(least_lacking.get(summary.name, lacking), lacking, key=len)
            if not lacking:
                yield block, summary
    impossible = [summary for summary in summaries if least_lacking[summary.name]]
    is_required = study.spec.summaries and not summariser.results.interim  # a column may come in a later replicate
    if impossible and (is_required or impossible == summaries):
        given = dict.fromkeys(name for block in summariser.results.blocks for name in block.columns if name != "truth")
        raise no_method_gives(study, impossible[0], least_lacking[impossible[0].name], list(given))


def _resampled(study: LoadedStudy, summariser: StudySummariser, block: Block, summary: Summary) -> dict[str, Resampled]:
    """Return the numbers that a summary's function gives for a block, by their labels."""
    function = study.summary_functions[summary.name]
    call = summary_call(study, function, study.methods[block.method], study.scenarios[block.scenario])
    with calling(call, described(block.labels), block.labels.get("statistic", "")) as of_frame:
        columns, _ = summariser.inputs(block, summary)
        return resampled(summary.name, of_frame, columns, summariser.most_replicates(block))


@contextmanager
def _blame(study: LoadedStudy, summary: Summary) -> Iterator[None]:
    """Turn an error in a summary's formula into one that names its place in the study."""
    try:
        yield
    except FormulaError as error:
        raise study.places.error(summary_place(study, summary), str(error)) from None


@forgetting()
def write_summary(study: LoadedStudy, results: Results, path: Path) -> None:
    """Write summary.csv; and, in the records beside it, what its functions gave on the resamples."""
    check_truths(study, results.label_columns.get("statistic", []))
    if not results.interim:
        columns = {name for block in results.blocks for name in block.columns}
        check_per_replicate(study, results.label_columns.get("statistic", []), columns)
    summariser = summariser_of(study, results)
    all_results = []
    resamples = []
    for batch in in_groups(_possible(study, summariser, study.summaries), summariser.batch_size):
        of_formulas = summariser.results_of(batch, partial(_blame, study))
        for position, (block, summary) in enumerate(batch):
            by_label = {summary.name: of_formulas.get(position, Summarised(np.nan, np.nan, 0, 0))}
            if summary.is_function and summariser.has_replicates(block, summary):
                measured = _resampled(study, summariser, block, summary)
                by_label = {label: number.result for label, number in measured.items()}
                for label, number in measured.items():
                    resamples.append([[*block.labels.values(), label], number.changes.tolist()])
            all_results.append((block, summary, by_label))
    keyed = _keyed_labels(study, [label for _, _, by_label in all_results for label in by_label], bool(results.interim))
    rows: list[list[object]] = [[*results.label_columns, *RESULT_COLUMNS]]
    for block, summary, by_label in all_results:
        if keyed.get(summary.name) and summary.name in by_label and np.isnan(by_label[summary.name].value):
            by_label = dict.fromkeys(keyed[summary.name], by_label[summary.name])  # a cell with no value has no keys
        rows += [[*block.labels.values(), label, *result] for label, result in by_label.items()]
    if resamples:
        write_text(Layout(path.parent).resamples, json.dumps(resamples) + "\n")
    else:
        Layout(path.parent).resamples.unlink(missing_ok=True)
    write_csv(path, rows)


def _keyed_labels(study: LoadedStudy, given: list[str], is_interim: bool) -> dict[str, list[str]]:
    """Return the labels of each function's mapping. Refuse a label that the study needs, if a function lacks it."""
    labels = dict.fromkeys(given)
    spec = study.spec
    needed = [*spec.effects, *([spec.solve.summary] if spec.solve else [])]
    needed += spec.replicates.mcse if isinstance(spec.replicates, Target) else []
    keyed = {}
    for summary in filter(lambda summary: summary.is_function, study.summaries):
        its_labels = list(filter(summary.gives, labels))
        for label in filter(summary.gives, needed):
            if label not in labels and not is_interim:
                message = f"{summary.formula} gives no {label!r}. {suggest(label, its_labels)}"
                raise study.places.error(summary_place(study, summary), message)
        keyed[summary.name] = [label for label in its_labels if label != summary.name]
    return keyed


def counts_for_target(plan: Plan, pilot: Results) -> Counts:
    """Return the replicate counts that should reach the target MCSEs, rounded up to whole hundreds.

    A summary needs as many replicates of the other methods and cells that it depends on.
    """
    assert plan.target
    counts = plan.first_counts()
    targets = plan.target.mcse
    summariser = summariser_of(plan.study, pilot)
    for block, summary in _possible(plan.study, summariser, plan.study.summaries_giving(targets)):
        measured: Mapping[str, Measurement | Resampled]
        if summary.is_function:
            measured = _resampled(plan.study, summariser, block, summary)
        else:
            with _blame(plan.study, summary):
                measured = {summary.name: summariser.measure(block, summary)}
        for label, measurement in measured.items():
            needed = measurement.replicates_needed(targets[label]) if label in targets else 0
            if needed > plan.least:
                count = int(min(plan.most, np.ceil(needed / 100) * 100))
                for other in summariser.all_involved(block, summary):
                    counts[other.scenario, other.method] = max(counts[other.scenario, other.method], count)
    return counts


def write_audit(study: LoadedStudy, published: Published, results: Results, path: Path) -> None:
    """Check the summaries against the numbers that a paper prints."""
    summariser = summariser_of(study, results)
    cells = published.match(results.cells, results.dimensions([summary.name for summary in study.summaries]))
    rows: list[list[object]] = [[*published.columns, *AUDIT_COLUMNS]]
    for printed, cell in zip(published.rows, cells, strict=True):
        result = Summarised(cell.value, cell.mcse, cell.n_used, cell.n_failed)
        summary = summariser.summary_of(cell)
        rate = RateScale() if summary.is_rate else None
        their_count: float = printed.replicates
        if not (summary.is_rate or summary.is_function):
            measurement = summariser.measure_cell(cell)
            rate = measurement.rate_scale()
            their_count *= measurement.share_used or 1  # as large a share of the paper's should have met a `where`
        z = z_score(result, printed.published, their_count, rate)
        rows.append([*printed.cells.values(), cell.value, cell.mcse, z, verdict(z)])
    write_csv(path, rows)
