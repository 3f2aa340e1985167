"""Join a statistic to its data, and check both once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.nodes import FormulaError, Node, column_names
from leaveout.formula.parse import check_statistic, parse_statistic
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.messages import require_choice
from leaveout.resampling.callables import CallableStatistic, package_of
from leaveout.resampling.checks import RowError, warn
from leaveout.resampling.data import (
    Sample,
    as_floats,
    as_samples,
    column_sources,
    from_records,
    is_columnar,
    is_missing,
)

StatisticLike = str | Callable[..., Any]


@dataclass(frozen=True)
class Bound:
    """A statistic of one data set, with what is needed to present its results."""

    statistic: Statistic
    samples: list[Sample]
    names: list[str]
    shape: tuple[int, ...] = ()

    def shaped(self, values: Array) -> Any:
        """(component, data set) values as the statistic returned them: a float, or an array."""
        return values.reshape(self.shape).copy() if self.shape else float(values[0, 0])

    def stacked(self, values: Array) -> Array:
        """(component, data set, replicate) values with the replicates first."""
        return values[:, 0].T.reshape(-1, *self.shape).copy()


def bind(data: Any, statistic: StatisticLike, nan_policy: str, label: str = "data") -> Bound:
    require_choice("nan_policy", nan_policy, ["raise", "omit"])
    if isinstance(statistic, str):
        return _bind_formula(as_samples(from_records(data), label), statistic, nan_policy)
    samples = as_samples(data, label)
    if not callable(statistic):
        raise ValueError(f"statistic must be a name, a formula or a callable, not {statistic!r:.60}.")
    if package_of(statistic) in ("numpy", "scipy"):  # they would call a Polars Series' methods with their own arguments
        samples = [replace(s, data=np.asarray(s.data)) if is_columnar(s.data) else s for s in samples]
    samples = [_complete(sample, [c for _, c in sample.columns()], nan_policy) for sample in samples]
    bound = CallableStatistic(statistic, samples)
    function = bound.function
    name = getattr(statistic, "__name__", "<lambda>").replace("<lambda>", "statistic")
    names = [f"{name}{list(index) if index else ''}" for index in np.ndindex(function.shape)]
    return Bound(bound, samples, function.labels or names, function.shape)


def used_columns(samples: list[Sample], formulas: Sequence[Node]) -> dict[int, dict[str, Array]]:
    """The columns that the formulas use, by sample."""
    names, sources = column_sources(samples)
    used: dict[int, dict[str, Array]] = {}
    for formula in formulas:
        if repeated := [name for name in column_names(formula) if name in names and name not in sources]:
            raise FormulaError(f"more than one column goes by {repeated[0]!r}. Rename them.")
        check_statistic(formula, sources if set(column_names(formula)) <= set(sources) else names)
        if not column_names(formula):
            raise FormulaError("the formula does not use the data. Write, say, mean(x).")
        for name in column_names(formula):
            sample = samples[sources[name].sample]
            column = sample.columns()[sources[name].column][1]
            label = f"{sample.label}[{name!r}]" if sample.has_names else sample.label
            used.setdefault(sources[name].sample, {})[name] = as_floats(column, label)
    return dict(sorted(used.items()))


def complete_columns(samples: list[Sample], formula: Node, nan_policy: str) -> list[Sample]:
    """The samples cut down to the formula's columns, with a finite value in every row."""
    used = used_columns(samples, [formula])
    return [_finite(Sample(columns, samples[index].label), nan_policy) for index, columns in used.items()]


def _bind_formula(samples: list[Sample], text: str, nan_policy: str) -> Bound:
    try:
        formula = parse_statistic(text, column_sources(samples)[0])
        given, samples = len(samples), complete_columns(samples, formula, nan_policy)
        if text.strip().isidentifier() and len(samples) < given:
            warn(
                f"{text.strip()} uses only {len(samples)} of the tuple's {given} independent samples. "
                "Name those that you mean, as in mean(x) - mean(y); or give rows as a list."
            )
        batch = [{name: column[None] for name, column in sample.data.items()} for sample in samples]
        return Bound(FormulaStatistic([formula], batch), samples, [text.strip()])
    except FormulaError as error:
        raise FormulaError(f"statistic: {error}") from None


def _finite(sample: Sample, nan_policy: str) -> Sample:
    sample = _complete(sample, list(sample.data.values()), nan_policy)
    if (infinite := np.flatnonzero(np.any([np.isinf(c) for c in sample.data.values()], axis=0))).size:
        message = f"There is an infinite value in {sample.name_rows(infinite)}. Correct or remove it."
        raise RowError(message, sample.positions(infinite))
    return sample


def _complete(sample: Sample, columns: list[Any], nan_policy: str) -> Sample:
    """A copy of the complete rows: some results are computed when first read, and the data may change."""
    missing = np.any([is_missing(column) for column in columns], axis=0)
    if not missing.any():
        return Sample(sample.copy(), sample.label)
    if nan_policy == "raise":
        rows = np.flatnonzero(missing)
        message = f'A value is missing in {sample.name_rows(rows)}. Pass nan_policy="omit" to leave such rows out.'
        raise RowError(message, sample.positions(rows))
    if missing.all():
        raise ValueError(f"{sample.label} has a missing value in every row.")
    return sample.keep(~missing)
