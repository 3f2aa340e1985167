"""Where a study's keys stand, so that an error can name the place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from leaveout.files.errors import InputError

Place = tuple[str | int, ...]
"""The keys and indices that lead to a value."""


def dotted(place: Place) -> str:
    """
    >>> dotted(("summaries", 2, "gap"))
    'summaries.gap'
    """
    return ".".join(part for part in place if isinstance(part, str))


@dataclass(frozen=True)
class Places:
    """With a file, an error names the line. Without one, it names the key."""

    file: Path | None = None
    lines: Mapping[Place, int] = field(default_factory=dict)

    def error(self, place: Place, message: str) -> InputError:
        if self.file is None:
            key = dotted(place)
            return InputError(message if message.startswith(key) else f"{key}: {message}")
        while place and place not in self.lines:
            place = place[:-1]
        return InputError.at(self.file, self.lines.get(place, 1), message)

    def describe(self, place: Place) -> str:
        return f"on line {self.lines[place]}" if place in self.lines else f"under {place[0]}"

    @contextmanager
    def blame(self, *place: str | int, about: str = "") -> Iterator[None]:
        """Give a ValueError the place at which the study caused it."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            subject = about if about and self.file else dotted(place)
            raise self.error(place, f"{subject}: {error}") from None
