"""Names that would mean two things."""

from collections.abc import Iterable

from leaveout.files.errors import InputError
from leaveout.study.spec import StudyFile
from leaveout.study.yaml import Place, Source
from leaveout.summaries.mcse import RESULT_COLUMNS

_OWN_COLUMNS = ("statistic", "method", "replicate", "truth", "error", *RESULT_COLUMNS)
_READ_BY_SUMMARIES = ("estimate", "se", "low", "high", "pvalue")
_GIVEN_TO_FUNCTIONS = ("rng", "level", "data")
_KINDS = {"grid": "factor", "cases": "factor", "constants": "constant", "inputs": "input", "methods": "varied option"}


def declared(spec: StudyFile) -> list[tuple[str, Place]]:
    """The factors, constants, inputs and varied options, each with its place."""
    places: list[Place] = [("grid", name) for name in spec.grid]
    places += [("cases", 0, name) for case in spec.cases[:1] for name in case]
    places += [("constants", name) for name in spec.constants]
    places += [("inputs", name) for name in spec.inputs]
    varied = {name: ("methods", key, "vary", name) for key, method in spec.methods.items() for name in method.vary}
    return [(str(place[-1]), place) for place in [*places, *varied.values()]]


def check_names(source: Source, spec: StudyFile) -> None:
    taken = dict.fromkeys([*_OWN_COLUMNS, *_READ_BY_SUMMARIES], "a column of the results")
    taken |= dict.fromkeys(_GIVEN_TO_FUNCTIONS, "an argument that functions get")
    factors = [name for name, place in declared(spec) if _KINDS[str(place[0])] == "factor"]
    taken |= {f"{name}_label": f"the label of {name}" for name in factors}
    options = {name: key for key, method in spec.methods.items() for name in method.model_extra or {}}
    for name, place in declared(spec):
        kind = _KINDS[str(place[0])]
        if not name.strip():
            raise source.error(place, f"a {kind} needs a name.")
        if name in taken or (name in options and place[0] != "methods"):
            other = taken.get(name) or f"an option of the method {options[name]}"
            raise source.error(place, f"the {kind} {name!r} has the name of {other}. Rename it.")
        taken[name] = f"the {kind} on line {source.lines[place]}"
    for key, method in spec.methods.items():
        if both := set(method.vary) & set(method.model_extra or {}):
            raise source.error(("methods", key, min(both)), f"{min(both)} is both set and varied. Keep one.")
        if not key.strip():
            raise source.error(("methods", key), "a method needs a name.")


def clashes(source: Source, spec: StudyFile, method: str) -> dict[str, str]:
    """For each name that a method's column may not have, the error that says so."""
    errors = {
        name: source.error(("methods", method), f"{method} returns {name!r}, which leaveout needs. Rename the column.")
        for name in [*_OWN_COLUMNS, "level"]
    }
    for name, place in declared(spec):
        kind = _KINDS[str(place[0])]
        errors[name] = source.error(place, f"the {kind} {name!r} has the name of a column of {method}. Rename one.")
    return {name: str(error) for name, error in errors.items()}


def refuse_clashes(columns: Iterable[str], errors: dict[str, str]) -> None:
    for name in columns:
        if name in errors:
            raise InputError(errors[name])
