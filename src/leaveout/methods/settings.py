"""A built-in method's options as a study file writes them, where a number may be a formula of the factors."""

import re
from collections.abc import Mapping
from dataclasses import fields, replace
from types import NoneType
from typing import Any, get_args

from leaveout.formula.known import WrittenCall, number, parse_call
from leaveout.messages import ArgumentError, suggest
from leaveout.methods.builtin import BUILTINS, Builtin, ClustersBy, StrataBy
from leaveout.resampling.schemes import DeleteD, MovingBlocks, Scheme, Threshold

_SCHEMES = {
    "DeleteD": (DeleteD, "DeleteD(d) or DeleteD(d, n_subsets=1000)"),
    "MovingBlocks": (MovingBlocks, "MovingBlocks(length) or MovingBlocks(length, circular=False)"),
    "Threshold": (Threshold, "Threshold(cycles)"),
}


def option_names(use: str) -> list[str]:
    return [field.name for field in fields(BUILTINS[use])]


def configure(use: str, options: Mapping[str, Any], known: Mapping[str, float]) -> Builtin:
    """The method for one scenario. An ArgumentError names the option at fault."""
    types = {field.name: field.type for field in fields(BUILTINS[use])}
    values = dict(options)
    for name, value in options.items():
        if name not in types:
            cure = suggest(name, [*types, "statistics", "vary"])
            raise ArgumentError(f"{name} is no option of {use}. {cure}", name)
        if types[name] is bool and not isinstance(value, bool):
            raise ArgumentError(f"{name} must be true or false, not {value!r}.", name)
        try:
            if value == "none" and NoneType in get_args(types[name]):
                values[name] = None
            elif name == "scheme" and value is not None:
                values[name] = _scheme(str(value), known)
            elif types[name] in (int, float | None) and isinstance(value, str):
                values[name] = number(value, known)
        except ValueError as error:
            raise ArgumentError(f"{name} is wrong: {error}", name) from None
    return BUILTINS[use](**values)


def _scheme(text: str, known: Mapping[str, float]) -> Scheme | ClustersBy | StrataBy:
    call = parse_call(text)
    switch = {"Clusters": "nested", "Strata": "nested", "MovingBlocks": "circular"}.get(call.name)
    switches = {switch: _true_or_false(switch, call.keywords.pop(switch))} if switch and switch in call.keywords else {}
    if call.name == "Clusters":
        given = [*call.arguments, *call.keywords.values()]
        if len(given) != 1:
            raise ValueError(
                "write Clusters(column), for the column of the data that labels them, or Clusters([a, b])."
            )
        return ClustersBy(_column_names(given[0]), **switches)
    if call.name == "Strata":
        return replace(_strata(call, known), nested=switches.get("nested", False))
    if call.name not in _SCHEMES:
        raise ValueError(f"there is no scheme {call.name!r}. {suggest(call.name, [*_SCHEMES, 'Clusters', 'Strata'])}")
    kind, usage = _SCHEMES[call.name]
    arguments, keywords = call.numbers(known)
    try:
        scheme: Scheme = kind(*arguments, **keywords, **switches)
    except TypeError:
        raise ValueError(f"write {usage}.") from None
    return scheme


def _true_or_false(name: str, text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(f"{name} must be True or False, not {text!r}.")
    return text.lower() == "true"


def _column_names(text: str) -> tuple[str, ...]:
    """One name, or several in square brackets."""
    names = text[1:-1].split(",") if text.startswith("[") and text.endswith("]") else [text]
    return tuple(name.strip().strip("`'\"") for name in names)


def _strata(call: WrittenCall, known: Mapping[str, float]) -> StrataBy:
    parameters = ["labels", "clusters", "fpc"]
    by_position = dict(zip(parameters, call.arguments, strict=False))
    given = by_position | call.keywords
    is_each_once = len(given) == len(call.arguments) + len(call.keywords)
    if not (is_each_once and "labels" in given and given.keys() <= set(parameters)):
        raise ValueError("write Strata(column), or Strata(column, clusters=column, fpc=column).")
    given = {name: text for name, text in given.items() if name == "labels" or text not in ("None", "none")}
    clusters = _column_names(given["clusters"]) if "clusters" in given else ()
    fpc: str | float | None = None
    if "fpc" in given:
        text = given["fpc"]
        is_column = text not in known and re.fullmatch(r"[^\W\d]\w*|[`'\"].*", text)
        fpc = _column_names(text)[0] if is_column else number(text, known)
    return StrataBy(_column_names(given["labels"]), clusters, fpc)
