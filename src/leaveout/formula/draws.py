"""The integer part of a bootstrap: random words, the units that they pick, and how often each is picked.

A compiled loop goes from the words to the counts in one step, and gives the same bits. Loading it takes a quarter of a
second or more, so a process does that only once its work is large.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Indices, Mask, chunks, join_ranges, lazy

Generators = Sequence[np.random.Generator]
"""A random generator for each data set of a batch."""

Counts = NDArray[np.uint8]
"""How often each unit is picked. The chance that a count passes 255 is under one in 256 factorial."""

COMPILED = "leaveout.formula.compiled"
"""The module of the compiled loops."""

WORTH_COMPILING = 2**25
"""The picks that are large work. A process that has drawn so many is likely to draw enough more to repay numba."""


class Workload:
    """The picks that this process has counted, and whether it has turned to the compiled loop."""

    def __init__(self) -> None:
        self.is_large = False
        self.done = 0

    def expect(self, picks: float) -> None:
        """Turn to the compiled loop now, if these further picks would repay its loading."""
        if self.done + picks >= WORTH_COMPILING or COMPILED in sys.modules:
            self.is_large = True


WORKLOAD = Workload()


class DrawnIndices:
    """Resamples that each pick some of k units, with replacement. By default they pick k.

    `listed` is (data set, resample, pick), and `counts` is (data set, resample, unit), as is `shape`.
    """

    def __init__(self, listed: Indices, k: int | None = None) -> None:
        self.listed = listed
        self.shape = *listed.shape[:2], k or listed.shape[-1]

    @lazy
    def counts(self) -> Counts:
        batch_size, count, k = self.shape
        if _is_worth_compiling(batch_size, k, count):
            return _tally_compiled(self.listed, k)
        WORKLOAD.done += self.listed.size
        return _tally(self.listed, k)

    def of(self, data_set: int) -> DrawnIndices:
        return DrawnIndices(self.listed[[data_set]], self.shape[-1])


class CountedIndices(DrawnIndices):
    """Picks that were counted as they were drawn. They are listed only if that is asked for, by drawing them again."""

    def __init__(self, counts: Counts, listers: Sequence[Callable[[], Indices]]) -> None:
        """`listers` has a function for each data set, which draws its picks again and lists them."""
        self.counts = counts
        self.shape = counts.shape
        self._listers = listers

    @lazy
    def listed(self) -> Indices:
        return np.concatenate([lister() for lister in self._listers])

    def of(self, data_set: int) -> DrawnIndices:
        return CountedIndices(self.counts[[data_set]], [self._listers[data_set]])


def repeated(picks: DrawnIndices, batch_size: int) -> DrawnIndices:
    """Repeat one data set's resamples for every data set of a batch.

    The counts are copied, since a product with a broadcast array can round otherwise than a data set's own.
    """
    return CountedIndices(np.repeat(picks.counts, batch_size, axis=0), [lambda: picks.listed] * batch_size)


def draw_indices(generators: Generators, k: int, count: int, are_counted: bool, size: int = 0) -> DrawnIndices:
    """Draw `count` resamples for each data set. Each picks `size` of the k units, or by default k of them.

    `are_counted` says whether their counts will be read.
    """
    shape = count, size or k
    if are_counted and _is_worth_compiling(len(generators), k, count):
        return _draw_counted(generators, k, shape)
    return DrawnIndices(draw_integers(generators, k, shape), k)


def draw_short_blocks(
    generator: np.random.Generator, n: int, count: int, length: float, are_counted: bool
) -> DrawnIndices:
    """`count` resamples of n rows, in which each row starts a new block with the chance 1 / `length`.

    That chance is rounded to a multiple of 2⁻¹⁶, so this is only for short blocks.
    """
    words = generator.bit_generator.random_raw(math.ceil(count * n / 4)).view(np.uint16)[: count * n]
    is_first = words.reshape(count, n) < round(2**16 / length)
    is_first[:, 0] = True
    (starts,) = draw_integers([generator], n, (int(np.count_nonzero(is_first)),))
    lister = partial(_rows_of_blocks, is_first, starts)
    if not (are_counted and _is_worth_compiling(1, n, count)):
        return DrawnIndices(lister())
    from leaveout.formula.compiled import count_blocks

    counts = np.zeros((1, count, n), dtype=np.uint8)
    count_blocks(is_first, starts.astype(np.uint32, copy=False), counts[0])
    return CountedIndices(counts, [lister])


def _is_worth_compiling(batch_size: int, k: int, count: int) -> bool:
    """Whether the compiled loop should count `count` resamples of k units for each data set."""
    WORKLOAD.expect(batch_size * count * k)
    # A few picks would not repay the call, and the resamples of a few units often need their rows after all.
    if not (count * k >= 2000 and k >= 10 and WORKLOAD.is_large):
        return False
    from leaveout.formula import compiled

    return compiled.IS_ENABLED


# Drawing and counting in NumPy, which defines the results


@cache
def _word(bound: int) -> np.dtype[Any]:
    """The narrowest unsigned type for which under 1 in 32 random words is rejected and drawn again."""
    bits = next(bits for bits in (16, 32, 64) if 2**bits % bound < 2**bits / 32)
    return np.dtype(f"u{bits // 8}")


def _bin_width(bound: int) -> int:
    return int(256 ** _word(bound).itemsize // bound)


def _bins(generator: np.random.Generator, bound: int, count: int) -> NDArray[Any]:
    """Draw `count` random words, and return which of `bound` equal bins each falls into. A few fall beyond the last."""
    word = _word(bound)
    words = generator.bit_generator.random_raw(math.ceil(count * word.itemsize / 8)).view(word)[:count]
    words //= word.type(_bin_width(bound))
    return words


def draw_integers(generators: Generators, bound: int, shape: tuple[int, ...]) -> Indices:
    """Uniform integers below `bound`, as (data set, *shape).

    Raw words fall into `bound` bins of equal width, and the few beyond the last bin are drawn again. That is
    exact, and several times as fast as `Generator.integers`.
    """
    count = math.prod(shape)
    drawn = np.zeros((len(generators), count), dtype=np.min_scalar_type(bound))
    if bound <= 1:
        return drawn.reshape(len(generators), *shape)
    for integers, generator in zip(drawn, generators, strict=True):
        integers[...] = bins = _bins(generator, bound, count)
        (rejected,) = (bins >= bound).nonzero()
        if len(rejected):
            integers[rejected] = generator.integers(bound, size=len(rejected))
    return drawn.reshape(len(generators), *shape)


def draw_breaks(generator: np.random.Generator, chance: float, size: int) -> Indices:
    """The places between 0 and `size`, in order, where a block ends if each row ends one with this chance."""
    breaks = np.zeros(1, dtype=np.intp)
    while breaks[-1] < size:
        expected = (size - breaks[-1]) * chance
        waits = generator.standard_exponential(math.ceil(expected + 3 * math.sqrt(expected))) / -math.log1p(-chance)
        breaks = np.concatenate([breaks, breaks[-1] + np.cumsum(waits.astype(np.intp) + 1)])
    return breaks[1 : np.searchsorted(breaks, size)]


def _rows_of_blocks(is_first: Mask, starts: Indices) -> Indices:
    """One data set's resamples, from a (resample, place) mask of where blocks begin, and those blocks' first rows."""
    lengths = np.diff(np.flatnonzero(is_first), append=is_first.size)
    rows = join_ranges(starts, lengths)
    return np.asarray(rows.reshape(1, *is_first.shape) % is_first.shape[-1])


def _tally(listed: Indices, k: int) -> Counts:
    resamples = listed.reshape(-1, listed.shape[-1])
    counts = np.empty((len(resamples), k), dtype=np.uint8)
    # Each resample of a chunk gets its own k bins, so that one bincount serves them all.
    step = min(max(1, CHUNK // 4 // k), len(resamples))
    starts = np.repeat(np.arange(0, step * k, k, dtype=np.min_scalar_type(step * k)), resamples.shape[-1])
    for part in chunks(len(resamples), 1, step):
        units = resamples[part].ravel()
        bins = units + starts[: len(units)]
        counts[part] = np.bincount(bins, minlength=counts[part].size).reshape(-1, k)
    return counts.reshape(*listed.shape[:2], k)


# Drawing and counting with the compiled loop


def _tally_compiled(listed: Indices, k: int) -> Counts:
    from leaveout.formula.compiled import count_bins

    resamples = np.ascontiguousarray(listed, dtype=_word(k)).reshape(-1, listed.shape[-1])
    counts = np.zeros((*listed.shape[:2], k), dtype=np.uint8)
    count_bins(resamples, k, k, counts.ravel(), np.empty(len(resamples), dtype=np.intp))
    return counts


def _draw_counted(generators: Generators, k: int, shape: tuple[int, int]) -> CountedIndices:
    """Draw and count picks in one step. The counts and the generators' final states match those of `draw_integers`."""
    from leaveout.formula.compiled import count_bins, count_redrawn

    count, size = shape
    bin_count = (256 ** _word(k).itemsize - 1) // _bin_width(k) + 1
    end_to_end = np.zeros(len(generators) * count * k + bin_count, dtype=np.uint8)
    rejected = np.empty((len(generators), count), dtype=np.intp)
    listers = []
    for data_set, generator in enumerate(generators):
        counts = end_to_end[data_set * count * k :]
        listers.append(partial(_listed_from, generator.bit_generator.state, k, shape))
        count_bins(_bins(generator, k, count * size).reshape(shape), k, bin_count, counts, rejected[data_set])
    totals = rejected.sum(axis=-1).tolist()
    redrawn = [generator.integers(k, size=total) for generator, total in zip(generators, totals, strict=True) if total]
    if redrawn:
        count_redrawn(np.concatenate(redrawn), rejected.ravel(), k, end_to_end)
    return CountedIndices(end_to_end[:-bin_count].reshape(len(generators), count, k), listers)


def _listed_from(state: Mapping[str, Any], k: int, shape: tuple[int, int]) -> Indices:
    generator = np.random.default_rng(0)
    generator.bit_generator.state = state
    return draw_integers([generator], k, shape)
