"""Some replicates' samples as data sets for the library. Each group of an equality test is a data set of its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.resampling.batch import Alike, by_shape
from leaveout.resampling.data import Sample, as_samples, column_sources, from_records
from leaveout.simulation.samples import Samples, Stack
from leaveout.usercode.protocol import in_python


def groups_in(data: Any, compares_groups: bool) -> list[Any]:
    """The data sets in one replicate's sample."""
    if isinstance(data, dict):  # it may carry a true value too
        data = {name: value for name, value in data.items() if hasattr(value, "__len__") and not isinstance(value, str)}
    if compares_groups and isinstance(data, dict) and len(data) > 1:
        return list(data.values())
    is_several = isinstance(data, list | tuple) and any(hasattr(item, "__len__") for item in data)
    return list(data) if compares_groups and is_several else [data]


class DataSets:
    """The data sets of n replicates, in which group g of the replicate at `position` has the index g·n + position."""

    def __init__(self, samples: Samples, positions: range, compares_groups: bool) -> None:
        self._samples = samples
        self._positions = positions
        self._compares_groups = compares_groups
        self.replicate_count = len(positions)
        self._groups: dict[int, list[Any]] = {}
        self._stack = [array[positions.start : positions.stop] for array in _stacked_vectors(samples)]
        self.group_counts = np.zeros(len(positions), dtype=np.intp)
        """The number of groups in each replicate, or 0 where the generator failed."""
        if self._stack:
            self.group_counts[:] = len(self._groups_at(0))
        else:
            for position, in_samples in enumerate(positions):
                self.group_counts[position] = 0 if in_samples in samples.errors else len(self._groups_at(position))
        self.count = max(1, int(self.group_counts.max())) * len(positions)

    def _groups_at(self, position: int) -> list[Any]:
        if position not in self._groups:
            sample = in_python(self._samples.sample(self._positions[position]))
            self._groups[position] = groups_in(sample, self._compares_groups)
        return self._groups[position]

    def data(self, index: int) -> Any:
        group, position = divmod(index, self.replicate_count)
        return self._groups_at(position)[group]

    def replicate(self, index: int) -> int:
        return self._samples.first + self._positions[index % self.replicate_count]

    @property
    def rows(self) -> int:
        """The number of rows in a replicate if the samples are stacked vectors, and otherwise 0."""
        return sum(array.shape[1] for array in self._stack)

    def plain_and_other(self) -> tuple[list[Alike], list[Alike]]:
        """The data sets that are nothing but vectors of finite numbers, and the others, each by shape.

        A data set's own kind decides its side, so no batch changes its numbers.
        """
        count = self.replicate_count
        is_left = self.group_counts > 0
        plain: list[Alike] = []
        if self._stack:
            is_left = ~np.all([np.isfinite(array).all(axis=-1) for array in self._stack], axis=0)
            plain += self._stacked(np.flatnonzero(~is_left))
        by_kind: dict[bool, dict[int, list[Sample]]] = {True: {}, False: {}}
        unreadable = []
        for position in np.flatnonzero(is_left).tolist():
            groups = self._groups_at(position)
            for group, data in enumerate(groups):
                index = group * count + position
                try:
                    by_kind[all(map(_is_plain, groups))][index] = as_samples(from_records(data))
                except ValueError:  # binding it says why
                    unreadable.append(Alike([index]))
        return plain + by_shape(by_kind[True]), by_shape(by_kind[False]) + unreadable

    def _stacked(self, positions: Indices) -> Iterator[Alike]:
        """Each group of these replicates, straight from the arrays in which they are stored."""
        are_all = len(positions) == self.replicate_count
        arrays = (array if are_all else array[positions] for array in self._stack)
        for group, data in enumerate(self._groups_at(0)):
            samples = as_samples(data)
            own_arrays = [next(arrays) for _ in samples]
            columns = {name: own_arrays[source.sample] for name, source in column_sources(samples)[1].items()}
            yield Alike((group * self.replicate_count + positions).tolist(), columns.get)


def _stacked_vectors(samples: Samples) -> list[Array]:
    """Samples that are vectors of one length, as (replicate, row). Narrow floats must be widened one by one."""
    if not isinstance(samples, Stack) or any(
        np.dtype(kind) in (np.float16, np.float32) for kind in samples.form.dtypes
    ):
        return []
    return samples.arrays if all(array.ndim == 2 and array.size for array in samples.arrays) else []


def _is_plain(data: Any) -> bool:
    arrays = data if type(data) is tuple else (data,)
    are_vectors = all(type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "biuf" for array in arrays)
    return are_vectors and all(np.isfinite(array).all() for array in arrays)
