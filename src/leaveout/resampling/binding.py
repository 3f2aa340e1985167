"""Join a statistic to its data and its scheme, and check them once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from leaveout.errors import require_choice
from leaveout.formula.arrays import Array
from leaveout.formula.nodes import WEIGHTS, FormulaError, Node, Reduce, is_whole_model, lags_in, substitute
from leaveout.formula.parse import is_bare_name, parse, parse_statistic
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.checked_function import Calling, CheckedFunction, package_of, quantile_formula
from leaveout.resampling.containers import (
    columns_of,
    has_names,
    is_columnar,
    is_pandas,
    named_columns,
    widened,
    with_wide_numbers,
)
from leaveout.resampling.data import (
    Sample,
    as_samples,
    column_sources,
    complete_rows,
    from_records,
    is_missing,
    is_number,
    lacking_rows,
)
from leaveout.resampling.formulas import TextLevels, fit_formulas, text_levels
from leaveout.resampling.labels import are_same_labels, may_be_names
from leaveout.resampling.lags import require_order
from leaveout.resampling.pairing import require_blind_to_pairing, require_uncorrelated
from leaveout.resampling.replicate_weights import ReplicateWeights
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.series_schemes import MovingBlocks
from leaveout.resampling.simulated import DRAWN, Simulated
from leaveout.resampling.surveys import Strata, scheme_and_weighting
from leaveout.resampling.two_way import TwoWay
from leaveout.resampling.weights import Weighting

# The columns that a bare name such as "mean" may stand for

_GLANCE = 100
"""How many of a column's first values are read to tell what it holds."""


def measured_columns(samples: list[Sample], design_columns: Iterable[Any] = ()) -> list[str]:
    """The names of the columns of numbers, other than labels and weights. The only column of the data always counts.

    Each of `design_columns` is labels or weights: a column's name, a list of names, a sequence or a table.

    >>> table = {"site": np.array(["a", "b"]), "w": np.array([2, 3]), "y": np.array([0.5, 1.5])}
    >>> measured_columns([Sample(table)], ["w"]), measured_columns([Sample(table)], [[2, 3]])
    (['y'], ['y'])
    """
    names, sources = column_sources(samples)
    if len(samples) == 1 and not samples[0].is_table:
        return [names[0]]
    columns = [column for sample in samples for _, column in sample.columns()]
    named = set()
    sequences = defaultdict(list)  # by their first values, since a survey may have hundreds
    for given in design_columns:
        given_names = _as_names(given)
        if given_names and sources.keys() >= set(given_names):
            named |= {id(sources[name].column_in(samples)) for name in given_names}
            continue
        for sequence in _as_sequences(given):
            sequences[_first_values(sequence)].append(sequence)

    def is_measured(column: Any) -> bool:
        if id(column) in named or not _holds_numbers(column):
            return False
        alike = sequences.get(_first_values(column), []) if sequences else []
        return not any(are_same_labels(column, sequence) for sequence in alike)

    return [name for name, column in zip(names, columns, strict=False) if is_measured(column)]


def _as_names(given: Any) -> list[str]:
    """The names of columns that an argument may be, or none."""
    if isinstance(given, str):
        return [given]
    items = list(given) if getattr(given, "ndim", None) == 1 and given.dtype.kind in "OU" else given
    return list(items) if may_be_names(items) else []


def _as_sequences(given: Any) -> list[Any]:
    """The columns of a sequence or a table."""
    table = named_columns(given)
    is_container = has_names(table) or is_pandas(table) or is_columnar(table)
    return [column for _, column in columns_of(table if is_container else np.asarray(table))]


def _first_values(column: Any) -> tuple[Any, ...]:
    return tuple(widened(np.asarray(column).ravel()[:_GLANCE]).tolist())


def _holds_numbers(column: Any) -> bool:
    """Whether a column is meant as numbers. One that a stray word has turned into text still is."""
    if column.dtype.kind not in "OUS":
        return column.dtype.kind not in "mM"
    first_values = column.take(np.flatnonzero(~is_missing(column))[:_GLANCE])
    return 2 * sum(map(is_number, first_values)) > len(first_values)


