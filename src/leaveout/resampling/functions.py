"""An analyst's function, called on one selection of rows or, if it is NumPy's or SciPy's, on many at once."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array
from leaveout.formula.reducers import EXTREMES, QUANTILES

_DOUBTFUL = QUANTILES | EXTREMES | {"sum"}


def unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.func if isinstance(function, partial) else function


def package_of(function: Callable[..., Any]) -> str:
    return str(getattr(unwrapped(function), "__module__", "")).partition(".")[0]


class Function:
    """`first` is its result on the data, which sets the shape and the labels of all the others."""

    def __init__(self, function: Callable[..., Any], first: Any) -> None:
        self.plain, self.shape, self.labels = function, _as_numbers(first).shape, _labels(first)

    @property
    def reducers(self) -> frozenset[str]:
        """Known only for a library's median or the like, which must be treated as the formula is."""
        name = str(getattr(unwrapped(self.plain), "__name__", "")).removeprefix("nan").replace("percentile", "quantile")
        is_known = name in _DOUBTFUL and package_of(self.plain) in ("numpy", "pandas", "statistics", "builtins")
        return frozenset([name] if is_known else [])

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

    def takes_batches(self, columns: Sequence[NDArray[Any]], estimate: Array) -> bool:
        """Whether `axis` makes it give each row what it gives that row alone, on the data and their two halves.

        A user's own function is never trusted: a forgotten `axis` inside it may matter on only a few resamples.
        """
        if self.labels or package_of(self.plain) not in ("numpy", "scipy"):
            return False
        try:
            batches = [_with_halves(column) for column in columns]
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                halves = [self(*(batch[row].copy() for batch in batches)) for row in (1, 2)]
                singly = np.array([estimate.reshape(self.shape), *halves])  # the estimate may come from a Series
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
    """NaN for what is masked, or pandas' NA."""
    if result is getattr(sys.modules.get("pandas"), "NA", np.nan):
        return np.array(np.nan)
    try:
        values = np.asarray(result)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"statistic must return a number or an array of numbers, not {result!r:.80}.")
    values = values.astype(np.float64)
    return np.where(np.ma.getmaskarray(result), np.nan, values) if isinstance(result, np.ma.MaskedArray) else values
