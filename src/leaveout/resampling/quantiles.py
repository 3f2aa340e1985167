"""The jackknife of a quantile (Woodruff 1952), and its interval from order statistics.

A quantile without one row takes two or three values, whose spread never settles. The share of rows below it is a
mean, which the jackknife handles well. So that share's changes, times the slope of the quantile function, stand for the
quantile's.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.evaluate import quantile_p, reduced_columns, row_weights
from leaveout.formula.functionals import running_sums
from leaveout.formula.nodes import Apply, Column, Node, Reduce, reducers_in, with_children
from leaveout.formula.ranks import interpolate
from leaveout.formula.reducers import QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.alternatives import Tails
from leaveout.resampling.distributions import beta_cdf, t_cdf, t_quantile

_WINDOW = 1.96
"""A quantile's slope is taken over this many of the share's standard errors, on either side of p."""
_LEAST_REACH = 0.025
"""A quantile has too few rows beyond it if they would all fall short of it more often than this."""
_ROUNDING = 1e-11
"""Shares that differ by less than this are equal."""

StandardError = Callable[[FormulaStatistic], Array]
"""Gives a statistic's jackknife se under the scheme in use."""


def is_quantile(node: Node) -> bool:
    """Whether it is a quantile inside the range, and not a minimum or a maximum."""
    return isinstance(node, Reduce) and node.name in QUANTILES and 0 < quantile_p(node) < 1


def has_too_few_rows(node: Reduce, statistic: FormulaStatistic) -> Mask:
    """Whether the true quantile may well lie beyond all the rows, in each data set."""
    columns, _ = statistic.narrowed(node)
    weights = row_weights(node, columns)
    n = statistic.sizes[statistic.home(node)] if weights is None else np.count_nonzero(weights, axis=-1)
    p = quantile_p(node)
    return np.asarray(max(p, 1 - p) ** n > _LEAST_REACH)


class _Distribution:
    """The sorted rows that count in a reducer, with their distribution function and its inverse.

    Its arguments and results are (data set, 1) arrays. A data set with fewer rows than another is padded with ∞.
    """

    def __init__(self, node: Reduce, columns: Mapping[str, Array]) -> None:
        (values,) = reduced_columns(node, columns)
        weights = row_weights(node, columns)
        self.n = np.full((len(values), 1), values.shape[-1])
        if weights is not None and not (is_used := weights > 0).all():
            self.n = np.count_nonzero(is_used, axis=-1, keepdims=True)
            is_filled = np.arange(max(self.n.max(), 1)) < self.n
            used = values[is_used], weights[is_used]
            values, weights = np.full(is_filled.shape, np.inf), np.zeros(is_filled.shape)
            values[is_filled], weights[is_filled] = used
        self._shares: Array | None = None
        """The share of the weight in the first 0, 1, 2, … sorted rows, if the rows have weights."""
        if weights is None or not node.is_weighted:
            self.sorted: Array = np.sort(values, axis=-1)
        else:
            order = np.argsort(values, axis=-1)
            self.sorted = np.take_along_axis(values, order, axis=-1)
            running = running_sums(np.take_along_axis(weights, order, axis=-1))
            self._shares = running / running[:, -1:]

    def count_below(self, value: Array, or_equal: bool = False) -> Indices:
        is_counted = self.sorted <= value if or_equal else self.sorted < value
        return np.asarray(np.minimum(is_counted.sum(axis=-1, keepdims=True), self.n))

    def share_of_first(self, count: Indices) -> Array:
        """The share of the weight in so many of the sorted rows."""
        return count / self.n if self._shares is None else self._pick(self._shares, count)

    def at_rank(self, rank: Array | Indices) -> Array:
        """The value at a whole rank, counting from 1. A rank out of range gives the nearest row's."""
        return self._pick(self.sorted, np.fmax(np.fmin(rank, self.n), 1).astype(np.intp) - 1)

    def at_fractional_rank(self, rank: Array) -> Array:
        return interpolate(self.at_rank(np.floor(rank)), self.at_rank(np.ceil(rank)), rank % 1)

    def at_share(self, share: Array | float) -> Array:
        """The least value at which the distribution function reaches a share, to within rounding."""
        share = share - _ROUNDING
        if self._shares is None:
            return self.at_rank(np.ceil(share * self.n))
        return self.at_rank((self._shares < share).sum(axis=-1, keepdims=True))

    def rank_of(self, value: Array, rows_before: Indices) -> Array:
        """The fractional rank of a value that follows so many sorted rows."""
        before, after = self.at_rank(rows_before), self.at_rank(rows_before + 1)
        return np.clip(rows_before + np.where(after > before, (value - before) / (after - before), 0), 1, self.n)

    @staticmethod
    def _pick(lines: Array, positions: Indices) -> Array:
        return lines[np.arange(len(lines))[:, None], positions]


