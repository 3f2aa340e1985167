"""Fit formulas to some data: read their columns, number their text, and give their models columns."""

import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import reduce
from itertools import permutations
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice, listed, suggest
from leaveout.formula.arrays import LEAST_LONG, Array
from leaveout.formula.evaluate import evaluate, home_column, reducer_settings, row_weights
from leaveout.formula.nodes import (
    WEIGHTS,
    Apply,
    Column,
    FormulaError,
    Node,
    Number,
    Reduce,
    Text,
    Variable,
    children,
    column_names,
    has_model,
    lags_in,
    reducer_names,
    reducers_in,
    rewrite,
    walk,
)
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.regression.effects import absorbed_factors, is_constant_within
from leaveout.formula.regression.terms import Levels, UnfitModel, coded, coefficient_called
from leaveout.resampling.containers import as_array, has_long_numbers
from leaveout.resampling.data import (
    ColumnSource,
    Sample,
    as_floats,
    column_sources,
    complete_rows,
    is_number,
    lacking_rows,
)
from leaveout.resampling.labels import Numbered, numbered
from leaveout.resampling.lags import as_column, name_of, require_one_series, with_lags
from leaveout.resampling.weights import Weighting

_ROWS = Column("`rows`")
"""A column of 1s, for a formula such as count() that names no column."""


TextLevels = Mapping[str, Sequence[str]]
"""A map from each text column's name to all its levels in the whole data, in order."""


def text_levels(data_sets: Iterable[list[Sample]], names: Collection[str] | None = None) -> dict[str, list[str]]:
    """The texts that several data sets have between them, in each column of text or in those of `names`.

    They are sorted, unless the column is a categorical wherever it occurs.

    >>> groups = [{"g": np.array(["b", "c"])}, {"g": np.array(["a", "b"])}]
    >>> text_levels([Sample(group)] for group in groups)
    {'g': ['a', 'b', 'c']}
    """
    texts: dict[str, dict[str, None]] = defaultdict(dict)
    unordered = set()
    for samples in data_sets:
        _, sources = column_sources(samples)
        for name in sources if names is None else filter(sources.__contains__, names):
            column = sources[name].column_in(samples)
            numbering = _numbered_texts(column)
            if numbering is None:
                continue
            declared = declared_categories(column)
            texts[name] |= dict.fromkeys(numbering.labels if declared is None else map(str, declared))
            if declared is None:
                unordered.add(name)
    return {name: sorted(levels) if name in unordered else list(levels) for name, levels in texts.items()}


def declared_categories(column: Any) -> Any:
    """The categories of a pandas categorical, in their order. Any other column has None."""
    return getattr(column.dtype, "categories", None)


def _numbered_texts(column: Any) -> Numbered | None:
    """A column of text or dates, with its labels as text. A column with a number in it gives None."""
    if column.ndim != 1 or column.dtype.kind not in "OUSM":
        return None
    numbering = numbered(column)
    if any(isinstance(label, numbers.Number | np.bool_) for label in numbering.labels):
        return None
    return Numbered([str(label) for label in numbering.labels], numbering.numbers)


