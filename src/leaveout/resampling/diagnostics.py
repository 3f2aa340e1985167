"""Why some results of a batch are NaN, and why a method that was asked for by name does not suit some data.

Each `about_` function yields diagnoses. One that `withholds` an interval makes its ends and its p-value NaN.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from leaveout.errors import Mention, Notice, listed
from leaveout.formula.arrays import Array, Indices, Mask, is_nil
from leaveout.formula.nodes import reducers_in
from leaveout.formula.statistic import FormulaStatistic, Statistic, WhyUndefined
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.bootstrap_intervals import (
    Bca,
    BootstrapInterval,
    ExpandedPercentile,
    Percentile,
    Studentized,
    tied_changes,
)
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.default_intervals import DefaultInterval
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.quantiles import has_too_few_rows, is_quantile
from leaveout.resampling.schemes import DeleteD
from leaveout.resampling.thresholds import is_fixed_share, meets_ties
from leaveout.resampling.totals import grows_with_n
from leaveout.resampling.undefined import dropped_error
from leaveout.resampling.wild import InvertedTest, WildBootstrap

LEAST_DF = 4
"""The fewest df for an expanded interval. With fewer, no resample lies as far out as a t interval's ends."""

_DEFAULT = Mention("method=", "expanded_bca")
_UNDEFINED_NOTICES = {
    WhyUndefined.UNIDENTIFIED: ("cannot be identified", "The other coefficients are right."),
    WhyUndefined.SEPARATED: ("would be infinite, through separation,", "Merge levels, or use fewer terms."),
    WhyUndefined.NOT_RETURNED: (
        "cannot be matched by name",
        "Make {statistic} return the same names every time, or write a formula.",
    ),
}
NO_SPREAD = Notice(
    "Every replicate is the same, so the se is 0 and supports no interval or p-value.", "Check that the data vary."
)
_EXTREME = Notice(
    "Resampling is inconsistent for a minimum or a maximum, so its se supports no interval or p-value.",
    "Use a quantile inside the range, or a model of the tail.",
)
_TIED_THRESHOLD = Notice(
    "Many rows tie in a column that is compared with an estimate, so the resamples give no interval or p-value.",
    "Use {jackknife}, or compare the column with a number.",
)
_FIXED_SHARE = Notice(
    "The share of rows beyond their own quantile is fixed but for ties, and resampling makes ties. So the resamples "
    "give no interval or p-value.",
    "Use {jackknife}, or compare the column with a number.",
)
_ONE_UNIT = Notice(
    "The rows used lie in one unit, so there is no se, interval or p-value.", "Merge this domain with another."
)


@dataclass(frozen=True)
class Diagnosis:
    """A notice that holds in some places of a batch.

    Its template may use {names}, for the components that it is about, and {count}, for the largest of their `counts`.
    """

    where: Mask
    """A (component, data set) mask of where the notice holds, or what broadcasts to that."""
    notice: Notice
    withholds: bool = True
    """Whether it is the cause of a NaN. Otherwise it is advice."""
    counts: Array | Indices | None = None


def notices_by_data_set(
    diagnoses: Iterable[Diagnosis], names: Sequence[str], batch_size: int
) -> dict[int, list[Notice]]:
    """The notices of each data set that has any."""
    shape = len(names), batch_size
    notices = defaultdict(list)
    for diagnosis in diagnoses:
        if not np.count_nonzero(diagnosis.where):
            continue
        where = np.broadcast_to(diagnosis.where, shape)
        for data_set in np.flatnonzero(where.any(axis=0)).tolist():
            is_hit = where[:, data_set]
            notice = copy.copy(diagnosis.notice)
            notice.values = notice.values | {"names": listed(compress(names, is_hit))}
            if diagnosis.counts is not None:
                counts = np.broadcast_to(diagnosis.counts, shape)[is_hit, data_set]
                notice.values["count"] = Mention("amount", counts.max())
            if not is_hit.all() and "{names}" not in notice.problem:
                notice.problem = f"For {{names}}: {notice.problem}"
            notices[data_set].append(notice)
    return notices


def _about_undefined(
    why_undefined: Sequence[WhyUndefined | None], is_hit: Mask, effect: str, withholds: bool = True
) -> Iterator[Diagnosis]:
    for reason in dict.fromkeys(filter(None, why_undefined)):
        fault, cure = _UNDEFINED_NOTICES[reason]
        was_undefined = np.array([[cause is reason] for cause in why_undefined])
        yield Diagnosis(is_hit & was_undefined, Notice(f"{{names}} {fault} {effect}", cure), withholds)


