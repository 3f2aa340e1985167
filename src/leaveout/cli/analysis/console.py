"""What a data command says on standard error: its progress, its notes, and the library's notices in terms of flags."""

import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from leaveout.files.errors import InputError
from leaveout.messages import PYTHON_WORDS, NoticeCarrier, RowsAtFault, listed
from leaveout.progress import Progress
from leaveout.resampling.checks import ResamplingWarning

DELAY = 2.0
"""Seconds of work before any progress is shown."""

COMMAND_WORDS = PYTHON_WORDS | {
    "cycles": "--threshold",
    "d": "--delete",
    "direct": "--direct",
    "drop": "--on-error drop",
    "factors": "--factors",
    "fpc": "--fpc",
    "labels": "--cluster",
    "n_resamples": "--resamples",
    "n_subsets": "--subsets",
    "nested": "--nested",
    "no_factors": "--no-factors",
    "replicate_weights": "--replicate-weights",
    "statistic": "the statistic",
    "weights": "--weights",
    "amount": "{:.0f}",  # a flag takes no commas
    "center=": "--center {}",
    "data": "these rows",
    "method=": "--interval {}",
    "scheme=DeleteD(d)": "--delete {}",
    "DeleteD(d)": "--delete {}",
    "MovingBlocks(length)": "--blocks {}",
    "Threshold(cycles)": "--threshold {}",
    "bootstrap": "leaveout bootstrap",
    "define_summary": "write --summary NAME=FORMULA",
    "jackknife": "leaveout jackknife",
    "leaving_two_out": "se_of_se",
    "MovingBlocks": "--blocks",
    "argument": "--{}",
    "choose_column": "Pass --{} to choose from",
    "use_column": "pass --{0[0]} {0[1]!r}",
    "ignore_column": "pass --{} none",
    "null_value": "--null",
    "pool": "--pool",
}

_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
"""The characters that change the direction of text."""


def in_flags(error: Exception, name_rows: Callable[[RowsAtFault], str] = str) -> str:
    """An error or a warning of the library, in the commands' words."""
    if isinstance(error, NoticeCarrier):
        return error.notice.worded(COMMAND_WORDS, name_rows)
    return str(error)


def visible(text: str) -> str:
    r"""Escape control characters, so that nothing from a user's file acts as a command to the terminal.

    >>> print(visible("\x1b[31mé\n"))
    \x1b[31mé\n
    """
    if text.isprintable():
        return text
    return "".join(map(_visible_character, text))


def _visible_character(character: str) -> str:
    is_control = unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _REORDERING
    return ascii(character)[1:-1] if is_control else character


def say(text: str) -> None:
    print(visible(text), file=sys.stderr, flush=True)


@dataclass
class Remarks:
    """Notes and warnings. They are kept until the command has worked, so that bad input gets its one message alone."""

    progress: Progress
    notes: list[str] = field(default_factory=list)
    _subjects_by_warning: dict[str, list[str]] = field(default_factory=dict)

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of the progress. Its name may hold text from the user's file."""
        self.progress.begin(visible(stage), total)

    def warn(self, message: str, subject: str = "") -> None:
        """Record a warning. One that holds for many subjects, such as groups, is printed once."""
        subjects = self._subjects_by_warning.setdefault(message, [])
        if subject:
            subjects.append(subject)

    @contextmanager
    def listening(self, subject: str = "") -> Iterator[None]:
        """Take the library's warnings during the block as being about a subject."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResamplingWarning)
            yield
        for warning in caught:
            if isinstance(warning.message, ResamplingWarning):
                self.warn(in_flags(warning.message), subject)

    def lines(self) -> Iterator[str]:
        for note in dict.fromkeys(self.notes):
            yield f"Note: {note}"
        for message, subjects in self._subjects_by_warning.items():
            if subjects:
                yield f"Warning for {listed(dict.fromkeys(subjects), most=3)}: {message}"
            else:
                yield f"Warning: {message}"


@contextmanager
def working() -> Iterator[Remarks]:
    """Show progress during the block, and the remarks after it."""
    remarks = Remarks(Progress())
    remarks.begin("Reading")
    try:
        with remarks.progress.shown(DELAY):
            yield remarks
    except InputError as error:
        raise InputError(visible(str(error))) from None
    except MemoryError:
        raise InputError("there is not enough memory for this. Use fewer rows, columns or resamples.") from None
    for line in remarks.lines():
        say(line)
