"""Checks of one data set's results.

A function named `require_…` raises an error for a result that does not exist. One named `about_…` yields a notice
for each reason not to trust a result, and its caller warns of them.
"""

import math
from collections.abc import Iterator

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.evaluate import evaluate, reduced_columns
from leaveout.formula.nodes import Apply, Node, Number, Reduce, is_nested, rewrite, walk
from leaveout.formula.reducers import EXTREMES
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.messages import LibraryError, Mention, Notice, counted
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.data import Sample
from leaveout.resampling.intervals import bca_levels, pivots
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import DeleteD

_LOOK_FOR_CAUSES = "Look for a division by 0, or the log or root of a negative number."
_NO_SPREAD = Notice(
    "Every replicate is the same, so the se is 0 and an interval has no width.", "Check that the data vary."
)
_BCA = Mention("method=", "bca")
_PERCENTILE = Mention("method=", "percentile")
_MANY_VALUES = 7
"""Smooth statistics of symmetric data give tied replicates too, but not three values from seven."""


# Results that do not exist


def require_finite_estimate(statistic: Statistic, samples: list[Sample]) -> None:
    if np.isfinite(statistic.estimate).all():
        return
    if isinstance(statistic, FormulaStatistic):
        _require_finite_terms(statistic, samples)
    data = Mention("data", samples[0].label if len(samples) == 1 else "data")
    raise LibraryError(Notice("{statistic} is not finite on {data}.", _LOOK_FOR_CAUSES, data=data))


def _require_finite_terms(statistic: FormulaStatistic, samples: list[Sample]) -> None:
    """Name the rows in which what a reducer reduces is not finite, as log(x) is not where x is 0."""
    for node in walk(statistic.formulas[0]):
        if not isinstance(node, Reduce) or is_nested(node):
            continue
        is_finite = np.isfinite(reduced_columns(node, statistic.columns)).all(axis=(0, 1))
        if not is_finite.all():
            rows = samples[statistic.home(node)].at_fault(np.flatnonzero(~is_finite))
            raise LibraryError(Notice("{statistic} is not finite in {rows}.", _LOOK_FOR_CAUSES, rows=rows))


def require_finite_replicates(jackknife: Jackknife, samples: list[Sample], interval: str = "") -> None:
    """`interval` names the bootstrap interval that needs this jackknife, if one does."""
    cure = "The {interval} interval needs that; {other} does not." if interval else _LOOK_FOR_CAUSES
    for index, (sample, replicates) in enumerate(zip(samples, jackknife.replicates, strict=True)):
        undefined = np.flatnonzero(~np.isfinite(replicates.changes).all(axis=(0, 1)))
        if undefined.size:
            rows = sample.at_fault(jackknife.left_out(index, undefined[0]))
            problem = "{statistic} is not finite without {rows}."
            raise LibraryError(Notice(problem, cure, rows=rows, interval=interval, other=_PERCENTILE))
    for replicates in jackknife.replicates:
        require_squares_in_range(jackknife.statistic, replicates.changes)


def require_squares_in_range(statistic: Statistic, changes: Array) -> None:
    """Beyond these limits, squares would overflow, or lose their digits without a sign."""
    largest = np.maximum(np.nanmax(changes, axis=-1), -np.nanmin(changes, axis=-1))
    sizes = np.append(largest, statistic.scale()) if isinstance(statistic, FormulaStatistic) else largest
    overflows = (largest > 1e150).any()
    underflows = ((sizes > 0) & (sizes < 1e-150)).any()
    if overflows or underflows:
        problem = "the squares of these numbers overflow or underflow."
        raise LibraryError(Notice(problem, "Rescale the data.", argument="data"))


def require_finite_pairs(jackknife: Jackknife, sample: Sample) -> None:
    _, squares = jackknife.pairs
    undefined = np.flatnonzero(~np.isfinite(squares).all(axis=(0, 1)))
    if undefined.size:
        problem = "{statistic} is not finite without {rows} and one other row."
        raise LibraryError(Notice(problem, _LOOK_FOR_CAUSES, rows=sample.at_fault(undefined[:1])))


