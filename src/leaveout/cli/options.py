"""The arguments and flags of the four data commands. Every start of `leaveout` imports this, so it stays light."""

import functools
import inspect
import math
import secrets
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from leaveout.errors import InputError, counted, listed

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class OutputFormat(StrEnum):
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
    expanded_bca = "expanded_bca"
    expanded_percentile = "expanded_percentile"
    bca = "bca"
    percentile = "percentile"
    basic = "basic"
    normal = "normal"
    studentized = "studentized"


class Alternative(StrEnum):
    two_sided = "two-sided"
    less = "less"
    greater = "greater"


class Transform(StrEnum):
    log = "log"
    logit = "logit"


class WildWeights(StrEnum):
    rademacher = "rademacher"
    webb = "webb"


class OnError(StrEnum):
    raise_ = "raise"
    drop = "drop"


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


def checked_level(level: float | None) -> float | None:
    if level is not None and not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, as 0.95 does, not {level:g}.")
    return level


def _checked_null(null: float | None) -> float | None:
    if null is not None and not math.isfinite(null):
        raise InputError(f"--null must be a finite number, not {null}.")
    return null


def checked_df(df: float | None) -> float | None:
    if df is not None and not 0 < df < math.inf:
        raise InputError(f"--df must be a number above 0, not {df:g}.")
    return df


def _checked_plot(path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot must name a file that ends in {listed(PLOT_SUFFIXES, 'or')}, not {str(path)!r}.")
    return path


# What two or three commands take

Formulas = Annotated[
    list[str], Argument(metavar="FORMULA...", help="Such as 'sd(x) / mean(x)', or a name alone, such as median.")
]
ByFlag = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column that labels the groups. May be repeated.")]
LevelFlag = Annotated[float, Option(metavar="P", callback=checked_level, help="The confidence level.")]
SeedFlag = Annotated[
    int | None, Option(metavar="N", min=0, help="The random seed. By default a new one, which is shown.")
]
ClusterFlag = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Keep together the rows that share this label. If repeated, those that share all."),
]
NestedFlag = Annotated[
    bool, Option("--nested", help="The clusters' labels start again within another --cluster, or in each group.")
]
CircularFlag = Annotated[bool, Option(help="Whether --blocks wrap round from the last row to the first.")]
StrataFlag = Annotated[str | None, Option(metavar="COLUMN", help="Resample within the strata that this labels.")]
WeightsFlag = Annotated[
    str | None, Option(metavar="COLUMN", help="The rows' sampling weights: a column, or a formula.")
]
FpcFlag = Annotated[
    str | None, Option(metavar="COLUMN", help="The population's count of rows, or of clusters, in each stratum.")
]
NullFlag = Annotated[
    float | None, Option(metavar="VALUE", callback=_checked_null, help="Add a p-value for this value of the statistic.")
]
AlternativeFlag = Annotated[Alternative, Option(help="With less or greater, intervals and p-values have one side.")]
SimultaneousFlag = Annotated[
    bool, Option("--simultaneous", help="Intervals and p-values that hold for all the rows of the table at once.")
]
InfluenceFlag = Annotated[
    bool,
    Option("--influence", help="Print how much each row or cluster moves the estimate, in the place of the table."),
]
BlocksFlag = Annotated[
    str | None, Option(metavar="LENGTH", help="For a time series: moving blocks of so many rows, or auto to choose.")
]
ThresholdFlag = Annotated[
    int | None, Option(metavar="CYCLES", min=1, help="For a time series: chunks of cycles round its mean, such as 4.")
]
SeOfSeFlag = Annotated[
    bool | None,
    Option("--se-of-se/--no-se-of-se", help="The standard error of the se. By default, given where it is cheap."),
]