@dataclass
class Categories:
    """The categorical columns. A text has the same number in every column, so that columns can be compared."""

    whole_data: TextLevels = field(default_factory=dict)
    """The texts of the whole data, if the columns are only a group or a replicate of those."""
    numbers: dict[str, float] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    """The texts that each text column may be compared with, by the column's name."""

    def read(self, name: str, column: Any, label: str) -> Array:
        """A copy of a column in float64, with NaN for what is missing."""
        declared = declared_categories(column)
        numbering = _numbered_texts(column)
        if numbering is None:
            values = as_floats(column, label, copy=True)
            if declared is not None:
                self.levels[name] = [(_spelled(value), value) for value in as_floats(declared, label).tolist()]
            return values
        codes = [self._number_of(text) for text in numbering.labels]
        own_texts = sorted(numbering.labels) if declared is None else map(str, declared)
        self.texts[name] = list(dict.fromkeys([*self.whole_data.get(name, ()), *own_texts]))
        self.levels[name] = [(text, self.numbers[text]) for text in self.texts[name] if text in self.numbers]
        return np.array([*codes, np.nan])[numbering.numbers]  # a missing label has the number −1

    def share(self, name: str, other_name: str) -> None:
        """Give another column the categories of this one, if it has any."""
        if name in self.levels:
            self.levels[other_name] = self.levels[name]
        if name in self.texts:
            self.texts[other_name] = self.texts[name]

    def _number_of(self, text: str) -> float:
        return self.numbers.setdefault(text, float(len(self.numbers)))

    def is_text(self, node: Node) -> bool:
        return isinstance(node, Text) or (isinstance(node, Column) and node.name in self.texts)

    def texts_taken_for_numbers(self, node: Node) -> Iterator[Node]:
        """Yield the text nodes that are misused as numbers.

        Text may only be compared with text for equality, or be a variable of a model.
        """
        if not (self.texts or node.contents.texts):
            return
        parts = children(node)
        if isinstance(node, Apply) and node.name in ("==", "!=") and all(map(self.is_text, parts)):
            return
        variables = range(1, len(node.operands)) if isinstance(node, Reduce) and node.model else range(0)
        if self.is_text(node):
            yield node
        for position, part in enumerate(parts):
            if not (position in variables and isinstance(part, Column)):
                yield from self.texts_taken_for_numbers(part)

    def with_numbers(self, node: Node) -> Node:
        """A comparison with its texts as their numbers."""
        if not (isinstance(node, Apply) and any(isinstance(side, Text) for side in node.operands)):
            return node
        for side, other_side in permutations(node.operands, 2):
            if isinstance(side, Text) and isinstance(other_side, Column):
                self._require_text(side.value, other_side.name)
        sides = [Number(self._number_of(side.value)) if isinstance(side, Text) else side for side in node.operands]
        return Apply(node.name, tuple(sides))

    def _require_text(self, text: str, name: str) -> None:
        if text not in self.texts[name]:
            raise FormulaError(f"no row of {name.strip('`')!r} is {text!r}. {suggest(text, self.texts[name])}")


def _spelled(number: float) -> str:
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def used_columns(
    samples: list[Sample], formulas: Sequence[Node], categories: Categories | None = None
) -> dict[int, dict[str, Array]]:
    """A copy of the columns that the formulas use, by sample. Those of numbers come first."""
    categories = categories or Categories()
    names, sources = column_sources(samples)
    for formula in formulas:
        _require_columns(formula, names, sources)

    def column_and_label(name: str) -> tuple[Any, str]:
        index, position = sources[name]
        sample = samples[index]
        return sample.column(position), f"{sample.label}[{name!r}]" if sample.has_names else sample.label

    wanted = dict.fromkeys([name for formula in formulas for name in formula.contents.names])
    columns = {name: categories.read(name, *column_and_label(name)) for name in wanted}

    for formula in formulas:
        for text in categories.texts_taken_for_numbers(formula):
            if isinstance(text, Text):
                raise FormulaError(
                    f"the text {text.value!r} can only be compared, by == or !=, with a column of text. "
                    "Write a number without quotes, and a column's name in backticks."
                )
            name, *_ = column_names(text)
            as_floats(*column_and_label(name))  # names the first text in it, unless it is all missing
        if merged := merged_ids(formula, columns, lambda name: as_array(sources[name].column_in(samples), object)):
            problem = f"the values of {listed(map(repr, merged))} have too many digits to be told apart as numbers."
            raise FormulaError(f"{problem} Make them text.")

    used: dict[int, dict[str, Array]] = {}
    for name in sorted(columns, key=categories.texts.__contains__):
        used.setdefault(sources[name].sample, {})[name] = columns[name]
    return dict(sorted(used.items()))


def _require_columns(formula: Node, names: Sequence[str], sources: Mapping[str, ColumnSource]) -> None:
    unknown = [name for name in formula.contents.names if name not in sources]
    for name in unknown:
        if name in names:
            raise FormulaError(f"more than one column goes by {name!r}. Rename them.")
    check_statistic(formula, names if unknown else sources)  # it suggests the columns' own names, and not every alias
    if not formula.contents.names and "count" not in reducer_names(formula):
        raise FormulaError("the formula does not use the data. Write, say, mean(x).")


