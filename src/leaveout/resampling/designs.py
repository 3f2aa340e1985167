"""The design of a jackknife: which replicates there are, and how they give a variance, a bias and a df."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks, deviations
from leaveout.formula.deletions import Deletion, Rescaling, UnitDeletion
from leaveout.formula.partition import Partition
from leaveout.formula.selections import Domain, Selection

Deletions = Iterable[tuple[slice | Indices, Selection]]


@dataclass(frozen=True)
class Design:
    """The replicates of a jackknife of one sample, and the factors that turn them into estimates."""

    count: int
    deletions: Deletions
    """The deletions, each with the indices of the replicates that it gives. They can be iterated only once."""
    width: int | Indices
    """The number of rows left out of each replicate."""
    variance_factor: float | Array
    """The variance is the sum of this times (t − t̄)², over the replicates t."""
    bias_weights: float | Array
    """The bias is the sum of these times t − θ̂."""
    df: float
    _: KW_ONLY
    units: Partition | None = None
    """The groups of rows that it leaves out one by one, if it does."""
    row_units: Indices | None = None
    """The unit of each (data set, row), if the data sets differ in that."""
    copies: int | Indices = 1
    """How many replicates each one stands for. The factors above allow for that."""

    @property
    def leaves_out_units(self) -> bool:
        """Whether each replicate lacks one row or one unit, so that no two replicates lack the same row."""
        return self.units is not None or np.max(self.width) == 1

    @property
    def strata_count(self) -> int:
        return 1

    def deviations(self, changes: Array) -> Array:
        """t − t̄ along the last axis, in a new array."""
        return deviations(changes)

    def bias(self, changes: Array, grows: Mask) -> Array:
        """The bias of each component. `grows` marks those that grow with the sample, as a total does."""
        biases = np.empty(changes.shape[:-1])
        for components in chunks(len(changes), changes.size // len(changes)):  # a few at a time, to save memory
            biases[components] = (self.bias_weights * changes[components]).sum(axis=-1)
        return biases

    def variance(self, changes: Array) -> Array:
        variances = np.empty(changes.shape[:-1])
        for components in chunks(len(changes), changes.size // len(changes)):
            squares = self.deviations(changes[components])
            squares *= squares
            if isinstance(self.variance_factor, np.ndarray):
                variances[components] = (squares * self.variance_factor).sum(axis=-1)
            else:
                variances[components] = squares.sum(axis=-1) * self.variance_factor
        return variances

    def covariance(self, changes: Array) -> Array:
        """The components' covariance matrix, from one data set's (component, replicate) changes."""
        scaled = self.deviations(changes)
        scaled *= np.sqrt(self.variance_factor)
        return scaled @ scaled.T

    def influences(self, changes: Array, n: int) -> Array:
        """The influence values U of BCa's acceleration, for a sample of n rows."""
        return (1 - n) / n * self.deviations(changes)

    def pseudovalue_factors(self, n: int, grows: Mask) -> Any:
        """h − 1, where a pseudo-value is hθ̂ − (h − 1)t."""
        return n / self.width - 1

    # Totals

    def rescaling(self, n: int) -> Any:
        """The factor by which the units that each replicate keeps make up for those that it lacks."""
        return n / (n - self.width)

    def lost(self, changes: Array, n: int) -> Array:
        """This sample's part of a total, found as what the total's replicates lose between them."""
        times_left_out = np.broadcast_to(self.width, self.count).sum() / n
        return np.asarray(-changes.sum(axis=-1) / times_left_out)

    def rescaled_total(self, changes: Array, n: int) -> Array:
        """The changes of a total, from those that it has without the rescaling."""
        return np.asarray(changes * self.rescaling(n) + (self.rescaling(n) - 1) * self.lost(changes, n)[..., None])

    def unit_marks(self, n: int) -> Array:
        """A 1 in one row of each sampled unit, and 0 in the others."""
        return np.ones(n)

    # Domains

    def holding(self, is_used: Mask, domain: Domain | None = None) -> Mask:
        """A (data set, unit) mask of the units that hold a used row. `is_used` may be of a `domain`'s rows alone."""
        if self.units is not None:
            count = len(self.units)
            numbers = self.units.numbers if self.row_units is None else self.row_units
            numbers = numbers.take(domain.rows) if domain else numbers
        elif domain:
            numbers, count = domain.rows, domain.n
        else:
            return is_used
        is_held = np.zeros((len(is_used), count), dtype=bool)
        numbers = np.broadcast_to(numbers, is_used.shape)
        for its_units, its_numbers, its_rows in zip(is_held, numbers, is_used, strict=True):
            its_units[its_numbers if its_rows.all() else its_numbers.compress(its_rows)] = True
        return is_held

    def domain_df(self, is_held: Mask) -> Array:
        """The df of a domain that lies in these units, for each data set. It is 0 only for a single unit, or none."""
        count = is_held.sum(axis=-1)
        return np.where(count > 1, np.maximum(self.df * ((count - 1) / (is_held.shape[-1] - 1)), min(self.df, 1)), 0)


