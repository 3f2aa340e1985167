"""A study's built-in methods: the jackknife, the bootstrap and the equality test. A class's fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import NoneType
from typing import Any, ClassVar, get_args

from leaveout.errors import ArgumentError, require_choice, suggest
from leaveout.formula.written_calls import number
from leaveout.resampling.binding import Sampling
from leaveout.resampling.bootstrap_intervals import INTERVALS
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.default_intervals import DEFAULT_BOOTSTRAP_INTERVAL
from leaveout.resampling.equality import GroupJackknife
from leaveout.resampling.methods import BASICS, BootstrapMethod, JackknifeMethod, Method, WildMethod
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.series_schemes import Blocks, MovingBlocks, StationaryBlocks
from leaveout.resampling.two_way import TwoWay
from leaveout.resampling.wild import InvertedTest, Wild
from leaveout.study.builtin_schemes import InColumns, read_scheme


@dataclass(frozen=True, kw_only=True)
class Builtin(ABC):
    """A built-in method with its options, and what a study must know of it to plan and to report."""

    nan_policy: str = "raise"

    compares_groups: ClassVar[bool] = False
    """Whether each sample of the data is a group with its own statistic."""

    def __post_init__(self) -> None:
        require_choice("nan_policy", self.nan_policy, ["raise", "omit"])
        self.method(0.95)  # which checks its own options

    @abstractmethod
    def method(self, level: float) -> Method[Any]:
        """The library's method, with these options."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of the results that it stores."""

    @property
    @abstractmethod
    def description(self) -> str:
        """A phrase for reports, which says what the method does where its options leave a choice open."""

    def column_for(self, name: str) -> str:
        """What the library calls one of the `columns`."""
        return name

    @property
    def spare_rows(self) -> int:
        """The most rows that are left out at once."""
        return 1

    @property
    def needs_one_sample(self) -> bool:
        """Whether it gives a result, such as `se_of_se`, that is only for the single rows of one sample."""
        return bool(self.method(0.95).extras)

    @property
    def needs_columns(self) -> bool:
        """Whether its scheme or its weights are in columns of the data."""
        return False

    @property
    def takes_all_statistics(self) -> bool:
        """Whether all the statistics can be computed together, on data that are plain arrays."""
        return not self.needs_columns

    @property
    def sampling(self) -> Sampling:
        """How the rows were sampled. A tuple's samples are independent, even where they happen to correlate."""
        return Sampling(paired=False)

    def draws_for(self, n: float) -> float:
        """How many rows it is sure to draw for a data set of n rows."""
        return 0


@dataclass(frozen=True, kw_only=True)
class Resampler(Builtin):
    """The options that the jackknife and the bootstrap share."""

    scheme: Scheme | InColumns | None = None
    weights: str | None = None
    pvalue: bool = False
    alternative: str = "two-sided"
    simultaneous: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_plain = self.scheme is None or (isinstance(self.scheme, Scheme) and self.scheme.is_delete_one())
        if self.needs_one_sample and not is_plain:
            raise ArgumentError("scheme cannot be combined with se_of_se or the second order.", "scheme")
        if self.weights is None:
            return
        if not isinstance(self.weights, str):
            raise ArgumentError(f"weights must be the name of a column, not {self.weights!r}.", "weights")
        if self.needs_one_sample:
            raise ArgumentError("weights cannot be combined with se_of_se or the second order.", "weights")
        if isinstance(self.scheme, Scheme):
            name = type(self.scheme).__name__
            raise ArgumentError(f"weights cannot be used with {name}, which does not rescale the rows.", "weights")

    @property
    def description(self) -> str:
        sides = [] if self.alternative == "two-sided" else ["one-sided"]
        return ", ".join([self._interval, *sides, *["simultaneous over the statistics"] * self.simultaneous])

    @property
    @abstractmethod
    def _interval(self) -> str:
        """A phrase for the kind of interval."""

    @property
    def _sides(self) -> dict[str, Any]:
        return {"alternative": self.alternative, "simultaneous": self.simultaneous}

    @property
    def needs_columns(self) -> bool:
        return self.weights is not None or isinstance(self.scheme, InColumns)

    @property
    def sampling(self) -> Sampling:
        return Sampling(self._scheme, self.weights, paired=False)

    @property
    def _scheme(self) -> Scheme | None:
        """The scheme as the library takes it."""
        return self.scheme.scheme() if isinstance(self.scheme, InColumns) else self.scheme

    @property
    def spare_rows(self) -> int:
        match self.scheme:
            case DeleteD(width) | MovingBlocks(int(width)):
                return width
        return 1

    @property
    def takes_all_statistics(self) -> bool:
        """Whether all the statistics can be computed together. Each chooses its own length of blocks, so then not."""
        return super().takes_all_statistics and not self._chooses_length

    @property
    def _chooses_length(self) -> bool:
        return isinstance(self.scheme, Blocks) and self.scheme.length is None

    @property
    def _basics(self) -> list[str]:
        return [*BASICS, "block_length"] if self._chooses_length else list(BASICS)


