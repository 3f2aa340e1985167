"""Phrases that errors and warnings share."""

import difflib
from collections.abc import Iterable, Mapping, Sequence


class ArgumentError(ValueError):
    """A bad value for one argument. A study uses `argument` to find the option's line."""

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument


def listed(items: Iterable[object], conjunction: str = "and", most: int = 12) -> str:
    """Join items as a sentence would.

    >>> listed([1, 2, 3]), listed(range(100), most=2)
    ('1, 2 and 3', '0, 1 and 98 more')
    """
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def described(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={label}" for name, label in labels.items() if label)


def suggest(name: object, known: Iterable[object]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them.

    >>> suggest("maen", ["mean", "sd"]), suggest("mode", ["var", "sd"])
    ("Did you mean 'mean'?", "Use 'var' or 'sd'.")
    """
    names = {str(item).casefold(): str(item) for item in known}
    if nearest := difflib.get_close_matches(str(name).casefold(), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Use {listed(map(repr, names.values()), 'or', most=30)}." if names else "There are none."


def require_choice(argument: str, value: object, choices: Sequence[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ArgumentError(f"{argument} must be {listed(map(repr, choices), 'or')}, not {value!r}.", argument)
