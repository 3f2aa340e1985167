"""What `jackknife` and `bootstrap` return."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.resampling import diagnostics
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import AfterBootstrap, Bootstrap
from leaveout.resampling.checks import RowError, tail, warn
from leaveout.resampling.diagnostics import require_finite_pairs, require_finite_replicates
from leaveout.resampling.display import Row, Tabular, frame
from leaveout.resampling.intervals import bootstrap_interval
from leaveout.resampling.jackknife import Jackknife

if TYPE_CHECKING:
    import pandas as pd

Value = Any
"""A float, or an array where the statistic returns one."""

IntervalMethod = Literal["bca", "percentile", "basic", "normal", "studentized"]
Core = TypeVar("Core", Jackknife, Bootstrap)


class _Result(Tabular, Generic[Core]):
    def __init__(self, bound: Bound, core: Core, warnings: Iterable[str]) -> None:
        self._bound = bound
        self._core: Core = core
        self._read: dict[str, Array] = {}
        self.n: int = sum(core.statistic.sizes)
        self.estimate: Value = bound.shaped(core.estimate)
        self.bias: Value = bound.shaped(core.bias)
        self.corrected: Value = bound.shaped(core.corrected)
        self.se: Value = bound.shaped(core.se)
        for message in warnings:
            warn(message)

    def _rows(self, low: Array, high: Array) -> list[Row]:
        core = self._core
        columns = {"estimate": core.estimate, "bias": core.bias, "corrected": core.corrected, "se": core.se}
        columns |= {**self._read, "low": low, "high": high}
        return [
            {"statistic": name, "n": self.n} | {key: float(values[index, 0]) for key, values in columns.items()}
            for index, name in enumerate(self._bound.names)
        ]

    def _with_scheme(self) -> str:
        return "" if self._core.scheme.is_delete_one() else f" with {self._core.scheme}"


class JackknifeResult(_Result[Jackknife]):
    """A jackknife. Each quantity is a float, or an array where the statistic returns one.

    Attributes
    ----------
    n
        The number of rows used.
    estimate
        The statistic on all the data.
    bias, corrected
        The estimated bias, and the estimate less that.
    se
        The standard error.
    """

    @property
    def replicates(self) -> Array:
        """The statistic with each row, subset, block or cluster left out; one sample after another."""
        return self._bound.stacked(np.concatenate([own.values for own in self._core.replicates], axis=-1))

    @property
    def pseudovalues(self) -> Array:
        """nθ̂ − (n − 1)θ₍ᵢ₎, in the order of `replicates`."""
        return self._bound.stacked(np.concatenate(self._core.pseudovalues(), axis=-1))

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-jackknife. The first read takes O(n²) time."""
        self._read["se_of_se"] = self._from_pairs(self._core).se_of_se()
        return self._bound.shaped(self._read["se_of_se"])

    @property
    def second_order(self) -> Value:
        """The estimate without its bias in 1/n and 1/n² (Schucany, Gray and Owen 1971). O(n²) too."""
        return self._bound.shaped(self._from_pairs(self._core).second_order())

    @property
    def second_order_quenouille(self) -> Value:
        """Quenouille's (1956) second-order estimate, which leaves a little of the bias in 1/n²."""
        return self._bound.shaped(self._from_pairs(self._core).second_order_quenouille())

    def _from_pairs(self, core: Jackknife) -> Jackknife:
        require_finite_pairs(core, self._bound.samples[0])
        return core

    def interval(
        self,
        level: float = 0.95,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] = "corrected",
        transform: Literal["log"] | None = None,
    ) -> tuple[Value, Value]:
        """A confidence interval: the centre ± `se` times a quantile of `dist`.

        For a quantile the centre is always the estimate, because its estimated bias is noise. With
        `transform="log"` the interval is made for the statistic's logarithm and turned back, which suits a
        positive statistic such as a standard deviation.

        >>> import leaveout as lo
        >>> lo.jackknife([6.5, 6.6, 6.7, 6.8, 7.1, 7.3, 7.4, 7.7, 7.7, 7.7], "sd_mle").interval()
        (0.3537179, 0.6081586)
        """
        core = self._core
        if transform == "log" and not all((v > 0).all() for v in [core.estimate, *(r.values for r in core.replicates)]):
            raise ValueError('transform="log" needs a statistic that is positive on the data and every replicate.')
        low, high = core.interval(level, dist, center, transform)
        if center == "second_order":
            self._from_pairs(core.logarithm if transform else core)
        for message in diagnostics.about_center(core, center):
            warn(message)
        return self._bound.shaped(low), self._bound.shaped(high)

    def to_frame(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """A row for each component, with `interval(level, **options)`, and `se_of_se` once it has been read."""
        low, high = self.interval(level, **options)
        return frame(self._rows(np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))))

    def _table(self) -> tuple[str, list[Row]]:
        ends = self._core.interval(0.95, "t", "corrected", None)
        return f"Jackknife{self._with_scheme()}, 95% t interval", self._rows(*ends)


