"""What a data command says on standard error: its progress, its notes, and the library's notices in terms of flags."""

import sys
import threading
import time
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from leaveout.files.errors import InputError
from leaveout.messages import PYTHON_WORDS, NoticeCarrier, RowsAtFault, listed
from leaveout.resampling.checks import ResamplingWarning

DELAY = 2.0
"""Seconds of work before any progress is shown."""
LOG_EVERY = 20.0
"""Seconds between lines of progress, where standard error is not a terminal."""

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
    r"""Control characters as their escapes, so that nothing from a user's file acts as a command to the terminal.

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


# Progress


@dataclass
class Progress:
    """The work writes this, and another thread shows it."""

    stage: str = "Reading"
    total: int | None = None
    done: int = 0

    def begin(self, stage: str, total: int | None = None) -> None:
        self.stage = visible(stage)
        self.total = total
        self.done = 0

    def advance(self, count: int) -> None:
        self.done += count

    @contextmanager
    def watch(self, total: int) -> Iterator[Callable[[int], None]]:
        """For the library to count the replicates of the present stage."""
        self.begin(self.stage, total)
        yield self.advance


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Show progress during the block, once it has lasted long enough to be waited for."""
    progress = Progress()
    finished = threading.Event()
    watcher = threading.Thread(target=_watch, args=(progress, finished), daemon=True)
    watcher.start()
    try:
        yield progress
    finally:
        finished.set()
        watcher.join()


def _watch(progress: Progress, finished: threading.Event) -> None:
    started = time.monotonic()
    if finished.wait(DELAY):
        return
    if sys.stderr.isatty():
        _draw_bar(progress, finished, started)
    else:
        _log_lines(progress, finished, started)


def _log_lines(progress: Progress, finished: threading.Event, started: float) -> None:
    while True:
        line = f"[{time.monotonic() - started:.0f} s] {progress.stage}"
        total = progress.total  # read once, since the work may change it
        if total:
            line += f", {min(progress.done / total, 1):.0%} done"
        say(line)
        if finished.wait(LOG_EVERY):
            return


def _draw_bar(progress: Progress, finished: threading.Event, started: float) -> None:
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = [text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()]
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        stage = ""
        task = None
        while not finished.wait(0.1):
            if task is None or stage != progress.stage:
                if task is not None:
                    bar.remove_task(task)
                stage = progress.stage
                task = bar.add_task(stage, total=progress.total, completed=progress.done)
            bar.update(task, completed=progress.done, description=f"[{time.monotonic() - started:.0f} s] {stage}")


# Notes and warnings


@dataclass
class Remarks:
    """Notes and warnings. They are kept until the command has worked, so that bad input gets its one message alone."""

    progress: Progress
    notes: list[str] = field(default_factory=list)
    _subjects_by_warning: dict[str, list[str]] = field(default_factory=dict)

    def warn(self, message: str, subject: str = "") -> None:
        """A warning that holds for many subjects, such as groups, is said once."""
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
    try:
        with showing_progress() as progress:
            remarks = Remarks(progress)
            yield remarks
    except InputError as error:
        raise InputError(visible(str(error))) from None
    except MemoryError:
        raise InputError("there is not enough memory for this. Use fewer rows, columns or resamples.") from None
    for line in remarks.lines():
        say(line)