# Binding

StatisticLike = str | Sequence[str] | Mapping[str, str] | Callable[..., Any]


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled, as the user gave it."""

    scheme: Any = None
    weights: Any = None
    paired: bool | None = None
    """Whether a tuple's arrays are columns of one sample. With None they are not, unless there is reason to ask."""
    domain: tuple[Scheme, Weighting] | None = None
    """The fitted scheme and the weights, if these data are a domain of a survey. Rows outside it have the weight 0."""
    levels: TextLevels | None = None
    """The text levels of the whole data, if these data are a group or a replicate, which may lack some of them."""
    measured: list[str] | None = None
    """The `measured_columns` of the whole data, if these data are a group."""

    @property
    def is_survey(self) -> bool:
        """Whether the rows have weights, so that one which does not count can stay in the design."""
        has_fpc = getattr(self.scheme, "fpc", None) is not None
        return self.weights is not None or has_fpc or isinstance(self.scheme, (Strata, ReplicateWeights))

    @property
    def design_columns(self) -> Iterator[Any]:
        """The labels and weights as the user gave them: each a name, a list of names, a sequence or a table."""
        arguments = ("labels", "clusters", "fpc", "columns", "first", "second")
        for given in (*(getattr(self.scheme, argument, None) for argument in arguments), self.weights):
            if hasattr(given, "__len__"):
                yield given

    def fitted(self, samples: list[Sample]) -> tuple[Scheme, Weighting | None]:
        """The scheme with its labels found, and the rows' weights if there are any."""
        if self.domain:
            return self.domain
        scheme = Scheme() if self.scheme is None else self.scheme
        if not isinstance(scheme, Scheme):
            raise ValueError(
                f"scheme must be one such as lo.Clusters(labels) or lo.MovingBlocks(), not {scheme!r:.60}. "
                "help(lo.jackknife) and help(lo.bootstrap) list them all."
            )
        if not self.is_survey:
            return scheme.with_labels(samples), None
        if not isinstance(scheme, TwoWay):
            return scheme_and_weighting(scheme, self.weights, samples)
        scheme = scheme.with_labels(samples)
        ways, (weighting, *_) = zip(
            *(scheme_and_weighting(way, self.weights, samples) for way in scheme.ways), strict=True
        )
        return scheme.with_ways(list(ways)), weighting


@dataclass(frozen=True)
class Bound:
    """A statistic of one data set, with what is needed to present its results."""

    statistic: Statistic
    samples: list[Sample]
    scheme: Scheme
    n: int
    """The number of rows that count."""
    names: list[str]
    """A name for each component."""
    shape: tuple[int, ...] = ()
    """The shape of what the statistic returns."""

    def shaped(self, values: Array) -> Any:
        """(component, data set) values as the statistic returned them: a float, or an array."""
        return values.reshape(self.shape).copy() if self.shape else float(values[0, 0])


def bind(
    data: Any,
    statistic: StatisticLike,
    nan_policy: str,
    label: str = "data",
    sampling: Sampling | None = None,
    calling: Calling | None = None,
    constants: Mapping[str, float] | None = None,
) -> Bound:
    """Bind a statistic to its own copy of the data's complete rows.

    Messages call the data `label`. Formulas may name the `constants` that no column is named like.
    """
    require_choice("nan_policy", nan_policy, ["raise", "omit"])
    sampling = sampling or Sampling()
    if callable(statistic):
        return _bind_callable(data, statistic, nan_policy, label, sampling, calling or Calling())
    return _bind_formulas(data, statistic, nan_policy, label, sampling, constants or {})