def require_absences(bootstrap: Bootstrap, sample: Sample) -> None:
    """The jackknife-after-bootstrap takes a standard deviation over the resamples that lack each row."""
    rows = np.flatnonzero((bootstrap.after.absences < 2).any(axis=(0, 1)))
    if rows.size:
        problem = "se_of_se needs two resamples that lack each row, and has fewer for {rows}."
        raise LibraryError(Notice(problem, "Raise {n_resamples}.", rows=sample.at_fault(rows)))


# Doubts about a jackknife


def about_jackknife(jackknife: Jackknife, cure_for_steps: str = "Use {delete_d}, or {bootstrap}.") -> Iterator[Notice]:
    """`cure_for_steps` is the advice for a statistic that moves in steps, as a median does."""
    statistic = jackknife.statistic
    yield from _about_extremes(statistic, "jackknife")
    delete_d = Mention("scheme=DeleteD(d)", max(2, round(min(statistic.sizes) ** 0.75)))
    is_one_by_one = all(np.max(design.width) == 1 for design in jackknife.designs)
    if is_one_by_one and statistic.is_quantile.any():
        problem = "The jackknife se is inconsistent for a median or other quantile."
        yield Notice(problem, cure_for_steps, delete_d=delete_d)
    elif is_one_by_one and _is_stepwise(jackknife):
        problem = (
            "The replicates take at most three values, as those of a median or a maximum do, "
            "and then the jackknife se is inconsistent."
        )
        yield Notice(problem, cure_for_steps, delete_d=delete_d)
    elif (jackknife.se == 0).any():
        yield _NO_SPREAD
    if isinstance(jackknife.scheme, DeleteD):
        yield from _about_subsets(jackknife.scheme, statistic.sizes)


def _about_extremes(statistic: Statistic, method: str) -> Iterator[Notice]:
    if any(names & EXTREMES for names in statistic.reducers):
        problem = "The {method} se is inconsistent for a minimum or a maximum."
        yield Notice(problem, "Use a quantile inside the range, or a model of the tail.", method=method)


def _is_stepwise(jackknife: Jackknife) -> bool:
    """Whether a callable's replicates take at most three values, although the data take many."""
    statistic = jackknife.statistic
    if not isinstance(statistic, CallableStatistic):
        return False
    for sample, replicates in zip(statistic.samples, jackknife.replicates, strict=True):
        has_few_values = any(len(np.unique(values)) <= 3 for values in replicates.values)
        if has_few_values and any(len(np.unique(column)) >= _MANY_VALUES for column in sample.numeric_columns()):
            return True
    return False


def _about_subsets(scheme: DeleteD, sizes: tuple[int, ...]) -> Iterator[Notice]:
    """With M random subsets, the bias has a variance of about (n − d)/(dM) · se². Keep that under 1% of se²."""
    counts = [math.ceil((n - scheme.d) / scheme.d / 0.01) for n in sizes if scheme.is_random(n)]
    needed = max(counts, default=0)
    if needed > scheme.n_subsets:
        cure = "Raise {n_subsets} to {needed}, or raise {d}."
        yield Notice("Random subsets make the bias noisy.", cure, needed=Mention("amount", needed))


def about_center(jackknife: Jackknife, center: str) -> Iterator[Notice]:
    if center != "estimate" and _grows_with_n(jackknife.statistic):
        yield Notice(
            "The statistic grows with the number of rows, which the jackknife takes for bias, so the corrected "
            "estimate and an interval round it are far off.",
            "Use {center}, or mean in place of sum.",
            center=Mention("center=", "estimate"),
        )


