"""The commands that analyse a user's own file."""

import typer

from leaveout.cli.bootstrap import bootstrap
from leaveout.cli.compare import compare
from leaveout.cli.jackknife import jackknife
from leaveout.cli.summarise import summarise


def register(app: typer.Typer) -> None:
    for command in (jackknife, bootstrap, compare, summarise):
        app.command()(command)
