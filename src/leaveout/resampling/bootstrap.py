"""The bootstrap (Efron 1979) of a batch. Results have the axes (component, data set)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks
from leaveout.formula.selections import Resamples
from leaveout.formula.statistic import Statistic, by_size
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.jackknife import Jackknife, ReplicateValues, require_rows, spread
from leaveout.resampling.schemes import Scheme

DRAWN_AT_ONCE = 2**20
"""Rows drawn in one go for a data set. It decides which random numbers go where, so results depend on it."""

KEPT = 2**23
"""Up to this many drawn rows are kept for a second look. More are drawn again from the seeds."""

Draws = Iterable[tuple[slice, dict[int, Resamples]]]


@dataclass(frozen=True)
class AfterBootstrap:
    """The jackknife-after-bootstrap (Efron 1992)."""

    raw: Array
    noise: Array
    """What a finite number of resamples adds to the square of `raw`."""
    absences: Array
    """For each row, the usable resamples that lack it."""

    @property
    def corrected(self) -> Array:
        return np.sqrt(np.maximum(self.raw**2 - self.noise, 0))


class Bootstrap:
    """Replicates that are not finite are left out of every result."""

    @np.errstate(all="ignore")
    def __init__(
        self, statistic: Statistic, scheme: Scheme, n_resamples: int, seeds: Sequence[np.random.SeedSequence]
    ) -> None:
        self.statistic, self.scheme, self.n_resamples, self.seeds = statistic, scheme, n_resamples, seeds
        self.estimate = statistic.estimate
        for sample, least in enumerate(statistic.least_sizes):
            require_rows(statistic, sample, 1 if least == 1 else 0, "the bootstrap")
        self._kept = list(self._draw()) if len(seeds) * n_resamples * sum(statistic.sizes) <= KEPT else None
        self.replicates = ReplicateValues(statistic, n_resamples)
        for positions, resamples in self.draws():
            self.replicates.fill(positions, resamples)
        self.usable: Mask = np.isfinite(self.replicates.changes)
        self.n_usable: Indices = self.usable.sum(axis=-1)
        self.bias, self._centred = self._centre(self.replicates.changes)
        self.se: Array = np.sqrt(self._variance(self._centred))
        self.corrected: Array = self.estimate - self.bias

    def _draw(self) -> Iterator[tuple[slice, dict[int, Resamples]]]:
        streams, sizes = [np.random.default_rng(seed) for seed in self.seeds], self.statistic.sizes
        for part in chunks(self.n_resamples, sum(sizes), DRAWN_AT_ONCE):
            count = part.stop - part.start
            yield part, {i: self.scheme.draw(self.statistic, i, streams, count) for i in range(len(sizes))}

    def draws(self) -> Draws:
        """The resamples, the same each time."""
        return self._kept or self._draw()

    def _centre(self, values: Array) -> tuple[Array, Array]:
        """The mean over usable resamples, and the values less that, with 0 for the others."""
        first = np.take_along_axis(values, self.usable.argmax(axis=-1)[..., None], axis=-1)
        shifted = np.where(self.usable, values - first, 0)
        mean = shifted.sum(axis=-1) / self.n_usable
        return first[..., 0] + mean, (shifted - mean[..., None]) * self.usable

    def _variance(self, centred: Array) -> Array:
        return np.where(self.n_usable > 1, (centred * centred).sum(axis=-1) / (self.n_usable - 1), np.nan)

    @cached_property
    def jackknife(self) -> Jackknife:
        return Jackknife(self.statistic, self.scheme)

    @cached_property
    def after(self) -> AfterBootstrap:
        if len(self.statistic.sizes) > 1 or not self.scheme.is_delete_one():
            raise ValueError("se_of_se needs data of one sample, and no scheme.")
        (n,), centred = self.statistic.sizes, self._centred
        with np.errstate(all="ignore"):
            powers = np.concatenate([self.usable.astype(np.float64), centred, centred * centred])
            totals = np.zeros((*powers.shape[:2], n))
            for part, resamples in self.draws():
                totals += resamples[0].sums_where_absent(powers[..., part])
            absences, sums, squares = np.split(totals, 3)
            variances = np.maximum(squares - sums * sums / absences, 0) / (absences - 1)
            raw = spread(np.sqrt(np.where(absences > 1, variances, np.nan)))
            psi_variance = self._variance(self._centre(centred * centred)[1]) / (4 * self.se**2)
            noise = (n - 1) * psi_variance * ((1 / absences).mean(axis=-1) - 1 / self.n_usable)
        return AfterBootstrap(raw, np.where(self.se == 0, 0, noise), absences)

    @cached_property
    def inner_se(self) -> Array:
        """Each resample's own jackknife se."""
        inner = np.full(self.usable.shape, np.nan)
        for part, resamples in self.draws():
            wanted = np.ones((len(self.seeds), part.stop - part.start), dtype=bool)
            for samples, chosen in by_size(resamples, wanted):
                for some in chunks(len(chosen), 1, len(chosen) if self.scheme.takes_batches else 1):
                    scheme = self.scheme.for_resample(resamples[0], chosen[some.start])
                    statistics = self.statistic.resampled(resamples, samples[some], chosen[some])
                    se = np.concatenate([_jackknife_se(each, scheme) for each in statistics], axis=-1)
                    inner[:, samples[some], part.start + chosen[some]] = se
        return inner


def _jackknife_se(statistic: Statistic, scheme: Scheme) -> Array:
    """NaN for a resample that the scheme cannot divide."""
    try:
        return Jackknife(statistic, scheme).se
    except TooLittleData:
        return np.full(statistic.estimate.shape, np.nan)