def _bind_formulas(
    data: Any, statistic: Any, nan_policy: str, label: str, sampling: Sampling, constants: Mapping[str, float]
) -> Bound:
    texts = written_formulas(statistic)
    samples = as_samples(from_records(data), label)
    names, sources = column_sources(samples)
    given = samples
    if sampling.paired and len(samples) > 1:
        samples = [_side_by_side(_of_one_length(samples), label)]
    scheme, weighting = sampling.fitted(samples)
    measured = sampling.measured
    if measured is None and any(map(is_bare_name, map(str.strip, texts.values()))):
        measured = measured_columns(given, sampling.design_columns)
    try:
        parsed = [parse_statistic(text, names, measured) for text in texts.values()]
        if constants:
            numbers = {name: value for name, value in constants.items() if name not in sources}
            parsed = [substitute(formula, numbers) for formula in parsed]
        require_order(parsed, scheme)
        formulas, used = fit_formulas(samples, parsed, nan_policy, weighting, sampling.levels)
        components = dict(zip(texts, formulas, strict=True))
        has_whole_model = any(map(is_whole_model, formulas))
        if has_whole_model:
            components = _with_each_coefficient(components, are_named=isinstance(statistic, Mapping))
        batch_of_one = [{key: column[None] for key, column in sample.data.items()} for sample in used]
        bound_statistic = FormulaStatistic(list(components.values()), batch_of_one)
    except FormulaError as error:
        raise error.about("statistic") from None
    if sampling.paired is None:
        require_uncorrelated(used)
    n = sum(map(len, used)) if weighting is None else int(np.count_nonzero(used[0].data[WEIGHTS.name]))
    shape = () if isinstance(statistic, str) and not has_whole_model else (len(components),)
    if isinstance(scheme, Simulated):
        # The scheme of the simulated data is never used, but must allow lags.
        as_simulated = Sampling(MovingBlocks(1), paired=bool(sampling.paired), levels=text_levels([given]))
        rows = given if lags_in(parsed) else _without_omitted(given, used)
        scheme = scheme.with_data(rows, partial(_on_simulated, statistic, nan_policy, as_simulated, constants))
    return Bound(bound_statistic, used, scheme.for_samples(used), n, list(components), shape)


def _on_simulated(
    statistic: Any, nan_policy: str, sampling: Sampling, constants: Mapping[str, float], data: Any
) -> Statistic:
    return _bind_formulas(data, statistic, nan_policy, DRAWN, sampling, constants).statistic


def _without_omitted(given: list[Sample], used: list[Sample]) -> list[Sample]:
    """The given samples, with all their columns, in the rows that are used. Paired ones are used as one sample."""
    omitted = {sample.label: sample.omitted for sample in used}
    masks = [omitted.get(sample.label, omitted.get(sample.label.rpartition("[")[0])) for sample in given]
    return [sample if mask is None else sample.keep(~mask) for sample, mask in zip(given, masks, strict=True)]


def written_formulas(statistic: Any) -> dict[str, str]:
    """Each formula's text, by its name. A function has a name, and no text."""
    if callable(statistic):
        return {_name_of(statistic): ""}
    if isinstance(statistic, str):
        return {statistic.strip(): statistic}
    texts = list(statistic.values()) if isinstance(statistic, Mapping) else statistic
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)):
        raise ValueError(
            f"statistic must be a name, a formula or a callable, or a list or dict of formulas, not {statistic!r:.60}."
        )
    names = list(map(str, statistic)) if isinstance(statistic, Mapping) else [text.strip() for text in texts]
    if len(set(names)) < len(names):
        raise ValueError(f"statistic has {max(names, key=names.count)!r} twice. Give each formula once.")
    return dict(zip(names, texts, strict=True))


def readable_formulas(statistic: Any) -> list[Node]:
    """Those of a statistic's formulas that can be parsed. `bind` says what is wrong with any other."""
    formulas = []
    for text in written_formulas(statistic).values():
        with suppress(FormulaError):
            formulas.append(parse(text.strip(), of_data=True))
    return formulas


def columns_named_in(statistic: Any) -> set[str]:
    return {name for formula in readable_formulas(statistic) for name in formula.contents.names}