@dataclass(frozen=True)
class CommonFlags:
    """What all four commands take: a file, how to read it, and how to give the results."""

    file: Annotated[
        str, Argument(metavar="FILE", help="Text, a workbook, Parquet, .dta, .sav or .rds; - for standard input.")
    ]
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows with a missing value, and count them.")
    ] = False
    format: Annotated[OutputFormat, Option(help="A rounded table, or every digit.")] = OutputFormat.table
    plot: Annotated[
        Path | None, Option(metavar="FILE", callback=_checked_plot, help="Also draw a figure: .png, .pdf or .svg.")
    ] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")] = None
    header: Annotated[
        int | None, Option(metavar="LINE", min=0, help="The line with the columns' names; 0 for none.")
    ] = None
    separator: Annotated[
        str | None, Option(metavar="SIGN", help="comma, semicolon, tab, space, none or one character.")
    ] = None
    decimal: Annotated[DecimalMark | None, Option(help="The decimal mark, where 1,234 could be either.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text's encoding, such as cp1250.")] = None
    missing: Annotated[
        list[str] | None, Option(metavar="CODE", help="The file's code for a missing value, or none. May be repeated.")
    ] = None
    last: Annotated[int | None, Option(metavar="LINE", min=1, help="The table's last line, above any notes.")] = None
    keep_totals: Annotated[
        bool, Option("--keep-totals", help="Take every row as an observation, even if it looks like a total.")
    ] = False


def with_common_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of `CommonFlags` as flags. It gets them in one object, as its first parameter."""
    common = inspect.signature(CommonFlags).parameters

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        common_flags = CommonFlags(**{name: flags.pop(name) for name in common})
        command(common_flags, **flags)

    # Typer reads a command's flags from its signature, and lists them in that order.
    file, *file_flags = common.values()
    _, *command_flags = inspect.signature(command).parameters.values()
    run.__signature__ = inspect.Signature([file, *command_flags, *file_flags])  # type: ignore[attr-defined]
    return run


class DataCommand(TyperCommand):
    """A command that says so when a flag is given twice, and only its last value counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        repeated = [flag for flag, count in Counter(given).items() if count > 1 and not flag.multiple]
        ctx.meta["repeated_flags"] = [flag.opts[0] for flag in repeated]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        result = super().invoke(ctx)
        for flag in ctx.meta["repeated_flags"]:
            print(f"Note: {flag} was given more than once, and the last one counts.", file=sys.stderr)
        return result


@dataclass(frozen=True)
class ChosenSeed:
    value: int
    notes: list[str]
    """What to tell the user, if the command does draw random numbers."""


def choose_seed(flag: int | None) -> ChosenSeed:
    if flag is not None:
        return ChosenSeed(flag, [])
    seed = secrets.randbelow(10**9)  # short enough to type again
    return ChosenSeed(seed, [f"The seed was {seed}. Pass --seed {seed} to get the same numbers again."])


@dataclass(frozen=True)
class SurveyFlags:
    """The flags that say how a survey was sampled, checked against each other."""

    weights: str | None = None
    strata: str | None = None
    fpc: str | None = None
    replicate_weights: str | None = None
    scale: str | None = None
    factors: bool | None = None

    def __post_init__(self) -> None:
        if self.replicate_weights is None:
            if self.scale is not None or self.factors is not None:
                flag = "--factors" if self.scale is None else "--scale"
                raise InputError(f"{flag} belongs to --replicate-weights. Pass that too, or neither.")
        elif self.scale is None:
            raise InputError("--replicate-weights needs --scale, the factor that the survey gives for the variance.")
        elif self.weights is None:
            raise InputError("--replicate-weights needs --weights too, for the estimate itself.")

    @property
    def given(self) -> list[str]:
        flags = {
            "replicate-weights": self.replicate_weights,
            "strata": self.strata,
            "fpc": self.fpc,
            "weights": self.weights,
        }
        return [f"--{flag}" for flag, value in flags.items() if value is not None]


