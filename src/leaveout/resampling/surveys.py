"""Weights, strata and replicate weights.

Under these, a row that does not count gets the weight 0 and is not removed, so that its unit stays in the design.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice, counted, listed
from leaveout.formula.arrays import Array, Indices, Mask, chunks
from leaveout.formula.draws import DrawnIndices, Generators, draw_indices
from leaveout.formula.selections import (
    ClusterDraws,
    DrawScaling,
    Partition,
    Resamples,
    Rescaling,
    Reweighted,
    ScaledDraws,
    Selection,
)
from leaveout.formula.statistic import Statistic
from leaveout.resampling.bootstrap import DRAWN_AT_ONCE
from leaveout.resampling.checks import TooLittleData, positive_number, true_or_false
from leaveout.resampling.data import (
    Numbered,
    Sample,
    as_floats,
    as_samples,
    column_called,
    combined,
    groups_of,
    label_columns,
    may_be_names,
    numbered,
    require_length,
)
from leaveout.resampling.designs import Design, StratifiedDesign, SuppliedDesign, unit_deletions
from leaveout.resampling.schemes import Clusters, Scheme, require_nesting
from leaveout.resampling.wild import Wild

_RANK_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Weighting:
    """Each row's weight. Under `Strata` alone they are 1, and `are_given` is False."""

    values: Array
    are_given: bool

    def without(self, is_dropped: Mask) -> Weighting:
        return Weighting(np.where(is_dropped, 0, self.values), self.are_given)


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
        units = _rows_as_units(len(sample))
        if cluster_columns:
            clusters = groups_of(cluster_columns, "clusters", "cluster")
            with_strata = combined([strata, clusters])
            units = with_strata if len(with_strata.labels) > len(clusters.labels) else clusters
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
    by_row = _numbers_from(fpc, sample, "fpc")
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
        self._rescales_draws = True
        self._row_count = len(units.numbers)
        self.fractions: Array = np.zeros(len(self._labels))
        if populations is not None:
            self._require_large_enough(populations)
            self.fractions = self.unit_counts / populations
        self._require_two_units()

    @property
    def rescales_draws(self) -> bool:
        return self._rescales_draws

    @property
    def replicate_labels(self) -> list[Any]:
        return [self._unit_labels[unit] for unit in self.replicate_units.tolist()]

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
        """A domain's rows in order, with one of each unit that it lacks, so that all the units stay in the design."""
        is_lacking = np.ones(len(self.units), dtype=bool)
        is_lacking[self.units.numbers[rows]] = False
        return np.sort(np.concatenate([rows, self.units.first_rows[is_lacking]]), kind="stable")

    def for_rows(self, rows: Indices) -> Stratified:
        """The same design, for the `rows_for_domain`."""
        if len(rows) == self._row_count:
            return self
        domain = copy.copy(self)
        vars(domain).pop("_scaling", None)
        domain.units = Partition(self.units.numbers[rows])
        domain._strata = Partition(self._strata.numbers[rows])
        return domain

    @property
    def replicate_units(self) -> Indices:
        """The unit that each replicate of the jackknife leaves out. A unit that is alone in its stratum gives none."""
        return np.flatnonzero(self.unit_counts[self._units_by_stratum.numbers] > 1)

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        units = self.replicate_units
        strata = self._units_by_stratum.numbers[units]
        m = self.unit_counts[strata]
        unsampled = 1 - self.fractions[strata]
        strata_in_use = (np.cumsum(self.unit_counts > 1) - 1)[strata]
        return StratifiedDesign(
            len(units),
            unit_deletions(self.units, units, Rescaling(self._strata, strata, m), statistic.reads_only_sums),
            width=self.units.sizes[units],
            variance_factor=unsampled * (m - 1) / m,
            bias_weights=unsampled * (m - 1) / m,
            df=len(self.units) - len(self._labels),
            strata=Partition(strata_in_use),
            unit_strata=self._units_by_stratum,
            units=self.units,
        )

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples | Reweighted:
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

    @cached_property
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
            kept_out = generator.integers(m, size=(count, len(m)))[:, strata]
            places = generator.integers(m[strata] - 1, size=kept_out.shape)
            places += places >= kept_out
        else:
            places = generator.integers(m[strata], size=(count, len(strata)))
        return ClusterDraws(self.units, DrawnIndices(by_stratum.members[by_stratum.starts[strata] + places][None]))

    def for_pivots(self) -> Scheme:
        """The scheme with plain, unrescaled draws, since a pivot is divided by its own resample's se."""
        if self._has_weights or self.fractions.any():
            problem = "A studentized interval needs a jackknife of each resample, and {weights} or {fpc} allow none."
            raise LibraryError(Notice(problem, "Use {other}.", other=Mention("method=", "expanded_bca")))
        plain = copy.copy(self)
        plain._rescales_draws = False
        return plain

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        drawn = resamples.picks.listed[0, index]
        copies = resamples.copy_numbers(index)  # each copy is a unit of its own
        strata = Numbered(self._labels, self._units_by_stratum.numbers[drawn][copies])
        return Stratified(Numbered(list(range(len(drawn))), copies), strata, None, False, [])


