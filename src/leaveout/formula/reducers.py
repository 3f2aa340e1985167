"""The reducers: each one's definition, and its closed form if it has one.

A definition is all that a new entry of `REDUCERS` needs. It is then recomputed on every selection of rows, which is
right but takes O(n²) time for a jackknife. A closed form gives the same values quickly, from power sums
(`MomentForm`) or from one sort of the sample (`RankForm`).

Under weights or `where`, a moment has a second definition and the same closed form. Any other reducer is then a
`Functional`, as models, `auc`, `gini` and `spearman` always are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from leaveout.formula import weighted
from leaveout.formula.arrays import CANCELLED, Array, defined, deviations, sum_of_squares
from leaveout.formula.functionals import Functional
from leaveout.formula.moments import MomentForm, Moments, ValuesAndCancelled
from leaveout.formula.nodes import Node, Reduce, is_nested, reducers_in
from leaveout.formula.pairwise import Auc, Gini
from leaveout.formula.ranks import RankForm, Ranks, interpolate, quantile_ranks, trimmed_average, trimmed_ranks
from leaveout.formula.regression.absorbed import AbsorbedPoisson, absorbed_least_squares
from leaveout.formula.regression.glm import Logit, Poisson
from leaveout.formula.regression.least_squares import LeastSquares
from leaveout.formula.weighted import CountedQuantile, Spearman, TrimmedMean, WeightedQuantile


@dataclass(frozen=True)
class Allowed:
    """The values that a reducer allows for one of its operands, as a test and in words."""

    allows: Callable[[Any], Any]
    rule: str


@dataclass(frozen=True)
class Reducer:
    """A function that turns the rows of some columns into one number."""

    function: Callable[..., Array] | None = None
    """The definition. It reduces the last axis of each column. Its p, if it has one, comes last."""
    closed_form: MomentForm | RankForm | None = None
    weighted: Callable[..., Array] | None = None
    """The definition of a moment under weights, which come last."""
    functional: Callable[..., Functional] | None = None
    """Builds the `Functional` from one data set's columns and weights, and then the p or the model."""
    counted_functional: Callable[..., Functional] | None = None
    """Replaces `functional` where the weights only count rows."""
    absorbing_functional: Callable[..., Functional] | None = None
    """Replaces `functional` for a model with fixed effects."""
    response: Allowed | None = None
    """The values allowed in its first column, if not all are."""
    columns: int = 1
    proportion: Allowed | None = None
    """The values allowed for its p, if it takes one."""
    fixed_p: float = np.nan
    """The p of a quantile that takes none, such as the median or the minimum."""
    least_n: int = 1
    is_quantile: bool = False
    """Whether it is a quantile, for which the delete-one jackknife is inconsistent."""
    is_extreme: bool = False
    """Whether it is a minimum or a maximum, for which the bootstrap is inconsistent too."""
    is_model: bool = False
    is_recomputed: bool = False
    """Whether it takes O(n) time for each row that is left out."""

    @property
    def takes_p(self) -> bool:
        return self.proportion is not None


# Means and sums


def _mean(x: Array) -> Array:
    # Clipping makes the mean of equal values exact.
    return defined(x.sum(axis=-1) / x.shape[-1]).clip(x.min(axis=-1), x.max(axis=-1))


def _mean_from_sums(moments: Moments, x: Node) -> ValuesAndCancelled:
    sums, cancelled = moments.uncentred_sum(x)
    bring_within = np.ndarray.clip if moments.powers.weights is None else weighted.within
    return bring_within(sums / moments.n, *moments.powers.ranges[x]), cancelled


def _mean_change(moments: Moments, x: Node) -> Array:
    return np.asarray(moments.sum(x, 1) / moments.n - moments.total(x, 1) / moments.whole_n)


def _sum(x: Array) -> Array:
    return defined(x.sum(axis=-1))


def _sum_from_sums(moments: Moments, x: Node) -> ValuesAndCancelled:
    sums, cancelled = moments.uncentred_sum(x)
    return sums.copy(), cancelled


def _sum_change(moments: Moments, x: Node) -> Array:
    extra_rows = moments.n - moments.whole_n
    return np.asarray(moments.sum(x, 1) - moments.total(x, 1) + extra_rows * moments.powers.centres[x])


# Variances and covariances


def _variance(x: Array, ddof: int) -> Array:
    return defined(sum_of_squares(x) / (x.shape[-1] - ddof))


