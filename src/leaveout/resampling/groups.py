"""Data split into the groups of `by=` and `--by`, with a statistic to join to each.

A group of a survey is a domain: the other rows stay in the design, with the weight 0. A formula needs only one such row
for each unit that the domain lacks. Any other group is a sample by itself.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice, NoticeCarrier, RowsAtFault, require_choice
from leaveout.formula.arrays import CHUNK, LARGE, Array, Indices, lazy
from leaveout.formula.leave_two_out import LEAST_ROWS
from leaveout.formula.nodes import WEIGHTS, lags_in
from leaveout.formula.parse import is_bare_name, parse_statistic
from leaveout.formula.partition import Partition
from leaveout.resampling.batch import Alike
from leaveout.resampling.binding import (
    Bound,
    Sampling,
    StatisticLike,
    bind,
    columns_named_in,
    measured_columns,
    readable_formulas,
    written_formulas,
)
from leaveout.resampling.checked_function import Calling
from leaveout.resampling.data import Sample, as_floats, as_samples, from_records, is_numeric_vector, lacking_rows
from leaveout.resampling.domains import batch_of_domains
from leaveout.resampling.formulas import declared_categories, text_levels, used_columns
from leaveout.resampling.labels import Numbered, column_called, numbered
from leaveout.resampling.replicate_weights import SuppliedReplicates
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.simulated import Simulated
from leaveout.resampling.surveys import Stratified
from leaveout.resampling.weights import Weighting


@dataclass(frozen=True)
class Group:
    """The rows that share a label in each `by` column. Without such columns, there is one group with no labels."""

    labels: tuple[Any, ...]
    rows: Indices

    @property
    def name(self) -> str:
        """The group's name in messages. Its labels are not shortened, so no two groups have one name."""
        return ", ".join(map(repr, self.labels))

    def title(self, statistic: str) -> str:
        """The name of one of the group's results."""
        return f"{', '.join(map(str, self.labels))}: {statistic}" if self.labels else statistic


def groups_in(by: Sequence[Numbered], rows: Indices, levels: Sequence[Sequence[Any] | None] = ()) -> list[Group]:
    """The groups of some rows, in the order in which they first appear.

    If any column has `levels`, they are sorted instead: each column by its levels, or else as its labels appear.
    """
    if not by:
        return [Group((), rows)]
    numbers = by[0].numbers.take(rows)
    for column in by[1:]:  # numbered afresh each time, so that the product cannot overflow
        _, numbers = np.unique(numbers * len(column.labels) + column.numbers[rows], return_inverse=True)
    partition = Partition(numbers)  # in which a label that these rows lack has an empty group
    in_order = rows.take(partition.members)
    by_group = [members for members in np.split(in_order, partition.starts[1:]) if len(members)]
    groups = []
    for members in sorted(by_group, key=lambda members: members[0]):
        groups.append(Group(tuple(column.labels[column.numbers[members[0]]] for column in by), members))
    if not any(levels):
        return groups
    orders = [its_levels or column.labels for its_levels, column in zip(levels, by, strict=True)]
    ranks = [{label: rank for rank, label in enumerate(order)} for order in orders]
    return sorted(groups, key=lambda group: [rank[label] for rank, label in zip(ranks, group.labels, strict=True)])


