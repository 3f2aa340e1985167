"""Checks of one data set's results.

A function named `require_…` raises an error for a result that does not exist. One named `about_…` yields a notice
for each reason not to trust a result, and its caller warns of them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate, reduced_columns, row_weights
from leaveout.formula.functionals import Undefined
from leaveout.formula.models.regression import Regression
from leaveout.formula.nodes import Apply, Node, Number, Reduce, is_nested, reducers_in, rewrite
from leaveout.formula.reducers import EXTREMES, REDUCERS, TOTALS, is_functional
from leaveout.formula.statistic import FormulaStatistic, Lapse, Statistic
from leaveout.messages import LibraryError, Mention, Notice, counted, listed
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.data import Sample
from leaveout.resampling.intervals import bca_levels, pivots, tied_changes
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import DeleteD
from leaveout.resampling.surveys import Stratified

_LOOK_FOR_CAUSES = "Look for a division by 0, or the log or root of a negative number."
NO_SPREAD = Notice(
    "Every replicate is the same, so the se is 0 and an interval has no width.", "Check that the data vary."
)
_BCA = Mention("method=", "bca")
_PERCENTILE = Mention("method=", "percentile")
_MANY_VALUES = 7
"""Smooth statistics of symmetric data give tied replicates too, but not three values from seven."""
_SMALL_STRATUM = 10
"""Without rescaling, the bootstrap's se is over 5% too low in a stratum of fewer units than this. The jackknife's is so
in a stratum of up to twice as many."""
_LAPSES = {
    Lapse.UNIDENTIFIED: ("cannot be identified", "The other coefficients are right."),
    Lapse.SEPARATED: ("would be infinite, through separation,", "Merge levels, or use fewer terms."),
    Lapse.NOT_RETURNED: (
        "is missing from what {statistic} returns",
        "Check that the other names keep their meaning there.",
    ),
}


# Results that do not exist


def require_finite_estimate(statistic: Statistic, samples: list[Sample]) -> None:
    if np.isfinite(statistic.estimate).all():
        return
    if isinstance(statistic, FormulaStatistic):
        for node in _reducers_of(statistic):
            if not is_nested(node):
                _require_usable_columns(node, statistic, samples[statistic.home(node)])
    data = Mention("data", samples[0].label if len(samples) == 1 else "data")
    raise LibraryError(Notice("{statistic} is not finite on {data}.", _LOOK_FOR_CAUSES, data=data))


def _reducers_of(statistic: FormulaStatistic) -> list[Reduce]:
    """Each once, and each model once for all its coefficients."""
    return list(dict.fromkeys(replace(node, coefficient=None) for node in reducers_in(statistic.formulas)))


def _require_usable_columns(node: Reduce, statistic: FormulaStatistic, sample: Sample) -> None:
    """Name the rows in which what a reducer reduces is not finite, as log(x) is not where x is 0, or is not allowed."""
    weights = row_weights(node, statistic.columns)
    values = np.array(reduced_columns(node, statistic.columns, weights))[:, 0]
    weights = np.ones(len(sample)) if weights is None else weights[0]
    is_undefined = np.isnan(weights) | ((weights > 0) & ~np.isfinite(values).all(axis=0))
    if is_undefined.any():
        rows = sample.at_fault(np.flatnonzero(is_undefined))
        raise LibraryError(Notice("{statistic} is not finite in {rows}.", _LOOK_FOR_CAUSES, rows=rows))
    if not weights.any() and node.name not in TOTALS:
        raise LibraryError(Notice("No row meets the where= of {name}.", "Check the condition.", name=node.name))
    response = REDUCERS[node.name].response
    if response is None:
        return
    wrong = np.flatnonzero((weights > 0) & ~response.allows(values[0]))
    if wrong.size:
        problem = "The response of {name} must be {rule}, and is not in {rows}; the first is {value:g}."
        cure = "Recode it, or write a condition such as y == 2." if node.name != "poisson" else "Correct it."
        rows = sample.at_fault(wrong)
        value = values[0, wrong[0]]
        raise LibraryError(Notice(problem, cure, rows=rows, name=node.name, rule=response.rule, value=value))
    if node.name == "auc" and np.ptp(values[0]) == 0:
        problem = "auc needs both 0s and 1s, and the response is {value:g} in every row used."
        raise LibraryError(Notice(problem, "Check the response.", value=values[0, 0]))


def require_suitable_rows(statistic: Statistic, samples: list[Sample]) -> None:
    """Name what keeps a model, or another functional, from having an estimate."""
    if not isinstance(statistic, FormulaStatistic):
        return
    for node in filter(is_functional, _reducers_of(statistic)):
        (functional,) = statistic.functionals(node)
        if isinstance(functional, Undefined):
            _require_usable_columns(node, statistic, samples[statistic.home(node)])
        if isinstance(functional, Regression):
            _require_fit(node.name, functional)


def _require_fit(name: str, regression: Regression) -> None:
    names = np.array(regression.model.names)
    n = int(np.count_nonzero(regression.weights))
    if n < len(names):
        problem = "{name} has {count} coefficients, and only {size} to fit them to."
        raise LibraryError(Notice(problem, "Use fewer terms.", name=name, count=len(names), size=counted(n, "row")))
    unidentified = [term for term in names[regression.whole.unidentified] if term != "Intercept"]
    if len(unidentified) == 1:
        problem = "In {name}, {term} is constant in the rows used, so its coefficient cannot be estimated."
        raise LibraryError(Notice(problem, "Remove it from the model.", name=name, term=unidentified[0]))
    if unidentified:
        problem = "In {name}, {terms} are constant or collinear, so their coefficients cannot be told apart."
        raise LibraryError(Notice(problem, "Remove a term from the model.", name=name, terms=listed(unidentified)))
    if regression.whole.separated.any():
        problem = "There is separation in {name}: some rows are predicted perfectly, so {terms} would be infinite."
        cure = "Remove the term, merge its levels, or leave out those rows with where=."
        raise LibraryError(Notice(problem, cure, name=name, terms=listed(names[regression.whole.separated])))


def require_finite_replicates(jackknife: Jackknife, samples: list[Sample], interval: str = "") -> None:
    """`interval` names the bootstrap interval that needs this jackknife, if one does."""
    cure = "The {interval} interval needs that; {other} does not." if interval else _LOOK_FOR_CAUSES
    for index, (sample, replicates) in enumerate(zip(samples, jackknife.replicates, strict=True)):
        is_finite = np.isfinite(replicates.changes)[~jackknife.statistic.has_lapsed()]
        undefined = np.flatnonzero(~is_finite.all(axis=(0, 1)))
        if undefined.size:
            left_out = jackknife.left_out(index, undefined[0])
            if left_out is None:
                problem = "{statistic} is not finite under replicate weight {number} (counting from 1)."
                raise LibraryError(Notice(problem, "Use more rows.", number=undefined[0] + 1))
            rows = sample.at_fault(left_out)
            problem = "{statistic} is not finite without {rows}."
            raise LibraryError(Notice(problem, cure, rows=rows, interval=interval, other=_PERCENTILE))
    for replicates in jackknife.replicates:
        require_squares_in_range(jackknife.statistic, replicates.changes)


def require_squares_in_range(statistic: Statistic, changes: Array) -> None:
    if not has_squares_in_range(statistic, changes).all():
        problem = "the squares of these numbers overflow or underflow."
        raise LibraryError(Notice(problem, "Rescale the data.", argument="data"))


def has_squares_in_range(statistic: Statistic, changes: Array) -> Mask:
    """For each data set. Beyond these limits, squares would overflow, or lose their digits without a sign."""
    largest = np.fmax(np.fmax.reduce(changes, axis=-1), -np.fmin.reduce(changes, axis=-1))
    sizes = np.vstack([largest, statistic.scale()]) if isinstance(statistic, FormulaStatistic) else largest
    overflows = (largest > 1e150).any(axis=0)
    underflows = ((sizes > 0) & (sizes < 1e-150)).any(axis=0)
    return np.asarray(~(overflows | underflows))


def require_finite_pairs(jackknife: Jackknife, bound: Bound) -> None:
    _, squares = jackknife.pairs.moments
    has_se = np.isfinite(jackknife.se[:, 0])
    undefined = np.flatnonzero(~np.isfinite(squares[has_se]).all(axis=(0, 1)))
    if undefined.size:
        (sample,) = bound.samples
        problem = "{statistic} is not finite without {rows} and one other row."
        raise LibraryError(Notice(problem, _LOOK_FOR_CAUSES, rows=sample.at_fault(undefined[:1])))


def require_absences(bootstrap: Bootstrap, sample: Sample) -> None:
    """The jackknife-after-bootstrap takes a standard deviation over the resamples that lack each row."""
    rows = np.flatnonzero((bootstrap.after.absences < 2)[~bootstrap.is_lost].any(axis=0))
    if rows.size:
        problem = "se_of_se needs two resamples that lack each row, and has fewer for {rows}."
        raise LibraryError(Notice(problem, "Raise {n_resamples}.", rows=sample.at_fault(rows)))


# Doubts about a jackknife


def about_jackknife(jackknife: Jackknife, names: Sequence[str], cure_for_steps: str = "") -> Iterator[Notice]:
    """`cure_for_steps` is the advice for a statistic that moves in steps, as a median does."""
    statistic = jackknife.statistic
    scheme = jackknife.scheme
    cure_for_steps = cure_for_steps or ("Use {bootstrap}." if scheme.is_weighted else "Use {delete_d}, or {bootstrap}.")
    yield from about_extremes(statistic, "jackknife")
    yield from _about_lapses(statistic.lapses(), names, np.isnan(jackknife.se), "in some replicates, so {it} no se.")
    delete_d = Mention("scheme=DeleteD(d)", max(2, round(min(statistic.sizes) ** 0.75)))
    is_one_by_one = all(np.max(design.width) == 1 for design in jackknife.designs)
    if (is_one_by_one or isinstance(scheme, Stratified)) and statistic.is_quantile.any():
        problem = "The jackknife se is inconsistent for a median or other quantile."
        yield Notice(problem, cure_for_steps, delete_d=delete_d)
    elif is_one_by_one and _is_stepwise(jackknife):
        problem = (
            "The replicates take at most three values, as those of a median or a maximum do, "
            "and then the jackknife se is inconsistent."
        )
        yield Notice(problem, cure_for_steps, delete_d=delete_d)
    elif _lacks_spread(statistic, jackknife.se):
        yield NO_SPREAD
    if isinstance(scheme, DeleteD):
        yield from _about_subsets(scheme, statistic.sizes)
    if isinstance(scheme, Stratified) and not statistic.follows_weights and scheme.fewest_units < 2 * _SMALL_STRATUM:
        yield Notice(
            "A stratum has only {units}, and this statistic takes no weights, so the rest of the stratum cannot be "
            "rescaled. That stratum's part of the se is about {shortfall:.0%} too low.",
            "Give a function an argument called weights, and for a quantile pass {weights}, even if they are all 1.",
            units=counted(int(scheme.fewest_units), scheme.unit),
            shortfall=1 / scheme.fewest_units,
        )


def _about_lapses(lapses: Sequence[Lapse | None], names: Sequence[str], is_hit: Mask, effect: str) -> Iterator[Notice]:
    """`effect` ends the sentence, in which {it} is "it has" or "they have"."""
    causes = list(compress(zip(names, lapses, strict=True), map(np.any, is_hit)))
    for lapse, (fault, cure) in _LAPSES.items():
        hit_names = [name for name, cause in causes if cause is lapse]
        if hit_names:
            fault = fault if len(hit_names) == 1 else fault.replace("is missing", "are missing")
            it = "it has" if len(hit_names) == 1 else "they have"
            yield Notice(f"{{names}} {fault} {effect}", cure, names=listed(hit_names), it=it)


def _is_constant_one(statistic: Statistic, se: Array) -> Mask:
    """The components that are 1 on every replicate beside others that vary, as in a matrix of correlations."""
    return (np.abs(statistic.estimate - 1) < 1e-12) & (se < 1e-9) & (se > 1e-9).any()


def _lacks_spread(statistic: Statistic, se: Array) -> bool:
    is_zero = se == 0
    if isinstance(statistic, CallableStatistic):
        is_zero &= ~_is_constant_one(statistic, se)
    return bool(is_zero.any())


def about_extremes(statistic: Statistic, method: str) -> Iterator[Notice]:
    if any(names & EXTREMES for names in statistic.reducers):
        problem = "The {method} se is inconsistent for a minimum or a maximum."
        yield Notice(problem, "Use a quantile inside the range, or a model of the tail.", method=method)


def _is_stepwise(jackknife: Jackknife) -> bool:
    """Whether a callable's replicates take at most three values, although the data take many.

    So do those of a proportion, whose se is right. Two more calls for each value tell that from a median.
    """
    statistic = jackknife.statistic
    if not isinstance(statistic, CallableStatistic):
        return False
    components = np.flatnonzero(~_is_constant_one(statistic, jackknife.se) & np.isfinite(jackknife.se)).tolist()
    for index, (sample, replicates) in enumerate(zip(statistic.samples, jackknife.replicates, strict=True)):
        changes = replicates.changes[:, 0]
        few_valued = [component for component in components if len(np.unique(changes[component])) <= 3]
        if not (few_valued and any(len(np.unique(column)) >= _MANY_VALUES for column in sample.numeric_columns())):
            continue
        if any(_moves_in_steps(jackknife, statistic, index, component) for component in few_valued):
            return True
    return False


def _moves_in_steps(jackknife: Jackknife, statistic: CallableStatistic, sample: int, component: int) -> bool:
    """Whether some value of the replicates comes from a row whose effect does not halve in doubled data."""
    changes = jackknife.replicates[sample].changes[:, 0]
    distinct, firsts = np.unique(changes[component], return_index=True)
    for replicate in firsts[distinct != 0].tolist():
        rows = jackknife.left_out(sample, replicate)
        if rows is None or not statistic.halves_when_doubled(rows[0], sample, changes[:, replicate])[component]:
            return True
    return False


def _about_subsets(scheme: DeleteD, sizes: tuple[int, ...]) -> Iterator[Notice]:
    """With M random subsets, the bias has a variance of about (n − d)/(dM) · se². Keep that under 1% of se²."""
    counts = [math.ceil((n - scheme.d) / scheme.d / 0.01) for n in sizes if scheme.is_random(n)]
    needed = max(counts, default=0)
    if needed > scheme.n_subsets:
        cure = "Raise {n_subsets} to {needed}, or raise {d}."
        yield Notice("Random subsets make the bias noisy.", cure, needed=Mention("amount", needed))


def about_center(jackknife: Jackknife, center: str | None, data_set: int = 0) -> Iterator[Notice]:
    statistic = jackknife.statistic
    if center == "estimate" or (jackknife.scheme.is_weighted and (statistic.follows_weights or center is None)):
        return
    corrected = np.flatnonzero(~jackknife.keeps_estimate).tolist() if center is None else range(len(statistic.estimate))
    if any(_grows_with_n(statistic, component, data_set) for component in corrected):
        yield Notice(
            "The statistic grows with the number of rows, which the jackknife takes for bias, so the corrected "
            "estimate and an interval round it are far off.",
            "Use {center}, or mean in place of sum.",
            center=Mention("center=", "estimate"),
        )


def _grows_with_n(statistic: Statistic, component: int, data_set: int) -> bool:
    """Whether the formula follows its sums as they grow, as sum(x) / sum(y) does not."""
    if not statistic.reducers[component] & TOTALS:
        return False
    if not isinstance(statistic, FormulaStatistic):  # NumPy's or pandas' own sum
        return True
    formula = statistic.formulas[component]
    columns = {name: column[data_set] for name, column in statistic.columns.items()}

    def with_sums_times(factor: float) -> Array:
        def scaled(node: Node) -> Node:
            if not isinstance(node, Reduce):
                return node
            value = node if is_nested(formula) else Number(statistic.base(node, data_set))
            return Apply("*", (Number(factor), value)) if node.name in TOTALS else value

        return evaluate(rewrite(formula, scaled), columns)

    return not np.allclose(with_sums_times(1e6), with_sums_times(2e6), rtol=1e-3, atol=0, equal_nan=True)


# Doubts about a bootstrap


def about_bootstrap(bootstrap: Bootstrap, names: Sequence[str]) -> Iterator[Notice]:
    yield from about_extremes(bootstrap.statistic, "bootstrap")
    yield from _about_dropped(bootstrap, names)
    if _lacks_spread(bootstrap.statistic, bootstrap.se):
        yield NO_SPREAD
    yield from _about_shape(bootstrap, names)
    scheme = bootstrap.scheme
    if isinstance(scheme, Stratified) and not scheme.rescales_draws and scheme.fewest_units < _SMALL_STRATUM:
        yield Notice(
            "A stratum has only {units}, so its part of the se is about {shortfall:.0%} too low.",
            "Pass {weights}, even if they are all 1, to get a bootstrap that allows for that.",
            units=counted(int(scheme.fewest_units), scheme.unit),
            shortfall=1 - math.sqrt(1 - 1 / scheme.fewest_units),
        )


def dropped_error(statistic: Statistic) -> str:
    """A sentence on what a callable raised, if it did."""
    if isinstance(statistic, CallableStatistic) and statistic.first_error:
        return f" The first error was {statistic.first_error[:200].rstrip('.')}."
    return ""


def _about_dropped(bootstrap: Bootstrap, names: Sequence[str]) -> Iterator[Notice]:
    yield from _about_lapses(bootstrap.lapses, names, bootstrap.is_lost, "on over 1% of the resamples, so {it} no se.")
    is_short = (bootstrap.n_dropped > 0) & ~bootstrap.is_lost
    effect = "on a few resamples, so {it} a se from the others alone."
    yield from _about_lapses(bootstrap.lapses, names, is_short, effect)
    dropped = [count for count, lapse in zip(bootstrap.n_dropped[:, 0], bootstrap.lapses, strict=True) if lapse is None]
    if any(dropped):
        error = dropped_error(bootstrap.statistic)
        yield Notice(
            "The statistic {fault} on {dropped:,} of {count:,} resamples. They are dropped, which can bias the "
            "result.{error}",
            "Use a statistic that is always defined, or more data.",
            fault="raises an error or is not finite" if error else "is not finite",
            dropped=max(dropped),
            count=bootstrap.n_resamples,
            error=error,
        )


def _varies(bootstrap: Bootstrap) -> Mask:
    return (bootstrap.se > 0) & ~_is_constant_one(bootstrap.statistic, bootstrap.se)


def shape_faults(bootstrap: Bootstrap) -> tuple[Mask, Mask]:
    """Where the estimate lies outside its resamples, and where a few resamples make the se."""
    is_outside, is_dominated = np.zeros((2, *bootstrap.se.shape), dtype=bool)
    all_changes = tied_changes(bootstrap)
    for place in map(tuple, np.argwhere(_varies(bootstrap) & (bootstrap.n_usable >= 100))):
        tied = all_changes[place]
        on_rarer_side = min(np.count_nonzero(tied <= 0), np.count_nonzero(tied >= 0))
        is_outside[place] = on_rarer_side / bootstrap.n_usable[place] < 0.001
        changes = np.sort(bootstrap.replicates.changes[place][bootstrap.usable[place]])
        median = (changes[len(changes) // 2] + changes[(len(changes) - 1) // 2]) / 2
        squares = np.sort(np.square(changes - median))
        all_but_largest = squares[: -len(squares) // 50]
        is_dominated[place] = 0 < all_but_largest.sum() < 0.02 * squares.sum()
    return is_outside, is_dominated


def _about_shape(bootstrap: Bootstrap, names: Sequence[str]) -> Iterator[Notice]:
    """Signs that the replicates do not show how the estimate varies."""
    sizes = bootstrap.statistic.sizes
    is_outside, is_dominated = shape_faults(bootstrap)
    outside = list(compress(names, is_outside[:, 0]))
    dominated = list(compress(names, is_dominated[:, 0]))
    subject = "" if len(names) == 1 else " of {names}"
    if outside:
        cure = "The bootstrap does not suit such a statistic."
        if len(sizes) > 1 and len(set(sizes)) == 1:
            cure = "A tuple's arrays are drawn separately. If they are columns of one sample, pass paired=True."
        yield Notice(f"The estimate{subject} lies outside its resamples, or nearly so.", cure, names=listed(outside))
    if dominated:
        yield Notice(
            f"A few resamples make nearly all of the se{subject}, as when a divisor is at times near 0.",
            "Do not trust the se or the bias. Read the interval of {other}, or get more data.",
            names=listed(dominated),
            other=_PERCENTILE,
        )


def about_method(bootstrap: Bootstrap, names: Sequence[str], method: str) -> Iterator[Notice]:
    """Doubts about an interval, or a p-value, at any level."""
    if (bootstrap.se == 0).all() or method not in ("bca", "studentized"):
        return
    is_hit = np.isnan(bootstrap.jackknife.se) & ~bootstrap.is_lost
    effect = f"in the jackknife that the {method} interval needs, so {{it}} none."
    yield from _about_lapses(bootstrap.statistic.lapses(), names, is_hit, effect)
    if method == "studentized":
        yield from _about_pivots(bootstrap)
    elif (_varies(bootstrap) & (bootstrap.jackknife.se == 0)).any():
        problem = "Every jackknife replicate is the same, so the acceleration is 0."
        yield Notice(problem, "Compare {other}.", other=_PERCENTILE)


def about_ends(bootstrap: Bootstrap, tail: float, method: str) -> Iterator[Notice]:
    if (bootstrap.se > 0).any() and method != "normal":
        (smallest_tail,) = smallest_tails(bootstrap, tail, method)
        yield from about_tail(smallest_tail, bootstrap.n_usable[~bootstrap.is_lost].min())


def smallest_tails(bootstrap: Bootstrap, tail: float, method: str) -> Array:
    """For each data set, the smallest share of the replicates that lies beyond an end of an interval."""
    if method != "bca":
        return np.full(bootstrap.se.shape[1], tail)
    low, high = bca_levels(bootstrap, tail)
    return np.asarray(np.fmin.reduce(np.minimum(low, 1 - high), axis=0))


def about_tail(smallest_tail: float, n_usable: int) -> Iterator[Notice]:
    replicates_beyond = smallest_tail * (n_usable + 1)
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


def about_se_of_se(bootstrap: Bootstrap, data_set: int = 0) -> Iterator[Notice]:
    after = bootstrap.after
    is_noisy = (after.noise > after.raw**2 / 2) & (np.arange(after.raw.shape[1]) == data_set)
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