def _is_constant_one(statistic: Statistic, se: Array) -> Mask:
    """A function's components that are 1 on every replicate beside others that vary, as in a matrix of correlations."""
    if not isinstance(statistic, CallableStatistic):
        return np.zeros(se.shape, dtype=bool)
    return np.asarray((np.abs(statistic.estimate - 1) < 1e-12) & (se < 1e-9) & (se > 1e-9).any())


def about_thin_tails(statistic: Statistic) -> Diagnosis:
    """Diagnose the quantiles that have too few rows beyond them for an interval."""
    is_thin = np.zeros(statistic.estimate.shape, dtype=bool)
    if isinstance(statistic, FormulaStatistic):
        for component in np.flatnonzero(statistic.is_quantile).tolist():
            for node in filter(is_quantile, reducers_in([statistic.formulas[component]])):
                is_thin[component] |= has_too_few_rows(node, statistic)
    problem = "Too few rows lie beyond a quantile to give it an interval or a p-value."
    return Diagnosis(
        is_thin & ~statistic.is_extreme, Notice(problem, "Use a quantile nearer the middle, or get more data.")
    )


def _about_any_se(statistic: Statistic, se: Array, lacks_spread: Mask, withholds: bool) -> Iterator[Diagnosis]:
    yield Diagnosis(statistic.is_extreme, _EXTREME, withholds)
    if np.count_nonzero(lacks_spread):
        yield Diagnosis(lacks_spread & ~statistic.is_extreme & ~_is_constant_one(statistic, se), NO_SPREAD, withholds)


# The jackknife


def about_jackknife(jackknife: Jackknife) -> Iterator[Diagnosis]:
    """Diagnoses of the jackknife's se and bias."""
    statistic = jackknife.statistic
    lacks_spread = is_nil(jackknife.se, jackknife.estimate)
    if jackknife.quantiles and lacks_spread.any():
        lacks_spread &= ~DefaultInterval(jackknife, None).is_from_ranks
    yield from _about_any_se(statistic, jackknife.se, lacks_spread, withholds=False)
    if np.count_nonzero(np.isnan(jackknife.se)):
        yield from _about_missing_se(jackknife)
    if jackknife.is_textbook:
        yield from _about_textbook(jackknife)
    if isinstance(jackknife.scheme, DeleteD):
        yield from _about_subsets(jackknife.scheme, statistic.sizes)


def _about_missing_se(jackknife: Jackknife) -> Iterator[Diagnosis]:
    is_lost = np.isnan(jackknife.se) & ~jackknife.lacks_se
    yield from _about_undefined(jackknife.stand_in.why_undefined(), is_lost, "in some replicates, so there is no se.")
    if jackknife.is_textbook:
        return
    yield Diagnosis(jackknife.is_in_one_unit, _ONE_UNIT)
    problem = "The replicates move in steps, as those of a median or a maximum do, so the jackknife gives no se."
    cure = "Write it as a formula, or use {bootstrap}."
    if jackknife.scheme.is_delete_one():
        cure = "Write it as a formula, or use {delete_d} or {bootstrap}."
    notice = Notice(problem, cure, delete_d=_advised_delete_d(jackknife.statistic))
    yield Diagnosis(jackknife.lacks_se & ~jackknife.is_in_one_unit, notice)


def _about_textbook(jackknife: Jackknife) -> Iterator[Diagnosis]:
    """Diagnoses of where the textbook's jackknife gives a number that misleads."""
    statistic = jackknife.statistic
    if jackknife.scheme.is_delete_one():
        problem = "The textbook's jackknife se is inconsistent for a median or other quantile."
        notice = Notice(problem, "Use {delete_d}, or {bootstrap}.", delete_d=_advised_delete_d(statistic))
        is_like_quantile = (statistic.is_quantile | jackknife.is_stepwise) & ~statistic.is_extreme
        yield Diagnosis(is_like_quantile, notice, withholds=False)
    problem = "The statistic grows with the number of rows, which the textbook's jackknife takes for bias."
    grows = jackknife.is_function_total
    if isinstance(statistic, FormulaStatistic):
        grows = np.array([[grows_with_n(formula)] for formula in statistic.formulas])
    yield Diagnosis(grows, Notice(problem, "Use the default jackknife, or mean in place of sum."), withholds=False)


