"""The progress of a run: one bar on a terminal, another in a notebook, and elsewhere a plain line now and then."""

import html
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def duration(seconds: float) -> str:
    """
    >>> [duration(seconds) for seconds in (0.00042, 7, 200, 9000, 400_000)]
    ['0.42 ms', '7 s', '3.3 min', '2.5 h', '4.6 days']
    """
    units = [(1, "ms", 1e-3), (100, "s", 1), (6000, "min", 60), (172_800, "h", 3600), (math.inf, "days", 86_400)]
    unit, size = next((unit, size) for limit, unit, size in units if seconds < limit)
    return f"{two_digits(seconds / size):g} {unit}"


def two_digits(number: float) -> float:
    return float(f"{number:.2g}")


def _is_in_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class RunProgress:
    def __init__(self, title: str) -> None:
        self._title = title
        self._stream = sys.stderr  # Snakemake's own output to it is hidden during the run
        self._started: float | None = None
        self._printed = float("-inf")

    @property
    def has_started(self) -> bool:
        return self._started is not None

    def _status(self, done: int, total: int) -> str:
        self._started = self._started or time.monotonic()
        status = f"{done:,} of {total:,} jobs"
        if 0 < done < total:
            left = (time.monotonic() - self._started) * (total - done) / done
            status += f", about {duration(max(left, 1))} left"
        return status

    def _print_line(self, done: int, total: int) -> None:
        status = self._status(done, total)
        now = time.monotonic()
        pause = max(5, (now - (self._started or now)) / 10)
        if done == total or now - self._printed > pause:
            self._printed = now
            print(f"{self._title}: {status}", file=self._stream, flush=True)

    def _notebook_bar(self) -> Callable[[int, int], None]:
        """It is plain HTML, which needs no widgets, and appears with the first job."""
        handle = sys.modules["IPython.display"].DisplayHandle()

        def show(done: int, total: int) -> None:
            display = handle.update if self.has_started else handle.display
            text = f"{self._title}: {self._status(done, total)}"
            if done == total or time.monotonic() - self._printed > 0.25:
                self._printed = time.monotonic()
                bar = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}'
                display({"text/html": bar, "text/plain": text}, raw=True)

        return show

    @contextmanager
    def shown(self) -> Iterator[Callable[[int, int], None]]:
        """Gives the function that takes the jobs done, and their total."""
        if _is_in_notebook():
            yield self._notebook_bar()
            return
        if not self._stream.isatty():
            yield self._print_line
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        title = TextColumn("{task.description}", markup=False)
        status = TextColumn("{task.fields[status]}", markup=False)
        columns = [title, BarColumn(), TimeElapsedColumn(), status]
        console = Console(file=self._stream)
        with Progress(*columns, console=console, transient=True, refresh_per_second=2, redirect_stdout=False) as bar:
            task = bar.add_task(self._title, total=None, status="planning")
            yield lambda done, total: bar.update(task, completed=done, total=total, status=self._status(done, total))
