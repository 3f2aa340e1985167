"""The commands for a study's stored results. Each imports what it needs when it runs."""

import sys
from typing import Annotated

import typer

from leaveout.cli.study_commands import StudyArgument


def register(app: typer.Typer) -> None:
    app.command()(render)
    app.command()(verify)


def render(study: StudyArgument) -> None:
    """Make the summaries, tables, figures and report from the stored replicates. It never simulates."""
    from leaveout.processes.started import host_users_code

    host_users_code()
    from leaveout.jobs.rendering import render_study
    from leaveout.jobs.run_summary import main_table
    from leaveout.jobs.studies import find_study
    from leaveout.study.layout import RESULTS

    plan, moved_on = render_study(find_study(study), RESULTS)
    if moved_on:
        print("Note: the study has changed since these numbers were simulated.", *moved_on, file=sys.stderr)
    print(main_table(plan))
    print(f"Made from {plan.layout.replicates}, which is unchanged.\nReport: {plan.layout.report}")


def verify(
    study: StudyArgument,
    replicates: Annotated[
        int, typer.Option(min=1, metavar="K", help="How many of each scenario and method to compute again.")
    ] = 20,
) -> None:
    """Compute some replicates and every summary again, and compare them with what is stored. It changes nothing."""
    from leaveout.processes.started import host_users_code

    host_users_code()
    from leaveout.jobs import verifying
    from leaveout.jobs.studies import find_study
    from leaveout.study.layout import RESULTS

    verification = verifying.verify(find_study(study), RESULTS, replicates)
    print(*verification.lines(), sep="\n")
    if verification.differences:
        raise typer.Exit(1)
