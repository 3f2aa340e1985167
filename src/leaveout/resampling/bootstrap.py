"""The bootstrap (Efron 1979) of a batch. Results have the axes (component, data set)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks, lazy, line_starts
from leaveout.formula.draws import WORKLOAD, WORTH_COMPILING, Generators
from leaveout.formula.partition import Partition
from leaveout.formula.resamples import Resamples
from leaveout.formula.selections import Selection
from leaveout.formula.statistic import FormulaStatistic, Selections, Statistic
from leaveout.resampling import inner_se
from leaveout.resampling.degrees_of_freedom import SampleDegrees, welch_df
from leaveout.resampling.designs import Design, unit_design
from leaveout.resampling.direct import DirectDraws, EachKindOnce, Shortcut
from leaveout.resampling.jackknife import Jackknife, ReplicateValues, require_rows, spread
from leaveout.resampling.schemes import Scheme
from leaveout.terminal import Watcher, unwatched

DRAWN_AT_ONCE = 2**20
"""Rows or clusters drawn in one go for a data set. It decides where random numbers go, so results depend on it."""

KEPT = 2**23
"""The most drawn rows to keep in memory for a second pass. More are drawn again from the seeds."""

MOST_UNDEFINED = 0.01
"""The share of the resamples that can be left out without biasing the results."""

_GROUPS = 500
"""The groups that give a large sample's acceleration. Their noise in it is about 0.4 over their number."""

Draws = Iterable[tuple[slice, Selections]]
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class AfterBootstrap:
    """The jackknife-after-bootstrap (Efron 1992)."""

    raw: Array
    noise: Array
    """What a finite number of resamples adds to the square of `raw`."""
    absences: Array
    """The number of usable resamples that lack each row."""

    @property
    def corrected(self) -> Array:
        """`raw` without the noise."""
        return np.sqrt(np.maximum(self.raw**2 - self.noise, 0))