def merged_ids(formula: Node, floats: Mapping[str, Array], exact: Callable[[str], Array]) -> list[str]:
    """The columns of an == or != that would take different ids for the same, since they have become one float.

    `floats` has the columns that are read as numbers, and `exact` gives one as it was written or stored.
    What is stored as a float has no digits to lose.
    """
    for equality in formula.contents.equalities:
        sides = [side.name for side in equality.operands if isinstance(side, Column) and side.name in floats]
        names = [name for name in dict.fromkeys(sides) if has_long_numbers(floats[name])]
        if not names:
            continue
        written = {node.digits for node in walk(equality) if isinstance(node, Number)}
        for name in names:
            written.update(exact(name)[np.abs(floats[name]) >= LEAST_LONG].tolist())
        ids = {Decimal(str(value)).copy_abs() for value in written if is_number(value) and not isinstance(value, float)}
        if len(set(map(float, ids))) < len(ids):
            return names
    return []


def fit_formulas(
    samples: list[Sample],
    formulas: Sequence[Node],
    nan_policy: str,
    weighting: Weighting | None,
    levels: TextLevels | None = None,
) -> tuple[list[Node], list[Sample]]:
    """The formulas, ready to evaluate; and a copy of the samples' columns that they use, finite in every row."""
    categories = Categories(levels or {})
    used = used_columns(samples, formulas, categories) or {0: {_ROWS.name: np.ones(len(samples[0]))}}
    if len(samples) > 1:
        _require_one_sample_each(formulas, {name: index for index, columns in used.items() for name in columns})
    cut_down = [Sample(columns, samples[index].label) for index, columns in used.items()]
    if lags_in(formulas):
        cut_down = [_lagged(sample, formulas, categories, nan_policy) for sample in cut_down]
        formulas = [rewrite(formula, as_column) for formula in formulas]
        nan_policy = "omit"  # the first rows have no lag
    if weighting is not None:
        cut_down = [_with_weights(cut_down[0], weighting, nan_policy)]
    complete = [_finite_rows(sample, nan_policy) for sample in cut_down]

    def fit(node: Node) -> Node:
        if not isinstance(node, Reduce):
            return categories.with_numbers(node)
        if weighting is not None:
            node = replace(node, weights=WEIGHTS, only_counts=_ignores_weights(node, weighting))
        return _with_regressors(node, complete, categories) if node.model else node

    def depends_on_data(formula: Node) -> bool:
        return weighting is not None or bool(formula.contents.texts) or has_model(formula)

    return [rewrite(formula, fit) if depends_on_data(formula) else formula for formula in formulas], complete


def _require_one_sample_each(formulas: Sequence[Node], sample_of: Mapping[str, int]) -> None:
    """Refuse a reducer that does not run over just one of several samples."""
    for node in reducers_in(formulas):
        if node.name == "count" and not node.contents.names:
            raise FormulaError("count() does not say which sample it counts. Write, say, sum(x == x).")
        if len({sample_of[name] for name in node.row_columns}) > 1:
            raise FormulaError(
                f"{node.name} pairs the rows of independent samples. "
                "For paired data, pass paired=True, or give the columns as a 2-D array, a dict or a DataFrame."
            )


def _lagged(sample: Sample, formulas: Sequence[Node], categories: Categories, nan_policy: str) -> Sample:
    """The sample with its lags. It is checked first, so that a message names the row that is at fault."""
    lacking_rows(sample, nan_policy)
    _require_no_infinity(sample)
    require_one_series(sample, formulas, categories.texts)
    for lag in lags_in(formulas):
        categories.share(lag.name, name_of(lag))
    return with_lags(sample, formulas)


