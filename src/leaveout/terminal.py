"""What a terminal shows: text in columns, and how far long work has come."""

import html
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TextIO

from leaveout.errors import duration

# Columns


def aligned(rows: Sequence[Sequence[str]], left: int) -> list[list[str]]:
    """The cells padded to their column's width: the first `left` of a row to the left, and the others to the right.

    >>> aligned([["name", "n"], ["中", "100"]], left=1)
    [['name', '  n'], ['中  ', '100']]
    """
    from rich.cells import cell_len

    columns = []
    for index, cells in enumerate(zip(*rows, strict=True)):
        lengths = list(map(cell_len, cells))
        width = max(lengths)
        pad = str.ljust if index < left else str.rjust
        columns.append([pad(cell, len(cell) + width - length) for cell, length in zip(cells, lengths, strict=True)])
    return list(map(list, zip(*columns, strict=True)))


def ruled(head: Sequence[Sequence[str]], body: Sequence[Sequence[str]], left: int) -> list[str]:
    """The lines of a table, with a rule under its head.

    >>> ruled([["name", "n"]], [["a", "100"]], left=1)
    ['name    n', '----  ---', 'a     100']
    """
    blank_row = [""] * len(head[0])
    rows = aligned([*head, blank_row, *body], left)
    rows[len(head)] = ["-" * len(blank) for blank in rows[len(head)]]
    return ["  ".join(row).rstrip() for row in rows]


# Progress: a bar in a terminal or a notebook, and elsewhere a plain line now and then

Advance = Callable[[int], object]
"""A function that is called with the number of replicates that have just been done."""

Watcher = Callable[[int], AbstractContextManager[Advance | None]]
"""A function from the number of replicates to come to a context that gives an `Advance`, or None if unwatched."""

_SECONDS_BETWEEN_DRAWINGS = 0.25
_SECONDS_BETWEEN_LINES = 5
"""The least wait between lines of progress in a log. It grows to a tenth of the time so far."""


def unwatched(total: int) -> AbstractContextManager[None]:
    return nullcontext()


@contextmanager
def progress_bar(total: int, unit: str = "replicates") -> Iterator[Advance]:
    """The `Watcher` of `progress=True`."""
    progress = Progress("Resampling")
    with progress.shown(), progress.watch(total, unit) as advance:
        yield advance


class Progress:
    """A count of the work's steps, which another thread shows. Nothing is shown until a stage has begun."""

    def __init__(self, title: str = "") -> None:
        self.has_begun = False
        self._title = title
        self._done = 0
        self._total: int | None = None
        self._unit = ""
        self._began = 0.0

    def begin(self, title: str, total: int | None = None, unit: str = "") -> None:
        """Start a stage of `total` steps. `unit` is their name, in the plural."""
        self._title, self._done, self._total, self._unit = title, 0, total, unit
        self._began = time.monotonic()
        self.has_begun = True

    def advance(self, steps: int) -> None:
        self._done += steps

    @contextmanager
    def watch(self, total: int, unit: str = "replicates") -> Iterator[Advance]:
        """The `Watcher` that counts the present stage, by default in replicates."""
        self.begin(self._title, total, unit)
        yield self.advance

    def count_jobs(self, done: int, total: int) -> None:
        """Count a study's jobs, whose total may grow."""
        if not self.has_begun:
            self.begin(self._title, total, "jobs")
        self._done, self._total = done, total

    def _status(self) -> tuple[str, float | None]:
        """The stage in words, and the share of it that is done, if that is known."""
        done, total = self._done, self._total  # read once, since the work changes them
        if not total:
            return self._title, None
        text = f"{self._title}: {min(done, total):,} of {total:,} {self._unit}".rstrip()
        if 0 < done < total:
            seconds_left = (time.monotonic() - self._began) * (total - done) / done
            text += f", about {duration(max(seconds_left, 1))} left"
        return text, min(done / total, 1)

    @contextmanager
    def shown(self, delay: float = 0) -> Iterator[None]:
        """Show the progress during the block, once that has lasted `delay` seconds."""
        stream = sys.stderr  # as it is now, since Snakemake's output to it is hidden during a run
        display = _notebook_bar if _is_in_notebook() else _terminal_bar if stream.isatty() else _log_lines
        finished = threading.Event()

        def show() -> None:
            if delay and finished.wait(delay):
                return
            with display(stream) as draw:
                is_last = False
                while not is_last:
                    is_last = finished.wait(_SECONDS_BETWEEN_DRAWINGS)
                    if self.has_begun:
                        draw(*self._status())

        thread = threading.Thread(target=show, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()


_Draw = Callable[[str, float | None], None]
"""A function that shows a stage's text, and the share of it that is done."""


def _is_in_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def _notebook_bar(stream: TextIO) -> Iterator[_Draw]:
    """Yield a function that draws a bar in a notebook. The bar is plain HTML, which needs no widgets."""
    handle = sys.modules["IPython.display"].DisplayHandle()
    show = handle.display

    def draw(text: str, share: float | None) -> None:
        nonlocal show
        bar = f'<progress value="{share or 0}"></progress> {html.escape(text)}'
        show({"text/html": bar, "text/plain": text}, raw=True)
        show = handle.update

    yield draw


@contextmanager
def _terminal_bar(stream: TextIO) -> Iterator[_Draw]:
    """Yield a function that draws a bar in a terminal. The bar is erased at the end."""
    from rich import progress as rich
    from rich.console import Console

    columns = [rich.BarColumn(), rich.TextColumn("{task.description}", markup=False)]
    console = Console(file=stream)
    with rich.Progress(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        yield lambda text, share: bar.update(task, description=text, completed=share or 0, refresh=True)


@contextmanager
def _log_lines(stream: TextIO) -> Iterator[_Draw]:
    """Yield a function that prints a line now and then. The first comes at once, as does the end of a stage."""
    began = time.monotonic()
    last_time, last_text = -math.inf, ""

    def draw(text: str, share: float | None) -> None:
        nonlocal last_time, last_text
        now = time.monotonic()
        is_due = now - last_time > max(_SECONDS_BETWEEN_LINES, (now - began) / 10)
        if text != last_text and (is_due or share == 1):
            last_time, last_text = now, text
            print(text, file=stream, flush=True)

    yield draw