@dataclass(frozen=True, eq=False, repr=False)
class ReplicateWeights(Scheme):
    """For the jackknife of a survey that supplies replicate weights. Each column stands in turn for `weights`.

    Parameters
    ----------
    columns
        A list of columns' names, or a table with a column for each replicate.
    scale
        The variance is Σ `scale` · (t − θ̂)², over the replicates t. It is one number, or a sequence with one for each
        column. The survey's documents give it.
    df
        The degrees of freedom. By default they are the rank of the columns, less 1.
    factors
        Whether the columns are factors, by which the weights are to be multiplied. By default they are weights, and
        are refused if they look like factors.

    Examples
    --------
    >>> import leaveout as lo
    >>> data = {"y": [1, 3], "w": [5, 5], "w1": [0, 10], "w2": [10, 0]}
    >>> lo.jackknife(data, "mean(y)", weights="w", scheme=lo.ReplicateWeights(["w1", "w2"], 1 / 2)).se
    1.0
    """

    columns: Any
    scale: Any
    _: KW_ONLY
    df: float | None = None
    factors: bool | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.scale) == 1:
            object.__setattr__(self, "scale", tuple(positive_number("scale", scale) for scale in self.scale))
        else:
            positive_number("scale", self.scale)
        if self.df is not None:
            positive_number("df", self.df)
        if self.factors is not None:
            true_or_false("factors", self.factors)

    def __repr__(self) -> str:
        return f"ReplicateWeights(..., scale={'...' if np.ndim(self.scale) else format(self.scale, 'g')})"

    def _labelled_columns(self, sample: Sample) -> list[tuple[str, Any]]:
        if isinstance(self.columns, str):
            raise ValueError(f"columns must be a list of names, one for each replicate, not {self.columns!r}.")
        is_flat = getattr(self.columns, "ndim", None) == 1  # such as some of a DataFrame's column names
        given = list(self.columns) if is_flat else self.columns
        if may_be_names(given):
            return [(name, column_called(sample, name, "columns")) for name in given]
        return as_samples(np.array(given) if isinstance(given, list) else given, "columns")[0].columns()

    def fitted(self, sample: Sample, weights: Array) -> SuppliedReplicates:
        columns = self._labelled_columns(sample)
        if len(columns) < 2:
            problem = "{replicate_weights} needs at least two different columns."
            raise LibraryError(Notice(problem, argument="scheme"))
        if np.ndim(self.scale) and len(self.scale) != len(columns):
            problem = "{scale} has {given}, and there are {count:,} replicate weights."
            cure = "Give one for each, or one for all."
            raise LibraryError(Notice(problem, cure, given=counted(len(self.scale), "number"), count=len(columns)))
        names = [name for name, _ in columns]
        multipliers = np.empty((len(columns), len(sample)))
        divisors = np.ones(len(sample)) if self.factors else np.where(weights > 0, weights, 1)
        row_means = np.zeros(len(sample))
        with np.errstate(all="ignore"):  # one pass over each column, since there may be hundreds
            for (name, column), line in zip(columns, multipliers, strict=True):
                replicate = _numbers_from(column, sample, f"the replicate weight {name!r}")
                np.divide(replicate, divisors, out=line)
                row_means += replicate
        row_means /= len(columns)
        if not np.isfinite(row_means).all():
            for name, column in columns:
                _finite_weights(column, sample, f"the replicate weight {name!r}")
        if self.factors is None:
            _refuse_factors(row_means, weights)
        weightless = np.flatnonzero(weights == 0)
        if self.factors:
            _require_like_total(row_means * weights, weights, "Leave out {factors} if they are weights already.")
            multipliers[:, weightless] = 0
        for name, line in zip(names, multipliers, strict=True):
            revived = weightless[line[weightless] != 0]
            if revived.size:
                problem = "The weight is 0 in {rows}, but the replicate weight {name!r} is not."
                cure = "Check that they belong together."
                raise LibraryError(Notice(problem, cure, rows=sample.at_fault(revived), name=name))
        return SuppliedReplicates(names, multipliers, np.array(self.scale, dtype=np.float64), self.df)


