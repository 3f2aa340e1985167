"""Which variables of a loaded R file count for one function.

R looks names up as it runs, so code reaches a variable by its name, by a text that holds its name, or as a method of
a generic.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from leaveout.rcode.wire import RObject

_REFLECTION = {"get", "get0", "mget", "dynGet", "getFunction", "getAnywhere", "match.fun", "ls", "objects", "lsf.str"}
_REFLECTION |= {"eval", "evalq", "eval.parent", "globalenv", ".GlobalEnv", "topenv", "as.environment", "eapply"}
_REFLECTION |= {"source", "sys.source"}
"""The R functions through which code can reach a variable without naming it."""
_TEXT_BUILDERS = {"paste", "paste0", "sprintf", "glue", "str_c", "sub", "gsub", "tolower", "toupper"}
_CALLERS_BY_TEXT = {"do.call", "call", "as.name", "as.symbol", "exec", "sym", "as.formula", "formula", "reformulate"}
_CALLERS_BY_TEXT |= {"apply", "lapply", "sapply", "vapply", "mapply", "tapply", "Map", "outer", "aggregate", "glm"}
_WORD = re.compile(r"[\w.]+")


@dataclass(frozen=True)
class Description:
    """The hash of an R value or statement, and what it refers to, as helper.R's `describe` gives them."""

    digest: str
    """The hash. Empty if some of the value, such as a pointer, cannot be hashed."""
    names: frozenset[str]
    texts: frozenset[str]
    needed: frozenset[str]
    """The packages that it needs, as in `library(survival)` or `lme4::lmer`."""
    optional: frozenset[str]
    """Packages whose presence it tests."""

    @classmethod
    def of(cls, described: RObject) -> Description:
        fields = {name: value.items for name, value in described.fields.items()}
        return cls(fields["digest"][0], *(frozenset(fields[name]) for name in ("names", "texts", "needed", "optional")))


def reached_variables(names: set[str], settings: Iterable[str], variables: Mapping[str, Description]) -> list[str]:
    """The variables that some names lead to. `settings` are the texts among the function's possible arguments."""
    reached = names & variables.keys()
    while True:
        used = set[str]().union(*(variables[name].names for name in reached))
        if used & _REFLECTION:
            return sorted(variables)
        texts = set(settings).union(*(variables[name].texts for name in reached))
        words = {word for text in texts for word in _WORD.findall(text)}
        mentioned = names | used | texts | words
        # As in do.call(paste0("fit_", model), ...).
        pieces = [word.lower() for word in words if len(word) > 1 and used & _TEXT_BUILDERS and used & _CALLERS_BY_TEXT]
        found = {
            name
            for name in variables
            if mentioned & {name, name.removesuffix("<-"), *generics_of(name)} or any(map(name.lower().count, pieces))
        }
        if found <= reached:
            return sorted(reached)
        reached |= found


def generics_of(name: str) -> list[str]:
    """Return the generics of which a function with this name could be an S3 method.

    >>> generics_of("as.data.frame.fit")
    ['as', 'as.data', 'as.data.frame']
    """
    return [name[: dot.start()] for dot in re.finditer(r"(?<=.)\.(?=.)", name)]