@dataclass
class GroupedData:
    """A statistic, the whole data with their sampling, and the groups. A group is known by its position among those."""

    data: Any
    statistic: StatisticLike
    sampling: Sampling
    by: list[str]
    groups: list[Group]
    nan_policy: str = "raise"
    calling: Calling = field(default_factory=Calling)
    row_labels: Indices | None = None
    """What results call each row, if not its position."""

    @property
    def names(self) -> list[str]:
        """The names of the results of a group to which the statistic cannot be joined."""
        return list(written_formulas(self.statistic))

    @lazy
    def _sample(self) -> Sample:
        (sample,) = as_samples(self.data)
        return sample

    @lazy
    def _fitted(self) -> tuple[Scheme, Weighting | None]:
        return self.sampling.fitted([self._sample])

    @property
    def scheme(self) -> Scheme:
        """The scheme, with the labels of all the rows."""
        scheme, _ = self._fitted
        return scheme

    @lazy
    def _used_columns(self) -> Sample | None:
        """The columns from which the groups are cut, or None if each must have them all.

        A function must, and so must `Simulated`. So must data with a fault, since its message is about the whole data.
        """
        sample = self._sample
        names, sources = sample.sources
        with suppress(ValueError):
            if callable(self.statistic) or isinstance(self.scheme, Simulated):
                return None
            texts = written_formulas(self.statistic).values()
            formulas = [parse_statistic(text, names, self.sampling.measured) for text in texts]
            read = used_columns([sample], formulas).get(0, {})
            columns = {name: sources[name].column_in([sample]) for name in read or list(sources)[:1]}
            return Sample(columns | {name: read[name] for name in read if is_numeric_vector(columns[name])})
        return None

    @lazy
    def _group_of_row(self) -> Indices:
        """The position of each row's group, or −1 if it is in none."""
        positions = np.full(len(self._sample), -1)
        for position, group in enumerate(self.groups):
            positions[group.rows] = position
        return positions

    def rows(self, position: int) -> Indices:
        """The rows that a group's statistic is joined to."""
        rows = self.groups[position].rows
        if not self.sampling.is_survey:
            return rows
        if self._used_columns is not None and isinstance(self.scheme, Stratified | SuppliedReplicates):
            return self.scheme.rows_for_domain(rows)
        return np.arange(len(self._sample))

    def bound(self, position: int, for_estimate: bool = False) -> Bound:
        """The statistic joined to one group. The estimate alone needs no scheme, unless that has weights."""
        group = self.groups[position]
        data, label, sampling = self.data, "data", self.sampling
        if sampling.is_survey:
            scheme, weighting = self._fitted
            assert weighting is not None
            rows = self.rows(position)
            if self._used_columns is not None and isinstance(scheme, Stratified | SuppliedReplicates):
                data, scheme = Sample(self._used_columns.take(rows)), scheme.for_rows(rows)
            weights = np.where(self._group_of_row[rows] == position, weighting.values[rows], 0)
            sampling = replace(sampling, domain=(scheme, replace(weighting, values=weights)))
        elif for_estimate or len(group.rows) < len(self._sample):
            label = f"data[{group.name}]"
            data = Sample((self._used_columns or self._sample).take(group.rows), label)
            sampling = replace(sampling, scheme=None if for_estimate else self.scheme.for_rows(group.rows))
        return bind(data, self.statistic, self.nan_policy, label, sampling, self.calling)

    def located(self, error: ValueError, position: int) -> ValueError:
        """An error about a group, with the rows that it names counted in the whole data."""
        if not (isinstance(error, NoticeCarrier) and error.notice.rows):
            return error
        notice = copy.copy(error.notice)
        notice.rows = RowsAtFault(tuple(self.rows(position)[list(error.notice.rows.positions)].tolist()), "data")
        return type(error)(notice)

    def alike(self) -> list[Alike]:
        """The groups that can be batched together, and each other one alone.

        Small samples go by size. Large ones gain little from a batch, and how quickly each gets se_of_se depends on its
        data.
        """
        if self.sampling.is_survey:
            batches = self._domain_batches()
        else:
            by_size = defaultdict(list)
            for position, group in enumerate(self.groups):
                if len(group.rows) < LEAST_ROWS:
                    by_size[len(group.rows)].append(position)
            batches = [Alike(positions, partial(self._stacked, positions)) for positions in by_size.values()]
        batched = {position for batch in batches for position in batch.positions}
        return batches + [Alike([position]) for position in range(len(self.groups)) if position not in batched]

    def _domain_batches(self) -> list[Alike]:
        """Domains of about the same size, if the survey has clusters and the statistic reads only sums."""
        if len(self.groups) == 1 or callable(self.statistic):
            return []
        try:
            scheme, weighting = self._fitted
            if not (isinstance(scheme, Stratified) and weighting) or scheme.units.is_each_row:
                return []
            sampling = replace(self.sampling, domain=(scheme, weighting.without(self._group_of_row < 0)))
            whole = bind(self._sample, self.statistic, self.nan_policy, "data", sampling)
        except ValueError:  # joining it to each domain will say what is wrong
            return []
        if not whole.statistic.reads_only_sums:
            return []
        is_counted = whole.samples[0].data[WEIGHTS.name] > 0
        has_weight = np.bincount(self._group_of_row[is_counted], minlength=len(self.groups)) > 0
        batches: list[dict[int, Indices]] = []
        for position, group in sorted(enumerate(self.groups), key=lambda item: len(item[1].rows)):
            if has_weight[position] and len(group.rows) < LARGE:
                if not batches or len(batches[-1]) * max(len(group.rows), len(scheme.units)) > 2 * CHUNK:
                    batches.append({})
                batches[-1][position] = group.rows
        return [Alike(list(its), for_jackknife=partial(batch_of_domains, whole, [*its.values()])) for its in batches]

    def _stacked(self, positions: list[int], name: str) -> Array | None:
        _, sources = self._sample.sources
        column = sources[name].column_in([self._sample]) if name in sources else None
        if column is None or not is_numeric_vector(column):
            return None
        rows = np.array([self.groups[position].rows for position in positions])
        return as_floats(column.take(rows.ravel()), name).reshape(rows.shape)


