"""Results that do not exist: a mask of those over a batch, and for one data set an error that names the cause."""

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice, Unsupported, counted, listed
from leaveout.formula.arrays import Array, Mask, is_nil
from leaveout.formula.evaluate import reduced_columns, row_weights
from leaveout.formula.functionals import Undefined
from leaveout.formula.nodes import Reduce, is_nested, reducers_in
from leaveout.formula.reducers import REDUCERS, TOTALS, is_functional
from leaveout.formula.regression.fit import Regression
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.data import Sample
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.scales import TRANSFORMS

_LOOK_FOR_CAUSES = "Look for a division by 0, or the log or root of a negative number."


def in_jackknife(jackknife: Jackknife) -> Mask:
    """A mask of where the estimate or a replicate is not finite, or its square is out of range.

    A lost coefficient, or a domain in one unit, is not undefined: it only has no se.
    """
    is_undefined = ~np.isfinite(jackknife.estimate)
    for replicates in jackknife.replicates:
        is_undefined |= ~np.isfinite(replicates.changes).all(axis=-1) & ~_is_excused(jackknife)
        is_undefined |= _is_out_of_range(jackknife.statistic, replicates.changes)
    return is_undefined


def _is_excused(jackknife: Jackknife) -> Mask:
    return jackknife.lacks_se | jackknife.stand_in.was_undefined()[:, None]


def in_bootstrap(bootstrap: Bootstrap) -> Mask:
    """A mask of where the estimate is not finite, under two resamples are, or a square is out of range."""
    is_out_of_range = _is_out_of_range(bootstrap.statistic, bootstrap.replicates.changes)
    return ~np.isfinite(bootstrap.estimate) | _has_too_few_resamples(bootstrap) | is_out_of_range


def _has_too_few_resamples(bootstrap: Bootstrap) -> Mask:
    return (bootstrap.n_usable < 2) & ~bootstrap.is_lost


def require_finite_resamples(bootstrap: Bootstrap, data_set: int) -> None:
    if _has_too_few_resamples(bootstrap)[:, data_set].any():
        problem = "{statistic} is finite on fewer than two resamples.{error}"
        raise Unsupported(
            Notice(problem, "Raise {n_resamples}, or get more data.", error=dropped_error(bootstrap.statistic))
        )
    _require_squares_in_range(bootstrap.statistic, bootstrap.replicates.changes, data_set)


def dropped_error(statistic: Statistic) -> str:
    """A sentence on what a callable raised, if it did."""
    if isinstance(statistic, CallableStatistic) and statistic.first_error:
        return f" The first error was {statistic.first_error[:200].rstrip('.')}."
    return ""


def require_finite_estimate(statistic: Statistic, samples: list[Sample]) -> None:
    if np.isfinite(statistic.estimate).all():
        return
    if isinstance(statistic, FormulaStatistic):
        for node in _reducers_of(statistic):
            if not is_nested(node):
                _require_usable_columns(node, statistic, samples[statistic.home(node)])
    data = Mention("data", samples[0].label if len(samples) == 1 else "data")
    raise Unsupported(Notice("{statistic} is not finite on {data}.", _LOOK_FOR_CAUSES, data=data))


def _reducers_of(statistic: FormulaStatistic) -> list[Reduce]:
    """The statistic's distinct reducers, with each model once for all its coefficients."""
    return list(dict.fromkeys(node.whole for node in reducers_in(statistic.formulas)))


def _require_usable_columns(node: Reduce, statistic: FormulaStatistic, sample: Sample) -> None:
    """Raise an error that names the rows where a reducer's operand is not finite, such as log(0), or not allowed."""
    weights = row_weights(node, statistic.columns)
    values = np.array(reduced_columns(node, statistic.columns, weights))[:, 0]
    weights = np.ones(len(sample)) if weights is None else weights[0]
    is_undefined = np.isnan(weights) | ((weights > 0) & ~np.isfinite(values).all(axis=0))
    if is_undefined.any():
        rows = sample.at_fault(np.flatnonzero(is_undefined))
        raise LibraryError(Notice("{statistic} is not finite in {rows}.", _LOOK_FOR_CAUSES, rows=rows))
    if not weights.any() and node.name not in TOTALS:
        if node.where is None:
            raise Unsupported(Notice("Every row used has the weight 0.", "Check the weights."))
        raise Unsupported(Notice("No row meets the where= of {name}.", "Check the condition.", name=node.name))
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
        raise Unsupported(Notice(problem, "Check the response.", value=values[0, 0]))


