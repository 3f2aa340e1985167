"""The jackknife (Quenouille 1949, Tukey 1958) of a batch. Results have the axes (component, data set)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Indices, deviations, sum_of_squares
from leaveout.formula.operators import FUNCTIONS, Varied
from leaveout.formula.statistic import Selections, Statistic
from leaveout.messages import Mention, Notice, counted, require_choice
from leaveout.resampling.checks import TooLittleData, tail
from leaveout.resampling.distributions import normal_quantile, t_quantile
from leaveout.resampling.schemes import Design, Scheme

DISTRIBUTIONS = ("t", "normal")
CENTERS = ("corrected", "estimate", "second_order")
TRANSFORMS = (None, "log")


def spread(values: Array) -> Array:
    """The jackknife spread of n values, sqrt((n − 1)/n · Σ(t − t̄)²)."""
    n = values.shape[-1]
    return np.asarray(np.sqrt((n - 1) / n * sum_of_squares(values)))


class Jackknife:
    """The jackknife of each data set of a batch. Only a random scheme needs `seeds`, one for each data set.

    With independent samples, rows are left out within each: biases add, and so do variances. A replicate that is not
    finite makes its data set's results NaN.
    """

    @np.errstate(all="ignore")
    def __init__(self, statistic: Statistic, scheme: Scheme, seeds: Sequence[np.random.SeedSequence] = ()) -> None:
        self.statistic = statistic
        self.scheme = scheme
        self.seeds = seeds
        self.estimate = statistic.estimate
        self.designs = self._design()
        self.replicates = [ReplicateValues(statistic, design.count) for design in self.designs]
        self._variances = []
        biases = []
        for sample, (design, replicates) in enumerate(zip(self.designs, self.replicates, strict=True)):
            require_rows(statistic, sample, int(np.max(design.width)), "the jackknife")
            for positions, deletion in design.deletions:
                replicates.fill(positions, {sample: deletion})
            self._variances.append(design.variance_factor * sum_of_squares(replicates.changes))
            biases.append((design.bias_weights * replicates.changes).sum(axis=-1))
        self.designs = [replace(design, deletions=()) for design in self.designs]  # spent, and would not pickle
        self.bias: Array = sum(biases[1:], biases[0])
        self.variance: Array = sum(self._variances[1:], self._variances[0])
        self.se: Array = np.sqrt(self.variance)
        self.corrected: Array = self.estimate - self.bias

    def _design(self) -> list[Design]:
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        samples = range(len(self.statistic.sizes))
        return [self.scheme.leave_out(self.statistic, sample, generators) for sample in samples]

    def left_out(self, sample: int, replicate: int) -> Indices:
        """The rows that one replicate lacks, in the first data set."""
        for index, design in enumerate(self._design()):
            numbers = np.arange(design.count)
            for positions, deletion in design.deletions:
                if index == sample and replicate in numbers[positions]:
                    (rows,) = deletion.deleted[0, numbers[positions] == replicate]
                    return np.sort(rows)
        raise IndexError(replicate)

    def pseudovalues(self) -> list[Array]:
        """hθ̂ − (h − 1)θ₍ⱼ₎ for each sample, where h is n over the rows left out."""
        return [
            self.estimate[..., None] - (n / design.width - 1) * replicates.changes
            for n, design, replicates in zip(self.statistic.sizes, self.designs, self.replicates, strict=True)
        ]

    @np.errstate(all="ignore")
    def df(self) -> Array:
        """The scheme's degrees of freedom, combined over samples as by Welch and Satterthwaite."""
        dfs = [design.df for design in self.designs]
        if len(dfs) == 1:
            return np.asarray(dfs[0], dtype=np.float64)
        shares = [variance / self.variance for variance in self._variances]
        reciprocal = sum(share**2 / df for share, df in zip(shares, dfs, strict=True))
        return np.where(self.variance > 0, 1 / reciprocal, sum(dfs))

    @np.errstate(all="ignore")
    def acceleration(self) -> Array:
        """BCa's ΣU³ / (6(ΣU²)^1.5), and 0 where every U is 0."""
        samples = zip(self.statistic.sizes, self.replicates, strict=True)
        u = np.concatenate([(1 - n) / n * deviations(replicates.changes) for n, replicates in samples], axis=-1)
        u /= np.sqrt((u * u).sum(axis=-1, keepdims=True))
        return np.where(self.se == 0, 0, (u * u * u).sum(axis=-1) / 6)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """See `Statistic.leave_two_out`."""
        if len(self.designs) > 1 or not self.scheme.is_delete_one():
            raise ValueError("se_of_se and the second order need data of one sample, and no scheme.")
        require_rows(self.statistic, 0, 2, Mention("leaving_two_out"))
        return self.statistic.leave_two_out()

    @np.errstate(all="ignore")
    def se_of_se(self) -> Array:
        """The jackknife-after-jackknife (Park 2003): the spread of the se of each sample without one row."""
        n = self.statistic.sizes[0]
        _, squares = self.pairs
        return spread(np.sqrt((n - 2) / (n - 1) * squares))

    def second_order(self) -> Array:
        """Schucany, Gray and Owen (1971): ½[n²θ̂ − 2(n − 1)²θ̄₁ + (n − 2)²θ̄₂], written in changes."""
        n = self.statistic.sizes[0]
        means, _ = self.pairs
        without_two: Array = means.mean(axis=-1)  # θ̄₂ − θ̂
        return self.estimate - (n - 1) * self.bias + (n - 2) ** 2 / 2 * without_two

    def second_order_quenouille(self) -> Array:
        """[n²J − (n − 1)²J̄] / (2n − 1), for the corrected estimate J and its mean J̄ with one row left out."""
        n = self.statistic.sizes[0]
        means, _ = self.pairs
        inner: Array = self.bias - (n - 2) * means.mean(axis=-1)  # J̄ − θ̂
        return self.estimate - (n**2 * self.bias + (n - 1) ** 2 * inner) / (2 * n - 1)

    def center(self, center: str) -> Array:
        """The middle of an interval, for one of `CENTERS`."""
        if center == "estimate":
            return self.estimate
        adjusted = self.second_order() if center == "second_order" else self.corrected
        # The jackknife's bias of a quantile is noise.
        return np.where(self.statistic.is_quantile, self.estimate, adjusted)

    @cached_property
    def logarithm(self) -> Jackknife:
        """The same jackknife of the statistic's logarithm."""
        return Jackknife(Logarithm(self.statistic), self.scheme, self.seeds)

    @np.errstate(all="ignore")
    def interval(self, level: float, dist: str, center: str, transform: str | None) -> tuple[Array, Array]:
        """The centre ± se times a quantile of `dist`."""
        require_choice("dist", dist, DISTRIBUTIONS)
        require_choice("center", center, CENTERS)
        require_choice("transform", transform, TRANSFORMS)
        if transform:
            low, high = self.logarithm.interval(level, dist, center, None)
            return np.exp(low), np.exp(high)
        upper = 1 - tail(level)
        quantile = t_quantile(upper, self.df()) if dist == "t" else normal_quantile(upper)
        margin = self.se * quantile
        middle = self.center(center)
        return middle - margin, middle + margin