class Quantile:
    """One quantile of each data set, and the share of rows below it. Its numbers are (data set, 1) arrays."""

    def __init__(
        self, node: Reduce, statistic: FormulaStatistic, rows: _Distribution, standard_error: StandardError | None
    ) -> None:
        """Without a `standard_error`, the share has that of a mean whose rows are left out one by one."""
        self._node = node
        self._columns = statistic.columns
        self._rows = rows
        self._p = p = quantile_p(node)
        self._estimate = rows.at_share(p) if node.is_weighted else rows.at_fractional_rank(1 + (rows.n - 1) * p)

        # The rows that equal the quantile count as below it, but only in part if they would take the share far past p.
        # The one largest value does not count at all, or the share would not vary.
        less, up_to = rows.count_below(self._estimate), rows.count_below(self._estimate, or_equal=True)
        less_share = rows.share_of_first(less)
        equal_share = rows.share_of_first(up_to) - less_share
        tied_share = np.where(up_to - less > 1, equal_share, 0)
        binomial_se = np.sqrt(p * (1 - p) / rows.n) + _ROUNDING  # a tied share may equal a multiple of it exactly
        lacking = np.maximum(p - less_share, 0)
        self._part_of_equal = np.where(tied_share - lacking > binomial_se / 2, lacking / tied_share, 1)
        self._part_of_equal[(tied_share == 0) & (up_to == rows.n)] = 0
        self._share = less_share + equal_share * self._part_of_equal
        self._is_discrete = tied_share > 2 * binomial_se

        if standard_error:
            added = {statistic.home(node): {"`below`": self._indicator()}}
            self._share_se = standard_error(statistic.rewritten([self._mean_of(Column("`below`"))], added)).T
        else:  # a row moves the share by its indicator's deviation, over the number of the other rows that count
            n = statistic.sizes[statistic.home(node)]
            variance = np.maximum(less_share + equal_share * self._part_of_equal**2 - self._share**2, 0)
            self._share_se = np.sqrt((n - 1) / n * rows.n * variance) / (rows.n - 1)

    def _mean_of(self, operand: Node) -> Reduce:
        return replace(self._node, name="mean", operands=(operand,), only_counts=False)

    def _indicator(self) -> Array:
        """How far each row counts as below the quantile, in a new array."""
        (values,) = reduced_columns(self._node, self._columns)
        indicator = (values < self._estimate).astype(np.float64)
        np.copyto(indicator, self._part_of_equal, where=values == self._estimate)
        return indicator

    def _window(self) -> tuple[Array, Array, Array]:
        """The values on either side of the quantile between which its slope is taken, and that slope."""
        rows = self._rows
        # The rth of n values has, on average, the share r/(n + 1) below it.
        first = 1 / (rows.n + 1)
        reach = np.maximum(_WINDOW * self._share_se, first)
        low_share = np.clip(self._p - reach, first, 1 - 2 * first)
        high_share = np.clip(self._p + reach, 2 * first, 1 - first)
        low, high = (
            rows.at_share(share) if self._node.is_weighted else rows.at_fractional_rank(share / first)
            for share in (low_share, high_share)
        )
        if not (np.isfinite(low) & np.isfinite(high)).all():  # as for the log of a count
            finite = np.where(np.isfinite(rows.sorted), rows.sorted, np.nan)
            low, high = np.clip([low, high], np.fmin.reduce(finite, -1)[:, None], np.fmax.reduce(finite, -1)[:, None])
        # Among many ties the quantile moves by whole steps, so the slope is that of its steeper side.
        rise = np.where(self._is_discrete, 2 * np.maximum(high - self._estimate, self._estimate - low), high - low)
        return low, high, np.where(rise > 0, rise / (high_share - low_share), 0)

    def linearised(self, operand: Node, name: str) -> tuple[Node, dict[str, Array]]:
        """A mean whose changes stand for the quantile's, and the columns that it reads, whose names start with `name`.

        `operand` stands for the quantile's own. If it has a reducer in it, as in a median deviation, the rows move in a
        replicate, and the quantile moves with those that are near it.
        """
        low, high, slope = self._window()
        column = self._indicator()  # to become estimate − slope · (indicator − share), in place since it may be large
        column -= self._share
        column *= -slope
        column += self._estimate
        mean = self._mean_of(Column(name))
        if not reducers_in([operand]):
            return mean, {name: column}
        (values,) = reduced_columns(self._node, self._columns)
        weights = row_weights(self._node, self._columns)
        is_near = (low <= values) & (values <= high) & (weights is None or weights > 0)
        columns = {name: column, f"{name} before": values, f"{name} near": is_near.astype(np.float64)}
        movement = self._mean_of(Apply("-", (operand, Column(f"{name} before"))))
        return Apply("+", (mean, replace(movement, where=Column(f"{name} near")))), columns

    # The interval of a quantile that stands alone

    def rank_interval(self, tail: float) -> tuple[Array, Array]:
        """The order-statistic interval, for independent rows.

        Its ends are the values at the ranks r where Beta(r, n + 1 − r) has `tail` on the far side of p.
        """
        rows = self._rows
        low_rank = np.array([[_low_rank(n, self._p, tail)] for n in rows.n[:, 0].tolist()])
        high_rank = np.array([[n + 1 - _low_rank(n, 1 - self._p, tail)] for n in rows.n[:, 0].tolist()])
        low = np.where(low_rank < 1, -np.inf, rows.at_fractional_rank(low_rank))
        high = np.where(high_rank > rows.n, np.inf, rows.at_fractional_rank(high_rank))
        return low, high

    def rank_tails(self, null: Array) -> Tails:
        """The tails at which each end of `rank_interval` just reaches the null value."""
        rows = self._rows
        highest_rank = rows.rank_of(null, rows.count_below(null, or_equal=True))
        lowest_rank = rows.rank_of(null, rows.count_below(null))
        if_too_low = beta_cdf(1 - self._p, rows.n + 1 - highest_rank, highest_rank)
        if_too_high = beta_cdf(self._p, lowest_rank, rows.n + 1 - lowest_rank)
        return Tails(less=if_too_high, greater=if_too_low)

    def share_interval(self, tail: float, df: Array) -> tuple[Array, Array]:
        """Woodruff's interval, for use under a design: the weighted quantiles at the ends of the share's t interval."""
        margin = t_quantile(1 - tail, df) * self._share_se
        low = np.where(self._share - margin <= 0, -np.inf, self._rows.at_share(self._share - margin))
        high = np.where(self._share + margin > 1, np.inf, self._rows.at_share(self._share + margin))
        return low, high

    def share_tails(self, null: Array, df: Array) -> Tails:
        """The tails at which each end of `share_interval` just reaches the null value."""
        rows = self._rows
        if_too_low = self._share - rows.share_of_first(rows.count_below(null, or_equal=True))
        if_too_high = rows.share_of_first(rows.count_below(null)) - self._share
        return Tails(less=t_cdf(-if_too_high / self._share_se, df), greater=t_cdf(-if_too_low / self._share_se, df))

    @property
    def has_steady_share(self) -> Mask:
        """Whether the share is the same in every replicate, in each data set."""
        return np.asarray(self._share_se[:, 0] < 1e-14)


