"""Build a LoadedStudy from a mapping of its keys. A YAML file is one way to write that mapping."""

import json
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from leaveout.files.fingerprints import content
from leaveout.messages import suggest
from leaveout.study.functions import FunctionFinder
from leaveout.study.method_keys import MethodReader
from leaveout.study.places import Places
from leaveout.study.scenarios import Level, Scenario, read_scenarios
from leaveout.study.search import first_values
from leaveout.study.spec import Solve, StudyKeys
from leaveout.study.study import LoadedStudy, Method, Truth, by_statistic, item_place
from leaveout.study.validation import validate
from leaveout.study.yaml import read_yaml
from leaveout.summaries.catalogue import Scope, Summary
from leaveout.usercode.protocol import Input, UserFunction

DEFAULT_SUMMARIES = ("bias", "empirical_se", "rmse", "coverage", "rejection")
"""The summaries of a study that names none. It gets those that its methods can give."""


def load_study(path: Path, replicates: int | None = None) -> LoadedStudy:
    file = read_yaml(path)
    return build_study(
        path.stem, file.values, path.parent, replicates, spelled=file.spelled, text=file.text, places=file.places
    )


def build_study(
    name: str,
    keys: Mapping[str, Any],
    folder: Path = Path(),
    replicates: int | None = None,
    *,
    spelled: dict[str, Any] | None = None,
    text: str | None = None,
    places: Places | None = None,
    functions: Mapping[str, UserFunction] | None = None,
) -> LoadedStudy:
    """Check a study's keys and load its functions. A fault in the keys raises InputError.

    `replicates` takes the place of the study's own count.

    A front end that has the study as text can also give that, the spelling of each value, and its line. One that
    has functions as objects puts a text in the place of each, and gives them as `functions` under those texts.
    """
    places = places or Places()
    spelled = spelled or spell(dict(keys))
    spec = validate(keys, spelled, places)
    if replicates is not None:
        spec = spec.model_copy(update={"replicates": replicates})
    scenarios = read_scenarios(spec, spelled, places)
    if spec.solve:
        scenarios = _with_first_values(spec.solve, scenarios)
    for factor in spec.common_random_numbers:
        if factor not in scenarios[0].levels:
            message = f"there is no factor {factor!r}. {suggest(factor, scenarios[0].levels)}"
            raise places.error(("common_random_numbers",), message)
    statistics = _statistics(spec, places)
    with closing(FunctionFinder(folder, [spec.grid, spec.cases, spec.constants], functions or {})) as finder:
        setups = {}
        for key, reference in spec.setup.items():
            with places.blame("setup", key):
                setups[key] = finder.find(reference)
        with places.blame("generate"):
            generator = finder.find(spec.generate.use) if spec.generate else None
        inputs = {key: _input(folder, key, path, places) for key, path in spec.inputs.items()}
        methods = MethodReader(spec, spelled, scenarios, finder, places).read(list(statistics))
        truths = _truths(spec, finder, places)
    return LoadedStudy(
        name=name,
        folder=folder,
        spec=spec,
        spelled=spelled,
        text=text or json.dumps(keys, indent=2, ensure_ascii=False) + "\n",
        places=places,
        scenarios=scenarios,
        inputs=inputs,
        setups=setups,
        generator=generator,
        statistics=statistics,
        methods=methods,
        truths=truths,
        summaries=_summaries(spec, methods, places),
    )


def _with_first_values(solve: Solve, scenarios: list[Scenario]) -> list[Scenario]:
    values = first_values(solve)
    levels = [Level(str(value), value, ("solve", "between"), position) for position, value in enumerate(values)]
    return [Scenario(scenario.levels | {solve.factor: level}) for scenario in scenarios for level in levels]


def spell(value: Any) -> Any:
    """Return the value with each scalar replaced by its YAML text.

    >>> spell({"n": [10, 0.5, True, None, float("inf"), "a"]})
    {'n': ['10', '0.5', 'true', 'null', '.inf', 'a']}
    """
    if isinstance(value, dict):
        return {key: spell(item) for key, item in value.items()}
    if isinstance(value, list):
        return [spell(item) for item in value]
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, float):
        return repr(value).replace("inf", ".inf").replace("nan", ".nan")
    return str(value)


def _input(folder: Path, name: str, given: str, places: Places) -> Input:
    path = (folder / given).resolve()
    try:
        return Input(path, content(path))
    except OSError as error:
        message = f"{given} cannot be read: {error.strerror}. Give its path from the study file's folder."
        raise places.error(("inputs", name), message) from None


def _statistics(spec: StudyKeys, places: Places) -> dict[str, str]:
    names = list(spec.statistics)
    if len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise places.error(("statistics",), "each statistic needs a name of its own.")
    return spec.statistics if isinstance(spec.statistics, dict) else {name: name for name in names}


def numbered(values: list[Any]) -> dict[str, Any]:
    """Return a list's values as a mapping from the statistics "1", "2", …."""
    return {str(position): value for position, value in enumerate(values, 1)}


def _truths(spec: StudyKeys, finder: FunctionFinder, places: Places) -> dict[str | None, Truth]:
    truths: dict[str | None, Truth] = {}
    given = numbered(spec.truth) if isinstance(spec.truth, list) else spec.truth
    for statistic, truth in by_statistic(given):
        if truth is not None:
            with places.blame(*item_place("truth", statistic)):
                truths[statistic] = finder.find(str(truth)) if finder.is_reference(truth) else truth
    return truths


def _summaries(spec: StudyKeys, methods: list[Method], places: Places) -> list[Summary]:
    summaries: dict[str, Summary] = {}
    is_mapping = isinstance(spec.summaries, dict)
    items = [spec.summaries] if isinstance(spec.summaries, dict) else spec.summaries
    formulas = {name: formula for item in items if isinstance(item, dict) for name, formula in item.items()}
    tables = [spec.grid, spec.constants, *spec.cases, *(method.varied for method in methods)]
    constants = {name for table in tables for name in table}
    if spec.solve:
        constants.add(spec.solve.factor)
    scope = Scope(formulas, constants, [method.name for method in methods], spec.level)
    for index, item in enumerate(items):
        entries = {item: None} if isinstance(item, str) else item
        for name, formula in entries.items():
            place = ("summaries", name) if is_mapping else ("summaries", index, name)
            with places.blame(*place, about=f"the summary {name}"):
                if name in summaries or not name.strip():
                    raise ValueError("each summary needs a name of its own.")
                if formula is None:
                    summaries[name] = Summary.named(name, scope)
                else:
                    summaries[name] = Summary.defined(name, formula, scope)
    if spec.solve and spec.solve.summary not in summaries:
        with places.blame("solve", "summary"):
            summaries[spec.solve.summary] = Summary.named(spec.solve.summary, scope)
    return list(summaries.values()) or [Summary.named(name) for name in DEFAULT_SUMMARIES]