@dataclass(frozen=True)
class SchemeFlags:
    """The flags that choose a scheme, checked against each other."""

    clusters: list[str]
    blocks: str | None = None
    """A length as it was typed, or auto."""
    threshold: int | None = None
    delete: int | None = None
    subsets: int | None = None
    se_of_se: bool | None = None
    survey: SurveyFlags = SurveyFlags()
    nested: bool = False
    circular: bool = True
    stationary: bool = False
    two_way: bool = False
    wild: bool = False
    wild_weights: WildWeights | None = None

    def __post_init__(self) -> None:
        flags = {
            "cluster": self.clusters or None,
            "stationary" if self.stationary else "blocks": self.has_blocks or None,
            "threshold": self.threshold,
            "delete": self.delete,
        }
        given = [f"--{flag}" for flag, value in flags.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{listed(given)} are different ways to resample. Choose one.")
        if self.survey.given and given and not self.clusters:
            raise InputError(f"{given[0]} cannot be used with {self.survey.given[0]}. Leave out one of the two.")
        given += self.survey.given
        if self.survey.replicate_weights is not None and len(given) > 2:
            others = [flag for flag in given if flag not in ("--replicate-weights", "--weights")]
            raise InputError(f"--replicate-weights already allows for the survey's design. Leave out {others[0]}.")
        if self.subsets is not None and self.delete is None:
            raise InputError("--subsets counts the subsets of --delete. Pass that too, or neither.")
        if self.nested and not self.clusters:
            raise InputError("--nested is about the labels of --cluster. Pass that too, or neither.")
        if self.two_way and len(self.clusters) != 2:
            raise InputError("--two-way needs two --cluster, as in --cluster firm --cluster year --two-way.")
        others = [flag for flag in given + ["--nested"] * self.nested if flag not in ("--cluster", "--weights")]
        if self.two_way and others:
            raise InputError(f"--two-way cannot be used with {others[0]}. Leave out one of the two.")
        if self.wild_weights and not self.wild:
            raise InputError("--wild-weights belongs to --wild. Pass that too, or neither.")
        if self.wild and (others := [flag for flag in given if flag not in ("--cluster", "--weights")]):
            raise InputError(f"--wild cannot be used with {others[0]}. Leave out one of the two.")
        given += ["--wild"] * self.wild
        if self.stationary and not self.circular:
            raise InputError("--stationary blocks always wrap round. Leave out --no-circular.")
        if not self.circular and self.blocks is None:
            raise InputError("--no-circular is about --blocks. Pass that too, or neither.")
        if not self.takes_single_rows and self.se_of_se:
            raise InputError(f"se_of_se is not defined with {given[0]}. Leave out --se-of-se.")

    @property
    def has_blocks(self) -> bool:
        return self.blocks is not None or self.stationary

    @functools.cached_property
    def block_length(self) -> Any:
        """The number that --blocks gives, or None if the length is to be chosen."""
        if self.blocks is None or self.blocks.lower() == "auto":
            return None
        with suppress(ValueError):
            length = float(self.blocks) if self.stationary else int(self.blocks)
            if 1 <= length < math.inf:
                return length
        kind = "number" if self.stationary else "whole number"
        raise InputError(f"--blocks must be auto or a {kind} of at least 1, not {self.blocks!r}.")

    @property
    def takes_single_rows(self) -> bool:
        width = self.block_length if self.has_blocks else self.delete or 1
        return not (self.clusters or self.survey.given or self.threshold or self.stationary or self.wild) and width == 1

    def phrase(self) -> str:
        """What follows "Jackknife" or "Bootstrap" in a title."""
        phrase = self._units()
        if self.survey.strata is not None:
            phrase += f" within the strata in {self.survey.strata}"
        if self.survey.weights is not None:
            phrase += f", weighted by {self.survey.weights}"
        return phrase

    def _units(self) -> str:
        if self.survey.replicate_weights is not None:
            return f" of the replicate weights {self.survey.replicate_weights}"
        if self.clusters:
            return f" of the {'two-way ' * self.two_way}clusters in {listed(dict.fromkeys(self.clusters))}"
        if self.delete is not None:
            return f" of {counted(self.delete, 'row')} at a time"
        if self.has_blocks:
            kind = "stationary" if self.stationary else "circular" if self.circular else "moving"
            if self.block_length is None:
                return f" of {kind} blocks of automatic length"
            rows = f"mean length {self.block_length:g}" if self.stationary else counted(self.block_length, "row")
            return f" of {kind} blocks of {rows}"
        if self.threshold is not None:
            return f" of chunks of {counted(self.threshold, 'cycle')}"
        return ""
