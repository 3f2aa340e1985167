"""A statistic on another scale."""

from collections.abc import Iterator

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.operators import FUNCTIONS, Varied
from leaveout.formula.statistic import Selections, Statistic


class Logarithm(Statistic):
    @np.errstate(all="ignore")
    def __init__(self, inner: Statistic) -> None:
        self._inner = inner
        self.sizes, self.least_sizes, self.reducers = inner.sizes, inner.least_sizes, inner.reducers
        self.estimate = np.log(inner.estimate)

    def on(self, selections: Selections) -> list[Varied]:
        return [FUNCTIONS["log"].vary(varied) for varied in self._inner.on(selections)]

    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        return map(Logarithm, self._inner.resampled(selections, samples, chosen))

    def series(self, sample: int) -> Array:
        return self._inner.series(sample)

    def scale(self) -> Array:
        return self._inner.scale()
