"""Leave out every pair of rows in about O(n) time.

A formula of moments and quantiles is a function of a few sums, from which rows i and j take their terms, and of
quantiles, which depend only on the side on which each row lies. So the matrix of θ₍ᵢⱼ₎ − θ̂ has a low numerical rank,
apart from a few heavy rows. Those are summed pair by pair, as `Statistic.leave_two_out` sums them all.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks, deviations, lazy
from leaveout.formula.deletions import Pairs, Subsets
from leaveout.formula.evaluate import evaluate, quantile_p, reduced_columns, row_weights
from leaveout.formula.low_rank import LowRank, cross_approximation, interpolated_moments
from leaveout.formula.nodes import (
    Apply,
    Node,
    Number,
    Reduce,
    is_nested,
    reducer_names,
    reducers_in,
    substitute,
    with_where,
)
from leaveout.formula.operators import Operator, Varied
from leaveout.formula.parse import parse
from leaveout.formula.reducers import ORDER_STATISTICS, TOTALS
from leaveout.formula.statistic import FormulaStatistic, Statistic, vary

LEAST_ROWS = 1000
"""The fewest rows for which to factor the pairs. With fewer, it is as quick to sum over them all."""

_QUICK_HEAVY_ROWS = 200
"""The most heavy rows with which the time still counts as linear. Each takes O(n)."""


class LeftOutPairs:
    """The sums over pairs of a statistic of one sample.

    Each component and data set takes the first way that suits it: a closed form, factors, or the sum over all pairs.
    """

    @np.errstate(all="ignore")
    def __init__(self, statistic: Statistic, singles: Array, is_wanted: Mask) -> None:
        """`singles` are the jackknife's changes θ₍ᵢ₎ − θ̂. The results that are not wanted may be NaN."""
        self._statistic = statistic
        self._singles = singles.copy()
        self._moments = np.full((2, *singles.shape), np.nan)
        self._needs_all_pairs = np.broadcast_to(is_wanted, statistic.estimate.shape).copy()
        self._factored: dict[tuple[int, int], _FactoredPairs] = {}
        if not isinstance(statistic, FormulaStatistic):
            return
        for component, formula in enumerate(statistic.formulas):
            is_left = self._needs_all_pairs[component]
            if is_nested(formula) or not is_left.any():
                continue
            if isinstance(formula, Reduce) and formula.name in _FORMS and formula.uses_all_rows_alike:
                form = _FORMS[formula.name](deviations(*reduced_columns(formula, statistic.columns)))
                self._moments[:, component] = form.means, form.squares
                np.copyto(self._singles[component], form.singles, where=form.is_accurate[:, None])
                is_left &= ~form.is_accurate
            if statistic.sizes[0] >= LEAST_ROWS and reducer_names(formula) <= {*_IN_SUMS, *TOTALS, *ORDER_STATISTICS}:
                for data_set in np.flatnonzero(is_left).tolist():
                    columns = {name: column[data_set : data_set + 1] for name, column in statistic.columns.items()}
                    pairs = _FactoredPairs(formula, columns)
                    if pairs.factors is not None:
                        self._factored[component, data_set] = pairs
                        is_left[data_set] = False

    @property
    def takes_linear_time(self) -> bool:
        """Whether `moments` takes about O(n) time."""
        have_few_heavy_rows = all(len(pairs.heavy) <= _QUICK_HEAVY_ROWS for pairs in self._factored.values())
        return have_few_heavy_rows and not self._needs_all_pairs.any()

    @lazy
    @np.errstate(all="ignore")
    def moments(self) -> tuple[Array, Array]:
        """The mean of θ₍ᵢⱼ₎ − θ̂ over j for each row i, and the sum of squares about it, as in `leave_two_out`."""
        statistic = self._statistic
        is_left = self._needs_all_pairs
        if is_left.all() or not isinstance(statistic, FormulaStatistic):
            return statistic.leave_two_out()
        moments = self._moments
        for (component, data_set), pairs in self._factored.items():
            moments[:, component, data_set] = pairs.moments()
        # Components that are left in the same data sets go together, since they may share a model's fits.
        for data_sets in {line.tobytes(): line for line in is_left if line.any()}.values():
            (components,) = (is_left == data_sets).all(axis=-1).nonzero()
            formulas = [statistic.formulas[component] for component in components]
            columns = {name: column[data_sets] for name, column in statistic.columns.items()}
            rest = FormulaStatistic(formulas, [columns])
            moments[:, components[:, None], np.flatnonzero(data_sets)] = rest.leave_two_out()
        return moments[0], moments[1]

    @lazy
    @np.errstate(all="ignore")
    def mean_changes(self) -> tuple[Array, Array]:
        """θ̄₁ − θ̂ and θ̄₂ − θ̂. The second order is a small difference of these, so they are worked out alike."""
        for (component, data_set), pairs in self._factored.items():
            self._singles[component, data_set, pairs.light] = pairs.light_singles()
        means, _ = self.moments
        return self._singles.mean(axis=-1), means.mean(axis=-1)