class Bootstrap:
    """The bootstrap of each data set of a batch. `seeds` has one for each data set, or one that draws for them all.

    An infinite replicate counts in the quantiles, and one that is NaN counts nowhere. Over 1% of either leave no se,
    and over 1% of NaN no interval, unless it `drops` them. With `shortcuts`, one for each sample of a single data set,
    the resamples are drawn directly. `threads` share a formula's resamples, and change no result.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        statistic: Statistic,
        scheme: Scheme,
        n_resamples: int,
        seeds: Sequence[np.random.SeedSequence],
        watcher: Watcher = unwatched,
        shortcuts: Sequence[Shortcut] = (),
        threads: int = 1,
        drops: bool = False,
    ) -> None:
        self.statistic = statistic
        self.scheme = scheme
        self.n_resamples = n_resamples
        self.seeds = seeds
        self.estimate = statistic.estimate
        self._watcher = watcher
        self._drops = drops
        self.shortcuts = shortcuts
        self._threads = threads if isinstance(statistic, FormulaStatistic) else 1
        for sample, least in enumerate(statistic.least_sizes):
            spare = 1 if least == 1 else 0  # one row cannot vary
            require_rows(statistic, sample, spare, "the bootstrap")

        drawn_rows = n_resamples * sum(statistic.sizes)
        if statistic.reads_counts and type(scheme) is Scheme and not shortcuts:
            WORKLOAD.expect(len(seeds) * drawn_rows)
        self._keeps_draws = self.estimate.shape[1] * drawn_rows <= KEPT
        self.replicates = ReplicateValues(statistic, n_resamples)
        self._fill_replicates()
        self._sort_out_replicates()

        self.mean_change, self.centred = self._centre(self.replicates.changes)
        self.sd: Array = np.sqrt(self._variance(self.centred))
        """The standard deviation of the finite replicates."""
        self.is_dominated = self._is_dominated()
        self.lacks_se: Mask = self.is_lost | self.is_unbounded | self.is_dominated
        self.se: Array = np.where(self.lacks_se, np.nan, self.sd)
        self.bias: Array = np.where(self.lacks_se, np.nan, self.mean_change)
        self.corrected: Array = self.estimate - self.bias

    def _sort_out_replicates(self) -> None:
        """Mark the replicates that are `ranked` in the quantiles, and those that are `usable` in the se."""
        is_finite = np.isfinite(self.replicates.changes)
        is_ranked = is_finite | np.isinf(self.replicates.values)
        n_ranked, n_finite = is_ranked.sum(axis=-1), is_finite.sum(axis=-1)
        self.n_dropped: Indices = self.n_resamples - n_ranked
        self.n_infinite: Indices = n_ranked - n_finite
        self.why_undefined = self.statistic.why_undefined()
        self.is_in_one_unit: Mask = np.logical_or.reduce([degrees.is_in_one_unit for degrees in self.degrees])

        most = MOST_UNDEFINED * self.n_resamples
        lacks_too_many = self.n_dropped > most
        if self._drops:
            lacks_too_many &= self.statistic.was_undefined()[:, None]
        self.is_lost: Mask = lacks_too_many | self.is_in_one_unit
        is_kept = ~self.is_lost
        self.is_unbounded: Mask = (self.n_resamples - n_finite > most) & is_kept & (not self._drops)
        self.ranked: Mask = is_ranked & is_kept[..., None]
        self.usable: Mask = is_finite & self.ranked
        self.n_ranked: Indices = n_ranked * is_kept
        self.n_usable: Indices = n_finite * is_kept

    def _is_dominated(self) -> Mask:
        """Whether 2% of the replicates make 98% of their squares, as when a divisor is at times near 0."""
        is_dominated = np.zeros(self.sd.shape, dtype=bool)
        has_far_replicate = np.abs(self.centred).max(axis=-1) > 6 * self.sd  # without one, that cannot be
        for place in zip(*(has_far_replicate & (self.n_usable >= 100)).nonzero(), strict=True):
            changes = self.replicates.changes[place][self.usable[place]]
            squares = np.sort(np.square(changes - np.median(changes)))
            all_but_largest = squares[: -len(squares) // 50].sum()
            rounding = len(squares) * (1e-12 * self.estimate[place]) ** 2  # all that ties can differ by
            is_dominated[place] = rounding < all_but_largest < 0.02 * squares.sum()
        return is_dominated

    def _fill_replicates(self) -> None:
        draws: Draws = self._draw_directly() if self.shortcuts else self.draws()
        with self._watcher(self.n_resamples) as advance:
            if self._threads == 1:
                self.replicates.fill(draws, advance)
                return
            for part, _ in self._on_threads(self._fill_part, draws):
                if advance:
                    advance(part.stop - part.start)

    def _fill_part(self, part: slice, resamples: Selections) -> None:
        self.replicates.fill([(part, resamples)], None)

    def _on_threads(
        self, work: Callable[[slice, Selections], Outcome], draws: Draws
    ) -> Iterable[tuple[slice, Outcome]]:
        """Work on each part of the resamples. The parts are drawn in order, and come back in order."""

        @np.errstate(all="ignore")
        def on_part(part: slice, resamples: Selections) -> tuple[slice, Outcome]:
            return part, work(part, resamples)

        if self._threads == 1:
            return (on_part(*drawn) for drawn in draws)
        from joblib import Parallel, delayed

        pool = Parallel(self._threads, backend="threading", return_as="generator")
        outcomes: Iterable[tuple[slice, Outcome]] = pool(delayed(on_part)(*drawn) for drawn in draws)
        return outcomes

    def _draw(self) -> Iterator[tuple[slice, dict[int, Selection]]]:
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        batch_size = self.estimate.shape[1]
        size = self.scheme.resample_size(self.statistic)
        is_large_work = self.n_resamples * size >= WORTH_COMPILING
        for part in chunks(self.n_resamples, size, DRAWN_AT_ONCE):
            count = part.stop - part.start
            resamples: dict[int, Selection] = {}
            for sample in range(len(self.statistic.sizes)):
                drawn = self.scheme.draw(self.statistic, sample, generators, count)
                resamples[sample] = drawn.repeated(batch_size) if len(generators) < batch_size else drawn
                resamples[sample].is_large_work = is_large_work
            yield part, resamples

    def _draw_directly(self) -> Iterator[tuple[slice, dict[int, DirectDraws]]]:
        (seed,) = self.seeds
        generator = np.random.default_rng(seed)
        width = sum(shortcut.width for shortcut in self.shortcuts)
        for part in chunks(self.n_resamples, width, DRAWN_AT_ONCE):
            count = part.stop - part.start
            yield part, {sample: shortcut.draw(generator, count) for sample, shortcut in enumerate(self.shortcuts)}

    def _draw_their_rows(self) -> Iterator[tuple[slice, dict[int, Selection]]]:
        """The rows of the resamples that were drawn directly, from a stream of their own."""
        (seed,) = self.seeds
        generator = np.random.Generator(np.random.PCG64(seed).jumped())
        for part, resamples in self._draw_directly():
            for piece in chunks(part.stop - part.start, sum(self.statistic.sizes), DRAWN_AT_ONCE):
                positions = slice(part.start + piece.start, part.start + piece.stop)
                yield positions, {sample: drawn.with_rows(piece, generator) for sample, drawn in resamples.items()}

    def draws(self) -> Draws:
        """The resamples with their rows, the same each time."""
        if self.shortcuts:
            return self._draw_their_rows()
        return self._kept_draws if self._keeps_draws else self._draw()

    @lazy
    def _kept_draws(self) -> Draws:
        return list(self._draw())

    def forget_draws(self) -> None:
        """Free the resamples' rows. They can be drawn again from the seeds."""
        self._keeps_draws = False
        vars(self).pop("_kept_draws", None)

    def _centre(self, values: Array) -> tuple[Array, Array]:
        """The mean over usable resamples, and the values less that, with 0 for the others."""
        first = values.take(self.usable.argmax(axis=-1) + line_starts(values))[..., None]
        centred = values - first
        is_unusable = ~self.usable
        centred[is_unusable] = 0
        mean = centred.sum(axis=-1, keepdims=True) / self.n_usable[..., None]
        centred -= mean
        centred[is_unusable] = 0
        return (first + mean)[..., 0], centred

    def _variance(self, centred: Array) -> Array:
        squares = (centred * centred).sum(axis=-1)
        return np.where(self.n_usable > 1, squares / (self.n_usable - 1), np.nan)

    def covariance(self, data_set: int = 0) -> Array:
        """The components' covariance matrix in one data set."""
        has_se = ~self.lacks_se[:, data_set]
        covariance = pairwise_covariance(self.centred[:, data_set], self.usable[:, data_set])
        return np.where(has_se & has_se[:, None], covariance, np.nan)

    @lazy
    def jackknife(self) -> Jackknife:
        """The textbook's jackknife under the same scheme, which the studentized interval needs."""
        scheme = EachKindOnce(self.shortcuts) if self.shortcuts else self.scheme.for_jackknife()
        return Jackknife(self.statistic, scheme, watcher=self._watcher, is_textbook=True)

    @lazy
    def for_acceleration(self) -> Jackknife:
        """The jackknife that gives BCa's acceleration. It is of groups if that of rows would outlast the resamples."""
        is_long = self.statistic.is_recomputed and max(self.statistic.sizes) > max(self.n_resamples, 4 * _GROUPS)
        if is_long and self.scheme.is_delete_one() and not self.shortcuts:
            return Jackknife(self.statistic, _RandomGroups(), watcher=self._watcher, is_textbook=True)
        return self.jackknife

    @lazy
    def degrees(self) -> list[SampleDegrees]:
        """The df that the default jackknife would have for each sample. They need none of its replicates."""
        statistic = self.statistic
        scheme = self.scheme.for_jackknife()
        designs = [scheme.leave_out(statistic, sample, []) for sample in range(len(statistic.sizes))]
        return [
            SampleDegrees(statistic, sample, replace(design, deletions=())) for sample, design in enumerate(designs)
        ]

    @lazy
    def df(self) -> Array:
        """The degrees of freedom of the expanded intervals.

        Several samples have Welch's df, or the least of their own if the jackknife that Welch's needs would take longer
        than the bootstrap.
        """
        dfs = [np.broadcast_to(degrees.df, self.estimate.shape) for degrees in self.degrees]
        if len(dfs) == 1 or sum(self.statistic.sizes) > self.n_resamples:
            return np.asarray(np.min(dfs, axis=0))
        return welch_df(dfs, self.jackknife.variances)

    @lazy
    def of_pivots(self) -> Bootstrap:
        """The bootstrap whose resamples give the studentized interval."""
        scheme = self.scheme.for_pivots()
        if scheme is self.scheme:
            return self
        return Bootstrap(self.statistic, scheme, self.n_resamples, self.seeds, self._watcher, drops=self._drops)

    @lazy
    def delete_one(self) -> Jackknife:
        """The default jackknife of single rows, whose pairs give `se_of_se`."""
        self._require_single_rows()
        return Jackknife(self.statistic, Scheme(), watcher=self._watcher)

    @np.errstate(all="ignore")
    def se_of_se(self) -> Array:
        """The jackknife-after-jackknife, with the variance that a finite number of resamples gives the se."""
        variance = self.delete_one.se_of_se() ** 2 + self._influence_variance / self.n_usable
        return np.where(self.lacks_se, np.nan, np.sqrt(variance))

    @lazy
    @np.errstate(all="ignore")
    def _influence_variance(self) -> Array:
        """The variance of ψ = ((t* − t̄*)² − se²) / (2 se), which is a resample's influence on the se."""
        _, centred_squares = self._centre(self.centred * self.centred)
        return np.where(self.sd == 0, 0, self._variance(centred_squares) / (4 * self.sd**2))

    def _require_single_rows(self) -> None:
        if len(self.statistic.sizes) > 1 or not self.scheme.is_delete_one():
            raise ValueError("se_of_se needs data of one sample, and no scheme or weights.")

    @lazy
    def after(self) -> AfterBootstrap:
        """The jackknife-after-bootstrap: the spread of seⱼ, the sd over the resamples that lack row j."""
        self._require_single_rows()
        (n,) = self.statistic.sizes
        centred = self.centred
        with np.errstate(all="ignore"):
            powers = np.concatenate([self.usable.astype(np.float64), centred, centred * centred])
            totals = np.zeros((*powers.shape[:2], n))

            def where_absent(part: slice, resamples: Selections) -> Array:
                assert isinstance(resamples[0], Resamples)
                return resamples[0].sums_where_absent(powers[..., part])

            for _, part_totals in self._on_threads(where_absent, self.draws()):
                totals += part_totals
            absences, sums, squares = np.split(totals, 3)
            variances = np.maximum(squares - sums * sums / absences, 0) / (absences - 1)
            raw = spread(np.sqrt(np.where(absences > 1, variances, np.nan)))
            noise = (n - 1) * self._influence_variance * ((1 / absences).mean(axis=-1) - 1 / self.n_usable)
        return AfterBootstrap(raw, np.where(self.sd == 0, 0, noise), absences)

    @lazy
    def inner_se(self) -> Array:
        """Each resample's own jackknife se."""
        se_statistic = inner_se.as_statistic(self.statistic, self.scheme)
        with self._watcher(self.n_resamples) as advance:
            if se_statistic:
                replicates = ReplicateValues(se_statistic, self.n_resamples)
                replicates.fill(self.draws(), advance)
                return np.asarray(replicates.values)
            inner = np.full(self.usable.shape, np.nan)
            for part, resamples in self.draws():
                for data_sets, chosen, se in inner_se.by_jackknife(self.statistic, self.scheme, resamples):
                    inner[:, data_sets, part.start + chosen] = se
                    if advance:
                        advance(len(chosen))
        return inner


@np.errstate(all="ignore")
def pairwise_covariance(centred: Array, is_usable: Mask) -> Array:
    """Each pair's covariance over the resamples that both can use. `centred` is 0 in a component's other resamples."""
    usable = is_usable.astype(np.float64)
    counts = usable @ usable.T
    sums = centred @ usable.T
    return np.where(counts > 1, (centred @ centred.T - sums * sums.T / counts) / (counts - 1), np.nan)


class _RandomGroups(Scheme):
    """Leaves out each of `_GROUPS` groups of rows. The groups are the same in every call."""

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return unit_design(Partition(np.random.default_rng(0).permutation(statistic.sizes[sample]) % _GROUPS))
