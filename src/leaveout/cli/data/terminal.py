"""Text for a terminal, in which nothing from a user's file acts as a command."""

import sys
import unicodedata
from collections.abc import Sequence

from leaveout.alignment import ruled

_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def visible(text: str) -> str:
    r"""Control characters as their escapes.

    >>> print(visible("\x1b[31mé\n"))
    \x1b[31mé\n
    """
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _REORDERING else c for c in text
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int) -> str:
    """Columns under a rule: the first `labels` to the left, and numbers on their decimal points. No cell is cut."""
    columns = list(zip(*rows, strict=True))
    shown = [*([*map(visible, cells)] for cells in columns[:labels]), *map(_on_points, columns[labels:])]
    return "\n".join(ruled([[*map(visible, header)]], list(zip(*shown, strict=True)), labels))


def _on_points(cells: Sequence[str]) -> list[str]:
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def emit(text: str) -> None:
    """For programs: UTF-8 whatever the locale, and exact unless a terminal would obey it."""
    if sys.stdout.isatty():
        print("\n".join(map(visible, text.removesuffix("\n").split("\n"))))
    else:
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
        sys.stdout.buffer.flush()


def say(text: str) -> None:
    print(visible(text), file=sys.stderr, flush=True)