# Closed forms for a bare mean, variance or sd, from the rows' deviations d from their mean. They take a batch at once.


class _Form(NamedTuple):
    """The changes θ₍ᵢ₎ − θ̂ and the two moments, as (data set, row); and the data sets on which these hold."""

    singles: Array
    means: Array
    squares: Array
    is_accurate: Mask


def _mean(d: Array) -> _Form:
    """θ₍ᵢⱼ₎ − θ̂ = −(dᵢ + dⱼ)/(n − 2). The squares cancel if one row has nearly all of them."""
    n = d.shape[-1]
    singles = d / (1 - n)
    total = np.vecdot(d, d)
    left = total[:, None] - d * d * (n / (n - 1))
    return _Form(singles, singles, left / (n - 2) ** 2, left.min(axis=-1) > 0.01 * total)


def _variance_or_sd(d: Array, ddof: int, is_root: bool) -> _Form:
    """A pair takes dᵢ² + dⱼ² + (dᵢ + dⱼ)²/(n − 2) from the sum of squares, which is a smooth function of the two d."""
    n = d.shape[-1]
    variance = np.square(d).sum(axis=-1, keepdims=True) / (n - ddof)
    sd = np.sqrt(variance)
    z = d / sd

    def relative_change(lost_squares: Array, lost_rows: int) -> Array:
        in_variance = (lost_rows - lost_squares) * (1 / (n - lost_rows - ddof))
        return np.asarray(in_variance / (np.sqrt(1 + in_variance) + 1)) if is_root else in_variance

    def of_pair(a: Array, b: Array) -> Array:
        return relative_change(a * a + b * b + np.square(a + b) * (1 / (n - 2)), 2)

    singles = relative_change(z * z * (n / (n - 1)), 1)
    means, squares, is_accurate = interpolated_moments(of_pair, z)
    estimate = sd if is_root else variance
    return _Form(estimate * singles, estimate * means, estimate**2 * squares, is_accurate)


_FORMS: dict[str, Callable[[Array], _Form]] = {
    "mean": _mean,
    "var": partial(_variance_or_sd, ddof=1, is_root=False),
    "sd": partial(_variance_or_sd, ddof=1, is_root=True),
    "var_mle": partial(_variance_or_sd, ddof=0, is_root=False),
    "sd_mle": partial(_variance_or_sd, ddof=0, is_root=True),
}


# Factors, for any formula of moments and quantiles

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

