"""The jackknife and the bootstrap as methods: their options, their defaults, and the table that they give.

The library, the commands and studies all choose an interval here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Generic, TypeVar

import numpy as np

from leaveout.errors import ArgumentError, LibraryError, Mention, Notice, require_choice
from leaveout.formula.arrays import Array, Mask, is_nil
from leaveout.formula.statistic import Statistic
from leaveout.resampling import diagnostics, undefined
from leaveout.resampling.alternatives import ALTERNATIVES, opened, tail_beyond
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import KEPT, Bootstrap
from leaveout.resampling.bootstrap_intervals import INTERVALS, BootstrapInterval, ExpandedPercentile, Percentile
from leaveout.resampling.checks import positive_number, true_or_false, warn, whole_number
from leaveout.resampling.default_intervals import DEFAULT_BOOTSTRAP_INTERVAL, DefaultInterval
from leaveout.resampling.diagnostics import Diagnosis
from leaveout.resampling.direct import Shortcut, TooManyKinds, quicker_shortcuts, shortcuts
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.jackknife_intervals import TextbookInterval
from leaveout.resampling.scales import TRANSFORMS
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.simulated import Simulated, SimulatedBootstrap
from leaveout.resampling.simultaneous import LargestT
from leaveout.resampling.two_way import TwoWay, TwoWayJackknife
from leaveout.resampling.wild import InvertedTest, Wild, WildBootstrap, refuse_joint
from leaveout.terminal import Watcher

Seeds = Sequence[np.random.SeedSequence]
Core = TypeVar("Core", Jackknife, Bootstrap)

BASICS = ("estimate", "bias", "corrected", "se")


@dataclass(frozen=True)
class Table:
    """(component, data set) columns of results, and the diagnoses that go with them."""

    columns: dict[str, Array]
    diagnoses: list[Diagnosis]
    interval_names: tuple[str, ...] = ()
    """The kinds of interval in it."""

    def __or__(self, other: "Table") -> "Table":
        names = self.interval_names + other.interval_names
        return Table(self.columns | other.columns, self.diagnoses + other.diagnoses, names)


@dataclass(frozen=True)
class Inference:
    """An interval and its test, which are NaN wherever a diagnosis withholds them."""

    interval: TextbookInterval | BootstrapInterval
    diagnose: Callable[[float | None], Iterable[Diagnosis]]
    """Gives the diagnoses, from the probability beyond each end, or from None for a p-value."""

    @np.errstate(all="ignore")
    def ends(self, level: float, alternative: str = "two-sided") -> Table:
        tail = tail_beyond(level, alternative)
        low, high = opened(self.interval.ends(tail), alternative)
        table = _withheld({"low": low, "high": high}, self.diagnose(min(tail, 1 - tail)))
        prefix = "" if alternative == "two-sided" else "one-sided "
        return Table(table.columns, table.diagnoses, tuple(prefix + name for name in self.interval.names))

    @np.errstate(all="ignore")
    def pvalue(self, null: Array, alternative: str) -> Table:
        return _withheld({"pvalue": self.interval.pvalue(null, alternative)}, self.diagnose(None))

    @np.errstate(all="ignore")
    def joint_df(self) -> Table:
        """What `LargestT` needs of each component: its df, or NaN if it has no interval that could miss."""
        low, high = self.interval.ends(0.025)
        has_width = (low < high) & ~is_nil(high - low, np.fmin(np.abs(low), np.abs(high)))
        return _withheld({"joint_df": np.where(has_width, self.interval.joint_df, np.nan)}, self.diagnose(None))


def _basic_columns(core: Jackknife | Bootstrap) -> dict[str, Array]:
    """The estimate, its bias and its se, after the blocks' length if that was chosen from the data."""
    length = core.scheme.chosen_length
    chosen = {} if length is None else {"block_length": np.full(core.estimate.shape, length)}
    return chosen | {name: getattr(core, name) for name in BASICS}


