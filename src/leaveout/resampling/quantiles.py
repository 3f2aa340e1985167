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
from leaveout.formula.nodes import Apply, Column, Node, Reduce, reducers_in, with_children
from leaveout.formula.ranks import interpolate
from leaveout.formula.reducers import QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.alternatives import Tails
from leaveout.resampling.distributions import beta_cdf, t_cdf, t_quantile

_WINDOW = 1.96
"""The slope is taken over this many standard errors of the share, on either side of p."""
_LEAST_REACH = 0.025
"""A quantile has too few rows beyond it if they would all fall short of it more often than this."""

StandardError = Callable[[FormulaStatistic], Array]
"""Gives a statistic's jackknife se under the scheme in use."""


def is_quantile(node: Node) -> bool:
    """Whether it is a quantile inside the range, and not a minimum or a maximum."""
    return isinstance(node, Reduce) and node.name in QUANTILES and 0 < quantile_p(node) < 1


def has_too_few_rows(node: Reduce, columns: Mapping[str, Array]) -> Mask:
    """Whether the true quantile may well lie beyond all the rows, in each data set."""
    weights = row_weights(node, columns)
    (values,) = reduced_columns(node, columns)
    n = np.full(len(values), values.shape[-1]) if weights is None else np.count_nonzero(weights, axis=-1)
    p = quantile_p(node)
    return np.asarray(max(p, 1 - p) ** n > _LEAST_REACH)


