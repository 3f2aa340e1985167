"""What the commands that compute in the foreground share."""

import gc
import os
import sys
from typing import Annotated

import typer

StudyArgument = Annotated[str, typer.Argument(help="A study file, or a bundled study's name.", show_default=False)]
Replicates = Annotated[
    str | None,
    typer.Option(metavar="N", help="Take this many replicates, whatever the study says.", show_default=False),
]


def restart_as_a_job() -> None:
    """Take on a job's environment, to get a job's bits. NumPy reads it only when it loads."""
    from leaveout.jobs.pool import ENVIRONMENT

    if not ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]], os.environ | ENVIRONMENT)
    gc.set_threshold(700)  # Python's own, since users' code may leave large cycles behind


def duration(seconds: float) -> str:
    """
    >>> [duration(s) for s in (0.00042, 7, 200, 9000, 400_000)]
    ['0.42 ms', '7 s', '3.3 min', '2.5 h', '4.6 days']
    """
    for limit, unit, size in ((1, "ms", 1e-3), (100, "s", 1), (6000, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{float(f'{seconds / size:.2g}'):g} {unit}"
    return f"{float(f'{seconds / 86400:.2g}'):g} days"
