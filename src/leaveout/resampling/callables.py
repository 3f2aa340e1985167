"""Any Python function as a statistic.

The function is called in the quickest of three ways that is safe: on a batch of selections at once, if it is
NumPy's or SciPy's; on one array that is changed between calls; or on a fresh copy for each selection.
"""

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
from leaveout.messages import LibraryError, Notice
from leaveout.resampling.data import Sample, is_numeric_vector

_MOST_BATCHED = CHUNK // 4
"""With more rows than this, a call's own cost is small beside its work, and a batch would outgrow the cache."""

_DOUBTFUL_REDUCERS = QUANTILES | EXTREMES | {"sum"}


class CallableStatistic(Statistic):
    """The function may sort, change or keep its argument: it never gets the caller's data."""

    def __init__(self, function: Callable[..., Any], samples: list[Sample], takes_batches: bool | None = None) -> None:
        self.samples = samples
        self.sizes = tuple(len(sample) for sample in samples)
        self.least_sizes = (1,) * len(samples)
        self._takes_batches = takes_batches

        # The first call gives the estimate, and shows what the function does to its argument.
        copies = [sample.copy() for sample in samples]
        references = sys.getrefcount(copies[0])
        self._variables = OuterVariables(_unwrapped(function))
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
        is_filled = self._fill_in_batches(values, selections, runs)
        if not is_filled and runs:
            is_filled = self._fill_without_copies(values, runs)
        if not is_filled:
            for position, arguments in self._arguments(selections, runs):
                values[position] = self.function(*arguments)
        components = values.reshape(len(values), -1).T
        return [_varied(base, component) for base, component in zip(self.estimate, components, strict=True)]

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
            components = self.on({0: Subsets(n, pairs[None])})
            changes = np.concatenate([varied.value for varied in components]) - self.estimate
            with np.errstate(all="ignore"):
                # Each later row has had i pairs, and gains one.
                gap = changes - means[:, i + 1 :]
                means[:, i + 1 :] += gap / (i + 1)
                squares[:, i + 1 :] += gap * gap * (i / (i + 1))
                # Row i gains all the rest of its pairs.
                new_mean = changes[:, 0] + (changes - changes[:, :1]).mean(axis=-1)
                gap = new_mean - means[:, i]
                share = len(pairs) / (n - 1)
                means[:, i] += gap * share
                squares[:, i] += ((changes - new_mean[:, None]) ** 2).sum(axis=-1) + gap * gap * i * share
        return means[:, None], squares[:, None]

    def series(self, sample: int) -> Array:
        columns = self.samples[sample].numeric_columns()
        if not columns:
            raise LibraryError(Notice("Threshold needs a column of numbers in the data.", argument="scheme"))
        return columns[0][None]

    def scale(self) -> Array:
        largest = [np.abs(column).max() for sample in self.samples for column in sample.numeric_columns()]
        return np.array([max(largest, default=0.0)])

    def _require_same_function(self) -> None:
        """Some results are computed when first read. By then a lambda made in a loop may see another item."""
        rebound = self._variables.rebound()
        if not rebound:
            return
        estimate_now = self.function(*(sample.copy() for sample in self.samples))
        if not np.allclose(np.reshape(estimate_now, (-1, 1)), self.estimate, rtol=1e-12, atol=0):
            name = rebound[0]
            raise ValueError(
                f"statistic no longer gives its estimate, since {name!r} has changed. Read this result "
                f"before that, or fix the value, as in `lambda data, {name}={name}: ...`."
            )
        self._variables.accept()

    # One call for each selection

    def _arguments(self, selections: Selections, runs: Runs | None) -> Iterator[tuple[int, list[Any]]]:
        """Each selection's number, and the function's arguments for it."""
        data = self.samples[0].data
        if runs and isinstance(data, np.ndarray):
            yield from enumerate([kept.copy()] for kept in _without_runs(data, runs))
            return
        for samples, chosen in _in_chunks(selections):
            yield from zip(chosen, self._take(selections, samples, chosen), strict=True)

    def _take(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[list[Any]]:
        """For each chosen selection, a copy of each sample's rows."""
        rows = {index: selection.rows(samples, chosen) for index, selection in selections.items()}
        for line in range(len(chosen)):
            yield [
                sample.take(rows[index][line]) if index in rows else sample.copy()
                for index, sample in enumerate(self.samples)
            ]

    def _fill_without_copies(self, values: Array, runs: Runs) -> bool:
        """Pass one array to every call, since a copy can take a fifth as long as a quick function.

        The results stand only if the function neither changes the array nor keeps a reference to it.
        """
        if not self._may_share:
            return False
        data = self.samples[0].data
        first = runs.starts.start
        last = runs.starts.stop - 1
        kept = _without_run(data, first, runs.length)
        results = []

        # Locals and memoryviews, so that the loop costs no more than one without the checks would.
        function = self.function.plain
        checked = self.function.checked
        needs_no_check = () if self.function.shape else float
        count_references = sys.getrefcount
        cells = kept.data
        leaving = data[first + runs.length :].data
        returning = data[first:].data

        references = count_references(kept)
        for row, old, new in zip(range(first, last), leaving, returning, strict=False):
            result = function(kept)
            results.append(result if isinstance(result, needs_no_check) else checked(result))
            if cells[row] != old or count_references(kept) != references:
                self._may_share = False
                return False
            cells[row] = new
        results.append(self.function(kept))
        values[...] = results
        self._may_share = _is_same_vector(kept, _without_run(data, last, runs.length))
        return self._may_share

    # One call for many selections

    @cached_property
    def _vectors(self) -> list[NDArray[Any]]:
        """The samples as plain vectors of numbers, or nothing unless they all are."""
        if any(sample.has_names for sample in self.samples):
            return []
        vectors = [np.asarray(sample.data) for sample in self.samples]
        return vectors if all(map(is_numeric_vector, vectors)) else []

    def _fill_in_batches(self, values: Array, selections: Selections, runs: Runs | None) -> bool:
        if self._takes_batches is None:
            fits_a_batch = sum(self.sizes) <= _MOST_BATCHED and bool(self._vectors)
            self._takes_batches = fits_a_batch and self.function.takes_batches(self._vectors, self.estimate)
        if not self._takes_batches:
            return False
        for positions, batches in self._batches(selections, runs):
            results = self.function.on_batch(batches)
            if results is None:
                self._takes_batches = False
                return False
            values[positions] = results
        return True

    def _batches(self, selections: Selections, runs: Runs | None) -> Iterator[tuple[slice | Indices, list[Any]]]:
        """Some selections' numbers, and for each sample a matrix with a row for each of them."""
        if runs:
            (vector,) = self._vectors
            rows = _without_runs(vector, runs)
            row_type = np.dtype((vector.dtype, (runs.size,)))
            for part in chunks(runs.count, runs.n):
                yield part, [np.fromiter(rows, row_type, part.stop - part.start)]
            return
        for samples, chosen in _in_chunks(selections):
            batches = []
            for index, vector in enumerate(self._vectors):
                if index in selections:
                    batches.append(vector.take(selections[index].rows(samples, chosen)))
                else:
                    batches.append(np.tile(vector, (len(chosen), 1)))
            yield chosen, batches


def _varied(base: Array, values: Array) -> Varied:
    return Varied(base[None], lambda: values[None])


def _is_same_vector(a: Any, b: Any) -> bool:
    are_float_vectors = all(type(array) is np.ndarray and array.ndim == 1 and array.dtype == float for array in (a, b))
    return are_float_vectors and np.array_equal(a, b)


def _in_chunks(selections: Selections) -> Iterator[tuple[Indices, Indices]]:
    count = next(iter(selections.values())).count
    return by_size(selections, np.ones((1, count), dtype=bool))


def _without_run(data: NDArray[Any], start: int, length: int) -> NDArray[Any]:
    return np.concatenate([data[:start], data[start + length :]])


def _without_runs(data: NDArray[Any], runs: Runs) -> Iterator[NDArray[Any]]:
    """One array throughout, since from one run to the next only one row changes."""
    kept = _without_run(data, runs.starts.start, runs.length)
    yield kept
    for row in range(runs.starts.start, runs.starts.stop - 1):
        kept[row] = data[row]
        yield kept


class CheckedFunction:
    """An analyst's function. `first` is its result on the data, whose shape and labels every other must have."""

    def __init__(self, function: Callable[..., Any], first: Any) -> None:
        self.plain = function
        self.shape = _as_numbers(first).shape
        self.labels = _labels(first)

    @property
    def reducers(self) -> frozenset[str]:
        """Known only for a library's median or the like, which must be treated as the formula is."""
        name = str(getattr(_unwrapped(self.plain), "__name__", ""))
        name = name.removeprefix("nan").replace("percentile", "quantile")
        if name in _DOUBTFUL_REDUCERS and package_of(self.plain) in ("numpy", "pandas", "statistics", "builtins"):
            return frozenset([name])
        return frozenset()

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
        if values.shape != (*self.shape, len(batches[0])):
            return None
        return np.moveaxis(values, -1, 0)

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


def package_of(function: Callable[..., Any]) -> str:
    module = str(getattr(_unwrapped(function), "__module__", ""))
    return module.partition(".")[0]


def _unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.func if isinstance(function, partial) else function


def _labels(result: Any) -> list[str] | None:
    """If the result is a Series or a DataFrame, a label for each of its numbers."""
    if not hasattr(getattr(result, "index", None), "dtype"):
        return None
    return [", ".join(map(str, key)) for key in product(*result.axes)]


def _with_halves(column: NDArray[Any]) -> NDArray[Any]:
    """The column, its lower half and its upper half, each repeated to the same length.

    >>> _with_halves(np.array([4, 1, 3, 2])).tolist()
    [[4, 1, 3, 2], [1, 2, 1, 2], [4, 3, 4, 3]]
    """
    order = np.argsort(column, kind="stable")
    half = (len(column) + 1) // 2
    lower = column[np.sort(order[:half])]
    upper = column[np.sort(order[-half:])]
    return np.stack([column, np.resize(lower, len(column)), np.resize(upper, len(column))])


def _as_numbers(result: Any) -> Array:
    """A function's result in float64. What is masked, or pandas' NA, is NaN."""
    if result is getattr(sys.modules.get("pandas"), "NA", np.nan):
        return np.array(np.nan)
    try:
        values = np.asarray(result)
    except ValueError:  # ragged
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"statistic must return a number or an array of numbers, not {result!r:.80}.")
    values = values.astype(np.float64)
    if isinstance(result, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(result), np.nan, values)
    return values


class OuterVariables:
    """The variables that a function reads from outside itself, and whether they still name the same objects."""

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self._function = function
        self._remembered = dict(_outer_values(function))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as empty: modules cannot be pickled, and copies would all seem new."""
        return OuterVariables, ()

    def rebound(self) -> list[str]:
        """The names that now stand for other objects."""
        return [name for name, value in _outer_values(self._function) if self._remembered.get(name, value) is not value]

    def accept(self) -> None:
        """Remember the objects that the names stand for now."""
        self._remembered = {name: value for name, value in _outer_values(self._function) if name in self._remembered}

    def forget_rebound(self) -> None:
        for name in self.rebound():
            del self._remembered[name]


def _outer_values(function: Callable[..., Any] | None) -> Iterator[tuple[str, Any]]:
    if not isinstance(function, FunctionType):
        return
    code = function.__code__
    global_names = _names_in(code).difference(code.co_freevars) & function.__globals__.keys()
    for name in sorted(global_names):
        yield name, function.__globals__[name]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents


def _names_in(code: CodeType) -> set[str]:
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a function or a comprehension inside it
            names |= _names_in(constant)
    return names
