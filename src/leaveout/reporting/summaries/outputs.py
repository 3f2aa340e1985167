"""A method's outputs: the other names that may be meant for them, and the values that they cannot have."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from leaveout.errors import Mention, Notice
from leaveout.formula.arrays import Array, Indices

_ROUNDING_ERROR = 1e-9
_INTERVAL = r"(ci|conf|confint|cri|hdi|asymp)?(9\d)?"
_LIMIT = r"(9\d)?(ci|cl|bound|limit)?(9\d)?"
_SIMILAR_WORDS = {
    "low": rf"{_INTERVAL}(lower|low|lo|lb|lwr|lcl|lci){_LIMIT}|cil|l9[05](ci)?|q025",
    "high": rf"{_INTERVAL}(upper|high|hi|ub|upr|ucl|uci){_LIMIT}|ciu|u9[05](ci)?|q975",
    "pvalue": r"p|pval(ue)?s?|pr(t|z|f|chi|chisq)",
    "df": r"dof|ddf|dfresid(ual)?",
}
"""Patterns for a name's letters and digits."""
_SIMILAR_SIGNS = {
    "low": r"(x|q|ci)?[\W_]?(2[._]5|0?\.025|0?\.5 ?%|5 ?%)\W*",
    "high": r"(x|q|ci)?[\W_]?(97[._]5|0?\.975|99\.5 ?%|95 ?%)\W*",
    "pvalue": r"p>\|[tz]\|",
}
"""Patterns for a whole name, as R's confint and statsmodels write them."""


@dataclass(frozen=True)
class Fault:
    """A reason to refuse some replicates, and the positions of those that show it, if only some do."""

    notice: Notice
    positions: Indices | None = None


@lru_cache(maxsize=1024)
def resembled(name: str) -> str | None:
    """Return the catalogue's column that a name may mean.

    >>> [resembled(name) for name in ("ci_low", "97.5 %", "Pr(>|t|)", "pm2.5")]
    ['low', 'high', 'pvalue', None]
    """
    letters = re.sub(r"[\W_]", "", name.lower())
    by_words = [role for role, pattern in _SIMILAR_WORDS.items() if re.fullmatch(pattern, letters)]
    by_signs = [role for role, pattern in _SIMILAR_SIGNS.items() if re.fullmatch(pattern, name.lower())]
    return next(iter(by_words + by_signs), None)


def ambiguous(name: str, column: Array, wanted: Collection[str]) -> Fault | None:
    """Return a fault if a column that nothing reads may be one of the `wanted`, by its name and by its values."""
    role = resembled(name)
    if role is None or role not in wanted or column.dtype == object or impossible({role: column}):
        return None
    problem = "the column {name!r} may be meant as {role!r}, and the summaries would differ if it were."
    cure = "If it is, {use}. If not, {ignore}."
    use = Mention("use_column", (role, name))
    return Fault(Notice(problem, cure, name=name, role=role, use=use, ignore=Mention("ignore_column", role)))


def impossible(columns: Mapping[str, Array]) -> Fault | None:
    """Return a fault if a p-value, a standard error, an interval or its df cannot be right."""
    limits = [
        ("pvalue", -_ROUNDING_ERROR, 1 + _ROUNDING_ERROR, "a p-value lies between 0 and 1"),
        ("se", 0, np.inf, "a standard error cannot be negative"),
        ("df", 0, np.inf, "degrees of freedom cannot be negative"),
        ("low", -np.inf, columns.get("high", np.inf), "an interval's low end cannot be above its high end"),
    ]
    numbers = {name: column for name, column in columns.items() if column.dtype != object}
    for name, least, most, rule in limits:
        if name not in numbers or np.asarray(most).dtype == object:
            continue
        positions = np.flatnonzero((numbers[name] < least) | (numbers[name] > most))
        if len(positions):
            problem = f"{name!r} holds {numbers[name][positions[0]]:g}, but {rule}."
            return Fault(Notice.plain(f"{problem} Correct it, or give no value for a failure."), positions)
    return None