The reducers' `MomentForm`s subtract θ̂ from θ₍ᵢⱼ₎ instead, and the second order multiplies that rounding error by n².
"""
_SCALE_FREE = {"corr", "skewness", "kurtosis"}


class _FactoredPairs:
    """The leave-two-out changes of one formula on one data set, with the pairs of light rows as low-rank factors.

    `factors` is None if no such factors were found.
    """

    def __init__(self, formula: Node, columns: Mapping[str, Array]) -> None:
        self._formula = formula
        self._columns = columns
        self._n = next(iter(columns.values())).shape[-1]
        reducers = dict.fromkeys(reducers_in([formula]))
        self._in_sums = {node: _in_sums(node, columns) for node in reducers if node.name in _IN_SUMS}
        sums = [node for node in reducers_in([formula, *self._in_sums.values()]) if node.name in TOTALS]
        self._terms = {node: _terms(node, columns) for node in dict.fromkeys(sums)}
        self._totals = {node: terms.sum() for node, terms in self._terms.items()}
        quantiles = [node for node in reducers if node.name in ORDER_STATISTICS]
        self._quantiles = {node: FormulaStatistic([node], [columns]) for node in quantiles}

        is_heavy = np.zeros(self._n, dtype=bool)
        for node, terms in self._terms.items():
            sizes = np.abs(terms)
            is_heavy |= sizes > _HEAVY_SHARE * sizes.sum()
            if terms.min() == terms.max():  # as for count(), so one number can stand for all the rows
                self._terms[node] = terms[:1]
        for node in self._quantiles:
            is_heavy[_rows_beside(node, columns)] = True
        # The diagonal has each row taken away twice. The sums without two rows lie midway between two of its entries.
        diagonal = self._changes(times=2, most_nearness=_HEAVY_NEARNESS)
        is_heavy |= ~np.isfinite(diagonal)
        self.heavy = np.flatnonzero(is_heavy)
        self.light = np.flatnonzero(~is_heavy)
        self.factors = self._factorised(self._of_light(diagonal)) if len(self.light) > self._n / 2 else None

    @lazy
    def _exact(self) -> FormulaStatistic:
        return FormulaStatistic([self._formula], [self._columns])

    def _of_light(self, values: Array) -> Array:
        return values[self.light] if len(self.heavy) else values

    def _changes(
        self, times: int = 1, other: int | None = None, nudge: float = 1, most_nearness: float = np.inf
    ) -> Array:
        """θ − θ̂ with each row in turn taken away so many times, or once along with the row `other`.

        A change is NaN if it goes over `most_nearness` of the way to a kink, a step or a pole.
        """
        changes = np.empty(self._n)
        for rows in chunks(self._n, 1, CHUNK // 2):
            reduced = {}
            for node, terms in self._terms.items():
                own = terms[rows] if len(terms) > 1 else terms
                change = own * (-times * nudge) if other is None else -terms[other % len(terms)] - own
                reduced[node] = Varied.moved(self._totals[node], change)
            for node, in_sums in self._in_sums.items():
                moment = vary(in_sums, reduced, _by_rule)
                reduced[node] = moment if np.isfinite(moment.change).all() else vary(in_sums, reduced)  # an sd of 0
            for node, quantile in self._quantiles.items():
                deleted = [np.arange(rows.start, rows.stop)] * times + ([] if other is None else [other])
                subsets = Subsets(self._n, np.column_stack(np.broadcast_arrays(*deleted))[None])
                (reduced[node],) = quantile.on({0: subsets})
            nearness = np.zeros(rows.stop - rows.start)
            changes[rows] = np.ravel(vary(self._formula, reduced, partial(_watching, nearness)).change)
            changes[rows][nearness > most_nearness] = np.nan
        return changes

    def _factorised(self, diagonal: Array) -> LowRank | None:
        def row_of(index: int) -> Array:
            # A pair can near a kink though neither row does alone, as in a product of two means near 0.
            return self._of_light(self._changes(other=self.light[index], most_nearness=_MOST_PAIR_NEARNESS))

        # Estimate the rounding error by nudging the last digits. Factors that followed it would need ever more rank.
        nudged = self._of_light(self._changes(times=2, nudge=1 + 2**-51))
        noise = max(np.abs(nudged - diagonal).max(), np.spacing(np.abs(diagonal).max()))
        return cross_approximation(row_of, diagonal, self._probes(), tolerance=16 * noise)

    def _probes(self) -> list[int]:
        """Light rows to test the factors on: two at random, and the extremes of each reducer, such as rare rows."""
        probes = np.random.default_rng(0).integers(len(self.light), size=2).tolist()
        effects = [self._of_light(terms) for terms in self._terms.values() if len(terms) > 1]
        for quantile in self._quantiles.values():
            (singles,) = quantile.on({0: Subsets(self._n, self.light[None, :, None])})
            effects.append(np.ravel(singles.change))
        for effect in effects:
            probes += [int(effect.argmin()), int(effect.argmax())]
        return list(dict.fromkeys(probes))

    def light_singles(self) -> Array:
        """θ₍ᵢ₎ − θ̂ for the light rows, worked out as their pairs are."""
        return self._of_light(self._changes())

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


def _watching(nearness: Array, operator: Operator, *operands: Varied) -> Varied:
    """Apply an operator, and raise `nearness` to the share of the way that it goes to a kink, a step or a pole."""
    if operator.nearness:
        np.fmax(nearness, np.ravel(operator.nearness(*operands)), out=nearness)
    return operator.vary(*operands)


def _by_rule(operator: Operator, *operands: Varied) -> Varied:
    """Apply one of a moment's operators by its rule alone. Light rows change no sum enough for that to cancel."""
    assert operator.change is not None
    base = operator.function(*(operand.base for operand in operands))
    return Varied.moved(base, operator.change(base, *operands))


def _in_sums(node: Reduce, columns: Mapping[str, Array]) -> Node:
    """A moment as arithmetic on sums."""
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