def _with_each_coefficient(formulas: dict[str, Node], are_named: bool) -> dict[str, Node]:
    """The formulas, with one for each coefficient in the place of a whole model.

    A coefficient is called model[coefficient], or by its bare name if the model is alone and unnamed.
    """
    is_only_model = not are_named and sum(map(is_whole_model, formulas.values())) == 1
    components = {}
    for name, formula in formulas.items():
        labelled = {name: formula}
        if isinstance(formula, Reduce) and formula.model and is_whole_model(formula):
            labelled = {
                coefficient if is_only_model else f"{name}[{coefficient}]": replace(formula, coefficient=coefficient)
                for coefficient in formula.model.names
            }
        for label, node in labelled.items():
            if label in components:
                raise FormulaError(f"two results would be called {label!r}. Give a dict with other names.")
            components[label] = node
    return components


def _of_one_length(samples: list[Sample]) -> list[Sample]:
    lengths = [len(sample) for sample in samples]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"paired=True needs arrays of one length, and these have {min(lengths)} to {max(lengths)} rows."
        )
    return samples


def _side_by_side(samples: list[Sample], label: str) -> Sample:
    """Join the samples into one that has all their columns, under every name that those go by."""
    _, sources = column_sources(samples)
    return Sample({name: source.column_in(samples) for name, source in sources.items()}, label)


def _bind_callable(
    data: Any, function: Callable[..., Any], nan_policy: str, label: str, sampling: Sampling, calling: Calling
) -> Bound:
    samples = [sample.with_data(with_wide_numbers(sample.data)) for sample in as_samples(data, label)]
    formula = quantile_formula(function)
    if formula and sampling.weights is None and _is_one_column(samples):
        bound = _bind_formulas(samples[0].data, formula, nan_policy, label, sampling, {})
        return replace(bound, names=[_name_of(function)])
    if sampling.paired and len(samples) > 1:
        samples = [Sample(tuple(sample.data for sample in _of_one_length(samples)), label)]
        calling = replace(calling, unpacks=True)
    scheme, weighting = sampling.fitted(samples)
    complete = []
    for sample in samples:
        # NumPy and SciPy would call a Polars Series' methods with their own arguments.
        if is_columnar(sample.data) and package_of(function) in ("numpy", "scipy"):
            sample = sample.with_data(np.asarray(sample.data))
        if weighting is None:
            sample = complete_rows(sample, nan_policy, may_be_unused=True)
        else:
            weighting = weighting.without(lacking_rows(sample, nan_policy, weighting.values > 0, may_be_unused=True))
        # A copy, since some results are computed when first read, and the user's data may have changed by then.
        complete.append(Sample(sample.copy(), sample.label) if sample.omitted is None else sample)
    scheme = scheme.with_data(complete) if isinstance(scheme, Simulated) else scheme.for_samples(complete)
    if sampling.paired is None:
        require_blind_to_pairing(function, complete)
        require_uncorrelated(complete)
    if weighting is None:
        statistic = CallableStatistic(function, complete, calling, cluster_columns=scheme.cluster_columns)
        n = sum(statistic.sizes)
    else:
        calling = calling.with_weights_for(function, weighting.are_given)
        statistic = CallableStatistic(function, complete, calling, weighting.values, scheme.cluster_columns)
        n = int(np.count_nonzero(weighting.values))
    return Bound(statistic, complete, scheme, n, _component_names(statistic.function), statistic.function.shape)


def _is_one_column(samples: list[Sample]) -> bool:
    """Whether the data are a plain sequence of numbers, none of them infinite."""
    sample, *others = samples
    if others or sample.has_names or np.ndim(sample.data) != 1:
        return False
    return any(not np.isinf(column).any() for column in sample.numeric_columns())


def _name_of(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", "<lambda>")).replace("<lambda>", "statistic")


def _component_names(function: CheckedFunction) -> list[str]:
    if function.labels:
        return function.labels
    name = _name_of(function.plain)
    return [f"{name}{list(index)}" for index in np.ndindex(function.shape)] if function.shape else [name]
