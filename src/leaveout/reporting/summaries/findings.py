"""Reasons to doubt a summary: it rests on few replicates, or it is undefined."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leaveout.errors import counted
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.evaluate import evaluate, reduced_columns, row_weights
from leaveout.formula.nodes import Apply, Column, Node, Reduce, children, column_names, reducers_in
from leaveout.formula.operators import BINARY
from leaveout.reporting.summaries.mcse import Measurement, Summarised, is_of_events

# Outliers, such as fits that diverge without an error. Influences and columns are (group, replicate).

_FEWEST_REPLICATES = 100
_MOST_OF_VARIANCE = 0.9
_FEW = 5
_LARGEST_SHARE = 0.05
_GAP = 10
_UNSTEADY = 0.25
_ROUNDING_ERROR = 1e-11


@np.errstate(invalid="ignore")
def _variance_shares(influences: Array) -> Array:
    """Return each replicate's share of the squared MCSE."""
    squares = (influences / np.abs(influences).max(axis=-1, keepdims=True)) ** 2
    return np.asarray(squares / squares.sum(axis=-1, keepdims=True))


@np.errstate(over="ignore", invalid="ignore")
def count_outliers(influences: Array, formula: Node, columns: Mapping[str, Array]) -> Indices:
    """Return how many replicates of each group stand apart from its median.

    They are at most one in twenty, make nine tenths of the squared MCSE, and are ten times as far out as any other.
    """
    groups, n = influences.shape
    counts = np.zeros(groups, dtype=np.intp)
    if n < _FEWEST_REPLICATES:
        return counts
    # If a share k of the influences has a share s of the squares, their mean size is at most √(ks) + √((1 − k)(1 − s))
    # of their root mean square, by Cauchy and Schwarz. That rules out most groups at once.
    k, s = _LARGEST_SHARE, _MOST_OF_VARIANCE
    bound = (math.sqrt(k * s) + math.sqrt((1 - k) * (1 - s))) * np.sqrt(np.vecdot(influences, influences) / n)
    is_suspect = np.abs(influences).mean(axis=-1) < bound
    if not is_suspect.any():
        return counts

    influences = influences[is_suspect]
    distances = np.abs(influences - np.median(influences, axis=-1, keepdims=True))
    most = int(k * n)
    furthest = np.argpartition(-distances, most)[:, : most + 1]
    furthest = np.take_along_axis(furthest, np.argsort(-np.take_along_axis(distances, furthest, 1)), 1)
    distances = np.take_along_axis(distances, furthest, 1)
    shares = np.take_along_axis(_variance_shares(influences), furthest[:, :-1], 1)
    are_enough = shares.cumsum(axis=-1) >= s
    stand_apart = (distances[:, :-1] >= _GAP * distances[:, 1:]) & (distances[:, :-1] > 0)
    counts[is_suspect] = (np.arange(1, most + 1) * (are_enough & stand_apart)).max(axis=-1)

    # A count that is nearly always 0 has no outliers. But beside a huge outlier, the others tie by rounding alone.
    tied = np.flatnonzero(is_suspect)[distances[:, -1] == 0]
    if len(tied):
        its_columns = {name: column[tied] for name, column in columns.items()}
        varies = np.zeros(len(tied), dtype=bool)
        for reducer in reducers_in([formula]):
            for terms in reduced_columns(reducer, its_columns, row_weights(reducer, its_columns)):
                varies |= (terms != np.median(terms, axis=-1, keepdims=True)).sum(axis=-1) > most
        counts[tied] *= varies
    return counts