def _advised_delete_d(statistic: Statistic) -> Mention:
    return Mention("scheme=DeleteD(d)", max(2, round(min(statistic.sizes) ** 0.75)))


def _about_subsets(scheme: DeleteD, sizes: tuple[int, ...]) -> Iterator[Diagnosis]:
    """Advise more random subsets where too few make the bias noisy.

    With M of them, the bias has a variance of about (n − d)/(dM) · se², which should stay under 1% of se².
    """
    counts = [math.ceil((n - scheme.d) / scheme.d / 0.01) for n in sizes if scheme.is_random(n)]
    needed = np.array(max(counts, default=0))
    notice = Notice("Random subsets make the bias noisy.", "Raise {n_subsets} to {count}, or raise {d}.")
    yield Diagnosis(needed > scheme.n_subsets, notice, withholds=False, counts=needed)


def about_default_interval(jackknife: Jackknife, interval: DefaultInterval) -> Iterator[Diagnosis]:
    statistic = jackknife.statistic
    thin_tails = about_thin_tails(statistic)
    is_thin = thin_tails.where & ~interval.is_from_ranks & ~jackknife.lacks_se
    yield Diagnosis(is_thin, thin_tails.notice)
    yield from _about_any_se(statistic, jackknife.se, interval.lacks_spread & ~is_thin, withholds=True)


def about_se_of_se(jackknife: Jackknife) -> Iterator[Diagnosis]:
    problem = "There is no se_of_se for a quantile, a minimum or a maximum, or a statistic that moves as they do."
    yield Diagnosis(~jackknife.uses_pairs & ~jackknife.is_in_one_unit, Notice(problem))


# The bootstrap


def about_bootstrap(bootstrap: Bootstrap) -> Iterator[Diagnosis]:
    """Diagnoses of the bootstrap's se and bias."""
    statistic = bootstrap.statistic
    yield from _about_any_se(statistic, bootstrap.sd, is_nil(bootstrap.se, bootstrap.estimate), withholds=False)
    if np.count_nonzero(bootstrap.lacks_se | (bootstrap.n_usable < bootstrap.n_resamples)):
        yield from _about_lost_resamples(bootstrap)


def _about_lost_resamples(bootstrap: Bootstrap) -> Iterator[Diagnosis]:
    """Diagnoses of why there is no se, or of why it is not that of all the resamples."""
    statistic = bootstrap.statistic
    is_lonely = bootstrap.is_in_one_unit
    yield Diagnosis(is_lonely, _ONE_UNIT)

    is_lost = bootstrap.is_lost & ~is_lonely
    is_short = (bootstrap.n_dropped + bootstrap.n_infinite > 0) & ~bootstrap.lacks_se
    yield from _about_undefined(
        bootstrap.why_undefined, is_lost, "on over 1% of the resamples, so there is no se or interval."
    )
    yield from _about_undefined(
        bootstrap.why_undefined, is_short, "on a few resamples, so the se is that of the others.", False
    )

    is_own = ~statistic.was_undefined()[:, None]
    problem = "The statistic is undefined on over 1% of the resamples, so there is no se, interval or p-value."
    yield Diagnosis(is_lost & is_own, Notice(problem, "To use the others, which can bias the results, pass {drop}."))
    problem = "The statistic is infinite on some resamples, so there is no se or bias."
    yield Diagnosis(bootstrap.is_unbounded & ~is_lonely, Notice(problem, "The interval counts those resamples."))
    error = dropped_error(statistic)
    notice = Notice(
        "The statistic {fault} on {count} of {total} resamples. The se is that of the others.{error}",
        fault="raises an error or is not finite" if error else "is not finite",
        total=Mention("amount", bootstrap.n_resamples),
        error=error,
    )
    yield Diagnosis(is_short & is_own, notice, withholds=False, counts=bootstrap.n_dropped + bootstrap.n_infinite)

    problem = "A few resamples make nearly all of the spread, as when a divisor is at times near 0, so there is no se."
    yield Diagnosis(bootstrap.is_dominated & ~bootstrap.is_unbounded, Notice(problem, "Read the interval instead."))