class Quantile:
    """One quantile of each data set, with its sorted rows and the jackknife of the share of rows below it.

    Its numbers are (data set, 1) arrays.
    """

    def __init__(self, node: Reduce, statistic: FormulaStatistic, standard_error: StandardError) -> None:
        self._node = node
        self._p = quantile_p(node)
        (self._values,) = reduced_columns(node, statistic.columns)
        weights = row_weights(node, statistic.columns)
        self._weights = np.broadcast_to(1.0, self._values.shape) if weights is None else weights
        self._n = np.count_nonzero(self._weights, axis=-1, keepdims=True)
        self._total = self._weights.sum(axis=-1, keepdims=True)
        self._sort(are_all_used=weights is None)
        self._estimate = self._weighted(np.array(self._p)) if node.is_weighted else self._ranked(self._position())

        self._binomial_se = np.sqrt(self._p * (1 - self._p) / self._n)
        is_tied = (self._values == self._estimate) & (self._weights > 0)
        self._tied_share = np.where(is_tied.sum(axis=-1, keepdims=True) > 1, self._share_where(is_tied), 0)
        self._is_below = self._below()
        self._share = self._share_where(self._is_below)
        added = {statistic.home(node): {"`below`": self._is_below}}
        self._share_se = standard_error(statistic.rewritten([self._mean_of(Column("`below`"))], added)).T

    def _position(self) -> Array:
        return np.asarray(1 + (self._n - 1) * self._p)

    def _sort(self, are_all_used: bool) -> None:
        """Sort the rows, with those that do not count last, and find the share of any weights up to each."""
        values = self._values if are_all_used else np.where(self._weights > 0, self._values, np.inf)
        if not self._node.is_weighted:
            self._sorted = np.sort(values, axis=-1)
            return
        order = np.argsort(values, axis=-1)
        self._sorted = np.take_along_axis(values, order, axis=-1)
        self._shares = np.cumsum(np.take_along_axis(self._weights, order, axis=-1), axis=-1) / self._total

    def _mean_of(self, operand: Node) -> Reduce:
        return replace(self._node, name="mean", operands=(operand,), only_counts=False)

    def _share_where(self, is_counted: Mask | Array) -> Array:
        counted = is_counted if self._node.uses_all_rows_alike else is_counted * self._weights
        return np.asarray(counted.sum(axis=-1, keepdims=True) / self._total)

    def _below(self) -> Array:
        """The indicator of the rows up to the quantile. Ties count in part if they would take the share far past p.

        A quantile that is the one largest value does not count itself, or the indicator would not vary.
        """
        is_less = self._values < self._estimate
        lacking = np.maximum(self._p - self._share_where(is_less), 0)
        part = np.where(self._tied_share - lacking > self._binomial_se / 2, lacking / self._tied_share, 1)
        part[(self._tied_share == 0) & (self._estimate == self._of_rank(self._n))] = 0
        return np.asarray(is_less + (self._values == self._estimate) * part)

    # The quantile function

    def _of_rank(self, rank: Array | Indices) -> Array:
        return np.take_along_axis(self._sorted, np.clip(rank, 1, np.maximum(self._n, 1)).astype(np.intp) - 1, axis=-1)

    def _ranked(self, rank: Array) -> Array:
        """The value at a fractional rank, counting from 1."""
        rank = np.nan_to_num(rank)
        return interpolate(self._of_rank(np.floor(rank)), self._of_rank(np.ceil(rank)), rank % 1)

    def _weighted(self, share: Array) -> Array:
        """The least value at which the weighted distribution function reaches a share."""
        shares = self._shares if self._node.is_weighted else np.arange(1, self._sorted.shape[-1] + 1) / self._n
        return self._of_rank(1 + (shares < share - 1e-11).sum(axis=-1, keepdims=True))

    def _window(self) -> tuple[Array, Array, Array]:
        """The values on either side of the quantile between which its slope is taken, and that slope."""
        # The rth of n values has, on average, the share r/(n + 1) below it.
        first = 1 / (self._n + 1)
        reach = np.maximum(_WINDOW * self._share_se, first)
        low_share = np.clip(self._p - reach, first, 1 - 2 * first)
        high_share = np.clip(self._p + reach, 2 * first, 1 - first)
        low, high = (
            self._weighted(share) if self._node.is_weighted else self._ranked(share / first)
            for share in (low_share, high_share)
        )
        if not (np.isfinite(low) & np.isfinite(high)).all():  # as for the log of a count
            finite = np.where(np.isfinite(self._sorted), self._sorted, np.nan)
            low, high = np.clip([low, high], np.fmin.reduce(finite, -1)[:, None], np.fmax.reduce(finite, -1)[:, None])
        # Among many ties the quantile moves by whole steps, so the slope is that of its steeper side.
        is_discrete = self._tied_share > 2 * self._binomial_se
        rise = np.where(is_discrete, 2 * np.maximum(high - self._estimate, self._estimate - low), high - low)
        return low, high, np.where(rise > 0, rise / (high_share - low_share), 0)

    def linearised(self, operand: Node, name: str) -> tuple[Node, dict[str, Array]]:
        """A mean whose changes stand for the quantile's, and the columns that it reads, whose names start with `name`.

        `operand` stands for the quantile's own. If it has a reducer in it, as in a median deviation, the rows move in a
        replicate, and the quantile moves with those that are near it.
        """
        low, high, slope = self._window()
        columns = {name: self._estimate - slope * (self._is_below - self._share)}
        mean = self._mean_of(Column(name))
        if not reducers_in([operand]):
            return mean, columns
        is_near = (low <= self._values) & (self._values <= high) & (self._weights > 0)
        columns |= {f"{name} before": self._values, f"{name} near": is_near.astype(np.float64)}
        movement = self._mean_of(Apply("-", (operand, Column(f"{name} before"))))
        return Apply("+", (mean, replace(movement, where=Column(f"{name} near")))), columns

    # The interval of a quantile that stands alone

    def rank_interval(self, tail: float) -> tuple[Array, Array]:
        """The order-statistic interval, for independent rows.

        Its ends are the values at the ranks r where Beta(r, n + 1 − r) has `tail` on the far side of p.
        """
        low_rank = np.array([[_low_rank(n, self._p, tail)] for n in self._n[:, 0].tolist()])
        high_rank = np.array([[n + 1 - _low_rank(n, 1 - self._p, tail)] for n in self._n[:, 0].tolist()])
        low = np.where(low_rank < 1, -np.inf, self._ranked(low_rank))
        high = np.where(high_rank > self._n, np.inf, self._ranked(high_rank))
        return low, high

    def rank_tails(self, null: Array) -> Tails:
        """The tails at which each end of `rank_interval` just reaches the null value."""
        n = self._n
        highest_rank = self._rank_of(null, (self._sorted <= null).sum(axis=-1, keepdims=True))
        lowest_rank = self._rank_of(null, (self._sorted < null).sum(axis=-1, keepdims=True))
        if_too_low = beta_cdf(1 - self._p, n + 1 - highest_rank, highest_rank)
        if_too_high = beta_cdf(self._p, lowest_rank, n + 1 - lowest_rank)
        return Tails(less=if_too_high, greater=if_too_low)

    def _rank_of(self, value: Array, rows_before: Array) -> Array:
        """The fractional rank of a value that follows so many sorted rows."""
        before = self._of_rank(rows_before)
        after = self._of_rank(rows_before + 1)
        return np.clip(rows_before + np.where(after > before, (value - before) / (after - before), 0), 1, self._n)

    def share_interval(self, tail: float, df: Array) -> tuple[Array, Array]:
        """Woodruff's interval, for use under a design: the weighted quantiles at the ends of the share's t interval."""
        margin = t_quantile(1 - tail, df) * self._share_se
        low = np.where(self._share - margin <= 0, -np.inf, self._weighted(self._share - margin))
        high = np.where(self._share + margin > 1, np.inf, self._weighted(self._share + margin))
        return low, high

    def share_tails(self, null: Array, df: Array) -> Tails:
        """The tails at which each end of `share_interval` just reaches the null value."""
        if_too_low = self._share - self._share_where(self._values <= null)
        if_too_high = self._share_where(self._values < null) - self._share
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
    statistic: FormulaStatistic, standard_error: StandardError
) -> tuple[FormulaStatistic, dict[Node, Quantile]]:
    """The statistic with a mean in the place of each quantile, and those quantiles."""
    nodes = dict.fromkeys(filter(is_quantile, reducers_in(statistic.formulas)))
    quantiles: dict[Node, Quantile] = {node: Quantile(node, statistic, standard_error) for node in nodes}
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
