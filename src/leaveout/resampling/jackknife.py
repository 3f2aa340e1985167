"""The jackknife (Quenouille 1949, Tukey 1958) of a batch. Results have the axes (component, data set)."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from leaveout.errors import Mention, Notice, counted
from leaveout.formula.arrays import Array, Indices, Mask, lazy, sum_of_squares
from leaveout.formula.leave_two_out import LeftOutPairs
from leaveout.formula.nodes import Apply, Node, is_nested
from leaveout.formula.operators import FUNCTIONS, Varied
from leaveout.formula.statistic import FormulaStatistic, Parts, Selections, Statistic
from leaveout.resampling.callables import CallableStatistic, moves_in_steps
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.degrees_of_freedom import SampleDegrees, welch_df
from leaveout.resampling.designs import Design, rows_left_out
from leaveout.resampling.quantiles import Quantile, with_linear_quantiles
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.thresholds import Limits, has_threshold, with_linear_thresholds
from leaveout.resampling.totals import grows_with_n, is_total, with_rescaled_totals
from leaveout.terminal import Advance, Watcher, unwatched


def spread(values: Array) -> Array:
    """The jackknife spread of n values, sqrt((n − 1)/n · Σ(t − t̄)²)."""
    n = values.shape[-1]
    return np.asarray(np.sqrt((n - 1) / n * sum_of_squares(values)))


class Jackknife:
    """The jackknife of each data set of a batch. Only a random scheme needs `seeds`, one for each data set or for all.

    With independent samples, rows are left out within each: biases add, and so do variances. A replicate that is not
    finite makes its data set's results NaN. The textbook's jackknife takes the replicates as they come. Any other
    allows for totals, quantiles, thresholds and domains.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        statistic: Statistic,
        scheme: Scheme,
        seeds: Sequence[np.random.SeedSequence] = (),
        watcher: Watcher = unwatched,
        *,
        is_textbook: bool = False,
    ) -> None:
        self.statistic = statistic
        self.scheme = scheme
        self.seeds = seeds
        self.is_textbook = is_textbook or scheme.is_textbook
        self.estimate = statistic.estimate
        designs = self._designs_of(statistic)
        for sample, design in enumerate(designs):
            most_left_out = design.width if isinstance(design.width, int) else int(design.width.max())
            require_rows(statistic, sample, most_left_out, "the jackknife")
        self.designs = [replace(design, deletions=()) for design in designs]  # those get spent, and would not pickle
        self.degrees = [SampleDegrees(statistic, sample, design) for sample, design in enumerate(self.designs)]

        self.grows: Mask = np.zeros((len(self.estimate), 1), dtype=bool)
        """Whether each component is rescaled as a total."""
        self.is_linearised: Mask = np.zeros((len(self.estimate), 1), dtype=bool)
        """Whether each component's replicates are those of a linear formula that stands for it."""
        self.quantiles: dict[Node, Quantile] = {}
        self.lacks_se: Mask = np.zeros(self.estimate.shape, dtype=bool)
        """A mask of where the replicates say nothing of the variance."""
        self._limits: Limits | None = None
        """The limits on the se and the df, if some component has a threshold."""
        self._take_replicates(designs, watcher)
        self._combine()
        if self._limits:
            self._widen_to(self._limits.least_se)

    def _take_replicates(self, designs: list[Design], watcher: Watcher) -> None:
        """Set `stand_in` and `replicates`, and whichever of the masks and `quantiles` apply."""
        self.stand_in = self._with_rescaled_totals(self._linearised())
        """The statistic whose replicates are taken."""
        if np.count_nonzero(self.is_linearised):  # which may read only sums, so that a scheme cuts its work otherwise
            designs = self._designs_of(self.stand_in)
        self.replicates = [ReplicateValues(self.stand_in, design.count) for design in designs]
        with watcher(sum(design.count for design in designs)) as advance:
            for sample, (design, replicates) in enumerate(zip(designs, self.replicates, strict=True)):
                replicates.fill(((positions, {sample: deletion}) for positions, deletion in design.deletions), advance)
        if self.is_textbook:
            return
        self.lacks_se = self.is_in_one_unit
        if isinstance(self.statistic, CallableStatistic):
            if not isinstance(self.scheme, DeleteD):
                self.lacks_se = self.lacks_se | self.is_stepwise
            self._rescale_function(self.statistic)

    def _designs_of(self, statistic: Statistic) -> list[Design]:
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        return [self.scheme.leave_out(statistic, sample, generators) for sample in range(len(statistic.sizes))]

    def _linearised(self) -> Statistic:
        """The statistic with its formulas' quantiles and thresholds made linear, unless the scheme sees to those."""
        statistic = self.statistic
        if self.is_textbook or isinstance(self.scheme, DeleteD) or not isinstance(statistic, FormulaStatistic):
            return statistic
        is_linearised = statistic.is_quantile

        def standard_error(other: Statistic) -> Array:
            return type(self)(other, self.scheme).se

        def se_and_df(other: Statistic) -> tuple[Array, Array]:
            jackknife = type(self)(other, self.scheme)
            return jackknife.se, jackknife.df

        if any(map(has_threshold, statistic.formulas)):
            is_linearised = is_linearised | [[has_threshold(formula)] for formula in statistic.formulas]
            statistic, self._limits = with_linear_thresholds(statistic, se_and_df)
        if np.count_nonzero(statistic.is_quantile):
            statistic, self.quantiles = with_linear_quantiles(statistic, standard_error, self.scheme.is_delete_one())
        self.is_linearised = is_linearised
        return statistic

    def _with_rescaled_totals(self, statistic: Statistic) -> Statistic:
        """The statistic with its formulas' totals rescaled, unless the scheme rescales the weights."""
        if self.is_textbook or self.scheme.is_weighted or not isinstance(statistic, FormulaStatistic):
            return statistic
        if not any(map(grows_with_n, statistic.formulas)):
            return statistic
        self.grows[:, 0] = [grows_with_n(formula) for formula in statistic.formulas]
        return with_rescaled_totals(statistic, self.designs, self.grows)

    def _rescale_function(self, statistic: CallableStatistic) -> None:
        """Rescale the replicates of a function that takes no weights.

        It cannot itself make up for what is left out of a total, or of a stratum.
        """
        if statistic.follows_weights:
            return
        self.grows = self.is_function_total
        if not (self.grows.any() or self.scheme.is_weighted):
            return
        for n, design, replicates in zip(statistic.sizes, self.designs, self.replicates, strict=True):
            changes = replicates.changes
            if self.scheme.is_weighted:
                changes = changes + design.deviations(changes) * (design.rescaling(n) - 1)
            changes = np.where(self.grows[..., None], design.rescaled_total(replicates.changes, n), changes)
            replicates.values += changes - replicates.changes
            replicates.changes = changes

    @lazy
    def is_function_total(self) -> Mask:
        """Whether each component is a total that a function without weights computes."""
        if not isinstance(self.statistic, CallableStatistic) or self.statistic.follows_weights:
            return np.zeros(self.estimate.shape, dtype=bool)
        return is_total(self.statistic, self.designs, [replicates.changes for replicates in self.replicates])

    def _combine(self) -> None:
        """Compute the bias, the variance and the se from the replicates."""
        by_sample = list(zip(self.designs, self.replicates, strict=True))
        self.variances = [design.variance(replicates.changes) for design, replicates in by_sample]
        self.variance: Array = reduce(np.add, self.variances)
        self.bias: Array = reduce(np.add, [design.bias(each.changes, self.grows) for design, each in by_sample])
        if self.quantiles:
            self.bias = np.where(self.statistic.is_quantile & ~np.isnan(self.bias), 0, self.bias)
        if np.count_nonzero(self.lacks_se):
            self.bias, self.variance = np.where(self.lacks_se, np.nan, [self.bias, self.variance])
        self.se: Array = np.sqrt(self.variance)
        self.corrected: Array = self.estimate - self.bias

    def _widen_to(self, least_se: Array) -> None:
        """Stretch the replicates whose se is less than this, unless they differ only by rounding."""
        is_narrow = (self.se < least_se) & (self.se > 1e-9 * least_se)
        excess = np.where(is_narrow, least_se / self.se - 1, 0)[..., None]
        for replicates in self.replicates:
            stretch = np.where(excess > 0, excess * replicates.changes, 0)
            replicates.values += stretch
            replicates.changes += stretch
        self._combine()

    @property
    def is_in_one_unit(self) -> Mask:
        return reduce(np.logical_or, [degrees.is_in_one_unit for degrees in self.degrees])

    @lazy
    def is_stepwise(self) -> Mask:
        """Whether each component of a function moves in steps as units are left out, as a median does."""
        is_stepwise = np.zeros(self.estimate.shape, dtype=bool)
        if isinstance(self.statistic, CallableStatistic):
            for sample, (design, replicates) in enumerate(zip(self.designs, self.replicates, strict=True)):
                if np.all(design.width):  # replicate weights leave out no rows
                    left_out = partial(self.left_out, sample)
                    is_stepwise[:, 0] |= moves_in_steps(self.statistic, sample, replicates.changes[:, 0], left_out)
        return is_stepwise

    def left_out(self, sample: int, replicates: Indices, data_set: int = 0) -> list[Indices]:
        """The rows that some replicates lack, in one data set. There are none if they only reweight the rows."""
        designs = self._designs_of(self.statistic)[: sample + 1]  # in order, since random subsets share generators
        return [rows_left_out(design, replicates, data_set) for design in designs][sample]

    @np.errstate(all="ignore")
    def covariance(self, data_set: int = 0) -> Array:
        """The components' covariance matrix in one data set."""
        total = np.zeros((len(self.estimate), len(self.estimate)))
        for design, replicates in zip(self.designs, self.replicates, strict=True):
            total += design.covariance(np.where(self.lacks_se[:, [data_set]], np.nan, replicates.changes[:, data_set]))
        return total

    def pseudovalues(self) -> list[Array]:
        """hθ̂ − (h − 1)θ₍ⱼ₎ for each sample, where h is n over the rows left out."""
        return [
            self.estimate[..., None] - design.pseudovalue_factors(n, self.grows) * replicates.changes
            for n, design, replicates in zip(self.statistic.sizes, self.designs, self.replicates, strict=True)
        ]

    @property
    def scheme_df(self) -> Array:
        """The textbook's degrees of freedom, which count all the scheme's units."""
        return welch_df([np.asarray(design.df, dtype=np.float64) for design in self.designs], self.variances)

    @property
    def df(self) -> Array:
        """The degrees of freedom of the default interval. They may be one number for all components."""
        if self.is_textbook:
            return self.scheme_df
        df = welch_df([degrees.df for degrees in self.degrees], self.variances)
        return np.minimum(df, self._limits.most_df) if self._limits else df

    @lazy
    @np.errstate(all="ignore")
    def acceleration(self) -> Array:
        """BCa's ΣU³ / (6(ΣU²)^1.5), and 0 where every U is 0."""
        squares, cubes = np.zeros((2, *self.se.shape))
        for n, design, replicates in zip(self.statistic.sizes, self.designs, self.replicates, strict=True):
            u = design.influences(replicates.changes, n) / self.se[..., None]  # so that no cube overflows
            own_squares = u * u * design.copies
            squares += own_squares.sum(axis=-1)
            cubes += np.vecdot(own_squares, u)
        return np.where(self.se == 0, 0, cubes / (6 * squares**1.5))

    # Pairs of rows

    @property
    def uses_pairs(self) -> Mask:
        """Whether each component changes smoothly with the rows, as pairs require. The textbook does not ask."""
        is_rough = self.statistic.is_quantile | self.statistic.is_extreme | self.is_stepwise | self.is_in_one_unit
        return ~(is_rough | self.is_linearised) | self.is_textbook

    @lazy
    def pairs(self) -> LeftOutPairs:
        self.require_single_rows()
        require_rows(self.statistic, 0, 2, Mention("leaving_two_out"))
        return LeftOutPairs(self.stand_in, self.replicates[0].changes, self.uses_pairs)

    def require_single_rows(self) -> None:
        if len(self.designs) > 1 or not self.scheme.is_delete_one():
            raise ValueError("se_of_se and the second order need data of one sample, and no scheme or weights.")

    def _from_pairs(self, compute: Callable[[int], Array], otherwise: Array | float) -> Array:
        """The result of `compute` for n rows where a component uses pairs, and `otherwise` elsewhere.

        No pair is visited if no component has a use for them.
        """
        self.require_single_rows()
        (n,) = self.statistic.sizes
        with np.errstate(all="ignore"):
            return np.where(self.uses_pairs, compute(n) if self.uses_pairs.any() else np.nan, otherwise)

    def se_of_se(self) -> Array:
        """The jackknife-after-jackknife (Park 2003): the spread of the se of each sample without one row."""

        def compute(n: int) -> Array:
            _, squares = self.pairs.moments
            return spread(np.sqrt((n - 2) / (n - 1) * squares)) * np.where(self._has_unscaled_pairs, n / (n - 2), 1)

        return self._from_pairs(compute, np.nan)

    def second_order(self) -> Array:
        """Schucany, Gray and Owen (1971): ½[n²θ̂ − 2(n − 1)²θ̄₁ + (n − 2)²θ̄₂], written in changes."""

        def compute(n: int) -> Array:
            without_one, without_two = self._mean_changes()
            return self.estimate - (n - 1) ** 2 * without_one + (n - 2) ** 2 / 2 * without_two

        return self._from_pairs(compute, self.corrected)

    def second_order_quenouille(self) -> Array:
        """[n²J − (n − 1)²J̄] / (2n − 1), for the corrected estimate J and its mean J̄ with one row left out."""

        def compute(n: int) -> Array:
            without_one, without_two = self._mean_changes()
            bias = (n - 1) * without_one
            inner = bias - (n - 2) * without_two  # J̄ − θ̂
            return self.estimate - (n**2 * bias + (n - 1) ** 2 * inner) / (2 * n - 1)

        return self._from_pairs(compute, self.corrected)

    def _mean_changes(self) -> tuple[Array, Array]:
        """θ̄₁ − θ̂ and θ̄₂ − θ̂."""
        without_one, without_two = self.pairs.mean_changes
        return without_one, np.where(self._has_unscaled_pairs, 0, without_two)

    @property
    def _has_unscaled_pairs(self) -> Mask:
        """Whether each component is a function's total, whose pairs are not rescaled.

        Such a total is rescaled after the function is called. Rescaled, its pairs too would average the estimate.
        """
        return self.grows & self.is_function_total

    # Intervals

    @property
    def keeps_estimate(self) -> Mask:
        """Whether each component's default centre is its estimate. Only that of a smooth formula is corrected."""
        statistic = self.statistic
        keeps: Mask = statistic.has_model | statistic.is_quantile | self.scheme.is_weighted
        if self.is_textbook:
            return keeps
        if isinstance(self.scheme, DeleteD) or not isinstance(statistic, FormulaStatistic):
            return np.ones_like(keeps)
        return keeps | np.array([[is_nested(formula)] for formula in statistic.formulas], dtype=np.bool_)

    @np.errstate(all="ignore")
    def transformed(self, transform: Callable[[Varied], Varied]) -> Jackknife:
        """The same jackknife of a function of the statistic, from the replicates that there are."""
        jackknife = copy.copy(self)
        for name in ("acceleration", "pairs", "logarithm"):
            vars(jackknife).pop(name, None)
        jackknife.replicates = [replicates.transformed(self.estimate, transform) for replicates in self.replicates]
        jackknife.estimate = transform(Varied.fixed(self.estimate[..., None])).base[..., 0]
        jackknife._combine()
        return jackknife

    @lazy
    def logarithm(self) -> Jackknife:
        """The same jackknife of the statistic's logarithm, whose pairs can be left out too."""
        jackknife = self.transformed(FUNCTIONS["log"].vary)
        stand_in = self.stand_in
        if isinstance(stand_in, FormulaStatistic):
            jackknife.stand_in = stand_in.rewritten([Apply("log", (formula,)) for formula in stand_in.formulas], {})
        else:
            jackknife.stand_in = Logarithm(stand_in)
        return jackknife


class ReplicateValues:
    """`values` and their `changes` from the estimate, as (component, data set, replicate).

    The changes keep their digits under an offset, and the values keep theirs beside an outlier.
    """

    def __init__(self, statistic: Statistic, count: int) -> None:
        self._statistic = statistic
        self.values, self.changes = np.empty((2, *statistic.estimate.shape, count))

    def fill(self, parts: Parts, advance: Advance | None) -> None:
        self._statistic.fill(self.values, self.changes, parts, advance)

    @staticmethod
    def joined(parts: Sequence[ReplicateValues]) -> ReplicateValues:
        """Several sets of replicates, one after another."""
        replicates = copy.copy(parts[0])
        replicates.values = np.concatenate([part.values for part in parts], axis=-1)
        replicates.changes = np.concatenate([part.changes for part in parts], axis=-1)
        return replicates

    def transformed(self, estimate: Array, transform: Callable[[Varied], Varied]) -> ReplicateValues:
        varied = transform(Varied(estimate[..., None], lambda: self.values, lambda: self.changes))
        replicates = copy.copy(self)
        replicates.values = varied.value
        replicates.changes = varied.finite_change
        return replicates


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
