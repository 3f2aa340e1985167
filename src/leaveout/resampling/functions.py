"""An analyst's function, called on one selection of rows or, if it takes `axis`, on many at once."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array


class Function:
    """`first` is its result on the data, which sets the shape and the labels of all the others."""

    def __init__(self, function: Callable[..., Any], first: Any) -> None:
        self.plain, self.shape, self.labels = function, _as_numbers(first).shape, _labels(first)

    def __call__(self, *arguments: Any) -> float | Array:
        return self.checked(self.plain(*arguments))

    def checked(self, result: Any) -> float | Array:
        if isinstance(result, float) and not self.shape:
            return result
        values = _as_numbers(result)
        if values.shape != self.shape:
            raise ValueError(
                f"statistic returned shape {self.shape} for the data but {values.shape} for a resample. "
                "It must always return as many numbers."
            )
        if self.labels and _labels(result) not in (None, self.labels):
            raise ValueError("statistic returned its values in another order for a resample. Sort its labels.")
        return values

    def on_batch(self, batches: Sequence[NDArray[Any]]) -> Array | None:
        """A result for each row of the batches; or None, and then single calls will show any fault as it is."""
        try:
            values = _as_numbers(self.plain(*batches, axis=-1))
        except Exception:
            return None
        return np.moveaxis(values, -1, 0) if values.shape == (*self.shape, len(batches[0])) else None

    def takes_batches(self, columns: Sequence[NDArray[Any]]) -> bool:
        """Whether it has an `axis` argument, and honours it.

        It is tried on the data, their lower half and their upper half together. These differ so much that a
        mean or a minimum which lacks its `axis` shows, and they hold no value that the data do not.
        """
        try:
            if self.labels or "axis" not in inspect.signature(self.plain).parameters:
                return False
            batches = [_with_halves(column) for column in columns]
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                singly = np.array([self(*(row.copy() for row in rows)) for rows in zip(*batches, strict=True)])
                together = self.on_batch(batches)
        except Exception:
            return False
        return together is not None and bool(np.allclose(together, singly, rtol=1e-13, atol=0))


def _labels(result: Any) -> list[str] | None:
    """Of a Series or a DataFrame, one for each number."""
    if not hasattr(getattr(result, "index", None), "dtype"):
        return None
    return [", ".join(map(str, key)) for key in product(*result.axes)]


def _with_halves(column: NDArray[Any]) -> NDArray[Any]:
    """
    >>> _with_halves(np.array([4, 1, 3, 2])).tolist()
    [[4, 1, 3, 2], [1, 2, 1, 2], [4, 3, 4, 3]]
    """
    order, half = np.argsort(column, kind="stable"), (len(column) + 1) // 2
    return np.stack(
        [column, *(np.resize(column[np.sort(rows)], len(column)) for rows in (order[:half], order[-half:]))]
    )


def _as_numbers(result: Any) -> Array:
    try:
        values = np.asarray(result)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"statistic must return a number or an array of numbers, not {result!r:.80}.")
    return values.astype(np.float64)
