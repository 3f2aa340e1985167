"""Surveys: rows or clusters that were sampled within strata, with or without weights."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice, counted, listed
from leaveout.formula.arrays import Array, Indices, lazy
from leaveout.formula.deletions import Rescaling
from leaveout.formula.draws import DrawnIndices, Generators, draw_indices
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import is_constant_within
from leaveout.formula.resamples import ClusterDraws, DrawScaling, ScaledDraws
from leaveout.formula.selections import Selection
from leaveout.formula.statistic import Statistic
from leaveout.resampling.checks import TooLittleData, true_or_false
from leaveout.resampling.clusters import Clusters, require_nesting
from leaveout.resampling.data import Sample
from leaveout.resampling.designs import Design, StratifiedDesign, unit_deletions
from leaveout.resampling.labels import Numbered, combined, groups_of, label_columns, numbered
from leaveout.resampling.replicate_weights import ReplicateWeights
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.weights import Weighting, numbers_from, read_weighting
from leaveout.resampling.wild import Wild


@dataclass(frozen=True, eq=False, repr=False)
class Strata(Scheme):
    """For a survey or a blocked experiment: leave out, or draw, rows or clusters within each stratum.

    Parameters
    ----------
    labels
        Each row's stratum: a sequence, the name of a column, or a list of names.
    clusters
        Each row's cluster, given in the same ways. Clusters of different strata may have the same label.
    fpc
        The population's count of units in each row's stratum: a sequence, the name of a column, or one number. The
        units are the clusters if there are any, and otherwise the rows.
    nested
        As for `Clusters`, where `clusters` names several columns.

    Examples
    --------
    >>> import leaveout as lo
    >>> data = {"y": [1, 3, 10, 14], "region": ["a", "a", "b", "b"]}
    >>> lo.jackknife(data, "mean(y)", scheme=lo.Strata("region")).se
    1.1180339887
    """

    labels: Any
    clusters: Any = None
    fpc: Any = None
    _: KW_ONLY
    nested: bool = False

    def __repr__(self) -> str:
        arguments = {"labels": self.labels, "clusters": self.clusters, "fpc": self.fpc}
        shown = []
        for name, value in arguments.items():
            if value is not None:
                shown.append(f"{name}={value!r}" if isinstance(value, str) else f"{name}=...")
        return f"Strata({', '.join(shown)})"

    def fitted(self, sample: Sample, has_weights: bool) -> Stratified:
        strata = groups_of(label_columns(self.labels, sample, "labels"), "labels", "stratum")
        cluster_columns = [] if self.clusters is None else label_columns(self.clusters, sample, "clusters")
        units = groups_of(cluster_columns, "clusters", "cluster") if cluster_columns else _rows_as_units(len(sample))
        if cluster_columns and not is_constant_within(strata.numbers, units.numbers):
            units = combined([strata, units])
        if len(cluster_columns) > 1 and not true_or_false("nested", self.nested):
            within_strata = [combined([strata, numbered(column)]) for column in cluster_columns]
            require_nesting(dict(zip(self.clusters, within_strata, strict=True)))
        populations = None if self.fpc is None else _populations(self.fpc, sample, strata)
        return Stratified(units, strata, populations, has_weights, cluster_columns)


def _rows_as_units(n: int) -> Numbered:
    return Numbered(range(n), np.arange(n))


def _populations(fpc: Any, sample: Sample, strata: Numbered) -> Array:
    """The population's count of units in each stratum."""
    if isinstance(fpc, numbers.Real):
        fpc = np.full(len(sample), float(fpc))
    by_row = numbers_from(fpc, sample, "fpc")
    if np.isnan(by_row).any():
        rows = sample.at_fault(np.flatnonzero(np.isnan(by_row)))
        raise LibraryError(Notice("{fpc} is missing in {rows}.", "Give each row its stratum's count.", rows=rows))
    populations = np.empty(len(strata.labels))
    populations[strata.numbers] = by_row
    differing = np.flatnonzero(by_row != populations[strata.numbers])
    if differing.size:
        problem = "{fpc} takes more than one value in {stratum}."
        cure = "Give all its rows the population's count of units in it."
        raise LibraryError(Notice(problem, cure, stratum=_stratum_name(strata.labels, strata.numbers[differing[0]])))
    return populations


def _stratum_name(labels: Sequence[Any], stratum: int) -> str:
    return f"the stratum {labels[stratum]!r}" if len(labels) > 1 else "the only stratum"


