"""The jobs that write tables and reports."""

import json
import shutil

from leaveout.files.atomic import write_text
from leaveout.jobs.provenance import study_provenance
from leaveout.render.report import write_report
from leaveout.render.tables import write_table
from leaveout.render.values import write_values
from leaveout.results.stored import Results
from leaveout.study.layout import file_name
from leaveout.study.plan import Plan


def table(plan: Plan, name: str) -> None:
    with plan.study.source.blame("tables", name):
        write_table(plan.study, Results(plan.layout.folder), name, plan.layout.table(name))


def report(plan: Plan) -> None:
    _remove_dropped(plan)
    results = Results(plan.layout.folder)
    provenance = study_provenance(plan, results)
    write_text(plan.layout.provenance, json.dumps(provenance, indent=2, ensure_ascii=False) + "\n")
    write_values(plan.study, results, plan.layout.values)
    shown = {f"table.{file_name(name)}": plan.layout.table(name) for name in plan.tables}
    shown |= {f"figure.{file_name(name)}": plan.layout.figure(name) for name in plan.figures}
    shown |= {"audit": {"csv": plan.layout.audit}} if plan.published else {}
    write_report(plan.study, results, provenance, plan.layout.report, shown)


def _remove_dropped(plan: Plan) -> None:
    """What an earlier version of the study made and this one does not would pass for current."""
    layout = plan.layout
    for stamps in layout.stamps.iterdir():
        if stamps.name not in plan.stages:
            kind, _, name = stamps.name.partition(".")
            made = {
                "table": layout.table(name).values(),
                "figure": layout.figure(name).values(),
                "audit": [layout.audit],
            }
            for path in made.get(kind, []):
                path.unlink(missing_ok=True)
            shutil.rmtree(stamps)
