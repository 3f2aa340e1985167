"""What a run says at its end: failures, missed targets, the audit, and where the results are."""

from collections.abc import Iterator

from leaveout.jobs.bundle import EXAMPLES, short_name
from leaveout.jobs.design_checks import doubts
from leaveout.jobs.studies import Studies
from leaveout.messages import counted, described
from leaveout.render.audits import read_audit
from leaveout.render.sheet import make_sheet
from leaveout.render.tables import arranged
from leaveout.render.terminal import terminal_table
from leaveout.results.stored import Message, Results
from leaveout.study.layout import RESULTS, Layout
from leaveout.study.plan import Plan
from leaveout.study.tasks import replay_command

_MOST = 10


def main_table(plan: Plan) -> str:
    """The study's first."""
    table = arranged(plan.study, Results(plan.layout.folder), next(iter(plan.tables.values())))
    return terminal_table(make_sheet(table, plan.study.title))


def closing_lines(studies: Studies, names: list[str]) -> Iterator[str]:
    audited = []
    for plan in studies.plans(names):
        if plan.layout.summary.is_file() and plan.layout.replicates.is_file():
            results = Results(plan.layout.folder)
            yield from message_lines(plan, results.losses, "failure")
            yield from message_lines(plan, results.warnings, "warning")
            yield from doubts(plan.study, results)
            yield from missed_targets(plan, results)
            audited += [plan.layout] if plan.published else []
    yield from _audit(audited, "printed numbers")
    if EXAMPLES in names:
        yield from _audit([Layout(RESULTS / EXAMPLES)], "worked examples")
    if len(names) == 1 and names != [EXAMPLES]:
        layout = Layout(RESULTS / names[0])
        yield f"Summary:            {layout.summary}"
        yield f"Tables and figures: {layout.folder / 'tables'}, {layout.folder / 'figures'}"
        yield f"Report:             {layout.report}"
    else:
        yield f"The results are in {RESULTS}/, a folder for each study. Start at {RESULTS / 'index.html'}."


def message_lines(plan: Plan, messages: list[Message], kind: str) -> Iterator[str]:
    if not messages:
        return
    yield f"{plan.study.name}: {counted(sum(own.count for own in messages), kind)}"
    for own in sorted(messages, key=lambda own: -own.count)[:_MOST]:
        yield f"{own.count:>9,}  {own.method}: {own.message}"
        if kind == "failure":
            method = own.method if own.method in plan.study.spec.methods else None
            yield f"{'':>9}  {replay_command(short_name(plan.study.source.path), own.labels, method, own.replicate)}"
    if len(messages) > _MOST:
        yield f"{'':>9}  and {counted(len(messages) - _MOST, 'other message')}, in {plan.layout.report}"
    yield ""


def missed_targets(plan: Plan, results: Results) -> Iterator[str]:
    if not plan.target:
        return
    targets = plan.target.mcse
    cells = [cell for cell in results.cells if cell.labels["summary"] in targets]
    missed = [cell for cell in cells if not cell.mcse <= targets[cell.labels["summary"]]]
    outcome = f"missed in {len(missed):,} of" if missed else "reached in all"
    yield f"{plan.study.name}: the target MCSE was {outcome} {counted(len(cells), 'cell')}"
    if exact := sum(cell.mcse == 0 and cell.n_used + cell.n_failed == plan.least and cell.value != 1 for cell in cells):
        yield f"  The pilot saw no variation in {counted(exact, 'cell')}. If a rare event could change that, raise min."
    for cell in missed[:_MOST]:
        count = cell.n_used + cell.n_failed
        if not cell.n_used:
            yield f"  {described(cell.labels)}: all {count:,} replicates failed."
            continue
        cure = "Raise max." if count >= plan.most else "Raise min, for a better pilot."
        yield (
            f"  {described(cell.labels)}: MCSE {cell.mcse:.3g} against {targets[cell.labels['summary']]:g}, "
            f"from {counted(count, 'replicate')}. {cure}"
        )
    yield ""


def _audit(layouts: list[Layout], what: str) -> Iterator[str]:
    audits = {layout.folder.name: audit for layout in layouts if (audit := read_audit(layout.audit))}
    if not audits:
        return
    count = sum(len(audit.checks) for audit in audits.values())
    differing = [(name, check) for name, audit in audits.items() for check in audit.differing]
    ending = f", and {len(differing)} differ{'s' * (len(differing) == 1)}:" if differing else "."
    yield f"Audit: {count - len(differing)} of {count} {what} agree{ending}"
    for name, check in differing:
        numbers = map(" ".join, zip(audits[name].number_names, check.numbers, strict=True))
        yield f"  {', '.join(filter(None, [name, *check.labels]))}: {', '.join(numbers)}"
    yield ""
