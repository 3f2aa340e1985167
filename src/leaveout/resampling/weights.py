"""The rows' weights, read and checked.

A row that does not count gets the weight 0 and is not removed, so that its unit stays in the design.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice
from leaveout.formula.arrays import Array, Mask
from leaveout.resampling.data import Sample, as_floats
from leaveout.resampling.labels import column_called, require_length


@dataclass(frozen=True)
class Weighting:
    """Each row's weight. Under `Strata` alone they are 1, and `are_given` is False."""

    values: Array
    are_given: bool

    def without(self, is_dropped: Mask) -> Weighting:
        return Weighting(np.where(is_dropped, 0, self.values), self.are_given)


def read_weighting(weights: Any, sample: Sample) -> Weighting:
    """A copy of the user's `weights`, or 1s if there are none."""
    if weights is None:
        return Weighting(np.ones(len(sample)), are_given=False)
    values = finite_weights(weights, sample, "weights", may_be_negative=False).copy()
    largest = values.max()
    if largest == 0:
        raise LibraryError(Notice("every weight is 0.", "Check the column.", argument="weights"))
    if not 1e-100 < largest < 1e100:
        problem = "products of these weights overflow or underflow."
        raise LibraryError(Notice(problem, "Rescale them.", argument="weights"))
    return Weighting(values, are_given=True)


def numbers_from(given: Any, sample: Sample, argument: str) -> Array:
    """A number for each row, from a sequence or the name of a column. One that is missing is NaN."""
    column = column_called(sample, given, argument) if isinstance(given, str) else given
    if not hasattr(column, "__len__"):
        raise ValueError(f"{argument} must be a sequence of numbers or the name of a column, not {given!r:.60}.")
    require_length(column, len(sample), argument)
    if np.ma.isMA(column):
        column = np.ma.filled(column.astype(float), np.nan)
    return as_floats(column, argument)


def finite_weights(given: Any, sample: Sample, name: str, may_be_negative: bool = True) -> Array:
    """Read and check weights, which messages call `name`. Some surveys' replicate weights are negative."""
    weights = numbers_from(given, sample, name)
    faults = {"missing": np.isnan(weights), "infinite": np.isinf(weights)}
    if not may_be_negative:
        faults["negative"] = weights < 0
    for fault, is_at_fault in faults.items():
        if is_at_fault.any():
            rows = sample.at_fault(np.flatnonzero(is_at_fault))
            cure = "Correct it, or give a weight of 0 to a row that should not count."
            subject = "the weight" if name == "weights" else name
            problem = "{subject} is {fault} in {rows}."
            raise LibraryError(Notice(problem, cure, argument="weights", rows=rows, subject=subject, fault=fault))
    return weights
