"""Check a study's summaries against the numbers that a paper prints."""

from leaveout.files.safe_csv import write_csv
from leaveout.simulation.results import Results
from leaveout.study.published import AUDIT_COLUMNS, Published
from leaveout.study.study import Study
from leaveout.summaries.audit import verdict, z_score
from leaveout.summaries.mcse import Summarised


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