def _with_weights(sample: Sample, weighting: Weighting, nan_policy: str) -> Sample:
    """The sample with a column of weights added. A row of weight 0 is changed to the values of one that counts."""
    weights = weighting.without(lacking_rows(sample, nan_policy, weighting.values > 0)).values
    is_used = weights > 0
    if not is_used.all():
        for column in sample.data.values():
            np.copyto(column, column[is_used.argmax()] if is_used.any() else 0, where=~is_used)
    return Sample(sample.data | {WEIGHTS.name: weights}, sample.label)


def _finite_rows(sample: Sample, nan_policy: str) -> Sample:
    """A sample of floats without the rows that lack a value. An infinite value is an error."""
    if not all(np.isfinite(column).all() for column in sample.data.values()):
        sample = complete_rows(sample, nan_policy)
        _require_no_infinity(sample)
    return sample


def _require_no_infinity(sample: Sample) -> None:
    is_infinite = reduce(np.logical_or, map(np.isinf, sample.data.values()))
    if WEIGHTS.name in sample.data:
        is_infinite &= sample.data[WEIGHTS.name] > 0
    if np.count_nonzero(is_infinite):
        rows = sample.at_fault(np.flatnonzero(is_infinite))
        raise LibraryError(Notice("There is an infinite value in {rows}.", "Correct or remove it.", rows=rows))


def _ignores_weights(node: Reduce, weighting: Weighting) -> bool:
    if node.name in QUANTILES:
        return not weighting.are_given or reducer_settings(node) in ([0], [1])
    return node.name in EXTREMES


def _with_regressors(node: Reduce, samples: list[Sample], categories: Categories) -> Reduce:
    """The node with its model's regressors filled in. Categorical levels are those of the rows that count."""
    assert node.model is not None
    columns = {name: column for sample in samples for name, column in sample.data.items()}
    n = len(columns[home_column(node, columns)])
    weights = row_weights(node, columns)
    is_used = np.ones(n, dtype=bool) if weights is None else weights > 0
    if not is_used.any():
        raise UnfitModel(f"no row meets the where= of {node.name}. Check the condition.")
    operands = node.operands[1:]

    def values_of(number: int) -> Array:
        return np.broadcast_to(evaluate(operands[number], columns), n)[is_used]

    levels: dict[int, Levels] = {}
    in_terms = sorted({number for term in node.model.terms for number in term})
    for number in in_terms:
        variable, operand = node.model.variables[number], operands[number]
        declared = categories.levels.get(operand.name) if isinstance(operand, Column) else None
        if declared is None and not variable.is_categorical:
            continue
        present = np.unique(values_of(number)).tolist()
        if declared is None:
            _require_exact_labels(variable, values_of(number))
            levels[number] = [(_spelled(value), value) for value in present]
        else:
            in_use = set(present)
            levels[number] = [(level, code) for level, code in declared if code in in_use]
        levels[number] = _with_reference_first(variable, levels[number])

    constant = []
    if node.model.absorbed:
        values = [values_of(number) for number in range(len(operands))]
        for number in {number for factor in node.model.absorbed for number in factor}:
            _require_exact_labels(node.model.variables[number], values[number])
        factors = absorbed_factors(node.model, values)
        constant = [{number for number in in_terms if is_constant_within(values[number], f)} for f in factors]
    model = coded(node.model, levels, n, constant)
    coefficient = None if node.coefficient is None else coefficient_called(model, node.coefficient)
    return replace(node, model=model, coefficient=coefficient)


def _with_reference_first(variable: Variable, levels: Levels) -> Levels:
    if variable.reference is None:
        return levels
    reference = variable.reference if isinstance(variable.reference, str) else _spelled(variable.reference)
    labels = [label for label, _ in levels]
    if reference not in labels:
        raise UnfitModel(f"no row used has the reference level of {variable.label}. {suggest(reference, labels)}")
    return sorted(levels, key=lambda level: level[0] != reference)


def _require_exact_labels(variable: Variable, labels: Array) -> None:
    """Refuse categories whose labels are numbers so long that several may have been rounded to one."""
    if LEAST_LONG <= np.abs(labels).max() < np.inf:
        raise FormulaError(
            f"the labels of {variable.label} have too many digits to be told apart as numbers. Make them text."
        )
