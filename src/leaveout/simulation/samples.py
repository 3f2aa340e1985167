"""The samples of consecutive replicates, held so that each comes back exactly as it was generated."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.simulation.functions.import_spaces import unpickled_sample
from leaveout.simulation.functions.protocol import Failure


class Form(NamedTuple):
    """The types and shapes of a sample that is one numeric array, or a tuple of them."""

    dtypes: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_tuple: bool

    @classmethod
    def of(cls, sample: Any) -> Form | None:
        is_tuple = type(sample) is tuple
        arrays = sample if is_tuple else (sample,)
        if not arrays or not all(map(_fits_float64, arrays)):
            return None
        return _form(tuple(map(_DTYPE_AND_SHAPE, arrays)), is_tuple)


_DTYPE_AND_SHAPE = attrgetter("dtype", "shape")


@lru_cache
def _form(layouts: tuple[tuple[np.dtype[Any], tuple[int, ...]], ...], is_tuple: bool) -> Form:
    """Return a Form, from a cache. Most samples have the form of the one before, and NumPy is slow to name a dtype."""
    dtypes, shapes = zip(*layouts, strict=True)
    return Form(tuple(dtype.str for dtype in dtypes), shapes, is_tuple)


def _fits_float64(array: Any) -> bool:
    if type(array) is not np.ndarray or not array.flags.c_contiguous:
        return False
    kind = array.dtype.kind
    if kind in "iu":
        return not array.size or (int(array.min()) > -(2**53) and int(array.max()) < 2**53)
    return kind in "bf" and array.itemsize <= 8


class Stack:
    """Samples of one form, a row of float64 each. `first` is the replicate of the first row."""

    def __init__(self, first: int, form: Form, values: NDArray[np.float64]) -> None:
        self.first = first
        self.form = form
        self.values = values
        self.count = len(values)
        self.errors: dict[int, str] = {}
        self.first_failure: Failure | None = None
        spans = pairwise(accumulate(map(math.prod, form.shapes), initial=0))
        self.arrays = [
            values[:, start:stop].reshape(self.count, *shape)
            for (start, stop), shape in zip(spans, form.shapes, strict=True)
        ]
        self._typed_arrays = list(zip(self.arrays, map(np.dtype, form.dtypes), strict=True))

    @classmethod
    def of(cls, first: int, arrays: list[NDArray[Any]], *, is_tuple: bool) -> Stack:
        """Make a stack from arrays whose first axis is the replicate."""
        form = Form(tuple(array.dtype.str for array in arrays), tuple(array.shape[1:] for array in arrays), is_tuple)
        rows = [array.reshape(len(array), -1) for array in arrays]
        return cls(first, form, np.concatenate(rows, axis=1, dtype=np.float64))

    @property
    def n_bytes(self) -> int:
        return self.values.nbytes

    def cut(self, start: int, stop: int) -> Stack:
        return Stack(self.first + start, self.form, self.values[start:stop])

    def sample(self, position: int) -> Any:
        """Return a copy of one sample, in its original dtypes."""
        arrays = [array[position, ...].astype(dtype) for array, dtype in self._typed_arrays]
        return tuple(arrays) if self.form.is_tuple else arrays[0]

    def batch(self, start: int, stop: int) -> Any:
        """A copy of some samples, along the first axis of each array."""
        arrays = [np.array(array[start:stop], dtype) for array, dtype in self._typed_arrays]
        return tuple(arrays) if self.form.is_tuple else arrays[0]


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
        errors = {position - start: message for position, message in self.errors.items() if start <= position < stop}
        return Pickles(self.first + start, self.blobs[start:stop], errors)

    def sample(self, position: int) -> Any:
        return unpickled_sample(self.blobs[position] or b"")


Samples = Stack | Pickles


class SampleBuffer:
    """Takes samples one by one, copying each at once, since a generator may use its arrays again."""

    def __init__(self, first: int) -> None:
        self._first = first
        self._forms: list[Form | None] = []
        self._items: list[Any] = []
        self._errors: dict[int, str] = {}
        self._first_failure: Failure | None = None
        self.n_bytes = 0

    def __len__(self) -> int:
        return len(self._items)

    def add(self, sample: Any | Failure) -> None:
        form = Form.of(sample)
        item: Any = None
        if isinstance(sample, Failure):
            self._errors[len(self)] = sample.message
            self._first_failure = self._first_failure or sample
        elif form:
            item = []
            for array in sample if form.is_tuple else [sample]:
                item.append(array.copy())
                self.n_bytes += 8 * array.size
        else:
            try:
                item = pickle.dumps(sample, protocol=5)
            except Exception as error:
                return self.add(Failure.of(error))
            self.n_bytes += len(item)
        self._forms.append(form)
        self._items.append(item)
        return None

    def has_only_failures(self) -> bool:
        return len(self._errors) == len(self)

    def samples(self) -> Samples:
        common_form = self._forms[0]
        if common_form and len(set(self._forms)) == 1:
            arrays = [np.array(column) for column in zip(*self._items, strict=True)]
            return Stack.of(self._first, arrays, is_tuple=common_form.is_tuple)
        blobs = []
        for form, item in zip(self._forms, self._items, strict=True):
            blobs.append(pickle.dumps(tuple(item) if form.is_tuple else item[0], protocol=5) if form else item)
        return Pickles(self._first, blobs, self._errors, self._first_failure)
