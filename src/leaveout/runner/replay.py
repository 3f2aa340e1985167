"""Replay one replicate, and let the errors of the user's functions through as they are."""

import gzip
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from leaveout.errors import InputError, UserFunctionError, described, harmless, listed
from leaveout.files import atomic, csv_text
from leaveout.reporting.cells import require_label
from leaveout.reporting.stored import Results
from leaveout.resampling.containers import named_columns
from leaveout.resampling.data import from_records
from leaveout.runner.recompute import draw, estimate
from leaveout.simulation.estimates import of_method
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.modules import forgetting
from leaveout.simulation.functions.protocol import Failure, WarningCounts, in_python
from leaveout.simulation.processor import this_processor
from leaveout.simulation.r.values import for_r
from leaveout.simulation.samples import Samples
from leaveout.simulation.shards import attach_setups
from leaveout.simulation.tasks import MethodTask, Part
from leaveout.simulation.truths import setup_truth
from leaveout.study.given import statistic_names
from leaveout.study.plan import Plan
from leaveout.study.resolve import ScenarioTasks
from leaveout.study.solve.search import at_value
from leaveout.study.study import LoadedStudy
from leaveout.study.truths import call_truth

OneResult = dict[str, dict[str, float | str]]
"""One replicate's columns, by statistic."""


def at_chosen_value(study: LoadedStudy, texts: list[str]) -> LoadedStudy:
    """Return the study at the value that --where gives the factor of `solve`, if any. It may be any value."""
    solve = study.spec.solve
    if solve is None:
        return study
    for text in reversed(texts):
        name, _, label = text.rpartition("=")
        if name.strip() == solve.factor:
            try:
                return at_value(study, label.strip())
            except ValueError as error:
                raise InputError(f"--where {text}: {error}") from None
    return study


def read_where(study: LoadedStudy, texts: list[str], method: str | None) -> dict[str, str]:
    """Return the labels that the flags --where and --method choose, by dimension."""
    dimensions = study.dimensions([])
    chosen = {}
    if method:
        texts = [*texts, f"method={method}"]
    for text in texts:
        # A factor's name may itself hold an equals sign.
        fitting = [name for name in dimensions if text.startswith(f"{name}=")]
        name = max(fitting, key=len, default=text.partition("=")[0])
        try:
            if "=" not in text:
                raise ValueError("write NAME=LABEL, as in n=10.")
            chosen[name.strip()] = require_label(name.strip(), text[len(name) + 1 :].strip(), dimensions)
        except ValueError as error:
            flag = "--method" if name == "method" else f"--where {text}"
            raise InputError(f"{flag}: {error}") from None
    return chosen


def choose(study: LoadedStudy, chosen: Mapping[str, str], cure: str = "--where {}=LABEL") -> tuple[int, list[int]]:
    """Return the index of the one scenario with the chosen labels, and those of the chosen methods that run in it."""

    def fits(labels: Mapping[str, str]) -> bool:
        return all(chosen.get(name, label) == label for name, label in labels.items())

    scenarios = [index for index, scenario in enumerate(study.scenarios) if fits(scenario.labels)]
    methods = [index for index, method in enumerate(study.methods) if fits(method.labels | {"method": method.name})]
    if not (scenarios and methods):
        raise InputError(f"the study has nothing with {described(chosen)}. Choose other levels.")
    for name in study.factors:
        labels = dict.fromkeys(study.scenarios[index].labels[name] for index in scenarios)
        if len(labels) > 1:
            raise InputError(f"{len(scenarios):,} scenarios fit. Add {cure.format(name)}, with {listed(labels, 'or')}.")
    running = [index for index in methods if study.methods[index].runs_in(study.scenarios[scenarios[0]])]
    if not running:
        raise InputError(f"`only` keeps that method out of {study.scenarios[scenarios[0]]}. Choose other levels.")
    return scenarios[0], running


def replayed_lines(plan: Plan, scenario: int, methods: list[int], replicate: int) -> Iterator[str]:
    """Yield the lines that `replay` prints. Each function runs with the user's modules loaded anew, as in a job."""
    tasks = plan.tasks[scenario]
    labels = tasks.samples.labels
    yield f"Replicate {replicate} of {described(labels)}" if labels else f"Replicate {replicate}"
    with forgetting():
        samples = one_sample(plan, scenario, replicate)
    truth_errors = []
    for key in plan.study.truths:
        try:
            with forgetting():
                text = ", ".join(map(str, _true_values(plan.study, tasks, key, samples)))
        except Exception as error:  # the methods have their results all the same
            text = f"failed with {Failure.of(error).message}"
            truth_errors.append(error)
        yield f"truth of {key}: {text}" if key else f"truth: {text}"
    for index in methods:
        method = plan.study.methods[index]
        with forgetting():
            result = method_result(plan, scenario, index, samples)
        for key, statistic in statistic_names(plan.study, method, result).items():
            yield f"\n{method}, {statistic}" if statistic else f"\n{method}"
            width = max(map(len, result[key]), default=0)
            yield from (f"  {name:<{width}}  {value}" for name, value in result[key].items())
    if truth_errors:
        raise truth_errors[0]


def one_sample(plan: Plan, scenario: int, replicate: int) -> Samples:
    """Return one replicate's sample: the stored one if there is one, and otherwise a new draw.

    The stored one comes first because another kind of processor may draw another sample.
    """
    tasks = plan.tasks[scenario]
    finished = Finished(sorted(plan.layout.shards.glob("samples/*.parquet")))
    attach_setups(tasks.setups.values(), finished)
    part = Part(tasks.samples, replicate, replicate)
    (samples,) = draw(part, finished)
    if samples.errors and not samples.first_failure:  # a stored error is raised anew, with its frames
        (samples,) = draw(part)
    if samples.first_failure:
        _raise(samples.first_failure)
    for call in part.code.calls:
        call.function.prepare_for_data()
    return samples


