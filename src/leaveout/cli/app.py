"""The commands, and how their errors are shown. Each imports what it needs when it runs, and so starts quickly."""

import io
import sys
from typing import Annotated

import typer

from leaveout import __version__
from leaveout.cli import data_commands, study_commands
from leaveout.errors import InputError, UserFunctionError, is_disk_full, system_fault
from leaveout.runner.failures import DISK_IS_FULL, JobFailed

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
study_commands.register(app)
data_commands.register(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"leaveout {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """The jackknife, the bootstrap, and simulation studies with a standard error on every number."""


def run_command() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not crash a terminal that lacks its letters
    try:
        app(prog_name="leaveout")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except (UserFunctionError, JobFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "code", 1))
    except OSError as error:
        if not error.strerror:
            raise
        print(f"Error: {DISK_IS_FULL if is_disk_full(error) else system_fault(error) or error}", file=sys.stderr)
        sys.exit(1)
