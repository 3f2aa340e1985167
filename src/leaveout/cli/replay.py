"""leaveout replay"""

import sys
from typing import Annotated

import typer

from leaveout.cli.foreground import StudyArgument, restart_as_a_job


def replay(
    study: StudyArgument,
    where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LABEL", help="A factor's level; repeat it for each factor.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="[default: every method]")] = None,
    replicate: Annotated[int, typer.Option(min=1, help="Its number, from 1.")] = 1,
    pdb: Annotated[bool, typer.Option("--pdb", help="Open the debugger where a function raises.")] = False,
) -> None:
    """Compute one replicate in the foreground, with the same data and random numbers, and print its results."""
    restart_as_a_job()
    from leaveout.files.errors import InputError
    from leaveout.jobs.replay import choose, replayed_lines
    from leaveout.jobs.studies import find_plan
    from leaveout.simulation.calls import users_traceback

    plan = find_plan(study)
    scenario, methods = choose(plan.study, where or [], method)
    try:
        for line in replayed_lines(plan, scenario, methods, replicate):
            print(line, flush=True)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        print(users_traceback(error), file=sys.stderr)
        if pdb:
            from pdb import post_mortem

            post_mortem(error.__traceback__)
        raise typer.Exit(1) from None
