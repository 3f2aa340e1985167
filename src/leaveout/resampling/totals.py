"""The jackknife of a total.

A sum without one row is smaller for that reason alone, and the plain jackknife would take that for bias. So the units
that a replicate keeps make up for those that it lacks, as they do in a survey.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    Apply,
    Column,
    Node,
    Number,
    Reduce,
    children,
    column_names,
    reducers_in,
    rewrite,
    with_children,
)
from leaveout.formula.reducers import TOTALS
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.designs import Design


@lru_cache(maxsize=1024)
def grows_with_n(formula: Node) -> bool:
    """Whether the formula, or one inside a reducer of it, follows its totals as they grow."""
    operands = [operand for node in reducers_in([formula], into_reducers=False) for operand in children(node)]
    return follows_totals(formula, lambda node: True) or any(map(grows_with_n, operands))


def follows_totals(formula: Node, is_doubled: Callable[[Reduce], bool]) -> bool:
    """Whether, in a large sample, the formula depends on the size of some of its outermost totals.

    sum(x) / sum(y) does not, and nor does sum(x) / (count() - 1). Any numbers serve for its reducers and columns.
    """
    reducers = list(dict.fromkeys(reducers_in([formula], into_reducers=False)))
    doubled = [node for node in reducers if node.name in TOTALS and is_doubled(node)]
    if not doubled:
        return False
    names = {node: f"`{index}`" for index, node in enumerate(reducers)}
    sizes = {names[node]: 1e12 if node.name in TOTALS else 1 for node in reducers}
    sizes |= dict.fromkeys(column_names(formula, into_reducers=False), 1)
    generator = np.random.default_rng(0)
    before = {name: size * np.exp(generator.normal(0, 2, 64)) for name, size in sizes.items()}
    after = before | {names[node]: 2 * before[names[node]] for node in doubled}
    arithmetic = _with_names(formula, names)
    values = evaluate(arithmetic, before)
    has_limit = np.allclose(values, evaluate(arithmetic, after), atol=0, equal_nan=True)
    return not has_limit or np.allclose(values, values[0], atol=0)  # a limit such as that of sum(x) > 5 hides the data


def _with_names(node: Node, names: dict[Reduce, str]) -> Node:
    if isinstance(node, Reduce):
        return Column(names[node])
    return with_children(node, lambda operand: _with_names(operand, names))


def with_rescaled_totals(statistic: FormulaStatistic, designs: Sequence[Design], grows: Mask) -> FormulaStatistic:
    """The statistic in which each total is the sample's count of units, times the mean over a replicate's units."""
    marks = [design.unit_marks(n) for design, n in zip(designs, statistic.sizes, strict=True)]
    added: dict[int, dict[str, Array]] = {}

    def rescaled(node: Node) -> Node:
        if not (isinstance(node, Reduce) and node.name in TOTALS):
            return node
        sample = statistic.home(node)
        name = f"`units of sample {sample}`"
        added[sample] = {name: np.broadcast_to(marks[sample], statistic.series(sample).shape)}
        mean = Apply("/", (node, Reduce("sum", (Column(name),))))
        return Apply("*", (Number(marks[sample].sum()), mean))

    pairs = zip(statistic.formulas, grows[:, 0], strict=True)
    formulas = [rewrite(formula, rescaled) if is_growing else formula for formula, is_growing in pairs]
    return statistic.rewritten(formulas, added)


def is_total(statistic: CallableStatistic, designs: Sequence[Design], changes: Sequence[Array]) -> Mask:
    """Whether each component of a function is a total.

    Its replicates then lose about its estimate between them. If so, one more call shows that it doubles with the data.
    """
    estimate = statistic.estimate
    lost = sum(map(Design.lost, designs, changes, statistic.sizes))
    rounding = 1e-7 * sum(np.abs(sample_changes).sum(axis=-1) for sample_changes in changes)
    is_likely = (np.abs(lost - estimate) < np.abs(estimate) / 2) & (np.abs(estimate) > rounding)
    if is_likely.any():
        doubled = statistic.on_rows([np.tile(np.arange(n), 2) for n in statistic.sizes])
        is_likely &= np.isclose(doubled[:, None], 2 * estimate, rtol=1e-9, atol=0)
    return np.asarray(is_likely | [[names == {"sum"}] for names in statistic.reducers])
