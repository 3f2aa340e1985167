"""Two-way clusters: the variance is V₁ + V₂ − V₁₂, from jackknives of each way's clusters and of their cells.

The sum can be negative, so the se is the largest of its root and the two one-way ones, as MacKinnon, Nielsen and Webb
propose.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.draws import Generators
from leaveout.formula.resamples import Resamples
from leaveout.formula.selections import Domain
from leaveout.formula.statistic import Statistic
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.data import Sample
from leaveout.resampling.designs import Design
from leaveout.resampling.jackknife import Jackknife, ReplicateValues
from leaveout.resampling.schemes import Scheme
from leaveout.terminal import Watcher


class _Way(Clusters):
    """One way's clusters, whose messages say which way it is."""

    def __init__(self, labels: Any, word: str) -> None:
        self._word = word
        super().__init__(labels, nested=True)


class TwoWay(Scheme):
    """For the jackknife of rows that are grouped in two ways that cross, as a panel's are by firm and by year.

    Parameters
    ----------
    first, second
        The labels of each way's clusters: a sequence with one for each row, the name of a column, or a list of names
        whose combinations are the clusters. Each way needs at least two.

    Examples
    --------
    >>> import leaveout as lo
    >>> panel = {"firm": list("aaabbbccc"), "year": [1, 2, 3] * 3, "y": [1, 2, 6, 3, 5, 7, 6, 8, 13]}
    >>> result = lo.jackknife(panel, "mean(y)", scheme=lo.TwoWay("firm", "year"))
    >>> result.se, result.df
    (2.0367003089, 2.0)
    """

    takes_batches = False

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second
        self.ways: list[Scheme] = []
        """Once it has met its data: the schemes of the first way's clusters, the second's, and the cells."""
        self._all_labels: tuple[list[Any], list[Any]] = [], []
        """Each way's labels before any row was omitted. A cell's number is its place in the table of those."""

    def __repr__(self) -> str:
        if self.ways:
            first, second = (len(way.replicate_labels or ()) for way in self.ways[:2])
            return f"TwoWay({first:,} by {second:,} clusters)"
        shown = [repr(labels) if isinstance(labels, str | list) else "..." for labels in (self.first, self.second)]
        return f"TwoWay({', '.join(shown)})"

    def with_ways(self, ways: list[Scheme]) -> TwoWay:
        scheme = copy.copy(self)
        scheme.ways = ways
        scheme.is_weighted = ways[0].is_weighted
        return scheme

    def with_labels(self, samples: list[Sample]) -> TwoWay:
        if self.ways:
            return self.with_ways([way.with_labels(samples) for way in self.ways])
        if len(samples) > 1:
            cure = "Put the groups in one table, with a column for them."
            raise LibraryError(Notice("TwoWay needs one sample.", cure, argument="scheme"))
        first = _Way(self.first, "first_way").with_labels(samples)
        second = _Way(self.second, "second_way").with_labels(samples)
        cells = Clusters(first.clusters.numbers * len(second.units) + second.clusters.numbers)
        scheme = self.with_ways([first, second, cells])
        scheme._all_labels = first.replicate_labels, second.replicate_labels
        return scheme

    def for_samples(self, samples: list[Sample]) -> TwoWay:
        return self.with_ways([way.for_samples(samples) for way in self.ways])

    def for_rows(self, rows: Indices) -> TwoWay:
        return self.with_ways([way.for_rows(rows) for way in self.ways])

    @property
    def replicate_labels(self) -> list[Any]:
        """A pair of labels for each replicate. That of a whole cluster has None for the other way."""
        first, second, cells = (way.replicate_labels or [] for way in self.ways)
        all_first, all_second = self._all_labels
        pairs = [(all_first[cell // len(all_second)], all_second[cell % len(all_second)]) for cell in cells]
        return [*((label, None) for label in first), *((None, label) for label in second), *pairs]

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        ways = [way.leave_out(statistic, sample, generators) for way in self.ways]
        counts = [way.count for way in ways]
        places = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        deletions = (
            (its_places[positions], deletion)
            for its_places, way in zip(places, ways, strict=True)
            for positions, deletion in way.deletions
        )
        return TwoWayDesign(
            sum(counts),
            deletions,
            width=np.concatenate([way.width for way in ways]),
            variance_factor=np.nan,
            bias_weights=0,
            df=min(counts[:2]) - 1,
            ways=[replace(way, deletions=()) for way in ways],
        )

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        raise LibraryError(Notice("{two_way} is for the jackknife.", "Use {jackknife}.", argument="scheme"))


@dataclass(frozen=True)
class TwoWayDesign(Design):
    """The replicates of the first way's clusters, then the second's, and then the cells'."""

    ways: list[Design]

    @property
    def leaves_out_units(self) -> bool:
        return False

    def by_way(self, changes: Array) -> list[tuple[Design, Array]]:
        """Each way's design, with the changes of its replicates."""
        first, second, _ = self.ways
        parts = np.split(changes, [first.count, first.count + second.count], axis=-1)
        return list(zip(self.ways, parts, strict=True))

    def bias(self, changes: Array, grows: Mask) -> Array:
        first, second, cells = (way.bias(part, grows) for way, part in self.by_way(changes))
        return first + second - cells

    def variance(self, changes: Array) -> Array:
        first, second, cells = (way.variance(part) for way, part in self.by_way(changes))
        return np.asarray(np.max([first + second - cells, first, second], axis=0))

    def covariance(self, changes: Array) -> Array:
        """A matrix with the variances on its diagonal, and no negative eigenvalue.

        Its correlations are those of V₁₂ + (V₁ − V₁₂)₊ + (V₂ − V₁₂)₊, where ₊ sets negative eigenvalues to 0. That is
        the plain sum wherever each way adds to the cells' variance in every direction.
        """
        se = np.sqrt(self.variance(changes))
        varies = se > 0
        standardised = changes[varies] / se[varies, None]
        first, second, cells = (way.covariance(part) for way, part in self.by_way(standardised))
        total = cells + _positive_part(first - cells) + _positive_part(second - cells)
        scale = np.sqrt(np.diag(total))
        correlation = np.zeros((len(se), len(se)))
        correlation[np.ix_(varies, varies)] = total / np.outer(scale, scale)
        return np.asarray(correlation * np.outer(se, se))

    def pseudovalue_factors(self, n: int, grows: Mask) -> Any:
        raise ValueError("pseudovalues are not defined with TwoWay. Read replicates instead.")

    def holding(self, is_used: Mask, domain: Domain | None = None) -> Mask:
        """A (data set, cluster) mask of the clusters of both ways that hold some of these rows."""
        return np.concatenate([way.holding(is_used, domain) for way in self.ways[:2]], axis=-1)

    def domain_df(self, is_held: Mask) -> Array:
        first, second = np.split(is_held, [self.ways[0].count], axis=-1)
        return np.minimum(self.ways[0].domain_df(first), self.ways[1].domain_df(second))


def _positive_part(matrix: Array) -> Array:
    eigenvalues, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(eigenvalues, 0)) @ axes.T)


class TwoWayJackknife(Jackknife):
    """The jackknife whose replicates are those of three others, since each way rescales totals by its own count."""

    scheme: TwoWay

    def _take_replicates(self, designs: list[Design], watcher: Watcher) -> None:
        self.stand_in = self._linearised()
        ways = [Jackknife(self.stand_in, way, watcher=watcher) for way in self.scheme.ways]
        self.replicates = [ReplicateValues.joined([way.replicates[0] for way in ways])]
        self.grows = ways[0].grows
        self._one_way_degrees = [way.degrees[0] for way in ways[:2]]
        self.lacks_se = np.logical_or.reduce([self.is_in_one_unit, *(way.is_stepwise for way in ways)])

    @property
    def df(self) -> Array:
        """The lesser count of clusters less 1, or one way's own df if few treated clusters make that far less."""
        one_way = np.minimum(*(degrees.df for degrees in self._one_way_degrees))
        df = super().df
        return np.where(one_way < df / 3, one_way, df)

    @property
    def keeps_estimate(self) -> Mask:
        """Every component, since with a few clusters in one way the bias is mostly noise."""
        return np.ones((len(self.estimate), 1), dtype=bool)
