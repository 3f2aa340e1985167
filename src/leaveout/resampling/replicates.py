"""A statistic's values on many selections, gathered a chunk at a time."""

import numpy as np

from leaveout.formula.arrays import Indices
from leaveout.formula.statistic import Selections, Statistic
from leaveout.messages import counted
from leaveout.resampling.checks import TooLittleData


class Replicates:
    """`values` and their `changes` from the estimate, as (component, data set, replicate).

    The changes keep their digits under an offset, and the values keep theirs beside an outlier.
    """

    def __init__(self, statistic: Statistic, count: int) -> None:
        self._statistic = statistic
        self.values, self.changes = np.empty((2, *statistic.estimate.shape, count))

    @np.errstate(all="ignore")
    def fill(self, positions: slice | Indices, selections: Selections) -> None:
        for component, varied in enumerate(self._statistic.on(selections)):
            self.values[component][:, positions] = varied.value
            self.changes[component][:, positions] = np.where(np.isfinite(varied.value), varied.change, np.nan)


def require_rows(statistic: Statistic, sample: int, spare: int, purpose: str) -> None:
    """Refuse a sample on which the statistic is undefined once `spare` rows are left out."""
    if (n := statistic.sizes[sample]) < (least := statistic.least_sizes[sample] + spare):
        raise TooLittleData(f"data: {purpose} needs at least {counted(least, 'row')} for this statistic, not {n}.")