def _withheld(columns: dict[str, Array], diagnoses: Iterable[Diagnosis]) -> Table:
    """The columns with their diagnoses, and with NaN wherever one of those withholds them."""
    diagnoses = list(diagnoses)
    for diagnosis in diagnoses:
        if diagnosis.withholds and np.count_nonzero(diagnosis.where):
            columns = {name: np.where(diagnosis.where, np.nan, column) for name, column in columns.items()}
    return Table(columns, diagnoses)


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[Core]):
    """A way to resample, and what to give besides the estimate, its bias and its se."""

    level: float = 0.95
    extras: tuple[str, ...] = ()
    """Costly results, such as `se_of_se`."""
    alternative: str = "two-sided"
    simultaneous: bool = False
    """Whether the intervals and the p-values hold for all the components at once."""

    def __post_init__(self) -> None:
        require_choice("alternative", self.alternative, ALTERNATIVES)
        true_or_false("simultaneous", self.simultaneous)

    @abstractmethod
    def resample(self, statistic: Statistic, scheme: Scheme, seeds: Seeds, watcher: Watcher) -> Core:
        """Take the replicates of a batch."""

    @abstractmethod
    def is_random(self, statistic: Statistic, scheme: Scheme) -> bool:
        """Whether `resample` reads its seeds."""

    @abstractmethod
    def batch_size(self, n: int, scheme: Scheme) -> int:
        """How many data sets of n rows to take at once. It changes the speed, and no result."""

    @abstractmethod
    def is_undefined(self, core: Core) -> Mask:
        """A (component, data set) mask of where there are no results."""

    @abstractmethod
    def require_defined(self, core: Core, bound: Bound, data_set: int) -> None:
        """Raise an error that names the cause, if one data set has no basic results. `bound` is that data set's own."""

    @abstractmethod
    def require_interval(self, core: Core, bound: Bound, data_set: int) -> None:
        """The same for its interval."""

    @abstractmethod
    def require_extra(self, name: str, core: Core, bound: Bound, data_set: int) -> None:
        """The same for one of its costly results."""

    @abstractmethod
    def basics(self, core: Core) -> Table:
        """The estimate, its bias and its se."""

    @abstractmethod
    def inference(self, core: Core) -> Inference | None:
        """The interval and its test, unless none was asked for."""

    @abstractmethod
    def extra(self, core: Core, name: str) -> Table:
        """One of the costly results."""

    def table(self, core: Core, null: Array | None = None) -> Table:
        """All the columns. With a `null`, which has a line for each component or one for all, there is a p-value."""
        table = self.basics(core)
        for name in self.extras:
            table |= self.extra(core, name)
        inference = self.inference(core)
        if inference is None:
            return table
        family = self.family(core, inference)
        table |= self.ends(inference, family)
        return table if null is None else table | self.pvalues(inference, family, null)

    def family(self, core: Core, inference: Inference) -> LargestT | None:
        """The family of one data set's components, if the intervals are simultaneous."""
        if not self.simultaneous:
            return None
        df = inference.joint_df().columns["joint_df"][:, 0]
        return LargestT(df, lambda chosen: core.covariance()[np.ix_(chosen, chosen)], self.alternative)

    def ends(self, inference: Inference, family: LargestT | None) -> Table:
        return inference.ends(family.level_of_each(self.level) if family else self.level, self.alternative)

    def pvalues(self, inference: Inference, family: LargestT | None, null: Array) -> Table:
        table = inference.pvalue(null, self.alternative)
        return replace(table, columns={"pvalue": family.adjusted(table.columns["pvalue"])}) if family else table


