"""Array types, the size of a chunk of work, and numerical helpers for arrays.

Rows of a sample lie along the last axis, and the data sets of a batch along the one before it. Sums run only
along the last axis of C-ordered arrays, so a data set's bits do not depend on the batch that it is in.
"""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

CANCELLED = 1e-3
"""The threshold for cancellation: a result under this share of what it came from has lost three digits."""

LEAST_LONG = 2.0**53
"""From here on, float64 does not hold every integer."""

CHUNK = 2**16
"""How many numbers to work on at once: enough to hide Python's overhead, few enough to stay in cache."""

LARGE = CHUNK // 2
"""A data set of more rows than this is never in a batch with others, so its work may be cut to suit its own values."""

# glibc hands freed arrays back to the system, and then pays a page fault for each page of the next chunk. Once it
# has seen a block this large freed, it keeps that much. The block is never touched, so this costs nothing.
np.empty(30 * 2**20, dtype=np.uint8)


def chunks(count: int, cost: int = 1, budget: int = CHUNK) -> Iterator[slice]:
    """Cut `count` items of `cost` numbers each into slices that fit the budget, or hold one item."""
    step = max(1, budget // max(1, cost))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def defined(total: Array) -> Array:
    """Replace infinities by NaN: a moment of infinite terms is undefined, even if the outer formula would hide that."""
    return np.where(np.isfinite(total), total, np.nan)


def is_nil(se: Array, estimate: Array) -> Mask:
    """Whether a standard error is 0, or no more than its estimate's rounding would give."""
    return np.asarray(se <= 64 * np.spacing(np.abs(estimate)))


def deviations(values: Array) -> Array:
    """Values less their mean. The first shift removes any offset, so equal values give exact zeros."""
    shifted = values - values[..., :1]
    shifted -= shifted.sum(axis=-1, keepdims=True) / shifted.shape[-1]
    return shifted


def sum_of_squares(values: Array) -> Array:
    """Σ(t − t̄)² along the last axis."""
    centred = deviations(values)
    centred *= centred
    return np.asarray(centred.sum(axis=-1))


def line_starts(values: Array) -> Indices:
    """Where each line along the last axis starts, once the array is flattened."""
    return np.arange(0, values.size, values.shape[-1]).reshape(values.shape[:-1])


def join_ranges(starts: Indices, lengths: Indices) -> Indices:
    """The ranges with these starts and lengths, end to end. Each line of `starts` has the same `lengths`.

    >>> join_ranges(np.array([7, 2]), np.array([2, 3]))
    array([7, 8, 2, 3, 4])
    """
    ends = np.cumsum(lengths)
    return np.asarray(np.repeat(starts - (ends - lengths), lengths, axis=-1) + np.arange(ends[-1]))


def pick(values: NDArray[Any], indices: Indices) -> NDArray[Any]:
    """`values[..., r, indices[r]]` for each data set r. Indices with one row serve the whole batch."""
    if len(indices) == 1:
        return np.asarray(np.take(values, indices[0], axis=-1))
    batch, n = values.shape[-2:]
    other_axes = (1,) * (indices.ndim - 1)
    starts = np.arange(0, batch * n, n).reshape(-1, *other_axes)
    end_to_end = values.reshape(*values.shape[:-2], -1)
    return np.take(end_to_end, indices + starts, axis=-1)


Value = TypeVar("Value")


class lazy(Generic[Value]):
    """A `functools.cached_property` without a lock, which is also quicker.

    In Python 3.11 `cached_property` has one lock for all instances of a class, so threads would wait, or deadlock.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value
