"""Progress on standard error, once the work has lasted long enough to be waited for."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from leaveout.cli.data import terminal

DELAY = 2.0
LOG_EVERY = 20.0
"""Seconds between lines, where standard error is not a terminal."""


@dataclass
class Progress:
    """The work writes this, and another thread shows it."""

    stage: str = "Reading"
    total: int | None = None
    done: int = 0

    def begin(self, stage: str, total: int | None = None) -> None:
        self.stage, self.total, self.done = terminal.visible(stage), total, 0

    def advance(self, count: int) -> None:
        self.done += count


@contextmanager
def showing_progress() -> Iterator[Progress]:
    progress, finished = Progress(), threading.Event()
    watcher = threading.Thread(target=_watch, args=(progress, finished), daemon=True)
    watcher.start()
    try:
        yield progress
    finally:
        finished.set()
        watcher.join()


def _watch(progress: Progress, finished: threading.Event) -> None:
    started = time.monotonic()
    if not finished.wait(DELAY):
        (_draw_bar if sys.stderr.isatty() else _log_lines)(progress, finished, started)


def _log_lines(progress: Progress, finished: threading.Event, started: float) -> None:
    while True:
        share = f", {min(progress.done / total, 1):.0%} done" if (total := progress.total) else ""
        terminal.say(f"[{time.monotonic() - started:.0f} s] {progress.stage}{share}")
        if finished.wait(LOG_EVERY):
            return


def _draw_bar(progress: Progress, finished: threading.Event, started: float) -> None:
    from rich import console
    from rich import progress as bars

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    with bars.Progress(*columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        stage, task = None, None
        while not finished.wait(0.1):
            if task is None or stage != progress.stage:
                if task is not None:
                    bar.remove_task(task)
                task = bar.add_task(stage := progress.stage, total=progress.total, completed=progress.done)
            bar.update(task, completed=progress.done, description=f"[{time.monotonic() - started:.0f} s] {stage}")