@dataclass(frozen=True, kw_only=True)
class BuiltinJackknife(Resampler):
    dist: str = "t"
    center: str | None = None
    transform: str | None = None
    df: float | None = None
    se_of_se: bool = False
    second_order: bool = False
    second_order_quenouille: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.scheme, StationaryBlocks):
            raise ArgumentError("scheme StationaryBlocks is for the bootstrap. Use MovingBlocks.", "scheme")
        if isinstance(self._scheme, Wild):
            raise ArgumentError("scheme Wild is for the bootstrap. Write `use: bootstrap`.", "scheme")

    @property
    def _extras(self) -> tuple[str, ...]:
        return tuple(name for name in ("se_of_se", "second_order", "second_order_quenouille") if getattr(self, name))

    def method(self, level: float) -> JackknifeMethod:
        options: dict[str, Any] = {name: getattr(self, name) for name in ("dist", "center", "transform", "df")}
        return JackknifeMethod(level=level, extras=self._extras, **options, **self._sides)

    @property
    def columns(self) -> list[str]:
        columns = [*self._basics, "low", "high", *self._extras]
        return [*columns, "pvalue"] if self.pvalue else columns

    @property
    def _interval(self) -> str:
        if isinstance(self.scheme, Scheme) and self.scheme.is_textbook:
            return f"the textbook's jackknife and {self.dist} interval"
        if self.method(0.95).asks_for_textbook:
            return f"the textbook's {self.dist} interval"
        if isinstance(self._scheme, DeleteD | TwoWay):
            return "a t interval round the estimate"
        return "a t interval, by Woodruff's method for a quantile and by Hansen's for a coefficient"

    @property
    def needs_one_sample(self) -> bool:
        return super().needs_one_sample or self.center == "second_order"

    @property
    def spare_rows(self) -> int:
        return 2 if self.needs_one_sample else super().spare_rows


