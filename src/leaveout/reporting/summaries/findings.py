"""Reasons to doubt a summary: it rests on few replicates, or it is undefined."""

import math
from dataclasses import dataclass

import numpy as np

from leaveout.errors import counted
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.evaluate import evaluate, row_weights
from leaveout.formula.nodes import Apply, Column, Node, Reduce, children, column_names
from leaveout.formula.operators import BINARY
from leaveout.reporting.summaries.mcse import Measurement, Summarised, dominant, outliers, variance_shares

_UNSTEADY = 0.25
_ROUNDING_ERROR = 1e-11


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
    if not result.mcse > _ROUNDING_ERROR * abs(result.value) or measurement.is_of_events():
        return None
    used = np.flatnonzero(measurement.is_complete)
    influences = measurement.influences()[used]
    shares = variance_shares(influences)
    apart = outliers(influences)
    if len(apart) and _never_vary(measurement, np.delete(used, apart)):
        apart = apart[:0]
    wild = used[max(apart, dominant(influences), key=len)]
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
        value_without_outliers=measurement.value_on(np.delete(np.arange(measurement.count), wild)),
        mcse_error=mcse_error,
    )


def _never_vary(measurement: Measurement, rows: Indices) -> bool:
    """Whether a difference or a ratio is of two things that agree on some replicates, whose influences are rounding."""
    return {measurement.value_on(half) for half in np.array_split(rows, 2)} in ({0}, {1})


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
