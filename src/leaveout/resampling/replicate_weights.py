"""The jackknife of a survey that supplies replicate weights."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice, counted
from leaveout.formula.arrays import Array, Indices, Mask, chunks
from leaveout.formula.draws import Generators
from leaveout.formula.partition import Partition
from leaveout.formula.resamples import Resamples, Reweighted
from leaveout.formula.statistic import Statistic
from leaveout.resampling.bootstrap import DRAWN_AT_ONCE
from leaveout.resampling.checks import positive_number, true_or_false
from leaveout.resampling.data import Sample, as_samples
from leaveout.resampling.designs import Design
from leaveout.resampling.labels import column_called, may_be_names
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.weights import finite_weights, numbers_from

_RANK_TOLERANCE = 1e-5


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
        replicates = [numbers_from(column, sample, f"the replicate weight {name!r}") for name, column in columns]
        (weightless,) = np.nonzero(weights == 0)
        divisors = np.ones(len(sample)) if self.factors else np.where(weights > 0, weights, 1)
        multipliers = np.empty((len(columns), len(sample)))
        row_means = np.zeros(len(sample))
        squares = 0.0
        with np.errstate(all="ignore"):  # one pass over each column, since there may be hundreds
            for replicate, line in zip(replicates, multipliers, strict=True):
                row_means += replicate
                np.divide(replicate, divisors, out=line)
                squares += float(line @ line)
        row_means /= len(columns)

        if not np.isfinite(row_means).all():
            for name, replicate in zip(names, replicates, strict=True):
                finite_weights(replicate, sample, f"the replicate weight {name!r}")
        if self.factors is None:
            _refuse_factors(row_means, weights)
        if self.factors:
            _require_like_total(row_means * weights, weights, "Leave out {factors} if they are weights already.")
            multipliers[:, weightless] = 0
        for name, is_revived in zip(names, multipliers[:, weightless] != 0, strict=True):
            if is_revived.any():
                problem = "The weight is 0 in {rows}, but the replicate weight {name!r} is not."
                cure = "Check that they belong together."
                raise LibraryError(Notice(problem, cure, rows=sample.at_fault(weightless[is_revived]), name=name))
        return SuppliedReplicates(names, multipliers, squares, np.array(self.scale, dtype=np.float64), self.df)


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
    """`ReplicateWeights`, fitted to some data: what each replicate multiplies each row's weight by.

    `squares` is the sum of the multipliers' squares, or more.
    """

    takes_batches = False
    is_weighted = True

    def __init__(self, names: list[str], multipliers: Array, squares: float, scale: Array, df: float | None) -> None:
        self._names = names
        self._multipliers = multipliers
        self._squares = squares
        self._scale = scale
        self._given_df = df
        self._df = df or max(_rank(multipliers, squares) - 1, 1)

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
        rank = _rank(self._multipliers.compress(is_used, axis=1), self._squares)
        return 0 if rank < 2 else self._given_df or rank - 1

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        count, n = self._multipliers.shape
        rows = Partition(np.arange(n))
        parts = chunks(count, 1 if statistic.reads_only_sums else n, DRAWN_AT_ONCE)
        replicates = ((part, Reweighted(rows, self._multipliers[part])) for part in parts)
        return SuppliedDesign(
            count,
            replicates,
            width=0,
            variance_factor=self._scale,
            bias_weights=np.nan,
            df=self._df,
            df_of_rows=self._df_of,
        )

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        problem = "{replicate_weights} is for the jackknife."
        raise LibraryError(Notice(problem, "It gives the right se for bootstrap weights too.", argument="scheme"))


@dataclass(frozen=True)
class SuppliedDesign(Design):
    """A survey's replicate weights. The replicates are compared with the estimate, and say nothing of its bias."""

    df_of_rows: Callable[[Mask], float]

    def deviations(self, changes: Array) -> Array:
        return changes.copy()

    def pseudovalue_factors(self, n: int, grows: Mask) -> Any:
        raise ValueError("pseudovalues are not defined with ReplicateWeights. Read replicates instead.")

    def domain_df(self, is_held: Mask) -> Array:
        return np.array([self.df_of_rows(rows) for rows in is_held], dtype=np.float64)


def _rank(multipliers: Array, most_squares: float) -> int:
    """The rank of (replicate, row) multipliers, whose squares add up to `most_squares` or less.

    As in R's survey, it ignores what rounded weights add.
    """
    count, n = multipliers.shape
    if n > 20 * count:
        # A few rows may show the rank to be full: more rows only raise the squared singular values, and none of those
        # exceeds the sum of squares.
        some = multipliers[:, :: n // (4 * count)].copy()
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(some @ some.T - _RANK_TOLERANCE**2 * most_squares * np.eye(count))
            return len(multipliers)
    squares = np.linalg.eigvalsh(multipliers @ multipliers.T)
    return int(np.count_nonzero(squares > _RANK_TOLERANCE**2 * squares[-1]))