@lru_cache(maxsize=4096)
def _low_rank(n: int, p: float, tail: float) -> float:
    """The fractional rank whose value lies above the true quantile with the chance `tail`, by bisection."""
    low, high = 0.0, n + 1.0
    for _ in range(56):
        rank = (low + high) / 2
        if beta_cdf(1 - p, n + 1 - rank, rank) < tail:
            low = rank
        else:
            high = rank
    return rank


def with_linear_quantiles(
    statistic: FormulaStatistic, standard_error: StandardError, is_delete_one: bool
) -> tuple[FormulaStatistic, dict[Node, Quantile]]:
    """The statistic with a mean in the place of each quantile, and those quantiles."""
    quantiles: dict[Node, Quantile] = {}
    distributions: dict[Node, _Distribution] = {}
    for node in dict.fromkeys(filter(is_quantile, reducers_in(statistic.formulas))):
        without_p = replace(node, name="median", operands=node.operands[:1])
        if without_p not in distributions:
            distributions[without_p] = _Distribution(node, statistic.narrowed(node)[0])
        needs_jackknife = not is_delete_one or bool(node.where and reducers_in([node.where]))
        rows = distributions[without_p]
        quantiles[node] = Quantile(node, statistic, rows, standard_error if needs_jackknife else None)

    means: dict[Node, Node] = {}
    added: dict[int, dict[str, Array]] = {}

    def linear(node: Node) -> Node:
        if node in quantiles and node not in means:
            assert isinstance(node, Reduce)
            name = f"`quantile {list(quantiles).index(node)}`"
            means[node], columns = quantiles[node].linearised(linear(node.operands[0]), name)
            added.setdefault(statistic.home(node), {}).update(columns)
        return means[node] if node in means else with_children(node, linear)

    formulas = [linear(formula) for formula in statistic.formulas]
    return statistic.rewritten(formulas, added), quantiles
