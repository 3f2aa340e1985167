"""Where a key stands in a study, so that an error can name its line."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from leaveout.errors import InputError

Place = tuple[str | int, ...]
"""The keys and indices that lead to a value."""


def dotted(place: Place) -> str:
    """Return a place as dotted keys, without its list indices.

    >>> dotted(("summaries", 2, "gap"))
    'summaries.gap'
    """
    return ".".join(part for part in place if isinstance(part, str))


@dataclass(frozen=True)
class Places:
    """The line of each of a study's keys, for errors. Without a file, an error names the key instead."""

    file: Path | None = None
    lines: Mapping[Place, int] = field(default_factory=dict)
    cases: Sequence[str] = ()
    """The file and the line of each case, if they come from a table."""

    def error(self, place: Place, message: str) -> InputError:
        match place:
            case ("cases", int(index), *_) if self.cases:
                return InputError.at(self.cases[index], None, message)
        if self.file is None:
            key = dotted(place)
            return InputError(message if message.startswith(key) else f"{key}: {message}")
        while place and place not in self.lines:
            place = place[:-1]
        return InputError.at(self.file, self.lines.get(place, 1), message)

    @contextmanager
    def blame(self, *place: str | int, about: str = "") -> Iterator[None]:
        """Turn a ValueError raised in the block into an InputError that names this place in the study."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            subject = about if about and self.file else dotted(place)
            raise self.error(place, f"{subject}: {error}") from None
