"""A built-in method's options as a study file writes them, where a number may be a formula of the factors."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from leaveout.formula.known import number, parse_call
from leaveout.messages import ArgumentError, suggest
from leaveout.methods.builtin import BUILTINS, Builtin, ClustersBy
from leaveout.resampling.schemes import DeleteD, MovingBlocks, Scheme, Threshold

_SCHEMES = {
    "DeleteD": (DeleteD, "DeleteD(d) or DeleteD(d, n_subsets=1000)"),
    "MovingBlocks": (MovingBlocks, "MovingBlocks(length)"),
    "Threshold": (Threshold, "Threshold(cycles)"),
}


def option_names(use: str) -> list[str]:
    return [field.name for field in fields(BUILTINS[use])]


def configure(use: str, options: Mapping[str, Any], known: Mapping[str, float]) -> Builtin:
    """The method for one scenario. An ArgumentError names the option at fault."""
    defaults = {field.name: field.default for field in fields(BUILTINS[use])}
    values = dict(options)
    for name, value in options.items():
        if name not in defaults:
            cure = suggest(name, [*defaults, "statistics", "vary"])
            raise ArgumentError(f"{name} is no option of {use}. {cure}", name)
        if isinstance(defaults[name], bool) and not isinstance(value, bool):
            raise ArgumentError(f"{name} must be true or false, not {value!r}.", name)
        try:
            if value == "none" and defaults[name] is None:
                values[name] = None
            elif name == "scheme" and value is not None:
                values[name] = _scheme(str(value), known)
            elif type(defaults[name]) is int and isinstance(value, str):
                values[name] = number(value, known)
        except ValueError as error:
            raise ArgumentError(f"{name} is wrong: {error}", name) from None
    return BUILTINS[use](**values)


def _scheme(text: str, known: Mapping[str, float]) -> Scheme | ClustersBy:
    call = parse_call(text)
    if call.name == "Clusters":
        columns = [*call.arguments, *call.keywords.values()]
        if len(columns) != 1:
            raise ValueError("write Clusters(column), for the column of the data that labels them.")
        return ClustersBy(columns[0].strip("`'\""))
    if call.name not in _SCHEMES:
        raise ValueError(f"there is no scheme {call.name!r}. {suggest(call.name, [*_SCHEMES, 'Clusters'])}")
    kind, usage = _SCHEMES[call.name]
    arguments, keywords = call.numbers(known)
    try:
        scheme: Scheme = kind(*arguments, **keywords)
    except TypeError:
        raise ValueError(f"write {usage}.") from None
    return scheme
