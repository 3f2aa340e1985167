"""Give each copy of a cluster in a resample a label of its own.

Otherwise a function that groups by the cluster would merge the copies, and its standard error would be too small.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Indices
from leaveout.formula.units import Partition
from leaveout.resampling.data import Sample, is_missing


class CopyLabels:
    """New labels for the columns that hold the clusters' labels.

    A column keeps its labels unless `leaves_estimate` says that new ones leave the estimate as it is.
    """

    def __init__(
        self, sample: Sample, cluster_columns: Sequence[Any], units: Partition, leaves_estimate: Callable[[Any], bool]
    ) -> None:
        self._new_labels: dict[int, NDArray[Any]] = {}
        for position, (_, column) in enumerate(sample.columns()):
            if sample.is_table and any(_is_same(column, labels) for labels in cluster_columns):
                self._new_labels[position] = _unlike(np.asarray(column), len(units))
                if not leaves_estimate(self.applied(sample.copy(), units.numbers)):
                    del self._new_labels[position]

    def applied(self, data: Any, copies: Indices) -> Any:
        """`copies` numbers the copy that each row of the data is in."""
        for position, labels in self._new_labels.items():
            data = Sample(data).with_column(position, labels[copies])
        return data


def _is_same(column: Any, labels: Any) -> bool:
    return not is_missing(column).any() and np.array_equal(np.asarray(column), np.asarray(labels))


def _unlike(labels: NDArray[Any], count: int) -> NDArray[Any]:
    """Distinct labels of the same kind, shuffled and unevenly spaced, so that any use of their values shows."""
    generator = np.random.default_rng(0)
    numbers = generator.permutation(1000 + np.cumsum(generator.integers(2, 12, size=count)))
    if labels.dtype.kind in "iufmM":
        return numbers.astype(labels.dtype)
    return np.array([f"copy {number}" for number in numbers.tolist()], dtype=object)