@dataclass(frozen=True, kw_only=True)
class JackknifeMethod(Method[Jackknife]):
    dist: str = "t"
    center: str | None = None
    transform: str | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("dist", self.dist, ("t", "normal"))
        if self.center is not None:
            require_choice("center", self.center, ("corrected", "estimate", "second_order"))
        require_choice("transform", self.transform, (None, *TRANSFORMS))
        if self.transform == "logit" and self.center == "second_order":
            raise ArgumentError(
                'center cannot be "second_order" on the logit scale. Leave out one of the two.', "center"
            )
        if self.df is not None:
            positive_number("df", self.df)
            if self.dist != "t":
                raise ArgumentError("df belongs to the t interval. Leave it out for the normal one.", "df")

    @property
    def asks_for_textbook(self) -> bool:
        """Whether the options ask for the textbook's interval, by naming a distribution, a centre or a df."""
        return bool(self.dist != "t" or self.center or self.df)

    def resample(self, statistic: Statistic, scheme: Scheme, seeds: Seeds, watcher: Watcher) -> Jackknife:
        kind = TwoWayJackknife if isinstance(scheme, TwoWay) else Jackknife
        return kind(statistic, scheme, seeds, watcher)

    def is_random(self, statistic: Statistic, scheme: Scheme) -> bool:
        return isinstance(scheme, DeleteD) and any(map(scheme.is_random, statistic.sizes))

    def batch_size(self, n: int, scheme: Scheme) -> int:
        if isinstance(scheme, DeleteD) and scheme.d > 1:
            return 2**21 // (scheme.n_subsets * scheme.d + n)
        return 2**15 // n

    def is_undefined(self, core: Jackknife) -> Mask:
        return undefined.in_jackknife(core)

    def require_defined(self, core: Jackknife, bound: Bound, data_set: int) -> None:
        undefined.require_finite_estimate(bound.statistic, bound.samples)
        undefined.require_finite_replicates(core, bound.samples, data_set)

    def require_interval(self, core: Jackknife, bound: Bound, data_set: int) -> None:
        if self.transform:
            undefined.require_transformable(core, self.transform, data_set)
        if self.center == "second_order":
            self.require_extra(self.center, core.logarithm if self.transform else core, bound, data_set)

    def require_extra(self, name: str, core: Jackknife, bound: Bound, data_set: int) -> None:
        undefined.require_finite_pairs(core, bound.samples[0], data_set)

    def basics(self, core: Jackknife) -> Table:
        return Table(_basic_columns(core), list(diagnostics.about_jackknife(core)))

    def inference(self, core: Jackknife) -> Inference:
        if core.is_textbook or self.asks_for_textbook:
            return Inference(TextbookInterval(core, self.dist, self.center, self.transform, self.df), lambda _: ())
        interval = DefaultInterval(core, self.transform)
        return Inference(interval, lambda _: diagnostics.about_default_interval(core, interval))

    def extra(self, core: Jackknife, name: str) -> Table:
        diagnoses = diagnostics.about_se_of_se(core) if name == "se_of_se" else ()
        return Table({name: getattr(core, name)()}, list(diagnoses))