_NO_SAMPLING, _NO_CALLING, _EVERY_ROW = Sampling(), Calling(), Group((), np.arange(0))


class WholeData(GroupedData):
    """Data that are not split. They may be of several samples, and are joined to their statistic already."""

    def __init__(self, bound: Bound) -> None:
        super().__init__(None, "", _NO_SAMPLING, [], [_EVERY_ROW], calling=_NO_CALLING)
        self._bound = bound

    def rows(self, position: int) -> Indices:
        sizes = [len(sample if sample.omitted is None else sample.omitted) for sample in self._bound.samples]
        return np.arange(max(sizes))

    def bound(self, position: int, for_estimate: bool = False) -> Bound:
        return self._bound

    def located(self, error: ValueError, position: int) -> ValueError:
        return error

    def alike(self) -> list[Alike]:
        return [Alike([0])]


def split(
    data: Any, statistic: StatisticLike, by: Any, sampling: Sampling, nan_policy: str, calling: Calling
) -> GroupedData:
    """Split a user's table by the columns that `by` names. It is copied, since some results are computed later."""
    require_choice("nan_policy", nan_policy, ["raise", "omit"])
    names = [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        raise ValueError(f"by must be the name of a column, or a list of names, not {by!r:.60}.")
    sample, *others = as_samples(from_records(data))
    if others:
        raise LibraryError("by needs one table. Put the samples' columns in a dict or a DataFrame.")
    columns = {name: column_called(sample, name, "by") for name in names}
    is_labelled = ~lacking_rows(Sample(columns), nan_policy)
    levels = [declared_categories(column) for column in columns.values()]
    numberings = [numbered(column) for column in columns.values()]
    groups = groups_in(numberings, np.flatnonzero(is_labelled), [its if its is None else list(its) for its in levels])
    if lags_in(readable_formulas(statistic)) and not is_labelled.all():
        problem = "A label is missing in {rows}, so lag cannot tell which series has a gap."
        raise LibraryError(
            Notice(problem, "Fill it in, or remove the row.", rows=sample.at_fault(np.flatnonzero(~is_labelled)))
        )
    statistic = statistic if callable(statistic) else copy.copy(statistic)
    sampling = replace(copy.deepcopy(sampling), levels=text_levels([[sample]], columns_named_in(statistic)))
    if any(is_bare_name(text.strip()) for text in written_formulas(statistic).values()):
        sampling = replace(sampling, measured=measured_columns([sample], [*sampling.design_columns, *names]))
    return GroupedData(sample.copy(), statistic, sampling, list(columns), groups, nan_policy, calling)
