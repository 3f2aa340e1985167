"""Check a study's keys, and word each fault in the study's own terms."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from leaveout.errors import InputError, listed, suggest
from leaveout.reporting.keys import Figure, Label, Style, Table
from leaveout.reporting.summaries.catalogue import OUTPUT_COLUMNS
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS
from leaveout.study.keys import GeneratorKeys, MethodKeys, ReservedKeys, Resources, ShardKeys, Solve, StudyKeys, Target
from leaveout.study.places import Place, Places, dotted

_MODELS: dict[str, type[BaseModel]] = {
    "tables": Table,
    "figures": Figure,
    "labels": Label,
    "style": Style,
    "shard": ShardKeys,
    "resources": Resources,
    "replicates": Target,
    "methods": MethodKeys,
    "generate": GeneratorKeys,
    "solve": Solve,
}
_TYPES_IN_WORDS = {
    "string_type": "text",
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping",
    "model_type": "a mapping",
    "finite_number": "a finite number",
    "too_short": "a list or mapping with something in it",
}

_LEAVEOUTS_COLUMNS = ("statistic", "method", "replicate", "truth", "error", *RESULT_COLUMNS)


def validate(values: Mapping[str, Any], spelled: Mapping[str, Any], places: Places) -> StudyKeys:
    """Return a study's keys, or raise InputError. Titles, labels and captions are as spelled, even if like numbers."""
    keys = {key: value for key, value in values.items() if value is not None}
    keys |= {key: spelled[key] for key in ("title", "aims", "labels") if key in keys}
    for kind in ("tables", "figures"):
        if isinstance(keys.get(kind), dict):
            keys[kind] = {name: view_with_text(view, spelled[kind][name]) for name, view in keys[kind].items()}
    try:
        spec = StudyKeys.model_validate(keys)
    except ValidationError as error:
        raise explain(error, values, places) from None
    _check_names(spec, places)
    if spec.solve:
        _check_solve(spec, spec.solve, places)
    return spec


def _check_solve(spec: StudyKeys, solve: Solve, places: Places) -> None:
    low, high = solve.between
    with places.blame("solve", "between"):
        if not low < high:
            raise ValueError("the first value must be below the second.")
        if solve.is_whole and not (float(low).is_integer() and float(high).is_integer()):
            raise ValueError("with `whole: true`, both ends must be whole numbers.")
    if isinstance(spec.replicates, Target):
        message = "with `solve`, replicates is the count to spend on each solution. Give one."
        raise places.error(("replicates",), message)
    if solve.factor in spec.common_random_numbers:
        message = f"the MCSE of a solution needs independent values of {solve.factor}. Take it out of this list."
        raise places.error(("common_random_numbers",), message)
    conditions: dict[Place, str] = {("exclude",): " ".join(spec.exclude)}
    for key, method in spec.methods.items():
        conditions["methods", key, "only"] = method.only or ""
    for place, formula in conditions.items():
        if mentions(formula, solve.factor):
            raise places.error(place, f"this cannot use {solve.factor}, which is solved for. Narrow `between` instead.")


def mentions(text: str, name: str) -> bool:
    """Whether the text has the name as a whole word."""
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def view_with_text(view: Any, spelled: Any) -> Any:
    """Return the keys of a table or a figure, with those that hold text as they are spelled."""
    if not isinstance(view, dict):
        return view
    return view | {key: spelled[key] for key in ("where", "labels", "caption") if key in view}


# Keys and types


def explain(failure: ValidationError, values: Mapping[str, Any], places: Places) -> InputError:
    """Turn the most relevant of pydantic's errors into an InputError in the study's terms."""
    located = [(_locate(values, error), error) for error in failure.errors()]
    place, error = max(located, key=lambda pair: _relevance(*pair))
    name = dotted(place)
    if error["type"] == "extra_forbidden":
        model = _model_at(place[:-1])
        keys = [field.alias or key for key, field in model.model_fields.items()]
        return places.error(place, f"there is no key {name!r}. {suggest(place[-1], keys)}")
    if error["type"] == "missing":
        return places.error(place, f"{name or 'the study'} needs the key {error['loc'][-1]!r}. Add it.")
    is_of_type = error["type"].endswith(("_type", "literal_error"))
    errors = [other for its_place, other in located if its_place == place] if is_of_type else [error]
    wanted = [_TYPES_IN_WORDS.get(other["type"], other["msg"].removeprefix("Input should be ")) for other in errors]
    choices = listed(dict.fromkeys(wanted), "or")
    is_like_option = place[:1] == ("methods",) and len(place) == 3 and place[2] in ReservedKeys.model_fields
    cure = f" If {place[-1]!r} is a parameter of your function, rename it." if is_like_option else ""
    return places.error(place, f"{name} must be {choices}, not {error['input']!r:.60}.{cure}")


