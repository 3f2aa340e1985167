"""The samples of consecutive replicates, held so that each comes back exactly as it was generated."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array


class Form(NamedTuple):
    """The types and shapes of a sample that is one numeric array, or a tuple of them."""

    dtypes: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_tuple: bool

    @classmethod
    def of(cls, sample: Any) -> Form | None:
        if type(sample) is not tuple:
            return cls((_name(sample.dtype),), (sample.shape,), False) if _fits_float64(sample) else None
        if not sample or not all(map(_fits_float64, sample)):
            return None
        return cls(tuple(_name(a.dtype) for a in sample), tuple(a.shape for a in sample), True)


@cache
def _name(dtype: np.dtype[Any]) -> str:
    """NumPy spells it anew each time."""
    return dtype.str


def _fits_float64(array: Any) -> bool:
    if type(array) is not np.ndarray or not array.flags.c_contiguous:
        return False
    if array.dtype.kind in "iu":
        return not array.size or (int(array.min()) > -(2**53) and int(array.max()) < 2**53)
    return bool(array.dtype.kind in "bf" and array.dtype.itemsize <= 8)


class Stack:
    """Samples of one form, a row of float64 each."""

    def __init__(self, first: int, form: Form, values: Array) -> None:
        self.first, self.form, self.values, self.count = first, form, values, len(values)
        self.errors: dict[int, str] = {}
        spans = pairwise(accumulate(map(math.prod, form.shapes), initial=0))
        self.arrays = [
            values[:, start:stop].reshape(self.count, *shape)
            for (start, stop), shape in zip(spans, form.shapes, strict=True)
        ]
        self._typed = list(zip(self.arrays, map(np.dtype, form.dtypes), strict=True))

    @classmethod
    def of(cls, first: int, arrays: list[NDArray[Any]], *, is_tuple: bool) -> Stack:
        """From arrays whose first axis is the replicate."""
        form = Form(tuple(a.dtype.str for a in arrays), tuple(a.shape[1:] for a in arrays), is_tuple)
        return cls(first, form, np.concatenate([a.reshape(len(a), -1) for a in arrays], axis=1, dtype=np.float64))

    def sample(self, position: int) -> Any:
        """A copy of its own."""
        arrays = [np.array(own[position], dtype) for own, dtype in self._typed]
        return tuple(arrays) if self.form.is_tuple else arrays[0]


@dataclass
class Pickles:
    """Samples of any other kind; None where the generator failed."""

    first: int
    blobs: list[bytes | None]
    errors: dict[int, str] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.blobs)

    def sample(self, position: int) -> Any:
        return pickle.loads(self.blobs[position] or b"")


Samples = Stack | Pickles


class SampleBuffer:
    """Takes samples one by one, copying each at once, since a generator may use its arrays again."""

    def __init__(self, first: int) -> None:
        self.first, self.size = first, 0
        self._forms: list[Form | None] = []
        self._items: list[Any] = []
        self._errors: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._items)

    def add(self, sample: Any) -> None:
        if form := Form.of(sample):
            item: Any = tuple(array.copy() for array in sample) if form.is_tuple else (sample.copy(),)
            for array in item:
                self.size += 8 * array.size
        else:
            item = pickle.dumps(sample, protocol=5)
            self.size += len(item)
        self._forms.append(form)
        self._items.append(item)

    def has_only_failures(self) -> bool:
        return len(self._errors) == len(self)

    def fail(self, message: str) -> None:
        self._errors[len(self)] = message
        self._forms.append(None)
        self._items.append(None)

    def samples(self) -> Samples:
        if (form := self._forms[0]) and len(set(self._forms)) == 1:
            return Stack.of(
                self.first, [np.array(own) for own in zip(*self._items, strict=True)], is_tuple=form.is_tuple
            )
        blobs = [
            pickle.dumps(item if form.is_tuple else item[0], protocol=5) if form else item
            for form, item in zip(self._forms, self._items, strict=True)
        ]
        return Pickles(self.first, blobs, self._errors)
