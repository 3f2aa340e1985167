"""One summary of many groups of replicates at once. Each group gets the bits that its own `Measurement` would give."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.nodes import FormulaError, Node, column_names, substitute
from leaveout.formula.parse import check_statistic
from leaveout.reporting.summaries.binding import bind
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.summaries.mcse import (
    RESAMPLES,
    Measurement,
    failure_columns,
    is_of_events,
    is_smooth,
    measure_batch,
    meets_a_where,
)
from leaveout.resampling.thresholds import comparisons_with_quantiles

RESULT = np.dtype([("value", float), ("mcse", float), ("n_used", np.int64), ("n_failed", np.int64)])
"""A `Summarised` as an element of an array."""
Screen = Callable[[Array, Node, Mapping[str, Array]], Mask | Indices]
"""Takes a batch's jackknife changes, formula and columns. It gives 0 for each group that is beyond doubt."""


class Groups:
    """A summary without `at`, and its columns. These hold one group after another, with `sizes` replicates each."""

    def __init__(
        self,
        summary: Summary,
        columns: Mapping[str, Array],
        constants: Mapping[str, float],
        level: float,
        sizes: Indices,
    ) -> None:
        self._summary = summary
        self._columns = columns
        self._constants = constants
        self._level = level
        self._sizes = sizes
        self._starts = np.cumsum(sizes) - sizes

    def measurement(self, group: int) -> Measurement:
        start, size = self._starts[group], int(self._sizes[group])
        columns = {name: column[start : start + size] for name, column in self._columns.items()}
        return Measurement(self._summary, columns, self._constants, self._level, size)

    def results(self, screen: Screen | None = None) -> tuple[NDArray[Any], Mask]:
        """Return each group's `RESULT`, and a mask of the groups that the screen doubts."""
        results = np.zeros(len(self._sizes), dtype=RESULT)
        is_doubted = np.zeros(len(results), dtype=bool)
        is_done = np.zeros(len(results), dtype=bool)
        with suppress(FormulaError):  # a `Measurement` raises it below, with the summary's name
            for groups, formula, columns in self._batches():
                shape = next(iter(columns.values())).shape
                results["value"][groups], results["mcse"][groups], changes = measure_batch(formula, columns)
                is_used = meets_a_where(formula, columns)
                results["n_used"][groups] = is_used.sum(axis=-1) if is_used.ndim else shape[1]
                results["n_failed"][groups] = self._sizes[groups] - shape[1]
                is_done[groups] = True
                if screen:
                    is_doubted[groups] = _doubted(screen, formula, columns, results["mcse"][groups], changes)
        for group in np.flatnonzero(~is_done).tolist():
            results[group] = self.measurement(group).result
        return results, is_doubted

    def doubted(self, screen: Screen) -> Mask:
        """Return the mask that `results` gives, without measuring a summary that no screen would doubt."""
        is_doubted = np.zeros(len(self._sizes), dtype=bool)
        for groups, formula, columns in self._batches():
            if _can_be_swayed(formula):
                _, mcses, changes = measure_batch(formula, columns)
                is_doubted[groups] = _doubted(screen, formula, columns, mcses, changes)
        return is_doubted

    def _batches(self) -> Iterator[tuple[Indices, Node, dict[str, Array]]]:
        """Yield groups that have one formula and equally many complete replicates, with those as (group, replicate).

        Passed over are the groups with no complete replicate, and those that a `Measurement` resamples by itself.
        """
        formula, columns, is_missing = bind(self._summary, self._columns, self._constants, self._level)
        if comparisons_with_quantiles(formula):
            return
        columns = columns or {"": np.zeros(self._sizes.sum())}  # a formula of constants still needs rows
        sizes = self._sizes  # of the complete replicates
        if is_missing.any():
            columns = {name: column[~is_missing] for name, column in columns.items()}
            sizes = sizes - np.add.reduceat(is_missing, self._starts, dtype=np.intp)
        starts = np.cumsum(sizes) - sizes
        groups = np.flatnonzero(sizes == self._sizes if failure_columns(columns) else sizes)

        # A column that is constant in a group may stand outside a reducer, as in `mean(estimate) - truth`.
        loose = [name for name in column_names(formula, into_reducers=False) if name in columns]
        alike = defaultdict(list)
        keys = zip(sizes[groups].tolist(), *(columns[name][starts[groups]].tolist() for name in loose), strict=True)
        for group, key in zip(groups.tolist(), keys, strict=True):
            alike[key].append(group)
        for (size, *values), members in alike.items():
            constants = dict(zip(loose, values, strict=True))
            its_formula = substitute(formula, constants)
            check_statistic(its_formula, columns)
            for part in chunks(len(members), size if is_smooth(its_formula) else size + RESAMPLES, 2 * CHUNK):
                batch = np.array(members[part])
                stacked = {name: _stacked(column, starts[batch], size) for name, column in columns.items()}
                if all((stacked[name] == value).all() for name, value in constants.items()):
                    yield batch, its_formula, stacked


def _stacked(column: Array, starts: Indices, size: int) -> Array:
    """Return the runs of a column that have these rising starts and one size, as rows."""
    span = column[starts[0] : starts[-1] + size]
    if len(span) == len(starts) * size:  # they touch, so nothing need be copied
        return span.reshape(-1, size)
    return np.asarray(sliding_window_view(column, size)[starts])


def _can_be_swayed(formula: Node) -> bool:
    """Whether a few replicates might sway a summary. None can sway a rate or a quantile."""
    return is_smooth(formula) and not is_of_events(formula)


def _doubted(screen: Screen, formula: Node, columns: Mapping[str, Array], mcses: Array, changes: Array) -> Mask:
    is_doubted = mcses > 0
    if not (is_doubted.any() and _can_be_swayed(formula)):
        return np.zeros_like(is_doubted)
    is_doubted &= screen(changes, formula, columns) != 0
    if is_doubted.any() and is_of_events(formula, columns):
        return np.zeros_like(is_doubted)
    return is_doubted


def end_to_end(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate arrays, without copying a single one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