def _model_at(place: Place) -> type[BaseModel]:
    """Return the model of the mapping at a place in a study, or in the keys of one table or figure."""
    match place:
        case ("methods", _, "resources"):
            return Resources
        case ("tables" | "figures", _, key, *_) | (key, *_):
            return Label if key == "caption" else _MODELS[str(key)]
    return StudyKeys


def _relevance(place: Place, error: ErrorDetails) -> tuple[bool, int, bool]:
    """Return a sort key that is largest for the error to report.

    Unknown keys rank highest, since a misspelled key also shows as a missing one. Next comes the member of a union that
    got furthest.
    """
    return error["type"] == "extra_forbidden", len(place), not error["type"].endswith("_type")


def _locate(values: Any, error: ErrorDetails) -> Place:
    """Return an error's place: pydantic's location, without its names for the members of a union."""
    place: Place = ()
    for part in error["loc"]:
        is_key = isinstance(values, Mapping) and part in values
        is_index = isinstance(values, list) and part in range(len(values))
        if is_key or is_index:
            place = (*place, part)
            values = values[part]
    return place


# Names that would mean two things


def _declared(spec: StudyKeys) -> list[tuple[str, str, Place]]:
    """Return each name that the study gives to a value, with the value's kind and its place."""
    declared: list[tuple[str, str, Place]] = [(name, "factor", ("grid", name)) for name in spec.grid]
    declared += [(name, "factor", ("cases", 0, name)) for case in spec.cases[:1] for name in case]
    if spec.solve:
        declared.append((spec.solve.factor, "factor", ("solve", "for")))
    kinds = {"constants": "constant", "inputs": "input", "setup": "setup", "per_replicate": "per_replicate value"}
    declared += [(name, kind, (key, name)) for key, kind in kinds.items() for name in getattr(spec, key)]
    varied = {name: ("methods", key, "vary", name) for key, method in spec.methods.items() for name in method.vary}
    return declared + [(name, "varied option", place) for name, place in varied.items()]


def _check_names(spec: StudyKeys, places: Places) -> None:
    declared = _declared(spec)
    taken = dict.fromkeys([*_LEAVEOUTS_COLUMNS, *OUTPUT_COLUMNS], "a column of the results")
    taken |= dict.fromkeys(["rng", "level", "data"], "an argument that functions get")
    taken |= {f"{name}_label": f"the label of {name}" for name, kind, _ in declared if kind == "factor"}
    if spec.timing:
        taken["seconds"] = "the column that `timing` adds"
    if spec.solve:
        taken["solution"] = "a column of solutions.csv"
    if spec.generate and spec.generate.batch:
        taken["size"] = "an argument that a generator with `batch` gets"
    options = {option: key for key, method in spec.methods.items() for option in method.model_extra or {}}
    for name, kind, place in declared:
        if not name.strip():
            raise places.error(place, f"a {kind} needs a name.")
        if name in taken or (name in options and kind != "varied option"):
            other = taken.get(name) or f"an option of the method {options[name]}"
            raise places.error(place, f"the {kind} {name!r} has the name of {other}. Rename it.")
        where = f"on line {places.lines[place]}" if place in places.lines else f"under {place[0]}"
        taken[name] = f"the {kind} {where}"
    for key, method in spec.methods.items():
        for option in sorted(method.vary.keys() & (method.model_extra or {})):
            raise places.error(("methods", key, option), f"{option} is both set and varied. Keep one.")
        if not key.strip():
            raise places.error(("methods", key), "a method needs a name.")


def clashes(spec: StudyKeys, places: Places, method: str) -> dict[str, str]:
    """Return the names that a method's columns may not have, each with its error message."""
    errors = {}
    for name in [*_LEAVEOUTS_COLUMNS, "level"]:
        message = f"{method} returns {name!r}, which leaveout needs. Rename the column."
        errors[name] = str(places.error(("methods", method), message))
    for name, kind, place in _declared(spec):
        message = f"the {kind} {name!r} has the name of a column of {method}. Rename one."
        errors[name] = str(places.error(place, message))
    return errors