def about_expanded_interval(interval: ExpandedPercentile, tail: float | None) -> Iterator[Diagnosis]:
    """Diagnoses of why an expanded interval is withheld. `tail` is None for a p-value."""
    bootstrap = interval.bootstrap
    statistic = bootstrap.statistic
    thin_tails = about_thin_tails(statistic)
    is_thin = thin_tails.where
    yield thin_tails
    lacks_spread = is_nil(bootstrap.se, bootstrap.estimate)
    yield from _about_any_se(statistic, bootstrap.sd, lacks_spread & ~is_thin, withholds=True)

    is_open = ~(bootstrap.is_lost | statistic.is_extreme | is_thin | lacks_spread)
    is_open &= ~_is_constant_one(statistic, bootstrap.sd)
    if isinstance(statistic, FormulaStatistic):
        is_tied = meets_ties(statistic)
        yield Diagnosis(is_open & is_tied, _TIED_THRESHOLD)
        is_open &= ~is_tied
        is_fixed = np.array([[is_fixed_share(formula)] for formula in statistic.formulas])
        yield Diagnosis(is_open & is_fixed, _FIXED_SHARE)
        is_open &= ~is_fixed
    has_few_units = bootstrap.df < LEAST_DF - 1e-9
    problem = f"With under {LEAST_DF} degrees of freedom, resamples cannot reach the ends of an interval."
    yield Diagnosis(is_open & has_few_units, Notice(problem, "Use {jackknife}."))

    yield from _about_reach(bootstrap, is_open & ~has_few_units, tail, interval.least_tail)


def about_simulated_interval(bootstrap: Bootstrap, tail: float | None) -> Iterator[Diagnosis]:
    """Diagnoses of why the parametric bootstrap's default interval is withheld. `tail` is None for a p-value."""
    statistic = bootstrap.statistic
    lacks_spread = is_nil(bootstrap.se, bootstrap.estimate)
    yield from _about_any_se(statistic, bootstrap.sd, lacks_spread, withholds=True)
    yield from _about_reach(bootstrap, ~(bootstrap.is_lost | statistic.is_extreme | lacks_spread), tail)


def _about_reach(
    bootstrap: Bootstrap, is_open: Mask, tail: float | None, least_tail: Array | float = 0
) -> Iterator[Diagnosis]:
    """Diagnoses of resamples that do not reach far enough round the estimate, where no other cause has been found."""
    problem = "The estimate lies at or beyond the edge of its resamples, so they give no interval or p-value."
    yield Diagnosis(is_open & _is_at_edge(bootstrap), Notice(problem, "The bootstrap does not suit such a statistic."))
    if tail is not None:
        is_too_far = (tail < least_tail) | (tail * (bootstrap.n_resamples + 1) < 1 - 1e-9)
        problem = "The resamples cannot reach the ends of an interval at this level."
        yield Diagnosis(is_open & is_too_far, Notice(problem, "Raise {n_resamples}, or use {jackknife}."))


def _is_at_edge(bootstrap: Bootstrap) -> Mask:
    """Whether nearly all resamples lie on one side, as for a count of distinct values; or a function hides a max."""
    changes = tied_changes(bootstrap)
    count = bootstrap.n_ranked
    on_rarer_side = np.minimum((changes <= 0).sum(axis=-1), (changes >= 0).sum(axis=-1))
    is_at_edge: Mask = (count >= 100) & (on_rarer_side < 0.001 * count)
    if isinstance(bootstrap.statistic, CallableStatistic):
        edges = np.fmin.reduce(changes, axis=-1, keepdims=True), np.fmax.reduce(changes, axis=-1, keepdims=True)
        is_piled = np.maximum(*((changes == edge).sum(axis=-1) for edge in edges)) > np.maximum(0.025 * count, 1)
        if (is_piled & (bootstrap.df >= LEAST_DF)).any():
            is_at_edge |= is_piled & bootstrap.jackknife.is_stepwise
    return is_at_edge


