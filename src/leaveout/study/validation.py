"""Check a study file's keys and types, and say what is wrong in the file's own terms."""

import copy
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from leaveout.files.errors import InputError
from leaveout.messages import listed, suggest
from leaveout.study.spec import Method, Resources, Shard, StudyFile, Target
from leaveout.study.yaml import Place, Source
from leaveout.views.keys import Figure, Table

_MODELS: dict[str, type[BaseModel]] = {
    "tables": Table, "figures": Figure, "shard": Shard, "resources": Resources, "replicates": Target, "methods": Method,
}  # fmt: skip
_KINDS = {
    "string_type": "text", "int_type": "a whole number", "float_type": "a number", "bool_type": "true or false",
    "list_type": "a list", "dict_type": "a mapping", "model_type": "a mapping", "finite_number": "a finite number",
    "too_short": "a list or mapping with something in it",
}  # fmt: skip
_TEXT_KEYS = ("where", "labels", "caption")


def validate(source: Source) -> StudyFile:
    try:
        return StudyFile.model_validate(_with_text(source))
    except ValidationError as error:
        raise _explain(source, error.errors()) from None


def _with_text(source: Source) -> dict[str, Any]:
    """The values, with labels and captions as they are spelled, even where they look like numbers."""
    values: dict[str, Any] = {key: copy.deepcopy(value) for key, value in source.values.items() if value is not None}
    values |= {key: source.spelled[key] for key in ("title", "aims") if key in values}
    for kind in ("tables", "figures"):
        for name, view in values[kind].items() if isinstance(values.get(kind), dict) else []:
            if isinstance(view, dict):
                view |= {key: source.spelled[kind][name][key] for key in _TEXT_KEYS if key in view}
    return values


def _locate(source: Source, error: ErrorDetails) -> Place:
    """Pydantic's location without its names for the members of a union."""
    place: Place = ()
    for part in error["loc"]:
        if (*place, part) in source.lines:
            place = (*place, part)
    return place


def _explain(source: Source, errors: list[ErrorDetails]) -> InputError:
    located = [(_locate(source, error), error) for error in errors]
    # A misspelled key also shows as a missing one; and of a union's members, the one that got furthest is meant.
    place, error = max(
        located, key=lambda p: (p[1]["type"] == "extra_forbidden", len(p[0]), not p[1]["type"].endswith("_type"))
    )
    name = ".".join(part for part in place if isinstance(part, str))
    if error["type"] == "extra_forbidden":
        keys = (_MODELS[str(place[0])] if len(place) > 1 else StudyFile).model_fields
        return source.error(place, f"there is no key {name!r}. {suggest(place[-1], keys)}")
    if error["type"] == "missing":
        return source.error(place, f"{name or 'the study'} needs the key {error['loc'][-1]!r}. Add it.")
    alike = [other for own, other in located if own == place] if error["type"].endswith("_type") else [error]
    wanted = dict.fromkeys(_KINDS.get(own["type"], own["msg"].removeprefix("Input should be ")) for own in alike)
    return source.error(place, f"{name} must be {listed(wanted, 'or')}, not {error['input']!r:.60}.")