def _variance_from_sums(moments: Moments, x: Node, ddof: int) -> ValuesAndCancelled:
    variance, cancelled = moments.squares(x)
    variance *= np.divide(1, moments.divisor(ddof))
    return variance, cancelled


def _sd(x: Array, ddof: int) -> Array:
    return np.sqrt(_variance(x, ddof))


def _sd_from_sums(moments: Moments, x: Node, ddof: int) -> ValuesAndCancelled:
    variance, cancelled = _variance_from_sums(moments, x, ddof)
    return np.sqrt(variance, out=variance), cancelled


def _covariance(x: Array, y: Array) -> Array:
    return defined((deviations(x) * deviations(y)).sum(axis=-1) / (x.shape[-1] - 1))


def _covariance_from_sums(moments: Moments, x: Node, y: Node) -> ValuesAndCancelled:
    _, x_cancelled = moments.squares(x)
    _, y_cancelled = moments.squares(y)
    return moments.products(x, y) / moments.divisor(1), x_cancelled | y_cancelled


def _correlation(x: Array, y: Array) -> Array:
    scale: Array = _sd(x, 1) * _sd(y, 1)
    return np.clip(_covariance(x, y) / scale, -1, 1)


def _correlation_from_sums(moments: Moments, x: Node, y: Node) -> ValuesAndCancelled:
    x_squares, x_cancelled = moments.squares(x)
    y_squares, y_cancelled = moments.squares(y)
    correlation = moments.products(x, y) / (np.sqrt(x_squares) * np.sqrt(y_squares))
    return np.clip(correlation, -1, 1), x_cancelled | y_cancelled


# Skewness and kurtosis


def _standardised(x: Array) -> Array:
    return deviations(x) / _sd(x, 0)[..., None]


def _skewness(x: Array) -> Array:
    z = _standardised(x)
    return defined((z * z * z).mean(axis=-1))


def _skewness_from_sums(moments: Moments, x: Node) -> ValuesAndCancelled:
    squares, cancelled = moments.squares(x, CANCELLED ** (2 / 3))
    variance = squares / moments.n
    m1, m2, m3 = (moments.sum(x, power) / moments.n for power in (1, 2, 3))
    third_moment = m3 - m1 * (3 * m2 - 2 * m1 * m1)
    return third_moment / (variance * np.sqrt(variance)), cancelled | moments.is_out_of_range(x)


def _kurtosis(x: Array) -> Array:
    z = _standardised(x)
    squares = z * z
    return defined((squares * squares).mean(axis=-1))


def _kurtosis_from_sums(moments: Moments, x: Node) -> ValuesAndCancelled:
    squares, cancelled = moments.squares(x, CANCELLED ** (2 / 4))
    variance = squares / moments.n
    m1, m2, m3, m4 = (moments.sum(x, power) / moments.n for power in (1, 2, 3, 4))
    fourth_moment = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
    return fourth_moment / (variance * variance), cancelled | moments.is_out_of_range(x)


# Order statistics


def _sorted(x: Array) -> Array:
    """Sort each data set. One NaN makes all of its order statistics NaN."""
    ordered = np.sort(x, axis=-1)
    ordered[np.isnan(ordered[..., -1])] = np.nan
    return ordered


def _quantile(x: Array, p: float) -> Array:
    ordered = _sorted(x)
    below, above, fraction = quantile_ranks(x.shape[-1], p)
    return interpolate(ordered[..., below], ordered[..., above], fraction)


def _trimmed_mean(x: Array, p: float) -> Array:
    ordered = _sorted(x)
    low, high, weight = trimmed_ranks(x.shape[-1], p)
    inner_sum = ordered[..., low + 1 : high].sum(axis=-1)
    ends = ordered[..., low] + ordered[..., high]
    average = trimmed_average(inner_sum, ends, low, high, weight)
    return np.clip(average, ordered[..., low], ordered[..., high])


def _dispersion(
    definition: Callable[..., Array], form: Callable[..., Any], by_weight: Callable[..., Array], ddof: int
) -> Reducer:
    closed_form = MomentForm(2, partial(form, ddof=ddof))
    return Reducer(partial(definition, ddof=ddof), closed_form, partial(by_weight, ddof=ddof), least_n=1 + ddof)


