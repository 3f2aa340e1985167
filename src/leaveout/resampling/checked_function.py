"""An analyst's function: how it is called, checks of what it returns, and the variables that it reads."""

from __future__ import annotations

import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.reducers import ORDER_STATISTICS, QUANTILES


@dataclass(frozen=True)
class Calling:
    """How a function is to be called."""

    workers: int = 1
    drops_errors: bool = False
    unpacks: bool = False
    """Whether its one sample is a tuple, whose items are its arguments."""
    passes_weights: bool = False
    """Whether its last argument is to be passed as `weights`."""

    def with_weights_for(self, function: Callable[..., Any], are_given: bool) -> Calling:
        if are_given and not _asks_for_weights(function):
            raise ValueError(
                "weights are given, but statistic does not ask for them. "
                "Give it an argument called weights, as in `lambda data, weights: ...`."
            )
        # NumPy's quantiles take weights only with a method that is not their default.
        wants_ones = _asks_for_weights(function) and not known_reducers(function) & QUANTILES
        return replace(self, passes_weights=are_given or wants_ones)

    def caller(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, made to take one argument for each sample, and then any weights."""
        return partial(self._call, function) if self.passes_weights or self.unpacks else function

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        keywords = {}
        if self.passes_weights:
            keywords["weights"] = arguments[-1]
            arguments = arguments[:-1]
        if self.unpacks:
            arguments = arguments[0]
        return function(*arguments, **keywords)


def _asks_for_weights(function: Callable[..., Any]) -> bool:
    if isinstance(function, partial) and "weights" in function.keywords:
        return False
    try:
        return "weights" in inspect.signature(function).parameters
    except ValueError:  # some built-in functions have no signature
        return False


def known_reducers(function: Callable[..., Any]) -> frozenset[str]:
    """The reducer that a library's mean, sum, median, quantile or extreme stands for."""
    name = str(getattr(unwrapped(function), "__name__", ""))
    name = name.removeprefix("nan").replace("percentile", "quantile")
    is_of_library = package_of(function) in ("numpy", "pandas", "statistics", "builtins")
    return frozenset([name] if is_of_library and name in {"mean", "sum", *ORDER_STATISTICS} else [])


def quantile_formula(function: Callable[..., Any]) -> str | None:
    """The formula of a column x for a library's median, or for its quantile if nothing but one `q` is set."""
    keywords = function.keywords if isinstance(function, partial) else {}
    if getattr(function, "args", ()) or not known_reducers(function) & QUANTILES:
        return None
    if not keywords:
        return "median(x)" if "median" in known_reducers(function) else None
    if keywords.keys() != {"q"} or not isinstance(keywords["q"], numbers.Real):
        return None
    whole = 100 if "percentile" in unwrapped(function).__name__ else 1
    return f"quantile(x, {float(keywords['q']) / whole!r})"


class CallResults(NamedTuple):
    """What the calls for some replicates gave."""

    replicates: Indices
    values: list[float | Array]
    unmatched: set[str]
    """The names that the function returned for one of these replicates or for the data, but not for both."""
    first_error: str
    """The first error that a call raised, if errors are dropped."""


class CheckedFunction:
    """An analyst's function. Each result must have the shape and the labels of `first`, its result on the data."""

    def __init__(self, function: Callable[..., Any], first: Any, calling: Calling) -> None:
        self.plain = function
        self.calling = calling
        numbers = _as_numbers(first)
        self.first = numbers.ravel()
        self.shape = numbers.shape
        self.labels = _labels(first)

    def __call__(self, *arguments: Any) -> Array:
        return self.checked(self.calling.caller(self.plain)(*arguments))

    def attempt(self, replicates: Indices, calls: Iterable[Sequence[Any]], are_resamples: bool) -> CallResults:
        """Call the function with each replicate's arguments. An error that is not dropped notes its resample."""
        function = self.calling.caller(self.plain)
        values: list[float | Array] = []
        unmatched: set[str] = set()
        first_error = ""
        is_one_number = not self.shape
        for arguments in calls:
            try:
                result = function(*arguments)
            except Exception as error:
                if not self.calling.drops_errors:
                    if are_resamples:
                        error.add_note(
                            f"statistic raised this on resample {replicates[len(values)]} (counting from 0). "
                            'Pass on_error="drop" to drop such resamples, and count them.'
                        )
                    raise
                first_error = first_error or f"{type(error).__name__}: {error}"
                result = np.full(self.shape, np.nan)
            if is_one_number and isinstance(result, float):  # the usual result, which needs no check
                values.append(result)
                continue
            if self.labels and (labels := _labels(result)) is not None:
                unmatched |= set(labels).symmetric_difference(self.labels)
            values.append(self.checked(result))
        return CallResults(replicates, values, unmatched, first_error)

    def on_trial(self, *arguments: Any) -> Array:
        """The function's result, flattened, on data that it need not accept. NaN if it raises; warnings are hidden."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return np.ravel(self(*arguments))
        except Exception:
            return np.full(self.shape, np.nan).ravel()

    def checked(self, result: Any) -> Array:
        labels = _labels(result) if self.labels else None
        if labels is not None and labels != self.labels:
            return self._by_name(labels, _as_numbers(result).ravel() if labels else np.empty(0))
        values = _as_numbers(result)
        if values.shape != self.shape:
            raise ValueError(
                f"statistic returned shape {self.shape} for the data but {values.shape} for a resample. "
                "It must always return as many numbers, or name them in a dict or a Series."
            )
        return values

    def _by_name(self, labels: list[str], values: Array) -> Array:
        """The values in the order of the first result's labels, or all NaN if the labels are not the same.

        A fit that has lost its reference level returns the other names with another meaning.
        """
        expected = self.labels or []
        if set(labels) != set(expected):
            return np.full(self.shape, np.nan)
        if len(set(labels)) < len(labels) or len(set(expected)) < len(expected):
            raise ValueError("statistic returned other labels for a resample, and some twice. Make them distinct.")
        by_name = dict(zip(labels, values, strict=True))
        return np.reshape([by_name[label] for label in expected], self.shape)

    def on_batch(self, batches: Sequence[NDArray[Any]]) -> Array | None:
        """A result for each row of the batches. None if the call fails, so that single calls can raise the error."""
        try:
            values = _as_numbers(self.plain(*batches, axis=-1))
        except Exception:
            return None
        if values.shape != (*self.shape, len(batches[0])):
            return None
        return np.moveaxis(values, -1, 0)

    def takes_batches(self, columns: Sequence[NDArray[Any]], estimate: Array) -> bool:
        """Whether one call with `axis` agrees with separate calls, as tried on the data and their two halves.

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


class OuterVariables:
    """The variables that a function reads from outside itself, and whether they still name the same objects.

    Those of a lambda that was made in a loop may not.
    """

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


def package_of(function: Callable[..., Any]) -> str:
    module = str(getattr(unwrapped(function), "__module__", ""))
    return module.partition(".")[0]


def unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.func if isinstance(function, partial) else function


def _labels(result: Any) -> list[str] | None:
    """A label for each number of a result that is a dict, a Series or a DataFrame. Otherwise None."""
    if isinstance(result, Mapping):
        return [str(key) for key in result]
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
    if isinstance(result, Mapping) and result:
        entries = [_as_numbers(value) for value in result.values()]
        if any(entry.size != 1 for entry in entries):
            raise ValueError(f"statistic must return one number for each key of its dict, not {result!r:.80}.")
        return np.array([entry.item() for entry in entries])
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