def may_be_unsteady(influences: Array, formula: Node, columns: Mapping[str, Array]) -> Mask:
    """Return a mask that holds for each group in which `unsteady` finds something, and for few others."""
    # If m replicates have a share s of the squared MCSE, the squares of the shares add up to at least s² / m.
    few = min(_FEW, influences.shape[-1] // _FEWEST_REPLICATES)
    least = min((2 * _UNSTEADY) ** 2, _MOST_OF_VARIANCE**2 / max(few, 1))
    is_uneven = np.square(_variance_shares(influences)).sum(axis=-1) > 0.99 * least
    return np.asarray(is_uneven | (count_outliers(influences, formula, columns) > 0))


def _dominant(shares: Array) -> Indices:
    """Return the positions of the fewest replicates of one group that make nine tenths of the squared MCSE.

    There are none if that takes more than five replicates, or more than one in 100.
    """
    few = min(_FEW, len(shares) // _FEWEST_REPLICATES)
    largest = np.argpartition(-shares, few)[:few]
    largest = largest[np.argsort(-shares[largest])]
    needed = int(np.searchsorted(np.cumsum(shares[largest]), _MOST_OF_VARIANCE)) + 1
    return largest[: needed if needed <= few else 0]


@dataclass(frozen=True)
class Unsteady:
    """A smooth summary whose variance comes from few replicates."""

    name: str
    result: Summarised
    position: int
    """The position of the replicate with the largest share of the variance."""
    largest_share: float
    n_outliers: int
    value_without_outliers: float
    mcse_error: float
    """The standard error of the MCSE, as a share of it."""

    @property
    def effect_of_outliers(self) -> str:
        verb, pronoun = ("sways", "it") if self.n_outliers == 1 else ("sway", "them")
        return (
            f"{self.n_outliers:,} of {self.result.n_used:,} replicates {verb} {self.name}, which is "
            f"{self.result.value:.3g} with {pronoun} and {self.value_without_outliers:.3g} without."
        )


def unsteady(name: str, measurement: Measurement) -> Unsteady | None:
    """Return how the summary rests on few replicates, if it does. No replicate can sway a rate or a quantile."""
    if not measurement.is_smooth:
        return None
    result = measurement.result
    varies = result.mcse > _ROUNDING_ERROR * abs(result.value)
    if not varies or is_of_events(measurement.formula, measurement.complete_columns):
        return None
    used = np.flatnonzero(measurement.is_complete)
    influences = measurement.influences()[used]
    shares = _variance_shares(influences)
    (count,) = count_outliers(influences[None], measurement.formula, measurement.as_batch)
    apart = np.argsort(-np.abs(influences - np.median(influences)))[:count] if count else used[:0]
    # Where a difference or a ratio is of two things that agree on the other replicates, their influences are rounding.
    if count and set(measurement.values_on(np.array_split(np.delete(used, apart), 2))) in ({0}, {1}):
        apart = apart[:0]
    wild = used[max(apart, _dominant(shares), key=len)]
    # By the delta method, as the square of the MCSE is a sum over the replicates.
    mcse_error = math.sqrt(max(float(shares @ shares) - 1 / len(used), 0)) / 2
    if not (len(wild) or mcse_error > _UNSTEADY):
        return None
    return Unsteady(
        name=name,
        result=result,
        position=int(used[shares.argmax()]),
        largest_share=float(shares.max()),
        n_outliers=len(wild),
        value_without_outliers=float(measurement.values_on([np.delete(np.arange(measurement.count), wild)])[0]),
        mcse_error=mcse_error,
    )


# Undefined summaries


def why_undefined(name: str, measurement: Measurement) -> tuple[str, int | None]:
    """Return the cause of an undefined summary, and the position of the first replicate at fault, if one is."""
    count = int(measurement.is_complete.sum())
    if not measurement.is_used.any():
        return f"{name} is undefined, as none of {counted(count, 'replicate')} meets its `where`.", None
    columns = measurement.complete_columns
    step, is_undefined = _undefined_step(measurement.formula, columns, np.ones(count, dtype=bool))
    if not isinstance(step, Apply | Column):
        reducer = step.name if isinstance(step, Reduce) else name
        return f"{name} is undefined, as {reducer} has no value for {counted(count, 'replicate')} like these.", None
    first = is_undefined.argmax()
    if isinstance(step, Column):
        cause = "a value of `per_replicate` in it is undefined"
    else:
        values = [f"{np.broadcast_to(evaluate(operand, columns), count)[first]:.3g}" for operand in step.operands]
        operator = "/" if step.name == "/" else f" {step.name} "
        text = operator.join(values) if step.name in BINARY else f"{step.name}({', '.join(values)})"
        cause = f"its formula comes to {text}"
    if not column_names(step, into_reducers=False):
        return f"{name} is undefined, as {cause}.", None
    problem = f"{name} is undefined, as {cause} on {is_undefined.sum():,} of {count:,} replicates."
    cure = "Give those a value, as `if_else(b == 0, 0, a / b)` does for 0/0, or leave them out with `where=`."
    return f"{problem} {cure}", int(np.flatnonzero(measurement.is_complete)[first])


def _undefined_step(node: Node, columns: dict[str, Array], is_undefined: Mask) -> tuple[Node, Mask]:
    """Return the innermost step that makes a formula undefined, and the replicates on which it does."""
    if isinstance(node, Reduce):
        weights = row_weights(node, columns)
        is_undefined = np.ones_like(is_undefined) if weights is None else weights != 0
    for operand in children(node):
        values = evaluate(operand, columns)
        is_cause = is_undefined & (np.isnan(values) if isinstance(operand, Column) else ~np.isfinite(values))
        if isinstance(operand, Apply | Reduce | Column) and is_cause.any():
            return _undefined_step(operand, columns, is_cause)
    return node, is_undefined