class Stratified(Scheme):
    """Units within strata, fitted to some data. With weights and no `Strata`, the sample is one stratum."""

    takes_batches = False
    is_weighted = True
    rescales_draws = True

    def __init__(
        self,
        units: Numbered,
        strata: Numbered,
        populations: Array | None,
        has_weights: bool,
        cluster_columns: Sequence[Any],
    ) -> None:
        self.units = Partition(units.numbers)
        self._unit_labels = units.labels
        self.cluster_columns = cluster_columns
        self._labels = strata.labels
        self._strata = Partition(strata.numbers)
        self._has_weights = has_weights
        stratum_of_unit = np.empty(len(self.units), dtype=np.intp)
        stratum_of_unit[units.numbers] = strata.numbers
        self._units_by_stratum = Partition(stratum_of_unit)
        self.unit_counts = self._units_by_stratum.sizes
        self._row_count = len(units.numbers)
        self.fractions: Array = np.zeros(len(self._labels))
        if populations is not None:
            self._require_large_enough(populations)
            self.fractions = self.unit_counts / populations
        self._require_two_units()

        # The jackknife's replicates, which all the survey's domains share. A unit alone in its stratum gives none.
        self._left_out = np.flatnonzero(self.unit_counts[stratum_of_unit] > 1)
        self._left_out_strata = left_out_strata = stratum_of_unit[self._left_out]
        m = self.unit_counts[left_out_strata]
        factors = (1 - self.fractions[left_out_strata]) * (m - 1) / m
        self._design = StratifiedDesign(
            len(self._left_out),
            deletions=(),
            width=0,
            variance_factor=factors,
            bias_weights=factors,
            df=len(self.units) - len(self._labels),
            strata=Partition((np.cumsum(self.unit_counts > 1) - 1)[left_out_strata]),
            unit_strata=self._units_by_stratum,
        )

    @property
    def replicate_labels(self) -> list[Any]:
        return list(self._left_out_labels)

    @lazy
    def _left_out_labels(self) -> list[Any]:
        return [self._unit_labels[unit] for unit in self._left_out.tolist()]

    @property
    def unit(self) -> str:
        return "cluster" if self.cluster_columns else "row"

    def __repr__(self) -> str:
        parts = ["weights"] if self._has_weights else []
        if self.cluster_columns:
            parts.append(counted(len(self.units), "cluster"))
        if len(self._labels) > 1 or not parts:
            parts.append("1 stratum" if len(self._labels) == 1 else f"{len(self._labels):,} strata")
        return listed(parts)

    def _require_large_enough(self, populations: Array) -> None:
        too_small = np.flatnonzero(populations < self.unit_counts)
        if too_small.size:
            stratum = too_small[0]
            raise LibraryError(
                Notice(
                    "{fpc} is {population:g} in {stratum}, of which the sample has {sampled}.",
                    "Give the population's count of {unit}s in the stratum, and not a fraction.",
                    population=populations[stratum],
                    stratum=_stratum_name(self._labels, stratum),
                    sampled=counted(int(self.unit_counts[stratum]), self.unit),
                    unit=self.unit,
                )
            )

    def _require_two_units(self) -> None:
        is_lonely = self.unit_counts == 1
        if len(self.units) == 1 or (is_lonely.all() and (self.fractions == 1).all()):
            problem = "a standard error needs at least two {unit}s in a stratum."
            raise TooLittleData(Notice(problem, argument="data", unit=self.unit))
        lonely = [repr(self._labels[stratum]) for stratum in np.flatnonzero(is_lonely & (self.fractions < 1)).tolist()]
        if lonely:
            notice = Notice(
                "there is only one {unit} in the {noun} {strata_at_fault}, which leaves its variance unknown.",
                "Merge such a stratum with a similar one. If its {unit} was certain to be sampled, set its {fpc} to 1.",
                argument="scheme",
                unit=self.unit,
                noun="stratum" if len(lonely) == 1 else "strata",
                strata_at_fault=listed(lonely, most=5),
            )
            raise LibraryError(notice)

    def rows_for_domain(self, rows: Indices) -> Indices:
        """A domain's rows, and then one of each unit that it lacks, so that all the units stay in the design.

        If each row is a unit, that is all the rows, and they keep their order.
        """
        if self.units.is_each_row:
            return self.units.numbers
        is_lacking = np.ones(len(self.units), dtype=bool)
        is_lacking[self.units.numbers[rows]] = False
        return np.concatenate([rows, self.units.first_rows[is_lacking]])

    def for_rows(self, rows: Indices) -> Stratified:
        """The same design, for some rows among which is one of each unit."""
        if len(rows) == self._row_count and (rows[1:] > rows[:-1]).all():
            return self
        domain = copy.copy(self)
        vars(domain).pop("_scaling", None)
        domain.units = Partition(self.units.numbers[rows])
        domain._strata = Partition(self._strata.numbers[rows])
        return domain

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        rescaling = Rescaling(self._strata, self._left_out_strata, self.unit_counts[self._left_out_strata])
        deletions = unit_deletions(self.units, self._left_out, rescaling, statistic.reads_only_sums)
        return replace(self._design, deletions=deletions, width=self.units.sizes[self._left_out], units=self.units)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Selection:
        """Rao and Wu's (1988) draw: m − 1 of each stratum's m units, whose weights make up for the other."""
        (generator,) = generators
        if not (self.rescales_draws and statistic.follows_weights):
            return self._draw_whole_units(generator, count)
        counts = []
        for m, strata_count in zip(*np.unique(self.unit_counts, return_counts=True), strict=True):
            if m == 1:
                counts.append(np.zeros((count, strata_count), dtype=np.uint8))
            else:  # strata of one size are drawn together, as if they were more resamples of one stratum
                drawn = draw_indices(generators, int(m), count * int(strata_count), are_counted=True, size=int(m) - 1)
                counts.append(drawn.counts.reshape(count, -1))
        return ScaledDraws(self._scaling, np.hstack(counts) if len(counts) > 1 else counts[0])

    @lazy
    def _scaling(self) -> DrawScaling:
        strata = self._units_by_stratum.numbers
        m = self.unit_counts[strata]
        shrinkage = np.sqrt(1 - self.fractions[strata])
        return DrawScaling(self.units, np.lexsort((strata, m)), 1 - shrinkage, shrinkage * m / np.maximum(m - 1, 1))

    def resample_size(self, statistic: Statistic) -> int:
        """A domain has the whole survey's, so that all the domains get the same resamples."""
        return len(self.units) if statistic.reads_unit_sums else self._row_count

    def _draw_whole_units(self, generator: np.random.Generator, count: int) -> ClusterDraws:
        """m units of each stratum, for a statistic that takes no weights.

        One unit at random is kept out of the draw. That gives Rao and Wu's variance in whole units (Hesterberg 2004).
        """
        if self.fractions.any():
            problem = (
                "With {fpc}, the bootstrap rescales the rows' weights, which a quantile without weights ignores, "
                "as does a function that takes none."
            )
            raise LibraryError(Notice(problem, "Pass {weights} too, even if they are all 1, or leave out {fpc}."))
        by_stratum = self._units_by_stratum
        m = self.unit_counts
        strata = np.repeat(np.arange(len(m)), m)
        if self.rescales_draws:
            kept_out = generator.integers(m, size=(count, len(m))).repeat(m, axis=-1)
            uniforms = generator.random(kept_out.shape)  # `integers` is slow with a bound for each number
            uniforms *= m[strata] - 1
            places = uniforms.astype(np.intp)
            places += places >= kept_out
        else:
            places = generator.integers(m[strata], size=(count, len(strata)))
        places += by_stratum.starts[strata]
        return ClusterDraws(self.units, DrawnIndices(by_stratum.members.take(places)[None]))

    def for_pivots(self) -> Scheme:
        """The scheme with plain, unrescaled draws, since a pivot is divided by its own resample's se."""
        if self._has_weights or self.fractions.any():
            problem = "A studentized interval needs a jackknife of each resample, and {weights} or {fpc} allow none."
            raise LibraryError(Notice(problem, "Use {other}.", other=Mention("method=", "expanded_bca")))
        plain = copy.copy(self)
        plain.rescales_draws = False
        return plain

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        drawn = resamples.picks.listed[0, index]
        copies = resamples.copy_numbers(index)  # each copy is a unit of its own
        strata = Numbered(self._labels, self._units_by_stratum.numbers[drawn][copies])
        return Stratified(Numbered(list(range(len(drawn))), copies), strata, None, False, [])