def about_named_interval(interval: BootstrapInterval, tail: float | None) -> Iterator[Diagnosis]:
    """Advice on one of the textbook's intervals. `tail` is None for a p-value."""
    bootstrap = interval.bootstrap
    varies = (bootstrap.sd > 0) & ~_is_constant_one(bootstrap.statistic, bootstrap.sd)
    if not np.count_nonzero(varies):
        return
    if isinstance(interval, Bca | Studentized):
        jackknife = bootstrap.for_acceleration if isinstance(interval, Bca) else bootstrap.jackknife
        is_hit = np.isnan(jackknife.se) & ~bootstrap.is_lost
        effect = f"in the jackknife that the {interval.name} needs, so there is none."
        yield from _about_undefined(bootstrap.statistic.why_undefined(), is_hit, effect)
    if isinstance(interval, Bca):
        notice = Notice("Every jackknife replicate is the same, so the acceleration is 0.")
        yield Diagnosis(varies & (bootstrap.for_acceleration.se == 0), notice, withholds=False)
    if isinstance(interval, Studentized):
        yield from _about_pivots(interval)
    if tail is not None and isinstance(interval, Percentile | Studentized):
        low, high = interval.levels(tail) if isinstance(interval, Percentile) else (tail, 1 - tail)
        thinnest = np.minimum(low, 1 - high)
        is_extreme = varies & (thinnest * (bootstrap.n_ranked + 1) < 1 - 1e-9)
        if not np.count_nonzero(is_extreme):
            return
        problem = "An end of the interval is the most extreme replicate, so it is unreliable."
        needed = np.ceil(10 / np.maximum(thinnest, 1e-6))
        yield Diagnosis(
            is_extreme & (thinnest > 1e-6), Notice(problem, "Raise {n_resamples} to {count}."), False, needed
        )
        other = Mention("method=", "percentile")
        yield Diagnosis(is_extreme & (thinnest <= 1e-6), Notice(problem, "Use {other}.", other=other), False)


def _about_pivots(interval: Studentized) -> Iterator[Diagnosis]:
    bootstrap = interval.bootstrap
    problem = "A studentized interval rests on the textbook's jackknife se, which is inconsistent for quantiles."
    yield Diagnosis(bootstrap.statistic.is_quantile, Notice(problem, "Use {other}.", other=_DEFAULT), withholds=False)
    faults = {
        "The se is 0 inside {count} of the resamples, so an end may be infinite.": bootstrap.inner_se == 0,
        "The se is undefined inside {count} of the resamples, which are left out.": np.isnan(interval.pivots),
    }
    for problem, is_at_fault in faults.items():
        counts = (is_at_fault & bootstrap.usable).sum(axis=-1)
        yield Diagnosis(counts > 0, Notice(problem, "Use {other}.", other=_DEFAULT), False, counts)


def about_after_bootstrap(bootstrap: Bootstrap) -> Iterator[Diagnosis]:
    after = bootstrap.after
    # Under that much noise the corrected value says little, so normal theory's value for a mean is a floor.
    (n,) = bootstrap.statistic.sizes
    signal = np.maximum(after.corrected**2, bootstrap.sd**2 / (2 * n))
    needed = 4 * bootstrap.n_resamples * np.maximum(after.noise / signal, 1)
    step = 10 ** np.floor(np.log10(needed) - 1)
    problem = "Over half the square of se_of_se_jab is resampling noise."
    notice = Notice(problem, "Raise {n_resamples} to about {count}, or use se_of_se.")
    yield Diagnosis(after.noise > after.raw**2 / 2, notice, withholds=False, counts=np.round(needed / step) * step)


# The wild bootstrap


def about_wild(bootstrap: WildBootstrap) -> Iterator[Diagnosis]:
    problem = (
        "{names} cannot be estimated without one of the clusters, as when just one is treated. "
        "That cluster's residuals hide its error, so there is no se, interval or p-value."
    )
    yield Diagnosis(bootstrap.is_lost, Notice(problem))
    yield Diagnosis(is_nil(bootstrap.se, bootstrap.estimate), NO_SPREAD, withholds=False)
    problem = "The exp of a few resamples makes nearly all of the spread, so there is no se."
    yield Diagnosis(bootstrap.lacks_se & ~bootstrap.is_lost, Notice(problem, "Read the interval instead."))


def about_inverted_test(test: InvertedTest, tail: float | None) -> Iterator[Diagnosis]:
    bootstrap = test.bootstrap
    lacks_spread = is_nil(bootstrap.se, bootstrap.estimate)
    yield Diagnosis(lacks_spread, NO_SPREAD)
    if tail is not None:
        problem = "With so few distinct resamples the test rejects no null at this level, so the interval is infinite."
        notice = Notice(problem, "Use Webb's weights or a lower level, or raise {n_resamples}.")
        yield Diagnosis(test.rejects_nothing(tail) & ~lacks_spread, notice, withholds=False)
