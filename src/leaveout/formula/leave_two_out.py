"""Leave out every pair of rows quickly: by a closed form in a small sample, and in about O(n) time in a large one.

A formula of moments and quantiles is a function of a few sums, from which rows i and j take their terms, and of
quantiles, which depend only on the side on which each row lies. So the matrix of θ₍ᵢⱼ₎ − θ̂ has a low numerical rank,
apart from a few heavy rows. Those are summed pair by pair, as `Statistic.leave_two_out` sums them all.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks, deviations
from leaveout.formula.evaluate import evaluate, quantile_p, reduced_columns, row_weights
from leaveout.formula.nodes import (
    Apply,
    Node,
    Number,
    Reduce,
    is_nested,
    reducer_names,
    reducers_in,
    rewrite,
    substitute,
    with_where,
)
from leaveout.formula.operators import Operator, Varied
from leaveout.formula.parse import parse
from leaveout.formula.reducers import ORDER_STATISTICS, TOTALS
from leaveout.formula.selections import Pairs, Subsets
from leaveout.formula.statistic import FormulaStatistic, Statistic, vary

# Low-rank approximation of a symmetric matrix, from its diagonal and a few of its rows

MOST_RANK = 40


@dataclass(frozen=True)
class LowRank:
    """A matrix stored as the sum of the outer products of each of `columns` with the matching one of `rows`."""

    columns: list[Array]
    rows: list[Array]
    diagonal: Array

    def off_diagonal_moments(self) -> tuple[Array, Array]:
        """The mean of each row's off-diagonal entries, and their sum of squares about that mean."""
        n = len(self.diagonal)
        means, squares = np.zeros((2, n))
        if not self.rows:
            return means, squares
        row_means = np.array([row.mean() for row in self.rows])
        # With the centred rows as (QR)ᵀ, a combination u of them has the length of Ru.
        triangle: Any = np.empty((0, len(self.rows)))
        for part in chunks(n, len(self.rows)):
            centred = np.array([row[part] for row in self.rows]).T - row_means
            triangle = np.linalg.qr(np.concatenate([triangle, centred]), mode="r")
        for part in chunks(n, len(self.rows)):
            combinations = np.array([column[part] for column in self.columns])
            means[part] = row_means @ combinations
            squares[part] = np.square(triangle @ combinations).sum(axis=0)
        gaps = self.diagonal - means
        return means - gaps / (n - 1), np.maximum(squares - gaps * gaps * (n / (n - 1)), 0)


