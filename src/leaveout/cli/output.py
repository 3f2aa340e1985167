"""What a data command prints: results as a table, CSV or JSON, and on standard error its progress and notes."""

import json
import math
import sys
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.cli.options import OutputFormat
from leaveout.errors import PYTHON_WORDS, InputError, LibraryError, NoticeCarrier, RowsAtFault, listed
from leaveout.files import csv_text
from leaveout.resampling.checks import ResamplingWarning
from leaveout.resampling.display import ResultRow, by_columns, cell_text, decimals_for, rounded
from leaveout.terminal import Progress, ruled

# Standard error: progress, notes, and the library's notices in terms of flags

DELAY = 2.0
"""Seconds of work before any progress is shown."""

COMMAND_WORDS = PYTHON_WORDS | {
    "by": "--by",
    "cycles": "--threshold",
    "d": "--delete",
    "direct": "--direct",
    "drop": "--on-error drop",
    "factors": "--factors",
    "first_way": "the first --cluster",
    "fpc": "--fpc",
    "labels": "--cluster",
    "n_resamples": "--resamples",
    "n_subsets": "--subsets",
    "nested": "--nested",
    "no_factors": "--no-factors",
    "replicate_weights": "--replicate-weights",
    "scale": "--scale",
    "second_way": "the second --cluster",
    "statistic": "the statistic",
    "two_way": "--two-way",
    "weights": "--weights",
    "wild": "--wild",
    "amount": "{:.0f}",  # a flag takes no commas
    "center=": "--center {}",
    "data": "these rows",
    "method=": "--interval {}",
    "transform=": "--transform {}",
    "scheme=DeleteD(d)": "--delete {}",
    "DeleteD(d)": "--delete {}",
    "MovingBlocks(length)": "--blocks {}",
    "StationaryBlocks(length)": "--stationary --blocks {:g}",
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
    "per_replicate": "--per-replicate {!r}",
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
    return "".join(
        ascii(sign)[1:-1] if unicodedata.category(sign) in ("Cc", "Cs", "Zl", "Zp") or sign in _REORDERING else sign
        for sign in text
    )


def say(text: str) -> None:
    print(visible(text), file=sys.stderr, flush=True)


@dataclass
class Notes:
    """Notes and warnings. They are kept until the command has worked, so that bad input gets its one message alone."""

    progress: Progress
    _notes: list[str] = field(default_factory=list)
    _subjects_by_warning: dict[str, list[str]] = field(default_factory=dict)

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of the progress. Its name may hold text from the user's file."""
        self.progress.begin(visible(stage), total)

    def add(self, note: str) -> None:
        self._notes.append(note)

    def begin_with(self, notes: list[str]) -> None:
        """Put the reader's notes on a file before the others."""
        self._notes[:0] = notes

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
        for note in dict.fromkeys(self._notes):
            yield f"Note: {note}"
        for message, subjects in self._subjects_by_warning.items():
            if subjects:
                yield f"Warning for {listed(dict.fromkeys(subjects), most=3)}: {message}"
            else:
                yield f"Warning: {message}"


@contextmanager
def working() -> Iterator[Notes]:
    """Show progress during the block, and the notes and warnings after it."""
    notes = Notes(Progress())
    notes.begin("Reading")
    try:
        with notes.progress.shown(DELAY):
            yield notes
    except InputError as error:
        raise InputError(visible(str(error))) from None
    except MemoryError:
        raise InputError("there is not enough memory for this. Use fewer rows, columns or resamples.") from None
    for line in notes.lines():
        say(line)


# Results

LabelledRow = tuple[tuple[str, ...], ResultRow]
"""A group's labels, and one result for it. The result's first value names it."""


def write(title: str, by: Sequence[str], results: Sequence[LabelledRow], form: OutputFormat, error: str = "se") -> None:
    """Print the results. In a table, each row is rounded to two digits of its column `error`."""
    if form == "table":
        print(f"{visible(title)}\n\n{_rounded_table(by, results, error)}")
        return
    _, first = results[0]
    header = [*by_columns(by, first), *first]
    rows = [[*labels, *row.values()] for labels, row in results]
    if form == "csv":
        _emit(csv_text([header, *rows]))
    else:
        records = [dict(zip(header, map(_json_value, row), strict=True)) for row in rows]
        _emit(json.dumps(records, indent=2, allow_nan=False) + "\n")


def write_influence(title: str, by: Sequence[str], results: Sequence[LabelledRow], form: OutputFormat) -> None:
    """Print each unit's influence. In a table, a statistic's rows are rounded to three digits of its largest change."""
    if form != "table":
        write(title, by, results, form)
        return
    largest: dict[tuple[Any, ...], float] = defaultdict(float)
    for labels, row in results:
        largest[labels, row["statistic"]] = max(largest[labels, row["statistic"]], abs(row["change"]))  # never NaN
    decimals = {component: decimals_for(change, 3) for component, change in largest.items()}
    rows = []
    for labels, row in results:
        cells = {"statistic": row["statistic"], "n": row["n"]}
        for key in list(row)[3:]:
            its_decimals = decimals[labels, row["statistic"]] if key in ("without", "change", "se_without") else 3
            cells[key] = "" if math.isnan(row[key]) else rounded(row[key], its_decimals)
        rows.append(((*labels, str(row["label"])), cells))
    write(title, [*by, "label"], rows, form)


def f_test_phrase(test: ResultRow) -> str:
    """An F test's row in words, after the name of what it tests."""
    if math.isnan(test["f"]):
        return visible(f"{test['statistic']}: no test")
    pvalue = "p < 0.0001" if test["pvalue"] < 1e-4 else f"p = {test['pvalue']:#.3g}"
    return visible(f"{test['statistic']}: F({test['df1']}, {round(test['df2'], 1):.10g}) = {test['f']:.2f}, {pvalue}")


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


# A table, rounded for people


def _rounded_table(by: Sequence[str], results: Sequence[LabelledRow], error: str) -> str:
    """Columns under a rule: text to the left, and numbers on their decimal points. No cell is cut."""
    _, first = results[0]
    keys = list(first)
    for key in ("bias", "corrected", "se_of_se"):
        if key in keys and all(math.isnan(row[key]) for _, row in results):
            keys.remove(key)
    cells = [[_cell(row, key, error) for _, row in results] for key in keys]
    texts = [*zip(*(labels for labels, _ in results), strict=True), cells[0]]
    columns = [list(map(visible, column)) for column in texts] + list(map(_on_points, cells[1:]))
    header = [visible(name) for name in [*by, *keys]]
    return "\n".join(ruled([header], list(zip(*columns, strict=True)), len(texts)))


def _cell(row: ResultRow, key: str, error: str) -> str:
    value = row[key]
    if key == "pvalue" and value < 1e-4:
        return "<0.0001"
    if isinstance(value, float):
        return "" if math.isnan(value) else cell_text(row, key, error, digits=2)
    return f"{value:,}" if isinstance(value, int) else str(value)


def _on_points(cells: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


# CSV and JSON, with every digit


def _json_value(value: Any) -> Any:
    """Return a value for JSON, which has only finite numbers: NaN becomes None, and an infinity becomes text."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    if math.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"


def _emit(text: str) -> None:
    """Write UTF-8 whatever the locale. The text is exact, unless it goes to a terminal that would obey it."""
    if sys.stdout.isatty():
        lines = text.removesuffix("\n").split("\n")
        print("\n".join(map(visible, lines)))
    else:
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
        sys.stdout.buffer.flush()


# Plots


def require_legible(path: Path | None, count: int, things: str = "panels", most: int = 36) -> None:
    if path is not None and count > most:
        raise InputError(f"--plot draws up to {most} {things}, and here are {count:,}. Use fewer groups.")


@contextmanager
def drawing(path: Path, notes: Notes) -> Iterator[None]:
    """Turn what goes wrong in drawing a plot into an error about its file."""
    notes.begin(f"Drawing {path}")
    try:
        with np.errstate(all="ignore"), notes.listening():
            yield
    except LibraryError as error:
        raise InputError(f"{in_flags(error)} Leave out --plot to see the results.") from None
    except (OverflowError, ValueError) as error:  # Matplotlib's ticks, near the largest float
        raise InputError.at(path, None, f"this cannot be drawn ({error}). Rescale the data.") from None
    except OSError as error:
        message = f"this cannot be written ({error.strerror}). Give --plot another file."
        raise InputError.at(path, None, message) from None
