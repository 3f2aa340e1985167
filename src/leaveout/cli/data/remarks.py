"""Notes and warnings, kept until the command has worked, so that bad input gets its one message alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from leaveout.cli.data import terminal
from leaveout.cli.data.progress import Progress, showing_progress
from leaveout.cli.data.wording import in_flags
from leaveout.files.errors import InputError
from leaveout.messages import listed
from leaveout.resampling.checks import ResamplingWarning


@dataclass
class Remarks:
    progress: Progress
    notes: list[str] = field(default_factory=list)
    _warnings: dict[str, list[str]] = field(default_factory=dict)

    def warn(self, message: str, subject: str = "") -> None:
        """A warning that holds for many groups is said once."""
        self._warnings.setdefault(message, []).extend([subject] if subject else [])

    @contextmanager
    def listening(self, subject: str = "") -> Iterator[list[warnings.WarningMessage]]:
        """Take the library's warnings about a subject."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResamplingWarning)
            yield caught
        for warning in caught:
            if issubclass(warning.category, ResamplingWarning):
                self.warn(in_flags(str(warning.message)), subject)

    def lines(self) -> Iterator[str]:
        yield from (f"Note: {note}" for note in dict.fromkeys(self.notes))
        for message, subjects in self._warnings.items():
            yield f"Warning{f' for {listed(dict.fromkeys(subjects), most=3)}' if subjects else ''}: {message}"


@contextmanager
def working() -> Iterator[Remarks]:
    """Show progress during the block, and the remarks after it."""
    try:
        with showing_progress() as progress:
            yield (remarks := Remarks(progress))
    except InputError as error:
        raise InputError(terminal.visible(str(error))) from None
    except MemoryError:
        raise InputError("there is not enough memory for this. Use fewer rows, columns or resamples.") from None
    for line in remarks.lines():
        terminal.say(line)
