"""Give each copy of a row or of a cluster in a resample labels of its own.

Otherwise a function that groups by a label would merge the copies, and one that aligns or joins by it would multiply
them. Either way its standard error would be wrong.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.partition import Partition
from leaveout.resampling.containers import columns_of, is_narrow, is_pandas, with_column, with_index_level
from leaveout.resampling.data import Sample
from leaveout.resampling.labels import are_same_labels, numbered

_HALVES = 8
"""The number of random halves to try new labels on. On the whole data a median, say, may stay the same by luck."""


@dataclass(eq=False)
class _Labels:
    """A column, or a level of a pandas index, in which no label is shared between units."""

    part: int
    """The index of the container that holds the labels, in a tuple of paired containers."""
    position: int
    is_index: bool
    numbers: Indices
    """Each row's label, as a number."""
    new_labels: NDArray[Any]

    def renew(self, parts: list[Any], rows: Indices, copies: Indices) -> None:
        """Put a new label in the place of each old one in each copy."""
        count = self.numbers.max() + 1
        if count == len(self.numbers):
            numbers = np.arange(len(rows))
        else:
            _, numbers = np.unique(copies * count + self.numbers[rows], return_inverse=True)
        if numbers.max() >= len(self.new_labels):  # the larger clusters were drawn
            self.new_labels = _unlike(self.new_labels.dtype, 2 * len(rows))
        with_labels = with_index_level if self.is_index else with_column
        parts[self.part] = with_labels(parts[self.part], self.position, self.new_labels[numbers])


class CopyLabels:
    """New labels for the copies in a resample, in a sample's index, its columns of clusters and its columns of ids.

    Labels stay as they are if new ones would change what the function gives. `on_trial` gives that, from a container
    and the sample's rows that it holds. `rounding` is a change too small to count.
    """

    def __init__(
        self,
        sample: Sample,
        units: Partition,
        cluster_columns: Sequence[Any],
        on_trial: Callable[[Any, Indices], Array],
        rounding: float,
    ) -> None:
        @cache
        def with_old_labels(trial: int) -> tuple[Indices, Array]:
            """The rows of a trial, and the function's result. Trial 0 is the whole data, and the others halves."""
            is_chosen = np.random.default_rng(trial).permutation(len(units)) < len(units) / (2 if trial else 1)
            rows = np.flatnonzero(is_chosen[units.numbers])
            return rows, on_trial(sample.take(rows), rows)

        def change_nothing(labels: list[_Labels]) -> bool:
            for trial in range(1 + _HALVES):
                rows, old = with_old_labels(trial)
                new = on_trial(_renewed(sample.take(rows), labels, rows, units.numbers[rows]), rows)
                tolerance = 1e-4 if trial else 1e-9  # an iterative fit may be less exact on half the data
                if not np.allclose(new, old, rtol=tolerance, atol=rounding, equal_nan=True):
                    return False
            return True

        # A function may match labels in one place with those in another, so those that are alike are tried together.
        alike = defaultdict(list)
        for labels in _labels_within_units(sample, units, cluster_columns):
            alike[labels.numbers.tobytes()].append(labels)
        self._labels: list[_Labels] = []
        for group in alike.values():
            indexes = [labels for labels in group if labels.is_index]
            for attempt in (group, indexes, *([labels] for labels in group)):
                added = [labels for labels in attempt if labels not in self._labels]
                if added and change_nothing(self._labels + added):
                    self._labels += added

    def __bool__(self) -> bool:
        return bool(self._labels)

    def applied(self, data: Any, rows: Indices, copies: Indices) -> Any:
        """Relabel `data`, a resample that holds these rows. `copies` numbers the draw that each row came with."""
        return _renewed(data, self._labels, rows, copies)


def _renewed(data: Any, all_labels: list[_Labels], rows: Indices, copies: Indices) -> Any:
    parts = list(data) if isinstance(data, tuple) else [data]
    for labels in all_labels:
        labels.renew(parts, rows, copies)
    return tuple(parts) if isinstance(data, tuple) else parts[0]


def _labels_within_units(sample: Sample, units: Partition, cluster_columns: Sequence[Any]) -> Iterator[_Labels]:
    """The columns and levels of an index that may name the units, or parts of them."""
    for part, data in enumerate(sample.data if isinstance(sample.data, tuple) else [sample.data]):
        columns = [column for _, column in columns_of(data)] if sample.is_table else []
        for is_index, candidates in ((False, columns), (True, _index_levels(data))):
            for position, column in enumerate(candidates):
                if any(are_same_labels(column, labels) for labels in cluster_columns):
                    numbers: Indices | None = units.numbers  # even if the labels start again in each stratum
                else:
                    numbers = _numbers_within(units, column) if is_index or _may_be_ids(column) else None
                if numbers is not None:
                    new_labels = _unlike(np.asarray(column).dtype, int(numbers.max()) + 1)
                    yield _Labels(part, position, is_index, numbers, new_labels)


def _index_levels(data: Any) -> list[Any]:
    """The levels of a pandas index. Several may name a row only together, so a new level stands for them all."""
    if not is_pandas(data):
        return []
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    return levels if len(levels) == 1 else [*levels, numbered(data.index).numbers]


def _may_be_ids(column: Any) -> bool:
    """Whether a column holds text, dates or whole numbers."""
    if column.ndim != 1 or column.dtype.kind not in "iufOUSM":
        return False
    return column.dtype.kind != "f" or bool((np.rint(column) == column).all())


def _numbers_within(units: Partition, column: Any) -> Indices | None:
    """Each row's label as a number, or None unless each label belongs to one unit."""
    try:
        numbers = numbered(column).numbers
    except TypeError:  # such as lists, which are no labels
        return None
    unit_of_label = np.empty(len(numbers), dtype=np.intp)
    unit_of_label[numbers] = units.numbers
    return numbers if numbers.min() >= 0 and np.array_equal(unit_of_label[numbers], units.numbers) else None


def _unlike(dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    """Distinct labels of the same kind, shuffled and unevenly spaced, so that any use of their values shows."""
    generator = np.random.default_rng(0)
    numbers = generator.permutation(1000 + np.cumsum(generator.integers(2, 12, size=count)))
    if dtype.kind in "iufmM":
        return numbers if is_narrow(dtype) else numbers.astype(dtype)
    return np.array([f"copy {number}" for number in numbers.tolist()], dtype=object)
