"""A scheme as a study file writes it: the library's own call, with bare names of columns and formulas of factors."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from leaveout.errors import suggest
from leaveout.formula.written_calls import number, parse_call
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.series_schemes import MovingBlocks, StationaryBlocks, Threshold
from leaveout.resampling.surveys import Strata
from leaveout.resampling.two_way import TwoWay
from leaveout.resampling.wild import Wild

_USAGES: dict[type[Scheme], str] = {
    DeleteD: "DeleteD(d) or DeleteD(d, n_subsets=1000)",
    MovingBlocks: "MovingBlocks(), MovingBlocks(length) or MovingBlocks(length, circular=False)",
    StationaryBlocks: "StationaryBlocks() or StationaryBlocks(length)",
    Threshold: "Threshold(cycles)",
    Clusters: "Clusters(column), for the column of the data that labels them, or Clusters([a, b])",
    TwoWay: "TwoWay(column, column), for the two columns of the data that label the clusters",
    Strata: "Strata(column), or Strata(column, clusters=column, fpc=column)",
    Wild: "Wild(column), or Wild(column, weights=webb)",
}
_KINDS = {kind.__name__: kind for kind in _USAGES}


@dataclass(frozen=True)
class InColumns:
    """A scheme whose labels are in columns of each replicate's data, as plain values that a fingerprint can hash."""

    name: str
    arguments: Mapping[str, Any]

    def scheme(self) -> Scheme:
        return _KINDS[self.name](**self.arguments)


def read_scheme(text: str, known: Mapping[str, float]) -> Scheme | InColumns:
    """The scheme for a scenario whose factors and constants are `known`."""
    call = parse_call(text)
    if call.name == "Simulated":
        raise ValueError("Simulated needs a function. Write a method of your own that calls lo.bootstrap with it.")
    if call.name not in _KINDS:
        raise ValueError(f"there is no scheme {call.name!r}. {suggest(call.name, list(_KINDS))}")
    kind = _KINDS[call.name]
    if kind is Clusters and "column" in call.keywords and "labels" not in call.keywords:  # the manual's word for it
        call.keywords["labels"] = call.keywords.pop("column")
    signature = inspect.signature(kind)
    try:
        texts = signature.bind(*call.arguments, **call.keywords).arguments
    except TypeError:
        raise ValueError(f"write {_USAGES[kind]}.") from None

    arguments = {}
    for name, written in texts.items():
        is_none = written in ("None", "none") or (name, written) == ("length", "auto")
        if not (is_none and signature.parameters[name].default is None):
            arguments[name] = _argument(name, written, known)
    scheme = kind(**arguments)  # which checks them
    return InColumns(call.name, arguments) if kind in (Clusters, TwoWay, Strata, Wild) else scheme


def _argument(name: str, text: str, known: Mapping[str, float]) -> Any:
    """The value of a scheme's parameter."""
    if name in ("nested", "circular"):
        if text.lower() not in ("true", "false"):
            raise ValueError(f"{name} must be True or False, not {text!r}.")
        return text.lower() == "true"
    names_column = name == "fpc" and text not in known and re.fullmatch(r"[^\W\d]\w*|[`'\"].*", text)
    if names_column or name in ("labels", "clusters", "first", "second", "weights"):
        words = text[1:-1].split(",") if text.startswith("[") and text.endswith("]") else [text]
        words = [word.strip().strip("`'\"") for word in words]
        return words[0] if len(words) == 1 else words
    return number(text, known)
