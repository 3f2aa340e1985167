"""The jackknife se inside each resample of a bootstrap, by which a studentized interval divides."""

from collections.abc import Iterator

import numpy as np

from leaveout.formula.arrays import Array, Indices, chunks
from leaveout.formula.nodes import Apply, Node, Number, Reduce, is_nested, reducers_in, rewrite
from leaveout.formula.operators import OPERATORS
from leaveout.formula.statistic import FormulaStatistic, Selections, Statistic, by_size, first_of
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme


def by_jackknife(
    statistic: Statistic, scheme: Scheme, resamples: Selections
) -> Iterator[tuple[Indices, Indices, Array]]:
    """Yield the data sets and the positions of some resamples, with the (component, resample) se of each."""
    wanted = np.ones((statistic.estimate.shape[1], first_of(resamples).count), dtype=bool)
    for data_sets, chosen in by_size(resamples, wanted):
        for batch in chunks(len(chosen), 1, len(chosen) if scheme.for_jackknife().takes_batches else 1):
            inner_scheme = scheme.for_resample(resamples[0], chosen[batch.start])
            statistics = statistic.resampled(resamples, data_sets[batch], chosen[batch])
            se = np.concatenate([_jackknife_se(resampled, inner_scheme) for resampled in statistics], axis=-1)
            yield data_sets[batch], chosen[batch], se


def _jackknife_se(statistic: Statistic, scheme: Scheme) -> Array:
    """The jackknife se of some resamples, or NaN if they have too little data for the scheme."""
    try:
        return Jackknife(statistic, scheme, is_textbook=True).se
    except TooLittleData:
        return np.full(statistic.estimate.shape, np.nan)


def as_statistic(statistic: Statistic, scheme: Scheme) -> FormulaStatistic | None:
    """The jackknife se as a statistic of its own, if rows are drawn singly and every component is linear in means.

    Leaving out row i then takes a term eᵢ from the component, whatever the other rows are. So the variance is
    Σ (n − 1) · var_mle(e) over the samples, which a resample's sums give.
    """
    if not (isinstance(statistic, FormulaStatistic) and scheme.is_delete_one()):
        return None
    if not all(map(_is_linear, statistic.formulas)):
        return None
    formulas = []
    for formula in statistic.formulas:
        variance: Node = Number(0)
        for sample in sorted({statistic.home(node) for node in reducers_in([formula])}):
            spread = Reduce("var_mle", (_row_terms(statistic, formula, sample),))
            variance = Apply("+", (variance, Apply("*", (Number(statistic.sizes[sample] - 1), spread))))
        formulas.append(Apply("sqrt", (variance,)))
    return FormulaStatistic(formulas, statistic.samples)


def _is_linear(node: Node) -> bool:
    """Whether a formula only adds and subtracts plain means, and their multiples."""
    if isinstance(node, Reduce):
        return node.name == "mean" and node.uses_all_rows_alike and not is_nested(node)
    if not isinstance(node, Apply):
        return False
    varying = [operand for operand in node.operands if any(reducers_in([operand]))]
    is_multiple = len(varying) == 1 and (node.name == "*" or (node.name == "/" and varying[0] is node.operands[0]))
    return (OPERATORS[node.name].is_linear or is_multiple) and all(map(_is_linear, varying))


def _row_terms(statistic: FormulaStatistic, formula: Node, sample: int) -> Node:
    """What each row of one sample adds to a linear formula, once a row is left out."""

    def term(node: Node) -> Node:
        if not isinstance(node, Reduce):
            return node
        if statistic.home(node) != sample:
            return Number(0)
        return Apply("/", (node.operands[0], Number(statistic.sizes[sample] - 1)))

    return rewrite(formula, term)
