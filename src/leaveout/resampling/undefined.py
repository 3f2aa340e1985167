"""Errors for a statistic that is not finite, naming the rows that make it so."""

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.evaluate import reduced_columns
from leaveout.formula.nodes import Reduce, is_nested, walk
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.checks import RowError
from leaveout.resampling.data import Sample
from leaveout.resampling.jackknife import Jackknife

_CAUSES = "Look for a division by 0, or the log or root of a negative number."


def require_finite_estimate(statistic: Statistic, samples: list[Sample]) -> None:
    if np.isfinite(statistic.estimate).all():
        return
    if isinstance(statistic, FormulaStatistic):
        for node in walk(statistic.formulas[0]):
            if isinstance(node, Reduce) and not is_nested(node):
                finite = np.isfinite(reduced_columns(node, statistic.columns)).all(axis=(0, 1))
                if (rows := np.flatnonzero(~finite)).size:
                    sample = samples[statistic.home(node)]
                    message = f"statistic is not finite in {sample.name_rows(rows)}. {_CAUSES}"
                    raise RowError(message, sample.positions(rows))
    raise ValueError(f"statistic is not finite on {samples[0].label if len(samples) == 1 else 'data'}. {_CAUSES}")


def require_finite_replicates(jackknife: Jackknife, samples: list[Sample], cure: str = _CAUSES) -> None:
    for index, (sample, replicates) in enumerate(zip(samples, jackknife.replicates, strict=True)):
        if (bad := np.flatnonzero(~np.isfinite(replicates.changes).all(axis=(0, 1)))).size:
            rows = jackknife.left_out(index, bad[0])
            raise RowError(f"statistic is not finite without {sample.name_rows(rows)}. {cure}", sample.positions(rows))
    for replicates in jackknife.replicates:
        require_squares_in_range(jackknife.statistic, replicates.changes)


def require_squares_in_range(statistic: Statistic, changes: Array) -> None:
    """Beyond these limits, squares would overflow, or lose their digits without a sign."""
    largest = np.maximum(np.nanmax(changes, axis=-1), -np.nanmin(changes, axis=-1))
    sizes = np.append(largest, statistic.scale() if isinstance(statistic, FormulaStatistic) else [])
    if (largest > 1e150).any() or ((sizes > 0) & (sizes < 1e-150)).any():
        raise ValueError("data: the squares of these numbers overflow or underflow. Rescale the data.")


def require_finite_pairs(jackknife: Jackknife, sample: Sample) -> None:
    if (rows := np.flatnonzero(~np.isfinite(jackknife.pairs[1]).all(axis=(0, 1)))[:1]).size:
        message = f"statistic is not finite without {sample.name_rows(rows)} and one other row. {_CAUSES}"
        raise RowError(message, sample.positions(rows))
