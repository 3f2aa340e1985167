"""The summaries of a study, a block at a time; the counts that would make them precise enough; and their audit."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from leaveout.files.safe_csv import write_csv
from leaveout.formula.arrays import Array
from leaveout.formula.nodes import FormulaError
from leaveout.results.stored import Block, Results
from leaveout.study.expectations import check_truths
from leaveout.study.pairing import no_method_gives, partners, summary_place
from leaveout.study.plan import Counts, Plan
from leaveout.study.published import AUDIT_COLUMNS, Published
from leaveout.study.study import Study
from leaveout.summaries.audit import verdict, z_score
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import RESULT_COLUMNS, Summarised, replicates_needed, summarise_replicates


@dataclass(frozen=True)
class _CellData:
    """One summary of one block, with all that it reads."""

    summary: Summary
    blocks: list[Block]
    """Its own, and then those of the methods that it pairs with."""
    columns: dict[str, Array]
    constants: dict[str, float]
    count: int


def _cell_data(study: Study, results: Results, summaries: list[Summary]) -> Iterator[_CellData]:
    partners_of = [{summary: partners(study, summary, method) for summary in summaries} for method in study.methods]
    least_lacking: dict[Summary, list[str]] = {}
    for scenario, its_blocks in groupby(results.blocks, lambda block: block.scenario):
        blocks = {(block.method, block.labels.get("statistic", "")): block for block in its_blocks}
        for (method, statistic), block in blocks.items():
            constants = study.known(study.scenarios[scenario]) | study.methods[method].known
            for summary in summaries:
                by_prefix = {"": block}
                for name, partner in partners_of[method][summary].items():
                    other = blocks.get((partner, statistic)) or blocks.get((partner, ""))
                    if other:
                        by_prefix[f"{name}."] = other
                available = [prefix + name for prefix, source in by_prefix.items() for name in source.columns]
                lacking = summary.lacks([*available, *constants])
                least_lacking[summary] = min(least_lacking.get(summary, lacking), lacking, key=len)
                if not lacking:
                    count = min(source.count for source in by_prefix.values())
                    columns = _read(results, by_prefix, summary.reads(available), count)
                    yield _CellData(summary, list(by_prefix.values()), columns, constants, count)
    impossible = [summary for summary in summaries if least_lacking[summary]]
    if impossible and (study.spec.summaries or impossible == summaries):
        given = dict.fromkeys(name for block in results.blocks for name in block.columns if name != "truth")
        raise no_method_gives(study, impossible[0], least_lacking[impossible[0]], list(given))


def _read(results: Results, by_prefix: dict[str, Block], wanted: list[str], count: int) -> dict[str, Array]:
    """The wanted columns, on the replicates that the blocks have in common."""
    columns = {}
    for prefix, block in by_prefix.items():
        names = [name for name in block.columns if prefix + name in wanted]
        for name, column in results.read(block, names).items():
            columns[prefix + name] = column[:count]
    return columns


def write_summary(study: Study, results: Results, path: Path) -> None:
    check_truths(study, results.label_columns.get("statistic", []))
    rows: list[list[object]] = [[*results.label_columns, *RESULT_COLUMNS]]
    for cell in _cell_data(study, results, study.summaries):
        try:
            summarised = summarise_replicates(cell.summary, cell.columns, cell.constants, results.level, cell.count)
        except FormulaError as error:
            raise study.places.error(summary_place(study, cell.summary), str(error)) from None
        rows.append([*cell.blocks[0].labels.values(), cell.summary.name, *astuple(summarised)])
    write_csv(path, rows)


def counts_for_target(plan: Plan, pilot: Results) -> Counts:
    """Rounded up to whole hundreds. A paired summary needs as many replicates of the other method."""
    assert plan.target
    counts = plan.first_counts()
    targets = plan.target.mcse
    targeted = [summary for summary in plan.study.summaries if summary.name in targets]
    for cell in _cell_data(plan.study, pilot, targeted):
        target = targets[cell.summary.name]
        needed = replicates_needed(cell.summary, cell.columns, cell.constants, pilot.level, cell.count, target)
        if needed > plan.least:
            count = int(min(plan.most, np.ceil(needed / 100) * 100))
            for block in cell.blocks:
                counts[block.scenario, block.method] = max(counts[block.scenario, block.method], count)
    return counts


def write_audit(study: Study, published: Published, results: Results, path: Path) -> None:
    """Check the summaries against the numbers that a paper prints."""
    summaries = {summary.name: summary for summary in study.summaries}
    cells = published.match(results.cells, results.dimensions(list(summaries)))
    rows: list[list[object]] = [[*published.columns, *AUDIT_COLUMNS]]
    for printed, cell in zip(published.rows, cells, strict=True):
        ours = Summarised(cell.value, cell.mcse, cell.n_used, cell.n_failed)
        is_rate = summaries[cell.labels["summary"]].is_rate
        z = z_score(ours, printed.published, printed.replicates, is_rate=is_rate)
        rows.append([*printed.cells.values(), cell.value, cell.mcse, z, verdict(z)])
    write_csv(path, rows)