@dataclass(frozen=True, kw_only=True)
class BootstrapMethod(Method[Bootstrap]):
    n_resamples: int = 9999
    interval: str | None = DEFAULT_BOOTSTRAP_INTERVAL
    on_error: str = "raise"
    direct: str = "never"
    """When to draw directly: "always", "never", "if possible" or "if quicker"."""
    threads: int = 1

    core_type: ClassVar[type[Bootstrap]] = Bootstrap

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n_resamples", whole_number("n_resamples", self.n_resamples, 2))
        require_choice("interval", self.interval, [*INTERVALS, None])
        require_choice("on_error", self.on_error, ["raise", "drop"])

    def resample(self, statistic: Statistic, scheme: Scheme, seeds: Seeds, watcher: Watcher) -> Bootstrap:
        drawn_directly = self._shortcuts(statistic, scheme)
        drops = self.on_error == "drop"
        return self.core_type(statistic, scheme, self.n_resamples, seeds, watcher, drawn_directly, self.threads, drops)

    def _shortcuts(self, statistic: Statistic, scheme: Scheme) -> list[Shortcut]:
        if self.direct == "if quicker":
            return quicker_shortcuts(statistic, scheme)
        try:
            return [] if self.direct == "never" else shortcuts(statistic, scheme)
        except TooManyKinds:
            if self.direct == "always":
                raise
            warn("direct needs few distinct rows, or only quantiles of one column. The rows were drawn instead.")
            return []

    def is_random(self, statistic: Statistic, scheme: Scheme) -> bool:
        return True

    def batch_size(self, n: int, scheme: Scheme) -> int:
        if self.direct != "never":  # what is drawn directly depends on the data
            return 1
        return min(KEPT // 2 // (n * self.n_resamples), 2**16 // self.n_resamples)

    def is_undefined(self, core: Bootstrap) -> Mask:
        return undefined.in_bootstrap(core)

    def require_defined(self, core: Bootstrap, bound: Bound, data_set: int) -> None:
        undefined.require_finite_estimate(bound.statistic, bound.samples)
        undefined.require_finite_resamples(core, data_set)

    def require_interval(self, core: Bootstrap, bound: Bound, data_set: int) -> None:
        if self.interval in ("bca", "studentized"):
            name = INTERVALS[self.interval].name
            jackknife = core.for_acceleration if self.interval == "bca" else core.jackknife
            undefined.require_finite_replicates(jackknife, bound.samples, data_set, interval=name)

    def require_extra(self, name: str, core: Bootstrap, bound: Bound, data_set: int) -> None:
        if name == "se_of_se":
            undefined.require_finite_pairs(core.delete_one, bound.samples[0], data_set)
        else:
            undefined.require_absences(core, bound.samples[0], data_set)

    @np.errstate(all="ignore")
    def basics(self, core: Bootstrap) -> Table:
        return Table(_basic_columns(core), list(diagnostics.about_bootstrap(core)))

    def inference(self, core: Bootstrap) -> Inference | None:
        if self.interval is None:
            return None
        interval = INTERVALS[self.interval](core)
        if isinstance(interval, ExpandedPercentile):
            return Inference(interval, partial(diagnostics.about_expanded_interval, interval))
        return Inference(interval, partial(diagnostics.about_named_interval, interval))

    @np.errstate(all="ignore")
    def extra(self, core: Bootstrap, name: str) -> Table:
        if name == "se_of_se":
            return Table({name: core.se_of_se()}, list(diagnostics.about_se_of_se(core.delete_one)))
        if name == "se_of_se_jab":
            return Table({name: core.after.raw}, list(diagnostics.about_after_bootstrap(core)))
        return Table({name: core.after.corrected}, [])


@dataclass(frozen=True, kw_only=True)
class SimulatedMethod(BootstrapMethod):
    """The bootstrap under `Simulated`. Unless an interval is named, it has the percentile one, where that can hold."""

    interval: str | None = None

    core_type = SimulatedBootstrap

    def __post_init__(self) -> None:
        super().__post_init__()
        allowed = ("percentile", "basic", "normal")
        if self.interval and self.interval not in allowed:
            problem = "There is no {name} with Simulated, since that needs a jackknife of the units that are drawn."
            others = Mention("method=", '" or "'.join(allowed))
            raise LibraryError(Notice(problem, "Use {others}.", name=INTERVALS[self.interval].name, others=others))

    def inference(self, core: Bootstrap) -> Inference | None:
        if self.interval:
            return super().inference(core)
        return Inference(Percentile(core), partial(diagnostics.about_simulated_interval, core))


@dataclass(frozen=True, kw_only=True)
class WildMethod(BootstrapMethod):
    """The bootstrap under `Wild`. It has one interval, which inverts its test, so none may be named."""

    interval: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.interval:
            problem = "{wild} gives no {name}, since its own inverts the test that imposes the null."
            named = Mention("method=", self.interval)
            raise LibraryError(Notice(problem, "Leave out {named}.", name=INTERVALS[self.interval].name, named=named))
        if self.simultaneous:
            refuse_joint("simultaneous intervals or p-values")
        if self.direct in ("always", "if possible"):
            raise LibraryError(Notice("{wild} draws no rows in any case.", "Leave out {direct}."))

    def resample(self, statistic: Statistic, scheme: Scheme, seeds: Seeds, watcher: Watcher) -> Bootstrap:
        assert isinstance(scheme, Wild)
        return WildBootstrap(statistic, scheme, self.n_resamples, seeds, watcher)

    def basics(self, core: Bootstrap) -> Table:
        assert isinstance(core, WildBootstrap)
        return Table(_basic_columns(core), list(diagnostics.about_wild(core)))

    @np.errstate(all="ignore")
    def inference(self, core: Bootstrap) -> Inference:
        assert isinstance(core, WildBootstrap)
        test = InvertedTest(core)
        return Inference(test, partial(diagnostics.about_inverted_test, test))


def bootstrap_method_for(scheme: object) -> type[BootstrapMethod]:
    """The method for a scheme. Those that draw no rows have methods of their own."""
    if isinstance(scheme, Wild):
        return WildMethod
    return SimulatedMethod if isinstance(scheme, Simulated) else BootstrapMethod
