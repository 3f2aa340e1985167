"""The commands for simulation studies."""

import typer

from leaveout.cli import check, clean, init, replay, run


def register(app: typer.Typer) -> None:
    app.command(cls=run.RunCommand)(run.run)
    for command in (init.init, check.check, replay.replay, clean.clean):
        app.command()(command)