class BootstrapResult(_Result[Bootstrap]):
    """A bootstrap. Each quantity is a float, or an array where the statistic returns one.

    Attributes
    ----------
    n
        The number of rows used.
    estimate
        The statistic on all the data.
    bias, corrected
        The replicates' mean less the estimate, and the estimate less that.
    se
        The replicates' standard deviation.
    """

    @property
    def replicates(self) -> Array:
        """The statistic on each resample where it is finite. In a vector, what is not finite is NaN."""
        core = self._core
        values = np.where(core.usable, core.replicates.values, np.nan)
        return self._bound.stacked(values[..., core.usable.any(axis=(0, 1))])

    @property
    def n_dropped(self) -> Value:
        """The number of resamples on which the statistic is not finite."""
        dropped = (self._core.n_resamples - self._core.n_usable).reshape(self._bound.shape)
        return dropped if dropped.ndim else int(dropped)

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-bootstrap. Too large unless n_resamples ≫ n."""
        after = self._after()
        for message in diagnostics.about_se_of_se(self._core):
            warn(message)
        self._read["se_of_se"] = after.raw
        return self._bound.shaped(after.raw)

    @property
    def se_of_se_corrected(self) -> Value:
        """`se_of_se` without the noise that a finite number of resamples adds to it."""
        self._read["se_of_se_corrected"] = self._after().corrected
        return self._bound.shaped(self._read["se_of_se_corrected"])

    def _after(self) -> AfterBootstrap:
        after, sample = self._core.after, self._bound.samples[0]
        if (rows := np.flatnonzero((after.absences < 2).any(axis=(0, 1)))).size:
            raise RowError(
                f"se_of_se needs two resamples that lack each row, and has fewer for {sample.name_rows(rows)}. "
                "Raise n_resamples.",
                sample.positions(rows),
            )
        return after

    def interval(self, level: float = 0.95, *, method: IntervalMethod = "bca") -> tuple[Value, Value]:
        """A confidence interval.

        "bca" corrects the percentiles for bias and skewness. "studentized" often covers best, and costs a
        jackknife of every resample.

        >>> import leaveout as lo
        >>> lo.bootstrap([0, 0, 0, 0, 0, 1, 1, 1, 1, 1], "mean", rng=1).interval()
        (0.2, 0.8)
        """
        low, high = bootstrap_interval(self._core, level, method)
        if method in ("bca", "studentized"):
            cure = f'The {method} interval needs that; method="percentile" does not.'
            require_finite_replicates(self._core.jackknife, self._bound.samples, cure)
        for message in diagnostics.about_interval(self._core, tail(level), method):
            warn(message)
        return self._bound.shaped(low), self._bound.shaped(high)

    def to_frame(self, level: float = 0.95, *, method: IntervalMethod = "bca") -> pd.DataFrame:
        """A row for each component, with its interval, and `se_of_se` once it has been read."""
        low, high = self.interval(level, method=method)
        return frame(self._rows(np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))))

    def _table(self) -> tuple[str, list[Row]]:
        title = f"Bootstrap{self._with_scheme()}, {self._core.n_resamples:,} resamples, 95% percentile interval"
        return title, self._rows(*bootstrap_interval(self._core, 0.95, "percentile"))