def cross_approximation(
    row_of: Callable[[int], Array], diagonal: Array, probes: Sequence[int], tolerance: float
) -> LowRank | None:
    """Factors that match the whole diagonal and the rows `probes`, or None if they would need too high a rank.

    Each step takes out the row and the column that cross at a large entry of what the factors still miss.
    """
    factors = LowRank([], [], np.zeros(len(diagonal)))
    known_row = lru_cache(maxsize=2)(row_of)

    def missed(index: int, weights: list[Array], vectors: list[Array]) -> Array:
        """The residual of a row after subtracting the factors; or, with the factors swapped, that of a column."""
        remainder = known_row(index).copy()
        for part in chunks(len(remainder), 1, CHUNK // 2):
            for weight, vector in zip(weights, vectors, strict=True):
                remainder[part] -= weight[index] * vector[part]
        return remainder

    unchecked = list(probes)
    while len(factors.rows) <= MOST_RANK:
        i, gap = _largest(diagonal - factors.diagonal)
        is_probing = gap <= tolerance
        if is_probing and not unchecked:
            return factors
        i = unchecked[-1] if is_probing else i
        j, gap = _largest(missed(i, factors.columns, factors.rows))
        if not np.isfinite(gap):
            return None
        if is_probing and gap <= tolerance:
            unchecked.pop()
            continue
        # The pivot is the largest entry of its column, so that no rounding error is scaled up.
        column = missed(j, factors.rows, factors.columns)
        i, _ = _largest(column)
        row = missed(i, factors.columns, factors.rows)
        column /= column[i]
        factors.columns.append(column)
        factors.rows.append(row)
        factors.diagonal[:] += column * row
        unchecked = [probe for probe in unchecked if probe != i]  # a pivot's row now matches
        if j != i:
            # Column j now matches, and so does its diagonal entry, even if the rest of row j is far off.
            unchecked.append(j)
    return None


def _largest(values: Array) -> tuple[int, float]:
    """The position and size of the largest magnitude, or of a NaN."""
    position = max(sorted([int(values.argmin()), int(values.argmax())]), key=lambda end: abs(values[end]))
    return position, float(abs(values[position]))


# Closed forms for a bare mean, variance or sd
# Studies take these on many samples that are too small for the factors to pay. Each form gives what
# `Statistic.leave_two_out` gives, from the rows' deviations d from their mean.

_LEAST_LEFT = 0.01
"""The least share of the sum of squares that every pair must leave, or else the closed forms would cancel."""


def _mean(d: Array) -> tuple[Array, Array]:
    """The leave-two-out moments of the mean, from θ₍ᵢⱼ₎ − θ̂ = −(dᵢ + dⱼ)/(n − 2)."""
    n = d.shape[-1]
    means = -d / (n - 1)
    squares = (np.vecdot(d, d)[:, None] - d * d * (n / (n - 1))) / (n - 2) ** 2
    return means, squares


def _variance_or_sd(d: Array, ddof: int, is_root: bool) -> tuple[Array, Array]:
    """The leave-two-out moments of the variance, or of the sd if `is_root`.

    A pair takes dᵢ² + dⱼ² + (dᵢ + dⱼ)²/(n − 2) from the sum of squares, so the variances are a product of rank 3.
    """
    batch, n = d.shape
    total = np.vecdot(d, d)[:, None]
    lost = d * d * ((n - 1) / (n - 2))
    ones = np.ones_like(d)
    left = np.stack([total - lost, ones, d], axis=-1) / (n - 2 - ddof)
    right = np.stack([ones, -lost, d * (-2 / (n - 2))], axis=-2)
    estimate = np.sqrt(total / (n - ddof)) if is_root else total / (n - ddof)

    rows = np.arange(n)
    means, squares = np.empty((2, batch, n))
    for part in chunks(batch, n * n, CHUNK // 2):
        values = left[part] @ right[part]
        if is_root:
            np.sqrt(values, out=values)
        shifts = values[:, rows, rows - 1]  # one of each row's own values, so that little cancels below
        values -= shifts[..., None]
        values[:, rows, rows] = 0
        sums = values @ ones[0]
        means[part] = shifts - estimate[part] + sums / (n - 1)
        squares[part] = np.maximum(np.vecdot(values, values) - sums * sums / (n - 1), 0)
    return means, squares


_FORMS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "mean": _mean,
    "var": partial(_variance_or_sd, ddof=1, is_root=False),
    "sd": partial(_variance_or_sd, ddof=1, is_root=True),
    "var_mle": partial(_variance_or_sd, ddof=0, is_root=False),
    "sd_mle": partial(_variance_or_sd, ddof=0, is_root=True),
}


def has_pair_form(formula: Node) -> bool:
    if not isinstance(formula, Reduce) or is_nested(formula):
        return False
    return formula.name in _FORMS and formula.uses_all_rows_alike


def from_pair_form(formula: Node, columns: Mapping[str, Array]) -> tuple[Array, Mask]:
    """The means and the sums of squares, as (2, data set, row); and the data sets on which they have cancelled."""
    assert isinstance(formula, Reduce)
    d = deviations(*reduced_columns(formula, columns))
    n = d.shape[-1]
    squares = d * d
    most_lost = np.partition(squares, -2, axis=-1)[:, -2:].sum(axis=-1) * n / (n - 2)
    is_safe = most_lost < (1 - _LEAST_LEFT) * squares.sum(axis=-1)
    return np.array(_FORMS[formula.name](d)), ~is_safe


# Any formula

LEAST_ROWS = 1000
"""The fewest rows for which to factor the pairs. With fewer, it is as quick to sum over them all."""

_QUICK_HEAVY_ROWS = 200
"""The most heavy rows with which the time still counts as linear. Each takes O(n)."""
_HEAVY_SHARE = 1 / 8
"""A row is heavy if it holds more than this share of some term's absolute sum."""
_HEAVY_NEARNESS = 1 / 2
"""A row is also heavy if removing it twice moves the formula over this share of the way to a kink, step or pole."""
_MOST_PAIR_NEARNESS = 0.55
"""The same limit for a pair of light rows, past which there are no factors. The margin allows for slight curvature."""

_XX = "(sum(x * x) - sum(x) * sum(x) / count())"
_YY = "(sum(y * y) - sum(y) * sum(y) / count())"
_XY = "(sum(x * y) - sum(x) * sum(y) / count())"
_MEAN = "(sum(x) / count())"
_XXX = f"(sum(x * x * x) - {_MEAN} * (3 * sum(x * x) - 2 * {_MEAN} * sum(x)))"
_XXXX = f"(sum(x * x * x * x) - {_MEAN} * (4 * sum(x * x * x) - {_MEAN} * (6 * sum(x * x) - 3 * {_MEAN} * sum(x))))"
_IN_SUMS = {
    "mean": f"centre + {_MEAN}",
    "var": f"{_XX} / (count() - 1)",
    "sd": f"sqrt({_XX} / (count() - 1))",
    "var_mle": f"{_XX} / count()",
    "sd_mle": f"sqrt({_XX} / count())",
    "cov": f"{_XY} / (count() - 1)",
    "corr": f"{_XY} / sqrt({_XX} * {_YY})",
    "skewness": f"{_XXX} * sqrt(count()) / {_XX}^1.5",
    "kurtosis": f"{_XXXX} * count() / {_XX}^2",
}
"""Each moment as a formula in sums of centred columns, so that the operators carry its changes with all their digits.

The closed forms subtract θ̂ from θ₍ᵢⱼ₎ instead, and the second order multiplies that rounding error by n².
"""
_SCALE_FREE = {"corr", "skewness", "kurtosis"}


class LeftOutPairs:
    """The sums over pairs of a statistic of one sample, by the quickest way for each component and data set."""

    def __init__(self, statistic: Statistic, singles: Array) -> None:
        """`singles` are the jackknife's changes θ₍ᵢ₎ − θ̂."""
        self._statistic = statistic
        self._singles = singles

    @cached_property
    @np.errstate(all="ignore")
    def _factored(self) -> dict[tuple[int, int], "_FactoredPairs"]:
        """The factored pairs, by (component, data set), for those that could be factored."""
        statistic = self._statistic
        if not isinstance(statistic, FormulaStatistic) or statistic.sizes[0] < LEAST_ROWS:
            return {}
        factored = {}
        for component, data_set in np.ndindex(statistic.estimate.shape):
            formula = statistic.formulas[component]
            if not is_nested(formula) and reducer_names(formula) <= {*_IN_SUMS, *TOTALS, *ORDER_STATISTICS}:
                columns = {name: column[data_set : data_set + 1] for name, column in statistic.columns.items()}
                pairs = _FactoredPairs(formula, columns)
                if pairs.factors is not None:
                    factored[component, data_set] = pairs
        return factored

    @property
    def takes_linear_time(self) -> bool:
        """Whether `moments` takes about O(n) time. Finding out takes that too, and `moments` goes on from that work."""
        heavy_counts = [len(pairs.heavy) for pairs in self._factored.values()]
        return len(heavy_counts) == self._statistic.estimate.size and max(heavy_counts) <= _QUICK_HEAVY_ROWS

    @cached_property
    @np.errstate(all="ignore")
    def moments(self) -> tuple[Array, Array]:
        """The mean of θ₍ᵢⱼ₎ − θ̂ over j for each row i, and the sum of squares about it, as in `leave_two_out`."""
        statistic = self._statistic
        if not isinstance(statistic, FormulaStatistic):
            return statistic.leave_two_out()
        moments = np.empty((2, *self._singles.shape))
        is_wanted = np.ones(statistic.estimate.shape, dtype=bool)
        for (component, data_set), pairs in self._factored.items():
            moments[:, component, data_set] = pairs.moments()
            is_wanted[component, data_set] = False
        for component, formula in enumerate(statistic.formulas):
            if statistic.sizes[0] < LEAST_ROWS and has_pair_form(formula):
                moments[:, component], is_wanted[component] = from_pair_form(formula, statistic.columns)
        if is_wanted.any():
            _sum_all_pairs(statistic, is_wanted, moments)
        return moments[0], moments[1]

    @np.errstate(all="ignore")
    def mean_changes(self) -> tuple[Array, Array]:
        """θ̄₁ − θ̂ and θ̄₂ − θ̂. The second order is a small difference of these, so they are worked out alike."""
        singles = self._singles.copy()
        for (component, data_set), pairs in self._factored.items():
            singles[component, data_set, pairs.light] = pairs.light_singles()
        means, _ = self.moments
        return singles.mean(axis=-1), means.mean(axis=-1)


def _sum_all_pairs(statistic: FormulaStatistic, is_wanted: Mask, moments: Array) -> None:
    """Fill in the wanted (component, data set) moments. Components that want the same data sets go together."""
    for wanted_sets in np.unique(is_wanted[is_wanted.any(axis=-1)], axis=0):
        (components,) = (is_wanted == wanted_sets).all(axis=-1).nonzero()
        formulas = [statistic.formulas[component] for component in components]
        columns = {name: column[wanted_sets] for name, column in statistic.columns.items()}
        rest = statistic if is_wanted.all() else FormulaStatistic(formulas, [columns])
        moments[:, components[:, None], np.flatnonzero(wanted_sets)] = rest.leave_two_out()


class _FactoredPairs:
    """The leave-two-out changes of one formula on one data set, with the pairs of light rows as low-rank factors.

    `factors` is None if no such factors were found.
    """

    def __init__(self, formula: Node, columns: Mapping[str, Array]) -> None:
        self._exact = FormulaStatistic([formula], [columns])
        (self._n,) = self._exact.sizes
        self._formula = rewrite(formula, lambda node: _in_sums(node, columns))
        reducers = dict.fromkeys(reducers_in([self._formula], into_reducers=False))
        self._terms = {node: _terms(node, columns) for node in reducers if node.name in TOTALS}
        self._totals = {node: terms.sum() for node, terms in self._terms.items()}
        self._quantiles = {node: FormulaStatistic([node], [columns]) for node in reducers if node not in self._terms}

        is_heavy = np.zeros(self._n, dtype=bool)
        for terms in self._terms.values():
            sizes = np.abs(terms)
            is_heavy |= sizes > _HEAVY_SHARE * sizes.sum()
        for node in self._quantiles:
            is_heavy[_rows_beside(node, columns)] = True
        diagonal, is_rough = self._diagonal()
        is_heavy |= is_rough
        self.heavy = np.flatnonzero(is_heavy)
        self.light = np.flatnonzero(~is_heavy)
        self.factors = self._factorised(diagonal[self.light]) if len(self.light) > self._n / 2 else None

    def _changes(
        self, first: Indices, second: Indices | None, nudge: float = 1, apply: Callable[..., Varied] = Operator.vary
    ) -> Array:
        """θ − θ̂ without each row of `first` and its match in `second`. A row may be taken away twice."""
        reduced = {}
        for node, terms in self._terms.items():
            lost = terms.take(first)
            if second is not None:
                lost += terms[second]
            lost *= -nudge
            reduced[node] = Varied.moved(self._totals[node], lost)
        for node, quantile in self._quantiles.items():
            deleted = first[:, None] if second is None else np.column_stack(np.broadcast_arrays(first, second))
            (reduced[node],) = quantile.on({0: Subsets(self._n, deleted[None])})
        return np.ravel(vary(self._formula, reduced, apply).change)

    def _over_light_rows(self, changes: Callable[[Indices], Array]) -> Array:
        return np.concatenate([changes(self.light[part]) for part in chunks(len(self.light), 1, CHUNK // 2)])

    def _changes_and_nearness(self, first: Indices, second: Indices) -> tuple[Array, Array]:
        """The changes, and what share of the way each goes to a kink, a step or a pole."""
        nearness = np.zeros(len(first))

        def watching(operator: Operator, *operands: Varied) -> Varied:
            if operator.nearness:
                np.fmax(nearness, np.ravel(operator.nearness(*operands)), out=nearness)
            return operator.vary(*operands)

        changes = self._changes(first, second, apply=watching)
        return changes, nearness

    def _diagonal(self) -> tuple[Array, Mask]:
        """Each row's change when it is taken away twice, and whether that nears a kink, a step or a pole.

        The sums without two rows lie midway between those of the two rows' entries here.
        """
        diagonal = np.empty(self._n)
        is_rough = np.empty(self._n, dtype=bool)
        for part in chunks(self._n, 1, CHUNK // 2):
            rows = np.arange(part.start, part.stop)
            diagonal[part], nearness = self._changes_and_nearness(rows, rows)
            is_rough[part] = nearness > _HEAVY_NEARNESS
        return diagonal, is_rough | ~np.isfinite(diagonal)

    def _smooth_changes(self, first: Indices, second: Indices) -> Array:
        """The pairs' changes, with NaN for a pair that nears a kink.

        It can do so though neither row does alone, as in a product of two means near 0.
        """
        changes, nearness = self._changes_and_nearness(first, second)
        return np.where(nearness > _MOST_PAIR_NEARNESS, np.nan, changes)

    def _factorised(self, diagonal: Array) -> LowRank | None:
        def row_of(index: int) -> Array:
            return self._over_light_rows(lambda rows: self._smooth_changes(rows, self.light[[index]]))

        # Estimate the rounding error by nudging the last digits. Factors that followed it would need ever more rank.
        nudged = self._over_light_rows(lambda rows: self._changes(rows, rows, nudge=1 + 2**-51))
        noise = max(np.abs(nudged - diagonal).max(), np.spacing(np.abs(diagonal).max()))
        return cross_approximation(row_of, diagonal, self._probes(), tolerance=16 * noise)

    def _probes(self) -> list[int]:
        """Light rows to test the factors on: two at random, and the extremes of each reducer, such as rare rows."""
        probes = np.random.default_rng(0).integers(len(self.light), size=2).tolist()
        effects = [terms[self.light] for terms in self._terms.values()]
        for quantile in self._quantiles.values():
            (singles,) = quantile.on({0: Subsets(self._n, self.light[None, :, None])})
            effects.append(np.ravel(singles.change))
        for effect in effects:
            probes += [int(effect.argmin()), int(effect.argmax())]
        return list(dict.fromkeys(probes))

    def light_singles(self) -> Array:
        return self._over_light_rows(lambda rows: self._changes(rows, None))

    def moments(self) -> Array:
        """Each row's mean change over its pairs, and the sum of squares about it, as in `Statistic.leave_two_out`."""
        assert self.factors is not None
        moments = np.empty((2, self._n))
        means, squares = self.factors.off_diagonal_moments()
        for pair_count, row in enumerate(self.heavy.tolist(), start=len(self.light)):
            (varied,) = self._exact.on({0: Pairs(self._n, slice(row, row + 1))})
            changes = np.ravel(varied.change)
            mean = changes.mean()
            moments[:, row] = mean, np.square(changes - mean).sum()
            # Each light row gains its pair with this one, by Welford's update.
            gaps = changes[(self.light - row - 1) % self._n] - means
            means += gaps / pair_count
            squares += gaps * gaps * (1 - 1 / pair_count)
        moments[:, self.light] = means, squares
        return moments


def _in_sums(node: Node, columns: Mapping[str, Array]) -> Node:
    """A moment as arithmetic on sums. Any other node stays as it is."""
    if not (isinstance(node, Reduce) and node.name in _IN_SUMS):
        return node
    values: dict[str, float | Node] = {}
    for name, operand in zip("xy", node.operands, strict=False):
        centre = evaluate(Reduce("mean", (operand,), node.where), columns).item()
        centred = Apply("-", (operand, Number(centre)))
        if node.name in _SCALE_FREE:  # so that no power overflows or underflows
            scale = evaluate(Reduce("sd_mle", (operand,), node.where), columns).item()
            centred = Apply("/", (centred, Number(scale)))
        values |= {name: centred, "centre": centre}
    in_sums = parse(_IN_SUMS[node.name], of_data=True)
    return with_where(substitute(in_sums, values), node.where)


def _terms(node: Reduce, columns: Mapping[str, Array]) -> Array:
    """What each row adds to a sum."""
    weights = row_weights(node, columns)
    (values,) = reduced_columns(node, columns, weights)
    return np.ravel(values if weights is None else values * weights)


def _rows_beside(node: Reduce, columns: Mapping[str, Array]) -> Indices:
    """The rows from which a quantile can be read once two are left out. Any other row only shifts the ranks."""
    weights = row_weights(node, columns)
    values = np.ravel(reduced_columns(node, columns, weights))
    rows = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    rank = int((len(rows) - 1) * quantile_p(node))
    in_order = rows[np.argsort(values[rows])]
    return in_order[max(rank - 2, 0) : rank + 4]
