"""The scheme for grouped data, which leaves out or draws whole clusters."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from leaveout.errors import PYTHON_WORDS, LibraryError, Mention, Notice, counted, listed
from leaveout.formula.arrays import Indices
from leaveout.formula.draws import Generators, draw_indices
from leaveout.formula.partition import Partition
from leaveout.formula.resamples import ClusterDraws, Resamples
from leaveout.formula.selections import Selection
from leaveout.formula.statistic import Statistic
from leaveout.resampling.checks import TooLittleData, true_or_false
from leaveout.resampling.data import Sample
from leaveout.resampling.designs import ClusterDesign, Design, unit_design
from leaveout.resampling.labels import (
    Numbered,
    as_label_column,
    combined,
    groups_of,
    label_columns,
    may_be_names,
    numbered,
    require_length,
)
from leaveout.resampling.schemes import Scheme


class Clusters(Scheme):
    """For grouped data: leave out, or draw, all the rows that share a label.

    Parameters
    ----------
    labels
        A label for each row of the data, or the name of the column that holds them. With a list of names, each
        combination of their labels is one cluster. There must be at least two clusters.
    fpc
        The population's count of clusters, if these were drawn without replacement: a number, a sequence or the name of
        a column.
    nested
        Whether labels start again, as classes 1, 2, … may in each school. Without it, columns whose labels cross are
        refused, since their combinations would not be independent.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10], "mean", scheme=lo.Clusters(["a", "a", "a", "b", "b"])).se
    2.5
    """

    takes_batches = False

    _word = "labels"
    """The word of the vocabulary by which messages call the labels."""

    def __init__(self, labels: Any, *, fpc: Any = None, nested: bool = False) -> None:
        self.labels = labels
        self.fpc = fpc
        self.nested = true_or_false("nested", nested)
        if not may_be_names(labels):
            self.labels = as_label_column(labels, PYTHON_WORDS[self._word])
            self._number([self.labels])

    def _number(self, columns: Sequence[Any]) -> None:
        self.cluster_columns = columns
        self._arrays: list[Any] | None = None
        self.clusters = groups_of(columns, PYTHON_WORDS[self._word], "cluster")
        self.units = Partition(self.clusters.numbers)
        if len(self.units) < 2:
            problem = "{labels} must name at least two clusters, not {count}."
            raise TooLittleData(Notice(problem, labels=Mention(self._word), count=len(self.units)))

    def _with_columns(self, columns: Sequence[Any]) -> Clusters:
        clusters = copy.copy(self)
        clusters._number(columns)
        return clusters

    def __repr__(self) -> str:
        description = counted(len(self.units), "cluster") if self.cluster_columns else repr(self.labels)
        return f"Clusters({description})"

    @property
    def replicate_labels(self) -> list[Any]:
        return list(self.clusters.labels)

    def with_labels(self, samples: list[Sample]) -> Clusters:
        if self.cluster_columns:
            if len(samples) == 1:
                require_length(self.units.numbers, len(samples[0]), PYTHON_WORDS[self._word])
            return self
        _require_one_sample(samples)
        clusters = self._with_columns(label_columns(self.labels, samples[0], PYTHON_WORDS[self._word]))
        if len(clusters.cluster_columns) > 1 and not self.nested:
            require_nesting(dict(zip(self.labels, map(numbered, clusters.cluster_columns), strict=True)))
        return clusters

    def for_samples(self, samples: list[Sample]) -> Scheme:
        _require_one_sample(samples)
        omitted = samples[0].omitted
        n = len(samples[0]) if omitted is None else len(omitted)
        require_length(self.units.numbers, n, PYTHON_WORDS[self._word])
        return self if omitted is None else self.for_rows(np.flatnonzero(~omitted))

    def for_rows(self, rows: Indices) -> Clusters:
        if self._arrays is None:  # once for all the groups
            self._arrays = [np.asarray(column) for column in self.cluster_columns]
        return self._with_columns([column[rows] for column in self._arrays])

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return unit_design(self.units, ClusterDesign, statistic.reads_only_sums)

    def resample_size(self, statistic: Statistic) -> int:
        return len(self.units) if statistic.reads_unit_sums else super().resample_size(statistic)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        return ClusterDraws(self.units, draw_indices(generators, len(self.units), count, statistic.reads_counts))

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        return Clusters(resamples.copy_numbers(index))  # each copy of a cluster is one of its own


def require_nesting(columns: Mapping[str, Numbered]) -> None:
    """Refuse columns of clusters' labels unless one of them tells all their combinations apart."""
    if len(combined(list(columns.values())).labels) > max(len(column.labels) for column in columns.values()):
        problem = (
            "The labels of {names} cross, so their combinations are not independent clusters unless the labels of one "
            "start again within another's."
        )
        cure = "If they do, pass {nested}. If not, use {two_way} in the jackknife, or cluster by one of the columns."
        raise LibraryError(Notice(problem, cure, names=listed(map(repr, columns))))


def _require_one_sample(samples: list[Sample]) -> None:
    if len(samples) > 1:
        cure = "Put the groups in one table, with a column for them."
        raise LibraryError(Notice("Clusters needs one sample.", cure, argument="scheme"))