def _refuse_factors(row_means: Array, weights: Array) -> None:
    """Refuse columns that do not follow the weights, in their total or from row to row."""
    cure = "If they are factors on the weights, pass {factors}. If they are weights after all, pass {no_factors}."
    _require_like_total(row_means, weights, cure)
    row_means = row_means[weights > 0]
    ratios = row_means / weights[weights > 0]
    if row_means.std() / row_means.mean() < ratios.std() / ratios.mean() / 2 - 1e-9:
        problem = "The replicate weights average about the same in every row, and the weights do not."
        raise LibraryError(Notice(problem, cure))


def _require_like_total(row_means: Array, weights: Array, cure: str) -> None:
    ratio = row_means.sum() / weights.sum()
    if not 0.45 < ratio < 2:
        problem = "The replicate weights add up to {ratio:.3g} times the weights, for which they must stand in."
        raise LibraryError(Notice(problem, cure, ratio=ratio))


class SuppliedReplicates(Scheme):
    """`ReplicateWeights`, fitted to some data: what each replicate multiplies each row's weight by."""

    takes_batches = False
    is_weighted = True

    def __init__(self, names: list[str], multipliers: Array, scale: Array, df: float | None) -> None:
        self._names = names
        self._multipliers = multipliers
        self._scale = scale
        self._given_df = df
        self._df = df or max(_rank(multipliers) - 1, 1)

    def __repr__(self) -> str:
        return counted(len(self._multipliers), "replicate weight")

    @property
    def replicate_labels(self) -> list[Any]:
        return list(self._names)

    def rows_for_domain(self, rows: Indices) -> Indices:
        """A domain's rows in order, and the first that it lacks, whose weight of 0 marks it as a domain."""
        first = np.count_nonzero(rows == np.arange(len(rows)))
        return rows if first == self._multipliers.shape[1] else np.insert(rows, first, first)

    def for_rows(self, rows: Indices) -> SuppliedReplicates:
        """The same design, for the `rows_for_domain`."""
        domain = copy.copy(self)
        domain._multipliers = self._multipliers.take(rows, axis=1)
        return domain

    def _df_of(self, is_used: Mask) -> float:
        """A domain's df: the user's, or else the rank of the columns in its rows, less 1. A rank under 2 gives 0."""
        rank = _rank(self._multipliers.compress(is_used, axis=1))
        return 0 if rank < 2 else self._given_df or rank - 1

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        count, n = self._multipliers.shape
        rows = Partition(np.arange(n))
        replicates = ((part, Reweighted(rows, self._multipliers[part])) for part in chunks(count, n, DRAWN_AT_ONCE))
        return SuppliedDesign(count, replicates, 0, self._scale, np.nan, self._df, self._df_of)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        problem = "{replicate_weights} is for the jackknife."
        raise LibraryError(Notice(problem, "It gives the right se for bootstrap weights too.", argument="scheme"))