class ReplicateValues:
    """`values` and their `changes` from the estimate, as (component, data set, replicate).

    The changes keep their digits under an offset, and the values keep theirs beside an outlier.
    """

    def __init__(self, statistic: Statistic, count: int) -> None:
        self._statistic = statistic
        self.values, self.changes = np.empty((2, *statistic.estimate.shape, count))

    @np.errstate(all="ignore")
    def fill(self, positions: slice | Indices, selections: Selections) -> None:
        for component, varied in enumerate(self._statistic.on(selections)):
            self.values[component][:, positions] = varied.value
            self.changes[component][:, positions] = np.where(np.isfinite(varied.value), varied.change, np.nan)


def require_rows(statistic: Statistic, sample: int, spare: int, purpose: str | Mention) -> None:
    """Refuse a sample on which the statistic is undefined once `spare` rows are left out."""
    n = statistic.sizes[sample]
    least = statistic.least_sizes[sample] + spare
    if n < least:
        problem = "{purpose} needs at least {least} for this statistic, not {n}."
        raise TooLittleData(Notice(problem, argument="data", purpose=purpose, least=counted(least, "row"), n=n))


class Logarithm(Statistic):
    """The logarithm of another statistic."""

    @np.errstate(all="ignore")
    def __init__(self, inner: Statistic) -> None:
        self._inner = inner
        self.sizes = inner.sizes
        self.least_sizes = inner.least_sizes
        self.reducers = inner.reducers
        self.estimate = np.log(inner.estimate)

    def on(self, selections: Selections) -> list[Varied]:
        return [FUNCTIONS["log"].vary(varied) for varied in self._inner.on(selections)]

    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        return map(Logarithm, self._inner.resampled(selections, samples, chosen))

    def series(self, sample: int) -> Array:
        return self._inner.series(sample)

    def scale(self) -> Array:
        return self._inner.scale()
