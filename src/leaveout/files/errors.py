"""The error for anything that a user can mend."""

from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure; the command line exits 2 with it."""

    @classmethod
    def at(cls, file: Path | str, line: int | None, message: str) -> "InputError":
        return cls(f"{file}, line {line}: {message}" if line else f"{file}: {message}")
