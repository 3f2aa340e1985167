"""Any Python function as a statistic."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, Indices, chunks
from leaveout.formula.operators import Varied
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.selections import Runs, Subsets
from leaveout.formula.statistic import Selections, Statistic, by_size
from leaveout.resampling.data import Sample

_MOST_BATCHED = CHUNK // 4
"""With more rows than this, a call's own cost is small beside its work, and a batch would outgrow the cache."""


class CallableStatistic(Statistic):
    """The function may sort, change or keep its argument: it never gets the caller's data."""

    def __init__(self, function: Callable[..., Any], samples: list[Sample], takes_batches: bool | None = None) -> None:
        self.samples, self._takes_batches = samples, takes_batches
        self.sizes = tuple(len(sample) for sample in samples)
        self.least_sizes = (1,) * len(samples)
        copies = [sample.copy() for sample in samples]
        references, self._variables = sys.getrefcount(copies[0]), OuterVariables(unwrapped(function))
        result = function(*copies)
        self._variables.forget_rebound()  # such as a count of the calls
        self.function = CheckedFunction(function, result)
        self.estimate = np.reshape(self.function.checked(result), (-1, 1))
        self.reducers = (self.function.reducers,) * self.estimate.size
        is_kept = sys.getrefcount(copies[0]) != references
        self._may_share = len(samples) == 1 and not is_kept and _is_same_vector(copies[0], samples[0].data)

    def on(self, selections: Selections) -> list[Varied]:
        self._require_same_function()
        first = next(iter(selections.values()))
        values = np.empty((first.count, *self.function.shape))
        runs = first if isinstance(first, Runs) and len(self.samples) == 1 else None
        if not (self._fill_in_batches(values, selections, runs) or (runs and self._fill_without_copies(values, runs))):
            for position, arguments in self._arguments(selections, runs):
                values[position] = self.function(*arguments)
        components = values.reshape(len(values), -1).T
        return [_varied(base, own) for base, own in zip(self.estimate, components, strict=True)]

    def _require_same_function(self) -> None:
        """Some results are computed when first read. By then a lambda made in a loop may see another item."""
        if rebound := self._variables.rebound():
            now = self.function(*(sample.copy() for sample in self.samples))
            if not np.allclose(np.reshape(now, (-1, 1)), self.estimate, rtol=1e-12, atol=0):
                raise ValueError(
                    f"statistic no longer gives its estimate, since {rebound[0]!r} has changed. Read this result "
                    f"before that, or fix the value, as in `lambda data, {rebound[0]}={rebound[0]}: ...`."
                )
            self._variables.accept()

    # One call for each selection

    def _arguments(self, selections: Selections, runs: Runs | None) -> Iterator[tuple[int, list[Any]]]:
        """Each selection's number, and the function's arguments for it."""
        if runs and isinstance(data := self.samples[0].data, np.ndarray):
            yield from enumerate([kept.copy()] for kept in _without_runs(data, runs))
            return
        for samples, chosen in _in_chunks(selections):
            yield from zip(chosen, self._take(selections, samples, chosen), strict=True)

    def _take(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[list[Any]]:
        rows = {index: selection.rows(samples, chosen) for index, selection in selections.items()}
        for line in range(len(chosen)):
            yield [
                sample.take(rows[index][line]) if index in rows else sample.copy()
                for index, sample in enumerate(self.samples)
            ]

    def _fill_without_copies(self, values: Array, runs: Runs) -> bool:
        """Pass one array to every call, since a copy can take a fifth as long as a quick function.

        That stands only if the function neither changes the array nor keeps a reference to it.
        """
        if not self._may_share:
            return False
        data, first, last, length = self.samples[0].data, runs.starts.start, runs.starts.stop - 1, runs.length
        kept, results = _without_run(data, first, length), []
        # Locals and a memoryview, so that the loop costs no more than one without the checks would.
        function, checked, cells, count = self.function.plain, self.function.checked, kept.data, sys.getrefcount
        references, plain = count(kept), () if self.function.shape else float
        for row, old, new in zip(range(first, last), data[first + length :].data, data[first:].data, strict=False):
            result = function(kept)
            results.append(result if isinstance(result, plain) else checked(result))
            if cells[row] != old or count(kept) != references:
                break
            cells[row] = new
        else:
            results.append(self.function(kept))
            values[...] = results
            if _is_same_vector(kept, _without_run(data, last, length)):
                return True
        self._may_share = False
        return False

    # One call for many

    @cached_property
    def _columns(self) -> list[NDArray[Any]]:
        """The samples as plain vectors, if they all are."""
        columns = [np.asarray(sample.data) for sample in self.samples if not sample.has_names]
        are_plain = all(column.ndim == 1 and column.dtype.kind in "biuf" for column in columns)
        return columns if are_plain and len(columns) == len(self.samples) else []

    def _fill_in_batches(self, values: Array, selections: Selections, runs: Runs | None) -> bool:
        if self._takes_batches is None:
            is_short = sum(self.sizes) <= _MOST_BATCHED
            self._takes_batches = (
                is_short and bool(self._columns) and self.function.takes_batches(self._columns, self.estimate)
            )
        for positions, batches in self._batches(selections, runs) if self._takes_batches else []:
            if (results := self.function.on_batch(batches)) is None:
                self._takes_batches = False
                break
            values[positions] = results
        return self._takes_batches

    def _batches(self, selections: Selections, runs: Runs | None) -> Iterator[tuple[slice | Indices, list[Any]]]:
        """Some selections' numbers, and for each sample a matrix with a row for each of them."""
        if runs:
            rows, row = _without_runs(self._columns[0], runs), np.dtype((self._columns[0].dtype, (runs.size,)))
            for part in chunks(runs.count, runs.n):
                yield part, [np.fromiter(rows, row, part.stop - part.start)]
            return
        for samples, chosen in _in_chunks(selections):
            batches = [
                column.take(selections[i].rows(samples, chosen))
                if i in selections
                else np.tile(column, (len(chosen), 1))
                for i, column in enumerate(self._columns)
            ]
            yield chosen, batches

    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        self._require_same_function()
        for arguments in self._take(selections, samples, chosen):
            yield CallableStatistic(self.function.plain, [Sample(data) for data in arguments], self._takes_batches)

    def leave_two_out(self) -> tuple[Array, Array]:
        """θ₍ᵢⱼ₎ is symmetric, so each pair is called once, and added to both rows by Welford's update."""
        (n,) = self.sizes
        means, squares = np.zeros((2, len(self.estimate), n))
        for i in range(n - 1):
            pairs = np.column_stack([np.full(n - 1 - i, i), np.arange(i + 1, n)])
            changes = np.concatenate([own.value for own in self.on({0: Subsets(n, pairs[None])})]) - self.estimate
            with np.errstate(all="ignore"):
                gap = changes - means[:, i + 1 :]
                means[:, i + 1 :] += gap / (i + 1)
                squares[:, i + 1 :] += gap * gap * (i / (i + 1))
                own = changes[:, 0] + (changes - changes[:, :1]).mean(axis=-1)
                gap, share = own - means[:, i], len(pairs) / (n - 1)
                means[:, i] += gap * share
                squares[:, i] += ((changes - own[:, None]) ** 2).sum(axis=-1) + gap * gap * i * share
        return means[:, None], squares[:, None]

    def series(self, sample: int) -> Array:
        for column in self.samples[sample].numeric_columns():
            return column[None]
        raise ValueError("scheme: Threshold needs a column of numbers in the data.")

    def scale(self) -> Array:
        largest = [np.abs(column).max() for sample in self.samples for column in sample.numeric_columns()]
        return np.array([max(largest, default=0.0)])


def _varied(base: Array, values: Array) -> Varied:
    return Varied(base[None], lambda: values[None])


def _is_same_vector(a: Any, b: Any) -> bool:
    return all(type(own) is np.ndarray and own.ndim == 1 and own.dtype == float for own in (a, b)) and np.array_equal(
        a, b
    )


def _in_chunks(selections: Selections) -> Iterator[tuple[Indices, Indices]]:
    return by_size(selections, np.ones((1, next(iter(selections.values())).count), dtype=bool))


def _without_run(data: NDArray[Any], start: int, length: int) -> NDArray[Any]:
    return np.concatenate([data[:start], data[start + length :]])


def _without_runs(data: NDArray[Any], runs: Runs) -> Iterator[NDArray[Any]]:
    """One array throughout, since from one run to the next only one row changes."""
    yield (kept := _without_run(data, runs.starts.start, runs.length))
    for row in range(runs.starts.start, runs.starts.stop - 1):
        kept[row] = data[row]
        yield kept


_DOUBTFUL = QUANTILES | EXTREMES | {"sum"}


def unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.func if isinstance(function, partial) else function


def package_of(function: Callable[..., Any]) -> str:
    return str(getattr(unwrapped(function), "__module__", "")).partition(".")[0]


class CheckedFunction:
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


class OuterVariables:
    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self._function, self._then = function, dict(_current(function))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Modules cannot be pickled, and copies would all seem new."""
        return OuterVariables, ()

    def rebound(self) -> list[str]:
        return [name for name, value in _current(self._function) if self._then.get(name, value) is not value]

    def accept(self) -> None:
        self._then = {name: value for name, value in _current(self._function) if name in self._then}

    def forget_rebound(self) -> None:
        for name in self.rebound():
            del self._then[name]


def _current(function: Callable[..., Any] | None) -> Iterator[tuple[str, Any]]:
    if not isinstance(function, FunctionType):
        return
    code = function.__code__
    for name in sorted(_names(code).difference(code.co_freevars) & function.__globals__.keys()):
        yield name, function.__globals__[name]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(own) for own in code.co_consts if isinstance(own, CodeType)))
