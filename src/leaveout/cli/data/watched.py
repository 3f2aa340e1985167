"""Count the bootstrap's resamples as they are drawn, for a progress bar."""

from collections.abc import Callable

from leaveout.formula.selections import Resamples
from leaveout.formula.statistic import Statistic
from leaveout.resampling.schemes import Design, Generators, Scheme


class Watched(Scheme):
    """The same scheme, with the same draws, for data that have no missing values."""

    def __init__(self, scheme: Scheme, on_draw: Callable[[int], None]) -> None:
        self._scheme, self._on_draw = scheme, on_draw
        self.takes_batches = scheme.takes_batches

    def is_delete_one(self) -> bool:
        return self._scheme.is_delete_one()

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        return self._scheme.leave_out(statistic, sample, streams)

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        self._on_draw(count)
        return self._scheme.draw(statistic, sample, streams, count)

    def for_resample(self, resamples: Resamples, index: int) -> Scheme:
        return self._scheme.for_resample(resamples, index)
