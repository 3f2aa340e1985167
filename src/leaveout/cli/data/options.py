"""The arguments and flags of the four commands. Every start of `leaveout` imports this, so it stays light."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

from typer import Argument, Option

from leaveout.files.errors import InputError
from leaveout.messages import counted, listed

if TYPE_CHECKING:
    from leaveout.readers import DataTable

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Center(StrEnum):
    estimate = "estimate"
    corrected = "corrected"


class JackknifeInterval(StrEnum):
    t = "t"
    normal = "normal"


class BootstrapInterval(StrEnum):
    bca = "bca"
    percentile = "percentile"
    basic = "basic"
    normal = "normal"
    studentized = "studentized"


class Mark(StrEnum):
    point = "point"
    comma = "comma"


def checked_level(level: float | None) -> float | None:
    if level is not None and not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, as 0.95 does, not {level:g}.")
    return level


def _plot(path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot must name a file that ends in {listed(PLOT_SUFFIXES, 'or')}, not {str(path)!r}.")
    return path


@dataclass(frozen=True)
class Source:
    """A file, and how to read it."""

    file: str
    drop_missing: bool
    sheet: str | None
    header: int | None
    separator: str | None
    decimal: Mark | None
    encoding: str | None

    def read(self, expected: Iterable[str]) -> "DataTable":
        from leaveout.readers import Hints, read_table

        decimal = cast('Literal["point", "comma"] | None', self.decimal)
        hints = Hints(self.sheet, self.header, self.separator, decimal, self.encoding, tuple(expected))
        return read_table(self.file, hints)


@dataclass(frozen=True)
class UsedSeed:
    value: int
    notes: list[str]
    """What to say if it comes to be used."""


def seed_from(flag: int | None) -> UsedSeed:
    if flag is not None:
        return UsedSeed(flag, [])
    seed = secrets.randbelow(10**9)  # short enough to type again
    return UsedSeed(seed, [f"The seed was {seed}. Pass --seed {seed} to get the same numbers again."])


@dataclass(frozen=True)
class SchemeFlags:
    cluster: str | None
    blocks: int | None
    threshold: int | None
    delete: int | None = None
    subsets: int | None = None
    se_of_se: bool | None = None

    def __post_init__(self) -> None:
        flags = {"cluster": self.cluster, "blocks": self.blocks, "threshold": self.threshold, "delete": self.delete}
        given = [f"--{flag}" for flag, value in flags.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{listed(given)} are different ways to resample. Choose one.")
        if self.subsets is not None and self.delete is None:
            raise InputError("--subsets counts the subsets of --delete. Pass that too, or neither.")
        if self.se_of_se and not self.takes_single_rows:
            raise InputError(f"se_of_se is not defined with {given[0]}. Leave out --se-of-se.")

    @property
    def takes_single_rows(self) -> bool:
        return self.cluster is None and self.threshold is None and (self.blocks or self.delete or 1) == 1

    def phrase(self) -> str:
        """For a title."""
        if self.cluster is not None:
            return f" of the clusters in {self.cluster}"
        if self.delete is not None:
            return f" of {counted(self.delete, 'row')} at a time"
        if self.blocks is not None:
            return f" of moving blocks of {counted(self.blocks, 'row')}"
        return "" if self.threshold is None else f" of chunks of {counted(self.threshold, 'cycle')}"


File = Annotated[
    str, Argument(metavar="FILE", help="CSV or other text, a workbook, Parquet or Stata; - for standard input.")
]
Formulas = Annotated[
    list[str], Argument(metavar="FORMULA...", help="Such as 'sd(x) / mean(x)', or a name alone, such as median.")
]
By = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column that labels the groups. May be repeated.")]
Level = Annotated[float, Option(metavar="P", callback=checked_level, help="The confidence level.")]
Seed = Annotated[int | None, Option(metavar="N", min=0, help="The random seed. By default a new one, which is shown.")]
Cluster = Annotated[str | None, Option(metavar="COLUMN", help="Keep together the rows that share this label.")]
Blocks = Annotated[int | None, Option(metavar="LENGTH", min=1, help="For a time series: moving blocks of rows.")]
Threshold = Annotated[
    int | None, Option(metavar="CYCLES", min=1, help="For a time series: chunks of cycles round its mean, such as 4.")
]
SeOfSe = Annotated[
    bool | None,
    Option("--se-of-se/--no-se-of-se", help="The standard error of the se. By default, given for up to 5,000 rows."),
]
DropMissing = Annotated[bool, Option("--drop-missing", help="Leave out rows with a missing value, and count them.")]
Output = Annotated[Format, Option("--format", help="A rounded table, or every digit.")]
Plot = Annotated[Path | None, Option(metavar="FILE", callback=_plot, help="Also draw a figure: .png, .pdf or .svg.")]

Sheet = Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")]
Header = Annotated[int | None, Option(metavar="LINE", min=0, help="The line with the columns' names; 0 for none.")]
Separator = Annotated[str | None, Option(metavar="SIGN", help="comma, semicolon, tab, space, none or one character.")]
Decimal = Annotated[Mark | None, Option(help="The decimal mark, where 1,234 could be either.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The text's encoding, such as cp1250.")]
