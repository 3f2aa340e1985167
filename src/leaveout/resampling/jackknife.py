"""The jackknife (Quenouille 1949, Tukey 1958) of a batch. Results have the axes (component, data set)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, sum_of_squares
from leaveout.formula.nodes import Apply
from leaveout.formula.operators import FUNCTIONS, Varied
from leaveout.formula.pairs import LeftOutPairs
from leaveout.formula.selections import Deletion
from leaveout.formula.statistic import Advance, FormulaStatistic, Parts, Selections, Statistic
from leaveout.messages import LibraryError, Mention, Notice, counted, require_choice
from leaveout.resampling.bars import Watcher, unwatched
from leaveout.resampling.checks import TooLittleData, tail
from leaveout.resampling.distributions import normal_cdf, normal_quantile, t_cdf, t_quantile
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
    def __init__(
        self,
        statistic: Statistic,
        scheme: Scheme,
        seeds: Sequence[np.random.SeedSequence] = (),
        watcher: Watcher = unwatched,
    ) -> None:
        self.statistic = statistic
        self.scheme = scheme
        self.seeds = seeds
        self.estimate = statistic.estimate
        self.designs = self._design()
        self.replicates = [ReplicateValues(statistic, design.count) for design in self.designs]
        for sample, design in enumerate(self.designs):
            require_rows(statistic, sample, int(np.max(design.width)), "the jackknife")
        self._variances = []
        biases = []
        with watcher(sum(design.count for design in self.designs)) as advance:
            for sample, (design, replicates) in enumerate(zip(self.designs, self.replicates, strict=True)):
                parts = ((positions, {sample: deletion}) for positions, deletion in design.deletions)
                replicates.fill(parts, advance)
                self._variances.append(design.variance(replicates.changes))
                biases.append(design.bias(replicates.changes))
        self.designs = [replace(design, deletions=()) for design in self.designs]  # spent, and would not pickle
        self.bias: Array = reduce(np.add, biases)
        self.variance: Array = reduce(np.add, self._variances)
        self.se: Array = np.sqrt(self.variance)
        self.corrected: Array = self.estimate - self.bias

    def _design(self) -> list[Design]:
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        samples = range(len(self.statistic.sizes))
        return [self.scheme.leave_out(self.statistic, sample, generators) for sample in samples]

    def left_out(self, sample: int, replicate: int) -> Indices | None:
        """The rows that one replicate lacks, in the first data set. None if it only reweights them."""
        for index, design in enumerate(self._design()):  # all in order, since random subsets share their generators
            numbers = np.arange(design.count)
            for positions, deletion in design.deletions:
                if index == sample and replicate in numbers[positions] and isinstance(deletion, Deletion):
                    (rows,) = deletion.deleted[0, numbers[positions] == replicate]
                    return np.sort(rows)
        return None

    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        """Between the components, in the first data set."""
        total = np.zeros((len(self.estimate), len(self.estimate)))
        for design, replicates in zip(self.designs, self.replicates, strict=True):
            scaled = design.deviations(replicates.changes[:, 0])
            scaled *= np.sqrt(design.variance_factor)
            total += scaled @ scaled.T
        return total

    def pseudovalues(self) -> list[Array]:
        """hθ̂ − (h − 1)θ₍ⱼ₎ for each sample, where h is n over the rows left out."""
        return [
            self.estimate[..., None] - design.pseudovalue_factors(n) * replicates.changes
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

    @cached_property
    @np.errstate(all="ignore")
    def acceleration(self) -> Array:
        """BCa's ΣU³ / (6(ΣU²)^1.5), and 0 where every U is 0."""
        samples = zip(self.statistic.sizes, self.designs, self.replicates, strict=True)
        u = np.concatenate([design.influences(replicates.changes, n) for n, design, replicates in samples], axis=-1)
        copies = np.concatenate([np.broadcast_to(design.copies, design.count) for design in self.designs])
        u /= np.sqrt((u * u * copies).sum(axis=-1, keepdims=True))
        return np.where(self.se == 0, 0, (u * u * u * copies).sum(axis=-1) / 6)

    @cached_property
    def pairs(self) -> LeftOutPairs:
        if len(self.designs) > 1 or not self.scheme.is_delete_one():
            raise ValueError("se_of_se and the second order need data of one sample, and no scheme or weights.")
        require_rows(self.statistic, 0, 2, Mention("leaving_two_out"))
        return LeftOutPairs(self.statistic, self.replicates[0].changes)

    @np.errstate(all="ignore")
    def se_of_se(self) -> Array:
        """The jackknife-after-jackknife (Park 2003): the spread of the se of each sample without one row."""
        n = self.statistic.sizes[0]
        _, squares = self.pairs.moments
        return spread(np.sqrt((n - 2) / (n - 1) * squares))

    def second_order(self) -> Array:
        """Schucany, Gray and Owen (1971): ½[n²θ̂ − 2(n − 1)²θ̄₁ + (n − 2)²θ̄₂], written in changes."""
        n = self.statistic.sizes[0]
        without_one, without_two = self.pairs.mean_changes()
        return self.estimate - (n - 1) ** 2 * without_one + (n - 2) ** 2 / 2 * without_two

    def second_order_quenouille(self) -> Array:
        """[n²J − (n − 1)²J̄] / (2n − 1), for the corrected estimate J and its mean J̄ with one row left out."""
        n = self.statistic.sizes[0]
        without_one, without_two = self.pairs.mean_changes()
        bias = (n - 1) * without_one
        inner = bias - (n - 2) * without_two  # J̄ − θ̂
        return self.estimate - (n**2 * bias + (n - 1) ** 2 * inner) / (2 * n - 1)

    @property
    def keeps_estimate(self) -> Mask:
        """Whether each component's interval is centred on its estimate by default."""
        return self.statistic.has_model | self.scheme.is_weighted

    def center(self, center: str | None) -> Array:
        """The middle of an interval, for one of `CENTERS`, or None for the default."""
        if center == "estimate":
            return self.estimate
        if center is None:
            return np.where(self.keeps_estimate | self.statistic.is_quantile, self.estimate, self.corrected)
        if center == "corrected" and np.isnan(self.designs[0].bias_weights).any():
            problem = "{replicate_weights} gives no bias, and so no corrected estimate."
            raise LibraryError(Notice(problem, "Use {center}.", center=Mention("center=", "estimate")))
        adjusted = self.second_order() if center == "second_order" else self.corrected
        # The jackknife's bias of a quantile is noise.
        return np.where(self.statistic.is_quantile, self.estimate, adjusted)

    @cached_property
    def logarithm(self) -> Jackknife:
        """The same jackknife of the statistic's logarithm."""
        statistic = self.statistic
        if not isinstance(statistic, FormulaStatistic):
            return Jackknife(Logarithm(statistic), self.scheme, self.seeds)
        logarithms = [Apply("log", (formula,)) for formula in statistic.formulas]
        return Jackknife(FormulaStatistic(logarithms, statistic.samples), self.scheme, self.seeds)

    @np.errstate(all="ignore")
    def interval(self, level: float, dist: str, center: str | None, transform: str | None) -> tuple[Array, Array]:
        """The centre ± se times a quantile of `dist`."""
        require_options(dist, center, transform)
        if transform:
            low, high = self.logarithm.interval(level, dist, center, None)
            return np.exp(low), np.exp(high)
        upper = 1 - tail(level)
        quantile = t_quantile(upper, self.df()) if dist == "t" else normal_quantile(upper)
        margin = self.se * quantile
        middle = self.center(center)
        return middle - margin, middle + margin

    @np.errstate(all="ignore")
    def pvalue(self, null: Array, dist: str, center: str | None, transform: str | None) -> Array:
        """One less the level at which the interval just reaches the null value."""
        require_options(dist, center, transform)
        if transform:
            return self.logarithm.pvalue(np.log(np.maximum(null, 0)), dist, center, None)
        distance = np.abs(self.center(center) - null)
        t = np.where((distance == 0) & (self.se == 0), 0, distance / self.se)
        return 2 * (t_cdf(-t, self.df()) if dist == "t" else normal_cdf(-t))


