"""When a result for one data set should not be trusted, and the cure. Each function yields warnings."""

import math
from collections.abc import Iterator

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.evaluate import evaluate, reduced_columns
from leaveout.formula.nodes import Apply, Node, Number, Reduce, is_nested, rewrite, walk
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.messages import counted
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.checks import RowError
from leaveout.resampling.data import Sample
from leaveout.resampling.intervals import bca_levels, pivots
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import DeleteD

_NO_SPREAD = "Every replicate is the same, so the se is 0 and an interval has no width."
_MANY = 7
"""Smooth statistics of symmetric data give tied replicates too, but not three values from seven."""


def _extremes(statistic: Statistic, method: str) -> Iterator[str]:
    if any(names & EXTREMES for names in statistic.reducers):
        yield (
            f"The {method} se is inconsistent for a minimum or a maximum. "
            "Use a quantile inside the range, or a model of the tail."
        )


def _is_stepwise(jackknife: Jackknife) -> bool:
    """Whether a callable's replicates take at most three values, although the data take many."""
    statistic = jackknife.statistic
    if not isinstance(statistic, CallableStatistic):
        return False
    for sample, replicates in zip(statistic.samples, jackknife.replicates, strict=True):
        if any(len(np.unique(values)) <= 3 for values in replicates.values) and any(
            len(np.unique(column)) >= _MANY for column in sample.numeric_columns()
        ):
            return True
    return False


def about_jackknife(jackknife: Jackknife, cure: str = "") -> Iterator[str]:
    statistic, scheme = jackknife.statistic, jackknife.scheme
    cure = cure or f"Use scheme=DeleteD({max(2, round(min(statistic.sizes) ** 0.75))}), or the bootstrap."
    yield from _extremes(statistic, "jackknife")
    is_one_by_one = all(np.max(design.width) == 1 for design in jackknife.designs)
    if is_one_by_one and statistic.is_quantile.any():
        yield f"The jackknife se is inconsistent for a median or other quantile. {cure}"
    elif is_one_by_one and _is_stepwise(jackknife):
        yield (
            "The replicates take at most three values, as those of a median or a maximum do, "
            f"and then the jackknife se is inconsistent. {cure}"
        )
    elif (jackknife.se == 0).any():
        yield f"{_NO_SPREAD} Check that the data vary."
    if isinstance(scheme, DeleteD):
        needed = [math.ceil((n - scheme.d) / scheme.d / 0.01) for n in statistic.sizes if scheme.is_random(n)]
        if max(needed, default=0) > scheme.n_subsets:
            yield f"Random subsets make the bias noisy. Raise n_subsets to {max(needed):,}, or raise d."


def _grows_with_n(statistic: Statistic) -> bool:
    """Whether the formula follows its sums as they grow, as sum(x) / sum(y) does not."""
    if "sum" not in statistic.reducers[0]:
        return False
    if not isinstance(statistic, FormulaStatistic):  # NumPy's or pandas' own sum
        return True

    def with_sums_times(factor: float) -> Array:
        def scaled(node: Node) -> Node:
            return Apply("*", (Number(factor), node)) if isinstance(node, Reduce) and node.name == "sum" else node

        return evaluate(rewrite(statistic.formulas[0], scaled), statistic.columns)

    return not np.allclose(with_sums_times(1e6), with_sums_times(2e6), rtol=1e-3, atol=0, equal_nan=True)


def about_center(jackknife: Jackknife, center: str) -> Iterator[str]:
    if center != "estimate" and _grows_with_n(jackknife.statistic):
        yield (
            "The statistic grows with the number of rows, which the jackknife takes for bias, so the corrected "
            'estimate and an interval round it are far off. Use center="estimate", or mean in place of sum.'
        )


def about_bootstrap(bootstrap: Bootstrap) -> Iterator[str]:
    yield from _extremes(bootstrap.statistic, "bootstrap")
    if dropped := bootstrap.n_resamples - int(bootstrap.n_usable.min()):
        yield (
            f"The statistic is not finite on {dropped:,} of {bootstrap.n_resamples:,} resamples. They are dropped, "
            "which can bias the result. Use a statistic that is always defined, or more data."
        )
    if (bootstrap.se == 0).any():
        yield f"{_NO_SPREAD} Check that the data vary."


def about_interval(bootstrap: Bootstrap, tail: float, method: str) -> Iterator[str]:
    if (bootstrap.se == 0).all() or method == "normal":
        return
    nearest = tail
    if method == "bca":
        if ((bootstrap.jackknife.se == 0) & (bootstrap.se > 0)).any():
            yield 'Every jackknife replicate is the same, so the acceleration is 0. Compare method="percentile".'
        low, high = bca_levels(bootstrap, tail)
        nearest = float(np.minimum(low, 1 - high).min())
    if method == "studentized":
        yield from _about_pivots(bootstrap)
    if nearest * (bootstrap.n_usable.min() + 1) < 1 - 1e-9:
        cure = f"Raise n_resamples to {math.ceil(10 / nearest):,}." if nearest > 1e-6 else 'Use method="percentile".'
        yield f"An end of the interval is the most extreme replicate, so it is unreliable. {cure}"


def _about_pivots(bootstrap: Bootstrap) -> Iterator[str]:
    if any(names & QUANTILES for names in bootstrap.statistic.reducers):
        yield 'A studentized interval rests on the jackknife se, which is inconsistent for quantiles. Use method="bca".'
    if zeros := int((bootstrap.inner_se == 0).sum(axis=-1).max()):
        yield f'The se is 0 inside {counted(zeros, "resample")}, so an end may be infinite. Use method="bca".'
    if undefined := int((np.isnan(pivots(bootstrap)) & bootstrap.usable).sum(axis=-1).max()):
        yield f'The se is undefined inside {counted(undefined, "resample")}, and so left out. Use method="bca".'


def about_se_of_se(bootstrap: Bootstrap) -> Iterator[str]:
    after, (n,) = bootstrap.after, bootstrap.statistic.sizes
    if (noisy := after.noise > after.raw**2 / 2).any():
        # Under that much noise the corrected value says little, so normal theory's value for a mean is a floor.
        signal = np.maximum(after.corrected**2, bootstrap.se**2 / (2 * n))
        enough = float(f"{4 * bootstrap.n_resamples * (after.noise[noisy] / signal[noisy]).max():.2g}")
        yield (
            "Over half the square of se_of_se is resampling noise. "
            f"Raise n_resamples to about {max(enough, 4 * bootstrap.n_resamples):,.0f}, or use se_of_se_corrected."
        )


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