def require_suitable_rows(statistic: Statistic, samples: list[Sample]) -> None:
    """Raise an error that says what keeps a model, or another functional, from having an estimate, if anything does."""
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
        raise Unsupported(Notice(problem, "Use fewer terms.", name=name, count=len(names), size=counted(n, "row")))
    unidentified = [term for term in names[regression.whole.unidentified] if term != "Intercept"]
    if unidentified and regression.model.absorbed:
        problem = "In {name}, {terms} cannot be told apart from the fixed effects and the other terms."
        cure = "Remove a term that does not vary within the levels, or remove that factor."
        raise Unsupported(Notice(problem, cure, name=name, terms=listed(unidentified)))
    if len(unidentified) == 1:
        problem = "In {name}, {term} is constant in the rows used, so its coefficient cannot be estimated."
        raise Unsupported(Notice(problem, "Remove it from the model.", name=name, term=unidentified[0]))
    if unidentified:
        problem = "In {name}, {terms} are constant or collinear, so their coefficients cannot be told apart."
        raise Unsupported(Notice(problem, "Remove a term from the model.", name=name, terms=listed(unidentified)))
    if regression.whole.separated.any():
        problem = "There is separation in {name}: some rows are predicted perfectly, so {terms} would be infinite."
        cure = "Remove the term, merge its levels, or leave out those rows with where=."
        raise Unsupported(Notice(problem, cure, name=name, terms=listed(names[regression.whole.separated])))


def require_finite_replicates(jackknife: Jackknife, samples: list[Sample], data_set: int, interval: str = "") -> None:
    """Raise an error if a replicate is not finite, or its square is out of range.

    `interval` names the bootstrap interval that needs this jackknife, if one does.
    """
    cure = "The {interval} needs that; {other} does not." if interval else _LOOK_FOR_CAUSES
    for index, (sample, replicates) in enumerate(zip(samples, jackknife.replicates, strict=True)):
        is_finite = np.isfinite(replicates.changes[:, data_set])
        if np.count_nonzero(is_finite) == is_finite.size:
            continue
        undefined = np.flatnonzero(~is_finite[~_is_excused(jackknife)[:, data_set]].all(axis=0))
        if undefined.size:
            left_out = jackknife.left_out(index, undefined[:1], data_set)
            if not left_out:
                problem = "{statistic} is not finite under replicate weight {number} (counting from 1)."
                raise Unsupported(Notice(problem, "Use more rows.", number=undefined[0] + 1))
            problem = "{statistic} is not finite without {rows}."
            other = Mention("method=", "expanded_bca")
            raise Unsupported(Notice(problem, cure, rows=sample.at_fault(left_out[0]), interval=interval, other=other))
    for replicates in jackknife.replicates:
        _require_squares_in_range(jackknife.statistic, replicates.changes, data_set)


def _require_squares_in_range(statistic: Statistic, changes: Array, data_set: int) -> None:
    if np.count_nonzero(_is_out_of_range(statistic, changes, data_set)):
        problem = "the squares of these numbers overflow or underflow."
        raise LibraryError(Notice(problem, "Rescale the data.", argument="data"))


def _is_out_of_range(statistic: Statistic, changes: Array, data_sets: int | slice = slice(None)) -> Mask:
    """Whether squares of the changes would overflow, or those of the changes or the data silently lose digits."""
    changes = changes[:, data_sets]
    largest = np.fmax(np.fmax.reduce(changes, axis=-1), -np.fmin.reduce(changes, axis=-1))
    is_out_of_range: Mask = (largest > 1e150) | _is_tiny(largest)
    if isinstance(statistic, FormulaStatistic):
        is_out_of_range |= _is_tiny(statistic.scale()[data_sets])
    return is_out_of_range


def _is_tiny(magnitude: Array) -> Mask:
    return (magnitude > 0) & (magnitude < 1e-150)


def require_transformable(jackknife: Jackknife, name: str, data_set: int) -> None:
    """Refuse a transform that the statistic lies outside of. One without spread has no interval on any scale."""
    transform = TRANSFORMS[name]
    varies = ~is_nil(jackknife.se, jackknife.estimate)[:, data_set] & ~np.isnan(jackknife.se[:, data_set])
    read = [
        jackknife.estimate,
        *(replicates.values for replicates in jackknife.replicates if transform.reads_replicates),
    ]
    if not all(transform.allows(values[varies, data_set]).all() for values in read):
        problem = "{transform} needs a statistic that is {rule}."
        raise Unsupported(Notice(problem, transform=Mention("transform=", name), rule=transform.rule))


def require_finite_pairs(jackknife: Jackknife, sample: Sample, data_set: int) -> None:
    jackknife.require_single_rows()
    needs_pairs = (np.isfinite(jackknife.se) & jackknife.uses_pairs)[:, data_set]
    if not needs_pairs.any():
        return
    _, squares = jackknife.pairs.moments
    undefined = np.flatnonzero(~np.isfinite(squares[needs_pairs, data_set]).all(axis=0))
    if undefined.size:
        problem = "{statistic} is not finite without {rows} and one other row."
        raise Unsupported(Notice(problem, _LOOK_FOR_CAUSES, rows=sample.at_fault(undefined[:1])))


def require_absences(bootstrap: Bootstrap, sample: Sample, data_set: int) -> None:
    """Require two resamples that lack each row, since the jackknife-after-bootstrap takes an sd over those."""
    rows = np.flatnonzero((bootstrap.after.absences < 2)[~bootstrap.is_lost[:, data_set], data_set].any(axis=0))
    if rows.size:
        problem = "The jackknife-after-bootstrap needs two resamples that lack each row, and has fewer for {rows}."
        raise LibraryError(Notice(problem, "Raise {n_resamples}.", rows=sample.at_fault(rows)))
