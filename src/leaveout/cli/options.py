"""The arguments and flags of the four data commands. Every start of `leaveout` imports this, so it stays light."""

import functools
import inspect
import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option
from typer.core import TyperCommand

from leaveout.errors import InputError, listed

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

OutputFormat = Literal["table", "csv", "json"]
Center = Literal["estimate", "corrected"]
BootstrapInterval = Literal[
    "expanded_bca", "expanded_percentile", "bca", "percentile", "basic", "normal", "studentized"
]
WildWeights = Literal["rademacher", "webb"]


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


# The arguments and flags that two or three commands take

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
    Option(metavar="COLUMN", help="The clusters' labels. If repeated, each combination of labels is a cluster."),
]
NestedFlag = Annotated[
    bool, Option("--nested", help="Labels start again within another --cluster, or in each group of compare.")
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
AlternativeFlag = Annotated[
    Literal["two-sided", "less", "greater"], Option(help="With less or greater, intervals and p-values have one side.")
]
SimultaneousFlag = Annotated[
    bool, Option("--simultaneous", help="Intervals and p-values that hold for all the rows of the table at once.")
]
InfluenceFlag = Annotated[
    bool,
    Option("--influence", help="Print how much each row or cluster moves the estimate, in the place of the table."),
]
TestFlag = Annotated[
    list[str] | None, Option(metavar="TERM", help="Test that a model's terms are all 0, or --null. May be repeated.")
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
        str, Argument(metavar="FILE", help="Text, a workbook, Parquet, Feather, .dta, .sav, .rds or - for stdin.")
    ]
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows with a missing value, and count them.")
    ] = False
    format: Annotated[OutputFormat, Option(help="A rounded table, or every digit.")] = "table"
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
    decimal: Annotated[
        Literal["point", "comma"] | None, Option(help="The decimal mark, where 1,234 could be either.")
    ] = None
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
