"""Run a method on many data sets: the groups of `by=` or of an equality test, or the replicates of a study.

Data sets of one shape are stacked, and resampled at once. Each gets the same numbers as it would alone.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from leaveout.formula.arrays import LARGE, LEAST_LONG, Array, Indices, chunks
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.binding import Bound
from leaveout.resampling.block_length import with_block_length
from leaveout.resampling.data import Sample, as_floats, column_sources, is_numeric_vector
from leaveout.resampling.methods import Core, JackknifeMethod, Method
from leaveout.resampling.undefined import require_suitable_rows
from leaveout.terminal import Watcher, unwatched

SeedOf = Callable[[int], np.random.SeedSequence]
"""A function from a data set's position to its seed. Data sets that get the same object share their resamples."""


@dataclass(frozen=True)
class Analysis(Generic[Core]):
    """A method's resampling of the data sets at some positions. `bound` has the names and the rows of the first."""

    method: Method[Core]
    positions: Sequence[int]
    bound: Bound
    core: Core


class Refusal(NamedTuple):
    """Why some data sets have no results."""

    positions: Sequence[int]
    error: ValueError


class Alike(NamedTuple):
    """Data sets whose columns have the same names and lengths."""

    positions: Sequence[int]
    stacked: Callable[[str], Array | None] = lambda name: None
    """Gives the column that a formula calls by a name, as (data set, row), if it holds plain numbers."""
    for_jackknife: Callable[[], Bound] | None = None
    """Gives them all as one batch with a scheme of its own, which serves only the jackknife. A survey's domains do."""


def by_shape(data_sets: Mapping[int, list[Sample]]) -> list[Alike]:
    """Group the data sets, which are keyed by position, by their shape."""
    shapes: dict[Any, dict[int, list[Sample]]] = defaultdict(dict)
    for position, samples in data_sets.items():
        shape = tuple((len(sample), sample.name, sample.names) for sample in samples)
        shapes[shape][position] = samples
    return [Alike(list(alike), partial(_stacked, list(alike.values()))) for alike in shapes.values()]


def _stacked(data_sets: list[list[Sample]], name: str) -> Array | None:
    source = column_sources(data_sets[0])[1].get(name)
    columns = [source.column_in(samples) for samples in data_sets] if source else []
    if not (columns and all(map(is_numeric_vector, columns))):
        return None
    return np.array([as_floats(column, name) for column in columns])


def analyse(
    method: Method[Core],
    data_sets: Iterable[Alike],
    bind: Callable[[int], Bound],
    seed_of: SeedOf,
    watcher: Watcher = unwatched,
) -> Iterator[Analysis[Core] | Refusal]:
    """Run the method on every data set, in batches. `bind` joins the statistic to the data set at a position."""
    for alike in data_sets:
        for batch in _batches(method, alike, bind):
            if isinstance(batch, Refusal):
                yield batch
                continue
            positions, bound = batch
            try:
                yield _analysed(method, positions, bound, seed_of, watcher if len(positions) == 1 else unwatched)
            except ValueError as error:
                yield Refusal(positions, error)


def _analysed(
    method: Method[Core], positions: Sequence[int], bound: Bound, seed_of: SeedOf, watcher: Watcher
) -> Analysis[Core]:
    statistic = bound.statistic
    if np.count_nonzero(statistic.has_model):
        require_suitable_rows(statistic, bound.samples)
    seeds = list(dict.fromkeys(map(seed_of, positions))) if method.is_random(statistic, bound.scheme) else []
    scheme = with_block_length(bound.scheme, statistic)
    return Analysis(method, positions, bound, method.resample(statistic, scheme, seeds, watcher))


def _batches(
    method: Method[Core], alike: Alike, bind: Callable[[int], Bound]
) -> Iterator[tuple[Sequence[int], Bound] | Refusal]:
    """Yield batches of data sets, as positions and a bound statistic, and a `Refusal` for any that cannot be bound.

    The first data set that can be bound shows whether the others can be stacked. Those that cannot go alone.
    """
    if alike.for_jackknife and isinstance(method, JackknifeMethod):
        yield alike.positions, alike.for_jackknife()
        return
    for start, position in enumerate(alike.positions):
        first = _alone(position, bind)
        is_last = start == len(alike.positions) - 1
        if not (is_last or isinstance(first, Refusal)) and all(sample.omitted is None for sample in first[1].samples):
            break
        yield first
    else:
        return

    _, bound = first
    positions = np.array(alike.positions)
    is_left = np.arange(len(positions)) >= start
    for members, statistic in _stacks(method, alike, bound, start):
        is_left[members] = False
        yield positions[members].tolist(), replace(bound, statistic=statistic)
    for other in positions[is_left].tolist():
        yield first if other == position else _alone(other, bind)


def _alone(position: int, bind: Callable[[int], Bound]) -> tuple[Sequence[int], Bound] | Refusal:
    try:
        return [position], bind(position)
    except ValueError as error:
        return Refusal([position], error)


def _stacks(method: Method[Core], alike: Alike, first: Bound, start: int) -> Iterator[tuple[Indices, FormulaStatistic]]:
    """Yield batches of the data sets from `start` on, as indices and a statistic of `first`'s formulas.

    One with a gap, an infinity or a long id is in none, since `bind` must check it. There are no batches if the data
    sets are large, or if the statistic or the scheme of `first` suits only its own data set.
    """
    statistic = first.statistic
    if not (isinstance(statistic, FormulaStatistic) and first.scheme.takes_batches) or statistic.has_model.any():
        return
    if max(statistic.sizes) > LARGE:
        return
    columns = {}
    is_wanted = np.arange(len(alike.positions)) >= start
    for name in statistic.columns:
        column = alike.stacked(name)
        if column is None:
            return
        columns[name] = column
        is_wanted &= (np.abs(column) < LEAST_LONG).all(axis=-1)
    members = np.flatnonzero(is_wanted)
    batch_size = 1 if method.simultaneous else method.batch_size(sum(statistic.sizes), first.scheme)
    for part in chunks(len(members), 1, batch_size):
        samples = [{name: columns[name][members[part]] for name in sample} for sample in statistic.samples]
        yield members[part], FormulaStatistic(statistic.formulas, samples)
