"""The errors that a user can mend."""

import errno
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure; the command line exits 2 with it."""

    @classmethod
    def at(cls, file: Path | str, line: int | None, message: str) -> "InputError":
        return cls(f"{file}, line {line}: {message}" if line else f"{file}: {message}")


class EditedDuringRun(InputError):
    """Code or data changed during a run. Going on would store new results under an old fingerprint."""

    @classmethod
    def of(cls, what: object, cure: str = "Run the study again.") -> "EditedDuringRun":
        return cls(f"{what} was changed during the run. {cure}")


class UserFunctionError(Exception):
    """A user's function that never works. The message holds its traceback."""


def is_disk_full(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def system_fault(error: BaseException) -> str | None:
    """Return a message with the path, the cause and the cure, if the system has refused access to a file."""
    if not (isinstance(error, OSError) and error.filename and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
        return None
    return f"{error.filename}: {error.strerror}. Change the permissions of that file or its folder, or work elsewhere."
