"""What a user can say about a file, where its content does not settle it."""

from dataclasses import dataclass
from typing import Literal

Decimal = Literal["point", "comma"]


@dataclass(frozen=True)
class Hints:
    """What is None is found from the file."""

    sheet: str | None = None
    header: int | None = None
    """The line that holds the columns' names, or 0 if none does."""
    separator: str | None = None
    """One character, or a key of `separators.NAMED`."""
    decimal: Decimal | None = None
    encoding: str | None = None
    expected: tuple[str, ...] = ()
    """Columns that will be asked for. They tell the header from a title, and one sheet from another."""