def equal_design(n: int, width: int, count: int, deletions: Deletions, df: float) -> Design:
    """The design in which every replicate lacks `width` rows."""
    factor = (n - width) / (width * count)
    return Design(count, deletions, width, factor, factor, df)


def unit_design(units: Partition, kind: type[Design] = Design, only_sums: bool = False) -> Design:
    """The design that leaves out each unit in turn.

    Units may differ in size. The bias alone allows for that, after Busing, Meijer and van der Leeden (1999).
    """
    count = len(units)
    return kind(
        count,
        unit_deletions(units, np.arange(count), only_sums=only_sums),
        width=units.sizes,
        variance_factor=(count - 1) / count,
        bias_weights=1 - units.sizes / len(units.numbers),
        df=count - 1,
        units=units,
    )


class ClusterDesign(Design):
    """The design for sampled clusters: a total is rescaled by their count, and weighs them all alike."""

    def bias(self, changes: Array, grows: Mask) -> Array:
        return np.where(grows, self.variance_factor * changes.sum(axis=-1), super().bias(changes, grows))

    def pseudovalue_factors(self, n: int, grows: Mask) -> Any:
        return np.where(grows[..., None], self.count - 1, super().pseudovalue_factors(n, grows))

    def rescaling(self, n: int) -> Any:
        return self.count / (self.count - 1)

    def unit_marks(self, n: int) -> Array:
        assert self.units is not None
        return np.bincount(self.units.first_rows, minlength=n).astype(np.float64)


@dataclass(frozen=True)
class StratifiedDesign(Design):
    """The design of a stratified jackknife, in which each stratum's replicates are centred on their own mean."""

    strata: Partition
    """The replicates, grouped by stratum."""
    unit_strata: Partition
    """All the units, grouped by stratum. One that is alone in its stratum gives no replicate."""

    @property
    def strata_count(self) -> int:
        return len(self.unit_strata)

    @property
    def _unit_counts(self) -> Indices:
        return self.strata.sizes[self.strata.numbers]

    def deviations(self, changes: Array) -> Array:
        numbers = self.strata.numbers
        shifted = changes - changes[..., self.strata.first_rows[numbers]]
        means = self.strata.totals(shifted) / self.strata.sizes
        shifted -= means.take(numbers, axis=-1)
        return shifted

    def influences(self, changes: Array, n: int) -> Array:
        return np.asarray(-np.sqrt(self.variance_factor / self.rescaling(n)) * self.deviations(changes))

    def pseudovalue_factors(self, n: int, grows: Mask) -> Any:
        return self._unit_counts - 1

    def rescaling(self, n: int) -> Any:
        return self._unit_counts / (self._unit_counts - 1)

    def rescaled_total(self, changes: Array, n: int) -> Array:
        return np.asarray(self.deviations(changes) * self.rescaling(n))

    def domain_df(self, is_held: Mask) -> Array:
        """A domain's df: the number of its units less that of their strata, but at least 1. A single unit gives 0."""
        count = is_held.sum(axis=-1)
        strata = np.count_nonzero(self.unit_strata.totals(is_held.astype(np.float64)), axis=-1)
        return np.where(count > 1, np.maximum(count - strata, 1.0), 0)


def unit_deletions(
    units: Partition, chosen: Indices, rescaling: Rescaling | None = None, only_sums: bool = False
) -> Iterator[tuple[Indices | slice, Selection]]:
    """Yield deletions of each chosen unit. `rescaling` has an entry for each.

    Units of one size go together, unless the statistic reads `only_sums`, to which their sizes make no difference.
    """
    for replicates in chunks(len(chosen), 4) if only_sums else _of_one_size(units.sizes[chosen], rescaling):
        yield replicates, UnitDeletion(units, chosen[replicates], rescaling and rescaling.among(replicates))


def _of_one_size(sizes: Indices, rescaling: Rescaling | None) -> Iterator[Indices]:
    """Yield the positions of chunks of units that have one size, with those of a stratum side by side."""
    order = np.argsort(sizes, kind="stable") if rescaling is None else np.lexsort((rescaling.chosen, sizes))
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        for part in chunks(len(alike), int(sizes[alike[0]])):
            yield alike[part]


def rows_left_out(design: Design, replicates: Indices, data_set: int = 0) -> list[Indices]:
    """The rows that some replicates lack in one data set, if any. This spends the design's deletions."""
    numbers = np.arange(design.count)
    found = {}
    for positions, deletion in design.deletions:
        if isinstance(deletion, Deletion):
            for place in np.flatnonzero(np.isin(numbers[positions], replicates)):
                found[numbers[positions][place]] = np.sort(deletion.lacking(np.array([place]), data_set)[0])
    return [found[replicate] for replicate in replicates if replicate in found]