def show_warnings_as_text() -> None:
    """Make warnings harmless to a terminal, which must not obey what they hold. A job would only count them."""
    format_warning = warnings.formatwarning
    warnings.formatwarning = lambda *details: harmless(format_warning(*details))


def processor_note(plan: Plan) -> str | None:
    """Return a note if the stored results were computed on another kind of processor than this one."""
    try:
        others = set(Results(plan.layout.replicates).processors) - {this_processor()}
    except (OSError, InputError):
        return None
    if not others:
        return None
    return (
        f"Note: the run used another kind of processor ({'; '.join(sorted(others))}) than this ({this_processor()}). "
        "The last digits may differ, and so may a sample that is no longer stored."
    )


def method_result(plan: Plan, scenario: int, method: int, samples: Samples) -> OneResult:
    """Return a method's result on one sample.

    A user's function raises its own error. A built-in method that fails gives the reason, as `failed`.
    """
    task = plan.tasks[scenario].methods[method]
    assert task
    return _one_result(task, samples, plan.study.methods[method].given)


def _one_result(task: MethodTask, samples: Samples, given: str = "") -> OneResult:
    in_foreground = Part(replace(task, timeout=None), samples.first, samples.first)
    results = of_method(estimate(in_foreground, samples), given)
    result: OneResult = {}
    for statistic, estimates in results.items():
        if estimates.first_failure and task.procedure.calls:
            _raise(estimates.first_failure[1])
        if estimates.errors:
            result[statistic] = {"failed": estimates.errors[0]}
        elif statistic or estimates.columns or len(results) == 1:
            result[statistic] = {name: column.item(0) for name, column in estimates.columns.items()}
    return result


def _true_values(study: LoadedStudy, tasks: ScenarioTasks, key: str | None, samples: Samples) -> list[object]:
    if key in tasks.true_values:
        return [tasks.true_values[key]]
    if key in tasks.true_setups:
        return [columns.get("estimate", columns) for columns in setup_truth(tasks.true_setups[key]).values()]
    if key in tasks.true_tasks:
        return [columns.get("estimate", columns) for columns in _one_result(tasks.true_tasks[key], samples).values()]
    if key not in tasks.true_calls:  # a list, for the statistics 1, 2, …
        return list(tasks.true_values.values())
    call = tasks.true_calls[key]
    is_by_statistic = key is None and "statistic" in call.function.parameters and bool(study.statistics)
    statistics = study.statistics if is_by_statistic else [key or ""]
    values: list[object] = []
    for statistic in statistics:
        outcome = call_truth(tasks, call, statistic, WarningCounts())
        if isinstance(outcome, Failure):
            _raise(outcome)
        columns = outcome.get("")
        values.append(outcome if columns is None else columns.get("estimate", columns))
    return values


def _raise(failure: Failure) -> NoReturn:
    raise failure.error or UserFunctionError(failure.details)


# Saving a sample


def _as_rds(sample: Any) -> bytes:
    return gzip.compress(for_r(sample), mtime=0)


def _as_pickle(sample: Any) -> bytes:
    return pickle.dumps(in_python(sample))


def _as_csv(sample: Any) -> bytes:
    """Return a sample as CSV. A tuple's groups go one under another, numbered in the column `group`."""
    import pandas as pd

    data = in_python(sample)
    if type(data) is tuple:
        groups = {number: _as_frame(group) for number, group in enumerate(data, 1)}
        frame = pd.concat(groups, names=["group"]).reset_index("group")
    else:
        frame = _as_frame(data)
    cells = frame.astype(object).where(frame.notna(), None)
    return csv_text([list(frame.columns), *cells.itertuples(index=False)]).encode()


def _as_frame(data: Any) -> Any:
    import pandas as pd

    data = data._asdict() if hasattr(data, "_asdict") else named_columns(from_records(data))
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "x")
    if isinstance(data, pd.DataFrame):
        return data if isinstance(data.index, pd.RangeIndex) else data.reset_index()
    if isinstance(data, Mapping):
        has_rows = any(np.ndim(column) for column in data.values())
        return pd.DataFrame(dict(data) if has_rows else [data])
    array = np.asarray(data)
    if array.ndim == 1 or (array.ndim == 0 and array.dtype.kind != "O"):
        return pd.DataFrame({"x": array.reshape(-1)})
    if array.ndim == 2:
        return pd.DataFrame(array, columns=[f"x{number}" for number in range(1, array.shape[1] + 1)])
    raise ValueError("they are no table.")


_WRITERS: dict[str, Callable[[Any], bytes]] = {".rds": _as_rds, ".csv": _as_csv, ".pickle": _as_pickle}


def save_sample(plan: Plan, scenario: int, replicate: int, path: Path) -> None:
    """Write one replicate's sample in the format of the path's suffix. Refuse to replace a file of other content."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"--save {path}: the name must end in {listed(_WRITERS, 'or')}.")
    with forgetting():
        sample = one_sample(plan, scenario, replicate).sample(0)
        try:
            written = _WRITERS[suffix](sample)
        except (TypeError, ValueError) as error:
            cure = "Any data from R fit in .rds, and any from Python in .pickle."
            raise InputError(f"--save {path}: these data do not fit: {str(error).rstrip('.')}. {cure}") from None
    try:
        if path.exists() and path.read_bytes() != written:  # any file may be one that a function reads
            raise InputError(f"--save {path}: that file exists, and has other data. Name another, or delete it first.")
        with atomic(path) as temporary:
            temporary.write_bytes(written)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be written: {error.strerror}. Name another file.") from None
