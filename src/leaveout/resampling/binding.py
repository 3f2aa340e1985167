"""Join a statistic to its data, and check both once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.nodes import FormulaError, Node, column_names
from leaveout.formula.parse import check_statistic, parse_statistic
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.messages import LibraryError, Notice, require_choice
from leaveout.resampling.callables import CallableStatistic, package_of
from leaveout.resampling.checks import warn
from leaveout.resampling.data import (
    ColumnSource,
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
    """A name for each component."""
    shape: tuple[int, ...] = ()
    """The shape of what the statistic returns."""

    def shaped(self, values: Array) -> Any:
        """(component, data set) values as the statistic returned them: a float, or an array."""
        return values.reshape(self.shape).copy() if self.shape else float(values[0, 0])

    def stacked(self, values: Array) -> Array:
        """(component, data set, replicate) values with the replicates first."""
        return values[:, 0].T.reshape(-1, *self.shape).copy()


def bind(data: Any, statistic: StatisticLike, nan_policy: str, label: str = "data") -> Bound:
    """A statistic with its own copy of the data's complete rows. Messages call the data `label`."""
    require_choice("nan_policy", nan_policy, ["raise", "omit"])
    if isinstance(statistic, str):
        samples = as_samples(from_records(data), label)
        try:
            return _bind_formula(samples, statistic, nan_policy)
        except FormulaError as error:
            raise error.about("statistic") from None
    samples = as_samples(data, label)
    if not callable(statistic):
        raise ValueError(f"statistic must be a name, a formula or a callable, not {statistic!r:.60}.")
    return _bind_callable(samples, statistic, nan_policy)


def used_columns(samples: list[Sample], formulas: Sequence[Node]) -> dict[int, dict[str, Array]]:
    """The columns that the formulas use, by sample."""
    names, sources = column_sources(samples)
    used: dict[int, dict[str, Array]] = {}
    for formula in formulas:
        _require_columns(formula, names, sources)
        for name in column_names(formula):
            source = sources[name]
            sample = samples[source.sample]
            _, column = sample.columns()[source.column]
            label = f"{sample.label}[{name!r}]" if sample.has_names else sample.label
            used.setdefault(source.sample, {})[name] = as_floats(column, label)
    return dict(sorted(used.items()))


def complete_columns(samples: list[Sample], formula: Node, nan_policy: str) -> list[Sample]:
    """The samples cut down to the formula's columns, with a finite value in every row."""
    used = used_columns(samples, [formula])
    return [_finite(Sample(columns, samples[index].label), nan_policy) for index, columns in used.items()]


def _require_columns(formula: Node, names: list[str], sources: dict[str, ColumnSource]) -> None:
    wanted = column_names(formula)
    for name in wanted:
        if name in names and name not in sources:
            raise FormulaError(f"more than one column goes by {name!r}. Rename them.")
    # For an unknown name, suggest the columns' own names, and not every alias.
    check_statistic(formula, sources if sources.keys() >= set(wanted) else names)
    if not wanted:
        raise FormulaError("the formula does not use the data. Write, say, mean(x).")


def _bind_formula(samples: list[Sample], text: str, nan_policy: str) -> Bound:
    names, _ = column_sources(samples)
    formula = parse_statistic(text, names)
    used = complete_columns(samples, formula, nan_policy)
    name = text.strip()
    if name.isidentifier() and len(used) < len(samples):
        warn(
            f"{name} uses only {len(used)} of the tuple's {len(samples)} independent samples. "
            "Name those that you mean, as in mean(x) - mean(y); or give rows as a list."
        )
    batch_of_one = [{key: column[None] for key, column in sample.data.items()} for sample in used]
    return Bound(FormulaStatistic([formula], batch_of_one), used, [name])


def _bind_callable(samples: list[Sample], function: Callable[..., Any], nan_policy: str) -> Bound:
    complete = []
    for sample in samples:
        # NumPy and SciPy would call a Polars Series' methods with their own arguments.
        if is_columnar(sample.data) and package_of(function) in ("numpy", "scipy"):
            sample = replace(sample, data=np.asarray(sample.data))
        columns = [column for _, column in sample.columns()]
        complete.append(_complete(sample, columns, nan_policy))
    statistic = CallableStatistic(function, complete)
    shape = statistic.function.shape
    name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "statistic")
    numbered = [f"{name}{list(index)}" for index in np.ndindex(shape)] if shape else [name]
    return Bound(statistic, complete, statistic.function.labels or numbered, shape)


def _finite(sample: Sample, nan_policy: str) -> Sample:
    sample = _complete(sample, list(sample.data.values()), nan_policy)
    is_infinite = np.any([np.isinf(column) for column in sample.data.values()], axis=0)
    if is_infinite.any():
        rows = sample.at_fault(np.flatnonzero(is_infinite))
        raise LibraryError(Notice("There is an infinite value in {rows}.", "Correct or remove it.", rows=rows))
    return sample


def _complete(sample: Sample, columns: list[Any], nan_policy: str) -> Sample:
    """A copy of the complete rows: some results are computed when first read, and the data may change."""
    missing = np.any([is_missing(column) for column in columns], axis=0)
    if not missing.any():
        return Sample(sample.copy(), sample.label)
    if nan_policy == "raise":
        rows = sample.at_fault(np.flatnonzero(missing))
        cure = 'Pass nan_policy="omit" to leave such rows out.'
        raise LibraryError(Notice("A value is missing in {rows}.", cure, rows=rows))
    if missing.all():
        raise ValueError(f"{sample.label} has a missing value in every row.")
    return sample.keep(~missing)
