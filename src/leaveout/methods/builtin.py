"""The jackknife, the bootstrap and the equality test as methods. A class's fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.statistic import Statistic
from leaveout.messages import ArgumentError, require_choice
from leaveout.resampling import equality
from leaveout.resampling.binding import Sampling
from leaveout.resampling.bootstrap import KEPT, Bootstrap
from leaveout.resampling.checks import warn, whole_number
from leaveout.resampling.direct import Shortcut, TooManyKinds, shortcuts
from leaveout.resampling.intervals import INTERVALS, bootstrap_interval, bootstrap_pvalue
from leaveout.resampling.jackknife import Jackknife, require_options
from leaveout.resampling.schemes import Clusters, DeleteD, MovingBlocks, Scheme
from leaveout.resampling.surveys import Strata

Seeds = Sequence[np.random.SeedSequence]
_BASICS = ["estimate", "bias", "corrected", "se"]


@dataclass(frozen=True)
class ClustersBy:
    """Clusters that columns of each replicate's data label."""

    columns: tuple[str, ...]

    def scheme(self) -> Scheme:
        return Clusters(_as_labels(self.columns))


@dataclass(frozen=True)
class StrataBy:
    """Strata that columns of each replicate's data label. `fpc` is a column or a number."""

    columns: tuple[str, ...]
    clusters: tuple[str, ...] = ()
    fpc: str | float | None = None

    def scheme(self) -> Scheme:
        return Strata(_as_labels(self.columns), _as_labels(self.clusters) if self.clusters else None, self.fpc)


def _as_labels(columns: tuple[str, ...]) -> str | list[str]:
    return columns[0] if len(columns) == 1 else list(columns)


class Inference(NamedTuple):
    """What intervals and tests need to know. `nulls` has a line for each statistic."""

    level: float
    nulls: Array


@dataclass(frozen=True, kw_only=True)
class Builtin(ABC):
    nan_policy: str = "raise"

    compares_groups: ClassVar[bool] = False
    """Whether each sample of the data is a group with its own statistic."""
    essential: ClassVar[str] = "se"
    """The column without which a replicate has failed."""

    def __post_init__(self) -> None:
        require_choice("nan_policy", self.nan_policy, ["raise", "omit"])

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @property
    def spare_rows(self) -> int:
        """The most rows that are left out at once."""
        return 1

    @property
    def is_random(self) -> bool:
        return False

    @property
    def needs_one_sample(self) -> bool:
        return False

    @property
    def needs_columns(self) -> bool:
        """Whether its scheme or its weights are in columns of the data."""
        return False

    @property
    def takes_stacks(self) -> bool:
        """Whether it can take many replicates' plain arrays, and all the statistics, at once."""
        return not self.needs_columns

    @property
    def sampling(self) -> Sampling:
        return Sampling()

    def batch_size(self, n: int) -> int:
        """How many data sets of n rows to take at once. It changes the speed, and no result."""
        return 2**15 // n

    def draws_for(self, n: float) -> float:
        """How many rows it is sure to draw for a data set of n rows."""
        return 0

    @abstractmethod
    def run(
        self, statistics: Sequence[Statistic], scheme: Scheme, seeds: Seeds, inference: Inference
    ) -> dict[str, Array]:
        """The columns, as (statistic, data set). `statistics` has one item for each group."""


@dataclass(frozen=True, kw_only=True)
class Resampler(Builtin):
    scheme: Scheme | ClustersBy | StrataBy | None = None
    weights: str | None = None
    se_of_se: bool = False
    pvalue: bool = False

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
    def needs_columns(self) -> bool:
        return self.weights is not None or isinstance(self.scheme, ClustersBy | StrataBy)

    @property
    def sampling(self) -> Sampling:
        scheme = self.scheme.scheme() if isinstance(self.scheme, ClustersBy | StrataBy) else self.scheme
        return Sampling(scheme, self.weights)

    @property
    def needs_one_sample(self) -> bool:
        return self.se_of_se

    @property
    def spare_rows(self) -> int:
        match self.scheme:
            case DeleteD(width) | MovingBlocks(width):
                return width
        return 1


@dataclass(frozen=True, kw_only=True)
class JackknifeMethod(Resampler):
    dist: str = "t"
    center: str | None = None
    transform: str | None = None
    second_order: bool = False
    second_order_quenouille: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_options(self.dist, self.center, self.transform)

    @property
    def _asked_for(self) -> list[str]:
        return [name for name in ("se_of_se", "second_order", "second_order_quenouille") if getattr(self, name)]

    @property
    def columns(self) -> list[str]:
        columns = [*_BASICS, "low", "high", *self._asked_for]
        return [*columns, "pvalue"] if self.pvalue else columns

    @property
    def needs_one_sample(self) -> bool:
        return bool(self._asked_for) or self.center == "second_order"

    @property
    def spare_rows(self) -> int:
        return 2 if self.needs_one_sample else super().spare_rows

    @property
    def is_random(self) -> bool:
        return isinstance(self.scheme, DeleteD)

    def batch_size(self, n: int) -> int:
        if isinstance(self.scheme, DeleteD):
            return 2**21 // (self.scheme.n_subsets * self.scheme.d + n)
        return super().batch_size(n)

    def run(
        self, statistics: Sequence[Statistic], scheme: Scheme, seeds: Seeds, inference: Inference
    ) -> dict[str, Array]:
        jackknife = Jackknife(statistics[0], scheme, seeds)
        columns = {name: getattr(jackknife, name) for name in _BASICS}
        columns["low"], columns["high"] = jackknife.interval(inference.level, self.dist, self.center, self.transform)
        if self.pvalue:
            columns["pvalue"] = jackknife.pvalue(inference.nulls, self.dist, self.center, self.transform)
        return columns | {name: getattr(jackknife, name)() for name in self._asked_for}


