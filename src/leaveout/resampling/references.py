"""One meaning for a coefficient across data sets.

A data set that lacks the first level of a categorical variable takes another as its reference. The intercept and the
other levels' coefficients then keep their names, but estimate something else.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from leaveout.formula.arrays import Mask
from leaveout.formula.nodes import (
    Model,
    Reduce,
    reducers_in,
)
from leaveout.formula.regression.terms import UnfitModel
from leaveout.formula.statistic import FormulaStatistic, Statistic

References = Mapping[tuple[int, int], str]
"""The reference level, by the number of a statistic's model and that of the model's variable."""


def has_categories(statistic: Statistic) -> bool:
    return any(model_levels(statistic))


def model_levels(statistic: Statistic) -> list[Any]:
    """The levels of each model's categorical variables. Where they are the same, so is what the coefficients mean."""
    return [model.levels for _, model, _ in _models(statistic)]


def common_references(statistics: Iterable[Statistic]) -> References:
    """The reference levels for one statistic on several data sets: those that no data set has after another."""
    firsts: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)
    later: dict[tuple[int, int], set[str]] = defaultdict(set)
    for statistic in statistics:
        for number, model, _ in _models(statistic):
            for variable, (first, *others) in model.levels:
                firsts[number, variable][first] += 1
                later[number, variable].update(others)
    return {
        key: max(counts, key=lambda level: (level not in later[key], counts[level])) for key, counts in firsts.items()
    }


def changed_meanings(statistic: Statistic, references: References) -> Iterator[tuple[Mask, str]]:
    """Yield a mask of the components that change meaning, and a message, for each variable without its reference."""
    formulas = statistic.formulas if isinstance(statistic, FormulaStatistic) else []
    for number, model, coefficients in _models(statistic):
        for variable, (first, *_) in model.levels:
            reference = references.get((number, variable), first)
            changed = {node for node in coefficients if reference != first and _depends_on(node, variable)}
            if changed:
                yield (
                    np.array([[not changed.isdisjoint(reducers_in([formula]))] for formula in formulas]),
                    f"the reference level of {model.variables[variable].label} would be {first!r}, and elsewhere it is "
                    f"{reference!r}, so the coefficients would change their meaning. Make the first level one that is "
                    "always present.",
                )


def require_references(statistic: Statistic, references: References) -> None:
    """Refuse a coefficient whose meaning differs from that under these references."""
    for _, message in changed_meanings(statistic, references):
        raise UnfitModel(message)


def _models(statistic: Statistic) -> Iterator[tuple[int, Model, list[Reduce]]]:
    """Each model with its number, and the coefficients of it that the statistic uses."""
    by_model = defaultdict(list)
    for node in reducers_in(statistic.formulas) if isinstance(statistic, FormulaStatistic) else []:
        if node.model:
            by_model[node.whole].append(node)
    for number, (node, coefficients) in enumerate(by_model.items()):
        assert node.model is not None
        yield number, node.model, coefficients


def _depends_on(node: Reduce, variable: int) -> bool:
    """Whether a coefficient's variables stand in some term together with this one, which has a reference level."""
    assert node.model is not None
    model = node.model
    regressor = model.regressors[model.names.index(str(node.coefficient))]
    together = {variable, *(number for number, _ in regressor.parts)}
    has_reference = any(f"{model.variables[variable].label}[T." in name for name in model.names)
    return has_reference and any(together <= set(term) for term in model.terms)