def _rank(multipliers: Array) -> int:
    """The rank of (replicate, row) multipliers. As in R's survey, it ignores what rounded weights add."""
    count, n = multipliers.shape
    if n > 20 * count:
        # A few rows may show the rank to be full: more rows only raise the squared singular values, and none of those
        # exceeds the sum of squares.
        some = multipliers[:, :: n // (4 * count)].copy()
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(some @ some.T - _RANK_TOLERANCE**2 * np.vdot(multipliers, multipliers) * np.eye(count))
            return len(multipliers)
    squares = np.linalg.eigvalsh(multipliers @ multipliers.T)
    return int(np.count_nonzero(squares > _RANK_TOLERANCE**2 * squares[-1]))


# From the arguments to a design


def _numbers_from(given: Any, sample: Sample, argument: str) -> Array:
    column = column_called(sample, given, argument) if isinstance(given, str) else given
    if not hasattr(column, "__len__"):
        raise ValueError(f"{argument} must be a sequence of numbers or the name of a column, not {given!r:.60}.")
    require_length(column, len(sample), argument)
    if np.ma.isMA(column):
        column = np.ma.filled(column.astype(float), np.nan)
    return as_floats(column, argument)


def _finite_weights(given: Any, sample: Sample, name: str, may_be_negative: bool = True) -> Array:
    """Read and check weights, which messages call `name`. Some surveys' replicate weights are negative."""
    weights = _numbers_from(given, sample, name)
    faults = {"missing": np.isnan(weights), "infinite": np.isinf(weights)}
    if not may_be_negative:
        faults["negative"] = weights < 0
    for fault, is_at_fault in faults.items():
        if is_at_fault.any():
            rows = sample.at_fault(np.flatnonzero(is_at_fault))
            cure = "Correct it, or give a weight of 0 to a row that should not count."
            subject = "the weight" if name == "weights" else name
            problem = "{subject} is {fault} in {rows}."
            raise LibraryError(Notice(problem, cure, argument="weights", rows=rows, subject=subject, fault=fault))
    return weights


def scheme_and_weighting(scheme: Scheme, weights: Any, samples: list[Sample]) -> tuple[Scheme, Weighting]:
    """The scheme fitted to the data, and the rows' weights; for a call with `weights`, `Strata` or an `fpc`."""
    if len(samples) > 1:
        cure = "Put the groups in one table with a column for them, or for columns of one sample pass paired=True."
        raise LibraryError(Notice("weights and Strata need one sample.", cure, argument="data"))
    (sample,) = samples
    n = len(sample)
    values = (
        np.ones(n) if weights is None else _finite_weights(weights, sample, "weights", may_be_negative=False).copy()
    )
    if not values.any():
        raise LibraryError(Notice("every weight is 0.", "Check the column.", argument="weights"))
    if not 1e-100 < values.max() < 1e100:
        problem = "products of these weights overflow or underflow."
        raise LibraryError(Notice(problem, "Rescale them.", argument="weights"))
    weighting = Weighting(values, are_given=weights is not None)

    if isinstance(scheme, Strata):
        return scheme.fitted(sample, weighting.are_given), weighting
    if isinstance(scheme, ReplicateWeights):
        if weights is None:
            problem = "{replicate_weights} needs {weights} too, for the estimate itself."
            raise LibraryError(Notice(problem, argument="scheme"))
        return scheme.fitted(sample, values), weighting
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
