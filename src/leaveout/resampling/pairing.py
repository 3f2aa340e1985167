"""Signs that a tuple's samples are paired, and not independent. Either sign makes the user say which they are."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.resampling.checked_function import Calling, CheckedFunction
from leaveout.resampling.containers import is_pandas
from leaveout.resampling.data import Sample

FALSE_ALARMS = 1e-4
"""The chance with which independent samples may be refused for their correlation."""

_FEWEST_ROWS = 8
"""The fewest rows to test. With fewer, even ranks that agree in full come about more often than `FALSE_ALARMS`."""
_MOST_COLUMNS = 256
_MOST_VALUES = 2**17
"""The most values to test. A correlation that thinning two samples to this hides changes an se by about 1% at most."""
_MOST_SHUFFLED = 200
"""The most values for which the p-value comes from a permutation test."""
_SHUFFLES = 50_000


def _rows_in_common(samples: list[Sample]) -> list[Indices]:
    """Each sample's indices of the rows that all have kept. Empty unless several were given, with one length."""
    if len(samples) < 2:
        return []
    n, *other_lengths = {len(sample) if sample.omitted is None else len(sample.omitted) for sample in samples}
    if other_lengths:
        return []
    if all(sample.omitted is None for sample in samples):
        return [np.arange(n)] * len(samples)
    kept = [np.ones(n, dtype=bool) if sample.omitted is None else ~sample.omitted for sample in samples]
    in_common = np.logical_and.reduce(kept)
    return [np.flatnonzero(in_common[is_kept]) for is_kept in kept]


# A function that reads the pairing


def require_blind_to_pairing(function: Callable[..., Any], samples: list[Sample]) -> None:
    """Refuse a function that changes when the samples are shuffled apart, but not when they are shuffled together.

    Shuffling them together shows what rounding does, and the order within a sample, and the function's own randomness.
    """
    rows = _rows_in_common(samples)
    if not rows:
        return
    n = len(rows[0])
    generator = np.random.default_rng(0)

    def arguments(orders: list[Indices]) -> list[Any]:
        return [_reordered(*each) for each in zip(samples, rows, orders, strict=True)]

    try:
        with warnings.catch_warnings(action="ignore"):
            checked = CheckedFunction(function, function(*arguments([np.arange(n)] * len(samples))), Calling())
    except Exception:  # the call that gives the estimate will say what is wrong
        return

    def change(orders: list[Indices]) -> Array:
        with np.errstate(all="ignore"):
            return np.abs(checked.on_trial(*arguments(orders)) - checked.first)

    apart = np.fmax.reduce([change([generator.permutation(n) for _ in samples]) for _ in range(5)])
    is_suspect = apart > 1e-9 * np.abs(checked.first)
    for _ in range(20):
        if not is_suspect.any():
            return
        is_suspect &= apart > 100 * change([generator.permutation(n)] * len(samples))
    if is_suspect.any():
        raise ValueError(
            "statistic pairs the rows of the tuple's samples: shuffling one of them changes its value. "
            "Pass paired=True if they are columns of one sample, or paired=False if they are independent."
        )


def _reordered(sample: Sample, rows: Indices, order: Indices) -> Any:
    """Some rows in another order. A pandas index stays in place, or a function would pair them again by it."""
    data = sample.take(rows[order])
    if is_pandas(data):
        data.index = sample.data.index[rows]
    return data


# Samples that are correlated


def require_uncorrelated(samples: list[Sample]) -> None:
    """Refuse samples of one length if the rank correlation between two of them is far beyond chance."""
    rows = _rows_in_common(samples)
    if not rows or len(rows[0]) < _FEWEST_ROWS:
        return
    columns = [(index, column) for index, sample in enumerate(samples) for column in _columns_to_compare(sample)]
    columns = columns[:: math.ceil(len(columns) / _MOST_COLUMNS) or 1]
    owners = np.array([index for index, _ in columns])
    is_across = owners[:, None] < owners
    if not is_across.any():
        return
    step = math.ceil(len(rows[0]) * len(columns) / _MOST_VALUES)
    scores = np.array([_rank_scores(column[rows[index][::step]]) for index, column in columns])
    correlations = np.where(is_across, scores @ scores.T, 0)
    if scores.size <= _MOST_SHUFFLED:
        is_beyond_chance = _is_beyond_shuffles(scores, owners, is_across, np.abs(correlations).max())
    else:
        is_beyond_chance = _least_pvalue(scores, correlations) * is_across.sum() < FALSE_ALARMS
    if is_beyond_chance:
        first, second = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
        raise ValueError(
            f"{samples[owners[first]].label} and {samples[owners[second]].label} have a rank correlation of "
            f"{correlations[first, second]:.2f}, which is far beyond chance. Pass paired=True if their rows belong "
            "together, as before and after do. Pass paired=False if they are independent, and only sorted, say."
        )


def _columns_to_compare(sample: Sample) -> list[Array]:
    """The columns of numbers, but for a table's counters, which rise together whether or not its rows are paired."""
    columns = sample.numeric_columns()
    others = [column for column in columns if not (column[1:] > column[:-1]).all()]
    return others or columns


def _rank_scores(values: Array) -> Array:
    """The midranks, centred and scaled so that the product of two such vectors is Spearman's correlation."""
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2 - len(values) / 2)[positions]
    return np.asarray(ranks / (np.linalg.norm(ranks) or 1))


def _is_beyond_shuffles(scores: Array, owners: Indices, is_across: Mask, largest: float) -> bool:
    """Whether the largest correlation is one that shuffling each sample hardly ever gives."""
    n = scores.shape[1]
    if largest * math.sqrt(n - 1) < 2.5:  # standard errors, which is nowhere near
        return False
    generator = np.random.default_rng(0)
    batch = 500
    in_order = np.broadcast_to(np.arange(n), (batch, owners.max() + 1, n))
    as_large = 0
    for _ in range(_SHUFFLES // batch):
        shuffled = np.take_along_axis(scores[None], generator.permuted(in_order, axis=-1)[:, owners], axis=-1)
        correlations = (shuffled @ shuffled.mT)[:, is_across]
        as_large += int((np.abs(correlations).max(axis=-1) >= largest - 1e-9).sum())
        if as_large >= FALSE_ALARMS * _SHUFFLES:
            return False
    return True


def _least_pvalue(scores: Array, correlations: Array) -> float:
    """The least two-sided p-value of the correlations, each taken for a Poisson count that is centred and scaled.

    Where most values are tied, as with rare events, a correlation moves in jumps, one for each coincidence, and a
    normal tail would be far too thin. The jump, in standard errors, comes from how far the scores' kurtosis exceeds
    the 1.8 of untied ranks. As it shrinks, the deviance tends to z².
    """
    n = scores.shape[1]
    z = np.abs(correlations) * math.sqrt(n - 1)
    squares = scores * scores
    excess = np.maximum(n * (squares * squares).sum(axis=-1) - 1.8, 0)
    jump = np.maximum(np.sqrt(np.outer(excess, excess) / n), 1e-4)
    deviance = 2 * ((1 + jump * z) * np.log1p(jump * z) - jump * z) / jump**2
    return math.erfc(math.sqrt(max(deviance.max(), 0) / 2))
