"""Read a study file into a Study."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from leaveout.files.fingerprints import content
from leaveout.messages import suggest
from leaveout.methods.builtin import BUILTINS
from leaveout.study.names import check_names
from leaveout.study.scenarios import read_levels, read_scenarios
from leaveout.study.spec import StudyFile
from leaveout.study.study import Method, Study, Truth
from leaveout.study.validation import validate
from leaveout.study.yaml import Place, Source, read_source
from leaveout.summaries.catalogue import Summary
from leaveout.usercode.python import Function, Input, is_reference, read_function

DEFAULT_SUMMARIES = ("bias", "empirical_se", "rmse", "coverage", "rejection")
"""For a study that names none. It gets those that its methods can give."""


class _Functions:
    """Reads each function once, and sees that they can share a process."""

    def __init__(self, source: Source) -> None:
        self._read = cache(partial(read_function, folder=source.path.parent))
        self._settings = [source.values.get(key) for key in ("grid", "cases", "constants")]
        self._modules: dict[str, Path] = {}

    def __call__(self, text: str, options: Any = None) -> Function:
        function = self._read(text, settings=frozenset(_texts_in([*self._settings, options])))
        for name, path in function.modules.items():
            if (other := self._modules.setdefault(name, path)) != path:
                raise ValueError(f"the study imports both {other} and {path} as {name!r}. Rename one.")
        return function


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for own in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(own)


def load_study(path: Path, replicates: int | None = None) -> Study:
    """`replicates` takes the place of the file's own count. A fault in the file raises InputError."""
    source = read_source(path)
    spec = validate(source)
    if replicates is not None:
        spec = spec.model_copy(update={"replicates": replicates})
    check_names(source, spec)
    scenarios = read_scenarios(source, spec)
    function = _Functions(source)
    statistics = _statistics(source, spec)
    with source.blame("generate"):
        generator = function(spec.generate) if spec.generate else None
    return Study(
        name=path.stem,
        source=source,
        spec=spec,
        scenarios=scenarios,
        inputs={name: _input(source, name, text) for name, text in spec.inputs.items()},
        generator=generator,
        statistics=statistics,
        methods=[own for name in spec.methods for own in _methods(source, name, spec, list(statistics), function)],
        truths=_truths(source, spec, function),
        summaries=_summaries(source, spec),
    )


def _input(source: Source, name: str, text: str) -> Input:
    path = (source.path.parent / text).resolve()
    try:
        return Input(path, content(path))
    except OSError as error:
        message = f"{text} cannot be read: {error.strerror}. Give its path from the study file's folder."
        raise source.error(("inputs", name), message) from None


def _statistics(source: Source, spec: StudyFile) -> dict[str, str]:
    names = list(spec.statistics)
    if len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise source.error(("statistics",), "each statistic needs a name of its own.")
    return spec.statistics if isinstance(spec.statistics, dict) else {name: name for name in names}


def _methods(source: Source, name: str, study: StudyFile, statistics: list[str], function: _Functions) -> list[Method]:
    """One for each combination of the options that the method varies."""
    spec = study.methods[name]
    with source.blame("methods", name, "use", about=name):
        if spec.use not in BUILTINS and not (is_reference(spec.use) or ":" in spec.use):
            raise ValueError(
                f"there is no method {spec.use!r}. {suggest(spec.use, BUILTINS)} Or write file.py:function."
            )
        use = spec.use if spec.use in BUILTINS else function(spec.use, [spec.model_extra, spec.vary])
    is_per_statistic = isinstance(use, str) or "statistic" in use.parameters
    for own in spec.statistics or []:
        if own not in statistics and (statistics or is_per_statistic):
            raise source.error(
                ("methods", name, "statistics"), f"there is no statistic {own!r}. {suggest(own, statistics)}"
            )
    chosen = list(dict.fromkeys(spec.statistics or statistics))
    if is_per_statistic and not chosen:
        raise source.error(("methods", name), f"{name} needs statistics. Add, say, `statistics: [mean]` to the study.")
    levels = [read_levels(source, ("methods", name, "vary", option)) for option in spec.vary]
    fixed = spec.model_extra or {}
    return [
        Method(name, use, fixed, dict(zip(spec.vary, varied, strict=True)), chosen, spec.may_fail, spec.timeout)
        for varied in product(*levels)
    ]


def truth_place(statistic: str | None) -> Place:
    return ("truth",) if statistic is None else ("truth", statistic)


def _truths(source: Source, spec: StudyFile, function: _Functions) -> dict[str | None, Truth]:
    truths: dict[str | None, Truth] = {}
    for statistic, truth in spec.truth.items() if isinstance(spec.truth, dict) else [(None, spec.truth)]:
        with source.blame(*truth_place(statistic)):
            if truth is not None:
                truths[statistic] = function(str(truth)) if is_reference(truth) else truth
    return truths


def _summaries(source: Source, spec: StudyFile) -> list[Summary]:
    summaries: dict[str, Summary] = {}
    for index, item in enumerate([spec.summaries] if isinstance(spec.summaries, dict) else spec.summaries):
        for name, formula in [(item, None)] if isinstance(item, str) else item.items():
            place = ("summaries", name) if isinstance(spec.summaries, dict) else ("summaries", index, name)
            with source.blame(*place, about=f"the summary {name}"):
                if name in summaries or not name.strip():
                    raise ValueError("each summary needs a name of its own.")
                summaries[name] = Summary.named(name) if formula is None else Summary.defined(name, formula)
    return list(summaries.values()) or [Summary.named(name) for name in DEFAULT_SUMMARIES]
