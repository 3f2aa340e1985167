"""Which statements of some R files count for one function.

Every statement counts, except a definition that nothing which counts can reach. A definition gives a name to a
function or to a literal. Code reaches it by its name, by a text that holds its name, or as a method of a generic.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from leaveout.rcode.wire import RObject

_REFLECTION = {"get", "get0", "mget", "dynGet", "getFunction", "getAnywhere", "match.fun", "ls", "objects", "lsf.str"}
_REFLECTION |= {"eval", "evalq", "eval.parent", "globalenv", ".GlobalEnv", "topenv", "as.environment", "eapply"}
"""Code that uses one of these can reach a definition without naming it."""
_TEXT_BUILDERS = {"paste", "paste0", "sprintf", "glue", "str_c", "sub", "gsub", "tolower", "toupper"}
_CALLERS_BY_TEXT = {"do.call", "call", "as.name", "as.symbol", "exec", "sym", "as.formula", "formula", "reformulate"}
_CALLERS_BY_TEXT |= {"apply", "lapply", "sapply", "vapply", "mapply", "tapply", "Map", "outer", "aggregate", "glm"}
_WORD = re.compile(r"[\w.]+")


@dataclass(frozen=True)
class Statement:
    tree: tuple[str, ...]
    """Its code, without comments or layout."""
    defines: str
    """Empty unless it is a definition."""
    names: frozenset[str]
    texts: frozenset[str]
    needed: frozenset[str]
    """Packages, as in `library(survival)` or `lme4::lmer`."""
    optional: frozenset[str]
    """Packages whose presence it tests."""

    @classmethod
    def of(cls, described: RObject) -> Statement:
        fields = {name: value.items for name, value in described.fields.items()}
        sets = [frozenset(fields[name]) for name in ("names", "texts", "needed", "optional")]
        return cls(tuple(fields["tree"]), fields["defines"][0], *sets)


def generics_of(name: str) -> list[str]:
    """Those of which a function could be a method.

    >>> generics_of("as.data.frame.fit")
    ['as', 'as.data', 'as.data.frame']
    """
    return [name[: dot.start()] for dot in re.finditer(r"(?<=.)\.(?=.)", name)]


def statements_for(
    function: str, statements: list[Statement], settings: Iterable[str], known_generics: set[str]
) -> list[Statement]:
    """In their order. `settings` are the texts among its possible arguments.

    `known_generics` are the functions of R and its packages, which may call a method without our seeing it.
    """
    counted = {statement for statement in statements if not statement.defines}
    while True:
        names = {function}.union(*(statement.names for statement in counted))
        if names & _REFLECTION:
            return statements
        texts = set(settings).union(*(statement.texts for statement in counted))
        is_reached = _reach(names, texts, known_generics)
        reached = {statement for statement in statements if is_reached(statement.defines)}
        if reached <= counted:
            return [statement for statement in statements if statement in counted]
        counted |= reached


def _reach(names: set[str], texts: set[str], known_generics: set[str]) -> Callable[[str], bool]:
    words = {word for text in texts for word in _WORD.findall(text)}
    mentioned = names | texts | words
    # As in do.call(paste0("fit_", model), ...).
    pieces = words if names & _TEXT_BUILDERS and names & _CALLERS_BY_TEXT else set()

    def is_reached(name: str) -> bool:
        if name in mentioned or name.removesuffix("<-") in mentioned:
            return True
        if any(generic in mentioned or generic in known_generics for generic in generics_of(name)):
            return True
        return any(len(piece) > 1 and piece.lower() in name.lower() for piece in pieces)

    return is_reached