def _extreme(definition: Callable[..., Array], p: int) -> Reducer:
    closed_form = RankForm(partial(Ranks.quantile, p=p))
    functional = partial(CountedQuantile, p=p)
    return Reducer(partial(definition, axis=-1), closed_form, functional=functional, fixed_p=p, is_extreme=True)


_SUM = Reducer(_sum, MomentForm(1, _sum_from_sums, _sum_change), weighted.total)
_BINARY = Allowed(lambda y: (y == 0) | (y == 1), "0 or 1")
_COUNTS = Allowed(lambda y: y >= 0, "0 or more")

REDUCERS = {
    "mean": Reducer(_mean, MomentForm(1, _mean_from_sums, _mean_change), weighted.mean),
    "sum": _SUM,
    "count": _SUM,  # of the number 1, which the parser supplies
    "var": _dispersion(_variance, _variance_from_sums, weighted.variance, ddof=1),
    "sd": _dispersion(_sd, _sd_from_sums, weighted.sd, ddof=1),
    "var_mle": _dispersion(_variance, _variance_from_sums, weighted.variance, ddof=0),
    "sd_mle": _dispersion(_sd, _sd_from_sums, weighted.sd, ddof=0),
    "cov": Reducer(_covariance, MomentForm(2, _covariance_from_sums), weighted.covariance, columns=2, least_n=2),
    "corr": Reducer(_correlation, MomentForm(2, _correlation_from_sums), weighted.correlation, columns=2, least_n=2),
    "skewness": Reducer(
        _skewness, MomentForm(3, _skewness_from_sums), partial(weighted.standardised_moment, power=3), least_n=2
    ),
    "kurtosis": Reducer(
        _kurtosis, MomentForm(4, _kurtosis_from_sums), partial(weighted.standardised_moment, power=4), least_n=2
    ),
    "median": Reducer(
        partial(_quantile, p=0.5),
        RankForm(partial(Ranks.quantile, p=0.5)),
        functional=partial(WeightedQuantile, p=0.5),
        counted_functional=partial(CountedQuantile, p=0.5),
        fixed_p=0.5,
        is_quantile=True,
    ),
    "quantile": Reducer(
        _quantile,
        RankForm(Ranks.quantile),
        functional=WeightedQuantile,
        counted_functional=CountedQuantile,
        proportion=Allowed(lambda p: 0 <= p <= 1, "from 0 to 1"),
        is_quantile=True,
    ),
    "trimmed_mean": Reducer(
        _trimmed_mean,
        RankForm(Ranks.trimmed_mean),
        functional=TrimmedMean,
        proportion=Allowed(lambda p: 0 <= p < 0.5, "at least 0 and under 0.5"),
    ),
    "min": _extreme(np.min, p=0),
    "max": _extreme(np.max, p=1),
    "auc": Reducer(functional=Auc, response=_BINARY, columns=2, least_n=2),
    "gini": Reducer(functional=Gini),
    "spearman": Reducer(functional=Spearman, columns=2, least_n=2, is_recomputed=True),
    "ols": Reducer(functional=LeastSquares, absorbing_functional=absorbed_least_squares, is_model=True),
    "logit": Reducer(functional=Logit, response=_BINARY, is_model=True, is_recomputed=True),
    "poisson": Reducer(
        functional=Poisson,
        absorbing_functional=AbsorbedPoisson,
        response=_COUNTS,
        is_model=True,
        is_recomputed=True,
    ),
}
QUANTILES = frozenset(name for name, reducer in REDUCERS.items() if reducer.is_quantile)
EXTREMES = frozenset(name for name, reducer in REDUCERS.items() if reducer.is_extreme)
ORDER_STATISTICS = QUANTILES | EXTREMES
MODELS = frozenset(name for name, reducer in REDUCERS.items() if reducer.is_model)
TOTALS = frozenset(name for name, reducer in REDUCERS.items() if reducer is _SUM)


def is_functional(node: Reduce) -> bool:
    """Whether the reducer is worked out by a `Functional`."""
    reducer = REDUCERS[node.name]
    return reducer.functional is not None and (reducer.function is None or not node.uses_all_rows_alike)


def lacks_closed_form(formula: Node) -> bool:
    """Whether some reducer of the formula has no closed form from power sums or plain ranks, which are the quickest."""
    if is_nested(formula):
        return True
    return any(REDUCERS[node.name].closed_form is None or is_functional(node) for node in reducers_in([formula]))