def _grows_with_n(statistic: Statistic) -> bool:
    """Whether the formula follows its sums as they grow, as sum(x) / sum(y) does not."""
    if "sum" not in statistic.reducers[0]:
        return False
    if not isinstance(statistic, FormulaStatistic):  # NumPy's or pandas' own sum
        return True

    def with_sums_times(factor: float) -> Array:
        def scaled(node: Node) -> Node:
            is_sum = isinstance(node, Reduce) and node.name == "sum"
            return Apply("*", (Number(factor), node)) if is_sum else node

        return evaluate(rewrite(statistic.formulas[0], scaled), statistic.columns)

    return not np.allclose(with_sums_times(1e6), with_sums_times(2e6), rtol=1e-3, atol=0, equal_nan=True)


# Doubts about a bootstrap


def about_bootstrap(bootstrap: Bootstrap) -> Iterator[Notice]:
    yield from _about_extremes(bootstrap.statistic, "bootstrap")
    dropped = bootstrap.n_resamples - int(bootstrap.n_usable.min())
    if dropped:
        yield Notice(
            "The statistic is not finite on {dropped:,} of {count:,} resamples. They are dropped, "
            "which can bias the result.",
            "Use a statistic that is always defined, or more data.",
            dropped=dropped,
            count=bootstrap.n_resamples,
        )
    if (bootstrap.se == 0).any():
        yield _NO_SPREAD


def about_interval(bootstrap: Bootstrap, tail: float, method: str) -> Iterator[Notice]:
    if (bootstrap.se == 0).all() or method == "normal":
        return
    smallest_tail = tail
    if method == "bca":
        if ((bootstrap.jackknife.se == 0) & (bootstrap.se > 0)).any():
            problem = "Every jackknife replicate is the same, so the acceleration is 0."
            yield Notice(problem, "Compare {other}.", other=_PERCENTILE)
        low, high = bca_levels(bootstrap, tail)
        smallest_tail = float(np.minimum(low, 1 - high).min())
    if method == "studentized":
        yield from _about_pivots(bootstrap)
    replicates_beyond = smallest_tail * (bootstrap.n_usable.min() + 1)
    if replicates_beyond < 1 - 1e-9:
        problem = "An end of the interval is the most extreme replicate, so it is unreliable."
        if smallest_tail > 1e-6:
            needed = Mention("amount", math.ceil(10 / smallest_tail))
            yield Notice(problem, "Raise {n_resamples} to {needed}.", needed=needed)
        else:
            yield Notice(problem, "Use {other}.", other=_PERCENTILE)


def _about_pivots(bootstrap: Bootstrap) -> Iterator[Notice]:
    if bootstrap.statistic.is_quantile.any():
        problem = "A studentized interval rests on the jackknife se, which is inconsistent for quantiles."
        yield Notice(problem, "Use {other}.", other=_BCA)
    zeros = int((bootstrap.inner_se == 0).sum(axis=-1).max())
    if zeros:
        problem = "The se is 0 inside {resamples}, so an end may be infinite."
        yield Notice(problem, "Use {other}.", resamples=counted(zeros, "resample"), other=_BCA)
    undefined = int((np.isnan(pivots(bootstrap)) & bootstrap.usable).sum(axis=-1).max())
    if undefined:
        problem = "The se is undefined inside {resamples}, and so left out."
        yield Notice(problem, "Use {other}.", resamples=counted(undefined, "resample"), other=_BCA)


def about_se_of_se(bootstrap: Bootstrap) -> Iterator[Notice]:
    after = bootstrap.after
    is_noisy = after.noise > after.raw**2 / 2
    if not is_noisy.any():
        return
    # Under that much noise the corrected value says little, so normal theory's value for a mean is a floor.
    (n,) = bootstrap.statistic.sizes
    signal = np.maximum(after.corrected**2, bootstrap.se**2 / (2 * n))
    noise_to_signal = (after.noise[is_noisy] / signal[is_noisy]).max()
    enough = float(f"{4 * bootstrap.n_resamples * noise_to_signal:.2g}")
    yield Notice(
        "Over half the square of se_of_se is resampling noise.",
        "Raise {n_resamples} to about {needed}{alternative}.",
        needed=Mention("amount", max(enough, 4 * bootstrap.n_resamples)),
        alternative=Mention("or se_of_se_corrected", float(after.corrected[is_noisy][0])),
    )
