"""Build a LoadedStudy from a mapping of its keys. A YAML file is one way to write that mapping."""

import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from leaveout.errors import suggest
from leaveout.fingerprints import content_hash
from leaveout.reporting.cells import require_label
from leaveout.reporting.summaries.catalogue import FUNCTION_IN_FILE, Scope, Summary, is_label_of
from leaveout.simulation.functions.protocol import Input, UserFunction
from leaveout.study.cases import CasesFile, case_values, read_cases
from leaveout.study.from_yaml import read_yaml
from leaveout.study.functions import FunctionFinder
from leaveout.study.keys import DEFAULT_SUMMARIES, StudyKeys
from leaveout.study.methods import read_methods
from leaveout.study.places import Places
from leaveout.study.scenarios import Scenario, read_scenarios, spell
from leaveout.study.solve.search import with_first_values
from leaveout.study.study import LoadedStudy, Method, Truth, by_statistic, item_place, numbered
from leaveout.study.validation import validate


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
    cases: CasesFile | None = None,
) -> LoadedStudy:
    """Check a study's keys and load its functions. A fault in the keys raises InputError.

    `replicates` takes the place of the study's own count, and `cases` that of the file which its `cases` names.

    A front end that has the study as text can also give that, the spelling of each value, and its line. One that
    has functions as objects puts a text in the place of each, and gives them as `functions` under those texts.
    """
    places = places or Places()
    spelled = spelled or spell(dict(keys))
    text = text or json.dumps(keys, indent=2, ensure_ascii=False) + "\n"
    cases_file = keys["cases"] if isinstance(keys.get("cases"), str) else None
    if cases_file is not None:
        cases = cases or read_cases(folder, cases_file, places)
        keys = {**keys, "cases": case_values(cases.rows)}
        spelled = spelled | {"cases": cases.rows}
        places = replace(places, cases=cases.places)
    spec = validate(keys, spelled, places)
    if replicates is not None:
        spec = spec.model_copy(update={"replicates": replicates})
    scenarios = read_scenarios(spec, spelled, places)
    if spec.solve:
        scenarios = with_first_values(spec.solve, scenarios)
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
        methods = read_methods(spec, spelled, scenarios, finder, places)
        truths = _truths(spec, finder, places)
        summaries, summary_functions = _summaries(spec, scenarios, methods, finder, places)
    return LoadedStudy(
        name=name,
        folder=folder,
        spec=spec,
        spelled=spelled,
        text=text,
        places=places,
        scenarios=scenarios,
        inputs=inputs,
        setups=setups,
        generator=generator,
        statistics=statistics,
        methods=methods,
        truths=truths,
        summaries=summaries,
        summary_functions=summary_functions,
        per_replicate=_per_replicate(spec, places),
        cases_file=cases_file,
    )


def _input(folder: Path, name: str, given: str, places: Places) -> Input:
    path = (folder / given).resolve()
    try:
        return Input(path, content_hash(path))
    except OSError as error:
        message = f"{given} cannot be read: {error.strerror}. Give its path from the study file's folder."
        raise places.error(("inputs", name), message) from None


def _statistics(spec: StudyKeys, places: Places) -> dict[str, str]:
    names = list(spec.statistics)
    if len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise places.error(("statistics",), "each statistic needs a name of its own.")
    return spec.statistics if isinstance(spec.statistics, dict) else {name: name for name in names}


def _truths(spec: StudyKeys, finder: FunctionFinder, places: Places) -> dict[str | None, Truth]:
    truths: dict[str | None, Truth] = {}
    given = numbered(spec.truth) if isinstance(spec.truth, list) else spec.truth
    for statistic, truth in by_statistic(given):
        if truth is not None:
            with places.blame(*item_place("truth", statistic)):
                truths[statistic] = finder.find(str(truth)) if finder.is_reference(truth) else truth
    return truths


def _per_replicate(spec: StudyKeys, places: Places) -> list[Summary]:
    formulas = []
    for position, (name, formula) in enumerate(spec.per_replicate.items()):
        with places.blame("per_replicate", name):
            formulas.append(Summary.per_replicate(name, formula, later=list(spec.per_replicate)[position:]))
    return formulas


def _summaries(
    spec: StudyKeys, scenarios: list[Scenario], methods: list[Method], finder: FunctionFinder, places: Places
) -> tuple[list[Summary], dict[str, UserFunction]]:
    """Return the summaries, and the functions of those that are functions."""
    summaries: dict[str, Summary] = {}
    functions: dict[str, UserFunction] = {}
    tables = [spec.grid, spec.constants, *spec.cases[:1], *(method.varied for method in methods)]
    constants = {name for table in tables for name in table}
    if spec.solve:
        constants.add(spec.solve.factor)
    scope = Scope(
        spec.formulas,
        constants,
        [method.name for method in methods],
        spec.level,
        find_label=partial(_label_for_at, spec, [*scenarios, *methods]),
        functions=[name for name, formula in spec.formulas.items() if finder.is_reference(formula) and ":" in formula],
    )
    for place, name, formula in spec.summary_entries:
        with places.blame(*place, about=f"the summary {name}"):
            is_a_functions_label = any(is_label_of(other, name) for other in scope.functions if other != name)
            if name in summaries or not name.strip() or is_a_functions_label:
                raise ValueError("each summary needs a name of its own.")
            if formula is None and FUNCTION_IN_FILE.fullmatch(name):
                raise ValueError("a function needs a name. Write name: function.")
            if formula is None:
                summaries[name] = Summary.named(name, scope)
            elif name in scope.functions:
                functions[name] = finder.find(formula)
                summaries[name] = Summary.of_function(name, str(functions[name]), functions[name].parameters)
                if summaries[name].takes_per_replicate and not spec.per_replicate:
                    raise ValueError("its function asks for `per_replicate`. Add that key to the study.")
            else:
                summaries[name] = Summary.defined(name, formula, scope)
    if spec.solve and not any(summary.gives(spec.solve.summary) for summary in summaries.values()):
        with places.blame("solve", "summary"):
            summaries[spec.solve.summary] = Summary.named(spec.solve.summary, scope)
    return list(summaries.values()) or [Summary.named(name) for name in DEFAULT_SUMMARIES], functions


def _label_for_at(spec: StudyKeys, labelled: list[Scenario | Method], name: str, text: str) -> str:
    """Return the label of a factor or a varied option that a text in `at` means."""
    if name == "method":
        raise ValueError(f"at takes factors and options under `vary`. For another method, write {text}.rejection.")
    if spec.solve and name == spec.solve.factor:
        raise ValueError(f"at cannot name {name}, which is solved for. Give the other cell's value as a constant.")
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for item in labelled:
        for key, label in item.labels.items():
            labels[key][label] = None
    return require_label(name, text, {key: list(its_labels) for key, its_labels in labels.items()})
