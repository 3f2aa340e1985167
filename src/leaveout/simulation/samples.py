"""The samples of consecutive replicates, held so that each comes back exactly as it was generated."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.simulation.functions.import_spaces import unpickled_sample
from leaveout.simulation.functions.protocol import Failure


class Form(NamedTuple):
    """The types and shapes of a sample that is one numeric array, or a tuple of them."""

    dtypes: list[np.dtype[Any]]
    shapes: list[tuple[int, ...]]
    is_tuple: bool


@dataclass(eq=False)
class Stack:
    """Samples of one form, along the first axis of each of the `stacked` arrays. They start at replicate `first`."""

    first: int
    stacked: Sequence[NDArray[Any]]
    is_tuple: bool

    def __post_init__(self) -> None:
        self.count = len(self.stacked[0])
        self.errors: dict[int, str] = {}
        self.first_failure: Failure | None = None

    @property
    def form(self) -> Form:
        return Form([array.dtype for array in self.stacked], [array.shape[1:] for array in self.stacked], self.is_tuple)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.stacked)

    @cached_property
    def arrays(self) -> list[NDArray[np.float64]]:
        """The arrays as floats, for a built-in method."""
        return [np.asarray(array, np.float64) for array in self.stacked]

    def cut(self, start: int, stop: int) -> Stack:
        return Stack(self.first + start, [array[start:stop] for array in self.stacked], self.is_tuple)

    def sample(self, position: int | slice) -> Any:
        """Return a copy of one sample, or of a batch of them."""
        if self.is_tuple:
            return tuple([array[position, ...].copy() for array in self.stacked])
        return self.stacked[0][position, ...].copy()


def fits_float64(array: NDArray[Any]) -> bool:
    """Return whether an array holds numbers that float64 has exactly. Only such an array may be in a Stack."""
    if array.dtype.kind in "iu" and array.itemsize == 8 and array.size:
        return int(array.min()) > -(2**53) and int(array.max()) < 2**53
    return array.dtype.kind in "biuf" and array.itemsize <= 8


@dataclass
class Pickles:
    """Samples that do not fit a Stack, each pickled. A blob is None where the generator failed."""

    first: int
    blobs: list[bytes | None]
    errors: dict[int, str] = field(default_factory=dict)
    first_failure: Failure | None = None
    """The generator's first failure, with its traceback. It is not stored."""

    @property
    def count(self) -> int:
        return len(self.blobs)

    @property
    def n_bytes(self) -> int:
        return sum(len(blob or b"") for blob in self.blobs)

    def cut(self, start: int, stop: int) -> Pickles:
        blobs = self.blobs[start:stop]
        errors = {position: self.errors[start + position] for position, blob in enumerate(blobs) if blob is None}
        return Pickles(self.first + start, blobs, errors)

    def sample(self, position: int) -> Any:
        return unpickled_sample(self.blobs[position] or b"")


Samples = Stack | Pickles


class SampleBuffer:
    """Takes samples one by one, copying each at once, since a generator may use its arrays again."""

    def __init__(self, first: int) -> None:
        self._first = first
        self.copies: list[Any] = []
        """Each sample as a numeric array or a tuple of them, or else as a pickle. A failure has None."""
        self._errors: dict[int, str] = {}
        self._first_failure: Failure | None = None
        self.n_bytes = 0

    def add(self, sample: Any) -> None:
        """Add a sample, or the Failure of its generator."""
        if _is_numeric(sample):
            self.copies.append(sample.copy())
            self.n_bytes += sample.nbytes
        elif type(sample) is tuple and sample and all(map(_is_numeric, sample)):
            self.copies.append(tuple([array.copy() for array in sample]))
            self.n_bytes += sum([array.nbytes for array in sample])
        elif isinstance(sample, Failure):
            self._errors[len(self.copies)] = sample.message
            self._first_failure = self._first_failure or sample
            self.copies.append(None)
        else:
            try:
                blob = pickle.dumps(sample, protocol=5)
            except Exception as error:
                self.add(Failure.of(error))
            else:
                self.copies.append(blob)
                self.n_bytes += len(blob)

    def has_only_failures(self) -> bool:
        return len(self._errors) == len(self.copies)

    def samples(self) -> Samples:
        if stack := self._stack():
            return stack
        blobs = [copy if isinstance(copy, bytes | None) else pickle.dumps(copy, protocol=5) for copy in self.copies]
        return Pickles(self._first, blobs, self._errors, self._first_failure)

    def _stack(self) -> Stack | None:
        """Return the samples as a Stack, if they are all of one form."""
        kinds = set(map(type, self.copies))
        is_tuple = kinds == {tuple} and len(set(map(len, self.copies))) == 1
        if not (is_tuple or kinds == {np.ndarray}):
            return None
        same_parts = list(zip(*self.copies, strict=True)) if is_tuple else [self.copies]
        if any(len(set(map(attrgetter("dtype", "shape"), arrays))) > 1 for arrays in same_parts):
            return None
        stacked = [np.array(arrays, arrays[0].dtype) for arrays in same_parts]
        return Stack(self._first, stacked, is_tuple) if all(map(fits_float64, stacked)) else None


def _is_numeric(value: Any) -> bool:
    """Return whether a value is a plain array of numbers, in the order of memory that its copy would have."""
    return type(value) is np.ndarray and value.dtype.kind in "biuf" and value.flags.c_contiguous
