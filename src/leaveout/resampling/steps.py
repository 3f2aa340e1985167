"""Detect a function that hides a quantile, for which the jackknife has no se.

Its replicates take a few values, however many distinct rows there are. So do those of a proportion, whose se is right.
But where every row is there twice, leaving one out moves a proportion half as far, and does not so move a quantile.
"""

from collections.abc import Callable

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.resampling.callables import CallableStatistic

_MOST_STEPS = 7
"""The replicates of an interquartile range or a median deviation take no more values than this."""


def moves_in_steps(
    statistic: CallableStatistic, sample: int, changes: Array, left_out: Callable[[Indices], list[Indices]]
) -> Mask:
    """Whether each component's replicates move in steps, as those of a quantile do.

    `changes` are (component, replicate), and `left_out` gives the rows that some replicates lack.
    """
    is_stepwise = np.zeros(len(changes), dtype=bool)
    for component, component_changes in enumerate(changes):
        if len(np.unique(component_changes[:50])) > _MOST_STEPS or not np.isfinite(component_changes).all():
            continue
        steps, first_replicates = np.unique(component_changes, return_index=True)
        if not (1 < len(steps) <= _MOST_STEPS and _has_variety(statistic, sample, len(component_changes), len(steps))):
            continue
        deletions = left_out(first_replicates[np.abs(steps) > 1e-9 * np.abs(steps).max()])
        is_stepwise[component] = not _halves_when_doubled(statistic, sample, deletions, component)
    return is_stepwise


def _has_variety(statistic: CallableStatistic, sample: int, replicate_count: int, step_count: int) -> bool:
    """Whether a smooth statistic would take more values. Symmetric data tie its replicates, but only in pairs."""
    columns = statistic.samples[sample].numeric_columns()
    distinct_count = max((len(np.unique(column)) for column in columns), default=0)
    return min(distinct_count, replicate_count) > 2 * step_count


def _halves_when_doubled(statistic: CallableStatistic, sample: int, deletions: list[Indices], component: int) -> bool:
    def effects(copies: int) -> Array:
        whole = [np.tile(np.arange(n), copies) for n in statistic.sizes]
        selections = [[*whole[:sample], np.delete(whole[sample], rows), *whole[sample + 1 :]] for rows in deletions]
        values = np.array([statistic.on_rows(rows)[component] for rows in [whole, *selections]])
        return np.asarray(values[1:] - values[0])

    once = effects(1)
    twice = effects(2)
    return bool((np.abs(twice - 0.45 * once) <= 0.15 * np.abs(once)).all())