@dataclass(frozen=True, kw_only=True)
class BootstrapMethod(Resampler):
    n_resamples: int = 9999
    interval: str | None = None
    direct: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n_resamples", whole_number("n_resamples", self.n_resamples, 2))
        require_choice("interval", self.interval, [*INTERVALS, None])
        if isinstance(self.scheme, DeleteD):
            raise ArgumentError(
                "scheme DeleteD is for the jackknife. Use MovingBlocks, Clusters, Strata or Threshold.", "scheme"
            )
        if self.pvalue and not self.interval:
            raise ArgumentError("pvalue is that of an interval. Choose one too, as in `interval: bca`.", "pvalue")
        has_fpc = isinstance(self.scheme, StrataBy) and self.scheme.fpc is not None
        if self.interval == "studentized" and (self.weights or has_fpc):
            raise ArgumentError("interval cannot be studentized with weights or fpc. Use bca.", "interval")
        if self.direct and (self.weights or not isinstance(self.scheme, ClustersBy | None)):
            raise ArgumentError("direct cannot be combined with weights, strata, blocks or chunks.", "direct")

    @property
    def columns(self) -> list[str]:
        columns = list(_BASICS)
        if self.interval:
            columns += ["low", "high"]
        if self.se_of_se:
            columns += ["se_of_se", "se_of_se_corrected"]
        return [*columns, "pvalue"] if self.pvalue else columns

    @property
    def spare_rows(self) -> int:
        return super().spare_rows if self.scheme or self.interval in ("bca", "studentized") else 0

    @property
    def is_random(self) -> bool:
        return True

    @property
    def takes_stacks(self) -> bool:
        """What is drawn directly depends on the statistic and on the data."""
        return super().takes_stacks and not self.direct

    def batch_size(self, n: int) -> int:
        if self.direct:
            return 1
        return min(KEPT // 2 // (n * self.n_resamples), 2**15 // self.n_resamples)

    def draws_for(self, n: float) -> float:
        return 0 if self.direct or self.scheme or self.weights else n * self.n_resamples

    def _shortcuts(self, statistic: Statistic, scheme: Scheme) -> list[Shortcut]:
        """To fail only the replicates with many distinct rows would bias the summaries."""
        try:
            return shortcuts(statistic, scheme) if self.direct else []
        except TooManyKinds:
            warn("direct needs few distinct rows, or only quantiles of one column. The rows were drawn instead.")
            return []

    def run(
        self, statistics: Sequence[Statistic], scheme: Scheme, seeds: Seeds, inference: Inference
    ) -> dict[str, Array]:
        statistic = statistics[0]
        bootstrap = Bootstrap(statistic, scheme, self.n_resamples, seeds, shortcuts=self._shortcuts(statistic, scheme))
        columns = {name: getattr(bootstrap, name) for name in _BASICS}
        if self.interval:
            columns["low"], columns["high"] = bootstrap_interval(bootstrap, inference.level, self.interval)
            if self.pvalue:
                columns["pvalue"] = bootstrap_pvalue(bootstrap, inference.nulls, self.interval)
        if self.se_of_se:
            columns["se_of_se"] = bootstrap.after.raw
            columns["se_of_se_corrected"] = bootstrap.after.corrected
        has_dropped = (bootstrap.n_dropped > 0).any(axis=0)
        for _ in range(np.count_nonzero(has_dropped)):  # a warning for each replicate, so that they are counted
            warn("Resamples on which a statistic is not finite were dropped.")
        return columns


@dataclass(frozen=True, kw_only=True)
class EqualityMethod(Builtin):
    center: str = "estimate"
    pooled: bool = True

    compares_groups: ClassVar[bool] = True
    essential: ClassVar[str] = "f"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("center", self.center, equality.CENTERS)

    @property
    def columns(self) -> list[str]:
        return ["f", "pvalue"]

    def run(
        self, statistics: Sequence[Statistic], scheme: Scheme, seeds: Seeds, inference: Inference
    ) -> dict[str, Array]:
        if len(statistics) < 2:
            raise ValueError("equality_test needs two or more groups. Give sizes, or generate a tuple of arrays.")
        f, _, pvalue = equality.f_test([Jackknife(group, scheme) for group in statistics], self.center, self.pooled)
        return {"f": f, "pvalue": pvalue}


BUILTINS: dict[str, type[Builtin]] = {
    "jackknife": JackknifeMethod,
    "bootstrap": BootstrapMethod,
    "equality_test": EqualityMethod,
}