def scheme_and_weighting(scheme: Scheme, weights: Any, samples: list[Sample]) -> tuple[Scheme, Weighting]:
    """The scheme fitted to the data, and the rows' weights; for a call with `weights`, `Strata` or an `fpc`."""
    if len(samples) > 1:
        cure = "Put the groups in one table with a column for them, or for columns of one sample pass paired=True."
        raise LibraryError(Notice("weights and Strata need one sample.", cure, argument="data"))
    (sample,) = samples
    n = len(sample)
    weighting = read_weighting(weights, sample)
    if isinstance(scheme, Strata):
        return scheme.fitted(sample, weighting.are_given), weighting
    if isinstance(scheme, ReplicateWeights):
        if weights is None:
            problem = "{replicate_weights} needs {weights} too, for the estimate itself."
            raise LibraryError(Notice(problem, argument="scheme"))
        return scheme.fitted(sample, weighting.values), weighting
    if isinstance(scheme, Wild):  # which leaves the weights as they are
        return scheme.with_labels(samples), weighting
    one_stratum = Numbered(["all"], np.zeros(n, dtype=np.intp))
    if isinstance(scheme, Clusters):
        clusters = scheme.with_labels(samples)
        populations = None if scheme.fpc is None else _populations(scheme.fpc, sample, one_stratum)
        fitted = Stratified(clusters.clusters, one_stratum, populations, weighting.are_given, clusters.cluster_columns)
        return fitted, weighting
    if type(scheme) is not Scheme:
        problem = "{weights} cannot be used with {name}, which does not rescale the rows' weights."
        cure = "Leave out one of the two."
        raise LibraryError(Notice(problem, cure, argument="scheme", name=type(scheme).__name__))
    return Stratified(_rows_as_units(n), one_stratum, None, True, []), weighting
