"""Leave out every pair of rows in about O(n) time, for a formula of moments and quantiles.

Such a formula is a function of a few sums, from which rows i and j take their terms, and of quantiles, which depend
only on the side on which each row lies. So the matrix of θ₍ᵢⱼ₎ − θ̂ has a low numerical rank, apart from a few heavy
rows. Those are summed pair by pair, as `Statistic.leave_two_out` sums them all.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.evaluate import evaluate, quantile_p, reduced_columns, row_weights
from leaveout.formula.low_rank import LowRank, cross_approximation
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
from leaveout.formula.pair_forms import from_pair_form, has_pair_form
from leaveout.formula.parse import parse
from leaveout.formula.reducers import ORDER_STATISTICS, TOTALS
from leaveout.formula.selections import Pairs, Subsets
from leaveout.formula.statistic import FormulaStatistic, Statistic, vary

LEAST_ROWS = 1000
"""The fewest rows for which to factor the pairs. With fewer, it is as quick to sum over them all."""

_QUICK_HEAVY_ROWS = 200
"""The most heavy rows with which the time still counts as linear. Each takes O(n)."""
_HEAVY_SHARE = 1 / 8
"""A row is heavy if it holds more than this share of some term's absolute sum."""
_HEAVY_REACH = 1 / 2
"""A row is also heavy if removing it twice moves the formula over this share of the way to a kink, step or pole."""
_MOST_PAIR_REACH = 0.55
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
            lost = terms[first] if second is None else terms[first] + terms[second]
            reduced[node] = Varied.moved(self._totals[node], -nudge * lost)
        for node, quantile in self._quantiles.items():
            deleted = first[:, None] if second is None else np.column_stack(np.broadcast_arrays(first, second))
            (reduced[node],) = quantile.on({0: Subsets(self._n, deleted[None])})
        return np.ravel(vary(self._formula, reduced, apply).change)

    def _over_light_rows(self, changes: Callable[[Indices], Array]) -> Array:
        return np.concatenate([changes(self.light[part]) for part in chunks(len(self.light), 1, CHUNK // 2)])

    def _changes_and_reach(self, first: Indices, second: Indices) -> tuple[Array, Array]:
        """The changes, and what share of the way each goes to a kink, a step or a pole."""
        reach = np.zeros(len(first))

        def watching(operator: Operator, *operands: Varied) -> Varied:
            if operator.reach:
                np.fmax(reach, np.ravel(operator.reach(*operands)), out=reach)
            return operator.vary(*operands)

        changes = self._changes(first, second, apply=watching)
        return changes, reach

    def _diagonal(self) -> tuple[Array, Mask]:
        """Each row's change when it is taken away twice, and whether that nears a kink, a step or a pole.

        The sums without two rows lie midway between those of the two rows' entries here.
        """
        diagonal = np.empty(self._n)
        is_rough = np.empty(self._n, dtype=bool)
        for part in chunks(self._n, 1, CHUNK // 2):
            rows = np.arange(part.start, part.stop)
            diagonal[part], reach = self._changes_and_reach(rows, rows)
            is_rough[part] = reach > _HEAVY_REACH
        return diagonal, is_rough | ~np.isfinite(diagonal)

    def _smooth_changes(self, first: Indices, second: Indices) -> Array:
        """The pairs' changes, with NaN for a pair that nears a kink.

        It can do so though neither row does alone, as in a product of two means near 0.
        """
        changes, reach = self._changes_and_reach(first, second)
        return np.where(reach > _MOST_PAIR_REACH, np.nan, changes)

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
