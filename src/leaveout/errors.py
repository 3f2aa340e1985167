"""Errors and warnings, and the phrases that they share."""

import copy
import difflib
import errno
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

# Errors that a user can mend


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure; the command line exits 2 with it."""

    @classmethod
    def at(cls, file: Path | str, line: int | None, message: str) -> "InputError":
        return cls(f"{file}, line {line}: {message}" if line else f"{file}: {message}")


class EditedDuringRun(InputError):
    """Code or data changed during a run. Going on would store new results under an old fingerprint."""

    @classmethod
    def of(cls, what: object, cure: str = "Run the study again.") -> "EditedDuringRun":
        return cls(f"{what} was changed during the run. {cure}")


class UserFunctionError(Exception):
    """A user's function that never works. The message holds its traceback."""


def is_disk_full(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def system_fault(error: BaseException) -> str | None:
    """Return a message with the path, the cause and the cure, if the system has refused access to a file."""
    if not (isinstance(error, OSError) and error.filename and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
        return None
    return f"{error.filename}: {error.strerror}. Change the permissions of that file or its folder, or work elsewhere."


# Notices
#
# The library raises a `Notice`: a problem, its cure, and the argument and rows at fault. Each front end words it with
# its own vocabulary, so the same notice says `n_resamples` in Python and `--resamples` in a command.

PYTHON_WORDS = {
    # Arguments
    "by": "by=",
    "cycles": "cycles",
    "d": "d",
    "direct": "direct=True",
    "drop": 'on_error="drop"',
    "factors": "factors=True",
    "first_way": "TwoWay's first way",
    "fpc": "fpc",
    "labels": "labels",
    "n_resamples": "n_resamples",
    "n_subsets": "n_subsets",
    "nested": "nested=True",
    "no_factors": "factors=False",
    "replicate_weights": "ReplicateWeights",
    "scale": "scale",
    "second_way": "TwoWay's second way",
    "statistic": "statistic",
    "two_way": "TwoWay",
    "weights": "weights",
    "wild": "Wild",
    # Words with a place for the value of a Mention
    "amount": "{:,.0f}",
    "center=": 'center="{}"',
    "data": "{}",
    "method=": 'method="{}"',
    "transform=": 'transform="{}"',
    "scheme=DeleteD(d)": "scheme=DeleteD({})",
    "DeleteD(d)": "DeleteD({})",
    "MovingBlocks(length)": "MovingBlocks(length={})",
    "StationaryBlocks(length)": "StationaryBlocks(length={:g})",
    "Threshold(cycles)": "Threshold(cycles={})",
    # Things to do
    "bootstrap": "the bootstrap",
    "define_summary": "give a name and a formula",
    "jackknife": "the jackknife",
    "leaving_two_out": "leaving two out, for se_of_se or the second order,",
    "MovingBlocks": "MovingBlocks",
    "argument": "{}=",
    "choose_column": "Give the name {!r} to one of",
    "use_column": "call it {0[0]!r}",
    "ignore_column": "give it another name",
    "null_value": "null_value=",
    "per_replicate": "per_replicate {!r}",
    "pool": "pool=True",
}
"""The library's vocabulary. Another front end replaces the entries that it words differently."""


@dataclass(frozen=True)
class Mention:
    """An entry of the vocabulary, with the value that goes into it."""

    word: str
    value: object = None


@dataclass(frozen=True)
class RowsAtFault:
    """Positions, counting from 0, in the data that the user knows as `label`."""

    positions: tuple[int, ...]
    label: str

    def __str__(self) -> str:
        noun = "rows" if len(self.positions) > 1 else "row"
        return f"{noun} {listed(self.positions, most=8)} of {self.label} (counting from 0)"


class Notice:
    """What is wrong, and the cure.

    `problem` and `cure` are templates. A name in braces is `rows`, one of `values`, or a word of the vocabulary.
    Users' text goes in `values` and never in a template, since it may have braces of its own.

    >>> notice = Notice("The ends are noisy.", "Raise {n_resamples} to {needed}.", needed=Mention("amount", 4000))
    >>> print(notice)
    The ends are noisy. Raise n_resamples to 4,000.
    >>> notice.worded(PYTHON_WORDS | {"n_resamples": "--resamples", "amount": "{}"})
    'The ends are noisy. Raise --resamples to 4000.'
    """

    def __init__(
        self, problem: str, cure: str = "", *, argument: str = "", rows: RowsAtFault | None = None, **values: object
    ) -> None:
        self.problem = problem
        self.cure = cure
        self.argument = argument
        self.rows = rows
        self.values = values

    @classmethod
    def plain(cls, text: str, argument: str = "") -> Self:
        """Text that reads the same in every front end."""
        return cls("{text}", argument=argument, text=text)

    def worded(self, vocabulary: Mapping[str, str], name_rows: Callable[[RowsAtFault], str] = str) -> str:
        """The problem and its cure, without the argument's name before them."""
        words: dict[str, object] = dict(vocabulary)
        for name, value in self.values.items():
            words[name] = vocabulary[value.word].format(value.value) if isinstance(value, Mention) else value
        if self.rows is not None:
            words["rows"] = name_rows(self.rows)
        template = f"{self.problem} {self.cure}" if self.cure else self.problem
        return template.format_map(words)

    def __str__(self) -> str:
        text = self.worded(PYTHON_WORDS)
        return f"{self.argument}: {text}" if self.argument else text


class NoticeCarrier(Exception):
    """An error or a warning that keeps its `notice`. Its own text is in the library's words."""

    def __init__(self, message: Notice | str = "") -> None:
        super().__init__(str(message))
        self.notice = message if isinstance(message, Notice) else Notice.plain(message)


class LibraryError(NoticeCarrier, ValueError):
    """Bad input to the library."""

    def about(self, argument: str) -> Self:
        """The same error, blamed on an argument."""
        notice = copy.copy(self.notice)
        notice.argument = argument
        return type(self)(notice)


class Unsupported(LibraryError):
    """An error for valid data that cannot give what was asked. In a table, the other groups go on."""


class ArgumentError(LibraryError):
    """A bad value for one argument, which the message names. A study uses `argument` to find the option's line."""

    def __init__(self, message: Notice | str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument or self.notice.argument


def require_choice(argument: str, value: object, choices: Sequence[str | None]) -> None:
    is_comparable = value is None or isinstance(value, str)
    if not is_comparable or value not in choices:
        raise ArgumentError(f"{argument} must be {listed(map(repr, choices), 'or')}, not {value!r:.60}.", argument)


# Phrases


def listed(items: Iterable[object], conjunction: str = "and", most: int = 12) -> str:
    """Join items as a sentence would.

    >>> listed([1, 2, 3]), listed(range(100), most=2)
    ('1, 2 and 3', '0, 1 and 98 more')
    """
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(seconds: float) -> str:
    """A time to two digits, in the unit that suits it.

    >>> [duration(seconds) for seconds in (0.00042, 7, 200, 9000, 400_000)]
    ['0.42 ms', '7 s', '3.3 min', '2.5 h', '4.6 days']
    """
    units = [(1, "ms", 1e-3), (100, "s", 1), (6000, "min", 60), (172_800, "h", 3600), (math.inf, "days", 86_400)]
    unit, size = next((unit, size) for limit, unit, size in units if seconds < limit)
    return f"{two_digits(seconds / size):g} {unit}"


def two_digits(number: float) -> float:
    return float(f"{number:.2g}")


def described(labels: Mapping[str, str]) -> str:
    """The labels that are not empty, with their names.

    >>> described({"n": "10", "scheme": "", "method": "bca"})
    'n=10, method=bca'
    """
    return ", ".join(f"{name}={label}" for name, label in labels.items() if label)


def harmless(text: str) -> str:
    r"""Escape the characters that a terminal would obey, except tabs and the ends of lines.

    >>> print(harmless("\x1b[31mred\r"))
    \x1b[31mred\r
    """
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text.replace("\r\n", "\n"))


def suggest(name: object, known: Iterable[object]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them.

    >>> suggest("maen", ["mean", "sd"]), suggest("mode", ["var", "sd"]), suggest("b", ["a", "A"])
    ("Did you mean 'mean'?", "Use 'var' or 'sd'.", "Use 'a' or 'A'.")
    """
    names = dict.fromkeys(map(str, known))
    if not names:
        return "There are none."
    by_lower_case = {known_name.casefold(): known_name for known_name in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Use {listed(map(repr, names), 'or', most=30)}."
