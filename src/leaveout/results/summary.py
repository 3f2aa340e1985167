"""The summaries of a study, and the counts that would make them precise enough; a block at a time."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from itertools import groupby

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
class _Job:
    """One summary of one block, with all that it reads."""

    block: Block
    summary: Summary
    others: list[Block]
    columns: dict[str, Array]
    constants: dict[str, float]
    count: int


def _jobs(study: Study, results: Results, summaries: list[Summary]) -> Iterator[_Job]:
    paired = {(s.name, i): partners(study, s, method) for s in summaries for i, method in enumerate(study.methods)}
    lacking: dict[Summary, list[str]] = {}
    for scenario, group in groupby(results.blocks, lambda block: block.scenario):
        blocks = {(block.method, block.labels.get("statistic", "")): block for block in group}
        for (method, statistic), block in blocks.items():
            constants = study.known(study.scenarios[scenario]) | study.methods[method].known
            for summary in summaries:
                sources = {"": block}
                for name, index in paired[summary.name, method].items():
                    if other := blocks.get((index, statistic)) or blocks.get((index, "")):
                        sources[f"{name}."] = other
                available = [prefix + name for prefix, own in sources.items() for name in own.columns]
                lacks = summary.lacks([*available, *constants])
                lacking[summary] = min(lacking.get(summary, lacks), lacks, key=len)
                if lacks:
                    continue
                count, wanted = min(own.count for own in sources.values()), summary.reads(available)
                columns: dict[str, Array] = {}
                for prefix, own in sources.items():
                    read = results.read(own, [name for name in own.columns if prefix + name in wanted])
                    columns |= {prefix + name: column[:count] for name, column in read.items()}
                yield _Job(block, summary, list(sources.values()), columns, constants, count)
    impossible = [summary for summary in summaries if lacking[summary]]
    if impossible and (study.spec.summaries or impossible == summaries):
        given = dict.fromkeys(name for block in results.blocks for name in block.columns if name != "truth")
        raise no_method_gives(study, impossible[0], lacking[impossible[0]], list(given))


def summaries_of(study: Study, results: Results) -> Iterator[tuple[Block, Summary, Summarised]]:
    for job in _jobs(study, results, study.summaries):
        try:
            yield (
                job.block,
                job.summary,
                summarise_replicates(job.summary, job.columns, job.constants, results.level, job.count),
            )
        except FormulaError as error:
            raise study.source.error(summary_place(study, job.summary), str(error)) from None


def write_summary(study: Study, results: Results) -> None:
    check_truths(study, results.label_columns.get("statistic", []))
    rows = [
        [*block.labels.values(), summary.name, *astuple(own)] for block, summary, own in summaries_of(study, results)
    ]
    write_csv(results.layout.summary, [[*results.label_columns, *RESULT_COLUMNS], *rows])


def counts_for_target(plan: Plan, pilot: Results) -> Counts:
    """Rounded up to whole hundreds. A paired summary needs as many replicates of the other method."""
    assert plan.target
    counts, targets = plan.first_counts(), plan.target.mcse
    for job in _jobs(plan.study, pilot, [summary for summary in plan.study.summaries if summary.name in targets]):
        needed = replicates_needed(
            job.summary, job.columns, job.constants, pilot.level, job.count, targets[job.summary.name]
        )
        if needed > plan.least:
            count = int(min(plan.most, np.ceil(needed / 100) * 100))
            for block in job.others:
                counts[block.scenario, block.method] = max(counts[block.scenario, block.method], count)
    return counts


def write_audit(study: Study, published: Published, results: Results) -> None:
    summaries = {summary.name: summary for summary in study.summaries}
    rows: list[list[object]] = [[*published.columns, *AUDIT_COLUMNS]]
    for row, cell in zip(
        published.rows, published.match(results.cells, results.dimensions(list(summaries))), strict=True
    ):
        ours = Summarised(cell.value, cell.mcse, cell.n_used, cell.n_failed)
        z = z_score(ours, row.published, row.replicates, is_rate=summaries[cell.labels["summary"]].is_rate)
        rows.append([*row.cells.values(), cell.value, cell.mcse, z, verdict(z)])
    write_csv(results.layout.audit, rows)
