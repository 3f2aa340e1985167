"""What a statistic's formulas say before any data are read. It is worked out once, and serves every later call."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Mask
from leaveout.formula.evaluate import home_column, reducer_settings
from leaveout.formula.moments import MomentForm
from leaveout.formula.nodes import Node, Reduce, is_nested, reducer_names, reducers_in
from leaveout.formula.reducers import EXTREMES, QUANTILES, REDUCERS, is_functional


class Outermost(NamedTuple):
    """A reducer that stands in no other. The formulas are arithmetic on these."""

    node: Reduce
    home: int
    """The sample that it runs over."""
    is_nested: bool
    is_functional: bool
    group: int | None
    """Its place among the outline's `groups`, if it has a closed form from power sums."""


class Outline(NamedTuple):
    """The facts of `Statistic` that hold for any data, and the reducers to evaluate."""

    sample_of: Mapping[str, int]
    """The sample that has each column."""
    outermost: tuple[Outermost, ...]
    groups: tuple[tuple[Reduce, ...], ...]
    """The reducers of moments. Those that run over the same rows with the same weights share their power sums."""
    reducers: tuple[frozenset[str], ...]
    least_sizes: tuple[int, ...]
    follows_weights: bool
    reads_counts: bool
    reads_only_sums: bool
    reads_unit_sums: bool
    is_recomputed: bool


@lru_cache(maxsize=256)
def outline_of(formulas: tuple[Node, ...], columns: tuple[tuple[str, ...], ...]) -> Outline:
    """The outline of some formulas. `columns` has the names in each sample."""
    sample_of = {name: sample for sample, names in enumerate(columns) for name in names}
    homes = {node: sample_of[home_column(node, sample_of)] for node in reducers_in(formulas)}
    least_sizes = [1] * len(columns)
    for node, home in homes.items():
        least_sizes[home] = max(least_sizes[home], REDUCERS[node.name].least_n)

    outermost = []
    numbers: dict[tuple[int, Node | None, Node | None], int] = {}
    groups = defaultdict(list)
    for node in dict.fromkeys(reducers_in(formulas, into_reducers=False)):
        group = None
        if isinstance(REDUCERS[node.name].closed_form, MomentForm) and not is_nested(node):
            group = numbers.setdefault((homes[node], node.where, node.weights), len(numbers))
            groups[group].append(node)
        outermost.append(Outermost(node, homes[node], is_nested(node), is_functional(node), group))

    has_nested = any(map(is_nested, formulas))
    not_from_sums = {reducer.node.name for reducer in outermost if reducer.group is None}
    return Outline(
        sample_of,
        tuple(outermost),
        tuple(map(tuple, groups.values())),
        tuple(map(_reducers_and_extremes, formulas)),
        tuple(least_sizes),
        follows_weights=all(node.is_weighted or node.name not in QUANTILES for node in homes),
        reads_counts=not has_nested,
        reads_only_sums=not not_from_sums,
        reads_unit_sums=not has_nested and not_from_sums <= {"ols"},
        is_recomputed=has_nested or any(REDUCERS[name].is_recomputed for name in not_from_sums),
    )


def _reducers_and_extremes(formula: Node) -> frozenset[str]:
    """The names of the formula's reducers, plus "min" for a quantile at 0 and "max" for one at 1."""
    quantiles = [reducer for reducer in reducers_in([formula]) if reducer.name == "quantile"]
    proportions = {p for quantile in quantiles for p in reducer_settings(quantile)}
    extremes = {name for name in EXTREMES if REDUCERS[name].fixed_p in proportions}
    return frozenset(reducer_names(formula) | extremes)


@lru_cache(maxsize=256)
def has_any(reducers: tuple[frozenset[str], ...], wanted: frozenset[str]) -> Mask:
    """Whether each component has one of the wanted reducers, as a read-only (component, 1) mask."""
    mask = np.array([[not wanted.isdisjoint(names)] for names in reducers])
    mask.flags.writeable = False
    return mask