@dataclass(frozen=True, kw_only=True)
class BuiltinBootstrap(Resampler):
    n_resamples: int = 9999
    interval: str | None = DEFAULT_BOOTSTRAP_INTERVAL
    on_error: str = "raise"
    se_of_se: bool | str = False
    """Whether to give `se_of_se`: true, false, or "jab" for Efron's jackknife-after-bootstrap."""
    direct: bool = False

    def __post_init__(self) -> None:
        if self.se_of_se != "jab" and not isinstance(self.se_of_se, bool):
            raise ArgumentError(f"se_of_se must be true, false or jab, not {self.se_of_se!r}.", "se_of_se")
        if isinstance(self._scheme, Wild):
            for option in ("interval", "simultaneous", "direct", "se_of_se"):
                if getattr(self, option) not in (None, getattr(BuiltinBootstrap, option)):
                    raise ArgumentError(f"{option} cannot be used with Wild, which inverts one test at a time.", option)
        super().__post_init__()
        object.__setattr__(self, "n_resamples", self.method(0.95).n_resamples)
        if isinstance(self.scheme, DeleteD):
            raise ArgumentError(
                "scheme DeleteD is for the jackknife. Use MovingBlocks, Clusters, Strata or Threshold.", "scheme"
            )
        if isinstance(self._scheme, TwoWay):
            raise ArgumentError("scheme TwoWay is for the jackknife. Write `use: jackknife`.", "scheme")
        if self.pvalue and not self.interval:
            raise ArgumentError("pvalue is that of an interval. Leave out `interval: none`.", "pvalue")
        if not self.interval and (self.simultaneous or self.alternative != "two-sided"):
            option = "simultaneous" if self.simultaneous else "alternative"
            raise ArgumentError(f"{option} is about an interval. Leave out `interval: none`.", option)
        has_fpc = isinstance(self.scheme, InColumns) and "fpc" in self.scheme.arguments
        if self.interval == "studentized" and (self.weights or has_fpc):
            raise ArgumentError("interval cannot be studentized with weights or fpc. Use expanded_bca.", "interval")
        if self.direct and (self.weights or has_fpc or not isinstance(self._scheme, Clusters | None)):
            raise ArgumentError("direct cannot be combined with weights, strata, blocks or chunks.", "direct")

    def method(self, level: float) -> BootstrapMethod:
        if isinstance(self._scheme, Wild):
            return WildMethod(level=level, n_resamples=self.n_resamples, on_error=self.on_error, **self._sides)
        return BootstrapMethod(
            level=level,
            extras=(self.column_for("se_of_se"), "se_of_se_corrected") if self.se_of_se else (),
            n_resamples=self.n_resamples,
            interval=self.interval,
            on_error=self.on_error,
            direct="if possible" if self.direct else "never",  # to fail the others would bias the summaries
            **self._sides,
        )

    @property
    def columns(self) -> list[str]:
        columns = self._basics
        if self.interval:
            columns += ["low", "high"]
        if self.se_of_se:
            columns += ["se_of_se", "se_of_se_corrected"]
        return [*columns, "pvalue"] if self.pvalue else columns

    def column_for(self, name: str) -> str:
        return "se_of_se_jab" if name == "se_of_se" and self.se_of_se == "jab" else name

    @property
    def _interval(self) -> str:
        if not self.interval:
            return "no interval of its own"
        return f"the {(InvertedTest if isinstance(self._scheme, Wild) else INTERVALS[self.interval]).name}"

    @property
    def spare_rows(self) -> int:
        if self.se_of_se is True:
            return 2
        return super().spare_rows if self.scheme or self.interval in ("bca", "studentized") else 0

    @property
    def takes_all_statistics(self) -> bool:
        """Whether all the statistics can be computed together. Direct draws cannot, as they depend on the statistic."""
        return super().takes_all_statistics and not self.direct

    def draws_for(self, n: float) -> float:
        return 0 if self.direct or self.scheme or self.weights else n * self.n_resamples


@dataclass(frozen=True, kw_only=True)
class BuiltinEquality(Builtin):
    center: str = "estimate"
    pooled: bool | None = None

    compares_groups: ClassVar[bool] = True

    def method(self, level: float) -> GroupJackknife:
        return GroupJackknife(level=level, center=self.center, pooled=self.pooled)

    @property
    def columns(self) -> list[str]:
        return ["f", "pvalue"]

    @property
    def description(self) -> str:
        if self.pooled is None:
            return "Welch's F test for a mean, and otherwise the form with the larger p-value"
        return "the pooled F test" if self.pooled else "Welch's F test"


BUILTINS: dict[str, type[Builtin]] = {
    "jackknife": BuiltinJackknife,
    "bootstrap": BuiltinBootstrap,
    "equality_test": BuiltinEquality,
}


# Options in a study file, where a number may be a formula of the factors


def option_names(use: str) -> list[str]:
    return [field.name for field in fields(BUILTINS[use])]


def configure(use: str, options: Mapping[str, Any], known: Mapping[str, float]) -> Builtin:
    """The method for one scenario. An ArgumentError names the option at fault."""
    types = {field.name: field.type for field in fields(BUILTINS[use])}
    values = dict(options)
    for name, value in options.items():
        if name not in types:
            cure = suggest(name, [*types, "statistics", "vary"])
            raise ArgumentError(f"{name} is no option of {use}. {cure}", name)
        if types[name] is bool and not isinstance(value, bool):
            raise ArgumentError(f"{name} must be true or false, not {value!r}.", name)
        try:
            if value == "none" and NoneType in get_args(types[name]):
                values[name] = None
            elif name == "scheme" and value is not None:
                values[name] = read_scheme(str(value), known)
            elif types[name] in (int, float | None) and isinstance(value, str):
                values[name] = number(value, known)
        except ValueError as error:
            raise ArgumentError(f"{name} is wrong: {error}", name) from None
    return BUILTINS[use](**values)
