"""The commands for data."""

import typer


def register(app: typer.Typer) -> None:
    pass
