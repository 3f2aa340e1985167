"""Run a method on every group of a file, with the library's errors and warnings in the commands' words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.cli.analysis.console import COMMAND_WORDS, Remarks
from leaveout.cli.analysis.inputs import GroupSample
from leaveout.formula.arrays import Mask
from leaveout.formula.pairs import LEAST_ROWS
from leaveout.progress import unwatched
from leaveout.resampling.batch import Alike, Analysis, Refusal, analyse, by_shape
from leaveout.resampling.binding import Bound
from leaveout.resampling.data import Sample
from leaveout.resampling.diagnostics import notices_by_data_set
from leaveout.resampling.methods import Method, Table

Tabulate = Callable[[Analysis[Any], GroupSample], Table]
"""A function that returns a batch's table of results, from its analysis and its first group."""


@dataclass(frozen=True)
class GroupResult:
    """One group's results, which are the data set `index` of a batch."""

    sample: GroupSample
    bound: Bound
    level: float
    is_random: bool
    table: Table
    index: int
    core: Any
    """The jackknife or the bootstrap itself, if it is to be plotted. Those of many groups would fill the memory."""


@dataclass(frozen=True)
class GroupError:
    """Why a group has no results."""

    sample: GroupSample
    error: ValueError


def analyse_groups(
    method: Method[Any],
    samples: Sequence[GroupSample],
    seed: np.random.SeedSequence,
    tabulate: Tabulate,
    remarks: Remarks,
    for_plot: bool = False,
) -> list[GroupResult | GroupError]:
    """Return one formula's result, or error, in each group.

    All start from one seed, so none depends on which other groups there are.
    """
    progress = remarks.progress
    outcomes: dict[int, GroupResult | GroupError] = {}
    notices = {}
    watcher = progress.watch if len(samples) == 1 else unwatched
    alike = _alike(samples, for_plot)
    for analysis in analyse(method, alike, lambda position: samples[position].bound(), lambda _: seed, watcher):
        positions = analysis.positions
        try:
            if isinstance(analysis, Refusal):
                raise analysis.error
            table = _checked_table(analysis, samples[positions[0]], tabulate)
        except ValueError as error:
            for position in positions:
                outcomes[position] = GroupError(samples[position], error)
            continue
        by_data_set = notices_by_data_set(table.diagnoses, analysis.bound.names, len(positions))
        is_unexplained = _is_unexplained(analysis, table)
        is_random = bool(analysis.core.seeds)
        core = analysis.core if for_plot else None
        for index, position in enumerate(positions):
            if is_unexplained[index] and len(positions) > 1:  # alone, it gets the error that names the cause
                (outcomes[position],) = analyse_groups(method, [samples[position]], seed, tabulate, remarks)
            else:
                sample = samples[position]
                outcomes[position] = GroupResult(sample, analysis.bound, method.level, is_random, table, index, core)
                notices[position] = by_data_set.get(index, [])
        if len(samples) > 1:
            progress.advance(len(positions))
    for position in sorted(notices):
        for notice in notices[position]:
            remarks.warn(notice.worded(COMMAND_WORDS), samples[position].subject)
    return [outcomes[position] for position in range(len(samples))]


def _alike(samples: Sequence[GroupSample], one_by_one: bool) -> list[Alike]:
    """Batch the small groups by shape, and leave each large one alone.

    Large groups gain little from a batch, and whether each gets se_of_se by default may depend on its data.
    """
    small = {
        position: [Sample(sample.data)]
        for position, sample in enumerate(samples)
        if sample.data and len(sample.rows) < LEAST_ROWS and not one_by_one
    }
    return by_shape(small) + [Alike([position]) for position in range(len(samples)) if position not in small]


def _checked_table(analysis: Analysis[Any], first: GroupSample, tabulate: Tabulate) -> Table:
    if len(analysis.positions) == 1:
        analysis.method.require_defined(analysis.core, analysis.bound)
    return tabulate(analysis, first)


def _is_unexplained(analysis: Analysis[Any], table: Table) -> Mask:
    """Whether each data set has a NaN for which no diagnosis accounts."""
    has_nan = np.isnan(list(table.columns.values())).any(axis=0)
    for diagnosis in table.diagnoses:
        has_nan &= ~(diagnosis.where & diagnosis.withholds)
    return np.asarray((has_nan | analysis.method.is_undefined(analysis.core)).any(axis=0))
