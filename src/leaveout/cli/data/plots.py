"""What the commands' `--plot` flags share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from leaveout.cli.data.remarks import Remarks
from leaveout.files.errors import InputError


def require_legible(path: Path | None, count: int, things: str = "panels", most: int = 36) -> None:
    if path is not None and count > most:
        raise InputError(f"--plot draws up to {most} {things}, and here are {count:,}. Use fewer groups.")


@contextmanager
def drawing(path: Path, remarks: Remarks) -> Iterator[None]:
    remarks.progress.begin(f"Drawing {path}")
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverflowError, ValueError) as error:  # Matplotlib's ticks, near the largest float
        raise InputError.at(path, None, f"this cannot be drawn ({error}). Rescale the data.") from None
    except OSError as error:
        raise InputError.at(
            path, None, f"this cannot be written ({error.strerror}). Give --plot another file."
        ) from None