def require_options(dist: str, center: str | None, transform: str | None) -> None:
    require_choice("dist", dist, DISTRIBUTIONS)
    if center is not None:
        require_choice("center", center, CENTERS)
    require_choice("transform", transform, TRANSFORMS)


class ReplicateValues:
    """`values` and their `changes` from the estimate, as (component, data set, replicate).

    The changes keep their digits under an offset, and the values keep theirs beside an outlier.
    """

    def __init__(self, statistic: Statistic, count: int) -> None:
        self._statistic = statistic
        self.values, self.changes = np.empty((2, *statistic.estimate.shape, count))

    def fill(self, parts: Parts, advance: Advance | None) -> None:
        self._statistic.fill(self.values, self.changes, parts, advance)


def require_rows(statistic: Statistic, sample: int, spare: int, purpose: str | Mention) -> None:
    """Refuse a sample on which the statistic is undefined once `spare` rows are left out."""
    n = statistic.sizes[sample]
    least = statistic.least_sizes[sample] + spare
    if n < least:
        problem = "{purpose} needs at least {least} for this statistic, not {n}."
        raise TooLittleData(Notice(problem, argument="data", purpose=purpose, least=counted(least, "row"), n=n))


class Logarithm(Statistic):
    """The logarithm of a callable."""

    @np.errstate(all="ignore")
    def __init__(self, inner: Statistic) -> None:
        self._inner = inner
        self.sizes = inner.sizes
        self.least_sizes = inner.least_sizes
        self.reducers = inner.reducers
        self.estimate = np.log(inner.estimate)

    def on(self, selections: Selections) -> list[Varied]:
        return [FUNCTIONS["log"].vary(varied) for varied in self._inner.on(selections)]

    def resampled(self, selections: Selections, data_sets: Indices, chosen: Indices) -> Iterator[Statistic]:
        return map(Logarithm, self._inner.resampled(selections, data_sets, chosen))

    def series(self, sample: int) -> Array:
        return self._inner.series(sample)

    def scale(self) -> Array:
        return self._inner.scale()
