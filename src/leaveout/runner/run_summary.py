"""What a run says at its end: failures, checks, missed targets, the audit, and where the results are."""

from collections.abc import Iterator

from leaveout.bundle import EXAMPLES, short_name
from leaveout.errors import counted, described
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Message, Results
from leaveout.reporting.tables.formats import terminal_table
from leaveout.reporting.tables.layout import format_table
from leaveout.runner.run import Run
from leaveout.simulation.tasks import replay_command
from leaveout.study.analysis import summariser_of
from leaveout.study.audit import read_audit
from leaveout.study.checks import fallback_counts, read_checks
from leaveout.study.plan import Plan
from leaveout.study.solve.solutions import question, solution_lines, solutions_table
from leaveout.study.tables import arranged

_MOST_LINES = 10
_MOST_FINDINGS = 3


def main_table(plan: Plan) -> str:
    """Return the study's first table as text for a terminal; or, with `solve`, the table of its solutions."""
    study = plan.study
    if plan.solve:
        return terminal_table(solutions_table(study, Results.in_folder(plan.layout.folder)))
    table = arranged(study, Results.in_folder(plan.layout.folder), next(iter(study.tables.values())))
    return terminal_table(format_table(table, study.title))


def closing_lines(run: Run, names: list[str]) -> Iterator[str]:
    yield from remarks(run, names)
    if len(names) == 1 and names != [EXAMPLES]:
        layout = run.layout(names[0])
        yield f"Summary:            {layout.summary}"
        yield f"Tables and figures: {layout.folder / 'tables'}, {layout.folder / 'figures'}"
        yield f"Report:             {layout.report}"
    else:
        yield f"The results are in {run.results}/, a folder for each study. Start at {run.results / 'index.html'}."


def remarks(run: Run, names: list[str]) -> Iterator[str]:
    plans = run.plans(names)
    for plan in plans:
        results = Results.in_folder(plan.layout.folder)
        yield from message_lines(plan, results.losses, "failure")
        yield from message_lines(plan, results.warnings, "warning")
        yield from (f"{sentence}\n" for sentence in fallback_counts(plan.study, results))
        yield from _processor_lines(plan, results)
        yield from _check_lines(plan, results)
        yield from missed_targets(plan, results)
        if plan.solve:
            yield f"{plan.study.name}: {question(plan.study)}"
            yield from (f"  {line}" for line in solution_lines(plan.study, results))
            yield ""
    yield from _audit_lines([plan.layout for plan in plans if plan.published], "printed numbers")
    if EXAMPLES in names:
        yield from _audit_lines([run.layout(EXAMPLES)], "worked examples")


def message_lines(plan: Plan, messages: list[Message], kind: str) -> Iterator[str]:
    if not messages:
        return
    study = plan.study
    yield f"{study.name}: {counted(sum(message.count for message in messages), kind)}"
    for message in sorted(messages, key=lambda message: -message.count)[:_MOST_LINES]:
        yield f"{message.count:>9,}  {message.method}: {message.message}"
        if kind == "failure":
            method = message.method if message.method in study.method_names else None
            typed = short_name(study.file) if study.file else None
            yield f"{'':>9}  {replay_command(typed, message.labels, method, message.replicate)}"
    if len(messages) > _MOST_LINES:
        yield f"{'':>9}  and {counted(len(messages) - _MOST_LINES, 'other message')}, in {plan.layout.report}"
    yield ""


def _processor_lines(plan: Plan, results: Results) -> Iterator[str]:
    if len(results.processors) < 2:
        return
    yield f"{plan.study.name}: its shards come from {len(results.processors)} kinds of processor"
    yield from (f"  {processor}" for processor in results.processors)
    yield "  The results are valid, but a run on one kind may give other digits, or draw other samples."
    yield "  To keep a cluster's jobs on one kind, add `resources: {constraint: FEATURE}`.\n"


def _check_lines(plan: Plan, results: Results) -> Iterator[str]:
    """Yield every warning about the design, and the first few findings of each other check."""
    path = plan.layout.folder / "checks.csv"
    by_check = read_checks(results, path) if path.is_file() else {}
    for mistake in by_check.pop("design", []):
        yield f"{mistake.message}\n"
    for check, findings in by_check.items():
        yield f"{plan.study.name}: the check `{check}` has {counted(len(findings), 'finding')}"
        for finding in findings[:_MOST_FINDINGS]:
            yield f"  {described(finding.labels)}: {finding.message}"
            if finding.replicate:
                yield f"    {finding.replay(plan.study)}"
        if len(findings) > _MOST_FINDINGS:
            yield f"  and {len(findings) - _MOST_FINDINGS:,} more, in {path}"
        yield ""


def missed_targets(plan: Plan, results: Results) -> Iterator[str]:
    if not plan.target:
        return
    targets = plan.target.mcse
    cells = [cell for cell in results.cells if cell.labels["summary"] in targets]
    missed = [cell for cell in cells if not cell.mcse <= targets[cell.labels["summary"]]]
    outcome = f"missed in {len(missed):,} of" if missed else "reached in all"
    yield f"{plan.study.name}: the target MCSE was {outcome} {counted(len(cells), 'cell')}"
    count_of = summariser_of(plan.study, results).count_of
    unvaried = sum(cell.mcse == 0 and count_of(cell) == plan.least and cell.value != 1 for cell in cells)
    if unvaried:
        cure = "If a rare event could change that, raise min."
        yield f"  The pilot saw no variation in {counted(unvaried, 'cell')}. {cure}"
    for cell in missed[:_MOST_LINES]:
        count = count_of(cell)
        if cell.n_failed == count:
            yield f"  {described(cell.labels)}: all {count:,} replicates failed."
            continue
        cure = "Raise max." if count >= plan.most else "Raise min, for a better pilot."
        yield (
            f"  {described(cell.labels)}: MCSE {cell.mcse:.3g} against {targets[cell.labels['summary']]:g}, "
            f"from {counted(count, 'replicate')}. {cure}"
        )
    yield ""


def _audit_lines(layouts: list[Layout], what: str) -> Iterator[str]:
    by_study = {layout.folder.name: read_audit(layout.audit) for layout in layouts}
    audits = {study: audit for study, audit in by_study.items() if audit}
    if not audits:
        return
    count = sum(len(audit.checks) for audit in audits.values())
    differing = [(study, check) for study, audit in audits.items() for check in audit.differing]
    verb = "differs" if len(differing) == 1 else "differ"
    ending = f", and {len(differing)} {verb}:" if differing else "."
    yield f"Audit: {count - len(differing)} of {count} {what} agree{ending}"
    for study, check in differing:
        labels = filter(None, [study, *check.labels])
        numbers = map(" ".join, zip(audits[study].number_names, check.numbers, strict=True))
        yield f"  {', '.join(labels)}: {', '.join(numbers)}"
    yield ""
